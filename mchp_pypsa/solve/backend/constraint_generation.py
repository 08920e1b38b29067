"""Constraint generation, also called lazy constraints or transmission constraint screening.

Solve a relaxation without the limits, add the worst of those that its solution violates, and solve
again. When none is violated, the solution is optimal for the whole problem. Few of a grid's limits
ever bind, so few are ever added. The choice of the worst few in each snapshot follows Xavier, Qiu,
Wang and Thimmapuram (2019).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mchp_pypsa.market.arrays import Array, greatest


class Violations(NamedTuple):
    """Arrays by violated limit."""

    limits: Array  # whole numbers by which the caller knows them
    excess: Array
    flow: Array  # Limits on the same flow are so alike that only the worst is added at a time.
    snapshot: Array

    @classmethod
    def apart(cls, limits: Array, excess: Array) -> "Violations":
        """Limits that should all be added."""
        return cls(limits, excess, np.arange(len(limits)), np.zeros(len(limits), int))


class _Answer(Protocol):
    @property
    def x(self) -> Array:
        """Empty if there is no solution."""


Answer = TypeVar("Answer", bound=_Answer)
FindViolations = Callable[[Array], Violations]
AddLimits = Callable[[Array], None]


class LazyConstraints:
    """Knows which limits a relaxation holds, so that rounding never has one added twice."""

    def __init__(self) -> None:
        self._added = np.empty(0, int)
        self._batch = math.inf

    def solve(
        self,
        relaxation: Callable[[], Answer],
        violations: FindViolations,
        add: AddLimits,
        first_batch: float = math.inf,
    ) -> Answer:
        """The first answer that violates no limit, or that has no solution."""
        self._batch = first_batch
        while True:
            answer = relaxation()
            if not len(answer.x) or not self.add_batch(violations(answer.x), add):
                return answer

    def add_batch(self, found: Violations, add: AddLimits) -> bool:
        """As `add_worst`. Each batch is half as large again, so that the rounds stay few."""
        added = self.add_worst(found, add, self._batch)
        if added and self._batch < math.inf:
            self._batch += self._batch // 2
        return added

    def add_worst(self, found: Violations, add: AddLimits, count: float) -> bool:
        """Add each snapshot's `count` worst new limits, one for a flow. False if there is none."""
        new = ~np.isin(found.limits, self._added)
        if not new.any():
            return False
        limits, excess, flow, snapshot = (each[new] for each in found)
        worst = greatest(excess, flow, 1)
        worst = worst[greatest(excess[worst], snapshot[worst], count)]
        self._added = np.r_[self._added, limits[worst]]
        add(limits[worst])
        return True

    def forget(self, limits: Array) -> None:
        """For limits that the caller has taken out of the relaxation again."""
        self._added = self._added[~np.isin(self._added, limits)]
