"""Who owns each column of the model: a participant or the grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.formulation.network import attributes, participant_groups
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE, TRADERS
from mchp_pypsa.market.arrays import Array, Matrix

NOBODY = -1

# Any of these makes a link a participant, with choices and costs of its own.
_COSTS = ("marginal_cost", "marginal_cost_quadratic", "committable", "maintainable")
_RAMPS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")


@dataclass(frozen=True)
class Columns:
    """Facts by column, in linopy's order."""

    family: Array  # index into `families`
    families: list[str]
    asset: Array  # index into `assets`, or NOBODY
    assets: pd.Index  # the components that trade, then the branches
    traders: int
    participant: pd.Index  # by trader
    shared: Array  # by asset: whether its participant is one of several components
    snapshot: Array
    rank: Array  # order within the family and asset

    def named(self, *families: str) -> Array:
        return np.isin(self.families, families)[self.family]


def describe_columns(n: pypsa.Network, position: Array) -> Columns:
    """`position` gives the column of each variable label."""
    owner = participant_groups.PREFIX + participant_groups.members(n).owner
    traders, branches = _assets(n, owner.index)
    assets, size = pd.Index(traders + branches), int((position >= 0).sum())
    family, rank = np.zeros(size, int), np.zeros(size, int)
    asset, snapshot = np.full(size, NOBODY), np.full(size, -1)
    for number, (name, variable) in enumerate(n.model.variables.items()):
        labels = variable.labels
        if "snapshot" in labels.dims:
            labels = labels.transpose(..., "snapshot")
        present = labels.values >= 0
        at, where = position[labels.values[present]], np.argwhere(present)
        family[at], rank[at] = number, np.arange(len(at))
        if "snapshot" in labels.dims:
            snapshot[at] = n.snapshots.get_indexer(labels.indexes["snapshot"])[where[:, -1]]
        if "name" in labels.dims:
            named = [f"{name.split('-')[0]}:{each}" for each in labels.indexes["name"]]
            asset[at] = assets.get_indexer(named)[where[:, labels.dims.index("name")]]
    named_as = owner.to_dict()
    participant = pd.Index([named_as.get(each, each) for each in traders])
    shared, families = assets.isin(owner.index), list(n.model.variables)
    return Columns(
        family, families, asset, assets, len(traders), participant, shared, snapshot, rank
    )


def owners(columns: Columns, private: Matrix, balance: Matrix) -> tuple[Array, list[str]]:
    """The block of each column, and the participants' names. The grid comes last.

    A user's own variables join the one block that their rows tie them to. If they trade
    power or touch several blocks, they are a participant of their own.
    """
    (number, distinct), grid = pd.factorize(columns.participant), np.iinfo(int).max
    branches = np.full(len(columns.assets) - columns.traders, grid)
    owner, names = np.r_[number, branches, NOBODY][columns.asset], list(distinct)
    loose = np.flatnonzero(owner == NOBODY)
    if len(loose):
        touches = sparse.csc_array(abs(private[:, loose]))
        group = connected_components(touches.T @ touches, directed=False)[1]
        trades, known = np.isin(loose, balance.indices), owner.copy()
        for each in np.unique(group):
            members = group == each
            tied = set(known[private[touches[:, members].indices].indices]) - {NOBODY}
            if len(tied) != 1 or trades[members].any():
                name = f"Variable:{columns.families[columns.family[loose[members]].min()]}"
                names += [name] if name not in names else []
                tied = {names.index(name)}
            owner[loose[members]] = tied.pop()
    return np.minimum(owner, len(names)), names


def _assets(n: pypsa.Network, owned: pd.Index) -> tuple[list[str], list[str]]:
    participants, branches = (
        [f"{kind}:{name}" for kind in kinds for name in attributes.active(n, kind).index]
        for kinds in (TRADERS, PASSIVE)
    )
    for kind in CONTROLLABLE:
        names = attributes.active(n, kind).index
        trades = attributes.labelled(kind, names).isin(owned)
        for attribute in _COSTS if len(names) else ():
            trades |= (attributes.dense(n, kind, attribute, names) != 0).any(axis=0)
        for attribute in _RAMPS if len(names) else ():
            trades |= ~np.isnan(attributes.dense(n, kind, attribute, names)).all(axis=0)
        for attribute, curves in n.c[kind].piecewise.items():
            if attribute != "capital_cost":
                trades |= names.isin(curves.columns.get_level_values(0))
        participants += [f"{kind}:{name}" for name in names[trades]]
        branches += [f"{kind}:{name}" for name in names[~trades]]
    return participants, branches
