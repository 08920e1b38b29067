"""A committable unit's cheapest schedule, by dynamic programming.

A run is an unbroken spell of being on. For each snapshot at which the current run may have
begun, the cost so far is a convex function of the current output (Frangioni and Gentile, 2006).
"""

import numpy as np

from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.units import Units
from mchp_pypsa.solve.subproblems import piecewise_quadratic as cv
from mchp_pypsa.solve.subproblems.piecewise_quadratic import compiled

BEFORE = -1  # when the state that a unit has at the outset began

# What a snapshot costs and allows, as rows of a table.
LINEAR, QUADRATIC, NO_LOAD, RESERVE_PAY, P_MIN, P_MAX, MAY_BE_ON, MAY_BE_OFF = range(8)


@compiled
def schedule_units(
    units: Units, chosen: Array, cost: Array, lower: Array, upper: Array, x: Array
) -> Array:
    """Write each chosen unit's cheapest schedule within the bounds into x. False where none."""
    feasible = np.zeros(len(chosen), np.bool_)
    for position, i in enumerate(chosen):
        table = _table(units, i, cost, lower, upper)
        feasible[position] = _schedule(units, i, table, cost, x)
        if feasible[position]:
            _fill_in(units, i, cost, x)
    return feasible


@compiled
def _table(units: Units, i: int, cost: Array, lower: Array, upper: Array) -> Array:
    at, limits = units.columns[i], units.limits[i]
    table = np.zeros((8, limits.shape[1]))
    for t in range(limits.shape[1]):
        output, status = at[u.OUTPUT] + t, at[u.STATUS] + t
        table[LINEAR, t], table[NO_LOAD, t] = cost[output], cost[status]
        if at[u.SQUARE] >= 0:
            table[QUADRATIC, t] = units.curvature[i, t] * cost[at[u.SQUARE] + t]
        if at[u.RESERVE] >= 0:
            table[RESERVE_PAY, t] = max(-cost[at[u.RESERVE] + t], 0.0)
        table[P_MIN, t] = max(limits[u.P_MIN, t], lower[output])
        table[P_MAX, t] = min(limits[u.P_MAX, t], upper[output])
        table[MAY_BE_ON, t] = upper[status] > 0.5
        idle = lower[output] <= cv.REACH and upper[output] >= -cv.REACH
        table[MAY_BE_OFF, t] = idle and lower[status] < 0.5
    return table


@compiled
def _advance(
    curve: Array,
    n: int,
    t: int,
    starts: bool,
    room: float,
    limits: Array,
    table: Array,
    kinks: Array,
    steps: Array,
) -> tuple[int, float]:
    """Carry a run through snapshot t, in which output and reserve may add up to `room`.

    Returns the new number of pieces, and the best output before t were there no ramp limit.
    """
    pay, bottom = table[RESERVE_PAY, t], 0.0
    if starts:
        cv.add(curve, n, -pay * min(room, limits[u.START_MAX, t]), 0.0, 0.0)
    else:
        up = limits[u.RAMP_UP, t]
        if pay > 0:  # Output and reserve reach min(room, the last output + the ramp).
            cv.add(curve, n, -pay * up, -pay, 0.0)
            n = cv.add_kink(curve, n, room - up, pay)
        bottom = cv.lowest(curve, n)
        n = cv.ramp(curve, n, bottom, limits[u.RAMP_DOWN, t], up)
    n = cv.clip(curve, n, table[P_MIN, t], table[P_MAX, t])
    if n != cv.EMPTY:
        cv.add(curve, n, table[NO_LOAD, t], table[LINEAR, t] + pay, table[QUADRATIC, t])
        for k in range(len(kinks)):
            n = cv.add_kink(curve, n, kinks[k], steps[k * table.shape[1] + t])
    return n, bottom


@compiled
def _count(padded: Array) -> int:
    count = 0
    while count < len(padded) and not np.isnan(padded[count]):
        count += 1
    return count


