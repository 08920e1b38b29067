"""New witnesses, by changing the nearest known one in a few snapshots.

Where a few large units must fit together exactly, rounding a linear program fails, and a MILP over
the whole horizon is slow. But the schedules in a mix are much alike, and a try that fails still
leaves a witness that differs from the schedule only where the trouble is.
"""

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.definition.witness import SAME
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Prover, Question, turn
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import Like
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target, key, sparing_cost
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import AT_ONCE, in_parallel

WIDTHS = (1, 4)  # snapshots that may change on each side of one that must, before all may


class Nearest:
    """`attempt` and `improve` change nothing, so several can be solved at once."""

    def __init__(self, prover: Prover) -> None:
        self._prover = prover
        self._pool, self._market, redispatch = prover.pool, prover.market, prover.redispatch
        self._tries, self._widened = Counter[Hashable](), Counter[Hashable]()
        # For the first tries. The others' best dispatch can be undone only together with this
        # block's volumes, and one with little demand has little to undo.
        costs = self._market.program.cost, sparing_cost(redispatch)
        self._costs = dict(enumerate(costs if redispatch.takes.any() else ()))
        self._has_orders = (self._market.is_status & (self._market.snapshot < 0)).any()

    def tries(self, target: Target) -> float:
        """How often the schedule was tried. Infinite once there is no use in trying again."""
        return math.inf if self._widened[key(target)] > len(WIDTHS) else self._tries[key(target)]

    def seek(self, targets: list[Target], tries: int, clock: Clock) -> list[Target]:
        """Add witnesses of each block's schedules in turn, up to one that has none.

        Returns those last schedules. One block's come one by one, each from the last's witness.
        """
        while not clock.expired:
            first: dict[int, Target] = {}
            for target in targets:
                given_up = tries <= self.tries(target) < math.inf
                if not (target[0] in first or given_up) and self._pool.find(*target) is None:
                    first[target[0]] = target
            hopeful = [each for each in first.values() if self.tries(each) < math.inf]
            if not (batch := sorted(hopeful, key=self.tries)[:AT_ONCE]):
                return list(first.values())
            clock.report(f"{len(self._pool.witnesses)} witnesses")
            findings = in_parallel(lambda target: self.attempt(target, clock), batch)
            for target, finding in zip(batch, findings):
                self.learn(target, finding)
        return []

    def attempt(self, target: Target, clock: Clock) -> Finding:
        widened, cost = self._widened[key(target)], self._costs.get(self._tries[key(target)])
        if self._has_orders:  # which a window would hold as they are, since each spans the day
            cost = self._costs.get((self._tries[key(target)] + 1) % 2)
        elif widened < len(WIDTHS):
            like = self._like(*self._nearest(*target), WIDTHS[widened])
            # A second window that keeps little is no quicker than the whole, which can prove more.
            if like.kept.mean() > (0.5 if widened else 0):
                return self._prover.reach(*target, 0.0, turn(clock), like, cost)
        return self._prover.reach(*target, 0.0, turn(clock), None, cost)

    def learn(self, target: Target, finding: Finding) -> None:
        self._prover.learn(finding)
        if finding.bound == -math.inf:
            self._widened[key(target)] = len(WIDTHS) + 1
        elif finding.stuck:
            self._widened[key(target)] += 1
        else:
            self._tries[key(target)] += 1

    def approach(self, targets: list[Target], clock: Clock) -> None:
        """Add witnesses that come close to these schedules."""

        def closest(target: Target) -> Finding:
            like = self._like(*self._nearest(*target), WIDTHS[0])
            return self._prover.closest(*target, turn(clock), like)

        while targets and not clock.expired:
            batch, targets = targets[:AT_ONCE], targets[AT_ONCE:]
            for finding in in_parallel(closest, batch):
                self._prover.learn(finding)

    def improve(self, question: Question, x: Array, clock: Clock, rival: bool) -> Finding:
        """An answer at the best witness's statuses.

        With `rival` they are free where the schedule x has others, or else the next best's.
        """
        market, at = self._market, self._market.columns(question.block)
        anchors = self._pool.anchors[:, at]
        profit = anchors @ question.margins
        z = self._pool.witnesses[np.argmax(profit)]
        if not rival:
            return self._prover.best(question, turn(clock), Like(z, market.is_status))
        if (x == z[at])[market.is_status[at]].all():
            other = (anchors != z[at])[:, market.is_status[at]].any(axis=1)
            if not other.any():
                return Finding()
            z = self._pool.witnesses[np.argmax(np.where(other, profit, -np.inf))]
            x = z[at]
        like = self._like(z, market.snapshot[at][market.is_status[at] & (z[at] != x)], WIDTHS[0])
        return self._prover.best(question, turn(clock), Like(z, like.kept & market.is_status))

    def _nearest(self, block: int, x: Array) -> tuple[Array, Array]:
        """The witness that differs from the schedule in the fewest volumes, and their snapshots."""
        at = self._market.columns(block)
        volume = self._market.is_volume[at]
        apart = abs(self._pool.anchors[:, at] - x)[:, volume]
        k = np.lexsort((apart.sum(axis=1), (apart > SAME).sum(axis=1)))[0]
        return self._pool.witnesses[k], self._market.snapshot[at][volume][apart[k] > SAME]

    def _like(self, z: Array, snapshots: Array, width: int) -> Like:
        near = (snapshots[:, None] + np.arange(-width, width + 1)).ravel()
        snapshot = self._market.snapshot
        return Like(z, ~np.isin(snapshot, near) & (snapshot >= 0))
