"""The modified pricing subproblems (18, 26) at given prices: closing each best profit's bounds."""

import math
from collections import Counter
from collections.abc import Callable
from enum import Enum

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Question
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import note
from mchp_pypsa.runtime.threads import SIDE_BY_SIDE, in_parallel

# Tries for a witness of the outer best response, for each MILP that bounds the profit. Those are
# far slower, and are not needed at all if a witness is found.
TRIES = 3
SHARE_WHILE_OTHERS_WAIT = 0.25  # of the time left, for one block's MILP


class Milp(Enum):
    """The MILPs that can bring one block's bounds closer."""

    WITNESS = "a witness of the outer best response"
    IMPROVE = "a better schedule at the best witness's statuses"
    RECOMMIT = "a better schedule at other statuses"
    RELAXED = "a bound on profit, with the others' statuses relaxed"
    EXACT = "the best profit that the cuts allow"


class ProfitBounds:
    """`inner` holds schedules that are in the sets, and `outer` profits that none exceeds."""

    def __init__(
        self,
        sets: ModifiedSets,
        duals: Array,
        epsilon: float,
        gap: float = 0.0,
        heuristic: bool = False,
    ) -> None:
        """A block's bounds are left alone once they are within `gap` of each other.

        If `heuristic`, only the quick MILPs run, which raise the inner bounds and prove nothing.
        A small market needs neither shortcut, and takes none.
        """
        self.sets, self.duals, self.epsilon = sets, duals, epsilon
        self._market = sets.market
        self._allowed_gap = 0.0 if sets.small else gap
        self._heuristic = heuristic
        self._margins = self._market.margins(duals)
        self._own_best = sets.subproblems.respond(duals)
        self._turns = Counter[int]()  # by block
        self._solved = Counter[tuple[int, Milp]]()
        self._exhausted: set[tuple[int, Milp]] = set()  # would give the same answer again
        self._refresh()
        self._first_profits = self.inner.best_profit

    @property
    def open(self) -> Array:
        """By block: whether its bounds are still apart."""
        allowed = tol.proved_profit(self.inner.best_profit)
        allowed[[block for block, milp in self._exhausted if milp is Milp.EXACT]] += tol.MILP_PROFIT
        return (self._gap > allowed) & self.sets.modified

    @property
    def gained(self) -> bool:
        """Whether a schedule has turned up that beats those known at first."""
        gain = self.inner.best_profit - self._first_profits
        return bool((gain > tol.proved_profit(self._first_profits) / 2).any())

    @property
    def responses(self) -> Responses:
        """Inner where the bounds meet, and else outer, so that nobody is paid too little."""
        return self.inner.improved(self._market, self.open, self.outer)

    @property
    def milps(self) -> int:
        return self._turns.total()

    def close(
        self, clock: Clock, done: Callable[[], bool] = lambda: False, milps: float = math.inf
    ) -> None:
        """Alternate linear programs and MILPs, until all bounds meet or `done()` is true."""
        by_lps = True
        while not done() and not clock.expired and self.milps < milps:
            apart = np.flatnonzero(self.open & (self._gap > self._allowed_gap))
            waiting = [block for block in apart.tolist() if self._next_milps(block)]
            if not waiting:
                return
            if by_lps:
                self.sets.test_responses(waiting, self.duals, self.outer, clock, done)
            else:
                self._take_turns(waiting, clock)
            by_lps = not by_lps
            self._refresh()

    def _take_turns(self, waiting: list[int], clock: Clock) -> None:
        """One MILP a core, for the blocks that have had fewest, widest gap first."""
        blocks = sorted(waiting, key=lambda block: (self._turns[block], -self._gap[block]))
        wanted = {block: self._next_milps(block) for block in blocks[:SIDE_BY_SIDE]}
        jobs = [
            (block, milps[rank])
            for rank in range(SIDE_BY_SIDE)
            for block, milps in wanted.items()
            if rank < len(milps)
        ][:SIDE_BY_SIDE]
        for block, milp in jobs:
            gap = float(self._gap[block] * self._market.scale.money)
            note(f"MILP for {milp.value}, of {self._market.name(block)}", open_profit=gap)
        share = SHARE_WHILE_OTHERS_WAIT if len(waiting) > SIDE_BY_SIDE else 1.0
        findings = in_parallel(lambda job: self._solve(*job, clock.share(share)), jobs)
        for (block, milp), finding in zip(jobs, findings):
            self._turns[block] += 1
            self._solved[block, milp] += 1
            if not self._learn(block, milp, finding):
                self._exhausted.add((block, milp))

    def _next_milps(self, block: int) -> list[Milp]:
        """The likeliest first. The second is for a core that would be idle."""
        if (block, Milp.EXACT) in self._exhausted:
            return []
        solved = self._solved
        target = self._target(block)
        profit = self._margins[self._market.columns(block)] @ target[1]
        worth_a_witness = profit > self.inner.best_profit[block] + self._allowed_gap / 2
        tries = self.sets.search.local_search.tries(target) if worth_a_witness else math.inf
        if self._allowed_gap:
            untried = [milp for milp in (Milp.IMPROVE, Milp.RECOMMIT) if not solved[block, milp]]
            if self._heuristic:
                return [Milp.WITNESS] * (tries < 1) + untried
            if (block, Milp.RELAXED) not in self._exhausted and solved[block, Milp.RELAXED] < TRIES:
                return [Milp.WITNESS] if tries < TRIES else [Milp.RELAXED, *untried]
        if tries < (1 if self.sets.small else TRIES) * (1 + solved[block, Milp.EXACT]):
            return [Milp.WITNESS, Milp.EXACT]
        return [Milp.EXACT] + [Milp.WITNESS] * (tries < math.inf)

    def _solve(self, block: int, milp: Milp, clock: Clock) -> Finding:
        search = self.sets.search
        target, question = self._target(block), self._question(block)
        match milp:
            case Milp.WITNESS:
                return search.local_search.attempt(target, clock)
            case Milp.IMPROVE:
                return search.local_search.improve(question, clock)
            case Milp.RECOMMIT:
                return search.local_search.recommit(question, target[1], clock)
            case Milp.RELAXED:
                return search.cutting_planes.relaxed_profit(question, clock)
            case Milp.EXACT:
                return self.sets.outer.ask(question, target[1], clock)

    def _learn(self, block: int, milp: Milp, finding: Finding) -> bool:
        """Returns whether the same MILP could find more."""
        if milp is Milp.WITNESS:
            self.sets.search.local_search.learn(self._target(block), finding)
            return True
        learn = self.sets.outer.learn if milp is Milp.EXACT else self.sets.outer.record
        return learn(self._question(block), self.outer, finding)

    def _question(self, block: int) -> Question:
        """Its cutoff lies halfway into the gap that is allowed, so finding nothing closes that."""
        known = self.inner.best_profit[block]
        cutoff = known + (float(tol.proved_profit(known)) + self._allowed_gap) / 2
        margins = self._margins[self._market.columns(block)]
        return Question(block, margins, self.epsilon, cutoff, self._allowed_gap)

    def _target(self, block: int) -> Target:
        return block, self.outer.x[self._market.columns(block)].copy()

    def _refresh(self) -> None:
        sets = self.sets
        inner = sets.inner.respond(self.duals, sets.modified, self.epsilon)
        self.inner = inner.replaced(self._market, ~sets.modified, self._own_best)
        self.outer = sets.outer.respond(self.duals, self._own_best, self.epsilon)
        self._gap = self.outer.best_profit - self.inner.best_profit
