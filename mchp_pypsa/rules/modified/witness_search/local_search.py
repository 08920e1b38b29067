"""Large neighbourhood search for witnesses: change the nearest known one in a window of snapshots.

Where a few large units must fit together exactly, rounding a linear program fails, and a MILP over
the whole horizon is slow. But the schedules that the dual asks for are much alike. And a try that
fails still leaves a witness, which differs from the target only where the trouble is.
"""

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.witness_search.cutting_planes import (
    CuttingPlanes,
    Finding,
    Question,
    one_turn,
)
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import Neighbourhood
from mchp_pypsa.rules.modified.witness_search.lp_rounding import (
    Enough,
    Target,
    key,
    least_demand_cost,
)
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.runtime.threads import SIDE_BY_SIDE, in_parallel

# The snapshots that may change on each side of one that must: enough for a ramp, and then for a
# typical minimum time. After these, the whole horizon may.
WIDTHS = (1, 4)
# A second window that fixes less than this share is no quicker than the whole horizon, where
# failure is a proof.
LEAST_FIXED = 0.5


class LocalSearch:
    """`attempt` and `improve` change nothing, so several can be solved at once."""

    def __init__(self, cutting_planes: CuttingPlanes) -> None:
        self._exact = cutting_planes
        self._pool, self._market = cutting_planes.pool, cutting_planes.market
        # By target: the tries that gave cuts, and the windows that are exhausted.
        self._tries = Counter[Hashable]()
        self._widened = Counter[Hashable]()
        # The objectives of the first two tries, where there is flexible demand that a re-dispatch
        # could drop. The cheapest dispatch for the others leaves it no saving that spares the
        # target. One with the least demand leaves it little to drop. Later tries take any dispatch.
        redispatch = cutting_planes.redispatch
        self._objectives: dict[int, Array] = {}
        if redispatch.is_demand.any():
            self._objectives = {0: self._market.program.cost, 1: least_demand_cost(redispatch)}
        self._has_orders = (self._market.is_status & (self._market.snapshot < 0)).any()

    def tries(self, target: Target) -> float:
        """How often the schedule was tried. Infinite once there is no use in trying again."""
        return math.inf if self._widened[key(target)] > len(WIDTHS) else self._tries[key(target)]

    def seek(self, targets: list[Target], tries: int, clock: Clock, enough: Enough) -> list[Target]:
        """Add witnesses of each block's schedules in turn, up to one that is shown to have none.

        Returns those. A block's targets come one by one, so that each starts from the last's
        witness.
        """
        while not (clock.expired or enough()):
            next_of_block: dict[int, Target] = {}
            for target in targets:
                given_up = tries <= self.tries(target) < math.inf
                if (
                    not (target[0] in next_of_block or given_up)
                    and self._pool.find(*target) is None
                ):
                    next_of_block[target[0]] = target
            hopeful = [each for each in next_of_block.values() if self.tries(each) < math.inf]
            if not (batch := sorted(hopeful, key=self.tries)[:SIDE_BY_SIDE]):
                return list(next_of_block.values())
            report(f"{len(self._pool.witnesses)} witnesses")
            findings = in_parallel(lambda target: self.attempt(target, clock), batch)
            for target, finding in zip(batch, findings):
                self.learn(target, finding)
        return []

    def attempt(self, target: Target, clock: Clock) -> Finding:
        """One MILP for a witness of the target, in the narrowest window that is not exhausted."""
        tries, widened = self._tries[key(target)], self._widened[key(target)]
        cost = self._objectives.get(tries)
        within = None
        if self._has_orders:  # Each spans the day, so a window would hold them as they are.
            cost = self._objectives.get((tries + 1) % 2)
        elif widened < len(WIDTHS):
            window = self._window(*self._nearest(*target), WIDTHS[widened])
            within = window if window.fixed.mean() > (LEAST_FIXED if widened else 0) else None
        return self._exact.witness_for(*target, 0.0, one_turn(clock), within, cost)

    def learn(self, target: Target, finding: Finding) -> None:
        self._exact.learn(finding)
        if finding.bound == -math.inf:
            self._widened[key(target)] = len(WIDTHS) + 1
        elif finding.final:
            self._widened[key(target)] += 1
        else:
            self._tries[key(target)] += 1

    def approach(self, targets: list[Target], clock: Clock) -> None:
        """Add witnesses that come close to these schedules."""

        def closest(target: Target) -> Finding:
            window = self._window(*self._nearest(*target), WIDTHS[0])
            return self._exact.closest(*target, one_turn(clock), window)

        while targets and not clock.expired:
            batch = targets[:SIDE_BY_SIDE]
            targets = targets[SIDE_BY_SIDE:]
            for finding in in_parallel(closest, batch):
                self._exact.learn(finding)

    def improve(self, question: Question, clock: Clock) -> Finding:
        """A better schedule, with all statuses as in the witness that earns the block most."""
        z = self._pool.witnesses[np.argmax(self._profits(question))]
        within = Neighbourhood(z, self._market.is_status)
        return self._exact.best_profit(question, one_turn(clock), within)

    def recommit(self, question: Question, x: Array, clock: Clock) -> Finding:
        """The same, with statuses free around the snapshots where the schedule x has others.

        If x has the best witness's statuses, the search starts from the best witness that has not.
        """
        market = self._market
        at = self._market.columns(question.block)
        is_status = market.is_status[at]
        profits = self._profits(question)
        z = self._pool.witnesses[np.argmax(profits)]
        if (x == z[at])[is_status].all():
            differs = (self._pool.schedules[:, at] != z[at])[:, is_status].any(axis=1)
            if not differs.any():
                return Finding()
            z = self._pool.witnesses[np.argmax(np.where(differs, profits, -np.inf))]
            x = z[at]
        window = self._window(z, market.snapshot[at][is_status & (z[at] != x)], WIDTHS[0])
        within = Neighbourhood(z, window.fixed & market.is_status)
        return self._exact.best_profit(question, one_turn(clock), within)

    def _profits(self, question: Question) -> Array:
        """By witness."""
        return self._pool.schedules[:, self._market.columns(question.block)] @ question.margins

    def _nearest(self, block: int, x: Array) -> tuple[Array, Array]:
        """The witness that differs from the schedule in the fewest volumes, and their snapshots."""
        at = self._market.columns(block)
        is_volume = self._market.is_volume[at]
        apart = abs(self._pool.schedules[:, at] - x)[:, is_volume]
        differs = apart > tol.SAME_VOLUME
        k = np.lexsort((apart.sum(axis=1), differs.sum(axis=1)))[0]
        return self._pool.witnesses[k], self._market.snapshot[at][is_volume][differs[k]]

    def _window(self, z: Array, snapshots: Array, width: int) -> Neighbourhood:
        free = (snapshots[:, None] + np.arange(-width, width + 1)).ravel()
        snapshot = self._market.snapshot
        return Neighbourhood(z, ~np.isin(snapshot, free) & (snapshot >= 0))
