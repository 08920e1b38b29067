"""A `Model` in HiGHS, through highspy. This is the only module that calls it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import LEAST_SECONDS, Clock, note_cut_short
from mchp_pypsa.runtime.effort import iterations_left, spend
from mchp_pypsa.solve.backend.presets import DEFAULTS, DEVEX_PRICING, RETRIES, Options
from mchp_pypsa.solve.backend.solution import Solution, Status, Stop, no_solution

SETTING_UP = 6e-6  # seconds for each entry of a MILP, in which HiGHS hardly looks at its clock
# For the measure of work, in simplex iterations. HiGHS gives their number only afterwards, so a
# running search counts its checks for an interrupt. At the root, a round of cuts lies between them.
SETTING_UP_ITERATIONS = 1000
ROOT_CHECK, NODE_CHECK = 450, 40
CUT_ENTRIES = 30_000  # that cuts add to even a small MILP

LONGEST_RAY = 100  # MW. A longer one loosens the tolerance no further.
FLAT_MARGIN = 5  # on a flat ray's gain, since the next basis rounds differently
SHORTEST_RUN = 1e-3  # seconds: a run always gets to look at the basis that it has

_Model = highspy.HighsModelStatus


_STATUS = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kObjectiveBound: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.STOPPED,
    _Model.kIterationLimit: Status.STOPPED,
    _Model.kSolutionLimit: Status.STOPPED,
    _Model.kObjectiveTarget: Status.STOPPED,
    _Model.kInterrupt: Status.STOPPED,
}


class Highs:
    """A program's rows and bounds, kept in HiGHS so that each run starts from the last."""

    def __init__(self, program: Program, offset: float = 0.0, **options: Any) -> None:
        self.offset, self.integer = offset, program.integer
        self._is_milp = bool(program.integer.any())
        self._highs = highspy.Highs()
        self.set_options(**DEFAULTS | options)
        matrix = program.matrix
        by_row = highspy.MatrixFormat.kRowwise.value
        minimise = highspy.ObjSense.kMinimize.value
        passed = self._highs.passModel(
            *(program.size, matrix.shape[0], matrix.nnz, by_row, minimise, offset),
            *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, program.integer),
        )
        if passed == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the model: a number in it is too large or NaN.")

    @property
    def shape(self) -> tuple[int, int]:
        return self._highs.getNumRow(), self._highs.getNumCol()

    @property
    def entries(self) -> int:
        return int(self._highs.getNumNz())

    def duals_at_cutoff(self) -> Array | None:
        """If the last run ended at `objective_bound`, the duals that show the cost to pass it."""
        if self._highs.getModelStatus() != _Model.kObjectiveBound:
            return None
        return np.array(self._highs.getSolution().row_dual)

    def program(self) -> Program:
        """As it now stands, with no integer column."""
        lp = self._highs.getLp()
        stored = lp.a_matrix_
        by_column = stored.format_ == highspy.MatrixFormat.kColwise
        form = sparse.csc_array if by_column else sparse.csr_array
        matrix = Matrix(form((stored.value_, stored.index_, stored.start_), shape=self.shape))
        bounds, rows = (lp.col_lower_, lp.col_upper_), (lp.row_lower_, lp.row_upper_)
        return Program.linear(np.array(lp.col_cost_), bounds, matrix, rows)

    def option(self, name: str) -> Any:
        return self._highs.getOptionValue(name)[1]

    def set_options(self, **options: Any) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise SolverError(f"HiGHS refused the option {name}={value}.")

    @contextmanager
    def using(self, **options: Any) -> Iterator[None]:
        """These options hold within, and the earlier ones again afterwards."""
        before = {name: self.option(name) for name in options}
        self.set_options(**options)
        try:
            yield
        finally:
            self.set_options(**before)

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._highs.changeColsCost(len(columns), columns, cost)

    def set_bounds(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        count = len(columns)
        self._highs.changeColsBounds(count, columns, np.full(count, lower), np.full(count, upper))

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def add_columns(
        self,
        cost: Array,
        entries: Matrix,
        lower: Array | float = 0.0,
        upper: Array | float = np.inf,
    ) -> None:
        by_column = sparse.csc_array(entries)
        count = len(cost)
        self._highs.addCols(
            *(count, cost, np.full(count, lower), np.full(count, upper), by_column.nnz),
            *(by_column.indptr[:-1], by_column.indices, by_column.data),
        )

    def delete_columns(self, columns: Array) -> None:
        self._highs.deleteCols(len(columns), columns)

    def delete_rows(self, rows: Array) -> None:
        self._highs.deleteRows(len(rows), rows)

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> None:
        self._highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def watch(self, stop: Stop) -> None:
        def check(event: Any) -> None:
            self._spend(NODE_CHECK if event.data_out.mip_node_count else ROOT_CHECK)
            event.interrupt(stop(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound))

        self._highs.cbMipInterrupt.subscribe(check)

    def at_last_solution(self) -> tuple[Program, Array, Array, Array]:
        """The program with all that may bind there, the solution, and `basis`."""
        return self.program(), np.array(self._highs.getSolution().col_value), *self.basis()

    def basis(self) -> tuple[Array, Array]:
        """Which columns, and which rows, are in the last basis."""
        basis = self._highs.getBasis()
        basic = highspy.HighsBasisStatus.kBasic.value
        if not basis.valid:
            return np.zeros(self.shape[1], bool), np.ones(self.shape[0], bool)
        columns, rows = (
            np.array([each.value for each in statuses]) == basic
            for statuses in (basis.col_status, basis.row_status)
        )
        return columns, rows

    def set_basis(self, columns: Array, rows: Array) -> None:
        """Begin with the marked columns and rows in the basis. HiGHS makes that a valid one."""
        status = highspy.HighsBasisStatus
        basis = highspy.HighsBasis()
        rows = np.r_[rows, np.ones(self.shape[0] - len(rows), bool)]
        basis.col_status = [status.kBasic if each else status.kNonbasic for each in columns]
        basis.row_status = [status.kBasic if each else status.kNonbasic for each in rows]
        basis.alien = True
        self._highs.setBasis(basis)
        self.set_options(**DEVEX_PRICING)

    def forget_basis(self) -> None:
        """The next run starts cold, and so with HiGHS's presolve."""
        self._highs.clearSolver()

    def run(self, clock: Clock, start: Array | None = None) -> Solution:
        highs = self._highs
        if self.shape[1] == 0:
            holds = self.program().violation(np.empty(0)) <= tol.FEASIBILITY
            duals = np.zeros(self.shape[0])
            empty = Solution(Status.OPTIMAL, np.empty(0), self.offset, self.offset, duals)
            return empty if holds else no_solution(Status.INFEASIBLE)
        if self._is_milp and max(clock.left, LEAST_SECONDS) < SETTING_UP * self.entries:
            note_cut_short()
            return no_solution(Status.STOPPED)
        status = self._attempt(clock, start)
        if status is Status.UNBOUNDED:
            status = self._past_flat_rays(clock, start)
        for options in RETRIES:
            if status is None:
                status = self._retry(options, clock, start)
        if status is None and highs.getModelStatus() == _Model.kUnboundedOrInfeasible:
            status = Status.UNBOUNDED
        if status is None:
            cause = highs.modelStatusToString(highs.getModelStatus())
            raise SolverError(f"HiGHS failed in {len(RETRIES) + 1} ways, the last with: {cause}.")
        info = highs.getInfo()
        value = info.objective_function_value
        bound = info.mip_dual_bound if self._is_milp else -math.inf
        feasible = (
            info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible.value
        )
        has_incumbent = status is Status.STOPPED and self._is_milp and feasible
        if status is not Status.OPTIMAL and not has_incumbent:
            return no_solution(status, bound)
        found = highs.getSolution()
        x = np.array(found.col_value)
        if self._is_milp:
            return Solution(status, x, value, min(bound, value), np.empty(0))
        return Solution(status, x, value, value, np.array(found.row_dual))

    def _attempt(self, clock: Clock, start: Array | None) -> Status | None:
        """None if HiGHS gave no answer."""
        highs = self._highs
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start)), start)
        # A linear program's limit counts all its earlier runs; a MILP's does not.
        spent = 0.0 if self._is_milp else highs.getRunTime()
        self.set_options(time_limit=spent + clock.for_solver(SHORTEST_RUN))
        given = self.option("simplex_iteration_limit")  # which may be the user's
        # HiGHS refuses to run with another thread count than its last run in this thread had,
        # so neither the user's runs nor ours may leave one behind.
        highs.resetThreadScheduler(True)
        with self.using(simplex_iteration_limit=int(min(iterations_left(self.entries), given))):
            highs.run()
        highs.resetThreadScheduler(True)
        iterations = max(highs.getInfo().simplex_iteration_count, 0)
        self._spend(iterations + SETTING_UP_ITERATIONS * self._is_milp)
        if highs.getModelStatus() == _Model.kMemoryLimit:
            raise MemoryError
        if highs.getModelStatus() == _Model.kTimeLimit:
            note_cut_short()
        return _STATUS.get(highs.getModelStatus())

    def _past_flat_rays(self, clock: Clock, start: Array | None) -> Status | None:
        """Go on with a looser tolerance, if the basis with the ray is optimal but for rounding."""
        highs = self._highs
        gain = highs.getInfo().max_dual_infeasibility
        length = abs(highs.getPrimalRay()[2]).max() if highs.getPrimalRayExist()[1] else 1.0
        if not 0 < gain < tol.FLAT_RAY * np.clip(length, 1.0, LONGEST_RAY):
            return Status.UNBOUNDED
        with self.using(dual_feasibility_tolerance=FLAT_MARGIN * gain):
            return self._attempt(clock, start)

    def _spend(self, iterations: int) -> None:
        spend(self.entries + CUT_ENTRIES * self._is_milp, iterations)

    def _retry(self, options: Options, clock: Clock, start: Array | None) -> Status | None:
        options = {name: options[name] for name in options if name != "solver" or not self._is_milp}
        self._highs.clearSolver()
        with self.using(**options):
            return self._attempt(clock, start)
