"""An exchange's block and complex orders, each with one binary decision `accepted`.

A block order is filled in one ratio in all its snapshots:

    p[t] = size[t]·ratio
    min_ratio·accepted ≤ ratio ≤ accepted
    ratio ≤ its parent's ratio                for a linked block
    Σ ratio ≤ 1                               over an exclusive group

A complex order's steps are filled each by itself, once its `acceptance_cost` is paid:

    min_ratio[t]·size[t]·accepted ≤ p[t],   p[t] + r[t] ≤ size[t]·accepted
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.constraints.exclusive_groups import EXCLUSIVE
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.linopy_rows import (
    ABSENT,
    Table,
    Term,
    add_cost,
    add_listed_rows,
    members_by_rank,
)
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.roles import Measure, RowRole, VariableRole
from mchp_pypsa.market.arrays import Array

ACCEPTED, RATIO = "Generator-accepted", "Generator-ratio"
VARIABLES = {ACCEPTED: VariableRole(is_status=True), RATIO: VariableRole(Measure.NUMBER)}
TERMS = RowRole("the terms of the order")
ROWS = {
    **{f"Generator-order-{name}": TERMS for name in ("ratio", "upper", "lower")},
    **{f"Order-{name}": TERMS for name in ("accepted", "min_ratio", "parent")},
    "Order-exclusive": EXCLUSIVE,
}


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
    block = attributes.text(first, "order") == "block"
    parent = attributes.text(first, "parent")
    return Orders(names, static.index, order, block, names.get_indexer(parent))


@contextmanager
def order_rows(build: Build) -> Iterator[Orders]:
    build.roles.variables.update(VARIABLES)
    build.roles.rows.update(ROWS)
    yield (orders := orders_of(build.network))
    if len(orders.names):
        _add_orders(build.network, orders)


def _add_orders(n: pypsa.Network, orders: Orders) -> None:
    model, order = n.model, orders.order
    table = Table(model, orders.generators)
    static = n.c["Generator"].static.loc[orders.generators]
    block = orders.block[order]  # by generator
    size = attributes.output_range(n, orders.generators)[1]
    p = table.labels("Generator-p")
    min_ratio = attributes.dense(n, "Generator", "min_ratio", orders.generators)
    min_ratio = np.where(np.isnan(min_ratio), 1.0 * block, min_ratio) * (size > 0)
    highest_min_ratio, cost = np.zeros((2, len(orders.names)))
    np.maximum.at(highest_min_ratio, order, min_ratio.max(axis=0))
    np.add.at(cost, order, np.nan_to_num(attributes.optional(static, "acceptance_cost")))

    def variables(name: str, where: Array, **kind: float) -> Array:
        labels = np.full(len(where), ABSENT)
        if where.any():
            names = orders.generators[orders.first[where]].rename("name")
            labels[where] = model.add_variables(coords=[names], name=name, **kind).labels.values
        return labels

    # An order with no minimum and no fixed cost is convex, and takes no decision.
    accepted = variables(ACCEPTED, decides := (highest_min_ratio > 0) | (cost != 0), binary=True)
    ratio = variables(RATIO, orders.block, lower=0, upper=1)
    add_cost(model, [(cost, accepted)])

    table.add_rows(
        "Generator-order-ratio", [(1, p), (-size, ratio[order])], "=", 0, block & (size > 0)
    )
    stepped = ~block & decides[order] & (size > 0)
    # A rejected order has no headroom to offer as reserve.
    ceiling: list[Term] = [(1, p), (1, table.labels("Generator-reserve")), (-size, accepted[order])]
    table.add_rows("Generator-order-upper", ceiling, "<=", 0, stepped)
    floor: list[Term] = [(1, p), (-min_ratio * size, accepted[order])]
    table.add_rows("Generator-order-lower", floor, ">=", 0, stepped & (min_ratio > 0))

    names = orders.names.rename("name")
    for name, lesser, factor, greater, where in (
        ("accepted", ratio, np.ones(len(names)), accepted, orders.block & decides),
        ("min_ratio", accepted, highest_min_ratio, ratio, orders.block & (highest_min_ratio > 0)),
        ("parent", ratio, np.ones(len(names)), ratio[orders.parent], orders.parent >= 0),
    ):
        add_listed_rows(
            model, f"Order-{name}", names, [(factor, lesser), (-1, greater)], 0.0, where
        )
    groups = attributes.text(static, "exclusive_group")[orders.first]
    names, members = members_by_rank(groups)
    add_listed_rows(
        model, "Order-exclusive", names, [(1, np.r_[ratio, ABSENT][at]) for at in members], 1.0
    )
