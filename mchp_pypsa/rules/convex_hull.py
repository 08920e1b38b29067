"""Convex hull pricing (Gribik, Hogan and Pope, 2007)."""

import math

from mchp_pypsa.case import NOT_NEAREST, Case, Outcome
from mchp_pypsa.clock import Clock


def convex_hull(case: Case, clock: Clock) -> Outcome:
    """The prices that minimise total uplift over each participant's own constraints."""
    # Total uplift is total cost less the dual function (4, 8), so these prices maximise
    # that function (3, 6).
    dual, best = case.hull(clock)

    def extreme(row: int, side: int, clock: Clock) -> float:
        duals, endless = dual.extreme(row, side, clock)
        return side * math.inf if endless else duals[row]

    return Outcome(
        best.duals,
        case.own.respond(best.duals),
        converged=best.converged,
        ceiling=best.ceiling,
        mix=best.mix,
        extreme=extreme,
        choices=[case.own.respond],
        notices=[NOT_NEAREST] if best.converged and not best.nearest_zero else [],
    )
