"""The inner approximation of the modified sets (12): the schedules known to be in them."""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.definition.pool import WitnessPool
from mchp_pypsa.rules.modified.definition.stay_out import StayOut

# The most profitable witnesses around which to look within ε. Among those that tie, the first need
# not be the one that can gain.
RIVALS = 6


class InnerSets:
    """Those within ε of a pooled witness (13), the stay-out schedules, and any others proved so."""

    def __init__(
        self, pool: WitnessPool, stay_out: StayOut, cleared: Array, modified: Array
    ) -> None:
        """`modified` marks the blocks that have modified sets. The others keep their own."""
        self.pool, self.stay_out, self.cleared, self.modified = pool, stay_out, cleared, modified
        self.subproblems, self.market = pool.subproblems, pool.market
        self._members: dict[int, list[tuple[Array, float]]] = {}  # schedules, and the ε they need
        # Whether a unit can earn more at the same volumes, as by holding reserve.
        market = self.market
        of_units = self.subproblems.on_unit_dp[market.owner]
        self._earns_beside_volumes = bool((of_units & market.is_coupled & ~market.is_volume).any())

    def holds(self, block: int, x: Array, within: float = tol.SAME_VOLUME) -> bool:
        """Whether the schedule is known to be in the block's set."""
        return (
            not self.modified[block]
            or self.stay_out.contains(block, x)
            or self.is_witnessed(block, x, within)
        )

    def is_witnessed(self, block: int, x: Array, within: float = tol.SAME_VOLUME) -> bool:
        return self.pool.find(block, x, within) is not None

    def evidence(self, block: int, x: Array) -> list[int]:
        """The witnesses in the pool that put this schedule in the set."""
        found = self.pool.find(block, x) if self.modified[block] else None
        return [] if found is None else [found]

    def respond(self, duals: Array, blocks: Array, epsilon: float) -> Responses:
        """The best known schedules, whose profits are lower bounds on the sets' best (18)."""
        market = self.market
        margins = market.margins(duals)
        modified = blocks & self.modified
        best = self.subproblems.best(margins, blocks & ~modified)
        best = best.replaced(market, modified, Responses.of(market, margins, self.cleared))
        best = best.improved(market, modified, Responses.of(market, margins, self.stay_out.example))
        best = self._improved_by_witnesses(best, margins, modified, epsilon)
        for block, members in self._members.items():
            at = market.columns(block)
            for x, needed in members if blocks[block] else ():
                if needed <= epsilon and (profit := margins[at] @ x) > best.best_profit[block]:
                    best.x[at] = x
                    best.best_profit[block] = profit
        return best

    def add(self, block: int, x: Array, epsilon: float) -> None:
        """Remember a schedule that is in the block's set for this ε and any larger."""
        members = self._members.setdefault(block, [])
        if not any(needed <= epsilon and np.array_equal(x, known) for known, needed in members):
            members.append((x, epsilon))

    def add_best_stay_out(self, block: int, margins: Array) -> Array:
        """Returns that schedule."""
        x = self.stay_out.best(block, margins)
        self.add(block, x, 0.0)
        return x

    def _improved_by_witnesses(
        self, best: Responses, margins: Array, blocks: Array, epsilon: float
    ) -> Responses:
        market, pool = self.market, self.pool
        profits = np.where(pool.is_first, (pool.schedules * margins) @ market.ownership, -np.inf)
        most_gain = 2 * epsilon * market.by_block(abs(margins)) + tol.ROUNDING
        # Each `rank` gives every block's best witness, then its second best, and so on.
        for rank in np.argsort(-profits, axis=0, kind="stable")[: RIVALS if epsilon else 1]:
            x = pool.schedules[rank[market.owner], np.arange(market.program.size)]
            profit = profits[rank, np.arange(market.block_count)]
            best = best.improved(market, blocks, Responses(x, profit))
            may_gain = blocks & (profit + most_gain >= best.best_profit)
            if not epsilon:  # The volumes are fixed, and the pool has their cheapest statuses.
                may_gain &= self.subproblems.on_unit_dp & self._earns_beside_volumes
            if may_gain.any():
                nearby = self.subproblems.best(margins, may_gain, pool.around(x, epsilon))
                best = best.improved(market, may_gain, nearby)
        return best
