"""Bounds that every witness keeps to. A cut can be stated only on columns that have some."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import implied_bounds
from mchp_pypsa.market.program import Program

OVERFLOW = 10  # times all load and capacity together, which no flow comes near


def witness_box(market: Market) -> Program:
    """The whole program within those bounds."""
    own = implied_bounds(market.program)
    box = market.whole.bounding(slice(None), own.lower, own.upper)
    if np.isfinite(box.upper - box.lower).all():
        return box
    box = implied_bounds(_without_waste(market, implied_bounds(_with_overflows(market, box))))
    highest = box.completed(np.maximum(abs(box.lower), abs(box.upper)))
    # A column that only costs, such as a step of a cost curve, is as low as its rows allow.
    idle = np.isinf(box.upper) & (box.cost >= 0) & ~market.is_volume & ~box.integer
    needed = np.maximum(np.where(box.square_columns, highest, _most_needed(box)), box.lower)
    return replace(box, upper=np.where(idle & np.isfinite(needed), needed, box.upper))


def _with_overflows(market: Market, box: Program) -> Program:
    sizes = np.maximum(-box.lower, box.upper)[market.is_volume]
    traded = np.bincount(market.snapshot[market.is_volume].clip(min=0), sizes, len(market.hours))
    load = abs(market.demand[: market.balances]).reshape(len(market.hours), -1).sum(axis=1)
    return box.bounding(market.is_overflow, -np.inf, OVERFLOW * (traded + load).max())


def _without_waste(market: Market, box: Program) -> Program:
    """Where an unlimited seller and buyer at one bus would lose by trading, only one trades."""
    alone = np.bincount(box.matrix.indices, minlength=box.size) == 1
    unlimited = market.is_volume & alone & np.isinf(box.upper) & (box.lower == 0)
    sides = [unlimited & (side * market.supply > 0) for side in (1, -1)]
    if not all(side.any() for side in sides):
        return box
    if sum((box.cost[side] / abs(market.supply[side])).min() for side in sides) <= 0:
        return box
    upper = box.upper.copy()
    for side, other in (sides, sides[::-1]):
        upper[side] = implied_bounds(box.fixing(other, 0.0), rounds=1).upper[side].clip(min=0)
    return replace(box, upper=upper)


def _most_needed(box: Program) -> Array:
    """By column: the most that any row can force it up to."""
    entries, needed = box.matrix.tocoo(), np.full(box.size, -np.inf)
    row, column, count = entries.row, entries.col, box.matrix.shape[0]
    for factor, limit in ((entries.data, box.row_upper), (-entries.data, -box.row_lower)):
        most = factor * np.where(factor > 0, box.upper[column], box.lower[column])
        endless = np.isinf(most)
        most[endless] = 0
        others = np.bincount(row, most, count)[row] - most
        others[np.bincount(row, endless, count)[row] > endless] = np.inf
        at = (factor < 0) & (limit[row] < np.inf)
        np.maximum.at(needed, column[at], (others[at] - limit[row[at]]) / -factor[at])
    return needed
