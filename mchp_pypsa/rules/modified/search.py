"""Closing the bounds on the modified dual (17, 25), in the limit as ε goes to zero."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mchp_pypsa.case import Case
from mchp_pypsa.clock import Clock
from mchp_pypsa.market.market import Responses
from mchp_pypsa.market.program import Array
from mchp_pypsa.rules.modified.proof import Proof
from mchp_pypsa.rules.modified.sets import ExactSets
from mchp_pypsa.solve.dual import Dual, DualSolution
from mchp_pypsa.solve.master import Share

EPSILON = 0.01
PULL = 0.005  # in MW: the dual's slopes at ε = 0 count as flat below this
DRIFT = 0.01  # the share by which halving ε may move a price that is nearing its limit
NARROWINGS = 8


@dataclass(frozen=True)
class Settled:
    """Prices, with profits that bound every set's best. The dual is at least `value` there."""

    duals: Array
    responses: Responses
    value: float


class Search:
    """Witnessed schedules bound the dual from above, and proofs at given prices from below."""

    def __init__(
        self, case: Case, sets: ExactSets, hull: DualSolution, enough: Callable[[float], float]
    ) -> None:
        """`enough` gives, for a total uplift, the gap at which to stop."""
        self.case, self.market, self.sets, self._enough = case, case.market, sets, enough
        responses = case.own.respond(hull.duals)
        self.best = Settled(hull.duals, responses, case.dual_value(hull.duals, responses))
        self._hull, self._duals = hull, dict[float, Dual]()
        self.ceiling, self.mix = case.dispatch.cost, self._cleared_mix()
        self._shares: list[Share] = []  # schedules that have been part of a best mix

    @property
    def gap(self) -> float:
        return self.ceiling - self.best.value

    @property
    def closed(self) -> bool:
        return self.gap <= self._enough(self.case.dispatch.cost - self.best.value)

    def run(self, clock: Clock) -> None:
        if not self.closed:
            self._from_outside(clock.share(0.5))
        if self.closed or clock.expired:
            return
        # Prices that are optimal for a small ε, then the nearest that are optimal at ε = 0.
        near = self._descend(EPSILON, clock.share(0.7), lambda at: self._optimum(at, clock))
        if not self.closed:
            near = self._extrapolated(near, clock)
            self._descend(0.0, clock, lambda _: self.limit_of(near, clock), near)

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
        return self.dual(0.0).nearest(duals, PULL, clock)

    def _prove(self, duals: Array, epsilon: float, clock: Clock, patient: bool) -> Proof:
        """Unless patient, stop as soon as a better schedule turns up."""
        proof = Proof(self.sets, duals, epsilon)

        def done() -> bool:
            if (settled := self._settled(proof)).value > self.best.value + 1e-6:
                self.best = settled
            clock.report(f"uplift within {self.gap * self.market.scale.money:,.2f} of the least")
            return self.closed or (proof.gained and not patient)

        proof.run(clock, done)
        return proof

    def _from_outside(self, clock: Clock) -> None:
        """Witness the mix that is best within the known volume limits, or else tighten them.

        At first that is the convex hull's mix. If the sets hold it, both rules agree.
        """
        sets, outer, dual = self.sets, self._hull, None
        for _ in range(NARROWINGS):
            missing = [(s.block, s.x) for s in outer.mix if not sets.holds(s.block, s.x)]
            sets.finder.seek(missing, clock)
            missing = [target for target in missing if not sets.holds(*target)]
            self._shares += outer.mix
            if outer.mix and not missing:
                self.ceiling, self.mix = outer.ceiling, outer.mix
            excluded = [target for target in missing if sets.narrow(*target, clock)]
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

    def _descend(
        self,
        epsilon: float,
        clock: Clock,
        choose: Callable[[Array], Array],
        duals: Array | None = None,
    ) -> Array:
        """Alternate between the best prices for the known schedules and looking for more."""
        exploring = clock.share(0.75)
        duals = self.best.duals if duals is None else duals
        while True:
            duals, patient = choose(duals), exploring.expired
            self._lower_ceiling(duals, clock)
            proof = self._prove(duals, epsilon, clock if patient else exploring, patient)
            if self.closed or patient:
                self._lower_ceiling(duals, Clock(1.0 + clock.left))
                return duals
            if not proof.gained and not exploring.expired:
                # The limit's own prices, over others that are better only by rounding.
                settled = self._settled(proof)
                if not epsilon and settled.value >= max(self.best.value - 1e-3, self._hull.value):
                    self.best = settled
                return duals

    def _extrapolated(self, near: Array, clock: Clock) -> Array:
        """Richardson's step from ε and ε/2 toward zero, unless the prices jump between them."""
        drift = self.dual(EPSILON / 2).maximise(near, clock).duals - near
        smooth = (abs(drift) <= DRIFT * (abs(near) + self.market.row_hours)).all()
        return near + 2 * drift if smooth else near

    def _optimum(self, start: Array, clock: Clock) -> Array:
        return self.dual(EPSILON).maximise(start, clock).duals

    def _lower_ceiling(self, start: Array, clock: Clock) -> None:
        found = self.dual(0.0).maximise(start, clock, select=False)
        if found.ceiling < self.ceiling:
            self.ceiling, self.mix = found.ceiling, found.mix

    def _settled(self, proof: Proof) -> Settled:
        responses = proof.responses
        return Settled(proof.duals, responses, self.case.dual_value(proof.duals, responses))

    def _cleared_mix(self) -> list[Share]:
        x = self.case.dispatch.x
        return [Share(i, 1.0, x[self.market.columns(i)]) for i in range(self.market.grid + 1)]
