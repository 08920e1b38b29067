"""Optimisation-based bound tightening (OBBT): the least and most that a participant can deliver.

Every witness is a feasible dispatch, so any limit on those holds for it too. The main relaxation
falls apart by snapshot: a unit may give anything that its own constraints allow in that snapshot
alone. So one linear program gives a volume's limits in all snapshots, against every contingency. A
second relaxation keeps the ramps and minimum times, and gives one limit at a time.

Both programs are kept between questions, with their bases and the lazy limits that they have
gained.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Market
from mchp_pypsa.rules.modified.definition.variable_bounds import without_commitment
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.presets import PRIMAL_SIMPLEX
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class BoundTightening:
    """The relaxation by snapshot."""

    def __init__(self, market: Market, ranges: tuple[Array, Array], likely: Array) -> None:
        """`market` is the one in which witnesses are feasible, and `likely` a dispatch of it.

        `ranges` are from `own_ranges`.
        """
        self.market, self.ranges, self._likely = market, ranges, likely
        self.known: dict[tuple[int, int], Array] = {}  # answers of `limits`, by block and side
        whole = market.whole.relaxed().bounding(slice(None), *ranges)
        self._rows = _within_one_snapshot(market)
        used = (abs(whole.matrix).T @ self._rows > 0) | (market.owner == market.grid_block)
        self._columns = used & ((whole.lower != 0) | (whole.upper != 0))
        self._unknown = market.is_volume & ~used  # in balances that span snapshots
        if whole.grid_index:
            self._columns[whole.grid_index.flows] = True
        part = whole.part(self._columns, self._rows)
        self._program = replace(part, squares=Matrix((part.size, part.size)))

    def limits(self, block: int, side: int, clock: Clock) -> Array:
        """By the block's column: a limit on side × volume that no feasible dispatch passes.

        It is infinite where only the block's own constraints hold the volume back.
        """
        if (block, side) in self.known:
            return self.known[block, side]
        at = self.market.columns(block)
        own_limit = side * self.ranges[side > 0]
        limits = np.full(at.stop - at.start, np.inf)
        for columns in self._series(block):
            if (found := self.maximise(columns, np.full(len(columns), side), clock)).optimal:
                most = side * found.x[columns]
                tighter = most < own_limit[columns] - tol.FEASIBILITY
                limits[columns - at.start] = np.where(tighter, most, np.inf)
        if not clock.expired:
            self.known[block, side] = limits
        return limits

    def filtered(
        self, targets: list[Target], side: int, reached: Array, clock: Clock
    ) -> list[Target]:
        """Bound filtering: push all targets one way at once, and return those that fall short.

        Only those are worth a program each. `reached` is by column: a side × volume that is known
        to be possible.
        """
        market = self.market
        reached = np.where(market.is_volume, reached, np.inf)

        def beyond(block: int, x: Array) -> Array:
            return side * x > reached[market.columns(block)] + tol.FEASIBILITY

        pushed = np.zeros(market.program.size, bool)
        for block, x in targets:
            pushed[market.columns(block)] |= beyond(block, x)
        if len(columns := np.flatnonzero(pushed)):
            found = self.maximise(columns, np.full(len(columns), side), clock)
            if found.optimal:
                reached[columns] = np.maximum(reached[columns], side * found.x[columns])
        return [target for target in targets if beyond(*target).any()]

    def maximise(self, columns: Array, weights: Array, clock: Clock) -> Solution:
        """Maximise a weighted sum of volumes. The solution is numbered as the whole market is.

        A volume of which the relaxation says nothing is NaN.
        """
        held = self._columns[columns]
        at = (self._columns.cumsum() - 1)[columns[held]]
        if not (found := _maximised(self._solver, at, weights[held], clock)).optimal:
            return found
        x = np.where(self._unknown, np.nan, 0.0)
        x[self._columns] = found.x
        duals = np.zeros(len(self._rows))
        duals[self._rows] = found.duals
        return replace(found, x=x, duals=duals)

    def _series(self, block: int) -> list[Array]:
        """The block's volumes, in groups that have one for a snapshot at most."""
        market = self.market
        at = self.market.columns(block)
        asked = market.is_volume[at] & self._columns[at] & (market.snapshot[at] >= 0)
        columns = at.start + np.flatnonzero(asked)
        columns = columns[np.argsort(market.snapshot[columns], kind="stable")]
        snapshot = market.snapshot[columns]
        rank = np.arange(len(columns)) - np.searchsorted(snapshot, snapshot)
        return [columns[rank == k] for k in np.unique(rank)]

    @cached_property
    def _solver(self) -> Solver:
        """It starts at the merit order, which violates few limits, and then forgets the costs."""
        program = self._program
        bounded = self.market.is_volume[self._columns] & np.isfinite(program.upper - program.lower)
        solver = Solver(replace(program, cost=program.cost * bounded))
        solver.expect(self._likely[self._columns])
        solver.solve()
        solver.model.set_costs(np.flatnonzero(bounded), np.zeros(bounded.sum()))
        solver.model.set_options(**PRIMAL_SIMPLEX)
        return solver


class HorizonRelaxation:
    """The linear relaxation of the whole market, or on a large one that without commitment."""

    def __init__(self, market: Market, large: bool) -> None:
        whole = without_commitment(market) if large else market.whole.relaxed()
        self._solver = Solver(replace(whole, cost=0 * whole.cost))
        self._solver.solve()
        self._solver.model.set_options(**PRIMAL_SIMPLEX)

    def limit(self, column: int, side: int, clock: Clock) -> float:
        """A limit on side × volume that no feasible dispatch passes."""
        found = _maximised(self._solver, np.array([column]), np.array([side]), clock)
        return side * float(found.x[column]) if found.optimal else np.inf


def _maximised(solver: Solver, columns: Array, weights: Array, clock: Clock) -> Solution:
    """For a program without costs, which is left so."""
    solver.model.set_costs(columns, -1.0 * weights)
    try:
        return solver.solve(clock)
    finally:
        solver.model.set_costs(columns, np.zeros(len(columns)))


def own_ranges(subproblems: Subproblems) -> tuple[Array, Array]:
    """Bounds by column, in which a unit's first outputs are those that its initial state allows."""
    market = subproblems.market
    lower, upper = (each.copy() for each in market.own_bounds)
    units = ~market.convex & (market.by_block(market.is_volume) == len(market.hours))
    for side, bound in ((-1, lower), (1, upper)):
        held = units.copy()  # those that the initial state has held back in every snapshot so far
        for t in range(len(market.hours)):
            now = market.is_volume & (market.snapshot == t)
            held &= market.by_block(now) == 1
            if not len(outputs := np.flatnonzero(now & held[market.owner])):
                break
            reached = subproblems.best(side * 1.0 * now, held).best_profit[market.owner[outputs]]
            tighter = reached < side * bound[outputs] - tol.FEASIBILITY
            bound[outputs[tighter]] = side * reached[tighter]
            held[market.owner[outputs]] = tighter
    return lower, upper


def _within_one_snapshot(market: Market) -> Array:
    """By row of the whole program: whether it is in one snapshot, and is no unit's own."""
    cells = market.whole.matrix.tocoo()
    first = np.full(cells.shape[0], len(market.hours))
    last = np.full(cells.shape[0], -1)
    np.minimum.at(first, cells.row, market.snapshot[cells.col])
    np.maximum.at(last, cells.row, market.snapshot[cells.col])
    rows = (first >= last) & (first >= 0)
    rows[: len(market.row_owner)] &= ~np.isin(market.row_owner, market.unit_blocks)
    return rows
