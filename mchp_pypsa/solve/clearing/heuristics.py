"""The primal heuristics that start from the convex hull: rounding up, diving, and sub-MIPs."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import P_MIN, STATUS
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.clearing.diving import dive, strong_branching_dive
from mchp_pypsa.solve.clearing.incumbent import Incumbent
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation

# For each fractional status: those that a dive with strong branching leaves open. With half as
# many, it often ends by shedding load.
ROOM_TO_DIVE = 9


def round_up(relaxation: Relaxation, incumbent: Incumbent, premium: float = 0.0) -> None:
    """A first dispatch without a search: whatever is on in any of the hull's schedules stays on.

    A `premium` on the prices draws more units in.
    """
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


def dive_in(
    program: Program,
    relaxation: Relaxation,
    incumbent: Incumbent,
    clock: Clock,
    work: float,
    method: Callable[[Program, Array, Clock], Solution] | None = None,
) -> None:
    method = method or partial(dive, cutoff=incumbent.value)
    with stage("diving", **program.dimensions) as running, metering(work) as spent:
        with suppress(SolverError):
            incumbent.keep(method(incumbent.milp.tightened(program), relaxation.x, clock))
        running.facts = incumbent.figures | {"work": spent.work}


def dive_with_strong_branching(
    relaxation: Relaxation,
    fixing: ReducedCostFixing,
    incumbent: Incumbent,
    work: float,
    join: Callable[[float], None],
) -> None:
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
        dive_in(program, relaxation, incumbent, incumbent.clock, work, method)


def _committed_energy(market: Market) -> Array:
    """By column: a status's minimum output, times the snapshots for which a switch holds."""
    units, energy = market.units, np.zeros(market.program.size)
    held = np.minimum(units.min_up, units.min_down).clip(min=1)
    energy[market.unit_columns(STATUS)] = abs(units.limits[:, P_MIN]) * held[:, None]
    return energy + tol.FEASIBILITY  # so that the other integer columns go by their distance
