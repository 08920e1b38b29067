"""Stay-out schedules Ψ (11, 15): not taking part, or doing the least that one is bound to."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array, marked, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.highs import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class StayOut:
    """The schedules of least |cost|·|x|, and with `least_volume` the smallest of those."""

    def __init__(self, own: Subproblems, least_volume: bool) -> None:
        self.own, market = own, own.market
        self._measures = [abs(market.program.cost)]
        if least_volume:
            hours = market.hours[market.snapshot]
            self._measures.append(market.is_volume * hours)
        self._programs: dict[int, Program] = {}
        self._last: dict[int, tuple[bytes, Array]] = {}
        self.free = market.by_block(np.sum(self._measures, axis=0)) == 0  # Ψ is the whole own set
        self._idle = np.zeros(market.block_count, bool)
        self.example = self._examples()
        self._least = [market.by_block(m * abs(self.example)) for m in self._measures]
        # Where staying out takes no effort and all trade takes some, it earns nothing.
        effortless = (abs(market.coupling).sum(axis=0) > 0) & (self._measures[0] == 0)
        self._idle = (self._least[0] == 0) & (market.by_block(effortless) == 0)
        # By block: whether it has no volume in any of these schedules.
        free_volumes = market.by_block(market.is_volume & (self._measures[-1] == 0))
        self.without_volume = (self._least[-1] == 0) & (free_volumes == 0)

    def contains(self, block: int, x: Array, within: float = 0.0) -> bool:
        """`within` is how far each of x's values may have moved from such a schedule."""
        at = self.own.market.columns(block)
        return all(
            measure[at] @ (abs(x) - within) <= least[block] * (1 + 1e-9) + 1e-7
            for measure, least in zip(self._measures, self._least)
        )

    def best(self, block: int, margins: Array) -> Array:
        """The block's most profitable stay-out schedule, given its own columns' margins."""
        if self._idle[block]:
            return self.example[self.own.market.columns(block)]
        if self._last.get(block, (b"",))[0] != margins.tobytes():
            program = self._program(block)
            cost = np.r_[-margins, np.zeros(program.size - len(margins))]
            self._last[block] = margins.tobytes(), _solved(program, cost)[: len(margins)]
        return self._last[block][1]

    def _examples(self) -> Array:
        """One stay-out schedule of each participant."""
        market = self.own.market
        lower, upper = market.own_bounds
        effort = self._measures[0] * np.where(upper <= 0, -1, 1)
        two_way = (lower < 0) & (upper > 0) & (effort != 0)
        participants = np.arange(market.block_count) < market.grid_block
        direct = participants & ~self.free & (market.by_block(two_way) == 0)
        x = self.own.best(-effort, direct).x
        for measure in self._measures[1:]:
            direct &= market.by_block(measure * abs(x)) == 0
        for block in marked(participants & ~self.free & ~direct):
            at = market.columns(block)
            x[at] = self.best(block, np.zeros(at.stop - at.start))
        return x

    def _program(self, block: int) -> Program:
        if block not in self._programs:
            program, at = self.own.program(block), self.own.market.columns(block)
            for measure in self._measures:
                program = _at_least_measure(program, measure[at])
            self._programs[block] = program
        return self._programs[block]


def _at_least_measure(program: Program, measure: Array) -> Program:
    """The part of a program in which Σ measure·|x| is least."""
    at = np.flatnonzero(measure)
    size, pick = picking(np.arange(len(at)), len(at)), picking(at, program.size)
    weights = np.r_[np.zeros(program.size), measure[at]]
    program = program.with_columns(np.zeros(len(at)), 0.0, np.inf)
    program = program.with_rows(sparse.block_array([[pick, size], [-pick, size]]), 0.0, np.inf)
    least = weights @ _solved(program, weights)
    return program.with_rows(weights[None], -np.inf, least * (1 + 1e-10) + 1e-9)


def _solved(program: Program, cost: Array) -> Array:
    found = solve(replace(program, cost=cost), **EXACT)
    if not found.optimal:
        raise SolverError("HiGHS found no stay-out schedule for a participant.")
    return found.x
