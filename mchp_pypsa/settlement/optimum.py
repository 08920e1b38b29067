"""What each rule's total uplift could be at the optimal dispatch."""

import math
from typing import Any

from mchp_pypsa.errors import listed
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.plugin.prices import DualPrices
from mchp_pypsa.solve.auction import Auction

WIDE = 0.05  # of an uplift: a gap that is larger gets a notice


def optimal_uplift(auction: Auction, outcome: DualPrices, values: dict[str, Any]) -> dict[str, Any]:
    """Total uplift is cost less the dual value, so bounds on both give bounds on it."""
    if not _gap(auction):
        least, most = values["total_uplift_lower_bound"], values["total_uplift"]
    else:
        # No prices reach more than the convex hull's over own constraints.
        hull = auction.convex_hull.solved
        ceiling = hull.solution.ceiling if hull and outcome.out_of_reach is None else math.inf
        low, high = outcome.dual_range or (-math.inf, ceiling)
        money = auction.market.scale.money
        most = max(auction.least_cost.upper - low, 0.0) * money
        least = min(max(auction.least_cost.lower - high, 0.0) * money, most)
    return {"optimal_uplift_min": least, "optimal_uplift_max": most}


def wide_ranges(auction: Auction, by_rule: dict[str, dict[str, Any]]) -> list[str]:
    """A notice, if the gap that clearing left is large beside any rule's uplift."""
    if auction.cleared is None or auction.cleared.by_plugin:
        return []
    gap = _gap(auction) * auction.market.scale.money
    wide = [rule for rule, values in by_rule.items() if gap > WIDE * values["total_uplift"]]
    if not wide or not gap:
        return []
    return [
        f"The dispatch may cost up to {gap:,.2f} more than the optimum, which is large beside the "
        f"uplift under {listed(wide)}. So the range of uplift at the optimum is wide: see "
        "optimal_uplift_min and optimal_uplift_max."
    ]


def _gap(auction: Auction) -> float:
    cost = auction.dispatch.cost
    gap = cost - auction.least_cost.lower
    return gap if gap > tol.DUAL_GAP * tol.traded_size(cost) + tol.CLEAR_SAVING else 0.0
