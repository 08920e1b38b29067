"""Spatial decomposition behind binding limits: committing each load or generation pocket apart.

A pocket is a few units that alone bear on some of the grid's limits. The convex hull often commits
them in part, which leaves a wide gap to any real dispatch.

At given prices, a dispatch costs the dual value, plus each participant's lost profit (4), plus each
limit's shadow price times its unused room. No term is negative. So the least that the terms of one
pocket can add up to, under its own limits, raises the lower bound on cost, and the commitment that
attains it is a good one. One search over all pockets would take the product of their times.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.errors import InfeasibleError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.ptdf import Ptdf
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.incumbent import STEP_SHARE, Incumbent
from mchp_pypsa.solve.clearing.relaxation import Relaxation
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration
from mchp_pypsa.solve.subproblems.best_response import Subproblems
from mchp_pypsa.solve.subproblems.flow_limits import FlowLimits
from mchp_pypsa.solve.subproblems.network import GridSubproblem

MOST_UNITS = 8  # with a PTDF on a limit, up to which that limit's MILP is quick
ROUNDS = 3  # Committing some pockets moves the prices, and so may bring others to light.
OPEN_SHARE = 0.1  # of clearing's gap, which the pockets' own searches may leave open


@dataclass(frozen=True)
class Pocket:
    columns: Array  # the market's
    program: Program
    offset: float  # its cost plus this is what the pocket adds to the dual value


class Pockets:
    """Those behind the limits that have had a shadow price at any of the prices so far."""

    def __init__(self, grid: GridSubproblem, gap: float) -> None:
        """`gap` is the money that all their searches together may leave open."""
        self._grid, self._gap = grid, gap
        self._priced = grid.limits.contingencies(np.empty(0, int))

    def commit(self, subproblems: Subproblems, duals: Array, clock: Clock) -> tuple[Array, float]:
        """The statuses of the pockets that add to the dual value, NaN elsewhere, and what they add.

        `subproblems` may be those of the market with some statuses fixed.
        """
        market = subproblems.market
        statuses = np.full(market.program.size, np.nan)
        index = market.whole.grid_index
        if index is None or not index.has_ptdfs or not (rent := self._grid.maximum_rent(duals)):
            return statuses, 0.0
        self._priced += rent.limits
        limits = rent.limits + self._grid.limits.in_all_snapshots(self._priced)
        limit_duals = np.r_[rent.duals, np.zeros(len(limits.level) - len(rent.duals))]
        pockets = list(_pockets(subproblems, duals, limits, limit_duals))
        gap = self._gap / max(len(pockets), 1)

        def cheapest(pocket: Pocket) -> Solution:
            return solve(pocket.program, clock, mip_rel_gap=0.0, mip_abs_gap=gap, presolve="off")

        added = 0.0
        for pocket, found in zip(pockets, in_parallel(cheapest, pockets)):
            if found.found and found.bound + pocket.offset > gap:
                statuses[pocket.columns] = found.x
                added = added + found.bound + pocket.offset
        return np.where(market.is_status, statuses, np.nan), added


def commit_pockets(original: Relaxation, incumbent: Incumbent) -> Relaxation:
    """Fix the pockets' statuses, and solve the convex hull again. This also raises the bound."""
    subproblems = original.subproblems
    market = subproblems.market
    index = market.whole.grid_index
    if not original.hull.converged or index is None or not index.has_ptdfs:
        return original
    share = max(incumbent.target.relative * OPEN_SHARE, tol.DUAL_GAP)
    pockets = Pockets(subproblems.grid, share * tol.money_size(original.hull.value))
    clock = incumbent.clock.share(STEP_SHARE)
    current = original
    with stage("pockets") as running:
        for _ in range(ROUNDS):
            # A bound must come from the original market, though any prices will do for it.
            duals = current.hull.duals
            statuses, added = pockets.commit(subproblems, duals, clock)
            if added:
                incumbent.raise_bound(market.dual_value(duals, subproblems.respond(duals)) + added)
            if current is not original:
                statuses = pockets.commit(current.subproblems, duals, clock)[0]
            if not (fixed := ~np.isnan(statuses)).any():
                break
            program = current.subproblems.market.program.fixing(fixed, statuses[fixed])
            fewer = Subproblems(replace(market, program=program))
            fewer.grid = subproblems.grid  # with the flows that it knows
            dual = ColumnGeneration(
                fewer.grid, fewer.respond, market.convex, fewer.representative, fewer.on_unit_dp
            )
            try:
                hull = dual.maximise(duals, clock)
            except InfeasibleError:  # The limits elsewhere need what the pockets have switched off.
                break
            if not hull.converged:
                break
            current = Relaxation(fewer, hull)
        running.facts = incumbent.figures
    return current


