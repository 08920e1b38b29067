"""The duals of a market's linear program, once nothing in it is left to commit."""

import math

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import implied_bounds, reduced
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.dual_face import Face
from mchp_pypsa.solve.backend.solver import Solver, solve

USED = 1e-8


def at_decisions(market: Market, x: Array) -> Program:
    """The central dispatch as a linear program, with the decisions in x fixed.

    A binary that picks a piece of a curve is no decision. At the end of a piece it could pick
    either side, and fixing it would forbid a move to the other. So it stays free there, unless the
    program would use that to leave the curve.
    """
    whole, segment = market.whole, market.is_segment & market.whole.integer
    fixed = whole.fixing(whole.integer, x[whole.integer]).relaxed()
    if not segment.any():
        return fixed
    # Wide enough that the rounding in x does not seem to settle a binary.
    room, own = np.where(whole.integer, 0.0, 1e-8), market.program
    near = implied_bounds(own.bounding(~segment, (x - room)[~segment], (x + room)[~segment]))
    free, least = segment & (near.lower < near.upper), solve(fixed).value
    while free.any():
        held = whole.integer & ~free
        found = solve(program := whole.fixing(held, x[held]).relaxed())
        if not found.optimal:
            break
        if found.value >= least - 1e-6 - 1e-10 * abs(least):
            return program
        free &= ~_off_their_curves(market, found.x, free)
    return fixed


def _off_their_curves(market: Market, x: Array, free: Array) -> Array:
    """The free binaries for which neither 0 nor 1 fits the volumes in x. All, if there are none."""
    near = implied_bounds(market.program.bounding(~free, x[~free] - 1e-8, x[~free] + 1e-8), 1)
    off = free & (near.lower > near.upper)
    return off if off.any() else free


class LinearPrices:
    """`program` has the market's coupling rows last."""

    def __init__(self, market: Market, program: Program) -> None:
        count = len(market.demand)
        solver = Solver(reduced(program.relaxed(), keep_last=count).program)
        self._solution = solver.solve()
        if not self._solution.optimal:
            status = self._solution.status.name.lower()
            raise SolverError(f"The linear program that sets the prices is {status}.")
        self._rows = np.arange(len(solver.program.row_lower))[-count:]
        self._face = Face(solver.tangent_cone(USED), self._rows, market.row_hours)

    def nearest_zero(self, clock: Clock) -> tuple[Array, bool]:
        duals, reached = self._face.nearest_zero(self._solution.duals, clock)
        self._face.confine(math.inf)
        return duals[self._rows], reached

    def extreme(self, row: int, side: int) -> float:
        """The greatest (+1) or least (-1) optimal dual of a row. Call `nearest_zero` first."""
        duals = self._face.farthest(side * (self._rows == self._rows[row]))
        return side * math.inf if duals is None else duals[self._rows[row]]

    def endless(self, clock: Clock) -> Array:
        """As `Face.endless`. Call `nearest_zero` first."""
        return self._face.endless(clock)[0]
