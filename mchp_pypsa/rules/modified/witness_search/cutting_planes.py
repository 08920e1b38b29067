"""Exact questions about witnesses: a MILP over all dispatches, cut until its answer is one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.witness import SAME, Pool, Redispatch
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import (
    MARGIN,
    Condition,
    Cut,
    Cuts,
    Like,
)
from mchp_pypsa.rules.modified.witness_search.relaxed_milp import Dispatches, halved
from mchp_pypsa.rules.modified.witness_search.separation import Savings, can_state_savings
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.highs import EXACT, Solution, Status
from mchp_pypsa.solve.backend.solver import solve

SMALL_CUTS = 8  # kept from one dispatch: each adds binaries to every later MILP
# For a MILP that proves no bound. Presolve may err, but whatever it finds is checked.
UNPROVED: dict[str, Any] = {"presolve": "on"}
FIRST: dict[str, Any] = {"mip_max_improving_sols": 1}
BRIEF: dict[str, Any] = {"mip_max_nodes": 30}
BOUNDING: dict[str, Any] = {"mip_pscost_minreliable": 4}  # strong branching pays only in a proof
CHEAP_ENOUGH = 300.0  # above the least cost, against typical prices of 30 and units of 100


def turn(clock: Clock) -> Clock:
    """The time for one MILP, so that a hard one cannot starve the others."""
    return Clock(min(clock.left, 2 + 0.15 * clock.left), clock.task)


class Question(NamedTuple):
    """Which schedule within ε of a witness (13) earns the most, if any earns above `floor`?"""

    block: int
    margins: Array
    epsilon: float
    floor: float
    gap: float = 0.0  # that may be left between the answer and its bound


@dataclass(frozen=True)
class Finding:
    """What one MILP, and the check of its dispatch, has shown."""

    bound: float = math.inf  # on the profit, over all witnesses
    x: Array | None = None  # the best schedule that the cuts so far allow
    witnessed: bool = False  # whether x belongs to the set, by the first of the witnesses
    witnesses: list[tuple[Array, Array | None]] = field(default_factory=list)  # with their limits
    cuts: list[Cut] = field(default_factory=list)

    @property
    def stuck(self) -> bool:
        """Asking again would give the same answer."""
        return not self.cuts


class Prover:
    """Only `learn` and `farthest` change it, so several questions can be solved at once."""

    def __init__(self, pool: Pool, redispatch: Redispatch, floor: Array, cap: Array) -> None:
        self.pool, self.redispatch, self.market = pool, redispatch, redispatch.market
        self.cuts = Cuts(redispatch.box)
        self._dispatches = Dispatches(pool.own, self.cuts, floor, cap)

    @cached_property
    def _savings(self) -> Savings:
        return Savings(self.redispatch)

    def learn(self, finding: Finding) -> None:
        self.cuts.add(finding.cuts)
        for witness, limit in finding.witnesses:
            self.pool.add(witness, limit)

    def best(self, question: Question, clock: Clock, like: Like | None = None) -> Finding:
        """With `like`, only among those dispatches, which proves no bound."""
        found = self._most(
            self._earning(question, like)[0], question, clock, BOUNDING if like is None else BRIEF
        )
        bound = max(-found.bound, question.floor) if like is None else math.inf
        return replace(self._answer(found, question, like, clock), bound=bound)

    def roughly(self, question: Question, clock: Clock) -> Finding:
        """A bound with the others' statuses relaxed, and the best dispatch that completes it."""
        program, market = self._earning(question)[0], self.market
        others = np.zeros(program.size, bool)
        others[: market.program.size] = market.owner != question.block
        chosen = program.integer & ~others
        halves = halved(replace(program, integer=chosen))  # one for each core
        both = in_parallel(lambda half: self._most(half, question, clock, BOUNDING), halves)
        found = min(both, key=lambda each: each.value)
        bound = max(question.floor, *(-each.bound for each in both))
        statuses = chosen & (np.arange(program.size) < market.program.size)
        for kept, values in [(k, found.x[k]) for k in (chosen, statuses) if found.found]:
            if (found := self._most(program.fixing(kept, values), question, clock, BRIEF)).found:
                break
        return replace(self._answer(found, question, None, clock), bound=bound)

    def farthest(
        self, block: int, probe: Array, bound: float, clock: Clock, rounds: float = math.inf
    ) -> float:
        """A limit on probe·x that no witness passes, and at most `bound`, which is one."""
        while (reached := self.pool.most(block, probe)) < bound - SAME and rounds > 0:
            if clock.expired:
                break
            finding = self.best(Question(block, probe, 0.0, reached + SAME / 10), clock)
            self.learn(finding)
            bound, rounds = min(bound, finding.bound), 0 if finding.stuck else rounds - 1
        return reached if bound <= reached + SAME else bound

    def reach(
        self,
        block: int,
        x: Array,
        slack: float,
        clock: Clock,
        like: Like | None = None,
        cost: Array | None = None,
        net: bool = False,
    ) -> Finding:
        """A witness with this schedule's volumes, or their `net`. The bound is -inf if none can be.

        Any dispatch is tried, or with `cost` one of the cheapest by that measure.
        """
        dispatches, options = self._dispatches, FIRST
        program = dispatches.holding(dispatches.program(like), block, x, slack, net)
        if cost is not None:
            program = replace(program, cost=np.r_[cost, program.cost[len(cost) :]])
            options = {"mip_abs_gap": CHEAP_ENOUGH}
        found = dispatches.solve(program, clock, **options, **UNPROVED)
        if found.status is Status.INFEASIBLE and like is None:
            found = dispatches.solve(program, clock, **FIRST)
            if found.status is Status.INFEASIBLE:
                return Finding(-math.inf)
        return replace(self._check(found, block, clock), x=x)

    def closest(self, block: int, x: Array, clock: Clock, like: Like) -> Finding:
        """A witness whose volumes are near this schedule's, with no proof that none is nearer."""
        program = self._dispatches.approaching(self._dispatches.program(like), block, x)
        found = self._dispatches.solve(program, clock, mip_rel_gap=0.1, **UNPROVED)
        return self._check(found, block, clock)

    def _earning(
        self, question: Question, like: Like | None = None, closed: bool = False
    ) -> tuple[Program, slice]:
        return self._dispatches.earning(self._dispatches.program(like, closed), *question[:3])

    def _most(
        self, program: Program, question: Question, clock: Clock, options: dict[str, Any]
    ) -> Solution:
        gap = max(question.gap, EXACT["mip_abs_gap"])
        return self._dispatches.solve(
            program, clock, cutoff=-question.floor, mip_abs_gap=gap, **options
        )

    def _answer(
        self, found: Solution, question: Question, like: Like | None, clock: Clock
    ) -> Finding:
        if -found.value <= question.floor:
            return Finding()
        closed, own = self._earning(question, like, closed=True)
        check = replace(self._check(found, question.block, clock), x=found.x[own])
        if not check.witnessed:
            return check
        # Strict conditions keep the dispatch a margin away from the set's edge: close it.
        edge = solve(closed.fixing(closed.integer, found.x[closed.integer]).relaxed())
        at, witness = self.market.columns(question.block), check.witnesses[0][0]
        if not edge.optimal or abs(edge.x - found.x)[at].max() > 50 * MARGIN:
            return check
        limit = witness.copy()
        limit[at] = edge.x[at]
        return replace(check, x=edge.x[own], witnesses=[(witness, limit)])

    def _check(self, found: Solution, block: int, clock: Clock) -> Finding:
        """Whether a witness at or below the dispatch has the block's volumes. If not, why not."""
        if not found.found:
            return Finding()
        market, redispatch, z = self.market, self.redispatch, found.x[: self.market.program.size]
        if redispatch.rigid(z):
            return Finding(witnessed=True, witnesses=[(z, None)])
        mine, failures = market.is_volume & (market.owner == block), []
        cutting = can_state_savings(market)
        for dispatch in redispatch.tidied(z, mine, clock):
            if (witness := redispatch.witness(dispatch, clock)) is None:
                break
            # A saving with almost no room to be made passes the re-dispatch's tolerance.
            slight = self._usable(
                self._savings.by_volumes(witness) if witness is dispatch and cutting else (),
                witness,
            )
            lost = mine & (abs(witness - z) > SAME / 10)
            if not lost.any() and not slight:
                return Finding(witnessed=True, witnesses=[(witness, None)])
            failures.append((dispatch, witness, lost, slight))
        cuts = [cut for *why, slight in failures if cutting for cut in slight or self._cuts(*why)]
        return Finding(
            witnesses=[(witness, None) for _, witness, _, slight in failures if not slight],
            cuts=[self.cuts.pruned(cut) for cut in dict.fromkeys(cuts)],
        )

    def _cuts(self, z: Array, cheaper: Array, lost: Array) -> list[Cut]:
        """Cuts that exclude z: if possible, by its savings where the `lost` volumes are."""
        savings, snapshot = self._savings, self.market.snapshot
        changed = np.unique(snapshot[(abs(z - cheaper) > SAME / 10) & self.market.is_volume])
        run = np.cumsum(np.diff(changed, prepend=-2) > 1)
        trouble = changed[np.isin(run, run[np.isin(changed, snapshot[lost])])]
        for where in (np.isin(snapshot, trouble), np.ones(len(z), bool)):
            # The smaller the change, the fewer conditions in its cut and the more it excludes.
            switches = savings.small_switches(z, where)
            small = self._usable(
                (way for y in switches for way in savings.by_statuses(z, y, where)), z
            )
            cuts = self._usable(savings.by_volumes(z, where), z)
            cuts += sorted(set(small), key=lambda cut: (len(cut), sorted(cut)))[:SMALL_CUTS]
            if cuts := cuts or self._usable(savings.by_statuses(z, cheaper, where), z):
                break
        return cuts

    def _usable(self, ways: Iterable[list[Condition]], z: Array) -> list[Cut]:
        simplified = (self.cuts.simplified(each, z) for each in ways)
        return [cut for cut in simplified if cut is not None]
