"""Solving a program: once, or again and again as it changes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.presolve import reduced
from mchp_pypsa.market.program import FEASIBLE, Program
from mchp_pypsa.runtime.clock import Clock, out_of_time, overtime, watching_time
from mchp_pypsa.solve.backend.highs import Highs, Solution, Status, Stop, nothing
from mchp_pypsa.solve.backend.lazy_limits import Screened

BROKEN = 100 * FEASIBLE  # a MILP's answer that misses a row by more is not believed
SQUARE_ERROR = 2e-9  # how far tangents may lie below a quadratic cost at the solution
# Around a typical output of 100, and far out, so that the first linear program is bounded.
FIRST_TANGENTS = (-1e5, -100.0, -10.0, 0.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e5)
TANGENT_ROUNDS = 100  # each cuts the error about fourfold, so this only guards against cycling


class Solver:
    """A program kept in HiGHS, so that each solve starts from the last.

    Quadratic costs are met by tangent rows, added wherever a solution lies below the curve.
    `model` takes changes to the program.
    """

    def __init__(self, program: Program, offset: float = 0.0, **options: Any) -> None:
        self.program, self._offset = program, offset  # as it was first given
        self._squares = program.squares.tocoo()
        self._stop: Stop = lambda value, bound: True
        self.model = (Screened if program.grid_index else Highs)(program, offset, **options)
        if self._squares.nnz:
            self.model.set_options(primal_feasibility_tolerance=1e-9)
            roots, every = self._squares.col, np.arange(self._squares.nnz)
            last = np.full(len(roots), np.nan)
            for point in FIRST_TANGENTS:
                at = np.clip(point, program.lower[roots], program.upper[roots])
                self._add_tangents(every[at != last], at[at != last])
                last = at

    def watch(self, stop: Stop) -> None:
        """Call `stop(value, bound)` during a MILP's search, which ends when it says so."""
        self._stop = stop
        self.model.watch(stop)

    def solve(self, clock: Clock | None = None, start: Array | None = None) -> Solution:
        """Raises OutOfTimeError if the call's time limit, rather than the clock, leaves nothing."""
        last = overtime()
        if clock and clock.left <= last.left:
            return self._solve(clock, start)
        with watching_time() as cut_short:
            solution = self._solve(last, start)
        if solution.status is Status.STOPPED and not solution.found and cut_short.is_set():
            raise out_of_time("a solve had ended")
        return solution

    def _solve(self, clock: Clock, start: Array | None) -> Solution:
        solution = self.model.run(clock, start)
        if not self._squares.nnz or not solution.found:
            return solution
        if self.program.integer.any():
            return self._outer_approximation(solution, clock)
        for _ in range(TANGENT_ROUNDS):
            if not solution.optimal or not self._refine(solution.x):
                break
            solution = self.model.run(clock)
        return solution

    def tangent_cone(self, tolerance: float) -> "Solver":
        """The linear program of the moves that are feasible at the last solution.

        It may have more rows than this program, after the others.
        """
        program, x, *basis = self.model.at_last_solution()
        tolerance = FEASIBLE if program.grid_index else tolerance  # shift factors are rounded

        def moves(at: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
            return (
                np.where(at - lower <= tolerance, 0, -np.inf),
                np.where(upper - at <= tolerance, 0, np.inf),
            )

        columns = moves(x, program.lower, program.upper)
        rows = moves(program.matrix @ x, program.row_lower, program.row_upper)
        cone = Solver(
            replace(
                Program.linear(program.cost, columns, program.matrix, rows),
                grid_index=program.grid_index,
            )
        )
        cone.model.start_with(*basis)
        return cone

    def _add_tangents(self, which: Array, at: Array) -> None:
        squares, count = self._squares, len(which)
        curvature = squares.data[which]
        data = np.c_[np.ones(count), -2 * curvature * at].ravel()
        columns = np.c_[squares.row[which], squares.col[which]].ravel()
        rows = Matrix((data, columns, 2 * np.arange(count + 1)), shape=(count, self.model.shape[1]))
        self.model.add_rows(rows, -curvature * at**2, np.full(count, np.inf))

    def _refine(self, x: Array) -> bool:
        """Add tangents where x lies below a quadratic cost. False if it does nowhere."""
        at = x[self._squares.col]
        true = self._squares.data * at**2
        below = np.flatnonzero(true - x[self._squares.row] > SQUARE_ERROR + 1e-13 * true)
        self._add_tangents(below, at[below])
        return len(below) > 0

    def _outer_approximation(self, solution: Solution, clock: Clock) -> Solution:
        """Duran and Grossmann's method: tangents at the best dispatch for each commitment."""
        program, best = self.program, nothing(Status.STOPPED)
        gap = self.model.option("mip_rel_gap")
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
            solution = self.model.run(clock, best.x)
        status = Status.STOPPED if solution.status is Status.STOPPED else Status.OPTIMAL
        return replace(best, status=status, bound=min(bound, best.value))


def solve(
    program: Program,
    clock: Clock | None = None,
    start: Array | None = None,
    stop: Stop | None = None,
    cutoff: float = math.inf,
    **options: Any,
) -> Solution:
    """Solve a program once. Solutions dearer than `cutoff` may count as infeasible."""
    small = reduced(program)
    if (small.program.lower > small.program.upper).any():
        return nothing(Status.INFEASIBLE)
    start = None if start is None else start[small.free]
    # Presolve takes narrow bounds for crossed ones, so only a run without it proves infeasibility.
    for way in (options, options | {"presolve": "off", "random_seed": 1}):
        solver = Solver(small.program, small.fixed_cost, **way)
        if small.program.integer.any():
            solver.model.set_options(objective_bound=cutoff)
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
    name = getattr(options.get("mip_solver"), "name", "highs")
    raise SolverError(f"The solver '{name}' twice gave a solution that breaks the constraints.")
