"""Net transfer capacities (NTC): each border is one Link, whatever path the power would take."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed, unknown
from mchp_pypsa.formulation.network import zoning
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.terms import INTERFACE
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.books.capacities import HEADINGS, Border, Capacities
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import Spelling
from mchp_pypsa.zones.flow_limits import FlowLimits


class Borders:
    """Derives them into a draft, from a table of capacities or else from the lines that cross."""

    def __init__(self, n: pypsa.Network, zone: pd.Series, share: float, draft: Draft) -> None:
        self._n, self._share, self._draft = n, share, draft
        self._zones, self._limits = pd.Index(zone.unique()), FlowLimits(n)
        self.branches = self._limits.branches.index
        number = self._zones.get_indexer(zone.reindex(priced_buses(n)))
        start, end = (
            number[self._limits.branches[each].to_numpy(int)] for each in ("bus0", "bus1")
        )
        # By branch: with its border, against it, or 0 within a zone.
        self._way = np.sign(end - start)
        self._crossing: dict[Border, list[int]] = {}  # the branches of each
        for k in np.flatnonzero(self._way):
            first, second = self._zones[sorted((start[k], end[k]))]
            self._crossing.setdefault((first, second), []).append(int(k))

    def derive(self, table: Any, ignore: Sequence[str]) -> list[Border]:
        """Returns the borders whose capacities the table states."""
        draft = self._draft
        stated = [] if table is None else _add_stated(_sheet(table), self._zones, ignore, draft)
        for border in (*stated, *(border[::-1] for border in stated)):
            self._crossing.pop(border, None)
        firm, soft = self._limits.firm_and_soft()
        rated, penalty = np.minimum(firm, soft), self._limits.penalties()
        for border, branches in self._crossing.items():
            name, cheapest = " to ".join(border), penalty[branches].min(axis=0)
            forth, back = self._across(rated, branches)
            if np.isinf(cheapest).all():
                draft.add("Link", name, **zoning.border_link(border, forth, back))
                continue
            # Trade beyond the capacity takes the branch whose overflow costs least.
            draft.add("Link", name, **zoning.border_link(border, *self._across(firm, branches)))
            weights = {f"Link:{name}": 1.0}
            draft.add_sum_limit(
                INTERFACE, name, weights, lower=-back, upper=forth, penalty=cheapest
            )
        if stated and self._crossing:
            draft.notices.append(
                f"The capacities leave out the border {listed(map(' to '.join, self._crossing))}, "
                f"which carries {self._share:.0%} of its ratings."
            )
        return stated

    def _across(self, mw: Array, branches: list[int]) -> Array:
        """From the MW by (way, branch, snapshot), the border's share by (way, snapshot)."""
        with_it = self._way[branches, None] > 0
        total = np.where(with_it, mw[:, branches], mw[::-1, branches]).sum(axis=1)
        return total * self._share if self._share else np.zeros(total.shape)

    def restated(
        self, on_lines: Array, lower: Array, upper: Array, is_interface: bool
    ) -> tuple[dict[str, float], Array, Array] | None:
        """A limit as one on links, if it weighs all of a border's branches alike and no others."""
        rest, links = on_lines.copy(), {}
        for border, branches in self._crossing.items():
            along = on_lines[branches] * self._way[branches]
            if along[0] and (along == along[0]).all():
                links[f"Link:{' to '.join(border)}"], rest[branches] = along[0], 0.0
        return None if rest.any() else (links, lower, upper)


def _add_stated(
    sheet: sheets.Sheet, zones: pd.Index, ignore: Sequence[str], draft: Draft
) -> list[Border]:
    table = Capacities(sheet, draft, zones, ignore)
    for border in table.borders:
        for name in (name for name in border if name not in zones):
            cause = str(unknown("zone", name, zones)).rstrip(".")
            raise sheet.error(table.first_row(name), None, cause)
        if not table.has(border[::-1]):
            draft.remark("A direction without a row has no capacity", " to ".join(border[::-1]))
        table.add_link(draft, border)
    draft.notices += sheet.notices
    return table.borders


def _sheet(table: Any) -> sheets.Sheet:
    if isinstance(table, str | os.PathLike):
        return sheets.single_table(Path(table), HEADINGS, Spelling())
    if isinstance(table, Mapping) and all(isinstance(k, tuple) and len(k) == 2 for k in table):
        table = pd.DataFrame(
            [(*way, mw) for way, mw in table.items()], columns=["from", "to", "mw"]
        )
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "capacities must be a file or a table with the columns from, to and mw, or a dict of "
            "MW by (from, to)."
        )
    return sheets.from_frame(table, "capacities", Spelling())
