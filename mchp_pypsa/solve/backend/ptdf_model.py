"""A linear program of which HiGHS holds only the part that matters.

Shift factors take the place of the flows and their laws. A row on flows is then dense, so it stays
**out** until it is broken. A column that only the grid's rows hold, such as lost load, stays out at
zero until it would pay. Solutions and duals are those of the whole program.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, Matrix, greatest, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.ptdf import ShiftFactors
from mchp_pypsa.solve.backend.highs import Highs, Solution

DIGITS = 12  # of a shift factor; the rest is rounding
TOLERANCE = 1e-7  # HiGHS's own, on rows and on reduced costs
FEW = 500  # columns, which are not worth leaving out
SLACK = 0.1  # a row with this much room is far from binding
OUT = -1


class Condensed:
    """Rows and columns have their numbers in the whole program. Flows have no bounds."""

    def __init__(self, program: Program, flows: Array, laws: Array) -> None:
        """`flows` and `laws` are by snapshot. Without any, HiGHS holds the whole program."""
        self._shift = ShiftFactors(program.matrix[laws[0]][:, flows[0]])
        self._flows, self._laws = flows.ravel(), laws.ravel()
        self._cost, self._bounds = np.empty(0), np.empty((2, 0))
        self._row_bounds = np.array([program.row_lower, program.row_upper])
        self._on_flows = program.matrix[:, self._flows]
        self._others = Matrix((len(program.row_lower), 0))
        self._law_duals = self._shift.duals(program.cost[self._flows])
        self._idle_flows = self._shift.flows(program.row_lower[self._laws])  # with all else at zero
        self._row_at, self._column_at = np.full(len(program.row_lower), OUT), np.empty(0, int)
        self.rows, self.columns = np.empty(0, int), np.empty(0, int)  # in HiGHS, in its order
        self._snapshot = np.empty(0, int)  # by column: that of its law, or -1 if it is in none
        self._sent = np.empty(0, int)  # rows that have been sent out
        self.entries = 0  # in HiGHS, that shift factors have made
        self.highs = Highs(program.part(slice(0), slice(0)), small_matrix_value=1e-12)

        self._store_columns(
            program.cost, self._without_flows(program.matrix), program.lower, program.upper
        )
        wanted = (np.diff(self._on_flows.indptr) == 0) | (program.row_lower == program.row_upper)
        wanted[self._laws] = False
        self.bring_rows(np.flatnonzero(wanted))
        self._bring_needed(np.arange(program.size), program.integer)

    @property
    def shape(self) -> tuple[int, int]:
        return self._others.shape

    @property
    def offset(self) -> float:
        """The cost that HiGHS does not see."""
        return float(self._cost[self._flows] @ self._idle_flows)

    def program(self) -> Program:
        matrix = self._others + self._on_flows @ picking(self._flows, self.shape[1])
        (lower, upper), (row_lower, row_upper) = self._bounds, self._row_bounds
        return Program.linear(self._cost.copy(), (lower, upper), matrix, (row_lower, row_upper))

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._cost[columns] = cost
        held = columns[self._column_at[columns] != OUT]
        self.highs.set_costs(self._column_at[held], self._net_cost(held))

    def set_bounds(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        self._bounds[0, columns], self._bounds[1, columns] = lower, upper
        self.bring_columns(columns[~self._may_be_zero(columns)])
        held = columns[self._column_at[columns] != OUT]
        self.highs.set_bounds(self._column_at[held], *self._bounds[:, held])

    def bounds(self, columns: Array) -> Array:
        return self._bounds[:, columns]

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._row_bounds[:, rows] = lower, upper
        self._idle_flows = self._shift.flows(self._row_bounds[0, self._laws])
        self.highs.set_row_bounds(np.arange(len(self.rows)), *self._net_bounds(self.rows))

    def add_columns(self, cost: Array, entries: Matrix) -> None:
        count = len(cost)
        self._store_columns(cost, Matrix(entries), np.zeros(count), np.full(count, np.inf))
        self._bring_needed(np.arange(self.shape[1] - count, self.shape[1]), np.zeros(count, bool))

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> Array:
        """They come in at once. Returns their numbers."""
        new = self.shape[0] + np.arange(len(lower))
        self._on_flows = sparse.vstack([self._on_flows, rows[:, self._flows]], format="csr")
        self._others = sparse.vstack([self._others, self._without_flows(rows)], format="csr")
        self._row_bounds = np.c_[self._row_bounds, np.array([lower, upper])]
        self._row_at = np.r_[self._row_at, np.full(len(new), OUT)]
        self.bring_rows(new)
        return new

    def bring_rows(self, rows: Array) -> None:
        """With them come their own columns, such as overflows."""
        rows = rows[(self._row_at[rows] == OUT) & ~np.isin(rows, self._laws, kind="table")]
        if len(rows):
            self.highs.add_rows(self._entries(rows, self.columns), *self._net_bounds(rows))
            self._row_at[rows] = len(self.rows) + np.arange(len(rows))
            self.rows = np.r_[self.rows, rows]
            touched = np.unique(self._others[rows].indices)
            self.bring_columns(touched[self._snapshot[touched] < 0])

    def bring_columns(self, columns: Array) -> None:
        columns = columns[self._column_at[columns] == OUT]
        if len(columns := columns[~np.isin(columns, self._flows, kind="table")]):
            entries = self._entries(self.rows, columns)
            self.highs.add_columns(self._net_cost(columns), entries, *self._bounds[:, columns])
            self._column_at[columns] = len(self.columns) + np.arange(len(columns))
            self.columns = np.r_[self.columns, columns]

    def could_help(self) -> Array:
        """The columns that are out, and could change a row that is in."""
        out = (self._column_at == OUT) & (self._snapshot >= 0)
        return np.flatnonzero(out & (self._bounds[0] < self._bounds[1]))

    def send_out(self, columns: Array) -> None:
        """They must be at zero, and not in the basis."""
        columns = columns[self._snapshot[columns] >= 0]
        self.highs.delete_columns(np.sort(self._column_at[columns]))
        self._column_at[columns] = OUT
        self.columns = self.columns[self._column_at[self.columns] != OUT]
        self._column_at[self.columns] = np.arange(len(self.columns))
        self.entries = min(self.entries, self.highs.entries)

    def send_out_slack_rows(self, x: Array) -> None:
        """Once they are most of the dense rows. A row goes only once, so that nothing cycles."""
        dense = self.rows[np.diff(self._on_flows.indptr)[self.rows] > 0]
        slack = dense[(self._excess(x)[dense] < -SLACK) & ~np.isin(dense, self._sent)]
        if len(slack) > max(FEW / 5, len(dense) / 2):
            self.highs.delete_rows(np.sort(self._row_at[slack]))
            self._row_at[slack], self._sent = OUT, np.r_[self._sent, slack]
            self.rows = self.rows[self._row_at[self.rows] != OUT]
            self._row_at[self.rows] = np.arange(len(self.rows))
            self.entries = min(self.entries, self.highs.entries)

    def bring_back(self) -> bool:
        """Bring in the rows that were sent out. False if there are none."""
        count = len(self.rows)
        self.bring_rows(self._sent)
        return len(self.rows) > count

    def whole(self, found: Solution) -> Solution:
        """HiGHS's solution, with the flows and prices that follow from it."""
        x, duals = np.zeros(self.shape[1]), np.zeros(self.shape[0])
        x[self.columns] = found.x
        x[self._flows] = self._idle_flows - self._shift.flows(self._in_laws @ x)
        if len(found.duals) == len(self.rows):  # a MILP has none
            duals[self.rows] = found.duals
            duals[self._laws] = self._law_duals - self._shift.duals(self._on_flows.T @ duals)
        return replace(found, x=x, duals=duals)

    def broken(self, x: Array, by: float) -> tuple[Array, Array, Array]:
        """The rows that are out and that x misses by more: their excess, and a flow of each."""
        excess = self._excess(x)
        excess[self._laws] = excess[self.rows] = -np.inf
        rows = np.flatnonzero(excess > by)
        return rows, excess[rows], self._flows[self._on_flows.indices[self._on_flows.indptr[rows]]]

    def _excess(self, x: Array) -> Array:
        activity = self._on_flows @ x[self._flows] + self._others @ x
        return np.maximum(self._row_bounds[0] - activity, activity - self._row_bounds[1])

    def paying(self, duals: Array, count: int) -> Array:
        """For each snapshot in which a column that is out would lower the cost, the best `count`.

        Those that nearly pay come too, or they would follow one by one.
        """
        loss, (lower, upper) = self._cost - self._others.T @ duals, self._bounds
        out = (self._column_at == OUT) & (lower < upper)
        out[self._flows] = False
        columns = np.flatnonzero(out)
        loss, lower, upper, when = (each[columns] for each in (loss, lower, upper, self._snapshot))
        gain = np.maximum(np.where(upper > 0, -loss, -np.inf), np.where(lower < 0, loss, -np.inf))
        asked = np.flatnonzero(np.isin(when, when[gain > TOLERANCE]))
        return columns[asked[greatest(gain[asked], when[asked], count)]]

    def _store_columns(self, cost: Array, entries: Matrix, lower: Array, upper: Array) -> None:
        self._others = sparse.hstack([self._others, entries], format="csr")
        self._in_laws = self._others[self._laws]
        self._cost = np.r_[self._cost, cost]
        self._bounds = np.c_[self._bounds, np.array([lower, upper])]
        self._column_at = np.r_[self._column_at, np.full(len(cost), OUT)]
        cells, snapshot = entries[self._laws].tocoo(), np.full(len(cost), -1)
        snapshot[cells.col] = cells.row // max(self._shift.size, 1)
        self._snapshot = np.r_[self._snapshot, snapshot]

    def _bring_needed(self, columns: Array, needed: Array) -> None:
        """Bring in all of these columns but those that can wait."""
        in_plain_rows = np.zeros(self.shape[1], bool)
        in_plain_rows[self._others[np.diff(self._on_flows.indptr) == 0].indices] = True
        needed = needed | in_plain_rows[columns] | ~self._may_be_zero(columns)
        optional = ~needed & (self._snapshot[columns] >= 0)
        if optional.sum() <= FEW:
            needed |= optional
        own = np.isin(columns, self._others[self.rows].indices) & (self._snapshot[columns] < 0)
        self.bring_columns(columns[needed | own | (self._shift.size == 0)])

    def _may_be_zero(self, columns: Array) -> Array:
        return (self._bounds[0, columns] <= 0) & (self._bounds[1, columns] >= 0)

    def _without_flows(self, matrix: Matrix) -> Matrix:
        kept = np.ones(matrix.shape[1])
        kept[self._flows] = 0
        return Matrix(matrix @ sparse.diags_array(kept))

    def _entries(self, rows: Array, columns: Array) -> Matrix:
        carried = self._shift.carried(self._on_flows[rows], self._in_laws[:, columns])
        carried.data = carried.data.round(DIGITS)
        self.entries += carried.nnz
        return self._others[rows][:, columns] - carried

    def _net_cost(self, columns: Array) -> Array:
        if not self._law_duals.any():
            return self._cost[columns]
        return self._cost[columns] - (self._in_laws.T @ self._law_duals)[columns]

    def _net_bounds(self, rows: Array) -> Array:
        return self._row_bounds[:, rows] - self._on_flows[rows] @ self._idle_flows
