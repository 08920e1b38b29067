"""Why no witness holds a schedule."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Array, Program
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.highs import Status, solve


def reason(market: Market, block: int, x: Array, clock: Clock) -> Reason:
    """For a schedule that is known to be in no witness."""
    at = market.columns(block)
    volume = np.flatnonzero(market.is_volume[at])
    held = market.whole.bounding(at.start + volume, x[volume] - 1e-6, x[volume] + 1e-6)
    possible = _feasible(held, clock)
    if possible is not False:
        return Reason.UNECONOMIC if possible else Reason.UNKNOWN
    grid, limits = market.owner == market.grid, np.zeros(len(held.row_lower), bool)
    limits[: len(market.row_owner)] = market.row_owner == market.grid
    unlimited = replace(
        held, lower=np.where(grid, -np.inf, held.lower), upper=np.where(grid, np.inf, held.upper)
    ).part(slice(None), ~limits)
    unlimited = unlimited.fixing(grid & market.is_loss, 0.0)
    possible = _feasible(unlimited, clock) if grid.any() else False
    return Reason.UNKNOWN if possible is None else Reason.GRID if possible else Reason.BALANCE


def _feasible(program: Program, clock: Clock) -> bool | None:
    try:
        found = solve(program.relaxed(), clock)
        if found.found:
            found = solve(program, clock, mip_max_improving_sols=1, presolve="off")
    except SolverError:
        return None
    return True if found.found else False if found.status is Status.INFEASIBLE else None
