"""What each solver calls its options, and how it says that a search has ended."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import linopy
import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.solve.backend.linopy_bridge import solution_by_label
from mchp_pypsa.solve.backend.solution import Status

HIGHS = "highs"


class Vocabulary(NamedTuple):
    """A solver's package, and its names for the options that clearing sets or must allow for."""

    package: str = ""
    gap: str = ""
    absolute_gap: str = ""
    seconds: str = ""
    nodes: str = ""
    cutoff: str = ""  # a cost above which it seeks no dispatch
    tolerances: tuple[str, ...] = ()  # on rows, in MW
    quiet: Mapping[str, Any] = {}


VOCABULARIES = {
    HIGHS: Vocabulary(
        *("highspy", "mip_rel_gap", "mip_abs_gap", "time_limit"),
        cutoff="objective_bound",
        tolerances=("primal_feasibility_tolerance", "mip_feasibility_tolerance"),
    ),
    "gurobi": Vocabulary(
        *("gurobipy", "MIPGap", "MIPGapAbs", "TimeLimit", "NodeLimit"),
        cutoff="Cutoff",
        tolerances=("FeasibilityTol",),
    ),
    "scip": Vocabulary(
        *("pyscipopt", "limits/gap", "limits/absgap", "limits/time", "limits/nodes"),
        tolerances=("numerics/feastol",),
        quiet={"display/verblevel": 0},
    ),
    "cplex": Vocabulary(
        *("cplex", "mip.tolerances.mipgap", "mip.tolerances.absmipgap", "timelimit"),
        nodes="mip.limits.nodes",
        cutoff="mip.tolerances.uppercutoff",
        tolerances=("simplex.tolerances.feasibility",),
    ),
    "copt": Vocabulary(
        *("coptpy", "RelGap", "AbsGap", "TimeLimit"), tolerances=("FeasTol",), quiet={"Logging": 0}
    ),
    # It is given no gap, since its bound is known only where it has proved the optimum.
    "glpk": Vocabulary(seconds="tmlim"),
}
HIGHS_MONEY = ("mip_abs_gap", "objective_bound", "objective_target")

# Gurobi's codes for the endings that linopy takes for errors or for the optimum.
GUROBI_LIMITS = {6: "cutoff", 10: "solution limit", 16: "work limit", 17: "memory limit"}
LIMIT = re.compile("limit|cutoff|abort|interrupt|suboptimal|non-optimal|undefined|^stopped")


class Ending(NamedTuple):
    status: Status | None  # None for an error
    words: str  # linopy's, and the solver's own
    timed_out: bool


def ending_of(name: str, model: linopy.Model) -> Ending:
    """The solver's own words decide, since linopy calls some empty-handed limits infeasible."""
    condition = str(model.termination_condition)
    own = model.solver.status.legacy_status
    own = GUROBI_LIMITS.get(own, "") if name == "gurobi" else str(own).lower()
    words = f"{condition} ({own})" if own and own != condition else condition
    status = None
    if condition == "optimal" and not (name == "gurobi" and own):
        status = Status.OPTIMAL
    elif LIMIT.search(own) or LIMIT.search(condition):
        status = Status.STOPPED
    elif "infeasible" in condition or own == "integer empty":  # the diagnosis tells if unbounded
        status = Status.INFEASIBLE
    elif condition == "unbounded":
        status = Status.UNBOUNDED
    return Ending(status, words, "time" in words)


def values_of(name: str, model: linopy.Model, labels: Array) -> Array | None:
    """The best solution's values, if there is one. linopy drops it after some limits."""
    if "undefined" in str(model.solver.status.legacy_status):  # GLPK then prints zeros
        return None
    own = model.solver_model
    values = np.full(len(labels), np.nan)
    with suppress(AttributeError):
        values = solution_by_label(model)[labels]
    by_name = {}
    if np.isnan(values).any() and name == "gurobi" and own.SolCount:
        by_name = {variable.VarName: variable.X for variable in own.getVars()}
    elif np.isnan(values).any() and name == "cplex" and own.solution.is_primal_feasible():
        by_name = dict(zip(own.variables.get_names(), own.solution.get_values()))
    if by_name:
        values = np.array([by_name.get(f"x{label}", np.nan) for label in labels])
    return None if np.isnan(values).any() else values


def proved_bound(name: str, model: linopy.Model, value: float) -> float:
    """What the solver has shown that no solution costs less than. `value` is that of its best."""
    report, own = model.solver.report, model.solver_model
    if report is not None and report.dual_bound is not None:
        return float(report.dual_bound)
    if name == "scip":
        return -math.inf if own.isInfinity(-own.getDualbound()) else float(own.getDualbound())
    if name == "cplex" and value < math.inf:
        # These options drop the branches that gain little, which its own bound leaves out.
        tolerances = own.parameters.mip.tolerances
        dropped = tolerances.objdifference.get() or tolerances.relobjdifference.get() * abs(value)
        return float(min(own.solution.MIP.get_best_objective(), value - max(dropped, 0.0)))
    if name == "copt":
        return float(own.getAttr("BestBnd"))
    if name == "glpk" and model.solver.status.legacy_status == "integer optimal":
        return value
    return -math.inf
