"""HiGHS behind one small interface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.program import FEASIBLE, Array, Matrix, Program
from mchp_pypsa.market.reduce import reduced
from mchp_pypsa.solve.clock import Clock

# For the many small MILPs whose bounds we rely on. HiGHS 1.16's presolve has called wrong
# answers optimal on them, and its heuristics take longer than the search itself.
EXACT: dict[str, Any] = {
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-7,
    "mip_feasibility_tolerance": 1e-8,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
PRIMAL_SIMPLEX: dict[str, Any] = {"simplex_strategy": 4}
# Tried in turn, from scratch, when HiGHS ends without an answer. A way that is for linear programs
# leaves a MILP with another seed, which is enough to change its search.
RETRIES: tuple[dict[str, Any], ...] = (
    {"presolve": "off", "simplex_strategy": 1, "random_seed": 1},
    {"presolve": "off", **PRIMAL_SIMPLEX, "random_seed": 2},
    {"presolve": "off", "solver": "ipm", "random_seed": 3, "mip_feasibility_tolerance": 1e-6},
)
BROKEN = 100 * FEASIBLE  # a MILP's answer that misses a row by more is not believed
SQUARE_ERROR = 2e-9  # how far tangents may lie below a quadratic cost at the solution
# Around a typical output of 100, and far out, so that the first linear program is bounded.
FIRST_TANGENTS = (-1e5, -100.0, -10.0, 0.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e5)
TANGENT_ROUNDS = 100  # each cuts the error about fourfold, so this only guards against cycling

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

    @property
    def found(self) -> bool:
        return self.value < math.inf

    @property
    def optimal(self) -> bool:
        return self.status is Status.OPTIMAL


def _nothing(status: Status, bound: float = -math.inf) -> Solution:
    bound = math.inf if status is Status.INFEASIBLE else bound
    return Solution(status, np.empty(0), math.inf, bound, np.empty(0))


class Solver:
    """A program kept in HiGHS, so that each solve starts from the last.

    Quadratic costs are met by tangent rows, added wherever a solution lies below the curve.
    """

    def __init__(self, program: Program, offset: float = 0.0, **options: Any) -> None:
        self._program, self._offset = program, offset
        self._integer = bool(program.integer.any())
        self._squares = program.squares.tocoo()
        self._highs = highspy.Highs()
        self._stop: Callable[[float, float], bool] = lambda value, bound: True
        self.set_options(output_flag=False, threads=1, **options)
        matrix = program.matrix
        passed = self._highs.passModel(
            *(program.size, matrix.shape[0], matrix.nnz, 2, 1, offset),
            *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, program.integer),
        )
        if passed == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the model: a number in it is too large or NaN.")
        if self._squares.nnz:
            self.set_options(primal_feasibility_tolerance=1e-9)
            roots, every = self._squares.col, np.arange(self._squares.nnz)
            last = np.full(len(roots), np.nan)
            for point in FIRST_TANGENTS:
                at = np.clip(point, program.lower[roots], program.upper[roots])
                self._add_tangents(every[at != last], at[at != last])
                last = at

    @property
    def shape(self) -> tuple[int, int]:
        return self._highs.getNumRow(), self._highs.getNumCol()

    def set_options(self, **options: Any) -> None:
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

    def add_columns(self, cost: Array, entries: Matrix) -> None:
        """Add columns that may take any value from zero up."""
        by_column, count = sparse.csc_array(entries), len(cost)
        self._highs.addCols(
            *(count, cost, np.zeros(count), np.full(count, np.inf), by_column.nnz),
            *(by_column.indptr[:-1], by_column.indices, by_column.data),
        )

    def delete_columns(self, columns: Array) -> None:
        self._highs.deleteCols(len(columns), columns)

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> None:
        self._highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    def watch(self, stop: Callable[[float, float], bool]) -> None:
        """Call `stop(value, bound)` during a MILP's search, which ends when it says so."""

        def check(event: Any) -> None:
            event.interrupt(stop(event.data_out.mip_primal_bound, event.data_out.mip_dual_bound))

        self._stop = stop
        self._highs.cbMipInterrupt.subscribe(check)

    def solve(self, clock: Clock | None = None, start: Array | None = None) -> Solution:
        clock = clock or Clock()
        solution = self._run(clock, start)
        if not self._squares.nnz or not solution.found:
            return solution
        if self._integer:
            return self._outer_approximation(solution, clock)
        for _ in range(TANGENT_ROUNDS):
            if not solution.optimal or not self._refine(solution.x):
                break
            solution = self._run(clock, None)
        return solution

    def tangent_cone(self, tolerance: float) -> "Solver":
        """The linear program of the moves that are feasible at the last solution."""
        lp, last = self._highs.getLp(), self._highs.getSolution()
        stored, shape = lp.a_matrix_, self.shape
        by_column = stored.format_ == highspy.MatrixFormat.kColwise
        form = sparse.csc_array if by_column else sparse.csr_array
        matrix = Matrix(form((stored.value_, stored.index_, stored.start_), shape=shape))

        def moves(value: list[float], lower: list[float], upper: list[float]) -> Any:
            at = np.array(value)
            return (
                np.where(at - lower <= tolerance, 0, -np.inf),
                np.where(upper - at <= tolerance, 0, np.inf),
            )

        columns = moves(last.col_value, lp.col_lower_, lp.col_upper_)
        rows = moves(last.row_value, lp.row_lower_, lp.row_upper_)
        cone = Solver(Program.linear(np.array(lp.col_cost_), columns, matrix, rows))
        cone.start_from(self)
        return cone

    def start_with(self, columns: Array, rows: Array) -> None:
        """Begin with the marked columns and rows in the basis. HiGHS mends any shortfall."""
        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        rows = np.r_[rows, np.ones(self.shape[0] - len(rows), bool)]
        basis.col_status = [status.kBasic if each else status.kNonbasic for each in columns]
        basis.row_status = [status.kBasic if each else status.kNonbasic for each in rows]
        basis.alien = True
        self._set_basis(basis)

    def start_from(self, other: "Solver") -> None:
        """Take the basis of a program of the same shape."""
        if other.shape == self.shape:
            self._set_basis(other._highs.getBasis())

    def _set_basis(self, basis: highspy.HighsBasis) -> None:
        self._highs.setBasis(basis)
        # Devex, since steepest-edge weights for a new basis take one solve for every row.
        self.set_options(simplex_dual_edge_weight_strategy=1)

    @property
    def program(self) -> Program:
        """The program as it was first given."""
        return self._program

    def _run(self, clock: Clock, start: Array | None) -> Solution:
        highs = self._highs
        if self.shape[1] == 0:
            holds = self._program.violation(np.empty(0)) <= 1e-6
            value, duals = self._offset, np.zeros(self.shape[0])
            empty = Solution(Status.OPTIMAL, np.empty(0), value, value, duals)
            return empty if holds else _nothing(Status.INFEASIBLE)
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
            return _nothing(status, bound)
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
        self.set_options(time_limit=spent + max(clock.left, 1e-3))
        # HiGHS refuses to run with another thread count than its last run in this thread had,
        # so neither the user's runs nor ours may leave one behind.
        highs.resetThreadScheduler(True)
        highs.run()
        highs.resetThreadScheduler(True)
        if highs.getModelStatus() == _Model.kMemoryLimit:
            raise MemoryError
        return _STATUS.get(highs.getModelStatus())

    def _retry(self, way: dict[str, Any], clock: Clock, start: Array | None) -> Status | None:
        way = {name: way[name] for name in way if name != "solver" or not self._integer}
        before = {name: self._highs.getOptionValue(name)[1] for name in way}
        self._highs.clearSolver()
        self.set_options(**way)
        status = self._attempt(clock, start)
        self.set_options(**before)
        return status

    def _add_tangents(self, which: Array, at: Array) -> None:
        squares, count = self._squares, len(which)
        curvature = squares.data[which]
        data = np.c_[np.ones(count), -2 * curvature * at].ravel()
        columns = np.c_[squares.row[which], squares.col[which]].ravel()
        rows = Matrix((data, columns, 2 * np.arange(count + 1)), shape=(count, self.shape[1]))
        self.add_rows(rows, -curvature * at**2, np.full(count, np.inf))

    def _refine(self, x: Array) -> bool:
        """Add tangents where x lies below a quadratic cost. False if it does nowhere."""
        at = x[self._squares.col]
        true = self._squares.data * at**2
        below = np.flatnonzero(true - x[self._squares.row] > SQUARE_ERROR + 1e-13 * true)
        self._add_tangents(below, at[below])
        return len(below) > 0

    def _outer_approximation(self, solution: Solution, clock: Clock) -> Solution:
        """Duran and Grossmann's method: tangents at the best dispatch for each commitment."""
        program, best = self._program, _nothing(Status.STOPPED)
        gap = self._highs.getOptionValue("mip_rel_gap")[1]
        seen, bound = set(), solution.bound
        while solution.found:
            bound = max(bound, solution.bound)
            commitment = solution.x[program.integer].round()
            fixed = solve(program.fixing(program.integer, commitment).relaxed())
            x = fixed.x if fixed.found else program.completed(solution.x)
            value = float(program.cost @ x) + self._offset
            if value < best.value:
                best = replace(solution, x=x, value=value)
            closed = best.value - bound <= gap * abs(best.value) + 1e-6
            # The search saw only the tangents' cost, so its wish to stop is put to the true one.
            stopped = not solution.optimal and (clock.expired or self._stop(best.value, bound))
            if closed or stopped or commitment.tobytes() in seen:
                break
            seen.add(commitment.tobytes())
            self._add_tangents(np.arange(self._squares.nnz), x[self._squares.col])
            self._refine(solution.x)
            solution = self._run(clock, best.x)
        status = Status.STOPPED if solution.status is Status.STOPPED else Status.OPTIMAL
        return replace(best, status=status, bound=min(bound, best.value))


