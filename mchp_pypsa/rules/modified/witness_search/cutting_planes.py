"""The exact method over witnesses: a cutting-plane algorithm for the bilevel program.

Each step solves the high-point relaxation, which gives a bound, and puts its answer to the capped
re-dispatch. If the answer is a witness, the bound is attained. If not, it is separated by cuts, and
the caller may ask again.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.pool import WitnessPool
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.rules.modified.witness_search.disjunctive_cuts import (
    Condition,
    Cut,
    CutPool,
    Neighbourhood,
)
from mchp_pypsa.rules.modified.witness_search.relaxed_milp import RelaxedMilp, branches
from mchp_pypsa.rules.modified.witness_search.separation import Separation, can_separate
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.presets import Options
from mchp_pypsa.solve.backend.solution import Solution, Status
from mchp_pypsa.solve.backend.solver import solve

SWITCH_CUTS = 8  # the shortest that are kept from one dispatch: each adds binaries to every MILP
# For a MILP that proves no bound. Presolve may err, but whatever it finds is checked.
HEURISTIC: Options = {"presolve": "on"}
FIRST_SOLUTION: Options = {"mip_max_improving_sols": 1}
BRIEF: Options = {"mip_max_nodes": 30}  # A neighbourhood gives its answer early, or not at all.
BOUNDING: Options = {"mip_pscost_minreliable": 4}  # Strong branching pays only in a proof.
# A dispatch that is nearly the cheapest leaves a re-dispatch as little to undo. This is a tenth of
# a typical unit's cost for one hour.
NEARLY_CHEAPEST: Options = {"mip_abs_gap": 300.0}
NEARLY_CLOSEST: Options = {"mip_rel_gap": 0.1}  # The closest witness is only a place to start from.
# One MILP may take these seconds and this share of the rest, so that a hard one starves no other.
TURN_SECONDS, TURN_SHARE = 2, 0.15


def one_turn(clock: Clock) -> Clock:
    return Clock(min(clock.left, TURN_SECONDS + TURN_SHARE * clock.left))


class Question(NamedTuple):
    """Which schedule within ε of a witness (13) earns the most, if any earns above `cutoff`?"""

    block: int
    margins: Array
    epsilon: float
    cutoff: float
    gap: float = 0.0  # that may be left between the answer and its bound


@dataclass(frozen=True)
class Finding:
    """What one MILP, and the check of its dispatch, has shown."""

    bound: float = math.inf  # on the profit, over all witnesses
    x: Array | None = None  # the best schedule that the cuts so far allow
    witnessed: bool = False  # whether x belongs to the set, by the first of the witnesses
    witnesses: list[tuple[Array, Array | None]] = field(default_factory=list)  # with their edges
    cuts: list[Cut] = field(default_factory=list)

    @property
    def final(self) -> bool:
        """Without a new cut, asking again would give the same answer."""
        return not self.cuts


class _Undone(NamedTuple):
    """A dispatch that its capped re-dispatch changes."""

    z: Array
    cheaper: Array  # the re-dispatch's result, which is a witness
    lost: Array  # by column: the volumes in question that it does not keep
    slight_cuts: list[Cut]  # if z passed only by the re-dispatch's tolerance


class CuttingPlanes:
    """Only `learn` and `farthest` change it, so several questions can be solved at once."""

    def __init__(self, pool: WitnessPool, redispatch: Redispatch, floor: Array, cap: Array) -> None:
        self.pool, self.redispatch, self.market = pool, redispatch, redispatch.market
        self.cuts = CutPool(redispatch.bounded)
        self._milp = RelaxedMilp(pool.subproblems, self.cuts, floor, cap)

    def learn(self, finding: Finding) -> None:
        self.cuts.add(finding.cuts)
        for witness, edge in finding.witnesses:
            self.pool.add(witness, edge)

    def best_profit(
        self, question: Question, clock: Clock, within: Neighbourhood | None = None
    ) -> Finding:
        """Within a neighbourhood this is a heuristic, and proves no bound."""
        program = self._for_profit(question, within)[0]
        found = self._maximise(program, question, clock, BOUNDING if within is None else BRIEF)
        bound = max(-found.bound, question.cutoff) if within is None else math.inf
        return replace(self._answer(found, question, within, clock), bound=bound)

    def relaxed_profit(self, question: Question, clock: Clock) -> Finding:
        """A bound with the others' statuses relaxed, then relax-and-fix for a witness."""
        market = self.market
        program = self._for_profit(question)[0]
        of_others = np.zeros(program.size, bool)
        of_others[: market.program.size] = market.owner != question.block
        integer = program.integer & ~of_others  # the block's own statuses, and the cuts' binaries
        halves = branches(replace(program, integer=integer))  # one for each core
        both = in_parallel(lambda half: self._maximise(half, question, clock, BOUNDING), halves)
        found = min(both, key=lambda each: each.value)
        bound = max(question.cutoff, *(-each.bound for each in both))
        if found.found:
            relaxed = found.x
            own_statuses = integer & (np.arange(program.size) < market.program.size)
            for fixed in (integer, own_statuses):
                found = self._maximise(
                    program.fixing(fixed, relaxed[fixed]), question, clock, BRIEF
                )
                if found.found:
                    break
        return replace(self._answer(found, question, None, clock), bound=bound)

    def farthest(
        self, block: int, direction: Array, bound: float, clock: Clock, rounds: float = math.inf
    ) -> float:
        """A limit on direction·x that no witness passes, and at most `bound`, which is one."""
        while (
            reached := self.pool.most(block, direction)
        ) < bound - tol.SAME_VOLUME and rounds > 0:
            if clock.expired:
                break
            question = Question(block, direction, 0.0, reached + tol.CHANGED_VOLUME)
            self.learn(finding := self.best_profit(question, clock))
            bound = min(bound, finding.bound)
            rounds = 0 if finding.final else rounds - 1
        return reached if bound <= reached + tol.SAME_VOLUME else bound

    def witness_for(
        self,
        block: int,
        x: Array,
        room: float,
        clock: Clock,
        within: Neighbourhood | None = None,
        cost: Array | None = None,
        net: bool = False,
    ) -> Finding:
        """A witness with this schedule's volumes, or their `net`. The bound is -inf if none can be.

        Any dispatch is tried, or with `cost` one of the cheapest by that measure.
        """
        program = self._milp.holding(self._milp.program(within), block, x, room, net)
        options = FIRST_SOLUTION
        if cost is not None:
            program = replace(program, cost=np.r_[cost, program.cost[len(cost) :]])
            options = NEARLY_CHEAPEST
        found = self._milp.solve(program, clock, **options, **HEURISTIC)
        if found.status is Status.INFEASIBLE and within is None:  # Confirm that without presolve.
            found = self._milp.solve(program, clock, **FIRST_SOLUTION)
            if found.status is Status.INFEASIBLE:
                return Finding(-math.inf)
        return replace(self._check(found, block, clock), x=x)

    def closest(self, block: int, x: Array, clock: Clock, within: Neighbourhood) -> Finding:
        """A witness whose volumes are near this schedule's, with no proof that none is nearer."""
        program = self._milp.for_distance(self._milp.program(within), block, x)
        found = self._milp.solve(program, clock, **NEARLY_CLOSEST, **HEURISTIC)
        return self._check(found, block, clock)

    @cached_property
    def _separation(self) -> Separation:
        return Separation(self.redispatch)

    def _for_profit(
        self, question: Question, within: Neighbourhood | None = None, closed: bool = False
    ) -> tuple[Program, slice]:
        program = self._milp.program(within, closed)
        return self._milp.for_profit(program, question.block, question.margins, question.epsilon)

    def _maximise(
        self, program: Program, question: Question, clock: Clock, options: Options
    ) -> Solution:
        gap = max(question.gap, tol.SOLVER)
        return self._milp.solve(program, clock, cutoff=-question.cutoff, mip_abs_gap=gap, **options)

    def _answer(
        self, found: Solution, question: Question, within: Neighbourhood | None, clock: Clock
    ) -> Finding:
        if -found.value <= question.cutoff:
            return Finding()
        closure, schedule = self._for_profit(question, within, closed=True)
        finding = replace(self._check(found, question.block, clock), x=found.x[schedule])
        if not finding.witnessed:
            return finding
        # The best profit is taken over the set's closure (19). Strict conditions have kept the
        # dispatch a margin away from that edge, so solve once more with them allowed to be tight.
        edge = solve(closure.at_integers(found.x))
        at = self.market.columns(question.block)
        if not edge.optimal or abs(edge.x - found.x)[at].max() > tol.NEAR_EDGE:
            return finding
        witness = finding.witnesses[0][0]
        limit_point = witness.copy()
        limit_point[at] = edge.x[at]
        return replace(finding, x=edge.x[schedule], witnesses=[(witness, limit_point)])

    def _check(self, found: Solution, block: int, clock: Clock) -> Finding:
        """Whether a witness at or below the dispatch has the block's volumes. If not, the cuts."""
        if not found.found:
            return Finding()
        market, redispatch = self.market, self.redispatch
        z = found.x[: market.program.size]
        if redispatch.trivially_witness(z):
            return Finding(witnessed=True, witnesses=[(z, None)])
        volumes = market.is_volume & (market.owner == block)
        separable = can_separate(market)
        undone = []
        for dispatch in redispatch.candidates(z, volumes, clock):
            if (witness := redispatch.witness(dispatch, clock)) is None:
                break
            # An improving direction with almost no room saves too little for the re-dispatch to
            # notice. It still shows that the dispatch is no witness.
            slight = []
            if witness is dispatch and separable:
                slight = self._usable(self._separation.by_volumes(witness), witness)
            lost = volumes & (abs(witness - z) > tol.CHANGED_VOLUME)
            if not lost.any() and not slight:
                return Finding(witnessed=True, witnesses=[(witness, None)])
            undone.append(_Undone(dispatch, witness, lost, slight))
        cuts = [cut for each in undone if separable for cut in each.slight_cuts or self._cuts(each)]
        return Finding(
            witnesses=[(each.cheaper, None) for each in undone if not each.slight_cuts],
            cuts=[self.cuts.pruned(cut) for cut in dict.fromkeys(cuts)],
        )

    def _cuts(self, undone: _Undone) -> list[Cut]:
        """Cuts that exclude the dispatch: if possible, by savings where its volumes were lost."""
        separation, snapshot = self._separation, self.market.snapshot
        z, cheaper = undone.z, undone.cheaper
        # The unbroken stretches of changed snapshots in which a volume was lost.
        changed = np.unique(
            snapshot[(abs(z - cheaper) > tol.CHANGED_VOLUME) & self.market.is_volume]
        )
        stretch = np.cumsum(np.diff(changed, prepend=-2) > 1)
        relevant = changed[np.isin(stretch, stretch[np.isin(changed, snapshot[undone.lost])])]
        for where in (np.isin(snapshot, relevant), np.ones(len(z), bool)):
            # The smaller the change, the fewer conditions in its cut and the more it excludes.
            switches = separation.small_switches(z, where)
            by_switch = self._usable(
                (each for y in switches for each in separation.by_statuses(z, y, where)), z
            )
            cuts = self._usable(separation.by_volumes(z, where), z)
            cuts += sorted(set(by_switch), key=lambda cut: (len(cut), sorted(cut)))[:SWITCH_CUTS]
            if cuts := cuts or self._usable(separation.by_statuses(z, cheaper, where), z):
                break
        return cuts

    def _usable(self, disjunctions: Iterable[list[Condition]], z: Array) -> list[Cut]:
        simplified = (self.cuts.simplified(each, z) for each in disjunctions)
        return [cut for cut in simplified if cut is not None]
