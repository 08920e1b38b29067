"""Upper bounds on the best profit in each modified set (18): by volume limits, and by MILPs."""

from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.inner import InnerSets
from mchp_pypsa.rules.modified.sets.volume_limits import VolumeLimits
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Question
from mchp_pypsa.rules.modified.witness_search.search import WitnessSearch
from mchp_pypsa.runtime.clock import Clock


class _Proved(NamedTuple):
    """Each block's latest bound from a MILP, and the question that it answered."""

    profit: Array  # by block; infinite where there is none
    epsilon: Array  # by block
    margins: Array  # by column
    x: Array  # by column: the best schedule that the MILP allowed


class OuterSets:
    def __init__(self, search: WitnessSearch, inner: InnerSets, limits: VolumeLimits) -> None:
        self.search, self.inner, self.limits = search, inner, limits
        self.market = market = inner.market
        self._proved = _Proved(
            np.full(market.block_count, np.inf),
            np.zeros(market.block_count),
            np.zeros(market.program.size),
            np.zeros(market.program.size),
        )

    def respond(self, duals: Array, own_best: Responses, epsilon: float) -> Responses:
        """Profits that nothing in the sets exceeds. `own_best` is under own constraints."""
        market, proved = self.market, self._proved
        limited = self.limits.limited
        best = own_best.replaced(market, limited, self.limits.respond(duals, limited, epsilon))

        # A bound that was proved at other prices rises by at most what their change can earn.
        usable = np.isfinite(proved.profit) & (proved.epsilon >= epsilon)
        change = market.margins(duals) - proved.margins
        rise = self.inner.subproblems.best(change, usable & (market.by_block(change != 0) > 0))
        bound = np.where(usable, proved.profit + rise.best_profit, np.inf)
        tighter = bound < best.best_profit - tol.proved_profit(best.best_profit)
        return best.replaced(market, tighter, Responses(proved.x, bound))

    def ask(self, question: Question, x: Array, clock: Clock) -> Finding:
        """Solve the one MILP that can settle the block's bound. x is its present best response."""
        return self.search.cutting_planes.best_profit(question, clock)

    def learn(self, question: Question, best: Responses, finding: Finding) -> bool:
        """Take in what `ask` found. Returns whether asking again could find more."""
        return self.record(question, best, finding)

    def record(self, question: Question, best: Responses, finding: Finding) -> bool:
        """The same for an answer to the question from any MILP. `best` is from `respond`."""
        self.search.cutting_planes.learn(finding)
        block, margins = question.block, question.margins
        if finding.witnessed and finding.x is not None:
            self.inner.add(block, finding.x, question.epsilon)
        if finding.bound < np.inf:
            at = self.market.columns(block)
            bound = max(finding.bound, margins @ self.inner.add_best_stay_out(block, margins))
            self._proved.profit[block] = min(bound, best.best_profit[block])
            self._proved.epsilon[block] = question.epsilon
            self._proved.margins[at] = margins
            self._proved.x[at] = best.x[at] if finding.x is None else finding.x
        return not finding.final