def _pockets(
    subproblems: Subproblems, duals: Array, limits: FlowLimits, limit_duals: Array
) -> Iterator[Pocket]:
    """The connected components of the graph that joins local limits to what bears on them."""
    market = subproblems.market
    rows, level = _on_injections(market, limits)

    # The graph's nodes are the limits, the participants, and each of the grid's other columns.
    of_grid = market.owner == market.grid_block
    node = np.where(of_grid, market.grid_block + of_grid.cumsum(), market.owner)
    other_nodes = node[-1] + 1 - market.participant_count
    is_unit = np.r_[~market.convex[:-1], np.zeros(other_nodes, bool)]
    touches = abs(rows) @ picking(node, len(is_unit)) > 0
    local = touches @ (1 * is_unit) <= MOST_UNITS
    rows, level, limit_duals, touches = (
        each[local] for each in (rows, level, limit_duals, touches)
    )
    joins = sparse.block_array([[None, touches], [touches.T, None]])
    of_row, of_node = np.split(connected_components(joins, directed=False)[1], [len(level)])

    # Lost profit is best profit − margins·x, and the unused room's worth is duals·(level − rows·x).
    cost = -market.margins(duals) * ~of_grid - rows.T @ limit_duals
    best_profit = np.r_[subproblems.respond(duals).best_profit[:-1], np.zeros(other_nodes)]
    for number in np.intersect1d(of_row, of_node[is_unit]):
        its_limits = of_row == number
        columns = np.flatnonzero(of_node[node] == number)
        own_rows = (of_node[market.row_owner] == number) & (market.row_owner < market.grid_block)
        program = replace(market.program.part(columns, own_rows), cost=cost[columns])
        program = program.with_rows(rows[its_limits][:, columns], -np.inf, level[its_limits])
        offset = best_profit[of_node == number].sum() + limit_duals[its_limits] @ level[its_limits]
        yield Pocket(columns, program, offset)


def _on_injections(market: Market, limits: FlowLimits) -> tuple[Matrix, Array]:
    """The limits as rows·x ≤ level over the whole market, with the flows replaced by PTDFs."""
    whole = market.whole
    at = market.columns(market.grid_block)
    assert whole.grid_index is not None
    flows, kirchhoff = whole.grid_index.flows, whole.grid_index.kirchhoff_rows
    ptdf = Ptdf(whole.matrix[kirchhoff[0]][:, flows[0]])
    rows = limits.matrix @ picking(np.arange(at.start, at.stop), whole.size)
    on_flows = rows[:, flows.ravel()]
    not_flow = np.ones(whole.size)
    not_flow[flows] = 0
    injections = whole.matrix[kirchhoff.ravel()].multiply(not_flow).tocsr()
    rows = Matrix((rows - ptdf.product(on_flows, injections)).multiply(not_flow))
    rows.data[abs(rows.data) < tol.ZERO_COEFFICIENT] = 0
    rows.eliminate_zeros()
    return rows, limits.level - on_flows @ ptdf.flows(whole.row_lower[kirchhoff.ravel()])
