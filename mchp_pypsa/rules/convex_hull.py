"""Convex hull pricing (Gribik, Hogan and Pope, 2007)."""

from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.plugin.prices import Prices


def convex_hull(market: ClearedMarket) -> Prices:
    """The prices that minimise total uplift over each participant's own constraints."""
    # Total uplift is total cost less the dual function (4, 8), so these prices maximise that
    # function (3, 6).
    return market.minimise_uplift()
