"""Proposition 3: a producer's greatest output at one bus and snapshot, with no minimum outputs."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mchp_pypsa.market import units as u
from mchp_pypsa.market.program import Array
from mchp_pypsa.rules.modified.witness import Redispatch
from mchp_pypsa.solve.highs import EXACT, solve

PREFER_MORE = 1e-6  # of equally good outputs, the proposition takes the greatest


class SinglePeriod:
    def __init__(self, redispatch: Redispatch) -> None:
        self.market, self._takes = redispatch.market, redispatch.takes
        self._asked: set[int] = set()

    @cached_property
    def _producers(self) -> Array:
        """By block. All False unless the market meets the proposition's conditions."""
        market, program = self.market, self.market.program
        producers = (market.by_block(self._takes) == 0) & (market.by_block(market.is_volume) == 1)
        consumers = market.convex & (market.by_block(market.is_volume) <= 1)
        producers[market.grid], unit = False, np.isin(np.arange(market.grid + 1), market.unit_blocks)
        lower, upper = market.plain_bounds
        of_producer = producers[market.owner]
        limits, status = market.units.limits[..., 0], market.units.columns[:, u.STATUS]
        starts = program.cost[market.units.columns[:, u.START]] * ~market.units.on_before
        stops = program.cost[market.units.columns[:, u.STOP]] * market.units.on_before
        applies = (
            len(market.demand) == 1
            and (consumers | (producers & unit)).all()
            and not (lower[of_producer] > 0).any()
            and not (self._takes & (market.supply * np.where(upper <= 0, -1, 1) > 0)).any()
            and not (self._takes & (lower < 0) & (upper > 0)).any()
            and not (program.cost[of_producer] < 0).any()
            and (limits[:, [u.LEAST, u.START_LEAST]] == 0).all()
            and not (market.units.output_before > limits[:, u.RAMP_DOWN]).any()
            and (program.cost[status] + starts >= stops).all()
            and not (np.diff(market.row_starts)[producers & ~unit] > market.by_block(~market.is_volume)[producers & ~unit]).any()
        )
        return producers & applies

    def most(self, block: int) -> Array | None:
        """The witness in which the producer serves the market alone, once for each producer.

        None where the proposition does not apply, or leaves the producer its whole capacity.
        """
        if block in self._asked or not self._producers[block]:
            return None
        self._asked.add(block)
        market = self.market
        mine, volume = market.owner == block, market.is_volume
        others = self._producers[market.owner] & ~mine & (volume | market.is_status)
        alone = market.whole.fixing(others, 0.0)
        found = solve(replace(alone, cost=alone.cost - PREFER_MORE * (mine & volume)), **EXACT)
        return found.x if found.optimal else None
