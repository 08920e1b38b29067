"""The optimality gap at which clearing stops.

Total uplift is the dispatch's cost less the dual value (4, 8), so all of the gap may be in it. A
gap that is small beside the cost can be large beside the uplift, and the default looks at both.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass

from mchp_pypsa.market import tolerances as tol

DEFAULT_GAP = 1e-4  # of total cost: the default of HiGHS, and so of PyPSA
UPLIFT_SHARE = 0.01  # of the convex hull's uplift, which is then right to two digits
# In the units of runtime/effort.py: the work that branch and bound always gets toward the default
# gap, and the work within which it must then promise to reach it.
LEAST_WORK, MOST_WORK = 10.0, 60.0
MOST_WORK_AFTER_SEARCH = 24.0  # since the neighbourhood search has done about the rest


@dataclass(frozen=True)
class GapTarget:
    given: float | None  # the user's `mip_gap`
    hull_value: float = -math.inf  # the convex hull's dual value, once it is known
    absolute: float = 0.0  # a gap that is close enough in any case, from the solver's options

    @property
    def relative(self) -> float:
        """The share of total cost that is never passed."""
        return DEFAULT_GAP if self.given is None else self.given

    @property
    def beside_uplift(self) -> bool:
        """Whether the gap is judged beside the uplift, which no solver's option can state."""
        return self.given is None and self.hull_value > -math.inf

    def allowed(self, value: float, bound: float) -> float:
        """By how much a dispatch that costs `value` may lie above this bound."""
        if not self.beside_uplift:
            return max(self.relative * abs(value), self.absolute)
        least_uplift = bound - self.hull_value
        gap = min(UPLIFT_SHARE * least_uplift, DEFAULT_GAP * abs(value))
        return max(gap, tol.DUAL_GAP * tol.traded_size(value), self.absolute)

    def met(self, value: float, bound: float) -> bool:
        if value == math.inf:
            return False
        return value - bound <= max(self.allowed(value, bound), tol.cost_noise(value))


class Outlook:
    """Whether a search is narrowing its gap fast enough to be worth going on with."""

    def __init__(self, most_work: float) -> None:
        self._most_work = most_work
        self._work: list[float] = []
        self._excess: list[float] = []

    def is_poor(self, work: float, excess: float) -> bool:
        """Takes the work so far, and by how much the gap is still above its target.

        The pace of the later half of the work is taken to go on.
        """
        self._work.append(work)
        self._excess.append(excess)
        if work < LEAST_WORK:
            return False
        halfway = max(bisect_right(self._work, work / 2) - 1, 0)
        narrowed = self._excess[halfway] - excess
        return excess * (work - self._work[halfway]) >= narrowed * (self._most_work - work)
