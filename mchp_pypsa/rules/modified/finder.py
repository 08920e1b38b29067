"""Cheap ways to a witness that holds given schedules. Failure here proves nothing."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market.program import Array
from mchp_pypsa.rules.modified.witness import Pool, Redispatch
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.highs import PRIMAL_SIMPLEX, Solver

Target = tuple[int, Array]  # a block and a schedule of it


class Way(NamedTuple):
    sparing: bool  # keep all other flexible demand at its least
    recommit: bool  # take statuses from the relaxation, not from the cleared dispatch


# Likeliest first: the less flexible demand a dispatch holds, the less there is to undo.
WAYS = (Way(True, False), Way(True, True), Way(False, False))


class Finder:
    """Imposes many schedules on one linear program, and splits the group where that fails."""

    def __init__(self, pool: Pool, redispatch: Redispatch, cleared: Array) -> None:
        self.pool, self.redispatch, self.market = pool, redispatch, pool.market
        self._cleared = cleared
        self._solvers: dict[bool, tuple[Solver, Array, Array]] = {}
        self._tried: set[tuple[int, bytes]] = set()
        self._infeasible: set[tuple[int, bytes]] = set()
        self._awkward: set[int] = set()  # blocks that have spoilt a group, and now go alone
        self._demanding = self.market.by_block(redispatch.takes) > 0

    def seek(self, targets: list[Target], clock: Clock) -> None:
        """Add to the pool the witnesses that come easily."""
        new = {(block, (x.round(6) + 0.0).tobytes()): (block, x) for block, x in targets}
        targets = [target for key, target in new.items() if key not in self._tried]
        self._tried.update(new)
        for way in WAYS if self._demanding.any() else WAYS[:1]:
            for demanding in (False, True):
                waiting = [each for each in targets if self._demanding[each[0]] == demanding]
                while (waiting := self._missing(waiting)) and not clock.expired:
                    clock.report(f"{len(self.pool.witnesses)} witnesses, {len(waiting)} sought")
                    first = {block: k for k, (block, _) in reversed(list(enumerate(waiting)))}
                    together = [k for block, k in first.items() if block not in self._awkward]
                    chosen = together or [0]
                    self._impose([waiting[k] for k in chosen], way, clock)
                    waiting = [each for k, each in enumerate(waiting) if k not in chosen]

    def farthest(self, column: int, side: int, clock: Clock) -> float:
        """A limit on side × volume that no feasible dispatch passes, from the relaxation."""
        at = np.array([column])
        self._probe.set_costs(at, np.array([-side], float))
        found = self._probe.solve(clock)
        self._probe.set_costs(at, np.zeros(1))
        return side * float(found.x[column]) if found.optimal else np.inf

    @cached_property
    def _probe(self) -> Solver:
        whole, nothing = self.market.whole.relaxed(), np.zeros(self.market.program.size, bool)
        self._solve(self._cleared, nothing, True, Clock())  # for a feasible basis to start from
        probe = Solver(replace(whole, cost=0 * whole.cost), **PRIMAL_SIMPLEX)
        probe.start_from(self._solvers[True][0])
        return probe

    def _missing(self, targets: list[Target]) -> list[Target]:
        return [
            (block, x)
            for block, x in targets
            if (block, x.tobytes()) not in self._infeasible and self.pool.find(block, x) is None
        ]

    def _impose(self, group: list[Target], way: Way, clock: Clock) -> None:
        """Seek one witness for the whole group. If none of it is won, try each half."""
        if not group or clock.expired:
            return
        z = self._dispatch(group, way, clock)
        witness = None if z is None else self.redispatch.witness(z, clock)
        if witness is not None:
            self.pool.add(witness)
        missing = self._missing(group)
        if len(missing) < len(group):
            self._impose(missing, way, clock)
        elif len(group) > 1:
            self._impose(group[::2], way, clock)
            self._impose(self._missing(group[1::2]), way, clock)

    def _dispatch(self, group: list[Target], way: Way, clock: Clock) -> Array | None:
        """A feasible dispatch with these volumes: at the cleared statuses, or else nearby."""
        market, integer, sparing = self.market, self.market.program.integer, way.sparing
        x, imposed = self._cleared.copy(), np.zeros(market.program.size, bool)
        for block, schedule in group:
            x[market.columns(block)], imposed[market.columns(block)] = schedule, True
        held = imposed & (market.is_volume | integer)
        if sparing:
            x = self._without_block_bids(x, imposed)
        if not way.recommit and (z := self._solve(x, held | integer, sparing, clock)) is not None:
            return z
        relaxed = self._solve(x, held, sparing, clock)
        if relaxed is not None:
            return self._solve(self._rounded(relaxed, x, imposed), held | integer, sparing, clock)
        if len(group) == 1:
            self._awkward.add(group[0][0])
            self._infeasible.add((group[0][0], group[0][1].tobytes()))
        return None

    def _without_block_bids(self, x: Array, imposed: Array) -> Array:
        """x with every committable bid off where it can be, except those imposed."""
        bids = self._demanding & self.pool.own.on_fast_path
        if not bids.any():
            return x
        least = self.pool.own.best(-1.0 * self.market.is_status, bids).x
        return np.where(bids[self.market.owner] & ~imposed, least, x)

    def _rounded(self, relaxed: Array, x: Array, imposed: Array) -> Array:
        """Commit each unit just enough to give its relaxed output, and each bid no more."""
        market, own = self.market, self.pool.own
        gives = market.is_volume & ~self.redispatch.takes
        lower = np.where(gives, relaxed - 1e-6, -np.inf)
        lower[market.is_status & (relaxed > 0.5) & ~self._demanding[market.owner]] = 1
        upper = np.where(self.redispatch.takes & (relaxed >= 0), relaxed + 1e-6, np.inf)
        rounded = own.best(-market.program.cost, own.on_fast_path, (lower, upper))
        usable = own.on_fast_path & np.isfinite(rounded.best_profit)
        return np.where(usable[market.owner] & ~imposed, rounded.x, x)

    def _solve(self, x: Array, held: Array, sparing: bool, clock: Clock) -> Array | None:
        whole = self.market.whole
        lower, upper = np.where(held, x, whole.lower), np.where(held, x, whole.upper)
        if sparing not in self._solvers:
            cost = sparing_cost(self.redispatch) if sparing else whole.cost
            solver = Solver(replace(whole.relaxed(), cost=cost, lower=lower, upper=upper))
        else:
            solver, last_lower, last_upper = self._solvers[sparing]
            changed = np.flatnonzero((lower != last_lower) | (upper != last_upper))
            solver.set_bounds(changed, lower[changed], upper[changed])
        self._solvers[sparing] = solver, lower, upper
        found = solver.solve(clock)
        return whole.completed(found.x) if found.optimal else None


def sparing_cost(redispatch: Redispatch) -> Array:
    """Costs under which flexible demand is at its least, the highest bids coming first.

    The less demand there is to drop, the less a capped re-dispatch can save.
    """
    market = redispatch.market
    cost, upper = market.program.cost, market.plain_bounds[1]
    one_way = redispatch.takes & ((upper <= 0) | (market.supply < 0))
    penalty = 2 * abs(cost[market.is_volume]).max(initial=1.0)
    return cost + one_way * penalty * np.where(upper <= 0, -1, 1)
