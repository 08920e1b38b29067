"""Solving the market's MILP, or a part of it, in the form in which branch and bound is quickest.

That form has continuous starts and stops, the `ramp_cuts`, identical units aggregated by
`symmetry`, and the `branching_counts`. It has the market's own integer solutions.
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
from mchp_pypsa.solve.clearing.ramp_cuts import ramp_inequalities
from mchp_pypsa.solve.clearing.symmetry import Aggregation
from mchp_pypsa.solve.subproblems.best_response import Subproblems

HEURISTIC_NODES = 300  # of a search that need not prove anything, and finds little after them
BUILDING = 100  # the simplex iterations that building a search counts as, in the measure of work


class TightMilp:
    """It keeps nothing from one search to the next, so several may run side by side."""

    def __init__(self, subproblems: Subproblems, solver: MilpSolver) -> None:
        self._subproblems, self._solver = subproblems, solver
        self._market = subproblems.market

    @cached_property
    def _ramp_cuts(self) -> Matrix:
        return ramp_inequalities(self._market)

    def by(self, solver: MilpSolver) -> "TightMilp":
        """The same form, for another solver."""
        other = TightMilp(self._subproblems, solver)
        other._ramp_cuts = self._ramp_cuts
        return other

    def tightened(self, program: Program) -> Program:
        """`program` is the whole market's, within any bounds."""
        tight = self._market.with_continuous_switches(program)
        return tight.with_rows(self._ramp_cuts, -np.inf, 0.0)

    def search(
        self,
        program: Program,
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
        found = self.solve(counts.added_to(summed.program), clock, start, stop, **options)
        if found.value >= (best.value if best else math.inf):
            return replace(found, x=np.empty(0), value=math.inf)
        apart = found
        if not summed.is_trivial:
            limits: Options = {"mip_rel_gap": 0.0, "mip_max_nodes": HEURISTIC_NODES}
            apart = self.solve(summed.disaggregation(found.x), **limits, **BRANCH_ONLY)
        x = program.rounded(apart.x[: program.size]) if apart.found else apart.x
        return replace(found, x=x, value=apart.value)

    def solve(
        self,
        program: Program,
        clock: Clock | None = None,
        start: Array | None = None,
        stop: Stop | None = None,
        **options: Any,
    ) -> Solution:
        """Any MILP as it stands, by the user's solver."""
        try:
            found = solve(program, clock, start, stop, milp_solver=self._solver, **options)
        except OutOfTimeError:
            raise out_of_time("a dispatch was found") from None
        if found.status is Status.UNBOUNDED:
            raise InputError("The market is unbounded: something can earn without limit.")
        return found
