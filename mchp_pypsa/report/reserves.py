"""Reserves and interfaces in tables and in words."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import xarray as xr

from mchp_pypsa.report import style
from mchp_pypsa.report.comparison import by_rule, shown, summed
from mchp_pypsa.settlement.receipts import SPINNING

LEAST = 0.005  # MWh or money that is worth a word


def has_reserves(result: xr.Dataset) -> bool:
    return "requirement_price" in result or "reserve_price" in result


def _prices(result: xr.Dataset) -> xr.DataArray:
    """By requirement, the plain one included."""
    parts = [result["requirement_price"]] if "requirement_price" in result else []
    if "reserve_price" in result:
        parts.append(result["reserve_price"].expand_dims(requirement=[SPINNING]))
    return xr.concat([part.reset_coords(drop=True) for part in parts], "requirement")


def mean_prices(result: xr.Dataset) -> pd.DataFrame:
    """By (requirement, rule), per MW and hour."""
    prices = _prices(result)
    over = [dim for dim in prices.dims if dim not in ("requirement", "rule")]
    return by_rule(prices.weighted(result["weighting"].fillna(0)).mean(over), "requirement")


def price_figures(result: xr.Dataset) -> dict[str, go.Figure]:
    """Each requirement's price over time, under each rule."""
    prices = _prices(result)
    found = {}
    for k, name in enumerate(prices["requirement"].values):
        drawn = found[str(name)] = style.figure("Snapshot", "Price per MW and hour")
        for rule, under, line in style.by_rule(prices.isel(requirement=k).to_dataset(name="price")):
            when, values, shape = style.steps(under["price"], style.last_hours(result))
            drawn.add_scatter(
                x=when, y=values, name=rule, mode="lines", line={**line, "shape": shape}
            )
        drawn.update_layout(showlegend=True, hovermode="x unified")
    return found


def holding(own: xr.Dataset) -> str:
    """What one participant was told to hold, as a sentence that begins with a space."""
    hours = own["weighting"]
    means = {}
    if "reserve" in own and not own["participant"].item().startswith("Variable:"):
        means[SPINNING] = float(own["reserve"].weighted(hours).mean())
    if "reserve_held" in own:
        means |= own["reserve_held"].weighted(hours).mean("snapshot").to_series().to_dict()
    parts = [f"{shown(mw)} MW of {name}" for name, mw in means.items() if mw >= LEAST]
    on_average = " on average" * (own.sizes["snapshot"] > 1)
    return f" It held{on_average} {', '.join(parts)}." if parts else ""


def prices_at(under: xr.Dataset, bus: int) -> str:
    """The reserve prices at a bus in one snapshot under one rule, or nothing to say."""
    prices = {SPINNING: float(under["reserve_price"])} if "reserve_price" in under else {}
    if "product_price" in under:
        prices |= under["product_price"].isel(bus=bus).to_series().to_dict()
    parts = [
        f"{shown(price, 'price')} for {name}" for name, price in prices.items() if price > 1e-9
    ]
    said = [f"A MW of reserve here earns {', '.join(parts)} an hour."] * bool(parts)
    if "requirement_shortfall" in under:
        short = under["requirement_shortfall"].to_series()
        missed = [f"{name} by {shown(mw)} MW" for name, mw in short[short >= LEAST].items()]
        said += [f"The dispatch misses the requirement {', '.join(missed)}."] * bool(missed)
    return " ".join(said)


def interfaces(result: xr.Dataset) -> pd.DataFrame:
    """Each interface's part of the congestion rent by rule, after its greatest flow either way."""
    table = summed(result, "interface_rent", "interface")
    flow = result["interface_flow"]
    over = [dim for dim in flow.dims if dim != "interface"]
    table.insert(0, "least MW", np.asarray(flow.min(over)))
    table.insert(1, "most MW", np.asarray(flow.max(over)))
    return table
