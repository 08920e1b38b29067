"""Modified convex hull pricing. Numbers in brackets are the equations of Borokhov's paper.

A **witness** is a feasible dispatch that stays optimal when every volume and status is capped at it
(10, 14). A participant's set is what it does in witnesses, and its ways to stay out. No formula
gives that set, so it is bounded. **Inner** schedules are known to be in it, and give the lower
bound on uplift. **Outer** profits are beyond anything in it, and give the payments.

- `rule` is the entry. It closes the `bounds` first from `outside`, by volume limits, and then from
  `inside`, by new witnesses. Then it takes the prices to their `limit` in ε.
- At each trial of prices, `proof` brings each participant's inner and outer profit together.
- `sets` holds what is known of the sets (`limit_sets` for one limit a snapshot), with `stay_out`
  and the pool of witnesses in `witness`. `penalties` says in which market those are feasible.
- Cheap knowledge comes from `deliverable`, which limits volumes snapshot by snapshot, `finder`,
  which rounds linear programs to witnesses, and `single_period`, the paper's closed form.
- Exact knowledge comes from `prover`, which solves MILPs over all `dispatches` in a `box`. Where an
  answer is no witness, `savings` states why as one of the `cuts`, and it is asked again. `nearest`
  keeps those MILPs small, by changing a known witness in a few snapshots.
- `ranges` finds the least and greatest prices, and `optimum` what the bounds say of the optimal
  dispatch. `held_back` names the limit that keeps a schedule out of reach, or else its `reasons`.
"""
