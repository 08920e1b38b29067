"""What the modified dual proves about the optimal dispatch, which need not be the cleared one.

The optimum is a witness, so the dual value bounds its cost (16). But where witnesses may pay only
the cleared penalties, an optimum that pays more lies outside the sets, and has larger sets of its
own. The bound then comes from a Lagrangian relaxation in which volume limits may be passed at a
price.

Let E be what a dispatch loses, at the rule's prices, by paying more penalties than were cleared.
A volume limit is the value of a linear program, so it is concave in E, and rises by at most a known
slope times E. Charge so little for passing the limits that all charges add up to at most θ·E, and
call the dual value with those charges L. Then

    every dispatch costs at least L + (1 − θ)·E,
    the dual value over its own sets is at least L − θ·E,

and so the uplift at the optimum is at most (the cost of any dispatch − L) / (1 − θ).
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.rules.modified.definition.penalties import with_penalties_up_to
from mchp_pypsa.rules.modified.definition.witness import Redispatch
from mchp_pypsa.rules.modified.dual.dual_bounds import DualBounds
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.witness_search.bound_tightening import BoundTightening
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve

SHARES = (0.02, 0.1, 0.5)  # θ: a small one gives the tighter range, if its charges are enough
STEP = 0.01  # of the uplift: the E at which the limits' slopes are measured
LEAST_STEP = 1.0  # so that the limits move by more than their tolerance
WITNESS_SHARE = 0.1  # of the time, for testing the witnesses again


class AtTheOptimum(NamedTuple):
    cost_bound: float  # no dispatch costs less
    dual_range: tuple[float, float]  # see `DualPrices`


def at_the_optimum(bounds: DualBounds, witnesses: list[Array], clock: Clock) -> AtTheOptimum:
    """`witnesses` are those on which the ceiling rests."""
    auction, sets = bounds.auction, bounds.sets
    value = bounds.best.value
    cost = auction.dispatch.cost
    if cost - auction.least_cost.lower <= tol.cost_noise(cost):
        return AtTheOptimum(value, (value, bounds.ceiling))
    # With a ceiling above the bound on cost, the range of uplift starts at zero anyway.
    stands = auction.least_cost.lower > bounds.ceiling and _ceiling_stands(
        sets, witnesses, clock.share(WITNESS_SHARE)
    )
    ceiling = bounds.ceiling if stands else np.inf
    if sets.search.redispatch.market is sets.market:
        return AtTheOptimum(value, (value, ceiling))
    cost_bound = least = bounds.hull.value
    if value > bounds.hull.value + tol.cost_noise(cost):
        with suppress(SolverError):
            for share, relaxed in zip(SHARES, _with_soft_limits(bounds, clock)):
                cost_bound = max(cost_bound, relaxed)
                least = max(least, (relaxed - share * auction.least_cost.upper) / (1 - share))
    return AtTheOptimum(cost_bound, (least, ceiling))


def _ceiling_stands(sets: ModifiedSets, witnesses: list[Array], clock: Clock) -> bool:
    """Whether the witnesses of the convex combination are witnesses at the optimum too.

    The cleared dispatch has only been counted as one. Where penalties are as cleared, a witness
    that pays none, and could gain by none, is one whatever the optimum pays.
    """
    market = sets.market
    to_test = [sets.cleared]
    if sets.search.redispatch.market is not market:
        to_test = witnesses
        if any((abs(z[market.is_penalty]) > tol.SAME_VOLUME).any() for z in witnesses):
            return False
    with suppress(SolverError):
        return all(Redispatch(market).witness(z, clock) is z for z in to_test)
    return False


def _with_soft_limits(bounds: DualBounds, clock: Clock) -> list[float]:
    """L for each of the `SHARES`."""
    sets, market = bounds.sets, bounds.market
    duals = bounds.best.duals
    own = sets.subproblems.respond(duals)
    margins = market.margins(duals)
    less = own.best_profit - bounds.best.responses.best_profit > tol.cost_noise(0.0)
    blocks = np.flatnonzero(less & (market.by_block(market.is_penalty) == 0)).tolist()
    limit, slope = _loosened_limits(bounds, blocks, clock)
    limited = np.isfinite(limit)
    # The limits of one snapshot all rise with the same E, so they share θ between them.
    snapshot = market.snapshot.clip(min=0)
    sharing = np.bincount(snapshot, limited.sum(axis=0))[snapshot].clip(min=1)

    def best_profit(job: tuple[int, float]) -> float:
        block, share = job
        at = market.columns(block)
        program = sets.subproblems.program(block)
        is_cap, column = np.nonzero(limited[:, at])
        if not len(column) or clock.expired:
            return float(own.best_profit[block])
        charge = (share / sharing[at] / slope[:, at])[is_cap, column]
        program = replace(program, cost=-margins[at]).with_columns(charge, 0.0, np.inf)
        signed = picking(column, at.stop - at.start).multiply((2 * is_cap - 1)[:, None])
        rows = sparse.hstack([signed, -sparse.eye_array(len(column))])
        found = solve(
            program.with_rows(rows, -np.inf, limit[:, at][is_cap, column]), clock, **EXACT
        )
        # The rule's own best profit covers the ways of staying out.
        profit = max(-found.bound, bounds.best.responses.best_profit[block])
        return float(min(profit, own.best_profit[block]))

    rest = bounds.auction.dual_value(duals, own) + own.best_profit[blocks].sum()
    return [rest - sum(in_parallel(best_profit, [(k, share) for k in blocks])) for share in SHARES]


def _loosened_limits(bounds: DualBounds, blocks: list[int], clock: Clock) -> tuple[Array, Array]:
    """By side (floor, cap) and column: side × volume ≤ limit + slope·E, for E in its snapshot."""
    sets, market = bounds.sets, bounds.market
    limit = np.full((2, market.program.size), np.inf)
    slope = np.ones((2, market.program.size))
    step = max(STEP * (bounds.auction.least_cost.upper - bounds.best.value), LEAST_STEP)
    loss = _loss_on_penalties(bounds)
    # A penalty that loses nothing at these prices may be paid without limit.
    most = np.where(
        loss > tol.SAME_PRICE, abs(sets.cleared) + step / loss.clip(min=tol.SAME_PRICE), np.inf
    )
    loosened = BoundTightening(
        with_penalties_up_to(market, most), sets.search.bound_tightening.ranges, sets.cleared
    )
    for (block, side), tight in sets.search.bound_tightening.known.items():
        if block in blocks and np.isfinite(tight).any() and not clock.expired:
            at = market.columns(block)
            loose = loosened.limits(block, side, clock)
            both = np.isfinite(tight) & np.isfinite(loose)
            limit[int(side > 0), at][both] = loose[both] + tol.SAME_VOLUME
            slope[int(side > 0), at][both] = (
                abs(loose[both] - tight[both]) + tol.SAME_VOLUME
            ) / step
    return limit, slope


def _loss_on_penalties(bounds: DualBounds) -> Array:
    """By column: a penalty's reduced cost at the rule's prices. Zero where that is not known."""
    market, own = bounds.market, bounds.sets.subproblems
    duals = bounds.best.duals
    loss = -market.margins(duals) * (own.bounds_only[market.owner] & (market.program.lower == 0))
    loss[own.grid.at] = 0.0
    if market.is_overflow.any() and (rent := own.grid.maximum_rent(duals)):
        limits = rent.limits
        at_zero = (np.diff(limits.matrix.indptr) == 1) & (limits.factor < 0) & (limits.level == 0)
        np.add.at(loss[own.grid.at], limits.column[at_zero], rent.duals[at_zero])
    return loss
