"""A dispatch that someone else cleared, checked and completed."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.market.arrays import Array, Matrix, picking
from mchp_pypsa.market.market import Dispatch, Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.highs import EXACT
from mchp_pypsa.solve.backend.solver import solve

# In turn, so that exact values stay exact, and ones from other solvers or rounded files still fit.
TOLERANCES = (0.0, 1e-5, 1e-3)


def held_block(market: Market, block: int, series: dict[str, Array], slack: float) -> Program:
    """A participant's own program, held to its values in each snapshot."""
    program, at = market.block(block), market.columns(block)
    for name, values in series.items():
        reading = market.readings[name][block :: market.participant_count][:, at]
        program = _holding(market, program, name, reading, values, slack)
    return program


def complete(market: Market, tables: dict[str, Array]) -> Dispatch | None:
    """The cheapest whole dispatch that agrees with the tables, if any. NaN leaves a cell free."""
    for slack in TOLERANCES:
        program = market.whole
        for name, table in tables.items():
            program = _holding(market, program, name, market.readings[name], table.ravel(), slack)
        if (found := solve(program, **EXACT)).found:
            return Dispatch(found.x, found.value, -math.inf)
    return None


def complete_columns(market: Market, x: Array) -> Dispatch | None:
    """The same for values by column."""
    given, integer = ~np.isnan(x), market.program.integer
    for slack in TOLERANCES:
        room = np.where(integer, 1e-4, slack)
        lower, upper = (
            np.where(integer, way(end), end)
            for way, end in ((np.ceil, x - room), (np.floor, x + room))
        )
        if (
            found := solve(market.whole.bounding(given, lower[given], upper[given]), **EXACT)
        ).found:
            return Dispatch(found.x, found.value, -math.inf)
    return None


def shortfalls(program: Program, weights: Array) -> Array | None:
    """By row: its violation, where their weighted sum is least. Integrality is relaxed."""
    soft = np.flatnonzero(np.isfinite(weights))
    slack = picking(soft, len(weights)).T
    elastic = replace(program.relaxed(), cost=np.zeros(program.size)).with_columns(
        np.tile(weights[soft], 2), 0.0, np.inf, sparse.hstack([slack, -slack])
    )
    found = solve(elastic)
    return slack @ found.x[program.size :].reshape(2, -1).sum(axis=0) if found.found else None


def _holding(
    market: Market, program: Program, name: str, reading: Matrix, values: Array, slack: float
) -> Program:
    given = ~np.isnan(values) & (np.diff(reading.indptr) > 0)
    values = values[given] / (1.0 if name.endswith("status") else market.scale.power)
    return program.with_rows(reading[given], values - slack, values + slack)
