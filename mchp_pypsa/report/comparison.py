"""The figures by which the literature compares pricing rules."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

LABELS = {
    "total_uplift": "Total uplift",
    "total_uplift_lower_bound": "Proven lower bound",
    "optimal_uplift_min": "At the optimum, at least",
    "optimal_uplift_max": "At the optimum, at most",
    "make_whole": "Make-whole payments",
    "ftr_uplift": "FTR uplift",
    "congestion_rent": "Congestion rent",
    "load_payment": "Load payment",
    "ftr_payout": "Owed to the given FTRs",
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


def comparison(result: xr.Dataset) -> pd.DataFrame:
    """One row for each rule, and for each scenario of a study. A failed day makes totals NaN."""
    kept = [dim for dim in ("scenario", "rule") if dim in result.dims]

    def total(values: xr.DataArray) -> xr.DataArray:
        return known_total(result, values.sum([dim for dim in values.dims if dim not in kept]))

    series = mean_price(result)
    hours = _weights(result).sum("bus") * result["weighting"]
    figures = {name: total(result[name]) for name in LABELS if name in result}
    figures["mean_price"] = series.weighted(hours.fillna(0)).mean("snapshot")
    figures["price_volatility"] = series.weighted(result["weighting"].fillna(0)).std("snapshot")
    figures["converged"] = (result["converged"] == 1).all(set(result["converged"].dims) - set(kept))
    if "month" in result.dims:
        claims = result["monthly_ftr_payout"].clip(min=0).sum("ftr")
        unpaid = total(claims * (1 - result["monthly_ftr_funding_ratio"]))
        figures["ftr_funding_ratio"] = 1 - unpaid / total(claims).clip(min=1e-12)
    if "optimal_uplift_max" in result:  # which a day from an earlier release lacks
        most = result["optimal_uplift_max"].fillna(np.inf + result["total_uplift"])
        figures["optimal_uplift_max"] = total(most)
    if "dispatch" in result:
        volume = abs(result["dispatch"])
        volume = (
            volume.groupby(result["snapshot_day"].rename("day")).max()
            if "day" in result.dims
            else volume.max("snapshot")
        )
        trades = volume > 1e-7 * volume.max()
        cent = 1e-7 * float(abs(result["cost"]).max()) + 1e-9
        figures["paradoxically_accepted"] = total(trades & (result["profit"] < -cent))
        figures["paradoxically_rejected"] = total(
            ~trades & (result["own_best_profit"] > result["profit"] + cent)
        )
    columns = {name: figures[name].reset_coords(drop=True) for name in LABELS if name in figures}
    return xr.Dataset(columns).to_dataframe(kept)


def mean_price(result: xr.Dataset) -> xr.DataArray:
    """By snapshot, weighted by fixed load."""
    return result["price"].weighted(_weights(result)).mean("bus")


def known_total(result: xr.Dataset, total: xr.DataArray) -> xr.DataArray:
    """NaN where the sum is over a day that failed. Other NaNs are labels that a day lacks."""
    if "day" not in result.dims or "day" in total.dims or "month" in total.dims:
        return total
    failed = result["dual_value"].isnull().reset_coords(drop=True)
    if "rule" not in total.dims and "rule" in failed.dims:
        failed = failed.all("rule")
    failed = failed.any(set(failed.dims) - set(total.dims))
    return total.where(~failed) if failed.any() else total


def summed(result: xr.Dataset, name: str, dim: str) -> pd.DataFrame:
    """A variable by (dim, rule), summed over every other dimension."""
    others = [each for each in result[name].dims if each not in (dim, "rule")]
    return by_rule(known_total(result, result[name].sum(others, skipna=dim != "month")), dim)


def by_rule(values: xr.DataArray, dim: str) -> pd.DataFrame:
    table = values.transpose(dim, "rule").values
    return pd.DataFrame(table, values[dim].values, values["rule"].values)


def shown(value: Any, name: str = "") -> str:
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
    digits = 2 if "price" not in name else 3 if abs(value) >= 1 or abs(value) < 1e-9 else 5
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def _weights(result: xr.Dataset) -> xr.DataArray:
    return result["load"].fillna(0).clip(min=0) + 1e-12
