"""Sets that an operator can publish: one volume limit for each snapshot."""

from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Responses
from mchp_pypsa.rules.modified.definition.witness import SAME
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets
from mchp_pypsa.rules.modified.witness_search.cutting_planes import Finding, Question
from mchp_pypsa.runtime.clock import Clock


class LimitSets(ExactSets):
    """Own constraints, with each volume capped at the most that any witness gives it, and Ψ."""

    LEAST_LIMIT = 0.0

    @cached_property
    def _asked(self) -> dict[int, tuple[int, float, float]]:
        """By block: the last answer of `_farthest_out`."""
        return {}

    def ask(self, question: Question, x: Array, clock: Clock) -> Finding:
        column, side, reached = self._farthest_out(question.block, x)
        probe = side * (np.arange(len(x)) == column)
        return self.prover.best(Question(question.block, probe, 0.0, reached + SAME / 10), clock)

    def learn(
        self, block: int, margins: Array, outer: Responses, epsilon: float, finding: Finding
    ) -> bool:
        at = self.market.columns(block)
        column, side, _ = self._asked[block]
        self.prover.learn(finding)
        least, most = self._reached()
        j = at.start + column
        limit, reached = (self.cap, most[j]) if side > 0 else (self.floor, -least[j])
        was_open = side * limit[j] > reached
        bound = min(side * limit[j], finding.bound)
        limit[j] = side * (bound if bound > reached + SAME else reached)
        return was_open and (not finding.stuck or side * limit[j] == reached)

    def record(
        self, block: int, margins: Array, outer: Responses, epsilon: float, finding: Finding
    ) -> bool:
        """The most that witnesses earn is no bound here, since a limit is each snapshot's own."""
        self.prover.learn(finding)
        return False

    def _reached(self) -> tuple[Array, Array]:
        free = np.where(self.market.is_volume, 0.0, np.inf)
        anchors = self.pool.anchors
        return anchors.min(axis=0).clip(max=0) - free, anchors.max(axis=0).clip(min=0) + free

    def _farthest_out(self, block: int, x: Array) -> tuple[int, float, float]:
        """Among volumes whose limit is open, that which x takes farthest past all witnesses."""
        at = self.market.columns(block)
        least, most = (end[at] for end in self._reached())
        above = np.where(self.cap[at] > most, x - most, -np.inf)
        below = np.where(self.floor[at] < least, least - x, -np.inf)
        column = int(np.argmax(np.maximum(above, below)))
        up = above[column] >= below[column]
        self._asked[block] = (column, 1.0, most[column]) if up else (column, -1.0, -least[column])
        return self._asked[block]

    def evidence(self, block: int, x: Array) -> list[int]:
        at = self.market.columns(block)
        used = self.market.is_volume[at] & (x != 0)
        return (self.pool.anchors[:, at] * np.sign(x))[:, used].argmax(axis=0).tolist()

    def _witnessed(self, block: int, x: Array, within: float = SAME) -> bool:
        at = self.market.columns(block)
        anchors, volume = self.pool.anchors[:, at], self.market.is_volume[at]
        inside = x <= anchors.max(axis=0).clip(min=0) + within
        inside &= x >= anchors.min(axis=0).clip(max=0) - within
        return bool(inside[volume].all())

    def _witnessed_best(
        self, best: Responses, margins: Array, blocks: Array, epsilon: float
    ) -> Responses:
        least, most = self._reached()
        within = self.own.best(margins, blocks, (least - epsilon, most + epsilon))
        return self.better(best, within, blocks)
