"""A market as plain data, with no PyPSA and no solver in it.

A **block** is one participant's columns and own rows, or the grid's. The **coupling rows** join the
blocks, and their **duals** are the prices. A **volume** is a column that a participant buys or
sells. The **fast path** is the dynamic program, and a **unit** is a block that it can schedule.

`market` holds the blocks as one `program`, which `reduce` shrinks. A program's `wiring` says where
its grid is, and holds the limits after outages, which are in `security`. `units` describes the fast
path's units. `labels` and `tables` match users' names and tables to the `arrays`. `portfolio` and
`reasons` are the plain types of FTRs and of why a schedule is out of reach.
"""
