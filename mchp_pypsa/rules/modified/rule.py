"""The rule: minimise total uplift, counting only what a central dispatch could have scheduled."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from mchp_pypsa.errors import InputError, SolverError, unknown
from mchp_pypsa.market.market import Market, money_size
from mchp_pypsa.market.program import Array, marked
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.rules.modified.limit_sets import LimitSets
from mchp_pypsa.rules.modified.ranges import Ranges
from mchp_pypsa.rules.modified.reasons import reason
from mchp_pypsa.rules.modified.search import EPSILON, Search, Settled
from mchp_pypsa.rules.modified.sets import ExactSets, tolerance
from mchp_pypsa.solve.auction import Auction, DualPrices
from mchp_pypsa.solve.clock import Clock

NOT_THE_LIMIT = "the prices minimise uplift, but were not proved to be the limit in ε"
COST_GAP = 1e-6  # of total cost: the bounds also meet within this, for when uplift is near zero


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
    auction, clock, dispatch = market.auction, market.clock, market.auction.dispatch
    known = modified_sets(auction, sets, stay_out, keep_own_sets)

    def allowed(uplift: float) -> float:
        return max(COST_GAP * money_size(dispatch.cost), uplift_gap * uplift)

    search = Search(auction, known, auction.hull(clock.share(0.5)), allowed)
    notices = []
    try:
        search.run(clock)
    except SolverError as error:  # both bounds hold at every step
        notices.append(f"the search ended early. {str(error).rstrip('.')}")
    best = search.best
    evidence = {k for share in search.mix for k in known.evidence(share.block, share.x)}
    return DualPrices(
        best.duals,
        best.responses,
        converged=search.gap <= allowed(dispatch.cost - best.value),
        ceiling=search.ceiling,
        mix=search.mix,
        witnesses=[known.pool.witnesses[k] for k in sorted(evidence)],
        notices=notices + [NOT_THE_LIMIT] * (not search.limit_proved),
        extreme=Ranges(search).extreme,
        choices=[partial(known.inner, epsilon=epsilon) for epsilon in (0.0, EPSILON)],
        out_of_reach=_out_of_reach(auction, best, Clock(min(clock.left, 5.0) + 1.0)),
    )


def modified_sets(
    auction: Auction, sets: str, stay_out: str, keep_own_sets: Sequence[str]
) -> ExactSets:
    kind, kept = LimitSets if sets == "limits" else ExactSets, _kept(auction.market, keep_own_sets)
    return kind(auction.own, auction.dispatch.x, stay_out == "least_volume", kept)


def _out_of_reach(auction: Auction, best: Settled, clock: Clock) -> Array:
    """By participant: why its best schedule under own constraints does not count."""
    market, reasons = auction.market, np.zeros(auction.market.grid, np.int32)
    own = auction.own.respond(best.duals)
    less = own.best_profit - best.responses.best_profit > tolerance(own.best_profit)
    for block in marked(less[:-1]):
        x = own.x[market.columns(block)]
        reasons[block] = Reason.UNKNOWN if clock.expired else reason(market, block, x, clock)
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
