"""Of the prices that minimise uplift, those that are the limit as ε falls to zero.

At ε = 0 the modified dual can have many optimal prices, of which the paper takes only the limit of
those for ε > 0. So the dual is solved at a small ε and at half of it. Richardson extrapolation
takes those prices toward ε = 0, and the result is projected onto the optimal prices there.
"""

import math

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.dual.dual_bounds import DualBounds
from mchp_pypsa.rules.modified.sets.profit_bounds import ProfitBounds
from mchp_pypsa.runtime.clock import Clock

# In the market's internal units, where a typical unit has a size of 100.
EPSILON = 0.01  # small beside any unit, and far above HiGHS's tolerances
PULL = 0.005  # below ε, so that a dual slope of ε's size still moves a price, and rounding does not
DRIFT = 0.01  # a price that moves by a larger share when ε is halved has jumped, not converged
MOST_COLUMNS = 1000  # up to which it is quick to solve the dual again for several ε
MOST_MILPS = 6  # for a market of more than a few statuses, where each takes long


def to_the_limit(bounds: DualBounds, clock: Clock) -> bool:
    """Move the best prices to the limit, if that is cheap. Returns whether they are proved so."""
    if _same_as_hull(bounds):
        return True
    sets = bounds.sets
    if bounds.market.program.size > MOST_COLUMNS or not (sets.small or bounds.exact):
        return False
    at_epsilon = bounds.best.duals
    milps_left = math.inf if sets.small else MOST_MILPS
    while not clock.expired:
        at_epsilon = bounds.inner_prices(EPSILON).maximise(at_epsilon, clock).duals
        at_zero = projected(bounds, _extrapolated(bounds, at_epsilon, clock), clock)
        bounds.update_ceiling(at_zero, clock)
        # Both were found over the inner approximation. They stand if no unknown schedule beats
        # them.
        for epsilon, duals in ((0.0, at_zero), (EPSILON, at_epsilon)):
            profits = search_for_gain(bounds, duals, epsilon, clock, milps_left)
            milps_left -= max(profits.milps, 1)
            if profits.gained and milps_left > 0:
                break  # to start again with the new schedule
            if profits.gained or profits.open.any():
                return False
            if not epsilon:
                bounds.offer(profits, prefer=True)
            if epsilon or bounds.inner_prices(0.0).is_unique(clock):
                return _same_as_hull(bounds) or (bounds.best.duals is at_zero and not clock.expired)
    return False


def search_for_gain(
    bounds: DualBounds, duals: Array, epsilon: float, clock: Clock, milps: float = math.inf
) -> ProfitBounds:
    """Close the bounds on the best profits, or stop at the first schedule that raises one."""
    profits = ProfitBounds(bounds.sets, duals, epsilon)
    profits.close(clock, lambda: profits.gained, milps)
    return profits


def projected(
    bounds: DualBounds, duals: Array, clock: Clock, direction: Array | None = None
) -> Array:
    """The prices that are optimal at ε = 0 and nearest to these, which were found at a small ε.

    `direction` is that in which these are extreme, if they are.
    """
    return bounds.inner_prices(0.0).nearest(duals, PULL, clock, direction)


def _same_as_hull(bounds: DualBounds) -> bool:
    """Prices that are optimal for the smallest sets and the largest are so for every ε."""
    return bounds.exact and bounds.best.duals is bounds.hull.duals


def _extrapolated(bounds: DualBounds, duals: Array, clock: Clock) -> Array:
    """Richardson's step from ε and ε/2 toward zero, unless the prices jump between them."""
    drift = bounds.inner_prices(EPSILON / 2).maximise(duals, clock).duals - duals
    smooth = (abs(drift) <= DRIFT * (abs(duals) + bounds.market.row_hours)).all()
    return duals + 2 * drift if smooth else duals
