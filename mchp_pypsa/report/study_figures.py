"""Figures of a study."""

import numpy as np
import plotly.graph_objects as go
import xarray as xr

from mchp_pypsa.report import groups, style
from mchp_pypsa.report.comparison import mean_price

POINTS = 400


def uplift_by_day(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """Each rule's total uplift. An open marker is a day on which the rule did not converge.

    Parameters
    ----------
    result : xarray.Dataset
        From `study`.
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
    >>> result = mchp.study(mchp.read("borokhov-9"), 1, rules="marginal", workers=0)
    >>> figure = plots.uplift_by_day(result)
    """
    result = style.select(result, "scenario", scenario)
    drawn = style.figure("Window" if "hedge" in result else "Day", "Total uplift (currency)")
    for name, under, line in style.by_rule(result):
        drawn.add_scatter(
            x=style.times(result.indexes["day"]),
            y=under["total_uplift"].values,
            name=name,
            mode="lines+markers",
            line=line,
            marker={"symbol": np.where(under["converged"], "circle", "circle-open"), "size": 7},
        )
    return drawn.update_layout(showlegend=True, hovermode="x unified").update_yaxes(
        rangemode="tozero"
    )


def price_duration(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """For how much of the time the load-weighted price is at least so high.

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
    >>> figure = plots.price_duration(result)
    """
    drawn = style.figure("Share of time (%)", style.PRICE)
    shares = np.linspace(0, 1, POINTS)
    for name, under, line in style.by_rule(style.select(result, "scenario", scenario)):
        price, hours = mean_price(under).values, under["weighting"].values
        known = ~np.isnan(price)
        if known.any():
            levels = np.quantile(
                price[known], 1 - shares, weights=hours[known], method="inverted_cdf"
            )
            drawn.add_scatter(x=100 * shares, y=levels, name=name, mode="lines", line=line)
    return drawn.update_layout(showlegend=True)


def gains(result: xr.Dataset, scenario: str | None = None) -> go.Figure:
    """What each carrier gains in all against the first rule, with side payments and charges.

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
    >>> figure = plots.gains(result)
    """
    table = groups.profits(style.select(result, "scenario", scenario))
    table = style.most_of(table.sub(table.iloc[:, 0], axis=0))
    drawn = style.bars(
        table,
        f"Gain over {style.label(table.columns[0])} (currency)",
        [style.label(name, 20) for name in table.index],
    )
    return drawn.update_traces(visible=False, selector=0)
