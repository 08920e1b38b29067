"""The working copy of a network: capacities fixed, and lost load on offer if asked for."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import pypsa
from pypsa.descriptors import nominal_attrs

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation import attributes

OPERATIONAL_LIMITS = ("primary_energy", "operational_limit")
UNSERVING = ("Load", "ShuntImpedance", "GlobalConstraint")
LOST_LOAD = "lost load at {}"


def network_copy(n: pypsa.Network) -> pypsa.Network:
    """A copy without the linopy model, which cannot be copied once solved."""
    return copy.deepcopy(n, {id(n._model): None})


def fix_capacities(n: pypsa.Network) -> list[str]:
    """Hold a solved expansion at its optimum. Returns notices."""
    fixed, notices = [], []
    if (n.c["Transformer"].static.type != "").any():
        n.calculate_dependent_values()  # a standard type sets the rating
    for component, nominal in nominal_attrs.items():
        static = n.c[component].static
        chosen = static[f"{nominal}_extendable"]
        built = static.loc[chosen, f"{nominal}_opt"].clip(lower=0)
        if component == "Transformer":
            _rerate_transformers(n, built)
        else:
            static.loc[chosen, nominal] = built
        fixed += [f"{component}:{name}" for name in static.index[chosen & static.active]]
        static[f"{nominal}_extendable"], static[f"{nominal}_set"] = False, float("nan")
    if fixed:
        notices.append(
            f"Priced at the optimal capacities of {listed(fixed)}, without capital costs."
        )
    limits = n.c["GlobalConstraint"].static
    on_capacity = limits.index[~limits.type.isin(OPERATIONAL_LIMITS)]
    if len(on_capacity):
        notices.append(f"Capacities are fixed, so the limits {listed(on_capacity)} have no price.")
        n.remove("GlobalConstraint", on_capacity)
    return notices


def _rerate_transformers(n: pypsa.Network, built: pd.Series) -> None:
    """Reactance is per unit of s_nom, which PyPSA's expansion holds as it was."""
    static, series = n.c["Transformer"].static, n.c["Transformer"].dynamic["s_max_pu"]
    static.loc[built.index[static.s_nom[built.index] == 0], "s_nom"] = 1.0  # in no loop, then
    factor = built / static.s_nom[built.index]
    static.loc[built.index, "s_max_pu"] *= factor
    for name in series.columns.intersection(built.index):
        series[name] *= factor[name]


def fixed_demand(n: pypsa.Network) -> pd.DataFrame:
    """Net fixed load by snapshot and bus."""
    loads = attributes.active(n, "Load")
    taken = attributes.dense(n, "Load", "p_set", loads.index) * -loads.sign.to_numpy()
    by_bus = pd.DataFrame(taken.T, loads.bus, n.snapshots).groupby(level=0).sum()
    return by_bus.reindex(n.c["Bus"].static.index, fill_value=0.0).T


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


def offer_lost_load(n: pypsa.Network, value: float) -> None:
    """Let each bus shed its fixed load, as a generator that costs the value of lost load."""
    demand = fixed_demand(n).clip(lower=0)
    demand = demand.loc[:, demand.max() > 0]
    names, peak = demand.columns.map(LOST_LOAD.format), demand.max().to_numpy()
    if len(names):
        shape = demand.set_axis(names, axis=1) / peak
        n.add(
            "Generator",
            names,
            bus=demand.columns.to_numpy(),
            p_nom=peak,
            p_max_pu=shape,
            marginal_cost=value,
            carrier="lost load",
        )
