"""Exact questions about witnesses: a MILP over all dispatches, cut until its answer is one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market.program import Array, Program, picking
from mchp_pypsa.rules.modified.cuts import MARGIN, Condition, Cut, Cuts
from mchp_pypsa.rules.modified.finder import sparing_cost
from mchp_pypsa.rules.modified.savings import Savings
from mchp_pypsa.rules.modified.witness import Pool, Redispatch
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.highs import EXACT, Status, solve

SMALL_CUTS = 8  # kept from one dispatch: each adds binaries to every later MILP


@dataclass(frozen=True)
class Finding:
    """What one MILP, and the check of its dispatch, has shown."""

    bound: float  # on the profit, over all witnesses
    x: Array | None = None  # the best schedule that the cuts so far allow
    witnessed: bool = False  # whether x belongs to the set
    witnesses: list[tuple[Array, Array | None]] = field(default_factory=list)  # with their limits
    cuts: list[Cut] = field(default_factory=list)

    @property
    def stuck(self) -> bool:
        """Asking again would give the same answer."""
        return not self.cuts


class Prover:
    """Only `learn` changes it, so several questions can be solved at once."""

    def __init__(self, pool: Pool, redispatch: Redispatch) -> None:
        self.pool, self.redispatch, self.market = pool, redispatch, pool.market
        self.cuts = Cuts(redispatch.box)
        self._savings = Savings(redispatch)

    def learn(self, finding: Finding) -> None:
        self.cuts.add(finding.cuts)
        for witness, limit in finding.witnesses:
            self.pool.add(witness, limit)

    def best(
        self, block: int, margins: Array, epsilon: float, floor: float, clock: Clock
    ) -> Finding:
        """The most profitable schedule within ε of a witness (13), if it earns above `floor`."""
        program = self._beside(block, margins, epsilon, closed=False)
        found = solve(program, clock, cutoff=-floor, **EXACT)
        bound = max(-found.bound, floor)
        if not found.found or -found.value <= floor:
            return Finding(bound)
        size, own = self.market.program.size, slice(program.size - len(margins), None)
        check = self._check(found.x[:size], clock)
        if not check.witnessed:
            return replace(check, bound=bound, x=found.x[own])
        # Strict conditions keep the dispatch a margin away from the set's edge: close it.
        closed = self._beside(block, margins, epsilon, closed=True)
        edge = solve(closed.fixing(closed.integer, found.x[closed.integer]).relaxed())
        at = self.market.columns(block)
        if not edge.optimal or abs(edge.x - found.x)[at].max() > 50 * MARGIN:
            return replace(check, bound=bound, x=found.x[own])
        limit = found.x[:size].copy()
        limit[at] = edge.x[at]
        return Finding(bound, edge.x[own], True, [(found.x[:size], limit)])

    def reach(self, block: int, x: Array, slack: float, clock: Clock) -> Finding:
        """A witness with this schedule's volumes. The bound is -inf once there can be none."""
        program, at = self.cuts.program(), self.market.columns(block)
        volume = self.market.is_volume[at]
        columns = np.arange(at.start, at.stop)[volume]
        cost = np.r_[sparing_cost(self.redispatch), program.cost[self.market.program.size :]]
        program = replace(program, cost=cost).bounding(
            columns, x[volume] - slack, x[volume] + slack
        )
        found = solve(program, clock, **{**EXACT, "mip_rel_gap": 0.05})
        if not found.found:
            return Finding(-math.inf if found.status is Status.INFEASIBLE else math.inf)
        return replace(self._check(found.x[: self.market.program.size], clock), x=x)

    def _beside(self, block: int, margins: Array, epsilon: float, closed: bool) -> Program:
        """A whole dispatch, and beside it a schedule of the block with nearly its volumes."""
        whole, own = self.cuts.program(closed), self.pool.own.program(block)
        program = replace(whole, cost=np.zeros(whole.size)).beside(replace(own, cost=-margins))
        at = self.market.columns(block)
        volume = np.flatnonzero(self.market.is_volume[at])
        apart = [picking(at.start + volume, whole.size), -picking(volume, own.size)]
        return program.with_rows(sparse.hstack(apart), -epsilon, epsilon)

    def _check(self, z: Array, clock: Clock) -> Finding:
        """Whether z is a witness. If it is not: cuts that exclude it, and a witness below it."""
        if self.redispatch.rigid(z):
            return Finding(math.inf, witnessed=True, witnesses=[(z, None)])
        savings = self._savings

        def cuts(ways: Iterable[list[Condition]]) -> list[Cut]:
            simplified = (self.cuts.simplified(each, z) for each in ways)
            return [cut for cut in simplified if cut is not None]

        usable, witness = cuts(savings.by_volumes(z)), self.redispatch.witness(z, clock)
        if witness is not None and witness is not z:
            # The smaller the change, the fewer conditions in its cut and the more it excludes.
            small = cuts(
                way for y in savings.small_switches(z) for way in savings.by_statuses(z, y)
            )
            usable += sorted(set(small), key=lambda cut: (len(cut), sorted(cut)))[:SMALL_CUTS]
            usable = usable or cuts(savings.by_statuses(z, witness))
        found = [] if witness is None or (witness is z and usable) else [(witness, None)]
        return Finding(math.inf, None, witness is z and not usable, list(found), usable)