@compiled
def _cheapest_start(
    units: Units, i: int, t: int, cost: Array, stop_cost: Array, earliest: int
) -> tuple[float, int]:
    """The least cost of starting at t after a stop no earlier than `earliest`, and that stop."""
    at, count, lags = units.columns[i], len(stop_cost) - 1, _count(units.lags[i])
    best, best_stop = np.inf, BEFORE
    for stop in range(earliest, t):
        if stop_cost[stop] == np.inf or (stop != BEFORE and t - stop < units.min_down[i]):
            continue
        off = t + units.off_before[i] if stop == BEFORE else t - stop
        total = stop_cost[stop]
        for k in range(lags):
            if off >= units.lags[i, k]:
                total += cost[at[u.COLD] + k * count + t]
        if total < best:
            best, best_stop = total, stop
    return best + cost[at[u.START] + t], best_stop


@compiled
def _schedule(units: Units, i: int, table: Array, cost: Array, x: Array) -> bool:
    """Write the cheapest outputs and statuses into x."""
    at, limits, count = units.columns[i], units.limits[i], table.shape[1]
    kinks, steps = units.kinks[i, : _count(units.kinks[i])], cost[max(at[u.STEP], 0) :]

    # Indexed by the snapshot of a stop or start. The last entry serves BEFORE.
    stop_cost = np.full(count + 1, np.inf)
    stop_run = np.zeros(count + 1, np.int64)
    stop_output, stop_bottom = np.zeros(count + 1), np.zeros(count + 1)
    start_after = np.zeros(count + 1, np.int64)
    bottoms = np.empty((count + 1, count))

    # The runs under way. Slot 0 of `curves` is scratch space.
    curves = np.empty((8, 4, 32))
    pieces, began = np.zeros(count + 3, np.int64), np.zeros(count + 3, np.int64)
    runs, earliest = 0, BEFORE
    if units.on_before[i]:
        known, runs, began[1] = units.output_before[i], 1, BEFORE
        before = 0.0 if np.isnan(known) else known
        pieces[1] = cv.flat(curves[1], before, before, 0.0)
        stop_cost[0] = cost[at[u.STOP]]
    else:
        stop_cost[BEFORE] = 0.0

    for t in range(count):
        widest = 0
        for slot in range(1, runs + 1):
            widest = max(widest, pieces[slot])
        curves = cv.with_room(curves, runs + 2, widest + len(kinks) + 8)
        if not table[MAY_BE_ON, t]:
            runs = 0
        else:
            total, start_after[t] = _cheapest_start(units, i, t, cost, stop_cost, earliest)
            least, most = limits[u.START_MIN, t], limits[u.START_MAX, t]
            if total < np.inf and least <= most + cv.REACH:
                runs += 1
                pieces[runs], began[runs] = cv.flat(curves[runs], least, most, total), t
        if not table[MAY_BE_OFF, t]:
            earliest = t + 1

        room, leader, leading = limits[u.P_MAX, t], 0, np.inf
        for slot in range(1, runs + 1):
            run, curve, starts = began[slot], curves[slot], began[slot] == t
            free = run == BEFORE or t + 1 - run >= units.min_up[i]
            may_stop = free and t + 1 < count and table[MAY_BE_OFF, t + 1] > 0
            last, m, bottom = curve, cv.EMPTY, 0.0
            # A unit about to stop may hold less reserve, so its last snapshot differs.
            apart = may_stop and table[RESERVE_PAY, t] > 0 and limits[u.STOP_ROOM, t + 1] < room
            if apart:
                last, less = curves[0], limits[u.STOP_ROOM, t + 1]
                cv.copy(curve, pieces[slot], last)
                m, bottom = _advance(
                    last, pieces[slot], t, starts, less, limits, table, kinks, steps
                )
            pieces[slot], bottoms[run, t] = _advance(
                curve, pieces[slot], t, starts, room, limits, table, kinks, steps
            )
            if not apart:
                m, bottom = pieces[slot], bottoms[run, t]
            if may_stop and m != cv.EMPTY:
                least = max(limits[u.STOP_MIN, t + 1], last[cv.AT, 0])
                most = min(limits[u.STOP_MAX, t + 1], last[cv.AT, m])
                output = max(min(cv.lowest(last, m), most), least)
                total = cv.value_at(last, m, output) + cost[at[u.STOP] + t + 1]
                if least <= most + cv.REACH and total < stop_cost[t + 1]:
                    stop_cost[t + 1], stop_run[t + 1] = total, run
                    stop_output[t + 1], stop_bottom[t + 1] = output, bottom
            if free and pieces[slot] != cv.EMPTY:
                total = cv.value_at(curve, pieces[slot], cv.lowest(curve, pieces[slot]))
                if total < leading:
                    leader, leading = slot, total
        runs = _drop_runs(curves, pieces, began, runs, leader)

    best, stop, run, output = np.inf, count, BEFORE, 0.0
    for candidate in range(earliest, count):
        if stop_cost[candidate] < best:
            best, stop = stop_cost[candidate], candidate
    for slot in range(1, runs + 1):
        bottom = cv.lowest(curves[slot], pieces[slot])
        total = cv.value_at(curves[slot], pieces[slot], bottom)
        if total < best:
            best, stop, run, output = total, count, began[slot], bottom
    if best == np.inf:
        return False

    for t in range(count):
        x[at[u.OUTPUT] + t], x[at[u.STATUS] + t] = 0.0, 0.0
    while stop > 0:
        if stop < count:
            run, output = stop_run[stop], stop_output[stop]
            bottoms[run, stop - 1] = stop_bottom[stop]
        for t in range(stop - 1, max(run, 0) - 1, -1):
            x[at[u.OUTPUT] + t], x[at[u.STATUS] + t] = output, 1.0
            least, most = output - limits[u.RAMP_UP, t], output + limits[u.RAMP_DOWN, t]
            output = min(max(bottoms[run, t], least), most)
        stop = BEFORE if run == BEFORE else start_after[run]
    return True


