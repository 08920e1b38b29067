"""Extended locational marginal prices: the duals of the market with commitment relaxed."""

from typing import Literal

import mchp_pypsa as mchp


def elmp(
    market: mchp.ClearedMarket,
    *,
    units: Literal["all", "fast_start"] = "all",
    fast_start_hours: float = 1.0,
) -> mchp.Prices:
    """Integer relaxation on a tight formulation, for all units or for fast-start units only."""
    relaxed = market.participants if units == "all" else _fast_start(market, fast_start_hours)
    return market.shadow_prices(market.linopy_model(relax=relaxed))


def _fast_start(market: mchp.ClearedMarket, hours: float) -> list[str]:
    """Producers whose minimum up and down times are both within so many hours."""
    n, found, slow = market.network, set(), set()
    for kind in ("Generator", "Link", "Process"):  # a plant may be written as any of them
        units = n.c[kind].static
        produces = units.get("sign", 1) * n.get_switchable_as_dense(kind, "p_max_pu").max() > 0
        units = units[units.active & units.committable & (produces | (kind != "Generator"))]
        longest = units[["min_up_time", "min_down_time"]].max(axis=1)
        quick = longest * n.snapshot_weightings.objective.mean() <= hours + 1e-9
        found |= {market.participant_of(f"{kind}:{name}") for name in units.index[quick]}
        slow |= {market.participant_of(f"{kind}:{name}") for name in units.index[~quick]}
    return sorted(found - slow)  # A plant is fast only if all its units are.


@mchp.hookimpl
def mchp_rules() -> list[mchp.Rule]:
    return [mchp.Rule("elmp", elmp)]
