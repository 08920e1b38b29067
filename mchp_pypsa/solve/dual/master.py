"""The Dantzig–Wolfe master: the cheapest mix of known schedules that balances the market."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, marked, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.highs import PRIMAL_SIMPLEX, Solution
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.dual.bid_aggregation import Steps
from mchp_pypsa.solve.dual.column_pool import Schedules
from mchp_pypsa.solve.dual.combination import WeightedSchedule

LARGE_GRID = 10_000  # flows over all snapshots, from which a starting basis pays for itself
USED = 1e-8  # a weight or slack above this is not rounding


class Master:
    """Rows: the coupling rows, then the written-out blocks' own.

    Columns: the written-out blocks', then two slacks per boxed row. `Schedules` adds more of both,
    and `Steps` the columns that stand for long curves.
    """

    def __init__(self, market: Market, written_out: Array, twin: Array, cut: Array | None) -> None:
        self.market, self.written_out, self.twin = market, written_out, twin
        self.count = np.bincount(twin[~written_out], minlength=market.block_count)
        self.generated = np.flatnonzero(self.count)
        self._columns = written_out[market.owner]
        self.boxed = np.flatnonzero(abs(market.coupling) @ ~self._columns)
        self._steps = Steps(market, self._columns)
        self._columns[self._steps.columns] = False
        self._slacks = self._columns.sum() + np.arange(2 * len(self.boxed))
        self._cut = np.zeros_like(written_out) if cut is None else cut
        self._waiting: list[tuple[int, Array]] = []  # schedules, until there is a base
        self.started = False

    def start(self, base: Array) -> None:
        """Build the program. `base` holds a schedule of each generated block."""
        market, kept = self.market, base * self.count[self.market.owner]
        own = market.program.part(self._columns, self.written_out[market.row_owner])
        kept[self._steps.columns] = self._steps.least
        program = market.coupled(own, market.coupling[:, self._columns], market.coupling @ kept)
        rows = np.roll(np.arange(len(program.row_lower)), -len(own.row_lower))
        slack = picking(self.boxed, len(rows)).T
        program = program.part(slice(None), rows).with_columns(
            np.zeros(len(self._slacks)), 0.0, 0.0, sparse.hstack([slack, -slack])
        )
        self.solver = Solver(program, float(market.program.cost @ kept))
        self._start_with_free_flows(program)
        self._steps.start(self.solver)
        self._schedules = Schedules(market, self.solver, base, self.count, self._cut)
        self.started = True
        self.add(self._waiting)

    def _start_with_free_flows(self, program: Program) -> None:
        """Put the flows in the first basis: most end up there, and each would take a pivot."""
        market, flows = self.market, np.zeros(program.size, bool)
        of_grid = (market.owner == market.grid_block) & ~market.is_overflow
        flows[: self._columns.sum()] = of_grid[self._columns]
        if flows.sum() > LARGE_GRID and not (program.grid_index and program.grid_index.fixes_flows):
            laws = (program.row_lower == program.row_upper) & (abs(program.matrix) @ flows > 0)
            self.solver.model.start_with(flows, ~laws)

    def add(self, schedules: Iterable[tuple[int, Array]]) -> int:
        """Returns how many columns that made."""
        schedules = [(block, x) for block, x in schedules if self.count[block]]
        if self.started:
            return self._schedules.add(schedules)
        self._waiting += schedules
        return 0

    def restrict(self, lower: Array, upper: Array) -> None:
        """Hold the generated blocks' schedules within these bounds: see `Schedules.restrict`."""
        self._schedules.restrict(lower, upper)
        self.solver.model.set_options(simplex_strategy=1)  # the basis may no longer be feasible

    def add_from(self, x: Array, blocks: Iterable[int]) -> int:
        return self.add((block, x[self.market.columns(block)]) for block in blocks)

    def improve(self, x: Array, blocks: Array) -> int:
        """As `add_from`, for best responses that beat the known schedules."""
        schedules = [(block, x[self.market.columns(block)]) for block in blocks.tolist()]
        return self._schedules.note(schedules) + self.add(schedules)

    def solve(
        self, centre: Array, width: Array | float, slack: float, clock: Clock | None = None
    ) -> Solution:
        """Duals farther than `width` from `centre` are penalised at `slack` a unit."""
        edges = np.r_[(centre + width)[self.boxed], (width - centre)[self.boxed]]
        self.solver.model.set_costs(self._slacks, edges)
        self.solver.model.set_bounds(self._slacks, 0.0, slack)
        solution = self.solver.solve(clock)
        while solution.optimal and self._steps.split(solution.duals):
            self.solver.model.set_options(simplex_strategy=1)
            solution = self.solver.solve(clock)
        self.solver.model.set_options(**PRIMAL_SIMPLEX)  # new columns leave the basis feasible
        return solution

    def expect(self, grid: Array) -> None:
        """Bring in the limits that these values of the grid's columns reach."""
        x = np.zeros(self.market.program.size)
        x[self.market.columns(self.market.grid_block)] = grid
        self.solver.model.expect(x[self._columns])

    def grid_values(self, solution: Solution) -> Array:
        return self._written(solution)[self.market.columns(self.market.grid_block)].copy()

    def _written(self, solution: Solution) -> Array:
        """The written-out blocks' values, by the market's column."""
        x = np.zeros(self.market.program.size)
        x[self._columns] = solution.x[: self._columns.sum()]
        x[self._steps.columns] = self._steps.values(solution.x)
        return self.market.program.completed(x)

    def at_edge(self, solution: Solution) -> Array:
        """The coupling rows whose dual the box holds back, and all balances of their snapshots.

        Else one bus after another would hold the same snapshot's prices back.
        """
        market, rows = self.market, np.arange(len(self.market.demand))
        group = np.where(rows < market.balances, rows // len(market.labels.buses), rows)
        return np.flatnonzero(np.isin(group, group[self.boxed[self.held_back(solution) > USED]]))

    def held_back(self, solution: Solution) -> Array:
        """By boxed row: its imbalance, which is what widening the box there would gain."""
        return solution.x[self._slacks].reshape(2, -1).sum(axis=0)

    def known_profits(self, duals: Array) -> Array:
        """By generated block: the best profit among known schedules, at the master's duals."""
        return self._schedules.best_profits(duals)[self.generated]

    def mix(self, solution: Solution) -> list[WeightedSchedule]:
        """Every block's schedules in the solution, the grid's included."""
        market, x = self.market, self._written(solution)
        shares = [WeightedSchedule(i, 1.0, x[market.columns(i)]) for i in marked(self.written_out)]
        schedules = self._schedules.shares(solution.x)
        for i in marked(~self.written_out):
            shares += [replace(share, block=i) for share in schedules[self.twin[i]]]
        return shares

    def optimal_face(self) -> Solver:
        """The cone (see `face`) at the last solution, without the box."""
        cone = self.solver.tangent_cone(USED)
        cone.model.set_bounds(self._slacks, 0.0, 0.0)
        return cone

    def face_holding(self, duals: Array) -> Solver:
        """The same, among the duals that keep these, the last solution's, on the boxed rows."""
        cone, free = self.optimal_face(), self._slacks[: len(self.boxed)]
        cone.model.set_costs(free, duals[self.boxed])
        cone.model.set_bounds(free, -np.inf, np.inf)
        return cone
