"""A program with a grid, solved by bringing limits in only when a solution breaks them.

Each answer has been screened against every limit, and so is that of the whole program.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array, Matrix, greatest, picking
from mchp_pypsa.market.program import FEASIBLE, Program
from mchp_pypsa.runtime.clock import Clock, overtime
from mchp_pypsa.solve.backend.highs import Highs, Solution, Status, Stop, nothing
from mchp_pypsa.solve.backend.ptdf_model import TOLERANCE, Condensed

BATCH = 4  # limits or columns of a snapshot that come in together at first: most others follow them
FAR = (1e3, 1e5, 1e7)  # volumes that show which limits an unbounded direction would break
NEAR = 25.0  # a limit with less room in the relaxation may well bind once units are whole
DENSE = 30_000_000  # entries made by shift factors, past which flows are quicker


class Screened:
    """Has the methods of `Highs`. The rows that it adds for itself do not show."""

    def __init__(self, program: Program, offset: float = 0.0, **options: Any) -> None:
        assert program.grid_index is not None
        self._grid_index, self._offset, self._options = program.grid_index, offset, dict[str, Any]()
        self._integer = np.flatnonzero(program.integer)
        self._shown = np.arange(len(program.row_lower))  # the rows that the caller knows
        self._row_of: dict[int, int] = {}  # by limit after an outage that has come in
        self._stop: Stop | None = None
        self._x = np.empty(0)  # the last solution
        # The most rent at arbitrary prices has a limit that binds for nearly every bus.
        flows = self._grid_index.flows
        self._densest = min(DENSE, 2 * flows.size) if program.cost[flows].any() else DENSE
        self._condense(program, self._grid_index.fixes_flows)
        self.set_options(**options)

    def _condense(self, program: Program, by_shift_factors: bool) -> None:
        flows, laws = self._grid_index.flows, self._grid_index.laws
        if not by_shift_factors:
            flows, laws = flows[:, :0], laws[:, :0]
        at, lower, upper = flows.ravel(), program.lower.copy(), program.upper.copy()
        at = at[np.isfinite(lower[at]) | np.isfinite(upper[at])]
        program = program.with_rows(picking(at, program.size), lower[at], upper[at])
        lower[at], upper[at] = -np.inf, np.inf
        self._lp = Condensed(
            replace(program, lower=lower, upper=upper, grid_index=None), flows, laws
        )
        self._by_shift_factors = by_shift_factors

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._shown), self._lp.shape[1]

    def program(self) -> Program:
        """With its flows and their laws, and with the rows that do not show."""
        return self._lp.program()

    def option(self, name: str) -> Any:
        return self._options.get(name, self._lp.highs.option(name))

    def set_options(self, **options: Any) -> None:
        self._options |= options
        # What holds for a MILP's search need not hold for a part of its relaxation.
        self._lp.highs.set_options(**{k: v for k, v in options.items() if k != "objective_bound"})

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._lp.set_costs(columns, cost)

    def set_bounds(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        self._lp.set_bounds(columns, lower, upper)

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self._lp.set_row_bounds(self._shown[rows], lower, upper)

    def add_columns(self, cost: Array, entries: Matrix) -> None:
        cells = entries.tocoo()
        at, shape = (self._shown[cells.row], cells.col), (self._lp.shape[0], len(cost))
        self._lp.add_columns(cost, Matrix((cells.data, at), shape=shape))

    def add_rows(self, rows: Matrix, lower: Array, upper: Array) -> None:
        self._shown = np.r_[self._shown, self._lp.add_rows(rows, lower, upper)]

    def watch(self, stop: Stop) -> None:
        self._stop = stop

    def expect(self, x: Array) -> None:
        """Bring in the limits that x, a likely solution, reaches."""
        x = np.r_[x, np.zeros(self.shape[1] - len(x))]
        self._bring_broken(x, len(x), -FEASIBLE)

    def start_with(self, columns: Array, rows: Array) -> None:
        lp, basic = self._lp, np.ones(self._lp.shape[0], bool)
        basic[self._shown[: len(rows)]] = rows
        lp.bring_rows(np.flatnonzero(~basic))
        lp.bring_columns(np.flatnonzero(columns))
        lp.highs.start_with(columns[lp.columns], basic[lp.rows])

    def at_last_solution(self) -> tuple[Program, Array, Array, Array]:
        lp, x = self._lp, self._x
        columns, rows = np.zeros(lp.shape[1], bool), np.ones(lp.shape[0], bool)
        columns[lp.columns], rows[lp.rows] = lp.highs.basis()
        own = np.setdiff1d(np.r_[lp.rows, lp.broken(x, -FEASIBLE)[0]], self._shown)
        tight = np.setdiff1d(self._grid_index.broken(x, -FEASIBLE, every=True)[0], [*self._row_of])
        limits, level = self._grid_index.limit_rows(tight, len(x))
        kept = np.r_[self._shown, own]
        program = lp.program().part(slice(None), kept).with_rows(limits, -np.inf, level)
        grid_index = (
            replace(self._grid_index, contingencies=None) if self._by_shift_factors else None
        )
        return (
            replace(program, grid_index=grid_index),
            x,
            columns,
            np.r_[rows[kept], np.ones(len(tight), bool)],
        )

    def run(self, clock: Clock, start: Array | None = None) -> Solution:
        found = self._linear(clock)
        if len(self._integer) and found.optimal:
            return self._mixed(found, clock, start)
        if not found.optimal:
            return found
        worth = {limit: found.duals[row] for limit, row in self._row_of.items()}
        return replace(found, duals=found.duals[self._shown], outage_duals=worth)

    def _linear(self, clock: Clock) -> Solution:
        """The relaxation, with the duals of all rows."""
        limits, columns, crowd, dual = BATCH, BATCH, np.empty(0, int), False
        while True:
            lp, found = self._lp, self._run(clock, dual)
            if found.status is Status.INFEASIBLE and len(more := lp.could_help()):
                lp.bring_columns(more)
                crowd = np.r_[crowd, more]
                continue
            if found.status is Status.UNBOUNDED and lp.bring_back():
                continue
            if found.status is Status.UNBOUNDED and any(
                self._bring_broken(self._within(far, clock), limits) for far in FAR
            ):
                limits, dual = limits + limits // 2, False
                continue
            if not found.optimal:
                return found
            if len(crowd):
                idle = lp.columns[~lp.highs.basis()[0] & (found.x[lp.columns] == 0)]
                lp.send_out(np.intersect1d(crowd, idle))
                crowd = crowd[:0]
            if len(paying := lp.paying(found.duals, columns)):
                lp.bring_columns(paying)
                columns, dual = 2 * columns, False
                continue
            lp.send_out_slack_rows(found.x)
            if self._bring_broken(found.x, limits):
                limits, dual = limits + limits // 2, True
            else:
                self._x = found.x
                return found

    def _run(self, clock: Clock, dual: bool = False) -> Solution:
        """New rows leave the basis fit for the `dual` simplex method."""
        highs = self._lp.highs
        strategy = highs.option("simplex_strategy")
        highs.set_options(simplex_strategy=1 if dual else strategy)
        found = highs.run(clock)
        highs.set_options(simplex_strategy=strategy)
        if not found.found:
            return found
        value = found.value + self._offset + self._lp.offset
        return replace(self._lp.whole(found), value=value, bound=value)

    def _within(self, far: float, clock: Clock) -> Array:
        """The solution with no column farther from zero than this, or nothing."""
        lp = self._lp
        held = lp.columns[np.isinf(lp.bounds(lp.columns)).any(axis=0)]
        bounds = lp.bounds(held)
        lp.set_bounds(held, *np.where(np.isinf(bounds), np.sign(bounds) * far, bounds))
        found = self._run(clock, dual=True)
        lp.set_bounds(held, *bounds)
        return found.x

    def _bring_broken(self, x: Array, count: int, by: float = TOLERANCE) -> bool:
        """Bring in each snapshot's `count` worst limits, one for a branch. False if none."""
        if not len(x):
            return False
        lp, grid_index = self._lp, self._grid_index
        rows, row_excess, flows = lp.broken(x, by)
        limits, excess = grid_index.broken(x, by)
        new = ~np.isin(limits, [*self._row_of])
        limits, excess = limits[new], np.r_[row_excess, excess[new]]
        if not len(excess):
            return False
        flows = np.r_[flows, grid_index.flows_of(limits)]
        worst = greatest(excess, flows, 1)
        worst = worst[greatest(excess[worst], grid_index.snapshots_of(flows[worst]), count)]
        lp.bring_rows(rows[worst[worst < len(rows)]])
        if len(limits := limits[worst[worst >= len(rows)] - len(rows)]):
            matrix, level = grid_index.limit_rows(limits, lp.shape[1])
            added = lp.add_rows(matrix, np.full(len(level), -np.inf), level)
            self._row_of.update(zip(limits.tolist(), added.tolist()))
        if lp.entries > self._densest:
            self._condense(lp.program(), False)
            self.set_options(**self._options)
        return True

    def _mixed(self, relaxed: Solution, clock: Clock, start: Array | None) -> Solution:
        """Search within the limits that are in. Mend an answer that breaks others, and go on."""
        best, bound, integer = nothing(Status.STOPPED), relaxed.value, self._integer
        if start is not None:
            self.expect(start)
        self._bring_broken(relaxed.x, 2 * BATCH, -NEAR)
        while True:
            found = self._search(clock, best.x if best.found else start)
            if found.status is Status.INFEASIBLE and not best.found:
                return found
            bound = max(bound, found.bound)
            if not found.found:
                return replace(best, bound=min(bound, best.value))
            if not self._bring_broken(found.x, BATCH):
                return replace(
                    min(found, best, key=lambda each: each.value), status=found.status, bound=bound
                )
            bounds, statuses = self._lp.bounds(integer), found.x[integer].round()
            self.set_bounds(integer, statuses, statuses)
            mended = self._linear(clock if best.found else overtime())
            self.set_bounds(integer, *bounds)
            if mended.value < min(best.value, self.option("objective_bound")):
                best = replace(best, x=mended.x, value=mended.value)
            gap = max(self.option("mip_rel_gap") * abs(best.value), self.option("mip_abs_gap"))
            if best.found and best.value - bound <= gap:
                return replace(best, status=Status.OPTIMAL, bound=min(bound, best.value))
            stop = self._stop(best.value, bound) if self._stop else not found.optimal
            spent = "mip_max_nodes" in self._options and not found.optimal
            if clock.expired or (best.found and (stop or spent)):
                return replace(best, bound=bound)

    def _search(self, clock: Clock, start: Array | None) -> Solution:
        lp = self._lp
        lp.bring_columns(lp.could_help())
        program = replace(lp.highs.program(), integer=np.isin(lp.columns, self._integer))
        highs = Highs(program, self._offset + lp.offset, **self._options)
        if self._stop:
            highs.watch(self._stop)
        found = highs.run(clock, None if start is None else start[lp.columns])
        return lp.whole(found) if found.found else found
