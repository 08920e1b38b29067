"""Bringing the inner and outer bounds on each set's best profit together, at given prices."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from mchp_pypsa.market.market import Responses
from mchp_pypsa.market.program import Array
from mchp_pypsa.rules.modified.prover import Finding
from mchp_pypsa.rules.modified.sets import ExactSets, tolerance
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.threads import in_parallel

AT_ONCE = 2  # MILPs that run side by side. Fixed, so that threads do not change the result.


class Proof:
    """`inner` holds schedules that are in the sets, and `outer` profits that none exceeds."""

    def __init__(self, sets: ExactSets, duals: Array, epsilon: float) -> None:
        self.sets, self.duals, self.epsilon = sets, duals, epsilon
        self._margins, self._own = sets.market.margins(duals), sets.own.respond(duals)
        self._asked, self._stuck = Counter[int](), np.zeros(sets.market.grid + 1, bool)
        self._refresh()
        self._at_first = self.inner.best_profit

    @property
    def open(self) -> Array:
        """By block: whether its bounds are still apart."""
        gap = self.outer.best_profit - self.inner.best_profit
        return (gap > tolerance(self.inner.best_profit)) & self.sets.modified

    @property
    def gained(self) -> bool:
        """Whether a schedule has turned up that beats those known at first."""
        return bool((self.inner.best_profit - self._at_first > tolerance(self._at_first) / 2).any())

    @property
    def responses(self) -> Responses:
        """Inner where the bounds meet, and else outer, so that nobody is paid too little."""
        return self.sets.better(self.inner, self.outer, self.open)

    def run(self, clock: Clock, done: Callable[[], bool] = lambda: False) -> None:
        """Alternate cheap tests and MILPs, until every block's bounds meet or `done()` is true."""
        cheap = True
        while not done() and not clock.expired:
            waiting = np.flatnonzero(self.open & ~self._stuck)
            if not len(waiting):
                return
            if cheap:
                self.sets.cheap_tests(waiting, self.duals, self.outer, clock)
            else:
                self._ask(waiting, clock)
            cheap = not cheap
            self._refresh()

    def _ask(self, waiting: Array, clock: Clock) -> None:
        """One MILP each for the blocks that were asked least, widest gap first."""
        sets, inner, outer = self.sets, self.inner, self.outer
        gap = outer.best_profit - inner.best_profit
        batch = sorted(waiting, key=lambda block: (self._asked[block], -gap[block]))[:AT_ONCE]

        def ask(block: int) -> Finding:
            at, known = sets.market.columns(block), inner.best_profit[block]
            turn = clock.share(0.25 if len(waiting) > AT_ONCE else 1.0)
            return sets.ask(block, self._margins[at], outer.x[at], known, self.epsilon, turn)

        jobs = [partial(ask, block) for block in batch]
        if len(batch) == 1:  # The idle core seeks a witness of the schedule in question.
            x = outer.x[sets.market.columns(batch[0])]
            jobs.append(partial(sets.prover.reach, batch[0], x, self.epsilon, clock.share(0.25)))
        findings = in_parallel(lambda job: job(), jobs)
        for finding in findings[len(batch) :]:
            sets.prover.learn(finding)
        for block, finding in zip(batch, findings):
            margins = self._margins[sets.market.columns(block)]
            self._stuck[block] = not sets.learn(block, margins, outer, self.epsilon, finding)
            self._asked[block] += 1

    def _refresh(self) -> None:
        every = np.ones(self.sets.market.grid + 1, bool)
        self.inner = self.sets.inner(self.duals, every & self.sets.modified, self.epsilon)
        self.inner = self.sets.better(self.inner, self._own, ~self.sets.modified, True)
        self.outer = self.sets.outer(self.duals, self._own, self.epsilon)
