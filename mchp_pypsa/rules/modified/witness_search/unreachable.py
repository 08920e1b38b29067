"""Why no witness holds a schedule."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.rules.modified.witness_search.lp_rounding import without_commitment
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.highs import Status
from mchp_pypsa.solve.backend.solver import solve


def reason(market: Market, cleared: Array, block: int, x: Array, clock: Clock) -> Reason:
    """For a schedule that is known to be in no witness. `market` is the witnesses'."""
    at, likely = market.columns(block), cleared.copy()
    likely[at] = x
    volume = np.flatnonzero(market.is_volume[at])
    volumes = at.start + volume, x[volume] - 1e-6, x[volume] + 1e-6
    held = market.whole.bounding(*volumes)
    possible = _feasible(without_commitment(market).bounding(*volumes), likely, clock)
    possible = possible and _feasible(held, likely, clock)
    if possible is not False:
        return Reason.UNECONOMIC if possible else Reason.UNKNOWN
    grid, limits = market.owner == market.grid_block, np.zeros(len(held.row_lower), bool)
    limits[: len(market.row_owner)] = market.row_owner == market.grid_block
    if held.grid_index:  # With shift factors, it is quicker to keep the voltage law.
        limits[held.grid_index.laws[held.grid_index.laws >= 0]] = False
    unlimited = replace(
        held.without_contingencies(),
        lower=np.where(grid, -np.inf, held.lower),
        upper=np.where(grid, np.inf, held.upper),
    ).part(slice(None), ~limits)
    unlimited = unlimited.fixing(grid & market.is_loss, 0.0)
    possible = _feasible(unlimited, likely, clock) if grid.any() else False
    return Reason.UNKNOWN if possible is None else Reason.GRID if possible else Reason.BALANCE


def _feasible(program: Program, likely: Array, clock: Clock) -> bool | None:
    """The statuses of `likely` are tried first."""
    program, integer = replace(program, cost=0 * program.cost), program.integer
    fixed = program.fixing(integer, likely[integer]).relaxed()
    try:
        if integer.any() and solve(fixed, clock, presolve="on").found:
            return True
        found = solve(program.relaxed(), clock)
        if found.found and integer.any():
            found = solve(program, clock, mip_max_improving_sols=1)
    except SolverError:
        return None
    return True if found.found else False if found.status is Status.INFEASIBLE else None
