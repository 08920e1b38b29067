"""What is known of the least cost of any dispatch."""

import math
from dataclasses import dataclass


@dataclass
class CostBounds:
    """Clearing, the convex hull and the modified rule each may narrow these."""

    lower: float = -math.inf  # no dispatch costs less
    upper: float = math.inf  # some dispatch costs this

    def prove(self, bound: float) -> None:
        self.lower = max(self.lower, bound)

    def attain(self, cost: float) -> None:
        self.upper = min(self.upper, cost)
