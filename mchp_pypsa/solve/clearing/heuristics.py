"""The primal heuristics that start from the convex hull: rounding up, diving, and sub-MIPs."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import P_MIN, STATUS
from mchp_pypsa.runtime.clock import Clock, overtime
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.presets import BRANCH_ONLY, WITH_SUB_MIPS
from mchp_pypsa.solve.backend.solution import Solution, Status, no_solution
from mchp_pypsa.solve.clearing.diving import dive, strong_branching_dive
from mchp_pypsa.solve.clearing.incumbent import LENGTHY, STEP_SHARE, Incumbent
from mchp_pypsa.solve.clearing.pockets import commit_pockets
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation
from mchp_pypsa.solve.clearing.tight_milp import HEURISTIC_NODES

# Open statuses, up to which plain branching finds a dispatch sooner than HiGHS's heuristics.
FEW_OPEN = 200
MANY_OPEN = 300  # from which a dive with strong branching repays its time
MANY_FREE = 20_000  # columns, from which a root node with its heuristics takes over ten seconds
# In the units of runtime/effort.py: the work after which a sub-MIP ends, and a dive.
SUB_MIP_WORK, DIVE_WORK, STRONG_DIVE_WORK = 7.0, 20.0, 11.0
GRID_SUB_MIP_WORK = 30.0  # since dense rows make each iteration count for more
MUCH_OF_THE_GAP = 1 / 3
# The shares by which prices are moved to see which statuses are settled. The narrow sub-MIP is
# quick, and its answer then makes the wide one quick too.
NARROW, WIDE = 0.01, 0.05
# For each fractional status: those that a dive with strong branching leaves open. With half as
# many, it often ends by shedding load.
ROOM_TO_DIVE = 9
# On the prices, in turn, to draw more units in until the rounded commitment is feasible.
PREMIUMS = (0.1, 0.5, 3.0)


def find_incumbent(
    relaxation: Relaxation, fixing: ReducedCostFixing, incumbent: Incumbent
) -> Solution | None:
    """Returns a dearer dispatch from a dive, if any, as a second start for the later search."""
    market, dived = relaxation.market, None
    large = market.program.size > LENGTHY
    if large:  # The neighbourhood search mends this sooner than one large sub-MIP finds better.
        _round_up(relaxation, incumbent)
    if relaxation.hull.mix and large and market.program.grid_index:
        _search_large_grid(relaxation, incumbent)
    elif relaxation.hull.mix and incumbent.best is None:
        relaxation = commit_pockets(relaxation, incumbent)
        dived = _search_narrowly(relaxation, incumbent)
        _search_widely(relaxation, fixing, incumbent)
    if not large:
        _round_up(relaxation, incumbent)
    for premium in PREMIUMS:
        _round_up(relaxation, incumbent, premium)
    if incumbent.best is None:
        # Without a dispatch there is no result, so this may go on past clearing's time.
        incumbent.check_time()
        incumbent.keep(_dive(relaxation, incumbent, market.whole, overtime(), math.inf))
    return dived if dived and incumbent.value < dived.value < math.inf else None


def _search_large_grid(original: Relaxation, incumbent: Incumbent) -> None:
    """A MILP here may search for minutes under too few limits, so a dive comes first."""
    if has_dived := incumbent.best is None:
        incumbent.keep(_dive_narrowly(original, incumbent))
    if incumbent.done:
        return
    relaxation = commit_pockets(original, incumbent)
    if not incumbent.done and (relaxation is not original or not has_dived):
        incumbent.keep(_dive_narrowly(relaxation, incumbent))
    # Where pockets explain much of the gap, the original hull is a poor guide to neighbourhoods.
    explained = incumbent.bound - original.hull.value
    if not incumbent.done and explained > MUCH_OF_THE_GAP * (incumbent.value - original.hull.value):
        clock = incumbent.clock.share(STEP_SHARE)
        incumbent.improve("narrow sub-MIP", relaxation.sub_mip(NARROW), clock, GRID_SUB_MIP_WORK)


def _search_narrowly(relaxation: Relaxation, incumbent: Incumbent) -> Solution | None:
    """The narrow sub-MIP if it is small, or else dives. Returns the dearer of two dives."""
    narrow = relaxation.sub_mip(NARROW)
    if needs_strong_branching(relaxation):  # Then a quick dive is enough to begin with.
        incumbent.keep(_dive(relaxation, incumbent, narrow, incumbent.clock, DIVE_WORK))
    elif incumbent.market.open_statuses(narrow) <= FEW_OPEN and not _has_many_free(narrow):
        _search(incumbent, "narrow sub-MIP", narrow)
    else:
        return _dive_on_both_cores(relaxation, incumbent)
    if incumbent.best is None:
        incumbent.keep(_dive_narrowly(relaxation, incumbent))
    return None


def _dive_on_both_cores(relaxation: Relaxation, incumbent: Incumbent) -> Solution:
    found = in_parallel(
        partial(_dive, relaxation, incumbent, clock=incumbent.clock, work=DIVE_WORK),
        (relaxation.sub_mip(NARROW, whole_units=True), relaxation.sub_mip(NARROW)),
    )
    cheaper, dearer = sorted(found, key=lambda each: each.value)
    incumbent.keep(cheaper)
    return dearer


def needs_strong_branching(relaxation: Relaxation) -> bool:
    """Whether so many statuses are open that rounding them in batches ends far from the optimum."""
    market = relaxation.market
    if market.program.size > LENGTHY:  # Its hundreds of solves would take minutes.
        return False
    if market.program.grid_index:  # Under lazy flow limits, a second fractional dive gains more.
        return False
    return market.open_statuses(relaxation.sub_mip(NARROW)) > MANY_OPEN


def dive_with_strong_branching(
    relaxation: Relaxation,
    fixing: ReducedCostFixing,
    incumbent: Incumbent,
    join: Callable[[float], None],
) -> Solution:
    """`join` is told the work done, and takes in the dispatches of a search that runs beside it.

    The dive ends as soon as it cannot improve on those.
    """
    market, x = relaxation.market, relaxation.x
    fractional = int((abs(x - x.round())[market.is_status] > tol.FEASIBILITY).sum())
    program = fixing.nearest_the_margin(x, ROOM_TO_DIVE * fractional)

    def cutoff() -> float:
        join(spent.work)
        return -math.inf if incumbent.done else incumbent.value

    method = partial(strong_branching_dive, weight=_committed_energy(market), cutoff=cutoff)
    with metering() as spent:
        return _dive(relaxation, incumbent, program, incumbent.clock, STRONG_DIVE_WORK, method)


def _committed_energy(market: Market) -> Array:
    """By column: a status's minimum output, times the snapshots for which a switch holds."""
    units, energy = market.units, np.zeros(market.program.size)
    held = np.minimum(units.min_up, units.min_down).clip(min=1)
    energy[market.unit_columns(STATUS)] = abs(units.limits[:, P_MIN]) * held[:, None]
    return energy + tol.FEASIBILITY  # so that the other integer columns go by their distance


