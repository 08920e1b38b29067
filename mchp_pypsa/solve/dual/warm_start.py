"""First prices for column generation: the merit order, and then sign-subgradient steps.

Both take the grid for a copper plate. Each price moves against the sign of its row's imbalance, by
a step of its own, which grows while that sign holds and halves when it turns.
"""

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.dual.master import Master
from mchp_pypsa.solve.subproblems.best_response import Subproblems

STEPS = 30  # each solves the subproblems, which costs less than the master's rounds that it saves
KEPT_STEPS = 6  # the last steps, whose schedules become the master's first columns
FIRST_STEP = 0.05  # of the mean price: about what start-up and no-load costs add to the merit order
SHRINK, GROW = 0.5, 1.15  # growing slowly keeps a step from undoing the bisection that halves it
# With fewer units on the dynamic program than this, the master is quick from any start.
FEWEST_UNITS = 10
# The steps do not pay if there is a subproblem that needs a MILP for every so many of those units.
UNITS_PER_MILP = 20
UNLIMITED = 1e6  # MW that stand for an infinite bound, far above any load


def warm_start(subproblems: Subproblems, master: Master, clock: Clock) -> Array:
    """Duals near the convex hull's. The best responses on the way there go into the master."""
    market = subproblems.market
    duals = merit_order(market)
    units = subproblems.on_unit_dp.sum()
    milps = (~market.convex & ~subproblems.on_unit_dp & ~subproblems.in_closed_form).sum()
    if units < FEWEST_UNITS or milps > units / UNITS_PER_MILP:
        return duals

    rows = market.row_snapshot >= 0  # A price for the whole horizon stays at zero.
    group = market.copper_plate_row[rows]
    least = np.where(market.sense[rows] > 0, 0.0, -np.inf)
    most = np.where(market.sense[rows] < 0, 0.0, np.inf)
    copies = np.where(master.copies > 0, master.copies, market.convex)[market.owner]
    # Plain offers and bids go to their bounds. Storage and the grid are taken to stay idle.
    plain = market.convex & (market.by_block(market.is_volume) <= len(market.hours))
    plain &= market.is_participant
    step = np.full(group.max() + 1, FIRST_STEP * abs(duals[: market.balances]).mean())
    last_sign = np.zeros(len(step))
    for remaining in range(STEPS, 0, -1):
        if clock.expired:
            break
        x = subproblems.respond(duals, master.copies > 0).x
        if remaining <= KEPT_STEPS:
            master.add_from(x, master.generated)
        x = np.where(plain[market.owner], _at_bounds(market, duals), x)
        shortage = market.demand - market.coupling @ (x * copies)
        sign = np.sign(np.bincount(group, shortage[rows]))
        step *= np.where(sign * last_sign < 0, SHRINK, GROW)
        duals[rows] = np.clip(duals[rows] + (sign * step)[group], least, most)
        last_sign = sign
    return duals


def merit_order(market: Market) -> Array:
    """Duals at which each snapshot's offers and bids meet its load, by their linear costs."""
    cost, supply = market.program.cost, market.supply
    lower, upper = np.nan_to_num(market.plain_bounds, neginf=0.0, posinf=UNLIMITED)
    trades = market.is_volume & (supply != 0)
    load = market.demand[: market.balances].reshape(len(market.hours), -1)
    duals = np.zeros(len(market.demand))
    by_bus = duals[: market.balances].reshape(load.shape)
    for t in range(len(market.hours)):
        if len(at := np.flatnonzero(trades & (market.snapshot == t))):
            at = at[np.argsort(cost[at] / supply[at])]
            ends = supply[at] * lower[at], supply[at] * upper[at]
            supplied = np.minimum(*ends).sum() + np.cumsum(abs(ends[1] - ends[0]))
            marginal = at[min(np.searchsorted(supplied, load[t].sum()), len(at) - 1)]
            by_bus[t] = cost[marginal] / supply[marginal]
    return duals


def _at_bounds(market: Market, duals: Array) -> Array:
    """Each volume at the bound that pays, as if it had no other constraint."""
    program = market.program
    wanted = np.where(market.margins(duals) > 0, program.upper, program.lower)
    return np.where(market.is_volume, np.nan_to_num(wanted, posinf=UNLIMITED, neginf=0.0), 0.0)
