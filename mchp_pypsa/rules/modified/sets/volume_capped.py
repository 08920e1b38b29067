"""The option `sets="limits"`: sets that an operator can publish, as one limit for each snapshot.

Such a set is own constraints, with each volume capped at the most that any witness gives it, and
the stay-out schedules. The inner approximation takes its caps from the known witnesses, and the
outer one from the proved limits. So the two meet when every limit that matters is attained.
"""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.sets.inner import InnerSets
from mchp_pypsa.rules.modified.sets.outer import OuterSets
from mchp_pypsa.rules.modified.sets.volume_limits import VolumeLimits
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Question
from mchp_pypsa.rules.modified.witness_search.search import WitnessSearch
from mchp_pypsa.runtime.clock import Clock


def _witnessed_range(inner: InnerSets, at: slice = slice(None)) -> tuple[Array, Array]:
    """By column: from zero to the least and most of each volume in any known witness."""
    free = np.where(inner.market.is_volume[at], 0.0, np.inf)
    schedules = inner.pool.schedules[:, at]
    return schedules.min(axis=0).clip(max=0) - free, schedules.max(axis=0).clip(min=0) + free


class CappedInnerSets(InnerSets):
    def is_witnessed(self, block: int, x: Array, within: float = tol.SAME_VOLUME) -> bool:
        least, most = _witnessed_range(self, self.market.columns(block))
        return bool(((x >= least - within) & (x <= most + within)).all())

    def evidence(self, block: int, x: Array) -> list[int]:
        at = self.market.columns(block)
        used = self.market.is_volume[at] & (x != 0)
        return (self.pool.schedules[:, at] * np.sign(x))[:, used].argmax(axis=0).tolist()

    def _improved_by_witnesses(
        self, best: Responses, margins: Array, blocks: Array, epsilon: float
    ) -> Responses:
        least, most = _witnessed_range(self)
        within = self.subproblems.best(margins, blocks, (least - epsilon, most + epsilon))
        return best.improved(self.market, blocks, within)


class CappedOuterSets(OuterSets):
    """Its MILPs ask for one volume's limit, since what witnesses earn is no bound here."""

    def __init__(self, search: WitnessSearch, inner: InnerSets, limits: VolumeLimits) -> None:
        super().__init__(search, inner, limits)
        self._asked: dict[int, tuple[int, float]] = {}  # by block: its own column, and the side

    def ask(self, question: Question, x: Array, clock: Clock) -> Finding:
        """Of the limits that are not attained, ask for that which x lies farthest out toward."""
        at = self.market.columns(question.block)
        least, most = _witnessed_range(self.inner, at)
        above = np.where(self.limits.cap[at] > most, x - most, -np.inf)
        below = np.where(self.limits.floor[at] < least, least - x, -np.inf)
        column = int(np.argmax(np.maximum(above, below)))
        side, reached = (
            (1.0, most[column]) if above[column] >= below[column] else (-1.0, -least[column])
        )
        self._asked[question.block] = column, side
        direction = side * (np.arange(len(x)) == column)
        farther = Question(question.block, direction, 0.0, reached + tol.CHANGED_VOLUME)
        return self.search.cutting_planes.best_profit(farther, clock)

    def learn(self, question: Question, best: Responses, finding: Finding) -> bool:
        self.search.cutting_planes.learn(finding)
        at = self.market.columns(question.block)
        j, side = self._asked[question.block]
        least, most = _witnessed_range(self.inner, at)
        limit, reached = (
            (self.limits.cap[at], most[j]) if side > 0 else (self.limits.floor[at], -least[j])
        )
        was_open = side * limit[j] > reached
        bound = min(side * limit[j], finding.bound)
        limit[j] = side * (bound if bound > reached + tol.SAME_VOLUME else reached)
        return was_open and (not finding.final or side * limit[j] == reached)

    def record(self, question: Question, best: Responses, finding: Finding) -> bool:
        self.search.cutting_planes.learn(finding)
        return False
