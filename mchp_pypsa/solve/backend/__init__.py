"""Solving linear and mixed-integer programs.

Callers use `solver`, which takes a `Program` and returns a `Solution`, with the options in
`presets`. It holds the program in `highs`, or in `lazy_limits` if it has a large or secure grid.
That runs `constraint_generation` over a `ptdf_model`. Quadratic costs go by `outer_approximation`.
A `first_order` method estimates a solution, from which such a solve can start.

Clearing's MILPs may go to an `external_solver`, through the `linopy_bridge` and in that solver's
own `solver_vocabulary`. `lp_duals` prices a linear program, and `dual_face` is the set of all its
optimal prices.
"""
