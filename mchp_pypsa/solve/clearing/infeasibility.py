"""Saying why a market has no dispatch."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from mchp_pypsa.errors import InfeasibleError, SolverError
from mchp_pypsa.market.arrays import picking
from mchp_pypsa.market.market import LOST_LOAD, Market
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems

SECONDS = 20.0  # the diagnosis is a courtesy, and must not hold the error up for long
LINES = 10  # of imbalances in the message


def diagnosis(own: Subproblems, solver: str = "highs") -> InfeasibleError | SolverError:
    """The error that names the least imbalance with which the market would clear.

    If it needs none, the fault is that of the `solver` that called it infeasible.
    """
    market, whole = own.market, own.market.whole
    own.respond(np.zeros(len(market.demand)))  # names a participant that has no schedule
    count, rows = len(market.demand), len(whole.row_lower)
    slack = picking(np.arange(rows - count, rows), rows).T
    # Blame a reserve or another constraint, rather than a bus, where either would do.
    weight = np.where(np.arange(count) < market.balances, 1.0, 1e-3)
    elastic = replace(whole, cost=np.zeros(whole.size)).with_columns(
        np.tile(weight, 2), 0.0, np.inf, sparse.hstack([slack, -slack])
    )
    found = None
    with suppress(SolverError):
        found = solve(elastic, Clock(SECONDS), mip_rel_gap=0.01)
    if found is None or not found.found:
        return InfeasibleError("The market is infeasible, and no cause was found.")
    short = -np.diff(found.x[whole.size :].reshape(2, -1), axis=0)[0]
    missed = np.flatnonzero(abs(short) > 1e-7)
    if not len(missed):
        return SolverError(
            f"The solver '{solver}' called the market infeasible, but it has a dispatch. "
            "Check any solver_options, or try another solver."
        )
    worst = np.sort(missed[np.argsort(-abs(short[missed]), kind="stable")[:LINES]])
    lines = [_describe(market, row, short[row] * market.row_scale[row]) for row in worst]
    if len(missed) > LINES:
        lines.append(f"and {len(missed) - LINES} smaller imbalances")
    # Lost load can stand in only for fixed load, and only where it is not on offer already.
    can_shed = (short > 1e-7) & (market.demand > 0) & (LOST_LOAD not in market.labels.carriers)
    advice = "\nTo price scarcity instead, give value_of_lost_load (--value-of-lost-load)."
    advice *= bool(can_shed[: market.balances].any())
    listing = "".join(f"\n  {line}" for line in lines)
    return InfeasibleError(
        f"The market is infeasible. The nearest dispatch leaves:{listing}{advice}"
    )


def _describe(market: Market, row: int, short: float) -> str:
    labels, amount = market.labels, f"{abs(short):,.6g}"
    if row < market.balances:
        t, bus = divmod(row, len(labels.buses))
        side = "short" if short > 0 else "in excess"
        return f"bus '{labels.buses[bus]}' {amount} MW {side} at snapshot {labels.snapshots[t]}"
    if row < market.reserve_rows.stop:
        return f"reserve {amount} MW short at snapshot {labels.snapshots[row - market.balances]}"
    return f"constraint '{labels.constraints[row - market.reserve_rows.stop]}' missed by {amount}"
