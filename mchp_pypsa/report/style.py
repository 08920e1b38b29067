"""One look for all figures."""

import html
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import xarray as xr

from mchp_pypsa.errors import unknown
from mchp_pypsa.report import comparison
from mchp_pypsa.settlement.upgrade import upgraded

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes repeat the cue.
COLOURS = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
DASHES = ("dot", "solid", "dash", "dashdot", "longdash")
PRICE = "Price (currency/MWh)"
MOST_BARS = 10


def label(name: object, longest: int = 200) -> str:
    """Plotly reads tags and %{...} in text, so names are escaped."""
    text = str(name) if len(str(name)) <= longest else f"{str(name)[: longest - 1]}…"
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def short(names: Iterable[object]) -> list[str]:
    return [label(str(name).split(":", 1)[-1], 20) for name in names]


def times(index: pd.Index) -> Any:
    return index if index.dtype.kind in "iufM" else [label(each) for each in index]


def edges(index: pd.Index, last_hours: float) -> Any:
    """Where each snapshot begins, and where the last one ends. None if snapshots are only names."""
    if index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return None
    alone = pd.Timedelta(hours=last_hours) if index.dtype.kind == "M" else 1
    return index.append(
        pd.Index([index[-1] + (index[-1] - index[-2] if len(index) > 1 else alone)])
    )


def steps(series: xr.DataArray, last_hours: float) -> tuple[Any, Any, str]:
    """The x, y and shape of a line that holds each price from its snapshot's start to the next."""
    index, values = series.indexes[series.dims[0]], series.values
    if (when := edges(index, last_hours)) is None:
        return times(index), values, "hvh"
    return when, np.r_[values, values[-1]], "hv"


def last_hours(result: xr.Dataset) -> float:
    return float(result["weighting"].fillna(1)[-1])


def by_rule(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset, dict[str, str]]]:
    """Each rule's name, its part of the result, and its line."""
    for k, rule in enumerate(result["rule"].values):
        line = {"color": COLOURS[k % len(COLOURS)], "dash": DASHES[k % len(DASHES)]}
        yield label(rule), result.isel(rule=k), line


def select(result: xr.Dataset, dim: str, name: str | None, default: int = 0) -> xr.Dataset:
    result = upgraded(result)
    if dim not in result.dims:
        return result
    if name is not None and name not in result[dim].values:
        raise unknown(dim, name, result[dim].values)
    return result.isel({dim: default}) if name is None else result.sel({dim: name})


def figure(x: str, y: str, height: int = 380) -> go.Figure:
    axis = {"gridcolor": "#e4e7eb", "zerolinecolor": "#aab", "automargin": True}
    layout = {
        "template": "none",
        "height": height,
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": "#1c2430"},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "xaxis": {"title": {"text": x, "standoff": 8}, **axis},
        "yaxis": {"title": {"text": y, "standoff": 8}, **axis},
    }
    return go.Figure(layout=layout)


def bars(table: pd.DataFrame, title: str, names: list[str]) -> go.Figure:
    """Horizontal bars, a group for each row and a colour for each column."""
    drawn = figure(title, "", 110 + 20 * table.shape[1] + len(table) * (14 + 11 * table.shape[1]))
    rows = list(range(len(table)))
    for k, column in enumerate(table):
        marker = {"color": COLOURS[k % len(COLOURS)]}
        hover = {"hovertext": [label(name) for name in table.index], "hoverinfo": "text+x+name"}
        drawn.add_bar(
            x=table[column], y=rows, orientation="h", name=label(column), marker=marker, **hover
        )
    drawn.update_yaxes(
        tickvals=rows, ticktext=names, autorange="reversed", showgrid=False, zeroline=False
    )
    return drawn.update_layout(showlegend=True)


def largest(values: xr.DataArray, dim: str) -> pd.DataFrame:
    """By (dim, rule), summed over the time that was priced: the few rows that matter most."""
    return most_of(comparison.by_rule(values.sum(set(values.dims) - {dim, "rule"}), dim))


def most_of(table: pd.DataFrame) -> pd.DataFrame:
    size = table.abs().max(axis=1)
    return table.loc[size[size >= 0.005].nlargest(MOST_BARS).index]
