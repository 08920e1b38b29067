"""The duals of a market's linear program, once nothing in it is left to commit."""

import math

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.reduce import reduced
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.face import Face
from mchp_pypsa.solve.master import USED
from mchp_pypsa.solve.solver import Solver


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
