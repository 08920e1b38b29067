"""What has no meaning in a priced market."""

import numpy as np
import pypsa
from pypsa.descriptors import nominal_attrs

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.errors import listed
from mchp_pypsa.formulation import attributes, ownership, prepare

CAPACITY_LIMITS = (
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
    "tech_capacity_expansion_limit",
)


def can_be_examined(n: pypsa.Network, found: Findings) -> bool:
    if n.has_scenarios:
        found.errors.append(
            "The network has stochastic scenarios, which have no single price. "
            "Price each one, from n.get_scenario(name)."
        )
    if n.has_periods:
        found.errors.append(
            "The network has investment periods, which are not one market. "
            "Price each period as a network of its own."
        )
    if n.c["Bus"].static.empty:
        found.errors.append("The network has no buses.")
    if n.snapshots.has_duplicates:
        repeated = listed(n.snapshots[n.snapshots.duplicated()])
        found.errors.append(f"The snapshots {repeated} are repeated.")
    return not found.errors


def check(n: pypsa.Network, found: Findings) -> None:
    if all(attributes.active(n, kind).empty for kind in ownership.TRADERS):
        found.errors.append("The network has no active generator or storage to set a price.")
    for component, nominal in nominal_attrs.items():
        static = attributes.active(n, component)
        found.error(
            component,
            static.index,
            static[f"{nominal}_extendable"] & (not n.is_solved),
            f"{nominal}_extendable is set, but the expansion is unsolved. Run n.optimize() "
            "first, or fix the capacity",
        )
        pinned = static[f"{nominal}_set"].notna() & ~static[f"{nominal}_extendable"]
        cause = f"{nominal}_set is for expansion. Set {nominal} instead"
        found.error(component, static.index, pinned, cause)
    shunts = attributes.active(n, "ShuntImpedance")
    cause = "g draws active power, which PyPSA's optimisation ignores. Enter it as a Load"
    found.error("ShuntImpedance", shunts.index, shunts.g != 0, cause)

    limits = n.c["GlobalConstraint"].static
    known = limits.type.isin((*prepare.OPERATIONAL_LIMITS, *CAPACITY_LIMITS))
    found.warn("GlobalConstraint", limits.index, ~known, "PyPSA builds no row for this type")
    cause = "sense must be <=, >= or =="
    found.error(
        "GlobalConstraint", limits.index, ~limits.sense.isin(("<=", ">=", "==", "=")), cause
    )
    found.error(
        "GlobalConstraint", limits.index, ~np.isfinite(limits.constant), "constant is not finite"
    )
    cause = "investment_period is set, but the network has no periods"
    found.error("GlobalConstraint", limits.index, limits.investment_period.notna(), cause)
    carriers = n.c["Carrier"].static
    counted = limits.carrier_attribute.isin(carriers.columns) | (limits.type != "primary_energy")
    cause = "carrier_attribute is not an attribute of the carriers"
    found.error("GlobalConstraint", limits.index, ~counted, cause)

    for kind in ("Line", "Transformer"):
        static = attributes.active(n, kind)
        cause = "v_ang_min is ignored, as in PyPSA, where v_ang_max holds both ways"
        lopsided = np.isfinite(static.v_ang_min) & (static.v_ang_min != -static.v_ang_max)
        found.warn(kind, static.index, lopsided, cause)
