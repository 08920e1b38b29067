"""Dispatches by diving, under all of the grid's limits. A dive proves nothing.

Solve the linear relaxation, round some statuses, and solve again until none is fractional. Each
solve starts from the last one's basis and lazy limits.

Fractional diving rounds many statuses at once, those nearest to whole numbers, and so takes a small
part of the time of one MILP's root node. A rounding that leaves no feasible dispatch, or only a far
dearer one, as by shedding load, is taken back. A dive with strong branching (Applegate, Bixby,
Chvátal and Cook, 1995) takes many more solves. Where snapshots are short, it ends much nearer the
optimum, because it settles the slow units while the quick ones can still adapt to them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.effort import metering, spend
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.backend.presets import DUAL_SIMPLEX, UNPERTURBED_COSTS
from mchp_pypsa.solve.backend.solution import Solution, Status, no_solution
from mchp_pypsa.solve.backend.solver import Solver

# The share of the fractional variables that the first step rounds, and by how much that grows with
# each step. Among like units, a rounding may only move the fraction on to the next.
FIRST_BATCH, GROWTH = 0.2, 0.015
BACK_OFF = 4  # what divides a batch that has been taken back
# A step is taken back if it raises the cost by over this share, and by more than all before it.
STEEP_RISE = 1e-3
HOPELESS = 3.0  # times the cost: a rise that counts as infeasible
LIMITS = 5  # on cost, ever further apart, within which a single rounding is tried both ways
# Of the work allowed: a step that takes more, and more than the first solve did, has stalled.
STALLED = 0.125
HARMLESS_RISE = 1.5e-6  # of the cost: up to this, strong branching does not try the other side
STARTING_A_NODE = 100  # the simplex iterations that it counts as, in the measure of work


class LinearRelaxation:
    """A MILP's relaxation, presolved and kept in the solver while its integer columns are fixed."""

    def __init__(self, program: Program, guess: Array, **options: Any) -> None:
        """The limits that bind at `guess` are added at once."""
        self._whole, self._small = program, presolve(program)
        self.program, self.kept = self._small.program, self._small.free
        self.integer = np.flatnonzero(self.program.integer)
        self.is_infeasible = bool((self.program.lower > self.program.upper).any())
        self._guess, self._options = guess[self.kept], DUAL_SIMPLEX | options

    @cached_property
    def _solver(self) -> Solver:
        solver = Solver(self.program.relaxed(), self._small.fixed_cost, **self._options)
        solver.expect(self._guess)
        return solver

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._solver.model.set_bounds(columns, lower, upper)

    def solve(self, clock: Clock, cutoff: float = math.inf) -> Solution:
        """A cost above `cutoff` counts as infeasible.

        The dual simplex can take minutes over a bad rounding, while its bound soon shows it bad.
        """
        if self.is_infeasible:
            return no_solution(Status.INFEASIBLE)
        self._solver.model.set_options(objective_bound=cutoff)
        found = self._solver.solve(clock)
        return no_solution(Status.INFEASIBLE) if cutoff < found.value < math.inf else found

    def solve_node(self, clock: Clock, cutoff: float) -> Solution:
        """One of many short solves, whose overhead is a large part of their work."""
        spend(self.program.matrix.nnz, STARTING_A_NODE)
        return self.solve(clock, cutoff)

    def as_dispatch(self, x: Array) -> Solution:
        """An answer that is whole to the solver's tolerance. No solution if it breaks a row."""
        whole = self._whole
        x = whole.completed(whole.rounded(self._small.expand(x)))
        if whole.violation(x) > tol.MILP_START:
            return no_solution(Status.STOPPED)
        return Solution(Status.STOPPED, x, float(whole.cost @ x), -np.inf, np.empty(0))


def dive(program: Program, guess: Array, clock: Clock, cutoff: float = math.inf) -> Solution:
    """A solution of the MILP below `cutoff`, if it finds one. A limit on work ends the dive."""
    relaxation = LinearRelaxation(program, guess)
    integer = relaxation.integer
    with metering() as first:
        found = relaxation.solve(clock)
        step_work = max(first.work, STALLED * first.left)
    relaxed = found.value
    share = FIRST_BATCH
    hopeless = min(cutoff, relaxed + HOPELESS * tol.money_size(relaxed))
    while found.optimal:
        distance = abs(found.x - found.x.round())[integer]
        if not (count := int((distance > tol.FEASIBILITY).sum())):
            return relaxation.as_dispatch(found.x)
        report(f"{count} statuses are fractional")
        fractional = integer[np.argsort(-distance, kind="stable")[:count]]
        batch = fractional[::-1][: int(share * count) + 1]
        share += GROWTH
        rise = max(found.value - relaxed, STEEP_RISE * tol.money_size(relaxed))
        limits = min(found.value + rise, hopeless), hopeless
        with metering(step_work):
            found = _rounded(relaxation, found.x, batch, limits, clock)
    return no_solution(Status.STOPPED)


def strong_branching_dive(
    program: Program, guess: Array, clock: Clock, weight: Array, cutoff: Callable[[], float]
) -> Solution:
    """The same, one column at a time: the heaviest first, and to the side that costs less.

    Columns that are nearly whole count as heavier. `weight` is by column. The cutoff may fall.
    """
    relaxation = LinearRelaxation(program, guess, **UNPERTURBED_COSTS)
    integer = relaxation.integer
    weight = weight[relaxation.kept[integer]]
    found = relaxation.solve(clock)
    while found.optimal and found.value < (limit := cutoff()):
        distance = abs(found.x - found.x.round())[integer]
        if not len(fractional := np.flatnonzero(distance > tol.FEASIBILITY)):
            return relaxation.as_dispatch(found.x)
        report(f"{len(fractional)} statuses are fractional")
        column = integer[fractional[[(weight * (1 - distance))[fractional].argmax()]]]
        nearest, other = _both_ways(found.x[column])
        harmless = found.value + HARMLESS_RISE * tol.money_size(found.value)
        relaxation.set_bounds(column, nearest, nearest)
        found = relaxation.solve_node(clock, limit)
        if found.value > harmless:
            relaxation.set_bounds(column, other, other)
            rival = relaxation.solve_node(clock, min(found.value, limit))
            if rival.value < found.value:
                found = rival
            else:
                relaxation.set_bounds(column, nearest, nearest)
    return no_solution(Status.STOPPED)


def _both_ways(x: Array) -> tuple[Array, Array]:
    """The nearer whole numbers, and those on the other side."""
    return x.round(), np.floor(x) + np.ceil(x) - x.round()


def _rounded(
    relaxation: LinearRelaxation,
    x: Array,
    columns: Array,
    limits: tuple[float, float],
    clock: Clock,
) -> Solution:
    """Round as many of the first columns as keep the cost acceptable, or the first either way.

    `limits` are the acceptable cost, and the most that may be paid if no rounding keeps to that.
    """
    program = relaxation.program
    acceptable, most = limits

    def fixed(values: Array, limit: float) -> Solution:
        relaxation.set_bounds(columns, values, values)
        return relaxation.solve(clock, limit)

    while len(columns) > 1:
        if (found := fixed(x[columns].round(), acceptable)).status is not Status.INFEASIBLE:
            return found
        relaxation.set_bounds(columns, program.lower[columns], program.upper[columns])
        columns = columns[: max(len(columns) // BACK_OFF, 1)]
    for limit in np.linspace(0, 1, LIMITS) ** 4 * (most - acceptable) + acceptable:
        for value in _both_ways(x[columns]):
            if (found := fixed(value, float(limit))).status is not Status.INFEASIBLE:
                return found
    return found
