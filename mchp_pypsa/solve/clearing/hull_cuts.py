"""Dantzig–Wolfe block cuts, after Chen, Günlük and Lodi (2024).

No schedule of a participant earns more than its best response to the convex hull's prices:

    margins·x ≤ best profit

Its linear relaxation may earn more, as a hydro unit's does when its day's energy is no whole number
of hours at full output. Branching on such a unit only moves the fraction to another hour, while
this one row removes it.
"""

from dataclasses import replace

import numpy as np

from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array, Matrix
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems


def block_cuts(subproblems: Subproblems, duals: Array) -> tuple[Matrix, Array]:
    """The rows that cut the relaxation, and their upper ends.

    Orders need none, and the units of the dynamic program have the `ramp_cuts`.
    """
    market = subproblems.market
    margins, best = market.margins(duals), subproblems.respond(duals).best_profit
    most = best + tol.proved_profit(best)
    blocks = market.is_participant & ~market.convex
    blocks &= ~subproblems.on_unit_dp & ~subproblems.in_closed_form
    relaxed = np.zeros(market.program.size)
    if blocks.any():
        at = blocks[market.owner]
        found = solve(replace(market.blocks(blocks), cost=-margins[at]).relaxed())
        relaxed[at] = found.x if found.optimal else 0.0
    loose = blocks & (market.by_block(margins * relaxed) > most)
    rows = Matrix(market.ownership.T.multiply(margins))[loose]
    rows.eliminate_zeros()
    return rows, most[loose]
