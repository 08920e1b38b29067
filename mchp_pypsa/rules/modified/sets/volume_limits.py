"""The first outer approximation of the modified sets: own constraints, within volume limits.

A limit is a volume in one snapshot that no witness passes. The dynamic program takes such bounds as
they are, so the dual over these sets is as quick to solve as the convex hull's.
"""

from functools import cached_property

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.inner import InnerSets
from mchp_pypsa.rules.modified.witness_search.bound_tightening import HorizonRelaxation
from mchp_pypsa.rules.modified.witness_search.cutting_planes import one_turn
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target
from mchp_pypsa.rules.modified.witness_search.search import WitnessSearch
from mchp_pypsa.runtime.clock import Clock

CUT_ROUNDS = 3  # for one limit. It is valid after each of them, and later rounds gain little.


class VolumeLimits:
    def __init__(self, search: WitnessSearch, inner: InnerSets, keep_zero: bool) -> None:
        """With `keep_zero`, no limit excludes a volume of zero."""
        self._search, self._inner = search, inner
        self._market, self._pool = inner.market, search.pool
        self.floor, self.cap = search.floor, search.cap
        self._lowest_limit = 0.0 if keep_zero else -np.inf
        self._probed: dict[tuple[int, int, bool], float] = {}  # answers of `_probe`

    @property
    def limited(self) -> Array:
        """By block: whether any volume has a limit."""
        has_limit = self._market.by_block(np.isfinite(self.floor) | np.isfinite(self.cap)) > 0
        return self._inner.modified & has_limit

    def bounds(self, epsilon: float) -> tuple[Array, Array]:
        """By column. They hold every schedule within ε of a witness."""
        radius = np.where(self._inner.modified[self._market.owner], epsilon, np.inf)
        return self.floor - radius, self.cap + radius

    def allows(self, block: int, x: Array) -> bool:
        at = self._market.columns(block)
        within = (x >= self.floor[at] - tol.SAME_VOLUME) & (x <= self.cap[at] + tol.SAME_VOLUME)
        return bool(within.all()) or self._inner.stay_out.contains(block, x)

    def respond(self, duals: Array, blocks: Array, epsilon: float) -> Responses:
        """The best under own constraints within the limits, or by staying out."""
        market, inner = self._market, self._inner
        margins = market.margins(duals)
        limited = self.limited & blocks
        best = inner.subproblems.best(margins, blocks, self.bounds(epsilon))
        best = best.improved(market, limited, Responses.of(market, margins, inner.cleared))
        # Staying out needs a look of its own only where it may lie outside the limits.
        excludes_zero = market.by_block((self.floor > 0) | (self.cap < 0)) > 0
        for block in marked(limited & (excludes_zero | ~inner.stay_out.without_volume)):
            at = market.columns(block)
            x = inner.add_best_stay_out(block, margins[at])
            if (profit := margins[at] @ x) > best.best_profit[block]:
                best.x[at] = x
                best.best_profit[block] = profit
        return best

    def tighten(self, block: int, x: Array, clock: Clock, exactly: bool = False) -> bool:
        """Tighten the block's limits, and return whether they now exclude the schedule x.

        Only the volumes in which x goes beyond every known witness are asked about. First comes
        what can be delivered in each snapshot. Each volume that this does not exclude then gets a
        linear program over the horizon, or with `exactly` a MILP over the witnesses.
        """
        search = self._search
        at = self._market.columns(block)
        is_volume = self._market.is_volume[at]
        if (witness := search.proposition_3.greatest_output(block)) is not None:
            self.cap[at] = np.minimum(self.cap[at], np.where(is_volume, witness[at], np.inf))
            self._pool.add(witness)
        for side, limits in ((1, self.cap), (-1, self.floor)):
            limit = limits[at]  # a view
            reached = self._reached(side, at)
            beyond = is_volume & (side * x > reached + tol.SAME_VOLUME)
            if beyond.any() and not clock.expired:
                deliverable = np.maximum(
                    search.bound_tightening.limits(block, side, clock), reached
                )
                limit[:] = side * np.minimum(side * limit, deliverable)
            if search.lp_rounding.large_grid and not exactly:  # Each probe would take seconds.
                continue
            for j in np.flatnonzero(beyond & (side * x <= side * limit + tol.SAME_VOLUME)):
                farthest = max(self._probe(at.start + j, side, exactly, clock), reached[j])
                if farthest < min(side * x[j] - tol.SAME_VOLUME, side * limit[j]):
                    limit[j] = side * farthest
        return not self.allows(block, x)

    def tighten_undeliverable(self, targets: list[Target], clock: Clock) -> bool:
        """The same for many schedules, by bound filtering. Returns whether any is now excluded."""
        for side in (1, -1):
            reached = self._reached(side, slice(None))
            for target in self._search.bound_tightening.filtered(targets, side, reached, clock):
                self.tighten(*target, clock)
        return not all(self.allows(*target) for target in targets)

    def _reached(self, side: int, at: slice) -> Array:
        """The most of side × value in any known witness, below which no limit can fall."""
        return (side * self._pool.schedules[:, at]).max(axis=0).clip(min=self._lowest_limit)

    def _probe(self, column: int, side: int, exactly: bool, clock: Clock) -> float:
        """A limit on side × volume. Infinite if there is no time to find one."""
        if (asked := (column, side, exactly)) in self._probed or clock.expired:
            return self._probed.get(asked, np.inf)
        if exactly:
            block = self._market.owner[column]
            at = self._market.columns(block)
            direction = side * (np.arange(at.start, at.stop) == column)
            known = self._probed.get((column, side, False), np.inf)
            exact = self._search.cutting_planes
            limit = exact.farthest(block, direction, known, one_turn(clock), CUT_ROUNDS)
        else:
            limit = self._relaxation.limit(column, side, clock)
        self._probed[asked] = limit
        return limit

    @cached_property
    def _relaxation(self) -> HorizonRelaxation:
        return HorizonRelaxation(self._search.redispatch.market, self._search.lp_rounding.large)
