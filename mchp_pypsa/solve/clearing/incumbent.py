"""The best dispatch and bound over a series of MILPs, and when they are close enough."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mchp_pypsa.errors import InfeasibleError, InputError, OutOfTimeError, SolverError
from mchp_pypsa.market.arrays import Matrix
from mchp_pypsa.market.market import Dispatch, at_most, traded_size
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import START, STOP
from mchp_pypsa.runtime.clock import Clock, out_of_time, overtime
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.highs import EXACT, LEAN, Solution, Status, Stop
from mchp_pypsa.solve.backend.solver import BROKEN, solve
from mchp_pypsa.solve.clearing.ramp_cuts import ramp_inequalities
from mchp_pypsa.solve.clearing.symmetry import Fleets
from mchp_pypsa.solve.dual.column_generation import CONVERGED
from mchp_pypsa.solve.subproblems.best_response import Subproblems

DEFAULT_GAP = 1e-4
UPLIFT_SHARE = 0.01
NODES = 300  # of a search that need not prove anything
LENGTHY = 50_000  # variables, from which a step takes over a second before it looks at the clock


@dataclass(frozen=True)
class GapTarget:
    """The gap at which clearing stops: as given, or else small beside the convex hull's uplift."""

    given: float | None
    hull: float = -math.inf  # its dual value
    absolute: float = 0.0  # a gap that is close enough in any case, from the solver's options

    @property
    def gap(self) -> float:
        """The share of total cost that is never passed."""
        return DEFAULT_GAP if self.given is None else self.given

    def allowed(self, value: float, bound: float) -> float:
        """By how much a dispatch that costs `value` may lie above this bound."""
        if self.given is not None or self.hull == -math.inf:
            return max(self.gap * abs(value), self.absolute)
        beside_uplift = min(UPLIFT_SHARE * (bound - self.hull), DEFAULT_GAP * abs(value))
        return max(beside_uplift, CONVERGED * traded_size(value), self.absolute)

    def met(self, value: float, bound: float) -> bool:
        rounding = 1e-5 + 1e-10 * traded_size(value)
        return value < math.inf and value - bound <= max(self.allowed(value, bound), rounding)


