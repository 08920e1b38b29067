"""The convex hull as the relaxation that primal heuristics round.

A status is settled if every schedule in the hull's convex combination agrees on it, and so do the
best responses to slightly higher and lower prices. Fixing the settled statuses leaves a small
sub-MIP, as in RENS (Berthold, 2014). Once there is an incumbent, only those that it shares are
fixed, as in RINS (Danna, Rothberg and Le Pape, 2005).
"""

from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.dual.combination import mean_schedule
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class Relaxation:
    """A market in which some statuses may be fixed, and its convex hull."""

    def __init__(self, subproblems: Subproblems, hull: DualSolution) -> None:
        self.subproblems, self.hull = subproblems, hull
        self.market = subproblems.market
        self._settled: dict[float, tuple[Array, Array]] = {}

    @cached_property
    def x(self) -> Array:
        """The hull's solution, in which statuses may be fractional."""
        return mean_schedule(self.market, self.hull.mix)

    def sub_mip(
        self, spread: float, best: Solution | None = None, whole_units: bool = False
    ) -> Program:
        """`spread` is the share by which prices are moved.

        With `whole_units`, a unit with any open status is open in all snapshots.
        """
        market = self.market
        if spread not in self._settled:
            self._settled[spread] = self._settled_statuses(spread)
        fixed, statuses = self._settled[spread]
        if best is not None:
            fixed = fixed & (statuses == best.x)
        if whole_units:
            fixed = fixed & (market.by_block(market.is_status & ~fixed)[market.owner] == 0)
        return market.whole.fixing(fixed, statuses[fixed])

    def dispatch_at(
        self, margins: Array, within: tuple[Array, Array] | None = None, clock: Clock | None = None
    ) -> Solution:
        """The Lagrangian heuristic: each unit commits itself, and all are then dispatched."""
        commitment = self.subproblems.best(margins, ~self.market.convex, within).x
        return solve(self.market.whole.at_integers(commitment), clock)

    def _settled_statuses(self, spread: float) -> tuple[Array, Array]:
        """By column: whether it is a settled status, and its value if so."""
        market, hull = self.market, self.hull
        nearby = [
            self.subproblems.respond(hull.duals * (1 + side * spread), ~market.convex).x
            for side in (-1, 1)
        ]
        least, most = np.min(nearby, axis=0), np.max(nearby, axis=0)
        for schedule in hull.mix:
            at = market.columns(schedule.block)
            least[at] = np.minimum(least[at], schedule.x)
            most[at] = np.maximum(most[at], schedule.x)
        return market.is_status & (least == most), least
