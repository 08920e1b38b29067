"""A dispatch that someone else cleared, checked and completed."""

import math

import numpy as np

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.market import Dispatch, Market
from mchp_pypsa.market.program import Array, Matrix, Program
from mchp_pypsa.solve.highs import EXACT, solve

# Other solvers, and files with few digits, miss the constraints by a little.
TOLERANCES = (0.0, 1e-5, 1e-3)


def held_block(market: Market, block: int, series: dict[str, Array], slack: float) -> Program:
    """A participant's own program, held to its values in each snapshot."""
    program, at = market.block(block), market.columns(block)
    for name, values in series.items():
        reading = market.readings[name][block :: market.grid][:, at]
        program = _holding(market, program, name, reading, values, slack)
    return program


def complete(market: Market, tables: dict[str, Array]) -> Dispatch:
    """The cheapest whole dispatch that agrees with the tables. NaN leaves a cell free."""
    for slack in TOLERANCES:
        program = market.whole
        for name, table in tables.items():
            program = _holding(market, program, name, market.readings[name], table.ravel(), slack)
        if (found := solve(program, **EXACT)).found:
            return Dispatch(found.x, found.value, -math.inf)
    broken = []
    for block in range(market.grid):
        series = {name: table[:, block] for name, table in tables.items() if name != "flow"}
        if not solve(held_block(market, block, series, TOLERANCES[-1]), **EXACT).found:
            broken.append(market.name(block))
    if broken:
        raise InputError(f"it breaks the limits of {listed(broken)}")
    raise InputError("it misses a bus balance, branch limit, reserve or global constraint")


def _holding(
    market: Market, program: Program, name: str, reading: Matrix, values: Array, slack: float
) -> Program:
    given = ~np.isnan(values) & (np.diff(reading.indptr) > 0)
    values = values[given] / (1.0 if name == "status" else market.scale.power)
    return program.with_rows(reading[given], values - slack, values + slack)
