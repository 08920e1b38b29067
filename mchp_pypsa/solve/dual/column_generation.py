"""The dual problem (3, 6, 17, 25), by column generation within a moving box of prices."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mchp_pypsa.errors import InfeasibleError, InputError, SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses, at_most, traded_size
from mchp_pypsa.runtime.clock import LEAST_SECONDS, Clock
from mchp_pypsa.solve.backend.dual_face import Face
from mchp_pypsa.solve.backend.highs import Solution, Status
from mchp_pypsa.solve.dual.combination import WeightedSchedule
from mchp_pypsa.solve.dual.master import USED, Master
from mchp_pypsa.solve.subproblems.network import GridSubproblem

# An opportunity set answers one question: the chosen blocks' best schedules at these duals.
Respond = Callable[[Array, Array], Responses]

CONVERGED = 1e-7  # relative gap between the dual's bounds: HiGHS's own tolerance
ROUNDING = 1e-11  # the gap that is sought while rounds are few, since uplift is small beside cost
BOX = 0.03  # the box's first half-width as a share of the mean price: narrow, for a good start
# In a box of no width, a row's two slacks together cost nothing, and may pass for unbounded.
LEAST_WIDTH = 1e-4
WIDEST = 1e9  # prices beyond this mean that no mix of schedules balances
PATIENCE = 200  # rounds after which a converged dual stops seeking the last digits


@dataclass(frozen=True)
class DualSolution:
    duals: Array
    value: float  # of the dual function at `duals`
    ceiling: float  # the dual function is nowhere higher
    mix: list[WeightedSchedule]  # costs `ceiling`, and so proves it
    nearest_zero: bool = True  # whether `duals` is the stated choice among the optimal ones

    @property
    def converged(self) -> bool:
        return self.ceiling - self.value <= CONVERGED * traded_size(self.value)


class Dual:
    """Maximises the dual function over given opportunity sets, keeping its columns.

    `written_out` marks the convex blocks whose rows go into the master as they are. The others
    enter as schedules from `respond`. `twin` gives each block's first identical block, and `cut`
    marks those whose schedules may be cut into pieces.
    """

    def __init__(
        self,
        grid: GridSubproblem,
        respond: Respond,
        written_out: Array,
        twin: Array | None = None,
        cut: Array | None = None,
    ) -> None:
        market = self.market = grid.market
        self._grid, self._respond = grid, respond
        twin = np.arange(market.block_count) if twin is None else twin
        self.master = Master(market, written_out, twin, cut)
        self._couplings = len(market.demand)
        self._face: Face | None = None  # kept while no column is added

    def seed(self, duals: Array) -> Responses:
        """Add the best responses to these duals."""
        responses, self._face = self._respond(duals, self.master.count > 0), None
        if not self.master.started:
            self.master.start(responses.x)
        self.master.add_from(responses.x, self.master.generated)
        self._expect(duals)
        return responses

    def _expect(self, duals: Array) -> None:
        """Bring in the limits behind these prices, without which a box around them is unbounded."""
        if self.market.program.grid_index and (rent := self._grid.maximum_rent(duals)):
            self.master.expect(rent.flows)

    def maximise(self, start: Array, clock: Clock, select: bool = True) -> DualSolution:
        """Marsten's boxstep method. With `select`, ties go to the prices nearest zero."""
        self.seed(start)
        centre, value, ceiling, proof = start, -math.inf, math.inf, None
        width, rounds = self._box(start), 0
        while True:
            limit = clock if rounds else Clock(max(clock.left, LEAST_SECONDS))
            try:
                point = self.master.solve(centre, width, math.inf, limit)
            except SolverError:
                if not rounds and not clock.expired:
                    raise
                break
            if point.status is Status.STOPPED:
                break
            if not point.optimal:
                width = self._widened(width, slice(None), 8, point.status)
                continue
            shortfall, added = self._price(point.duals)
            at_edge, rounds = self.master.at_edge(point), rounds + 1
            promised, reached = point.value - value, point.value - shortfall
            gained = reached - value
            if gained > 0:
                centre, value = point.duals[: self._couplings], reached
                self._grid.likely["dual"] = self.master.grid_values(point)
            if len(at_edge) == 0:
                ceiling, proof = point.value, point
            elif not added or gained > 0.1 * promised:
                width = self._widened(width, at_edge, 2 if added else 4, Status.INFEASIBLE)
            gap = (ceiling - value) / traded_size(value)
            clock.report(f"round {rounds}" + (f", gap {gap:.1e}" if 1e-9 < gap < math.inf else ""))
            settled = gap <= (ROUNDING if rounds < PATIENCE else CONVERGED)
            if settled or (not added and len(at_edge) == 0) or clock.expired:
                break
        if not rounds:
            best = self._respond(start, np.ones(self.market.block_count, bool)).best_profit.sum()
            value = float(start @ self.market.demand - best)
        if proof is None:
            return DualSolution(centre, value, math.inf, [], False)
        at_most(value, ceiling, "the dual value")
        found = DualSolution(centre, value, max(ceiling, value), self.master.mix(proof), False)
        if select and found.converged:
            with suppress(SolverError):
                return self._nearest_zero(found, clock)
        return found

    def nearest(
        self, target: Array, pull: float, clock: Clock, direction: Array | None = None
    ) -> Array:
        """The optimal duals nearest `target`.

        Moving a dual away costs `pull` a unit, so it moves only where the dual value rises faster.
        That holds only the boxed rows. The others, such as those of buses without a participant,
        go as far as they can along `direction`, or else toward zero, as the target's did.
        """
        self.seed(target)
        for _ in range(PATIENCE):
            point = self.master.solve(target, 0.0, pull)
            if not point.optimal:
                raise SolverError("HiGHS found no prices near those of the step before.")
            if not (added := self._price(point.duals)[1]) or clock.expired:
                break
        duals, rows = point.duals, np.arange(self._couplings)
        strayed = np.delete(abs(duals[rows] - target), self.master.boxed) > 1e-6
        if strayed.any() and not added:
            face = Face(self.master.face_holding(duals), rows, self.market.row_hours)
            face.confine(math.inf)
            if direction is None:
                duals = face.nearest_zero(duals, clock)[0]
            elif (farthest := face.farthest(direction, clock)) is not None:
                duals = farthest
        return duals[rows]

    def at_level(self, centre: Array, level: float, clock: Clock) -> Array:
        """Duals in about the smallest box around `centre` in which the dual reaches `level`."""
        hours, width = self.market.row_hours, 0.0
        self._expect(centre)
        for _ in range(PATIENCE):
            point = self.master.solve(centre, width * hours, math.inf)
            if not point.optimal and width < LEAST_WIDTH:
                width = LEAST_WIDTH
                continue
            if not point.optimal:
                raise SolverError("HiGHS found no prices near those of the step before.")
            if self._price(point.duals)[1] and not clock.expired:
                continue
            # The value is concave in the width, so Newton's steps approach the level from below.
            slope = self.master.held_back(point) @ hours[self.master.boxed]
            step = (level - point.value) / slope if slope > USED else 0.0
            if step <= 0.05 * width or clock.expired:
                break
            width += step
        return point.duals[: self._couplings]

    def extreme(self, row: int, side: int, clock: Clock) -> tuple[Array, bool]:
        """Optimal duals at which one price is greatest (+1) or least (-1).

        Also whether the price has no such end, in which case the duals are merely far out.
        """
        direction = np.zeros(self._couplings)
        direction[row] = side
        while not clock.expired:
            face, endless = self._known_face(clock), False
            if (duals := face.farthest(direction, clock)) is None:
                duals, runs = face.far_out(direction, clock)
                endless = runs[row] == side
            if not self._price(duals)[1]:
                return duals[: self._couplings], endless
        raise TimeoutError

    def endless(self, clock: Clock) -> Array:
        """As `Face.endless`, once no further schedule ends a ray. Call `maximise` first."""
        for _ in range(PATIENCE):
            endless, far = self._known_face(clock).endless(clock)
            self._face = None  # which is as large as the master
            if not any(self._price(duals)[1] for duals in far):
                return endless
        raise TimeoutError

    def _known_face(self, clock: Clock) -> Face:
        """The optimal duals over the schedules that are known."""
        if self._face:
            return self._face
        face, point = self._optimal_face(clock)
        if point.status is Status.STOPPED:
            raise TimeoutError
        if face is None:
            raise SolverError("HiGHS found no mix of the known schedules that balances the market.")
        return face

    def has_one_optimum(self, clock: Clock) -> bool:
        """Whether the known schedules already leave only one set of optimal prices."""
        direction = np.random.default_rng(0).normal(size=self._couplings)
        try:
            face = self._known_face(clock)
            low, high = (face.farthest(side * direction, clock) for side in (-1, 1))
        except (TimeoutError, SolverError):
            return False
        if low is None or high is None:
            return False
        return bool(abs(high - low)[: self._couplings].max() <= 1e-6)

    def _optimal_face(self, clock: Clock) -> tuple[Face | None, Solution]:
        point = self.master.solve(np.zeros(self._couplings), 0.0, 0.0, clock)
        self._face = None
        if point.optimal:
            rows = np.arange(self._couplings)
            self._face = Face(self.master.optimal_face(), rows, self.market.row_hours)
            self._face.confine(math.inf)
        return self._face, point

    def _nearest_zero(self, found: DualSolution, clock: Clock) -> DualSolution:
        for rounds in range(PATIENCE):
            face, point = self._optimal_face(clock)
            self._face = None
            if face is None:
                break
            known = self.master.solver.model.shape
            duals, reached = face.nearest_zero(
                point.duals, clock, lambda at: self._price(at)[1] > 0
            )
            if self.master.solver.model.shape != known:
                continue
            shortfall, added = self._price(duals)
            value = point.value - shortfall
            close = shortfall <= (ROUNDING if rounds < 30 else 0.1 * CONVERGED) * traded_size(value)
            if close or (not added and value >= found.value):
                ceiling, mix = max(point.value, value), self.master.mix(point)
                if not added:
                    face.confine(math.inf)
                    self._face = face
                return DualSolution(duals[: self._couplings], value, ceiling, mix, reached)
            if not added or clock.expired:
                break
            clock.report("choosing among equally good prices")
        return found

    def _price(self, duals: Array) -> tuple[float, int]:
        """Add the best responses that beat every known schedule at the master's duals.

        Returns their total gain, by which the master overstates the dual value, and their number.
        """
        master = self.master
        responses = self._respond(duals[: self._couplings], master.count > 0)
        known = master.known_profits(duals)
        gain = np.maximum(responses.best_profit[master.generated] - known, 0.0)
        better = master.generated[gain > 1e-7 + 1e-13 * abs(known)]
        added = master.improve(responses.x, better)
        if added:
            self._face = None
        return float(gain @ master.count[master.generated]), added

    def _box(self, start: Array) -> Array:
        hours, balances = self.market.row_hours, self.market.balances
        return BOX * max(float(abs(start / hours)[:balances].mean()), 10.0) * hours

    @staticmethod
    def _widened(width: Array, rows: Array | slice, factor: float, cause: Status) -> Array:
        wider = width.copy()
        wider[rows] *= factor
        if wider.max(initial=0.0) <= WIDEST and len(wider):
            return wider
        if cause is Status.UNBOUNDED:
            raise InputError("The market is unbounded: something can earn without limit.")
        raise InfeasibleError("The market is infeasible.")
