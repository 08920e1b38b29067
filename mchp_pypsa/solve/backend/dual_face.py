"""The set of optimal prices of a linear program: its point nearest zero, and its extremes.

The **cone** is the linear program of the small moves that are feasible at an optimum. Shifting its
right-hand sides by d costs the greatest d·duals among the optimal duals, and its own duals are the
ones that attain it. So the extreme in any direction takes one warm-started solve.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.highs import Status, nothing
from mchp_pypsa.solve.backend.solver import Solver

MOST_CORNERS = 300  # each takes a solve; past this the prices are optimal, but not the nearest zero
SAME = 1e-9  # duals this close differ by rounding
FAR_PRICE = 1e6  # stands for a price without end, in a market whose typical price is 30
FAR_MOVE = 1e6  # far beyond what any column must move for one more unit of a row
CHECKS = (12, 24, 48, 96)  # corners after which it is worth asking whether to go on


class Face:
    """`rows` are the coupling rows of the cone, and `hours` turns their duals into prices."""

    def __init__(self, cone: Solver, rows: Array, hours: Array) -> None:
        self._cone, self._rows, self._hours = cone, rows, hours
        self._bounds = cone.program.row_lower[rows], cone.program.row_upper[rows]
        slack, first = picking(rows, cone.model.shape[0]).T, cone.model.shape[1]
        cone.model.add_columns(np.zeros(2 * len(rows)), sparse.hstack([slack, -slack]))
        self._slacks = np.arange(first, cone.model.shape[1])

    def confine(self, limit: float) -> None:
        """Look only at prices within ±limit."""
        self._cone.model.set_bounds(self._slacks, 0.0, np.inf if limit < np.inf else 0.0)
        self._cone.model.set_costs(
            self._slacks, np.tile(self._hours, 2) * (limit if limit < np.inf else 0)
        )

    def farthest(self, direction: Array, clock: Clock | None = None) -> Array | None:
        """All the program's duals where direction·prices is greatest. None if there is no end.

        Raises TimeoutError if the clock runs out.
        """
        move = direction / self._hours
        move /= abs(move).max()
        self._cone.model.set_row_bounds(self._rows, self._bounds[0] + move, self._bounds[1] + move)
        found = nothing(Status.UNBOUNDED)
        with suppress(SolverError):
            found = self._cone.solve(clock)
        if found.status is Status.UNBOUNDED:
            # No move from an optimum gains anything. This is rounding, in shift factors or among
            # schedules that differ by little. So solve from scratch, with flows and finite moves.
            program = self._cone.model.program().bounding(slice(None), -FAR_MOVE, FAR_MOVE)
            found = Solver(program).solve(clock)
            found = replace(found, duals=found.duals[: self._cone.model.shape[0]])
        if found.status is Status.STOPPED:
            raise TimeoutError
        return found.duals if found.optimal else None

    def far_out(self, direction: Array, clock: Clock | None = None) -> tuple[Array, Array]:
        """Optimal duals far along a direction that has no end, and by row which way they run.

        That is +1 or -1 for the prices that follow when the confinement is doubled, and else 0.
        """
        ends = []
        for limit in (FAR_PRICE, 2 * FAR_PRICE):
            self.confine(limit)
            try:
                ends.append(self.farthest(direction, clock))
            finally:
                self.confine(math.inf)
        if ends[0] is None or ends[1] is None:
            raise SolverError("HiGHS found no optimal prices within limits that hold some.")
        moved = self._prices(ends[1]) - self._prices(ends[0])
        return ends[0], np.sign(moved) * (abs(moved) > 1e-3 * FAR_PRICE)

    def endless(self, clock: Clock | None = None) -> tuple[Array, list[Array]]:
        """By (side, row): whether a price has no lower end, and no upper. Also duals that show it.

        A ray of optimal prices runs along a random direction, or else along its opposite.
        """
        direction = np.random.default_rng(0).normal(size=len(self._rows))
        endless, far = np.zeros((2, len(self._rows)), bool), []
        for side in (1, -1):
            if self.farthest(side * direction, clock) is None:
                duals, runs = self.far_out(side * direction, clock)
                endless |= [runs < 0, runs > 0]
                far.append(duals)
        return endless, far

    def nearest_zero(
        self, duals: Array, clock: Clock, spoilt: Callable[[Array], bool] = lambda duals: False
    ) -> tuple[Array, bool]:
        """Wolfe's (1976) minimum-norm point, from any optimal duals, and whether it was reached.

        It ends early at duals that `spoilt` shows to lie outside the true face.
        """
        self.confine(2 * float(np.linalg.norm(self._prices(duals))) + 1)
        corners = np.empty((0, self._cone.model.shape[0]))
        for count in range(MOST_CORNERS):
            if count in CHECKS and spoilt(duals):
                break
            prices = self._prices(duals)
            if not prices.any():
                return duals, True
            try:
                corner = self.farthest(-prices, clock)
            except (SolverError, TimeoutError):
                break
            if corner is None:
                break
            if prices @ (prices - self._prices(corner)) <= 1e-12 * (prices @ prices) + 1e-9:
                return duals, True
            corners = self._nearest_among(np.vstack([corners, corner]))
            if count and np.linalg.norm(self._prices(corners[0])) >= np.linalg.norm(prices):
                return duals, True
            duals = corners[0]
        return duals, False

    def _nearest_among(self, points: Array) -> Array:
        """The mix of these optimal duals that is nearest zero, and then those that it uses.

        Duals that share no column of the cone are mixed apart. On a grid there are hundreds of such
        parts, and one mix for all would need a corner for each.
        """
        varying = np.flatnonzero(np.ptp(points, axis=0) > SAME)
        touches = abs(self._cone.program.matrix[varying])
        joins = sparse.block_array([[None, touches], [touches.T, None]])
        part = connected_components(joins, directed=False)[1][: len(varying)]
        per_hour = np.zeros(points.shape[1])
        per_hour[self._rows] = 1 / self._hours
        nearest, used = points[0].copy(), np.zeros(len(points), bool)
        for number in np.unique(part[per_hour[varying] > 0]):
            rows = varying[part == number]
            weights = _nearest_mix(points[:, rows] * per_hour[rows])
            nearest[rows], used = weights @ points[:, rows], used | (weights > 0)
        return np.vstack([nearest, points[used]])

    def _prices(self, duals: Array) -> Array:
        return duals[self._rows] / self._hours


def _nearest_mix(points: Array) -> Array:
    """The weights of the points' mean that is nearest zero."""
    small = np.linalg.qr(points.T / np.linalg.norm(points, axis=1).max(), mode="r")
    weights = nnls(np.vstack([small, np.ones(len(points))]), np.r_[np.zeros(len(small)), 1])[0]
    return weights / weights.sum()