@compiled
def _drop_runs(curves: Array, pieces: Array, began: Array, runs: int, leader: int) -> int:
    """Drop the runs that are infeasible, or nowhere cheaper than a leading run that may stop."""
    for slot in range(1, runs + 1):
        rival = leader > 0 and slot != leader and pieces[slot] != cv.EMPTY
        if rival and cv.below(curves[leader], pieces[leader], curves[slot], pieces[slot]):
            pieces[slot] = cv.EMPTY
    kept = 0
    for slot in range(1, runs + 1):
        if pieces[slot] != cv.EMPTY:
            kept += 1
            if kept != slot:
                cv.copy(curves[slot], pieces[slot], curves[kept])
                pieces[kept], began[kept] = pieces[slot], began[slot]
    return kept


@compiled
def _fill_in(units: Units, i: int, cost: Array, x: Array) -> None:
    """Derive the unit's other columns from its outputs and statuses."""
    at, limits, count = units.columns[i], units.limits[i], units.limits.shape[2]
    kinks, lags = _count(units.kinks[i]), _count(units.lags[i])
    was_on, off = units.on_before[i], units.off_before[i]
    before = 0.0 if np.isnan(units.output_before[i]) else units.output_before[i]
    for t in range(count):
        output, on = x[at[u.OUTPUT] + t], x[at[u.STATUS] + t] > 0.5
        starts = on and not was_on
        x[at[u.START] + t], x[at[u.STOP] + t] = starts, was_on and not on
        for k in range(kinks):
            x[at[u.STEP] + k * count + t] = max(output - units.kinks[i, k] * on, 0.0)
        for k in range(lags):
            x[at[u.COLD] + k * count + t] = starts and off >= units.lags[i, k]
        if at[u.SQUARE] >= 0:
            x[at[u.SQUARE] + t] = units.curvature[i, t] * output**2
        if at[u.RESERVE] >= 0:
            reach = limits[u.START_MAX, t] if starts else before + limits[u.RAMP_UP, t]
            room = min(limits[u.P_MAX, t], reach)
            if t + 1 < count and x[at[u.STATUS] + t + 1] < 0.5:
                room = min(room, limits[u.STOP_ROOM, t + 1])
            wanted = on and cost[at[u.RESERVE] + t] <= 0
            x[at[u.RESERVE] + t] = max(room - output, 0.0) if wanted else 0.0
        was_on, before, off = on, output, 0.0 if on else off + 1
