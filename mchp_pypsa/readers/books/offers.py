"""The rows of a table of offers, bids and loads, checked."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, if_meant, listed, unknown
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import key
from mchp_pypsa.tables.times import Times

OF_BOOKS = ("zone", "order", "min_ratio", "fixed_cost", "parent", "exclusive_group")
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
    **dict.fromkeys(OF_BOOKS, ()),
}
HEADINGS = [name for main, others in COLUMNS.items() for name in (main, *others)]
SIDES = {
    **dict.fromkeys(("offer", "sell", "supply"), "offer"),
    **dict.fromkeys(("bid", "buy", "demand"), "bid"),
    "load": "load",
}
# Any other column might be meant to change the market, so it is refused unless waved through.
REMARKS = [word + end for word in ("note", "comment", "remark", "description") for end in ("", "s")]
PER_UNIT = ("block", "start_up_cost", "min_up_time", "min_down_time", "on_before")
OF_UNITS = ("min_mw", "no_load_cost", *PER_UNIT)
NAMES = ("name", "carrier", "zone", "parent", "exclusive_group")


def unused_columns(sheet: sheets.Sheet, known: dict, ignore: Sequence[str]) -> list[str]:
    """A notice of the columns that were waved through. Any other stranger is refused."""
    keys = {key(name) for main, others in known.items() for name in (main, *others, *REMARKS)}
    others = [heading for heading in sheet.header if heading and key(heading) not in keys]
    for heading in (each for each in others if key(each) not in map(key, ignore)):
        raise InputError(f"{sheet.source}: {unknown('column', heading, known)} {if_meant(heading)}")
    return [f"These columns are not used: {listed(others)}."] * bool(others)


def snapshot_labels(sheet: sheets.Sheet, column: int | None) -> pd.Series:
    """None where a row has no snapshot."""
    labels = np.full(len(sheet), None, object)
    if column is not None and (timed := sheet.texts(column) != "").any():
        labels[timed] = sheet.labels(column, timed, evenly=True).to_numpy(object)
    return pd.Series(labels, dtype=object)


def positions(snapshots: pd.Index, labels: pd.Series) -> Array:
    """-1 for no snapshot, or an unknown one."""
    number = {label: t for t, label in enumerate(snapshots)}
    which, distinct = pd.factorize(labels)
    return np.array([*(number.get(label, -1) for label in distinct), -1])[which]


def snapshot_numbers(sheet: sheets.Sheet, market: Times) -> Array:
    """By row of a table beside the orders: its snapshot's position, or -1 if it holds in all."""
    column = sheet.find("snapshot", *COLUMNS["snapshot"])
    if isinstance(market.snapshots, pd.DatetimeIndex):
        labels = pd.Series(sheet.on_clock(market, column, exact=column)[0])
    else:
        labels = snapshot_labels(sheet, column)
    t = positions(market.snapshots, labels)
    sheet.refuse((t < 0) & labels.notna().to_numpy(), column, "no order has the snapshot '{}'")
    return t


def checked_rows(sheet: sheets.Sheet, ignore: Sequence[str]) -> pd.DataFrame:
    """With a column for each of `COLUMNS`."""
    at = {name: sheet.find(name, *others) for name, others in COLUMNS.items()}
    for name in ("name", "side", "mw", "price"):
        sheet.need(name, *COLUMNS[name])
    if not len(sheet):
        raise InputError(f"{sheet.source}: has no rows below its header.")
    for name in OF_BOOKS:
        if at[name] is not None and key(name) in map(key, ignore):
            sheet.notices.append(f"The column '{name}' is not used.")
            at[name] = None
    read = dict.fromkeys(NAMES, sheet.names) | dict.fromkeys(("side", "order"), sheet.texts)
    read |= {"block": sheet.flags, "on_before": sheet.flags}
    read["snapshot"] = lambda column: snapshot_labels(sheet, column)
    rows = pd.DataFrame({name: read.get(name, sheet.numbers)(at[name]) for name in COLUMNS})
    rows["side"], rows["order"] = rows.side.str.lower().map(SIDES), rows.order.str.lower()
    rows["parent"] = sheets.respelt(rows.parent, pd.Index(rows.name.unique()))

    def refuse(bad: pd.Series, name: str, cause: str) -> None:
        sheet.refuse(bad.to_numpy(bool), at[name], cause)

    load = rows.side == "load"
    given = rows[[*OF_UNITS, "price", "fixed_cost"]].fillna(0) != 0
    refuse(rows.name == "", "name", "is empty")
    refuse(rows.side.isna(), "side", "'{}' is not offer, bid or load")
    refuse(~np.isfinite(rows.mw) | ((rows.mw < 0) & ~load), "mw", "'{}' is not zero or more MW")
    refuse(~np.isfinite(rows.price) & ~load, "price", "an offer or bid needs a price")
    for name in ("price", *OF_UNITS):
        refuse(load & given[name], name, "a load is fixed. Make it a bid")
    for name in ("min_up_time", "min_down_time"):
        refuse(rows[name].fillna(0) % 1 != 0, name, "'{}' is not a whole number of snapshots")

    refuse(~rows.order.isin(["", "block", "complex"]), "order", "'{}' is not block or complex")
    refuse(load & (rows.order != ""), "order", "a load is fixed. Make it a bid")
    refuse((rows.zone == "") & (rows.zone != "").any(), "zone", "is empty")
    refuse((rows.min_ratio < 0) | (rows.min_ratio > 1), "min_ratio", "'{}' is not from 0 to 1")
    refuse(np.isinf(rows.fixed_cost), "fixed_cost", "'{}' is not finite")
    # What a name says of itself on one row holds on all of them.
    kind = rows.order.where(rows.order != "").groupby(rows.name).transform("first")
    refuse(kind.isna() & (rows.min_ratio > 0), "min_ratio", "is for a block or complex order")
    refuse(kind.isna() & given.fixed_cost, "fixed_cost", "is for a block or complex order")
    for name in ("parent", "exclusive_group"):
        refuse((kind != "block") & (rows[name] != ""), name, "is for a block order")
    for name in OF_UNITS:
        refuse(kind.notna() & given[name], name, "is for a unit, not a block or complex order")
    blocks = rows.name[kind == "block"]
    refuse((rows.parent != "") & ~rows.parent.isin(blocks), "parent", "'{}' is not a block order")
    return rows
