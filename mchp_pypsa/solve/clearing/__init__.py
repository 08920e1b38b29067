"""The unit commitment problem (1, 5), solved with the help of convex hull prices.

`strategy` gives the order of the steps, and `incumbent` keeps the best dispatch and bound.

- The primal `heuristics` round the hull's `relaxation` to a dispatch, also by `diving`. The
  `neighbourhood_search` improves it in its `neighbourhoods`, the largest by `plain_branching`.
- `pockets` and `time_windows` raise the bound by decomposition in space and in time.
- A last MILP closes the `gap`, after `reduced_cost_fixing`.
- Each MILP is a `tight_milp`, with `ramp_cuts`, `hull_cuts` and `branching_counts`, and without
  `symmetry`.

`complete_dispatch` checks a dispatch that someone else has cleared, and `infeasibility` says why a
market has none.
"""
