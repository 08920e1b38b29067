"""The steps by which the central dispatch (1, 5) is found and proved.

1. The convex hull's dual value is a lower bound on cost, and usually a far better one than the
   LP's.
2. Primal heuristics around the hull's solution give an incumbent.
3. In a large market, a neighbourhood search improves that, at first beside a dive with strong
   branching if many statuses are open. Time windows may raise the bound.
4. Reduced-cost fixing removes most statuses, and branch and bound over the rest closes the gap.
   The neighbourhood search goes on beside it.

Each step is limited by its work, and not by the clock. So with no gap given, the search ends by
itself once the gap is unlikely to narrow, at the same place however fast the machine is.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.market import Dispatch, Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, WITH_SUB_MIPS, Options
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.clearing.gap import GapTarget
from mchp_pypsa.solve.clearing.heuristics import (
    dive_with_strong_branching,
    find_incumbent,
    needs_small_steps,
    needs_strong_branching,
)
from mchp_pypsa.solve.clearing.incumbent import HEURISTIC_GAP, LENGTHY, Incumbent
from mchp_pypsa.solve.clearing.neighbourhood_search import NeighbourhoodSearch, Patience
from mchp_pypsa.solve.clearing.reduced_cost_fixing import MODERATELY_MANY_OPEN, ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation
from mchp_pypsa.solve.clearing.time_windows import TimeWindows, repaired
from mchp_pypsa.solve.dual.column_generation import DualSolution
from mchp_pypsa.solve.subproblems.best_response import Subproblems

HULL_SHARE = 0.6  # of the time, so that some is left for finding a dispatch
# Searches without aggregation. The second is for a solver whose guessed gap proved too wide.
PLAIN_SEARCHES = 2
# Of the neighbourhood search: by default, and toward a gap that the user has asked for.
BRIEF, PERSISTENT = Patience(2, 0.03, 6), Patience(4, 0.01, math.inf)
WHILE_QUICK = Patience(2, 0.1, 5)  # before a branch and bound that may finish the work
ONE_ROUND = Patience(1, math.inf, 1)
# Open statuses, and participants' free columns, from which the default's work would not get past
# the root node.
TOO_MANY_OPEN, TOO_MANY_FREE = 8000, 150_000


def clear(
    subproblems: Subproblems,
    solve_hull: Callable[[Clock], DualSolution],
    mip_gap: float | None,
    solver: MilpSolver,
    clock: Clock,
) -> Dispatch:
    """Once time is up, the search goes on only until it has a feasible dispatch."""
    target = GapTarget(mip_gap, absolute=solver.absolute_gap)
    incumbent = Incumbent(subproblems, target, solver, clock)
    if solved_at_once(subproblems.market):
        incumbent.solve_exactly()
        return incumbent.dispatch()
    fixing = search = None
    with suppress(SolverError):  # the prices only speed the search up
        hull = solve_hull(clock.share(HULL_SHARE))
        incumbent.target = replace(target, hull_value=hull.value)
        incumbent.raise_bound(hull.value)
        fixing = ReducedCostFixing(subproblems, hull, clock)
        relaxation = Relaxation(subproblems, hull)
        other_start = find_incumbent(relaxation, fixing, incumbent)
        _improve_on_rounding(relaxation, fixing, incumbent)
        search = _narrow_the_gap(relaxation, fixing, incumbent, other_start)
    try:
        _close_the_gap(incumbent, fixing, search)
    except SolverError:
        if incumbent.best is None:
            raise
    return incumbent.dispatch()


def solved_at_once(market: Market) -> bool:
    """Whether the optimum is cheap enough to find by one MILP, whatever gap is asked for."""
    return market.has_few_statuses


def _improve_on_rounding(
    relaxation: Relaxation, fixing: ReducedCostFixing, incumbent: Incumbent
) -> None:
    """Rounding up can meet a given gap and be far from the best, all of which would be uplift."""
    target = incumbent.target
    if not (target.given and relaxation.hull.mix and incumbent.is_rounded and incumbent.done):
        return
    incumbent.target = replace(target, given=target.given * HEURISTIC_GAP)
    try:
        if not incumbent.done:
            NeighbourhoodSearch(relaxation, fixing, incumbent, None).run(ONE_ROUND)
    finally:
        incumbent.target = target


def _narrow_the_gap(
    relaxation: Relaxation,
    fixing: ReducedCostFixing,
    incumbent: Incumbent,
    other_start: Solution | None,
) -> NeighbourhoodSearch | None:
    """For a market in which one branch and bound would move neither end of the gap for long."""
    if incumbent.best is None or incumbent.done or not relaxation.hull.mix:
        return None
    few_statuses = relaxation.market.program.size <= LENGTHY and fixing.leaves_few(incumbent)
    if few_statuses and not needs_small_steps(fixing, incumbent):
        return None
    search = NeighbourhoodSearch(relaxation, fixing, incumbent, other_start)
    if needs_strong_branching(relaxation):
        with search.beside(incumbent.best) as join:
            incumbent.keep(dive_with_strong_branching(relaxation, fixing, incumbent, join))
    if few_statuses:
        search.run(WHILE_QUICK)
        return search
    search.run(BRIEF if incumbent.target.given is None else PERSISTENT)
    if incumbent.far_from_bound and not incumbent.done:
        with stage("time windows") as running:
            _use_time_windows(relaxation, incumbent, incumbent.best, search)
            running.facts = incumbent.figures
    return search


def _use_time_windows(
    relaxation: Relaxation, incumbent: Incumbent, best: Solution, search: NeighbourhoodSearch
) -> None:
    """They raise the bound, and their commitment may lead out of the search's local optimum."""
    if not (windows := TimeWindows(relaxation, incumbent.clock).bound(best, incumbent.bound)):
        return
    incumbent.raise_bound(windows.bound)
    if not incumbent.done:
        other = repaired(relaxation, windows.x, best.value - incumbent.bound, incumbent.clock)
        search.keep_and_cross(other)
    search.cross_with(windows.x)


