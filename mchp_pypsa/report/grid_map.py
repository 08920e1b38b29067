"""Prices and congested branches on a map."""

from typing import Any

import networkx as nx
import numpy as np
import plotly.graph_objects as go
import xarray as xr

from mchp_pypsa.market.labels import position
from mchp_pypsa.market.program import Array
from mchp_pypsa.report import style
from mchp_pypsa.report.comparison import shown

NAMED = 15  # buses, up to which each is labelled


def price_map(
    result: xr.Dataset, rule: str | None = None, snapshot: Any = None, scenario: str | None = None
) -> go.Figure:
    """In one snapshot, or on average. A branch is congested where its limit has a shadow price."""
    result = style.select(result, "scenario", scenario)
    if snapshot is not None:
        result = result.isel(snapshot=[position(result.indexes["snapshot"], "snapshot", snapshot)])
    means = (
        result["price"]
        .weighted(result["weighting"].fillna(0))
        .mean("snapshot")
        .to_dataset(name="price")
    )
    price = style.select(means, "rule", rule, -1)["price"].values
    bound = (
        (abs(style.select(result, "rule", rule, -1)["shadow_price"]) > 1e-6).sum("snapshot").values
    )
    buses = result.indexes["bus"]
    ends = np.array([buses.get_indexer(result[end].values) for end in ("bus0", "bus1")])
    xy, drawn = _places(result, ends), style.figure("", "", 480 if len(buses) > 5 else 340)
    for name, chosen, line in (
        ("branch", bound == 0, {"color": "#b4bcc8", "width": 1.2}),
        ("congested", bound > 0, {"color": "#D55E00", "width": 4}),
    ):
        x, y = (
            np.c_[axis[ends[:, chosen]].T, np.full(chosen.sum(), np.nan)].ravel() for axis in xy
        )
        drawn.add_scatter(x=x, y=y, name=name, mode="lines", line=line, hoverinfo="skip")
    middles = xy[:, ends[:, bound > 0]].mean(axis=1)
    notes = [
        f"{style.label(name)}: {count} snapshot(s)"
        for name, count in zip(result["branch"].values[bound > 0], bound[bound > 0])
    ]
    drawn.add_scatter(
        x=middles[0],
        y=middles[1],
        mode="markers",
        opacity=0,
        hovertext=notes,
        hoverinfo="text",
        showlegend=False,
    )
    low, high = float(price.min()), float(price.max())
    drawn.add_scatter(
        x=xy[0],
        y=xy[1],
        mode="markers+text" if len(buses) <= NAMED else "markers",
        text=[
            f"{style.label(name, 24)}<br>{shown(value, 'price')}"
            for name, value in zip(buses, price)
        ],
        textposition="top center",
        cliponaxis=False,
        hoverinfo="text",
        showlegend=False,
        marker={
            **{"color": price, "colorscale": "Cividis", "cmin": low, "cmax": max(high, low + 0.01)},
            "line": {"color": "#1c2430", "width": 0.5},
            **{"size": 22 if len(buses) <= NAMED else 11 if len(buses) < 300 else 5},
            "colorbar": {"title": {"text": style.PRICE, "side": "right"}, "thickness": 10},
        },
    )
    pad = 0.22 if len(buses) <= NAMED else 0.04
    spans = [
        [axis.min() - pad * (np.ptp(axis) or 1), axis.max() + pad * (np.ptp(axis) or 1)]
        for axis in xy
    ]
    return drawn.update_xaxes(visible=False, range=spans[0]).update_yaxes(
        visible=False, range=spans[1]
    )


def _places(result: xr.Dataset, ends: Array) -> Array:
    """The buses' own coordinates, or a layout where they have none."""
    given = np.nan_to_num([result["x"].values, result["y"].values])
    if np.ptp(given, axis=1).any():
        return given
    graph = nx.Graph()
    graph.add_nodes_from(range(given.shape[1]))
    graph.add_edges_from(ends.T)
    small = len(graph) <= 300 and nx.is_connected(graph)
    layout = nx.kamada_kawai_layout(graph) if small else nx.spring_layout(graph, seed=0)
    return np.array([layout[k] for k in graph]).T.round(4)
