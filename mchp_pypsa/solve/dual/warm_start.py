"""The dual over own constraints, started from prices that nearly balance a copper plate."""

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.dual.column_generation import Dual
from mchp_pypsa.solve.subproblems.best_response import Subproblems

WARM_STEPS = 30  # of best responses, which cost less than the master's rounds that they save
KEPT_STEPS = 6  # the last steps, whose schedules become the master's first columns


def hull_dual(own: Subproblems, clock: Clock) -> tuple[Dual, Array]:
    """The dual problem, and duals to start it from."""
    market = own.market
    cut = np.r_[~market.convex[:-1], False]  # The grid has limits beyond its rows.
    dual = Dual(own.grid, own.respond, market.convex, own.twin, cut)
    duals = merit_order(market)
    fast, slow = (
        own.on_unit_dp.sum(),
        (~market.convex & ~own.on_unit_dp & ~own.decides_once).sum(),
    )
    if fast < 10 or slow > fast / 20:  # little to gain, or too many MILPs to pay for it
        return dual, duals

    # One price a snapshot and one for its reserve move against the sign of the imbalance,
    # by steps that halve whenever that sign turns.
    count, buses = len(market.hours), len(market.labels.buses)
    rows = slice(market.reserve_rows.stop)
    group = np.r_[np.repeat(np.arange(count), buses), count + np.arange(count)][rows]
    floor = np.where(market.sense[rows] > 0, 0.0, -np.inf)
    step = np.full(group.max() + 1, 0.05 * abs(duals[: market.balances]).mean())
    weight = np.where(dual.master.count > 0, dual.master.count, market.convex)[market.owner]
    simple = market.convex & (market.by_block(market.is_volume) <= count)
    simple[market.grid_block] = False
    last = np.zeros(len(step))
    for remaining in range(WARM_STEPS, 0, -1):
        if clock.expired:
            break
        x = own.respond(duals, dual.master.count > 0).x
        if remaining <= KEPT_STEPS:
            dual.master.add_from(x, dual.master.generated)
        x = np.where(simple[market.owner], _at_bounds(market, duals), x)
        short = np.sign(np.bincount(group, (market.demand - market.coupling @ (x * weight))[rows]))
        step *= np.where(short * last < 0, 0.5, 1.15)
        duals[rows], last = np.maximum(duals[rows] + (short * step)[group], floor), short
    return dual, duals


def merit_order(market: Market) -> Array:
    """Duals at which each snapshot's offers and bids meet its load, by their linear costs."""
    program, duals = market.program, np.zeros(len(market.demand))
    lower, upper = np.nan_to_num(market.plain_bounds, neginf=0.0, posinf=1e6)
    trades = market.is_volume & (market.supply != 0)
    load = market.demand[: market.balances].reshape(len(market.hours), -1)
    for t in range(len(market.hours)):
        at = np.flatnonzero(trades & (market.snapshot == t))
        if len(at):
            at = at[np.argsort(program.cost[at] / market.supply[at])]
            ends = market.supply[at] * lower[at], market.supply[at] * upper[at]
            supplied = np.minimum(*ends).sum() + np.cumsum(abs(ends[1] - ends[0]))
            last = at[min(np.searchsorted(supplied, load[t].sum()), len(at) - 1)]
            duals[t * load.shape[1] : (t + 1) * load.shape[1]] = (
                program.cost[last] / market.supply[last]
            )
    return duals


def _at_bounds(market: Market, duals: Array) -> Array:
    """Each column at the bound that pays, as if it had no other constraint."""
    program = market.program
    wanted = np.where(market.margins(duals) > 0, program.upper, program.lower)
    return np.where(market.is_volume, np.nan_to_num(wanted, posinf=1e6, neginf=0.0), 0.0)
