"""The rows that are priced by declaration: the energy balances, and each family's own kinds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mchp_pypsa.formulation.compile.matrices import ModelArrays
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.working_copy import fixed_demand
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.kinds import BALANCE, CONSTRAINT, CouplingRows, RowKind
from mchp_pypsa.market.program import Program


class ModelRows(NamedTuple):
    """Coupling rows of one kind, by their numbers in the model."""

    kind: RowKind
    rows: Array
    axes: dict[str, pd.Index]


@dataclass(frozen=True)
class PricedRows:
    program: Program  # the model's, and after them the rows that linopy left out for being empty
    kinds: list[ModelRows]  # the balances first
    global_rows: Array  # which are priced as a `constraint`, whichever blocks they hold

    @property
    def balance(self) -> Array:
        return self.kinds[0].rows

    @property
    def with_own_kind(self) -> Array:
        return np.concatenate([each.rows for each in self.kinds])


def priced_rows(source: Formulation, arrays: ModelArrays) -> PricedRows:
    n = source.network
    by_kind: dict[RowKind, list[str]] = {}
    for name in arrays.rows_of:
        if kind := source.roles.of_row(name).priced_as:
            by_kind.setdefault(kind, []).append(name)

    buses = priced_buses(n)
    balance = _balances(source, arrays, by_kind.pop(BALANCE, []), buses)
    load = fixed_demand(n)[buses].to_numpy().ravel()
    program, balance = _with_missing(arrays.program, balance, load, load)
    kinds = [ModelRows(BALANCE, balance, {"snapshot": n.snapshots, "bus": buses})]

    tables = [arrays.rows_of[name].ravel() for name in by_kind.pop(CONSTRAINT, [])]
    global_rows = np.concatenate([np.empty(0, int), *tables])
    for kind, (name,) in by_kind.items():  # one constraint of the model for each other kind
        program, rows = _declared(source, arrays, program, name, kind)
        kinds.append(rows)
    return PricedRows(program, kinds, global_rows[global_rows >= 0])


def in_market_order(kinds: list[ModelRows]) -> tuple[CouplingRows, ...]:
    """Where each kind's rows lie, once they are put one kind after another."""
    starts = np.cumsum([0, *(len(each.rows) for each in kinds)]).tolist()
    return tuple(
        CouplingRows(each.kind, slice(start, stop), each.axes)
        for each, start, stop in zip(kinds, starts, starts[1:])
        if stop > start or each.kind == BALANCE
    )


def _balances(
    source: Formulation, arrays: ModelArrays, names: list[str], priced: pd.Index
) -> Array:
    """The rows by snapshot and priced bus, with -1 for a bus that nothing can serve."""
    buses = source.network.c["Bus"].static.index
    balance = np.full((len(source.network.snapshots), len(buses)), -1)
    for name in names:  # PyPSA has one constraint for each degree of meshing
        labels = source.model.constraints[name].labels
        rows = arrays.rows_of[name]
        at = buses.get_indexer(labels.indexes["name"])
        balance[:, at] = rows if labels.dims[0] == "snapshot" else rows.T
    return balance[:, buses.get_indexer(priced)].ravel()


def _declared(
    source: Formulation, arrays: ModelArrays, program: Program, name: str, kind: RowKind
) -> tuple[Program, ModelRows]:
    constraint = source.model.constraints[name]
    dims = sorted(constraint.labels.dims, key=lambda dim: dim != "snapshot")
    rows, labels, sign, rhs = (
        table.transpose(*dims).values.ravel()
        for table in (
            constraint.labels.copy(data=arrays.rows_of[name]),
            constraint.labels,
            constraint.sign,
            constraint.rhs,
        )
    )
    # A row without variables reads 0 ≥ -1, which is slack and has no price, unless it cannot hold.
    cannot_hold = (labels >= 0) & (((sign != "<=") & (rhs > 0)) | ((sign != ">=") & (rhs < 0)))
    lower = np.where(cannot_hold, abs(rhs), -1.0)
    program, rows = _with_missing(program, rows, lower, np.full(len(rows), np.inf))
    axes = {dim: constraint.labels.get_index(dim) for dim in dims}
    if "snapshot" in axes:
        axes["snapshot"] = source.network.snapshots
    return program, ModelRows(kind, rows, axes)


def _with_missing(
    program: Program, rows: Array, lower: Array, upper: Array
) -> tuple[Program, Array]:
    """Add an empty row with these bounds for each -1, so that every label has a row and a price."""
    missing = rows < 0
    rows = np.where(missing, len(program.row_lower) + missing.cumsum() - 1, rows)
    empty = Matrix((missing.sum(), program.size))
    return program.with_rows(empty, lower[missing], upper[missing]), rows
