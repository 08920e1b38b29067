"""Cheap ways to a witness that holds given schedules. Failure here proves nothing.

One linear program draws many participants to their schedules at once. Some others make room for
them, and the rest stay as they were cleared.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.witness import SAME, Pool, Redispatch
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import AT_ONCE, in_parallel
from mchp_pypsa.solve.backend.highs import PRIMAL_SIMPLEX
from mchp_pypsa.solve.backend.solver import Solver, solve

Target = tuple[int, Array]  # a block and a schedule of it


def key(target: Target) -> tuple[int, bytes]:
    return target[0], (target[1].round(6) + 0.0).tobytes()


class Way(NamedTuple):
    sparing: bool  # keep all other flexible demand at its least
    recommitted: int  # units that may be started or stopped to make room
    redispatched: int  # others, whose outputs may change
    rigid: bool = False  # allow no flexible demand at all, which makes any dispatch a witness


ALL = 10**9
MANY = 600  # statuses, past which a program over all of them is slow even when relaxed
# Likeliest first: the less flexible demand a dispatch holds, the less there is to undo.
WAYS = (Way(True, 12, 24), Way(True, ALL, ALL), Way(True, 0, ALL), Way(False, 0, ALL))
# On a large grid, a program in which all units may be recommitted takes ten times as long.
# So does the capped re-dispatch that a witness with flexible demand needs.
WAYS_ON_A_GRID = (Way(True, 12, 24, rigid=True), WAYS[0], WAYS[2], WAYS[3], WAYS[1])
SWITCH_COST = 1e4  # of a status that differs from the cleared one: more than any fuel that it saves
DISTANCE_COST = 1e4  # a unit of distance, against typical prices of 30


class Finder:
    def __init__(self, pool: Pool, redispatch: Redispatch, cleared: Array) -> None:
        self.pool, self.redispatch, self.market = pool, redispatch, redispatch.market
        self._cleared = cleared
        self.large = self.market.is_status.sum() > MANY
        self.on_a_grid = self.large and self.market.program.grid_index is not None
        self._tried: set[tuple[Way, tuple[int, bytes]]] = set()
        self._demanding = self.market.by_block(redispatch.takes) > 0

    def seek(
        self,
        targets: list[Target],
        clock: Clock,
        thorough: bool = False,
        enough: Callable[[], bool] = lambda: False,
    ) -> None:
        """Add to the pool the witnesses that come easily. The first schedules have priority."""
        ways: tuple[Way, ...] = WAYS if self._demanding.any() else WAYS[:2]
        if self.on_a_grid:
            ways = WAYS_ON_A_GRID if self._demanding.any() else (WAYS[0], WAYS[2], WAYS[1])
        for way in ways if thorough else ways[: ways.index(WAYS[0]) + 1]:
            new = [each for each in self._missing(targets) if (way, key(each)) not in self._tried]
            new = [each for each in new if not (way.rigid and self._demanding[each[0]])]
            self._tried.update((way, key(each)) for each in new)
            # Where a program takes seconds, another way is a better next try than a smaller group.
            split = thorough and (not self.on_a_grid or way == ways[-1])
            for _ in self._impose(self._layers(new), way, split, clock):
                if self._missing(targets) and enough():
                    return

    def _impose(
        self, groups: list[list[Target]], way: Way, split: bool, clock: Clock
    ) -> Iterator[None]:
        """Seek one witness for each group. With `split`, try the halves of one that wins none.

        Yields whenever the pool has grown.
        """
        while (groups := [*filter(None, map(self._missing, groups))]) and not clock.expired:
            clock.report(f"{len(self.pool.witnesses)} witnesses, {sum(map(len, groups))} sought")
            batch, groups, known = groups[:AT_ONCE], groups[AT_ONCE:], len(self.pool.witnesses)
            for witness in in_parallel(lambda group: self._witness(group, way, clock), batch):
                if witness is not None:
                    self.pool.add(witness)
            for group in batch:  # Those who lost to the others try again without them.
                if len(missing := self._missing(group)) < len(group):
                    groups.append(missing)
                elif split and len(group) > 1:
                    groups += [group[::2], group[1::2]]
            if len(self.pool.witnesses) > known:
                yield

    def farthest(self, column: int, side: int, clock: Clock) -> float:
        """A limit on side × volume that no feasible dispatch passes, from the relaxation."""
        at = np.array([column])
        self._probe.model.set_costs(at, np.array([-side], float))
        found = self._probe.solve(clock)
        self._probe.model.set_costs(at, np.zeros(1))
        return side * float(found.x[column]) if found.optimal else np.inf

    @cached_property
    def _probe(self) -> Solver:
        market = self.market
        whole = without_commitment(market) if self.large else market.whole.relaxed()
        probe = Solver(replace(whole, cost=0 * whole.cost))
        probe.solve()
        probe.model.set_options(**PRIMAL_SIMPLEX)  # a change of costs leaves the basis feasible
        return probe

    def _missing(self, targets: list[Target]) -> list[Target]:
        return [target for target in targets if self.pool.find(*target) is None]

    def _layers(self, targets: list[Target]) -> list[list[Target]]:
        """Groups with one schedule of a block at most, and producers apart from consumers."""
        layers, seen = (
            dict[tuple[int, bool], list[Target]](),
            np.zeros(self.market.block_count, int),
        )
        for block, x in targets:
            layers.setdefault((seen[block], self._demanding[block]), []).append((block, x))
            seen[block] += 1
        return list(layers.values())

    def _witness(self, group: list[Target], way: Way, clock: Clock) -> Array | None:
        z = self._dispatch(group, way, clock)
        return None if z is None else self.redispatch.witness(z, clock)

    def _dispatch(self, group: list[Target], way: Way, clock: Clock) -> Array | None:
        """A feasible dispatch in which the group is as near to its schedules as it can get."""
        market, integer = self.market, self.market.program.integer
        x = (self._sparing_start if way.sparing else self._cleared).copy()
        pull = np.zeros(market.block_count)
        for k, (block, schedule) in enumerate(group):
            x[market.columns(block)], pull[block] = schedule, DISTANCE_COST * (2 - k / len(group))
        recommitted, free = self._helpers(way, pull > 0)
        columns = np.flatnonzero(free[market.owner])
        drawn = (pull[market.owner] * market.is_volume)[columns]
        program = self._among(free, x, way).drawn_to(
            np.flatnonzero(drawn), x[columns][drawn > 0], drawn[drawn > 0]
        )

        def at_statuses(of: Array, held: Array) -> Array | None:
            at = np.flatnonzero(held[columns])
            if not (found := solve(program.fixing(at, of[columns][at]), clock)).optimal:
                return None
            z = x.copy()
            z[columns] = found.x[: len(columns)]
            return z

        z = at_statuses(x, integer & ~recommitted[market.owner])
        if z is not None and abs(z - z.round())[integer].max(initial=0) >= 1e-9:
            z = at_statuses(self._rounded(z, recommitted), integer)
            if z is None and self.on_a_grid:  # Whole units may be more than the lines can carry.
                z = at_statuses(x, integer)
        return None if z is None else np.where(integer, z.round(), z)

    def _helpers(self, way: Way, drawn: Array) -> tuple[Array, Array]:
        """By block: whose statuses may change, and who may change at all."""
        market, units = self.market, self.market.units
        on = self._cleared[market.unit_columns(u.STATUS)].mean(axis=1)
        least, most, ramp = (units.limits[:, k].mean(axis=1) for k in (u.P_MIN, u.P_MAX, u.RAMP_UP))
        others = ~(drawn | self._demanding)[market.unit_blocks]

        def best(count: int, merit: Array) -> Array:
            order = np.argsort(-merit, kind="stable")
            return np.isin(
                np.arange(market.block_count), market.unit_blocks[order[others[order]][:count]]
            )

        recommitted = best(way.recommitted, (1 - on) * most / (units.min_up + units.min_down))
        redispatched = best(way.redispatched, on * np.minimum(most - least, ramp))
        general = ~self.pool.own.on_unit_dp | self._demanding
        return recommitted, drawn | recommitted | redispatched | general

    def _among(self, free: Array, x: Array, way: Way) -> Program:
        """The relaxed market of the free blocks, with the others as they are in x."""
        market, columns = self.market, free[self.market.owner]
        if not self._demanding.any() and self.redispatch.lossless:
            # Any dispatch will do, and true costs take longer. This keeps the statuses near x's.
            cost = market.is_status * (1 - 2 * x)
        else:
            cost = sparing_cost(self.redispatch) if way.sparing else market.program.cost
            # Else the relaxation runs many units in part, which cannot all be rounded up.
            cost = cost + self.on_a_grid * SWITCH_COST * market.is_status * (1 - 2 * x)
        program = replace(market.blocks(free).relaxed(), cost=cost[columns])
        if way.rigid:
            program = program.fixing(self.redispatch.takes[columns], 0.0)
        return market.coupled(
            program, market.coupling[:, columns], market.coupling @ (x * ~columns)
        )

    @cached_property
    def _sparing_start(self) -> Array:
        """The cleared dispatch with every committable bid off where it can be."""
        bids = self._demanding & self.pool.own.on_unit_dp
        least = self.pool.own.best(-1.0 * self.market.is_status, bids).x
        return np.where(bids[self.market.owner], least, self._cleared)

    def _rounded(self, relaxed: Array, blocks: Array) -> Array:
        """Commit each of these units just enough to give its relaxed output."""
        market = self.market
        lower = np.where(market.is_volume, relaxed - SAME, -np.inf)
        lower[market.is_status & (relaxed > 0.5)] = 1
        rounded = self.pool.own.best(-market.program.cost, blocks, (lower, np.inf + 0 * relaxed))
        usable = np.isfinite(rounded.best_profit)[market.owner]
        return np.where(blocks[market.owner], np.where(usable, rounded.x, self._cleared), relaxed)


def without_commitment(market: Market) -> Program:
    """A relaxation of the market in which a unit may give anything from zero to its capacity."""
    units = np.isin(market.row_owner, market.unit_blocks)
    rows = np.r_[~units, np.ones(len(market.demand), bool)]
    return (
        market.whole.part(slice(None), rows).relaxed().bounding(slice(None), *market.plain_bounds)
    )


def sparing_cost(redispatch: Redispatch) -> Array:
    """Costs under which flexible demand is at its least, the highest bids coming first.

    The less demand there is to drop, the less a capped re-dispatch can save.
    """
    market = redispatch.market
    cost, upper = market.program.cost, market.plain_bounds[1]
    one_way = redispatch.takes & ((upper <= 0) | (market.supply < 0))
    penalty = 2 * abs(cost[market.is_volume]).max(initial=1.0)
    return cost + one_way * penalty * np.where(upper <= 0, -1, 1)
