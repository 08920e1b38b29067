"""The schedules that the master knows: a base for each block, with patches and regions.

A **cell** is a block and a snapshot. A patch's or region's weight covers a **span** of cells. Where
a span starts, a row holds the weights that cover the cell to one, or to the number of twins.
"""

from collections import Counter
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, Matrix, marked, picking, ranges
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import FEASIBLE
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.dual.combination import WeightedSchedule
from mchp_pypsa.solve.dual.fixed_commitment_columns import Region, region
from mchp_pypsa.solve.dual.partial_columns import NONE, Cutter, Patch, layered

REPEATS = 4  # best responses with the same statuses, after which a unit gets their region


class Schedules:
    def __init__(
        self, market: Market, solver: Solver, base: Array, count: Array, cut: Array
    ) -> None:
        """`count` is by block: how many it stands for. The solver has the coupling rows first."""
        self._market, self._model, self._base, self._count = market, solver.model, base, count
        self._coupling = sparse.csc_array(market.coupling)
        self._cut, self._cutter = cut, Cutter(market, cut, base)
        self._patches: dict[int, Patch] = {}  # by the column of the weight
        self._regions: dict[int, Region] = {}  # the same
        self._known: set[Hashable] = set()  # the patches' keys
        self._repeats = Counter[Hashable]()  # by block and statuses
        self._row_of = np.full((market.block_count) * len(market.hours), -1)  # by cell
        self._spans = np.empty((2, 0), int)  # each one's first cell, and its length
        self._weights = np.empty(0, int)  # by span: its column
        self._bounds = np.full((2, market.program.size), [[-np.inf], [np.inf]])  # see `restrict`
        self._restricted = np.zeros(market.block_count, bool)

    def restrict(self, lower: Array, upper: Array) -> None:
        """Offer only the patches and regions within these bounds, which must hold the base.

        Others return if the bounds widen again. A schedule that is added although it lies outside
        them, as a way of staying out may, is kept whole and always on offer.
        """
        market, self._bounds = self._market, np.array([lower, upper])
        self._restricted = market.by_block(np.isfinite(self._bounds).any(axis=0)) > 0
        self._repeats.clear()
        offered = {k: p.exempt or self._within(p.at, p.x) for k, p in self._patches.items()}
        for k, each in self._regions.items():
            at = market.columns(each.block)
            inside = (each.bounds[0] >= lower[at]).all() and (each.bounds[1] <= upper[at]).all()
            offered |= dict.fromkeys(range(k, k + each.rows.shape[1]), bool(inside))
        most = np.where([*offered.values()], np.inf, 0.0)
        self._model.set_bounds(np.array([*offered], int), 0.0, most)

    def _within(self, at: Array | slice, x: Array) -> bool:
        lower, upper = self._bounds[:, at]
        return bool(((x >= lower - FEASIBLE) & (x <= upper + FEASIBLE)).all())

    def _outside(self, block: int, x: Array) -> bool:
        return self._restricted[block] and not self._within(self._market.columns(block), x)

    def add(self, schedules: list[tuple[int, Array]]) -> int:
        """Add the patches that are new among these schedules', and count them."""
        layers, seen = dict[int, list[tuple[int, Array]]](), np.zeros(len(self._count), int)
        starts, patches = self._market.column_starts, list[Patch]()
        for block, x in schedules:
            if self._outside(block, x):
                patches.append(self._cutter.uncut(block, x))
                continue
            layers.setdefault(seen[block], []).append((block, x))
            seen[block] += 1
        for layer in layers.values():
            blocks = np.array([block for block, _ in layer])
            at = ranges(starts[blocks], np.diff(starts)[blocks])
            patches += self._cutter.patches(at, np.concatenate([x for _, x in layer]))
        return self._add_patches(patches)

    def note(self, schedules: list[tuple[int, Array]]) -> int:
        """Add the regions of the best responses whose statuses keep recurring, and count them."""
        market, regions = self._market, list[Region]()
        for block, x in schedules:
            if not self._cut[block] or self._outside(block, x):
                continue
            key = block, (x[market.program.integer[market.columns(block)]] + 0.0).tobytes()
            self._repeats[key] += 1
            bounds = self._bounds[:, market.columns(block)]
            if self._repeats[key] == REPEATS and (found := region(market, block, x, bounds)):
                regions.append(found)
        self._add_regions(regions)
        return len(regions)

    def best_profits(self, duals: Array) -> Array:
        """By block: the best among these schedules, at the master's duals."""
        market, cells = self._market, np.flatnonzero(self._row_of >= 0)
        block, gain = cells // len(market.hours), -duals[self._row_of[cells]]
        at_base = market.profits(duals[: len(market.demand)], self._base)
        return at_base + np.bincount(block, gain, market.block_count)

    def shares(self, values: Array) -> dict[int, list[WeightedSchedule]]:
        """By block: whole schedules that add up to the master's solution."""
        shares = {block: list[WeightedSchedule]() for block in marked(self._count > 0)}
        for k, each in self._regions.items():
            if k < len(values) and values[k] > 100 * NONE:  # its schedule is divided by this
                x = each.schedule(values[k : k + each.rows.shape[1]])
                shares[each.block].append(
                    WeightedSchedule(each.block, values[k] / self._count[each.block], x)
                )
        used = {block: list[tuple[Patch, float]]() for block in shares}
        for k, patch in self._patches.items():
            if k < len(values) and values[k] > NONE:
                used[patch.block].append((patch, values[k] / self._count[patch.block]))
        for block, mine in shares.items():
            at = self._market.columns(block)
            for weight, made in layered(used[block], 1 - sum(share.weight for share in mine)):
                x = self._base[at].copy()
                for patch in made:
                    x[patch.at - at.start] = patch.x
                mine.append(WeightedSchedule(block, weight, x))
        return shares

    def _add_patches(self, patches: list[Patch]) -> int:
        fresh = {key: patch for patch in patches if (key := patch.key) not in self._known}
        if new := list(fresh.values()):
            count = len(self._market.hours)
            spans = np.array([(p.block * count + p.first, p.last - p.first + 1) for p in new]).T
            first = self._add_columns([(p.at, p.change) for p in new], np.arange(len(new)), spans)
            self._patches.update(enumerate(new, first))
            self._known.update(fresh)
        return len(new)

    def _add_regions(self, regions: list[Region]) -> None:
        if not regions:
            return
        market, model, count = self._market, self._model, len(self._market.hours)
        changes, weights = list[tuple[Array, Array]](), []
        for each in regions:
            at = market.columns(each.block)
            weights.append(len(changes))
            changes.append((np.arange(at.start, at.stop), each.corner - self._base[at]))
            changes += [(column, np.ones(1)) for column in at.start + each.free[:, None]]
        spans = np.array([(each.block * count, count) for each in regions]).T
        first = self._add_columns(changes, np.array(weights), spans)
        rows = sparse.block_diag([each.rows for each in regions], format="csr")
        rows = sparse.hstack([Matrix((rows.shape[0], first)), rows], format="csr")
        model.add_rows(rows, np.full(rows.shape[0], -np.inf), np.zeros(rows.shape[0]))
        self._regions.update(zip((first + np.array(weights)).tolist(), regions))

    def _add_columns(self, changes: list[tuple[Array, Array]], weights: Array, spans: Array) -> int:
        """Columns that change the base, of which `weights` cover `spans`. Returns the first."""
        market, model = self._market, self._model
        height, first = model.shape
        if len(cells := np.unique(spans[0][self._row_of[spans[0]] < 0])):
            self._row_of[cells] = height + np.arange(len(cells))
            before = self._covering(self._spans, height + len(cells))[height:]
            most = self._count[cells // len(market.hours)]
            model.add_rows(
                before @ picking(self._weights, first), np.full(len(most), -np.inf), most
            )
        starts = np.r_[0, np.cumsum([len(at) for at, _ in changes])]
        at, values = (np.concatenate(each) for each in zip(*changes))
        each = sparse.csc_array((values, at, starts), shape=(market.program.size, len(changes)))
        entries = self._coupling @ each
        entries.resize(model.shape[0], len(changes))
        covers = self._covering(spans, model.shape[0]) @ picking(weights, len(changes))
        model.add_columns(each.T @ market.program.cost, entries + covers)
        self._spans, self._weights = (
            np.c_[self._spans, spans],
            np.r_[self._weights, first + weights],
        )
        return first

    def _covering(self, spans: Array, height: int) -> Matrix:
        """By row and patch: whether the patch covers the row's cell."""
        rows, patch = self._row_of[ranges(*spans)], np.repeat(np.arange(spans.shape[1]), spans[1])
        cells = rows[rows >= 0], patch[rows >= 0]
        return Matrix((np.ones(len(cells[0])), cells), shape=(height, spans.shape[1]))
