"""A market as plain arrays, with no PyPSA and no solver in it.

The central dispatch is a block-angular MILP. A **block** is one participant's columns (variables)
and own rows (constraints), or the grid's: it is one subproblem of the Lagrangian dual. The
**coupling rows** join the blocks, and their duals are the prices. A **volume** is a column that a
participant buys or sells.

| Module | Holds |
|---|---|
| `market` | the blocks, the coupling rows, and a dispatch of them |
| `kinds` | what each coupling row, grid limit and penalty is, and what it is called |
| `program`, `presolve` | a MILP as arrays, and its exact reductions |
| `grid_index`, `contingency_limits`, `ptdf` | a program's grid, its N-1 limits, and its PTDFs |
| `units` | the committable units that the dynamic program can schedule |
| `tolerances` | every numerical tolerance, with its reason |
| `labels`, `align`, `arrays` | users' names and tables, matched to the arrays |
| `ftr_portfolio`, `reasons` | FTRs, and why a schedule is outside a modified set |
"""
