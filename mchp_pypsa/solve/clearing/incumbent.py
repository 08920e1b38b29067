"""The incumbent and the lower bound, over a series of MILPs on parts of the market."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mchp_pypsa.errors import InfeasibleError, SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.market import Dispatch
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock, out_of_time, overtime
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import Fact, report, stage
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solution import Solution, Status, Stop
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.gap import MOST_WORK, MOST_WORK_AFTER_SEARCH, GapTarget, Outlook
from mchp_pypsa.solve.clearing.tight_milp import TightMilp, solve_milp
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems

LENGTHY = 50_000  # variables, from which a step takes over a second before it looks at the clock
# A heuristic goes on to this share of a given gap: the first dispatch within one can be far from
# the best, and all of the difference would be uplift.
HEURISTIC_GAP = 0.2
# A gap from which the incumbent, and not only its bound, is likely to be poor.
FAR_FROM_BOUND = 0.01
STEP_SHARE = 0.5  # of the time left, for each step, so that every later step gets some


class Incumbent:
    def __init__(
        self,
        subproblems: Subproblems,
        hull: DualSolution | None,
        target: GapTarget,
        solver: MilpSolver,
        clock: Clock,
    ) -> None:
        self.market, self.target, self.clock = subproblems.market, target, clock
        self._solver = solver
        self.milp = TightMilp(subproblems, hull.duals if hull else None)
        self.best: Solution | None = None
        self._rounded: Solution | None = None
        self.bound = hull.value if hull else -math.inf
        self.gave_up = False  # on the default gap, since more work was unlikely to reach it

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def done(self) -> bool:
        """Time that is up ends the search only once there is a dispatch."""
        if self.best is None:
            return False
        return self.target.met(self.value, self.bound) or self.gave_up or self.clock.expired

    @property
    def is_rounded(self) -> bool:
        """Whether nothing has improved on rounding."""
        return self.best is not None and self.best is self._rounded

    @property
    def is_frugal(self) -> bool:
        """Whether the search may give up."""
        return self.target.given is None and self.measures_work

    @property
    def measures_work(self) -> bool:
        """Only HiGHS's work can be measured."""
        return self._solver.is_highs

    @property
    def far_from_bound(self) -> bool:
        return self.value - self.bound > FAR_FROM_BOUND * tol.money_size(self.value)

    @property
    def figures(self) -> dict[str, Fact]:
        """For the log, in the user's money."""
        money = self.market.scale.money
        return {"incumbent": float(self.value * money), "bound": float(self.bound * money)}

    def check_time(self) -> None:
        if self.market.program.size > LENGTHY and overtime(0.0).expired:
            raise out_of_time("a dispatch was found")

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def keep(self, found: Solution) -> None:
        """Take this dispatch if it is the cheapest so far."""
        if found.value < self.value:
            self.best = found

    def take_rounded(self, found: Solution) -> None:
        """Take a first incumbent from rounding, whose outputs are the cheapest for its statuses."""
        self.best = self._rounded = found

    def solve_exactly(self) -> None:
        """Solve a small market as it is stated, to the optimum."""

        def stop(value: float, bound: float) -> bool:
            self.report(value, bound)
            return value < math.inf and self.clock.expired

        with stage("MILP of the whole market", **self.market.whole.dimensions) as running:
            found = solve_milp(self.market.whole, self._solver, stop=stop, **EXACT)
            self.keep(found)
            self._take_bound(found, math.inf)
            running.facts = self.figures

    def improve(self, name: str, program: Program, work: float, **options: Any) -> None:
        """Seek a cheaper dispatch in a sub-MIP, whose bound says nothing of the whole market."""
        target, clock = self.target, self.clock.share(STEP_SHARE)

        def stop(value: float, bound: float) -> bool:
            self.report(value)
            if spent.work > work:
                return True
            if value == math.inf or target.given is not None:
                return False
            return value - bound <= target.allowed(value, value) / 2 or target.met(
                value, self.bound
            )

        # Only `stop` can judge a gap beside the uplift, and only HiGHS asks it. Any other solver is
        # given a relative gap, unless bids outweigh costs: beside that welfare, every gap is small.
        maximises_welfare = target.hull_value < 0
        left_to_stop = target.given is None and (self._solver.is_highs or maximises_welfare)
        gap = 0.0 if left_to_stop else target.relative * HEURISTIC_GAP
        with stage(name, **program.dimensions) as running, metering() as spent:
            self._search(program, clock, stop, True, mip_rel_gap=gap, **options)
            running.facts = self.figures | {"work": spent.work}

    def prove(
        self,
        name: str,
        program: Program,
        elsewhere: float,
        aggregate: bool,
        join: Callable[[float], None] | None = None,
        work: float = math.inf,
        **options: Any,
    ) -> None:
        """Close the gap in a part of the market, outside which no dispatch is below `elsewhere`.

        Toward the default gap, it gives up once it is unlikely to finish, unless its `work` is
        limited. `join` is told the work done, and takes in the dispatches of a search beside it.
        """
        target = self.target

        def stop(value: float, bound: float) -> bool:
            if join:
                join(spent.work)
            value, bound = min(value, self.value), max(self.bound, min(bound, elsewhere))
            self.report(value, bound)
            if target.met(value, bound) or spent.work > work:
                return True
            if self.is_frugal and value < math.inf and work == math.inf:
                excess = value - bound - target.allowed(value, bound)
                self.gave_up |= outlook.is_poor(spent.work, excess)
            return self.gave_up

        outlook = Outlook(MOST_WORK_AFTER_SEARCH if join else MOST_WORK)
        gaps = {"mip_rel_gap": target.relative}
        if target.beside_uplift:
            # A solver that does not ask `stop` gets a guess at the gap that will be allowed.
            guess = target.allowed(self.value, self.value) / 2 if self.best else 0.0
            absolute = tol.SAME_MONEY if self._solver.is_highs else guess
            gaps = {"mip_rel_gap": 0.0, "mip_abs_gap": absolute}
        clock = self.clock if self.best else None
        with stage(name, **program.dimensions) as running, metering() as spent:
            found = self._search(program, clock, stop, aggregate, **gaps | options)
            self._take_bound(found, elsewhere)
            running.facts = self.figures | {"work": spent.work}

    def dispatch(self) -> Dispatch:
        """The best commitment with its cheapest outputs, free of the MILP's tolerances."""
        name, whole = self._solver.name, self.market.whole
        if (best := self.best) is None:
            raise SolverError(f"The solver '{name}' stopped before it had found a dispatch.")
        if not self.is_rounded:
            with stage("economic dispatch"), suppress(SolverError):
                exact = solve(whole.at_integers(best.x))
                best = exact if exact.optimal else best
        if whole.violation(best.x) > tol.MILP_ANSWER:
            raise SolverError(f"The solver '{name}' gave a dispatch that breaks the limits.")
        return Dispatch(best.x, best.value, tol.at_most(self.bound, best.value, "cost"))

    def _take_bound(self, found: Solution, elsewhere: float) -> None:
        if found.status is not Status.INFEASIBLE:
            self.raise_bound(min(found.bound, elsewhere))
        elif self.best is None:
            raise InfeasibleError("The market is infeasible.")

    def report(self, value: float = math.inf, bound: float = -math.inf) -> None:
        """Show the gap, with any better figures that a running search has."""
        value = min(value, self.value)
        bound = max(bound, self.bound)
        gap = (value - bound) / max(abs(value), tol.ROUNDING) if value < math.inf else math.inf
        report(f"gap {max(0.0, gap):.3%}" if gap < math.inf else "seeking a dispatch")

    def _search(
        self, program: Program, clock: Clock | None, stop: Stop, aggregate: bool, **options: Any
    ) -> Solution:
        """Without a clock, it goes on past the time limit until it has a dispatch."""
        if self.best is None:
            self.check_time()

        def ends(value: float, bound: float) -> bool:
            return stop(value, bound) or (value < math.inf and (clock or self.clock).expired)

        found = self.milp.search(
            program, self._solver, self.best, clock, ends, aggregate, **options
        )
        self.keep(found)
        return found
