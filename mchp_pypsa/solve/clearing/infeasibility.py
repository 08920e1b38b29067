"""Saying why a market has no dispatch, by an elastic program (a feasibility relaxation)."""

from contextlib import suppress

import numpy as np

from mchp_pypsa.errors import InfeasibleError, SolverError, listed
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solver import Solver, solve
from mchp_pypsa.solve.subproblems.best_response import Subproblems
from mchp_pypsa.solve.subproblems.flow_limits import LimitCatalogue

# The diagnosis is a courtesy, and must not hold the error up for long.
SECONDS = 20.0
ROUGH_GAP = 0.01
LINES = 10  # of imbalances in the message
# Any other coupling row is this much cheaper to miss than a balance, so it takes the blame where
# either would do.
OTHER_ROW_WEIGHT = 1e-3


def diagnosis(subproblems: Subproblems, solver: str = "highs") -> InfeasibleError | SolverError:
    """The error that names the least imbalance with which the market would clear.

    If it needs none, the fault is that of the `solver` that called it infeasible.
    """
    market = subproblems.market
    whole = market.whole
    count = len(market.demand)
    subproblems.respond(np.zeros(count))  # raises if a participant has no schedule at all
    coupling_rows = len(market.row_owner) + np.arange(count)
    weights = np.where(np.arange(count) < market.balances, 1.0, OTHER_ROW_WEIGHT)
    elastic, clock = whole.elastic(coupling_rows, weights), Clock(SECONDS)
    found = None
    with suppress(SolverError):
        found = solve(elastic, clock, mip_rel_gap=ROUGH_GAP)
    if found is None or not found.found:
        return InfeasibleError("The market is infeasible, and no cause was found.")
    shortfall, excess = found.x[whole.size :].reshape(2, -1)
    short = shortfall - excess
    missed = np.flatnonzero(abs(short) > tol.SOLVER)
    if not len(missed):
        return SolverError(
            f"The solver '{solver}' called the market infeasible, but it has a dispatch. "
            "Check any solver_options, or try another solver."
        )
    worst = np.sort(missed[np.argsort(-abs(short[missed]), kind="stable")[:LINES]])
    lines = [_describe(market, row, short[row] * market.row_scale[row]) for row in worst]
    if len(missed) > LINES:
        lines.append(f"and {len(missed) - LINES} smaller imbalances")
    message = "The market is infeasible. The nearest dispatch leaves:"
    message += "".join(f"\n  {line}" for line in lines)
    if names := _limits_in_the_way(subproblems.grid.limits, elastic.at_integers(found.x), clock):
        message += f"\nThese limits of the grid keep it from coming nearer: {listed(names)}."
    # Lost load can stand in only for fixed load, and only where it is not on offer already.
    unserved = ((short > tol.SOLVER) & (market.demand > 0))[: market.balances].any()
    if unserved and not (market.is_penalty & market.is_volume).any():
        message += "\nTo price scarcity instead, give value_of_lost_load (--value-of-lost-load)."
    if (short < -tol.SOLVER)[: market.balances].any():
        message += (
            "\nTo price the excess instead, give over_generation_cost (--over-generation-cost)."
        )
    return InfeasibleError(message)


def _limits_in_the_way(catalogue: LimitCatalogue, elastic: Program, clock: Clock) -> list[str]:
    with suppress(SolverError):
        if (
            len(catalogue.market.labels.branches)
            and (found := Solver(elastic).solve(clock)).optimal
        ):
            names = catalogue.names(catalogue.binding_in_market(found)[0])
            return list(dict.fromkeys(filter(None, names)))
    return []


def grid_conflict(catalogue: LimitCatalogue) -> str:
    """A sentence that names limits which no flows meet together, in the first such snapshot."""
    limited = np.flatnonzero(~catalogue.is_equality)
    elastic = catalogue.program.elastic(limited, np.ones(len(limited))).relaxed()
    if not (found := Solver(elastic).solve(Clock(SECONDS))).optimal:
        return ""
    limits = catalogue.binding(np.zeros(catalogue.program.size), found)[0]
    if not len(snapshots := catalogue.snapshot[limits.column].clip(min=0)):
        return ""
    names = dict.fromkeys(filter(None, catalogue.names(limits[snapshots == snapshots.min()])))
    when = catalogue.market.labels.snapshots[snapshots.min()]
    return f"These conflict at snapshot {when}: {listed(names, LINES)}." if names else ""


def least_violations(program: Program, weights: Array) -> Array | None:
    """How far each of the first rows is missed, where the weighted sum of that is least.

    Integrality is relaxed. The rows that have no weight must hold.
    """
    found = solve(program.relaxed().elastic(np.arange(len(weights)), weights))
    return found.x[program.size :].reshape(2, -1).sum(axis=0) if found.found else None


def _describe(market: Market, row: int, short: float) -> str:
    rows = market.rows_around(row)
    amount = f"{abs(short):,.6g}"
    if not rows.kind.unit:
        return rows.describe(row, f"missed by {amount}")
    return rows.describe(row, f"{amount} {rows.kind.unit} {'short' if short > 0 else 'in excess'}")
