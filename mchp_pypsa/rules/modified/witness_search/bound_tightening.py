"""The least and most that a participant can deliver in each snapshot, given the grid and the load.

This is optimisation-based bound tightening, over a relaxation that falls apart by snapshot: a unit
may give anything that its own constraints allow in that snapshot alone. So one linear program gives
a volume's limits in all snapshots, against every limit after every outage. The program is kept
between questions, with its basis and the grid's limits that have come in.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import FEASIBLE
from mchp_pypsa.rules.modified.witness_search.lp_rounding import Target
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.highs import PRIMAL_SIMPLEX, Solution
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class Deliverable:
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
        at, own = self.market.columns(block), side * self.ranges[side > 0]
        limits = np.full(at.stop - at.start, np.inf)
        for columns in self._series(block):
            if (found := self.most(columns, np.full(len(columns), side), clock)).optimal:
                most = side * found.x[columns]
                limits[columns - at.start] = np.where(most < own[columns] - FEASIBLE, most, np.inf)
        if not clock.expired:
            self.known[block, side] = limits
        return limits

    def doubted(
        self, targets: list[Target], side: int, reached: Array, clock: Clock
    ) -> list[Target]:
        """The schedules that fall short when all are pushed one way at once.

        Only those are worth a program each. `reached` is by column: a side × volume that is known
        to be possible.
        """
        market, reached = self.market, np.where(self.market.is_volume, reached, np.inf)
        pushed = np.zeros(market.program.size, bool)

        def beyond(block: int, x: Array) -> Array:
            return side * x > reached[market.columns(block)] + FEASIBLE

        for block, x in targets:
            pushed[market.columns(block)] |= beyond(block, x)
        columns = np.flatnonzero(pushed)
        if (
            len(columns)
            and (found := self.most(columns, np.full(len(columns), side), clock)).optimal
        ):
            reached[columns] = np.maximum(reached[columns], side * found.x[columns])
        return [target for target in targets if beyond(*target).any()]

    def most(self, columns: Array, weights: Array, clock: Clock) -> Solution:
        """Maximise a weighted sum of volumes. The solution is numbered as the whole market is.

        A volume of which the relaxation says nothing is NaN.
        """
        held = self._columns[columns]
        at = (self._columns.cumsum() - 1)[columns[held]]
        self._solver.model.set_costs(at, -1.0 * weights[held])
        try:
            found = self._solver.solve(clock)
        finally:
            self._solver.model.set_costs(at, np.zeros(len(at)))
        if not found.optimal:
            return found
        x, duals = np.where(self._unknown, np.nan, 0.0), np.zeros(len(self._rows))
        x[self._columns], duals[self._rows] = found.x, found.duals
        return replace(found, x=x, duals=duals)

    def _series(self, block: int) -> list[Array]:
        """The block's volumes, in groups that have one for a snapshot at most."""
        market, at = self.market, self.market.columns(block)
        asked = market.is_volume[at] & self._columns[at] & (market.snapshot[at] >= 0)
        columns = at.start + np.flatnonzero(asked)
        columns = columns[np.argsort(market.snapshot[columns], kind="stable")]
        snapshot = market.snapshot[columns]
        rank = np.arange(len(columns)) - np.searchsorted(snapshot, snapshot)
        return [columns[rank == k] for k in np.unique(rank)]

    @cached_property
    def _solver(self) -> Solver:
        """It starts at the merit order, which breaks few limits, and then forgets the costs."""
        program, volume = self._program, self.market.is_volume[self._columns]
        bounded = volume & np.isfinite(program.upper - program.lower)
        solver = Solver(replace(program, cost=program.cost * bounded))
        solver.model.expect(self._likely[self._columns])
        solver.solve()
        solver.model.set_costs(np.flatnonzero(bounded), np.zeros(bounded.sum()))
        solver.model.set_options(**PRIMAL_SIMPLEX)  # a change of costs leaves the basis feasible
        return solver


def own_ranges(own: Subproblems) -> tuple[Array, Array]:
    """Bounds by column, in which a unit's first outputs are those that its initial state allows."""
    market = own.market
    lower, upper = (each.copy() for each in market.own_bounds)
    units = ~market.convex & (market.by_block(market.is_volume) == len(market.hours))
    for side, bound in ((-1, lower), (1, upper)):
        held = units.copy()
        for t in range(len(market.hours)):
            now = market.is_volume & (market.snapshot == t)
            held &= market.by_block(now) == 1
            if not len(outputs := np.flatnonzero(now & held[market.owner])):
                break
            reached = own.best(side * 1.0 * now, held).best_profit[market.owner[outputs]]
            tighter = reached < side * bound[outputs] - FEASIBLE
            bound[outputs[tighter]] = side * reached[tighter]
            held[market.owner[outputs]] = tighter
    return lower, upper


def _within_one_snapshot(market: Market) -> Array:
    """By row of the whole program: whether it is in one snapshot, and is no unit's own."""
    cells, count = market.whole.matrix.tocoo(), len(market.whole.row_lower)
    first, last = np.full(count, len(market.hours)), np.full(count, -1)
    np.minimum.at(first, cells.row, market.snapshot[cells.col])
    np.maximum.at(last, cells.row, market.snapshot[cells.col])
    rows = (first >= last) & (first >= 0)
    rows[: len(market.row_owner)] &= ~np.isin(market.row_owner, market.unit_blocks)
    return rows
