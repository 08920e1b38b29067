"""Cutting the linopy model into blocks and coupling rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import linopy
import numpy as np
import pandas as pd
import pypsa
from linopy.constants import PWL_ORDER_BINARY_SUFFIX, PWL_SEGMENT_BINARY_SUFFIX

from mchp_pypsa.formulation.compile import dp_units, scaling
from mchp_pypsa.formulation.compile.locate_grid import grid_index_of
from mchp_pypsa.formulation.compile.matrices import ModelArrays, model_arrays, row_places
from mchp_pypsa.formulation.compile.ownership import Columns, describe_columns, owners
from mchp_pypsa.formulation.compile.result_maps import READINGS, readings
from mchp_pypsa.formulation.constraints import block_orders, reserves, soft_ratings
from mchp_pypsa.formulation.model import ExtraFunctionality, Formulation
from mchp_pypsa.formulation.network import attributes, participant_groups, working_copy
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, TRADERS
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import LOST_LOAD, Labels, Market
from mchp_pypsa.market.presolve import rows_as_bounds
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import Units

GLOBAL = "GlobalConstraint-"
# How the names of the binaries of piecewise curves end: linopy's, and ours in `costs`.
SEGMENTS = (PWL_ORDER_BINARY_SUFFIX, PWL_SEGMENT_BINARY_SUFFIX, "-passed")


@dataclass(frozen=True)
class CompiledModel:
    """A market, and the way back to the model that it came from."""

    market: Market
    formulation: Formulation
    column_of: Array  # by linopy's variable label; -1 where masked


def compile_market(source: Formulation, extra: ExtraFunctionality | None = None) -> CompiledModel:
    plain = _compile(source)
    if extra is None:
        return plain
    extra(source.network, source.network.snapshots)
    changed = _compile(source)
    return replace(changed, market=dp_units.unless_changed(changed.market, plain.market))


def _coupling_rows(
    n: pypsa.Network, arrays: ModelArrays, priced: pd.Index
) -> tuple[Array, Array, dict[str, Array]]:
    """The balance rows by (snapshot, bus) with -1 for none, the reserve rows, and global ones."""
    buses = n.c["Bus"].static.index
    balance = np.full((len(n.snapshots), len(buses)), -1)
    for name, rows in arrays.rows_of.items():
        if name.startswith("Bus") and name.endswith("nodal_balance"):
            labels = n.model.constraints[name].labels
            at = buses.get_indexer(labels.indexes["name"])
            balance[:, at] = rows if labels.dims[0] == "snapshot" else rows.T
    limits = {name: rows for name, rows in arrays.rows_of.items() if name.startswith(GLOBAL)}
    balance = balance[:, buses.get_indexer(priced)]
    return balance.ravel(), arrays.rows_of.get(reserves.REQUIREMENT, np.empty(0, int)), limits


def _compile(source: Formulation) -> CompiledModel:
    n, arrays = source.network, model_arrays(source.model)
    columns = _with_squares(describe_columns(n, arrays.column_of), arrays.squared)
    buses = participant_groups.priced_buses(n)
    balance, reserve, limits = _coupling_rows(n, arrays, buses)
    program = _with_empty_balances(working_copy.fixed_demand(n)[buses], arrays.program, balance)
    balance[balance < 0] = np.arange(len(arrays.program.row_lower), len(program.row_lower))

    private = np.ones(len(program.row_lower), bool)
    for rows in (balance, reserve, *limits.values()):
        private[rows[rows >= 0]] = False
    owner, participants = owners(columns, program.matrix[private], program.matrix[balance])
    owner[program.square_columns] = owner[arrays.squared]
    row_owner, shared = _row_owners(program.matrix, owner, len(participants))
    other = shared | ~private
    other[balance], other[reserve] = False, False
    coupled = np.r_[balance, reserve, np.flatnonzero(other)]
    private &= ~shared

    single = private & (np.diff(program.matrix.indptr) == 1)
    program = rows_as_bounds(program, single)
    carriers = _carriers(n, columns, participants)
    supply, in_order = program.matrix[balance].sum(axis=0), _orders(source, columns)
    tables = readings(columns, owner, len(participants), in_order, supply, len(n.snapshots))
    offered = columns.named(*READINGS["dispatch"]) & np.r_[carriers != LOST_LOAD, True][owner]
    scale = scaling.typical_scale(n, program, offered)
    column_scale = np.array([scaling.family_scale(name, scale) for name in columns.families])
    column_scale = np.where(program.integer, 1.0, column_scale[columns.family])
    column_scale[program.square_columns] = scale.money
    row_scale = scaling.row_scales(program.matrix, column_scale, program.integer)
    row_scale[balance] = scale.power
    program = scaling.scaled(program, column_scale, row_scale, scale.money)
    program = replace(
        program, grid_index=grid_index_of(source, arrays, program, balance, scale.power)
    )

    order = np.lexsort((columns.rank, columns.family, owner))
    own = np.flatnonzero(private & ~single)
    own = own[np.argsort(row_owner[own], kind="stable")]
    blocks = np.arange(len(participants) + 2)
    lower, upper = program.row_lower[coupled], program.row_upper[coupled]
    market = Market(
        program=program.part(order, own),
        column_starts=np.searchsorted(owner[order], blocks),
        row_starts=np.searchsorted(row_owner[own], blocks),
        coupling=program.matrix[coupled][:, order],
        demand=np.where(np.isfinite(lower), lower, upper),
        sense=np.isinf(upper).astype(int) - np.isinf(lower),
        has_reserve=len(reserve) > 0,
        hours=n.snapshot_weightings.objective.to_numpy(float),
        snapshot=columns.snapshot[order],
        is_status=columns.named(*READINGS["status"], block_orders.ACCEPTED)[order],
        is_segment=np.array([name.endswith(SEGMENTS) for name in columns.families])[
            columns.family[order]
        ],
        is_loss=columns.named("Line-loss", "Transformer-loss")[order],
        is_overflow=columns.named(*soft_ratings.VARIABLES)[order],
        defines_loss=_marked(arrays, lambda name: "-loss_" in name)[own],
        branch=np.maximum(columns.asset - columns.traders, -1)[order],
        order=in_order[order],
        readings={name: matrix[:, order] for name, matrix in tables.items()},
        units=Units.none(),
        unit_blocks=np.empty(0, int),
        labels=Labels(
            n.snapshots,
            buses,
            pd.Index(participants),
            columns.assets[columns.traders :],
            _row_names(source.model, arrays, np.flatnonzero(other)),
            carriers,
            columns.assets[columns.shared],
            pd.Index(participants).get_indexer(
                columns.participant[columns.shared[: columns.traders]]
            ),
            source.orders.names,
            source.orders.parent,
        ),
        scale=scale,
        column_scale=column_scale[order],
        row_scale=row_scale[coupled],
    )
    kind = np.array([dp_units.column_kind(name) for name in columns.families])[columns.family]
    foreign = _marked(arrays, lambda name: not name.startswith(dp_units.ROWS))
    market = dp_units.with_units(market, source, kind[order], foreign[own])
    column_of = np.r_[np.argsort(order), -1][arrays.column_of]
    return CompiledModel(market, source, column_of)


def _marked(arrays: ModelArrays, chosen: Callable[[str], bool]) -> Array:
    """By row: whether its constraint's name is chosen."""
    marks = np.zeros(len(arrays.program.row_lower), bool)
    for name, rows in arrays.rows_of.items():
        marks[rows[rows >= 0]] = chosen(name)
    return marks


