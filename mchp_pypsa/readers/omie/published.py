"""Finding the files of each day, and parsing those of fixed width."""

import re
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.tables import files

HEADERS, STEPS, BORDERS = "CAB", "DET", "capacidad_inter_pbc"
FILE = re.compile(rf"({HEADERS}|{STEPS}|{BORDERS})_(\d{{8}})\.(\d+)(\.gz)?", re.I)
MOST_BYTES = 64 * 2**20  # of one file. A day's steps in quarter-hours take about 15 MB.
ARCHIVE = re.compile(rf"({HEADERS}|{STEPS})_\d{{6}}\.zip", re.I)
ENCODING = "latin_1"  # OMIE's own, though an editor may have saved a file again as Unicode


class Layout(NamedTuple):
    width: int
    older_width: int
    fields: dict[str, tuple[int, int]]  # each one's first position, and the one after its last


LAYOUTS = {
    HEADERS: Layout(
        94,
        169,
        {
            "offer": (0, 10),
            "unit": (15, 22),
            "side": (52, 53),
            "fixed_cost": (54, 71),
            "zone": (78, 80),
        },
    ),
    STEPS: Layout(
        60,
        57,
        {
            **{"offer": (0, 10), "period": (15, 18), "block": (18, 20), "group": (22, 24)},
            "step": (20, 22),
            **{"price": (24, 41), "mw": (41, 48), "min_mw": (48, 55), "min_ratio": (55, 60)},
        },
    ),
}
TEXTS = ("unit", "side")


def is_omies(path: Path) -> bool:
    names = [each.name for each in path.iterdir()] if path.is_dir() else [path.name]
    return any(FILE.fullmatch(name) or ARCHIVE.fullmatch(name) for name in names)


def files_by_day(path: Path, start: date | None, end: date | None) -> dict[date, dict[str, Path]]:
    """By day and kind, the latest version. One file stands for its day."""
    folder = path if path.is_dir() else path.parent
    found: dict[date, dict[str, Path]] = {}
    matches = [(match, each) for each in folder.iterdir() if (match := FILE.fullmatch(each.name))]
    for match, file in sorted(
        matches, key=lambda pair: (pair[1] == path, int(pair[0][3]), pair[1])
    ):
        try:
            day = datetime.strptime(match[2], "%Y%m%d").date()
        except ValueError:
            raise InputError(f"{file}: {match[2]} is not a date.") from None
        kind = next(kind for kind in (HEADERS, STEPS, BORDERS) if kind.lower() == match[1].lower())
        found.setdefault(day, {})[kind] = file
    if ARCHIVE.fullmatch(path.name) or not found:
        raise InputError(f"{path}: OMIE's archives of a month must be unpacked first.")
    if not path.is_dir():
        found = {day: kinds for day, kinds in found.items() if path in kinds.values()}
    first, last = start or min(found), end or max(found)
    if first > last:
        raise InputError(f"{path}: has no day from {first} to {last}.")
    days = [first + timedelta(k) for k in range((last - first).days + 1)]
    for kind, file in found.get(first, {}).items():  # An older layout explains more than a gap.
        if kind in LAYOUTS:
            _check_layout(file, kind, _lines(file)[:1])
    for day in days:
        lacking = [
            f"{kind}_{day:%Y%m%d}.1"
            for kind in (HEADERS, STEPS, BORDERS)
            if kind not in found.get(day, {})
        ]
        if lacking:
            advice = " To read other days alone, give start and end." * (len(days) > 1)
            raise InputError(f"{folder}: lacks OMIE's file {listed(lacking)}.{advice}")
    return {day: found[day] for day in days}


def _lines(path: Path) -> list[tuple[int, str]]:
    text = files.as_text(files.read_bytes(path, MOST_BYTES), path, ENCODING, "Download it again.")
    lines = enumerate(text.split("\n"), start=1)
    return [(number, line.rstrip()) for number, line in lines if line.strip(" *")]


def _check_layout(path: Path, kind: str, lines: list[tuple[int, str]]) -> None:
    layout = LAYOUTS[kind]
    if not lines:
        raise InputError(f"{path}: is empty.")
    if len(lines[0][1]) == layout.older_width:
        raise InputError(
            f"{path}: has OMIE's older layout, from before 19 March 2025. Its minimum income "
            "conditions and load gradients cannot be honoured, so only later days are read."
        )
    for number, line in lines:
        if len(line) != layout.width:
            cause = "is truncated" if len(line) < layout.width else "is not in OMIE's layout"
            raise InputError(
                f"{path}, line {number}: {cause}, with {len(line)} "
                f"characters in place of {layout.width}."
            )


class FixedWidth:
    def __init__(self, path: Path, kind: str) -> None:
        self.path = path
        _check_layout(path, kind, lines := _lines(path))
        self._numbers = [number for number, _ in lines]
        self.table = pd.DataFrame(
            {
                name: [line[a:b].strip() for _, line in lines]
                for name, (a, b) in LAYOUTS[kind].fields.items()
            }
        )
        for name in self.table.columns.difference(TEXTS):
            values = pd.to_numeric(self.table[name], errors="coerce")
            self.refuse(~np.isfinite(values), name, "is not a number")
            self.refuse((values < 0) & (name != "price"), name, "is negative")
            self.table[name] = values

    def refuse(self, bad: pd.Series, field: str, cause: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            value = self.table[field].iloc[row]
            raise InputError(
                f"{self.path}, line {self._numbers[row]}: the {field} '{value}' {cause}."
            )
