"""Average incremental cost prices, as convex hull prices over restricted sets.

Each producer may commit no more, and produce at most ε more, than it was cleared to. Its fixed
costs are then spread over the output that it really has, and the price covers them. See Stevens,
O'Neill and Papavasiliou, "Average incremental cost pricing in electricity auctions" (2025).
"""

from dataclasses import replace

import mchp_pypsa as mchp


def aic(market: mchp.ClearedMarket, *, epsilon: float = 1e-5) -> mchp.Prices:
    """Average incremental cost prices. ε is a share of the largest cleared output."""
    dispatch, n = market.dispatch, market.network
    sold = market.sales.groupby("participant").mwh.min()
    # A convex producer has no fixed cost to spread, so it needs no restriction.
    restricted = []
    for kind in ("Generator", "Link", "Process"):  # a plant may be written as any of them
        units = n.c[kind].static
        decides = units.committable | units.reindex(columns=["order"]).order.isin(
            ["block", "complex"]
        )
        for unit in units.index[units.active & decides & (units.get("sign", 1) > 0)]:
            name = market.participant_of(f"{kind}:{unit}")
            if name not in restricted and (
                name.startswith(("Link", "Process")) or sold.get(name, 0) >= 0
            ):
                restricted.append(name)
    cleared, more = dispatch.sel(participant=restricted), epsilon * abs(dispatch).max()
    sets = mchp.OpportunitySets(
        dispatch_min=cleared.clip(max=0) - more,  # a link may run either way
        dispatch_max=cleared.clip(min=0) + more,
        status_max=market.status.sel(participant=restricted),
    )
    # The sets serve to find the prices. Uplift is then counted under own constraints.
    return replace(market.minimise_uplift(sets), sets=None)


@mchp.hookimpl
def mchp_rules() -> list[mchp.Rule]:
    return [mchp.Rule("aic", aic)]
