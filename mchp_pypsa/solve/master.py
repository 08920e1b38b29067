"""The Dantzig–Wolfe master: the cheapest mix of known schedules that balances the market."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, Matrix, marked, picking, ranges
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.highs import PRIMAL_SIMPLEX, Solution
from mchp_pypsa.solve.patches import NONE, Cutter, Patch, layered
from mchp_pypsa.solve.regions import Region, region
from mchp_pypsa.solve.solver import Solver

LARGE_GRID = 10_000  # flows over all snapshots, from which a starting basis pays for itself
REPEATS = 4  # best responses with the same statuses, after which a unit gets their region
USED = 1e-8  # a weight or slack above this is not rounding


@dataclass(frozen=True)
class Share:
    """A schedule, and its weight among its block's schedules in a mix."""

    block: int
    weight: float
    x: Array


def merged(market: Market, mix: list[Share]) -> list[Share]:
    """The mix with one schedule, their mean, for those of a block that have the same statuses."""
    alike: dict[Hashable, list[Share]] = {}
    for share in mix:
        integer = market.program.integer[market.columns(share.block)]
        alike.setdefault((share.block, (share.x[integer] + 0.0).tobytes()), []).append(share)
    means = []
    for first, *rest in alike.values():
        weight = first.weight + sum(each.weight for each in rest)
        x = first.x + sum(each.weight / weight * (each.x - first.x) for each in rest)
        means.append(Share(first.block, weight, x))
    return means


