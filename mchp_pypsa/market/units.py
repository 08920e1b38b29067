"""The data of the single-unit commitment problems that the dynamic program solves."""

from typing import NamedTuple

import numpy as np

from mchp_pypsa.market.arrays import Array

# The kinds of a unit's columns. SQUARE is its quadratic cost, STEP its output beyond each kink of
# its cost curve, and COLD a start in each further tier of start-up cost.
OUTPUT, STATUS, START, STOP, RESERVE, SQUARE, STEP, COLD = range(8)

# A unit's limits in each snapshot, in MW and finite: on its output, on its ramps, on its output in
# the snapshot of a start, and on its output in the snapshot before a stop. STOP_ROOM is the last
# of these for output and reserve together.
P_MIN, P_MAX, RAMP_UP, RAMP_DOWN = range(4)
START_MIN, START_MAX, STOP_MIN, STOP_MAX, STOP_ROOM = range(4, 9)


class Units(NamedTuple):
    """Arrays with one entry for each unit, in a form that numba takes."""

    columns: Array  # (unit, kind): the first of that kind's columns, or -1 for none
    limits: Array  # (unit, limit, snapshot)
    curvature: Array  # (unit, snapshot): the quadratic cost
    kinks: Array  # (unit, k): outputs at which the marginal cost steps, NaN-padded
    lags: Array  # (unit, k): times off from which a start costs more, NaN-padded
    min_up: Array
    min_down: Array
    on_before: Array
    off_before: Array  # snapshots off before the first; infinite if never on
    output_before: Array  # NaN where the first snapshot has no ramp limit

    @classmethod
    def none(cls) -> "Units":
        tables = np.empty((0, 8), int), np.empty((0, 9, 1))
        return cls(*tables, *(np.empty(0) for _ in cls._fields[2:]))

    def take(self, chosen: Array) -> "Units":
        # One memory layout, so that numba compiles once.
        return Units(*(np.ascontiguousarray(field[chosen]) for field in self))