def _close_the_gap(
    incumbent: Incumbent, fixing: ReducedCostFixing | None, search: NeighbourhoodSearch | None
) -> None:
    """Aggregation is a relaxation, so a search without it follows if that leaves the gap open."""
    if not incumbent.done:
        _branch_and_bound(incumbent, fixing, aggregate=True, search=search)
    for _ in range(PLAIN_SEARCHES):
        if incumbent.done:
            return
        before = incumbent.value, incumbent.bound
        _branch_and_bound(incumbent, fixing, aggregate=False)
        if before == (incumbent.value, incumbent.bound):
            return


def _is_too_large(market: Market, program: Program) -> bool:
    free = market.is_participant[market.owner] & (program.lower < program.upper)
    return market.open_statuses(program) > TOO_MANY_OPEN or free.sum() > TOO_MANY_FREE


def _branch_and_bound(
    incumbent: Incumbent,
    fixing: ReducedCostFixing | None,
    aggregate: bool,
    search: NeighbourhoodSearch | None = None,
) -> None:
    market, best = incumbent.market, incumbent.best
    program, elsewhere = fixing.remaining(incumbent) if fixing else (market.whole, math.inf)
    if best and incumbent.is_frugal and _is_too_large(market, program):
        incumbent.gave_up = True
        return
    name = "closing MILP" + " without aggregation" * (not aggregate)
    if best and search and incumbent.measures_work:
        # The other core seeks dispatches. HiGHS's own heuristics do work that goes unseen.
        with search.beside(best) as join:
            incumbent.prove(name, program, elsewhere, aggregate, join, **BRANCH_ONLY)
        return
    options: Options = {}
    if best and market.open_statuses(program) <= MODERATELY_MANY_OPEN:
        options = WITH_SUB_MIPS if incumbent.far_from_bound else BRANCH_ONLY
    incumbent.prove(name, program, elsewhere, aggregate, **options)
