"""The merit order: each snapshot's offers and bids by their linear costs, on a copper plate."""

from typing import NamedTuple

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market

UNLIMITED = 1e6  # MW that stand for an infinite bound, far above any load


class MeritOrder(NamedTuple):
    x: Array  # the volumes that meet the load. All other columns are zero.
    duals: Array


def merit_order(market: Market) -> MeritOrder:
    cost, supply = market.program.cost, market.supply
    lower, upper = np.nan_to_num(market.plain_bounds, neginf=0.0, posinf=UNLIMITED)
    trades = market.is_volume & (supply != 0)
    load = market.demand[: market.balances].reshape(len(market.hours), -1)
    x, duals = np.zeros(market.program.size), np.zeros(len(market.demand))
    by_bus = duals[: market.balances].reshape(load.shape)
    for t in range(len(market.hours)):
        if len(at := np.flatnonzero(trades & (market.snapshot == t))):
            at = at[np.argsort(cost[at] / supply[at])]
            ends = supply[at] * lower[at], supply[at] * upper[at]
            least, room = np.minimum(*ends), abs(ends[1] - ends[0])
            supplied = least.sum() + np.cumsum(room)
            marginal = at[min(np.searchsorted(supplied, load[t].sum()), len(at) - 1)]
            by_bus[t] = cost[marginal] / supply[marginal]
            unused = np.clip(supplied - load[t].sum(), 0.0, room)
            x[at] = (least + room - unused) / supply[at]
    return MeritOrder(x, duals)
