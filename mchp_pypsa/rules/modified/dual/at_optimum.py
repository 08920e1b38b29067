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
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.rules.modified.definition.penalties import with_penalties_up_to
from mchp_pypsa.rules.modified.definition.witness import SAME, Redispatch, saving_tolerance
from mchp_pypsa.rules.modified.dual.dual_bounds import Bounds
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets
from mchp_pypsa.rules.modified.witness_search.bound_tightening import Deliverable
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.highs import EXACT
from mchp_pypsa.solve.backend.solver import solve

SHARES = (0.02, 0.1, 0.5)  # θ: a small one gives the tighter range, if its charges are enough
STEP = 0.01  # of the uplift: the E at which the limits' slopes are measured
FREE = 1e-6  # a penalty that loses less than this on a MW is paid at these prices anyway


class AtTheOptimum(NamedTuple):
    cost_bound: float  # no dispatch costs less
    dual_range: tuple[float, float]  # see `DualPrices`


def at_the_optimum(bounds: Bounds, witnesses: list[Array], clock: Clock) -> AtTheOptimum:
    """`witnesses` are those on which the ceiling rests."""
    auction, sets, value = bounds.auction, bounds.sets, bounds.best.value
    cost = auction.dispatch.cost
    if cost - auction.cost_bound <= saving_tolerance(cost):
        return AtTheOptimum(value, (value, bounds.ceiling))
    # With a ceiling above the bound on cost, the range of uplift starts at zero anyway.
    stands = auction.cost_bound > bounds.ceiling and _ceiling_stands(
        sets, witnesses, clock.share(0.1)
    )
    ceiling = bounds.ceiling if stands else np.inf
    if sets.redispatch.market is sets.market:
        return AtTheOptimum(value, (value, ceiling))
    cost_bound = least = bounds.hull.value
    if value > bounds.hull.value + saving_tolerance(cost):
        with suppress(SolverError):
            for share, relaxed in zip(SHARES, _with_soft_limits(bounds, clock)):
                cost_bound = max(cost_bound, relaxed)
                least = max(least, (relaxed - share * auction.least_cost) / (1 - share))
    return AtTheOptimum(cost_bound, (least, ceiling))


def _ceiling_stands(sets: ExactSets, witnesses: list[Array], clock: Clock) -> bool:
    """Whether the witnesses of the mix are witnesses at the optimum too.

    The cleared dispatch has only been counted as one. Where penalties are as cleared, a witness
    that pays none, and could gain by none, is one whatever the optimum pays.
    """
    doubted, market = [sets.cleared], sets.market
    if sets.redispatch.market is not market:
        doubted = witnesses
        if any((abs(z[market.is_penalty]) > SAME).any() for z in witnesses):
            return False
    with suppress(SolverError):
        return all(Redispatch(market).witness(z, clock) is z for z in doubted)
    return False


def _with_soft_limits(bounds: Bounds, clock: Clock) -> list[float]:
    """L for each of the `SHARES`."""
    sets, market, duals = bounds.sets, bounds.market, bounds.best.duals
    own, margins = sets.own.respond(duals), market.margins(duals)
    less = own.best_profit - bounds.best.responses.best_profit > saving_tolerance(0.0)
    blocks = np.flatnonzero(less & (market.by_block(market.is_penalty) == 0)).tolist()
    limit, slope = _loosened_limits(bounds, blocks, clock)
    limited, snapshot = np.isfinite(limit), market.snapshot.clip(min=0)
    sharing = np.bincount(snapshot, limited.sum(axis=0))[snapshot].clip(min=1)

    def best_profit(job: tuple[int, float]) -> float:
        block, share = job
        at, program = market.columns(block), sets.own.program(block)
        way, column = np.nonzero(limited[:, at])
        if not len(column) or clock.expired:
            return float(own.best_profit[block])
        charge = (share / sharing[at] / slope[:, at])[way, column]
        program = replace(program, cost=-margins[at]).with_columns(charge, 0.0, np.inf)
        signed = picking(column, at.stop - at.start).multiply((2 * way - 1)[:, None])
        rows = sparse.hstack([signed, -sparse.eye_array(len(column))])
        found = solve(program.with_rows(rows, -np.inf, limit[:, at][way, column]), clock, **EXACT)
        # The rule's own best profit covers the ways of staying out.
        profit = max(-found.bound, bounds.best.responses.best_profit[block])
        return float(min(profit, own.best_profit[block]))

    rest = bounds.auction.dual_value(duals, own) + own.best_profit[blocks].sum()
    return [rest - sum(in_parallel(best_profit, [(k, share) for k in blocks])) for share in SHARES]


def _loosened_limits(bounds: Bounds, blocks: list[int], clock: Clock) -> tuple[Array, Array]:
    """By side (floor, cap) and column: side × volume ≤ limit + slope·E, for E in its snapshot."""
    sets, market = bounds.sets, bounds.market
    limit, slope = np.full((2, market.program.size), np.inf), np.ones((2, market.program.size))
    step = max(STEP * (bounds.auction.least_cost - bounds.best.value), 1.0)
    loss = _loss_on_penalties(bounds)
    most = np.where(loss > FREE, abs(sets.cleared) + step / loss.clip(min=FREE), np.inf)
    loosened = Deliverable(
        with_penalties_up_to(market, most), sets.deliverable.ranges, sets.cleared
    )
    for (block, side), tight in sets.deliverable.known.items():
        if block in blocks and np.isfinite(tight).any() and not clock.expired:
            at, loose = market.columns(block), loosened.limits(block, side, clock)
            both = np.isfinite(tight) & np.isfinite(loose)
            limit[int(side > 0), at][both] = loose[both] + SAME
            slope[int(side > 0), at][both] = (abs(loose[both] - tight[both]) + SAME) / step
    return limit, slope


def _loss_on_penalties(bounds: Bounds) -> Array:
    """By column: a penalty's reduced cost at the rule's prices. Zero where that is not known."""
    market, own, duals = bounds.market, bounds.sets.own, bounds.best.duals
    loss = -market.margins(duals) * (own.bounds_only[market.owner] & (market.program.lower == 0))
    loss[own.grid.at] = 0.0
    if market.is_overflow.any() and (rent := own.grid.maximum_rent(duals)):
        limits = rent.limits
        at_zero = (np.diff(limits.matrix.indptr) == 1) & (limits.factor < 0) & (limits.level == 0)
        np.add.at(loss[own.grid.at], limits.column[at_zero], rent.worth[at_zero])
    return loss
