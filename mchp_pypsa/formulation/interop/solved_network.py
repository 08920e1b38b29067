"""The dispatch that a solved network holds, and writing one back."""

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa import internals
from mchp_pypsa.formulation.compile.compiler import CompiledModel
from mchp_pypsa.formulation.constraints.block_orders import orders_of
from mchp_pypsa.formulation.constraints.reserves import RESERVE
from mchp_pypsa.formulation.interop.held_products import held_products, hold_products
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.horizon import on_snapshots
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array

_POWER = {"Generator": "p", "StorageUnit": "p", "Store": "p", "Link": "p0", "Process": "p"}
_STATUS = dict.fromkeys(attributes.UNITS, "status")
_STORED = {"StorageUnit": "state_of_charge", "Store": "e"}
_CARRIED = {"Link": "p0", "Process": "p"}  # other flows follow from the injections


def held_tables(n: pypsa.Network, compiled: CompiledModel) -> dict[str, Array]:
    """By (snapshot, participant, component or branch), NaN where the network has nothing to say."""
    labels = compiled.market.labels
    traders = labels.participants.append(labels.components)
    tables = {
        "dispatch": _table(n, traders, _POWER, 0.0),
        "status": _table(n, traders, _STATUS, 1.0).round(),
        "state_of_charge": _table(n, traders, _STORED, np.nan),
    }
    if "reserve" in n.c["Generator"].dynamic:
        tables["reserve"] = _table(n, traders, {"Generator": "reserve"}, np.nan)
    # The network holds no status for an order. It follows from the output.
    tables["status"][:, traders.isin(attributes.labelled("Generator", orders_of(n).generators))] = (
        np.nan
    )
    tables |= held_products(n, compiled.formulation.reserves, traders)
    for name, table in list(tables.items()):
        tables[name], tables[f"component_{name}"] = np.split(table, [len(labels.participants)], -1)
    return tables | {"flow": _table(n, labels.branches, _CARRIED, 0.0)}


def partly_committed(n: pypsa.Network) -> list[str]:
    """The units whose statuses are those of a relaxation."""
    names = []
    for kind in _STATUS:
        status = n.c[kind].dynamic["status"]
        fraction = (abs(status - status.round()) > tol.INTEGRALITY).any()
        names += list(status.columns[fraction].intersection(n.c[kind].static.index))
    return names


def hold(n: pypsa.Network, tables: xr.Dataset) -> None:
    """Make `n` hold the tables' dispatch, as far as pricing reads it."""
    outputs = {"dispatch": _POWER, "status": _STATUS, "state_of_charge": _STORED}
    for name, by_kind in {**outputs, "reserve": {"Generator": "reserve"}}.items():
        for kind, attribute in by_kind.items() if name in tables else ():
            n.c[kind].dynamic[attribute] = of_kind(tables, name, kind).set_axis(n.snapshots)
    for kind in _CARRIED:  # links are participants or branches
        both = [of_kind(tables, name, kind) for name in ("dispatch", "flow")]
        n.c[kind].dynamic[_CARRIED[kind]] = pd.concat(both, axis=1).set_axis(n.snapshots)
    hold_products(n, tables)
    internals.mark_solved(n, 0.0)


def of_kind(tables: xr.Dataset, name: str, kind: str) -> pd.DataFrame:
    """A table's columns for one kind of component, under PyPSA's names."""
    both = [tables[each] for each in (name, f"component_{name}") if each in tables]
    labels = pd.Index(np.concatenate([table[table.dims[1]].values for table in both]), dtype=object)
    chosen = np.array([label.startswith(f"{kind}:") for label in labels], bool)
    names = pd.Index(
        [label.split(":", 1)[1] for label in labels[chosen]], dtype=object, name="name"
    )
    return pd.DataFrame(np.hstack(both)[:, chosen].astype(float), columns=names)


def _table(n: pypsa.Network, labels: pd.Index, outputs: dict[str, str], default: float) -> Array:
    """PyPSA's files leave out a column that holds only its default."""
    table = np.full((len(n.snapshots), len(labels)), np.nan)
    for kind, attribute in outputs.items():
        series = n.c[kind].dynamic[attribute]
        series = series.reindex(columns=n.c[kind].static.index, fill_value=default)
        at = labels.get_indexer(attributes.labelled(kind, series.columns))
        table[:, at[at >= 0]] = series.reindex(n.snapshots).to_numpy(float)[:, at >= 0]
    return table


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
        weighted, work.snapshots, market.labels.buses
    ).reindex(columns=work.c["Bus"].static.index)
    work.optimize.post_processing()
    _copy_outputs(work, n)
    _set_average_costs(n, compiled)
    if "reserve" in work.c["Generator"].dynamic and market.rows_of(RESERVE):
        reserve = work.c["Generator"].dynamic["reserve"]
        n.c["Generator"].dynamic["reserve"] = on_snapshots(
            reserve.filter(n.c["Generator"].static.index), n
        )
    internals.mark_solved(n, work.objective)


def _copy_outputs(work: pypsa.Network, n: pypsa.Network) -> None:
    for component in n.components:
        defaults = component.defaults
        solved = work.c[component.name]
        outputs = defaults[defaults.status == "Output"]
        for attribute in outputs.index[outputs.varying]:
            series = solved.dynamic[attribute]
            ours = series.columns.isin(component.static.index) & (not attribute.startswith("mu_"))
            component.dynamic[attribute] = on_snapshots(series.loc[:, ours], n).copy()
        for attribute in outputs.index[outputs.index.str.endswith("_nom_opt")]:
            static = component.static
            nominal = attribute.removesuffix("_opt")
            pinned = static[attribute] if n.is_solved else static[f"{nominal}_set"]
            fixed = solved.static[attribute].reindex(static.index).fillna(static[nominal])
            static[attribute] = pinned.where(static[f"{nominal}_extendable"], fixed)


def _set_average_costs(n: pypsa.Network, compiled: CompiledModel) -> None:
    """`n.statistics` reads a piecewise cost from its average per MWh."""
    curves = compiled.formulation.curves
    if curves.names.empty:
        return
    output = compiled.formulation.network.c["Generator"].dynamic["p"][curves.names].to_numpy()
    beyond = np.where(curves.kinks > 0, 1, -1)[:, None] * (output - curves.kinks[:, None])
    slope = attributes.dense(
        compiled.formulation.network, "Generator", "marginal_cost", curves.names
    )
    cost = slope * output + np.nansum(curves.rises * beyond.clip(min=0), axis=0)
    average = np.divide(cost, output, out=np.zeros_like(cost), where=output != 0)
    generators = n.c["Generator"]
    table = on_snapshots(pd.DataFrame(average, compiled.market.labels.snapshots, curves.names), n)
    table -= attributes.dense(n, "Generator", "marginal_cost", curves.names)  # which it adds
    table = table.combine_first(generators.dynamic["marginal_cost_piecewise_opt"])
    generators.dynamic["marginal_cost_piecewise_opt"] = table.reindex(
        columns=generators.static.index, fill_value=0.0
    )
