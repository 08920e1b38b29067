"""The best lower and upper bounds so far on the maximum of the modified dual (17, 25)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.sets.profit_bounds import ProfitBounds
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import Fact, report
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration, DualSolution
from mchp_pypsa.solve.dual.combination import WeightedSchedule
from mchp_pypsa.solve.dual.price_selection import PriceSelection

CENT = 0.01  # the least uplift that the progress line can show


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
        self, auction: Auction, sets: ModifiedSets, hull: DualSolution, uplift_gap: float
    ) -> None:
        self.auction, self.sets, self.hull = auction, sets, hull
        self.market = market = auction.market
        self._uplift_gap = uplift_gap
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
        found = self.inner_dual(0.0).maximise(start, clock.at_least())
        if found.ceiling < self.ceiling:
            self.ceiling, self.mix = found.ceiling, found.mix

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
