"""Which components trade, which participants own several, and the buses inside those."""

import re

import numpy as np
import pandas as pd
import pypsa
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, OWNED, PASSIVE, TRADERS
from mchp_pypsa.formulation.network.providers import offering_links
from mchp_pypsa.market.arrays import Matrix

PREFIX = "Participant:"
# Any of these, or a ramp limit, makes a link a participant, with choices and costs of its own.
_COSTS = ("marginal_cost", "marginal_cost_quadratic", "committable", "maintainable")


def members(n: pypsa.Network) -> pd.DataFrame:
    """By label, the active components that have a `participant` or are tied to others.

    `tie` numbers the sets that an order, a parent or an exclusive group joins. `owner` is the set's
    `participant`, or else its exclusive group or its first order without a parent.
    """
    words = attributes.TIES
    tables = [
        pd.DataFrame(
            {word: attributes.text(static, word) for word in words},
            attributes.labelled(kind, static.index),
        )
        for kind in OWNED
        if len((static := attributes.active(n, kind)).columns.intersection(words))
    ]
    if not tables:
        return pd.DataFrame(columns=[*words, "tie", "owner"])
    table = pd.concat(tables)
    own_name = table.index.str.partition(":").get_level_values(2) if len(table) else ""
    table["order_name"] = table.order_name.where(table.order_name != "", own_name)
    table.loc[table.order == "", ["order_name", "parent"]] = ""
    table["tie"] = _ties(table)

    def first(names: pd.Series) -> pd.Series:
        return names.where(names != "").groupby(table.tie).transform("first")

    several = table.tie.duplicated(keep=False)
    derived = first(table.exclusive_group).fillna(first(table.order_name.where(table.parent == "")))
    table["owner"] = first(table.participant).fillna(derived.where(several))
    return table[table.owner.notna()]


def _ties(table: pd.DataFrame) -> np.ndarray:
    orders, names = pd.factorize(np.r_[table.order_name, table.parent])
    key = np.r_[orders, len(names) + pd.factorize(table.exclusive_group)[0]]
    given = np.r_[table.order_name, table.parent, table.exclusive_group] != ""
    rows = np.tile(np.arange(len(table)), 3)[given]
    key = key[given]
    size = len(table) + key.max(initial=0) + 1
    joins = Matrix((np.ones(len(rows)), (rows, len(table) + key)), shape=(size, size))
    return connected_components(joins, directed=False)[1][: len(table)]


def priced_buses(n: pypsa.Network) -> pd.Index:
    """All buses but those that only one participant's components touch."""
    buses, owner = n.c["Bus"].static.index, members(n).owner
    if owner.empty:
        return buses
    touches = [
        pd.DataFrame(
            {"bus": static[column].to_numpy(), "label": attributes.labelled(kind, static.index)}
        )
        for kind in (*OWNED, *PASSIVE)
        for static in [attributes.active(n, kind)]
        for column in static.columns
        if re.fullmatch(r"bus\d*", str(column)) and len(static)
    ]
    table = pd.concat(touches, ignore_index=True)
    table["owner"] = owner.reindex(table.label).fillna("").to_numpy()
    table["trades"] = ~table.label.str.startswith("Load:")
    by_bus = table.groupby("bus").agg(
        owners=("owner", "nunique"), owner=("owner", "first"), trades=("trades", "any")
    )
    inner = by_bus.index[(by_bus.owners == 1) & (by_bus.owner != "") & by_bus.trades]
    return buses[~buses.isin(inner)]


def traders_and_branches(
    n: pypsa.Network, owned: pd.Index | None = None
) -> tuple[list[str], list[str]]:
    """The labels of the active components that trade, and of those that make up the grid.

    `owned` are the labels of the `members`, if the caller has them.
    """
    owned = members(n).index if owned is None else owned
    participants, branches = (
        [f"{kind}:{name}" for kind in kinds for name in attributes.active(n, kind).index]
        for kinds in (TRADERS, PASSIVE)
    )
    offering = offering_links(n)
    for kind in CONTROLLABLE:
        names = attributes.active(n, kind).index
        trades = attributes.labelled(kind, names).isin([*owned, *offering])
        for attribute in _COSTS if len(names) else ():
            trades |= (attributes.dense(n, kind, attribute, names) != 0).any(axis=0)
        if len(names):
            trades |= attributes.dense(n, kind, attributes.MOVE_COST, names)[0] > 0
        for attribute in attributes.RAMPS if len(names) else ():
            trades |= ~np.isnan(attributes.dense(n, kind, attribute, names)).all(axis=0)
        for attribute, curves in n.c[kind].piecewise.items():
            if attribute != "capital_cost":
                trades |= names.isin(curves.columns.get_level_values(0))
        participants += [f"{kind}:{name}" for name in names[trades]]
        branches += [f"{kind}:{name}" for name in names[~trades]]
    return participants, branches
