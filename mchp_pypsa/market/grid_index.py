"""Where a program holds the grid, so that a solver can replace the flows by PTDFs."""

from dataclasses import dataclass, replace

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.contingency_limits import ContingencyLimits

FLOW, LOSS, OVERFLOW = range(3)


@dataclass(frozen=True)
class GridIndex:
    """The contingency limits belong to the program, although they are not among its rows.

    A snapshot's Kirchhoff rows are the current law (KCL), which is the balances of `buses`, and
    then the voltage law (KVL). They fix the flows, by the same square matrix in every snapshot.
    """

    columns: Array  # (FLOW, LOSS or OVERFLOW, snapshot, line or transformer); -1 for none
    contingencies: ContingencyLimits | None
    kirchhoff_rows: Array  # by snapshot; -1 for a row that the program lacks
    buses: Array  # all but each island's slack bus

    @property
    def flows(self) -> Array:
        return self.columns[FLOW]

    @property
    def has_ptdfs(self) -> bool:
        """Whether the program has all the rows that fix the flows."""
        return bool((self.kirchhoff_rows >= 0).all())

    def part(self, columns: Array | slice, rows: Array | slice, shape: tuple) -> "GridIndex | None":
        """For a part of a program of this shape. A part that lacks any flow holds no grid."""
        if isinstance(columns, slice) and self.flows[0, 0] not in range(shape[1])[columns]:
            return None
        moved = _renumbered(self.columns, columns, shape[1])
        if (moved[FLOW] < 0).any():
            return None
        kirchhoff_rows = _renumbered(self.kirchhoff_rows, rows, shape[0])
        return replace(self, columns=moved, kirchhoff_rows=kirchhoff_rows)

    def behind(self, shape: tuple) -> "GridIndex":
        """For a program that is put behind one of this shape."""
        return replace(
            self,
            columns=np.where(self.columns < 0, -1, self.columns + shape[1]),
            kirchhoff_rows=np.where(self.kirchhoff_rows < 0, -1, self.kirchhoff_rows + shape[0]),
        )

    def balanced_by(self, rows: Array) -> "GridIndex":
        """`rows` are the balances of `buses`, by snapshot."""
        return replace(self, kirchhoff_rows=np.c_[rows, self.voltage_law_rows])

    @property
    def voltage_law_rows(self) -> Array:
        return self.kirchhoff_rows[:, len(self.buses) :]

    def contingency_rows(self, limits: Array, size: int) -> tuple[Matrix, Array]:
        """Some contingency limits, as matrix·x ≤ level."""
        if self.contingencies is None:
            return Matrix((0, size)), np.empty(0)
        at, entries, level = self.contingencies.terms(limits, self.columns)
        cells = np.nonzero(at >= 0)[1], at[at >= 0]
        return Matrix((entries[at >= 0], cells), shape=(len(limits), size)), level

    def monitored_flows(self, limits: Array) -> Array:
        """The column of the flow that each of these contingency limits holds back."""
        if self.contingencies is None:
            return limits
        snapshot, monitored, *_ = self.contingencies.places(limits)
        return self.flows[snapshot, self.contingencies.monitored[monitored]]

    def lost_flows(self, limits: Array) -> Array:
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

    def violated(self, x: Array, by: float, every: bool = False) -> tuple[Array, Array]:
        """The contingency limits that x passes by more than `by`, and each one's excess."""
        if self.contingencies is None:
            return np.empty(0, int), np.empty(0)
        flows, losses, overflows = np.where(self.columns < 0, 0.0, x[self.columns])
        limits, excess = self.contingencies.violated(flows, losses - overflows - by, every)
        return limits, excess + by


def _renumbered(places: Array, kept: Array | slice, size: int) -> Array:
    kept = np.arange(size)[kept]
    new = np.full(size + 1, -1)  # the last entry answers for -1
    new[kept] = np.arange(len(kept))
    return new[places]
