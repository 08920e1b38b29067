"""Power transfer distribution factors (PTDFs), from one sparse LU factorisation.

Kirchhoff's current law at all buses but a slack, and his voltage law round independent cycles, make
a square system K·flows = b. The PTDFs are the columns of K⁻¹ that belong to buses. The columns that
belong to cycles give the flows that a phase shift drives, from which LODFs follow. Unlike the
matrix of susceptances, K allows a branch without impedance. K⁻¹ is dense, so it is never formed.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix, ranges


class SingularGridError(RuntimeError):
    """Kirchhoff's laws leave some flows open, as round a cycle without impedance."""


class Ptdf:
    """Vectors hold one or several cases, such as snapshots, one after another."""

    def __init__(self, kirchhoff: Matrix) -> None:
        """`kirchhoff` is K, by (row, branch)."""
        self.size = kirchhoff.shape[0]
        try:
            self._lu = splu(sparse.csc_array(kirchhoff)) if self.size else None
        except RuntimeError:
            raise SingularGridError from None
        self._rows: dict[int, Array] = {}  # of K⁻¹, by branch

    @property
    def well_conditioned(self) -> bool:
        return self._lu is None or bool(abs(self._lu.U.diagonal()).min() > tol.SMALLEST_PIVOT)

    def flows(self, given: Array) -> Array:
        """The flows for which K·flows is as given: a DC power flow."""
        return self._solved(given, "N")

    def duals(self, costs: Array) -> Array:
        """The duals of K's rows that pay for these costs on the flows: PTDFᵀ·costs."""
        return self._solved(costs, "T")

    def product(self, rows: Matrix, entries: Matrix) -> Matrix:
        """The sparse product rows·K⁻¹·entries, which moves rows on flows onto other columns.

        `rows` is by (row, flow) and `entries` by (row of K, column), over all snapshots.
        """
        used_flows = np.unique(rows.indices)
        used_rows = np.flatnonzero(np.diff(entries.indptr))
        if not len(used_flows) or not len(used_rows):
            return Matrix((rows.shape[0], entries.shape[1]))
        # Each flow depends only on the rows of its own snapshot.
        snapshot, branch = np.divmod(used_flows, self.size)
        first, last = np.searchsorted(used_rows, np.array([snapshot, snapshot + 1]) * self.size)
        columns = used_rows[ranges(first, last - first)]
        starts = np.r_[0, np.cumsum(last - first)]
        branches, which = np.unique(branch, return_inverse=True)
        inverse_rows = np.array([self._row(each) for each in branches.tolist()])
        data = inverse_rows[np.repeat(which, last - first), columns % self.size]
        inverse = Matrix((data, columns, starts), shape=(len(used_flows), entries.shape[0]))
        return (rows[:, used_flows] @ inverse) @ entries

    def _row(self, branch: int) -> Array:
        if branch not in self._rows:
            self._rows[branch] = self.duals(1.0 * (np.arange(self.size) == branch))
        return self._rows[branch]

    def _solved(self, values: Array, transposed: str) -> Array:
        if self._lu is None:
            return values
        return self._lu.solve(values.reshape(-1, self.size).T, transposed).T.ravel()
