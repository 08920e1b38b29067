"""Partial columns: schedules cut into short changes from a base schedule.

A unit that sets the price in twenty snapshots needs twenty whole schedules that fit together, and
plain column generation takes hundreds of rounds to find them. But the unit can mostly change each
snapshot by itself.

A partial column is a block's change over a span of snapshots. Of each own row that reaches beyond
the span, it uses no more than its snapshots' share of the base schedule's slack. So partial columns
that do not overlap can all be applied at once, and the result keeps the block's own constraints.
The master can then combine them into schedules that no subproblem has returned.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, ranges
from mchp_pypsa.market.market import Market


@dataclass(frozen=True)
class PartialColumn:
    block: int
    first: int  # snapshot of its span
    last: int
    at: Array  # the market's columns that it changes
    x: Array  # their values
    change: Array  # from the base schedule
    exempt: bool = False  # a whole schedule, which stays on offer whatever the pool's bounds

    @property
    def key(self) -> Hashable:
        return self.at.tobytes(), (self.x.round(tol.ROUNDING_DIGITS) + 0.0).tobytes(), self.exempt


class Splitter:
    def __init__(self, market: Market, splittable: Array, base: Array) -> None:
        """A block that is not marked `splittable` has one column for each schedule."""
        self._market, self._base = market, base
        self._splittable = splittable & (market.by_block(market.snapshot < 0) == 0)
        program = market.program
        rows = self._splittable[market.row_owner] & (np.diff(program.matrix.indptr) > 0)
        matrix = program.matrix[rows]
        self._rows = sparse.csc_array(matrix)
        self._row_owner = market.row_owner[rows]
        # Each row's first and last snapshot, and the slack on either side that each of them gets.
        snapshot = market.snapshot[matrix.indices]
        self._first = np.minimum.reduceat(snapshot, matrix.indptr[:-1])
        self._last = np.maximum.reduceat(snapshot, matrix.indptr[:-1])
        slack = np.array([program.row_lower[rows], program.row_upper[rows]]) - matrix @ base
        self._slack_shares = slack / (self._last - self._first + 1)

    def whole(self, block: int, x: Array) -> PartialColumn:
        """The block's schedule as one column over all snapshots, which no other can join."""
        columns = self._market.columns(block)
        change = x - self._base[columns]
        moved = np.flatnonzero(abs(change) > tol.COLUMN_WEIGHT)
        last = len(self._market.hours) - 1
        at = columns.start + moved
        return PartialColumn(block, 0, last, at, x[moved], change[moved], exempt=True)

    def split(self, at: Array, x: Array) -> Iterator[PartialColumn]:
        """For the values x of the columns `at`, which are all those of some blocks."""
        market = self._market
        count = len(market.hours)
        moved = abs(x - self._base[at]) > tol.COLUMN_WEIGHT
        at, x = at[moved], x[moved]
        change = x - self._base[at]
        block = market.owner[at]
        snapshot = market.snapshot[at] * self._splittable[block]

        # A row must lie within one span if any snapshot's change takes more than its share.
        cells = np.array([at, snapshot], self._rows.indices.dtype)  # or SciPy converts all rows
        by_snapshot = sparse.csc_array((change, (*cells,)), shape=(len(self._base), count))
        used = (self._rows @ by_snapshot).tocoo()
        least, most = self._slack_shares[:, used.row]
        beyond = (used.data < least - tol.ROUNDING) | (used.data > most + tol.ROUNDING)
        joined = np.unique(used.row[beyond])

        # By block and snapshot: whether a span starts there, rather than going on.
        starts = np.ones(market.block_count * count + 1, bool)
        first, last = self._first[joined], self._last[joined]
        starts[ranges(self._row_owner[joined] * count + first + 1, last - first)] = False
        edges = np.flatnonzero(starts)
        span = np.searchsorted(edges, block * count + snapshot, side="right") - 1
        order = np.argsort(span, kind="stable")
        spans, places = np.unique(span[order], return_index=True)
        for k, part in zip(spans, np.split(order, places[1:])):
            owner, start = divmod(int(edges[k]), count)
            end = start + int(edges[k + 1] - edges[k]) - 1
            yield PartialColumn(owner, start, end, at[part], x[part], change[part])


def into_schedules(
    weighted: list[tuple[PartialColumn, float]], total: float
) -> list[tuple[float, list[PartialColumn]]]:
    """One block's weighted columns, as sets that do not overlap, whose weights make the total.

    This is the greedy colouring of an interval graph, with weights.
    """
    sets: list[tuple[float, list[PartialColumn]]] = []
    if total > tol.COLUMN_WEIGHT:
        sets.append((total, []))
    for column, left in sorted(weighted, key=lambda each: each[0].first):
        free = [j for j, (_, held) in enumerate(sets) if not held or held[-1].last < column.first]
        for j in free:
            weight, held = sets[j]
            if left > tol.COLUMN_WEIGHT:
                if weight > left + tol.COLUMN_WEIGHT:  # Only part of this set takes the column.
                    sets.append((weight - left, held))
                    weight = left
                sets[j] = weight, [*held, column]
                left -= weight
    return sets
