"""HiGHS behind one small interface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Protocol

import highspy
import numpy as np
from scipy import sparse

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import FEASIBLE, Program
from mchp_pypsa.runtime.clock import LEAST_SECONDS, Clock, note_cut_short

Stop = Callable[[float, float], bool]  # whether a MILP may end at this value and bound

# Seeking a large MILP's analytic centre can take minutes, in which HiGHS ignores its time limit.
DEFAULTS: dict[str, Any] = {"output_flag": False, "threads": 1, "mip_find_analytic_centre": False}
NO_HEURISTICS: dict[str, Any] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# For a search that starts near its answer. HiGHS would spend three quarters of it on heuristics,
# and on finding its cuts again after each restart.
LEAN: dict[str, Any] = {**NO_HEURISTICS, "mip_heuristic_effort": 0.0, "mip_allow_restart": False}
NEIGHBOURHOODS: dict[str, Any] = {"mip_heuristic_run_rins": True, "mip_heuristic_run_rens": True}
# For the many small MILPs whose bounds we rely on. HiGHS 1.16's presolve has called wrong
# answers optimal on them, and its heuristics take longer than the search itself.
EXACT: dict[str, Any] = {
    **NO_HEURISTICS,
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-7,
    "mip_feasibility_tolerance": 1e-8,
    "mip_detect_symmetry": False,
}
PRIMAL_SIMPLEX: dict[str, Any] = {"simplex_strategy": 4}
# Tried in turn, from scratch, when HiGHS ends without an answer. A way that is for linear programs
# leaves a MILP with another seed, which is enough to change its search.
RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off", "simplex_strategy": 1, "random_seed": 1},
    {"presolve": "off", **PRIMAL_SIMPLEX, "random_seed": 2},
    {"presolve": "off", "solver": "ipm", "random_seed": 3, "mip_feasibility_tolerance": 1e-6},
)

SETTING_UP = 6e-6  # seconds for each entry of a MILP, in which HiGHS hardly looks at its clock

_Model = highspy.HighsModelStatus


class Status(Enum):
    OPTIMAL = auto()
    STOPPED = auto()  # by a limit or a target
    INFEASIBLE = auto()
    UNBOUNDED = auto()


_STATUS = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kObjectiveBound: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.STOPPED,
    _Model.kSolutionLimit: Status.STOPPED,
    _Model.kObjectiveTarget: Status.STOPPED,
    _Model.kInterrupt: Status.STOPPED,
}


@dataclass(frozen=True)
class Solution:
    status: Status
    x: Array  # empty unless found
    value: float  # infinite unless found
    bound: float  # no solution costs less
    duals: Array  # by row, for a linear program
    outage_duals: dict[int, float] = field(default_factory=dict)  # by limit after an outage

    @property
    def found(self) -> bool:
        return self.value < math.inf

    @property
    def optimal(self) -> bool:
        return self.status is Status.OPTIMAL


def nothing(status: Status, bound: float = -math.inf) -> Solution:
    bound = math.inf if status is Status.INFEASIBLE else bound
    return Solution(status, np.empty(0), math.inf, bound, np.empty(0))


class Searches(Protocol):
    """What the option `mip_solver` names: something to hand a MILP to."""

    def search(self, model: "Highs", clock: Clock, start: Array | None) -> Solution: ...


class Highs:
    """A program's rows and bounds, kept in HiGHS so that each run starts from the last."""

    def __init__(self, program: Program, offset: float = 0.0, **options: Any) -> None:
        self.offset, self.integer = offset, program.integer
        self._integer = bool(program.integer.any())
        self._mip_solver: Searches | None = None
        self._highs = highspy.Highs()
        self.set_options(**DEFAULTS | options)
        matrix = program.matrix
        passed = self._highs.passModel(
            *(program.size, matrix.shape[0], matrix.nnz, 2, 1, offset),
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
        self._mip_solver = options.pop("mip_solver", self._mip_solver)
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise SolverError(f"HiGHS refused the option {name}={value}.")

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
        by_column, count = sparse.csc_array(entries), len(cost)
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
            event.interrupt(stop(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound))

        self._highs.cbMipInterrupt.subscribe(check)

    def expect(self, x: Array) -> None:
        """All limits are in already."""

    def at_last_solution(self) -> tuple[Program, Array, Array, Array]:
        """The program with all that may bind there, the solution, and `basis`."""
        return self.program(), np.array(self._highs.getSolution().col_value), *self.basis()

    def basis(self) -> tuple[Array, Array]:
        """Which columns, and which rows, are in the last basis."""
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic.value
        if not basis.valid:
            return np.zeros(self.shape[1], bool), np.ones(self.shape[0], bool)
        columns, rows = (
            np.array([each.value for each in statuses]) == basic
            for statuses in (basis.col_status, basis.row_status)
        )
        return columns, rows

    def start_with(self, columns: Array, rows: Array) -> None:
        """Begin with the marked columns and rows in the basis. HiGHS mends any shortfall."""
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        rows = np.r_[rows, np.ones(self.shape[0] - len(rows), bool)]
        basis.col_status = [status.kBasic if each else status.kNonbasic for each in columns]
        basis.row_status = [status.kBasic if each else status.kNonbasic for each in rows]
        basis.alien = True
        self._highs.setBasis(basis)
        # Devex, since steepest-edge weights for a new basis take one solve for every row.
        self.set_options(simplex_dual_edge_weight_strategy=1)

    def run(self, clock: Clock, start: Array | None = None) -> Solution:
        if self._integer and self._mip_solver:
            return self._mip_solver.search(self, clock, start)
        return self.run_itself(clock, start)

    def run_itself(self, clock: Clock, start: Array | None) -> Solution:
        highs = self._highs
        if self.shape[1] == 0:
            holds = self.program().violation(np.empty(0)) <= FEASIBLE
            value, duals = self.offset, np.zeros(self.shape[0])
            empty = Solution(Status.OPTIMAL, np.empty(0), value, value, duals)
            return empty if holds else nothing(Status.INFEASIBLE)
        if self._integer and max(clock.left, LEAST_SECONDS) < SETTING_UP * self.entries:
            note_cut_short()
            return nothing(Status.STOPPED)
        status = self._attempt(clock, start)
        for way in RETRIES:
            if status is None:
                status = self._retry(way, clock, start)
        if status is None and highs.getModelStatus() == _Model.kUnboundedOrInfeasible:
            status = Status.UNBOUNDED
        if status is None:
            cause = highs.modelStatusToString(highs.getModelStatus())
            raise SolverError(f"HiGHS failed in {len(RETRIES) + 1} ways, the last with: {cause}.")
        info = highs.getInfo()
        value = info.objective_function_value
        bound = info.mip_dual_bound if self._integer else -math.inf
        feasible = status is Status.STOPPED and self._integer and info.primal_solution_status == 2
        if status is not Status.OPTIMAL and not feasible:
            return nothing(status, bound)
        found = highs.getSolution()
        x = np.array(found.col_value)
        if self._integer:
            return Solution(status, x, value, min(bound, value), np.empty(0))
        return Solution(status, x, value, value, np.array(found.row_dual))

    def _attempt(self, clock: Clock, start: Array | None) -> Status | None:
        """None if HiGHS gave no answer."""
        highs = self._highs
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start)), start)
        # A linear program's limit counts all its earlier runs; a MILP's does not.
        spent = 0.0 if self._integer else highs.getRunTime()
        self.set_options(time_limit=spent + clock.for_solver(1e-3))
        # HiGHS refuses to run with another thread count than its last run in this thread had,
        # so neither the user's runs nor ours may leave one behind.
        highs.resetThreadScheduler(True)
        highs.run()
        highs.resetThreadScheduler(True)
        if highs.getModelStatus() == _Model.kMemoryLimit:
            raise MemoryError
        if highs.getModelStatus() == _Model.kTimeLimit:
            note_cut_short()
        return _STATUS.get(highs.getModelStatus())

    def _retry(self, way: dict[str, Any], clock: Clock, start: Array | None) -> Status | None:
        way = {name: way[name] for name in way if name != "solver" or not self._integer}
        before = {name: self.option(name) for name in way}
        self._highs.clearSolver()
        self.set_options(**way)
        status = self._attempt(clock, start)
        self.set_options(**before)
        return status
