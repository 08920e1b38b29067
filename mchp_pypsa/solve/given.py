"""A dispatch that someone else cleared, checked and completed."""

import math

import numpy as np

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.market import Dispatch, Market
from mchp_pypsa.market.program import Array, Program
from mchp_pypsa.solve.highs import EXACT, solve

# Other solvers, and files with few digits, miss the constraints by a little.
TOLERANCES = (0.0, 1e-5, 1e-3)


def holding(market: Market, program: Program, tables: dict[str, Array], slack: float) -> Program:
    """The program held to the tables, which are in the user's units. NaN leaves a cell free."""
    for name, table in tables.items():
        reading = market.readings[name]
        values = np.asarray(table, float).ravel()
        given = ~np.isnan(values) & (np.diff(reading.indptr) > 0)
        values = values[given] / (1.0 if name == "status" else market.scale.power)
        program = program.with_rows(reading[given], values - slack, values + slack)
    return program


def complete(market: Market, tables: dict[str, Array]) -> Dispatch:
    """The cheapest whole dispatch that agrees with the tables."""
    for slack in TOLERANCES:
        found = solve(holding(market, market.whole, tables, slack), **EXACT)
        if found.found:
            return Dispatch(found.x, found.value, -math.inf)
    held = holding(market, market.program, tables, TOLERANCES[-1])
    added = held.matrix.indptr[len(market.row_owner) : -1]
    row_owner = np.r_[market.row_owner, market.owner[held.matrix.indices[added]]]
    broken = [
        market.name(block)
        for block in range(market.grid + 1)
        if not solve(held.part(market.columns(block), row_owner == block), **EXACT).found
    ]
    if broken:
        raise InputError(f"it breaks the limits of {listed(broken)}")
    raise InputError("it misses a bus balance, line limit, reserve or global constraint")
