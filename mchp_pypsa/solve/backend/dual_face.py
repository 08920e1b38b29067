"""The optimal face of a linear program's dual: all its optimal prices.

The face is reached through the tangent cone, the linear program over the directions that are
feasible at an optimum. Shifting the cone's right-hand sides by d costs the greatest d·duals on the
face, and the cone's own duals are a vertex that attains it. So optimising over the face takes one
warm-started solve. Wolfe's (1976) algorithm builds the minimum-norm point from such vertices.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solution import Status, no_solution
from mchp_pypsa.solve.backend.solver import Solver

# Each takes a solve. Past so many the prices are optimal, but not the nearest zero.
MOST_VERTICES = 300
# The vertices after which the caller is asked whether the face is still the true one. Asking takes
# as long as many vertices, so it is done ever more seldom.
CHECKPOINTS = (12, 24, 48, 96)
FAR_PRICE = 1e6  # stands for an infinite price, in a market whose typical price is 30
FOLLOWS = 1e-3  # a price that moves by this share of a far box's growth is on an unbounded ray
FAR_MOVE = 1e6  # far beyond what any column must move for one more unit of a row


class DualFace:
    def __init__(self, cone: Solver, rows: Array, hours: Array) -> None:
        """`rows` are the coupling rows of the cone, and `hours` turns their duals into prices."""
        self._cone, self._rows, self._hours = cone, rows, hours
        self._row_lower = cone.program.row_lower[rows]
        self._row_upper = cone.program.row_upper[rows]
        # A slack at cost c on a row holds its dual within ±c. These are closed outside `_boxed`.
        height, first = cone.model.shape
        slack = picking(rows, height).T
        cone.model.add_columns(np.zeros(2 * len(rows)), sparse.hstack([slack, -slack]))
        self._slacks = np.arange(first, cone.model.shape[1])
        self._set_slacks(upper=0.0, price=0.0)

    def farthest(self, direction: Array, clock: Clock | None = None) -> Array | None:
        """All the program's duals where direction·prices is greatest. None if that is unbounded.

        Raises TimeoutError if the clock runs out.
        """
        shift = direction / self._hours
        shift /= abs(shift).max()
        model = self._cone.model
        model.set_row_bounds(self._rows, self._row_lower + shift, self._row_upper + shift)
        found = no_solution(Status.UNBOUNDED)
        with suppress(SolverError):
            found = self._cone.solve(clock)
        if found.status is Status.UNBOUNDED:
            # At an optimum no direction lowers the cost, so this comes from rounding: in PTDFs, or
            # among schedules that differ by little. Solve from scratch, with flows and finite
            # moves.
            found = Solver(model.program().bounding(slice(None), -FAR_MOVE, FAR_MOVE)).solve(clock)
            found = replace(found, duals=found.duals[: model.shape[0]])
        if found.status is Status.STOPPED:
            raise TimeoutError
        return found.duals if found.optimal else None

    def along_ray(self, direction: Array, clock: Clock | None = None) -> tuple[Array, Array]:
        """Optimal duals far along an unbounded direction, and by row the ray's sign, or 0."""
        ends = []
        for limit in (FAR_PRICE, 2 * FAR_PRICE):
            with self._boxed(limit):
                ends.append(self.farthest(direction, clock))
        if ends[0] is None or ends[1] is None:
            raise SolverError("HiGHS found no optimal prices within limits that hold some.")
        moved = self._prices(ends[1]) - self._prices(ends[0])
        return ends[0], np.sign(moved) * (abs(moved) > FOLLOWS * FAR_PRICE)

    def unbounded_prices(self, clock: Clock | None = None) -> tuple[Array, list[Array]]:
        """By (side, row): prices with no lower end, and no upper. Also duals that show it.

        Any ray of the face runs along a random direction or along its opposite.
        """
        unbounded = np.zeros((2, len(self._rows)), bool)
        far_duals = []
        for direction in self._random_directions():
            if self.farthest(direction, clock) is None:
                duals, ray = self.along_ray(direction, clock)
                unbounded |= [ray < 0, ray > 0]
                far_duals.append(duals)
        return unbounded, far_duals

    def is_one_point(self, clock: Clock) -> bool:
        """Whether the prices are unique: a larger face has some width in a random direction."""
        high, low = self._random_directions()
        least, most = self.farthest(low, clock), self.farthest(high, clock)
        if least is None or most is None:
            return False
        return bool(abs(most - least)[self._rows].max() <= tol.SAME_PRICE)

    def nearest_zero(
        self, duals: Array, clock: Clock, off_face: Callable[[Array], bool] = lambda duals: False
    ) -> tuple[Array, bool]:
        """The minimum-norm point, from any optimal duals, and whether it was reached.

        It ends early at duals that `off_face` shows not to be optimal after all.
        """
        # The box holds every point that is nearer zero than the start, and leaves no ray.
        with self._boxed(2 * float(np.linalg.norm(self._prices(duals))) + 1):
            corral = np.empty((0, self._cone.model.shape[0]))
            for count in range(MOST_VERTICES):
                if count in CHECKPOINTS and off_face(duals):
                    break
                prices = self._prices(duals)
                if not prices.any():
                    return duals, True
                try:
                    vertex = self.farthest(-prices, clock)
                except (SolverError, TimeoutError):
                    break
                if vertex is None:
                    break
                descent = prices @ (prices - self._prices(vertex))
                if descent <= tol.MINIMUM_NORM * (prices @ prices) + tol.ROUNDING:
                    return duals, True
                corral = self._nearest_among(np.vstack([corral, vertex]))
                if count and np.linalg.norm(self._prices(corral[0])) >= np.linalg.norm(prices):
                    return duals, True
                duals = corral[0]
        return duals, False

    def _nearest_among(self, points: Array) -> Array:
        """The convex combination of these points that is nearest zero, then the points in it.

        The face is a product over sets of duals that share no column of the cone, so each set gets
        its own weights. A grid has hundreds, and common weights would need a vertex for each.
        """
        varying = np.flatnonzero(np.ptp(points, axis=0) > tol.ROUNDING)
        touches = abs(self._cone.program.matrix[varying])
        joins = sparse.block_array([[None, touches], [touches.T, None]])
        part = connected_components(joins, directed=False)[1][: len(varying)]
        per_hour = np.zeros(points.shape[1])
        per_hour[self._rows] = 1 / self._hours
        nearest = points[0].copy()
        used = np.zeros(len(points), bool)
        for number in np.unique(part[per_hour[varying] > 0]):
            rows = varying[part == number]
            weights = _minimum_norm_weights(points[:, rows] * per_hour[rows])
            nearest[rows] = weights @ points[:, rows]
            used |= weights > 0
        return np.vstack([nearest, points[used]])

    def _random_directions(self) -> tuple[Array, Array]:
        direction = np.random.default_rng(0).normal(size=len(self._rows))
        return direction, -direction

    @contextmanager
    def _boxed(self, limit: float) -> Iterator[None]:
        """Within, the face holds only the prices within ±limit."""
        self._set_slacks(upper=np.inf, price=limit)
        try:
            yield
        finally:
            self._set_slacks(upper=0.0, price=0.0)

    def _set_slacks(self, upper: float, price: float) -> None:
        self._cone.model.set_bounds(self._slacks, 0.0, upper)
        self._cone.model.set_costs(self._slacks, np.tile(self._hours, 2) * price)

    def _prices(self, duals: Array) -> Array:
        return duals[self._rows] / self._hours


def _minimum_norm_weights(points: Array) -> Array:
    """By non-negative least squares, on a QR factor that has no more rows than there are points."""
    small = np.linalg.qr(points.T / np.linalg.norm(points, axis=1).max(), mode="r")
    weights = nnls(np.vstack([small, np.ones(len(points))]), np.r_[np.zeros(len(small)), 1])[0]
    return weights / weights.sum()
