"""Schedules as short changes to a base schedule, which the master may combine in new ways.

A unit that sets a price in twenty snapshots needs twenty whole schedules that fit together, and
those take hundreds of rounds to find. But it can mostly change each snapshot by itself.

A **patch** is a block's change over a run of snapshots. Of each own row that reaches beyond that
run, it uses no more than its snapshots' share of the base's slack. So patches that do not overlap
can all be made at once, and the result keeps the block's own constraints.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, ranges
from mchp_pypsa.market.market import Market

NONE = 1e-11  # a weight or change below this is rounding


@dataclass(frozen=True)
class Patch:
    block: int
    first: int  # snapshot
    last: int
    at: Array  # the market's columns
    x: Array  # their values
    change: Array  # from the base
    exempt: bool = False  # a whole schedule, which stays on offer whatever the bounds

    @property
    def key(self) -> Hashable:
        return self.at.tobytes(), (self.x.round(9) + 0.0).tobytes(), self.exempt


class Cutter:
    def __init__(self, market: Market, cut: Array, base: Array) -> None:
        """`cut` marks the blocks to cut. Any other has one patch for each schedule."""
        self._market = market
        self._cut = cut & (market.by_block(market.snapshot < 0) == 0)
        rows = self._cut[market.row_owner] & (np.diff(market.program.matrix.indptr) > 0)
        matrix = market.program.matrix[rows]
        self._rows, self._owner = sparse.csc_array(matrix), market.row_owner[rows]
        when, starts = market.snapshot[matrix.indices], matrix.indptr[:-1]
        self._first, self._last = (end.reduceat(when, starts) for end in (np.minimum, np.maximum))
        ends = np.array([market.program.row_lower[rows], market.program.row_upper[rows]])
        self._base, self._shares = base, (ends - matrix @ base) / (self._last - self._first + 1)

    def uncut(self, block: int, x: Array) -> Patch:
        """The block's schedule as one patch over all snapshots, which no other can join."""
        columns = self._market.columns(block)
        change = x - self._base[columns]
        moved, last = np.flatnonzero(abs(change) > NONE), len(self._market.hours) - 1
        return Patch(block, 0, last, columns.start + moved, x[moved], change[moved], exempt=True)

    def patches(self, at: Array, x: Array) -> Iterator[Patch]:
        """For the values x of the columns `at`, which are all those of some blocks."""
        market, count = self._market, len(self._market.hours)
        moved = abs(x - self._base[at]) > NONE
        at, x = at[moved], x[moved]
        change, block = x - self._base[at], market.owner[at]
        snapshot = market.snapshot[at] * self._cut[block]
        by_snapshot = sparse.csc_array((change, (at, snapshot)), shape=(len(self._base), count))
        used = (self._rows @ by_snapshot).tocoo()
        least, most = (share[used.row] for share in self._shares)
        whole = np.unique(used.row[(used.data < least - 1e-9) | (used.data > most + 1e-9)])

        # By block and snapshot: whether a patch starts there, rather than going on.
        starts = np.ones((market.block_count) * count + 1, bool)
        first, last = self._first[whole], self._last[whole]
        starts[ranges(self._owner[whole] * count + first + 1, last - first)] = False
        edges = np.flatnonzero(starts)
        run = np.searchsorted(edges, block * count + snapshot, side="right") - 1
        order = np.argsort(run, kind="stable")
        runs, places = np.unique(run[order], return_index=True)
        for k, part in zip(runs, np.split(order, places[1:])):
            owner, start = divmod(int(edges[k]), count)
            end = start + int(edges[k + 1] - edges[k]) - 1
            yield Patch(owner, start, end, at[part], x[part], change[part])


def layered(patches: list[tuple[Patch, float]], total: float) -> list[tuple[float, list[Patch]]]:
    """One block's weighted patches, as sets that do not overlap, whose weights make the total."""
    layers: list[tuple[float, list[Patch]]] = [(total, [])] if total > NONE else []
    for patch, left in sorted(patches, key=lambda each: each[0].first):
        free = [j for j, (_, made) in enumerate(layers) if not made or made[-1].last < patch.first]
        for j in free:
            weight, made = layers[j]
            if left > NONE:
                if weight > left + NONE:
                    layers.append((weight - left, made))
                    weight = left
                layers[j], left = (weight, [*made, patch]), left - weight
    return layers
