"""A relax-and-round heuristic for witnesses that hold given schedules. Failure proves nothing.

One linear program draws many participants to their target schedules at once, by an L1 penalty. A
few helpers make room for them, and the rest stay as they were cleared. The helpers' statuses are
rounded, and the capped re-dispatch then turns the result into a witness.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.pool import WitnessPool
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.rules.modified.witness_search.recommitment import relax_and_fix
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report
from mchp_pypsa.runtime.threads import SIDE_BY_SIDE, in_parallel
from mchp_pypsa.solve.backend.solver import solve

Target = tuple[int, Array]  # a block, and a schedule of it for which a witness is sought
Enough = Callable[[], bool]  # whether a search may end, which it asks between its solves


def key(target: Target) -> tuple[int, bytes]:
    return target[0], (target[1].round(tol.SAME_DIGITS) + 0.0).tobytes()


class Recipe(NamedTuple):
    """Who may make room for the targets."""

    least_demand: bool  # keep all other flexible demand at its least
    recommitted: int  # units that may be started or stopped
    redispatched: int  # others, whose outputs may change
    no_demand: bool = False  # but the targets' own. Without any, every dispatch is a witness.


ALL = sys.maxsize
# A dozen quick units to start and two dozen to move are mostly enough, and keep the program small
# however large the market is.
FEW_HELPERS = Recipe(True, 12, 24)
ALL_HELPERS = Recipe(True, ALL, ALL)
AS_COMMITTED = Recipe(True, 0, ALL)
AS_COMMITTED_WITH_DEMAND = Recipe(False, 0, ALL)
FEW_WITHOUT_DEMAND = FEW_HELPERS._replace(no_demand=True)
ALL_WITHOUT_DEMAND = ALL_HELPERS._replace(no_demand=True)

LEVELS = ("state_of_charge", "component_state_of_charge")
MANY_COLUMNS = 50_000
MANY_STATUSES = 600  # past which a program over all of them is slow even when relaxed
SWITCH_COST = 1e4  # of a status that differs from the cleared one: more than any fuel that it saves
RECOMMIT_COST = 1e3  # the same where all units are free, so that they give way to the targets
DISTANCE_COST = 1e4  # of a MW away from a target, against typical prices of 30


class LpRounding:
    def __init__(self, pool: WitnessPool, redispatch: Redispatch, cleared: Array) -> None:
        self._pool, self._redispatch, self._cleared = pool, redispatch, cleared
        self._subproblems = pool.subproblems
        self.market = market = redispatch.market
        self.large = market.is_status.sum() > MANY_STATUSES
        # Then each program takes seconds.
        self.large_grid = self.large and market.program.grid_index is not None
        # Then a MILP over the whole market takes minutes.
        self.huge_grid = self.large_grid and market.program.size > MANY_COLUMNS
        self.likely = cleared  # a point near the targets, whose flow limits are likely to bind
        self._tried: set[tuple[Recipe, tuple[int, bytes]]] = set()
        self._consumes = market.by_block(redispatch.is_demand) > 0

    def seek(
        self,
        targets: list[Target],
        clock: Clock,
        thorough: bool = False,
        enough: Enough = lambda: False,
    ) -> None:
        """Add to the pool the witnesses that come easily. The first targets have priority."""
        recipes = self._recipes()
        quick = recipes.index(FEW_HELPERS) + 1 if FEW_HELPERS in recipes else 1
        for recipe in recipes if thorough else recipes[:quick]:
            new = [
                each for each in self._missing(targets) if (recipe, key(each)) not in self._tried
            ]
            if recipe == FEW_WITHOUT_DEMAND:
                new = [each for each in new if not self._consumes[each[0]]]
            self._tried.update((recipe, key(each)) for each in new)
            # Where a program takes seconds, another recipe is a better next try than a half group.
            split = thorough and (not self.large_grid or recipe.recommitted == ALL)
            for _ in self._seek_by_groups(self._groups(new), recipe, split, clock):
                if self._missing(targets) and enough():
                    return

    def _recipes(self) -> tuple[Recipe, ...]:
        """The likeliest first: the less flexible demand a dispatch holds, the less can be undone.

        On a large grid, recommitting all units takes longest, and so comes last. The capped
        re-dispatch is as slow there, so a dispatch that needs none comes first. But a commitment
        that relies on storage needs more than a few helpers to do without it.
        """
        if not self._consumes.any():
            return (
                (FEW_HELPERS, AS_COMMITTED, ALL_HELPERS)
                if self.large_grid
                else (FEW_HELPERS, ALL_HELPERS)
            )
        if not self.large_grid:
            return FEW_HELPERS, ALL_HELPERS, AS_COMMITTED, AS_COMMITTED_WITH_DEMAND
        if self.recommits:
            return (ALL_WITHOUT_DEMAND,)
        return FEW_WITHOUT_DEMAND, FEW_HELPERS, AS_COMMITTED, AS_COMMITTED_WITH_DEMAND, ALL_HELPERS

    @cached_property
    def recommits(self) -> bool:
        """Whether this is a huge grid that has flexible demand, all of which is storage."""
        market = self.market
        levels = (market.readings[name].indices for name in LEVELS)
        stores = np.bincount(market.owner[np.concatenate([*levels])], minlength=market.block_count)
        return bool(self.huge_grid and self._consumes.any() and stores[self._consumes].all())

    @cached_property
    def _can_be_idle(self) -> Array:
        """By block: a consumer that need take nothing, as storage must if it is to end fuller."""
        room = np.where(self._redispatch.is_demand, 0.0, np.inf)
        idle = self._subproblems.best(np.zeros(len(room)), self._consumes, (-room, room))
        return self._consumes & np.isfinite(idle.best_profit)

    def _seek_by_groups(
        self, groups: list[list[Target]], recipe: Recipe, split: bool, clock: Clock
    ) -> Iterator[None]:
        """Seek one witness for each group. With `split`, try the halves of one that gets nowhere.

        Yields after each batch.
        """
        while (groups := [*filter(None, map(self._missing, groups))]) and not clock.expired:
            report(f"{len(self._pool.witnesses)} witnesses, {sum(map(len, groups))} sought")
            batch = groups[:SIDE_BY_SIDE]
            groups = groups[SIDE_BY_SIDE:]
            for witness in in_parallel(lambda group: self._witness(group, recipe, clock), batch):
                if witness is not None:
                    self._pool.add(witness)
            for group in batch:  # Targets that gave way to the others try again without them.
                if len(missing := self._missing(group)) < len(group):
                    groups.append(missing)
                elif split and len(group) > 1:
                    groups += [group[::2], group[1::2]]
            yield

    def _missing(self, targets: list[Target]) -> list[Target]:
        return [target for target in targets if self._pool.find(*target) is None]

    def _groups(self, targets: list[Target]) -> list[list[Target]]:
        """Each has one schedule of a block at most, and only producers or only consumers."""
        groups: dict[tuple[int, bool], list[Target]] = {}
        seen = Counter[int]()
        for block, x in targets:
            groups.setdefault((seen[block], self._consumes[block]), []).append((block, x))
            seen[block] += 1
        return list(groups.values())

    def _witness(self, group: list[Target], recipe: Recipe, clock: Clock) -> Array | None:
        z = self._dispatch(group, recipe, clock)
        return None if z is None else self._redispatch.witness(z, clock)

    def _dispatch(self, group: list[Target], recipe: Recipe, clock: Clock) -> Array | None:
        """A feasible dispatch in which the group is as near to its targets as it can get."""
        market, integer = self.market, self.market.program.integer
        x = (self._cleared_without_bids if recipe.least_demand else self._cleared).copy()
        pull = np.zeros(market.block_count)
        for k, (block, schedule) in enumerate(group):
            x[market.columns(block)] = schedule
            pull[block] = DISTANCE_COST * (2 - k / len(group))  # the first ones win any conflict
        if self.recommits:
            return self._with_all_free(x, pull, clock)
        recommitted, free = self._helpers(recipe, pull > 0)
        columns = np.flatnonzero(free[market.owner])
        weights = (pull[market.owner] * market.is_volume)[columns]
        program = self._relaxation(free, x, recipe).drawn_to(
            np.flatnonzero(weights), x[columns][weights > 0], weights[weights > 0]
        )

        def dispatched(statuses: Array, held: Array) -> Array | None:
            at = np.flatnonzero(held[columns])
            if not (found := solve(program.fixing(at, statuses[columns][at]), clock)).optimal:
                return None
            z = x.copy()
            z[columns] = found.x[: len(columns)]
            return z

        z = dispatched(x, integer & ~recommitted[market.owner])
        if z is not None and abs(z - z.round())[integer].max(initial=0) >= tol.ROUNDING:
            z = dispatched(self._rounded(z, recommitted), integer)
            if z is None and self.large_grid:  # Whole units may be more than the lines can carry.
                z = dispatched(x, integer)
        return None if z is None else market.program.rounded(z)

    def _with_all_free(self, x: Array, pull: Array, clock: Clock) -> Array | None:
        market = self.market
        is_target = pull[market.owner] > 0
        cost = market.program.cost + RECOMMIT_COST * market.is_status * (1 - 2 * x)
        others_demand = self._redispatch.is_demand & ~is_target & self._can_be_idle[market.owner]
        program = replace(market.whole, cost=cost).fixing(others_demand, 0.0)
        if np.count_nonzero(pull) == 1:  # In a group, these statuses may have to give way.
            program = program.fixing(is_target & program.integer, x[is_target & program.integer])
        return relax_and_fix(market, program, x, pull, self.likely, clock)

    def _helpers(self, recipe: Recipe, targeted: Array) -> tuple[Array, Array]:
        """By block: whose statuses may change, and who may change at all."""
        market, units = self.market, self.market.units
        on = self._cleared[market.unit_columns(u.STATUS)].mean(axis=1)
        p_min, p_max, ramp = (
            units.limits[:, k].mean(axis=1) for k in (u.P_MIN, u.P_MAX, u.RAMP_UP)
        )
        available = ~(targeted | self._consumes)[market.unit_blocks]

        def best(count: int, merit: Array) -> Array:
            order = np.argsort(-merit, kind="stable")
            chosen = market.unit_blocks[order[available[order]][:count]]
            return np.isin(np.arange(market.block_count), chosen)

        # Large idle units with short minimum times, and running units with a wide, quick range.
        recommitted = best(recipe.recommitted, (1 - on) * p_max / (units.min_up + units.min_down))
        redispatched = best(recipe.redispatched, on * np.minimum(p_max - p_min, ramp))
        always_free = ~self._subproblems.on_unit_dp | self._consumes
        return recommitted, targeted | recommitted | redispatched | always_free

    def _relaxation(self, free: Array, x: Array, recipe: Recipe) -> Program:
        """The linear relaxation over the free blocks, with the others as they are in x."""
        market = self.market
        columns = free[market.owner]
        switches = market.is_status * (1 - 2 * x)  # counts the statuses that differ from x's
        if not self._consumes.any() and self._redispatch.lossless:
            cost = switches  # Any dispatch is a witness here, and true costs would take longer.
        else:
            cost = (
                least_demand_cost(self._redispatch) if recipe.least_demand else market.program.cost
            )
            # On a large grid the relaxation would else run more units in part than can be rounded.
            cost = cost + self.large_grid * SWITCH_COST * switches
        program = replace(market.blocks(free).relaxed(), cost=cost[columns])
        if recipe.no_demand:
            program = program.fixing(self._redispatch.is_demand[columns], 0.0)
        return market.coupled(
            program, market.coupling[:, columns], market.coupling @ (x * ~columns)
        )

    @cached_property
    def _cleared_without_bids(self) -> Array:
        """The cleared dispatch with every committable bid off where it can be."""
        bids = self._consumes & self._subproblems.on_unit_dp
        least_on = self._subproblems.best(-1.0 * self.market.is_status, bids).x
        return np.where(bids[self.market.owner], least_on, self._cleared)

    def _rounded(self, relaxed: Array, blocks: Array) -> Array:
        """Commit each of these units just enough to give its relaxed output."""
        market = self.market
        lower = np.where(market.is_volume, relaxed - tol.SAME_VOLUME, -np.inf)
        lower[market.is_status & (relaxed > 0.5)] = 1
        upper = np.full(len(lower), np.inf)
        rounded = self._subproblems.best(-market.program.cost, blocks, (lower, upper))
        feasible = np.isfinite(rounded.best_profit)[market.owner]
        return np.where(blocks[market.owner], np.where(feasible, rounded.x, self._cleared), relaxed)


def least_demand_cost(redispatch: Redispatch) -> Array:
    """Costs under which flexible demand is at its least, the highest bids coming first.

    Each MW of it is charged twice the greatest price on offer, so that no bid gains.
    """
    market = redispatch.market
    cost = market.program.cost
    upper = market.plain_bounds[1]
    only_consumes = redispatch.is_demand & ((upper <= 0) | (market.supply < 0))
    charge = 2 * abs(cost[market.is_volume]).max(initial=1.0)
    return cost + only_consumes * charge * np.where(upper <= 0, -1, 1)
