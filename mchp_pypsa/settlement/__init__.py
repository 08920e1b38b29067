"""A rule's prices → money → the result Dataset.

`result` collects, for each rule, `uplift`, `congestion` (over the `topology`), FTR `rights`, the
`statement` of who pays, the `binding` limits and price `ranges`. It adds what was missed at
`penalties`, the `certificate` that an audit needs, and the `curves` of a one-bus market.
`variables` names and describes all that a result holds, and `result_files` reads and writes it.
"""
