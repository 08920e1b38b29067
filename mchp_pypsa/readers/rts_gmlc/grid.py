"""RTS-GMLC's source tables with their series, and Prescient's input in that layout."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import listed
from mchp_pypsa.formulation.network.terms import ZONE
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.rts_gmlc.reserves import add_reserves, leave_out_reserves
from mchp_pypsa.readers.rts_gmlc.tables import POINTERS, Row, Tables, existing
from mchp_pypsa.readers.rts_gmlc.units import add_units
from mchp_pypsa.tables.cells import Spelling

BASE_MVA = 100.0
PLACES = ("", "SourceData", "RTS_Data/SourceData")


def source_folder(path: Path) -> Path | None:
    folders = (existing(path / place) for place in PLACES)
    return next((folder for folder in folders if existing(folder / POINTERS).is_file()), None)


def read(
    path: Path,
    *,
    start: Any = None,
    end: Any = None,
    reserves: bool = False,
    real_time: bool = False,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    ignore: Sequence[str] = (),
) -> pypsa.Network:
    """RTS-GMLC source tables, from the day `start` to the day `end`, both included."""
    tables = Tables(
        source_folder(path) or path, Spelling(encoding, decimal, day_first), reserves, real_time
    )
    draft = Draft(path, tables.select(start, end), tables.step / pd.Timedelta(hours=1), ignore)
    if start is None and end is None:
        draft.notices.append("Read the first day only. Give start and end for other dates.")
    volts = _add_buses(draft, tables)
    for branch in tables.rows("branch.csv", "UID", "From Bus", "To Bus", optional=len(volts) < 2):
        _add_branch(draft, branch, volts)
    for link in tables.rows("dc_branch.csv", "UID", "From Bus", "To Bus", optional=True):
        ends = {"bus0": link.text("From Bus"), "bus1": link.text("To Bus")}
        draft.add("Link", link.text("UID"), p_nom=link["MW Load"], p_min_pu=-1.0, **ends)
    thermal = add_units(draft, tables)
    if reserves:
        add_reserves(draft, tables, thermal)
    else:
        leave_out_reserves(draft, tables)
    if tables.held:
        draft.notices.append(
            f"There are no real-time series for {listed(tables.held)}, so their day-ahead values "
            "hold through each period."
        )
    draft.leave_out("the series", *tables.unused_series())
    for heading, meant in tables.misspelt_columns().items():
        draft.refuse_field(heading, meant)
    return draft.network()


def _add_buses(draft: Draft, tables: Tables) -> dict[str, float]:
    """Each area's load is shared among its buses as in the base case. Returns the voltages."""
    buses = tables.rows("bus.csv", "Bus ID", "MW Load", "Area")
    areas = [bus.text("Area") for bus in buses]
    base = pd.Series([bus.get("MW Load", 0) for bus in buses], dtype=float).groupby(areas)
    totals, sizes = base.sum(), base.size()
    loads = {area: tables.series("MW Load", area) for area in totals.index}
    volts = {bus.text("Bus ID"): bus.get("BaseKV", 0) or 1.0 for bus in buses}
    for bus, area in zip(buses, areas):
        name = bus.text("Bus ID")
        demand = bus.get("MW Load", 0)
        load = loads[area]
        zone = {ZONE: area} if tables.with_reserves else {}
        draft.add("Bus", name, v_nom=volts[name], x=bus.get("lng"), y=bus.get("lat"), **zone)
        if load is None and demand:
            draft.remark("Taken as constant, since its area has no series: the load", name)
        elif load is not None and totals[area]:
            demand = demand * (load / totals[area])
        elif load is not None and load.any():
            demand = load / sizes[area]
            draft.remark("Taken as an equal share of its area's: the load", name)
        if bus.get("MW Load", 0) or np.any(demand) or bus.get("MW Shunt G", 0):
            draft.add("Load", name, bus=name, p_set=demand + bus.get("MW Shunt G", 0))
    return volts


def _add_branch(draft: Draft, branch: Row, volts: dict[str, float]) -> None:
    """A rating that is empty or zero is no limit."""
    name = branch.text("UID")
    ends = {"bus0": branch.text("From Bus"), "bus1": branch.text("To Bus")}
    rating = branch.get("Cont Rating", np.inf) or np.inf
    base = rating if rating < np.inf else BASE_MVA
    emergency = branch.get("STE Rating")  # which Egret's parser takes for the limit after an outage
    if np.isnan(emergency):
        emergency = branch.get("LTE Rating", 0) or rating
    limits = {"s_nom": base, "s_max_pu": rating / base, **ends}
    limits["s_nom_emergency"] = emergency or np.inf
    per_unit = {"r": branch.get("R", 0) * base / BASE_MVA, "x": branch["X"] * base / BASE_MVA}
    if tap := branch.get("Tr Ratio", 0):
        draft.add("Transformer", name, tap_ratio=tap, **per_unit, **limits)
    else:
        ohms = volts.get(ends["bus0"], 1.0) ** 2 / base
        draft.add("Line", name, **{k: value * ohms for k, value in per_unit.items()}, **limits)
