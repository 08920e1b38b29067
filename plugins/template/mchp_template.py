"""A pricing rule to copy and change."""

import mchp_pypsa as mchp


def capped(market: mchp.ClearedMarket, *, cap: float = 1000.0) -> mchp.Prices:
    """Convex hull prices, held to a price cap."""
    hull = market.minimise_uplift()
    return mchp.Prices(
        hull.energy.clip(max=cap), hull.reserve, hull.constraint, converged=hull.converged
    )


@mchp.hookimpl
def mchp_rules() -> list[mchp.Rule]:
    return [mchp.Rule("capped", capped)]
