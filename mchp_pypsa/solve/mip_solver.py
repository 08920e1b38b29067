"""The solver that searches for a dispatch: HiGHS itself, or any other through linopy."""

import inspect
import math
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import linopy
import numpy as np

from mchp_pypsa.errors import InputError, SolverError, listed, unknown
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import FEASIBLE, Program
from mchp_pypsa.solve.clock import LEAST_SECONDS, Clock, note_cut_short
from mchp_pypsa.solve.highs import Highs, Solution, Status, nothing
from mchp_pypsa.solve.stated import solution_by_label, stated

HIGHS = "highs"
# linopy reads a solution even where a limit left none. That ends in an IndexError, or in these.
NO_SOLUTION = re.compile("Without a solution|Unable to retrieve")
NO_LIMIT = 2**31 - 1  # HiGHS's, on a count
LINOPYS = inspect.signature(linopy.Model.solve).parameters  # may be among a solver's options too
SECRET = re.compile("secret|password|token|accessid|licen[cs]e|apikey|^env$")


class Words(NamedTuple):
    """A solver's package, and its names for the options that clearing sets."""

    package: str = ""
    gap: str = ""
    absolute_gap: str = ""
    seconds: str = ""
    nodes: str = ""
    quiet: Mapping[str, Any] = {}


WORDS = {
    HIGHS: Words("highspy", "mip_rel_gap", "mip_abs_gap", "time_limit"),
    "gurobi": Words("gurobipy", "MIPGap", "MIPGapAbs", "TimeLimit", "NodeLimit"),
    "scip": Words(
        *("pyscipopt", "limits/gap", "limits/absgap", "limits/time", "limits/nodes"),
        quiet={"display/verblevel": 0},
    ),
    "cplex": Words("cplex", "mip.tolerances.mipgap", "mip.tolerances.absmipgap", "timelimit"),
    "copt": Words("coptpy", "RelGap", "AbsGap", "TimeLimit", quiet={"Logging": 0}),
}
ENDINGS = {
    "optimal": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "infeasible_or_unbounded": Status.INFEASIBLE,  # the diagnosis then tells which
    "unbounded": Status.UNBOUNDED,
    **dict.fromkeys(
        ("time_limit", "iteration_limit", "terminated_by_limit", "suboptimal"), Status.STOPPED
    ),
}


