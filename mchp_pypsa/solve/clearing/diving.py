"""A first dispatch by fractional diving, under all of the grid's limits.

Solve the linear relaxation, round the statuses that are nearest to whole numbers, and solve again
until none is fractional. Each solve starts from the last one's basis and lazy limits, so a dive
takes a small part of the time of one MILP's root node. A rounding that leaves no feasible dispatch,
or only a far dearer one, as by shedding load, is taken back.
"""

from threading import Event

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.solve.backend.presets import DUAL_SIMPLEX
from mchp_pypsa.solve.backend.solution import Solution, Status, no_solution
from mchp_pypsa.solve.backend.solver import Solver

# The share of the fractional variables that the first step rounds, and by how much that grows with
# each step. Among like units, a rounding may only move the fraction on to the next.
FIRST_BATCH, GROWTH = 0.2, 0.015
BACK_OFF = 4  # what divides a batch that has been taken back
# A step is taken back if it raises the cost by more than this share, and by more than all before
# it.
STEEP_RISE = 1e-3


def dive(program: Program, guess: Array, clock: Clock, unwanted: Event | None = None) -> Solution:
    """A solution of the MILP, if it finds one. It proves nothing.

    The limits that bind at `guess` are added at once. Another thread may end the dive by setting
    `unwanted`, if it will then make no use of the answer.
    """
    if unwanted and unwanted.is_set():
        return no_solution(Status.STOPPED)
    small = presolve(program)
    if (small.program.lower > small.program.upper).any():
        return no_solution(Status.STOPPED)
    integer = np.flatnonzero(small.program.integer)
    solver = Solver(small.program.relaxed(), small.fixed_cost, **DUAL_SIMPLEX)
    solver.expect(guess[small.free])
    found = solver.solve(clock)
    relaxed = found.value
    share = FIRST_BATCH
    while found.optimal and not (unwanted and unwanted.is_set()):
        distance = abs(found.x - found.x.round())[integer]
        if not (count := int((distance > tol.FEASIBILITY).sum())):
            x = program.completed(program.rounded(small.expand(found.x)))
            if program.violation(x) > tol.MILP_START:
                break
            return Solution(Status.STOPPED, x, float(program.cost @ x), -np.inf, np.empty(0))
        report(f"{count} statuses are fractional")
        fractional = integer[np.argsort(-distance, kind="stable")[:count]]
        batch = fractional[::-1][: int(share * count) + 1]
        share += GROWTH
        rise = max(found.value - relaxed, STEEP_RISE * tol.money_size(relaxed))
        found = _rounded(solver, found.x, batch, found.value + rise, clock)
    return no_solution(Status.STOPPED)


def _rounded(solver: Solver, x: Array, columns: Array, acceptable: float, clock: Clock) -> Solution:
    """Round as many of the first columns as keep the cost acceptable, or the first the best way."""
    model, program = solver.model, solver.program

    def fixed(at: Array, values: Array) -> Solution:
        model.set_bounds(at, values, values)
        return solver.solve(clock)

    while True:
        found = fixed(columns, x[columns].round())
        if found.value <= acceptable or found.status is Status.STOPPED:
            return found
        if len(columns) == 1:
            break
        model.set_bounds(columns, program.lower[columns], program.upper[columns])
        columns = columns[: max(len(columns) // BACK_OFF, 1)]
    nearest = x[columns].round()
    other = fixed(columns, np.floor(x[columns]) + np.ceil(x[columns]) - nearest)
    return other if other.value <= found.value else fixed(columns, nearest)
