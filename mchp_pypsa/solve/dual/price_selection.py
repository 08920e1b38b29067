"""Choosing among the optimal prices of a Lagrangian dual, and finding their ranges.

The restricted master's optimal face holds all the optimal prices, and perhaps more. So each method
optimises over that face, and then solves the subproblems at its answer. If they give a new column,
the answer was not optimal after all. The column cuts it off, and the method starts again.
"""

from contextlib import suppress

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.backend.dual_face import DualFace
from mchp_pypsa.solve.backend.first_order import Estimate
from mchp_pypsa.solve.backend.solution import Solution, Status
from mchp_pypsa.solve.dual.column_generation import PATIENCE, ColumnGeneration, DualSolution

# Rounds in which the minimum-norm prices must be optimal to the last digits. After them, a tenth of
# the dual's own tolerance will do.
STRICT_ROUNDS = 30


class PriceSelection:
    def __init__(self, dual: ColumnGeneration) -> None:
        self.dual = dual
        self._master = dual.master
        self._rows = np.arange(len(dual.market.demand))
        self._kept: tuple[int, DualFace] | None = None  # with the dual's revision when it was built

    def maximise(
        self, start: Array, clock: Clock, estimate: Estimate | None = None
    ) -> DualSolution:
        """Solve the dual. Of its optimal prices, those of least norm, if they are found in time."""
        self._kept = None
        found = self.dual.maximise(start, clock, estimate)
        if found.converged:
            with suppress(SolverError):
                return self._nearest_zero(found, clock)
        return found

    def nearest(
        self, target: Array, pull: float, clock: Clock, direction: Array | None = None
    ) -> Array:
        """The optimal duals nearest `target`, by an exact L1 penalty of `pull` a unit.

        A dual then moves only where the dual value rises faster than that. The penalty holds only
        the boxed rows. The others, such as those of buses without a participant, go as far as they
        can along `direction`, or else toward zero, as the target's did.
        """
        self.dual.seed(target)
        for _ in range(PATIENCE):
            point = self._master.solve(target, 0.0, pull)
            if not point.optimal:
                raise SolverError("HiGHS found no prices near those of the step before.")
            if not (added := self.dual.generate(point.duals)[1]) or clock.expired:
                break
        duals = point.duals
        strayed = np.delete(abs(duals[self._rows] - target), self._master.boxed) > tol.SAME_PRICE
        if strayed.any() and not added:
            face = self._new_face(held=duals)
            if direction is None:
                duals = face.nearest_zero(duals, clock)[0]
            elif (farthest := face.farthest(direction, clock)) is not None:
                duals = farthest
        return duals[self._rows]

    def extreme(self, row: int, side: int, clock: Clock) -> tuple[Array, bool]:
        """Optimal duals at which one price is greatest (+1) or least (-1).

        Also whether the price has no such end, in which case the duals are merely far out.
        """
        direction = np.zeros(len(self._rows))
        direction[row] = side
        while not clock.expired:
            face = self._face(clock)
            unbounded = False
            if (duals := face.farthest(direction, clock)) is None:
                duals, ray = face.along_ray(direction, clock)
                unbounded = ray[row] == side
            if not self.dual.generate(duals)[1]:
                return duals[self._rows], unbounded
        raise TimeoutError

    def unbounded_prices(self, clock: Clock) -> Array:
        """By (side, row): the prices with no lower end, and no upper. Solve the dual first."""
        for _ in range(PATIENCE):
            unbounded, far_duals = self._face(clock).unbounded_prices(clock)
            self._kept = None  # A face takes as much memory as the master.
            if not any(self.dual.generate(duals)[1] for duals in far_duals):
                return unbounded
        raise TimeoutError

    def is_unique(self, clock: Clock) -> bool:
        """Whether the known schedules already leave only one set of optimal prices."""
        try:
            return self._face(clock).is_one_point(clock)
        except (TimeoutError, SolverError):
            return False

    def _face(self, clock: Clock) -> DualFace:
        """The optimal duals over the schedules that are known."""
        if self._kept and self._kept[0] == self.dual.revision:
            return self._kept[1]
        self._kept = None
        point = self._solve_without_box(clock)
        if point.status is Status.STOPPED:
            raise TimeoutError
        if not point.optimal:
            raise SolverError("HiGHS found no mix of the known schedules that balances the market.")
        self._kept = self.dual.revision, self._new_face()
        return self._kept[1]

    def _solve_without_box(self, clock: Clock) -> Solution:
        return self._master.solve(np.zeros(len(self._rows)), 0.0, 0.0, clock)

    def _new_face(self, held: Array | None = None) -> DualFace:
        return DualFace(self._master.tangent_cone(held), self._rows, self.dual.market.row_hours)

    def _nearest_zero(self, found: DualSolution, clock: Clock) -> DualSolution:
        dual = self.dual
        for rounds in range(PATIENCE):
            if not (point := self._solve_without_box(clock)).optimal:
                break
            face = self._new_face()
            revision = dual.revision
            duals, reached = face.nearest_zero(
                point.duals, clock, lambda at: dual.generate(at)[1] > 0
            )
            if dual.revision != revision:
                continue
            overstated, added = dual.generate(duals)
            value = point.value - overstated
            gap = tol.DUAL_GAP_SOUGHT if rounds < STRICT_ROUNDS else tol.DUAL_GAP / 10
            if overstated <= gap * tol.traded_size(value) or (not added and value >= found.value):
                self._kept = revision, face
                mix = self._master.combination(point)
                return DualSolution(duals[self._rows], value, max(point.value, value), mix, reached)
            if not added or clock.expired:
                break
            report("choosing among equally good prices")
        return found
