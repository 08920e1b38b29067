"""Exact reductions of a program, for the solves that run without HiGHS's presolve."""

from dataclasses import dataclass, replace

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.program import FEASIBLE, Program, uncrossed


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
    lower = np.where(program.integer, np.ceil(lower - FEASIBLE), lower)
    upper = np.where(program.integer, np.floor(upper + FEASIBLE), upper)
    return replace(program, lower=uncrossed(lower, upper), upper=upper)


def implied_bounds(program: Program, rounds: int = 4) -> Program:
    """Tighten each column's bounds by what the rest of each row leaves room for."""
    entries = program.matrix.tocoo()
    row, column, count = entries.row, entries.col, program.matrix.shape[0]
    for _ in range(rounds):
        lower, upper = program.lower.copy(), program.upper.copy()
        for factor, limit in (
            (entries.data, program.row_upper),
            (-entries.data, -program.row_lower),
        ):
            least = factor * np.where(factor > 0, program.lower[column], program.upper[column])
            endless = np.isinf(least)
            least[endless] = 0
            bound = (limit[row] - np.bincount(row, least, count)[row] + least) / factor
            known = np.bincount(row, endless, count)[row] == endless
            np.minimum.at(upper, column[known & (factor > 0)], bound[known & (factor > 0)])
            np.maximum.at(lower, column[known & (factor < 0)], bound[known & (factor < 0)])
        program = _with_bounds(program, lower, upper)
    return program


@dataclass(frozen=True)
class Reduction:
    """A program without its fixed columns, and the way back."""

    program: Program
    free: Array
    fixed_values: Array
    fixed_cost: float

    def expand(self, x: Array) -> Array:
        whole = self.fixed_values.copy()
        whole[self.free] = x
        return whole


def reduced(program: Program, keep_last: int = 0) -> Reduction:
    """Drop fixed columns, and rows that are bounds or always hold.

    The grid's wiring stays whole, and the last rows can be kept.
    """
    whole, free, values = program, np.arange(program.size), np.zeros(program.size)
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
        if program.grid_index:
            optional[program.grid_index.laws[program.grid_index.laws >= 0]] = False
        holds = (program.row_lower <= FEASIBLE) & (program.row_upper >= -FEASIBLE)
        single = optional & (entries == 1)
        dropped = single | (optional & (entries == 0) & holds)
        program = rows_as_bounds(program, single).part(slice(None), ~dropped)
        if _fixed(program).sum() <= 0.02 * program.size:
            return Reduction(program, free, values, float(whole.cost @ values))


def _fixed(program: Program) -> Array:
    fixed = program.lower == program.upper
    if program.grid_index:
        fixed[program.grid_index.columns[program.grid_index.columns >= 0]] = False
    return fixed
