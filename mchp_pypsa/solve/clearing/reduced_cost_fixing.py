"""The statuses that a cheaper dispatch could still change.

A dispatch costs the dual value plus every participant's lost profit (4). So a status whose reversal
loses too much is the same in all dispatches that beat the best one by the gap.
"""

import math
from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.clearing.incumbent import Search
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class Reach:
    def __init__(self, own: Subproblems, hull: DualSolution) -> None:
        self._own, self.hull = own, hull

    def within(self, search: Search) -> tuple[Program, float]:
        """The part of the market in which the gap could be open, and the least cost outside."""
        whole, best = self._own.market.whole, search.best
        if best is None:
            return whole, math.inf
        wanted, lost = self._reversals
        needed = best.value - search.goal.allowed(best.value, search.bound) - self.hull.value
        fixed = (lost > needed + 1e-6) & (wanted == best.x)
        outside = self.hull.value + lost[fixed].min(initial=math.inf)
        return whole.fixing(fixed, wanted[fixed]), outside

    @cached_property
    def _reversals(self) -> tuple[Array, Array]:
        """By column: the best response to the hull's prices, and what reversing a status loses."""
        own, market, fast = self._own, self._own.market, self._own.on_unit_dp
        margins, lost = market.margins(self.hull.duals), np.zeros(market.program.size)
        free = own.best(margins, fast)
        for t in range(len(market.hours)):
            now = market.is_status & (market.snapshot == t) & fast[market.owner]
            flipped = np.where(now, 1 - free.x, -np.inf), np.where(now, 1 - free.x, np.inf)
            loss = free.best_profit - own.best(margins, fast, flipped).best_profit
            lost[now] = loss[market.owner[now]]
        return free.x, lost
