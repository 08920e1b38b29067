"""Proposition 3: a producer's greatest output at one bus and snapshot, with no minimum outputs."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.solve.backend.highs import EXACT
from mchp_pypsa.solve.backend.solver import solve

PREFER_MORE = 1e-6  # of equally good outputs, the proposition takes the greatest


class SinglePeriod:
    def __init__(self, redispatch: Redispatch) -> None:
        self.market, self._takes = redispatch.market, redispatch.takes
        self._asked: set[int] = set()

    @cached_property
    def _producers(self) -> Array:
        """By block. All False unless the market meets the proposition's conditions."""
        market, cost, units = self.market, self.market.program.cost, self.market.units
        lower, upper = market.plain_bounds
        takes = market.by_block(self._takes) > 0
        producers = ~takes & (market.by_block(market.is_volume) == 1)
        if len(market.demand) > 1 or (market.by_block(market.is_volume) > 1).any():
            return producers & False
        gives = np.where(market.supply > 0, upper > 0, lower < 0)
        only_consume = not (self._takes & gives).any()
        others_convex = np.delete(market.convex, market.unit_blocks).all()
        of_producer = producers[market.owner]
        can_idle = (
            not (lower[of_producer] > 0).any()
            and not units.limits[:, [u.P_MIN, u.START_MIN], 0].any()
            and not (units.output_before > units.limits[:, u.RAMP_DOWN, 0]).any()
        )
        status, start, stop = (cost[units.columns[:, k]] for k in (u.STATUS, u.START, u.STOP))
        fixed_costs = status + np.where(units.on_before, -stop, start)
        costly = (cost[of_producer] >= 0).all() and (fixed_costs >= 0).all()
        simple = only_consume and others_convex and producers[market.unit_blocks].all()
        return producers & (simple and can_idle and costly)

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
