"""An order book's flow-based domain. Each row keeps Σ ptdf_ZONE · net position ≤ ram."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.network import terms, zoning
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.books import offers
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.tables import sheets
from mchp_pypsa.tables.cells import key
from mchp_pypsa.tables.sheets import Sheet

COLUMNS = {"name": (), "ram": (), "snapshot": offers.COLUMNS["snapshot"]}
HEADINGS = [name for main, others in COLUMNS.items() for name in (main, *others)]
PTDF = re.compile(r"ptdf[\s_\-]+(.+)", re.I)


class Domain:
    """Its `zones` may be more than those that have orders."""

    def __init__(self, sheet: Sheet, draft: Draft, zones: pd.Index, ignore: Sequence[str]) -> None:
        self._sheet, self._snapshots = sheet, draft.snapshots
        at = {name: sheet.need(name) for name in ("name", "ram")}
        columns = {
            k: found[1] for k, name in enumerate(sheet.header) if (found := PTDF.fullmatch(name))
        }
        self.zones = sheets.respelt(columns.values(), zones)
        if len(set(self.zones)) < max(len(self.zones), 2):
            raise InputError(
                f"{sheet.source}: needs one column ptdf_ZONE for each of two or more zones, but "
                f"has {listed(sheet.header, 12)}."
            )
        known = COLUMNS | {sheet.header[k]: () for k in columns}
        sheet.notices += offers.unused_columns(sheet, known, ignore)
        self._names, self._ram = sheet.names(at["name"]), sheet.numbers(at["ram"])
        sheet.refuse(self._names == "", at["name"], "is empty")
        sums = [name for name in set(self._names) if key(name) in ("total", "sum")]
        cause = "'{}' looks like a sum of the rows. Remove or rename it"
        sheet.refuse(np.isin(self._names, sums), at["name"], cause)
        sheet.refuse(~np.isfinite(self._ram), at["ram"], "'{}' is not a number of MW")
        self._ptdf = np.transpose([sheet.numbers(k) for k in columns])
        for k, column in zip(columns, self._ptdf.T):
            sheet.refuse(~np.isfinite(column), k, "'{}' is not a number. Give 0 for no effect")
        is_idle = np.ptp(self._ptdf, axis=1) <= zoning.SMALLEST_PTDF
        cause = "is below zero, but no trade changes this flow"
        sheet.refuse(is_idle & (self._ram < 0), at["ram"], cause)
        self._limits = ~is_idle  # by row

        self._t = offers.snapshot_numbers(sheet, draft.times)
        if len(free := self._without_a_row(np.arange(len(sheet)))):
            raise InputError(
                f"{sheet.source}: has no row for the snapshot {listed(free)}, which would leave "
                "trade without a limit."
            )
        rows = pd.DataFrame({"name": self._names, "t": self._t})
        in_all = rows.t.groupby(rows.name).transform("min") < 0
        repeats = rows.duplicated() | (in_all & rows.name.duplicated())
        sheet.refuse(repeats.to_numpy(), at["name"], "repeats '{}' in one snapshot")

    def add_to(self, draft: Draft, traders: Collection[str]) -> list[str]:
        """`traders` are the zones with orders or capacities. Returns the virtual hubs."""
        hubs = self._tie_hubs(draft, np.isin(self.zones, list(traders)))
        links = [zoning.POSITION + zone for zone in self.zones[1:]]
        for link, zone in zip(links, self.zones[1:]):
            draft.add("Link", link, **zoning.position_link(zone, self.zones[0]))
        ptdf = self._ptdf[:, 1:] - self._ptdf[:, :1]  # the positions add up to zero
        interfaces: dict[str, Any] = {}
        for name, rows in pd.Series(self._names).groupby(self._names, sort=False).indices.items():
            # An interface's weights are the same in all snapshots, so changing PTDFs need several.
            if (ptdf[rows] == ptdf[rows[0]]).all():
                interfaces[name] = rows
            else:
                interfaces |= {f"{name} in {self._snapshots[self._t[k]]}": [k] for k in rows}
        draft.expect(len(interfaces))
        for name, rows in interfaces.items():
            if self._limits[rows].any():
                upper = np.full(len(self._snapshots), np.inf)
                upper[slice(None) if self._t[rows[0]] < 0 else self._t[rows]] = self._ram[rows]
                weights = terms.as_cell(zoning.weights_on(links, ptdf[rows[0]]))
                draft.add_term(terms.INTERFACE, name, weights=weights, upper=upper)
        draft.notices += self._sheet.notices
        return hubs

    def _without_a_row(self, rows: Array) -> pd.Index:
        """The snapshots in which none of these rows holds."""
        t = self._t[rows]
        return self._snapshots[:0] if (t < 0).any() else self._snapshots.delete(np.unique(t))

    def _tie_hubs(self, draft: Draft, trades: Array) -> list[str]:
        """Join the virtual hubs whose positions two rows hold to a sum of zero.

        That is how the Core region states a DC cable: what leaves at one end arrives at the other.
        """
        if not trades.any():
            return []
        ptdf = self._ptdf - self._ptdf[:, [trades.argmax()]]
        named = abs(ptdf) > zoning.SMALLEST_PTDF
        ties = (self._ram == 0) & ~named[:, trades].any(axis=1) & (named.sum(axis=1) > 1)
        cables, tied = nx.Graph(), {}
        for ends in np.unique(named[ties], axis=0):
            rows = np.flatnonzero(ties & (named == ends).all(axis=1))
            weights, hubs = ptdf[rows][:, ends], np.array(self.zones)[ends].tolist()
            ways = (rows[side * weights[:, 0] > 0] for side in (1, -1))
            is_plain = np.ptp(weights, axis=1).max() <= zoning.SMALLEST_PTDF
            if not is_plain or any(len(self._without_a_row(way)) for way in ways):
                raise self._sheet.error(
                    rows[0],
                    None,
                    f"ties the hubs {listed(hubs)} together, but not as a lossless cable in both "
                    "directions and all snapshots. State their cable among the capacities",
                )
            nx.add_path(cables, hubs)
            tied[frozenset(hubs)] = rows
        for start, end in nx.minimum_spanning_tree(cables).edges:
            draft.add("Link", f"{start} to {end}", **zoning.position_link(start, end))
        for joined in nx.connected_components(cables):  # whose links now say what those rows did
            self._limits[tied.get(frozenset(joined), [])] = False
        return list(cables)
