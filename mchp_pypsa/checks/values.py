"""Numbers that are missing, endless or out of order."""

import numpy as np
import pypsa

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.checks.names import PRICED
from mchp_pypsa.formulation import attributes

LARGEST = 1e15
FINITE = (
    *("marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage", "spill_cost"),
    *("start_up_cost", "shut_down_cost", "stand_by_cost", "sign", "inflow", "standing_loss"),
    *("efficiency", "efficiency_store", "efficiency_dispatch", "x", "r", "phase_shift"),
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
    *("min_up_time", "min_down_time", "up_time_before", "down_time_before"),
    *("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"),
)
ORDERED = (("p_min_pu", "p_max_pu"), ("e_min_pu", "e_max_pu"), ("e_sum_min", "e_sum_max"))


def check(n: pypsa.Network, found: Findings) -> None:
    weights = n.snapshot_weightings
    usable = np.isfinite(weights).all(axis=1) & (weights.objective > 0)
    found.error("Snapshot", n.snapshots, ~usable, "the weightings must be finite and positive")
    for component in PRICED:
        if len(attributes.active(n, component)):
            _check_component(n, component, found)
    _check_impedances(n, found)


def _check_component(n: pypsa.Network, component: str, found: Findings) -> None:
    static = attributes.active(n, component)
    names, has = static.index, {*static.columns, *n.c[component].dynamic}
    finite = (*FINITE, "p_set") if component == "Load" else FINITE
    wanted = has.intersection((*finite, *PRESENT, *NOT_NEGATIVE, "fixed_cost"))
    tables = {name: attributes.dense(n, component, name, names) for name in sorted(wanted)}
    for name, table in tables.items():
        if name in finite or name in PRESENT:
            found.error(component, names, np.isnan(table), f"{name} is NaN")
        if name in finite or name in ("fixed_cost", attributes.REQUIREMENT):
            found.error(component, names, abs(table) > LARGEST, f"{name} is infinite or too large")
        if name in NOT_NEGATIVE:
            found.error(component, names, table < 0, f"{name} is negative")
    for least, most in ORDERED:
        if least in tables and most in tables:
            above = tables[least] > tables[most] + 1e-9
            if "committable" in static:  # it stays off in those snapshots
                found.warn(
                    component,
                    names,
                    above & static.committable.to_numpy() & ~above.all(axis=0),
                    f"{least} is above {most}, so the unit cannot run then",
                )
                above &= ~static.committable.to_numpy() | above.all(axis=0)
            found.error(component, names, above, f"the minimum {least} is above the maximum {most}")
    if "efficiency_dispatch" in tables:
        found.error(
            component, names, tables["efficiency_dispatch"] <= 0, "efficiency_dispatch is 0"
        )
    for attribute, curves in n.c[component].piecewise.items():
        endless = np.isinf(curves.to_numpy(float)).any(axis=0)
        owners = curves.columns.get_level_values(0)
        found.error(component, owners, endless, f"the {attribute} curve is infinite")
        unsized = names.isin(owners) & np.isinf(tables.get("p_nom", np.zeros((1, len(names)))))
        found.error(component, names, unsized, f"the {attribute} curve needs a finite p_nom")


def _check_impedances(n: pypsa.Network, found: Findings) -> None:
    buses = n.c["Bus"].static
    for kind in ("Line", "Transformer"):
        static = attributes.active(n, kind)
        typed, direct = static.type != "", static.bus0.map(buses.carrier) == "DC"
        found.error(
            kind, static.index, ~typed & ~direct & (static.x == 0), "the reactance x is zero"
        )
        found.error(
            kind, static.index, ~typed & direct & (static.r == 0), "the resistance r is zero"
        )
        cause = "v_ang_max needs a positive reactance x. Limit the rating instead"
        found.error(kind, static.index, (static.x < 0) & np.isfinite(static.v_ang_max), cause)
        strange = typed & ~static.type.isin(n.c[f"{kind}Type"].static.index)
        found.error(kind, static.index, strange, "its type is unknown")
        found.error(kind, static.index, static.bus0 == static.bus1, "both ends are at one bus")
    lines, transformers = attributes.active(n, "Line"), attributes.active(n, "Transformer")
    cause = "it has a type but no length, so its reactance is zero"
    found.error("Line", lines.index, (lines.type != "") & (lines.length == 0), cause)
    size = transformers.s_nom.where(~transformers.s_nom_extendable, 1.0)
    unsized = (transformers.type == "") & ((size == 0) | np.isinf(size))
    cause = "s_nom must be finite and positive, since x is per unit of it. Set s_max_pu instead"
    found.error("Transformer", transformers.index, unsized, cause)
    found.error("Bus", buses.index, ~(buses.v_nom > 0), "v_nom is not positive")
