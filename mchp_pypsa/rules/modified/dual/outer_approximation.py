"""Outer approximation: solve the dual over sets that are too large, and tighten them.

The sets are own constraints within volume limits. If every schedule in the optimal convex
combination has a witness, that combination is optimal over the true sets too. Otherwise the limits
are tightened to exclude those schedules, and the dual is solved again. The first combination is the
convex hull's, so where the two rules agree this ends at once.
"""

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.dual.dual_bounds import DualBounds
from mchp_pypsa.rules.modified.dual.epsilon_limit import EPSILON, PULL
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.sets.profit_bounds import ProfitBounds
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Enough, Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration
from mchp_pypsa.solve.dual.combination import WeightedSchedule, mean_schedule, merged
from mchp_pypsa.solve.dual.price_selection import PriceSelection

PASSES = 8  # after which limits are unlikely to be enough, and the level method takes over
TIME_SHARE = 0.5  # for the passes, and again of the rest for choosing among equally good prices
TRIES = (2, 20)  # MILPs for each schedule's witness. A few first, to see whether any can have none.

Combination = list[WeightedSchedule]


def close_by_outer_approximation(bounds: DualBounds, clock: Clock) -> None:
    sets = bounds.sets
    outer = _OuterDual(bounds)
    solution = bounds.hull
    bounds.promising += solution.mix
    step = clock if sets.search.lp_rounding.huge_grid else clock.share(TIME_SHARE)

    def enough() -> bool:
        # Only witnesses of its whole combination prove the hull's prices to be the limit in ε.
        if solution is bounds.hull:
            return False
        bounds.update_ceiling(bounds.best.duals, step)
        return bounds.met

    for _ in range(PASSES):
        mix = _seek_witnesses(bounds, solution.mix, step, enough)
        if mix and all(sets.inner.holds(*target) for target in _targets(mix)):
            bounds.ceiling, bounds.mix = solution.ceiling, mix
            break
        none_excluded = all(sets.limits.allows(*target) for target in _targets(solution.mix))
        if none_excluded or bounds.met or step.expired:
            break
        solution = outer.prices(0.0).dual.maximise(solution.duals, step)
        bounds.promising += solution.mix
        bounds.offer(ProfitBounds(sets, solution.duals, 0.0))
    if solution is not bounds.hull:  # Take the limit in ε, as far as these sets show it.
        step = clock.share(TIME_SHARE)
        at_epsilon = outer.prices(EPSILON).maximise(solution.duals, step).duals
        at_zero = outer.prices(0.0).nearest(at_epsilon, PULL, step)
        bounds.offer(ProfitBounds(sets, at_zero, 0.0), prefer=True)
    if not bounds.met:
        bounds.update_ceiling(bounds.best.duals, step)


def _seek_witnesses(
    bounds: DualBounds, mix: Combination, clock: Clock, enough: Enough
) -> Combination:
    """Seek witnesses of the schedules, or limits that exclude them.

    Returns the same combination in its most witnessed form, or nothing if the search ended early.
    A block's schedules of one commitment are tried as their mean first, since that needs only one
    witness. On a large grid a witness takes seconds, so limits come first.
    """
    sets = bounds.sets
    known = [each for each in mix if sets.inner.holds(each.block, each.x)]
    unknown = [each for each in mix if not sets.inner.holds(each.block, each.x)]
    means = _heaviest_first(merged(sets.market, unknown))
    unknown = _heaviest_first(unknown)
    rounding = sets.search.lp_rounding
    if rounding.large_grid:
        rounding.likely = mean_schedule(sets.market, mix)
        if sets.limits.tighten_undeliverable(_targets(unknown), clock):
            return []
        rounding.seek(_targets(means), clock, thorough=True, enough=enough)
        lacks_witness = not all(sets.inner.holds(*target) for target in _targets(means))
        # The schedules that make up a mean are harder, and would each take a recommitment.
        if lacks_witness and (enough() or (rounding.recommits and bounds.has_stalled())):
            return []
    excluded = sets.decide_by_lps(_targets(means), clock)
    failed = {each.block for each in means if not sets.inner.holds(each.block, each.x)}
    unmerged = [each for each in unknown if each.block in failed]
    if excluded:  # The dual must be solved again anyway, so find the other limits before that.
        for target in _targets(unmerged):
            sets.limits.tighten(*target, clock)
    elif not sets.decide_by_lps(_targets(unmerged), clock):
        _decide_by_milps(sets, _targets(unmerged), clock, bounds.has_stalled)
    return known + [each for each in means if each.block not in failed] + unmerged


def _decide_by_milps(
    sets: ModifiedSets, targets: list[Target], clock: Clock, enough: Enough
) -> None:
    """Seek witnesses of the schedules, until all have one or some are seen to have none."""
    for tries in TRIES[: 1 if sets.small else None]:
        if not (targets := [target for target in targets if not sets.inner.holds(*target)]):
            break
        search = sets.search.local_search
        if impossible := search.seek(targets, tries, clock, enough):
            search.approach(impossible, clock)
            if not [each for each in impossible if sets.limits.tighten(*each, clock, exactly=True)]:
                # No one limit is the cause. Witnesses nearby give the level method a good start.
                search.approach([each for each in targets if not sets.inner.holds(*each)], clock)
            break


def _targets(mix: Combination) -> list[Target]:
    return [(each.block, each.x) for each in mix]


def _heaviest_first(mix: Combination) -> Combination:
    return sorted(mix, key=lambda each: -each.weight)


class _OuterDual:
    """One master for all passes and each ε, so that its basis and lazy limits are kept."""

    def __init__(self, bounds: DualBounds) -> None:
        self._bounds = bounds
        self._epsilon = 0.0
        self._prices: PriceSelection | None = None

    def prices(self, epsilon: float) -> PriceSelection:
        """Over the volume limits as they now stand."""
        sets, market = self._bounds.sets, self._bounds.market
        self._epsilon = epsilon
        explicit = market.convex & ~sets.limits.limited
        if self._prices is None or (self._prices.dual.master.explicit != explicit).any():
            splittable = ~explicit & market.is_participant
            dual = ColumnGeneration(
                sets.subproblems.grid, self._respond, explicit, None, splittable
            )
            dual.master.start(sets.cleared)  # a base schedule that no limit can exclude
            self._prices = PriceSelection(dual)
        master = self._prices.dual.master
        master.restrict(*sets.limits.bounds(epsilon))
        master.add(each for each in _targets(self._bounds.promising) if sets.limits.allows(*each))
        return self._prices

    def _respond(self, duals: Array, blocks: Array) -> Responses:
        return self._bounds.sets.limits.respond(duals, blocks, self._epsilon)
