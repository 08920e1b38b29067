"""Storage ends each window of a later market at the earlier market's level, where it can.

A short window sees no value in what is left stored, and would else empty every store at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from scipy import sparse

from mchp_pypsa import internals
from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.errors import InfeasibleError, listed
from mchp_pypsa.formulation.interop.solved_network import of_kind
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.later.columns import nearest_program
from mchp_pypsa.later.earlier import LaterOptions
from mchp_pypsa.solve.backend.solver import solve

SET_LEVEL = {"StorageUnit": "state_of_charge_set", "Store": "e_set"}
SAME_LEVEL = 1e-4  # MWh

Levels = dict[str, pd.DataFrame]  # by kind of storage: MWh by (snapshot, name), NaN where free
Outcome = TypeVar("Outcome")


class Window(NamedTuple):
    """What one window of a study keeps to."""

    positions: xr.Dataset
    levels: Levels


def levels_at(
    n: pypsa.Network, positions: xr.Dataset, ends: Sequence[int], options: LaterOptions
) -> Levels:
    """The earlier levels in these snapshots, unless the network sets its own there.

    With every unit free, storage ends the earlier market's last snapshot on its own terms.
    """
    if not any(name.endswith("state_of_charge") for name in map(str, positions)):
        return {}
    marks = np.isin(np.arange(len(n.snapshots)), ends)
    marks &= ~(positions["is_last"].values.astype(bool) & (options.recommit == "all"))
    levels = {}
    for kind, attribute in SET_LEVEL.items():
        names = attributes.active(n, kind).index
        earlier = of_kind(positions, "state_of_charge", kind).reindex(columns=names)
        is_free = np.isnan(attributes.dense(n, kind, attribute, names))
        table = (
            earlier.where(marks[:, None] & is_free).set_axis(n.snapshots).dropna(axis=1, how="all")
        )
        if not table.empty:
            levels[kind] = table
    return levels


def final_levels(n: pypsa.Network, positions: xr.Dataset, options: LaterOptions) -> Levels:
    return levels_at(n, positions, [len(n.snapshots) - 1], options)


def as_reached(levels: Levels, result: xr.Dataset) -> Levels:
    """The result's own levels, in the same cells."""
    return {
        kind: table.mask(
            table.notna(), of_kind(result, "state_of_charge", kind)[table.columns].to_numpy()
        )
        for kind, table in levels.items()
    }


def with_levels(n: pypsa.Network, levels: Levels) -> pypsa.Network:
    n = internals.network_copy(n) if levels else n
    for kind, table in levels.items():
        own = attributes.dense(n, kind, SET_LEVEL[kind], table.columns)
        attributes.set_series(n, kind, SET_LEVEL[kind], table.mask(table.isna(), own))
    return n


def at_nearest_levels(
    n: pypsa.Network,
    levels: Levels,
    build: Callable[[pypsa.Network], BuiltMarket],
    clear: Callable[[pypsa.Network, list[str]], Outcome],
) -> Outcome:
    """Clear at these levels, or if no dispatch has them, at the nearest that one has.

    `clear` is also given notices.
    """
    try:
        return clear(with_levels(n, levels), [])
    except InfeasibleError:
        if not levels:
            raise
    reached = _reachable(build(n), levels)
    missed = [
        name
        for kind, table in reached.items()
        for name in table
        if (abs(table[name] - levels[kind][name]) > SAME_LEVEL).any()
    ]
    said = (
        f"The storage {listed(missed)} cannot always reach its earlier level, and ends nearest it."
    )
    return clear(with_levels(n, reached), [said] * bool(missed))


def _reachable(built: BuiltMarket, levels: Levels) -> Levels:
    """None at all if the market is infeasible whatever the levels, which clearing then explains."""
    market = built.auction.market
    labels, count = market.labels, len(market.hours)
    names = labels.participants.append(labels.components)
    readings = [market.readings[name] for name in ("state_of_charge", "component_state_of_charge")]
    widths = len(labels.participants), len(labels.components)
    cells = np.c_[
        np.arange(count * widths[0]).reshape(count, -1),
        count * widths[0] + np.arange(count * widths[1]).reshape(count, -1),
    ]
    reading = sparse.vstack(readings, format="csr")
    at = {
        kind: cells[:, names.get_indexer(attributes.labelled(kind, table.columns))]
        for kind, table in levels.items()
    }
    wanted = np.full(reading.shape[0], np.nan)
    for kind, table in levels.items():
        wanted[at[kind]] = table.to_numpy() / market.scale.power
    free_of_cost = replace(market.whole, cost=0 * market.whole.cost)
    found = solve(nearest_program(free_of_cost, reading, wanted, 1.0))
    if not found.found:
        return {}
    reached = reading @ found.x[: market.program.size] * market.scale.power
    return {kind: table.mask(table.notna(), reached[at[kind]]) for kind, table in levels.items()}
