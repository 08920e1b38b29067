"""Solving a program: once, or again and again as it changes."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock, out_of_time, overtime, watching_time
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.first_order import Estimate
from mchp_pypsa.solve.backend.highs import Highs
from mchp_pypsa.solve.backend.lazy_limits import LazyLimits
from mchp_pypsa.solve.backend.outer_approximation import Tangents
from mchp_pypsa.solve.backend.solution import Model, Solution, Status, Stop, no_solution

# In a linear program so wide, as an order book's is, HiGHS's presolve spends several times as long
# on its parallel columns as the simplex method takes.
MANY_COLUMNS, COLUMNS_PER_ROW = 10_000, 5


class Solver:
    """A program with whatever it needs: lazy limits for its grid, and tangents for its costs.

    `model` takes changes to the program, and each solve starts from the last.
    """

    def __init__(
        self,
        program: Program,
        offset: float = 0.0,
        milp_solver: MilpSolver | None = None,
        **options: Any,
    ) -> None:
        """`milp_solver` is the user's choice for branch and bound. `options` are HiGHS's."""
        self.program = program  # as it was first given
        self._is_milp = bool(program.integer.any())
        self._milp_solver = milp_solver if self._is_milp else None
        self._stop: Stop = lambda value, bound: True
        self.model: Model
        if program.grid_index:
            self.model = LazyLimits(program, offset, self._milp_solver, **options)
        else:
            is_wide = program.size > max(MANY_COLUMNS, COLUMNS_PER_ROW * len(program.row_lower))
            plain = {"presolve": "off"} if is_wide and not self._is_milp else {}
            self.model = Highs(program, offset, **plain | options)
        self._tangents = Tangents(program, self.model, offset) if program.squares.nnz else None

    def watch(self, stop: Stop) -> None:
        """Call `stop(value, bound)` during branch and bound, which ends when it says so."""
        self._stop = stop
        self.model.watch(stop)

    def expect(self, x: Array) -> None:
        """Add at once the lazy limits that bind at x, a likely solution, and its columns."""
        if isinstance(self.model, LazyLimits):
            self.model.start_at(x)

    def start_near(self, estimate: Estimate, needed: Array) -> None:
        """Begin with the limits that bind there, offers near its margin, and `needed` columns."""
        if isinstance(self.model, LazyLimits):
            self.model.expect(estimate.x)
            self.model.sift_in_advance(estimate.duals, needed)

    def sift(self) -> None:
        """From now on, leave out the offers far from the margin until they pay.

        That suits a program whose changes leave it feasible: infeasibility brings them all back.
        """
        if isinstance(self.model, LazyLimits):
            self.model.sifts = True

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
        run = partial(self._run, clock)
        solution = run(start)
        if self._tangents is None or not solution.found:
            return solution
        if not self._is_milp:
            return self._tangents.refine_lp(solution, run)
        return self._tangents.refine_milp(
            solution, run, solve, lambda value, bound: clock.expired or self._stop(value, bound)
        )

    def _run(self, clock: Clock, start: Array | None = None) -> Solution:
        if self._milp_solver and isinstance(self.model, Highs):
            return self._milp_solver.search(self.model, clock, start)
        return self.model.run(clock, start)

    def tangent_cone(self) -> "Solver":
        """The linear program over the directions that are feasible at the last solution.

        It may have more rows than this program, after the others.
        """
        program, x, basic_columns, basic_rows = self.model.at_last_solution()
        tight = tol.FEASIBILITY if program.grid_index else tol.NOISE  # since PTDFs are rounded

        def directions(at: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
            return (
                np.where(at - lower <= tight, 0, -np.inf),
                np.where(upper - at <= tight, 0, np.inf),
            )

        columns = directions(x, program.lower, program.upper)
        rows = directions(_row_levels(program, x, basic_rows), program.row_lower, program.row_upper)
        linear = Program.linear(program.cost, columns, program.matrix, rows)
        cone = Solver(replace(linear, grid_index=program.grid_index))
        cone.model.set_basis(basic_columns, basic_rows)
        return cone


def _row_levels(program: Program, x: Array, basic: Array) -> Array:
    """Each row's value at a basic solution, free of the residuals that a dense basis leaves.

    Those can pass any tolerance, and a row that seemed slack by them would lose its dual.
    """
    lower, upper = program.row_lower, program.row_upper
    levels = (program.matrix @ x).clip(lower, upper)
    nearer = np.where(levels - lower <= upper - levels, lower, upper)
    return np.where(basic | np.isinf(nearer), levels, nearer)


def solve(
    program: Program,
    clock: Clock | None = None,
    start: Array | None = None,
    stop: Stop | None = None,
    cutoff: float = math.inf,
    milp_solver: MilpSolver | None = None,
    **options: Any,
) -> Solution:
    """Solve a program once, without duals. Solutions above `cutoff` may count as infeasible.

    A linear program's `start` need not be feasible. It shows which lazy limits are likely to bind.
    """
    small = presolve(program)
    if (small.program.lower > small.program.upper).any():
        return no_solution(Status.INFEASIBLE)
    start = None if start is None else start[small.free]
    is_milp = small.program.integer.any()
    # HiGHS's presolve takes narrow bounds for crossed ones, so only a run without it proves
    # infeasibility. The same run is the second chance for an answer that violates a row.
    for attempt in (options, options | {"presolve": "off", "random_seed": 1}):
        solver = Solver(small.program, small.fixed_cost, milp_solver, **attempt)
        if is_milp:
            solver.model.set_options(objective_bound=cutoff)
        if stop:
            solver.watch(stop)
        found = solver.solve(clock, start)
        if found.status is Status.INFEASIBLE and "presolve" not in attempt:
            continue
        if not found.found:
            return found
        if not is_milp or small.program.violation(found.x) <= tol.MILP_ANSWER:
            x = small.expand(found.x)
            x = program.completed(program.rounded(x))
            value = float(program.cost @ x)
            return Solution(found.status, x, value, min(found.bound, value), np.empty(0))
    name = (milp_solver or MilpSolver()).name
    raise SolverError(f"The solver '{name}' twice gave a solution that breaks the constraints.")
