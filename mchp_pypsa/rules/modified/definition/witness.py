"""Witnesses (10, 14): dispatches that stay optimal when all volumes and statuses are capped."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market, traded_size
from mchp_pypsa.market.presolve import implied_bounds
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.variable_bounds import witness_box
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.highs import EXACT, Solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems

SAME = 1e-6  # volumes this close are the same: ten times HiGHS's feasibility tolerance


class Redispatch:
    """The capped re-dispatch. Its result is always a witness, being optimal under its own caps."""

    def __init__(self, market: Market) -> None:
        """`market` is the one in which witnesses are feasible: see `penalties`."""
        self.market = market

    @cached_property
    def box(self) -> Program:
        return witness_box(self.market)

    @cached_property
    def takes(self) -> Array:
        """By column: a volume that can take power out of the system, or merely move it."""
        market, lower = self.market, self.market.own_bounds[0]
        return market.is_volume & ((market.supply <= 0) | (lower < 0))

    @cached_property
    def lossless(self) -> bool:
        others = ~self.market.is_volume
        return bool((abs(self.market.supply[others]) < 1e-12).all())

    def rigid(self, z: Array) -> bool:
        """Whether z is a witness without a solve.

        With no losses and no flexible demand in z, lowering any output would break the balance.
        """
        return self.lossless and not (abs(z[self.takes]) > 1e-9).any()

    def capped(self, z: Array) -> Program:
        market, volume = self.market, self.market.is_volume
        program = market.whole.bounding(volume, z[volume].clip(max=0), z[volume].clip(min=0))
        return program.bounding(market.is_status, 0, z[market.is_status])

    def solve(self, z: Array, clock: Clock, held: Array | None = None) -> Solution:
        program = self.capped(z) if held is None else self.capped(z).fixing(held, z[held])
        if self.market.is_status.sum() > 100:
            fixed = implied_bounds(program, rounds=3)
            integer = program.integer
            program = program.bounding(integer, fixed.lower[integer], fixed.upper[integer])
        return solve(program, clock, z, **{**EXACT, "mip_feasibility_tolerance": 1e-7})

    def witness(self, z: Array, clock: Clock) -> Array | None:
        """z if it is a witness, or else one below it. None if time runs out first."""
        if self.rigid(z):
            return z
        best = self.solve(z, clock)
        return self._cheaper(best, z) if best.optimal else None

    def tidied(self, z: Array, held: Array, clock: Clock) -> Iterator[Array]:
        """z, and then a cheaper dispatch below it with the `held` columns as they are, if any."""
        yield z
        if (cheaper := self._cheaper(self.solve(z, clock, held), z)) is not z:
            yield cheaper

    def _cheaper(self, best: Solution, z: Array) -> Array:
        cost = float(self.market.program.cost @ z)
        return best.x if best.value < cost - saving_tolerance(cost) else z


def saving_tolerance(cost: float) -> float:
    """A re-dispatch that saves less than this is no cheaper."""
    return 1e-5 + 1e-10 * traded_size(cost)


class Pool:
    """The witnesses found so far. Each vouches for every participant's volumes in it."""

    def __init__(self, own: Subproblems) -> None:
        self.own, self.market = own, own.market
        self.witnesses: list[Array] = []
        # An anchor is a witness's volumes, with the cheapest statuses that allow them (13).
        self.anchors = np.empty((0, self.market.program.size))
        # A mark is a hash of a block's volumes. `distinct` is true where they first occur.
        self._marks = np.empty((0, self.market.block_count))
        self.distinct = np.empty((0, self.market.block_count), bool)
        self._mixer = np.random.default_rng(0).uniform(1, 2, self.market.program.size)

    def add(self, witness: Array, limit: Array | None = None) -> None:
        """`limit`, if given, is the set's edge nearby, which counts in the witness's place."""
        market, anchor = self.market, witness if limit is None else limit
        marks = market.by_block(anchor * self._mixer * market.is_volume)
        distinct = (abs(self._marks - marks) > 1e-9).all(axis=0)
        if not distinct.any():
            return
        units = distinct & self.own.on_unit_dp
        cheapest = self.own.best(-market.program.cost, units, self.around(anchor, 0.0))
        units &= np.isfinite(cheapest.best_profit)
        self.anchors = np.vstack([self.anchors, np.where(units[market.owner], cheapest.x, anchor)])
        self._marks = np.vstack([self._marks, marks])
        self.distinct = np.vstack([self.distinct, distinct])
        self.witnesses.append(witness)

    def find(self, block: int, x: Array, within: float = SAME) -> int | None:
        """The first witness in which the block has this schedule's volumes."""
        at = self.market.columns(block)
        apart = abs(self.anchors[:, at] - x)[:, self.market.is_volume[at]]
        matches = np.flatnonzero((apart <= within).all(axis=1))
        return int(matches[0]) if len(matches) else None

    def most(self, block: int, probe: Array) -> float:
        """The most of probe·x over the block's witnessed schedules."""
        return float((self.anchors[:, self.market.columns(block)] @ probe).max())

    def around(self, x: Array, epsilon: float) -> tuple[Array, Array]:
        """Bounds that keep the volumes within ε of x's and leave all else free (13)."""
        reach = np.where(self.market.is_volume, epsilon, np.inf)
        return x - reach, x + reach
