"""All participants' modified sets (12), as an inner and an outer approximation."""

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.definition.stay_out import StayOut
from mchp_pypsa.rules.modified.sets.inner import InnerSets
from mchp_pypsa.rules.modified.sets.outer import OuterSets
from mchp_pypsa.rules.modified.sets.volume_capped import CappedInnerSets, CappedOuterSets
from mchp_pypsa.rules.modified.sets.volume_limits import VolumeLimits
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Enough, Target
from mchp_pypsa.rules.modified.witness_search.search import WitnessSearch
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class ModifiedSets:
    def __init__(
        self,
        subproblems: Subproblems,
        cleared: Array,
        keep_own: Array,
        *,
        capped: bool = False,
        least_volume: bool = False,
        penalties: str = "as_cleared",
    ) -> None:
        """`keep_own` marks the blocks that keep their own sets. The rest are the rule's options."""
        self.subproblems, self.cleared = subproblems, cleared
        self.market = market = subproblems.market
        self.search = WitnessSearch(subproblems, cleared, penalties)
        self.stay_out = StayOut(subproblems, least_volume)
        trades = market.by_block(market.is_volume) > 0
        self.modified = ~keep_own & ~self.stay_out.is_everything & trades  # by block
        inner, outer = (CappedInnerSets, CappedOuterSets) if capped else (InnerSets, OuterSets)
        self.inner = inner(self.search.pool, self.stay_out, cleared, self.modified)
        self.limits = VolumeLimits(self.search, self.inner, keep_zero=capped)
        self.outer = outer(self.search, self.inner, self.limits)
        # Whether exact MILPs are so quick that no shortcut is worth taking.
        self.small = market.has_few_statuses

    def decide_by_lps(
        self, targets: list[Target], clock: Clock, enough: Enough = lambda: False
    ) -> bool:
        """Seek a witness of each target, or a limit that excludes it. Returns whether one does."""
        rounding = self.search.lp_rounding

        def missing() -> list[Target]:
            return [target for target in targets if not self.inner.holds(*target)]

        rounding.seek(missing(), clock, False, enough)
        if [target for target in missing() if self.limits.tighten(*target, clock)]:
            return True
        rounding.seek(missing(), clock, rounding.large, enough)  # else MILPs are quicker
        return False

    def test_responses(
        self, blocks: list[int], duals: Array, outer: Responses, clock: Clock, enough: Enough
    ) -> None:
        """Look for these blocks' outer best responses in the sets, by linear programs."""
        margins = self.market.margins(duals)
        targets = []
        for block in blocks:
            at = self.market.columns(block)
            if self.stay_out.contains(block, outer.x[at]):
                self.inner.add_best_stay_out(block, margins[at])
            elif self.limits.allows(block, outer.x[at]):
                targets.append((block, outer.x[at].copy()))
        self.decide_by_lps(targets, clock, enough)
        for block, x in targets:
            if self.inner.is_witnessed(block, x):
                self.inner.add(block, x, 0.0)
