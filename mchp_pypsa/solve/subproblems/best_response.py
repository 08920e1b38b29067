"""The pricing subproblems (2, 7): each block's most profitable schedule under own constraints."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import NoScheduleError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Market, Responses
from mchp_pypsa.market.program import Program, uncrossed
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solution import Solution, Status
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.network import GridSubproblem
from mchp_pypsa.solve.subproblems.order_closed_form import SingleDecisions
from mchp_pypsa.solve.subproblems.unit_dp import schedule_units

JOB_SIZE = 3000  # units times snapshots: enough to outweigh handing the job to a thread
REMEMBERED = 3  # answers for all blocks: a rule and its settlement ask at the same prices
MILP_SECONDS = 60.0  # after which a block's profit is bounded rather than found


class Subproblems:
    """Every block's own constraints X_i, as its opportunity set.

    The methods that solve a group of blocks write their schedules into `x`. Into `unproved` they
    write by how much the best profit may lie above that schedule's: -inf where no schedule fits.
    """

    def __init__(self, market: Market, closed_forms: bool = True) -> None:
        self.market = market
        self.grid = GridSubproblem(market)
        self._orders = SingleDecisions(market)
        self._unit = np.full(market.block_count, -1)
        self._unit[market.unit_blocks] = np.arange(len(market.unit_blocks))
        # By block: how it is solved. Any other takes a linear program or a MILP.
        self.on_unit_dp = self._unit >= 0
        self.in_closed_form = self._orders.blocks & closed_forms
        quadratic = market.by_block(market.program.square_columns) > 0
        self.bounds_only = market.convex & (np.diff(market.row_starts) == 0) & ~quadratic
        self._programs: dict[int, Program] = {}
        self._latest: dict[bytes, Responses] = {}  # by duals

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
        x = np.zeros(program.size)
        unproved = np.zeros(market.block_count)

        self._by_unit_dp(program, np.flatnonzero(blocks & self.on_unit_dp), x, unproved)
        self._at_bounds(program, blocks & self.bounds_only, x, unproved)
        self._orders.schedule(program, blocks & self.in_closed_form, x, unproved)
        rest = blocks & ~self.on_unit_dp & ~self.bounds_only & ~self.in_closed_form
        exact = self._by_solver(program, rest, x, unproved)
        return Responses(x, market.by_block(margins * x) + unproved, exact)

    @cached_property
    def representative(self) -> Array:
        """By block: the first unit that is identical to it, at the same bus, or else itself."""
        market, program = self.market, self.market.program
        coupling = sparse.csc_array(market.coupling)
        first: dict[bytes, int] = {}
        representative = np.arange(market.block_count)
        for unit, block in enumerate(market.unit_blocks):
            at = market.columns(block)
            entries = slice(coupling.indptr[at.start], coupling.indptr[at.stop])
            parts = [field[unit] for field in market.units[1:]]
            parts += [market.units.columns[unit] >= 0, np.diff(coupling.indptr[at.start : at.stop])]
            parts += [program.cost[at], program.lower[at], program.upper[at]]
            parts += [coupling.indices[entries], coupling.data[entries]]
            description = b"".join(part.tobytes() for part in parts)
            representative[block] = first.setdefault(description, block)
        return representative

    def _by_unit_dp(self, program: Program, blocks: Array, x: Array, unproved: Array) -> None:
        def schedule(some: Array) -> None:
            feasible = schedule_units(
                self.market.units, self._unit[some], program.cost, program.lower, program.upper, x
            )
            unproved[some[~feasible]] = -np.inf

        size = JOB_SIZE // len(self.market.hours) + 1
        in_parallel(schedule, (blocks[k : k + size] for k in range(0, len(blocks), size)))

    def _at_bounds(self, program: Program, blocks: Array, x: Array, unproved: Array) -> None:
        """Blocks without rows: each column goes to the bound that pays, or if neither, to zero."""
        owner = self.market.owner
        at = np.flatnonzero(blocks[owner])
        margin = -program.cost[at]
        lower, upper = program.lower[at], program.upper[at]
        wanted = np.where(margin > 0, upper, lower)
        unbounded = np.isinf(wanted)
        idle = unbounded | (abs(margin) <= tol.ROUNDING)
        x[at] = np.where(idle, np.clip(0, lower, upper), wanted)
        unproved[owner[at[unbounded & (abs(margin) > tol.SAME_PRICE)]]] = np.inf
        unproved[owner[at[lower > upper]]] = -np.inf

    def _by_solver(self, program: Program, blocks: Array, x: Array, unproved: Array) -> bool:
        """The convex participants share one linear program. False if any MILP was cut short."""
        market = self.market
        together = blocks & market.convex & market.is_participant
        if together.sum() > 1:
            columns = together[market.owner]
            found = solve(program.part(columns, together[market.row_owner]))
            if found.optimal:
                x[columns] = found.x
                blocks = blocks & ~together
        apart = marked(blocks)
        solved = in_parallel(lambda block: self._solve(program, block), apart)
        for block, found in zip(apart, solved):
            if found.found:
                x[market.columns(block)] = found.x
                unproved[block] = 0.0 if found.optimal else found.value - found.bound
            else:
                unproved[block] = -found.bound
        return all(found.status is not Status.STOPPED for found in solved)

    def _solve(self, whole: Program, block: int) -> Solution:
        at = self.market.columns(block)
        own = self.program(block)
        program = replace(own, cost=whole.cost[at], lower=whole.lower[at], upper=whole.upper[at])
        if block == self.market.grid_block and self.grid.is_plain(program):
            return self.grid.cheapest(program.cost)
        if self.market.convex[block]:
            return solve(program)
        return solve(program, Clock(MILP_SECONDS), **EXACT)
