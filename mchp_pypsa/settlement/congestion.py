"""Shadow prices, the parts of each price, and where FTR uplift comes from."""

from typing import Any

import numpy as np
import pypsa

from mchp_pypsa.market.labels import position
from mchp_pypsa.market.program import Array
from mchp_pypsa.settlement.topology import Topology
from mchp_pypsa.settlement.uplift import by_branch, by_bus
from mchp_pypsa.solve.grid import Grid


class Congestion:
    def __init__(self, n: pypsa.Network, grid: Grid, reference_bus: str | None) -> None:
        """Without a reference bus, a zone's energy price is its average weighted by fixed load."""
        market = self.market = grid.market
        self.grid, self.topology = grid, Topology(n, market.labels)
        self._weights = by_bus(market, market.demand).clip(min=0) + 1e-12
        if reference_bus is not None:
            bus = position(market.labels.buses, "reference bus", reference_bus)
            self._weights[:, self.topology.zone == self.topology.zone[bus]] = 1e-30
            self._weights[:, bus] = 1.0

    def flow_limit(self) -> Array:
        market, limits = self.market, self.grid.limits
        most = np.full(market.program.size, np.inf)
        own = abs(limits.matrix).multiply(self.grid.flows).count_nonzero(axis=1) == 1
        own &= limits.on_flow & (limits.factor > 0)
        np.minimum.at(most, self.grid.at.start + limits.column[own], limits.level[own])
        return market.read("flow", most)

    def rule_values(
        self, duals: Array, best: tuple[Array, Array] | None, cleared: Array | None
    ) -> dict[str, Any]:
        """`best` is the answer of `Grid.most_rent`. What depends on it is NaN where it has none."""
        market, limits, at = self.market, self.grid.limits, self.grid.at
        flows, worth = best or (
            np.full(at.stop - at.start, np.nan),
            np.full(len(limits.level), np.nan),
        )
        x, binding = np.zeros(market.program.size), worth * limits.on_flow
        x[at] = flows
        shadow = self.by_limit(binding * limits.factor) / market.hours[:, None]
        values = {
            **self._parts(by_bus(market, duals * market.price_scale), binding),
            "shadow_price": shadow * market.scale.price,
            "best_flow": market.read("flow", x),
            "worst_case_injection": -by_bus(market, market.coupling @ x) * market.scale.power + 0.0,
        }
        if cleared is not None:
            unused = limits.matrix @ (flows - cleared[at])
            values["ftr_uplift_by_branch"] = self.by_limit(worth * unused) * market.scale.money
        return values

    def by_limit(self, values: Array) -> Array:
        """Sum values by limit into a (snapshot, branch) table."""
        columns = self.grid.at.start + self.grid.limits.column
        return by_branch(self.market, np.bincount(columns, values, self.market.program.size))

    def _parts(self, prices: Array, binding: Array) -> dict[str, Array]:
        market, energy = self.market, self._reference(prices, self.topology.zone)
        if not market.is_loss.any():
            return {"price_energy": energy, "price_congestion": prices - energy}
        # Losses explain what the limits' shadow prices leave of the differences in an island.
        held_back = np.zeros(market.program.size)
        held_back[self.grid.at] = self.grid.limits.matrix.T @ binding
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
