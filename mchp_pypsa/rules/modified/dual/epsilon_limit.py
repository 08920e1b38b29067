"""Of the prices that minimise uplift, those that are the limit as ε goes to zero."""

import math

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.dual.dual_bounds import Bounds
from mchp_pypsa.rules.modified.sets.profit_bounds import Proof
from mchp_pypsa.runtime.clock import Clock

# In the market's internal units, where a typical unit has a size of 100.
EPSILON = 0.01  # small beside any unit, and far above HiGHS's tolerances
PULL = 0.005  # below ε, so that a dual slope of ε's size still moves a price, and rounding does not
DRIFT = 0.01  # a price that moves by a larger share when ε is halved has jumped, not converged
SMALL = 1000  # columns, up to which it is quick to solve the dual again for several ε
MILPS = 6  # for a market of more than a few statuses, where each takes long


def to_the_limit(bounds: Bounds, clock: Clock) -> bool:
    """Move the best prices to the limit, if that is cheap. Returns whether they are proved so."""
    if _as_the_hull(bounds):
        return True
    few = bounds.sets.few
    if bounds.market.program.size > SMALL or not (few or bounds.exact):
        return False
    near, milps = bounds.best.duals, math.inf if few else MILPS
    while not clock.expired:
        # Prices that are optimal for a small ε, then the nearest that are optimal at ε = 0.
        near = bounds.dual(EPSILON).maximise(near, clock).duals
        duals = limit_of(bounds, _extrapolated(bounds, near, clock), clock)
        bounds.lower_ceiling(duals, clock)
        for epsilon, at in ((0.0, duals), (EPSILON, near)):
            proof = Proof(bounds.sets, at, epsilon)
            proof.run(clock, lambda: proof.gained, milps)  # noqa: B023  Called at once.
            milps -= max(proof.milps, 1)
            if proof.gained and milps > 0:
                break
            if proof.gained or proof.open.any():
                return False
            if not epsilon:
                bounds.keep(proof, clock, prefer=True)
            if epsilon or bounds.dual(0.0).has_one_optimum(clock):
                return _as_the_hull(bounds) or (bounds.best.duals is duals and not clock.expired)
    return False


def limit_of(bounds: Bounds, duals: Array, clock: Clock, direction: Array | None = None) -> Array:
    """The prices that are optimal at ε = 0 and nearest to these, found at a small ε.

    `direction` is that in which these are extreme, if they are.
    """
    return bounds.dual(0.0).nearest(duals, PULL, clock, direction)


def _as_the_hull(bounds: Bounds) -> bool:
    """Prices that are optimal for the smallest sets and the largest are so for every ε."""
    return bounds.exact and bounds.best.duals is bounds.hull.duals


def _extrapolated(bounds: Bounds, near: Array, clock: Clock) -> Array:
    """Richardson's step from ε and ε/2 toward zero, unless the prices jump between them."""
    drift = bounds.dual(EPSILON / 2).maximise(near, clock).duals - near
    smooth = (abs(drift) <= DRIFT * (abs(near) + bounds.market.row_hours)).all()
    return near + 2 * drift if smooth else near
