"""The master's generated columns: each block's changes from its base schedule.

Plain Dantzig–Wolfe has one convexity row for each block. Partial columns need one for each block
and snapshot, which this module calls a cell:

    Σ weight of the columns whose span covers the cell  ≤  the number of identical units

The base schedule takes whatever weight is left. Only a cell at which some span starts gets its row,
since the row of any other is implied by the one before it.
"""

from collections import Counter
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix, marked, picking, ranges
from mchp_pypsa.market.market import Market
from mchp_pypsa.solve.backend.solution import Model
from mchp_pypsa.solve.dual.combination import WeightedSchedule, commitment_key
from mchp_pypsa.solve.dual.fixed_commitment_columns import Polytope, polytope_at
from mchp_pypsa.solve.dual.partial_columns import PartialColumn, Splitter, into_schedules

# Best responses with the same commitment, after which a unit gets that commitment's polytope.
# Sooner, most polytopes would be of commitments that the optimum has no use for.
REPEATS = 4
# Once the prices have had so many rounds to settle, fewer responses will do.
SETTLING_ROUNDS, LATER_REPEATS = 8, 2
# And then one will, for a unit that decides in each snapshot whether to regulate. It has so many
# commitments that hardly any recurs.
REGULATING_REPEATS = 1

Schedule = tuple[int, Array]  # a block, and the values of its columns


