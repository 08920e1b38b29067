"""Best responses under own constraints (2, 7): each block's most profitable schedule."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import NoScheduleError
from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Market, Responses
from mchp_pypsa.market.program import FEASIBLE, Program, uncrossed
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.highs import EXACT, Solution, Status
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.network import GridSubproblem
from mchp_pypsa.solve.subproblems.order_closed_form import SingleDecisions
from mchp_pypsa.solve.subproblems.unit_dp import schedule_units

INDIFFERENT = 1e-9  # a margin this small is rounding, however large the capacity
JOB = 3000  # units times snapshots: enough to outweigh handing the job to a thread
REMEMBERED = 3  # answers for all blocks: a rule and its settlement ask at the same prices
MILP_SECONDS = 60.0  # after which a block's profit is bounded rather than found


class Subproblems:
    """Every block's own constraints, as its opportunity set."""

    def __init__(self, market: Market, closed_forms: bool = True) -> None:
        self.market, self._single = market, SingleDecisions(market)
        self.decides_once = self._single.blocks & closed_forms
        self._unit = np.full(market.block_count, -1)
        self._unit[market.unit_blocks] = np.arange(len(market.unit_blocks))
        curved = market.by_block(market.program.square_columns) > 0
        self.bounds_only = market.convex & (np.diff(market.row_starts) == 0) & ~curved
        self._programs: dict[int, Program] = {}
        self._latest: dict[bytes, Responses] = {}  # by duals
        self.grid = GridSubproblem(market)

    @property
    def on_unit_dp(self) -> Array:
        return self._unit >= 0

    def program(self, block: int) -> Program:
        if block not in self._programs:
            self._programs[block] = self.market.block(block)
        return self._programs[block]

    def respond(self, duals: Array, blocks: Array | None = None) -> Responses:
        """Raises InfeasibleError for a block that has no schedule at all."""
        if blocks is None and (known := self._latest.get(duals.tobytes())):
            return known
        best = self.best(self.market.margins(duals), blocks)
        for block in marked(best.best_profit == -np.inf):
            name = self.market.name(block)
            error = NoScheduleError(
                f"The market is infeasible: no schedule meets the limits of {name}."
            )
            error.participant = name
            raise error
        if blocks is None:
            self._latest = dict([*self._latest.items(), (duals.tobytes(), best)][-REMEMBERED:])
        return best

    def best(
        self,
        margins: Array,
        blocks: Array | None = None,
        within: tuple[Array, Array] | None = None,
    ) -> Responses:
        """The most of margins·x for the chosen blocks, optionally within further bounds.

        The profit is -inf where no schedule fits, and inf where there is no limit to it.
        """
        market, program = self.market, self.market.program
        blocks = np.ones(market.block_count, bool) if blocks is None else blocks
        lower, upper = program.lower, program.upper
        if within is not None:
            upper = np.minimum(upper, within[1])
            lower = uncrossed(np.maximum(lower, within[0]), upper)
        program = replace(program, cost=-margins, lower=lower, upper=upper)
        x, beyond = np.zeros(program.size), np.zeros(market.block_count)

        self._schedule_units(program, np.flatnonzero(blocks & self.on_unit_dp), x, beyond)
        self._take_bounds(program, blocks & self.bounds_only, x, beyond)
        self._single.schedule(program, blocks & self.decides_once, x, beyond)
        rest = blocks & ~self.on_unit_dp & ~self.bounds_only & ~self.decides_once
        together = rest & market.convex
        together[market.grid_block] = False
        if together.sum() > 1:
            columns = together[market.owner]
            found = solve(program.part(columns, together[market.row_owner]))
            if found.optimal:
                x[columns], rest = found.x, rest & ~together
        apart = marked(rest)
        solved = in_parallel(lambda block: self._solve(program, block), apart)
        for block, found in zip(apart, solved):
            if found.found:
                x[market.columns(block)] = found.x
                beyond[block] = 0.0 if found.optimal else found.value - found.bound
            else:
                beyond[block] = -found.bound
        exact = all(found.status is not Status.STOPPED for found in solved)
        return Responses(x, market.by_block(margins * x) + beyond, exact)

    @cached_property
    def twin(self) -> Array:
        """By block: the first block that is the same in every respect."""
        market, program = self.market, self.market.program
        coupling, first = sparse.csc_array(market.coupling), dict[bytes, int]()
        twin = np.arange(market.block_count)
        for unit, block in enumerate(market.unit_blocks):
            at = market.columns(block)
            entries = slice(coupling.indptr[at.start], coupling.indptr[at.stop])
            parts = [field[unit] for field in market.units[1:]]
            parts += [market.units.columns[unit] >= 0, np.diff(coupling.indptr[at.start : at.stop])]
            parts += [program.cost[at], program.lower[at], program.upper[at]]
            parts += [coupling.indices[entries], coupling.data[entries]]
            twin[block] = first.setdefault(b"".join(part.tobytes() for part in parts), block)
        return twin

    def _schedule_units(self, program: Program, blocks: Array, x: Array, beyond: Array) -> None:
        def schedule(some: Array) -> None:
            units, bounds = self.market.units, (program.lower, program.upper)
            feasible = schedule_units(units, self._unit[some], program.cost, *bounds, x)
            beyond[some[~feasible]] = -np.inf

        size = JOB // len(self.market.hours) + 1
        in_parallel(schedule, (blocks[k : k + size] for k in range(0, len(blocks), size)))

    def _take_bounds(self, program: Program, blocks: Array, x: Array, beyond: Array) -> None:
        at = np.flatnonzero(blocks[self.market.owner])
        margin, lower, upper = -program.cost[at], program.lower[at], program.upper[at]
        wanted, idle = np.where(margin > 0, upper, lower), np.clip(0, lower, upper)
        endless = np.isinf(wanted)
        x[at] = np.where(endless | (abs(margin) <= INDIFFERENT), idle, wanted)
        beyond[self.market.owner[at[endless & (abs(margin) > FEASIBLE)]]] = np.inf
        beyond[self.market.owner[at[lower > upper]]] = -np.inf

    def _solve(self, whole: Program, block: int) -> Solution:
        at = self.market.columns(block)
        own = self.program(block)
        program = replace(own, cost=whole.cost[at], lower=whole.lower[at], upper=whole.upper[at])
        if block == self.market.grid_block and self.grid.is_plain(program):
            return self.grid.cheapest(program.cost)
        if self.market.convex[block]:
            return solve(program)
        return solve(program, Clock(MILP_SECONDS), **EXACT)
