"""Numbers that are missing, endless or out of order. Those that nothing uses are reset."""

from typing import Any

import numpy as np
import pypsa

from mchp_pypsa.checks import usage
from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.errors import if_meant, listed
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.internals import NOMINAL_ATTRIBUTES
from mchp_pypsa.market.arrays import Array

LARGEST = 1e15
FINITE = (
    *("marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage", "spill_cost"),
    *("start_up_cost", "shut_down_cost", "stand_by_cost", "sign", "inflow", "standing_loss"),
    *("efficiency", "efficiency_store", "efficiency_dispatch", "rate", "phase_shift"),
    *("tap_ratio", "state_of_charge_initial", "e_initial"),
    *("min_up_time", "min_down_time", "up_time_before", "down_time_before"),
)
PRESENT = (
    *("p_nom", "s_nom", "e_nom", "max_hours", "s_max_pu"),
    *("p_min_pu", "p_max_pu", "e_min_pu", "e_max_pu", "e_sum_min", "e_sum_max"),
)
NOT_NEGATIVE = (
    *("p_nom", "s_nom", "e_nom", "max_hours", "s_max_pu", "s_nom_emergency"),
    *("marginal_cost_quadratic", "start_up_cost", "shut_down_cost", attributes.REQUIREMENT),
    *(*attributes.PENALTIES, attributes.MOVE_COST),
    *("min_up_time", "min_down_time", "up_time_before", "down_time_before"),
    *("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"),
)
NOT_ENDLESS = (
    "fixed_cost",
    "acceptance_cost",
    attributes.REQUIREMENT,
    attributes.MOVE_COST,
    attributes.SCHEDULED,
)
ORDERED = (("p_min_pu", "p_max_pu"), ("e_min_pu", "e_max_pu"), ("e_sum_min", "e_sum_max"))


def are_numbers(n: pypsa.Network, found: Findings) -> bool:
    before = len(found.errors)
    for component in (n.c[kind] for kind in usage.PRICED if len(n.c[kind].static)):
        numeric = component.defaults.typ.isin((float, int, bool))
        for attribute in map(str, component.static.select_dtypes(exclude=["number", bool])):
            if usage.is_input(component, attribute) and numeric.get(attribute, True):
                _as_numbers(n, component, attribute, found)
    return len(found.errors) == before


def _as_numbers(n: pypsa.Network, component: Any, attribute: str, found: Findings) -> None:
    static = component.static
    default = usage.default(component, attribute)
    if attribute.startswith("bus") or attribute in attributes.TEXTS:
        return
    values = attributes.optional(static, attribute, errors="coerce")
    words = np.isnan(values) & static[attribute].notna() & (static[attribute] != "")
    is_flag = isinstance(default, bool | np.bool_)
    static[attribute] = np.nan_to_num(values, nan=default) > 0 if is_flag else values
    needed = usage.used(n, component.name, attribute)
    cause = f"{attribute} is not {'true or false' if is_flag else 'a number'}. "
    found.error(component.name, static.index, words & needed, cause + if_meant(attribute)[:-1])


def check(n: pypsa.Network, found: Findings) -> None:
    weights = n.snapshot_weightings
    usable = np.isfinite(weights).all(axis=1) & (weights.objective > 0)
    found.error("Snapshot", n.snapshots, ~usable, "the weightings must be finite and positive")
    for kind in (*usage.PRICED, terms.TABLE):
        _check_lengths(n, kind, found)
    for kind in usage.PRICED:
        if len(n.c[kind].static):
            tables = _check_ranges(n, kind, found)
            _check_order(n, kind, tables, found)
            _check_curves(n, kind, found)


