"""Borokhov's modified convex hull pricing. Numbers in brackets are docs/formulation.md's equations.

A **witness** is a feasible dispatch that stays optimal when every volume and status is capped at it
(10, 14). A participant's modified set (12) is what it does in witnesses, and its ways to stay out.
So each pricing subproblem is a bilevel program, and no formula gives the sets. They are bounded:

- The **inner** approximation holds the schedules known to be in a set. The dual over it is too
  high, which gives the lower bound on uplift.
- The **outer** approximation holds all that may be in it. The dual over it is too low, which gives
  the upper bound on uplift, and the payments.

| Group, lowest first | Job |
|---|---|
| `definition` | the paper's objects: witnesses, stay-out schedules, and Proposition 3 |
| `witness_search` | heuristics that find witnesses, and cutting planes that rule them out |
| `sets` | both approximations, and bringing them together at given prices |
| `dual` | maximising the modified dual (17, 25), and its limit in ε |
| `held_back` | naming the limit that keeps a participant from its own best schedule |
| `rule` | the entry point |
"""
