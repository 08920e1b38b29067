"""Where a program holds the grid, so that it can be solved without writing the grid out."""

from dataclasses import dataclass, replace

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.contingency_limits import ContingencyLimits

FLOW, LOSS, OVERFLOW = range(3)


@dataclass(frozen=True)
class GridIndex:
    """The limits in `security` belong to the program, although they are not among its rows.

    A snapshot's **laws** are the balances of `buses`, which leave out one bus of each island, and
    then the voltage law's rows. They fix the flows, by the same matrix in every snapshot.
    """

    columns: Array  # (FLOW, LOSS or OVERFLOW, snapshot, line or transformer); -1 for none
    contingencies: ContingencyLimits | None
    laws: Array  # rows by (snapshot, law); -1 for one that the program lacks
    buses: Array

    @property
    def flows(self) -> Array:
        return self.columns[FLOW]

    @property
    def fixes_flows(self) -> bool:
        return bool((self.laws >= 0).all())

    def part(self, columns: Array | slice, rows: Array | slice, shape: tuple) -> "GridIndex | None":
        """For a part of a program of this shape. A part that lacks any flow holds no grid."""
        if isinstance(columns, slice) and self.flows[0, 0] not in range(shape[1])[columns]:
            return None
        moved = _renumbered(self.columns, columns, shape[1])
        if (moved[FLOW] < 0).any():
            return None
        return replace(self, columns=moved, laws=_renumbered(self.laws, rows, shape[0]))

    def behind(self, shape: tuple) -> "GridIndex":
        """For a program that is put behind one of this shape."""
        laws, columns = (
            np.where(at < 0, -1, at + by) for at, by in zip((self.laws, self.columns), shape)
        )
        return replace(self, columns=columns, laws=laws)

    def balanced_by(self, rows: Array) -> "GridIndex":
        """`rows` are the balances of `buses`, by snapshot."""
        return replace(self, laws=np.c_[rows, self.laws[:, len(self.buses) :]])

    def limit_rows(self, limits: Array, size: int) -> tuple[Matrix, Array]:
        """Some limits after outages, as matrix·x ≤ level."""
        if self.contingencies is None:
            return Matrix((0, size)), np.empty(0)
        at, entries, level = self.contingencies.terms(limits, self.columns)
        cells = np.nonzero(at >= 0)[1], at[at >= 0]
        return Matrix((entries[at >= 0], cells), shape=(len(limits), size)), level

    def flows_of(self, limits: Array) -> Array:
        """The column of the flow that each of these limits after outages holds back."""
        if self.contingencies is None:
            return limits
        snapshot, rated, *_ = self.contingencies.places(limits)
        return self.flows[snapshot, self.contingencies.rated[rated]]

    def lost_of(self, limits: Array) -> Array:
        """The same for the flow that its outage loses, or -1 where that makes no difference."""
        if self.contingencies is None:
            return limits
        snapshot, _, outage, _ = self.contingencies.places(limits)
        lost = self.contingencies.lost[outage]
        return np.where(lost < 0, -1, self.flows[snapshot, lost])

    def snapshots_of(self, flows: Array) -> Array:
        snapshot = np.zeros(self.flows.max() + 1, int)
        snapshot[self.flows] = np.arange(len(self.flows))[:, None]
        return snapshot[flows]

    def broken(self, x: Array, by: float, every: bool = False) -> tuple[Array, Array]:
        """The limits after outages that x passes by more than `by`, and each one's excess."""
        if self.contingencies is None:
            return np.empty(0, int), np.empty(0)
        flows, losses, overflows = np.where(self.columns < 0, 0.0, x[self.columns])
        limits, excess = self.contingencies.broken(flows, losses - overflows - by, every)
        return limits, excess + by


def _renumbered(places: Array, kept: Array | slice, size: int) -> Array:
    kept, new = np.arange(size)[kept], np.full(size + 1, -1)  # the last entry answers for -1
    new[kept] = np.arange(len(kept))
    return new[places]