def _check_lengths(n: pypsa.Network, kind: str, found: Findings) -> None:
    """A snapshot that a series lacks would count as NaN, which for a limit means none."""
    may_lack = (*attributes.SET_POINTS.get(kind, ()), "status_set", attributes.SCHEDULED)
    for attribute, series in n.c[kind].dynamic.items():
        if series.columns.empty or series.index.equals(n.snapshots) or attribute in may_lack:
            continue
        if kind == terms.TABLE:
            bears = np.full(len(series.columns), terms.is_of_any_type(attribute))
        else:
            bears = series.columns.isin(n.c[kind].static.index[usage.used(n, kind, attribute)])
        if len(lacking := n.snapshots[~n.snapshots.isin(series.index)]):
            cause = f"the series of {attribute} lacks the snapshot {listed(lacking)}"
            found.error(kind, series.columns, bears, cause)


def _check_ranges(n: pypsa.Network, kind: str, found: Findings) -> dict[str, Array]:
    """Returns the (snapshot, name) tables that it has checked."""
    component = n.c[kind]
    tables = {}
    names = component.static.index
    finite = (*FINITE, "p_set") if kind == "Load" else FINITE
    for name in sorted(map(str, {*component.static.columns, *component.dynamic})):
        stem = port[1] if (port := usage.PORT.fullmatch(name)) else name
        checked = stem in (*finite, *PRESENT, *NOT_NEGATIVE, *NOT_ENDLESS, "r")
        if not checked or not usage.is_input(component, name):
            continue
        table = tables[name] = attributes.dense(n, kind, name, names)
        faults = {
            "is NaN": np.isnan(table) & (stem in (*finite, *PRESENT)),
            "is infinite or too large": (abs(table) > LARGEST) & (stem in (*finite, *NOT_ENDLESS)),
            "is negative": (table < 0) & (stem in NOT_NEGATIVE),
            "is 0": (table <= 0) & (stem == "efficiency_dispatch"),
        }
        if name == "r":  # which only losses and DC loops need
            found.warn(kind, names, np.isnan(table), "r is NaN, so it is taken as zero")
            usage.reset(component, name, np.isnan(table))
        if (bad := np.any(list(faults.values()), axis=0)).any():
            needed = usage.used(n, kind, name)
            for cause, cells in faults.items():
                found.error(kind, names, cells & needed, f"{name} {cause}")
            if (bad & ~needed).any():
                usage.reset(component, name, bad & ~needed)
                found.unused(f"bad values of {kind}", [name] * (port is None))
    return tables


def _check_order(n: pypsa.Network, kind: str, tables: dict[str, Array], found: Findings) -> None:
    static = n.c[kind].static
    for least, most in (pair for pair in ORDERED if tables.keys() >= set(pair)):
        above = (tables[least] > tables[most] + 1e-9) & static.active.to_numpy()
        if kind == "StorageUnit":  # whose two limits bound charging and dispatch apart
            above &= (tables[least] > 0) | (tables[most] < 0)
        if least.endswith("_pu"):
            nominal = NOMINAL_ATTRIBUTES[kind]
            above &= ((static[nominal] > 0) | static[f"{nominal}_extendable"]).to_numpy()
            optional = above & np.asarray(static.get("committable", False))
            cause = f"{least} is above {most}, so the unit cannot run then"
            found.warn(kind, static.index, optional, cause)
            above &= ~optional
        found.error(kind, static.index, above, f"the minimum {least} is above the maximum {most}")


def _check_curves(n: pypsa.Network, kind: str, found: Findings) -> None:
    static = attributes.active(n, kind)
    for attribute, curves in n.c[kind].piecewise.items():
        owners = curves.columns.get_level_values(0)
        if attribute != "capital_cost":
            endless = np.isinf(curves.to_numpy(float)).any(axis=0) & owners.isin(static.index)
            found.error(kind, owners, endless, f"the {attribute} curve is infinite")
            unsized = static.index.isin(owners) & np.isinf(static[NOMINAL_ATTRIBUTES[kind]])
            found.error(kind, static.index, unsized, f"the {attribute} curve needs a finite size")
