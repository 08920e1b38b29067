"""Separating bilevel optimality cuts, from the savings that a capped re-dispatch finds.

A dispatch z is no witness if some change within its caps is feasible and cheaper. So in every
witness that same change must fail: it violates a limit, or saves nothing. Those ways to fail are
the conditions of a disjunctive cut. z meets none of them, and so is cut off, with all dispatches
like it. This is the argument from improving directions by which Fischetti, Ljubić, Monaci and Sinnl
(2017) derive cuts for bilevel programs.

A saving at the same statuses is an improving direction, and fails only where one of the limits in
its way is tight. A saving that switches units off is a finite step, and is first made an affine
function of the dispatch, so that its cut excludes more than z alone.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.market.units import OUTPUT, P_MIN, START, STATUS, STOP
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import Condition, condition
from mchp_pypsa.solve.backend.solver import Solver

MOST_SWITCHES = 200  # statuses, past which trying each in turn takes too long
MOST_DIRECTIONS = 40  # cuts from one dispatch, each of which takes a linear program
MOST_CONTINGENCY_LIMITS = 1_000_000  # past which a cut would have too many conditions
LARGEST_SWITCH = 1000  # columns, past which a change of statuses is too dense to make a cut of
# A direction's volumes add up to one MW. This bounds its other columns, only to keep it finite.
LONGEST_MOVE = 1e3
# The next direction must do without the last one's main column. A bid's is the likeliest to lead to
# a different saving, so it counts this much more.
BID_WEIGHT = 10


def can_separate(market: Market) -> bool:
    contingencies = market.program.contingencies
    return not contingencies or contingencies.count <= MOST_CONTINGENCY_LIMITS


class Separation:
    """Where a method takes `where`, only savings that change a column marked in it are wanted."""

    def __init__(self, redispatch: Redispatch) -> None:
        self.market, self._redispatch = redispatch.market, redispatch
        self._bounded = redispatch.bounded
        self._is_demand = redispatch.is_demand
        # A saving may be blocked by any limit, also by one that no solve has needed so far.
        whole = self._whole = self.market.whole.written_out()
        self._curvature = whole.squares.T @ whole.cost
        self._linear_cost = whole.cost * ~whole.square_columns
        self._free_switch = self._free_switches()
        # Rows that only define those starts and stops hold for any statuses, so they limit nothing.
        limiting = abs(whole.matrix) @ self._free_switch == 0
        self._by_column = sparse.csc_array(sparse.diags_array(limiting * 1.0) @ whole.matrix)
        self._by_column.eliminate_zeros()

    def small_switches(self, z: Array, where: Array) -> Iterator[Array]:
        """Cheaper dispatches that switch one participant off, in one snapshot or for one run."""
        market = self.market
        on = np.flatnonzero(market.is_status & (z > 0.5))
        if where[on].sum() > MOST_SWITCHES:
            return
        program = self._redispatch.capped(z).fixing(market.is_status, z[market.is_status])
        solver = Solver(program.relaxed(), presolve="off")
        unswitched = solver.solve().value
        breaks = np.flatnonzero((np.diff(on) > 1) | (np.diff(market.owner[on]) != 0)) + 1
        runs = [run for run in np.split(on, breaks) if len(run) > 1]
        for at in (*on[:, None], *runs):
            if not where[at].any() or (market.program.lower[at] != 0).any():
                continue
            solver.model.set_bounds(at, 0.0, 0.0)
            found = solver.solve()
            solver.model.set_bounds(at, z[at], z[at])
            if found.value < unswitched - tol.CLEAR_SAVING:
                y = self._whole.completed(found.x)
                if np.allclose(y[program.integer], y[program.integer].round(), atol=tol.SOLVER):
                    yield program.rounded(y)

    def by_volumes(self, z: Array, where: Array | None = None) -> Iterator[list[Condition]]:
        """A cut for each improving direction at z's statuses."""
        is_volume = self.market.is_volume
        fixed = self._whole.integer | self._whole.square_columns
        gradient = self._linear_cost + 2 * self._curvature * z
        directions = self._feasible_directions(z, fixed, gradient)

        # A cost column that lies above its curve improves with every direction, so it goes first.
        if (self._linear_cost[~is_volume & ~fixed] != 0).any():
            without_volumes = Solver(directions.fixing(is_volume, 0.0), presolve="off").solve()
            if without_volumes.value < -tol.SAME_MONEY:
                yield from self._blocking_limits(without_volumes.x, gradient)
                return
        solver = Solver(directions, presolve="off")
        for _ in range(MOST_DIRECTIONS):
            found = solver.solve()
            if found.value >= -tol.SAME_MONEY:
                return
            if where is None or (abs(found.x[where]) > tol.NOISE).any():
                yield from self._blocking_limits(found.x, gradient)
            main = np.argmax(abs(found.x) * (is_volume + BID_WEIGHT * self._is_demand))
            solver.model.set_bounds(np.array([main]), 0.0, 0.0)

    def by_statuses(self, z: Array, cheaper: Array, where: Array) -> Iterator[list[Condition]]:
        """A cut for each independent part of the step from z to `cheaper` that switches a unit."""
        whole = self._whole
        change = (cheaper - z) * ~(whole.square_columns | self._free_switch)
        extra_cost = self._linear_cost * change + self._curvature * (cheaper**2 - z**2)
        for at in self._independent_parts(change):
            usable = len(at) <= LARGEST_SWITCH and whole.integer[at].any() and where[at].any()
            if usable and extra_cost[at].sum() < -tol.SAME_MONEY:
                y = z.copy()
                y[at] = cheaper[at]
                yield list(self._ways_to_fail(z, y, *self._generalised(z, y, at)))

    def _free_switches(self) -> Array:
        """By column: the starts and stops of units to which switching makes no difference."""
        market, whole, units = self.market, self._whole, self.market.units
        switches = np.zeros(whole.size, bool)
        switches[units.columns[:, [START, STOP], None] + np.arange(len(market.hours))] = True
        limiting_rows = abs(whole.matrix) @ ~whole.integer > 0
        limiting_rows[len(market.row_owner) :] = True
        matters = (whole.cost != 0) | (abs(whole.matrix).T @ limiting_rows > 0)
        free = market.by_block(switches & matters) == 0
        free[market.unit_blocks] &= (units.min_up == 1) & (units.min_down == 1)
        return switches & free[market.owner]

    def _feasible_directions(self, z: Array, fixed: Array, gradient: Array) -> Program:
        """The tangent cone of the capped re-dispatch at z, where volumes fall by one MW in all."""
        whole, is_volume, tight = self._whole, self.market.is_volume, tol.FEASIBILITY
        cannot_fall = fixed | (z - whole.lower <= tight) | (is_volume & (z <= tight))
        cannot_rise = fixed | (whole.upper - z <= tight) | (is_volume & (z >= -tight))
        columns = np.where(cannot_fall, 0, -LONGEST_MOVE), np.where(cannot_rise, 0, LONGEST_MOVE)
        activity = whole.matrix @ z
        rows = (
            np.where(activity - whole.row_lower <= tight, 0, -np.inf),
            np.where(whole.row_upper - activity <= tight, 0, np.inf),
        )
        cone = Program.linear(gradient, columns, whole.matrix, rows)
        return cone.with_rows((-np.sign(z) * is_volume)[None], -np.inf, 1.0)

    def _independent_parts(self, change: Array) -> Iterator[Array]:
        """The parts of a change that share no row, each of which could be made alone."""
        moved = np.flatnonzero(abs(change) > tol.NOISE)
        touches = abs(self._by_column[:, moved])
        count, part = connected_components(touches.T @ touches, directed=False)
        return (moved[part == k] for k in range(count))

    def _blocking_limits(self, direction: Array, gradient: Array) -> Iterator[list[Condition]]:
        """For each part of the direction that saves: the limits, one of which must be tight."""
        whole, bounded = self._whole, self._bounded
        for at in self._independent_parts(direction):
            move = direction[at] / abs(direction[at]).max()
            if gradient[at] @ move >= -tol.SAME_MONEY:
                continue
            limits = []  # each as columns, factors and level
            for j, sign in zip(at, np.sign(move)):
                end = whole.upper[j] if sign > 0 else whole.lower[j]
                if self.market.is_volume[j] and bounded.lower[j] < 0 < bounded.upper[j]:
                    end = 0.0  # a volume may fall to zero but not change sides
                limits.append((np.array([j]), np.array([sign]), sign * end))
            rate = self._by_column[:, at] @ move
            for row in np.flatnonzero(
                (abs(rate) > tol.NOISE) & (whole.row_lower < whole.row_upper)
            ):
                entries = slice(*whole.matrix.indptr[row : row + 2])
                sign = np.sign(rate[row])
                end = whole.row_upper[row] if sign > 0 else whole.row_lower[row]
                factors = sign * whole.matrix.data[entries]
                limits.append((whole.matrix.indices[entries], factors, sign * end))
            if self._curvature[
                at
            ].any():  # With quadratic costs, the gradient may also have turned.
                limits.append((at, 2 * self._curvature[at] * move, -self._linear_cost[at] @ move))
            yield [condition(*limit, strict=False) for limit in limits if limit[2] < np.inf]

    def _generalised(self, z: Array, y: Array, at: Array) -> tuple[Array, list[tuple[int, int]]]:
        """More columns for the step, so that it applies to more dispatches.

        Where a block bid goes off with the unit that served it, so does any unit that could have.
        And a unit that goes off stops and starts as its neighbouring statuses call for. The pairs
        are such a start or stop, and the status that it must equal.
        """
        market = self.market
        count = len(self.market.hours)
        moved = np.zeros(len(z), bool)
        moved[at] = True
        output, status, start, stop = map(market.unit_columns, (OUTPUT, STATUS, START, STOP))
        off = moved[status]  # by (unit, snapshot)
        is_bid = self._is_demand[output]
        if (off & is_bid).any():
            bids = at[self._is_demand[at] & (market.snapshot[at] >= 0)]
            dropped_mw = np.bincount(market.snapshot[bids], abs(z - y)[bids], count)
            could_serve = (market.units.limits[:, P_MIN] <= dropped_mw) & (off & is_bid).any(axis=0)
            off |= could_serve & ~is_bid & (y[status] < 0.5)
        later = np.arange(count) > 0
        was_off = np.roll(off, 1, axis=1) & later
        for columns in (output[off], status[off], start[off | was_off], stop[off | was_off]):
            moved[columns] = True
        goes_off = off & ~was_off & later
        comes_back = was_off & ~off
        pairs = [
            *zip(stop[goes_off], status[goes_off] - 1),  # it stops if it was on before
            *zip(start[comes_back], status[comes_back]),  # it starts if it is on afterwards
        ]
        moved &= ~self._free_switch
        return np.flatnonzero(moved), [(j, k) for j, k in pairs if moved[j] and y[j] == y[k]]

    def _ways_to_fail(
        self, z: Array, y: Array, at: Array, pairs: list[tuple[int, int]]
    ) -> Iterator[Condition]:
        """How the step from z to y, on the columns `at`, can fail from another dispatch.

        The step becomes  y(z) − z = slope·z + shift,  where z is taken on the columns `near`.
        """
        whole, market = self._whole, self.market
        rows = np.unique(self._by_column[:, at].indices)
        local: Matrix = whole.matrix[rows]
        switches, statuses = np.array(pairs, int).reshape(-1, 2).T
        near = np.unique(np.r_[at, local.indices, statuses])
        moved = np.searchsorted(near, at)
        identity = np.eye(len(near))[moved]

        # Every limit as limit·z ≤ level: the rows, the bounds, and the sign of each volume.
        matrix = local[:, near].toarray()
        two_way = (
            market.is_volume[at] & (self._bounded.lower[at] < 0) & (self._bounded.upper[at] > 0)
        )
        lower = np.where(two_way & (z[at] > 0), 0, whole.lower[at])
        upper = np.where(two_way & (z[at] < 0), 0, whole.upper[at])
        limits = np.r_[matrix, -matrix, identity, -identity]
        levels = np.r_[whole.row_upper[rows], -whole.row_lower[rows], upper, -lower]
        equality = np.tile(whole.row_lower[rows] == whole.row_upper[rows], 2)
        equality = np.r_[equality, np.zeros(2 * len(at), bool)][levels < np.inf]
        limits, levels = limits[levels < np.inf], levels[levels < np.inf]

        # y(z) solves a basis of equations, taken in this order: starts and stops follow their
        # statuses; integers and idle columns keep y's values; equalities hold, then the limits that
        # the step made tight, then those that were tight before. Any column that is still open
        # moves by a constant.
        tight, was_tight = (levels - limits @ x[near] <= tol.FEASIBILITY for x in (y, z))
        order = np.lexsort((was_tight, ~equality))
        order = order[tight[order]]
        following = (near == switches[:, None]) * 1.0 - (near == statuses[:, None])
        pinned = whole.integer[at] | ((y[at] == z[at]) & (y[at] == 0))
        equations = np.r_[following, identity[pinned], limits[order], identity]
        holds_value = np.arange(len(equations)) < len(equations) - len(at)
        basis = _first_independent(equations[:, moved])
        inverse = np.linalg.inv(equations[basis][:, moved])
        slope = -inverse @ (equations[basis] * holds_value[basis, None])
        shift = (y - z)[at] - slope @ z[near]

        for limit, level in zip(limits, levels):  # y(z) violates a limit
            through_step = limit[moved] @ slope
            if abs(through_step).max() > tol.NOISE or limit[moved] @ shift > tol.NOISE:
                room = level - limit[moved] @ shift
                yield condition(near, limit + through_step, room, strict=True)
        for k in np.flatnonzero(market.is_volume[at] | market.is_status[at]):  # or passes its cap
            side = np.sign(z[at[k]])
            yield condition(near, side * slope[k], -side * shift[k], strict=True)
        yield self._no_cheaper(at, near, slope, shift)

    def _no_cheaper(self, at: Array, near: Array, slope: Array, shift: Array) -> Condition:
        """The condition that the step, slope·z + shift, saves nothing."""
        whole, bounded = self._whole, self._bounded
        columns = near
        factors = self._linear_cost[at] @ slope
        level = -self._linear_cost[at] @ shift
        for k in np.flatnonzero(self._curvature[at]):
            j = at[k]
            curvature = self._curvature[j]
            if not (abs(slope[k]) > tol.NOISE).any():  # y² − z² is linear for a constant step
                factors = factors + 2 * curvature * shift[k] * (near == j)
                level -= curvature * shift[k] ** 2
                continue
            # y² is at most its chord between the bounds, and z's cost has its own column.
            y_slope = slope[k] + (near == j)
            varies = (abs(y_slope) > tol.NOISE).any()
            ends = (bounded.lower[j], bounded.upper[j]) if varies else (shift[k],) * 2
            factors = factors + curvature * sum(ends) * y_slope
            level -= curvature * (sum(ends) * shift[k] - ends[0] * ends[1])
            columns = np.r_[columns, whole.squares[:, [j]].tocoo().row]
        factors = np.r_[factors, -whole.cost[columns[len(near) :]]]
        return condition(columns, factors, level, strict=False)


def _first_independent(rows: Array) -> list[int]:
    """The first rows that are linearly independent, by Gram–Schmidt."""
    chosen: list[int] = []
    basis = np.empty((0, rows.shape[1]))
    for k, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > tol.SOLVER:
            chosen.append(k)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return chosen
