"""Settling a portfolio of financial transmission rights, and testing its feasibility."""

from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import listed
from mchp_pypsa.market.portfolio import Portfolio
from mchp_pypsa.market.program import Array, Matrix, picking
from mchp_pypsa.settlement.congestion import Congestion

PATHS_AT_ONCE = 2000
OVERLOAD = 1e-5


def payouts(rights: Portfolio, prices: Array, hours: Array, rent: float) -> dict[str, Any]:
    """Proration charges negative amounts in full, and positive ones share what there is."""
    at_place = (rights.weights @ prices.T).T
    spread = at_place[:, rights.sink] - at_place[:, rights.source]
    owed = hours @ (np.where(rights.option, spread.clip(min=0), spread) * rights.holds) * rights.mw
    claims, collected = owed.clip(min=0).sum(), -owed.clip(max=0).sum()
    rounding = 1e-9 * abs(rent) + 1e-11 * (hours @ abs(prices).max(axis=1)) * abs(rights.mw).sum()
    shortfall = claims - collected - rent
    shortfall = shortfall if shortfall > rounding else 0.0
    ratio = max(1 - shortfall / claims, 0.0) if claims else 1.0
    prorated, holder = np.where(owed > 0, owed * ratio, owed), pd.factorize(rights.holder)[0]
    return {
        "ftr_payout": owed,
        "ftr_prorated_payout": prorated,
        "holder_payout": np.bincount(holder, owed),
        "holder_prorated_payout": np.bincount(holder, prorated),
        "ftr_shortfall": shortfall,
        "ftr_funding_ratio": ratio,
    }


def feasibility(rights: Portfolio, congestion: Congestion) -> tuple[dict[str, Any], list[str]]:
    """All rights at once as injections, with options counted only where they load a limit."""
    market = congestion.market
    count = len(rights.places)
    path, of_right = np.unique(rights.source * count + rights.sink, return_inverse=True)
    ends = (picking(path // count, count) - picking(path % count, count)) @ rights.weights
    held = rights.holds * rights.mw / market.scale.power
    firm, optional = (
        (held * chosen) @ picking(of_right, len(path)) for chosen in (~rights.option, rights.option)
    )
    optional = optional.clip(min=0)
    across = (
        abs(ends @ picking(congestion.topology.zone, len(market.labels.buses))).sum(axis=1) > 1e-9
    )
    loading = _option_loading(congestion, ends, optional * ~across)
    excess = congestion.grid.overloads(((firm + optional * across) @ ends).ravel(), loading)

    overload = np.full((len(market.hours), len(market.labels.branches)), np.nan)
    if excess is None:
        stranded = listed(rights.name[across[of_right]])
        notice = f"The rights are not feasible: no lossless path joins the ends of {stranded}."
        return {"ftr_overload": overload, "ftr_feasible": False}, [notice]
    worst = np.zeros(market.program.size)
    columns = congestion.grid.at.start + congestion.grid.limits.column
    np.maximum.at(worst, columns, np.where(excess > OVERLOAD, excess, 0.0))
    overload = market.read("flow", worst)
    over = market.labels.branches[np.argsort(-overload.max(axis=0))[: overload.any(axis=0).sum()]]
    notices = [f"The rights are not simultaneously feasible. They overload {listed(over, 10)}."]
    return {"ftr_overload": overload, "ftr_feasible": not worst.any()}, notices * worst.any().item()


def _option_loading(congestion: Congestion, ends: Matrix, mw: Array) -> Array:
    """By limit: the room that the options take if exactly those that load it are exercised."""
    market, limits = congestion.market, congestion.grid.limits
    loading, used = np.zeros(len(limits.level)), np.flatnonzero(mw.any(axis=0))
    on_flows = limits.matrix @ market.readings["flow"][:, congestion.grid.at].T
    snapshot, branches = (
        market.snapshot[congestion.grid.at][limits.column],
        len(market.labels.branches),
    )
    for first in range(0, len(used), PATHS_AT_ONCE):
        paths = used[first : first + PATHS_AT_ONCE]
        flows = congestion.topology.flows(ends[paths].T.toarray())
        for t in range(len(market.hours)):
            rows = np.flatnonzero(snapshot == t)
            shares = on_flows[rows][:, t * branches : (t + 1) * branches] @ flows
            loading[rows] += shares.clip(min=0) @ mw[t, paths]
    return loading


def coordinates(rights: Portfolio) -> dict[str, Any]:
    def by_right(values: Any) -> tuple[str, Array]:
        return "ftr", np.array(values, dtype=str)

    return {
        "ftr": by_right(rights.name),
        "ftr_holder": by_right(rights.holder),
        "ftr_source": by_right(rights.places[rights.source]),
        "ftr_sink": by_right(rights.places[rights.sink]),
        "ftr_type": by_right(np.where(rights.option, "option", "obligation")),
        "holder": np.array(pd.unique(rights.holder), dtype=str),
    }
