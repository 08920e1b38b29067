"""Turning a saving that a capped re-dispatch makes into a cut on all dispatches.

A dispatch z is no witness if some change within its caps is feasible and cheaper. So in every
witness that same change must fail: it breaks a limit, or saves nothing. Those ways to fail are the
conditions of the cut. z meets none of them, and so is excluded, with all dispatches like it.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import OUTPUT, P_MIN, START, STATUS, STOP
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import Condition, condition
from mchp_pypsa.solve.backend.solver import Solver

TIGHT = 1e-6  # a slack or saving below this is within HiGHS's tolerance
MOVED = 1e-8  # a change below this is rounding
MOST_SWITCHES = 200  # statuses, past which trying each in turn takes too long
MOST_DIRECTIONS = 40  # cuts from one dispatch, each of which takes a linear program
MOST_LIMITS = 1_000_000  # after outages, past which a cut would have too many conditions
LARGEST_SWITCH = 1000  # columns, past which a change of statuses is too dense to make a cut of


def can_state_savings(market: Market) -> bool:
    contingencies = market.program.contingencies
    return not contingencies or contingencies.count <= MOST_LIMITS


class Savings:
    def __init__(self, redispatch: Redispatch) -> None:
        self.market, self._box = redispatch.market, redispatch.box
        self._takes = redispatch.takes
        # A saving may be blocked by any limit, also by one that has never been brought in.
        whole = self._whole = self.market.whole.written_out()
        self._curvature = whole.squares.T @ whole.cost
        self._cost = whole.cost * ~whole.square_columns
        self._redispatch, self._idle = redispatch, self._idle_switches()
        # Rows that only define idle switches hold for any statuses, so they limit nothing.
        limiting = abs(whole.matrix) @ self._idle == 0
        self._by_column = sparse.csc_array(sparse.diags_array(limiting * 1.0) @ whole.matrix)
        self._by_column.eliminate_zeros()

    def _idle_switches(self) -> Array:
        """By column: the starts and stops of units to which switching makes no difference."""
        market, whole, units = self.market, self._whole, self.market.units
        switches = np.zeros(whole.size, bool)
        switches[units.columns[:, [START, STOP], None] + np.arange(len(market.hours))] = True
        with_volumes = abs(whole.matrix) @ ~whole.integer > 0
        with_volumes[len(market.row_owner) :] = True
        matters = (whole.cost != 0) | (abs(whole.matrix).T @ with_volumes > 0)
        free = market.by_block(switches & matters) == 0
        free[market.unit_blocks] &= (units.min_up == 1) & (units.min_down == 1)
        return switches & free[market.owner]

    def small_switches(self, z: Array, where: Array) -> Iterator[Array]:
        """Cheaper dispatches that switch one participant off, in one snapshot or for one run.

        Here and below, only changes to one of the columns marked in `where` are of interest.
        """
        market, on = self.market, np.flatnonzero(self.market.is_status & (z > 0.5))
        if where[on].sum() > MOST_SWITCHES:
            return
        program = self._redispatch.capped(z).fixing(market.is_status, z[market.is_status])
        solver = Solver(program.relaxed(), presolve="off")
        same = solver.solve().value
        breaks = np.flatnonzero((np.diff(on) > 1) | (np.diff(market.owner[on]) != 0)) + 1
        runs = [run for run in np.split(on, breaks) if len(run) > 1]
        for at in (*on[:, None], *runs):
            if where[at].any() and (market.program.lower[at] == 0).all():
                solver.model.set_bounds(at, 0.0, 0.0)
                found = solver.solve()
                solver.model.set_bounds(at, z[at], z[at])
                if found.value < same - 10 * TIGHT:
                    y = self._whole.completed(found.x)
                    if np.allclose(y[program.integer], y[program.integer].round(), atol=1e-7):
                        yield np.where(program.integer, y.round(), y)

    def by_volumes(self, z: Array, where: Array | None = None) -> Iterator[list[Condition]]:
        """For each way to save at the same statuses, a witness has one of its limits tight."""
        whole, volume = self._whole, self.market.is_volume
        still = whole.integer | whole.square_columns
        lower = np.where(still | (z - whole.lower <= TIGHT) | (volume & (z <= TIGHT)), 0, -1e3)
        upper = np.where(still | (whole.upper - z <= TIGHT) | (volume & (z >= -TIGHT)), 0, 1e3)
        activity, slope = whole.matrix @ z, self._cost + 2 * self._curvature * z
        rows = (
            np.where(activity - whole.row_lower <= TIGHT, 0, -np.inf),
            np.where(whole.row_upper - activity <= TIGHT, 0, np.inf),
        )
        moves = Program.linear(slope, (lower, upper), whole.matrix, rows)
        moves = moves.with_rows((-np.sign(z) * volume)[None], -np.inf, 1.0)

        # A cost column above its curve would otherwise cloud every other direction.
        if (self._cost[~volume & ~still] != 0).any():
            idle = Solver(moves.fixing(volume, 0.0), presolve="off").solve()
            if idle.value < -TIGHT:
                yield from self._blocked(z, idle.x, slope)
                return
        solver = Solver(moves, presolve="off")
        for _ in range(MOST_DIRECTIONS):
            found = solver.solve()
            if found.value >= -TIGHT:
                return
            if where is None or (abs(found.x[where]) > MOVED).any():
                yield from self._blocked(z, found.x, slope)
            main = np.argmax(abs(found.x) * (volume + 10 * self._takes))
            solver.model.set_bounds(np.array([main]), 0.0, 0.0)

    def by_statuses(self, z: Array, cheaper: Array, where: Array) -> Iterator[list[Condition]]:
        """For each separate saving: in a witness the same change is infeasible, or saves nothing.

        The change is made an affine function y(z) that keeps its tight limits tight.
        """
        whole = self._whole
        change = (cheaper - z) * ~(whole.square_columns | self._idle)
        gain = self._cost * change + self._curvature * (cheaper**2 - z**2)
        for at in self._separate(change):
            usable = len(at) <= LARGEST_SWITCH and whole.integer[at].any() and where[at].any()
            if usable and gain[at].sum() < -TIGHT:
                y = z.copy()
                y[at] = cheaper[at]
                yield list(self._fails(z, y, *self._widened(z, y, at)))

    def _widened(self, z: Array, y: Array, at: Array) -> tuple[Array, list[tuple[int, int]]]:
        """More columns for the change, so that it applies to more dispatches.

        Where a block bid goes off with the unit that served it, so does any unit that could have.
        And a unit that goes off stops and starts as its neighbouring statuses call for: the pairs
        are such a start or stop, and the status that it equals.
        """
        market, units, count = self.market, self.market.units, len(self.market.hours)
        moved = np.zeros(len(z), bool)
        moved[at] = True
        output, status, start, stop = map(market.unit_columns, (OUTPUT, STATUS, START, STOP))
        off, takes = moved[status], self._takes[output]
        if (off & takes).any():
            taken = at[self._takes[at] & (market.snapshot[at] >= 0)]  # an order's terms have none
            dropped = np.bincount(market.snapshot[taken], abs(z - y)[taken], count)
            small = (units.limits[:, P_MIN] <= dropped) & (off & takes).any(axis=0)
            off |= small & ~takes & (y[status] < 0.5)
        moved[output[off]] = moved[status[off]] = moved[start[off]] = moved[stop[off]] = True
        after = np.roll(off, 1, axis=1) & (np.arange(count) > 0)
        moved[start[after]] = moved[stop[after]] = True
        stops = off & ~after & (np.arange(count) > 0)
        pairs = [
            *zip(stop[stops], status[stops] - 1),
            *zip(start[after & ~off], status[after & ~off]),
        ]
        moved &= ~self._idle
        return np.flatnonzero(moved), [(j, k) for j, k in pairs if moved[j] and y[j] == y[k]]

    def _separate(self, change: Array) -> Iterator[Array]:
        """The parts of a change that share no row, each of which could be made alone."""
        moved = np.flatnonzero(abs(change) > MOVED)
        touches = abs(self._by_column[:, moved])
        count, part = connected_components(touches.T @ touches, directed=False)
        return (moved[part == k] for k in range(count))

    def _blocked(self, z: Array, direction: Array, slope: Array) -> Iterator[list[Condition]]:
        """For each saving part of the direction: the limits, one of which would block it."""
        whole = self._whole
        for at in self._separate(direction):
            move = direction[at] / abs(direction[at]).max()
            if slope[at] @ move >= -TIGHT:
                continue
            limits = []
            for j, step in zip(at, np.sign(move)):
                end = whole.upper[j] if step > 0 else whole.lower[j]
                if self.market.is_volume[j] and self._box.lower[j] < 0 < self._box.upper[j]:
                    end = 0.0  # a volume may fall to zero but not change sides
                limits.append((np.array([j]), np.array([step]), step * end))
            rate = self._by_column[:, at] @ move
            for r in np.flatnonzero((abs(rate) > MOVED) & (whole.row_lower < whole.row_upper)):
                row, step = slice(*whole.matrix.indptr[r : r + 2]), np.sign(rate[r])
                end = whole.row_upper[r] if step > 0 else whole.row_lower[r]
                limits.append(
                    (whole.matrix.indices[row], step * whole.matrix.data[row], step * end)
                )
            if self._curvature[at].any():  # or else the saving has ceased
                limits.append((at, 2 * self._curvature[at] * move, -self._cost[at] @ move))
            yield [condition(*limit, strict=False) for limit in limits if limit[2] < np.inf]

    def _fails(
        self, z: Array, y: Array, at: Array, follow: list[tuple[int, int]]
    ) -> Iterator[Condition]:
        """The ways in which the change from z to y, on the columns `at`, can fail elsewhere."""
        whole, box = self._whole, self._box
        rows = np.unique(self._by_column[:, at].indices)
        local: Matrix = whole.matrix[rows]
        switches, statuses = np.array(follow, int).reshape(-1, 2).T
        near = np.unique(np.r_[at, local.indices, statuses])
        matrix, own = local[:, near].toarray(), np.searchsorted(near, at)

        # Every limit as limit·z ≤ level: the rows, the bounds, and the sign of each volume.
        unit = np.eye(len(near))[own]
        signed = self.market.is_volume[at] & (box.lower[at] < 0) & (box.upper[at] > 0)
        lower = np.where(signed & (z[at] > 0), 0, whole.lower[at])
        upper = np.where(signed & (z[at] < 0), 0, whole.upper[at])
        limits = np.r_[matrix, -matrix, unit, -unit]
        levels = np.r_[whole.row_upper[rows], -whole.row_lower[rows], upper, -lower]
        equality = np.tile(whole.row_lower[rows] == whole.row_upper[rows], 2)
        equality = np.r_[equality, np.zeros(2 * len(at), bool)][levels < np.inf]
        limits, levels = limits[levels < np.inf], levels[levels < np.inf]

        # The change is y(z) − z = slope·z + shift on the moved columns.
        tight, was_tight = (levels - limits @ x[near] <= TIGHT for x in (y, z))
        order = np.lexsort((was_tight, ~equality))
        order = order[tight[order]]
        still = whole.integer[at] | ((y[at] == z[at]) & (y[at] == 0))
        following = (near == switches[:, None]) * 1.0 - (near == statuses[:, None])
        fixed = np.r_[following, unit[still]]
        equations = np.r_[fixed, limits[order]]
        kept = np.r_[np.ones(len(equations), bool), np.zeros(len(at), bool)]
        equations = np.r_[equations, unit]
        chosen = _independent(equations[:, own])
        inverse = np.linalg.inv(equations[chosen][:, own])
        slope = -inverse @ (equations[chosen] * kept[chosen, None])
        shift = (y - z)[at] - slope @ z[near]

        for limit, level in zip(limits, levels):
            through = limit[own] @ slope
            if abs(through).max() > MOVED or limit[own] @ shift > MOVED:
                yield condition(near, limit + through, level - limit[own] @ shift, strict=True)
        for k in np.flatnonzero(self.market.is_volume[at] | self.market.is_status[at]):
            side = np.sign(z[at[k]])  # y(z) passes its cap
            yield condition(near, side * slope[k], -side * shift[k], strict=True)
        yield self._no_cheaper(at, near, slope, shift)

    def _no_cheaper(self, at: Array, near: Array, slope: Array, shift: Array) -> Condition:
        """The condition that the change, slope·z + shift, saves nothing."""
        whole, box = self._whole, self._box
        columns, factors, level = near, self._cost[at] @ slope, -self._cost[at] @ shift
        for k in np.flatnonzero(self._curvature[at]):
            j, curvature = at[k], self._curvature[at[k]]
            moved = slope[k] + (near == j)
            if not (abs(slope[k]) > MOVED).any():  # y² − z² is linear for a constant step
                factors = factors + 2 * curvature * shift[k] * (near == j)
                level -= curvature * shift[k] ** 2
                continue
            # y² is at most its chord between the bounds, and z's cost has its own column.
            ends = (box.lower[j], box.upper[j]) if (abs(moved) > MOVED).any() else (shift[k],) * 2
            factors = factors + curvature * sum(ends) * moved
            level -= curvature * (sum(ends) * shift[k] - ends[0] * ends[1])
            columns = np.r_[columns, whole.squares[:, [j]].tocoo().row]
        factors = np.r_[factors, -whole.cost[columns[len(near) :]]]
        return condition(columns, factors, level, strict=False)


def _independent(rows: Array) -> list[int]:
    """The first rows that together span all directions."""
    chosen: list[int] = []
    basis = np.empty((0, rows.shape[1]))
    for k, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > 1e-7:
            chosen.append(k)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return chosen
