"""Bringing the inner and outer bounds on each set's best profit together, at given prices."""

import math
from collections import Counter
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets, tolerance
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Question
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import AT_ONCE, in_parallel

MILP_ERROR = 1e-4  # by which the tolerances on rows can keep a bound above the best schedule
TRIES = 3  # for a witness of the schedule in question, between the MILPs for a bound


class Way(Enum):
    """A MILP that can bring one block's bounds closer."""

    REACH = auto()  # a witness of the outer best schedule
    IMPROVE = auto()  # a better schedule near the inner best
    RIVAL = auto()  # the same near the best that has other statuses
    ROUGH = auto()  # a bound, with the others' statuses relaxed
    EXACT = auto()  # the best schedule that the cuts allow


class Proof:
    """`inner` holds schedules that are in the sets, and `outer` profits that none exceeds."""

    def __init__(
        self,
        sets: ExactSets,
        duals: Array,
        epsilon: float,
        slack: float = 0.0,
        guessing: bool = False,
    ) -> None:
        """A block's bounds are left alone once they are within `slack` of each other.

        With `guessing`, better schedules are sought only in the quick ways, which prove no bound.
        A market with few statuses needs neither shortcut, and takes none.
        """
        self.sets, self.duals, self.epsilon = sets, duals, epsilon
        self._slack = 0.0 if sets.few else slack
        self._margins, self._own = sets.market.margins(duals), sets.own.respond(duals)
        self._turns, self._taken = Counter[int](), Counter[tuple[int, Way]]()
        self._guessing = guessing
        self._spent: set[tuple[int, Way]] = set()  # would give the same answer again
        self._refresh()
        self._at_first = self.inner.best_profit

    @property
    def open(self) -> Array:
        """By block: whether its bounds are still apart."""
        allowed = tolerance(self.inner.best_profit)
        allowed[[block for block, way in self._spent if way is Way.EXACT]] += MILP_ERROR
        return (self._gap > allowed) & self.sets.modified

    @property
    def gained(self) -> bool:
        """Whether a schedule has turned up that beats those known at first."""
        return bool((self.inner.best_profit - self._at_first > tolerance(self._at_first) / 2).any())

    @property
    def responses(self) -> Responses:
        """Inner where the bounds meet, and else outer, so that nobody is paid too little."""
        return self.sets.better(self.inner, self.outer, self.open)

    @property
    def milps(self) -> int:
        return self._turns.total()

    def run(
        self, clock: Clock, done: Callable[[], bool] = lambda: False, milps: float = math.inf
    ) -> None:
        """Alternate cheap tests and MILPs, until every block's bounds meet or `done()` is true."""
        cheap = True
        while not done() and not clock.expired and self.milps < milps:
            apart = np.flatnonzero(self.open & (self._gap > self._slack))
            waiting = [block for block in apart.tolist() if self._ways(block)]
            if not waiting:
                return
            if cheap:
                self.sets.cheap_tests(waiting, self.duals, self.outer, clock)
            else:
                self._take_turns(waiting, clock)
            cheap = not cheap
            self._refresh()

    def _take_turns(self, waiting: list[int], clock: Clock) -> None:
        """MILPs for the blocks that have had fewest, widest gap first."""
        blocks = sorted(waiting, key=lambda block: (self._turns[block], -self._gap[block]))
        ways = {block: self._ways(block) for block in blocks[:AT_ONCE]}
        jobs = [(k, way) for rank in range(AT_ONCE) for k in ways for way in ways[k][rank:][:1]]
        share = 0.25 if len(waiting) > AT_ONCE else 1.0
        findings = in_parallel(lambda job: self._solve(*job, clock.share(share)), jobs[:AT_ONCE])
        for (block, way), finding in zip(jobs, findings):
            self._turns[block] += 1
            self._taken[block, way] += 1
            if not self._learn(block, way, finding):
                self._spent.add((block, way))

    def _ways(self, block: int) -> list[Way]:
        """The likeliest first. The second is for a core that would be idle."""
        if (block, Way.EXACT) in self._spent:
            return []
        taken, target = self._taken, self._target(block)
        profit = self._margins[self.sets.market.columns(block)] @ target[1]
        worthwhile = profit > self.inner.best_profit[block] + self._slack / 2
        tries = self.sets.nearest.tries(target) if worthwhile else math.inf
        if self._slack and not self.sets.few:
            spare = [way for way in (Way.IMPROVE, Way.RIVAL) if not taken[block, way]]
            if self._guessing:
                return [Way.REACH] * (tries < 1) + spare
            if (block, Way.ROUGH) not in self._spent and taken[block, Way.ROUGH] < TRIES:
                return [Way.REACH] if tries < TRIES else [Way.ROUGH, *spare]
        if tries < (1 if self.sets.few else TRIES) * (1 + taken[block, Way.EXACT]):
            return [Way.REACH, Way.EXACT]
        return [Way.EXACT] + [Way.REACH] * (tries < math.inf)

    def _solve(self, block: int, way: Way, clock: Clock) -> Finding:
        sets, target, known = self.sets, self._target(block), self.inner.best_profit[block]
        if way is Way.REACH:
            return sets.nearest.attempt(target, clock)
        floor = known + (float(tolerance(known)) + self._slack) / 2
        margins = self._margins[sets.market.columns(block)]
        question = Question(block, margins, self.epsilon, floor, self._slack)
        if way in (Way.IMPROVE, Way.RIVAL):
            return sets.nearest.improve(question, target[1], clock, way is Way.RIVAL)
        if way is Way.ROUGH:
            return sets.prover.roughly(question, clock)
        return sets.ask(question, target[1], clock)

    def _learn(self, block: int, way: Way, finding: Finding) -> bool:
        """Returns whether the same way could find more."""
        sets, margins = self.sets, self._margins[self.sets.market.columns(block)]
        if way is Way.REACH:
            sets.nearest.learn(self._target(block), finding)
            return True
        if way is Way.EXACT:
            return sets.learn(block, margins, self.outer, self.epsilon, finding)
        return sets.record(block, margins, self.outer, self.epsilon, finding)

    def _target(self, block: int) -> Target:
        return block, self.outer.x[self.sets.market.columns(block)].copy()

    def _refresh(self) -> None:
        every = np.ones(self.sets.market.block_count, bool)
        self.inner = self.sets.inner(self.duals, every & self.sets.modified, self.epsilon)
        self.inner = self.sets.better(self.inner, self._own, ~self.sets.modified, True)
        self.outer = self.sets.outer(self.duals, self._own, self.epsilon)
        self._gap = self.outer.best_profit - self.inner.best_profit
