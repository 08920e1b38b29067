"""The source tables of RTS-GMLC, with its day-ahead series."""

from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formats import cells, sheets
from mchp_pypsa.formats.cells import Spelling, key
from mchp_pypsa.formats.draft import Draft, cost_curve, start_costs
from mchp_pypsa.market.program import Array

BASE_MVA = 100.0
CLOCK = ("Year", "Month", "Day", "Period")
PLACES = ("", "SourceData", "RTS_Data/SourceData")


def source_folder(path: Path) -> Path | None:
    folders = (_existing(path / place) for place in PLACES)
    return next((f for f in folders if _existing(f / "timeseries_pointers.csv").is_file()), None)


def read(
    path: Path,
    *,
    start: Any = None,
    end: Any = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> pypsa.Network:
    """RTS-GMLC source tables, from the day `start` to the day `end`, both included."""
    tables = _Tables(source_folder(path) or path, Spelling(encoding, decimal))
    draft = Draft(path, tables.select(start, end))
    if start is None and end is None:
        draft.notices.append("Read the first day only. Give start and end for other dates.")
    _add_buses(draft, tables)
    for branch in tables.rows("branch.csv", "UID", "From Bus", "To Bus"):
        ends = {"bus0": branch.text("From Bus"), "bus1": branch.text("To Bus")}
        rating = branch["Cont Rating"]
        per_unit = {"r": branch["R"] * rating / BASE_MVA, "x": branch["X"] * rating / BASE_MVA}
        shared = {"s_nom": rating, "s_nom_emergency": branch["LTE Rating"], **ends}
        if tap := branch["Tr Ratio"]:
            draft.add("Transformer", branch.text("UID"), tap_ratio=tap, **per_unit, **shared)
        else:
            ohms = tables.volts.get(ends["bus0"], 1.0) ** 2 / rating
            impedance = {name: value * ohms for name, value in per_unit.items()}
            draft.add("Line", branch.text("UID"), **impedance, **shared)
    for link in tables.rows("dc_branch.csv", "UID", "From Bus", "To Bus", optional=True):
        ends = {"bus0": link.text("From Bus"), "bus1": link.text("To Bus")}
        draft.add("Link", link.text("UID"), p_nom=link["MW Load"], p_min_pu=-1.0, **ends)
    _add_generators(draft, tables)
    products = tables.rows("reserves.csv", "Reserve Product", optional=True)
    draft.leave_out("the reserve products", [row.text("Reserve Product") for row in products])
    draft.notices.append("The tables give no initial state: units start on and free to stop.")
    return draft.network()


class _Row:
    def __init__(self, sheet: sheets.Sheet, at: int, columns: Any) -> None:
        self._sheet, self._at, self._columns = sheet, at, columns

    def __getitem__(self, name: str) -> float:
        if np.isnan(value := self.optional(name)):
            raise self.error(name, "is empty")
        return value

    def optional(self, name: str) -> float:
        return float(self._columns("numbers", self._sheet.find(name))[self._at])

    def text(self, name: str) -> str:
        return str(self._columns("texts", self._sheet.need(name))[self._at])

    def error(self, name: str, cause: str) -> InputError:
        return self._sheet.error(self._at, self._sheet.need(name), cause)


class _Tables:
    def __init__(self, folder: Path, spelling: Spelling) -> None:
        self._folder, self._spelling = folder, spelling
        self.volts: dict[str, float] = {}
        self._files = {
            (key(row.text("Parameter")), row.text("Object")): row.text("Data File")
            for row in self.rows("timeseries_pointers.csv", "Simulation", "Object", "Parameter")
            if key(row.text("Simulation")) == "dayahead"
        }
        self._read: dict[str, tuple[sheets.Sheet, pd.DatetimeIndex]] = {}
        self._hours = pd.DatetimeIndex([])

    def rows(self, name: str, *known: str, optional: bool = False) -> list[_Row]:
        path = _existing(self._folder / name)
        if optional and not path.exists():
            return []
        sheet = sheets.single_table(path, known, self._spelling)
        columns = cache(lambda kind, column: getattr(sheet, kind)(column))
        return [_Row(sheet, at, columns) for at in range(len(sheet))]

    def select(self, start: Any, end: Any) -> pd.DatetimeIndex:
        load = [file for (parameter, _), file in self._files.items() if parameter == "mwload"]
        if not load:
            raise InputError(f"{self._folder}: timeseries_pointers.csv names no day-ahead load.")
        hours = self._series_file(load[0])[1]
        try:
            first, last = (None if day is None else cells.moment(day, None) for day in (start, end))
        except ValueError as error:
            raise InputError(f"start and end: {error}.") from None
        first = first or hours.min()
        last = last or first.normalize()
        last += pd.Timedelta(hours=23 if last == last.normalize() else 0)
        if not hours.min() <= first <= last <= hours.max():
            raise InputError(
                f"{self._folder}: start and end must be in order, between {hours.min():%Y-%m-%d} "
                f"and {hours.max():%Y-%m-%d}."
            )
        self._hours = pd.date_range(first, last, freq="h")
        return self._hours

    def series(self, parameter: str, name: str, *columns: str) -> Array | None:
        """In MW. The column goes by the object's name, or by one of `columns`."""
        if (file := self._files.get((key(parameter), name))) is None:
            return None
        sheet, hours = self._series_file(file)
        at = hours.get_indexer(self._hours)
        if (at < 0).any():
            raise InputError(f"{sheet.source}: has no row for {listed(self._hours[at < 0])}.")
        return sheet.numbers(sheet.need(name, *columns))[at]

    def _series_file(self, file: str) -> tuple[sheets.Sheet, pd.DatetimeIndex]:
        if file not in self._read:
            path = _existing(self._folder / file.replace("\\", "/"))
            sheet = sheets.single_table(path, CLOCK, self._spelling)
            year, month, day, period = (sheet.numbers(sheet.need(name)) for name in CLOCK)
            days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
            hours = pd.DatetimeIndex(days + pd.to_timedelta(period - 1, "h"))
            sheet.refuse(hours.isna() | hours.duplicated(), None, "is not a new, valid hour")
            self._read[file] = sheet, hours
        return self._read[file]


def _add_buses(draft: Draft, tables: _Tables) -> None:
    """Each area's load is shared among its buses as in the base case."""
    buses = tables.rows("bus.csv", "Bus ID", "MW Load", "Area")
    totals = (
        pd.Series([bus["MW Load"] for bus in buses]).groupby([b.text("Area") for b in buses]).sum()
    )
    loads = {area: tables.series("MW Load", area) for area in totals.index}
    for bus in buses:
        name, area = bus.text("Bus ID"), bus.text("Area")
        tables.volts[name] = bus["BaseKV"]
        draft.add("Bus", name, v_nom=bus["BaseKV"], x=bus.optional("lng"), y=bus.optional("lat"))
        shape = 1.0 if (load := loads[area]) is None else load / (totals[area] or 1)
        if bus["MW Load"] or bus["MW Shunt G"]:
            draft.add("Load", name, bus=name, p_set=bus["MW Load"] * shape + bus["MW Shunt G"])


def _add_generators(draft: Draft, tables: _Tables) -> None:
    reservoirs = tables.rows("storage.csv", "GEN UID", "Storage", optional=True)
    heads = {row.text("GEN UID"): row for row in reservoirs if key(row.text("position")) == "head"}
    stored, profiled = [], []
    for unit in tables.rows("gen.csv", "GEN UID", "Bus ID", "PMax MW"):
        name, most = unit.text("GEN UID"), unit["PMax MW"]
        place = {"bus": unit.text("Bus ID"), "carrier": unit.text("Unit Type")}
        available = tables.series("PMax MW", name)
        if available is not None:
            must_take = tables.series("PMin MW", name)
            least = 0 * available if must_take is None else must_take
            draft.add_flexible(name, least, available, marginal_cost=unit["VOM"], **place)
            profiled += [name] * (name in heads)
        elif name in heads and most:
            head, pumped = heads[name], unit["Pump Load MW"]
            inflow = tables.series("Natural_Inflow", head.text("Storage"), name)
            each_way = np.sqrt(unit["Storage Roundtrip Efficiency"] / 100) if pumped else 1.0
            draft.add(
                "StorageUnit",
                name,
                **{"p_nom": most, "p_min_pu": -pumped / most, "marginal_cost": unit["VOM"]},
                **{"efficiency_store": each_way, "efficiency_dispatch": each_way, **place},
                max_hours=1000 * head["Max Volume GWh"] / most,
                state_of_charge_initial=1000 * head["Initial Volume GWh"],
                inflow=0.0 if inflow is None else inflow,
            )
            stored += [name] * (unit["PMin MW"] > 0)
        elif most:  # a synchronous condenser has no active power
            draft.add("Generator", name, **place, **_thermal(unit))
    draft.leave_out("the minimum output and start-up cost", stored)
    draft.leave_out("the reservoirs, since output follows the given series", profiled)


def _thermal(unit: _Row) -> dict[str, Any]:
    least, most, fuel = unit["PMin MW"], unit["PMax MW"], unit["Fuel Price $/MMBTU"]
    points = np.array([unit.optional(f"Output_pct_{k}") for k in range(10)]) * most
    points = points[~np.isnan(points)]
    rates = np.array([unit["HR_avg_0"], *(unit[f"HR_incr_{k}"] for k in range(1, len(points)))])
    heat = np.cumsum(rates * np.diff(points, prepend=0)) / 1000  # from BTU/kWh to MMBTU
    try:
        costs, no_load = cost_curve(points, heat * fuel + unit["VOM"] * points, most)
    except ValueError as error:
        raise unit.error("Output_pct_0", f"the heat rate curve {error}") from None

    min_up, min_down = (int(np.ceil(unit[f"Min {way} Time Hr"])) for way in ("Up", "Down"))
    states = ("Hot", "Warm", "Cold")
    lags = np.ceil([0, *(unit[f"Start Time {state} Hr"] for state in states[1:])]).clip(min_down)
    heats = np.maximum.accumulate([unit[f"Start Heat {state} MBTU"] for state in states])
    if unit["Start Time Hot Hr"] >= unit["Start Time Cold Hr"]:  # the states are not told apart
        lags[:] = min_down
    last = np.r_[np.diff(lags) > 0, True]  # of states that begin together, the coldest holds
    ramp = min(60 * unit["Ramp Rate MW/Min"] / most, 1.0)
    return {
        **{"p_nom": most, "p_min_pu": least / most, "committable": True, **costs},
        **start_costs(lags[last], heats[last] * fuel + unit["Non Fuel Start Cost $"]),
        **{"stand_by_cost": no_load, "shut_down_cost": unit["Non Fuel Shutdown Cost $"]},
        **{"min_up_time": min_up, "min_down_time": min_down, "up_time_before": max(min_up, 1)},
        **dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp),
        **dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), max(ramp, least / most)),
    }


def _existing(path: Path) -> Path:
    """The path as the disk spells it: the published pointers differ from it in letter case."""
    if path.exists() or path.parent == path:
        return path
    parent = _existing(path.parent)
    siblings = sorted(parent.iterdir()) if parent.is_dir() else []
    return next((p for p in siblings if p.name.lower() == path.name.lower()), parent / path.name)
