"""The limits after outages. There can be millions, so they are screened and never all stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array

AT_ONCE = 64  # rated branches whose outage factors fit the processor's cache


@dataclass(frozen=True)
class ContingencyLimits:
    """|flow + factor × lost flow| + loss − overflow ≤ rating, by snapshot, branch and outage.

    A limit is known by one number, of which `places` gives the meaning. Branches are numbered among
    the lines and transformers. The last outage, -1, stands for all that leave a flow as it is.
    """

    rated: Array  # the branches that have a rating
    lost: Array  # the branch of each outage
    factors: Array  # (rated, outage): the share of the lost flow taken on; NaN where no limit is
    rating: Array  # (snapshot, rated)

    @cached_property
    def count(self) -> int:
        outages = len(self.lost) - np.isnan(self.factors).sum(axis=1)
        return int(2 * np.isfinite(self.rating).sum(axis=0) @ outages)

    def numbers(
        self, snapshot: Array, rated: Array | int, outage: Array | int, back: Array | bool
    ) -> Array:
        """`back` marks the limits on flow from bus1 to bus0."""
        return np.ravel_multi_index((snapshot, rated, outage, back), self._shape)

    def places(self, limits: Array) -> tuple[Array, ...]:
        """The arguments of `numbers`."""
        return np.unravel_index(limits, self._shape)

    def every(self) -> Array:
        exists = np.isfinite(self.rating)[:, :, None] & ~np.isnan(self.factors)
        return np.flatnonzero(np.repeat(exists.ravel(), 2))

    def in_all_snapshots(self, limits: Array) -> Array:
        """The limits with these branches and outages."""
        _, rated, outage, back = self.places(np.unique(limits % (2 * self.factors.size)))
        t, k = np.nonzero(np.isfinite(self.rating[:, rated]))
        return self.numbers(t, rated[k], outage[k], back[k])

    def unmoved(self) -> Array:
        """The limits from bus0 to bus1 after the last outage."""
        t, rated = np.nonzero(np.isfinite(self.rating) & (self.factors[:, -1] == 0))
        return self.numbers(t, rated, len(self.lost) - 1, False)

    def terms(self, limits: Array, columns: Array) -> tuple[Array, Array, Array]:
        """The limits as Σ entry·x[column] ≤ level. Columns and entries are by (term, limit).

        `columns` holds the flows', losses' and overflows' by (snapshot, branch), or -1 for none.
        """
        t, rated, outage, back = self.places(limits)
        side, one = 1.0 - 2 * back, np.ones(len(limits))
        at = np.r_[columns[:, t, self.rated[rated]], columns[:1, t, self.lost[outage]]]
        entries = np.array([side, one, -one, side * self.factors[rated, outage]])
        return np.where(entries == 0, -1, at), entries * (at >= 0), self.rating[t, rated]

    def at_risk(self, peak: Array, room: Array) -> Iterator[tuple[int, Array]]:
        """Each rated branch, with the outages that could add more flow than it has `room` for.

        `peak` is the most that each branch carries, in any snapshot.
        """
        lost = peak[self.lost] * (1 + 1e-6)
        for first in range(0, len(self.rated), AT_ONCE):
            some = slice(first, first + AT_ONCE)
            risky = self._sizes[some] * lost.astype(np.float32) > room[some, None].astype(
                np.float32
            )
            for k in np.flatnonzero(risky.any(axis=1)).tolist():
                yield first + k, np.flatnonzero(risky[k])

    def broken(self, flows: Array, taken: Array, every: bool = False) -> tuple[Array, Array]:
        """The limits that are passed, and by how much: each branch's worst, or `every` one.

        `taken` is the part of each rating that flows may not use. Both are by (snapshot, branch).
        """
        free = self.rating - taken[:, self.rated]
        room = (free - abs(flows[:, self.rated])).min(axis=0)
        limits, excesses = [np.empty(0, int)], [np.empty(0)]
        for k, outages in self.at_risk(abs(flows).max(axis=0), room):
            moved = flows[:, self.lost[outages]] * self.factors[k, outages]
            after = flows[:, self.rated[k], None] + moved
            excess = abs(after) - free[:, k, None]
            if every:
                t, at = np.nonzero(excess > 0)
            else:
                t = np.flatnonzero(excess.max(axis=1) > 0)
                at = excess[t].argmax(axis=1)
            limits.append(self.numbers(t, k, outages[at], after[t, at] < 0))
            excesses.append(excess[t, at])
        return np.concatenate(limits), np.concatenate(excesses)

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self.rating), *self.factors.shape, 2

    @cached_property
    def _sizes(self) -> Array:
        return abs(self.factors.astype(np.float32))
