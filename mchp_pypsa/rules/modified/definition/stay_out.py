"""Stay-out schedules Ψ (11, 15): not taking part, or doing the least that one is bound to.

They keep the prices from being confiscatory, since nobody can be left worse off than by staying
out.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, marked, picking
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems


class StayOut:
    """The schedules that are lexicographically least in one or two weighted L1 norms.

    The first is |cost|·|x|, whose least value is the paper's sunk cost or sunk benefit. With
    `least_volume`, the second is the MWh traded (its footnotes 4 and 5).
    """

    def __init__(self, subproblems: Subproblems, least_volume: bool) -> None:
        self._subproblems = subproblems
        self._market = market = subproblems.market
        self._norms = [abs(market.program.cost)]
        if least_volume:
            self._norms.append(market.is_volume * market.hours[market.snapshot])
        self._programs: dict[int, Program] = {}
        self._last: dict[int, tuple[bytes, Array]] = {}  # by block: margins, and the answer
        # By block: whether it has no cost at all, so that Ψ is its whole own set.
        self.is_everything = market.by_block(np.sum(self._norms, axis=0)) == 0
        self._earns_nothing = np.zeros(market.block_count, bool)  # until the examples are known
        self.example = self._examples()
        self._least = [market.by_block(norm * abs(self.example)) for norm in self._norms]
        # If staying out has no cost and everything that is priced has some, it earns nothing.
        priced_and_costless = market.by_block(market.is_coupled & (self._norms[0] == 0)) > 0
        self._earns_nothing = (self._least[0] == 0) & ~priced_and_costless
        # By block: whether it has no volume in any of these schedules.
        unweighted_volumes = market.by_block(market.is_volume & (self._norms[-1] == 0))
        self.without_volume = (self._least[-1] == 0) & (unweighted_volumes == 0)

    def contains(self, block: int, x: Array, within: float = 0.0) -> bool:
        """`within` is how far each of x's values may have moved from such a schedule."""
        at = self._market.columns(block)
        return all(
            norm[at] @ (abs(x) - within) <= least[block] * (1 + tol.ROUNDING) + tol.SOLVER
            for norm, least in zip(self._norms, self._least)
        )

    def best(self, block: int, margins: Array) -> Array:
        """The block's most profitable stay-out schedule, given its own columns' margins."""
        if self._earns_nothing[block]:
            return self.example[self._market.columns(block)]
        if block not in self._last or self._last[block][0] != margins.tobytes():
            program = self._program(block)
            cost = np.r_[-margins, np.zeros(program.size - len(margins))]
            self._last[block] = margins.tobytes(), _solved(program, cost)[: len(margins)]
        return self._last[block][1]

    def _examples(self) -> Array:
        """One stay-out schedule of each participant."""
        market = self._market
        wanted = market.is_participant & ~self.is_everything
        # Where no column with a cost can take both signs, the norm is linear, and the block's own
        # subproblem minimises it.
        lower, upper = market.own_bounds
        linear_norm = self._norms[0] * np.where(upper <= 0, -1, 1)
        two_way = (lower < 0) & (upper > 0) & (linear_norm != 0)
        solved = wanted & (market.by_block(two_way) == 0)
        x = self._subproblems.best(-linear_norm, solved).x
        for norm in self._norms[1:]:
            solved &= market.by_block(norm * abs(x)) == 0
        for block in marked(wanted & ~solved):
            at = market.columns(block)
            x[at] = self.best(block, np.zeros(at.stop - at.start))
        return x

    def _program(self, block: int) -> Program:
        if block not in self._programs:
            program = self._subproblems.program(block)
            for norm in self._norms:
                program = _at_least_norm(program, norm[self._market.columns(block)])
            self._programs[block] = program
        return self._programs[block]


def _at_least_norm(program: Program, weights: Array) -> Program:
    """The part of a program in which Σ weights·|x| is least. It gains a column for each |x|."""
    at = np.flatnonzero(weights)
    value = picking(at, program.size)
    size = picking(np.arange(len(at)), len(at))
    norm = np.r_[np.zeros(program.size), weights[at]]
    program = program.with_columns(np.zeros(len(at)), 0.0, np.inf)
    program = program.with_rows(sparse.block_array([[value, size], [-value, size]]), 0.0, np.inf)
    least = norm @ _solved(program, norm)
    return program.with_rows(norm[None], -np.inf, least * (1 + tol.RELATIVE_NOISE) + tol.ROUNDING)


def _solved(program: Program, cost: Array) -> Array:
    found = solve(replace(program, cost=cost), **EXACT)
    if not found.optimal:
        raise SolverError("HiGHS found no stay-out schedule for a participant.")
    return found.x
