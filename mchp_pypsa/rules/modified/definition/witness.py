"""Witnesses (10, 14): dispatches that stay optimal when all volumes and statuses are capped."""

from collections.abc import Iterator
from functools import cached_property

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import implied_bounds
from mchp_pypsa.market.program import Program
from mchp_pypsa.rules.modified.definition.variable_bounds import witness_bounds
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.presets import EXACT, Options
from mchp_pypsa.solve.backend.solution import Solution
from mchp_pypsa.solve.backend.solver import solve

# Caps, balances and minimum outputs: so many passes carry a cap from one to the next, and thereby
# fix most statuses. HiGHS's own presolve is off.
PROPAGATION_ROUNDS = 3
# A dispatch from another solve meets its rows no more closely, and must fit under its own caps.
CAPPED: Options = EXACT | {"mip_feasibility_tolerance": tol.SOLVER}


class Redispatch:
    """The capped re-dispatch, which is the lower level of the bilevel program.

    Its result is always a witness, since it is optimal under its own, still lower, caps.
    """

    def __init__(self, market: Market) -> None:
        """`market` is the one in which witnesses are feasible: see `penalties`."""
        self.market = market

    @cached_property
    def bounded(self) -> Program:
        """The central dispatch, within finite bounds that every witness keeps to."""
        return witness_bounds(self.market)

    @cached_property
    def is_demand(self) -> Array:
        """By column: a volume that can take power out of the system, or merely move it."""
        market = self.market
        return market.is_volume & ((market.supply <= 0) | (market.own_bounds[0] < 0))

    @cached_property
    def lossless(self) -> bool:
        others = ~self.market.is_volume
        return bool((abs(self.market.supply[others]) < tol.ZERO_COEFFICIENT).all())

    def trivially_witness(self, z: Array) -> bool:
        """With no losses and no flexible demand in z, lowering any output breaks the balance."""
        return self.lossless and not (abs(z[self.is_demand]) > tol.ROUNDING).any()

    def capped(self, z: Array) -> Program:
        market, volume = self.market, self.market.is_volume
        program = market.whole.bounding(volume, z[volume].clip(max=0), z[volume].clip(min=0))
        return program.bounding(market.is_status, 0, z[market.is_status])

    def solve(self, z: Array, clock: Clock, held: Array | None = None) -> Solution:
        """The cheapest dispatch under z's caps, with any `held` columns as they are in z."""
        program = self.capped(z) if held is None else self.capped(z).fixing(held, z[held])
        if not self.market.has_few_statuses:
            implied = implied_bounds(program, PROPAGATION_ROUNDS)
            integer = program.integer
            program = program.bounding(integer, implied.lower[integer], implied.upper[integer])
        return solve(program, clock, z, **CAPPED)

    def witness(self, z: Array, clock: Clock) -> Array | None:
        """z itself if it is a witness, or else one below it. None if time runs out first."""
        if self.trivially_witness(z):
            return z
        best = self.solve(z, clock)
        return self._cheaper(best, z) if best.optimal else None

    def candidates(self, z: Array, held: Array, clock: Clock) -> Iterator[Array]:
        """z, and then a cheaper dispatch below it with the `held` columns as they are, if any."""
        yield z
        if (cheaper := self._cheaper(self.solve(z, clock, held), z)) is not z:
            yield cheaper

    def _cheaper(self, best: Solution, z: Array) -> Array:
        cost = float(self.market.program.cost @ z)
        return best.x if best.value < cost - tol.cost_noise(cost) else z