def needs_small_steps(fixing: ReducedCostFixing, incumbent: Incumbent) -> bool:
    """Whether one wide sub-MIP would be too slow to mend the incumbent, however few its statuses.

    That is so where each status comes with many continuous variables, such as reserve products.
    """
    return incumbent.best is not None and _has_many_free(fixing.remaining(incumbent)[0])


def _has_many_free(program: Program) -> bool:
    return bool((program.lower < program.upper).sum() > MANY_FREE)


def _search_widely(relaxation: Relaxation, fixing: ReducedCostFixing, incumbent: Incumbent) -> None:
    if incumbent.done or (incumbent.best and not fixing.leaves_few(incumbent)):
        return  # Then the neighbourhood search does this work.
    if needs_small_steps(fixing, incumbent):
        return
    # A unit's whole run may have to move, which the root node's heuristics find soonest.
    whole_units = incumbent.best is not None and incumbent.far_from_bound
    program = relaxation.sub_mip(WIDE, incumbent.best, whole_units)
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


def _dive_narrowly(relaxation: Relaxation, incumbent: Incumbent) -> Solution:
    """Over the units that have an open status, in all snapshots, to leave the dive room."""
    program = relaxation.sub_mip(NARROW, whole_units=True)
    method = partial(dive, cutoff=incumbent.value)
    return _dive(relaxation, incumbent, program, incumbent.clock, DIVE_WORK, method)


def _dive(
    relaxation: Relaxation,
    incumbent: Incumbent,
    program: Program,
    clock: Clock,
    work: float,
    method: Callable[[Program, Array, Clock], Solution] = dive,
) -> Solution:
    """It does not hand its dispatch to the incumbent, so that two can run side by side."""
    found = no_solution(Status.STOPPED)
    with stage("diving", **program.dimensions) as running, metering(work) as spent:
        with suppress(SolverError):
            found = method(incumbent.milp.tightened(program), relaxation.x, clock)
        running.facts = {"cost": found.value * relaxation.market.scale.money, "work": spent.work}
    return found


def _round_up(relaxation: Relaxation, incumbent: Incumbent, premium: float = 0.0) -> None:
    """A first dispatch without a search: whatever is on in any of the hull's schedules stays on."""
    if incumbent.best is not None:
        return
    incumbent.check_time()
    market, hull = relaxation.market, relaxation.hull
    lower = np.full(market.program.size, -np.inf)
    for schedule in hull.mix:
        at = market.columns(schedule.block)
        lower[at] = np.where(market.is_status[at] & (schedule.x > 0.5), 1.0, lower[at])
    committed = lower, np.full(len(lower), np.inf)
    with stage("rounding") as running:
        margins = market.margins(hull.duals * (1 + premium))
        if (found := relaxation.dispatch_at(margins, committed)).optimal:
            incumbent.take_rounded(found)
        running.facts = incumbent.figures
