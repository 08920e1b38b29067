"""A program whose ratings and contingency limits are lazy constraints.

Linear programs go by `constraint_generation`. HiGHS has no callback for lazy constraints in branch
and bound, so a MILP is searched under the limits that are active, and searched again if its answer
violates another. Every answer has been screened against all limits.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock, overtime
from mchp_pypsa.solve.backend.constraint_generation import LazyConstraints, Violations
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.highs import Highs
from mchp_pypsa.solve.backend.presets import DUAL_SIMPLEX
from mchp_pypsa.solve.backend.ptdf_model import PtdfModel
from mchp_pypsa.solve.backend.solution import Solution, Status, Stop, no_solution

# The limits or columns of a snapshot that are added in the first round. Those few mostly relieve
# the other violations too.
FIRST_BATCH = 4
SIFTED_BATCH = 32  # columns, after sifting: a move in prices brings many offers back at once
# Bounds, in turn, on an unbounded relaxation, whose solution then shows which limits would end it.
ARTIFICIAL_BOUNDS = (1e3, 1e5, 1e7)
# MW, about a unit's minimum output. A limit with less room in the LP may well bind in the MILP.
NEARLY_BINDING = 25.0
# Of the cost. If new rows raise it by so much, they are likely to need columns that are inactive.
SUSPICIOUS_RISE = 0.25
MOST_PTDF_ENTRIES = 30_000_000  # past which the formulation with flows is quicker


class LazyLimits:
    """A `Model` whose callers see only their own rows.

    For constraint generation, a contingency limit has its own number, and an inactive row r of the
    PTDF model the number −1 − r.
    """

    def __init__(
        self, program: Program, offset: float, milp_solver: MilpSolver | None, **options: Any
    ) -> None:
        assert program.grid_index is not None
        self._index = program.grid_index
        self._offset = offset
        self._milp_solver = milp_solver
        self._options: dict[str, Any] = {}
        self._integer = np.flatnonzero(program.integer)
        self._callers_rows = np.arange(len(program.row_lower))
        self._contingency_rows: dict[int, int] = {}  # by the number of a limit that was added
        self._lazy = LazyConstraints()
        self._stop: Stop | None = None
        self._last_x = np.empty(0)
        self.sifts = False
        # A cost on flows means the grid's own subproblem. At arbitrary prices a limit binds there
        # for nearly every bus, so PTDFs are given up much sooner.
        flows = self._index.flows
        self._most_entries = MOST_PTDF_ENTRIES
        if program.cost[flows].any():
            self._most_entries = min(MOST_PTDF_ENTRIES, 2 * flows.size)
        self._build(program, self._index.has_ptdfs)
        self.set_options(**options)

    def _build(self, program: Program, by_ptdfs: bool) -> None:
        flows, kirchhoff_rows = self._index.flows, self._index.kirchhoff_rows
        if not by_ptdfs:
            flows, kirchhoff_rows = flows[:, :0], kirchhoff_rows[:, :0]
        # An eliminated flow can have no bounds, so those become rows.
        lower, upper = program.lower.copy(), program.upper.copy()
        at = flows.ravel()
        at = at[np.isfinite(lower[at]) | np.isfinite(upper[at])]
        program = program.with_rows(picking(at, program.size), lower[at], upper[at])
        lower[at] = -np.inf
        upper[at] = np.inf
        program = replace(program, lower=lower, upper=upper, grid_index=None)
        self._lp = PtdfModel(program, flows, kirchhoff_rows)
        self._by_ptdfs = by_ptdfs

    # The methods of `Model`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._callers_rows), self._lp.shape[1]

    def program(self) -> Program:
        return self._lp.program()

    def option(self, name: str) -> Any:
        return self._options.get(name, self._lp.highs.option(name))

    def set_options(self, **options: Any) -> None:
        self._options |= options
        # A MILP's cutoff does not hold for a relaxation that still lacks columns.
        self._lp.highs.set_options(**{k: v for k, v in options.items() if k != "objective_bound"})

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._lp.set_costs(columns, cost)

    def set_bounds(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        self._lp.set_bounds(columns, lower, upper)

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._lp.set_row_bounds(self._callers_rows[rows], lower, upper)

    def add_columns(self, cost: Array, entries: Matrix) -> None:
        cells = entries.tocoo()
        at = self._callers_rows[cells.row], cells.col
        self._lp.add_columns(cost, Matrix((cells.data, at), shape=(self._lp.shape[0], len(cost))))

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> None:
        self._callers_rows = np.r_[self._callers_rows, self._lp.add_rows(rows, lower, upper)]

    def watch(self, stop: Stop) -> None:
        self._stop = stop

    def set_basis(self, columns: Array, rows: Array) -> None:
        lp = self._lp
        basic = np.ones(lp.shape[0], bool)
        basic[self._callers_rows[: len(rows)]] = rows
        lp.activate_rows(np.flatnonzero(~basic))
        lp.activate_columns(np.flatnonzero(columns))
        lp.highs.set_basis(columns[lp.columns], basic[lp.rows])

    def at_last_solution(self) -> tuple[Program, Array, Array, Array]:
        lp, x = self._lp, self._last_x
        basic_columns = np.zeros(lp.shape[1], bool)
        basic_rows = np.ones(lp.shape[0], bool)
        basic_columns[lp.columns], basic_rows[lp.rows] = lp.highs.basis()
        # A limit that is tight without ever having been violated can still have a price.
        tight_rows = lp.violated(x, -tol.FEASIBILITY)[0]
        own_rows = np.setdiff1d(np.r_[lp.rows, tight_rows], self._callers_rows)
        tight = self._index.violated(x, -tol.FEASIBILITY, every=True)[0]
        tight = np.setdiff1d(tight, [*self._contingency_rows])
        limits, level = self._index.contingency_rows(tight, len(x))
        kept = np.r_[self._callers_rows, own_rows]
        program = lp.program().part(slice(None), kept).with_rows(limits, -np.inf, level)
        index = replace(self._index, contingencies=None) if self._by_ptdfs else None
        basic_rows = np.r_[basic_rows[kept], np.ones(len(tight), bool)]
        return replace(program, grid_index=index), x, basic_columns, basic_rows

    def run(self, clock: Clock, start: Array | None = None) -> Solution:
        if start is not None:
            self.start_at(start)
        elif len(self._integer):
            self._lp.activate_columns(self._lp.inactive_injections())
        found = self._solve_lp(clock)
        if not found.optimal:
            return found
        if len(self._integer):
            return self._solve_milp(found, clock, start)
        if self.sifts:
            self._lp.sift(found)
        duals = {limit: found.duals[row] for limit, row in self._contingency_rows.items()}
        return replace(found, duals=found.duals[self._callers_rows], contingency_duals=duals)

    # Constraint generation

    def expect(self, x: Array) -> None:
        """Add the limits that are tight or violated at x, a likely solution."""
        x = np.r_[x, np.zeros(self.shape[1] - len(x))]
        self._lazy.add_worst(self._violations(x, -tol.FEASIBILITY), self._add, len(x))

    def start_at(self, x: Array) -> None:
        """The same, with the columns that x uses.

        Without those, the first relaxation may be infeasible, which HiGHS is slow to find out.
        """
        self._lp.activate_columns(np.flatnonzero(x))
        self.expect(x)

    def sift_in_advance(self, duals: Array, needed: Array) -> None:
        """By rough duals of the callers' first rows, which are all that plain offers stand in."""
        by_row = np.zeros(self._lp.shape[0])
        by_row[self._callers_rows[: len(duals)]] = duals
        self._lp.activate_columns(needed)
        self._lp.sift_in_advance(by_row)

    def _violations(self, x: Array, by: float = tol.SOLVER) -> Violations:
        rows, row_excess, row_flows = self._lp.violated(x, by)
        limits, excess = self._index.violated(x, by)
        flows = np.r_[row_flows, self._index.monitored_flows(limits)]
        snapshots = self._index.snapshots_of(flows) if len(flows) else flows
        return Violations(np.r_[-1 - rows, limits], np.r_[row_excess, excess], flows, snapshots)

    def _add(self, numbers: Array) -> None:
        lp = self._lp
        lp.activate_rows(-1 - numbers[numbers < 0])
        if len(limits := numbers[numbers >= 0]):
            matrix, level = self._index.contingency_rows(limits, lp.shape[1])
            added = lp.add_rows(matrix, np.full(len(level), -np.inf), level)
            self._contingency_rows.update(zip(limits.tolist(), added.tolist()))
        if lp.ptdf_entries > self._most_entries:
            self._give_up_ptdfs()

    def _give_up_ptdfs(self) -> None:
        self._build(self._lp.program(), by_ptdfs=False)
        self.set_options(**self._options)

    # Linear programs

    def _solve_lp(self, clock: Clock) -> Solution:
        """The linear relaxation under all limits, with the duals of all the PTDF model's rows."""
        rounds = _Rounds(SIFTED_BATCH if self._lp.is_sifted else FIRST_BATCH)
        relaxation = partial(self._solve_active_rows, clock, rounds)
        try:
            found = self._lazy.solve(relaxation, self._violations, self._add, FIRST_BATCH)
        except SolverError:
            if not self._by_ptdfs:
                raise
            # The PTDF rows of nearby lines can be all but dependent, which flows are not.
            self._give_up_ptdfs()
            return self._solve_lp(clock)
        if found.optimal:
            self._last_x = found.x
        return found

    def _solve_active_rows(self, clock: Clock, rounds: "_Rounds") -> Solution:
        """Column generation: the optimum over all columns, under the rows that are active."""
        after_new_rows = rounds.cost < math.inf
        suspicious = rounds.cost + SUSPICIOUS_RISE * tol.money_size(rounds.cost)
        cutoff = math.inf if len(self._integer) else self._options.get("objective_bound", math.inf)
        for_feasibility = np.empty(0, int)  # columns that were activated wholesale
        # New rows may need the rest, and HiGHS is slow to show a dense program infeasible.
        if after_new_rows:
            self._lp.activate_last_few_injections()
        while True:
            lp = self._lp
            found = self._run(clock, after_new_rows, min(cutoff, suspicious))
            if (duals := lp.highs.duals_at_cutoff()) is not None:
                # They bound the whole program's cost only if no inactive column would lower it.
                if not self._add_columns_at(lp.all_duals(duals), rounds):
                    if cutoff <= suspicious:
                        return found
                    suspicious = math.inf
                continue
            if found.status is Status.INFEASIBLE and len(columns := lp.inactive_injections()):
                lp.activate_columns(columns)
                for_feasibility = np.r_[for_feasibility, columns]
                continue
            if found.status is Status.UNBOUNDED and lp.restore_dropped_rows():
                continue
            if found.status is Status.UNBOUNDED and self._add_limits_along_ray(clock):
                after_new_rows = False
                continue
            if not found.optimal:
                return found
            if len(for_feasibility):
                lp.deactivate_columns(for_feasibility[found.x[for_feasibility] == 0], found.x)
                for_feasibility = for_feasibility[:0]
            if not self._add_columns_at(found.duals, rounds):
                self._lazy.forget(-1 - lp.drop_slack_rows(found.x))
                rounds.cost = found.value
                return found
            after_new_rows = False

    def _add_columns_at(self, duals: Array, rounds: "_Rounds") -> bool:
        """False if no inactive column has a negative reduced cost."""
        if len(columns := self._lp.attractive_columns(duals, rounds.column_batch)):
            self._lp.activate_columns(columns)
            rounds.column_batch *= 2
        return bool(len(columns))

    def _run(self, clock: Clock, after_new_rows: bool, cutoff: float = math.inf) -> Solution:
        highs = self._lp.highs
        highs.set_options(objective_bound=cutoff - self._offset - self._lp.offset)
        with highs.using(**DUAL_SIMPLEX if after_new_rows else {}):
            found = highs.run(clock)
        if not found.found:
            return found
        value = found.value + self._offset + self._lp.offset
        return replace(self._lp.expand(found), value=value, bound=value)

    def _add_limits_along_ray(self, clock: Clock) -> bool:
        """Add limits that an unbounded relaxation violates far out. False if it violates none."""
        lp = self._lp
        for far in ARTIFICIAL_BOUNDS:
            unbounded = lp.columns[np.isinf(lp.bounds(lp.columns)).any(axis=0)]
            bounds = lp.bounds(unbounded)
            lp.set_bounds(unbounded, *np.where(np.isinf(bounds), np.sign(bounds) * far, bounds))
            try:
                found = self._run(clock, after_new_rows=True)
            finally:
                lp.set_bounds(unbounded, *bounds)
            if found.found and self._lazy.add_batch(self._violations(found.x), self._add):
                return True
        return False

    # MILPs

    def _solve_milp(self, relaxed: Solution, clock: Clock, start: Array | None) -> Solution:
        """Each search bounds the cost. Its commitment is then dispatched under all limits."""
        incumbent = no_solution(Status.STOPPED)
        bound = relaxed.value
        nearly_binding = self._violations(relaxed.x, -NEARLY_BINDING)
        self._lazy.add_worst(nearly_binding, self._add, 2 * FIRST_BATCH)
        while True:
            found = self._branch_and_bound(clock, incumbent.x if incumbent.found else start)
            if found.status is Status.INFEASIBLE and not incumbent.found:
                return found
            bound = max(bound, found.bound)
            if not found.found:
                return replace(incumbent, bound=min(bound, incumbent.value))
            if not self._lazy.add_worst(self._violations(found.x), self._add, FIRST_BATCH):
                best = min(found, incumbent, key=lambda each: each.value)
                return replace(best, status=found.status, bound=bound)
            repaired = self._redispatch(found.x, clock if incumbent.found else overtime())
            if repaired.value < min(incumbent.value, self.option("objective_bound")):
                incumbent = replace(incumbent, x=repaired.x, value=repaired.value)
            gap = max(self.option("mip_rel_gap") * abs(incumbent.value), self.option("mip_abs_gap"))
            if incumbent.found and incumbent.value - bound <= gap:
                return replace(incumbent, status=Status.OPTIMAL, bound=min(bound, incumbent.value))
            good_enough = self._stop(incumbent.value, bound) if self._stop else not found.optimal
            out_of_nodes = "mip_max_nodes" in self._options and not found.optimal
            if clock.expired or (incumbent.found and (good_enough or out_of_nodes)):
                return replace(incumbent, bound=bound)

    def _branch_and_bound(self, clock: Clock, start: Array | None) -> Solution:
        """One search under the active rows. Columns cannot be generated in it, so all are there."""
        lp = self._lp
        lp.activate_columns(lp.inactive_injections())
        program = replace(lp.highs.program(), integer=np.isin(lp.columns, self._integer))
        highs = Highs(program, self._offset + lp.offset, **self._options)
        if self._stop:
            highs.watch(self._stop)
        start = None if start is None else start[lp.columns]
        solver = self._milp_solver
        found = solver.search(highs, clock, start) if solver else highs.run(clock, start)
        return lp.expand(found) if found.found else found

    def _redispatch(self, x: Array, clock: Clock) -> Solution:
        """The cheapest solution under all limits that has x's integers."""
        bounds = self._lp.bounds(self._integer)
        commitment = x[self._integer].round()
        self.set_bounds(self._integer, commitment, commitment)
        # If the commitment is infeasible, a warm dual simplex can take minutes to show it.
        self._lp.highs.forget_basis()
        found = self._solve_lp(clock)
        self.set_bounds(self._integer, *bounds)
        return found


@dataclass
class _Rounds:
    """What the rounds of one linear solve hand on to each other."""

    column_batch: int
    cost: float = math.inf  # of the last round
