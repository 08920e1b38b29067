"""Single-unit commitment with ramps, by the dynamic program of Frangioni and Gentile (2006).

A run is an unbroken spell of being on. For each snapshot s at which the current run may have
begun, the least cost up to snapshot t is a convex function of the output p in t:

    F[s, t](p) = cost[t](p) + min { F[s, t−1](q) : −ramp_down ≤ p − q ≤ ramp_up }

Runs are joined through the cheapest way to stop in each snapshot. Costs here are net of revenue.
`unit_stages` takes the step from F[s, t−1] to F[s, t], with any reserves.

A run is dropped once another is cheaper at every output, or once a lower bound on its cost to the
end of the horizon is above the cost of a known schedule.
"""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.units import Units
from mchp_pypsa.solve.subproblems import piecewise_quadratic as pq
from mchp_pypsa.solve.subproblems import reserve_holding as holding
from mchp_pypsa.solve.subproblems.piecewise_quadratic import compiled
from mchp_pypsa.solve.subproblems.unit_stages import (
    KINK_COUNT,
    MAY_BE_OFF,
    MAY_BE_ON,
    NEW_BREAKPOINTS,
    RESERVE_PRICE,
    advance,
    least_cost_ahead,
    stage_table,
    unpadded_length,
)

BEFORE = -1  # the snapshot at which the state that a unit has at the outset began


@compiled
def schedule_units(
    units: Units, chosen: Array, cost: Array, lower: Array, upper: Array, x: Array
) -> Array:
    """Write each chosen unit's cheapest schedule within the bounds into x. False where none."""
    feasible = np.zeros(len(chosen), np.bool_)
    for position, i in enumerate(chosen):
        stages = stage_table(units, i, cost, lower, upper)
        feasible[position] = _schedule(units, i, stages, cost, x)
        if feasible[position]:
            _fill_in(units, i, cost, upper, x)
    return feasible


@compiled
def _cheapest_start(
    units: Units, i: int, t: int, cost: Array, stop_cost: Array, earliest: int
) -> tuple[float, int]:
    """The least cost of starting at t after a stop no earlier than `earliest`, and that stop."""
    at = units.columns[i]
    snapshots = len(stop_cost) - 1
    tiers = unpadded_length(units.lags[i])
    best, best_stop = np.inf, BEFORE
    for stop in range(earliest, t):
        if stop_cost[stop] == np.inf or (stop != BEFORE and t - stop < units.min_down[i]):
            continue
        time_off = t + units.off_before[i] if stop == BEFORE else t - stop
        total = stop_cost[stop]
        for k in range(tiers):
            if time_off >= units.lags[i, k]:
                total += cost[at[u.COLD] + k * snapshots + t]
        if total < best:
            best, best_stop = total, stop
    return best + cost[at[u.START] + t], best_stop


