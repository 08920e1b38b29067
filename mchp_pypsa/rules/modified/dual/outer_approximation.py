"""The dual over sets that are too large: own constraints within volume limits.

If witnesses hold every schedule of its mix, the mix is optimal over the true sets too. Otherwise,
tighten the limits to exclude those schedules, and solve again. The first mix is the convex hull's,
so where the two rules agree this ends at once.
"""

from collections.abc import Callable

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.dual.dual_bounds import Bounds
from mchp_pypsa.rules.modified.dual.epsilon_limit import EPSILON, PULL
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets
from mchp_pypsa.rules.modified.sets.profit_bounds import Proof
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.dual.column_generation import Dual
from mchp_pypsa.solve.dual.combination import WeightedSchedule, merged

NARROWINGS = 8  # passes over the volume limits, after which the exact proofs take over
SHARE = 0.5  # of the time, for the passes, and again of the rest for choosing among equal prices
TRIES = (2, 20)  # MILPs for each schedule. A few first, to see whether any is beyond reach.


def from_outside(bounds: Bounds, whole: Clock) -> None:
    sets, outer, limited = bounds.sets, bounds.hull, _WithinLimits(bounds)
    clock = whole.share(SHARE)
    bounds.shares += outer.mix

    def met() -> bool:
        bounds.lower_ceiling(bounds.best.duals, clock)
        return bounds.met

    for _ in range(NARROWINGS):
        # Only witnesses of its whole mix prove the convex hull's prices to be the limit in ε.
        mix = _witnessed(sets, outer.mix, clock, (lambda: False) if outer is bounds.hull else met)
        if mix and all(sets.holds(share.block, share.x) for share in mix):
            bounds.ceiling, bounds.mix = outer.ceiling, mix
            break
        allowed = all(sets.allows(share.block, share.x) for share in outer.mix)
        if allowed or bounds.met or clock.expired:
            break
        outer = limited.dual(0.0).maximise(outer.duals, clock, select=False)
        bounds.shares += outer.mix
        bounds.keep(Proof(sets, outer.duals, 0.0), clock)
    if outer is not bounds.hull:
        clock = whole.share(SHARE)
        near = limited.dual(EPSILON).maximise(outer.duals, clock).duals
        duals = limited.dual(0.0).nearest(near, PULL, clock)
        bounds.keep(Proof(sets, duals, 0.0), clock, prefer=True)
    if not bounds.met:
        bounds.lower_ceiling(bounds.best.duals, clock)


def _witnessed(
    sets: ExactSets, mix: list[WeightedSchedule], clock: Clock, enough: Callable[[], bool]
) -> list[WeightedSchedule]:
    """Seek witnesses of the mix, or limits that exclude it. Returns it in its most witnessed form.

    A block's schedules are merged where that helps, since fewer then need a witness. On a large
    grid a witness takes seconds, so limits come first, and the search ends once it is `enough`.
    """
    known = [share for share in mix if sets.holds(share.block, share.x)]
    unknown, fewer = _unknown(sets, mix), _unknown(sets, mix, merge=True)
    targets = [(share.block, share.x) for share in fewer]
    if sets.finder.on_a_grid:
        if sets.screen([(share.block, share.x) for share in unknown], clock):
            return []
        sets.finder.seek(targets, clock, thorough=True, enough=enough)
        if not all(sets.holds(*target) for target in targets) and enough():
            return []
    excluded = sets.sift(targets, clock)
    failed = {share.block for share in fewer if not sets.holds(share.block, share.x)}
    targets = [(share.block, share.x) for share in unknown if share.block in failed]
    if excluded:  # The others' limits too, which saves a pass.
        for target in targets:
            sets.narrow(*target, clock)
    elif not sets.sift(targets, clock):
        _by_milps(sets, targets, clock)
    known += [share for share in fewer if share.block not in failed]
    return known + [share for share in unknown if share.block in failed]


def _unknown(
    sets: ExactSets, mix: list[WeightedSchedule], merge: bool = False
) -> list[WeightedSchedule]:
    """The schedules that have no witness yet, heaviest first."""
    unknown = [share for share in mix if not sets.holds(share.block, share.x)]
    return sorted(merged(sets.market, unknown) if merge else unknown, key=lambda s: -s.weight)


def _by_milps(sets: ExactSets, targets: list[Target], clock: Clock) -> None:
    """Seek witnesses of the schedules, until all have one or some are seen to have none."""
    for tries in TRIES[: 1 if sets.few else None]:
        if not (targets := [target for target in targets if not sets.holds(*target)]):
            break
        if beyond := sets.nearest.seek(targets, tries, clock):
            sets.nearest.approach(beyond, clock)
            if not [target for target in beyond if sets.narrow(*target, clock, exactly=True)]:
                # No one limit is the cause. Witnesses nearby are a good start from the inside.
                sets.nearest.approach([each for each in targets if not sets.holds(*each)], clock)
            break


class _WithinLimits:
    """One master for all passes and each ε, which keeps its basis and the grid's limits."""

    def __init__(self, bounds: Bounds) -> None:
        self._bounds, self._epsilon = bounds, 0.0
        self._dual: Dual | None = None

    def dual(self, epsilon: float) -> Dual:
        """Over the volume limits as they now stand."""
        sets, market, self._epsilon = self._bounds.sets, self._bounds.market, epsilon
        written_out = market.convex & ~sets.narrowed
        if self._dual is None or (self._dual.master.written_out != written_out).any():
            cut = np.r_[~written_out[:-1], False]
            self._dual = Dual(sets.own.grid, self._respond, written_out, cut=cut)
            self._dual.master.start(sets.cleared)  # a base that no limit can exclude
        self._dual.master.restrict(*sets.limits(epsilon))
        shares = self._bounds.shares
        self._dual.master.add((s.block, s.x) for s in shares if sets.allows(s.block, s.x))
        return self._dual

    def _respond(self, duals: Array, blocks: Array) -> Responses:
        return self._bounds.sets.limited(duals, blocks, self._epsilon)
