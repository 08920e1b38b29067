"""Long curves of steps, of which the master holds each one only near its price.

A **step** is a column with finite bounds, one coupling row and no other. Farther out, neighbouring
steps are one **run** at their mean price. Each pivot would otherwise look at a whole order book.
"""

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, picking, ranges
from mchp_pypsa.market.market import Market
from mchp_pypsa.solve.backend.solver import Solver

LONG = 200  # steps on one row, from which runs pay
PARTS = 8  # into which a run is split
SAME = 1e-7  # a step this near the dual is at it


class Steps:
    """Steps of one row and price are a **level**, and are filled in the same proportion."""

    def __init__(self, market: Market, among: Array) -> None:
        """`among` marks the columns that may be taken for steps."""
        program, entries = market.program, sparse.csc_array(market.coupling)
        tied = np.zeros(program.size, bool)
        tied[program.matrix.indices] = tied[program.squares.indices] = True
        bounded = np.isfinite(program.upper - program.lower) & (program.lower < program.upper)
        single = market.is_volume & (np.diff(entries.indptr) == 1) & (market.supply != 0)
        at = np.flatnonzero(among & bounded & single & ~tied)
        row = entries.indices[entries.indptr[at]]
        long = np.bincount(row)[row] > LONG
        at, row = at[long], row[long]
        price = program.cost[at] / market.supply[at]
        order = np.lexsort((price, row))
        self.columns, row, price = at[order], row[order], price[order]

        ends = program.lower[self.columns], program.upper[self.columns]
        sells = market.supply[self.columns] > 0
        self.least = np.where(sells, *ends)  # at which each step supplies least
        self._room = np.where(sells, 1, -1) * (ends[1] - ends[0])
        new = (np.diff(row, prepend=-1) != 0) | (np.diff(price, prepend=np.nan) != 0)
        self._level, self._row, self._price = new.cumsum() - 1, row[new], price[new]
        self._width = np.bincount(self._level, self._room * market.supply[self.columns])
        self._runs = np.empty((3, 0), int)  # each one's column, first level and number of levels
        self._column = np.full(len(self._row), -1)  # by level: that of the run which now holds it

    def start(self, solver: Solver) -> None:
        """The solver has the coupling rows first, and each step at its `least`."""
        self._model = solver.model
        self._add(np.arange(len(self._row)), np.diff(self._row, prepend=-1) != 0)

    def split(self, duals: Array) -> bool:
        """Split the runs next to these duals. False if all of those are single levels.

        Then the runs have the same optimal duals as the steps.
        """
        above = self._price - duals[self._row]
        near = abs(above) <= SAME
        turns = (self._row[1:] == self._row[:-1]) & (above[:-1] <= SAME) & (above[1:] >= -SAME)
        near[1:] |= turns
        near[:-1] |= turns
        near |= (np.diff(self._row, prepend=-1) != 0) & (above > 0)
        near |= (np.diff(self._row, append=-1) != 0) & (above < 0)
        runs = self._runs[:, np.isin(self._runs[0], self._column[near]) & (self._runs[2] > 1)]
        if runs.size:
            self._model.set_bounds(runs[0], 0.0, 0.0)
            levels = ranges(*runs[1:])
            self._add(levels, np.isin(levels, runs[1]))
        return bool(runs.size)

    def values(self, x: Array) -> Array:
        """Those of `columns`, in a solution of the master."""
        columns, first, count = self._runs[:, self._runs[0] < len(x)]
        levels, run = ranges(first, count), np.repeat(np.arange(len(count)), count)
        filled = x[columns] / np.bincount(run, self._width[levels])
        return self.least + self._room * np.bincount(levels, filled[run])[self._level]

    def _add(self, levels: Array, begins: Array) -> None:
        """Cut each stretch of these levels into runs. `begins` marks where a stretch does."""
        if not len(levels):
            return
        stretch = begins.cumsum() - 1
        rank = np.arange(len(levels)) - np.flatnonzero(begins)[stretch]
        new = begins | (np.diff(rank * PARTS // np.bincount(stretch)[stretch], prepend=0) != 0)
        run, (height, first) = new.cumsum() - 1, self._model.shape
        width, columns = np.bincount(run, self._width[levels]), first + np.arange(new.sum())
        cost = np.bincount(run, (self._width * self._price)[levels]) / width
        self._model.add_columns(cost, picking(self._row[levels[new]], height).T)
        self._model.set_bounds(columns, 0.0, width)
        self._runs = np.c_[self._runs, np.array([columns, levels[new], np.bincount(run)])]
        self._column[levels] = columns[run]
