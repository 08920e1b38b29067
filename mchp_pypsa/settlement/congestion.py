"""Shadow prices, the parts of each price, and where FTR uplift comes from."""

from typing import Any

import numpy as np
import pypsa

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.labels import position
from mchp_pypsa.settlement.topology import Topology
from mchp_pypsa.settlement.uplift import by_branch, by_bus
from mchp_pypsa.solve.subproblems.network import FlowLimits, GridSubproblem, MaximumRent


class Congestion:
    def __init__(self, n: pypsa.Network, grid: GridSubproblem, reference_bus: str | None) -> None:
        """Without a reference bus, a zone's energy price is its average weighted by fixed load."""
        market = self.market = grid.market
        self.grid, self.topology = grid, Topology(n, market.labels)
        self._weights = by_bus(market, market.demand).clip(min=0) + 1e-12
        if reference_bus is not None:
            bus = position(market.labels.buses, "reference bus", reference_bus)
            self._weights[:, self.topology.zone == self.topology.zone[bus]] = 1e-30
            self._weights[:, bus] = 1.0

    def flow_limit(self) -> Array:
        market, limits = self.market, self.grid.limits + self.grid.with_flow_unmoved()
        most = np.full(market.program.size, np.inf)
        own = abs(limits.matrix).multiply(self.grid.flows).count_nonzero(axis=1) == 1
        own &= limits.on_flow & (limits.factor > 0)
        np.minimum.at(most, self.grid.at.start + limits.column[own], limits.level[own])
        return market.read("flow", most)

    def rule_values(
        self, duals: Array, best: MaximumRent | None, cleared: Array | None
    ) -> dict[str, Any]:
        """`best` is the answer of `Grid.most_rent`. What depends on it is NaN where it has none."""
        market, at = self.market, self.grid.at
        if best is None:
            limits = self.grid.limits + self.grid.with_flow_unmoved()
            best = MaximumRent(np.full(at.stop - at.start, np.nan), limits, np.nan * limits.level)
        x, limits = np.zeros(market.program.size), best.limits
        x[at] = best.flows
        prices = by_bus(market, duals * market.price_scale)
        values = {
            **self._parts(prices, limits.matrix.T @ (best.worth * limits.on_flow)),
            "shadow_price": self._by_branch(limits, self.grid.shadow_prices(best)),
            "best_flow": market.read("flow", x),
            "worst_case_injection": -by_bus(market, market.coupling @ x) * market.scale.power + 0.0,
        }
        if cleared is not None:
            unused = best.worth * (limits.matrix @ (best.flows - cleared[at]))
            values["ftr_uplift_by_branch"] = self._by_branch(limits, unused) * market.scale.money
        return values

    def _by_branch(self, limits: FlowLimits, values: Array) -> Array:
        """Sum values by limit into a (snapshot, branch) table."""
        columns = self.grid.at.start + limits.column
        return by_branch(self.market, np.bincount(columns, values, self.market.program.size))

    def _parts(self, prices: Array, worth: Array) -> dict[str, Array]:
        """`worth` is by the grid's column: what its limits make one more unit of it cost."""
        market, energy = self.market, self._reference(prices, self.topology.zone)
        if not market.is_loss.any():
            return {"price_energy": energy, "price_congestion": prices - energy}
        # Losses explain what the limits' shadow prices leave of the differences in an island.
        held_back = np.zeros(market.program.size)
        held_back[self.grid.at] = worth
        shadow = market.read("flow", held_back) / market.scale.power / market.hours[:, None]
        rest = prices - self.topology.price_shifts(shadow.T).T * market.scale.price
        loss = rest - self._reference(rest, self.topology.island)
        return {
            "price_energy": energy,
            "price_loss": loss,
            "price_congestion": prices - energy - loss,
        }

    def _reference(self, values: Array, group: Array) -> Array:
        sums = [
            np.array([np.bincount(group, row) for row in table])
            for table in (values * self._weights, self._weights)
        ]
        return (sums[0] / sums[1])[:, group]