@dataclass(frozen=True)
class MipSolver:
    """`solver_name` and `solver_options`, as in `n.optimize()`."""

    name: str = HIGHS
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_highs(self) -> bool:
        return self.name == HIGHS

    @property
    def words(self) -> Words:
        return WORDS.get(self.name, Words())

    @property
    def gap(self) -> float | None:
        """The relative gap that the options ask for."""
        return self._option(self.words.gap)

    @property
    def seconds(self) -> float:
        return self._option(self.words.seconds) or math.inf

    @property
    def public_options(self) -> dict[str, Any]:
        return without_credentials(self.options)

    def _option(self, word: str) -> Any:
        return {_key(name): value for name, value in self.options.items()}.get(_key(word))

    def check(self) -> None:
        """Solve a tiny MILP, which shows a missing solver, licence or option."""
        if self == MipSolver():
            return
        if self.name not in (known := [each.value for each in linopy.solvers.SolverName]):
            raise unknown("solver", self.name, known)
        if self.name not in linopy.available_solvers:
            package = f" Its package is '{self.words.package}'." * bool(self.words.package)
            raise InputError(
                f"The solver '{self.name}' is not installed.{package} "
                f"Installed are {listed(linopy.available_solvers, 12)}."
            )
        tiny = Program.linear(np.ones(2), (0, 9), np.full((1, 2), 2.0), (3, np.inf))
        try:
            Highs(replace(tiny, integer=np.ones(2, bool)), mip_solver=self).run(Clock())
        except (SolverError, TypeError) as error:
            raise InputError(f"The solver '{self.name}' cannot be used: {error}") from None

    def search(self, model: Highs, clock: Clock, start: Array | None) -> Solution:
        """Solve the MILP that `model` holds."""
        # Clearing shares out the gap and the time over its searches.
        shared = _key(self.words.gap), _key(self.words.seconds)
        theirs = {name: each for name, each in self.options.items() if _key(name) not in shared}
        if self.is_highs:
            model.set_options(**_for_highs(theirs))
            return model.run_itself(clock, start)
        given = ["", *map(_key, theirs)]
        ours = {name: each for name, each in self._limits(model, clock) if _key(name) not in given}
        program = replace(model.program(), integer=model.integer)
        return self._through_linopy(program, model.offset, ours | theirs, clock, start)

    def _limits(self, model: Highs, clock: Clock) -> Iterator[tuple[str, Any]]:
        """What clearing has asked of `model`, in this solver's words."""
        words = self.words
        yield from words.quiet.items()
        yield words.gap, model.option("mip_rel_gap")
        yield words.absolute_gap, model.option("mip_abs_gap")
        if clock.left < math.inf:
            yield words.seconds, max(clock.left, LEAST_SECONDS)
        if (nodes := model.option("mip_max_nodes")) < NO_LIMIT:
            yield words.nodes, nodes

    def _through_linopy(
        self,
        program: Program,
        offset: float,
        options: dict[str, Any],
        clock: Clock,
        start: Array | None,
    ) -> Solution:
        empty = np.diff(program.matrix.indptr) == 0
        if (np.maximum(program.row_lower, -program.row_upper)[empty] > FEASIBLE).any():
            return nothing(Status.INFEASIBLE)
        model, labels = stated(program, offset)
        try:
            ending = self._solve(model, options, labels, start)
            bound = _bound(model)
        except MemoryError:
            raise
        except Exception as error:  # each solver has errors of its own
            if clock.expired or isinstance(error, IndexError) or NO_SOLUTION.search(str(error)):
                return nothing(Status.STOPPED)
            raise InputError(f"The solver '{self.name}' failed: {error}") from error
        finally:
            model.solver = None  # which gives its licence back
        if ending not in ENDINGS:
            raise SolverError(f"The solver '{self.name}' ended with: {ending}.")
        if ending == "time_limit":
            note_cut_short()
        try:
            x = solution_by_label(model)[labels]
        except AttributeError:
            x = np.full(program.size, np.nan)
        if np.isnan(x).any():
            return nothing(ENDINGS[ending], bound)
        value, words = float(program.cost @ x) + offset, self.words
        if bound == -math.inf and ending == "optimal" and words.absolute_gap in options:
            bound = value - max(options[words.gap] * abs(value), options[words.absolute_gap])
        return Solution(ENDINGS[ending], x, value, min(bound, value), np.empty(0))

    def _solve(
        self, model: linopy.Model, options: dict[str, Any], labels: Array, start: Array | None
    ) -> str:
        with tempfile.TemporaryDirectory(prefix="mchp-solver-") as scratch:
            if self.name == "gurobi":
                options = _for_gurobi(options)
                if start is not None:
                    lines = (
                        f"x{label} {value!r}\n" for label, value in zip(labels, start.tolist())
                    )
                    (path := Path(scratch, "start.mst")).write_text("".join(lines))
                    options["warmstart_fn"] = path
            return str(model.solve(self.name, **{"progress": False} | options)[1])


def without_credentials(options: Mapping[str, Any]) -> dict[str, Any]:
    """Results are published, and some of a solver's options are a licence's."""
    return {name: each for name, each in options.items() if not SECRET.search(_key(str(name)))}


def _key(name: str) -> str:
    return name.lower().replace("_", "")


def _for_highs(options: dict[str, Any]) -> dict[str, Any]:
    """Of linopy's own keywords, only the log file means anything without it."""
    own = {name: each for name, each in options.items() if name not in LINOPYS}
    if options.get("log_fn"):
        own["log_file"] = str(options["log_fn"])
    if own.get("log_file") or own.get("log_to_console"):
        own = {"output_flag": True} | own
    return own


def _for_gurobi(options: dict[str, Any]) -> dict[str, Any]:
    """Some options, such as silence and a licence server, hold only if set before it starts."""
    if not isinstance(options.get("env", {}), dict):
        return options
    logs = not {"logfn", "logfile", "logtoconsole"}.isdisjoint(map(_key, options))
    own = {name: each for name, each in options.items() if name not in LINOPYS}
    env = {"OutputFlag": int(logs), **options.get("env", {}), **own}
    return {name: each for name, each in options.items() if name in LINOPYS} | {"env": env}


def _bound(model: linopy.Model) -> float:
    """Not every solver's bound is in linopy's report."""
    report = model.solver.report
    if report is not None and report.dual_bound is not None:
        return float(report.dual_bound)
    if hasattr(model.solver_model, "getDualbound"):
        bound = model.solver_model.getDualbound()
        return -math.inf if model.solver_model.isInfinity(-bound) else float(bound)
    return -math.inf
