"""The working copy of a network: its fixed loads, and lost load on offer if asked for."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import LOST_LOAD

UNSERVING = ("Load", "ShuntImpedance", "GlobalConstraint")


def network_copy(n: pypsa.Network) -> pypsa.Network:
    """A copy without the linopy model, which cannot be copied once solved."""
    # pandas copies on write, so the tables themselves need not be copied.
    tables = [
        table
        for each in n.components.values()
        for table in (each.static, *each.dynamic.values(), *each.piecewise.values())
    ]
    ready: dict[int, Any] = {id(table): table.copy(deep=False) for table in tables}
    ready |= {id(each.ctype): each.ctype for each in n.components.values()}
    return copy.deepcopy(n, ready | {id(n._model): None})


def drop_idle(n: pypsa.Network) -> None:
    """PyPSA trips where every line, say, is inactive, and on an inactive unit's energy limits."""
    units = n.c["Generator"].static
    units.loc[~units.active, ["e_sum_min", "e_sum_max"]] = -math.inf, math.inf
    for kind in (*attributes.TRADERS, *attributes.CONTROLLABLE, *attributes.PASSIVE):
        static = n.c[kind].static
        if len(static) and not static.active.any():
            n.remove(kind, static.index)


def fixed_demand(n: pypsa.Network, net: bool = True) -> pd.DataFrame:
    """Fixed load by snapshot and bus: `net` of the loads that inject, or else without them."""
    loads = attributes.active(n, "Load")
    taken = _taken(n, loads) if net else _taken(n, loads).clip(min=0)
    by_bus = pd.DataFrame(taken.T, loads.bus, n.snapshots).groupby(level=0).sum()
    return by_bus.reindex(n.c["Bus"].static.index, fill_value=0.0).T


def _taken(n: pypsa.Network, loads: pd.DataFrame) -> Array:
    return attributes.dense(n, "Load", "p_set", loads.index) * -loads.sign.to_numpy()


@contextmanager
def without_stranded_loads(n: pypsa.Network) -> Iterator[None]:
    """PyPSA builds no model if a bus has only loads. Their balances are added on compiling."""
    tables = [attributes.active(n, c.name) for c in n.components if c.name not in UNSERVING]
    served = {bus for table in tables for bus in table.filter(regex=r"^bus\d*$").to_numpy().ravel()}
    loads = n.c["Load"].static
    stranded = loads.active & ~loads.bus.isin(served)
    loads.loc[stranded, "active"] = False
    yield
    n.c["Load"].static.loc[stranded, "active"] = True


def offer_lost_load(n: pypsa.Network, value: float | None) -> list[str]:
    """Let fixed load be shed, as a generator that costs the value of lost load. Returns notices.

    With `value` that is all load, bus by bus, and else each load that has a value of its own.
    """
    loads = attributes.active(n, "Load")
    own = attributes.dense(n, "Load", "value_of_lost_load", loads.index)
    if value is None:
        demand = pd.DataFrame(_taken(n, loads) * np.isfinite(own), n.snapshots, loads.index)
        _add_lost_load(n, demand, loads.bus.to_numpy(), np.where(np.isfinite(own), own, 0.0))
        return []
    demand = fixed_demand(n, net=False)
    _add_lost_load(n, demand, demand.columns.to_numpy(), np.full(demand.shape, value))
    if (np.isfinite(own) & (own != value)).any():
        return [f"Load is shed at {value:g}, not at the loads' own value_of_lost_load."]
    return []


def _add_lost_load(n: pypsa.Network, demand: pd.DataFrame, buses: Array, cost: Array) -> None:
    if (peak := demand.max().to_numpy()).any():  # A participant's own load is its own affair.
        peak = peak * np.isin(buses, priced_buses(n))
    names = pd.Index([f"lost load at {name}" for name in demand.columns[peak > 0]], dtype=object)
    for name in names.intersection(n.c["Generator"].static.index):
        raise InputError(f"Lost load is offered as the Generator '{name}'. Rename yours.")
    if len(names):
        shares = demand.to_numpy()[:, peak > 0].clip(min=0) / peak[peak > 0]
        costs = pd.DataFrame(cost[:, peak > 0], n.snapshots, names)
        n.add(
            "Generator",
            names,
            bus=buses[peak > 0],
            p_nom=peak[peak > 0],
            p_max_pu=pd.DataFrame(shares, n.snapshots, names),
            marginal_cost=costs if (costs.nunique() > 1).any() else costs.iloc[0].to_numpy(),
            carrier=LOST_LOAD,
        )
