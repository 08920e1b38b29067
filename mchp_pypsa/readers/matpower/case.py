"""MATPOWER case files, as one snapshot of a DC optimal power flow."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft, cost_curve
from mchp_pypsa.readers.matpower.tables import COLUMNS, CaseFile

HARMLESS = {"version", "basemva", "areas", "bus_name", "gentype", "genfuel", "gen_name"}
HARMLESS |= {"dclinecost", "f", "success", "et", "iterations"}  # the last four are results
# Fields, in lower case, that add to the optimal power flow: MATPOWER's, and PowerModels.jl's.
EXTENSIONS = {
    "reserves": "zonal reserves",
    "if": "limits on interfaces",
    "softlims": "soft limits",
    **dict.fromkeys(("a", "l", "u"), "a user's own constraints"),
    **dict.fromkeys(("n", "cw", "h", "fparm"), "a user's own costs"),
    "storage": "storage",
    "switch": "switches",
}
REFERENCE, ISOLATED = 3, 4
PIECEWISE, POLYNOMIAL = 1, 2


def read(path: Path, *, commit: bool | None = None, ignore: Sequence[str] = ()) -> pypsa.Network:
    """MATPOWER case. Units may be switched off: all, none, or by default those with start costs."""
    return _Reader(CaseFile(path), commit, ignore).network()


class _Reader:
    def __init__(self, case: CaseFile, commit: bool | None, ignore: Sequence[str]) -> None:
        self.case, self.commit = case, commit
        self.draft = Draft(case.path, pd.RangeIndex(1), ignore=ignore)
        if case.version not in ("1", "2"):
            self.draft.refuse("what case formats after 2 have changed", "version", case.version)
            self.draft.check_refusals()
        base = case.matrix("baseMVA")
        if base.size != 1 or not 0 < base.item() < np.inf:
            raise InputError(f"{case.path}: mpc.baseMVA must be one positive number.")
        self.base = base.item()
        self.buses = case.table("bus")
        self.units = case.table("gen")
        names = self.buses.BUS_I.map(_name)
        self.volts = dict(zip(names, self.buses.BASE_KV.where(self.buses.BASE_KV > 0, 1.0)))
        self.dead = set(names[self.buses.BUS_TYPE == ISOLATED])
        self.lines = nx.Graph()  # the branches in service
        # More than the whole system could take or give: a size for what has no limit.
        amounts = np.r_[self.buses.PD, self.buses.GS, self.units.PMIN, self.units.PMAX]
        self.ample = 10 * float(abs(amounts[np.isfinite(amounts)]).sum()) + 1000

    def network(self) -> pypsa.Network:
        draft = self.draft
        for bus in self.buses.itertuples():
            name = _name(bus.BUS_I)
            draft.add("Bus", name, v_nom=self.volts[name])
            for label, demand in ((name, bus.PD), (f"{name} shunt", bus.GS)):
                if demand:
                    draft.add("Load", label, bus=name, p_set=demand, active=name not in self.dead)
        for unit, cost in zip(self.units.itertuples(), self._costs("gencost", len(self.units))):
            self._generator(unit, cost)
        for branch in self.case.table("branch").itertuples():
            self._branch(branch)
        links = self.case.table("dcline")
        for link, cost in zip(links.itertuples(), self._costs("dclinecost", len(links))):
            self._dc_line(link, cost)
        self._check_references()
        self._account_for_fields()
        return draft.network()

    def _check_references(self) -> None:
        """MATPOWER fixes the angle of every reference bus, and so the flows between two."""
        references = set(self.buses.BUS_I[self.buses.BUS_TYPE == REFERENCE].map(_name))
        for island in nx.connected_components(self.lines):
            if len(joined := sorted(references & island)) > 1:
                what = "the fixed angles between several reference buses in one island"
                self.draft.refuse(what, "REF", *joined)

    def _account_for_fields(self) -> None:
        others = []
        for name, value in self.case.fields.items():
            section = name.partition(".")[0]
            if section in EXTENSIONS and value.size:
                self.draft.refuse(EXTENSIONS[section], f"mpc.{section}", f"mpc.{name}")
            elif name not in {*COLUMNS, *HARMLESS}:
                others.append(f"mpc.{name}")
        if others:
            self.draft.notices.append(f"These fields are not honoured: {listed(others, 30)}.")

    def _costs(self, field: str, count: int) -> Array:
        """Rows beyond the first `count` are for reactive power."""
        costs = self.case.matrix(field, optional=True)
        if field == "gencost" and not costs.size:
            raise InputError(
                f"{self.case.path}: has no mpc.gencost. It is a power flow case, with no offers."
            )
        if not costs.size:
            return np.tile([POLYNOMIAL, 0, 0, 0], (count, 1))
        if len(costs) not in (count, 2 * count) or costs.shape[1] < 4:
            raise InputError(
                f"{self.case.path}: mpc.{field} needs {count} rows, of 4 numbers or more."
            )
        return costs[:count]

    def _offer(self, least: float, most: float, cost: Array, where: str) -> tuple[dict, float]:
        """The attributes for these limits and this row of costs, and the cost at no output."""
        model = cost[0]
        count = cost[3]
        numbers = cost[4:]
        numbers = numbers[: int(count * (3 - model))] if np.isfinite(cost[:4]).all() else numbers
        sound = model in (PIECEWISE, POLYNOMIAL) and count % 1 == 0 and np.isfinite(cost[:4]).all()
        try:
            if not sound or len(numbers) != count * (3 - model) or not np.isfinite(numbers).all():
                raise ValueError("is no piecewise (1) or polynomial (2) cost of its stated length")
            if model == PIECEWISE:  # whose ends run on, as far as anything could take them
                least, most = np.clip([least, most], -self.ample, self.ample)
            limits = _limits(least, most)
            if model == PIECEWISE:
                mw, money = numbers.reshape(-1, 2).T
                offer, constant = cost_curve(mw, money, limits["p_nom"], least)
                return offer | limits, constant
            constant, linear, quadratic, *higher = np.r_[numbers[::-1], 0, 0, 0]
            if any(higher):
                raise ValueError("is a polynomial above the second degree")
        except ValueError as error:
            raise InputError(f"{self.case.path}: {where} {error}.") from None
        return {"marginal_cost": linear, "marginal_cost_quadratic": quadratic} | limits, constant

    def _generator(self, unit: Any, cost: Array) -> None:
        """A unit in service is running, so it pays to stop and not to start."""
        name = f"gen {unit.Index}"
        bus = _name(unit.GEN_BUS)
        active = unit.GEN_STATUS > 0 and bus not in self.dead
        where = f"row {unit.Index} of mpc.gencost"
        offer, constant = self._offer(unit.PMIN, unit.PMAX, cost, where)
        committable = cost[1:3].any() if self.commit is None else self.commit
        if committable and np.isinf([unit.PMIN, unit.PMAX]).any():
            self.draft.leave_out("switching off, which needs a finite PMIN and PMAX", name)
            committable = False
        if committable:
            offer |= {"start_up_cost": cost[1], "shut_down_cost": cost[2]}
            offer |= {"committable": True, "stand_by_cost": constant}
        elif constant:
            offer["fixed_cost"] = constant
        self.draft.add("Generator", name, bus=bus, active=active, **offer)

    def _branch(self, branch: Any) -> None:
        name = f"branch {branch.Index}"
        start = _name(branch.F_BUS)
        end = _name(branch.T_BUS)
        rating = branch.RATE_A or np.inf
        tap = branch.TAP
        shift = branch.SHIFT
        base = self.base
        active = bool(branch.BR_STATUS) and not self.dead & {start, end}
        if active:
            self.lines.add_edge(start, end)
        shared = {"bus0": start, "bus1": end, "active": active}
        if branch.RATE_C and rating != branch.RATE_C:
            shared["s_nom_emergency"] = branch.RATE_C
        lower, upper = _angle_limits(*np.nan_to_num([branch.ANGMIN, branch.ANGMAX]))
        if lower != -upper or upper <= 0 or (branch.BR_X < 0 and shift):
            shared |= {"v_ang_lower": lower, "v_ang_upper": upper}
        elif branch.BR_X < 0:  # PyPSA's angle rows need a positive reactance, so it is a rating
            rating = min(rating, np.radians(upper) * base / abs(branch.BR_X * (tap or 1.0)))
        else:
            shared["v_ang_max"] = upper
        if tap or shift or self.volts.get(start) != self.volts.get(end):
            size = rating if rating < np.inf else base
            impedance = {"r": branch.BR_R * size / base, "x": branch.BR_X * size / base}
            setting = {"s_max_pu": rating / size, "tap_ratio": tap or 1.0, "phase_shift": shift}
            self.draft.add("Transformer", name, s_nom=size, **impedance, **setting, **shared)
        else:
            ohms = self.volts.get(start, 1.0) ** 2 / base
            impedance = {"r": branch.BR_R * ohms, "x": branch.BR_X * ohms}
            self.draft.add("Line", name, s_nom=rating, **impedance, **shared)

    def _dc_line(self, link: Any, cost: Array) -> None:
        name = f"dcline {link.Index}"
        start = _name(link.F_BUS)
        end = _name(link.T_BUS)
        active = link.BR_STATUS > 0 and not self.dead & {start, end}
        # A limit on flow against the line's direction holds at its other end.
        least, most = (
            limit if limit >= 0 else (limit + link.LOSS0) / ((1 - link.LOSS1) or 1)
            for limit in (link.PMIN, link.PMAX)
        )
        where = f"row {link.Index} of mpc.dclinecost"
        offer, constant = self._offer(least, most, cost, where)
        if offer.pop("curve", None) is not None or constant:
            if cost[0] == PIECEWISE and cost[3] > 2:
                raise InputError(f"{self.case.path}: {where} has several pieces. Give it one.")
            self.draft.leave_out("the constant term of the cost, which moves no price", name)
        ends = {"bus0": start, "bus1": end, "active": active}
        self.draft.add("Link", name, efficiency=1 - link.LOSS1, **ends, **offer)
        if link.LOSS0:
            self.draft.add("Load", f"{name} loss", bus=end, p_set=link.LOSS0, active=active)


def _limits(least: float, most: float) -> dict[str, float]:
    """An endless limit is an endless share of the other."""
    if least == 0 and most == np.inf:
        return {"p_nom": most, "p_min_pu": 0.0, "p_max_pu": 1.0}
    size = max((abs(end) for end in (least, most) if np.isfinite(end)), default=0.0)
    if least == most == 0:
        return {"p_nom": 0.0, "p_min_pu": 0.0, "p_max_pu": 1.0}
    return {"p_nom": size or 1.0, "p_min_pu": least / (size or 1), "p_max_pu": most / (size or 1)}


def _angle_limits(lower: float, upper: float) -> tuple[float, float]:
    """Two zeros, or a whole turn, mean no limit."""
    if lower == upper == 0:
        return -np.inf, np.inf
    return lower if lower > -360 else -np.inf, upper if upper < 360 else np.inf


def _name(number: float) -> str:
    return f"{number:.0f}"
