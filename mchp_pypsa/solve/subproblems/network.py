"""The grid's own linear program: the most rent at given prices, and what its limits are worth."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.highs import Solution
from mchp_pypsa.solve.backend.solver import Solver

WORTHLESS = 1e-9  # a limit's worth below this is rounding


@dataclass(frozen=True)
class FlowLimits:
    """Limits on the grid's columns, as matrix·x ≤ level."""

    matrix: Matrix
    level: Array
    column: Array  # the flow that each limit holds back
    factor: Array  # its entry for that flow: positive if it holds back flow from bus0 to bus1
    outage: Array  # the branch whose lost flow adds to that flow, or -1
    number: Array  # in the market's `Security`, or -1
    on_flow: Array  # false if it only defines a loss or an overflow

    def __getitem__(self, chosen: Array | slice) -> "FlowLimits":
        return FlowLimits(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __add__(self, other: "FlowLimits") -> "FlowLimits":
        both = [(getattr(self, each.name), getattr(other, each.name)) for each in fields(self)]
        return FlowLimits(sparse.vstack(both[0], format="csr"), *map(np.concatenate, both[1:]))


@dataclass(frozen=True)
class MaximumRent:
    """The flows that earn the most, the limits that hold them back, and what each is worth."""

    flows: Array
    limits: FlowLimits
    worth: Array


class GridSubproblem:
    def __init__(self, market: Market) -> None:
        self.market, self.at = market, market.columns(market.grid_block)
        self.program = market.block(market.grid_block)
        self.flows = ~(market.is_loss | market.is_overflow)[self.at]  # by the grid's column
        self.laws = self.program.row_lower == self.program.row_upper  # by the grid's row
        self.likely: dict[str, Array] = {}  # feasible values of its columns, by where they are from
        self._latest: dict[bytes, Solution] = {}  # by cost

    @cached_property
    def limits(self) -> FlowLimits:
        """With no outage: the upper ends of the rows and columns, and then the lower ends."""
        program, (ends, exists) = self.program, self._ends
        each = picking(np.arange(program.size), program.size)
        both = sparse.vstack([program.matrix[~self.laws], each], format="csr")
        on_flow = np.r_[
            ~self.market.defines_loss[self.market.row_starts[-2] :][~self.laws], self.flows
        ]
        cells, (column, factor) = both.tocoo(), np.zeros((2, both.shape[0]))
        order = np.lexsort((abs(cells.data), self.flows[cells.col]))  # a row's last entry counts
        column[cells.row[order]], factor[cells.row[order]] = cells.col[order], cells.data[order]
        return FlowLimits(
            sparse.vstack([both, -both], format="csr"),
            ends,
            np.tile(column.astype(int), 2),
            np.r_[factor, -factor],
            np.full(len(ends), -1),
            np.full(len(ends), -1),
            np.tile(on_flow, 2),
        )[exists]

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        program, rows = self.program, ~self.laws
        ends = np.r_[
            program.row_upper[rows], program.upper, -program.row_lower[rows], -program.lower
        ]
        return ends, ends < np.inf

    def after_outages(self, numbers: Array) -> FlowLimits:
        """Some of the limits in the market's `Security`."""
        grid_index = self.program.grid_index
        if grid_index is None or grid_index.contingencies is None:
            return self.limits[:0]
        back, lost = grid_index.contingencies.places(numbers)[-1], grid_index.lost_of(numbers)
        return FlowLimits(
            *grid_index.limit_rows(numbers, self.program.size),
            grid_index.flows_of(numbers),
            1.0 - 2 * back,
            np.where(lost < 0, -1, self.market.branch[self.at][lost]),
            numbers,
            np.ones(len(numbers), bool),
        )

    def with_flow_unmoved(self) -> FlowLimits:
        """The limits after outages that leave the flow as it is, and so act as ratings."""
        contingencies = self.program.contingencies
        return self.after_outages(contingencies.unmoved() if contingencies else np.empty(0, int))

    def in_all_snapshots(self, limits: FlowLimits) -> FlowLimits:
        """The branches' ratings, and their limits after the same outages, in every snapshot."""
        branch = self.market.branch[self.at]
        rated = branch[limits.column[self.flows[limits.column]]]
        ratings = self.limits[np.isin(branch[self.limits.column], rated) & self.limits.on_flow]
        contingencies, numbers = self.program.contingencies, limits.number[limits.number >= 0]
        return ratings + self.after_outages(
            contingencies.in_all_snapshots(numbers) if contingencies else numbers
        )

    def shadow_prices(self, rent: MaximumRent) -> Array:
        """By limit, per MWh in the user's units. Positive for flow from bus0 to bus1."""
        market, limits = self.market, rent.limits
        hours = market.hours[market.snapshot[self.at][limits.column]]
        return rent.worth * limits.on_flow * limits.factor / hours * market.scale.price

    def is_plain(self, program: Program) -> bool:
        """Whether the program is the grid's own linear one, whatever its cost."""
        own = self.program
        linear = not own.integer.any() and not own.squares.nnz
        return linear and np.array_equal([program.lower, program.upper], [own.lower, own.upper])

    def cheapest(self, cost: Array) -> Solution:
        """One solve gives the grid's best response, and then its shadow prices."""
        if (key := cost.tobytes()) not in self._latest:
            rows, size = self.program.matrix.shape
            found = self._solver(replace(self.program, cost=cost)).solve()
            self._latest = {key: replace(found, x=found.x[:size], duals=found.duals[:rows])}
        return self._latest[key]

    def _solver(self, program: Program) -> Solver:
        """On a large grid, a few injections move the flows from the likeliest that are known."""
        market, grid_index = self.market, program.grid_index
        if grid_index is None or (grid_index.laws[:, len(grid_index.buses) :] < 0).any():
            return Solver(program)
        start = min(self.likely.values(), key=program.cost.dot, default=0 * program.cost)
        rows = np.arange(market.balances).reshape(len(market.hours), -1)[:, grid_index.buses]
        flows = picking(grid_index.flows.ravel(), program.size)
        sent = market.coupling[rows.ravel()][:, self.at] @ flows.T @ flows
        moved = sparse.hstack([sent, picking(np.arange(rows.size), rows.size)])
        free = program.with_columns(np.zeros(rows.size), -np.inf, np.inf)
        added = len(program.row_lower) + np.arange(rows.size).reshape(rows.shape)
        free = free.with_rows(moved, sent @ start, sent @ start)
        solver = Solver(replace(free, grid_index=grid_index.balanced_by(added)))
        solver.model.expect(start)
        return solver

    def maximum_rent(self, duals: Array) -> MaximumRent | None:
        """None if there is no most."""
        cost = -self.market.margins(duals)[self.at]
        found = self.cheapest(cost)
        return MaximumRent(found.x, *self.binding(cost, found)) if found.optimal else None

    def binding(self, cost: Array, found: Solution) -> tuple[FlowLimits, Array]:
        """The limits that have a worth, and that worth, from the duals of the grid's own rows."""
        program = self.program
        held = {limit: -dual for limit, dual in found.outage_duals.items() if -dual > WORTHLESS}
        after, after_worth = self.after_outages(np.array([*held], int)), np.array([*held.values()])
        reduced_cost = cost - program.matrix.T @ found.duals + after.matrix.T @ after_worth
        worth = -np.r_[found.duals[~self.laws], reduced_cost]
        worth = np.r_[worth, -worth][self._ends[1]]
        binds = worth > WORTHLESS
        return self.limits[binds] + after, np.r_[worth[binds], after_worth]
