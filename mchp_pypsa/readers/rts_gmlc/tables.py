"""The rows and series of tables in RTS-GMLC's layout."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import cells, sheets
from mchp_pypsa.tables.cells import Spelling, as_seen, key

DAY = ("Year", "Month", "Day")
POINTERS = "timeseries_pointers.csv"


class Row:
    def __init__(self, sheet: sheets.Sheet, at: int, columns: Any) -> None:
        self._sheet, self._at, self._columns = sheet, at, columns

    def __getitem__(self, name: str) -> float:
        if np.isnan(value := self.get(name)):
            raise self.error(name, "is empty")
        return value

    def get(self, name: str, default: float = np.nan) -> float:
        """The default stands for an empty cell, and for a column that is left out."""
        value = float(self._columns("numbers", name)[self._at])
        if np.isinf(value) and not np.isinf(default):
            raise self.error(name, "is infinite")
        return default if np.isnan(value) else value

    def text(self, name: str, optional: bool = False) -> str:
        if not optional:
            self._sheet.need(name)
        return str(self._columns("names", name)[self._at])

    def error(self, name: str, cause: str) -> InputError:
        return self._sheet.error(self._at, self._sheet.need(name), cause)


class Tables:
    def __init__(
        self, folder: Path, spelling: Spelling, with_reserves: bool, real_time: bool
    ) -> None:
        self._folder, self._spelling, self.with_reserves = folder, spelling, with_reserves
        self._asked: dict[str, tuple[list[str], set[str]]] = {}  # by table: its header, and ours
        self.real_time = real_time
        self.day_ahead_step = self._period("DAY_AHEAD", pd.Timedelta(hours=1))
        self.step = (
            self._period("REAL_TIME", pd.Timedelta(minutes=5)) if real_time else self.day_ahead_step
        )
        if self.day_ahead_step % self.step:
            raise InputError(f"{folder}: the real-time periods do not divide the day-ahead ones.")
        # By parameter and object: its file, and the length of that file's periods.
        self._files: dict[tuple[str, str], tuple[str, pd.Timedelta]] = {}
        self.held: dict[str, None] = {}  # the files whose day-ahead values stand in for real time
        later: dict[tuple[str, str], tuple[str, pd.Timedelta]] = {}
        self._unused: dict[tuple[str, str], str] = {}
        for row in self.rows(POINTERS, "Simulation", "Object", "Parameter"):
            name, parameter = row.text("Object"), row.text("Parameter")
            wanted = with_reserves or key(parameter) != "requirement"
            simulation = key(row.text("Simulation"))
            if wanted and simulation in ("dayahead", *["realtime"] * real_time):
                pointer = (key(parameter), as_seen(name))
                files, step = (
                    (self._files, self.day_ahead_step)
                    if simulation == "dayahead"
                    else (later, self.step)
                )
                file = row.text("Data File"), step
                if files.setdefault(pointer, file) != file:
                    raise row.error("Data File", f"is a second file for '{name}'")
                self._unused[pointer] = f"{name}: {parameter}"
        for pointer, file in later.items():
            if self._path(file[0]).is_file() or pointer not in self._files:
                self._files[pointer] = file
        self._is_real_time = {
            pointer for pointer, file in later.items() if self._files[pointer] == file
        }
        self._read: dict[str, tuple[sheets.Sheet, pd.DatetimeIndex]] = {}
        self._times = pd.DatetimeIndex([])

    def sheet(self, name: str, *known: str) -> sheets.Sheet | None:
        path = existing(self._folder / name)
        return sheets.single_table(path, known, self._spelling) if path.exists() else None

    def rows(self, name: str, *known: str, optional: bool = False) -> list[Row]:
        if (sheet := self.sheet(name, *known)) is None:
            if optional:
                return []
            raise InputError(f"{self._folder / name}: no such file.")
        asked = self._asked.setdefault(name, (sheet.header, set()))[1]

        @cache
        def columns(kind: str, heading: str) -> Array:
            # The published tables write MBTU for the heat of a start, and their manual MMBTU.
            spellings = heading, heading.replace(" MBTU", " MMBTU")
            asked.update(spellings)
            return getattr(sheet, kind)(sheet.find(*spellings))

        return [Row(sheet, at, columns) for at in range(len(sheet))]

    def misspelt_columns(self) -> dict[str, str]:
        """The unread headings that resemble an absent one, which has taken its default."""
        found = {}
        for header, asked in self._asked.values():
            given, read = set(map(key, header)), set(map(key, asked))
            absent = sorted(name for name in asked if key(name) not in given)
            for heading in header:
                if key(heading) not in read and (meant := cells.near_miss(heading, absent)):
                    found[heading] = meant
        return found

    def select(self, start: Any, end: Any) -> pd.DatetimeIndex:
        """Choose the snapshots. An end without a time of day runs through its day."""
        load = [file for (parameter, _), file in self._files.items() if parameter == "mwload"]
        if not load or not len(times := self._series_file(*load[0])[1]):
            raise InputError(f"{self._folder}: {POINTERS} names no day-ahead load.")
        times = times.union(times[-1:] + load[0][1] - self.step)
        try:
            first, last = (
                None if day is None else cells.moment(day, self._spelling.day_first)
                for day in (start, end)
            )
        except ValueError as error:
            raise InputError(f"start and end: {error}.") from None
        first = first or times.min()
        last = last or first.normalize()
        if last == last.normalize() <= times.max():
            last = min(last + pd.Timedelta(days=1) - self.step, times.max())
        if not times.min() <= first <= last <= times.max():
            raise InputError(
                f"{self._folder}: start and end must be in order, between {times.min():%Y-%m-%d} "
                f"and {times.max():%Y-%m-%d}."
            )
        self._times = pd.date_range(first, last, freq=self.step)
        return self._times

    def series(self, parameter: str, name: str, *columns: str) -> Array | None:
        """In MW. The column goes by the object's name, or by one of `columns`."""
        if (file := self._files.get(pointer := (key(parameter), as_seen(name)))) is None:
            return None
        self._unused.pop(pointer, None)
        sheet, times = self._series_file(*file)
        if self.real_time and pointer not in self._is_real_time:
            self.held[Path(file[0].replace("\\", "/")).name] = None
        at = times.get_indexer(self._times.floor(file[1]))
        if (at < 0).any():
            raise InputError(f"{sheet.source}: has no value for {listed(self._times[at < 0])}.")
        if sheet.find("Period") is None:
            return np.transpose([sheet.numbers(k) for k in _periods(sheet)]).ravel()[at]
        named = name in sheet.header  # as names such as 1_11 and 11_1 make one heading
        return sheet.numbers(sheet.header.index(name) if named else sheet.need(name, *columns))[at]

    def own_series(self, parameter: str) -> list[str]:
        """The objects that have a series for this very market, and none that stands in for it."""
        pointers = [
            each for each in self._files if not self.real_time or each in self._is_real_time
        ]
        return [name for its_parameter, name in pointers if its_parameter == key(parameter)]

    def pass_over(self, parameter: str, name: str) -> None:
        self._unused.pop((key(parameter), as_seen(name)), None)

    def unused_series(self) -> list[str]:
        return list(self._unused.values())

    def setting(self, name: str, simulation: str) -> Row | None:
        """A row of simulation_objects.csv."""
        heading = "Simulation_Parameters"
        rows = self.rows("simulation_objects.csv", heading, simulation, optional=True)
        return next((row for row in rows if key(row.text(heading)) == key(name)), None)

    def _period(self, simulation: str, usual: pd.Timedelta) -> pd.Timedelta:
        if (row := self.setting("Period_Resolution", simulation)) is None:
            return usual
        seconds = row.text(simulation).removesuffix(".0")
        if not seconds.isdecimal() or not int(seconds) or 86_400 % int(seconds):
            raise row.error(simulation, "must be a number of seconds that divides a day")
        return pd.Timedelta(seconds=int(seconds))

    def _path(self, file: str) -> Path:
        return existing(self._folder / file.replace("\\", "/"))

    def _series_file(self, file: str, step: pd.Timedelta) -> tuple[sheets.Sheet, pd.DatetimeIndex]:
        """It has a row for each period, or a row for each day and a column for each period."""
        if file not in self._read:
            sheet = sheets.single_table(self._path(file), (*DAY, "Period"), self._spelling)
            parts = {name.lower(): sheet.numbers(sheet.need(name)) for name in DAY}
            days = pd.to_datetime(pd.DataFrame(parts).clip(0, 9999), errors="coerce").to_numpy()
            if sheet.find("Period") is not None or not (columns := _periods(sheet)):
                periods = sheet.numbers(sheet.need("Period"))[:, None]
            else:
                periods = np.array([[float(sheet.header[k]) for k in columns]])
            in_day = (periods >= 1) & (periods <= pd.Timedelta(days=1) / step)
            times = days[:, None] + np.where(in_day, periods - 1, 0) * step.to_numpy()
            index = pd.DatetimeIndex(times.ravel())
            bad = (index.isna() | index.duplicated()).reshape(times.shape) | ~in_day
            cause = "is not a new, valid period, at the Period_Resolution of simulation_objects.csv"
            sheet.refuse(bad.any(axis=1), None, cause)
            self._read[file] = sheet, index
        return self._read[file]


def _periods(sheet: sheets.Sheet) -> list[int]:
    return [k for k, heading in enumerate(sheet.header) if heading.removesuffix(".0").isdecimal()]


def existing(path: Path) -> Path:
    """The path as the disk spells it: the published pointers differ from it in letter case."""
    if path.exists() or path.parent == path:
        return path
    parent = existing(path.parent)
    siblings = sorted(parent.iterdir()) if parent.is_dir() else []
    return next((p for p in siblings if p.name.lower() == path.name.lower()), parent / path.name)
