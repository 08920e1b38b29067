"""An exchange's block and complex orders, and components that exclude each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.linopy_rows import ABSENT, Table, Term, add_cost, add_listed_rows
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE
from mchp_pypsa.market.arrays import Array

ACCEPTED, RATIO = "Generator-accepted", "Generator-ratio"


@dataclass(frozen=True)
class Orders:
    names: pd.Index
    generators: pd.Index
    order: Array  # by generator
    block: Array  # by order: whether all its generators run in one ratio
    parent: Array  # by order, or -1

    @property
    def first(self) -> Array:
        """By order: the generator whose name its variables have."""
        return np.unique(self.order, return_index=True)[1]


def orders_of(n: pypsa.Network) -> Orders:
    static = attributes.active(n, "Generator")
    static = static[attributes.text(static, "order") != ""]
    given = attributes.text(static, "order_name")
    order, names = pd.factorize(pd.Index(np.where(given == "", static.index, given), dtype=object))
    first = static.iloc[np.unique(order, return_index=True)[1]]
    block, parent = attributes.text(first, "order") == "block", attributes.text(first, "parent")
    return Orders(names, static.index, order, block, names.get_indexer(parent))


@contextmanager
def order_rows(n: pypsa.Network) -> Iterator[Orders]:
    yield (orders := orders_of(n))
    if len(orders.names):
        _add_orders(n, orders)
    _add_exclusive_statuses(n)


def _add_orders(n: pypsa.Network, orders: Orders) -> None:
    model, table, order = n.model, Table(n.model, orders.generators), orders.order
    static, block = n.c["Generator"].static.loc[orders.generators], orders.block[order]
    size, p = attributes.output_range(n, orders.generators)[1], table.labels("Generator-p")
    least = attributes.dense(n, "Generator", "min_ratio", orders.generators)
    least = np.where(np.isnan(least), 1.0 * block, least) * (size > 0)
    highest, cost = np.zeros((2, len(orders.names)))
    np.maximum.at(highest, order, least.max(axis=0))
    np.add.at(cost, order, np.nan_to_num(attributes.optional(static, "acceptance_cost")))

    def variables(name: str, where: Array, **kind: float) -> Array:
        labels = np.full(len(where), ABSENT)
        if where.any():
            names = orders.generators[orders.first[where]].rename("name")
            labels[where] = model.add_variables(coords=[names], name=name, **kind).labels.values
        return labels

    # An order with no minimum and no fixed cost is convex, and takes no decision.
    accepted = variables(ACCEPTED, decides := (highest > 0) | (cost != 0), binary=True)
    ratio = variables(RATIO, orders.block, lower=0, upper=1)
    add_cost(model, [(cost, accepted)])

    table.add_rows(
        "Generator-order-ratio", [(1, p), (-size, ratio[order])], "=", 0, block & (size > 0)
    )
    stepped = ~block & decides[order] & (size > 0)
    # A rejected order has no headroom to offer as reserve.
    ceiling: list[Term] = [(1, p), (1, table.labels("Generator-reserve")), (-size, accepted[order])]
    table.add_rows("Generator-order-upper", ceiling, "<=", 0, stepped)
    floor: list[Term] = [(1, p), (-least * size, accepted[order])]
    table.add_rows("Generator-order-lower", floor, ">=", 0, stepped & (least > 0))

    names = orders.names.rename("name")
    for name, lesser, factor, greater, where in (
        ("accepted", ratio, np.ones(len(names)), accepted, orders.block & decides),
        ("min_ratio", accepted, highest, ratio, orders.block & (highest > 0)),
        ("parent", ratio, np.ones(len(names)), ratio[orders.parent], orders.parent >= 0),
    ):
        add_listed_rows(
            model, f"Order-{name}", names, [(factor, lesser), (-1, greater)], 0.0, where
        )
    groups = attributes.text(static, "exclusive_group")[orders.first]
    names, places = _side_by_side(groups)
    add_listed_rows(
        model, "Order-exclusive", names, [(1, np.r_[ratio, ABSENT][at]) for at in places], 1.0
    )


def _add_exclusive_statuses(n: pypsa.Network) -> None:
    """Of a group's committable components, at most one is on in a snapshot."""
    groups, statuses = [], []
    for kind in ("Generator", *CONTROLLABLE):
        static = attributes.active(n, kind)
        groups.append(np.where(static.committable, attributes.text(static, "exclusive_group"), ""))
        statuses.append(Table(n.model, static.index).labels(f"{kind}-status"))
    names, places = _side_by_side(np.concatenate(groups))
    labels = np.hstack([*statuses, np.full((len(n.snapshots), 1), ABSENT)])
    Table(n.model, names).add_rows(
        "Group-exclusive", [(1, labels[:, at]) for at in places], "<=", 1
    )


def _side_by_side(groups: Array) -> tuple[pd.Index, Array]:
    """The groups' names, and by (rank, group) where their members are, or -1."""
    at = np.flatnonzero(groups != "")
    group, names = pd.factorize(pd.Index(groups[at], dtype=object))
    rank = pd.Series(group).groupby(group).cumcount().to_numpy(int)
    places = np.full((rank.max(initial=-1) + 1, len(names)), -1)
    places[rank, group] = at
    return names.rename("name"), places
