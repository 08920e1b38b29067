"""The Dantzig–Wolfe master: the cheapest mix of known schedules that balances the market."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Array, Matrix, Program, marked, picking
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.highs import PRIMAL_SIMPLEX, Solution, Solver
from mchp_pypsa.solve.pieces import Cutter, Piece, joined

LARGE_GRID = 10_000  # flows over all snapshots, from which a starting basis pays for itself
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
    """Rows: the coupling rows, a convexity row per generated block, the written-out blocks' own.

    Columns: the written-out blocks', two slacks per boxed row, then the schedules. Where schedules
    are cut into pieces, a row for each state at a cut makes the weights into and out of it equal.
    """

    def __init__(self, market: Market, written_out: Array, twin: Array, cut: Array | None) -> None:
        self.market, self.written_out, self.twin = market, written_out, twin
        self.count = np.bincount(twin[~written_out], minlength=market.grid + 1)
        self.generated = np.flatnonzero(self.count)
        self._columns = written_out[market.owner]
        self._coupling = sparse.csc_array(market.coupling)
        self.boxed = np.unique(self._coupling[:, ~self._columns].indices)

        own, couplings, count = market.blocks(written_out), len(market.demand), self.count
        lower, upper = market.coupling_bounds
        shared = [self._coupling[:, self._columns], Matrix((len(self.generated), own.size))]
        program = Program(
            *(own.cost, own.lower, own.upper, own.integer),
            sparse.vstack([*shared, own.matrix], format="csr"),
            np.r_[lower, count[self.generated], own.row_lower],
            np.r_[upper, count[self.generated], own.row_upper],
            own.squares,
        )
        slack = picking(self.boxed, len(program.row_lower)).T
        entries = sparse.hstack([slack, -slack])
        program = program.with_columns(np.zeros(entries.shape[1]), 0.0, 0.0, entries)
        self.solver = Solver(program)
        self._start_with_free_flows(program)
        self._slacks = np.arange(own.size, program.size)
        self._convexity = np.zeros(market.grid + 1, int)
        self._convexity[self.generated] = couplings + np.arange(len(self.generated))
        self._cutter, self._pieces = Cutter(market, cut), list[Piece]()
        self._known: set[Hashable] = set()
        self._state_rows: dict[Hashable, int] = {}

    def _start_with_free_flows(self, program: Program) -> None:
        """Put the flows in the first basis: most end up there, and each would take a pivot."""
        market = self.market
        flows = np.zeros(program.size, bool)
        flows[: self._columns.sum()] = ((market.owner == market.grid) & ~market.is_overflow)[
            self._columns
        ]
        if flows.sum() > LARGE_GRID:
            determined = (program.row_lower == program.row_upper) & (
                abs(program.matrix) @ flows > 0
            )
            self.solver.start_with(flows, ~determined)

    def add(self, schedules: Iterable[tuple[int, Array]]) -> int:
        """Add the schedules, or pieces of them, that are new, and count them."""
        new = []
        for block, x in schedules:
            for piece in self._cutter.pieces(block, x) if self.count[block] else ():
                if (key := piece.key) not in self._known:
                    self._known.add(key)
                    new.append(piece)
        if not new:
            return 0
        market, links = self.market, self._links(new)
        at = np.concatenate([market.column_starts[piece.block] + piece.at for piece in new])
        starts = np.r_[0, np.cumsum([len(piece.x) for piece in new])]
        values = np.concatenate([piece.x for piece in new])
        each = sparse.csc_array((values, at, starts), shape=(market.program.size, len(new)))
        each.eliminate_zeros()
        entries = self._coupling @ each
        entries.resize(links.shape)
        self.solver.add_columns(each.T @ market.program.cost, entries + links)
        self._pieces += new
        return len(new)

    def _links(self, pieces: list[Piece]) -> Matrix:
        """The pieces' entries in the convexity and state rows, of which it adds the missing."""
        (count, width), rows = self.solver.shape, self._state_rows
        states = dict.fromkeys(piece.after for piece in pieces)
        fresh = [state for state in states if state is not None and state not in rows]
        if fresh:
            rows.update((state, count + k) for k, state in enumerate(fresh))
            self.solver.add_rows(Matrix((len(fresh), width)), *np.zeros((2, len(fresh))))
        cells = [
            (1.0, self._convexity[piece.block] if piece.before is None else rows[piece.before], k)
            for k, piece in enumerate(pieces)
        ]
        cells += [(-1.0, rows[p.after], k) for k, p in enumerate(pieces) if p.after is not None]
        signs, *places = zip(*cells)
        return Matrix((signs, tuple(places)), shape=(count + len(fresh), len(pieces)))

    def add_from(self, x: Array, blocks: Iterable[int]) -> int:
        return self.add((block, x[self.market.columns(block)]) for block in blocks)

    def solve(
        self, centre: Array, width: Array | float, slack: float, clock: Clock | None = None
    ) -> Solution:
        """Duals farther than `width` from `centre` are penalised at `slack` a unit."""
        edges = np.r_[(centre + width)[self.boxed], (width - centre)[self.boxed]]
        self.solver.set_costs(self._slacks, edges)
        self.solver.set_bounds(self._slacks, 0.0, slack)
        solution = self.solver.solve(clock)
        self.solver.set_options(**PRIMAL_SIMPLEX)  # new columns leave the basis feasible
        return solution

    def at_edge(self, solution: Solution) -> Array:
        """The coupling rows whose dual the box holds back."""
        return self.boxed[self.held_back(solution) > USED]

    def held_back(self, solution: Solution) -> Array:
        """By boxed row: its imbalance, which is what widening the box there would gain."""
        return solution.x[self._slacks].reshape(2, -1).sum(axis=0)

    def known_profits(self, duals: Array) -> Array:
        """By generated block: the best profit among known schedules, at the master's duals."""
        return -duals[self._convexity[self.generated]]

    def mix(self, solution: Solution) -> list[Share]:
        """Every block's schedules in the solution, the grid's included."""
        market, first = self.market, self.solver.program.size
        x = np.zeros(market.program.size)
        x[self._columns] = solution.x[: self._columns.sum()]
        x = market.program.completed(x)
        shares = [Share(i, 1.0, x[market.columns(i)]) for i in marked(self.written_out)]
        weights = solution.x[first:]
        for block, weight, schedule in joined(self._pieces[: len(weights)], weights):
            each = weight / self.count[block]
            shares += [Share(i, each, schedule) for i in marked(self.twin == block)]
        return shares

    def optimal_face(self) -> Solver:
        """The cone (see `face`) at the last solution, without the box."""
        cone = self.solver.tangent_cone(USED)
        cone.set_bounds(self._slacks, 0.0, 0.0)
        return cone
