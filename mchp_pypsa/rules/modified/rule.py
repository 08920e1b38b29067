"""The rule: minimise total uplift, counting only what a central dispatch could have scheduled."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Literal

import numpy as np

from mchp_pypsa.errors import InputError, SolverError, unknown
from mchp_pypsa.market.arrays import Array, marked
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.rules.modified.bounds import Bounds, Settled
from mchp_pypsa.rules.modified.inside import from_inside
from mchp_pypsa.rules.modified.limit import EPSILON, to_the_limit
from mchp_pypsa.rules.modified.limit_sets import LimitSets
from mchp_pypsa.rules.modified.outside import from_outside
from mchp_pypsa.rules.modified.ranges import Ranges
from mchp_pypsa.rules.modified.reasons import reason
from mchp_pypsa.rules.modified.sets import ExactSets, tolerance
from mchp_pypsa.rules.modified.witness import saving_tolerance
from mchp_pypsa.solve.auction import Auction, DualPrices
from mchp_pypsa.solve.clock import Clock
from mchp_pypsa.solve.threads import in_parallel

NOT_THE_LIMIT = "the prices minimise uplift, but were not proved to be the limit in ε"


def modified_convex_hull(
    market: ClearedMarket,
    *,
    sets: Literal["exact", "limits"] = "exact",
    stay_out: Literal["least_cost", "least_volume"] = "least_cost",
    keep_own_sets: Sequence[str] = (),
    uplift_gap: float = 1e-3,
) -> DualPrices:
    """The prices that minimise total uplift over what a central dispatch could have scheduled."""
    if not 0 <= uplift_gap < 1:
        raise InputError(f"uplift_gap must be from 0 to 1, not {uplift_gap}.")
    auction, clock = market.auction, market.clock
    known = modified_sets(auction, sets, stay_out, keep_own_sets)
    bounds = Bounds(auction, known, auction.hull(clock.share(0.5)), uplift_gap)
    limit_proved, notices = False, []
    try:
        if not bounds.exact:
            from_outside(bounds, clock.share(0.5))
        from_inside(bounds, clock)
        limit_proved = bounds.met and to_the_limit(bounds, clock)
    except SolverError as error:  # both bounds hold at every step
        notices.append(f"the search ended early. {str(error).rstrip('.')}")
    best = bounds.best
    # The cheapest dispatch is a witness, so no dual value over these sets exceeds its cost (16).
    auction.proved_cost = max(auction.proved_cost, best.value)
    evidence = {k for share in bounds.mix for k in known.evidence(share.block, share.x)}
    return DualPrices(
        best.duals,
        best.responses,
        converged=bounds.met,
        ceiling=bounds.ceiling,
        mix=bounds.mix,
        witnesses=[known.pool.witnesses[k] for k in sorted(evidence)],
        notices=notices + [NOT_THE_LIMIT] * (bounds.met and not limit_proved),
        limit_proved=limit_proved,
        dual_range=(best.value, bounds.ceiling if _is_witness(auction, known, clock) else np.inf),
        extreme=Ranges(bounds).extreme,
        choices=[partial(known.inner, epsilon=epsilon) for epsilon in (0.0, EPSILON)],
        out_of_reach=_out_of_reach(auction, best, Clock(min(clock.left, 5.0) + 1.0)),
    )


def modified_sets(
    auction: Auction, sets: str, stay_out: str, keep_own_sets: Sequence[str]
) -> ExactSets:
    kind, kept = LimitSets if sets == "limits" else ExactSets, _kept(auction.market, keep_own_sets)
    return kind(auction.own, auction.dispatch.x, stay_out == "least_volume", kept)


def _is_witness(auction: Auction, sets: ExactSets, clock: Clock) -> bool:
    """The cleared dispatch counts as one. If it is none, the sets at the optimum may be smaller."""
    x = auction.dispatch.x
    if auction.dispatch.cost - auction.cost_bound <= saving_tolerance(auction.dispatch.cost):
        return True
    with suppress(SolverError):
        return sets.redispatch.witness(x, clock.share(0.1)) is x
    return False


def _out_of_reach(auction: Auction, best: Settled, clock: Clock) -> Array:
    """By participant: why its best schedule under own constraints does not count."""
    market, reasons = auction.market, np.zeros(auction.market.grid, np.int32)
    own = auction.own.respond(best.duals)
    less = own.best_profit - best.responses.best_profit > tolerance(own.best_profit)

    def why(block: int) -> Reason:
        x = own.x[market.columns(block)]
        return Reason.UNKNOWN if clock.expired else reason(auction, block, x, clock)

    reasons[less[:-1]] = in_parallel(why, marked(less[:-1]))
    return reasons


def _kept(market: Market, names: Sequence[str]) -> Array:
    """By block: the grid, and the participants named by label, name or carrier."""
    labels, carriers = market.labels.participants, market.labels.carriers
    plain = np.array([label.split(":", 1)[1] for label in labels], object)
    kept = np.zeros(len(labels), bool)
    for name in names:
        named = (labels == name) | (plain == name) | (carriers == name)
        if not named.any():
            choices = [*sorted(set(carriers) - {""}), *plain]
            raise unknown("participant or carrier in keep_own_sets", name, choices)
        kept |= named
    return np.r_[kept, True]
