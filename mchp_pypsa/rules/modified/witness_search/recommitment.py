"""A dispatch of a large grid that holds given schedules, with all other units free to make room.

This is relax-and-fix. One linear program draws the targets to their schedules, at a small cost on
each status that changes. A MILP with no objective commits the few units that it leaves in part.
The linear program then dispatches that commitment.
"""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.presets import Options
from mchp_pypsa.solve.backend.solver import solve

# A commitment that the relaxation nearly gives is found at once, or not at all.
FIRST_FOUND: Options = {"mip_max_improving_sols": 1, "mip_max_nodes": 50}


def relax_and_fix(
    market: Market, program: Program, x: Array, pull: Array, likely: Array, clock: Clock
) -> Array | None:
    """`program` is the whole market's, and `likely` a point near its solution.

    `pull` is by block: the cost of a MW away from x, or zero for a block that is no target.
    """
    size, weights = program.size, pull[market.owner] * market.is_volume
    drawn = program.drawn_to(np.flatnonzero(weights), x[weights > 0], weights[weights > 0])
    near = np.r_[likely, np.zeros(drawn.size - size)]
    if not (found := solve(drawn.relaxed(), clock, near)).optimal:
        return None
    relaxed = found.x[:size]
    in_part = market.by_block(program.integer & (abs(relaxed - relaxed.round()) > tol.ROUNDING)) > 0
    if in_part.any():
        misses = market.by_block(market.is_volume & (abs(relaxed - x) > tol.SAME_VOLUME)) > 0
        held = (weights > 0) & ~(in_part | misses)[market.owner]
        held |= program.integer & ~in_part[market.owner]
        rest = replace(program, cost=np.zeros(size)).fixing(held, program.rounded(relaxed)[held])
        whole = solve(market.with_continuous_switches(rest), clock, **FIRST_FOUND)
        if not whole.found:
            return None
        found = solve(
            drawn.at_integers(np.r_[program.rounded(whole.x), near[size:]]), clock, found.x
        )
    return program.rounded(found.x[:size]) if found.optimal else None
