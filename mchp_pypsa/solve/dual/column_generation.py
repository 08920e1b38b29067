"""Maximising the Lagrangian dual (3, 6, 17, 25) by stabilised column generation.

Each round solves the restricted master, and then every block's pricing subproblem at its duals.
The subproblems give the dual function there, which is a lower bound on its maximum. The master's
value is an upper bound, once no dual is held by the box. Andrianesis, Bertsimas, Caramanis and
Hogan (2020) compute convex hull prices in this way. The box is that of the boxstep method of
Marsten, Hogan and Blankenship (1975), without which the duals swing wildly in the early rounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mchp_pypsa.errors import InfeasibleError, InputError, SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.backend.first_order import Estimate
from mchp_pypsa.solve.backend.solution import Status
from mchp_pypsa.solve.dual.combination import WeightedSchedule
from mchp_pypsa.solve.dual.master import Master
from mchp_pypsa.solve.subproblems.network import GridSubproblem

# An opportunity set answers one question: the chosen blocks' best schedules at these duals.
Respond = Callable[[Array, Array], Responses]

# The box's first half-width, as a share of the mean price. It is narrow, since the start is good.
FIRST_BOX = 0.03
LOWEST_MEAN_PRICE = 10.0  # stands in for a lower one, so that a start at zero still has a box
# From an estimate, the master starts with the best responses to these multiples of its prices. They
# keep the duals from swinging, so the box can be wider.
ESTIMATE_BOX, AROUND_ESTIMATE = 0.3, (1.0, 0.85, 1.15)
# The factors by which the box grows. The less there is to learn inside it, the faster: after a
# good step, after a round without a new column, and after a master without a solution.
AFTER_GAIN, AFTER_STALL, AFTER_FAILURE = 2, 4, 8
# A step is good if it gains this share of what the master promised, as in bundle methods.
SERIOUS_STEP = 0.1
WIDEST_BOX = 1e9  # prices beyond this mean that no combination of schedules balances the market
PATIENCE = 200  # rounds, after which a loop settles for what it has


@dataclass(frozen=True)
class DualSolution:
    duals: Array
    value: float  # of the dual function at `duals`: the lower bound
    ceiling: float  # the upper bound: the dual function is nowhere higher
    mix: list[WeightedSchedule]  # the convex combination that costs `ceiling`, and so proves it
    nearest_zero: bool = False  # whether `duals` are the optimal ones of least norm

    @property
    def converged(self) -> bool:
        return self.ceiling - self.value <= tol.DUAL_GAP * tol.traded_size(self.value)


class ColumnGeneration:
    """The Lagrangian dual over given opportunity sets. Its columns are kept between calls."""

    def __init__(
        self,
        grid: GridSubproblem,
        respond: Respond,
        explicit: Array,
        representative: Array | None = None,
        splittable: Array | None = None,
    ) -> None:
        """`explicit` marks the convex blocks whose rows go into the master as they are.

        The others enter as schedules from `respond`. `representative` gives each block's first
        identical block, and `splittable` marks those whose sets allow partial columns.
        """
        self.market = market = grid.market
        self._grid, self._respond = grid, respond
        self.master = Master(
            market,
            explicit,
            np.arange(market.block_count) if representative is None else representative,
            np.zeros_like(explicit) if splittable is None else splittable,
        )
        self.revision = 0  # rises whenever the subproblems may have changed the master
        self.rounds = 0  # of `maximise`, in all

    def seed(self, duals: Array) -> None:
        """Add the best responses to these duals."""
        responses = self._respond(duals, self.master.copies > 0)
        self.revision += 1
        if not self.master.started:
            self.master.start(responses.x)
        self.master.add_from(responses.x, self.master.generated)
        self.expect(duals)

    def expect(self, duals: Array) -> None:
        """Add the lazy limits that bind at these prices, without which the master is unbounded."""
        if self.market.program.grid_index and (rent := self._grid.maximum_rent(duals)):
            self.master.expect(rent.flows)

    def generate(self, duals: Array) -> tuple[float, int]:
        """Solve the subproblems at the master's duals, and add the columns that gain.

        Returns their total gain, by which the master overstates the dual value, and their number.
        """
        master = self.master
        responses = self._respond(duals[: len(self.market.demand)], master.copies > 0)
        known = master.known_profits(duals)
        gain = np.maximum(responses.best_profit[master.generated] - known, 0.0)
        added = master.add_responses(responses.x, master.generated[gain > tol.profit_noise(known)])
        self.revision += added > 0
        return float(gain @ master.copies[master.generated]), added

    def maximise(
        self, start: Array, clock: Clock, estimate: Estimate | None = None
    ) -> DualSolution:
        """Any optimal duals. If time runs out, the best so far with their bounds.

        A new master may begin at an `estimate`. `start` is then the answer if no round ends.
        """
        market, master = self.market, self.master
        centre, width = self._begin(start, estimate)  # The centre is the best duals so far.
        value = -math.inf
        proof = None  # the last solution of the master in which the box held no dual
        ceiling = math.inf
        rounds = 0
        while True:
            try:
                point = master.solve(centre, width, math.inf, clock if rounds else clock.at_least())
            except SolverError:
                if not rounds and not clock.expired:
                    raise
                break
            if point.status is Status.STOPPED:
                break
            if not point.optimal:
                width = _widened(width, slice(None), AFTER_FAILURE, point.status)
                continue
            rounds += 1
            overstated, added = self.generate(point.duals)
            reached = point.value - overstated
            promised = point.value - value
            gained = reached - value
            if gained > 0:
                centre = point.duals[: len(market.demand)]
                value = reached
                self._grid.known_flows.last_dual = master.flows(point)
            at_edge = master.at_edge(point)
            if len(at_edge) == 0:
                ceiling, proof = point.value, point
            elif not added or gained > SERIOUS_STEP * promised:
                factor = AFTER_GAIN if added else AFTER_STALL
                width = _widened(width, at_edge, factor, Status.INFEASIBLE)
            gap = (ceiling - value) / tol.traded_size(value)
            report(
                f"round {rounds}" + (f", gap {gap:.1e}" if tol.ROUNDING < gap < math.inf else "")
            )
            closed = gap <= (tol.DUAL_GAP_SOUGHT if rounds < PATIENCE else tol.DUAL_GAP)
            if closed or (not added and len(at_edge) == 0) or clock.expired:
                break
        self.rounds += rounds
        if not rounds:
            responses = self._respond(start, np.ones(market.block_count, bool))
            return DualSolution(start, market.dual_value(start, responses), math.inf, [])
        if proof is None:
            return DualSolution(centre, value, math.inf, [])
        tol.check_bounds(value, ceiling, "the dual value")
        return DualSolution(centre, value, max(ceiling, value), master.combination(proof))

    def cheapest_mix(self, start: Array, clock: Clock) -> tuple[float, list[WeightedSchedule]]:
        """The upper bound alone, and its proof. The known schedules must balance the market.

        Where each block has few schedules, a wide range of duals is optimal, and a box takes many
        rounds to reach it. Without a box, every round gives a bound.
        """
        self.seed(start)
        proof = None
        while (point := self.master.solve(start, 0.0, 0.0, clock)).optimal:
            proof = point
            if not self.generate(point.duals)[1]:
                break
        return (proof.value, self.master.combination(proof)) if proof else (math.inf, [])

    def _begin(self, start: Array, estimate: Estimate | None) -> tuple[Array, Array]:
        """Give the master its first columns. Returns the box's centre and half-width."""
        hours = self.market.row_hours
        if estimate is None:
            self.seed(start)
            return start, FIRST_BOX * max(self._mean_price(start), LOWEST_MEAN_PRICE) * hours
        asked = self.master.copies > 0
        responses = [self._respond(estimate.duals * share, asked).x for share in AROUND_ESTIMATE]
        self.master.start_near(estimate, responses)
        self.revision += 1
        mean_price = self._mean_price(estimate.duals) or LOWEST_MEAN_PRICE
        return estimate.duals, ESTIMATE_BOX * mean_price * hours

    def _mean_price(self, duals: Array) -> float:
        return float(abs(duals / self.market.row_hours)[: self.market.balances].mean())


def _widened(width: Array, rows: Array | slice, factor: float, cause: Status) -> Array:
    """If the box cannot grow, the market is what `cause` says."""
    wider = width.copy()
    wider[rows] *= factor
    if wider.max(initial=0.0) <= WIDEST_BOX and len(wider):
        return wider
    if cause is Status.UNBOUNDED:
        raise InputError("The market is unbounded: something can earn without limit.")
    raise InfeasibleError("The market is infeasible.")
