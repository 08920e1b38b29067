"""Tables of financial transmission rights, and of the hubs that they may name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import holiday

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.portfolio import Portfolio
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling, key
from mchp_pypsa.tables.sheets import Sheet

COLUMNS = {
    "name": ("FTRID", "id"),
    "holder": ("MarketParticipant",),
    "source": (),
    "sink": (),
    "mw": (),
    "type": (),
    "HedgeType": (),
    "start": ("StartDate",),
    "end": ("EndDate",),
    "snapshot": (),
    "class": (),
    "purchase_price": ("price", "ClearingPrice"),
}
IS_OPTION = {"": 0, "obligation": 0, "obl": 0, "option": 1, "opt": 1}
SIDES = {"": 1, "buy": 1, "sell": -1}
ALWAYS, PEAK, OFF_PEAK = range(3)
CLASSES = {
    **dict.fromkeys(("", "all", "24h", "24hour", "baseload"), ALWAYS),
    **{"peak": PEAK, "onpeak": PEAK, "offpeak": OFF_PEAK},
}
PEAK_HOURS = range(6, 22)  # by the hour in which a snapshot begins
HOLIDAYS = (
    holiday.Holiday("New Year's Day", month=1, day=1, observance=holiday.sunday_to_monday),
    holiday.USMemorialDay,
    holiday.Holiday("Independence Day", month=7, day=4, observance=holiday.sunday_to_monday),
    holiday.USLaborDay,
    holiday.USThanksgivingDay,
    holiday.Holiday("Christmas Day", month=12, day=25, observance=holiday.sunday_to_monday),
)


def read_portfolio(
    table: Any, hubs: Any, buses: pd.Index, snapshots: pd.Index, spelling: Spelling
) -> Portfolio:
    known = [name for main, others in COLUMNS.items() for name in (main, *others)]
    sheet = _sheet(table, "ftrs", known, spelling)
    at = {name: sheet.find(name, *others) for name, others in COLUMNS.items()}
    places, weights = _places(hubs, buses, spelling)
    source, sink = (_place(sheet, sheet.need(end), places) for end in ("source", "sink"))
    mw = sheet.numbers(sheet.need("mw"))
    sheet.refuse(np.isnan(mw), at["mw"], "is empty or not a number")
    cause = "'{}' is negative or infinite. To reverse a right, swap its source and sink"
    sheet.refuse((mw < 0) | np.isinf(mw), at["mw"], cause)

    # In MISO's results, HedgeType is the type, and Type says whether it was bought or sold.
    hedged = at["HedgeType"] is not None
    option = _coded(sheet, at["HedgeType" if hedged else "type"], IS_OPTION, "obligation or option")
    side = _coded(sheet, at["type"] if hedged else None, SIDES, "buy or sell")
    names = sheet.texts(at["name"])
    names = np.where(names == "", [f"ftr {k + 1}" for k in range(len(sheet))], names)
    sheet.refuse(pd.Index(names).duplicated(), at["name"], "the name '{}' is repeated")
    holders = sheet.names(at["holder"])

    holds = _terms(sheet, at, snapshots) & _classes(sheet, at["class"], snapshots)
    notices = []
    if unused := [name for k, name in enumerate(sheet.header) if k not in at.values()]:
        notices.append(f"{sheet.source}: these columns are not used: {listed(unused, 20)}.")
    if len(idle := names[~holds.any(axis=0)]):
        notices.append(f"These rights hold in no snapshot of the market: {listed(idle)}.")
    return Portfolio(
        name=names,
        holder=np.where(holders == "", "unnamed", holders),
        source=source,
        sink=sink,
        mw=mw * side,
        option=option == 1,
        purchase_price=sheet.numbers(at["purchase_price"]),
        holds=holds,
        places=places,
        weights=weights,
        notices=notices,
    )


def _sheet(table: Any, name: str, known: list[str], spelling: Spelling) -> Sheet:
    if isinstance(table, pd.DataFrame):
        return sheets.from_frame(table, name, spelling)
    if isinstance(table, str | os.PathLike):
        return sheets.single_table(Path(table), known, spelling)
    raise InputError(f"{name} must be a DataFrame, or the path of a CSV or Excel file.")


def _places(hubs: Any, buses: pd.Index, spelling: Spelling) -> tuple[pd.Index, Matrix]:
    if hubs is None:
        hubs = {}
    if isinstance(hubs, Mapping):
        parts = {
            hub: of if hasattr(of, "items") else dict.fromkeys(of, 1) for hub, of in hubs.items()
        }
        rows = [(hub, bus, weight) for hub, of in parts.items() for bus, weight in of.items()]
        hubs = pd.DataFrame(rows, columns=["hub", "bus", "weight"])
    sheet = _sheet(hubs, "hubs", ["hub", "zone", "bus", "weight"], spelling)
    names, given = sheet.names(column := sheet.need("hub", "zone")), sheet.find("weight")
    sheet.refuse((names == "") | np.isin(names, buses), column, "'{}' is empty or names a bus")
    weight = np.ones(len(sheet)) if given is None else sheet.numbers(given)
    sheet.refuse(~(weight >= 0) | np.isinf(weight), given, "'{}' is not a weight of zero or more")
    places = buses.append(pd.Index(names).unique())
    hub = places.get_indexer(names)
    total = np.bincount(hub, weight, len(places))[hub]
    sheet.refuse(total == 0, column, "the weights of '{}' add up to zero")
    every = np.arange(len(buses))
    cells = (np.r_[every, hub], np.r_[every, _place(sheet, sheet.need("bus"), buses)])
    shares = np.r_[np.ones(len(buses)), weight / total]
    return places, Matrix((shares, cells), shape=(len(places), len(buses)))


def _place(sheet: Sheet, column: int, places: pd.Index) -> Array:
    found = places.get_indexer(sheets.respelt(sheet.texts(column), places))
    sheet.refuse(found < 0, column, "'{}' is an unknown bus or hub")
    return found


def _coded(sheet: Sheet, column: int | None, codes: dict[str, int], wanted: str) -> Array:
    words = pd.Series(sheet.texts(column))
    values = words.map({word: codes.get(key(word), np.nan) for word in words.unique()}).to_numpy(
        float
    )
    sheet.refuse(np.isnan(values), column, f"'{{}}' is not {wanted}")
    return values


def _terms(sheet: Sheet, at: dict[str, int | None], snapshots: pd.Index) -> Array:
    """Both ends count. Where no cell has a time of day, the end runs through its day."""
    columns = [at[name] for name in ("start", "end", "snapshot")]
    if isinstance(snapshots, pd.DatetimeIndex):
        start, end, only = (pd.Series(each) for each in sheet.moments(*columns))
        if all((each.dropna() == each.dropna().dt.normalize()).all() for each in (start, end)):
            end += pd.Timedelta(days=1, seconds=-1)
        order = snapshots.to_numpy()
    else:
        texts = snapshots.astype(str)
        start, end, only = (pd.Series(texts.get_indexer(sheet.texts(c))) for c in columns)
        for column, found in zip(columns, (start, end, only)):
            cause = "'{}' is not a snapshot. Dates need a network whose snapshots are dates"
            sheet.refuse((found < 0).to_numpy() & (sheet.texts(column) != ""), column, cause)
        start, end, only = (each.where(each >= 0) for each in (start, end, only))
        order = np.arange(len(snapshots))
    sheet.refuse((start > end).to_numpy(), at["end"], "'{}' is before the start")
    when = order[:, None]
    within = ~(when < start.to_numpy()) & ~(when > end.to_numpy())
    return within & (only.isna().to_numpy() | (when == only.to_numpy()))


def _classes(sheet: Sheet, column: int | None, snapshots: pd.Index) -> Array:
    classes = _coded(sheet, column, CLASSES, "peak, off-peak or all")
    if not isinstance(snapshots, pd.DatetimeIndex):
        sheet.refuse(classes != ALWAYS, column, "'{}' needs a network whose snapshots are dates")
        return classes == ALWAYS
    days = snapshots.normalize()
    holidays = [day for rule in HOLIDAYS for day in rule.dates(days.min(), days.max())]
    peak = snapshots.hour.isin(PEAK_HOURS) & (snapshots.dayofweek < 5) & ~days.isin(holidays)
    return (classes == ALWAYS) | (classes == np.where(peak, PEAK, OFF_PEAK)[:, None])
