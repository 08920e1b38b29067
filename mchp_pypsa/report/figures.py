"""Figures of one market."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.report import style
from mchp_pypsa.report.comparison import LABELS, comparison, mean_price

MOST_UNITS = 30
MOST_POINTS = 3000  # in a line, past which a study shows daily means


def prices(result: xr.Dataset, bus: str | None = None, scenario: str | None = None) -> go.Figure:
    """Over time, at a bus or averaged over buses by load. With one snapshot, bus by bus.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    bus : str, optional
        By default, the mean over buses weighted by fixed load.
    scenario : str, optional
        A study's scenario. By default, the first.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the result lacks a name that is given.

    Examples
    --------
    >>> from mchp_pypsa import plots
    >>> result = mchp.price(mchp.read("borokhov-8"))
    >>> figure = plots.prices(result)
    """
    result = style.select(result, "scenario", scenario)
    if result.sizes["snapshot"] == 1 and bus is None:
        table = pd.DataFrame(
            result["price"].values[:, 0].T, result["bus"].values, result["rule"].values
        )
        if len(table) > style.MOST_BARS:
            table = table.agg(["min", "median", "max"]).rename(index="{} over buses".format)
        return style.bars(table, style.PRICE, [style.label(name, 20) for name in table.index])
    drawn = style.figure("Snapshot", style.PRICE)
    for name, under, line in style.by_rule(result):
        series = mean_price(under) if bus is None else style.select(under, "bus", bus)["price"]
        if "day" in result.dims and len(series) > MOST_POINTS:
            series = series.groupby(under["snapshot_day"]).mean()
        when, values, shape = style.steps(series, style.last_hours(result))
        drawn.add_scatter(x=when, y=values, name=name, mode="lines", line={**line, "shape": shape})
    return drawn.update_layout(showlegend=True, hovermode="x unified")


def commitment(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """Output as a share of its peak, for the participants that switch most and trade most.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    scenario : str, optional
        A study's scenario. By default, the first.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the result lacks a name that is given.

    Examples
    --------
    >>> from mchp_pypsa import plots
    >>> result = mchp.price(mchp.read("borokhov-8"))
    >>> figure = plots.commitment(result)
    """
    result = style.select(result, "scenario", scenario)
    result = result.isel(participant=~result["is_penalty"].values)
    status = result["status"].values
    mw = abs(result["dispatch"].values)
    switches = np.nansum(abs(np.diff(status, axis=0)), axis=0)
    energy = np.nansum(mw, axis=0)
    shown = np.lexsort((-energy, switches == 0))[:MOST_UNITS]
    shown = shown[np.argsort(-np.nanmean(status[:, shown], axis=0), kind="stable")]
    share = np.where(status > 0, mw / np.fmax(np.nanmax(mw, axis=0), 1e-9), np.nan)[:, shown].T
    drawn = style.figure("Snapshot", "", 150 + 18 * len(shown))
    rows = list(range(len(shown)))
    edges = style.edges(result.indexes["snapshot"], style.last_hours(result))
    drawn.add_heatmap(
        x=style.times(result.indexes["snapshot"]) if edges is None else edges,
        y=rows,
        z=(100 * share).round(),
        customdata=mw[:, shown].T.round(1),
        hovertemplate="%{customdata} MW<extra></extra>",
        hoverongaps=False,
        colorscale=[[0, "#c6dbef"], [1, "#08306b"]],
        zmin=0,
        zmax=100,
        ygap=2,
        colorbar={"title": {"text": "% of peak", "side": "right"}, "thickness": 10},
    )
    drawn.update_xaxes(
        showgrid=False,
        zeroline=False,
        dtick=1 if result.sizes["snapshot"] < 6 and result["snapshot"].dtype.kind == "i" else None,
    )
    names = style.short(result["participant"].values[shown])
    return drawn.update_yaxes(
        tickvals=rows, ticktext=names, autorange="reversed", showgrid=False, zeroline=False
    )


def uplifts(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """The participants with the most uplift.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    scenario : str, optional
        A study's scenario. By default, the first.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the result lacks a name that is given.

    Examples
    --------
    >>> from mchp_pypsa import plots
    >>> result = mchp.price(mchp.read("borokhov-8"))
    >>> figure = plots.uplifts(result)
    """
    result = style.select(result, "scenario", scenario)
    table = style.largest(result["uplift"].where(~result["is_penalty"]), "participant")
    return style.bars(table, "Uplift (currency)", style.short(table.index))


def congestion(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """The branches whose limits are worth the most: shadow price times the limiting flow.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    scenario : str, optional
        A study's scenario. By default, the first.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the result lacks a name that is given.

    Examples
    --------
    >>> from mchp_pypsa import plots
    >>> result = mchp.price(mchp.read("borokhov-8"))
    >>> figure = plots.congestion(result)
    """
    result = style.select(result, "scenario", scenario)
    table = style.largest(
        result["shadow_price"] * result["best_flow"] * result["weighting"], "branch"
    )
    return style.bars(table, "Value of the limit (currency)", style.short(table.index))


def funding(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """Congestion rent, beside what FTRs are owed or could be.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`, `settle` or `study`.
    scenario : str, optional
        A study's scenario. By default, the first.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the result lacks a name that is given.

    Examples
    --------
    >>> from mchp_pypsa import plots
    >>> result = mchp.price(mchp.read("borokhov-8"))
    >>> figure = plots.funding(result)
    """
    names = ["congestion_rent", "ftr_uplift", "ftr_payout", "ftr_shortfall"]
    table = (
        comparison(style.select(result, "scenario", scenario))
        .filter(names)
        .rename(columns=LABELS)
        .T
    )
    return style.bars(
        table,
        "Amount (currency)",
        [name.replace(" (", "<br>(").replace(" the ", "<br>") for name in table.index],
    )


def curves(result: xr.Dataset) -> go.Figure:
    """Supply and demand in a one-bus market's busiest snapshot, their hulls, and the prices.

    Parameters
    ----------
    result : xarray.Dataset
        From `price` or `settle`.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the market has several buses.

    Examples
    --------
    >>> from mchp_pypsa import plots
    >>> result = mchp.price(mchp.read("borokhov-3"))
    >>> figure = plots.curves(result)
    """
    if "step" not in result.dims:
        raise InputError("Supply and demand curves are drawn for a single market at one bus.")
    t = int(result["curve_mw"].attrs["snapshot_number"])
    steps = result[["curve_mw", "curve_price"]].to_dataframe()
    load = float(result["load"][t, 0])
    cleared = result["price"].values[:, t, 0]
    bids = steps[steps.curve.str.startswith("demand")]
    wanted = load + bids.curve_mw[bids.curve == "demand"].sum()
    reach = (
        min(max(steps.curve_mw[steps.curve == "supply"].sum(), wanted), 3 * wanted or np.inf) * 1.03
    )
    top = 1.15 * max(cleared.max(), bids.curve_price.max() if len(bids) else 0, 1e-9)
    top = max(top, min(steps.curve_price.max() * 1.1, 2.5 * top))
    drawn = style.figure("Volume (MW)", style.PRICE, 440)
    for name, colour in (("supply", "#1c2430"), ("demand", "#D55E00")):
        plain = None
        for suffix, dash in (("", "solid"), (" hull", "dot")):
            own = steps[steps.curve == name + suffix].groupby("curve_price").curve_mw.sum()
            own = own.sort_index(ascending=name == "supply")
            edges = np.r_[0, own.cumsum()] + load * (name == "demand")
            x, y = edges.repeat(2)[1:-1], own.index.to_numpy().repeat(2)
            if name == "demand":
                x, y = (
                    np.r_[load, x, edges[-1]],
                    np.r_[10 * top, y, min(0, steps.curve_price.min())],
                )
            else:
                x, y = np.r_[x, edges[-1]], np.r_[y, 10 * top]
            if plain is None or plain.shape != y.shape or not np.allclose(plain, y):
                line = {"color": colour, "dash": dash, "width": 2.5}
                drawn.add_scatter(x=x, y=y, name=name + suffix, mode="lines", line=line)
            plain = y
    for k, ((name, _, rule_line), price) in enumerate(zip(style.by_rule(result), cleared)):
        drawn.add_scatter(
            x=np.linspace(0, reach, 31),
            y=[price] * 31,
            name=name,
            mode="lines+markers",
            line={**rule_line, "width": 1},
            # Staggered markers keep equal prices apart, and apart from the curves.
            marker={"size": 9 * (np.arange(31) % 6 == (1 + 2 * k) % 6), "opacity": 1},
        )
    drawn.update_xaxes(range=[0, reach])
    return drawn.update_yaxes(range=[min(0, 1.1 * cleared.min()), top])
