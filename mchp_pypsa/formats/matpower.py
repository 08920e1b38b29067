"""MATPOWER case files, version 2, as one snapshot of a DC optimal power flow."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formats import files
from mchp_pypsa.formats.draft import Draft, cost_curve
from mchp_pypsa.market.program import Array

WIDTHS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 5, "dcline": 17}
DESCRIPTIVE = {"version", "basemva", "areas", "bus_name", "gentype", "genfuel", "gen_name"}
ISOLATED = 4

_ASSIGNMENT = re.compile(r"\w+\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[^;\n]*)[ \t]*;?")


def read(path: Path, *, commit: bool = False) -> pypsa.Network:
    """MATPOWER case. With `commit`, every generator is committable."""
    fields = _fields(path)
    if fields.get("version", "2").strip("'\" ") != "2":
        raise InputError(f"{path}: only version 2 of MATPOWER's format can be read.")
    base = _matrix(path, fields, "basemva", 1)[0][0]
    tables = {name: _matrix(path, fields, name, width) for name, width in WIDTHS.items()}
    draft, left_out = Draft(path, pd.RangeIndex(1)), defaultdict(list)
    volts, live = {}, {}
    for row in tables["bus"]:
        name = _name(row[0])
        volts[name], live[name] = row[9] or 1.0, row[1] != ISOLATED
        draft.add("Bus", name, v_nom=volts[name])
        for label, demand in ((name, row[2]), (f"{name} shunt", row[4])):
            if demand:
                draft.add("Load", label, bus=name, p_set=demand, active=live[name])

    count = len(tables["gen"])
    if len(tables["gencost"]) not in (count, 2 * count):
        raise InputError(f"{path}: mpc.gencost needs one row for each of the {count} generators.")
    for number, (row, cost) in enumerate(zip(tables["gen"], tables["gencost"]), start=1):
        bus = _name(row[0])
        try:
            offer = _generator(row[9], row[8], cost, commit)
        except ValueError as error:
            raise InputError(f"{path}: row {number} of mpc.gencost {error}.") from None
        active = row[7] > 0 and live.get(bus, True)
        draft.add("Generator", f"gen {number}", bus=bus, active=active, **offer)
        if row[10:].any():
            left_out["capability curves and ramp rates"].append(f"gen {number}")

    for number, row in enumerate(tables["branch"], start=1):
        name, start, end = f"branch {number}", _name(row[0]), _name(row[1])
        rating, tap, shift = row[5] or np.inf, row[8], row[9]
        angles = [a if 0 < a < 360 else np.inf for a in np.r_[row[11:13], 0, 0][:2] * (-1, 1)]
        if angles[0] != angles[1]:
            left_out["the tighter of two unequal angle limits"].append(name)
        if row[3] < 0:  # PyPSA's angle rows need a positive reactance: make the limit a rating
            rating = min(rating, np.radians(max(angles)) * base / abs(row[3] * (tap or 1.0)))
            angles = [np.inf]
        active = bool(row[10]) and live.get(start, True) and live.get(end, True)
        shared = {"bus0": start, "bus1": end, "active": active, "v_ang_max": max(angles)}
        if tap or shift or volts.get(start) != volts.get(end):
            size = rating if rating < np.inf else base
            impedance = {"r": row[2] * size / base, "x": row[3] * size / base}
            setting = {"s_max_pu": rating / size, "tap_ratio": tap or 1.0, "phase_shift": shift}
            draft.add("Transformer", name, s_nom=size, **impedance, **setting, **shared)
        else:
            ohms = volts.get(start, 1.0) ** 2 / base
            draft.add("Line", name, r=row[2] * ohms, x=row[3] * ohms, s_nom=rating, **shared)

    for number, row in enumerate(tables["dcline"], start=1):
        name, size = f"dcline {number}", max(abs(row[9]), abs(row[10])) or 1.0
        ends = {"bus0": _name(row[0]), "bus1": _name(row[1]), "active": bool(row[2])}
        limits = {"p_nom": size, "p_min_pu": row[9] / size, "p_max_pu": row[10] / size}
        draft.add("Link", name, efficiency=1 - row[16], **ends, **limits)
        if row[15]:
            draft.add("Load", f"{name} loss", bus=ends["bus1"], p_set=row[15], active=bool(row[2]))

    for what, names in left_out.items():
        draft.leave_out(what, names)
    if others := [f"mpc.{name}" for name in fields if name not in {*WIDTHS, *DESCRIPTIVE}]:
        draft.notices.append(f"These fields are not honoured: {listed(others, 30)}.")
    return draft.network()


def _generator(least: float, most: float, cost: Array, commit: bool) -> dict[str, Any]:
    """A unit with a start-up or shut-down cost is committable, and off at the outset."""
    model, start, stop, count = cost[:4]
    size, numbers = max(abs(least), abs(most)), cost[4:]
    if model not in (1, 2) or not 0 <= count * (3 - model) <= len(numbers):
        raise ValueError(
            "is neither a piecewise (1) nor a polynomial (2) cost of its stated length"
        )
    if model == 1:
        mw, money = numbers[: 2 * int(count)].reshape(-1, 2).T
        offer, constant = cost_curve(mw, money, size, least)
    else:
        constant, linear, quadratic, *higher = np.r_[numbers[: int(count)][::-1], 0, 0, 0]
        if any(higher):
            raise ValueError("is a polynomial above the second degree")
        offer = {"marginal_cost": linear, "marginal_cost_quadratic": quadratic}
    offer |= {"p_nom": size, "p_min_pu": least / (size or 1)}
    offer["p_max_pu"] = 1.0 if most == size else most / size
    if not (commit or start or stop):
        return offer | ({"fixed_cost": constant} if constant else {})
    switching = {"start_up_cost": start, "shut_down_cost": stop, "up_time_before": 0}
    return offer | switching | {"committable": True, "stand_by_cost": constant}


def _fields(path: Path) -> dict[str, str]:
    """The text assigned to each field. The file is parsed, never run."""
    text = files.read_text(path, errors="replace")  # only comments and labels are not ASCII
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", "", text)
    text = re.sub(r"('[^'\n]*')|[%#].*", lambda match: match[1] or "", text)
    text = re.sub(r"\.\.\..*\n", " ", text).replace("\u00a0", " ")
    fields = {match[1].lower(): match[2] for match in _ASSIGNMENT.finditer(text)}
    if "bus" not in fields:
        raise InputError(f"{path}: not a MATPOWER case, since it sets no mpc.bus.")
    for line in _ASSIGNMENT.sub("", text).splitlines():
        if not re.fullmatch(r"\s*(function\b.*|end(function)?|return)?[\s;]*", line, re.I):
            raise InputError(
                f"{path}: holds code that is not run here: '{line.strip()[:60]}'. "
                "Load the case in MATPOWER and write it again with savecase."
            )
    return fields


def _matrix(path: Path, fields: dict[str, str], name: str, width: int) -> list[Array]:
    if name not in fields and name not in ("dcline", "branch"):
        raise InputError(f"{path}: mpc.{name} is missing.")
    lines = re.split(r"[;\n]", fields.get(name, "").strip("[] \t"))
    rows: list[Array] = []
    for cells in filter(None, (line.replace(",", " ").split() for line in lines)):
        where = f"{path}: row {len(rows) + 1} of mpc.{name}"
        try:
            rows.append(np.array(cells, float))
        except ValueError as error:
            raise InputError(f"{where} is not plain numbers ({error}).") from None
        ragged = name != "gencost" and len(cells) != len(rows[0])
        if len(cells) < width or ragged or (width == 1 and len(cells) > 1):
            raise InputError(f"{where} has {len(cells)} numbers, not {max(width, len(rows[0]))}.")
        if np.isnan(rows[-1]).any():
            raise InputError(f"{where} holds NaN.")
    if not rows and name == "basemva":
        raise InputError(f"{path}: mpc.baseMVA is empty.")
    return rows


def _name(number: float) -> str:
    return f"{number:.0f}"
