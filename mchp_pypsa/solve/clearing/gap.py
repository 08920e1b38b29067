"""The optimality gap at which clearing stops.

Total uplift is the dispatch's cost less the dual value (4, 8), so all of the gap may be in it. A
gap that is small beside the cost can be large beside the uplift, and the default looks at both.
"""

import math
from dataclasses import dataclass

from mchp_pypsa.market import tolerances as tol

DEFAULT_GAP = 1e-4  # of total cost: the default of HiGHS, and so of PyPSA
UPLIFT_SHARE = 0.01  # of the convex hull's uplift, which is then right to two digits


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
