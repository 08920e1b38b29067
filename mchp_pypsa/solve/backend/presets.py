"""Sets of HiGHS's options, each for one kind of solve."""

from typing import Any

from mchp_pypsa.market import tolerances as tol

Options = dict[str, Any]

# Seeking a large MILP's analytic centre can take minutes, in which HiGHS ignores its time limit.
DEFAULTS: Options = {"output_flag": False, "threads": 1, "mip_find_analytic_centre": False}

# New rows or bounds leave a basis dual feasible, and new columns or costs leave it primal feasible.
DUAL_SIMPLEX: Options = {"simplex_strategy": 1}
PRIMAL_SIMPLEX: Options = {"simplex_strategy": 4}
# For a basis that we supply, whose steepest-edge weights would take one solve for every row.
DEVEX_PRICING: Options = {"simplex_dual_edge_weight_strategy": 1}
# Each update of a dense basis slows the later steps, so it pays to factorise it anew more often.
DENSE_BASIS: Options = {"simplex_update_limit": 100}
# For solves of a few dozen iterations, a third of which would go into taking a perturbation back.
UNPERTURBED_COSTS: Options = {"dual_simplex_cost_perturbation_multiplier": 0.0}
# The interior point method ends near the analytic centre of the optimal duals, if nothing moves it.
CENTRAL_DUALS: Options = {"solver": "ipm", "run_crossover": "off", "presolve": "off"}

NO_HEURISTICS: Options = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# For a search that starts near its answer. HiGHS would spend three quarters of it on heuristics,
# and on finding its cuts again after each restart.
BRANCH_ONLY: Options = {**NO_HEURISTICS, "mip_heuristic_effort": 0.0, "mip_allow_restart": False}
# The same, with the two sub-MIP heuristics, for an incumbent that is still far from the bound.
WITH_SUB_MIPS: Options = {
    **BRANCH_ONLY,
    "mip_heuristic_run_rins": True,
    "mip_heuristic_run_rens": True,
}
# For the many sub-MIPs of a neighbourhood search. Strong branching and the upkeep of cuts would
# take most of their time.
SHALLOW_SEARCH: Options = {
    **BRANCH_ONLY,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_max_nodes": 200,
    "mip_rel_gap": 0.0,
}
# For the many small MILPs whose bounds we rely on. HiGHS 1.16's presolve has called wrong
# answers optimal on them, and its heuristics take longer than the search itself.
EXACT: Options = {
    **NO_HEURISTICS,
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_abs_gap": tol.SOLVER,
    "mip_feasibility_tolerance": tol.NOISE,
    "mip_detect_symmetry": False,
}

# Tried in turn, from scratch, when HiGHS ends without an answer. The options for linear programs
# leave a MILP with only another seed, which is enough to change its search.
RETRIES: tuple[Options, ...] = (
    {"presolve": "off", **DUAL_SIMPLEX, "random_seed": 1},
    {"presolve": "off", **PRIMAL_SIMPLEX, "random_seed": 2},
    {
        "presolve": "off",
        "solver": "ipm",
        "random_seed": 3,
        "mip_feasibility_tolerance": tol.FEASIBILITY,
    },
)
