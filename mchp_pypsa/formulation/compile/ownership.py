"""Who owns each column of the model: a participant or the grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.formulation.compile.matrices import ModelArrays
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network import attributes, participant_groups
from mchp_pypsa.formulation.network.participant_groups import traders_and_branches
from mchp_pypsa.formulation.pypsa_roles import component_of
from mchp_pypsa.formulation.roles import Measure, VariableRole
from mchp_pypsa.market import units
from mchp_pypsa.market.arrays import Array, Matrix

NOBODY = -1

# The column that holds a quadratic cost.
_SQUARE = VariableRole(Measure.MONEY, unit_column=units.SQUARE)


@dataclass(frozen=True)
class Columns:
    """Facts by column, in linopy's order. An asset is one of the network's components."""

    variable: Array  # index into `names` and `roles`
    names: list[str]
    roles: list[VariableRole]
    asset: Array  # index into `assets`, or NOBODY
    assets: pd.Index  # the components that trade, then the branches
    traders: int
    participant: pd.Index  # by trader
    shared: Array  # by asset: whether its participant is one of several components
    snapshot: Array
    rank: Array  # order within the variable and asset
    position: Array  # along the `axis` of its variable's role, or -1
    axes: dict[str, pd.Index]  # the labels along each such axis

    def role(self, field: str) -> Array:
        """By column: that field of its variable's role."""
        return np.array([getattr(role, field) for role in self.roles])[self.variable]

    def signs_in(self, table: str) -> Array:
        """By column: the sign with which it counts in one of the result's tables, or zero."""
        return np.array([role.sign * (role.table == table) for role in self.roles])[self.variable]

    @property
    def branch(self) -> Array:
        """By column: the number of its branch, or -1."""
        return np.maximum(self.asset - self.traders, -1)


def describe_columns(source: Formulation, arrays: ModelArrays) -> Columns:
    n, size = source.network, arrays.program.size
    group = participant_groups.PREFIX + participant_groups.members(n).owner
    traders, branches = traders_and_branches(n, group.index)
    assets = pd.Index(traders + branches)
    names = list(n.model.variables)
    variable = np.full(size, len(names))  # what stays so is a quadratic cost
    rank = np.zeros(size, int)
    asset = np.full(size, NOBODY)
    snapshot, position = np.full((2, size), -1)
    axes = {}
    for number, name in enumerate(names):
        labels = n.model.variables[name].labels
        if "snapshot" in labels.dims:
            labels = labels.transpose(..., "snapshot")
        present = labels.values >= 0
        at = arrays.column_of[labels.values[present]]
        cells = np.argwhere(present)
        variable[at] = number
        rank[at] = np.arange(len(at))
        if "snapshot" in labels.dims:
            snapshot[at] = n.snapshots.get_indexer(labels.indexes["snapshot"])[cells[:, -1]]
        if axis := source.roles.of_variable(name).axis:
            position[at] = cells[:, labels.dims.index(axis)]
            axes[axis] = labels.get_index(axis)
        if "name" in labels.dims:
            components = attributes.labelled(component_of(name), labels.indexes["name"])
            asset[at] = assets.get_indexer(components)[cells[:, labels.dims.index("name")]]
    for table in (asset, snapshot, rank):  # a quadratic cost is where the column that it squares is
        table[arrays.program.square_columns] = table[arrays.squared]
    group_of = group.to_dict()
    return Columns(
        variable=variable,
        names=[*names, "square"],
        roles=[*map(source.roles.of_variable, names), _SQUARE],
        asset=asset,
        assets=assets,
        traders=len(traders),
        participant=pd.Index([group_of.get(each, each) for each in traders]),
        shared=assets.isin(group.index),
        snapshot=snapshot,
        rank=rank,
        position=position,
        axes=axes,
    )


def owners(columns: Columns, private: Matrix, balance: Matrix) -> tuple[Array, list[str]]:
    """The block of each column, and the participants' names. The grid comes last.

    A user's own variables join the one block that their rows tie them to. If they trade
    power or touch several blocks, they are a participant of their own.
    """
    number, distinct = pd.factorize(columns.participant)
    grid = np.iinfo(int).max  # until the participants have been counted
    branches = np.full(len(columns.assets) - columns.traders, grid)
    owner = np.r_[number, branches, NOBODY][columns.asset]
    names = list(distinct)
    loose = np.flatnonzero(owner == NOBODY)
    if len(loose):
        touches = sparse.csc_array(abs(private[:, loose]))
        group = connected_components(touches.T @ touches, directed=False)[1]
        trades = np.isin(loose, balance.indices)
        known = owner.copy()
        for each in np.unique(group):
            members = group == each
            tied = set(known[private[touches[:, members].indices].indices]) - {NOBODY}
            if len(tied) != 1 or trades[members].any():
                name = f"Variable:{columns.names[columns.variable[loose[members]].min()]}"
                names += [name] if name not in names else []
                tied = {names.index(name)}
            owner[loose[members]] = tied.pop()
    return np.minimum(owner, len(names)), names
