"""Lines and transformers: their types, impedances and loops."""

import numpy as np
import pypsa

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.topology import cycles, loop_count, passive_branches


def check(n: pypsa.Network, found: Findings) -> None:
    before = len(found.errors)
    buses = n.c["Bus"].static
    for kind in PASSIVE:
        if (static := n.c[kind].static).empty:
            continue
        strange = (static.type != "") & ~static.type.isin(n.c[f"{kind}Type"].static.index)
        found.error(kind, static.index, strange & static.active, "its type is unknown")
        static.loc[strange, "type"] = ""
        looped = static.active & (static.bus0 == static.bus1)
        found.warn(kind, static.index, looped, "both ends are at one bus, so it is left out")
        static.loc[looped, "active"] = False
        static = attributes.active(n, kind)
        cause = "v_ang_max needs a positive reactance x. Limit the rating instead"
        found.error(kind, static.index, (static.x < 0) & np.isfinite(static.v_ang_max), cause)
        cause = "v_ang_min is ignored, as in PyPSA, where v_ang_max holds both ways"
        lopsided = np.isfinite(static.v_ang_min) & (static.v_ang_min != -static.v_ang_max)
        found.warn(kind, static.index, lopsided, cause)
    rated = buses.index.isin(attributes.active(n, "Line").bus0)
    found.error("Bus", buses.index, rated & ~(buses.v_nom > 0), "v_nom is not positive")
    if len(found.errors) == before and any(n.c[kind].static.active.any() for kind in PASSIVE):
        n.calculate_dependent_values()
        _open_missing_circuits(n, found)
        _check_loops(n, found)


def _open_missing_circuits(n: pypsa.Network, found: Findings) -> None:
    """A branch with no circuit has an infinite impedance, so in a loop it carries nothing."""
    tables = {kind: attributes.active(n, kind) for kind in PASSIVE}
    missing = np.concatenate([(t.type != "") & (t.num_parallel == 0) for t in tables.values()])
    if not missing.any():
        return
    branches = passive_branches(n)
    opened = branches.index[missing & (abs(cycles(branches)).sum(axis=0) > 0)]
    for kind in PASSIVE:
        static = n.c[kind].static
        absent = attributes.labelled(kind, static.index).isin(opened)
        found.warn(kind, static.index, absent, "num_parallel is 0, so it is left out")
        static.loc[absent, "active"] = False


def _check_loops(n: pypsa.Network, found: Findings) -> None:
    """An impedance matters only in a loop."""
    branches = passive_branches(n)
    buses = len(n.c["Bus"].static)
    loops = loop_count(branches, buses)

    for_ac = (branches.carrier == "AC").to_numpy()
    names = branches.index
    impedance = branches.impedance.to_numpy()
    odd = ~np.isfinite(impedance) | (impedance == 0)
    if odd.any():
        odd &= abs(cycles(branches)).sum(axis=0) > 0
    zero = odd & (impedance == 0)
    cause = "its impedance is not finite. A transformer's is per unit of s_nom, so set that"
    found.error("Branch", names, odd & ~zero, cause)
    # With no impedance in any loop, PyPSA cannot solve the network either.
    undefined = loops and loop_count(branches[zero], buses) == loops
    for where, cause in (
        (for_ac, "the reactance x is zero"),
        (~for_ac, "the resistance r is zero, and PyPSA takes r for x where the carrier is not AC"),
    ):
        if undefined:
            found.error("Branch", names, zero & where, f"{cause}, so flows in loops are undefined")
        else:
            found.warn("Branch", names, zero & where, f"{cause}, so it holds no flow back")
    for carrier, island in branches[~branches.carrier.isin(["AC", "DC"])].groupby("carrier"):
        cause = f"flows divide by resistance, as in PyPSA, since the carrier '{carrier}' is not AC"
        found.warn("Branch", island.index, [loop_count(island, buses) > 0] * len(island), cause)
