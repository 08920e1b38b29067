"""Every numerical tolerance of the engine, with its reason.

They apply to the scaled market, in which a typical unit has 100 MW and a typical price is 30, so
each means the same whatever the user's units. Thresholds that only steer a search, and cannot
change what is proved, stand beside the code that they steer.
"""

import numpy as np

from mchp_pypsa.errors import SolverError
from mchp_pypsa.market.arrays import Array

# The general ladder. Each rung is ten times the last, so that what one step lets pass, the next
# step does not take for real.

# Floating-point arithmetic on values of the market's size errs by less than this.
ROUNDING = 1e-9
# A weight, slack or change that a solve returns below this is zero.
NOISE = 1e-8
# HiGHS's own tolerance on rows, bounds and reduced costs. Nothing finer can be asked of a solve.
SOLVER = 1e-7
# A ray that gains less than this for each MW that it moves comes from rounding. One that shifts
# thousands of MW among equally good schedules sums the errors of hundreds of PTDFs.
FLAT_RAY = 10 * SOLVER
# How far a solution may miss a row or a bound, and how close it must be for one to count as tight.
FEASIBILITY = 1e-6
# Two volumes, two prices or two sums of money that come from different solves are the same.
SAME_VOLUME = 1e-6
SAME_PRICE = 1e-6
SAME_MONEY = 1e-6

# Errors that grow with the numbers.

# Relative error of one long dot product in double precision.
RELATIVE_ROUNDING = 1e-13
# Relative error of an objective value that has been through a solve.
RELATIVE_NOISE = 1e-10
# A coefficient that elimination leaves below this is the remainder of a cancellation.
ZERO_COEFFICIENT = 1e-10
# Decimals kept where arrays are hashed, so that values which differ by `ROUNDING` hash alike.
ROUNDING_DIGITS = 9
# The same for values that come from different solves.
SAME_DIGITS = 6

# Answers from MILPs and from other people.

# A start that misses a row by more would be dropped by the solver, so it is not offered.
MILP_START = 1e-5
# A MILP's answer may miss a row by this much once its integers are rounded, and by no more.
MILP_ANSWER = 100 * FEASIBILITY
# A status in a solved network is whole if it is this near to 0 or 1. Solvers default to 1e-5.
INTEGRALITY = 1e-4
# Room around a given dispatch, tried in turn. Exact values then stay exact, while those from other
# solvers or from rounded files still fit.
GIVEN_DISPATCH = (0.0, 1e-5, 1e-3)
# A storage level that is worked back from a solved dispatch is the stated one if it is this near.
SOLVED_LEVEL = 1e-5
# How far tangents may lie below a quadratic cost at the solution: twice the rows' own tolerance,
# which is `ROUNDING` in such programs.
TANGENT_ERROR = 2e-9

# The grid.

# A PTDF is rounded to these decimals, so that the factorisation's noise makes no matrix entry.
PTDF_DIGITS = 12
SMALLEST_PTDF = 1e-12
# An LODF below this is noise: the outage leaves that branch's flow as it is.
SMALLEST_LODF = 1e-11
# Kirchhoff's laws leave the flows open if their factorisation has a smaller pivot.
SMALLEST_PIVOT = 1e-9
# LODFs are screened in single precision, whose error this share covers.
SINGLE_PRECISION = 1e-6
# FTRs overload a limit only beyond this, since a portfolio read from a file is rounded.
FTR_OVERLOAD = 1e-5

# The Lagrangian dual.

# The relative gap between the dual's bounds at which it has converged: HiGHS can prove no less.
DUAL_GAP = 1e-7
# The gap that is sought while rounds are few, since uplift is a small difference of large sums.
DUAL_GAP_SOUGHT = 1e-11
# A column's weight in the master, or its change from the base schedule, below this is none. It is
# far below `NOISE`, since the proof of the bound must add up over thousands of columns.
COLUMN_WEIGHT = 1e-11
# Wolfe's test of the minimum-norm point, relative to the squared norm. It is on squares of prices.
MINIMUM_NORM = 1e-12

# The modified rule.

# By how much a strict inequality must hold in a cut, to stand out from a MILP's tolerances.
# Witnesses therefore approach the edge of a modified set no closer than this.
STRICT_INEQUALITY = 1e-4
# A limit point of witnesses lies no farther from one. A cut's coefficients can magnify the margin.
NEAR_EDGE = 50 * STRICT_INEQUALITY
# A re-dispatch has changed a volume if by this much. It is below `SAME_VOLUME`, so that what passes
# for unchanged is then found in the pool.
CHANGED_VOLUME = SAME_VOLUME / 10
# The least saving for which a unit is switched off to make a cut. Its parts must still pass
# `SAME_MONEY` when they are taken one by one.
CLEAR_SAVING = 10 * SAME_MONEY
# Decimals of a cut's coefficients, so that equal conditions are seen to be equal.
CUT_DIGITS = 11
# By how much the tolerances on rows can keep a MILP's bound on a profit above its best schedule.
MILP_PROFIT = 1e-4
# The dual value that prices may give up in order to be the limit in ε. It is within `modified_gap`.
LIMIT_PREFERENCE = 1e-3

# What a result reports.

# A gain or loss below half a cent does not make an order paradoxically accepted or rejected.
HALF_CENT = 0.005
# A rule's prices are those that a solver gave it, if only the way to MWh and back has moved them.
UNCHANGED_PRICE = 1e-12
# Prices are moved by this much to see who sets them, and a volume that follows by more has moved.
PRICE_NUDGE = 1e-4


def profit_noise(profit: Array | float) -> Array:
    """A schedule that beats this profit by less, at the same prices, is no better."""
    return SOLVER + RELATIVE_ROUNDING * np.abs(profit)


def proved_profit(profit: Array | float) -> Array:
    """Bounds on a best profit that come from two solves have met if they are this close."""
    return 2 * SAME_MONEY + RELATIVE_NOISE * np.abs(profit)


def cost_noise(cost: float) -> float:
    """A dispatch that saves less than this on a total cost is no cheaper."""
    return 1e-5 + RELATIVE_NOISE * traded_size(cost)


def modified_gap(cost: float) -> float:
    """The modified dual's bounds have met: this is `STRICT_INEQUALITY` at a price of 50."""
    return 5e-3 + RELATIVE_NOISE * traded_size(cost)


def audited(cost: float) -> float:
    """The money by which the audit may differ from the engine, since it solves other programs."""
    return 2 * LIMIT_PREFERENCE + ROUNDING * traded_size(cost)


def money_size(cost: float) -> float:
    """What relative gaps are measured against. Costs and benefits can cancel to nothing."""
    return max(abs(cost), 100.0)


def traded_size(cost: float) -> float:
    """What rounding errors are measured against.

    Bids at a price cap swell welfare, a negative cost, a thousandfold beyond the money at stake.
    """
    return money_size(cost if cost > -1e6 else max(-cost / 1000, 1e6))


def check_bounds(lower: float, upper: float, what: str) -> None:
    """Raise SolverError if two bounds on `what` cross by more than any tolerance explains."""
    if lower - upper > 0.05 + 1e-6 * traded_size(upper):
        excess = (lower - upper) / money_size(upper)
        raise SolverError(f"The bounds on {what} cross by {excess:.1e} of it, so one is false.")


def at_most(lower: float, upper: float, what: str) -> float:
    """The lower bound, rid of any rounding that puts it above the upper one."""
    check_bounds(lower, upper, what)
    return min(lower, upper)
