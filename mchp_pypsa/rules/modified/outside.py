"""The dual over sets that are too large: own constraints within volume limits.

If witnesses hold every schedule of its mix, the mix is optimal over the true sets too. Otherwise,
tighten the limits to exclude those schedules, and solve again. The first mix is the convex hull's,
so where the two rules agree this ends at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from mchp_pypsa.rules.modified.bounds import Bounds
from mchp_pypsa.rules.modified.finder import Target
from mchp_pypsa.rules.modified.limit import EPSILON, PULL
from mchp_pypsa.rules.modified.proof import Proof
from mchp_pypsa.rules.modified.sets import ExactSets
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.dual import Dual
from mchp_pypsa.solve.mix import Share, merged
from mchp_pypsa.solve.threads import in_parallel

NARROWINGS = 8  # passes over the volume limits, after which the exact proofs take over
TRIES = (2, 20)  # MILPs for each schedule. A few first, to see whether any is beyond reach.


def from_outside(bounds: Bounds, clock: Clock) -> None:
    sets, outer, dual = bounds.sets, bounds.hull, None
    bounds.shares += outer.mix
    for _ in range(NARROWINGS):
        mix = _witnessed(sets, outer.mix, clock)
        if mix and all(sets.holds(share.block, share.x) for share in mix):
            bounds.ceiling, bounds.mix = outer.ceiling, mix
            break
        if all(sets.allows(share.block, share.x) for share in outer.mix) or clock.expired:
            break
        dual = _within_limits(bounds, 0.0)
        outer = dual.maximise(outer.duals, clock, select=False)
        bounds.shares += outer.mix
        # This pass is likely to be the last, so the prices for a small ε are found meanwhile.
        targets = [(share.block, share.x) for share in _unknown(sets, outer.mix, merge=True)]
        jobs: tuple[Callable[[], Any], ...] = (
            partial(_within_limits(bounds, EPSILON).maximise, outer.duals, clock),
            partial(sets.finder.seek, targets, clock),
        )
        near = in_parallel(lambda job: job(), jobs)[0]
    if dual is not None:
        bounds.keep(Proof(sets, outer.duals, 0.0), clock)
        bounds.keep(Proof(sets, dual.nearest(near.duals, PULL, clock), 0.0), clock, prefer=True)
    if not bounds.met:
        bounds.lower_ceiling(bounds.best.duals, clock)


def _witnessed(sets: ExactSets, mix: list[Share], clock: Clock) -> list[Share]:
    """Seek witnesses of the mix, or limits that exclude it. Returns it in its most witnessed form.

    A block's schedules are merged where that helps, since fewer then need a witness.
    """
    known = [share for share in mix if sets.holds(share.block, share.x)]
    unknown, fewer = _unknown(sets, mix), _unknown(sets, mix, merge=True)
    excluded = sets.sift([(share.block, share.x) for share in fewer], clock)
    failed = {share.block for share in fewer if not sets.holds(share.block, share.x)}
    targets = [(share.block, share.x) for share in unknown if share.block in failed]
    if excluded:  # The others' limits too, which saves a pass.
        for target in targets:
            sets.narrow(*target, clock)
    elif not sets.sift(targets, clock):
        _by_milps(sets, targets, clock)
    known += [share for share in fewer if share.block not in failed]
    return known + [share for share in unknown if share.block in failed]


def _unknown(sets: ExactSets, mix: list[Share], merge: bool = False) -> list[Share]:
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


def _within_limits(bounds: Bounds, epsilon: float) -> Dual:
    sets, market = bounds.sets, bounds.market
    dual = Dual(
        sets.own.grid, partial(sets.limited, epsilon=epsilon), market.convex & ~sets.narrowed
    )
    dual.master.add_from(sets.cleared, dual.master.generated)
    dual.master.add((s.block, s.x) for s in bounds.shares if sets.allows(s.block, s.x))
    return dual
