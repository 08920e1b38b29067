"""Pockets: a few units that the grid's limits tie together, and that can be committed apart.

A dispatch costs the dual value plus what every participant loses against its best profit (4), plus
the worth of each limit's unused room. No term is negative. So the least that each pocket must lose
within its own limits adds to the bound on cost, and the way to lose it is a good commitment.
One search over all pockets would take the product of their times.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.ptdf import ShiftFactors
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.highs import Solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems
from mchp_pypsa.solve.subproblems.network import FlowLimits

LOCAL = 8  # units, up to which a limit that they alone bear on makes a pocket
NO_FACTOR = 1e-10  # a shift factor below this is rounding


@dataclass(frozen=True)
class Pocket:
    columns: Array  # the market's
    program: Program
    offset: float  # with which its cost is the loss


class Pockets:
    """Those behind the limits that any prices so far have given a worth."""

    def __init__(self, own: Subproblems, gap: float) -> None:
        """`gap` is the money that all their searches together may leave open."""
        self._gap, self._limits = gap, own.grid.after_outages(np.empty(0, int))

    def commit(self, own: Subproblems, duals: Array, clock: Clock) -> tuple[Array, float]:
        """The statuses of the pockets that must lose, NaN elsewhere, and the least that they do.

        `own` may be of the market with some statuses fixed.
        """
        market, grid_index = own.market, own.market.whole.grid_index
        statuses, loss = np.full(market.program.size, np.nan), 0.0
        if (
            grid_index is None
            or not grid_index.fixes_flows
            or not (rent := own.grid.maximum_rent(duals))
        ):
            return statuses, loss
        self._limits += rent.limits
        limits = rent.limits + own.grid.in_all_snapshots(self._limits)
        worth = np.r_[rent.worth, np.zeros(len(limits.level) - len(rent.worth))]
        pockets = list(_pockets(own, duals, limits, worth))
        gap = self._gap / max(len(pockets), 1)

        def cheapest(pocket: Pocket) -> Solution:
            return solve(pocket.program, clock, mip_rel_gap=0.0, mip_abs_gap=gap, presolve="off")

        for pocket, found in zip(pockets, in_parallel(cheapest, pockets)):
            if found.found and found.bound + pocket.offset > gap:
                statuses[pocket.columns], loss = found.x, loss + found.bound + pocket.offset
        return np.where(market.is_status, statuses, np.nan), loss


def _pockets(own: Subproblems, duals: Array, limits: FlowLimits, worth: Array) -> Iterator[Pocket]:
    market, (rows, level) = own.market, _without_flows(own, limits)

    # Participants are taken whole, and the grid's columns each by itself.
    of_grid = market.owner == market.grid_block
    part = np.where(of_grid, market.grid_block + of_grid.cumsum(), market.owner)
    touched = abs(rows) @ picking(part, part[-1] + 1) > 0
    is_unit = np.r_[~market.convex[:-1], np.zeros(part[-1] + 1 - market.grid_block, bool)]
    local = touched @ (1 * is_unit) <= LOCAL
    rows, level, worth, touched = rows[local], level[local], worth[local], touched[local]
    joins = sparse.block_array([[None, touched], [touched.T, None]])
    of_row, of_part = np.split(connected_components(joins, directed=False)[1], [len(level)])

    cost = -market.margins(duals) * ~of_grid - rows.T @ worth
    best = np.r_[own.respond(duals).best_profit[:-1], np.zeros(len(is_unit) - market.grid_block)]
    for number in np.intersect1d(of_row, of_part[is_unit]):
        mine, columns = of_row == number, np.flatnonzero(of_part[part] == number)
        own_rows = (of_part[market.row_owner] == number) & (market.row_owner < market.grid_block)
        program = replace(market.program.part(columns, own_rows), cost=cost[columns])
        program = program.with_rows(rows[mine][:, columns], -np.inf, level[mine])
        yield Pocket(columns, program, best[of_part == number].sum() + worth[mine] @ level[mine])


def _without_flows(own: Subproblems, limits: FlowLimits) -> tuple[Matrix, Array]:
    """The limits as rows·x ≤ level on the market's other columns."""
    whole, at = own.market.whole, own.grid.at
    assert whole.grid_index is not None
    flows, laws = whole.grid_index.flows, whole.grid_index.laws
    shift = ShiftFactors(whole.matrix[laws[0]][:, flows[0]])
    rows = limits.matrix @ picking(np.arange(at.start, at.stop), whole.size)
    on_flows, others = rows[:, flows.ravel()], np.ones(whole.size)
    others[flows] = 0
    rows = Matrix(
        (
            rows - shift.carried(on_flows, whole.matrix[laws.ravel()].multiply(others).tocsr())
        ).multiply(others)
    )
    rows.data[abs(rows.data) < NO_FACTOR] = 0
    rows.eliminate_zeros()
    return rows, limits.level - on_flows @ shift.flows(whole.row_lower[laws.ravel()])