def solve(
    program: Program,
    clock: Clock | None = None,
    start: Array | None = None,
    stop: Callable[[float, float], bool] | None = None,
    cutoff: float = math.inf,
    **options: Any,
) -> Solution:
    """Solve a program once. Solutions dearer than `cutoff` may count as infeasible."""
    small = reduced(program)
    if (small.program.lower > small.program.upper).any():
        return _nothing(Status.INFEASIBLE)
    start = None if start is None else start[small.free]
    # Presolve takes narrow bounds for crossed ones, so only a run without it proves infeasibility.
    for way in (options, options | {"presolve": "off", "random_seed": 1}):
        solver = Solver(small.program, small.fixed_cost, **way)
        if small.program.integer.any():
            solver.set_options(objective_bound=cutoff)
        if stop:
            solver.watch(stop)
        found = solver.solve(clock, start)
        if found.status is Status.INFEASIBLE and "presolve" not in way:
            continue
        if not found.found:
            return found
        if not small.program.integer.any() or small.program.violation(found.x) <= BROKEN:
            x = small.expand(found.x)
            x = program.completed(np.where(program.integer, x.round(), x))
            value = float(program.cost @ x)
            return Solution(found.status, x, value, min(found.bound, value), np.empty(0))
    raise SolverError("HiGHS twice returned a solution that breaks the constraints.")