class Master:
    """Each generated block keeps to a base schedule, but for the patches that have a weight.

    Rows: the coupling rows, the written-out blocks' own, and then one wherever a patch starts,
    which holds the weights of all that cover its snapshot to one (or to the number of twins).
    Columns: the written-out blocks', two slacks per boxed row, then the patches.
    """

    def __init__(self, market: Market, written_out: Array, twin: Array, cut: Array | None) -> None:
        self.market, self.written_out, self.twin = market, written_out, twin
        self.count = np.bincount(twin[~written_out], minlength=market.grid + 1)
        self.generated = np.flatnonzero(self.count)
        self._columns = written_out[market.owner]
        self._coupling = sparse.csc_array(market.coupling)
        self.boxed = np.unique(self._coupling[:, ~self._columns].indices)
        self._slacks = self._columns.sum() + np.arange(2 * len(self.boxed))
        self._cut = np.zeros_like(written_out) if cut is None else cut
        self._patches: dict[int, Patch] = {}  # by column
        self._regions: dict[int, Region] = {}  # by the column of its weight
        self._known: set[Hashable] = set()  # the patches' keys
        # A cell is a block and a snapshot. A span is a weight's first cell, and how many it covers.
        self._row_of = np.full((market.grid + 1) * len(market.hours), -1)  # by cell
        self._spans, self._weights = np.empty((2, 0), int), np.empty(0, int)
        self._waiting: list[tuple[int, Array]] = []  # schedules, until there is a base
        self._repeats = Counter[Hashable]()
        self.started = False

    def start(self, base: Array) -> None:
        """Build the program. `base` holds a schedule of each generated block."""
        market, own = self.market, self.market.blocks(self.written_out)
        self._base = base * (self.count > 0)[market.owner]
        self._cutter = Cutter(market, self._cut, self._base)
        kept = self._base * self.count[market.owner]
        program = market.coupled(own, self._coupling[:, self._columns], market.coupling @ kept)
        rows = np.roll(np.arange(len(program.row_lower)), -len(own.row_lower))
        slack = picking(self.boxed, len(rows)).T
        program = program.part(slice(None), rows).with_columns(
            np.zeros(len(self._slacks)), 0.0, 0.0, sparse.hstack([slack, -slack])
        )
        self.solver = Solver(program, float(market.program.cost @ kept))
        self._start_with_free_flows(program)
        self.started = True
        self.add(self._waiting)

    def _start_with_free_flows(self, program: Program) -> None:
        """Put the flows in the first basis: most end up there, and each would take a pivot."""
        market = self.market
        flows = np.zeros(program.size, bool)
        flows[: self._columns.sum()] = ((market.owner == market.grid) & ~market.is_overflow)[
            self._columns
        ]
        if flows.sum() > LARGE_GRID and not (program.wiring and program.wiring.fixes_flows):
            determined = (program.row_lower == program.row_upper) & (
                abs(program.matrix) @ flows > 0
            )
            self.solver.model.start_with(flows, ~determined)

    def add(self, schedules: Iterable[tuple[int, Array]]) -> int:
        """Add the patches that are new among these schedules', and count them."""
        schedules = [(block, x) for block, x in schedules if self.count[block]]
        if not self.started:
            self._waiting += schedules
            return 0
        layers, seen = dict[int, list[tuple[int, Array]]](), np.zeros(len(self.count), int)
        for block, x in schedules:
            layers.setdefault(seen[block], []).append((block, x))
            seen[block] += 1
        starts, patches = self.market.column_starts, list[Patch]()
        for layer in layers.values():
            blocks = np.array([block for block, _ in layer])
            at = ranges(starts[blocks], np.diff(starts)[blocks])
            patches += self._cutter.patches(at, np.concatenate([x for _, x in layer]))
        return self._add_patches(patches)

    def add_from(self, x: Array, blocks: Iterable[int]) -> int:
        return self.add((block, x[self.market.columns(block)]) for block in blocks)

    def improve(self, x: Array, blocks: Array) -> int:
        """Add these blocks' best responses, with their regions where the statuses keep recurring."""
        market, regions = self.market, list[Region]()
        for block in blocks[self._cut[blocks]].tolist():
            at = market.columns(block)
            self._repeats[key := (block, x[at][market.is_status[at]].astype(bool).tobytes())] += 1
            if self._repeats[key] == REPEATS and (found := region(market, block, x[at])):
                regions.append(found)
        self._add_regions(regions)
        return self.add_from(x, blocks) + len(regions)

    def _add_patches(self, patches: list[Patch]) -> int:
        fresh = {key: patch for patch in patches if (key := patch.key) not in self._known}
        if new := list(fresh.values()):
            count = len(self.market.hours)
            spans = np.array([(p.block * count + p.first, p.last - p.first + 1) for p in new]).T
            first = self._add_columns([(p.at, p.change) for p in new], np.arange(len(new)), spans)
            self._patches.update(enumerate(new, first))
            self._known.update(fresh)
        return len(new)

    def _add_regions(self, regions: list[Region]) -> None:
        if not regions:
            return
        market, model, count = self.market, self.solver.model, len(self.market.hours)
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
        market, model = self.market, self.solver.model
        height, first = model.shape
        if len(cells := np.unique(spans[0][self._row_of[spans[0]] < 0])):
            self._row_of[cells] = height + np.arange(len(cells))
            before = self._covering(self._spans, height + len(cells))[height:]
            most = self.count[cells // len(market.hours)]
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

    def solve(
        self, centre: Array, width: Array | float, slack: float, clock: Clock | None = None
    ) -> Solution:
        """Duals farther than `width` from `centre` are penalised at `slack` a unit."""
        edges = np.r_[(centre + width)[self.boxed], (width - centre)[self.boxed]]
        self.solver.model.set_costs(self._slacks, edges)
        self.solver.model.set_bounds(self._slacks, 0.0, slack)
        solution = self.solver.solve(clock)
        self.solver.model.set_options(**PRIMAL_SIMPLEX)  # new columns leave the basis feasible
        return solution

    def expect(self, grid: Array) -> None:
        """Bring in the limits that these values of the grid's columns reach."""
        x = np.zeros(self.market.program.size)
        x[self.market.columns(self.market.grid)] = grid
        self.solver.model.expect(x[self._columns])

    def grid_values(self, solution: Solution) -> Array:
        return self._written(solution)[self.market.columns(self.market.grid)].copy()

    def _written(self, solution: Solution) -> Array:
        """The written-out blocks' values, by the market's column."""
        x = np.zeros(self.market.program.size)
        x[self._columns] = solution.x[: self._columns.sum()]
        return self.market.program.completed(x)

    def at_edge(self, solution: Solution) -> Array:
        """The coupling rows whose dual the box holds back, and all balances of their snapshots.

        Else one bus after another would hold the same snapshot's prices back.
        """
        market, rows = self.market, np.arange(len(self.market.demand))
        group = np.where(rows < market.balances, rows // len(market.labels.buses), rows)
        return np.flatnonzero(np.isin(group, group[self.boxed[self.held_back(solution) > USED]]))

    def held_back(self, solution: Solution) -> Array:
        """By boxed row: its imbalance, which is what widening the box there would gain."""
        return solution.x[self._slacks].reshape(2, -1).sum(axis=0)

    def known_profits(self, duals: Array) -> Array:
        """By generated block: the best profit among known schedules, at the master's duals."""
        market, cells = self.market, np.flatnonzero(self._row_of >= 0)
        gains = np.bincount(
            cells // len(market.hours), -duals[self._row_of[cells]], market.grid + 1
        )
        return (market.profits(duals[: len(market.demand)], self._base) + gains)[self.generated]

    def mix(self, solution: Solution) -> list[Share]:
        """Every block's schedules in the solution, the grid's included."""
        market, x = self.market, self._written(solution)
        shares = [Share(i, 1.0, x[market.columns(i)]) for i in marked(self.written_out)]
        schedules = self._schedules(solution)
        for i in marked(~self.written_out):
            shares += [replace(share, block=i) for share in schedules[self.twin[i]]]
        return shares

    def _schedules(self, solution: Solution) -> dict[int, list[Share]]:
        """By generated block."""
        market, values = self.market, solution.x
        used, whole = dict[int, list[int]](), dict[int, list[Share]]()
        for k in self._weights[self._weights < len(values)].tolist():
            if (patch := self._patches.get(k)) and values[k] > NONE:
                used.setdefault(patch.block, []).append(k)
            elif not patch and values[k] > 100 * NONE:
                block, size = (each := self._regions[k]).block, each.rows.shape[1]
                x = each.schedule(values[k : k + size])
                whole.setdefault(block, []).append(Share(block, values[k] / self.count[block], x))
        schedules: dict[int, list[Share]] = {}
        for block in self.generated.tolist():
            at, mine = market.columns(block), used.get(block, [])
            shares = schedules[block] = whole.get(block, [])
            left = 1 - sum(share.weight for share in shares)
            for weight, made in layered(
                [self._patches[k] for k in mine], values[mine] / self.count[block], left
            ):
                x = self._base[at].copy()
                for patch in made:
                    x[patch.at - at.start] = patch.x
                shares.append(Share(block, weight, x))
        return schedules

    def optimal_face(self) -> Solver:
        """The cone (see `face`) at the last solution, without the box."""
        cone = self.solver.tangent_cone(USED)
        cone.model.set_bounds(self._slacks, 0.0, 0.0)
        return cone
