"""Lagrangian reduced-cost fixing.

Any dispatch costs the dual value plus every participant's lost profit at the dual's prices (4). So
if flipping one status loses a unit more than the gap that is still to be closed, no dispatch that
matters has that status flipped, and it can be fixed.
"""

import math
from functools import cached_property

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel, single_threaded
from mchp_pypsa.solve.clearing.incumbent import STEP_SHARE, Incumbent
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class ReducedCostFixing:
    def __init__(self, subproblems: Subproblems, hull: DualSolution, clock: Clock) -> None:
        self._subproblems, self.hull, self._clock = subproblems, hull, clock

    def remaining(self, incumbent: Incumbent) -> tuple[Program, float]:
        """The market with those statuses fixed, and a bound on the dispatches that this cuts off.

        Only statuses that the incumbent shares are fixed, so that it stays a feasible start.
        """
        whole, best = self._subproblems.market.whole, incumbent.best
        if best is None:
            return whole, math.inf
        preferred, loss = self.losses
        wanted_bound = best.value - incumbent.target.allowed(best.value, incumbent.bound)
        fixed = (loss > wanted_bound - self.hull.value + tol.SAME_MONEY) & (preferred == best.x)
        elsewhere = self.hull.value + loss[fixed].min(initial=math.inf)
        return whole.fixing(fixed, preferred[fixed]), elsewhere

    def nearest_the_margin(self, relaxed: Array, count: int) -> Program:
        """The market with about `count` statuses open: those whose flipping loses least.

        Those in which `relaxed`, the hull's solution, differs from the best response stay open too.
        """
        market, (preferred, loss) = self._subproblems.market, self.losses
        ranked = np.sort(loss[market.is_open(market.program)])
        fixed = loss > ranked[: count + 1].max(initial=0.0)
        fixed &= abs(relaxed - preferred) <= tol.FEASIBILITY
        return market.whole.fixing(fixed, preferred[fixed])

    @cached_property
    def losses(self) -> tuple[Array, Array]:
        """By column: the best response to the hull's prices, and what flipping a status loses.

        The work grows with the square of the horizon. Losses that there is no time for stay zero.
        """
        subproblems = self._subproblems
        market, units = subproblems.market, subproblems.on_unit_dp
        margins = market.margins(self.hull.duals)
        free = subproblems.best(margins, units)
        loss = np.zeros(market.program.size)
        clock = self._clock.share(STEP_SHARE)

        def flip(t: int) -> None:
            if clock.expired:
                return
            now = market.is_status & (market.snapshot == t) & units[market.owner]
            flipped = np.where(now, 1 - free.x, -np.inf), np.where(now, 1 - free.x, np.inf)
            with single_threaded():
                profit = subproblems.best(margins, units, flipped).best_profit
            loss[now] = (free.best_profit - profit)[market.owner[now]]

        in_parallel(flip, range(len(market.hours)))
        return free.x, loss
