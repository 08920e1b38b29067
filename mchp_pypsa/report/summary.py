"""What a result says in words: what it is of, how it was cleared, and what its figures mean."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.market.tolerances import traded_size
from mchp_pypsa.report.comparison import about

BOUND = "total_uplift_lower_bound"
LEAST, MOST = "optimal_uplift_min", "optimal_uplift_max"
MEANINGS = {
    "total_uplift": "the profit that is lost by following the dispatch, whether or not it is paid",
    "consumer_cost": "what loads and bids pay for energy, reserves and side payments",
    "unfunded": "side payments and reserves that no load or bid can be charged",
    BOUND: "no prices leave less uplift under this rule",
    MOST: "total uplift if clearing had left no gap; ∞ where the prices depend on the dispatch",
    "losses": "also those that nobody makes good, as after a failure to deliver",
    "ftr_uplift": "the grid's lost profit, which without overflows transmission rights could claim",
    "paradoxically_accepted": "participants that trade at a loss",
    "paradoxically_rejected": "participants left out, though they could have made a profit",
    "dual_value": "total cost less total uplift",
}
PAID = {
    "lost_opportunity": "every lost opportunity of a participant",
    "as_committed": "the greater of each one's loss and its profit lost at the cleared commitment",
    "make_whole": "the losses that following the dispatch causes",
    "none": "nothing",
}

PLACES = ("branch", "bus", "requirement", "interface", "output_limit", "limit")
MISSED = {
    "overflow": "passes ratings by {}",
    "shed": "sheds {} of load",
    "over_generation": "spills {} of output",
    "reserve_shortfall": "is {} short of reserve",
    "requirement_shortfall": "misses reserve requirements by {}",
    "interface_overflow": "passes interfaces by {}",
    "output_limit_excess": "passes limits on outputs by {}",
    "limit_excess": "passes your limits by {}",
}


def scope(result: xr.Dataset) -> str:
    """Such as "a later market over 1 day, in 24 windows"."""
    parts = []
    if "operating_day" in result.coords:
        days = _count(len(np.unique(result["operating_day"])), "day")
        parts.append(f"a later market over {days}")
        if "day" in result.dims:
            parts.append(f"in {_count(result.sizes['day'], 'window')}")
    elif "day" in result.dims:
        parts.append(_count(result.sizes["day"], "day"))
    else:
        parts.append(f"{float(result['weighting'].sum()):,.6g} h")
    if isinstance(snapshots := result.indexes["snapshot"], pd.DatetimeIndex):
        parts.append(f"from {snapshots[0]:%Y-%m-%d}")
    return ", ".join(parts)


def size(result: xr.Dataset) -> str:
    penalties = int(result["is_penalty"].sum()) if "is_penalty" in result.coords else 0
    counts = (
        _count(result.sizes["snapshot"], "snapshot"),
        _count(result.sizes["bus"], "bus", "buses"),
        _count(result.sizes["participant"] - penalties, "participant"),
    )
    return f"The market has {together(list(counts))}."


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def clearing(result: xr.Dataset) -> str:
    return _cost(result) + _penalties(result) + _redispatch(result)


def _redispatch(result: xr.Dataset) -> str:
    if "redispatch_cost" not in result or result["total_cost"].isnull().any():
        return ""
    up, down, cost = (
        about(float(result[f"redispatch_{name}"].sum())) for name in ("up", "down", "cost")
    )
    return f" Redispatch moves {up} MWh up and {down} MWh down, at a cost of {cost}."


def _penalties(result: xr.Dataset) -> str:
    """What was missed at a price, and where most."""
    parts = []
    for name, words in MISSED.items():
        if name in result and (mwh := result[name] * result["weighting"]).sum() >= 0.005:
            places = [dim for dim in PLACES if dim in mwh.dims]
            by_place = mwh.sum([dim for dim in mwh.dims if dim not in places])
            most = "".join(f" (most at {by_place.idxmax().item()})" for _ in places)
            unit = "MWh" if result[name].attrs.get("units", "MW") == "MW" else "units for an hour"
            parts.append(words.format(f"{float(mwh.sum()):,.2f} {unit}") + most)
    return f" At a penalty, the dispatch {together(parts)}." if parts else ""


def _cost(result: xr.Dataset) -> str:
    bound = float(result["total_cost_lower_bound"].sum())
    if "total_cost" not in result:
        return f"Not cleared. No dispatch costs less than {about(bound)}."
    if np.isnan(cost := float(result["total_cost"].sum(skipna=False))):
        return "Some days have no dispatch, so cost has no total."
    excess = cost - bound
    total = "Total cost" + " over all scenarios" * ("scenario" in result.dims)
    if "cost_above_optimum" in result:
        name = json.loads(result.attrs["options"])["clearing"]
        above = result["cost_above_optimum"]
        cheapest = f"{about(float(above.sum()))} above the cheapest dispatch found"
        return f"{total} {about(cost)}, as cleared by '{name}'. That is {cheapest}."
    if excess <= 1e-9 * traded_size(cost):
        return f"{total} {about(cost)}, optimal."
    gap = f"{about(excess)} (a gap of {excess / max(abs(cost), 1e-9):.3%})"
    caveat = "Whatever it exceeds the optimum by is part of every total uplift."
    return f"{total} {about(cost)}, within {gap} of the optimum. {caveat}"


def together(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
