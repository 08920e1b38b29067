"""Which attributes of which components bear on the market."""

import re
from typing import Any

import numpy as np
import pypsa

from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.market.arrays import Array

PRICED = (
    *("Generator", "Load", "StorageUnit", "Store"),
    *("Line", "Transformer", "Link", "Process", "ShuntImpedance"),
)
PORT = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)(\d+)")

# For expansion, investment periods, reactive power or drawing.
_NEVER = re.compile(
    r"name|owner|control|model|q_set|[gb]|weight|v_ang_min|terrain_factor|build_year|lifetime"
    r"|(capital|overnight|fom)_cost|discount_rate|._nom_(min|max|set)|.*_per_period"
)
_IF_COMMITTABLE = re.compile(
    r"(start_up|shut_down|stand_by)_cost|start_up_(cost|lag)_\d+|min_(up|down)_time"
    r"|(up|down)_time_before|._nom_mod|must_run|status_set|ramp_floors|fast_start"
)


def is_input(component: Any, attribute: str) -> bool:
    """Of PyPSA's or ours."""
    status = component.defaults.status.get(attribute)
    ported = component.name in attributes.CONTROLLABLE and PORT.fullmatch(attribute)
    return attributes.is_ours(component.name, attribute) or (
        bool(ported) if status is None else status != "Output"
    )


def is_idle(component: Any, attribute: str) -> bool:
    """Whether it changes no market, whatever else is set."""
    if component.name not in PRICED:
        return component.name == "Bus" and attribute != "v_nom"
    return not is_input(component, attribute) or bool(_NEVER.fullmatch(attribute))


def default(component: Any, attribute: str) -> Any:
    if attribute in attributes.FLAGS:
        return attributes.unset_flag(attribute)
    if attribute in attributes.TEXTS:
        return ""
    return component.defaults.default.get(attribute, np.nan)


def used(n: pypsa.Network, kind: str, attribute: str) -> Array:
    """By row of the component's table: whether the attribute can change the market."""
    static = n.c[kind].static
    branch = kind in attributes.PASSIVE
    where: Any = True
    if is_idle(n.c[kind], attribute):
        where = False
    elif _IF_COMMITTABLE.fullmatch(attribute):
        where = static.get("committable", False)
    elif attribute in ("order_name", "min_ratio", "acceptance_cost", "parent"):
        where = attributes.text(static, "order") != ""
    elif attribute.startswith("maintenance_"):
        where = static.maintainable
    elif attribute in ("length", "num_parallel", "tap_position"):
        where = branch and static.type != ""
    elif attribute in ("x", "r"):
        where = static.type == ""
    elif attribute == "type":
        where = branch
    elif attribute == "carrier" or (kind, attribute) == ("Generator", "efficiency"):
        where = not terms.is_term(n).all()
    elif (port := PORT.fullmatch(attribute)) and port[1] != "bus":
        where = static.get(f"bus{port[2]}", "") != ""
    return np.asarray(static.active & where, bool)


def is_set(component: Any, column: Any, attribute: str) -> Array:
    """By row: whether the column holds anything but the attribute's default."""
    static = component.static
    usual = default(component, attribute)
    given = np.zeros(len(static), bool)
    if column in static and isinstance(usual, str):
        given |= ~static[column].fillna("").isin(["", usual])
    elif column in static:
        values = attributes.optional(static, column, errors="coerce")
        given |= ~np.isnan(values) & (values != usual)
    for tables in (component.dynamic, component.piecewise):
        if column in tables:
            given |= static.index.isin(tables[column].columns.get_level_values(0))
    return np.asarray(given)


def reset(component: Any, attribute: str, cells: Array) -> None:
    """Give the marked (snapshot, row) cells their default."""
    static = component.static
    value = default(component, attribute)
    if attribute in static:
        static.loc[cells.all(axis=0), attribute] = value
    if (series := component.dynamic.get(attribute)) is not None and not series.empty:
        at = static.index.get_indexer(series.columns)
        component.dynamic[attribute] = series.mask(cells[:, at], value)
