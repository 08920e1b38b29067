"""Primal heuristics that take the convex hull for their relaxation.

A status is settled if every schedule in the hull's convex combination agrees on it, and so do the
best responses to slightly higher and lower prices. Fixing the settled statuses leaves a small
sub-MIP, as in RENS (Berthold, 2014). Once there is an incumbent, only those that it shares are
fixed, as in RINS (Danna, Rothberg and Le Pape, 2005). `diving` rounds the same open statuses by
linear programs alone.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any

import numpy as np

from mchp_pypsa.errors import InfeasibleError, SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock, overtime
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, WITH_SUB_MIPS
from mchp_pypsa.solve.backend.solution import Solution, Status, no_solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing.diving import dive
from mchp_pypsa.solve.clearing.incumbent import LENGTHY, Incumbent
from mchp_pypsa.solve.clearing.pockets import Pockets
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.tight_milp import HEURISTIC_NODES, TightMilp
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration, DualSolution
from mchp_pypsa.solve.dual.combination import mean_schedule
from mchp_pypsa.solve.subproblems.best_response import Subproblems

# Open statuses, up to which plain branching finds a dispatch sooner than HiGHS's heuristics.
FEW_OPEN = 200
SUB_MIP_WORK = 10.0  # in the units of runtime/effort.py, after which a sub-MIP ends
# The shares by which prices are moved to see which statuses are settled. The narrow sub-MIP is
# quick, and its answer then makes the wide one quick too.
NARROW, WIDE = 0.01, 0.05
SLOW_DIVE = 250_000  # variables, from which the sub-MIP would have to wait for a dive beside it
WORTH_A_DIVE = 0.002  # a gap below which a dive seldom finds a cheaper dispatch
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


def find_incumbent(
    subproblems: Subproblems, fixing: ReducedCostFixing, incumbent: Incumbent
) -> None:
    market = subproblems.market
    relaxation = Relaxation(subproblems, fixing.hull)
    if fixing.hull.mix and market.program.grid_index and market.program.size > LENGTHY:
        _search_large_grid(relaxation, incumbent)
    elif fixing.hull.mix:
        relaxation = _commit_pockets(relaxation, incumbent)
        _search_narrowly(relaxation, incumbent)
        _search_widely(relaxation, fixing, incumbent)
    if incumbent.best is None:
        _round_up(relaxation, incumbent, PREMIUMS)
    if incumbent.best is None:
        # Without a dispatch there is no result, so this may go on past clearing's time.
        incumbent.check_time()
        incumbent.keep(_dive(relaxation, incumbent.milp, overtime(), market.whole))


def _search_large_grid(original: Relaxation, incumbent: Incumbent) -> None:
    """A MILP here may search for minutes under too few limits, so a dive takes its place."""
    _round_up(original, incumbent, PREMIUMS[:1])
    if has_dived := incumbent.best is None:
        incumbent.keep(_dive(original, incumbent.milp, incumbent.clock))
    if incumbent.done:
        return
    relaxation = _commit_pockets(original, incumbent)
    poor = incumbent.value - incumbent.bound > WORTH_A_DIVE * tol.money_size(incumbent.bound)
    if poor and not incumbent.done and (relaxation is not original or not has_dived):
        incumbent.keep(_dive(relaxation, incumbent.milp, incumbent.clock, cutoff=incumbent.value))


def _search_narrowly(relaxation: Relaxation, incumbent: Incumbent) -> None:
    """The narrow sub-MIP, and if that is large, a dive on the other core."""
    program = _sub_mip(relaxation, None, NARROW)
    finished = Event()

    def search() -> Solution:
        # With so few statuses open the centre is quick, and rounds to a far better first dispatch.
        _search(incumbent, "narrow sub-MIP", program, mip_find_analytic_centre=True)
        if incumbent.target.met(incumbent.value, incumbent.bound):
            finished.set()
        return no_solution(Status.STOPPED)

    if incumbent.market.open_statuses(program) <= FEW_OPEN or program.size > SLOW_DIVE:
        search()
        if incumbent.best is None:
            incumbent.keep(_dive(relaxation, incumbent.milp, incumbent.clock))
        return
    beside = partial(_dive, relaxation, incumbent.milp, incumbent.clock, unwanted=finished)
    jobs: list[Callable[[], Solution]] = [search, beside]
    try:
        dived = in_parallel(lambda job: job(), jobs)[1]
        if not finished.is_set():
            incumbent.keep(dived)
            incumbent.dived = dived if dived.found else None
    finally:
        finished.set()  # so that an error in the search ends the dive too


def _search_widely(relaxation: Relaxation, fixing: ReducedCostFixing, incumbent: Incumbent) -> None:
    if incumbent.done or (incumbent.best and not fixing.leaves_few(incumbent)):
        return  # Then the neighbourhood search does this work.
    # A unit's whole run may have to move, which the root node's heuristics find soonest.
    whole_units = incumbent.best is not None and incumbent.far_from_bound
    program = _sub_mip(relaxation, incumbent.best, WIDE, whole_units)
    if incumbent.best is None:
        _search(incumbent, "wide sub-MIP", program)
    elif whole_units:
        _search(incumbent, "sub-MIP of whole units", program, **WITH_SUB_MIPS, mip_max_nodes=1)
    else:  # The last MILP will be small and can finish the work, so a brief look is enough.
        brief = HEURISTIC_NODES // 10
        _search(incumbent, "wide sub-MIP", program, **BRANCH_ONLY, mip_max_nodes=brief)


def _search(incumbent: Incumbent, name: str, program: Program, **options: Any) -> None:
    if incumbent.best is None and incumbent.market.open_statuses(program) <= FEW_OPEN:
        options = {**BRANCH_ONLY, "mip_max_nodes": HEURISTIC_NODES}
    incumbent.improve(name, program, incumbent.clock.share(STEP_SHARE), SUB_MIP_WORK, **options)


def _dive(
    relaxation: Relaxation,
    milp: TightMilp,
    clock: Clock,
    program: Program | None = None,
    cutoff: float = np.inf,
    unwanted: Event | None = None,
) -> Solution:
    """By default over the units that have an open status, in all snapshots, to leave it room."""
    market = relaxation.subproblems.market
    program = program or _sub_mip(relaxation, None, NARROW, whole_units=True)
    guess = mean_schedule(market, relaxation.hull.mix)
    found = no_solution(Status.STOPPED)
    with stage("diving", **program.dimensions) as running, suppress(SolverError):
        found = dive(milp.tightened(program), guess, clock, cutoff, unwanted)
        running.facts["cost"] = found.value * market.scale.money
    return found


def _sub_mip(
    relaxation: Relaxation, best: Solution | None, spread: float, whole_units: bool = False
) -> Program:
    """With `whole_units`, a unit with any open status is open in all snapshots."""
    market = relaxation.subproblems.market
    settled, statuses = _settled_statuses(relaxation, spread)
    if best is not None:
        settled &= statuses == best.x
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


def _round_up(relaxation: Relaxation, incumbent: Incumbent, premiums: tuple[float, ...]) -> None:
    """A dispatch without a search: whatever is on in any of the hull's schedules stays on."""
    subproblems, hull = relaxation.subproblems, relaxation.hull
    market = subproblems.market
    lower = np.full(market.program.size, -np.inf)
    for schedule in hull.mix:
        at = market.columns(schedule.block)
        lower[at] = np.where(market.is_status[at] & (schedule.x > 0.5), 1.0, lower[at])
    committed = lower, np.full(len(lower), np.inf)
    with stage("rounding") as running:
        for premium in premiums:
            incumbent.check_time()
            margins = market.margins(hull.duals * (1 + premium))
            x = subproblems.best(margins, ~market.convex, committed).x
            if (found := solve(market.whole.at_integers(x))).optimal:
                incumbent.take_dispatched(found)
                break
        running.facts = incumbent.figures
