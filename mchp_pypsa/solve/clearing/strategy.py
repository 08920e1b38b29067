"""The central dispatch (1, 5), found with the help of convex hull prices."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mchp_pypsa.errors import InfeasibleError, SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Dispatch, money_size
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.highs import LEAN, NEIGHBOURHOODS
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.incumbent import NODES, GapTarget, Search
from mchp_pypsa.solve.clearing.pockets import Pockets
from mchp_pypsa.solve.clearing.reduced_cost_fixing import Reach
from mchp_pypsa.solve.dual.column_generation import CONVERGED, Dual, DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems

SMALL = 100  # statuses, up to which the optimum is cheap enough to find whatever the gap
# Statuses in doubt, up to which branching beats heuristics: without a dispatch, and from one.
FEW, MODERATE = 200, 2000
# A status is in doubt if moving all prices by this share changes it. Narrow first, being quicker.
NARROW, WIDE = 0.01, 0.05
FAR = 0.01  # a gap from which the dispatch, and not only its bound, is likely to be poor
HULL_SHARE = 0.6  # of the time, so that some is left for finding a dispatch
POCKET_ROUNDS = 3
PREMIUMS = (0.0, 0.1, 0.5, 3.0)  # on the prices, in turn, that draw more units in


def is_small(own: Subproblems) -> bool:
    return bool(own.market.is_status.sum() <= SMALL)


def clear(
    own: Subproblems,
    hull: Callable[[Clock], DualSolution],
    given: float | None,
    solver: MilpSolver,
    clock: Clock,
) -> Dispatch:
    """Once time is up, the search goes on only until it has a feasible dispatch."""
    goal = GapTarget(given, absolute=solver.absolute_gap)
    search, reach = Search(own, goal, solver, clock), None
    if is_small(own):
        search.exhaust()
        return search.dispatch()
    with suppress(SolverError):  # the prices only speed the search up
        prices = hull(clock.share(HULL_SHARE))
        search.goal, search.bound = replace(goal, hull=prices.value), prices.value
        reach = Reach(own, prices)
        _find(own, reach, search)
    try:
        _close_the_gap(own, reach, search)
    except SolverError:
        if search.best is None:
            raise
    return search.dispatch()


def _find(own: Subproblems, reach: Reach, search: Search) -> None:
    """A good dispatch, among those that keep the statuses on which the hull leaves no doubt."""
    rest, guide = _past_the_pockets(own, reach.hull, search)
    market = rest.market

    def undecided(spread: float, all_day: bool = False) -> Program:
        settled, statuses = _settled_statuses(rest, guide, spread)
        if search.best is not None:
            settled &= statuses == search.best.x
        if all_day:
            settled &= market.by_block(market.is_status & ~settled)[market.owner] == 0
        return market.whole.fixing(settled, statuses[settled])

    def explore(program: Program, **options: Any) -> None:
        if search.best is None and _in_doubt(own, program) <= FEW:
            options = {**LEAN, "mip_max_nodes": NODES}
        search.explore(program, search.clock.share(0.5), **options)

    if guide.mix:
        # With so few statuses open the centre is quick, and rounds to a far better first dispatch.
        explore(undecided(NARROW), mip_find_analytic_centre=True)
    if guide.mix and not search.done:
        if search.best is None or _in_doubt(own, reach.within(search)[0]) > MODERATE:
            explore(undecided(WIDE))
        elif _is_far(search):
            # A unit's whole run may have to move, which the root's heuristics find sooner.
            explore(undecided(WIDE, all_day=True), **LEAN | NEIGHBOURHOODS, mip_max_nodes=1)
        else:
            explore(undecided(WIDE), **LEAN, mip_max_nodes=NODES // 10)
    if search.best is None:
        _round(rest, guide, search)


def _close_the_gap(own: Subproblems, reach: Reach | None, search: Search) -> None:
    """A further round is needed only if fleets, or a guess at the gap, fell short."""
    for summed in (True, False, False):
        if search.done:
            return
        program, outside = reach.within(search) if reach else (own.market.whole, math.inf)
        options: dict[str, Any] = {}
        if search.best is not None and _in_doubt(own, program) <= MODERATE:
            options = LEAN | NEIGHBOURHOODS if _is_far(search) else LEAN
        before = search.value, search.bound
        search.prove(program, outside, summed, **options)
        if not summed and before == (search.value, search.bound):
            return


def _is_far(search: Search) -> bool:
    return search.value - search.bound > FAR * money_size(search.value)


def _in_doubt(own: Subproblems, program: Program) -> int:
    return int((own.market.is_status & (program.lower < program.upper)).sum())


def _past_the_pockets(
    own: Subproblems, hull: DualSolution, search: Search
) -> tuple[Subproblems, DualSolution]:
    """The market with its pockets committed, and its convex hull. Also raises the search's bound.

    What the pockets no longer give raises the prices, and so may fill other pockets.
    """
    rest, guide, clock = own, hull, search.clock.share(0.5, "committing pockets")
    pockets = Pockets(own, max(search.goal.gap / 10, CONVERGED) * money_size(hull.value))
    for _ in range(POCKET_ROUNDS if hull.converged else 0):
        statuses, loss = pockets.commit(own, guide.duals, clock)
        if loss:
            best = own.respond(guide.duals).best_profit.sum()
            search.bound = max(search.bound, guide.duals @ own.market.demand - best + loss)
        if rest is not own:
            statuses = pockets.commit(rest, guide.duals, clock)[0]
        if not (fixed := ~np.isnan(statuses)).any():
            break
        fewer = Subproblems(
            replace(own.market, program=rest.market.program.fixing(fixed, statuses[fixed]))
        )
        fewer.grid = own.grid  # with what it knows of likely flows
        dual = Dual(own.grid, fewer.respond, own.market.convex, fewer.twin, own.on_unit_dp)
        try:
            found = dual.maximise(guide.duals, clock, select=False)
        except InfeasibleError:  # The other limits need what the pockets would rather not give.
            break
        if not found.converged:
            break
        rest, guide = fewer, found
    return rest, guide


def _round(own: Subproblems, hull: DualSolution, search: Search) -> None:
    """A dispatch without a search, in case time runs out: more is committed until it fits."""
    market, integer = own.market, own.market.program.integer
    on = np.full(market.program.size, -np.inf)
    for share in hull.mix:
        at = market.columns(share.block)
        on[at] = np.where(market.is_status[at] & (share.x > 0.5), 1.0, on[at])
    for premium in PREMIUMS:
        search.check_time()
        margins = market.margins(hull.duals * (1 + premium))
        x = own.best(margins, ~market.convex, (on, np.full(len(on), np.inf))).x
        if (found := solve(market.whole.fixing(integer, x[integer]).relaxed())).optimal:
            search.best = search.rounded = found
            return


def _settled_statuses(own: Subproblems, hull: DualSolution, spread: float) -> tuple[Array, Array]:
    """Where the hull's mix and the best responses to nearby prices agree, and on what."""
    market = own.market
    nearby = [own.respond(hull.duals * (1 + side * spread), ~market.convex).x for side in (-1, 1)]
    least, most = np.min(nearby, axis=0), np.max(nearby, axis=0)
    for share in hull.mix:
        at = market.columns(share.block)
        least[at], most[at] = np.minimum(least[at], share.x), np.maximum(most[at], share.x)
    return market.is_status & (least == most), least
