"""The MILPs over whole dispatches, of which the witnesses are some."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.witness import SAME
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import Cuts, Like
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.highs import EXACT, Solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems

# On these MILPs HiGHS would spend most of its time on cutting planes that do little.
QUICK: dict[str, Any] = EXACT | {
    "mip_pool_soft_limit": 1,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}


def halved(program: Program) -> list[Program]:
    """Two programs that share out its solutions, by the costly binary that is most in doubt."""
    relaxed = solve(program.relaxed())
    binary = program.integer & (program.lower == 0) & (program.upper == 1)
    if not relaxed.found or not binary.any():
        return [program]
    doubt = (abs(relaxed.x - relaxed.x.round()) + 1e-3) * (abs(program.cost) + 1) * binary
    return [program.fixing(np.array([doubt.argmax()]), value) for value in (0.0, 1.0)]


class Dispatches:
    """Every program has the market's columns first."""

    def __init__(self, own: Subproblems, cuts: Cuts, floor: Array, cap: Array) -> None:
        """`floor` and `cap` are volumes that no witness passes. Their owner may tighten them."""
        self._own, self._market, self._cuts = own, own.market, cuts
        self._floor, self._cap = floor, cap

    def program(self, like: Like | None = None, closed: bool = False) -> Program:
        """The dispatches within the cuts and the volume limits, at their true costs."""
        market, cap = self._market, self._cap + SAME
        program = self._cuts.program(closed, like)
        program = program.bounding(slice(len(cap)), self._floor - SAME, cap)
        # A cap that falls with the status makes the relaxation much tighter.
        tighter = cap[market.unit_outputs] < market.units.limits[:, u.P_MAX]
        outputs, statuses = (market.unit_columns(kind)[tighter] for kind in (u.OUTPUT, u.STATUS))
        capped = picking(statuses, program.size).multiply(cap[outputs, None])
        return program.with_rows(picking(outputs, program.size) - capped, -np.inf, 0.0)

    def earning(
        self, program: Program, block: int, margins: Array, epsilon: float
    ) -> tuple[Program, slice]:
        """For the most profit on a schedule with nearly the block's volumes, and where that is."""
        at, cost = self._market.columns(block), np.zeros(program.size)
        if not epsilon and self._set_by_volumes(block):
            cost[at] = -margins
            return replace(program, cost=cost), at
        own, volume = self._own.program(block), np.flatnonzero(self._market.is_volume[at])
        both = replace(program, cost=cost).beside(replace(own, cost=-margins))
        apart = [picking(at.start + volume, program.size), -picking(volume, own.size)]
        return both.with_rows(sparse.hstack(apart), -epsilon, epsilon), slice(program.size, None)

    def holding(self, program: Program, block: int, x: Array, slack: float, net: bool) -> Program:
        """With `net`, only the sum over its components is held."""
        if net:
            rows = self._market.readings["dispatch"][block :: self._market.participant_count]
            sums = rows[:, self._market.columns(block)] @ x
            rows = sparse.hstack([rows, Matrix((len(sums), program.size - rows.shape[1]))])
            return program.with_rows(rows, sums - slack, sums + slack)
        columns, volumes = self._volumes(block, x)
        return program.bounding(columns, volumes - slack, volumes + slack)

    def approaching(self, program: Program, block: int, x: Array) -> Program:
        """For the least distance from the schedule's volumes."""
        return replace(program, cost=0 * program.cost).drawn_to(*self._volumes(block, x), 1.0)

    def solve(self, program: Program, clock: Clock, **options: Any) -> Solution:
        """Starts and stops follow from the statuses, and it is quicker not to branch on them."""
        integer, options = program.integer.copy(), QUICK | options
        for kind in (u.START, u.STOP):
            integer[self._market.unit_columns(kind)] = False
        found = solve(replace(program, integer=integer), clock, **options)
        if not found.found:
            return found
        x = np.where(program.integer, found.x.round(), found.x)
        if abs(x - found.x).max() > SAME:
            return solve(program, clock, **options)
        return replace(found, x=x)

    def _volumes(self, block: int, x: Array) -> tuple[Array, Array]:
        at = self._market.columns(block)
        volume = self._market.is_volume[at]
        return np.arange(at.start, at.stop)[volume], x[volume]

    def _set_by_volumes(self, block: int) -> bool:
        """Whether the block's volumes decide its statuses, and all else that it is paid for."""
        market, at = self._market, self._market.columns(block)
        if market.coupling[:, at][:, ~market.is_volume[at]].nnz:
            return False
        least = market.units.limits[market.unit_blocks == block, u.P_MIN]
        return bool(market.convex[block] or (least.size and (least > SAME).all()))
