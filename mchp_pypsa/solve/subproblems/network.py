"""The grid's subproblem: the feasible flows that earn the most congestion rent at given prices.

What those earn beyond the cleared flows is the FTR uplift of Gribik, Hogan and Pope (2007).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.subproblems.flow_limits import FlowLimits, LimitCatalogue


@dataclass(frozen=True)
class MaximumRent:
    """The flows that earn the most, the limits that bind there, and their duals."""

    flows: Array
    limits: FlowLimits
    duals: Array


@dataclass
class KnownFlows:
    """Feasible values of the grid's columns, of which the best is a warm start."""

    last_dual: Array | None = None  # at the best prices of the latest column generation
    convex_hull: Array | None = None
    dispatch: Array | None = None

    def cheapest(self, cost: Array) -> Array:
        known = (self.last_dual, self.convex_hull, self.dispatch)
        return min((x for x in known if x is not None), key=cost.dot, default=0 * cost)


class GridSubproblem:
    def __init__(self, market: Market) -> None:
        self.market = market
        self.limits = LimitCatalogue(market)
        self.at = self.limits.at  # the grid's columns in the market
        self.program = self.limits.program
        self.known_flows = KnownFlows()
        self._last: dict[bytes, Solution] = {}  # by cost

    def is_plain(self, program: Program) -> bool:
        """Whether the program is the grid's own linear one, whatever its cost."""
        own = self.program
        linear = not own.integer.any() and not own.squares.nnz
        return linear and np.array_equal([program.lower, program.upper], [own.lower, own.upper])

    def cheapest(self, cost: Array) -> Solution:
        """The last answer is kept, since shadow prices are asked for after the best response."""
        if (key := cost.tobytes()) not in self._last:
            rows, size = self.program.matrix.shape
            found = self._solver(replace(self.program, cost=cost)).solve()
            self._last = {key: replace(found, x=found.x[:size], duals=found.duals[:rows])}
        return self._last[key]

    def maximum_rent(self, duals: Array) -> MaximumRent | None:
        """None if the rent is unbounded."""
        cost = -self.market.margins(duals)[self.at]
        found = self.cheapest(cost)
        return MaximumRent(found.x, *self.limits.binding(cost, found)) if found.optimal else None

    def _solver(self, program: Program) -> Solver:
        """The grid's block has no current law, so to use PTDFs each bus gains one.

        It holds a new free column, the change of injection from the best known flows. Few of those
        changes are needed, and the PTDF model generates only those few.
        """
        market, index = self.market, program.grid_index
        if index is None or (index.voltage_law_rows < 0).any():
            return Solver(program)
        start = self.known_flows.cheapest(program.cost)
        balances = np.arange(market.balances).reshape(len(market.hours), -1)[:, index.buses]
        count = balances.size
        flows = picking(index.flows.ravel(), program.size)
        inflow = market.coupling[balances.ravel()][:, self.at] @ flows.T @ flows
        current_law = sparse.hstack([inflow, picking(np.arange(count), count)])
        new_rows = len(program.row_lower) + np.arange(count).reshape(balances.shape)
        program = program.with_columns(np.zeros(count), -np.inf, np.inf)
        program = program.with_rows(current_law, inflow @ start, inflow @ start)
        solver = Solver(replace(program, grid_index=index.balanced_by(new_rows)))
        solver.expect(start)
        return solver
