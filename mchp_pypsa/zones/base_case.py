"""Generation shift keys, and the forecast of flows from which a flow-based domain starts."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.constraints.lost_load import CARRIER, SPILLED
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE
from mchp_pypsa.formulation.network.working_copy import fixed_demand
from mchp_pypsa.market.align import aligned
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.settlement.result_files import read_result
from mchp_pypsa.tables.times import Times
from mchp_pypsa.zones.assignment import by_bus

DISPATCHABLE, FLAT = "dispatchable", "flat"
UNLIMITED = 1e7  # MW, in place of an infinite capacity


def shift_weights(n: pypsa.Network, shift_keys: Any, grid: pd.Index) -> pd.Series:
    """By bus of the grid. A bus's shift key is its share of its zone's weights."""
    if isinstance(shift_keys, str) and shift_keys == FLAT:
        return pd.Series(1.0, grid)
    if isinstance(shift_keys, str) and shift_keys == DISPATCHABLE:
        return _dispatchable_capacity(n, grid)
    given = by_bus(n, shift_keys, "shift_keys", "weight").reindex(grid).fillna(0.0)
    weights = pd.to_numeric(given, errors="coerce")
    if len(bad := grid[~((weights >= 0) & (weights < np.inf))]):
        raise InputError(f"shift_keys: the weight of the bus {listed(bad)} is no number from 0 up.")
    return weights.astype(float)


def _generators(n: pypsa.Network) -> pd.DataFrame:
    """Without those that only stand for a penalty."""
    static = attributes.active(n, "Generator")
    return static[~static.carrier.isin([CARRIER, SPILLED])]


def _dispatchable_capacity(n: pypsa.Network, grid: pd.Index) -> pd.Series:
    """Of committable generators, those that no series limits, storage, and links from outside."""
    static = _generators(n)
    least, most = attributes.output_range(n, static.index)
    is_set = ~np.isnan(attributes.dense(n, "Generator", "p_set", static.index)).all(axis=0)
    is_free = (most == most[0]).all(axis=0) & (least < most).any(axis=0) & ~is_set
    shifts = (static.committable | is_free) & (static.sign > 0)
    storage = attributes.active(n, "StorageUnit")
    parts = [
        pd.Series((most.max(axis=0) * static.sign).to_numpy(), static.bus)[shifts.to_numpy()],
        pd.Series(storage.p_nom.to_numpy(), storage.bus),
    ]
    for kind, factor in zip(CONTROLLABLE, ("efficiency", "rate1")):
        links = attributes.active(n, kind)
        links = links[~links.bus0.isin(grid)]
        parts.append(pd.Series((links.p_nom * links.get(factor, 1.0)).to_numpy(), links.bus1))
    capacity = pd.concat(parts).astype(float).clip(0, UNLIMITED)
    return capacity.groupby(level=0).sum().reindex(grid, fill_value=0.0)


def merit_order_injections(n: pypsa.Network, buses: pd.Index, area: Array) -> Array:
    """By (bus, snapshot): each synchronous area's load, served at least cost with no grid.

    Units have no commitment, and storage and links rest. Offers at one price share pro rata.
    """
    static = _generators(n)
    static = static[static.bus.isin(buses)]
    least, most = attributes.output_range(n, static.index)
    least = np.where(static.committable, np.minimum(least, 0), least)
    p_set = attributes.dense(n, "Generator", "p_set", static.index)
    sign = static.sign.to_numpy()
    ends = np.where(np.isnan(p_set), [least, most], p_set).clip(-UNLIMITED, UNLIMITED)
    price = _average_cost(n, static.index, ends[1]) / sign
    low, high = np.sort(ends * sign, axis=0)
    at = buses.get_indexer(static.bus)

    injections = -fixed_demand(n)[buses].to_numpy(float).T
    for t, output in enumerate(low.copy()):
        for own in (area[at] == each for each in np.unique(area[at])):
            wanted = -injections[area == area[at[own][0]], t].sum() - low[t, own].sum()
            step = np.unique(price[t, own], return_inverse=True)[1]
            room = (high - low)[t, own]
            width = np.bincount(step, room)
            taken = (wanted - width.cumsum() + width).clip(0, width)
            output[own] += room * (taken / np.where(width > 0, width, 1.0))[step]
        injections[:, t] += np.bincount(at, output, len(buses))
    return injections


def _average_cost(n: pypsa.Network, names: pd.Index, mw: Array) -> Array:
    """By (snapshot, generator): per MWh at this output, without starts."""

    def values(attribute: str) -> Array:
        return np.nan_to_num(attributes.dense(n, "Generator", attribute, names))

    cost = values("marginal_cost")
    curves = n.c["Generator"].piecewise.get("marginal_cost", pd.DataFrame())
    for name in names.intersection(curves.columns.get_level_values(0)):
        p_pu, slope = curves[name][["p_pu", "marginal_cost"]].dropna().to_numpy().T
        cost[:, names.get_loc(name)] = np.diff(p_pu) @ slope[1:] / (np.ptp(p_pu) or 1.0)
    hourly = values("stand_by_cost") * n.c["Generator"].static.committable[names].to_numpy()
    for kink, rise in zip(*attributes.cost_steps(n, names)):
        hourly += np.nan_to_num(rise * (mw - kink).clip(min=0))
    return cost + values("marginal_cost_quadratic") * mw + hourly / np.where(mw > 0, mw, np.inf)


def given_flows(base_case: Any, n: pypsa.Network, branches: pd.Index) -> Array:
    """By (branch, snapshot), from a result or a solved network of the nodal market."""
    if isinstance(base_case, str | os.PathLike):
        base_case = read_result(Path(base_case))
    if isinstance(base_case, xr.Dataset) and "flow" in base_case:
        flows = base_case["flow"]
        if "scenario" in flows.dims:
            raise InputError(
                "base_case has several scenarios. Choose one, with .sel(scenario=...)."
            )
        table, stated = flows.transpose("snapshot", "branch").to_pandas(), base_case.attrs
    elif isinstance(base_case, pypsa.Network) and base_case.is_solved:
        tables = (
            base_case.c[kind].dynamic["p0"].reindex(columns=base_case.c[kind].static.index)
            for kind in PASSIVE
        )
        # PyPSA saves no column for a flow that is always zero.
        labelled = [table.add_prefix(f"{kind}:") for kind, table in zip(PASSIVE, tables)]
        table, stated = pd.concat(labelled, axis=1).fillna(0.0), base_case.meta
    else:
        raise InputError("base_case must be a result with flows, or a solved nodal network.")
    market, what = Times(n.snapshots, n.meta), "base_case and the network"
    table = table.set_axis(market.from_market(Times(table.index, stated), what))
    table = table.loc[:, table.columns.isin(branches)]
    return aligned(table, "The flows of base_case", snapshot=n.snapshots, branch=branches).T
