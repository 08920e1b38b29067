"""Opportunity sets that narrow own constraints by limits on dispatch and status."""

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.solve.responses import OwnSets


class NarrowedSets:
    """The cleared schedule belongs to each set, whatever the limits say."""

    def __init__(
        self, own: OwnSets, cleared: Array, limits: dict[str, tuple[Array, Array]]
    ) -> None:
        """`limits` holds (snapshot, participant) tables by reading, in the user's units."""
        self._own, self._cleared, market = own, cleared, own.market
        self.market = market
        lower, upper = np.full(market.program.size, -np.inf), np.full(market.program.size, np.inf)
        for name, (least, most) in limits.items():
            cells = market.readings[name].tocoo()
            ends = [cells.data * end.ravel()[cells.row] for end in (least, most)]
            # Storage dispatches by one column and charges by another, neither ever negative.
            floor = np.where(np.bincount(cells.row)[cells.row] > 1, 0, -np.inf)
            size = market.column_scale[cells.col]
            lower[cells.col] = np.maximum(np.minimum(*ends), floor) / size
            upper[cells.col] = np.maximum(np.maximum(*ends), floor) / size
        self._within = lower, upper
        self.narrowed = market.by_block(np.isfinite(lower) | np.isfinite(upper)) > 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NarrowedSets) and np.array_equal(self._within, other._within)

    def respond(self, duals: Array, blocks: Array | None = None) -> Responses:
        market = self.market
        best = self._own.best(market.margins(duals), blocks, self._within)
        profit = market.profits(duals, self._cleared)
        stays = profit > best.best_profit
        x = np.where(stays[market.owner], self._cleared, best.x)
        return Responses(x, np.where(stays, profit, best.best_profit), best.exact)
