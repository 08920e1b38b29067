"""Primal heuristics that take the convex hull for their relaxation.

A status is settled if every schedule in the hull's convex combination agrees on it, and so do the
best responses to slightly higher and lower prices. Fixing the settled statuses leaves a small
sub-MIP, as in RENS (Berthold, 2014). Once there is an incumbent, only those that it shares are
fixed, as in RINS (Danna, Rothberg and Le Pape, 2005).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mchp_pypsa.errors import InfeasibleError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, WITH_SUB_MIPS
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.incumbent import HEURISTIC_NODES, Incumbent
from mchp_pypsa.solve.clearing.pockets import Pockets
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration, DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems

# Open statuses, up to which plain branching beats HiGHS's heuristics: without an incumbent, and
# from one.
FEW_OPEN, MODERATELY_MANY_OPEN = 200, 2000
# The shares by which prices are moved to see which statuses are settled. The narrow sub-MIP is
# quick, and its answer then makes the wide one quick too.
NARROW, WIDE = 0.01, 0.05
STEP_SHARE = 0.5  # of the time left, for each step, so that every later step gets some
POCKET_ROUNDS = 3  # Committing some pockets moves the prices, and so may bring others to light.
POCKET_GAP = 0.1  # of clearing's gap, which the pockets' own searches may leave open
# On the prices, in turn, to draw more units in until the rounded commitment is feasible.
PREMIUMS = (0.0, 0.1, 0.5, 3.0)


@dataclass(frozen=True)
class Relaxation:
    """A market in which some statuses may be fixed, and its convex hull."""

    subproblems: Subproblems
    hull: DualSolution


def open_statuses(market: Market, program: Program) -> int:
    return int((market.is_status & (program.lower < program.upper)).sum())


def find_incumbent(
    subproblems: Subproblems, fixing: ReducedCostFixing, incumbent: Incumbent
) -> None:
    market = subproblems.market
    relaxation = _commit_pockets(Relaxation(subproblems, fixing.hull), incumbent)

    def search(name: str, spread: float, whole_units: bool = False, **options: Any) -> None:
        program = _sub_mip(relaxation, incumbent, spread, whole_units)
        if incumbent.best is None and open_statuses(market, program) <= FEW_OPEN:
            options = {**BRANCH_ONLY, "mip_max_nodes": HEURISTIC_NODES}
        incumbent.improve(name, program, incumbent.clock.share(STEP_SHARE), **options)

    if relaxation.hull.mix:
        # With so few statuses open the centre is quick, and rounds to a far better first dispatch.
        search("narrow sub-MIP", NARROW, mip_find_analytic_centre=True)
    if relaxation.hull.mix and not incumbent.done:
        left_to_prove = open_statuses(market, fixing.remaining(incumbent)[0])
        if incumbent.best is None or left_to_prove > MODERATELY_MANY_OPEN:
            search("wide sub-MIP", WIDE)  # The last MILP will be too large to improve on this one.
        elif incumbent.far_from_bound:
            # A unit's whole run may have to move, which the root node's heuristics find soonest.
            search("sub-MIP of whole units", WIDE, True, **WITH_SUB_MIPS, mip_max_nodes=1)
        else:  # The last MILP will be small and can finish the work, so a brief look is enough.
            search("wide sub-MIP", WIDE, **BRANCH_ONLY, mip_max_nodes=HEURISTIC_NODES // 10)
    if incumbent.best is None:
        with stage("rounding") as running:
            _round_up(relaxation, incumbent)
            running.facts = incumbent.figures


def _sub_mip(
    relaxation: Relaxation, incumbent: Incumbent, spread: float, whole_units: bool
) -> Program:
    """With `whole_units`, a unit with any open status is open in all snapshots."""
    market = relaxation.subproblems.market
    settled, statuses = _settled_statuses(relaxation, spread)
    if incumbent.best is not None:
        settled &= statuses == incumbent.best.x
    if whole_units:
        settled &= market.by_block(market.is_status & ~settled)[market.owner] == 0
    return market.whole.fixing(settled, statuses[settled])


def _settled_statuses(relaxation: Relaxation, spread: float) -> tuple[Array, Array]:
    """By column: whether it is a settled status, and its value if so."""
    subproblems, hull = relaxation.subproblems, relaxation.hull
    market = subproblems.market
    nearby = [
        subproblems.respond(hull.duals * (1 + side * spread), ~market.convex).x for side in (-1, 1)
    ]
    least, most = np.min(nearby, axis=0), np.max(nearby, axis=0)
    for schedule in hull.mix:
        at = market.columns(schedule.block)
        least[at] = np.minimum(least[at], schedule.x)
        most[at] = np.maximum(most[at], schedule.x)
    return market.is_status & (least == most), least


def _commit_pockets(original: Relaxation, incumbent: Incumbent) -> Relaxation:
    """Fix the pockets' statuses, and solve the convex hull again. This also raises the bound."""
    subproblems = original.subproblems
    market = subproblems.market
    index = market.whole.grid_index
    if not original.hull.converged or index is None or not index.has_ptdfs:
        return original
    share = max(incumbent.target.relative * POCKET_GAP, tol.DUAL_GAP)
    pockets = Pockets(subproblems.grid, share * tol.money_size(original.hull.value))
    clock = incumbent.clock.share(STEP_SHARE)
    current = original
    with stage("pockets") as running:
        for _ in range(POCKET_ROUNDS):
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


def _round_up(relaxation: Relaxation, incumbent: Incumbent) -> None:
    """A dispatch without a search: whatever is on in any of the hull's schedules stays on."""
    subproblems, hull = relaxation.subproblems, relaxation.hull
    market = subproblems.market
    lower = np.full(market.program.size, -np.inf)
    for schedule in hull.mix:
        at = market.columns(schedule.block)
        lower[at] = np.where(market.is_status[at] & (schedule.x > 0.5), 1.0, lower[at])
    for premium in PREMIUMS:
        incumbent.check_time()
        margins = market.margins(hull.duals * (1 + premium))
        x = subproblems.best(margins, ~market.convex, (lower, np.full(len(lower), np.inf))).x
        if (found := solve(market.whole.at_integers(x))).optimal:
            incumbent.take_dispatched(found)
            return
