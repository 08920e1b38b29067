"""A mix: weighted schedules that together balance the market."""

from collections.abc import Hashable
from dataclasses import dataclass

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market


@dataclass(frozen=True)
class WeightedSchedule:
    """A schedule, and its weight among its block's schedules in a mix."""

    block: int
    weight: float
    x: Array


def merged(market: Market, mix: list[WeightedSchedule]) -> list[WeightedSchedule]:
    """The mix with one schedule, their mean, for those of a block that have the same statuses."""
    alike: dict[Hashable, list[WeightedSchedule]] = {}
    for share in mix:
        integer = market.program.integer[market.columns(share.block)]
        alike.setdefault((share.block, (share.x[integer] + 0.0).tobytes()), []).append(share)
    means = []
    for first, *rest in alike.values():
        weight = first.weight + sum(each.weight for each in rest)
        x = first.x + sum(each.weight / weight * (each.x - first.x) for each in rest)
        means.append(WeightedSchedule(first.block, weight, x))
    return means
