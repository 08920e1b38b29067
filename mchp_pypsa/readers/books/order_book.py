"""An order book: a table of offers and bids, and for several zones their coupling."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd
import pypsa

from mchp_pypsa.checks.groups import cycle_of_parents
from mchp_pypsa.errors import InputError, listed, unknown
from mchp_pypsa.readers.books import capacities, flow_based, offers
from mchp_pypsa.readers.books.offer_names import add_names
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.pypsa_tables import csv_files
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling, key, look_alike
from mchp_pypsa.tables.sheets import Opener, Sheet

BUS = "market"  # of a table without zones
CAPACITIES, DOMAIN = "capacities", "flow_based"
COUPLINGS = {CAPACITIES: capacities.HEADINGS, DOMAIN: flow_based.HEADINGS}  # by file or sheet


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
    orders = sheets.from_text(found.pop("orders"), offers.HEADINGS, spelling)
    couplings = {
        kind: sheets.from_text(found.pop(name), known, spelling)
        for kind, known in COUPLINGS.items()
        for name in [name for name in found if key(name) == key(kind)][:1]
    }
    if found:
        orders.notices.append(
            f"These files are not used: {listed(f.name for f in found.values())}."
        )
    return _network(path, orders, couplings, ignore)


def read_workbook(path: Path, tables: dict[str, Opener], ignore: Sequence[str]) -> pypsa.Network:
    rest = dict(tables)
    couplings = {
        kind: rest.pop(name)(known)
        for kind, known in COUPLINGS.items()
        for name in [name for name in rest if key(name) == key(kind)][:1]
    }
    return _network(path, sheets.only_table(path, rest, offers.HEADINGS), couplings, ignore)


def _network(
    path: Path, sheet: Sheet, couplings: dict[str, Sheet], ignore: Sequence[str]
) -> pypsa.Network:
    rows = offers.checked_rows(sheet, ignore)
    unused = offers.unused_columns(sheet, offers.COLUMNS, ignore)
    timed = rows.snapshot.dropna()
    ordered = pd.Index(timed.unique().tolist() if len(timed) else [0])
    snapshots = ordered if pd.api.types.is_string_dtype(ordered) else ordered.sort_values()
    draft = Draft(path, snapshots, _hours(sheet, snapshots), offsets=sheet.offsets)
    draft.expect(rows.name.nunique())
    rows["t"] = offers.positions(snapshots, rows.snapshot)
    rows["zone"] = rows.zone.replace("", BUS)
    zones = pd.Index(rows.zone.unique())
    for zone in zones:
        draft.add("Bus", zone)
    if couplings := {kind: each for kind, each in couplings.items() if len(each)}:
        joined = _couple(draft, couplings, zones, ignore)
        sources = " and ".join(each.source for each in couplings.values())
        sources = sources.replace("{", "{{").replace("}", "}}")
        cause = f"the zone '{{}}' is unknown to {sources}. If it is cut off, give it 0 MW"
        strange = ~rows.zone.isin(joined) & ~rows.zone.duplicated()
        sheet.refuse(strange.to_numpy(), sheet.find("zone"), cause)
    elif len(zones) > 1:
        raise InputError(
            f"{sheet.source}: has the zones {listed(zones, 12)}, but no capacities between them. "
            "Give the folder that holds orders.csv, and capacities.csv or flow_based.csv, or a "
            "workbook with such sheets."
        )
    linked = rows[rows.parent != ""]
    if cycle := cycle_of_parents(dict(zip(linked.name, linked.parent))):
        row = linked.index[linked.name == cycle[0]][0]
        raise sheet.error(row, sheet.find("parent"), f"{listed(cycle)} are a cycle of parents")

    add_names(draft, rows, lambda row, cause: sheet.error(row, None, cause))
    for each in (pd.Index(rows.name.unique()), zones):
        if len(alike := look_alike(each)):
            draft.notices.append(f"{listed(alike)} differ only in letter case, and are kept apart.")
    draft.notices += sheet.notices + unused
    return draft.network()


def _hours(sheet: Sheet, snapshots: pd.Index) -> float:
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) == 1:
        return 1.0
    steps = snapshots.diff()[1:].unique()
    if len(steps) > 1:
        raise InputError(f"{sheet.source}: the snapshots are not evenly spaced in time.")
    return float(steps[0] / pd.Timedelta(hours=1))


def _couple(
    draft: Draft, couplings: dict[str, Sheet], zones: pd.Index, ignore: Sequence[str]
) -> set[str]:
    """Join the zones by a flow-based domain, by capacities, or by both. Returns those joined."""
    domain = (
        flow_based.Domain(couplings[DOMAIN], draft, zones, ignore) if DOMAIN in couplings else None
    )
    area = domain.zones if domain else []
    named = list(area)
    if sheet := couplings.get(CAPACITIES):
        table = capacities.Capacities(sheet, draft, zones.union(area), ignore)
        named += [zone for border in table.borders for zone in border]
        for zone in (each for each in named[len(area) :] if each not in zones):
            if named.count(zone) == 1:
                cause = str(unknown("zone", zone, zones)).rstrip(".")
                raise sheet.error(table.first_row(zone), None, cause)
        for border in table.borders:
            table.add_link(draft, border)
        draft.notices += sheet.notices
    hubs = domain.add_to(draft, traders={*zones, *named[len(area) :]}) if domain else []
    for zone in dict.fromkeys(each for each in named if each not in zones):
        draft.add("Bus", zone)
        if zone not in hubs:
            draft.remark("Power only passes through, since there are no orders", zone)
    return set(named)
