"""Which block and complex orders were accepted, and which against what the prices say."""

from typing import Any

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market


def accepted_ratio(market: Market, x: Array) -> Array:
    """By order: the share of its MWh that x takes."""
    hours = market.hours[market.snapshot] * market.is_volume
    size = _by_order(
        market, hours * np.where(market.is_volume & (market.order >= 0), market.program.upper, 0.0)
    )
    ratio = _by_order(market, hours * x) / np.where(size > 0, size, 1.0)
    return np.where(ratio > tol.ROUNDING, ratio.round(tol.ROUNDING_DIGITS), 0.0)


def order_values(market: Market, duals: Array, x: Array, best: Array) -> dict[str, Any]:
    """`best` holds each participant's best schedule under own constraints, or x where that ties."""
    if not len(market.labels.orders):
        return {}
    margins = market.margins(duals)
    ratio = accepted_ratio(market, x)
    profit = _by_order(market, margins * x)
    with_children = profit.copy()
    ancestor = market.labels.parents
    while (ancestor >= 0).any():  # Linked blocks may cover their parent's loss.
        np.add.at(with_children, ancestor[ancestor >= 0], profit[ancestor >= 0])
        ancestor = np.r_[market.labels.parents, -1][ancestor]
    gains = market.by_block(margins * (best - x))[market.owner] > tol.HALF_CENT
    wanted = (accepted_ratio(market, best) > 0) & (_by_order(market, gains) > 0)
    return {
        "order_profit": profit * market.scale.money,
        "paradoxically_accepted": (profit < -tol.HALF_CENT) & (with_children < -tol.HALF_CENT),
        "paradoxically_rejected": wanted & (ratio == 0),
    }


def _by_order(market: Market, values: Array) -> Array:
    at = market.order >= 0
    return np.bincount(market.order[at], values[at], len(market.labels.orders))
