"""The high-point relaxation of the bilevel program: all feasible dispatches, within the cuts.

It drops the lower level's optimality, so the witnesses are among its solutions, and its bounds hold
for them. Every program here has the market's columns first.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import CutPool, Neighbourhood
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.presets import EXACT, Options
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems

# On these MILPs HiGHS would spend most of its time on cutting planes that do little.
QUICK: Options = EXACT | {
    "mip_pool_soft_limit": 1,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
LEAST_FRACTION = 1e-3  # so that cost alone picks the binary if the relaxation is integral


def branches(program: Program) -> list[Program]:
    """The two children of the root, by the binary that is most fractional, weighted by its cost."""
    relaxed = solve(program.relaxed())
    binary = program.integer & (program.lower == 0) & (program.upper == 1)
    if not relaxed.found or not binary.any():
        return [program]
    fraction = abs(relaxed.x - relaxed.x.round()) + LEAST_FRACTION
    chosen = np.argmax(fraction * (abs(program.cost) + 1) * binary)
    return [program.fixing(np.array([chosen]), value) for value in (0.0, 1.0)]


class RelaxedMilp:
    def __init__(self, subproblems: Subproblems, cuts: CutPool, floor: Array, cap: Array) -> None:
        """`floor` and `cap` are volumes that no witness passes. Their owner may tighten them."""
        self._subproblems, self._market = subproblems, subproblems.market
        self._cuts, self._floor, self._cap = cuts, floor, cap

    def program(self, within: Neighbourhood | None = None, closed: bool = False) -> Program:
        """The dispatches within the cuts and the volume limits, at their true costs."""
        market = self._market
        floor, cap = self._floor - tol.SAME_VOLUME, self._cap + tol.SAME_VOLUME
        program = self._cuts.program(closed, within).bounding(slice(len(cap)), floor, cap)
        # p ≤ cap·u is far tighter in the linear relaxation than p ≤ cap.
        tighter = cap[market.unit_outputs] < market.units.limits[:, u.P_MAX]
        outputs, statuses = (market.unit_columns(kind)[tighter] for kind in (u.OUTPUT, u.STATUS))
        capped = picking(statuses, program.size).multiply(cap[outputs, None])
        return program.with_rows(picking(outputs, program.size) - capped, -np.inf, 0.0)

    def for_profit(
        self, program: Program, block: int, margins: Array, epsilon: float
    ) -> tuple[Program, slice]:
        """For the most profit within ε of the block's volumes (13), and where that schedule is.

        Unless the volumes settle it, the schedule is a second copy of the block's columns.
        """
        at = self._market.columns(block)
        cost = np.zeros(program.size)
        if not epsilon and self._settled_by_volumes(block):
            cost[at] = -margins
            return replace(program, cost=cost), at
        copy = replace(self._subproblems.program(block), cost=-margins)
        volumes = np.flatnonzero(self._market.is_volume[at])
        apart = [picking(at.start + volumes, program.size), -picking(volumes, copy.size)]
        both = replace(program, cost=cost).beside(copy)
        return both.with_rows(sparse.hstack(apart), -epsilon, epsilon), slice(program.size, None)

    def holding(self, program: Program, block: int, x: Array, room: float, net: bool) -> Program:
        """With the schedule's volumes, or with `net` only their sum over the block's components."""
        if net:
            rows = self._market.readings["dispatch"][block :: self._market.participant_count]
            sums = rows[:, self._market.columns(block)] @ x
            rows = sparse.hstack([rows, Matrix((len(sums), program.size - rows.shape[1]))])
            return program.with_rows(rows, sums - room, sums + room)
        columns, volumes = self._volumes(block, x)
        return program.bounding(columns, volumes - room, volumes + room)

    def for_distance(self, program: Program, block: int, x: Array) -> Program:
        """For the least distance from the schedule's volumes."""
        return replace(program, cost=0 * program.cost).drawn_to(*self._volumes(block, x), 1.0)

    def solve(self, program: Program, clock: Clock, **options: Any) -> Solution:
        """A cut may make a start or stop fractional. Only then are those branched on too."""
        options = QUICK | options
        found = solve(self._market.with_continuous_switches(program), clock, **options)
        if not found.found:
            return found
        x = program.rounded(found.x)
        if abs(x - found.x).max() > tol.FEASIBILITY:
            return solve(program, clock, **options)
        return replace(found, x=x)

    def _volumes(self, block: int, x: Array) -> tuple[Array, Array]:
        at = self._market.columns(block)
        is_volume = self._market.is_volume[at]
        return np.arange(at.start, at.stop)[is_volume], x[is_volume]

    def _settled_by_volumes(self, block: int) -> bool:
        """Whether the block's volumes decide its statuses, and all else that it is paid for."""
        market = self._market
        at = self._market.columns(block)
        if (market.is_coupled[at] & ~market.is_volume[at]).any():
            return False
        p_min = market.units.limits[market.unit_blocks == block, u.P_MIN]
        return bool(market.convex[block] or (p_min.size and (p_min > tol.SAME_VOLUME).all()))
