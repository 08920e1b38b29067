"""Closing the bounds on the modified dual (17, 25), in the limit as ε goes to zero."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mchp_pypsa.market.market import Responses
from mchp_pypsa.market.program import Array
from mchp_pypsa.rules.modified.nearest import Nearest
from mchp_pypsa.rules.modified.proof import Proof
from mchp_pypsa.rules.modified.sets import ExactSets
from mchp_pypsa.solve.auction import Auction
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.dual import Dual, DualSolution
from mchp_pypsa.solve.master import Share

# In the market's internal units, where a typical unit has a size of 100.
EPSILON = 0.01  # small beside any unit, and far above HiGHS's tolerances
PULL = 0.005  # below ε, so that a dual slope of ε's size still moves a price, and rounding does not
DRIFT = 0.01  # a price that moves by a larger share when ε is halved has jumped, not converged
SMALL = 1000  # columns, up to which proofs are cheap enough to go on to the exact limit
# Statuses. With fewer, the exact proofs are quick. With more, a MILP for each schedule is not.
NEAREST = range(101, 601)
NARROWINGS = 8  # passes over the volume limits, after which the exact proofs take over


@dataclass(frozen=True)
class Settled:
    """Prices, with profits that bound every set's best. The dual is at least `value` there."""

    duals: Array
    responses: Responses
    value: float


