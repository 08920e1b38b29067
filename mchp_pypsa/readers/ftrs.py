"""Tables of financial transmission rights, and of the hubs that they may name."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, if_meant, listed
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.readers.ftr_hours import CLASSES, TIMES_OF_USE, Hours, Terms, kinds_of_hour
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling, key, near_miss
from mchp_pypsa.tables.sheets import Sheet
from mchp_pypsa.tables.times import Times

# With the headings of MISO's and ERCOT's auction results.
COLUMNS = {
    "name": ("FTRID", "CRR_ID", "id"),
    "holder": ("MarketParticipant", "AccountHolder"),
    "source": (),
    "sink": (),
    "mw": (),
    "type": (),
    "HedgeType": (),
    "BidType": (),
    "start": ("StartDate",),
    "end": ("EndDate",),
    "snapshot": (),
    "class": (),
    "TimeOfUse": (),
    "purchase_price": ("price", "ClearingPrice"),
    "ShadowPricePerMWH": (),
}
IS_OPTION = {"": 0, "obligation": 0, "obl": 0, "option": 1, "opt": 1}
SIDES = {"": 1, "buy": 1, "sell": -1}
# In a column that is not read, these cells would change what a right is owed.
TELLING_CELL = re.compile(r"sell|sale|sold|opt(ion)?|.*peak.{0,4}|\dx\d+h?")
TELLING_HEADING = re.compile(r"(valid|effective)?(start|begin|end|from|until|to)(date|time|day)?")

Columns = dict[str, int | None]  # positions in the sheet, by the keys of COLUMNS


def read_portfolio(
    table: Any,
    hubs: Any,
    buses: pd.Index,
    market: Times,
    spelling: Spelling,
    ignore: Sequence[str] = (),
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
    sides = at["type"] if hedged else None, at["BidType"]
    side = np.minimum(*(_coded(sheet, column, SIDES, "buy or sell") for column in sides))
    names = _names(sheet, at)
    holders = sheet.names(at["holder"])

    terms = Terms(sheet, [at["start"], at["end"], at["snapshot"]], market)
    classes = _classes(sheet, at, market.snapshots)
    holds = terms.holds()
    if isinstance(market.local, pd.DatetimeIndex):
        holds &= classes & kinds_of_hour(market.local)[:, None] > 0
    price = sheet.numbers(at["purchase_price"])
    if at["ShadowPricePerMWH"] is not None:
        for_the_term = sheet.numbers(at["ShadowPricePerMWH"]) * terms.hours(classes)
        price = np.where(np.isnan(price), for_the_term, price)

    notices = terms.notices + _unused_columns(sheet, at, ignore)
    if len(idle := names[~holds.any(axis=0)]):
        notices.append(f"These rights hold in no snapshot of the market: {listed(idle)}.")
    return Portfolio(
        name=names,
        holder=np.where(holders == "", "unnamed", holders),
        source=source,
        sink=sink,
        mw=mw * side,
        option=option == 1,
        purchase_price=price,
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
    names = sheet.names(column := sheet.need("hub", "zone"))
    given = sheet.find("weight")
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


def _coded(sheet: Sheet, column: int | None, codes: Mapping[str, int], wanted: str) -> Array:
    words = pd.Series(sheet.texts(column))
    values = words.map({word: codes.get(key(word), np.nan) for word in words.unique()}).to_numpy(
        float
    )
    sheet.refuse(np.isnan(values), column, f"'{{}}' is not {wanted}")
    return values


def _names(sheet: Sheet, at: Columns) -> Array:
    names = sheet.texts(at["name"])
    names = np.where(names == "", [f"ftr {k + 1}" for k in range(len(sheet))], names)
    if at["TimeOfUse"] is not None:  # ERCOT gives one right a row for each time of use
        repeated = pd.Index(names).duplicated(keep=False)
        names = np.where(repeated, names + " " + sheet.texts(at["TimeOfUse"]), names)
    sheet.refuse(pd.Index(names).duplicated(), at["name"], "the name '{}' is repeated")
    return names


def _classes(sheet: Sheet, at: Columns, snapshots: pd.Index) -> Array:
    """The `Hours` of each right."""
    classes = np.full(len(sheet), int(Hours.ALL))
    for column, codes, wanted in (
        (at["class"], CLASSES, "peak, off-peak or all"),
        (at["TimeOfUse"], TIMES_OF_USE, "PeakWD, PeakWE or Off-peak"),
    ):
        classes &= _coded(sheet, column, codes, wanted).astype(int)
        if not isinstance(snapshots, pd.DatetimeIndex):
            cause = "'{}' needs a network whose snapshots are dates"
            sheet.refuse(classes != Hours.ALL, column, cause)
    return classes


def _unused_columns(sheet: Sheet, at: Columns, ignore: Sequence[str]) -> list[str]:
    """Returns a notice. Raises InputError for a column that plainly bears on what is owed."""
    unused = {k: name for k, name in enumerate(sheet.header) if k not in at.values()}
    terms = [name for name in COLUMNS if at[name] is None and name not in ("name", "holder")]
    absent = [spelling for name in terms for spelling in (name, *COLUMNS[name])]
    undated = at["start"] is None or at["end"] is None
    for column, heading in unused.items():
        cells = [cell for cell in pd.unique(sheet.texts(column)) if cell]
        if key(heading) in map(key, ignore) or not cells:
            continue
        if meant := near_miss(heading, absent):
            cause = f"Did you mean '{meant}'?"
        elif telling := [cell for cell in cells if TELLING_CELL.fullmatch(key(cell))]:
            cause = f"It holds '{telling[0]}', as the columns type, BidType or class would."
        elif undated and TELLING_HEADING.fullmatch(key(heading)):
            cause = "A term goes in the columns start and end."
        else:
            continue
        raise InputError(
            f"{sheet.source}: the column '{heading}' cannot be honoured. {cause} "
            + if_meant(heading)
        )
    notice = f"{sheet.source}: these columns are not used: {listed(unused.values(), 20)}."
    return [notice] if unused else []
