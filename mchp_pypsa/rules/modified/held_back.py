"""What holds a participant back from its best schedule under own constraints.

A linear program pushes it toward that schedule. The limits with a shadow price there are the cause,
and if none has one, the load is.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Market, Responses
from mchp_pypsa.market.reasons import LOAD, RESERVE, HeldBack, Reason
from mchp_pypsa.rules.modified.definition.witness import SAME
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets, tolerance
from mchp_pypsa.rules.modified.witness_search.unreachable import reason
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.threads import in_parallel
from mchp_pypsa.solve.backend.highs import Solution
from mchp_pypsa.solve.backend.solver import Solver, solve

MOST_LIMITS = 3  # named for one participant, the strongest first
BINDS = 1e-6  # MW of the participant's for a MW of the limit, below which that is rounding
SEARCH_SECONDS = 6.0  # for all causes that need the whole horizon. No payment depends on them.
NODES = 100  # of the search for the nearest feasible dispatch


def out_of_reach(
    sets: ExactSets, duals: Array, best: Responses, clock: Clock
) -> tuple[Array, list[HeldBack]]:
    """Why each participant's own best schedule does not count, and what holds each back."""
    market, own = sets.market, sets.own.respond(duals)
    less = (own.best_profit - best.best_profit > tolerance(own.best_profit))[:-1]
    best_alone = {block: own.x[market.columns(block)] for block in marked(less)}
    wanted = {block: x for block, x in best_alone.items() if not _sheds_more(sets, block, x)}
    reasons = np.where(less, Reason.PENALTY, Reason.NONE).astype(np.int32)
    quick = Clock(max(clock.left, SEARCH_SECONDS), clock.task)
    held = {block: _in_one_snapshot(sets, block, x, quick) for block, x in wanted.items()}
    search = Clock(min(clock.left + 1.0, SEARCH_SECONDS))

    answers = in_parallel(lambda k: _why(sets, k, wanted[k], held[k], search), wanted)
    reasons[[*wanted]] = [found for found, _ in answers]
    return reasons, [cause for _, causes in answers for cause in causes]


def held_back(sets: ExactSets, block: int, x: Array, clock: Clock) -> tuple[Reason, list[HeldBack]]:
    """The same for one schedule, which is known to be in no witness."""
    if _sheds_more(sets, block, x):
        return Reason.PENALTY, []
    return _why(sets, block, x, _in_one_snapshot(sets, block, x, clock), clock)


def _sheds_more(sets: ExactSets, block: int, x: Array) -> bool:
    at, most = sets.market.columns(block), sets.redispatch.market.program.upper
    return bool((sets.market.is_penalty[at] & (x > most[at] + SAME)).any())


def _why(
    sets: ExactSets, block: int, x: Array, causes: list[HeldBack], clock: Clock
) -> tuple[Reason, list[HeldBack]]:
    """`causes` are those in one snapshot. Without any, the whole horizon is searched."""
    if causes:
        by_grid = any(cause.by in sets.market.labels.branches for cause in causes)
        return Reason.GRID if by_grid else Reason.BALANCE, causes
    if clock.expired:
        return Reason.UNKNOWN, []
    found = reason(sets.redispatch.market, sets.cleared, block, x, clock)
    infeasible = found in (Reason.GRID, Reason.BALANCE)
    return found, _over_the_horizon(sets, block, x, clock) if infeasible else []


def _in_one_snapshot(sets: ExactSets, block: int, x: Array, clock: Clock) -> list[HeldBack]:
    """The cause, if the schedule passes what can be delivered in some snapshot by itself."""
    market, at = sets.market, sets.market.columns(block)
    volumes = at.start + np.flatnonzero(market.is_volume[at] & (market.snapshot[at] >= 0))
    wanted = _injection(market, block, x)
    side = np.sign((wanted - _injection(market, block, sets.cleared[at])).round(6))
    weights = side[market.snapshot[volumes]] * market.supply[volumes]
    with suppress(SolverError):
        if (found := sets.deliverable.most(volumes, weights, clock)).optimal:
            excess = np.nan_to_num(side * (wanted - _injection(market, block, found.x[at])))
            if excess.max() > SAME:
                t = int(excess.round(6).argmax())
                return _causes(sets, block, t, side[t], found)
    return []


def _over_the_horizon(sets: ExactSets, block: int, x: Array, clock: Clock) -> list[HeldBack]:
    """The cause in the feasible dispatch that comes nearest, with its statuses fixed."""
    market, at = sets.redispatch.market, sets.market.columns(block)
    volumes = np.flatnonzero(market.is_volume[at])
    program = replace(market.whole, cost=0 * market.whole.cost)
    program = program.drawn_to(at.start + volumes, x[volumes], 1.0)
    with suppress(SolverError):
        if not (nearest := solve(program, clock, mip_max_nodes=NODES)).found:
            return []
        fixed = program.fixing(program.integer, nearest.x[program.integer]).relaxed()
        if (found := Solver(fixed).solve(clock)).optimal:
            missing = _injection(market, block, x - found.x[at])
            t = int(abs(missing).round(6).argmax())
            if abs(missing[t]) > SAME:
                return _causes(sets, block, t, np.sign(missing[t]), found)
    return []


def _injection(market: Market, block: int, x: Array) -> Array:
    """By snapshot: the net power that the block's schedule puts into the system."""
    at = market.columns(block)
    return np.bincount(market.snapshot[at].clip(min=0), market.supply[at] * x, len(market.hours))


def _causes(sets: ExactSets, block: int, t: int, side: float, found: Solution) -> list[HeldBack]:
    """`found` pushes the block's injection in snapshot t up (+1) or down (-1)."""
    market, at = sets.market, sets.market.columns(block)
    margins = side * market.supply * (market.snapshot == t)
    alone = sets.own.best(margins, np.arange(market.block_count) == block).best_profit[block]
    mw = _injection(market, block, found.x[at])[t]
    limits = _limits(sets, t, found)[:MOST_LIMITS] or [(LOAD, "")]
    return [HeldBack(block, t, mw, side * alone, by, outage) for by, outage in limits]


def _limits(sets: ExactSets, t: int, found: Solution) -> list[tuple[str, str]]:
    """The limits in snapshot t that have a shadow price, each with its outage, strongest first."""
    market, grid, labels = sets.market, sets.own.grid, sets.market.labels
    duals = found.duals[len(market.row_owner) :][: len(market.demand)]
    of_grid = replace(found, duals=found.duals[slice(*market.row_starts[-2:])])
    limits, worth = grid.binding(-(market.coupling.T @ duals)[grid.at], of_grid)
    branch, snapshot = (each[grid.at][limits.column] for each in (market.branch, market.snapshot))
    worth = abs(worth * limits.factor) * (limits.on_flow & (snapshot == t) & (branch >= 0))
    branches = [*labels.branches, ""]
    named = {
        (branches[branch[k]], branches[limits.outage[k]]): worth[k] for k in marked(worth > BINDS)
    }
    now = abs(market.coupling) @ (market.snapshot == t) > 0
    for row in marked(now & (abs(duals) > BINDS)):
        if row >= market.constraint_rows.start:
            named[labels.constraints[row - market.constraint_rows.start], ""] = abs(duals[row])
        elif row >= market.balances:
            named[RESERVE, ""] = abs(duals[row])
    return sorted(named, key=lambda limit: -round(named[limit], 6))