class Search:
    """Witnessed schedules bound the dual from above, and proofs at given prices from below."""

    def __init__(
        self,
        auction: Auction,
        sets: ExactSets,
        hull: DualSolution,
        enough: Callable[[float], float],
    ) -> None:
        """`enough(uplift)` is the gap between the bounds at which a large market may stop."""
        self.auction, self.market, self.sets, self._enough = auction, auction.market, sets, enough
        self._small = self.market.program.size <= SMALL
        self.limit_proved = True  # that no other optimal prices are nearer the limit
        responses = auction.own.respond(hull.duals)
        self.best = Settled(hull.duals, responses, auction.dual_value(hull.duals, responses))
        self._hull, self._duals = hull, dict[float, Dual]()
        self.ceiling, self.mix = auction.dispatch.cost, self._cleared_mix()
        self._nearest = Nearest(sets) if self.market.is_status.sum() in NEAREST else None
        self._shares: list[Share] = []  # schedules that have been part of a best mix

    @property
    def gap(self) -> float:
        return self.ceiling - self.best.value

    @property
    def closed(self) -> bool:
        uplift = self.auction.dispatch.cost - self.best.value
        return self.gap <= (1e-6 if self._small else self._enough(uplift))

    def run(self, clock: Clock) -> None:
        if not self.closed:
            self._from_outside(clock.share(0.5))
        if not self.closed or (self._small and self.best.duals is not self._hull.duals):
            self._from_inside(clock)

    def dual(self, epsilon: float) -> Dual:
        """The dual over what is known to be in the sets."""
        if epsilon not in self._duals:
            written_out = self.market.convex & ~self.sets.modified
            dual = Dual(self.market, partial(self.sets.inner, epsilon=epsilon), written_out)
            dual.master.add_from(self.sets.cleared, dual.master.generated)
            dual.master.add_from(self.sets.stay_out.example, np.flatnonzero(self.sets.modified))
            known = [share for share in self._shares if self.sets.holds(share.block, share.x)]
            dual.master.add((share.block, share.x) for share in known)
            self._duals[epsilon] = dual
        return self._duals[epsilon]

    def limit_of(self, duals: Array, clock: Clock) -> Array:
        """The prices that are optimal at ε = 0 and nearest to these, found at a small ε."""
        return self.dual(0.0).nearest(duals, PULL, clock)

    def _prove(self, duals: Array, epsilon: float, clock: Clock, patient: bool) -> Proof:
        """Bound every set's best profit at these prices, and keep the prices if they are the best.

        A newly witnessed schedule shows that the prices must move, and so ends the proof. With
        `patient` it goes on, for when there is no time left to try other prices.
        """
        proof = Proof(self.sets, duals, epsilon)

        def done() -> bool:
            if (settled := self._settled(proof)).value > self.best.value + 1e-6:
                self.best = settled
            left = self.gap * self.market.scale.money
            clock.report(
                f"at most {left:,.2f} of uplift left to save"
                if left >= 0.01
                else "proving the prices"
            )
            return (self.closed and not self._small) or (proof.gained and not patient)

        proof.run(clock, done)
        return proof

    def _from_outside(self, clock: Clock) -> None:
        """Solve the dual over sets that are too large: own constraints within volume limits.

        If witnesses hold every schedule of its mix, the mix is optimal over the true sets too.
        Otherwise, tighten the limits to exclude those schedules, and solve again. The first mix is
        the convex hull's, so where the two rules agree this ends at once.
        """
        sets, outer, dual = self.sets, self._hull, None
        for _ in range(NARROWINGS):
            missing = [(s.block, s.x) for s in outer.mix if not sets.holds(s.block, s.x)]
            sets.finder.seek(missing, clock)
            missing = [target for target in missing if not sets.holds(*target)]
            excluded = [target for target in missing if sets.narrow(*target, clock)]
            if missing and not excluded and self._nearest:
                # Where it comes to this, the limit in ε would take too many exact proofs.
                if self._small:
                    self._small = self.limit_proved = False
                self._nearest.seek(missing, clock)
                missing = [target for target in missing if not sets.holds(*target)]
                excluded = [target for target in missing if self._nearest.narrow(*target, clock)]
            self._shares += outer.mix
            if outer.mix and not missing:
                self.ceiling, self.mix = outer.ceiling, outer.mix
            if not excluded or clock.expired:
                break
            dual = self._within_limits(0.0)
            outer = dual.maximise(outer.duals, clock, select=False)
        if dual is not None:
            near = self._within_limits(EPSILON).maximise(outer.duals, clock).duals
            self._prove(dual.nearest(near, PULL, clock), 0.0, Clock(0), patient=True)
        if not self.closed:
            self._lower_ceiling(self.best.duals, clock)

    def _within_limits(self, epsilon: float) -> Dual:
        sets, narrowed = self.sets, self.sets.narrowed
        respond = partial(sets.limited, epsilon=epsilon)
        dual = Dual(self.market, respond, self.market.convex & ~narrowed)
        dual.master.add_from(sets.cleared, dual.master.generated)
        dual.master.add((s.block, s.x) for s in self._shares if sets.allows(s.block, s.x))
        return dual

    def _from_inside(self, clock: Clock) -> None:
        """Solve the dual over sets that are too small: the witnessed schedules.

        At its prices, seek better schedules or prove that there are none, and solve again. The
        last fifth of the time goes to one proof, since only a proof lowers the payments.
        """
        exploring, near = clock.share(0.8), self.best.duals
        while not clock.expired and (self._small or not self.closed):
            # Prices that are optimal for a small ε, then the nearest that are optimal at ε = 0.
            near = self.dual(EPSILON).maximise(near, clock).duals
            duals = self.limit_of(self._extrapolated(near, clock), clock)
            self._lower_ceiling(duals, clock)
            last = exploring.expired
            proof = self._prove(duals, 0.0, clock if last else exploring, patient=last)
            if proof.gained or proof.open.any():
                if last or not (proof.gained or exploring.expired):
                    break
                continue
            # These prices, over others that are better only by rounding.
            if (settled := self._settled(proof)).value >= max(
                self.best.value - 1e-3, self._hull.value
            ):
                self.best = settled
            if not self._small or self._is_the_limit(near, clock):
                return
        self._lower_ceiling(self.best.duals, Clock(1.0 + clock.left))

    def _is_the_limit(self, near: Array, clock: Clock) -> bool:
        """False if a schedule within ε of some witness calls for other optimal prices."""
        if self.dual(0.0).has_one_optimum(clock):
            return True
        proof = Proof(self.sets, near, EPSILON)
        proof.run(clock.share(0.8), lambda: proof.gained)
        self.limit_proved = not proof.open.any()
        return not proof.gained

    def _extrapolated(self, near: Array, clock: Clock) -> Array:
        """Richardson's step from ε and ε/2 toward zero, unless the prices jump between them."""
        drift = self.dual(EPSILON / 2).maximise(near, clock).duals - near
        smooth = (abs(drift) <= DRIFT * (abs(near) + self.market.row_hours)).all()
        return near + 2 * drift if smooth else near

    def _lower_ceiling(self, start: Array, clock: Clock) -> None:
        """Raise the lower bound on uplift, by the cheapest mix of witnessed schedules."""
        found = self.dual(0.0).maximise(start, clock, select=False)
        if found.ceiling < self.ceiling:
            self.ceiling, self.mix = found.ceiling, found.mix

    def _settled(self, proof: Proof) -> Settled:
        responses = proof.responses
        return Settled(proof.duals, responses, self.auction.dual_value(proof.duals, responses))

    def _cleared_mix(self) -> list[Share]:
        x = self.auction.dispatch.x
        return [Share(i, 1.0, x[self.market.columns(i)]) for i in range(self.market.grid + 1)]
