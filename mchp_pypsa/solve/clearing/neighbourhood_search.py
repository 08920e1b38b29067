"""Adaptive large neighbourhood search, on two cores, with the same answer on any number of them.

Two searchers start each round from the incumbent. Each solves sub-MIPs of its own kinds until it
has done the round's work, and their dispatches are then joined by a crossover. A kind's
neighbourhoods grow while they are quickly solved, and shrink when they are not.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import cycle

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import note, stage
from mchp_pypsa.runtime.threads import in_parallel, single_threaded
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.presets import SHALLOW_SEARCH
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.clearing.incumbent import Incumbent
from mchp_pypsa.solve.clearing.neighbourhoods import Kind, Neighbourhoods
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation

KINDS = ((Kind.WINDOW,), (Kind.DIFFERENCES, Kind.UNITS, Kind.WINDOW))  # by searcher
FIRST_SIZE = 200  # free statuses
GROW, SHRINK = 1.4, 0.7
# In the units of runtime/effort.py: a searcher's work in a round, and what one sub-MIP should take.
ROUND_WORK, NEIGHBOURHOOD_WORK = 3.0, 1.0
MOST_SUB_MIPS = 12  # of a searcher in a round, however small they are
SUB_MIP_GAP = 0.002  # of the gap that is left: what a sub-MIP may leave open
LEAST_GAIN = 0.01  # of the gap: what the latest rounds must have closed for another to follow


@dataclass
class Searcher:
    kinds: Iterator[Kind]
    rng: np.random.Generator
    start: Solution | None = None  # for its next round, in place of the incumbent
    sizes: dict[Kind, float] = field(default_factory=lambda: dict.fromkeys(Kind, FIRST_SIZE))


class NeighbourhoodSearch:
    def __init__(
        self,
        relaxation: Relaxation,
        fixing: ReducedCostFixing,
        incumbent: Incumbent,
        other_start: Solution | None,
    ) -> None:
        self._incumbent = incumbent
        self._neighbourhoods = Neighbourhoods(relaxation, fixing)
        # The user's solver would spend most of such short searches on being called.
        self._milp = incumbent.milp.by(MilpSolver())
        self._searchers = [
            Searcher(cycle(kinds), np.random.default_rng(seed)) for seed, kinds in enumerate(KINDS)
        ]
        self._searchers[-1].start = other_start

    def run(self, most_rounds: float, patience: int) -> None:
        """Go on until the last `patience` rounds have gained next to nothing.

        `most_rounds` holds only once the incumbent is near its bound.
        """
        incumbent = self._incumbent
        values = [incumbent.value]
        with stage("neighbourhood search") as running:
            while not incumbent.done and (len(values) <= most_rounds or incumbent.far_from_bound):
                incumbent.report()
                self._round()
                values.append(incumbent.value)
                note(f"round {len(values) - 1}", **incumbent.figures)
                wanted = incumbent.value + LEAST_GAIN * (incumbent.value - incumbent.bound)
                if len(values) > patience and values[-1 - patience] < wanted:
                    break
            running.facts = incumbent.figures

    def cross_with(self, x: Array) -> None:
        """Search between the incumbent and another commitment, which need not be feasible."""
        if (best := self._incumbent.best) and not self._incumbent.done:
            self._incumbent.keep(self._improved(best, self._neighbourhoods.between(best.x, x)))

    def _round(self) -> None:
        incumbent = self._incumbent
        before = incumbent.best
        best, other = sorted(in_parallel(self._search, self._searchers), key=lambda s: s.value)
        incumbent.keep(best)
        if other is not before:
            self.cross_with(other.x)

    def _search(self, searcher: Searcher) -> Solution:
        """One searcher's part of a round. It changes nothing that the other reads."""
        incumbent = self._incumbent
        best = searcher.start or incumbent.best
        assert best is not None
        searcher.start = None
        with single_threaded(), metering() as spent:
            for _ in range(MOST_SUB_MIPS):
                if spent.work > ROUND_WORK - NEIGHBOURHOOD_WORK / 2 or incumbent.clock.expired:
                    break
                if incumbent.target.met(best.value, incumbent.bound):
                    break
                kind = next(searcher.kinds)
                size = min(searcher.sizes[kind], incumbent.market.is_status.sum())
                before = spent.work
                program = self._neighbourhoods.drawn(kind, int(size) + 1, best, searcher.rng)
                best = self._improved(best, program)
                quick = spent.work - before < NEIGHBOURHOOD_WORK
                searcher.sizes[kind] = size * (GROW if quick else SHRINK)
        return best

    def _improved(self, best: Solution, program: Program) -> Solution:
        incumbent = self._incumbent
        gap = max(SUB_MIP_GAP * (best.value - incumbent.bound), tol.SAME_MONEY)

        def stop(value: float, _: float) -> bool:
            return spent.work > ROUND_WORK or incumbent.target.met(value, incumbent.bound)

        try:
            with metering() as spent:
                found = self._milp.search(
                    program, best, incumbent.clock, stop, False, **SHALLOW_SEARCH, mip_abs_gap=gap
                )
        except SolverError:  # There are other neighbourhoods.
            return best
        return found if found.value < best.value - tol.cost_noise(best.value) else best
