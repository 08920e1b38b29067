"""Integer variables to branch on: how many units of one size are on, and how often they start.

Units of one size are nearly symmetric, though their costs or buses differ. Branching on one status
only moves the relaxation's fraction to a like unit. Branching on their count raises the bound.

A count is stated by its changes,  count[t] = count[t−1] + Σ v[t] − Σ w[t],  since HiGHS's presolve
would substitute a plain sum of statuses away.
"""

import numpy as np
from scipy import sparse

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program


class BranchingCounts:
    """For each size of several undecided units: a count by snapshot, then one of all its starts."""

    def __init__(self, market: Market, undecided: Array, kept: Array) -> None:
        """Both mark the market's columns: the open integers, and those that aggregation keeps."""
        status, start, stop = (market.unit_columns(kind) for kind in (u.STATUS, u.START, u.STOP))
        snapshots = len(market.hours)
        capacity = market.units.limits[:, u.P_MAX].max(axis=1)
        sizes, units = np.unique(capacity[undecided[status].any(axis=1)], return_counts=True)
        sizes = sizes[units > 1]
        unit, size = np.nonzero(capacity[:, None] == sizes)
        height = (snapshots + 1) * len(sizes)
        count_of = (snapshots + 1) * size[:, None] + np.arange(snapshots)  # by (unit, snapshot)
        later = np.arange(snapshots) > 0

        def sums(columns: Array, rows: Array, factor: Array | float) -> Matrix:
            entries = (factor + 0.0 * rows).ravel(), (rows.ravel(), columns[unit].ravel())
            return Matrix(entries, shape=(height, market.program.size))

        starts = sums(start, count_of[:, -1:] + np.ones(snapshots, int), 1.0)
        changes = sums(status, count_of, ~later) + sums(start, count_of, later)
        changes -= sums(stop, count_of, later)
        follows = np.unique(count_of[:, later])
        previous = Matrix((np.ones(len(follows)), (follows, follows - 1)), shape=(height, height))
        self._counts = (sums(status, count_of, 1.0) + starts)[:, kept]
        self._rows = sparse.hstack(
            [(changes + starts)[:, kept], previous - sparse.eye_array(height)]
        )

    def added_to(self, program: Program) -> Program:
        least, most = self._counts @ program.lower, self._counts @ program.upper
        counted = program.with_columns(np.zeros(len(least)), least, most, integer=True)
        return counted.with_rows(self._rows, 0.0, 0.0)

    def extended(self, x: Array) -> Array:
        """A solution with its counts."""
        return np.r_[x, self._counts @ x]
