"""The Lagrangian dual (3, 6, 17, 25), by Dantzig–Wolfe decomposition.

`column_generation` alternates the restricted `master` with the pricing subproblems, from a
`warm_start` that improves on the `merit_order`. The master's `column_pool` holds `partial_columns`
and `fixed_commitment_columns`, and `bid_aggregation` shortens long curves in it. Its solution is a
convex `combination` of schedules that balances the market, whose cost bounds the dual from above.
Where many prices are optimal, `price_selection` chooses among them.
"""
