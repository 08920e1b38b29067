"""The unit commitment problem (1, 5), solved with the help of convex hull prices.

`strategy` gives the order of the steps. The primal `heuristics` find an incumbent, after `pockets`
have been committed apart. A last MILP closes the `gap`, after `reduced_cost_fixing`. `incumbent`
runs each MILP, tightened by `ramp_cuts` and `branching_counts`, and with `symmetry` taken out.

`complete_dispatch` checks a dispatch that someone else has cleared, and `infeasibility` says why a
market has none.
"""
