"""Convex quadratic costs by outer approximation: each is replaced by tangents below it.

A linear program gains tangents at its solution until they meet the cost there (Kelley, 1960). A
MILP gains them at the best dispatch for each commitment that it finds (Duran and Grossmann, 1986).
HiGHS solves no mixed-integer quadratic program by itself.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.solution import Model, Solution, Status, Stop, no_solution

# Around a typical output of 100, and far out, so that the first linear program is bounded.
FIRST_TANGENTS = (-1e5, -100.0, -10.0, 0.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e5)
MOST_ROUNDS = 100  # each cuts the error about fourfold, so this only guards against cycling


class Tangents:
    """The rows  cost ≥ q·a² + 2q·a·(x − a)  at points a, for each quadratic cost q·x²."""

    def __init__(self, program: Program, model: Model, offset: float) -> None:
        self._program, self._model, self._offset = program, model, offset
        self._squares = program.squares.tocoo()
        model.set_options(primal_feasibility_tolerance=tol.ROUNDING)
        squared = self._squares.col
        last = np.full(len(squared), np.nan)
        for point in FIRST_TANGENTS:
            at = np.clip(point, program.lower[squared], program.upper[squared])
            self._add(np.flatnonzero(at != last), at[at != last])
            last = at

    def refine_lp(self, solution: Solution, run: Callable[[], Solution]) -> Solution:
        """From the model's first solution, to one at which the tangents meet the true costs."""
        for _ in range(MOST_ROUNDS):
            if not solution.optimal or not self._add_where_below(solution.x):
                break
            solution = run()
        return solution

    def refine_milp(
        self,
        solution: Solution,
        search: Callable[[Array], Solution],
        dispatch: Callable[[Program], Solution],
        stop: Stop,
    ) -> Solution:
        """`search` solves the model from a start, and `dispatch` any program without integers."""
        program = self._program
        incumbent = no_solution(Status.STOPPED)
        bound = solution.bound
        gap = self._model.option("mip_rel_gap")
        seen = set()
        while solution.found:
            bound = max(bound, solution.bound)
            commitment = solution.x[program.integer].round()
            fixed = dispatch(program.fixing(program.integer, commitment).relaxed())
            x = fixed.x if fixed.found else program.completed(solution.x)
            value = float(program.cost @ x) + self._offset
            if value < incumbent.value:
                incumbent = replace(solution, x=x, value=value)
            closed = incumbent.value - bound <= gap * abs(incumbent.value) + tol.SAME_MONEY
            # The search saw only the tangents' cost, so whether to stop is asked at the true one.
            stopped = not solution.optimal and stop(incumbent.value, bound)
            if closed or stopped or commitment.tobytes() in seen:
                break
            seen.add(commitment.tobytes())
            self._add(np.arange(self._squares.nnz), x[self._squares.col])
            self._add_where_below(solution.x)
            solution = search(incumbent.x)
        status = Status.STOPPED if solution.status is Status.STOPPED else Status.OPTIMAL
        return replace(incumbent, status=status, bound=min(bound, incumbent.value))

    def _add(self, which: Array, at: Array) -> None:
        squares = self._squares
        count = len(which)
        curvature = squares.data[which]
        data = np.c_[np.ones(count), -2 * curvature * at].ravel()
        columns = np.c_[squares.row[which], squares.col[which]].ravel()
        shape = count, self._model.shape[1]
        rows = Matrix((data, columns, 2 * np.arange(count + 1)), shape=shape)
        self._model.add_rows(rows, -curvature * at**2, np.full(count, np.inf))

    def _add_where_below(self, x: Array) -> bool:
        """Add tangents where x lies below a quadratic cost. False if it does nowhere."""
        at = x[self._squares.col]
        true = self._squares.data * at**2
        error = true - x[self._squares.row]
        below = np.flatnonzero(error > tol.TANGENT_ERROR + tol.RELATIVE_ROUNDING * true)
        self._add(below, at[below])
        return len(below) > 0
