"""Orders, exclusive groups, and participants of several components."""

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.errors import listed
from mchp_pypsa.formulation.constraints.block_orders import orders_of
from mchp_pypsa.formulation.network import attributes, participant_groups


def check(n: pypsa.Network, found: Findings) -> None:
    before = len(found.errors)
    _check_orders(n, found)
    for kind in attributes.UNITS:
        static = attributes.active(n, kind)
        excluded = attributes.text(static, "exclusive_group") != ""
        can = (static.committable & (static.p_nom_mod == 0)) | (
            attributes.text(static, "order") == "block"
        )
        cause = "exclusive_group is for block orders, and for single committable units"
        found.error(kind, static.index, excluded & ~can, cause)
    if len(found.errors) == before:
        _check_owners(n, found)


def _check_orders(n: pypsa.Network, found: Findings) -> None:
    static = attributes.active(n, "Generator")
    if "order" in static and pd.api.types.is_numeric_dtype(static["order"]):  # a user's ranking
        found.unused("Generator", ["order"] * int(static["order"].notna().any()))
        n.c["Generator"].static["order"] = static["order"] = ""
    kind = attributes.text(static, "order")
    names = static.index
    is_order = kind != ""
    for word in ("order_name", "min_ratio", "acceptance_cost", "parent"):
        idle = ~is_order & (attributes.text(static, word) != "")
        found.warn("Generator", names, idle, f"{word} is for orders, and its order is empty")
    if not is_order.any():
        return
    least, most = attributes.output_range(n, names)
    ratio = attributes.dense(n, "Generator", "min_ratio", names)
    parent = attributes.text(static, "parent")
    orders = orders_of(n)
    blocks = orders.names[orders.block]
    reserving = (
        attributes.flag(static, "spinning_reserve") & attributes.reserve_requirement(n).any()
    )
    for bad, cause in (
        (~np.isin(kind, ["", "block", "complex"]), "order must be block, complex or empty"),
        (
            is_order & static.committable,
            "an order is accepted as a whole, so it is not committable",
        ),
        (is_order & (least != 0), "an order has a min_ratio, not a p_min_pu. A bid has sign -1"),
        (
            is_order & (np.isinf(most).any(axis=0) | static.p_nom_extendable),
            "an order needs a fixed size",
        ),
        (is_order & ((ratio < 0) | (ratio > 1)), "min_ratio must be from 0 to 1"),
        (
            (kind == "block") & reserving,
            "a block order keeps one ratio in all its snapshots, so it has no spinning_reserve",
        ),
        ((parent != "") & (kind == "complex"), "only a block order can have a parent"),
        (
            strange := (parent != "") & (kind == "block") & ~np.isin(parent, blocks),
            f"the parent {listed(dict.fromkeys(parent[strange]))} is not an active block order",
        ),
    ):
        found.error("Generator", names, bad, cause)
    for word in ("order", "parent", "exclusive_group"):
        values = pd.Series(attributes.text(static, word)[is_order])
        differs = values.groupby(orders.order).nunique().to_numpy() > 1
        found.error("Order", orders.names, differs, f"its generators differ in {word}")
    if cycle := cycle_of_parents(dict(zip(orders.names, parent[is_order][orders.first]))):
        found.errors.append(f"The orders {listed(cycle)} are a cycle of parents.")


def cycle_of_parents(parents: dict[str, str]) -> list[str]:
    """Names that are each other's ancestors, or none."""
    graph = nx.DiGraph((child, parent) for child, parent in parents.items() if parent)
    return next(nx.simple_cycles(graph), [])


def _check_owners(n: pypsa.Network, found: Findings) -> None:
    table = participant_groups.members(n)
    if table.empty:
        return
    named = table.participant != ""
    owners = table.participant.where(named).groupby(table.tie).transform("nunique")
    cause = "an order, parent or exclusive group ties them, but their participants differ"
    found.error("Component", table.index, owners > 1, cause)
    clash = (owners == 0) & (table.tie.groupby(table.owner).transform("nunique") > 1)
    cause = f"they would join the participant {listed(table.owner[clash].unique())}. Give them one"
    found.error("Component", table.index, clash, cause)
    is_block = table.order.eq("block").groupby(table.exclusive_group).transform("nunique")
    cause = "an exclusive group holds block orders or committable units, not both"
    found.error("Component", table.index, (is_block > 1) & (table.exclusive_group != ""), cause)

    loads = attributes.active(n, "Load")
    buses = participant_groups.priced_buses(n)
    outside = (attributes.text(loads, "participant") != "") & loads.bus.isin(buses)
    cause = "its bus has a price, so it pays for itself, apart from its participant"
    found.warn("Load", loads.index, outside, cause)
    if buses.empty:
        found.errors.append("Every bus is inside a participant, so there is no price to find.")
