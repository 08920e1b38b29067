"""How an ordinary network states a zonal market.

Each zone is a bus, and a border with a transfer capacity is a Link. Under flow-based coupling, each
zone of a synchronous area has a Link without limits to the area's reference zone. Its flow is the
zone's net position, so the positions add up to zero. Each critical branch is then an interface on
those Links, whose weights are the zone-to-zone PTDFs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.network.terms import DERIVED
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables.records import json_cell

POINTS = "points"  # a zone's attribute: where its buses were, as JSON
POSITION = "position of "  # begins the name of a Link that carries a net position
SMALLEST_PTDF = 1e-10  # below which it is rounding


def position_link(zone: str, reference: str) -> dict[str, Any]:
    return {"bus0": zone, "bus1": reference, "p_nom": np.inf, "p_min_pu": -1.0}


def weights_on(links: Sequence[str], ptdf: Array) -> dict[str, float]:
    """A critical branch's, from the PTDFs of the links' zones less that of their reference."""
    return {f"Link:{link}": each for link, each in zip(links, ptdf) if abs(each) > SMALLEST_PTDF}


def is_position(branches: Array) -> Array:
    """By branch label."""
    return np.array([str(label).startswith(f"Link:{POSITION}") for label in branches], bool)


def border_link(ends: tuple[str, str], forth: Array, back: Array) -> dict[str, Any]:
    """A Link's attributes, for these capacities by snapshot."""
    both = abs(np.r_[forth, back])
    if np.isinf(both).all():
        return {"bus0": ends[0], "bus1": ends[1], "p_nom": np.inf, "p_min_pu": -1.0}
    size = both[np.isfinite(both)].max() or 1.0
    limits = {"p_nom": size, "p_min_pu": -back / size, "p_max_pu": forth / size}
    return {"bus0": ends[0], "bus1": ends[1], **limits}


def zone_points(n: pypsa.Network) -> pd.DataFrame:
    """Columns `zone`, `x` and `y`. They only serve the map, so a spoilt cell is passed over."""
    rows = []
    for zone, cell in n.c["Bus"].static.get(POINTS, pd.Series()).items():
        try:
            rows += [(zone, float(x), float(y)) for x, y in json_cell(cell)]
        except (AttributeError, TypeError, ValueError, OverflowError):
            continue
    return pd.DataFrame(rows, columns=["zone", "x", "y"])


def unmet_options(n: pypsa.Network, outages: Sequence[str] | bool, losses: bool) -> list[str]:
    """Notices of what `price` was asked for, and only the lines of the nodal network could give."""
    if not isinstance(derived := n.meta.get(DERIVED), dict):
        return []
    notices = []
    if outages and derived.get("branch_outages") not in (True, outages):
        notices.append(
            "A zonal market has no lines to lose, so branch_outages changes nothing. Only a "
            "flow-based domain that is derived with those outages is secure against them."
        )
    if losses:
        notices.append("A zonal market has no lines, so transmission_losses changes nothing.")
    return notices
