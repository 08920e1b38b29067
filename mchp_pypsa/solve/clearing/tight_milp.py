"""Solving the market's MILP, or a part of it, in the form in which branch and bound is quickest.

That form has continuous starts and stops, the `ramp_cuts` and `hull_cuts`, identical units
aggregated by `symmetry`, and the `branching_counts`. It has the market's own integer solutions.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mchp_pypsa.errors import InputError, OutOfTimeError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock, out_of_time
from mchp_pypsa.runtime.effort import spend
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, Options
from mchp_pypsa.solve.backend.solution import Solution, Status, Stop
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.branching_counts import BranchingCounts
from mchp_pypsa.solve.clearing.hull_cuts import block_cuts
from mchp_pypsa.solve.clearing.ramp_cuts import ramp_inequalities
from mchp_pypsa.solve.clearing.symmetry import Aggregation
from mchp_pypsa.solve.subproblems.best_response import Subproblems

# A search that need not prove anything finds little after so many nodes.
SHORT_SEARCH: Options = BRANCH_ONLY | {"mip_max_nodes": 300}
BUILDING = 100  # the simplex iterations that building a search counts as, in the measure of work


class TightMilp:
    """It keeps nothing from one search to the next, so several may run side by side."""

    def __init__(self, subproblems: Subproblems, duals: Array | None) -> None:
        """`duals` are the convex hull's, if they are known."""
        self._subproblems, self._duals = subproblems, duals
        self._market = subproblems.market

    @cached_property
    def _cuts(self) -> list[tuple[Matrix, Array | float]]:
        cuts: list[tuple[Matrix, Array | float]] = [(ramp_inequalities(self._market), 0.0)]
        if self._duals is not None:
            cuts.append(block_cuts(self._subproblems, self._duals))
        return cuts

    def prepare(self) -> None:
        """Find the cuts now. Else their work would count for whichever thread came first."""
        _ = self._cuts

    def tightened(self, program: Program) -> Program:
        """`program` is the whole market's, within any bounds."""
        tight = self._market.with_continuous_switches(program)
        for rows, most in self._cuts:
            tight = tight.with_rows(rows, -np.inf, most)
        return tight

    def search(
        self,
        program: Program,
        solver: MilpSolver,
        best: Solution | None,
        clock: Clock | None,
        stop: Stop | None,
        aggregate: bool,
        **options: Any,
    ) -> Solution:
        """The search's status and bound, with a dispatch if it found one cheaper than `best`."""
        spend(program.matrix.nnz, BUILDING)
        tight = self.tightened(program)
        summed = Aggregation(self._subproblems, tight, aggregate)
        undecided = tight.integer & (tight.lower < tight.upper)
        counts = BranchingCounts(self._market, undecided, summed.kept)
        start = None
        if best is not None and program.violation(best.x) <= tol.MILP_START:
            start = counts.extended(summed.aggregate(best.x))
        found = solve_milp(counts.added_to(summed.program), solver, clock, start, stop, **options)
        if found.value >= (best.value if best else math.inf):
            return replace(found, x=np.empty(0), value=math.inf)
        apart = found
        if not summed.is_trivial:
            program_apart = summed.disaggregation(found.x)
            apart = solve_milp(program_apart, solver, mip_rel_gap=0.0, **SHORT_SEARCH)
        x = program.rounded(apart.x[: program.size]) if apart.found else apart.x
        return replace(found, x=x, value=apart.value)


def solve_milp(
    program: Program,
    solver: MilpSolver,
    clock: Clock | None = None,
    start: Array | None = None,
    stop: Stop | None = None,
    **options: Any,
) -> Solution:
    """Any MILP of the market as it stands."""
    try:
        found = solve(program, clock, start, stop, milp_solver=solver, **options)
    except OutOfTimeError:
        raise out_of_time("a dispatch was found") from None
    if found.status is Status.UNBOUNDED:
        raise InputError("The market is unbounded: something can earn without limit.")
    return found
