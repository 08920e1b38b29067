"""The grid's own linear programs: its shadow prices, and whether injections fit it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Array, Matrix, Program, picking
from mchp_pypsa.solve.highs import Solution, Solver, solve


@dataclass(frozen=True)
class Limits:
    """Every limit on the grid's columns, bounds included, as matrix·x ≤ level."""

    matrix: Matrix
    level: Array
    column: Array  # the flow that each limit holds back
    factor: Array  # its entry for that flow: positive if it holds back flow from bus0 to bus1
    outage: Array  # the branch whose lost flow adds to that flow, or -1
    on_flow: Array  # false if it only defines a loss or an overflow
    origin: Array  # its place among the inequality rows, then the columns
    side: Array  # +1 for an upper limit there, -1 for a lower one


class Grid:
    def __init__(self, market: Market) -> None:
        self.market, self.at = market, market.columns(market.grid)
        self.program = market.block(market.grid)
        self.flows = ~(market.is_loss | market.is_overflow)[self.at]  # by the grid's column
        self._equal = self.program.row_lower == self.program.row_upper
        self._latest: tuple[bytes, Solution] | None = None

    @cached_property
    def limits(self) -> Limits:
        program, rows = self.program, np.flatnonzero(~self._equal)
        bounds = picking(np.arange(program.size), program.size)
        both = sparse.vstack([program.matrix[rows], bounds], format="csr")
        upper, lower = (
            np.r_[program.row_upper[rows], program.upper],
            np.r_[program.row_lower[rows], program.lower],
        )
        on_flow = np.r_[~self.market.defines_loss[self.market.row_starts[-2] :][rows], self.flows]
        outage = np.r_[self.market.outage[self.market.row_starts[-2] :][rows], [-1] * program.size]
        column, factor, outage = self._held_back(both, outage.astype(int))
        up, down = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
        return Limits(
            sparse.vstack([both[up], -both[down]], format="csr"),
            np.r_[upper[up], -lower[down]],
            column[np.r_[up, down]],
            np.r_[factor[up], -factor[down]],
            outage[np.r_[up, down]],
            on_flow[np.r_[up, down]],
            np.r_[up, down],
            np.r_[np.ones(len(up)), -np.ones(len(down))],
        )

    def _held_back(self, rows: Matrix, outage: Array) -> tuple[Array, Array, Array]:
        """By row: the flow that it bears on most, its entry, and the outage if that matters."""
        column, factor, matters = np.zeros((3, len(outage)))
        cells = rows.tocoo()
        lost = (outage[cells.row] >= 0) & (
            self.market.branch[self.at][cells.col] == outage[cells.row]
        )
        order = np.lexsort((abs(cells.data), self.flows[cells.col] & ~lost))  # the last one counts
        column[cells.row[order]], factor[cells.row[order]] = cells.col[order], cells.data[order]
        matters[cells.row[lost]] = 1
        return column.astype(int), factor, np.where(matters, outage, -1)

    def is_plain(self, program: Program) -> bool:
        """Whether the program is the grid's own linear one, whatever its cost."""
        own = self.program
        linear = not own.integer.any() and not own.squares.nnz
        return linear and np.array_equal([program.lower, program.upper], [own.lower, own.upper])

    def cheapest(self, cost: Array) -> Solution:
        """One solve gives the grid's best response, and then its shadow prices."""
        if self._latest is None or self._latest[0] != cost.tobytes():
            self._latest = cost.tobytes(), Solver(replace(self.program, cost=cost)).solve()
        return self._latest[1]

    def most_rent(self, duals: Array) -> tuple[Array, Array] | None:
        """The flows that earn the most, and what each limit is worth. None if there is no most."""
        limits, program = (
            self.limits,
            replace(self.program, cost=-self.market.margins(duals)[self.at]),
        )
        found = self.cheapest(program.cost)
        if not found.optimal:
            return None
        reduced_cost = program.cost - program.matrix.T @ found.duals
        worth = -limits.side * np.r_[found.duals[~self._equal], reduced_cost][limits.origin]
        return found.x, np.where(worth > 1e-9, worth, 0.0)

    def overloads(self, injection: Array, loading: Array) -> Array | None:
        """By limit: the least excess with which the grid, free of losses, carries the injections.

        `loading` takes room from each limit first. None if no flows can balance them.
        """
        market, limits, program = self.market, self.limits, self.program
        balance = market.coupling[: market.balances][:, self.at]
        physics = program.part(slice(None), self._equal).with_rows(balance, -injection, -injection)
        free = np.where(self.flows, np.inf, 0.0)
        physics = replace(physics, cost=0 * program.cost, lower=-free, upper=free)
        count, rows = len(limits.level), limits.on_flow
        excess = sparse.hstack([limits.matrix, -picking(np.arange(count), count)], format="csr")
        elastic = physics.with_columns(np.ones(count), 0.0, np.inf)
        found = solve(elastic.with_rows(excess[rows], -np.inf, (limits.level - loading)[rows]))
        return found.x[program.size :] if found.found else None
