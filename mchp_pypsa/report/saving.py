"""What the modified rule saves beside the convex hull: who is held back, and where money goes."""

import pandas as pd
import xarray as xr

from mchp_pypsa.market.reasons import IN_WORDS, Reason, in_words
from mchp_pypsa.market.tolerances import HALF_CENT, RELATIVE_NOISE
from mchp_pypsa.report.comparison import about, summed, whole_rent

HULL, MODIFIED = "convex_hull", "modified_convex_hull"
ROUNDED_SHARE = 1e-3  # of the uplift, to which the modified rule is proved by default
BY_PRICES = "Nothing holds it back. The prices differ."
# Each party's words for when it is better off, and for when it is worse off.
CHANGES = {
    "fixed loads": ("fixed loads pay {} less", "fixed loads pay {} more"),
    "bids": ("bids pay {} less", "bids pay {} more"),
    "producers": ("producers receive {} more", "producers receive {} less"),
    "storage and links": ("storage and links earn {} more", "storage and links earn {} less"),
    "reserves and constraints": (
        "reserves and constraints cost {} less",
        "reserves and constraints cost {} more",
    ),
    "uplift paid out": ("side payments rise by {}", "side payments fall by {}"),
    "congestion rent": ("congestion rent rises by {}", "congestion rent falls by {}"),
}


def has_saving(result: xr.Dataset) -> bool:
    """One within the rules' own precision is only rounding."""
    if "total_uplift" not in result or not {HULL, MODIFIED} <= set(result["rule"].values):
        return False
    if result["total_uplift"].sel(rule=[HULL, MODIFIED]).isnull().any():
        return False
    hull = result.sel(rule=HULL)
    total = float(hull["total_uplift"].sum())
    noise = total - float(hull["total_uplift_lower_bound"].sum()) + ROUNDED_SHARE * total
    noise += RELATIVE_NOISE * float(abs(hull["cost"]).sum())
    return _saved(result["total_uplift"]) >= noise + HALF_CENT * hull["total_uplift"].size


def where_it_goes(result: xr.Dataset) -> str:
    received = summed(result, "statement", "party")
    gains = received[MODIFIED] - received[HULL]
    gains["congestion rent"] = -_saved(whole_rent(result))
    moved = [
        words[int(gains[party] < 0)].format(about(abs(gains[party])))
        for party, words in CHANGES.items()
        if abs(gains[party]) >= HALF_CENT
    ]
    parts = {"participants": "uplift", "the grid": "ftr_uplift", "constraints": "constraint_uplift"}
    shares = [
        f"{about(saved)} for {who}"
        for who, name in parts.items()
        if abs(saved := _saved(result[name])) >= HALF_CENT
    ]
    total = about(_saved(result["total_uplift"]))
    said = f"The modified rule leaves {total} less uplift than the convex hull"
    said += f": {', '.join(shares)}." if len(shares) > 1 else "."
    return f"{said} Under it {', '.join(moved)}." if moved else said


def causes(result: xr.Dataset, rule: str, only: str | None = None) -> dict[str, str]:
    """By participant: a sentence on what holds it back. In a study, where it does so most."""
    if "held_back" not in result.dims:
        return {}
    names = ("rule", "participant", "snapshot", "by", "outage", "mw", "own_mw")
    table = pd.DataFrame({name: result[f"held_back_{name}"].values for name in names})
    table = table[(table["rule"] == rule) & ((table["participant"] == only) | (only is None))]
    table = table.assign(lost=abs(table["own_mw"] - table["mw"]))
    said = {}
    for participant, rows in table.groupby("participant", sort=False):
        worst = rows.loc[rows["lost"].idxmax()]
        same = rows[(rows["snapshot"] == worst["snapshot"]) & (rows["mw"] == worst["mw"])]
        limits = list(dict.fromkeys(zip(same["by"], same["outage"])))
        said[participant] = in_words(worst["snapshot"], worst["mw"], worst["own_mw"], limits)
    return said


def owed_less(result: xr.Dataset) -> pd.DataFrame:
    """Those whose uplift the modified rule lowers, or that it holds back: both uplifts, and why."""
    uplift = summed(result, "uplift", "participant")[[HULL, MODIFIED]]
    reasons = result["out_of_reach"].sel(rule=MODIFIED).fillna(0)
    reasons = reasons.max([dim for dim in reasons.dims if dim != "participant"]).to_series()
    saved = uplift[HULL] - uplift[MODIFIED]
    held = causes(result, MODIFIED)
    is_real = ~result["is_penalty"].values
    chosen = saved[((saved >= HALF_CENT) | (reasons > 0)) & is_real].sort_values(
        ascending=False, kind="stable"
    )
    why = [
        held.get(name) or IN_WORDS.get(Reason(int(reasons[name])), BY_PRICES)
        for name in chosen.index
    ]
    return uplift.loc[chosen.index].assign(why=why)


def _saved(values: xr.DataArray) -> float:
    return float((values.sel(rule=HULL) - values.sel(rule=MODIFIED)).sum())
