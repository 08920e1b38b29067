"""The least and greatest modified prices, in the limit as ε falls to zero."""

import math

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.dual.dual_bounds import DualBounds
from mchp_pypsa.rules.modified.dual.epsilon_limit import (
    EPSILON,
    MOST_COLUMNS,
    projected,
    search_for_gain,
)
from mchp_pypsa.runtime.clock import Clock

TESTED_UNASKED = 3  # prices that are tested for an unbounded range: each may take MILPs
# A start-up cost that is spread over ε MW sets a price that grows without limit, as in the paper's
# Example 1. Such a price lies far from the reported one, and halving ε moves it by half that
# distance or more. A finite one hardly moves at all. These two thresholds lie between the cases.
FAR_FROM_REPORTED = 1.0
DIVERGING = 0.3


class PriceRanges:
    def __init__(self, bounds: DualBounds) -> None:
        self._bounds = bounds

    def extreme(self, row: int, side: int, clock: Clock) -> float:
        """The greatest (+1) or least (-1) optimal dual of a row."""
        bounds = self._bounds
        duals = self._extreme_at(EPSILON, row, side, clock)
        if duals is None:
            return side * math.inf
        reported = bounds.best.duals[row]
        if (distance := side * (duals[row] - reported)) > FAR_FROM_REPORTED:
            closer = self._extreme_at(EPSILON / 2, row, side, clock)
            if closer is None or side * (closer[row] - duals[row]) > DIVERGING * distance:
                return side * math.inf
        direction = side * 1.0 * (np.arange(len(duals)) == row)
        while not clock.expired:
            limit = projected(bounds, duals, clock, direction)
            if self._stands(limit, 0.0, clock):
                return side * max(side * limit[row], side * reported)
        raise TimeoutError

    def unbounded_prices(self, clock: Clock) -> Array:
        """By (side, row): prices that have no lower end, and no upper, as far as is quick to show.

        Those of the convex hull have none over narrower sets either. On a small market, some of
        those that the witnessed schedules leave open are put to the proof.
        """
        bounds = self._bounds
        unbounded = bounds.auction.convex_hull.unbounded_prices(clock).copy()
        if unbounded.any() or bounds.market.program.size > MOST_COLUMNS:
            return unbounded
        prices = bounds.inner_prices(0.0)
        prices.dual.maximise(bounds.best.duals, clock)
        for upper, row in np.argwhere(prices.unbounded_prices(clock))[:TESTED_UNASKED]:
            unbounded[upper, row] = math.isinf(self.extreme(row, 1 if upper else -1, clock))
        return unbounded

    def _extreme_at(self, epsilon: float, row: int, side: int, clock: Clock) -> Array | None:
        """Optimal duals for this ε, at which the row's is extreme. None if it has no end."""
        prices = self._bounds.inner_prices(epsilon)
        while True:
            prices.dual.maximise(self._bounds.best.duals, clock)
            duals, unbounded = prices.extreme(row, side, clock)
            if self._stands(duals, epsilon, clock):
                return None if unbounded else duals

    def _stands(self, duals: Array, epsilon: float, clock: Clock) -> bool:
        """Whether no unknown schedule does better at these duals."""
        profits = search_for_gain(self._bounds, duals, epsilon, clock)
        if not profits.gained and profits.open.any():
            raise TimeoutError
        return not profits.gained
