"""The best lower and upper bounds so far on the maximum of the modified dual (17, 25)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.sets.profit_bounds import ProfitBounds
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.effort import Meter
from mchp_pypsa.runtime.progress import Fact, report
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration, DualSolution
from mchp_pypsa.solve.dual.combination import WeightedSchedule
from mchp_pypsa.solve.dual.price_selection import PriceSelection

CENT = 0.01  # the least uplift that the progress line can show
UPLIFT_GAP = 1e-3  # the default. A smaller one is sought until the time limit.
# The search has stalled once this much work, in the units of runtime/effort.py, has not narrowed
# the gap by this share.
STALLED_WORK, LEAST_GAIN = 40.0, 0.02


@dataclass(frozen=True)
class ProvedPrices:
    """Prices, with profits that bound every set's best. The dual is at least `value` there."""

    duals: Array
    responses: Responses
    value: float


class DualBounds:
    """`best.value` is the lower bound, which starts as the convex hull's dual value.

    `ceiling` is the upper one: the cost of `mix`, a convex combination of witnessed schedules that
    balances the market. It starts as the cleared dispatch.
    """

    def __init__(
        self,
        auction: Auction,
        sets: ModifiedSets,
        hull: DualSolution,
        uplift_gap: float,
        spent: Meter,
    ) -> None:
        """`spent` counts the work of the search."""
        self.auction, self.sets, self.hull = auction, sets, hull
        self.market = market = auction.market
        self._uplift_gap, self._spent = uplift_gap, spent
        self._last_gain = math.inf, 0.0  # the gap after it, and the work until then
        self._inner_duals: dict[float, PriceSelection] = {}  # by ε
        responses = auction.own.respond(hull.duals)
        self.best = ProvedPrices(hull.duals, responses, market.dual_value(hull.duals, responses))
        x = auction.dispatch.x
        self.ceiling = auction.dispatch.cost
        self.mix = [
            WeightedSchedule(i, 1.0, x[market.columns(i)]) for i in range(market.block_count)
        ]
        # Schedules that were optimal over an outer approximation, and so are good first columns.
        self.promising: list[WeightedSchedule] = []

    @property
    def gap(self) -> float:
        return self.ceiling - self.best.value

    @property
    def exact(self) -> bool:
        return self.gap <= tol.modified_gap(self.auction.dispatch.cost)

    @property
    def met(self) -> bool:
        uplift = self.auction.dispatch.cost - self.best.value
        return self.exact or self.gap <= self._uplift_gap * uplift

    def has_stalled(self) -> bool:
        """Whether further MILPs are unlikely to help. Ask only while no solves run side by side.

        Work counts from the first call. On a huge grid a single MILP would take all of it.
        """
        if self.gap < (1 - LEAST_GAIN) * self._last_gain[0]:
            self._last_gain = self.gap, self._spent.work
        in_vain = self._spent.work - self._last_gain[1]
        is_hopeless = in_vain > STALLED_WORK or self.sets.search.lp_rounding.huge_grid
        return is_hopeless and self._uplift_gap >= UPLIFT_GAP

    def is_over(self) -> bool:
        return self.met or self.has_stalled()

    @property
    def figures(self) -> dict[str, Fact]:
        """For the log, in the user's money."""
        money = self.market.scale.money
        return {
            "dual_value": float(self.best.value * money),
            "upper_bound": float(self.ceiling * money),
            "witnesses": len(self.sets.search.pool.witnesses),
        }

    def inner_prices(self, epsilon: float) -> PriceSelection:
        """The optimal prices of the dual over the inner approximation."""
        if epsilon not in self._inner_duals:
            sets = self.sets
            respond = partial(sets.inner.respond, epsilon=epsilon)
            dual = ColumnGeneration(
                self.auction.own.grid, respond, self.market.convex & ~sets.modified
            )
            dual.master.add_from(sets.cleared, dual.master.generated)
            dual.master.add_from(sets.stay_out.example, np.flatnonzero(sets.modified))
            known = [(each.block, each.x) for each in self.promising]
            dual.master.add([schedule for schedule in known if sets.inner.holds(*schedule)])
            self._inner_duals[epsilon] = PriceSelection(dual)
        return self._inner_duals[epsilon]

    def inner_dual(self, epsilon: float) -> ColumnGeneration:
        return self.inner_prices(epsilon).dual

    def update_ceiling(self, start: Array, clock: Clock) -> None:
        """Solve the inner dual again, even when time is up, so that the last witnesses count."""
        if self.sets.search.lp_rounding.huge_grid:
            ceiling, mix = self.inner_dual(0.0).cheapest_mix(start, clock.at_least())
        else:
            found = self.inner_dual(0.0).maximise(start, clock.at_least())
            ceiling, mix = found.ceiling, found.mix
        if ceiling < self.ceiling:
            self.ceiling, self.mix = ceiling, mix

    def offer(self, profits: ProfitBounds, prefer: bool = False) -> None:
        """Take these prices if they are the best, or with `prefer` if they are next to as good.

        The convex hull's prices give way only to better ones.
        """
        responses = profits.responses
        value = self.market.dual_value(profits.duals, responses)
        needed = self.best.value + (-tol.LIMIT_PREFERENCE if prefer else tol.SAME_MONEY)
        if value >= max(needed, self.hull.value + tol.SAME_MONEY):
            self.best = ProvedPrices(profits.duals, responses, value)
        left = self.gap * self.market.scale.money
        report(
            f"at most {left:,.2f} of uplift left to save" if left >= CENT else "proving the prices"
        )
