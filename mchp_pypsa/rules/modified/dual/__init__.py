"""Maximising the modified dual (17, 25).

Its `dual_bounds` are closed first by `outer_approximation`, and then by the `level_method` over the
inner one. `epsilon_limit` picks among the optimal prices, and `price_ranges` finds their ends.
`at_optimum` says what the bounds prove about the optimal dispatch.
"""
