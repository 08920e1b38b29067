"""Adaptive aggregation of long offer and bid curves in the master.

An exchange's curve has thousands of steps, and each pivot would look at them all. Only the steps
near the price matter. So neighbouring steps are one column at their mean price, and a column is
split when the price comes near it. Once all columns next to the price are single price levels, the
optimal duals are those of the whole curve.

A step is a column with finite bounds that is in one coupling row and no other. The steps of one row
and price are a level, and are filled in the same proportion. An aggregate is a run of levels.
"""

import numpy as np
from scipy import sparse

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, picking, ranges
from mchp_pypsa.market.market import Market
from mchp_pypsa.solve.backend.solution import Model

LONG_CURVE = 200  # steps on one row, from which aggregation saves more than its extra solves cost
PARTS = 8  # into which an aggregate is split, so that four splits get through thousands of steps


class AggregatedCurves:
    def __init__(self, market: Market, among: Array) -> None:
        """`among` marks the columns that may be taken for steps."""
        program = market.program
        at, row = _steps_of_long_curves(market, among)
        price = program.cost[at] / market.supply[at]
        order = np.lexsort((price, row))
        at, row, price = at[order], row[order], price[order]
        self.columns = at  # the market's, in merit order on each row

        # A bid is an offer to consume less, so all steps run from their least supply up.
        lower, upper = program.lower[at], program.upper[at]
        sells = market.supply[at] > 0
        self.least_supply = np.where(sells, lower, upper)
        self._range = np.where(sells, 1, -1) * (upper - lower)

        new_level = (np.diff(row, prepend=-1) != 0) | (np.diff(price, prepend=np.nan) != 0)
        self._level = new_level.cumsum() - 1  # by step
        self._row, self._price = row[new_level], price[new_level]  # by level
        self._mw = np.bincount(self._level, self._range * market.supply[at])
        self._column = np.full(len(self._row), -1)  # by level: the master's that now holds it
        self._aggregates = np.empty((3, 0), int)  # each one's column, first level, and level count

    def start(self, model: Model) -> None:
        """The model has the coupling rows first, and each step at its `least_supply`."""
        self._model = model
        self._add(np.arange(len(self._row)), np.diff(self._row, prepend=-1) != 0)

    def split(self, duals: Array) -> bool:
        """Split the aggregates next to these duals. False if all of those are single levels."""
        above = self._price - duals[self._row]
        near = abs(above) <= tol.SOLVER
        # Also the levels on both sides of the dual, or a curve's end if the dual lies beyond it.
        same_row = self._row[1:] == self._row[:-1]
        brackets = same_row & (above[:-1] <= tol.SOLVER) & (above[1:] >= -tol.SOLVER)
        near[1:] |= brackets
        near[:-1] |= brackets
        near |= (np.diff(self._row, prepend=-1) != 0) & (above > 0)
        near |= (np.diff(self._row, append=-1) != 0) & (above < 0)
        chosen = np.isin(self._aggregates[0], self._column[near]) & (self._aggregates[2] > 1)
        columns, first, count = self._aggregates[:, chosen]
        if len(columns):
            self._model.set_bounds(columns, 0.0, 0.0)
            levels = ranges(first, count)
            self._add(levels, np.isin(levels, first))
        return bool(len(columns))

    def values(self, x: Array) -> Array:
        """Those of `columns`, in a solution of the master."""
        columns, first, count = self._aggregates[:, self._aggregates[0] < len(x)]
        levels = ranges(first, count)
        aggregate = np.repeat(np.arange(len(count)), count)
        filled = x[columns] / np.bincount(aggregate, self._mw[levels])
        return self.least_supply + self._range * np.bincount(levels, filled[aggregate])[self._level]

    def _add(self, levels: Array, begins: Array) -> None:
        """Cut each stretch of these levels into `PARTS`. `begins` marks where a stretch does."""
        if not len(levels):
            return
        stretch = begins.cumsum() - 1
        rank = np.arange(len(levels)) - np.flatnonzero(begins)[stretch]
        new = begins | (np.diff(rank * PARTS // np.bincount(stretch)[stretch], prepend=0) != 0)
        aggregate = new.cumsum() - 1
        height, first = self._model.shape
        columns = first + np.arange(new.sum())
        mw = np.bincount(aggregate, self._mw[levels])
        mean_price = np.bincount(aggregate, (self._mw * self._price)[levels]) / mw
        self._model.add_columns(mean_price, picking(self._row[levels[new]], height).T)
        self._model.set_bounds(columns, 0.0, mw)
        added = np.array([columns, levels[new], np.bincount(aggregate)])
        self._aggregates = np.c_[self._aggregates, added]
        self._column[levels] = columns[aggregate]


def _steps_of_long_curves(market: Market, among: Array) -> tuple[Array, Array]:
    """Their columns, and the coupling row of each."""
    program = market.program
    entries = sparse.csc_array(market.coupling)
    constrained = np.zeros(program.size, bool)
    constrained[program.matrix.indices] = True
    constrained[program.squares.indices] = True
    bounded = np.isfinite(program.upper - program.lower) & (program.lower < program.upper)
    in_one_row = market.is_volume & (np.diff(entries.indptr) == 1) & (market.supply != 0)
    at = np.flatnonzero(among & bounded & in_one_row & ~constrained)
    row = entries.indices[entries.indptr[at]]
    long = np.bincount(row)[row] > LONG_CURVE
    return at[long], row[long]
