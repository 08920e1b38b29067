"""A convex combination of each block's schedules, which results call a `mix`.

One that meets the coupling rows is a feasible point of the convexified market. So by weak duality
its cost is an upper bound on the Lagrangian dual, which anyone can check.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market


@dataclass(frozen=True)
class WeightedSchedule:
    """The weights of one block's schedules in a combination add up to one."""

    block: int
    weight: float
    x: Array  # by the block's own columns


def mean_schedule(market: Market, mix: list[WeightedSchedule]) -> Array:
    """By column: the combination itself, in which statuses may be fractional."""
    x = np.zeros(market.program.size)
    for schedule in mix:
        x[market.columns(schedule.block)] += schedule.weight * schedule.x
    return x


def commitment_key(market: Market, block: int, x: Array) -> Hashable:
    """Equal for the schedules of one block that have the same integer values."""
    integer = market.program.integer[market.columns(block)]
    return block, (x[integer] + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


def merged(market: Market, mix: list[WeightedSchedule]) -> list[WeightedSchedule]:
    """Replace a block's schedules of one commitment by their mean, which is feasible too."""
    alike: dict[Hashable, list[WeightedSchedule]] = {}
    for schedule in mix:
        alike.setdefault(commitment_key(market, schedule.block, schedule.x), []).append(schedule)
    means = []
    for first, *rest in alike.values():
        weight = first.weight + sum(each.weight for each in rest)
        x = first.x + sum(each.weight / weight * (each.x - first.x) for each in rest)
        means.append(WeightedSchedule(first.block, weight, x))
    return means
