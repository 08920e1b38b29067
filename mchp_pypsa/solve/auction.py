"""A market being cleared, and a rule's prices for it: the array level that any rule may use."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mchp_pypsa.errors import InfeasibleError, InputError, SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Dispatch, Market, Responses
from mchp_pypsa.market.reasons import HeldBack
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.clearing import strategy
from mchp_pypsa.solve.clearing.incumbent import GapTarget
from mchp_pypsa.solve.clearing.infeasibility import diagnosis
from mchp_pypsa.solve.dual.column_generation import CONVERGED, Dual, DualSolution, Respond
from mchp_pypsa.solve.dual.combination import WeightedSchedule
from mchp_pypsa.solve.dual.warm_start import hull_dual
from mchp_pypsa.solve.subproblems.best_response import Subproblems

NOT_NEAREST = "the prices are optimal, but may not be the optimal prices nearest zero"


@dataclass(frozen=True)
class DualPrices:
    """A rule's answer on the array level, with all that it can report beside its prices.

    Parameters
    ----------
    duals : array
        By coupling row. Times `auction.market.price_scale`, they are prices.
    responses : Responses
        Each block's best schedule `x` and `best_profit` at the duals, in its opportunity set.
    converged : bool
        False if the rule stopped early.
    ceiling : float, optional
        A dual value that no prices pass, which gives the lower bound on total uplift.
    mix : list of Share
        The proof of `ceiling`: schedules whose weighted sum balances the market at that cost.
    witnesses : list of arrays
        Whole dispatches that show the mix's schedules to be in the modified sets.
    extreme : callable, optional
        `extreme(row, side, clock)` gives a row's greatest (+1) or least (-1) optimal dual, for
        price ranges. It may raise TimeoutError.
    choices : list of callables
        Each gives `Responses` for `(duals, blocks)`. A participant whose response changes when
        the duals move a little sets a price.
    out_of_reach : array, optional
        Given if the sets are narrower than own constraints. By participant, why its own best
        schedule does not count, or 0.
    notices : list of str
        Caveats, for the result's notices.
    sets : object, optional
        What `responses` were found over, to tell whether `ceiling` still holds.
    limit_proved : bool, optional
        For a rule whose prices are a limit in ε: whether these are proved to be that limit.
    dual_range : tuple, optional
        The least and greatest that the rule's dual value could be at the optimal dispatch.
    held_back : list of HeldBack
        The limits behind `out_of_reach`, for explanations.
    endless : callable, optional
        `endless(clock)` marks the rows whose optimal duals have no lower end, and below them those
        that have no upper end. The result's notices name them. It may raise TimeoutError.
    """

    duals: Array
    responses: Responses
    converged: bool = True
    ceiling: float | None = None
    mix: list[WeightedSchedule] = field(default_factory=list)
    witnesses: list[Array] = field(default_factory=list)
    extreme: Callable[[int, int, Clock], float] | None = None
    choices: list[Respond] = field(default_factory=list)
    out_of_reach: Array | None = None
    notices: list[str] = field(default_factory=list)
    sets: object = None
    limit_proved: bool | None = None
    dual_range: tuple[float, float] | None = None
    held_back: list[HeldBack] = field(default_factory=list)
    endless: Callable[[Clock], Array] | None = None


class Auction:
    """Holds the work that clearing and the rules share: the dispatch, and the convex hull dual."""

    def __init__(self, market: Market, closed_forms: bool = True) -> None:
        self.market = market
        self.own = Subproblems(market, closed_forms)
        self.cheapest: Dispatch | None = None  # if a plugin's clearing has chosen another
        self._cleared: Dispatch | None = None
        self.proved_cost = -np.inf  # a rule has shown that no dispatch costs less
        self.found_cost = np.inf  # of the cheapest dispatch, if another was given
        self.hull_reused = 0.0  # seconds that the last caller of `hull` was spared
        self.hull_endless = np.zeros((2, len(market.demand)), bool)  # as `DualPrices.endless`
        self._hull_seconds = 0.0
        self._hull: DualSolution | None = None
        self._dual: Dual | None = None

    def __getstate__(self) -> dict[str, Any]:
        """HiGHS's state cannot travel to another worker. The solution can."""
        own = Subproblems(self.market)
        own.grid.likely = self.own.grid.likely
        return vars(self) | {"own": own, "_dual": None}

    @property
    def cleared(self) -> Dispatch | None:
        return self._cleared

    @cleared.setter
    def cleared(self, dispatch: Dispatch) -> None:
        self._cleared = dispatch
        self.own.grid.likely["dispatch"] = dispatch.x[self.own.grid.at]

    @property
    def dispatch(self) -> Dispatch:
        if self.cleared is None:
            raise InputError("it needs a dispatch, and clearing was switched off")
        return self.cleared

    @property
    def cost_bound(self) -> float:
        """The best lower bound on total cost that any work so far has proved."""
        cheapest = self.cheapest or self.cleared
        bounds = [cheapest.lower_bound] if cheapest else []
        return max([*bounds, self.proved_cost, self.hull_value])

    @property
    def least_cost(self) -> float:
        """That of the cheapest dispatch known."""
        return min(self.found_cost, (self.cheapest or self.dispatch).cost, self.dispatch.cost)

    @property
    def hull_ceiling(self) -> float:
        return self._hull.ceiling if self._hull else np.inf

    @property
    def hull_value(self) -> float:
        return self._hull.value if self._hull else -np.inf

    def check_units(self, clock: Clock) -> None:
        """Raises InfeasibleError for a unit that has no schedule, before any time is spent."""
        clock.report("checking each unit (the first run compiles code, once)")
        self.own.respond(0 * self.market.demand, self.own.on_unit_dp)

    def clear(self, gap: float | None, clock: Clock, solver: MilpSolver | None = None) -> None:
        solver = replace(solver or MilpSolver(), scale=self.market.scale)
        clock = Clock(min(clock.left, solver.seconds), clock.task)
        try:
            self.cleared = strategy.clear(self.own, self.hull, gap, solver, clock)
        except InfeasibleError:
            raise diagnosis(self.own, solver.name) from None

    def bound_cost(self, clock: Clock) -> None:
        """Find how far a given dispatch may be from the optimum."""
        self.hull(clock)
        if strategy.is_small(self.own) and not GapTarget(CONVERGED).met(
            self.least_cost, self.cost_bound
        ):
            with suppress(InfeasibleError):  # a given dispatch may fit only by its tolerance
                best = strategy.clear(self.own, self.hull, 0.0, MilpSolver(), clock)
                self.proved_cost = max(self.proved_cost, best.lower_bound)
                self.found_cost = best.cost

    def hull(self, clock: Clock) -> DualSolution:
        """The dual over own constraints, solved once. If time ran out, a later call resumes it."""
        self.hull_reused = self._hull_seconds
        if self._hull is None or not (self._hull.converged or clock.expired):
            self._hull = self._maximise(clock)[1]
        return self._hull

    def hull_dual(self, clock: Clock) -> Dual:
        """The solver that holds that solution."""
        return self._dual or self._maximise(clock)[0]

    def _maximise(self, clock: Clock) -> tuple[Dual, DualSolution]:
        clock = clock.share(1.0, "convex hull")
        try:
            if self._dual is None or self._hull is None:
                self._dual, start = hull_dual(self.own, clock)
            found = self._dual.maximise(start if self._hull is None else self._hull.duals, clock)
        except InfeasibleError:
            raise diagnosis(self.own) from None
        if found.converged:  # now, since the solver does not travel with its solution
            with suppress(TimeoutError, SolverError):
                self.hull_endless = self._dual.endless(clock)
        if "dual" in (likely := self.own.grid.likely):
            likely["hull"] = likely["dual"]
        self._hull_seconds += clock.elapsed
        return self._dual, found

    def dual_value(self, duals: Array, responses: Responses) -> float:
        return float(duals @ self.market.demand - responses.best_profit.sum())
