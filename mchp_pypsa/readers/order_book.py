"""An order book: a table of offers and bids, and for several zones one of capacities."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.checks.groups import cycle_of_parents
from mchp_pypsa.errors import InputError, listed, unknown
from mchp_pypsa.readers import offers
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.offer_names import Name
from mchp_pypsa.readers.pypsa_tables import csv_files
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling, as_seen
from mchp_pypsa.tables.sheets import Opener, Sheet

BUS = "market"  # of a table without zones
CAPACITIES = {"from": (), "to": (), "mw": ("capacity",), "snapshot": offers.COLUMNS["snapshot"]}
HEADINGS = [name for main, others in CAPACITIES.items() for name in (main, *others)]


def is_folder(path: Path) -> bool:
    return path.is_dir() and "orders" in (found := csv_files(path)) and "buses" not in found


def read(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    ignore: Sequence[str] = (),
) -> pypsa.Network:
    """Table of offers and bids, or a folder with an order book."""
    spelling = Spelling(encoding, decimal, day_first)
    found = csv_files(path) if path.is_dir() else {"orders": path}
    orders, capacities = (
        sheets.from_text(found.pop(name), known, spelling) if name in found else None
        for name, known in (("orders", offers.HEADINGS), ("capacities", HEADINGS))
    )
    assert orders is not None
    if found:
        orders.notices.append(
            f"These files are not used: {listed(f.name for f in found.values())}."
        )
    return _network(path, orders, capacities, ignore)


def read_workbook(path: Path, tables: dict[str, Opener], ignore: Sequence[str]) -> pypsa.Network:
    name = next((name for name in tables if name.strip().lower() == "capacities"), None)
    rest = {each: opener for each, opener in tables.items() if each != name}
    capacities = None if name is None else tables[name](HEADINGS)
    return _network(path, sheets.only_table(path, rest, offers.HEADINGS), capacities, ignore)


def _network(
    path: Path, sheet: Sheet, capacities: Sheet | None, ignore: Sequence[str]
) -> pypsa.Network:
    rows = offers.checked_rows(sheet, ignore)
    unused = offers.unused_columns(sheet, offers.COLUMNS, ignore)
    timed = rows.snapshot.dropna()
    ordered = pd.Index(timed.unique().tolist() if len(timed) else [0])
    snapshots = ordered if pd.api.types.is_string_dtype(ordered) else ordered.sort_values()
    draft = Draft(path, snapshots, _hours(sheet, snapshots))
    rows["t"] = _numbers(snapshots, rows.snapshot)
    rows["zone"] = rows.zone.replace("", BUS)
    zones = pd.Index(rows.zone.unique())
    for zone in zones:
        draft.add("Bus", zone)
    if capacities is not None and len(capacities):
        joined = _add_capacities(draft, capacities, zones, ignore)
        cause = f"the zone '{{}}' is unknown to {capacities.source}. If it is cut off, give it 0 MW"
        strange = ~rows.zone.isin(joined) & ~rows.zone.duplicated()
        sheet.refuse(strange.to_numpy(), sheet.find("zone"), cause)
    elif len(zones) > 1:
        raise InputError(
            f"{sheet.source}: has the zones {listed(zones, 12)}, but no capacities between them. "
            "Give the folder that holds orders.csv and capacities.csv, or a workbook with both."
        )
    linked = rows[rows.parent != ""]
    if cycle := cycle_of_parents(dict(zip(linked.name, linked.parent))):
        row = linked.index[linked.name == cycle[0]][0]
        raise sheet.error(row, sheet.find("parent"), f"{listed(cycle)} are a cycle of parents")

    columns = {name: rows[name].to_numpy() for name in rows}
    names = pd.Index(rows.name.unique())
    members = rows.groupby("name").indices
    for name in names:
        Name(draft, sheet, columns, members[name]).add()
    for each in (names, zones):
        if len(alike := each[each.map(as_seen).str.casefold().duplicated(keep=False)]):
            draft.notices.append(f"{listed(alike)} differ only in letter case, and are kept apart.")
    draft.notices += sheet.notices + unused
    return draft.network()


def _numbers(snapshots: pd.Index, labels: pd.Series) -> np.ndarray:
    """-1 for no snapshot, or an unknown one."""
    number = {label: t for t, label in enumerate(snapshots)}
    which, distinct = pd.factorize(labels)
    return np.array([*(number.get(label, -1) for label in distinct), -1])[which]


def _hours(sheet: Sheet, snapshots: pd.Index) -> float:
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) == 1:
        return 1.0
    steps = snapshots.diff()[1:].unique()
    if len(steps) > 1:
        raise InputError(f"{sheet.source}: the snapshots are not evenly spaced in time.")
    return float(steps[0] / pd.Timedelta(hours=1))


def _add_capacities(draft: Draft, sheet: Sheet, zones: pd.Index, ignore: Sequence[str]) -> set[str]:
    """One link for each pair of zones. Returns the zones that they name."""
    at = {name: sheet.need(name, *CAPACITIES[name]) for name in ("from", "to", "mw")}
    when = sheet.find("snapshot", *CAPACITIES["snapshot"])
    draft.notices += offers.unused_columns(sheet, CAPACITIES, ignore)
    ends = {end: np.array(sheets.respelt(sheet.names(at[end]), zones)) for end in ("from", "to")}
    mw = sheet.numbers(at["mw"])
    labels = offers.snapshot_labels(sheet, when)
    t = _numbers(draft.snapshots, labels)
    count = len(draft.snapshots)
    for end in ends:
        sheet.refuse(ends[end] == "", at[end], "is empty")
    sheet.refuse(ends["from"] == ends["to"], at["to"], "'{}' is also where it is from")
    sheet.refuse(~np.isfinite(mw), at["mw"], "'{}' is not a number of MW")
    sheet.refuse((t < 0) & labels.notna().to_numpy(), when, "no order has the snapshot '{}'")

    ways: dict[tuple[str, str], np.ndarray] = {}
    for row, pair in enumerate(zip(ends["from"].tolist(), ends["to"].tolist())):
        series = ways.setdefault(pair, np.full(count, np.nan))
        cells = slice(None) if t[row] < 0 else t[row]
        if not np.isnan(series[cells]).all():
            raise sheet.error(row, None, f"repeats the capacity from '{pair[0]}' to '{pair[1]}'")
        series[cells] = mw[row]
    pairs = [pair for k, pair in enumerate(ways) if pair[::-1] not in list(ways)[:k]]
    named = [zone for pair in pairs for zone in pair]
    for zone in dict.fromkeys(each for each in named if each not in zones):
        if named.count(zone) == 1:
            row = np.flatnonzero((ends["from"] == zone) | (ends["to"] == zone))[0]
            raise sheet.error(row, None, str(unknown("zone", zone, zones)).rstrip("."))
        draft.add("Bus", zone)
        draft.remark("Power only passes through, since there are no orders", zone)
    for pair in pairs:
        out, back = (ways.get(each, np.zeros(count)) for each in (pair, pair[::-1]))
        if np.isnan([out, back]).any():
            draft.remark("A snapshot without a row has no capacity", " to ".join(pair))
        out, back = np.nan_to_num([out, back])
        size = abs(np.r_[out, back]).max() or 1.0
        limits = {"p_nom": size, "p_min_pu": -back / size, "p_max_pu": out / size}
        draft.add("Link", " to ".join(pair), bus0=pair[0], bus1=pair[1], **limits)
    draft.notices += sheet.notices
    return set(named)
