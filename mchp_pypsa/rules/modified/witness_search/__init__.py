"""Finding witnesses, and proving that none has a given schedule. `search` holds the methods.

- Heuristics: `lp_rounding` with its `recommitment`, and `local_search` around known witnesses.
- Bounds from the feasible dispatches alone: `bound_tightening`.
- The exact method: `cutting_planes` solves a `relaxed_milp` over all dispatches. Where its answer
  is no witness, `separation` finds `disjunctive_cuts` that exclude it.
- `unreachable` says why a schedule is in no witness.
"""
