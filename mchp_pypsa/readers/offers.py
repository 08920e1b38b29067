"""One plain table of offers, bids and loads, as a market at one bus."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, if_meant, listed, unknown
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling, as_seen, key

BUS = "market"
COLUMNS = {
    "name": ("participant",),
    "side": ("type", "kind"),
    "mw": ("quantity", "volume"),
    "price": (),
    "snapshot": ("hour", "period", "time"),
    "min_mw": (),
    "block": (),
    "start_up_cost": (),
    "no_load_cost": ("stand_by_cost",),
    "min_up_time": (),
    "min_down_time": (),
    "on_before": (),
    "carrier": (),
}
HEADINGS = [name for main, others in COLUMNS.items() for name in (main, *others)]
SIDES = {
    **dict.fromkeys(("offer", "sell", "supply"), "offer"),
    **dict.fromkeys(("bid", "buy", "demand"), "bid"),
    "load": "load",
}
# Any other column might be meant to change the market, so it is refused unless waved through.
REMARKS = [word + end for word in ("note", "comment", "remark", "description") for end in ("", "s")]
PER_PARTICIPANT = ("block", "start_up_cost", "min_up_time", "min_down_time", "on_before")


def read(
    path: Path,
    *,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    ignore: Sequence[str] = (),
) -> pypsa.Network:
    """Table of offers and bids, as CSV or Excel."""
    sheet = sheets.single_table(path, HEADINGS, Spelling(encoding, decimal, day_first))
    return network(path, sheet, ignore)


def network(path: Path, sheet: sheets.Sheet, ignore: Sequence[str]) -> pypsa.Network:
    known = {key(name) for name in (*HEADINGS, *REMARKS)}
    others = [heading for heading in sheet.header if heading and key(heading) not in known]
    rows = _rows(sheet)
    for heading in (each for each in others if key(each) not in map(key, ignore)):
        raise InputError(
            f"{sheet.source}: {unknown('column', heading, COLUMNS)} {if_meant(heading)}"
        )
    timed = rows.snapshot.dropna()
    ordered = pd.Index(timed.unique().tolist() if len(timed) else [0])
    snapshots = ordered if pd.api.types.is_string_dtype(ordered) else ordered.sort_values()
    draft = Draft(path, snapshots, _hours(sheet, snapshots))
    draft.add("Bus", BUS)
    rows["t"] = snapshots.get_indexer(rows.snapshot.tolist()) if len(timed) else -1
    members: dict[str, list[Any]] = {}
    for row in rows.itertuples():
        members.setdefault(row.name, []).append(row)
    for name, own in members.items():
        _add(draft, sheet, name, own)
    names = pd.Index(members)
    if len(alike := names[names.map(as_seen).str.casefold().duplicated(keep=False)]):
        draft.notices.append(f"{listed(alike)} differ only in letter case, and are kept apart.")
    draft.notices += sheet.notices + [f"These columns are not used: {listed(others)}."] * bool(
        others
    )
    return draft.network()


def _rows(sheet: sheets.Sheet) -> pd.DataFrame:
    at = {name: sheet.find(name, *others) for name, others in COLUMNS.items()}
    for name in ("name", "side", "mw", "price"):
        sheet.need(name, *COLUMNS[name])
    if not len(sheet):
        raise InputError(f"{sheet.source}: has no rows below its header.")
    read = {"name": sheet.names, "side": sheet.texts, "carrier": sheet.names}
    read |= {"block": sheet.flags, "on_before": sheet.flags, "snapshot": sheet.texts}
    rows = pd.DataFrame({name: read.get(name, sheet.numbers)(at[name]) for name in COLUMNS})
    rows["side"] = rows.side.str.lower().map(SIDES)
    if at["snapshot"] is not None:
        timed = (rows.snapshot != "").to_numpy()
        labels = np.full(len(rows), None, object)
        labels[timed] = sheet.labels(at["snapshot"], timed, evenly=True).to_list()
        rows["snapshot"] = pd.Series(labels, dtype=object)
    else:
        rows["snapshot"] = None

    def refuse(bad: pd.Series, name: str, cause: str) -> None:
        sheet.refuse(bad.to_numpy(bool), at[name], cause)

    load = rows.side == "load"
    refuse(rows.name == "", "name", "is empty")
    refuse(rows.side.isna(), "side", "'{}' is not offer, bid or load")
    refuse(~np.isfinite(rows.mw) | ((rows.mw < 0) & ~load), "mw", "'{}' is not zero or more MW")
    refuse(~np.isfinite(rows.price) & ~load, "price", "an offer or bid needs a price")
    for name in ("price", "min_mw", "no_load_cost", *PER_PARTICIPANT):
        refuse(load & (rows[name].fillna(0) != 0), name, "a load is fixed. Make it a bid")
    for name in ("min_up_time", "min_down_time"):
        refuse(rows[name].fillna(0) % 1 != 0, name, "'{}' is not a whole number of snapshots")
    return rows


def _hours(sheet: sheets.Sheet, snapshots: pd.Index) -> float:
    if not isinstance(snapshots, pd.DatetimeIndex) or len(snapshots) == 1:
        return 1.0
    steps = snapshots.diff()[1:].unique()
    if len(steps) > 1:
        raise InputError(f"{sheet.source}: the snapshots are not evenly spaced in time.")
    return float(steps[0] / pd.Timedelta(hours=1))


def _add(draft: Draft, sheet: sheets.Sheet, name: str, rows: list[Any]) -> None:
    """Rows of one name are its steps. A row without a snapshot holds in every snapshot."""

    def one(column: str, among: list[Any], default: Any) -> Any:
        given = {getattr(row, column) for row in among} - {""}
        given = {value for value in given if value == value}
        if len(given) > 1:
            raise sheet.error(among[-1].Index, None, f"'{name}' has more than one {column}")
        return given.pop() if given else default

    side, count = one("side", rows, None), len(draft.snapshots)
    steps = [[row for row in rows if row.t in (t, -1)] for t in range(count)]
    most = np.array([sum(row.mw for row in each) for each in steps], float)
    if side == "load":
        draft.add("Load", name, bus=BUS, p_set=most)
        return
    sign = 1 if side == "offer" else -1
    fixed = {column: one(column, rows, 0) for column in PER_PARTICIPANT}
    least = most if fixed["block"] else np.array([one("min_mw", each, 0.0) for each in steps])
    no_load = np.array([one("no_load_cost", each, 0.0) for each in steps])
    if (least > most).any():
        raise sheet.error(rows[0].Index, None, f"'{name}' has min_mw above its mw")
    attributes = {"bus": BUS, "sign": sign, "carrier": one("carrier", rows, side)}
    attributes |= _costs(sheet, name, steps, sign)
    if least.any() or no_load.any() or any(fixed.values()):
        up = max(int(fixed["min_up_time"]), 1)
        attributes |= {"committable": True, "stand_by_cost": no_load, "min_up_time": up}
        attributes |= {"min_down_time": int(fixed["min_down_time"])}
        attributes |= {"start_up_cost": fixed["start_up_cost"]}
        attributes |= {"up_time_before": up if fixed["on_before"] else 0}
    draft.add_flexible(name, least, most, **attributes)


def _costs(sheet: sheets.Sheet, name: str, steps: list[list[Any]], sign: int) -> dict[str, Array]:
    curves = [sorted((sign * row.price, row.mw) for row in each if row.mw) for each in steps]
    if all(len(curve) < 2 for curve in curves):
        return {"marginal_cost": np.array([curve[0][0] if curve else 0.0 for curve in curves])}
    first = next(curve for curve in curves if curve)
    for curve, each in zip(curves, steps):
        if curve and curve != first:
            cause = f"the steps of '{name}' differ between snapshots. Give each step its own name"
            raise sheet.error(each[0].Index, None, cause)
    price, mw = np.array(first).T
    return {"curve": np.c_[np.r_[0, mw.cumsum() / mw.cumsum()[-1]], np.r_[0, price]]}
