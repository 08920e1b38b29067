"""The dynamic program's value functions: convex, piecewise quadratic, and changed in place.

A curve of n pieces is n with an array of four rows. Column k holds where piece k begins, the
value and the slope there, and the second derivative. Column n holds where the curve ends.
"""

import numpy as np
from numba import njit

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array

AT, VALUE, SLOPE, CURVATURE = range(4)
EMPTY = -1  # in place of n, for a function that is defined nowhere

compiled = njit(cache=True, nogil=True)


@compiled
def constant(curve: Array, least: float, most: float, value: float) -> int:
    if least > most + tol.SOLVER:
        return EMPTY
    n = 1 if most > least else 0
    for k in range(n + 1):
        curve[AT, k] = most if k else least
        curve[VALUE, k] = value
        curve[SLOPE, k] = 0.0
        curve[CURVATURE, k] = 0.0
    return n


@compiled
def copy(curve: Array, n: int, into: Array) -> None:
    for row in range(4):
        for k in range(n + 1):
            into[row, k] = curve[row, k]


@compiled
def value_at(curve: Array, n: int, at: float) -> float:
    k = 0
    while k < n and curve[AT, k + 1] <= at:
        k += 1
    step = at - curve[AT, k] if k < n else 0.0
    return curve[VALUE, k] + step * (curve[SLOPE, k] + 0.5 * step * curve[CURVATURE, k])


@compiled
def argmin(curve: Array, n: int) -> float:
    """The least output at which the curve is lowest."""
    for k in range(n):
        if curve[SLOPE, k] >= 0:
            return curve[AT, k]
        if curve[SLOPE, k] + curve[CURVATURE, k] * (curve[AT, k + 1] - curve[AT, k]) > 0:
            return curve[AT, k] - curve[SLOPE, k] / curve[CURVATURE, k]
    return curve[AT, n]


@compiled
def _repeat(curve: Array, n: int, k: int) -> None:
    """Duplicate breakpoint k, to make room for a new one."""
    for row in range(4):
        for j in range(n, k - 1, -1):
            curve[row, j + 1] = curve[row, j]


@compiled
def _split(curve: Array, n: int, at: float) -> tuple[int, int]:
    """Let a piece begin at this output, or at the nearest end. Returns n and its column."""
    k = 0
    while k < n and curve[AT, k + 1] <= at + tol.ROUNDING:
        k += 1
    step = at - curve[AT, k]
    if k == n or step <= tol.ROUNDING:
        return n, k
    _repeat(curve, n, k)
    curve[AT, k + 1] = at
    curve[VALUE, k + 1] += step * (curve[SLOPE, k] + 0.5 * step * curve[CURVATURE, k])
    curve[SLOPE, k + 1] += step * curve[CURVATURE, k]
    return n + 1, k + 1


@compiled
def add(curve: Array, n: int, offset: float, linear: float, quadratic: float) -> None:
    for k in range(n + 1):
        at = curve[AT, k]
        curve[VALUE, k] += offset + at * (linear + quadratic * at)
        curve[SLOPE, k] += linear + 2 * quadratic * at
        curve[CURVATURE, k] += 2 * quadratic


@compiled
def add_kink(curve: Array, n: int, at: float, slope: float) -> int:
    """Add slope × max(0, output − at)."""
    if at >= curve[AT, n]:
        return n
    n, first = _split(curve, n, at)
    for k in range(first, n + 1):
        curve[VALUE, k] += slope * (curve[AT, k] - at)
        curve[SLOPE, k] += slope
    return n


@compiled
def ramp(curve: Array, n: int, minimiser: float, down: float, up: float) -> int:
    """Give each output the least value among those from which a ramp reaches it.

    By convexity, the part left of the minimiser moves down, the part right of it moves up, and a
    flat piece opens between them.
    """
    n, middle = _split(curve, n, minimiser)
    _repeat(curve, n, middle)
    curve[SLOPE, middle], curve[CURVATURE, middle] = 0.0, 0.0
    for k in range(n + 2):
        curve[AT, k] += up if k > middle else -down
    return n + 1


@compiled
def clip(curve: Array, n: int, least: float, most: float) -> int:
    """Restrict the function to these outputs."""
    least, most = max(least, curve[AT, 0]), min(most, curve[AT, n])
    if least > most + tol.SOLVER:
        return EMPTY
    n, first = _split(curve, n, least)
    n, last = _split(curve, n, max(least, most))
    for row in range(4):
        for k in range(first, last + 1):
            curve[row, k - first] = curve[row, k]
    return last - first


@compiled
def dominates(curve: Array, n: int, other: Array, m: int) -> bool:
    """Whether the curve is nowhere above the other. Judged only where the other is linear."""
    if curve[AT, 0] > other[AT, 0] + tol.ROUNDING or curve[AT, n] < other[AT, m] - tol.ROUNDING:
        return False
    for k in range(m + 1):
        if k < m and other[CURVATURE, k] > 0:
            return False
        if value_at(curve, n, other[AT, k]) > other[VALUE, k]:
            return False
    return True


@compiled
def with_room(curves: Array, count: int, columns: int) -> Array:
    """The same curves in an array that holds at least so many, of so many columns."""
    if count <= curves.shape[0] and columns <= curves.shape[2]:
        return curves
    larger = np.empty((max(2 * count, curves.shape[0]), 4, max(2 * columns, curves.shape[2])))
    for slot in range(curves.shape[0]):
        copy(curves[slot], curves.shape[2] - 1, larger[slot])
    return larger
