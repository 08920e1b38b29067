"""Everything that optimises, and the only user of HiGHS (`highs`) and numba.

- Best responses: `responses` sends each block to the dynamic program (`dynamic`, over `curve`), to
  its bounds, to `grid`, or to HiGHS. `narrowed` adds a plugin's limits.
- The dual: `dual` generates columns for the `master`, cut into `pieces` on long horizons, and
  `hull` starts it. A **mix** is a weighted set of schedules that balances the market. Its cost is
  the **ceiling**, which the dual value cannot pass.
- Prices of a linear program: `fixed` finds them. `face` is the set of all optimal prices.
- The dispatch: `clearing` finds one, `given` completes one from tables, and `infeasible` says why
  there is none.

`auction` holds what clearing and the rules share. `clock` and `threads` ration time and cores.
"""
