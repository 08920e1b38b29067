"""What is proved so far about the modified dual (17, 25): the best prices, and a ceiling."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses, traded_size
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets
from mchp_pypsa.rules.modified.sets.profit_bounds import Proof
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.dual.column_generation import Dual, DualSolution
from mchp_pypsa.solve.dual.combination import WeightedSchedule


def rounding(cost: float) -> float:
    """What the sets' edges and HiGHS's tolerances can put between the bounds, in internal money."""
    return 5e-3 + 1e-10 * traded_size(cost)


@dataclass(frozen=True)
class Settled:
    """Prices, with profits that bound every set's best. The dual is at least `value` there."""

    duals: Array
    responses: Responses
    value: float


class Bounds:
    """Witnessed schedules bound the dual from above, and proofs at given prices from below."""

    def __init__(
        self, auction: Auction, sets: ExactSets, hull: DualSolution, uplift_gap: float
    ) -> None:
        self.auction, self.market, self.sets, self.hull = auction, auction.market, sets, hull
        self._uplift_gap, self._duals = uplift_gap, dict[float, Dual]()
        responses, x = auction.own.respond(hull.duals), auction.dispatch.x
        self.best = Settled(hull.duals, responses, auction.dual_value(hull.duals, responses))
        self.ceiling = auction.dispatch.cost
        self.mix = [
            WeightedSchedule(i, 1.0, x[self.market.columns(i)])
            for i in range(self.market.block_count)
        ]
        self.shares: list[WeightedSchedule] = []  # schedules that have been part of a best mix

    @property
    def gap(self) -> float:
        return self.ceiling - self.best.value

    @property
    def exact(self) -> bool:
        return self.gap <= rounding(self.auction.dispatch.cost)

    @property
    def met(self) -> bool:
        uplift = self.auction.dispatch.cost - self.best.value
        return self.exact or self.gap <= self._uplift_gap * uplift

    def dual(self, epsilon: float) -> Dual:
        """The dual over what is known to be in the sets."""
        if epsilon not in self._duals:
            written_out = self.market.convex & ~self.sets.modified
            dual = Dual(
                self.auction.own.grid, partial(self.sets.inner, epsilon=epsilon), written_out
            )
            dual.master.add_from(self.sets.cleared, dual.master.generated)
            dual.master.add_from(self.sets.stay_out.example, np.flatnonzero(self.sets.modified))
            known = [share for share in self.shares if self.sets.holds(share.block, share.x)]
            dual.master.add((share.block, share.x) for share in known)
            self._duals[epsilon] = dual
        return self._duals[epsilon]

    def lower_ceiling(self, start: Array, clock: Clock) -> None:
        """Raise the lower bound on uplift, by the cheapest mix of witnessed schedules.

        It is given a second even when time is up, so that the last witnesses count.
        """
        found = self.dual(0.0).maximise(start, Clock(max(clock.left, 1), clock.task), select=False)
        if found.ceiling < self.ceiling:
            self.ceiling, self.mix = found.ceiling, found.mix

    def keep(self, proof: Proof, clock: Clock, prefer: bool = False) -> None:
        """Take a proof's prices if they are the best, or with `prefer` as good up to rounding.

        The convex hull's prices give way only to better ones.
        """
        responses = proof.responses
        value = self.auction.dual_value(proof.duals, responses)
        needed = self.best.value - 1e-3 if prefer else self.best.value + 1e-6
        if value >= max(needed, self.hull.value + 1e-6):
            self.best = Settled(proof.duals, responses, value)
        left = self.gap * self.market.scale.money
        clock.report(
            f"at most {left:,.2f} of uplift left to save" if left >= 0.01 else "proving the prices"
        )
