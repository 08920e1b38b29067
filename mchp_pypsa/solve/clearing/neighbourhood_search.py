"""Adaptive large neighbourhood search, on two cores, with the same answer on any number of them.

Two searchers start each round from the incumbent. Each solves sub-MIPs of its own kinds until it
has done the round's work, and their dispatches are then joined by a crossover. The next kind is
always the one that has wasted least work so far. A kind's neighbourhoods grow while they are
quickly solved, and shrink when they are not.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from threading import Event
from typing import NamedTuple

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import note, stage
from mchp_pypsa.runtime.threads import in_parallel, running_ahead, single_threaded
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.presets import SHALLOW_SEARCH
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.clearing.incumbent import LENGTHY, Incumbent
from mchp_pypsa.solve.clearing.neighbourhoods import Kind, Neighbourhoods
from mchp_pypsa.solve.clearing.plain_branching import improved_by_branching
from mchp_pypsa.solve.clearing.reduced_cost_fixing import ReducedCostFixing
from mchp_pypsa.solve.clearing.relaxation import Relaxation

KINDS = ((Kind.WINDOW,), (Kind.DIFFERENCES, Kind.UNITS, Kind.WINDOW))  # by searcher
# Both searchers have these too, but in a large market even the shortest has too many units.
SWEEPS = (Kind.NARROW_SWEEP, Kind.SWEEP)
GOOD_GAIN = 0.005  # of the gap: the gain at which half of a sub-MIP's work counts as wasted
FIRST_SWEEP, SHORTEST_SWEEP = 8.0, 4  # snapshots
SWEEP_STEP = 0.6  # of a window's length, so that windows overlap
FIRST_SIZE = 200  # free statuses
GROW, SHRINK = 1.4, 0.7
# In the units of runtime/effort.py: a searcher's work in a round, and what one sub-MIP should take.
ROUND_WORK, NEIGHBOURHOOD_WORK = 3.0, 0.6
OVERRUN = 3
# Free columns, from which a sub-MIP is searched without cuts, and the most work for that search.
# A large grid's flows count, so there each node of the search keeps all limits.
SLOW_CUTS, BRANCHING_WORK = 15_000, 6.0
# Beside a branch and bound: the most rounds toward a given gap, and toward the default one, which
# take about as long as that search takes to give up.
ROUNDS_BESIDE, FRUGAL_ROUNDS_BESIDE = 40, 5
WORK_BETWEEN_JOINS = ROUND_WORK
MOST_SUB_MIPS = 12  # of a searcher in a round, however small they are
SUB_MIP_GAP = 0.002  # of the gap that is left: what a sub-MIP may leave open


class Patience(NamedTuple):
    """The search ends once its latest `rounds` have closed less than `least_gain` of the gap."""

    rounds: int
    least_gain: float
    most_rounds: float  # which holds only once the incumbent is near its bound


@dataclass
class Searcher:
    wasted: dict[Kind, float]  # the work that each of its kinds has done to little gain
    rng: np.random.Generator
    places: dict[Kind, float]  # of its next sweeps, as shares of the horizon
    sizes: dict[Kind, float] = field(
        default_factory=lambda: {
            kind: FIRST_SWEEP if kind in SWEEPS else FIRST_SIZE for kind in Kind
        }
    )


class NeighbourhoodSearch:
    def __init__(
        self,
        relaxation: Relaxation,
        fixing: ReducedCostFixing,
        incumbent: Incumbent,
    ) -> None:
        self._incumbent = incumbent
        self._neighbourhoods = Neighbourhoods(relaxation, fixing)
        self._milp = incumbent.milp
        self._milp.prepare()
        sweeps = SWEEPS if incumbent.market.program.size <= LENGTHY else ()
        self._searchers = [
            Searcher(
                dict.fromkeys(kinds + sweeps, 0.0),
                np.random.default_rng(number),
                dict.fromkeys(SWEEPS, number / len(KINDS)),
            )
            for number, kinds in enumerate(KINDS)
        ]

    def run(self, patience: Patience) -> None:
        incumbent = self._incumbent
        values = [incumbent.value]
        with stage("neighbourhood search") as running:
            while incumbent.best and not incumbent.done:
                if len(values) > patience.most_rounds and not incumbent.far_from_bound:
                    break
                incumbent.report()
                self._round(incumbent.best)
                values.append(incumbent.value)
                note(f"round {len(values) - 1}", **incumbent.figures)
                wanted = incumbent.value + patience.least_gain * (incumbent.value - incumbent.bound)
                if len(values) > patience.rounds and values[-1 - patience.rounds] < wanted:
                    break
            running.facts = incumbent.figures

    @contextmanager
    def beside(self) -> Iterator[Callable[[float], None]]:
        """Further rounds of one searcher, on the core that a dive or a MILP leaves idle.

        That search reports its work to the function given, which hands the incumbent each round's
        dispatch at a fixed amount of work. So the result does not depend on which core is quicker.
        """
        incumbent = self._incumbent
        assert incumbent.best
        best, bound, joined = incumbent.best, incumbent.bound, 0
        searcher = deepcopy(self._searchers[-1])  # since rounds that nobody waits for change it
        rounds = FRUGAL_ROUNDS_BESIDE if incumbent.is_frugal else ROUNDS_BESIDE

        def one_round(unwanted: Event) -> Solution:
            nonlocal best
            start, best = best, self._search(searcher, best, bound, unwanted)
            if best is not start:
                cost = best.value * incumbent.market.scale.money
                note("round of the search on the other core", cost=cost)
            return best

        def join(work: float) -> None:
            nonlocal joined
            while joined < rounds and work >= (joined + 1) * WORK_BETWEEN_JOINS:
                incumbent.keep(next(dispatches))
                joined += 1

        with running_ahead(one_round, rounds) as dispatches:
            yield join
            if incumbent.done and not incumbent.target.met(incumbent.value, incumbent.bound):
                join(math.inf)

    def keep_and_cross(self, other: Solution) -> None:
        """Keep the cheaper of the incumbent and another dispatch, and search between the two."""
        if (best := self._incumbent.best) and other.found:
            self._incumbent.keep(other)
            self.cross_with((best if other.value < best.value else other).x)

    def cross_with(self, x: Array) -> None:
        """Search between the incumbent and another commitment, which need not be feasible."""
        incumbent = self._incumbent
        if (best := incumbent.best) and not incumbent.done:
            between = self._neighbourhoods.between(best.x, x)
            incumbent.keep(self._improved(best, incumbent.bound, between))

    def _round(self, start: Solution) -> None:
        incumbent = self._incumbent
        found = in_parallel(
            lambda each: self._search(each, start, incumbent.bound, Event()), self._searchers
        )
        best, other = sorted(found, key=lambda each: each.value)
        incumbent.keep(best)
        if other is not start:
            self.cross_with(other.x)

    def _search(
        self, searcher: Searcher, best: Solution, bound: float, unwanted: Event
    ) -> Solution:
        """One searcher's part of a round. It shares nothing that changes with any other thread."""
        incumbent = self._incumbent
        with single_threaded(), metering() as spent:
            for _ in range(MOST_SUB_MIPS):
                if spent.work > ROUND_WORK - NEIGHBOURHOOD_WORK / 2 or unwanted.is_set():
                    break
                if incumbent.target.met(best.value, bound) or incumbent.clock.expired:
                    break
                kind = min(searcher.wasted, key=searcher.wasted.__getitem__)
                before, value = spent.work, best.value
                best = self._improved(best, bound, self._next(searcher, kind, best))
                work, gain = spent.work - before, (value - best.value) / (value - bound)
                searcher.sizes[kind] *= GROW if work < NEIGHBOURHOOD_WORK else SHRINK
                searcher.wasted[kind] += work / (1 + gain / GOOD_GAIN)
        return best

    def _next(self, searcher: Searcher, kind: Kind, best: Solution) -> Program:
        market = self._incumbent.market
        if kind not in SWEEPS:
            size = searcher.sizes[kind] = min(searcher.sizes[kind], market.is_status.sum())
            return self._neighbourhoods.drawn(kind, int(size) + 1, best, searcher.rng)
        count = len(market.hours)
        length = searcher.sizes[kind] = min(max(searcher.sizes[kind], SHORTEST_SWEEP), count)
        first = int(searcher.places[kind] * count)
        searcher.places[kind] += SWEEP_STEP * length / count
        if first + length >= count:
            searcher.places[kind] = 0.0
        return self._neighbourhoods.swept(kind, first, int(length), best, searcher.rng)

    def _improved(self, best: Solution, bound: float, program: Program) -> Solution:
        """The sub-MIP ends at a few times the work that it should take."""
        clock, target = self._incumbent.clock, self._incumbent.target
        gap = max(SUB_MIP_GAP * (best.value - bound), tol.SAME_MONEY)

        def stop(value: float, _: float) -> bool:
            return spent.work > OVERRUN * NEIGHBOURHOOD_WORK or target.met(value, bound)

        try:
            if (program.lower < program.upper).sum() > SLOW_CUTS:
                with metering(BRANCHING_WORK):
                    found = improved_by_branching(self._milp.tightened(program), best, gap, clock)
            else:
                with metering() as spent:
                    options = SHALLOW_SEARCH | {"mip_abs_gap": gap}
                    # The user's solver would spend most of such short searches on being called.
                    found = self._milp.search(
                        program, MilpSolver(), best, clock, stop, False, **options
                    )
        except SolverError:  # There are other neighbourhoods.
            return best
        return found if found.value < best.value - tol.cost_noise(best.value) else best