def _with_squares(columns: Columns, squared: Array) -> Columns:
    """A quadratic cost's column belongs where the column that it squares does."""
    source = np.r_[np.arange(len(columns.family)), squared]
    return replace(
        columns,
        family=np.r_[columns.family, np.full(len(squared), len(columns.families))],
        families=[*columns.families, dp_units.SQUARE],
        asset=columns.asset[source],
        snapshot=columns.snapshot[source],
        rank=columns.rank[source],
    )


def _with_empty_balances(load: pd.DataFrame, program: Program, balance: Array) -> Program:
    """Add the rows that PyPSA leaves out, of buses that nothing can serve."""
    demand = load.to_numpy().ravel()[balance < 0]
    return program.with_rows(Matrix((len(demand), program.size)), demand, demand)


def _row_owners(matrix: Matrix, owner: Array, grid: int) -> tuple[Array, Array]:
    """By row: the first block that it touches, and whether it touches another."""
    filled = np.diff(matrix.indptr) > 0
    first, last = np.full((2, len(filled)), grid)
    first[filled] = np.minimum.reduceat(owner[matrix.indices], matrix.indptr[:-1][filled])
    last[filled] = np.maximum.reduceat(owner[matrix.indices], matrix.indptr[:-1][filled])
    return first, first != last


def _row_names(model: linopy.Model, arrays: ModelArrays, rows: Array) -> pd.Index:
    names = [
        name.removeprefix(GLOBAL) + (f"[{', '.join(map(str, place.values()))}]" if place else "")
        for name, place in row_places(model, arrays, rows)
    ]
    return pd.Index(names, dtype=object)


def _carriers(n: pypsa.Network, columns: Columns, participants: list[str]) -> Array:
    """By participant: the first that any of its components has."""
    kinds = (*TRADERS, *CONTROLLABLE)
    every = pd.concat([n.c[kind].static.carrier.add_prefix(f"{kind}:") for kind in kinds])
    carriers = every[columns.assets[: columns.traders]].astype(str).set_axis(columns.participant)
    first = carriers[carriers != ""].groupby(level=0).first()
    return first.reindex(participants, fill_value="").to_numpy(object)


def _orders(source: Formulation, columns: Columns) -> Array:
    """By column: its order, or -1."""
    by_asset = np.full(len(columns.assets) + 1, -1)
    by_asset[
        columns.assets.get_indexer(attributes.labelled("Generator", source.orders.generators))
    ] = source.orders.order
    return by_asset[columns.asset]
