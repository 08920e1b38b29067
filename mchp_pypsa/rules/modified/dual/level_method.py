"""The level method of Lemaréchal, Nemirovskii and Nesterov (1995), over the inner approximation.

The dual over the witnessed schedules is a cutting-plane model of the true dual, and lies above it.
Each step goes to the nearest prices at which that model reaches a level between its value at the
centre and its maximum. New witnesses at those prices then lower the model.

Proving a dual value costs far more than finding a good witness. So the steps use heuristic MILPs,
and the centre's value is proved only once the model promises little more than it has there.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.rules.modified.dual.dual_bounds import DualBounds
from mchp_pypsa.rules.modified.sets.profit_bounds import ProfitBounds
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.dual.column_generation import PATIENCE, ColumnGeneration

LEVEL = 0.5  # of what the model promises above the centre, which a step aims to gain
HEURISTIC_GAP = 0.1  # of that promise: a block whose bounds are closer cannot spoil the step
# In a box of no width, a row's two slacks together cost nothing, and may pass for unbounded.
NARROWEST_BOX = 1e-4
CLOSE_TO_SMALLEST = 0.05  # The box is small enough once it would grow by less than this share.


@dataclass
class _Effort:
    """How hard the method tries. It starts low, since most markets need no more."""

    prove_within: float = (
        0.2  # of the dual's gap: the model's promise at which the centre is proved
    )
    profit_gap: float = 0.25  # of the dual's gap, which a proof may leave open for each block
    milps: int = 8  # at one set of prices, after which the prices may move again

    def rise(self, ran_out_of_milps: bool) -> None:
        """For when a proof has gained nothing. The profit gap goes to zero after three cuts."""
        if not ran_out_of_milps:
            self.profit_gap = self.profit_gap / 4 if self.profit_gap > 0.01 else 0.0
        self.prove_within /= 4
        self.milps *= 2


def close_by_level_method(bounds: DualBounds, clock: Clock) -> None:
    model = partial(_model_value, bounds)
    centre = bounds.best.duals
    level = LEVEL
    effort = _Effort()
    while not bounds.is_over() and not clock.expired:
        centre = max(centre, bounds.best.duals, key=model)
        gap, proved = bounds.gap, bounds.best.value
        promise = bounds.ceiling - model(centre)
        if promise > effort.prove_within * gap:
            aim = bounds.ceiling - (1 - level) * promise
            duals = _at_level(bounds.inner_dual(0.0), centre, aim, clock)
            profits = ProfitBounds(bounds.sets, duals, 0.0, promise * HEURISTIC_GAP, heuristic=True)
            # The prices are given up once they are seen to fall well short of the level.
            least = bounds.ceiling - (1 - level + LEVEL / 2) * promise
            _evaluate(bounds, profits, least, effort.milps, clock)
            centre = max(centre, duals, key=model)
            # On a small market, a model that was exact here is likely to be so at its maximum too.
            level = LEVEL if profits.gained or not bounds.sets.small else 1.0
            if profits.gained or centre is duals:
                continue
        profits = ProfitBounds(bounds.sets, centre, 0.0, effort.profit_gap * gap)
        _evaluate(bounds, profits, proved, effort.milps, clock)
        if bounds.best.value == proved and not profits.gained:
            ran_out_of_milps = profits.milps >= effort.milps
            if not (ran_out_of_milps or effort.profit_gap or bounds.gap < gap):
                return  # Nothing is left to try.
            effort.rise(ran_out_of_milps)


def _model_value(bounds: DualBounds, duals: Array) -> float:
    """The dual value if no better schedules exist than those known."""
    every = np.ones(bounds.market.block_count, bool)
    return bounds.market.dual_value(duals, bounds.sets.inner.respond(duals, every, 0.0))


def _evaluate(
    bounds: DualBounds, profits: ProfitBounds, least: float, milps: int, clock: Clock
) -> None:
    """Work at these prices until their dual value is proved, or seen to be below `least`."""

    def done() -> bool:
        bounds.offer(profits)
        return bounds.is_over() or bounds.market.dual_value(profits.duals, profits.inner) < least

    profits.close(clock, done, milps)
    bounds.update_ceiling(profits.duals, clock)


def _at_level(dual: ColumnGeneration, centre: Array, level: float, clock: Clock) -> Array:
    """The projection onto the level set, in the maximum norm: the smallest box that reaches it."""
    master, hours = dual.master, dual.market.row_hours
    dual.expect(centre)
    width = 0.0
    for _ in range(PATIENCE):
        point = master.solve(centre, width * hours, np.inf)
        if not point.optimal and width < NARROWEST_BOX:
            width = NARROWEST_BOX
            continue
        if not point.optimal:
            raise SolverError("HiGHS found no prices near those of the step before.")
        if dual.generate(point.duals)[1] and not clock.expired:
            continue
        # The value is concave in the width, so Newton's steps approach the level from below.
        slope = master.imbalances(point) @ hours[master.boxed]
        step = (level - point.value) / slope if slope > tol.NOISE else 0.0
        if step <= CLOSE_TO_SMALLEST * width or clock.expired:
            break
        width += step
    return point.duals[: len(hours)]
