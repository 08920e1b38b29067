"""The Lagrangian dual over own constraints (3, 6), solved once for clearing and all the rules."""

from dataclasses import dataclass

from mchp_pypsa.errors import InfeasibleError, SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import reuse, stage
from mchp_pypsa.solve.clearing.infeasibility import diagnosis
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration, DualSolution
from mchp_pypsa.solve.dual.price_selection import PriceSelection
from mchp_pypsa.solve.dual.warm_start import warm_start
from mchp_pypsa.solve.subproblems.best_response import Subproblems

STAGE = "convex hull"


@dataclass(frozen=True)
class SolvedHull:
    """All that is worth keeping of the solve. Unlike HiGHS's state, it can go to another worker."""

    solution: DualSolution
    unbounded: (
        Array | Exception
    )  # by (side, row) as in `DualPrices.endless`, or why it is not known
    seconds: float


class ConvexHull:
    def __init__(self, subproblems: Subproblems, solved: SolvedHull | None = None) -> None:
        self._subproblems = subproblems
        self.solved = solved
        self._prices: PriceSelection | None = None

    def solution(self, clock: Clock) -> DualSolution:
        """If time ran out in an earlier call, this one goes on from there."""
        reuse(STAGE, self.solved.seconds if self.solved else 0.0)
        if self.solved is None or not (self.solved.solution.converged or clock.expired):
            self.solved = self._solve(clock)[1]
        return self.solved.solution

    def prices(self, clock: Clock) -> PriceSelection:
        """The optimal prices as a set, for their ranges. On another worker that takes a solve."""
        return self._prices or self._solve(clock)[0]

    def unbounded_prices(self, clock: Clock) -> Array:
        """Raises the TimeoutError or SolverError that kept them from being known, if any."""
        unbounded = self.solved.unbounded if self.solved else TimeoutError()
        if isinstance(unbounded, Exception):
            raise unbounded
        return unbounded

    def _solve(self, clock: Clock) -> tuple[PriceSelection, SolvedHull]:
        market = self._subproblems.market
        size = {"subproblems": market.block_count, "coupling_rows": len(market.demand)}
        with stage(STAGE, **size) as running:
            try:
                estimate = None
                if self._prices is None or self.solved is None:
                    self._prices = PriceSelection(self._new_dual())
                    start, estimate = warm_start(self._subproblems, self._prices.dual.master, clock)
                if self.solved is not None:
                    start = self.solved.solution.duals
                    estimate = estimate and estimate._replace(duals=start)
                found = self._prices.maximise(start, clock, estimate)
            except InfeasibleError:
                raise diagnosis(self._subproblems) from None
            unbounded: Array | Exception = TimeoutError()
            try:  # now, while the master is at hand
                unbounded = self._prices.unbounded_prices(clock) if found.converged else unbounded
            except (TimeoutError, SolverError) as error:
                unbounded = error.with_traceback(None)
            flows = self._subproblems.grid.known_flows
            flows.convex_hull = flows.last_dual
            running.facts = {
                "rounds": self._prices.dual.rounds,
                "dual_value": found.value * market.scale.money,
                "upper_bound": found.ceiling * market.scale.money,
            }
            seconds = running.seconds + (self.solved.seconds if self.solved else 0.0)
        return self._prices, SolvedHull(found, unbounded, seconds)

    def _new_dual(self) -> ColumnGeneration:
        subproblems = self._subproblems
        market = subproblems.market
        splittable = ~market.convex & market.is_participant  # The grid has limits beyond its rows.
        return ColumnGeneration(
            subproblems.grid,
            subproblems.respond,
            market.convex,
            subproblems.representative,
            splittable,
        )
