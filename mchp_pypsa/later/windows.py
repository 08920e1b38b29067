"""Clearing one window of a later market, and what to do where it cannot keep to the earlier one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from scipy import sparse

from mchp_pypsa import internals
from mchp_pypsa.built_market import BuiltMarket
from mchp_pypsa.errors import InfeasibleError, SolverError, listed
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.later.columns import nearest_program
from mchp_pypsa.later.storage import Tables, with_levels
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.infeasibility import ROUGH_GAP, SECONDS

SAME_LEVEL = 1e-4  # MWh
TO_FREE = (
    "To let the commitment change, give recommit='all' (--recommit all), or give fast_start to "
    "single units."
)

Outcome = TypeVar("Outcome")
Builder = Callable[[pypsa.Network], BuiltMarket]


class Window(NamedTuple):
    """What some snapshots of a later market keep to."""

    positions: xr.Dataset
    levels: Tables  # of storage, at its ends
    statuses: Tables  # that its network holds, and would not by itself


def keeping_to(
    window: Window,
    n: pypsa.Network,
    build: Builder,
    clear: Callable[[pypsa.Network, list[str]], Outcome],
) -> Outcome:
    """Clear at the window's levels, or if no dispatch has them, at the nearest that one has.

    `clear` is also given notices.
    """
    levels = window.levels
    try:
        if not levels:
            return clear(n, [])
        with suppress(InfeasibleError):
            return clear(with_levels(n, levels), [])
        reached = _nearest(build(n), "state_of_charge", levels, Clock())
        missed = [
            name
            for kind, table in reached.items()
            for name in table
            if (abs(table[name] - levels[kind][name]) > SAME_LEVEL).any()
        ]
        said = (
            f"The storage {listed(missed)} cannot always reach its earlier level, and ends "
            "nearest it."
        )
        return clear(with_levels(n, reached), [said] if missed else [])
    except InfeasibleError as error:
        if window.statuses:
            error.args = (f"{error}\n{_held_in_the_way(n, window.statuses, build)}",)
        raise


def _held_in_the_way(n: pypsa.Network, statuses: Tables, build: Builder) -> str:
    """Names the fewest changes of the held commitment that a quick search finds to be enough."""
    free = internals.network_copy(n)
    for kind, table in statuses.items():
        own = np.where(table.isna(), attributes.dense(n, kind, "status_set", table.columns), np.nan)
        attributes.set_series(free, kind, "status_set", pd.DataFrame(own, columns=table.columns))
    try:
        nearest = _nearest(build(free), "status", statuses, Clock(SECONDS), mip_rel_gap=ROUGH_GAP)
    except SolverError:
        return f"Units are held to the earlier market's commitment. {TO_FREE}"
    changes = [
        f"{kind} '{name}' is held {'on' if held[t] else 'off'} at snapshot {t}"
        for kind, table in nearest.items()
        for name, held in statuses[kind].items()
        for t in held.index[abs(table[name] - held) > 0.5][:1]
    ]
    if not changes:
        return "Freeing the commitment that the earlier market has fixed would not help."
    more = f", and so are {len(changes) - 5} more" if len(changes) > 5 else ""
    return f"By the earlier market's commitment, {'; '.join(changes[:5])}{more}. {TO_FREE}"


def _nearest(
    built: BuiltMarket, name: str, wanted: Tables, clock: Clock, **settings: Any
) -> Tables:
    """The values of one of a result's tables that a dispatch can have, nearest the `wanted` ones.

    None at all if the market is infeasible whatever they are, which clearing then explains.
    """
    market = built.auction.market
    labels, count = market.labels, len(market.hours)
    names = labels.participants.append(labels.components)
    widths = len(labels.participants), len(labels.components)
    cells = np.c_[
        np.arange(count * widths[0]).reshape(count, -1),
        count * widths[0] + np.arange(count * widths[1]).reshape(count, -1),
    ]
    readings = [market.readings[each] for each in (name, f"component_{name}")]
    reading = sparse.vstack(readings, format="csr")
    unit = 1.0 if name == "status" else market.scale.power
    at = {
        kind: cells[:, names.get_indexer(attributes.labelled(kind, pd.Index(table.columns)))]
        for kind, table in wanted.items()
    }
    values = np.full(reading.shape[0], np.nan)
    for kind, table in wanted.items():
        values[at[kind]] = table.to_numpy() / unit
    free_of_cost = replace(market.whole, cost=0 * market.whole.cost)
    found = solve(nearest_program(free_of_cost, reading, values, 1.0), clock, **settings)
    if not found.found:
        if clock.expired:
            raise SolverError("Time ran out.")
        return {}
    reached = reading @ found.x[: market.program.size] * unit
    return {kind: table.mask(table.notna(), reached[at[kind]]) for kind, table in wanted.items()}
