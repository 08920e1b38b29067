"""Contingency (N-1) constraints, stated by line outage distribution factors (LODFs).

For each snapshot, monitored branch m and outage o:

    |flow_m + LODF_mo · flow_o| + loss_m − overflow_m ≤ emergency rating_m

There can be hundreds of millions, so they are never stored as rows. Contingency screening finds
those that given flows violate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array

SCREENED_TOGETHER = 64  # monitored branches, whose LODFs then fit the processor's cache


class OptionalFlows(NamedTuple):
    """Transfers that count against a limit only where they load it, as FTR options do."""

    mw: Array  # (snapshot, path)
    ptdf: Array  # (branch, path): the flow that a MW on the path causes


@dataclass(frozen=True)
class ContingencyLimits:
    """Each limit is known by one number, which `places` takes apart.

    Branches are numbered among the lines and transformers. The last outage loses no branch (-1):
    it stands for all the outages that leave a monitored flow as it is.
    """

    monitored: Array  # the branches that have a rating
    lost: Array  # the branch of each outage
    lodf: Array  # (monitored, outage); NaN where there is no limit
    rating: Array  # (snapshot, monitored)

    @cached_property
    def count(self) -> int:
        outages = len(self.lost) - np.isnan(self.lodf).sum(axis=1)
        return int(2 * np.isfinite(self.rating).sum(axis=0) @ outages)

    def numbers(
        self, snapshot: Array, monitored: Array | int, outage: Array | int, back: Array | bool
    ) -> Array:
        """`back` marks the limits on flow from bus1 to bus0."""
        return np.ravel_multi_index((snapshot, monitored, outage, back), self._shape)

    def places(self, limits: Array) -> tuple[Array, ...]:
        """The arguments of `numbers`."""
        return np.unravel_index(limits, self._shape)

    def every(self) -> Array:
        exists = np.isfinite(self.rating)[:, :, None] & ~np.isnan(self.lodf)
        return np.flatnonzero(np.repeat(exists.ravel(), 2))

    def in_all_snapshots(self, limits: Array) -> Array:
        """The limits with these branches and outages."""
        _, monitored, outage, back = self.places(np.unique(limits % (2 * self.lodf.size)))
        t, k = np.nonzero(np.isfinite(self.rating[:, monitored]))
        return self.numbers(t, monitored[k], outage[k], back[k])

    def unmoved(self) -> Array:
        """The limits from bus0 to bus1 for the outages that leave the flow as it is."""
        t, monitored = np.nonzero(np.isfinite(self.rating) & (self.lodf[:, -1] == 0))
        return self.numbers(t, monitored, len(self.lost) - 1, False)

    def terms(self, limits: Array, columns: Array) -> tuple[Array, Array, Array]:
        """The limits as Σ entry·x[column] ≤ level. Columns and entries are by (term, limit).

        `columns` holds the flows', losses' and overflows' by (snapshot, branch), or -1 for none.
        """
        t, monitored, outage, back = self.places(limits)
        side = 1.0 - 2 * back
        one = np.ones(len(limits))
        at = np.r_[columns[:, t, self.monitored[monitored]], columns[:1, t, self.lost[outage]]]
        entries = np.array([side, one, -one, side * self.lodf[monitored, outage]])
        return np.where(entries == 0, -1, at), entries * (at >= 0), self.rating[t, monitored]

    def violated(
        self, flows: Array, taken: Array, every: bool = False, optional: OptionalFlows | None = None
    ) -> tuple[Array, Array]:
        """The violated limits and their excess: each branch's worst in a snapshot, or `every` one.

        `taken` is the part of each rating that flows may not use. Both are by (snapshot, branch).
        """
        free = self.rating - taken[:, self.monitored]
        highest = abs(flows) + (optional.mw @ abs(optional.ptdf).T if optional else 0.0)
        headroom = (free - highest[:, self.monitored]).min(axis=0)
        limits = [np.empty(0, int)]
        excesses = [np.empty(0)]
        for k, outages in self._at_risk(highest.max(axis=0), headroom):
            loading, back = self._after(k, outages, flows, optional)
            excess = loading - free[:, k, None]
            if every:
                t, at = np.nonzero(excess > 0)
            else:
                t = np.flatnonzero(excess.max(axis=1) > 0)
                at = excess[t].argmax(axis=1)
            limits.append(self.numbers(t, k, outages[at], back[t, at]))
            excesses.append(excess[t, at])
        return np.concatenate(limits), np.concatenate(excesses)

    def _after(
        self, k: int, outages: Array, flows: Array, optional: OptionalFlows | None
    ) -> tuple[Array, Array]:
        """By (snapshot, outage): monitored branch k's greater loading, and whether it runs back."""
        branch = self.monitored[k]
        lost = self.lost[outages]
        lodf = self.lodf[k, outages]
        flow = flows[:, branch, None] + flows[:, lost] * lodf
        if optional is None:
            return abs(flow), flow < 0
        ptdf = optional.ptdf[branch] + optional.ptdf[lost] * lodf[:, None]
        forth, back = (side * flow + optional.mw @ (side * ptdf).clip(min=0).T for side in (1, -1))
        return np.maximum(forth, back), back > forth

    def _at_risk(self, peak: Array, headroom: Array) -> Iterator[tuple[int, Array]]:
        """Each monitored branch, with the outages that could add more than its least headroom.

        `peak` is the most that each branch carries in any snapshot. This test drops nearly all
        pairs of branch and outage without looking at their snapshots.
        """
        lost_flow = (peak[self.lost] * (1 + tol.SINGLE_PRECISION)).astype(np.float32)
        headroom = headroom.astype(np.float32)
        for first in range(0, len(self.monitored), SCREENED_TOGETHER):
            some = slice(first, first + SCREENED_TOGETHER)
            risky = self._lodf_sizes[some] * lost_flow > headroom[some, None]
            for k in np.flatnonzero(risky.any(axis=1)).tolist():
                yield first + k, np.flatnonzero(risky[k])

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self.rating), *self.lodf.shape, 2

    @cached_property
    def _lodf_sizes(self) -> Array:
        return abs(self.lodf.astype(np.float32))
