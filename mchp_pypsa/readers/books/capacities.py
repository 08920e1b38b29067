"""A table of transfer capacities between zones, with a row for each direction."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mchp_pypsa.formulation.network.zoning import border_link
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.books import offers
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.sheets import Sheet

COLUMNS = {"from": (), "to": (), "mw": ("capacity",), "snapshot": offers.COLUMNS["snapshot"]}
HEADINGS = [name for main, others in COLUMNS.items() for name in (main, *others)]

Border = tuple[str, str]


class Capacities:
    """A direction without a row has no capacity, and neither has a snapshot without one."""

    def __init__(self, sheet: Sheet, draft: Draft, zones: pd.Index, ignore: Sequence[str]) -> None:
        at = {name: sheet.need(name, *COLUMNS[name]) for name in ("from", "to", "mw")}
        sheet.notices += offers.unused_columns(sheet, COLUMNS, ignore)
        self._ends = [
            np.array(sheets.respelt(sheet.names(at[end]), zones)) for end in ("from", "to")
        ]
        mw = sheet.numbers(at["mw"])
        t = offers.snapshot_numbers(sheet, draft.times)
        for end, names in zip(("from", "to"), self._ends):
            sheet.refuse(names == "", at[end], "is empty")
        sheet.refuse(self._ends[0] == self._ends[1], at["to"], "'{}' is also where it is from")
        sheet.refuse(~np.isfinite(mw), at["mw"], "'{}' is not a number of MW")

        draft.expect(len(set(zip(*self._ends))) // 2)
        self._none = np.zeros(len(draft.snapshots))
        self._ways: dict[Border, Array] = {}
        for row, way in enumerate(zip(self._ends[0].tolist(), self._ends[1].tolist())):
            if (series := self._ways.get(way)) is None:
                series = self._ways[way] = self._none + np.nan
            cells = slice(None) if t[row] < 0 else t[row]
            if not np.isnan(series[cells]).all():
                raise sheet.error(row, None, f"repeats the capacity from '{way[0]}' to '{way[1]}'")
            series[cells] = mw[row]
        rank = {way: k for k, way in enumerate(self._ways)}
        self.borders = [way for way, k in rank.items() if rank.get(way[::-1], k) >= k]

    def add_link(self, draft: Draft, border: Border) -> None:
        mw = [self._ways.get(way, self._none) for way in (border, border[::-1])]
        if np.isnan(mw).any():
            draft.remark("A snapshot without a row has no capacity", " to ".join(border))
        draft.add("Link", " to ".join(border), **border_link(border, *np.nan_to_num(mw)))

    def has(self, way: Border) -> bool:
        return way in self._ways

    def first_row(self, zone: str) -> int:
        return int(np.flatnonzero((self._ends[0] == zone) | (self._ends[1] == zone))[0])
