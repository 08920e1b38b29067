"""The user's choice of solver for clearing's MILPs: HiGHS itself, or any through linopy."""

import inspect
import math
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import linopy
import numpy as np

from mchp_pypsa.errors import InputError, SolverError, listed, unknown
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Scale
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import LEAST_SECONDS, Clock, note_cut_short, overtime
from mchp_pypsa.solve.backend.highs import Highs
from mchp_pypsa.solve.backend.linopy_bridge import as_linopy_model
from mchp_pypsa.solve.backend.solution import Solution, Status, no_solution
from mchp_pypsa.solve.backend.solver_vocabulary import (
    HIGHS,
    HIGHS_MONEY,
    VOCABULARIES,
    Vocabulary,
    ending_of,
    proved_bound,
    values_of,
)

# linopy reads a solution even where a limit left none. That ends in an IndexError, or in these.
NO_SOLUTION = re.compile("Without a solution|Unable to retrieve")
NO_LIMIT = 2**31 - 1  # HiGHS's, on a count
LINOPYS = inspect.signature(linopy.Model.solve).parameters  # may be among a solver's options too
SECRET = re.compile("secret|password|token|accessid|licen[cs]e|apikey|^env$")


@dataclass(frozen=True)
class MilpSolver:
    """`solver_name` and `solver_options`, as in `n.optimize()`."""

    name: str = HIGHS
    options: Mapping[str, Any] = field(default_factory=dict)
    # The market's, since the options are in the user's units.
    scale: Scale = field(default_factory=Scale)

    @property
    def is_highs(self) -> bool:
        return self.name == HIGHS

    @property
    def words(self) -> Vocabulary:
        return VOCABULARIES.get(self.name, Vocabulary())

    @property
    def gap(self) -> float | None:
        """The relative gap that the options ask for."""
        return self._option(self.words.gap)

    @property
    def absolute_gap(self) -> float:
        """The absolute gap that the options ask for, in the market's scaled money."""
        return float(self._option(self.words.absolute_gap) or 0.0) / self.scale.money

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
        if self == MilpSolver():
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
            self.search(Highs(replace(tiny, integer=np.ones(2, bool))), Clock(), None)
        except (SolverError, TypeError) as error:
            raise InputError(f"The solver '{self.name}' cannot be used: {error}") from None

    def search(self, model: Highs, clock: Clock, start: Array | None) -> Solution:
        """Solve the MILP that `model` holds."""
        if self.is_highs:
            model.set_options(**_for_highs(self._passed_on()))
            found = model.run(clock, start)
        else:
            found = self._through_linopy(model, clock, start)
        if (cutoff := self._option(self.words.cutoff)) is None:
            return found
        # Nothing has been proved about the solutions that cost more.
        cutoff /= self.scale.money
        if found.status is Status.INFEASIBLE:
            return no_solution(Status.STOPPED, min(cutoff, model.option("objective_bound")))
        return replace(found, bound=min(found.bound, cutoff))

    def _passed_on(self) -> dict[str, Any]:
        """The user's options, in the units of the program that the solver is given."""
        # Clearing shares out the gap and the time over its searches.
        shared = _key(self.words.gap), _key(self.words.seconds)
        options = {name: each for name, each in self.options.items() if _key(name) not in shared}
        for name, value in options.items():
            if not isinstance(value, Real):
                continue
            if self.is_highs and name in HIGHS_MONEY:
                options[name] = value / self.scale.money
            elif _key(name) in map(_key, self.words.tolerances):
                # Scaling takes it neither below what solvers accept, nor above what we do.
                least, most = min(float(value), tol.ROUNDING), max(float(value), tol.FEASIBILITY)
                options[name] = min(max(float(value) / self.scale.power, least), most)
        return options

    def _limits(self, model: Highs, clock: Clock, money: float) -> Iterator[tuple[str, Any]]:
        """What clearing has asked of `model`, in this solver's words."""
        words = self.words
        yield from words.quiet.items()
        yield words.gap, model.option("mip_rel_gap")
        yield words.absolute_gap, model.option("mip_abs_gap") * money
        if (seconds := clock.for_solver(LEAST_SECONDS)) < math.inf:
            yield words.seconds, math.ceil(seconds) if self.name == "glpk" else seconds
        if (nodes := model.option("mip_max_nodes")) < NO_LIMIT:
            yield words.nodes, nodes

    def _through_linopy(self, held: Highs, clock: Clock, start: Array | None) -> Solution:
        program = replace(held.program(), integer=held.integer)
        empty = np.diff(program.matrix.indptr) == 0
        if (np.maximum(program.row_lower, -program.row_upper)[empty] > tol.FEASIBILITY).any():
            return no_solution(Status.INFEASIBLE)
        # Any of the user's options may be an amount of money, so costs go back to that money.
        theirs = self._passed_on()
        money = self.scale.money if theirs else 1.0
        given = ["", *map(_key, theirs)]  # An empty name is an option that the solver lacks.
        limits = self._limits(held, clock, money)
        ours = {name: each for name, each in limits if _key(name) not in given}
        model, labels = as_linopy_model(
            replace(program, cost=program.cost * money), held.offset * money
        )
        try:
            self._solve(model, ours | theirs, labels, start)
            ending = ending_of(self.name, model)
            x = None
            if ending.status in (Status.OPTIMAL, Status.STOPPED):
                x = values_of(self.name, model, labels)
            x = None if x is None else _polished(program, x)
            value = math.inf if x is None else float(program.cost @ x) + held.offset
            bound = proved_bound(self.name, model, value * money) / money
        except MemoryError:
            raise
        except Exception as error:  # each solver has errors of its own
            if clock.expired or isinstance(error, IndexError) or NO_SOLUTION.search(str(error)):
                return no_solution(Status.STOPPED)
            raise InputError(f"The solver '{self.name}' failed: {error}") from error
        finally:
            model.solver = None  # which gives its licence back
        if ending.status is None:
            hint = " Its licence may not allow this size." * ("unknown" in ending.words)
            raise InputError(f"The solver '{self.name}' failed: it ended {ending.words}.{hint}")
        if ending.timed_out or (ending.status is Status.STOPPED and clock.expired):
            note_cut_short()
        if x is None and ending.status is Status.OPTIMAL:
            raise SolverError(f"The solver '{self.name}' gave a solution that breaks the limits.")
        if x is None:
            return no_solution(ending.status, bound)
        return Solution(ending.status, x, value, min(bound, value), np.empty(0))

    def _solve(
        self, model: linopy.Model, options: dict[str, Any], labels: Array, start: Array | None
    ) -> None:
        with tempfile.TemporaryDirectory(prefix="mchp-solver-") as scratch:
            if self.name == "cplex":  # which else prints its log
                options = {"log_fn": Path(scratch, "log")} | options
            if self.name == "gurobi":
                options = _for_gurobi(options)
                if start is not None:
                    lines = (
                        f"x{label} {value!r}\n" for label, value in zip(labels, start.tolist())
                    )
                    (path := Path(scratch, "start.mst")).write_text("".join(lines))
                    options["warmstart_fn"] = path
            model.solve(self.name, **{"progress": False} | options)


def _polished(program: Program, x: Array) -> Array | None:
    """Some solvers print few digits. Their integers then stand, and HiGHS finds the rest again."""
    if program.violation(x) <= tol.FEASIBILITY:
        return x
    fixed = program.fixing(program.integer, x[program.integer].round()).relaxed()
    found = Highs(fixed).run(overtime())
    return found.x if found.optimal else None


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
