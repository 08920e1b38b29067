"""Presolve: bound propagation, fixed columns, and singleton, forcing and redundant rows.

These reductions are exact, and follow Andersen and Andersen (1995). They serve the many solves that
run without HiGHS's own presolve. Forcing rows matter most: once a unit's statuses are fixed, they
fix its starts and stops, and if it is off its outputs and reserves, which are most of a sub-MIP.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import Program, uncrossed

# A pass that would fix a smaller share of the columns costs more than it saves the solver.
WORTH_ANOTHER_PASS = 0.02
# With a smaller factor, the rounding in a forcing row would leave the column room to move.
LEAST_FORCED_FACTOR = tol.ROUNDING / tol.FEASIBILITY


def rows_as_bounds(program: Program, rows: Array) -> Program:
    """Tighten the bounds by these rows, each of which has one entry."""
    at = program.matrix.indptr[:-1][rows]
    columns, factor = program.matrix.indices[at], program.matrix.data[at]
    ends = program.row_lower[rows] / factor, program.row_upper[rows] / factor
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, columns, np.where(factor > 0, ends[0], ends[1]))
    np.minimum.at(upper, columns, np.where(factor > 0, ends[1], ends[0]))
    return _with_bounds(program, lower, upper)


def _with_bounds(program: Program, lower: Array, upper: Array) -> Program:
    lower = np.where(program.integer, np.ceil(lower - tol.FEASIBILITY), lower)
    upper = np.where(program.integer, np.floor(upper + tol.FEASIBILITY), upper)
    return replace(program, lower=uncrossed(lower, upper), upper=upper)


def _activity_range(program: Program) -> tuple[Array, Array]:
    """By row: the least and the most that the columns' bounds allow."""
    matrix = program.matrix
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    ends = np.where(
        matrix.data != 0, [program.lower[matrix.indices], program.upper[matrix.indices]], 0
    )
    ends *= matrix.data
    least, most = (
        np.bincount(row, end, matrix.shape[0]) for end in (np.minimum(*ends), np.maximum(*ends))
    )
    return least, most


def _forced(program: Program, at_least: Array, at_most: Array) -> Program:
    """Fix the columns of the rows that hold only at their least activity, or only at their most."""
    lower, upper = program.lower.copy(), program.upper.copy()
    for rows, side in ((at_least, 1), (at_most, -1)):
        entries = np.repeat(rows, np.diff(program.matrix.indptr))
        columns, factor = program.matrix.indices[entries], side * program.matrix.data[entries]
        down, up = columns[factor > LEAST_FORCED_FACTOR], columns[factor < -LEAST_FORCED_FACTOR]
        upper[down] = np.minimum(upper[down], program.lower[down])
        lower[up] = np.maximum(lower[up], program.upper[up])
    return _with_bounds(program, lower, upper)


class EntryLimits(NamedTuple):
    """By matrix entry: factor·x[column] ≤ room, given the rest of its row."""

    column: Array
    factor: Array
    room: Array


def entry_limits(program: Program, rest_at_least: bool) -> Iterator[EntryLimits]:
    """What each side of each row leaves to each of its entries, where that is finite.

    The rest of the row is at its least activity, which leaves the most room, or else at its most.
    """
    entries = program.matrix.tocoo()
    row, column = entries.row, entries.col
    count = program.matrix.shape[0]
    for factor, limit in ((entries.data, program.row_upper), (-entries.data, -program.row_lower)):
        at_lower = (factor > 0) == rest_at_least
        activity = factor * np.where(at_lower, program.lower[column], program.upper[column])
        infinite = np.isinf(activity)
        activity[infinite] = 0
        room = limit[row] - np.bincount(row, activity, count)[row] + activity
        rest_is_infinite = np.bincount(row, infinite, count)[row] > infinite
        room[rest_is_infinite] = np.inf if rest_at_least else -np.inf
        sided = limit[row] < np.inf
        yield EntryLimits(column[sided], factor[sided], room[sided])


def implied_bounds(program: Program, rounds: int = 4) -> Program:
    """Bound propagation: tighten each column by what the rest of each row leaves room for."""
    for _ in range(rounds):
        lower, upper = program.lower.copy(), program.upper.copy()
        for column, factor, room in entry_limits(program, rest_at_least=True):
            caps, floors = factor > 0, factor < 0
            np.minimum.at(upper, column[caps], room[caps] / factor[caps])
            np.maximum.at(lower, column[floors], room[floors] / factor[floors])
        program = _with_bounds(program, lower, upper)
    return program


@dataclass(frozen=True)
class Presolved:
    """A program without its fixed columns, and the way back."""

    program: Program
    free: Array
    fixed_values: Array
    fixed_cost: float
    rows: Array  # those that are left

    def expand(self, x: Array) -> Array:
        whole = self.fixed_values.copy()
        whole[self.free] = x
        return whole


def presolve(program: Program, keep_last: int = 0) -> Presolved:
    """Drop fixed columns, and rows that are bounds or always hold.

    The grid's columns and Kirchhoff's laws stay, and so do the last `keep_last` rows.
    """
    cost = program.cost
    free = np.arange(program.size)
    rows = np.arange(len(program.row_lower))
    values = np.zeros(program.size)
    while True:
        fixed = _fixed(program)
        x = program.completed(np.where(fixed, program.lower, 0.0))
        fixed = np.where(program.square_columns, program.squares @ ~fixed == 0, fixed)
        shift = program.matrix @ x
        values[free[fixed]] = x[fixed]
        free = free[~fixed]
        program = replace(
            program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
        ).part(~fixed, slice(None))

        entries = np.diff(program.matrix.indptr)
        optional = np.arange(len(entries)) < len(entries) - keep_last
        if index := program.grid_index:
            optional[index.kirchhoff_rows[index.kirchhoff_rows >= 0]] = False
        zero_fits = (program.row_lower <= tol.FEASIBILITY) & (program.row_upper >= -tol.FEASIBILITY)
        least, most = _activity_range(program)
        holds = (least >= program.row_lower - tol.ROUNDING) & (
            most <= program.row_upper + tol.ROUNDING
        )
        # A factor that is only rounding would turn the row's own rounding into a bound.
        factor = program.matrix.data[program.matrix.indptr[:-1][entries == 1]]
        entries[entries == 1] = abs(factor) > tol.ZERO_COEFFICIENT
        singleton = optional & (entries == 1)
        dropped = singleton | (optional & (holds | ((entries == 0) & zero_fits)))
        forcing = optional & ~dropped
        program = _forced(
            program,
            forcing & (least >= program.row_upper - tol.ROUNDING),
            forcing & (most <= program.row_lower + tol.ROUNDING),
        )
        program = rows_as_bounds(program, singleton).part(slice(None), ~dropped)
        rows = rows[~dropped]
        if _fixed(program).sum() <= WORTH_ANOTHER_PASS * program.size:
            return Presolved(program, free, values, float(cost @ values), rows)


def _fixed(program: Program) -> Array:
    fixed = program.lower == program.upper
    if index := program.grid_index:
        fixed[index.columns[index.columns >= 0]] = False
    return fixed
