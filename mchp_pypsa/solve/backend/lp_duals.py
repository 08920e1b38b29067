"""Locational marginal prices (LMPs): the duals of the dispatch with its commitment fixed.

This is restricted, or integer programming (IP), pricing, after O'Neill, Sotkiewicz, Hobbs, Rothkopf
and Stewart (2005).
"""

import math

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import implied_bounds, presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.dual_face import DualFace
from mchp_pypsa.solve.backend.solver import Solver, solve


def at_decisions(market: Market, x: Array) -> Program:
    """The central dispatch as a linear program, with the decisions in x fixed.

    A binary that picks a piece of a curve is no decision. At the end of a piece it could pick
    either side, and fixing it would forbid a move to the other. So it stays free there, unless the
    program would use that to leave the curve.
    """
    whole = market.whole
    segment = market.is_segment & whole.integer
    fixed = whole.at_integers(x)
    if not segment.any():
        return fixed
    room = np.where(whole.integer, 0.0, tol.NOISE)  # so that noise in x settles no binary
    around_x = market.program.bounding(~segment, (x - room)[~segment], (x + room)[~segment])
    implied = implied_bounds(around_x)
    free = segment & (implied.lower < implied.upper)
    cost = solve(fixed).value if free.any() else math.nan
    while free.any():
        held = whole.integer & ~free
        found = solve(program := whole.fixing(held, x[held]).relaxed())
        if not found.optimal:
            break
        if found.value >= cost - tol.SAME_MONEY - tol.RELATIVE_NOISE * abs(cost):
            return program
        free &= ~_off_their_curves(market, found.x, free)
    return fixed


def _off_their_curves(market: Market, x: Array, free: Array) -> Array:
    """The free binaries for which neither 0 nor 1 fits the volumes in x. All, if there are none."""
    around_x = market.program.bounding(~free, x[~free] - tol.NOISE, x[~free] + tol.NOISE)
    implied = implied_bounds(around_x, rounds=1)
    off = free & (implied.lower > implied.upper)
    return off if off.any() else free


class LinearPrices:
    """The optimal duals of a linear program that has the market's coupling rows last."""

    def __init__(self, market: Market, program: Program) -> None:
        count = len(market.demand)
        solver = Solver(presolve(program.relaxed(), keep_last=count).program)
        self._solution = solver.solve()
        if not self._solution.optimal:
            status = self._solution.status.name.lower()
            raise SolverError(f"The linear program that sets the prices is {status}.")
        self._rows = np.arange(len(solver.program.row_lower))[-count:]
        self._face = DualFace(solver.tangent_cone(), self._rows, market.row_hours)

    def nearest_zero(self, clock: Clock) -> tuple[Array, bool]:
        """The minimum-norm duals of the coupling rows, and whether they were reached."""
        duals, reached = self._face.nearest_zero(self._solution.duals, clock)
        return duals[self._rows], reached

    def extreme(self, row: int, side: int) -> float:
        """The greatest (+1) or least (-1) optimal dual of a row."""
        duals = self._face.farthest(side * (self._rows == self._rows[row]))
        return side * math.inf if duals is None else duals[self._rows[row]]

    def unbounded_prices(self, clock: Clock) -> Array:
        """By (side, row): the prices that have no lower end, and no upper."""
        return self._face.unbounded_prices(clock)[0]
