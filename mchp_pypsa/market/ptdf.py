"""Shift factors: the flows that follow from what is put into a grid's laws (see `Wiring`)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mchp_pypsa.market.arrays import Array, Matrix, ranges


class ShiftFactors:
    """Laws and flows are numbered snapshot by snapshot."""

    def __init__(self, laws: Matrix) -> None:
        """`laws` is one snapshot's square matrix on the flows."""
        self.size = laws.shape[0]
        self._inverse = splu(sparse.csc_array(laws)) if self.size else None
        self._known: dict[int, Array] = {}  # by branch

    def flows(self, given: Array) -> Array:
        """The flows at which the laws' left sides are as given."""
        return self._solved(given, "N")

    def duals(self, costs: Array) -> Array:
        """The laws' duals that pay for these costs on the flows."""
        return self._solved(costs, "T")

    def carried(self, rows: Matrix, entries: Matrix) -> Matrix:
        """The product of `rows` on the flows and the flows for each column of `entries`."""
        cells = np.unique(rows.indices)
        used = np.flatnonzero(np.diff(entries.indptr))
        if not len(cells) or not len(used):
            return Matrix((rows.shape[0], entries.shape[1]))
        snapshot, branch = np.divmod(cells, self.size)
        first, last = np.searchsorted(used, np.array([snapshot, snapshot + 1]) * self.size)
        laws = used[ranges(first, last - first)]
        ends = np.r_[0, np.cumsum(last - first)]
        branches, which = np.unique(branch, return_inverse=True)
        known = np.array([self._of(each) for each in branches.tolist()])
        data = known[np.repeat(which, last - first), laws % self.size]
        factors = Matrix((data, laws, ends), shape=(len(cells), entries.shape[0]))
        return (rows[:, cells] @ factors) @ entries

    def _of(self, branch: int) -> Array:
        if branch not in self._known:
            self._known[branch] = self.duals(1.0 * (np.arange(self.size) == branch))
        return self._known[branch]

    def _solved(self, values: Array, way: str) -> Array:
        if self._inverse is None:
            return values
        return self._inverse.solve(values.reshape(-1, self.size).T, way).T.ravel()
