"""Why no witness holds a schedule: the paper's technological and economic infeasibility.

If some feasible dispatch has the schedule, the cause is economic. If one has it only without the
grid's limits, the cause is the grid. Otherwise it is the balance.
"""

from dataclasses import replace

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.rules.modified.definition.variable_bounds import without_commitment
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solution import Status
from mchp_pypsa.solve.backend.solver import solve


def reason(market: Market, cleared: Array, block: int, x: Array, clock: Clock) -> Reason:
    """For a schedule that is known to be in no witness. `market` is the witnesses'."""
    at = market.columns(block)
    likely = cleared.copy()
    likely[at] = x
    own = np.flatnonzero(market.is_volume[at])
    volumes = at.start + own, x[own] - tol.SAME_VOLUME, x[own] + tol.SAME_VOLUME
    with_schedule = market.whole.bounding(*volumes)
    # The relaxation comes first, since it mostly shows infeasibility far sooner.
    feasible = _feasible(without_commitment(market).bounding(*volumes), likely, clock)
    feasible = feasible and _feasible(with_schedule, likely, clock)
    if feasible is not False:
        return Reason.UNECONOMIC if feasible else Reason.UNKNOWN
    if not (market.owner == market.grid_block).any():
        return Reason.BALANCE
    feasible = _feasible(_on_copper_plate(market, with_schedule), likely, clock)
    return Reason.UNKNOWN if feasible is None else Reason.GRID if feasible else Reason.BALANCE


def _on_copper_plate(market: Market, program: Program) -> Program:
    """Without the grid's limits and losses."""
    of_grid = market.owner == market.grid_block
    dropped = np.zeros(len(program.row_lower), bool)
    dropped[market.own_rows(market.grid_block)] = True
    if index := program.grid_index:  # With PTDFs, it is quicker to keep the voltage law.
        dropped[index.kirchhoff_rows[index.kirchhoff_rows >= 0]] = False
    unlimited = replace(
        program.without_contingencies(),
        lower=np.where(of_grid, -np.inf, program.lower),
        upper=np.where(of_grid, np.inf, program.upper),
    )
    return unlimited.part(slice(None), ~dropped).fixing(of_grid & market.is_loss, 0.0)


def _feasible(program: Program, likely: Array, clock: Clock) -> bool | None:
    """None if that is not found out. The statuses of `likely` are tried first."""
    program = replace(program, cost=0 * program.cost)
    is_milp = program.integer.any()
    try:
        if is_milp and solve(program.at_integers(likely), clock, presolve="on").found:
            return True
        found = solve(program.relaxed(), clock)
        if found.found and is_milp:
            found = solve(program, clock, mip_max_improving_sols=1)
    except SolverError:
        return None
    return True if found.found else False if found.status is Status.INFEASIBLE else None
