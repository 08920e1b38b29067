"""One market on its way to prices: what every rule starts from, and what it ends with."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mchp_pypsa.clock import Clock
from mchp_pypsa.errors import InfeasibleError, InputError
from mchp_pypsa.market.market import Dispatch, Market, Responses
from mchp_pypsa.market.program import Array
from mchp_pypsa.solve import clearing
from mchp_pypsa.solve.dual import Dual, DualSolution, Respond
from mchp_pypsa.solve.hull import hull_dual
from mchp_pypsa.solve.infeasible import diagnosis
from mchp_pypsa.solve.master import Share
from mchp_pypsa.solve.responses import OwnSets

NOT_NEAREST = "the prices are optimal, but may not be the optimal prices nearest zero"


@dataclass(frozen=True)
class Outcome:
    """A rule's prices, and the best that each block could do at them."""

    duals: Array
    responses: Responses
    converged: bool = True
    ceiling: float | None = None  # for a rule that maximises the dual value: it is no higher
    mix: list[Share] = field(default_factory=list)  # balances, and costs `ceiling`
    witnesses: list[Array] = field(default_factory=list)  # dispatches that hold the mix's volumes
    # The greatest (+1) or least (-1) optimal dual of a coupling row. May raise TimeoutError.
    extreme: Callable[[int, int, Clock], float] | None = None
    # The choices that the prices answer to. Whoever is indifferent among them sets a price.
    choices: list[Respond] = field(default_factory=list)
    out_of_reach: Array | None = None  # by participant, a Reason. None under own constraints
    notices: list[str] = field(default_factory=list)


class Case:
    def __init__(self, market: Market) -> None:
        self.market = market
        self.own = OwnSets(market)
        self.cleared: Dispatch | None = None
        self.hull_reused = 0.0  # seconds that the last caller of `hull` was spared
        self._hull_seconds = 0.0
        self._hull: tuple[Dual, DualSolution] | None = None

    @property
    def dispatch(self) -> Dispatch:
        if self.cleared is None:
            raise InputError("it needs a dispatch, and clearing was switched off")
        return self.cleared

    @property
    def cost_bound(self) -> float:
        """The best lower bound on total cost that any work so far has proved."""
        bounds = [self.cleared.lower_bound] if self.cleared else []
        return max([*bounds, self._hull[1].value if self._hull else -np.inf])

    def clear(self, gap: float, clock: Clock) -> None:
        try:
            self.cleared = clearing.clear(self.own, lambda: self.hull(clock)[1], gap, clock)
        except InfeasibleError:
            raise diagnosis(self.own) from None

    def hull(self, clock: Clock) -> tuple[Dual, DualSolution]:
        """The dual over own constraints. Clearing and both hull rules share this work."""
        self.hull_reused = self._hull_seconds
        if self._hull is None or not (self._hull[1].converged or clock.expired):
            clock = clock.share(1.0, "convex hull")
            try:
                dual, start = hull_dual(self.own) if self._hull is None else self._resumed()
                self._hull = dual, dual.maximise(start, clock)
            except InfeasibleError:
                raise diagnosis(self.own) from None
            self._hull_seconds += clock.elapsed
        return self._hull

    def dual_value(self, duals: Array, responses: Responses) -> float:
        return float(duals @ self.market.demand - responses.best_profit.sum())

    def _resumed(self) -> tuple[Dual, Array]:
        assert self._hull is not None
        return self._hull[0], self._hull[1].duals
