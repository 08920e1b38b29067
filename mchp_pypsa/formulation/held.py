"""The dispatch that a solved network holds, and writing one back."""

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.formulation import attributes
from mchp_pypsa.formulation.compile import CompiledModel
from mchp_pypsa.formulation.quiet import quiet_pypsa
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Labels

_POWER = {"Generator": "p", "StorageUnit": "p", "Store": "p", "Link": "p0", "Process": "p"}
_STATUS = dict.fromkeys(("Generator", "Link", "Process"), "status")
_STORED = {"StorageUnit": "state_of_charge", "Store": "e"}
_CARRIED = {"Link": "p0", "Process": "p"}  # other flows follow from the injections


def held_tables(n: pypsa.Network, labels: Labels) -> dict[str, Array]:
    """By (snapshot, participant or branch), NaN where the network has nothing to say."""
    tables = {
        "dispatch": _table(n, labels.participants, _POWER, 0.0),
        "status": _table(n, labels.participants, _STATUS, 1.0).round(),
        "state_of_charge": _table(n, labels.participants, _STORED, np.nan),
        "flow": _table(n, labels.branches, _CARRIED, 0.0),
    }
    if "reserve" in n.c["Generator"].dynamic:
        tables["reserve"] = _table(n, labels.participants, {"Generator": "reserve"}, np.nan)
    return tables


def partly_committed(n: pypsa.Network) -> list[str]:
    """The units whose statuses are those of a relaxation."""
    names = []
    for kind in _STATUS:
        status = n.c[kind].dynamic["status"]
        fraction = (abs(status - status.round()) > 1e-4).any()
        names += list(status.columns[fraction].intersection(n.c[kind].static.index))
    return names


def hold(n: pypsa.Network, tables: xr.Dataset) -> None:
    """Make `n` hold the tables' dispatch, as far as pricing reads it."""
    outputs = {"dispatch": _POWER, "status": _STATUS, "state_of_charge": _STORED}
    for name, by_kind in {**outputs, "reserve": {"Generator": "reserve"}}.items():
        for kind, attribute in by_kind.items() if name in tables else ():
            n.c[kind].dynamic[attribute] = of_kind(tables[name], kind).set_axis(n.snapshots)
    for kind in _CARRIED:  # links are participants or branches
        both = [of_kind(tables[name], kind) for name in ("dispatch", "flow")]
        n.c[kind].dynamic[_CARRIED[kind]] = pd.concat(both, axis=1).set_axis(n.snapshots)
    n._objective = 0.0


def of_kind(table: xr.DataArray, kind: str) -> pd.DataFrame:
    """The columns of one kind of component, under PyPSA's names."""
    labels = pd.Index(table[table.dims[1]].values, dtype=object)
    chosen = np.array([label.startswith(f"{kind}:") for label in labels], bool)
    names = pd.Index(
        [label.split(":", 1)[1] for label in labels[chosen]], dtype=object, name="name"
    )
    return pd.DataFrame(table.values[:, chosen].astype(float), columns=names)


def _table(n: pypsa.Network, labels: pd.Index, outputs: dict[str, str], default: float) -> Array:
    """PyPSA's files leave out a column that holds only its default."""
    table = pd.DataFrame(np.nan, n.snapshots, labels)
    for kind, attribute in outputs.items():
        series = n.c[kind].dynamic[attribute]
        series = series.reindex(columns=n.c[kind].static.index, fill_value=default)
        table.update(series.reindex(n.snapshots).add_prefix(f"{kind}:"))
    return table.to_numpy()


@quiet_pypsa()
def write_solution(n: pypsa.Network, compiled: CompiledModel, x: Array, prices: Array) -> None:
    """Let PyPSA derive its outputs on the working copy, then move them into `n`."""
    market, work = compiled.market, compiled.formulation.network
    values = np.r_[x * market.column_scale, np.nan]
    for _, variable in work.model.variables.items():
        labels = variable.labels
        variable.solution = labels.copy(data=values[compiled.column_of[labels.values]])
    work.model.status, work.model.termination_condition = "ok", "optimal"
    work.model.objective.set_value(float(market.program.cost @ x) * market.scale.money)
    work.optimize.assign_solution()
    weighted = prices * market.hours[:, None]
    work.c["Bus"].dynamic["marginal_price"] = pd.DataFrame(
        weighted, n.snapshots, market.labels.buses
    )
    work.optimize.post_processing()
    _copy_outputs(work, n)
    _set_average_costs(n, compiled, x)
    if market.has_reserve:
        reserve = work.c["Generator"].dynamic["reserve"]
        n.c["Generator"].dynamic["reserve"] = reserve.filter(n.c["Generator"].static.index)
    n._objective, n._objective_constant, n._linearized_uc = work.objective, 0.0, 0


def _copy_outputs(work: pypsa.Network, n: pypsa.Network) -> None:
    for component in n.components:
        defaults, solved = component.defaults, work.c[component.name]
        outputs = defaults[defaults.status == "Output"]
        for attribute in outputs.index[outputs.varying]:
            series = solved.dynamic[attribute]
            ours = series.columns.isin(component.static.index) & (not attribute.startswith("mu_"))
            component.dynamic[attribute] = series.loc[:, ours].copy()
        for attribute in outputs.index[outputs.index.str.endswith("_nom_opt")]:
            static, nominal = component.static, attribute.removesuffix("_opt")
            pinned = static[attribute] if n.is_solved else static[f"{nominal}_set"]
            fixed = solved.static[attribute].reindex(static.index).fillna(static[nominal])
            static[attribute] = pinned.where(static[f"{nominal}_extendable"], fixed)


def _set_average_costs(n: pypsa.Network, compiled: CompiledModel, x: Array) -> None:
    """`n.statistics` reads a piecewise cost from its average per MWh."""
    curves, market = compiled.formulation.curves, compiled.market
    if curves.names.empty:
        return
    at = market.labels.participants.get_indexer("Generator:" + curves.names)
    output = market.read("dispatch", x)[:, at]
    beyond = np.where(curves.kinks > 0, 1, -1)[:, None] * (output - curves.kinks[:, None])
    cost = curves.slope * output + np.nansum(curves.rises[:, None] * beyond.clip(min=0), axis=0)
    average = np.divide(cost, output, out=np.zeros_like(cost), where=output != 0)
    generators = n.c["Generator"]
    average -= attributes.dense(n, "Generator", "marginal_cost", curves.names)  # which it adds
    table = pd.DataFrame(average, n.snapshots, curves.names)
    table = table.combine_first(generators.dynamic["marginal_cost_piecewise_opt"])
    generators.dynamic["marginal_cost_piecewise_opt"] = table.reindex(
        columns=generators.static.index, fill_value=0.0
    )
