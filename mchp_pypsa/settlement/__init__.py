"""A rule's prices → money → the result Dataset.

`result` collects, for each rule, `uplift`, congestion and FTRs from `grid`, the `receipts` for
each product, and price `ranges`, with a notice of any that are `unbounded`. It adds what became of
`orders`, what was missed at `penalties`, the figures of `reserves` and interfaces, who is
`held_back`, the `certificate` for an audit, and the `curves` of a one-bus market.
With the `parties` and the facts on units' `runs`, that is all that the ledger in `money` needs.

`variables` names and describes all that a result holds, and `result_files` reads and writes it.
`upgrade` brings a result of an earlier format up to date.
"""
