"""A first dispatch by fractional diving, under all of the grid's limits.

Solve the linear relaxation, round the statuses that are nearest to whole numbers, and solve again
until none is fractional. Each solve starts from the last one's basis and lazy limits, so a dive
takes a small part of the time of one MILP's root node. A rounding that leaves no feasible dispatch,
or only a far dearer one, as by shedding load, is taken back.
"""

import math

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.backend.presets import DUAL_SIMPLEX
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
STEP_SHARE = 0.125


def dive(program: Program, guess: Array, clock: Clock, cutoff: float = math.inf) -> Solution:
    """A solution of the MILP below `cutoff`, if it finds one. It proves nothing.

    The limits that bind at `guess` are added at once. A limit on work ends the dive.
    """
    small = presolve(program)
    if (small.program.lower > small.program.upper).any():
        return no_solution(Status.STOPPED)
    integer = np.flatnonzero(small.program.integer)
    solver = Solver(small.program.relaxed(), small.fixed_cost, **DUAL_SIMPLEX)
    solver.expect(guess[small.free])
    with metering() as first:
        found = solver.solve(clock)
        step_work = max(first.work, STEP_SHARE * first.left)
    relaxed = found.value
    share = FIRST_BATCH
    hopeless = min(cutoff, relaxed + HOPELESS * tol.money_size(relaxed))
    while found.optimal:
        distance = abs(found.x - found.x.round())[integer]
        if not (count := int((distance > tol.FEASIBILITY).sum())):
            return as_dispatch(program, small.expand(found.x))
        report(f"{count} statuses are fractional")
        fractional = integer[np.argsort(-distance, kind="stable")[:count]]
        batch = fractional[::-1][: int(share * count) + 1]
        share += GROWTH
        rise = max(found.value - relaxed, STEEP_RISE * tol.money_size(relaxed))
        limits = min(found.value + rise, hopeless), hopeless
        with metering(step_work):
            found = _rounded(solver, found.x, batch, limits, clock)
    return no_solution(Status.STOPPED)


def as_dispatch(program: Program, x: Array) -> Solution:
    """A linear program's answer that is whole to its tolerance. No solution if it breaks a row."""
    x = program.completed(program.rounded(x))
    if program.violation(x) > tol.MILP_START:
        return no_solution(Status.STOPPED)
    return Solution(Status.STOPPED, x, float(program.cost @ x), -np.inf, np.empty(0))


def _rounded(
    solver: Solver, x: Array, columns: Array, limits: tuple[float, float], clock: Clock
) -> Solution:
    """Round as many of the first columns as keep the cost acceptable, or the first either way.

    `limits` are the acceptable cost, and the most that may be paid if no rounding keeps to that.
    """
    model, program = solver.model, solver.program
    acceptable, most = limits

    def fixed(values: Array, limit: float) -> Solution:
        # The dual simplex can take minutes over a bad rounding, while its bound soon shows it bad.
        model.set_options(objective_bound=limit)
        model.set_bounds(columns, values, values)
        found = solver.solve(clock)
        return no_solution(Status.INFEASIBLE) if limit < found.value < math.inf else found

    while len(columns) > 1:
        if (found := fixed(x[columns].round(), acceptable)).status is not Status.INFEASIBLE:
            return found
        model.set_bounds(columns, program.lower[columns], program.upper[columns])
        columns = columns[: max(len(columns) // BACK_OFF, 1)]
    nearest = x[columns].round()
    other = np.floor(x[columns]) + np.ceil(x[columns]) - nearest
    for limit in np.linspace(0, 1, LIMITS) ** 4 * (most - acceptable) + acceptable:
        for value in (nearest, other):
            if (found := fixed(value, float(limit))).status is not Status.INFEASIBLE:
                return found
    return found
