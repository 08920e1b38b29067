"""What the dispatch overflows, sheds or is short of, in a market that allows it at a price."""

from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import LOST_LOAD, RESERVE_SHORTFALL, Market
from mchp_pypsa.settlement.uplift import by_branch, by_bus


def penalty_values(market: Market, x: Array) -> dict[str, Any]:
    labels, power, values = market.labels, market.scale.power, dict[str, Any]()
    if market.is_overflow.any():
        overflow = x * market.is_overflow
        values["overflow"] = by_branch(market, overflow) * power
        values["total_overflow_cost"] = market.program.cost @ overflow * market.scale.money
    if (sheds := np.r_[labels.carriers == LOST_LOAD, False]).any():
        values["shed"] = by_bus(market, market.coupling @ (x * sheds[market.owner])) * power
    if (short := labels.participants == RESERVE_SHORTFALL).any():
        values["reserve_shortfall"] = market.read("reserve", x)[:, short].sum(axis=1)
    return values
