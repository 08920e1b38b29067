"""Finite bounds that every witness keeps to. They give the cuts their big-M constants."""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.presolve import entry_limits, implied_bounds
from mchp_pypsa.market.program import Program

MOST_OVERFLOW = 10  # times all load and capacity together, which no flow comes near


def witness_bounds(market: Market) -> Program:
    """The central dispatch within those bounds. A column that none is found for keeps its own."""
    own = implied_bounds(market.program)
    program = market.whole.bounding(slice(None), own.lower, own.upper)
    if np.isfinite(program.upper - program.lower).all():
        return program
    program = implied_bounds(_with_bounded_overflows(market, program))
    program = implied_bounds(_without_waste(market, program))
    # A column that only costs, such as a step of a cost curve, is as low as its rows allow.
    only_costs = (
        np.isinf(program.upper) & (program.cost >= 0) & ~market.is_volume & ~program.integer
    )
    highest_square = program.completed(np.maximum(abs(program.lower), abs(program.upper)))
    needed = np.where(program.square_columns, highest_square, _most_needed(program))
    needed = np.maximum(needed, program.lower)
    return replace(program, upper=np.where(only_costs & np.isfinite(needed), needed, program.upper))


def without_commitment(market: Market) -> Program:
    """A relaxation of the market in which a unit may give anything from zero to its capacity."""
    of_units = np.isin(market.row_owner, market.unit_blocks)
    rows = np.r_[~of_units, np.ones(len(market.demand), bool)]
    relaxed = market.whole.part(slice(None), rows).relaxed()
    return relaxed.bounding(slice(None), *market.plain_bounds)


def _with_bounded_overflows(market: Market, program: Program) -> Program:
    sizes = np.maximum(-program.lower, program.upper)[market.is_volume]
    traded = np.bincount(market.snapshot[market.is_volume].clip(min=0), sizes, len(market.hours))
    load = abs(market.demand[: market.balances]).reshape(len(market.hours), -1).sum(axis=1)
    return program.bounding(market.is_overflow, -np.inf, MOST_OVERFLOW * (traded + load).max())


def _without_waste(market: Market, program: Program) -> Program:
    """An unlimited seller and buyer at one bus, who would lose by trading, never both trade.

    A capped re-dispatch would cut both. So each is bounded by what it can do without the other.
    """
    in_one_row = np.bincount(program.matrix.indices, minlength=program.size) == 1
    unlimited = market.is_volume & in_one_row & np.isinf(program.upper) & (program.lower == 0)
    sides = [unlimited & (sign * market.supply > 0) for sign in (1, -1)]
    if not all(side.any() for side in sides):
        return program
    if sum((program.cost[side] / abs(market.supply[side])).min() for side in sides) <= 0:
        return program
    upper = program.upper.copy()
    for side, other in (sides, sides[::-1]):
        upper[side] = implied_bounds(program.fixing(other, 0.0), rounds=1).upper[side].clip(min=0)
    return replace(program, upper=upper)


def _most_needed(program: Program) -> Array:
    """By column: the most that any row can force it up to."""
    needed = np.full(program.size, -np.inf)
    for column, factor, room in entry_limits(program, rest_at_least=False):
        floors = factor < 0
        np.maximum.at(needed, column[floors], room[floors] / factor[floors])
    return needed
