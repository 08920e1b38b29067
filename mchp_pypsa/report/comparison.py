"""The figures by which the literature compares pricing rules."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.settlement.money.bills import DAILY

LABELS = {
    "consumer_cost": "Consumers pay in all",
    "side_payments": "Paid on the side",
    "total_uplift": "Total uplift",
    "total_uplift_lower_bound": "Proven lower bound",
    "optimal_uplift_min": "Uplift at the optimum, at least",
    "optimal_uplift_max": "Uplift at the optimum, at most",
    "earlier_total_uplift": "Uplift in the earlier market",
    "consumer_cost_less_rent": "Consumers pay, with rent handed back",
    "unfunded": "Unfunded",
    "redispatch_up": "Redispatch up, MWh",
    "redispatch_down": "Redispatch down, MWh",
    "redispatch_cost": "Redispatch cost",
    "make_whole": "Losses that make-whole would pay",
    "losses": "All losses at market prices",
    "ftr_uplift": "FTR uplift",
    "congestion_rent": "Congestion rent",
    "earlier_rent": "Rent in the earlier market",
    "later_rent": "Rent in the later market",
    "load_payment": "Load payment",
    "ftr_payout": "Paid to the given FTRs",
    "ftr_shortfall": "FTR shortfall",
    "monthly_ftr_shortfall": "FTR shortfall, by month",
    "ftr_funding_ratio": "FTR funding ratio",
    "mean_price": "Mean price",
    "price_volatility": "Price volatility",
    "paradoxically_accepted": "Paradoxically accepted",
    "paradoxically_rejected": "Paradoxically rejected",
    "dual_value": "Dual value",
    "converged": "Converged",
    "seconds": "Seconds",
}
# The figures that are sums of a variable of another name.
VARIABLE = {"side_payments": "side_payment", "make_whole": "payable_loss", "losses": "make_whole"}
WHOLE_FROM = 10_000  # money, from which a table leaves out the cents


def comparison(result: xr.Dataset) -> pd.DataFrame:
    """One row for each rule, and for each scenario of a study. A failed day makes totals NaN."""
    kept = [dim for dim in ("scenario", "rule") if dim in result.dims]

    def total(values: xr.DataArray) -> xr.DataArray:
        return total_by(result, values, kept)

    series = mean_price(result)
    hours = _weights(result).sum("bus") * result["weighting"]
    sources = {name: VARIABLE.get(name, name) for name in LABELS}
    figures = {name: total(result[each]) for name, each in sources.items() if each in result}
    if "hedge" in result:
        figures["congestion_rent"] = total(whole_rent(result))
        figures["losses"] = total(result.get("daily_make_whole", result["make_whole"]))
    figures["mean_price"] = series.weighted(hours.fillna(0)).mean("snapshot")
    figures["price_volatility"] = series.weighted(result["weighting"].fillna(0)).std("snapshot")
    figures["converged"] = (result["converged"] == 1).all(set(result["converged"].dims) - set(kept))
    if "month" in result.dims:
        claims = result["monthly_ftr_payout"].clip(min=0).sum("ftr")
        unpaid = total(claims * (1 - result["monthly_ftr_funding_ratio"]))
        figures["ftr_funding_ratio"] = 1 - unpaid / total(claims).clip(min=1e-12)
    if "dispatch" in result:
        volume = abs(result["dispatch"])
        volume = (
            volume.groupby(result["snapshot_day"].rename("day")).max()
            if "day" in result.dims
            else volume.max("snapshot")
        )
        trades, is_real = volume > 1e-7 * volume.max(), ~result["is_penalty"]
        cent = 1e-7 * float(abs(result["cost"]).max()) + 1e-9
        figures["paradoxically_accepted"] = total(is_real & trades & (result["profit"] < -cent))
        if "daily_make_whole" in result:  # One window's profit covers another's loss.
            figures["paradoxically_accepted"] = total(result["daily_make_whole"] > cent)
        figures["paradoxically_rejected"] = total(
            is_real & ~trades & (result["own_best_profit"] > result["profit"] + cent)
        )
    columns = {name: figures[name].reset_coords(drop=True) for name in LABELS if name in figures}
    return xr.Dataset(columns).to_dataframe(kept)


def whole_rent(result: xr.Dataset) -> xr.DataArray:
    """In a later market, that over both."""
    return (
        result["earlier_rent"] + result["later_rent"]
        if "hedge" in result
        else result["congestion_rent"]
    )


def mean_price(result: xr.Dataset) -> xr.DataArray:
    """By snapshot, weighted by fixed load."""
    return result["price"].weighted(_weights(result)).mean("bus")


def total_by(result: xr.Dataset, values: xr.DataArray, kept: Sequence[str]) -> xr.DataArray:
    """The sum over all other dimensions: NaN if it is over a day that failed, or is not known.

    Other NaNs are labels that a day lacks, and count as nothing.
    """
    values = values.reset_coords(drop=True)
    is_unknown = xr.DataArray(False)
    if values.name == "payable_loss":  # which a result of an earlier release may not tell
        is_unknown = (values.isnull() & result["uplift"].notnull().variable).any(
            set(values.dims) - set(kept)
        )
    elif values.name in (*DAILY, "load_payment") and "consumer_cost" in result:
        is_unknown = result["consumer_cost"].isnull().reset_coords(drop=True)
        is_unknown = is_unknown.any(set(is_unknown.dims) - set(kept))
    total = values.sum([dim for dim in values.dims if dim not in kept])
    if "month" in kept:
        return values.sum(set(values.dims) - set(kept), skipna=False)
    if "day" in result.dims:
        failed = result["dual_value"].isnull().reset_coords(drop=True)
        if "rule" in failed.dims and "rule" not in values.dims:
            failed = failed.all("rule")
        is_unknown = is_unknown | failed.any(set(failed.dims) - set(total.dims))
    return total.where(~is_unknown) if is_unknown.any() else total


def summed(result: xr.Dataset, name: str, dim: str) -> pd.DataFrame:
    """A variable by (dim, rule), summed over every other dimension."""
    return by_rule(total_by(result, result[name], (dim, "rule")), dim)


def by_rule(values: xr.DataArray, dim: str) -> pd.DataFrame:
    table = values.transpose(dim, "rule").values
    return pd.DataFrame(table, values[dim].values, values["rule"].values)


def rounded(table: pd.DataFrame | pd.Series, name: str = "") -> Any:
    """As text. Beside a large sum of money, no figure has cents."""
    numbers = pd.DataFrame(table).select_dtypes(float).to_numpy()
    is_large = bool((abs(numbers[np.isfinite(numbers)]) >= WHOLE_FROM).any())
    return table.astype(object).map(lambda value: shown(value, name, cents=not is_large))


def about(money: float) -> str:
    """A sum of money in a sentence."""
    return shown(money, cents=abs(money) < WHOLE_FROM)


def shown(value: Any, name: str = "", cents: bool = True) -> str:
    """A figure as tables print it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "-∞"
    value = float(value)
    if name == "ftr_funding_ratio":
        return f"{value:.1%}"
    digits = 2 if cents else 0
    if "price" in name:
        digits = 3 if abs(value) >= 1 or abs(value) < 1e-9 else 5
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def _weights(result: xr.Dataset) -> xr.DataArray:
    return result["load"].fillna(0).clip(min=0) + 1e-12