class ColumnPool:
    def __init__(
        self, market: Market, model: Model, base: Array, copies: Array, splittable: Array
    ) -> None:
        """`copies` is by block: how many it stands for. The model has the coupling rows first."""
        self._market, self._model, self._base = market, model, base
        self._copies, self._splittable = copies, splittable
        self._coupling = sparse.csc_array(market.coupling)
        self._splitter = Splitter(market, splittable, base)
        # By the master's column that holds their weight.
        self._partials: dict[int, PartialColumn] = {}
        self._polytopes: dict[int, Polytope] = {}
        self._known: set[Hashable] = set()  # the partial columns' keys
        self._repeats = Counter[Hashable]()  # by commitment
        self._with_polytope: set[Hashable] = set()  # commitments
        self._rounds = 0
        # The convexity rows.
        self._row_of = np.full(market.block_count * len(market.hours), -1)  # by cell
        self._spans = np.empty((2, 0), int)  # each one's first cell, and its length
        self._weights = np.empty(0, int)  # by span: its column
        # See `restrict`.
        self._bounds = np.full((2, market.program.size), [[-np.inf], [np.inf]])
        self._restricted = np.zeros(market.block_count, bool)

    def restrict(self, lower: Array, upper: Array) -> None:
        """Offer only the columns within these bounds, which must hold the base schedules.

        Others return if the bounds widen again. A schedule that is added although it lies outside
        them, as a way of staying out may, is kept whole and always on offer.
        """
        market = self._market
        self._bounds = np.array([lower, upper])
        self._restricted = market.by_block(np.isfinite(self._bounds).any(axis=0)) > 0
        self._repeats.clear()
        self._with_polytope.clear()
        self._rounds = 0
        offered = {k: p.exempt or self._within(p.at, p.x) for k, p in self._partials.items()}
        for k, each in self._polytopes.items():
            at = market.columns(each.block)
            inside = (each.bounds[0] >= lower[at]).all() and (each.bounds[1] <= upper[at]).all()
            offered |= dict.fromkeys(range(k, k + each.width), bool(inside))
        most = np.where([*offered.values()], np.inf, 0.0)
        self._model.set_bounds(np.array([*offered], int), 0.0, most)

    def add(self, schedules: list[Schedule]) -> int:
        """Split these schedules, and add the partial columns that are new. Returns their number."""
        # The splitter takes one schedule of many blocks at a time.
        batches: dict[int, list[Schedule]] = {}
        seen = Counter[int]()
        partials: list[PartialColumn] = []
        for block, x in schedules:
            if self._outside(block, x):
                partials.append(self._splitter.whole(block, x))
            else:
                batches.setdefault(seen[block], []).append((block, x))
                seen[block] += 1
        starts = self._market.column_starts
        for batch in batches.values():
            blocks = np.array([block for block, _ in batch])
            at = ranges(starts[blocks], np.diff(starts)[blocks])
            partials += self._splitter.split(at, np.concatenate([x for _, x in batch]))
        return self._add_partials(partials)

    def add_recurring(self, responses: list[Schedule]) -> int:
        """Add the polytopes of the commitments that keep recurring. Returns their number."""
        market = self._market
        self._rounds += 1
        enough = np.where(market.may_regulate, REGULATING_REPEATS, LATER_REPEATS)
        if self._rounds <= SETTLING_ROUNDS:
            enough[:] = REPEATS
        recurring = []
        for block, x in responses:
            if self._splittable[block] and not self._outside(block, x):
                self._repeats[key := commitment_key(market, block, x)] += 1
                if self._repeats[key] >= enough[block]:
                    recurring.append((block, x))
        return self.add_polytopes(recurring)

    def add_polytopes(self, schedules: list[Schedule]) -> int:
        """Of these schedules' commitments. Returns how many were new."""
        market = self._market
        polytopes = []
        for block, x in schedules:
            key = commitment_key(market, block, x)
            if key in self._with_polytope or not self._splittable[block]:
                continue
            self._with_polytope.add(key)
            if found := polytope_at(market, block, x, self._bounds[:, market.columns(block)]):
                polytopes.append(found)
        if polytopes:
            self._enter_polytopes(polytopes)
        return len(polytopes)

    def best_profits(self, duals: Array) -> Array:
        """By block: the best in the pool, which is the base's plus its convexity rows' duals."""
        market = self._market
        cells = np.flatnonzero(self._row_of >= 0)
        gain = -duals[self._row_of[cells]]
        at_base = market.profits(duals[: len(market.demand)], self._base)
        return at_base + np.bincount(cells // len(market.hours), gain, market.block_count)

    def combination(self, values: Array) -> dict[int, list[WeightedSchedule]]:
        """By block: whole schedules that add up to the master's solution."""
        found = {block: list[WeightedSchedule]() for block in marked(self._copies > 0)}
        for k, each in self._polytopes.items():
            # A polytope's schedule is divided by its weight, which must stand clear of rounding.
            if k < len(values) and values[k] > 100 * tol.COLUMN_WEIGHT:
                x = each.schedule(values[k : k + each.width])
                weight = values[k] / self._copies[each.block]
                found[each.block].append(WeightedSchedule(each.block, weight, x))
        used = {block: list[tuple[PartialColumn, float]]() for block in found}
        for k, partial in self._partials.items():
            if k < len(values) and values[k] > tol.COLUMN_WEIGHT:
                used[partial.block].append((partial, values[k] / self._copies[partial.block]))
        for block, schedules in found.items():
            at = self._market.columns(block)
            left = 1 - sum(schedule.weight for schedule in schedules)
            for weight, partials in into_schedules(used[block], left):
                x = self._base[at].copy()
                for partial in partials:
                    x[partial.at - at.start] = partial.x
                schedules.append(WeightedSchedule(block, weight, x))
        return found

    def _within(self, at: Array | slice, x: Array) -> bool:
        lower, upper = self._bounds[:, at]
        return bool(((x >= lower - tol.FEASIBILITY) & (x <= upper + tol.FEASIBILITY)).all())

    def _outside(self, block: int, x: Array) -> bool:
        return self._restricted[block] and not self._within(self._market.columns(block), x)

    def _add_partials(self, partials: list[PartialColumn]) -> int:
        fresh = {key: each for each in partials if (key := each.key) not in self._known}
        if new := list(fresh.values()):
            count = len(self._market.hours)
            spans = np.array([(p.block * count + p.first, p.last - p.first + 1) for p in new]).T
            first = self._add_columns([(p.at, p.change) for p in new], np.arange(len(new)), spans)
            self._partials.update(enumerate(new, first))
            self._known.update(fresh)
        return len(new)

    def _enter_polytopes(self, polytopes: list[Polytope]) -> None:
        market = self._market
        changes: list[tuple[Array, Array]] = []
        weights = []
        for each in polytopes:
            at = market.columns(each.block)
            weights.append(len(changes))
            changes.append((np.arange(at.start, at.stop), each.corner - self._base[at]))
            changes += zip(at.start + each.free[:, None], each.directions[:, None])
        count = len(market.hours)
        spans = np.array([(each.block * count, count) for each in polytopes]).T
        first = self._add_columns(changes, np.array(weights), spans)
        rows = sparse.block_diag([each.rows for each in polytopes], format="csr")
        rows = sparse.hstack([Matrix((rows.shape[0], first)), rows], format="csr")
        self._model.add_rows(rows, np.full(rows.shape[0], -np.inf), np.zeros(rows.shape[0]))
        self._polytopes.update(zip((first + np.array(weights)).tolist(), polytopes))

    def _add_columns(self, changes: list[tuple[Array, Array]], weights: Array, spans: Array) -> int:
        """Add a column for each change from the base, and return the number of the first.

        Those at the positions `weights` are weights, and cover the `spans`.
        """
        market, model = self._market, self._model
        first = model.shape[1]
        self._add_convexity_rows(np.unique(spans[0][self._row_of[spans[0]] < 0]))
        starts = np.r_[0, np.cumsum([len(at) for at, _ in changes])]
        at, values = (np.concatenate(each) for each in zip(*changes))
        columns = sparse.csc_array((values, at, starts), shape=(market.program.size, len(changes)))
        entries = self._coupling @ columns
        entries.resize(model.shape[0], len(changes))
        covers = self._covering(spans, model.shape[0]) @ picking(weights, len(changes))
        model.add_columns(columns.T @ market.program.cost, entries + covers)
        self._spans = np.c_[self._spans, spans]
        self._weights = np.r_[self._weights, first + weights]
        return first

    def _add_convexity_rows(self, cells: Array) -> None:
        if not len(cells):
            return
        height, width = self._model.shape
        self._row_of[cells] = height + np.arange(len(cells))
        covering = self._covering(self._spans, height + len(cells))[height:]
        copies = self._copies[cells // len(self._market.hours)]
        rows = covering @ picking(self._weights, width)
        self._model.add_rows(rows, np.full(len(cells), -np.inf), copies)

    def _covering(self, spans: Array, height: int) -> Matrix:
        """By the master's row and span: whether the span covers that row's cell."""
        rows = self._row_of[ranges(*spans)]
        span = np.repeat(np.arange(spans.shape[1]), spans[1])
        cells = rows[rows >= 0], span[rows >= 0]
        return Matrix((np.ones(len(cells[0])), cells), shape=(height, spans.shape[1]))
