"""Everything that optimises, and the only user of HiGHS (`highs`) and numba.

- Best responses: `responses` sends each block to the dynamic program (`dynamic`, over `curve`), to
  its bounds, to `orders`, to `grid`, or to HiGHS. `narrowed` adds a plugin's limits.
- The dual: `dual` generates `schedules` for the `master`, as `patches` and `regions`, and `hull`
  starts it. `steps` shortens long curves. A **mix** is a weighted set of schedules that balances
  the market. Its cost is the **ceiling**, which the dual value cannot pass.
- Prices of a linear program: `fixed` finds them. `face` is the set of all optimal prices.
- The dispatch: `clearing` finds one, with `pockets` first, and proves it within its `reach`. Its
  `search` states each MILP with `trajectories` and `fleets`, for the `mip_solver`, to which it
  is `stated` in linopy, with options in `solver_words`. `given` completes a dispatch from tables,
  and `infeasible` says why there is none.
- Any program goes to `solver`. One with a large or secure grid is `screened` against its limits,
  and `condensed` by `shift` factors.

`auction` holds what clearing and the rules share. `clock` and `threads` ration time and cores.
"""
