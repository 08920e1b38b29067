"""The PTDF formulation of a linear program, with only its active rows and columns in HiGHS.

The flows are eliminated through Kirchhoff's rows. A row on flows then becomes dense, so it stays
inactive until it is violated (row generation). A column that only the grid's rows hold, such as
lost load, stays inactive at zero until its reduced cost is negative (column generation). On a
congested grid, the offers far from the margin become inactive again, each at its bound, which is
sifting (Bixby, Gregory, Lustig, Marsten and Shanno, 1992). Solutions and duals are expanded to
those of the whole program.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix, greatest, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.ptdf import Ptdf
from mchp_pypsa.solve.backend.highs import Highs
from mchp_pypsa.solve.backend.presets import DENSE_BASIS
from mchp_pypsa.solve.backend.solution import Solution

# Up to so many optional columns cost less to hold than a further round would.
FEW_COLUMNS = 500
# Up to so many slack rows cost less to hold than to delete, which loses HiGHS's factorisation.
FEW_ROWS = 100
CLEARLY_SLACK = 0.1  # MW of room, far above any tolerance: such a row is basic, and safe to delete
LAST_FEW = 0.1  # of the active columns: so many more hardly slow a step
DENSE = 100_000  # entries, from which sifting saves more than its further solves cost
NEAR_MARGIN = 3  # the offers that sifting keeps, for each dense row
ROUGHLY_NEAR_MARGIN = 6  # the same before the first solve, when the margin is only estimated
FARTHEST_REST = 1e5  # MW. A change from a greater value would lose digits to rounding.
INACTIVE = -1


class PtdfModel:
    """Rows and columns keep their numbers in the whole program. Flows must have no bounds."""

    def __init__(self, program: Program, flows: Array, kirchhoff_rows: Array) -> None:
        """Both tables are by snapshot. If they are empty, HiGHS holds the whole program."""
        self._ptdf = Ptdf(program.matrix[kirchhoff_rows[0]][:, flows[0]])
        self._flows = flows.ravel()
        self._kirchhoff_rows = kirchhoff_rows.ravel()

        # The whole program, with its matrix split into the flows' columns and the others.
        self._cost = np.empty(0)
        self._bounds = np.empty((2, 0))
        self._row_bounds = np.array([program.row_lower, program.row_upper])
        self._on_flows = program.matrix[:, self._flows]
        self._on_others = Matrix((len(program.row_lower), 0))
        self._snapshot = np.empty(0, int)  # by column: that of its Kirchhoff rows, or -1 for none
        # By column: its value while it is inactive. HiGHS holds its change from that.
        self._rest = np.empty(0)
        # What elimination leaves: the flows' costs as duals, and the flows with all at rest.
        self._flow_cost_duals = self._ptdf.duals(program.cost[self._flows])
        self._base_flows = self._ptdf.flows(program.row_lower[self._kirchhoff_rows])

        # The active rows and columns in HiGHS's order, and the way from our numbers to its own.
        self.rows = np.empty(0, int)
        self.columns = np.empty(0, int)
        self._row_at = np.full(len(program.row_lower), INACTIVE)
        self._column_at = np.empty(0, int)
        self._dropped = np.empty(0, int)  # rows that were active once, and dropped for being slack
        self.ptdf_entries = 0  # in HiGHS's matrix
        self.is_sifted = False
        self.highs = Highs(program.part(slice(0), slice(0)), small_matrix_value=tol.SMALLEST_PTDF)

        others = self._without_flows(program.matrix)
        self._store_columns(program.cost, others, program.lower, program.upper)
        equalities = program.row_lower == program.row_upper
        self.activate_rows(np.flatnonzero(~self._holds_flows | equalities))
        self._activate_needed(np.arange(program.size), program.integer)

    @property
    def shape(self) -> tuple[int, int]:
        return self._on_others.shape

    @property
    def offset(self) -> float:
        """The cost that HiGHS does not see."""
        return float(self._cost[self._flows] @ self._base_flows + self._cost @ self._rest)

    def program(self) -> Program:
        matrix = self._on_others + self._on_flows @ picking(self._flows, self.shape[1])
        (lower, upper), (row_lower, row_upper) = self._bounds, self._row_bounds
        return Program.linear(self._cost.copy(), (lower, upper), matrix, (row_lower, row_upper))

    # Changes to the whole program

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._cost[columns] = cost
        active = columns[self._column_at[columns] != INACTIVE]
        self.highs.set_costs(self._column_at[active], self._net_cost(active))

    def set_bounds(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        self._bounds[0, columns], self._bounds[1, columns] = lower, upper
        self.activate_columns(columns[~self._may_rest(columns)])
        active = columns[self._column_at[columns] != INACTIVE]
        self.highs.set_bounds(self._column_at[active], *self._net_range(active))

    def bounds(self, columns: Array) -> Array:
        return self._bounds[:, columns]

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._row_bounds[:, rows] = lower, upper
        self._update_row_bounds()

    def add_columns(self, cost: Array, entries: Matrix) -> None:
        count = len(cost)
        self._store_columns(cost, Matrix(entries), np.zeros(count), np.full(count, np.inf))
        new = np.arange(self.shape[1] - count, self.shape[1])
        self._activate_needed(new, np.zeros(count, bool))

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> Array:
        """They are active at once. Returns their numbers."""
        new = self.shape[0] + np.arange(len(lower))
        self._on_flows = sparse.vstack([self._on_flows, rows[:, self._flows]], format="csr")
        self._on_others = sparse.vstack([self._on_others, self._without_flows(rows)], format="csr")
        self._row_bounds = np.c_[self._row_bounds, np.array([lower, upper])]
        self._row_at = np.r_[self._row_at, np.full(len(new), INACTIVE)]
        self.activate_rows(new)
        return new

    # The active set

    def activate_rows(self, rows: Array) -> None:
        """With them come the columns that a sparse row holds, or only they, such as overflows."""
        eliminated = np.isin(rows, self._kirchhoff_rows, kind="table")
        if len(rows := rows[(self._row_at[rows] == INACTIVE) & ~eliminated]):
            self.highs.add_rows(self._net_entries(rows, self.columns), *self._net_bounds(rows))
            self._row_at[rows] = len(self.rows) + np.arange(len(rows))
            self.rows = np.r_[self.rows, rows]
            touched = np.unique(self._on_others[rows].indices)
            in_sparse_rows = self._on_others[rows[~self._holds_flows[rows]]].indices
            self.activate_columns(np.union1d(touched[self._snapshot[touched] < 0], in_sparse_rows))

    def activate_columns(self, columns: Array) -> None:
        columns = columns[self._column_at[columns] == INACTIVE]
        if len(columns := columns[~np.isin(columns, self._flows, kind="table")]):
            entries = self._net_entries(self.rows, columns)
            self.highs.add_columns(self._net_cost(columns), entries, *self._net_range(columns))
            self._column_at[columns] = len(self.columns) + np.arange(len(columns))
            self.columns = np.r_[self.columns, columns]

    def inactive_injections(self) -> Array:
        """The inactive columns that can move a flow, and so could make the active rows feasible."""
        injects = (self._column_at == INACTIVE) & (self._snapshot >= 0)
        return np.flatnonzero(injects & (self._bounds[0] < self._bounds[1]))

    def activate_last_few_injections(self) -> None:
        if len(columns := self.inactive_injections()) < LAST_FEW * len(self.columns):
            self.activate_columns(columns)

    def deactivate_columns(self, columns: Array, x: Array) -> None:
        """Those that are injections outside the basis come to rest at their values in x."""
        idle = np.zeros(self.shape[1], bool)
        idle[self.columns] = ~self.highs.basis()[0]
        columns = columns[idle[columns] & (self._snapshot[columns] >= 0)]
        self.highs.delete_columns(np.sort(self._column_at[columns]))
        self._column_at[columns] = INACTIVE
        self.columns = self.columns[self._column_at[self.columns] != INACTIVE]
        self._column_at[self.columns] = np.arange(len(self.columns))
        self.ptdf_entries = min(self.ptdf_entries, self.highs.entries)
        if (self._rest[columns] != x[columns]).any():
            self._rest[columns] = x[columns].clip(*self._bounds[:, columns])
            self._update_row_bounds()

    def sift(self, found: Solution) -> None:
        """Deactivate the offers that are far from the margin, once most of them are."""
        if self.highs.entries < DENSE:
            return
        columns = self.columns[self._plain_offers()[self.columns]]
        kept = NEAR_MARGIN * self._holds_flows[self.rows].sum()
        if len(columns) > 2 * kept + FEW_COLUMNS:
            near = self._nearest_margin(columns, self._reduced_costs(found.duals), kept)
            self.deactivate_columns(np.delete(columns, near), found.x)
            self._note_sifted()

    def sift_in_advance(self, duals: Array) -> None:
        """Activate the offers near the margin at rough duals. Others wait at the better bound."""
        columns = self.inactive_injections()
        columns = columns[self._plain_offers()[columns]]
        reduced_cost = self._reduced_costs(duals)
        kept = ROUGHLY_NEAR_MARGIN * self._holds_flows[self.rows].sum() + FEW_COLUMNS
        lower, upper = self._bounds[:, columns]
        paying = np.where(reduced_cost[columns] > 0, lower, upper)
        active = abs(paying) > FARTHEST_REST
        active[self._nearest_margin(columns, reduced_cost, kept)] = True
        self._rest[columns[~active]] = paying[~active]
        self._update_row_bounds()
        self.activate_columns(columns[active])
        self._note_sifted()

    def _plain_offers(self) -> Array:
        """By column: whether it is an injection that no sparse row holds."""
        return (self._snapshot >= 0) & ~self._in_sparse_rows()

    def _nearest_margin(self, columns: Array, reduced_cost: Array, count: int) -> Array:
        """The positions of about `count` of these columns, as many from each snapshot."""
        snapshot = self._snapshot[columns]
        each = count / max(len(np.unique(snapshot)), 1)
        return greatest(-abs(reduced_cost[columns]), snapshot, each)

    def _note_sifted(self) -> None:
        self.highs.set_options(**DENSE_BASIS)
        self.is_sifted = True

    def drop_slack_rows(self, x: Array) -> Array:
        """Deactivate the dense rows that are slack at x, once most are. Returns those rows.

        A row is dropped only once, so that nothing cycles.
        """
        dense = self.rows[self._holds_flows[self.rows]]
        slack = dense[(self._excess(x)[dense] < -CLEARLY_SLACK) & ~np.isin(dense, self._dropped)]
        if len(slack) <= max(FEW_ROWS, len(dense) / 2):
            return slack[:0]
        self.highs.delete_rows(np.sort(self._row_at[slack]))
        self._row_at[slack] = INACTIVE
        self._dropped = np.r_[self._dropped, slack]
        self.rows = self.rows[self._row_at[self.rows] != INACTIVE]
        self._row_at[self.rows] = np.arange(len(self.rows))
        self.ptdf_entries = min(self.ptdf_entries, self.highs.entries)
        return slack

    def restore_dropped_rows(self) -> bool:
        """False if all of them are active already."""
        count = len(self.rows)
        self.activate_rows(self._dropped)
        return len(self.rows) > count

    # Solutions

    def expand(self, found: Solution) -> Solution:
        """HiGHS's solution, with the flows and nodal prices that follow from it."""
        x = np.zeros(self.shape[1])
        x[self.columns] = found.x
        x[self._flows] = self._base_flows - self._ptdf.flows(self._injections @ x)
        return replace(found, x=x + self._rest, duals=self.all_duals(found.duals))

    def all_duals(self, of_active_rows: Array) -> Array:
        duals = np.zeros(self.shape[0])
        if len(of_active_rows) == len(self.rows):  # a MILP has none
            duals[self.rows] = of_active_rows
            congestion = self._ptdf.duals(self._on_flows.T @ duals)
            duals[self._kirchhoff_rows] = self._flow_cost_duals - congestion
        return duals

    def violated(self, x: Array, by: float) -> tuple[Array, Array, Array]:
        """The inactive rows that x violates by more than `by`, their excess, and a flow of each."""
        excess = self._excess(x)
        excess[self._kirchhoff_rows] = -np.inf
        excess[self.rows] = -np.inf
        rows = np.flatnonzero(excess > by)
        return rows, excess[rows], self._flows[self._on_flows.indices[self._on_flows.indptr[rows]]]

    def attractive_columns(self, duals: Array, count: int) -> Array:
        """The best `count` inactive columns of each snapshot that has one of negative reduced cost.

        Those whose reduced cost is just positive come too, or they would follow one by one.
        """
        movable = (self._column_at == INACTIVE) & (self._bounds[0] < self._bounds[1])
        movable[self._flows] = False
        columns = np.flatnonzero(movable)
        reduced_cost = self._reduced_costs(duals)[columns]
        lower, upper = self._net_range(columns)
        gain = np.maximum(
            np.where(upper > 0, -reduced_cost, -np.inf), np.where(lower < 0, reduced_cost, -np.inf)
        )
        snapshot = self._snapshot[columns]
        candidates = np.flatnonzero(np.isin(snapshot, snapshot[gain > tol.SOLVER]))
        return columns[candidates[greatest(gain[candidates], snapshot[candidates], count)]]

    @property
    def _holds_flows(self) -> Array:
        """By row: whether it is dense once the flows are eliminated."""
        return np.diff(self._on_flows.indptr) > 0

    def _in_sparse_rows(self) -> Array:
        """By column."""
        entries = self._on_others[~self._holds_flows]
        return np.bincount(entries.indices, minlength=self.shape[1]) > 0

    def _reduced_costs(self, duals: Array) -> Array:
        return self._cost - self._on_others.T @ duals

    def _update_row_bounds(self) -> None:
        left = self._row_bounds[0, self._kirchhoff_rows] - self._injections @ self._rest
        self._base_flows = self._ptdf.flows(left)
        self.highs.set_row_bounds(np.arange(len(self.rows)), *self._net_bounds(self.rows))

    def _excess(self, x: Array) -> Array:
        activity = self._on_flows @ x[self._flows] + self._on_others @ x
        return np.maximum(self._row_bounds[0] - activity, activity - self._row_bounds[1])

    def _store_columns(self, cost: Array, entries: Matrix, lower: Array, upper: Array) -> None:
        self._on_others = sparse.hstack([self._on_others, entries], format="csr")
        self._injections = self._on_others[self._kirchhoff_rows]
        self._cost = np.r_[self._cost, cost]
        self._rest = np.r_[self._rest, np.zeros(len(cost))]
        self._bounds = np.c_[self._bounds, np.array([lower, upper])]
        self._column_at = np.r_[self._column_at, np.full(len(cost), INACTIVE)]
        cells = entries[self._kirchhoff_rows].tocoo()
        snapshot = np.full(len(cost), -1)
        snapshot[cells.col] = cells.row // max(self._ptdf.size, 1)
        self._snapshot = np.r_[self._snapshot, snapshot]

    def _activate_needed(self, columns: Array, needed: Array) -> None:
        """Activate all of these columns but those that may wait at zero."""
        needed = needed | self._in_sparse_rows()[columns] | ~self._may_rest(columns)
        injects = self._snapshot[columns] >= 0
        if (~needed & injects).sum() <= FEW_COLUMNS:
            needed |= injects
        of_active_rows = np.isin(columns, self._on_others[self.rows].indices) & ~injects
        self.activate_columns(columns[needed | of_active_rows | (self._ptdf.size == 0)])

    def _may_rest(self, columns: Array) -> Array:
        lower, upper = self._net_range(columns)
        return (lower <= 0) & (upper >= 0)

    def _without_flows(self, matrix: Matrix) -> Matrix:
        kept = np.ones(matrix.shape[1])
        kept[self._flows] = 0
        return Matrix(matrix @ sparse.diags_array(kept))

    # Entries, costs and row bounds once flows = base flows − PTDF·injections is substituted.

    def _net_entries(self, rows: Array, columns: Array) -> Matrix:
        through_flows = self._ptdf.product(self._on_flows[rows], self._injections[:, columns])
        through_flows.data = through_flows.data.round(tol.PTDF_DIGITS)
        self.ptdf_entries += through_flows.nnz
        return self._on_others[rows][:, columns] - through_flows

    def _net_cost(self, columns: Array) -> Array:
        if not self._flow_cost_duals.any():
            return self._cost[columns]
        return self._cost[columns] - (self._injections.T @ self._flow_cost_duals)[columns]

    def _net_bounds(self, rows: Array) -> Array:
        at_rest = self._on_flows[rows] @ self._base_flows + self._on_others[rows] @ self._rest
        return self._row_bounds[:, rows] - at_rest

    def _net_range(self, columns: Array) -> Array:
        return self._bounds[:, columns] - self._rest[columns]
