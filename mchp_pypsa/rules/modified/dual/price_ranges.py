"""The least and greatest modified prices, in the limit as ε goes to zero."""

import math

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.dual.dual_bounds import Bounds
from mchp_pypsa.rules.modified.dual.epsilon_limit import EPSILON, SMALL, limit_of
from mchp_pypsa.rules.modified.sets.profit_bounds import Proof
from mchp_pypsa.runtime.clock import Clock

PROVED = 3  # prices that are tried for an unbounded range, unasked: each may take MILPs


class Ranges:
    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds

    def extreme(self, row: int, side: int, clock: Clock) -> float:
        """The greatest (+1) or least (-1) optimal dual of a row."""
        bounds = self._bounds
        duals = self._at(EPSILON, row, side, clock)
        if duals is None:
            return side * math.inf
        reported = bounds.best.duals[row]
        # A start cost spread over ε sets a price that grows without limit (Example 1).
        # Halving ε then moves it by half its distance or more, and a finite one hardly at all.
        if side * (duals[row] - reported) > 1:
            closer = self._at(EPSILON / 2, row, side, clock)
            if closer is None or side * (closer[row] - duals[row]) > 0.3 * abs(
                duals[row] - reported
            ):
                return side * math.inf
        while not clock.expired:
            limit = limit_of(bounds, duals, clock, side * 1.0 * (np.arange(len(duals)) == row))
            if self._stands(limit, 0.0, clock):
                return side * max(side * limit[row], side * reported)
        raise TimeoutError

    def endless(self, clock: Clock) -> Array:
        """By (side, row): prices that have no lower end, and no upper, as far as is quick to show.

        Those of the convex hull have none over narrower sets either. On a small market, some of
        those that the witnessed schedules leave open are put to the proof.
        """
        bounds, endless = self._bounds, self._bounds.auction.hull_endless.copy()
        if endless.any() or bounds.market.program.size > SMALL:
            return endless
        dual = bounds.dual(0.0)
        dual.maximise(bounds.best.duals, clock, select=False)
        for upper, row in np.argwhere(dual.endless(clock))[:PROVED]:
            endless[upper, row] = math.isinf(self.extreme(row, 1 if upper else -1, clock))
        return endless

    def _at(self, epsilon: float, row: int, side: int, clock: Clock) -> Array | None:
        """Optimal duals for this ε, at which the row's is extreme. None if it has no end."""
        bounds = self._bounds
        dual = bounds.dual(epsilon)
        while True:
            dual.maximise(bounds.best.duals, clock, select=False)
            duals, endless = dual.extreme(row, side, clock)
            if self._stands(duals, epsilon, clock):
                return None if endless else duals

    def _stands(self, duals: Array, epsilon: float, clock: Clock) -> bool:
        """Whether no unknown schedule does better at these duals."""
        proof = Proof(self._bounds.sets, duals, epsilon)
        proof.run(clock, lambda: proof.gained)
        if not proof.gained and proof.open.any():
            raise TimeoutError
        return not proof.gained
