"""The paper's Proposition 3, for one bus, one snapshot and no minimum outputs.

There, a producer's greatest output in any witness is what it sells when it serves the market alone.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve


class Proposition3:
    def __init__(self, redispatch: Redispatch) -> None:
        self.market = redispatch.market
        self._is_demand = redispatch.is_demand
        self._asked: set[int] = set()

    def greatest_output(self, block: int) -> Array | None:
        """The witness in which the producer serves the market alone, once for each producer.

        None where the proposition does not apply, or leaves the producer its whole capacity.
        """
        if block in self._asked or not self._producers[block]:
            return None
        self._asked.add(block)
        market = self.market
        its_own = market.owner == block
        rivals = self._producers[market.owner] & ~its_own & (market.is_volume | market.is_status)
        alone = market.whole.fixing(rivals, 0.0)
        # Of equally good outputs, the proposition takes the greatest.
        cost = alone.cost - tol.SAME_PRICE * (its_own & market.is_volume)
        found = solve(replace(alone, cost=cost), **EXACT)
        return found.x if found.optimal else None

    @cached_property
    def _producers(self) -> Array:
        """By block. All False unless the market meets the proposition's conditions."""
        market, units = self.market, self.market.units
        volumes = market.by_block(market.is_volume)
        producers = (market.by_block(self._is_demand) == 0) & (volumes == 1)
        if len(market.demand) > 1 or (volumes > 1).any():
            return producers & False
        lower, upper = market.plain_bounds
        of_producer = producers[market.owner]

        can_supply = np.where(market.supply > 0, upper > 0, lower < 0)
        consumers_only_consume = not (self._is_demand & can_supply).any()
        only_producers_commit = (
            np.delete(market.convex, market.unit_blocks).all()
            and producers[market.unit_blocks].all()
        )
        no_minimum_output = (
            not (lower[of_producer] > 0).any()
            and not units.limits[:, [u.P_MIN, u.START_MIN], 0].any()
            and not (units.output_before > units.limits[:, u.RAMP_DOWN, 0]).any()
        )
        cost = market.program.cost
        no_load, start, stop = (cost[units.columns[:, k]] for k in (u.STATUS, u.START, u.STOP))
        cost_of_being_on = no_load + np.where(units.on_before, -stop, start)
        no_negative_cost = (cost[of_producer] >= 0).all() and (cost_of_being_on >= 0).all()
        return producers & all(
            (consumers_only_consume, only_producers_commit, no_minimum_output, no_negative_cost)
        )
