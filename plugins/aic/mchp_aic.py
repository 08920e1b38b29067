"""Average incremental cost prices, as convex hull prices over restricted sets.

Each producer may commit no more, and produce at most ε more, than it was cleared to. Its fixed
costs are then spread over the output that it really has, and the price covers them. See Stevens,
O'Neill and Papavasiliou, "Average incremental cost pricing in electricity auctions" (2025).
"""

from dataclasses import replace

import mchp_pypsa as mchp


def aic(market: mchp.ClearedMarket, *, epsilon: float = 1e-5) -> mchp.Prices:
    """Average incremental cost prices. ε is a share of the largest cleared output."""
    dispatch, status = market.dispatch, market.status
    sold = market.sales.groupby("participant").mwh.min().reindex(market.participants, fill_value=0)
    generators = market.network.c["Generator"].static
    producers = "Generator:" + generators.index[generators.committable & (generators["sign"] > 0)]
    # A convex producer has no fixed cost to spread, so it needs no restriction.
    restricted = list(producers.intersection(sold.index[sold >= 0]))
    sets = mchp.OpportunitySets(
        dispatch_max=dispatch.sel(participant=restricted) + epsilon * abs(dispatch).max(),
        status_max=status.sel(participant=restricted),
    )
    # The sets serve to find the prices. Uplift is then counted under own constraints.
    return replace(market.minimise_uplift(sets), sets=None)


@mchp.hookimpl
def mchp_rules() -> list[mchp.Rule]:
    return [mchp.Rule("aic", aic)]
