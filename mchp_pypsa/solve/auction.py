"""A market being cleared and priced: the array level, which any rule may use."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from mchp_pypsa.errors import InfeasibleError, InputError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Dispatch, Market, Responses
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.clearing import strategy
from mchp_pypsa.solve.clearing.gap import GapTarget
from mchp_pypsa.solve.clearing.infeasibility import diagnosis
from mchp_pypsa.solve.convex_hull import ConvexHull, SolvedHull
from mchp_pypsa.solve.cost_bounds import CostBounds
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems
from mchp_pypsa.solve.subproblems.network import KnownFlows


class Auction:
    """Joins the parts that clearing and the rules share. docs/plugins.md fixes some names."""

    def __init__(self, market: Market, closed_forms: bool = True) -> None:
        self.market = market
        self.own = Subproblems(market, closed_forms)
        self.convex_hull = ConvexHull(self.own)
        self.least_cost = CostBounds()
        self._cleared: Dispatch | None = None

    @property
    def cleared(self) -> Dispatch | None:
        """The dispatch that is to be settled, if there is one. It need not be the cheapest."""
        return self._cleared

    @property
    def dispatch(self) -> Dispatch:
        if self._cleared is None:
            raise InputError("it needs a dispatch, and clearing was switched off")
        return self._cleared

    def hull(self, clock: Clock) -> DualSolution:
        solution = self.convex_hull.solution(clock)
        self.least_cost.prove(solution.value)
        return solution

    def dual_value(self, duals: Array, responses: Responses) -> float:
        return self.market.dual_value(duals, responses)

    def check_units(self) -> None:
        """Raises InfeasibleError for a unit that has no schedule, before any time is spent."""
        report("checking each unit (the first run compiles code, once)")
        self.own.respond(0 * self.market.demand, self.own.on_unit_dp)

    def clear(self, mip_gap: float | None, clock: Clock, solver: MilpSolver | None = None) -> None:
        """Find the cheapest dispatch, and take it."""
        solver = replace(solver or MilpSolver(), scale=self.market.scale)
        clock = Clock(min(clock.left, solver.seconds))
        try:
            self.take(strategy.clear(self.own, self.hull, mip_gap, solver, clock))
        except InfeasibleError:
            raise diagnosis(self.own, solver.name) from None
        self.least_cost.prove(self.dispatch.lower_bound)

    def take(self, dispatch: Dispatch) -> None:
        """Settle this dispatch. Its own bound may be a plugin's, and so proves nothing here."""
        self._cleared = dispatch
        self.least_cost.attain(dispatch.cost)
        self.own.grid.known_flows.dispatch = dispatch.x[self.own.grid.at]

    def bound_cost(self, clock: Clock) -> None:
        """Find how far a given dispatch may be from the optimum."""
        self.hull(clock)
        bounds = self.least_cost
        proved = GapTarget(tol.DUAL_GAP).met(bounds.upper, bounds.lower)
        if strategy.solved_at_once(self.market) and not proved:
            with suppress(InfeasibleError):  # a given dispatch may fit only by its tolerance
                best = strategy.clear(self.own, self.hull, 0.0, MilpSolver(), clock)
                bounds.prove(best.lower_bound)
                bounds.attain(best.cost)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, here or on another worker, has what was found. Its solvers start anew."""
        found = self.convex_hull.solved, self.least_cost, self.own.grid.known_flows, self._cleared
        return _restored, (self.market, *found)


def _restored(
    market: Market,
    hull: SolvedHull | None,
    least_cost: CostBounds,
    flows: KnownFlows,
    cleared: Dispatch | None,
) -> Auction:
    auction = Auction(market)
    auction.convex_hull = ConvexHull(auction.own, hull)
    auction.least_cost = replace(least_cost)
    auction.own.grid.known_flows = replace(flows)
    if cleared is not None:
        auction.take(cleared)
    return auction
