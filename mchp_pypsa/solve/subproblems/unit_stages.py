"""One snapshot of the dynamic program in `unit_dp`: what it costs, and the step from the last.

Spinning reserve needs no state of its own. At a reserve price ρ > 0 a unit holds all that it can,
which after an output q is  r = min(room, q + ramp_up) − p,  where `room` limits p + r. So

    −ρ·r  =  ρ·p  −  ρ·(q + ramp_up)  +  ρ·max(0, q − (room − ramp_up))

The first term joins cost[t](p). The other two are convex in q, and join F[s, t−1](q). Further
reserve products add kinks to both, which `reserve_holding` derives.
"""

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market import units as u
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.units import Units
from mchp_pypsa.solve.subproblems import piecewise_quadratic as pq
from mchp_pypsa.solve.subproblems import reserve_holding as holding
from mchp_pypsa.solve.subproblems.piecewise_quadratic import compiled

# The rows of a unit's stage table, which says what each snapshot costs and allows.
LINEAR, QUADRATIC, NO_LOAD, RESERVE_PRICE, P_MIN, P_MAX, MAY_BE_ON, MAY_BE_OFF = range(8)
# Then the number of kinks that reserve products add, and for each of those `holding.KINK` rows.
KINK_COUNT, FIRST_KINK = 8, 9
# The most breakpoints that one snapshot adds to a function, beyond the cost curve's kinks.
NEW_BREAKPOINTS = 8


@compiled
def stage_table(units: Units, i: int, cost: Array, lower: Array, upper: Array) -> Array:
    at, limits = units.columns[i], units.limits[i]
    offers = units.offer_sides.shape[1]
    stages = np.zeros((FIRST_KINK + holding.KINK * offers, limits.shape[1]))
    for t in range(limits.shape[1]):
        output, status = at[u.OUTPUT] + t, at[u.STATUS] + t
        stages[LINEAR, t] = cost[output]
        stages[NO_LOAD, t] = cost[status]
        if at[u.SQUARE] >= 0:
            stages[QUADRATIC, t] = units.curvature[i, t] * cost[at[u.SQUARE] + t]
        if at[u.RESERVE] >= 0:
            stages[RESERVE_PRICE, t] = max(-cost[at[u.RESERVE] + t], 0.0)
        stages[P_MIN, t] = max(limits[u.P_MIN, t], lower[output])
        stages[P_MAX, t] = min(limits[u.P_MAX, t], upper[output])
        stages[MAY_BE_ON, t] = upper[status] > 0.5
        may_idle = lower[output] <= tol.SOLVER and upper[output] >= -tol.SOLVER
        stages[MAY_BE_OFF, t] = may_idle and lower[status] < 0.5
    if at[u.PRODUCT] >= 0:
        for t in range(limits.shape[1]):
            price = max(stages[RESERVE_PRICE, t], holding.best_ramping(units, i, t, cost)[0])
            kinks, constant, linear = holding.stage_cost(
                units, i, t, cost, upper, price, stages[FIRST_KINK:, t]
            )
            stages[RESERVE_PRICE, t] = price
            stages[KINK_COUNT, t] = kinks
            stages[NO_LOAD, t] += constant
            stages[LINEAR, t] += linear
    return stages


@compiled
def advance(
    curve: Array,
    n: int,
    t: int,
    starts: bool,
    room: float,
    limits: Array,
    stages: Array,
    kinks: Array,
    steps: Array,
) -> tuple[int, float]:
    """Turn F[s, t−1] into F[s, t], where output and reserve may add up to `room` in t.

    Returns the new number of pieces, and the best output in t − 1 were there no ramp limit.
    """
    reserve_price = stages[RESERVE_PRICE, t]
    added = range(FIRST_KINK, FIRST_KINK + holding.KINK * int(stages[KINK_COUNT, t]), holding.KINK)
    best_before = 0.0
    if starts:  # the start-up limit takes the place of q + ramp_up
        reach = min(room, limits[u.START_MAX, t])
        constant = -reserve_price * reach
        for row in added:
            constant += stages[row + holding.ON_REACH, t] * max(
                reach - stages[row + holding.AT, t], 0
            )
        pq.add(curve, n, constant, 0.0, 0.0)
    else:
        up = limits[u.RAMP_UP, t]
        if reserve_price > 0:
            pq.add(curve, n, -reserve_price * up, -reserve_price, 0.0)
            left = reserve_price
            for row in added:
                at, rise = stages[row + holding.AT, t], stages[row + holding.ON_REACH, t]
                if rise > 0 and at < room:
                    n = pq.add_kink(curve, n, at - up, rise)
                    left -= rise
            n = pq.add_kink(curve, n, room - up, max(left, 0.0))
        best_before = pq.argmin(curve, n)
        n = pq.ramp(curve, n, best_before, limits[u.RAMP_DOWN, t], up)
    n = pq.clip(curve, n, stages[P_MIN, t], stages[P_MAX, t])
    if n != pq.EMPTY:
        linear = stages[LINEAR, t] + reserve_price
        pq.add(curve, n, stages[NO_LOAD, t], linear, stages[QUADRATIC, t])
        for k in range(len(kinks)):
            n = pq.add_kink(curve, n, kinks[k], steps[k * stages.shape[1] + t])
        for row in added:
            if stages[row + holding.ON_OUTPUT, t] > 0:
                at, rise = stages[row + holding.AT, t], stages[row + holding.ON_OUTPUT, t]
                n = pq.add_kink(curve, n, at, rise)
    return n, best_before


@compiled
def unpadded_length(padded: Array) -> int:
    count = 0
    while count < len(padded) and not np.isnan(padded[count]):
        count += 1
    return count


@compiled
def least_cost_ahead(
    units: Units, i: int, stages: Array, cost: Array, kinks: Array, steps: Array
) -> Array:
    """By snapshot: a lower bound on the cost of all later ones, if the unit is on in that one.

    It leaves out ramps and minimum times, so each snapshot is like a start without a limit.
    """
    at, limits = units.columns[i], units.limits[i].copy()
    count, tiers = stages.shape[1], unpadded_length(units.lags[i])
    curve = np.empty((4, len(kinks) + len(stages) + NEW_BREAKPOINTS))
    if_on, if_off = np.zeros(count), 0.0
    for t in range(count - 1, 0, -1):
        room, running = limits[u.P_MAX, t], np.inf
        limits[u.START_MAX, t] = room
        pieces = pq.constant(curve, limits[u.P_MIN, t], room, 0.0)
        starts = pieces != pq.EMPTY
        if starts:
            pieces, _ = advance(curve, pieces, t, starts, room, limits, stages, kinks, steps)
        if pieces != pq.EMPTY:
            running = pq.value_at(curve, pieces, pq.argmin(curve, pieces)) + if_on[t]
        starting = cost[at[u.START] + t]
        for k in range(tiers):
            starting += min(cost[at[u.COLD] + k * count + t], 0.0)
        if_on[t - 1] = min(running, cost[at[u.STOP] + t] + if_off)
        if_off = min(if_off, starting + running)
    return if_on
