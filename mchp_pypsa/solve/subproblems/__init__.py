"""The pricing subproblems (2, 7): each block's profit-maximising self-schedule at given prices.

`best_response` sends each block to its quickest exact method: the dynamic program `unit_dp` (over
`unit_stages` and `piecewise_quadratic` functions, with `reserve_holding`), `order_closed_form`, the
grid's linear program in `network` (over its `flow_limits`), or a MILP. `restricted_sets` adds a
plugin's limits to own constraints.
"""