class Search:
    def __init__(self, own: Subproblems, goal: GapTarget, solver: MilpSolver, clock: Clock) -> None:
        self.market, self.goal, self.clock = own.market, goal, clock
        self._own, self._solver = own, solver
        self.best: Solution | None = None
        self.rounded: Solution | None = None  # whose outputs are the cheapest already
        self.bound = -math.inf

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def done(self) -> bool:
        return self.best is not None and (
            self.goal.met(self.value, self.bound) or self.clock.expired
        )

    def check_time(self) -> None:
        if self.market.program.size > LENGTHY and overtime(0.0).expired:
            raise out_of_time("a dispatch was found")

    def exhaust(self) -> None:
        """Solve a small market as it is stated, to the optimum."""

        def stop(value: float, bound: float) -> bool:
            self._report(value, bound)
            return value < math.inf and self.clock.expired

        found = self._solve(self.market.whole, None, None, stop, **EXACT)
        self._keep(found)
        self._raise_bound(found, math.inf)

    def explore(self, program: Program, clock: Clock, **options: Any) -> None:
        """Seek a cheaper dispatch in a part of the market. That proves nothing of the rest.

        It goes well within a given gap: the first dispatch to meet one can be far from the best.
        """

        def stop(value: float, bound: float) -> bool:
            self._report(value, self.bound)
            if value == math.inf or self.goal.given is not None:
                return False
            near = value - bound <= self.goal.allowed(value, value) / 2
            return near or self.goal.met(value, self.bound)

        # Beside the uplift, only `stop` knows the gap. Another solver does not ask it.
        judged = self.goal.given is None and (self._solver.is_highs or self.goal.hull < 0)
        gap = 0.0 if judged else self.goal.gap / 5
        self._run(program, clock, stop, True, mip_rel_gap=gap, **options)

    def prove(self, program: Program, outside: float, summed: bool, **options: Any) -> None:
        """Close the gap in a part of the market. No dispatch outside costs less than `outside`."""

        def stop(value: float, bound: float) -> bool:
            self._report(value, bound := max(self.bound, min(bound, outside)))
            return self.goal.met(value, bound)

        gaps = {"mip_rel_gap": self.goal.gap}
        if self.goal.given is None and self.goal.hull > -math.inf:
            guess = self.goal.allowed(self.value, self.value) / 2 if self.best else 0.0
            gaps = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-6 if self._solver.is_highs else guess}
        clock = self.clock if self.best else None
        self._raise_bound(self._run(program, clock, stop, summed, **gaps | options), outside)

    def _raise_bound(self, found: Solution, outside: float) -> None:
        if found.status is not Status.INFEASIBLE:
            self.bound = max(self.bound, min(found.bound, outside))
        elif self.best is None:
            raise InfeasibleError("The market is infeasible.")

    def _report(self, value: float, bound: float) -> None:
        value = min(value, self.value)
        gap = (value - bound) / max(abs(value), 1e-9) if value < math.inf else math.inf
        self.clock.report(f"gap {max(0.0, gap):.3%}" if gap < math.inf else "seeking a dispatch")

    def _run(
        self, program: Program, clock: Clock | None, stop: Stop, summed: bool, **options: Any
    ) -> Solution:
        """Without a clock, it goes on past the time limit until it has a dispatch."""
        if self.best is None:
            self.check_time()

        def ends(value: float, bound: float) -> bool:
            return stop(value, bound) or (value < math.inf and (clock or self.clock).expired)

        start = None if self.best is None else self.best.x
        if start is not None and program.violation(start) > 1e-5:
            start = None
        fleets = Fleets(self._own, self._tightened(program), summed)
        start = None if start is None else fleets.counted(start)
        found = self._solve(fleets.program, clock, start, ends, **options)
        if found.value < self.value:
            if (x := fleets.unsummed(found.x)) is not None:
                self._keep(replace(found, x=x))
            else:
                shared = fleets.shared_out(found.x)
                self._keep(self._solve(shared, mip_rel_gap=0.0, mip_max_nodes=NODES, **LEAN))
        return found

    def _tightened(self, program: Program) -> Program:
        """A unit's starts and stops follow from its statuses, so they need no branching."""
        market, integer = self.market, program.integer.copy()
        integer[market.unit_columns(START)] = integer[market.unit_columns(STOP)] = False
        return replace(program, integer=integer).with_rows(self._trajectories, -np.inf, 0.0)

    @cached_property
    def _trajectories(self) -> Matrix:
        return ramp_inequalities(self.market)

    def _solve(self, program: Program, *arguments: Any, **options: Any) -> Solution:
        try:
            found = solve(program, *arguments, mip_solver=self._solver, **options)
        except OutOfTimeError:
            raise out_of_time("a dispatch was found") from None
        if found.status is Status.UNBOUNDED:
            raise InputError("The market is unbounded: something can earn without limit.")
        return found

    def _keep(self, found: Solution) -> None:
        if found.value < self.value:
            x = np.where(self.market.whole.integer, found.x.round(), found.x)
            self.best = replace(found, x=x)

    def dispatch(self) -> Dispatch:
        """The best commitment with its cheapest outputs, free of the MILP's tolerances."""
        if self.best is None:
            name = self._solver.name
            raise SolverError(f"The solver '{name}' stopped before it had found a dispatch.")
        whole, best = self.market.whole, self.best
        with suppress(SolverError):
            if best is not self.rounded:
                exact = solve(whole.fixing(whole.integer, best.x[whole.integer]).relaxed())
                best = exact if exact.optimal else best
        if whole.violation(best.x) > BROKEN:
            name = self._solver.name
            raise SolverError(f"The solver '{name}' gave a dispatch that breaks the limits.")
        return Dispatch(best.x, best.value, at_most(self.bound, best.value, "cost"))
