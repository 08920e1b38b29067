"""The witnesses found so far. Each puts every participant's volumes in it into its set (12, 13)."""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class WitnessPool:
    def __init__(self, subproblems: Subproblems) -> None:
        self.subproblems = subproblems
        self.market = market = subproblems.market
        self.witnesses: list[Array] = []
        # By witness: its volumes, with each unit's cheapest statuses that allow them. Only volumes
        # must be witnessed (13), so these are the best schedules that it vouches for.
        self.schedules = np.empty((0, market.program.size))
        # By (witness, block): a hash of the volumes, and whether this is their first occurrence.
        self._hashes = np.empty((0, market.block_count))
        self.is_first = np.empty((0, market.block_count), bool)
        self._hash_weights = np.random.default_rng(0).uniform(1, 2, market.program.size)

    def add(self, witness: Array, edge: Array | None = None) -> None:
        """`edge` is a nearby limit point of witnesses, which counts in this one's place (19)."""
        market = self.market
        x = witness if edge is None else edge
        hashes = market.by_block(x * self._hash_weights * market.is_volume)
        is_first = (abs(self._hashes - hashes) > tol.ROUNDING).all(axis=0)
        if not is_first.any():
            return
        units = is_first & self.subproblems.on_unit_dp
        cheapest = self.subproblems.best(-market.program.cost, units, self.around(x, 0.0))
        units &= np.isfinite(cheapest.best_profit)
        self.schedules = np.vstack([self.schedules, np.where(units[market.owner], cheapest.x, x)])
        self._hashes = np.vstack([self._hashes, hashes])
        self.is_first = np.vstack([self.is_first, is_first])
        self.witnesses.append(witness)

    def find(self, block: int, x: Array, within: float = tol.SAME_VOLUME) -> int | None:
        """The first witness in which the block has this schedule's volumes."""
        at = self.market.columns(block)
        apart = abs(self.schedules[:, at] - x)[:, self.market.is_volume[at]]
        matches = np.flatnonzero((apart <= within).all(axis=1))
        return int(matches[0]) if len(matches) else None

    def most(self, block: int, direction: Array) -> float:
        """The most of direction·x over the block's witnessed schedules."""
        return float((self.schedules[:, self.market.columns(block)] @ direction).max())

    def around(self, x: Array, epsilon: float) -> tuple[Array, Array]:
        """Bounds that keep the volumes within ε of x's and leave all else free (13)."""
        radius = np.where(self.market.is_volume, epsilon, np.inf)
        return x - radius, x + radius