@compiled
def _schedule(units: Units, i: int, stages: Array, cost: Array, x: Array) -> bool:
    """Write the cheapest outputs and statuses into x: a forward pass, and then backtracking."""
    at, limits = units.columns[i], units.limits[i]
    count = stages.shape[1]
    kinks = units.kinks[i, : unpadded_length(units.kinks[i])]
    steps = cost[max(at[u.STEP], 0) :]

    # By the snapshot of a stop: the least cost of getting there, and for backtracking the run that
    # it ends, that run's last output, and its best output before. The last entry serves BEFORE.
    stop_cost = np.full(count + 1, np.inf)
    stop_run = np.zeros(count + 1, np.int64)
    stop_output = np.zeros(count + 1)
    stop_best_before = np.zeros(count + 1)
    # By the snapshot of a start: the stop before it, and its run's best output before each
    # snapshot.
    previous_stop = np.zeros(count + 1, np.int64)
    best_before = np.empty((count + 1, count))

    # The runs under way, in the slots from 1 to `runs`. Slot 0 is scratch space.
    curves = np.empty((8, 4, 32))
    pieces = np.zeros(count + 3, np.int64)
    began = np.zeros(count + 3, np.int64)
    runs = 0
    earliest_stop = BEFORE  # after the last snapshot in which the unit must be on
    if units.on_before[i]:
        runs = 1
        began[1] = BEFORE
        initial = 0.0 if np.isnan(units.output_before[i]) else units.output_before[i]
        pieces[1] = pq.constant(curves[1], initial, initial, 0.0)
        stop_cost[0] = cost[at[u.STOP]]
    else:
        stop_cost[BEFORE] = 0.0
    ahead = least_cost_ahead(units, i, stages, cost, kinks, steps)
    last_on = count - 1  # the last snapshot in which the unit must be on
    while last_on > BEFORE and stages[MAY_BE_OFF, last_on]:
        last_on -= 1
    # The least cost so far of a schedule that stays off to the end.
    known = stop_cost[BEFORE] if last_on == BEFORE else np.inf

    for t in range(count):
        widest = 0
        for slot in range(1, runs + 1):
            widest = max(widest, pieces[slot])
        widest += len(kinks) + 2 * int(stages[KINK_COUNT, t]) + NEW_BREAKPOINTS
        curves = pq.with_room(curves, runs + 2, widest)
        if not stages[MAY_BE_ON, t]:
            runs = 0
        else:
            total, previous_stop[t] = _cheapest_start(units, i, t, cost, stop_cost, earliest_stop)
            least, most = limits[u.START_MIN, t], limits[u.START_MAX, t]
            if total < np.inf and least <= most + tol.SOLVER:
                runs += 1
                began[runs] = t
                pieces[runs] = pq.constant(curves[runs], least, most, total)
        if not stages[MAY_BE_OFF, t]:
            earliest_stop = t + 1
        if t > last_on:
            known = min(known, stop_cost[t])

        room = limits[u.P_MAX, t]
        leader = 0  # the cheapest run that has served its minimum up time
        leader_cost = np.inf
        for slot in range(1, runs + 1):
            run, curve = began[slot], curves[slot]
            starts = run == t
            served = run == BEFORE or t + 1 - run >= units.min_up[i]
            may_stop = served and t + 1 < count and stages[MAY_BE_OFF, t + 1] > 0
            # `last` is the run's function if t is its last snapshot. It differs from `curve` only
            # where the shut-down limit leaves less room for paid reserve.
            last = curve
            last_pieces = pq.EMPTY
            last_before = 0.0
            is_paid = at[u.RESERVE] >= 0 and stages[RESERVE_PRICE, t] > 0
            differs = may_stop and is_paid and limits[u.STOP_ROOM, t + 1] < room
            if differs:
                last = curves[0]
                pq.copy(curve, pieces[slot], last)
                stop_room = limits[u.STOP_ROOM, t + 1]
                last_pieces, last_before = advance(
                    last, pieces[slot], t, starts, stop_room, limits, stages, kinks, steps
                )
            pieces[slot], best_before[run, t] = advance(
                curve, pieces[slot], t, starts, room, limits, stages, kinks, steps
            )
            if not differs:
                last_pieces = pieces[slot]
                last_before = best_before[run, t]
            if may_stop and last_pieces != pq.EMPTY:
                least = max(limits[u.STOP_MIN, t + 1], last[pq.AT, 0])
                most = min(limits[u.STOP_MAX, t + 1], last[pq.AT, last_pieces])
                output = max(min(pq.argmin(last, last_pieces), most), least)
                total = pq.value_at(last, last_pieces, output) + cost[at[u.STOP] + t + 1]
                if least <= most + tol.SOLVER and total < stop_cost[t + 1]:
                    stop_cost[t + 1] = total
                    stop_run[t + 1] = run
                    stop_output[t + 1] = output
                    stop_best_before[t + 1] = last_before
            if pieces[slot] != pq.EMPTY:
                total = pq.value_at(curve, pieces[slot], pq.argmin(curve, pieces[slot]))
                if total + ahead[t] > known + tol.SAME_MONEY:
                    pieces[slot] = pq.EMPTY
                elif served and total < leader_cost:
                    leader, leader_cost = slot, total
        runs = _drop_dominated_runs(curves, pieces, began, runs, leader)

    # The horizon ends either after a last stop, or within a run, which then "stops" at `count`.
    best = np.inf
    stop = count
    run = BEFORE
    output = 0.0
    for candidate in range(earliest_stop, count):
        if stop_cost[candidate] < best:
            best = stop_cost[candidate]
            stop = candidate
    for slot in range(1, runs + 1):
        final = pq.argmin(curves[slot], pieces[slot])
        total = pq.value_at(curves[slot], pieces[slot], final)
        if total < best:
            best = total
            stop = count
            run = began[slot]
            output = final
    if best == np.inf:
        return False

    for t in range(count):
        x[at[u.OUTPUT] + t] = 0.0
        x[at[u.STATUS] + t] = 0.0
    while stop > 0:
        if stop < count:
            run, output = stop_run[stop], stop_output[stop]
            best_before[run, stop - 1] = stop_best_before[stop]
        for t in range(stop - 1, max(run, 0) - 1, -1):
            x[at[u.OUTPUT] + t] = output
            x[at[u.STATUS] + t] = 1.0
            # By convexity, the best output before is the free optimum, clipped to the ramps.
            least, most = output - limits[u.RAMP_UP, t], output + limits[u.RAMP_DOWN, t]
            output = min(max(best_before[run, t], least), most)
        stop = BEFORE if run == BEFORE else previous_stop[run]
    return True


