"""The restricted master problem of Dantzig and Wolfe (1960), with a box on its duals.

It finds the cheapest convex combination of known schedules that meets the coupling rows. A convex
block needs no columns: its own rows stand in the master as they are, and it is called explicit.

The box is the trust region of the boxstep method. A coupling row gains two slack columns, whose
costs are the ends of the box, so its dual cannot leave it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, marked, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.first_order import Estimate
from mchp_pypsa.solve.backend.presets import DUAL_SIMPLEX, PRIMAL_SIMPLEX
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.dual.bid_aggregation import AggregatedCurves
from mchp_pypsa.solve.dual.column_pool import ColumnPool, Schedule
from mchp_pypsa.solve.dual.combination import WeightedSchedule

MANY_FLOWS = 10_000  # over all snapshots, from which a starting basis pays for itself


class Master:
    """Rows: the coupling rows, then the explicit blocks' own, then the pool's.

    Columns: the explicit blocks', then the box's slacks, then the curves' and the pool's.
    """

    def __init__(
        self, market: Market, explicit: Array, representative: Array, splittable: Array
    ) -> None:
        """The three arrays are by block. Identical units share their representative's columns."""
        self.market, self.explicit = market, explicit
        self._representative, self._splittable = representative, splittable
        self.copies = np.bincount(representative[~explicit], minlength=market.block_count)
        self.generated = np.flatnonzero(self.copies)  # the blocks that have columns in the pool
        self._columns = explicit[market.owner]
        # A row that only explicit blocks hold has its true dual from the start, and needs no box.
        self.boxed = np.flatnonzero(abs(market.coupling) @ ~self._columns)
        self._curves = AggregatedCurves(market, self._columns)
        self._columns[self._curves.columns] = False
        self._slacks = self._columns.sum() + np.arange(2 * len(self.boxed))
        self._waiting: list[Schedule] = []  # until there is a base schedule
        self.started = False

    def start(self, base: Array) -> None:
        """Build the program. `base` holds a schedule of each generated block."""
        market = self.market
        constant = base * self.copies[market.owner]
        constant[self._curves.columns] = self._curves.least_supply
        own = market.program.part(self._columns, self.explicit[market.row_owner])
        program = market.coupled(own, market.coupling[:, self._columns], market.coupling @ constant)
        coupling_first = np.roll(np.arange(len(program.row_lower)), -len(own.row_lower))
        slack = picking(self.boxed, len(coupling_first)).T
        program = program.part(slice(None), coupling_first).with_columns(
            np.zeros(len(self._slacks)), 0.0, 0.0, sparse.hstack([slack, -slack])
        )
        self.solver = Solver(program, float(market.program.cost @ constant))
        self.solver.sift()
        self._start_with_basic_flows(program)
        self._curves.start(self.solver.model)
        self._pool = ColumnPool(market, self.solver.model, base, self.copies, self._splittable)
        self.started = True
        self.add(self._waiting)

    def _start_with_basic_flows(self, program: Program) -> None:
        """Put the flows in the first basis: most end up there, and each would take a pivot."""
        market = self.market
        of_grid = (market.owner == market.grid_block) & ~market.is_overflow
        flows = np.zeros(program.size, bool)
        flows[: self._columns.sum()] = of_grid[self._columns]
        eliminated = program.grid_index and program.grid_index.has_ptdfs
        if flows.sum() > MANY_FLOWS and not eliminated:
            kirchhoff = (program.row_lower == program.row_upper) & (abs(program.matrix) @ flows > 0)
            self.solver.model.set_basis(flows, ~kirchhoff)

    # Columns

    def add(self, schedules: Iterable[Schedule]) -> int:
        """Returns how many columns that made."""
        schedules = [(block, x) for block, x in schedules if self.copies[block]]
        if self.started:
            return self._pool.add(schedules)
        self._waiting += schedules
        return 0

    def add_from(self, x: Array, blocks: Iterable[int]) -> int:
        """The same for these blocks' parts of a vector over the whole market."""
        return self.add((block, x[self.market.columns(block)]) for block in blocks)

    def add_responses(self, x: Array, blocks: Array) -> int:
        """As `add_from`, for best responses of negative reduced cost."""
        schedules = [(block, x[self.market.columns(block)]) for block in blocks.tolist()]
        return self._pool.add_recurring(schedules) + self.add(schedules)

    def start_near(self, estimate: Estimate, responses: list[Array]) -> None:
        """Start from an estimate over the whole market, and the best responses around its prices.

        A unit whose commitment differs among those is likely to be partly committed. It gets their
        polytopes at once, since the rounds that would find them each cost far more.
        """
        market = self.market
        self.start(responses[0])
        own = Estimate(estimate.x[self._columns], estimate.duals)
        self.solver.start_near(own, self._slacks)  # The slacks keep it feasible as limits come.
        blocks = self.generated.tolist()
        schedules = [(block, x[market.columns(block)]) for x in responses for block in blocks]
        differs = market.by_block(market.is_status * np.ptp(responses, axis=0)) > 0
        self._pool.add_polytopes([(block, x) for block, x in schedules if differs[block]])
        self.add(schedules)

    def restrict(self, lower: Array, upper: Array) -> None:
        """Hold the generated blocks' schedules within these bounds: see `ColumnPool.restrict`."""
        self._pool.restrict(lower, upper)
        self.solver.model.set_options(**DUAL_SIMPLEX)

    def expect(self, flows: Array) -> None:
        """Add the lazy limits that bind at these values of the grid's columns."""
        x = np.zeros(self.market.program.size)
        x[self.market.columns(self.market.grid_block)] = flows
        self.solver.expect(x[self._columns])

    # Solving

    def solve(
        self, centre: Array, width: Array | float, penalty: float, clock: Clock | None = None
    ) -> Solution:
        """Duals farther than `width` from `centre` lose `penalty` a unit.

        An infinite penalty makes the box hard, and a penalty of zero takes it away.
        """
        ends = np.r_[(centre + width)[self.boxed], (width - centre)[self.boxed]]
        self.solver.model.set_costs(self._slacks, ends)
        self.solver.model.set_bounds(self._slacks, 0.0, penalty)
        solution = self.solver.solve(clock)
        while solution.optimal and self._curves.split(solution.duals):
            self.solver.model.set_options(**DUAL_SIMPLEX)
            solution = self.solver.solve(clock)
        self.solver.model.set_options(**PRIMAL_SIMPLEX)  # for the columns that come next
        return solution

    def imbalances(self, solution: Solution) -> Array:
        """By boxed row: its slack, which is the rate at which a wider box there would gain."""
        return solution.x[self._slacks].reshape(2, -1).sum(axis=0)

    def at_edge(self, solution: Solution) -> Array:
        """The coupling rows whose dual is held by the box, and all balances of their snapshots.

        Else one bus after another would hold the same snapshot's prices back.
        """
        group = self.market.copper_plate_row
        held = self.boxed[self.imbalances(solution) > tol.NOISE]
        return np.flatnonzero(np.isin(group, group[held]))

    def known_profits(self, duals: Array) -> Array:
        """By generated block: the best profit among known schedules, at the master's duals."""
        return self._pool.best_profits(duals)[self.generated]

    def flows(self, solution: Solution) -> Array:
        """The values of the grid's columns."""
        return self._explicit_values(solution)[self.market.columns(self.market.grid_block)].copy()

    def combination(self, solution: Solution) -> list[WeightedSchedule]:
        """Every block's schedules in the solution, the grid's included."""
        x = self._explicit_values(solution)
        mix = [WeightedSchedule(i, 1.0, x[self.market.columns(i)]) for i in marked(self.explicit)]
        generated = self._pool.combination(solution.x)
        for i in marked(~self.explicit):
            mix += [replace(each, block=i) for each in generated[self._representative[i]]]
        return mix

    def tangent_cone(self, held: Array | None = None) -> Solver:
        """The cone of a `DualFace` at the last solution, without the box.

        With `held`, the last solution's duals, the face keeps those on the boxed rows as they are.
        """
        cone = self.solver.tangent_cone()
        cone.model.set_bounds(self._slacks, 0.0, 0.0)
        if held is not None:
            free = self._slacks[: len(self.boxed)]
            cone.model.set_costs(free, held[self.boxed])
            cone.model.set_bounds(free, -np.inf, np.inf)
        return cone

    def _explicit_values(self, solution: Solution) -> Array:
        """By the market's column."""
        x = np.zeros(self.market.program.size)
        x[self._columns] = solution.x[: self._columns.sum()]
        x[self._curves.columns] = self._curves.values(solution.x)
        return self.market.program.completed(x)
