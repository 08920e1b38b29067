"""Modified convex hull pricing. Numbers in brackets are the equations of Borokhov's paper.

A **witness** is a feasible dispatch that stays optimal when every volume and status is capped at it
(10, 14). A participant's set is what it does in witnesses, and its ways to stay out. No formula
gives that set, so it is bounded. **Inner** schedules are known to be in it, and give the lower
bound on uplift. **Outer** profits are beyond anything in it, and give the payments.

- `rule` is the entry, and `search` moves the prices until the two bounds meet. At each trial of
  prices, `proof` brings each participant's inner and outer profit together.
- `sets` holds what is known of the sets (`limit_sets` for one limit a snapshot), with `stay_out`
  and the pool of witnesses in `witness`.
- Cheap knowledge comes from `finder`, which rounds linear programs, and `single_period`, the
  paper's closed form.
- Where units are too large for rounding, `nearest` finds witnesses and limits by MILPs.
- Exact knowledge comes from `prover`: a MILP over all dispatches. Where its answer is no witness,
  `savings` states why as one of the `cuts`, and it is asked again.
- `ranges` finds the least and greatest prices, and `reasons` why a schedule is out of reach.
"""