@compiled
def _drop_dominated_runs(curves: Array, pieces: Array, began: Array, runs: int, leader: int) -> int:
    """Drop the runs that are infeasible, or nowhere cheaper than the leader. Returns those left.

    The leader is free to stop, so it can do whatever a dearer run can.
    """
    for slot in range(1, runs + 1):
        rival = leader > 0 and slot != leader and pieces[slot] != pq.EMPTY
        if rival and pq.dominates(curves[leader], pieces[leader], curves[slot], pieces[slot]):
            pieces[slot] = pq.EMPTY
    kept = 0
    for slot in range(1, runs + 1):
        if pieces[slot] != pq.EMPTY:
            kept += 1
            if kept != slot:
                pq.copy(curves[slot], pieces[slot], curves[kept])
                pieces[kept], began[kept] = pieces[slot], began[slot]
    return kept


@compiled
def _fill_in(units: Units, i: int, cost: Array, upper: Array, x: Array) -> None:
    """Derive the unit's other columns from its outputs and statuses."""
    at, limits = units.columns[i], units.limits[i]
    count = limits.shape[1]
    kinks, tiers = unpadded_length(units.kinks[i]), unpadded_length(units.lags[i])
    was_on = units.on_before[i]
    time_off = units.off_before[i]
    before = 0.0 if np.isnan(units.output_before[i]) else units.output_before[i]
    for t in range(count):
        output = x[at[u.OUTPUT] + t]
        on = x[at[u.STATUS] + t] > 0.5
        starts = on and not was_on
        x[at[u.START] + t] = starts
        x[at[u.STOP] + t] = was_on and not on
        for k in range(kinks):
            x[at[u.STEP] + k * count + t] = max(output - units.kinks[i, k] * on, 0.0)
        for k in range(tiers):
            x[at[u.COLD] + k * count + t] = starts and time_off >= units.lags[i, k]
        if at[u.SQUARE] >= 0:
            x[at[u.SQUARE] + t] = units.curvature[i, t] * output**2
        ramped = limits[u.START_MAX, t] if starts else before + limits[u.RAMP_UP, t]
        room = min(limits[u.P_MAX, t], ramped)
        if at[u.RESERVE] >= 0:
            if t + 1 < count and x[at[u.STATUS] + t + 1] < 0.5:
                room = min(room, limits[u.STOP_ROOM, t + 1])
            pays = on and cost[at[u.RESERVE] + t] <= 0
            x[at[u.RESERVE] + t] = max(room - output, 0.0) if pays else 0.0
        if at[u.PRODUCT] >= 0:
            holding.fill_in(units, i, t, cost, upper, max(room - output, 0.0), x)
        was_on = on
        before = output
        time_off = 0.0 if on else time_off + 1
