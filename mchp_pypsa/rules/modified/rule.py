"""Modified convex hull pricing (Borokhov): maximising the Lagrangian dual over the modified sets.

That minimises total uplift, counting only what a central dispatch could have scheduled (16 to 26).
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from mchp_pypsa.errors import InputError, SolverError, unknown
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.plugin.prices import DualPrices
from mchp_pypsa.rules.modified.definition.penalties import Penalties
from mchp_pypsa.rules.modified.dual.at_optimum import at_the_optimum
from mchp_pypsa.rules.modified.dual.dual_bounds import UPLIFT_GAP, DualBounds
from mchp_pypsa.rules.modified.dual.epsilon_limit import EPSILON, to_the_limit
from mchp_pypsa.rules.modified.dual.level_method import close_by_level_method
from mchp_pypsa.rules.modified.dual.outer_approximation import close_by_outer_approximation
from mchp_pypsa.rules.modified.dual.price_ranges import PriceRanges
from mchp_pypsa.rules.modified.held_back import out_of_reach
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.solve.auction import Auction

HULL_SHARE = 0.5  # of the time, if clearing has not solved the convex hull already
SEARCH_SHARE = 0.9  # of the time on a large market, where the reasons and ranges take seconds too
NOT_THE_LIMIT = "the prices minimise uplift, but were not proved to be the limit in ε"
STALLED = (
    "its bounds were unlikely to move further. To search on until the time limit, give "
    "uplift_gap=0 (--option uplift_gap=0)"
)


def modified_convex_hull(
    market: ClearedMarket,
    *,
    sets: Literal["exact", "limits"] = "exact",
    stay_out: Literal["least_cost", "least_volume"] = "least_cost",
    keep_own_sets: Sequence[str] = (),
    uplift_gap: float = UPLIFT_GAP,
    penalties: Penalties = "as_cleared",
) -> DualPrices:
    """The prices that minimise total uplift over what a central dispatch could have scheduled."""
    if not 0 <= uplift_gap < 1:
        raise InputError(f"uplift_gap must be from 0 to 1, not {uplift_gap}.")
    auction, clock = market.auction, market.clock
    known = modified_sets(auction, sets, stay_out, keep_own_sets, penalties)
    hull = auction.hull(clock.share(HULL_SHARE))
    limit_proved = False
    notices = []
    search = clock.share(SEARCH_SHARE if known.search.lp_rounding.large else 1.0)
    with metering() as spent:
        bounds = DualBounds(auction, known, hull, uplift_gap, spent)
        try:
            limit_proved = _maximise_dual(bounds, search)
        except SolverError as error:  # both bounds hold at every step
            notices.append(f"the search ended early. {str(error).rstrip('.')}")
    if not bounds.met and bounds.has_stalled() and search.left:
        notices.append(STALLED)
    best = bounds.best
    evidence = {k for each in bounds.mix for k in known.inner.evidence(each.block, each.x)}
    witnesses = [known.search.pool.witnesses[k] for k in sorted(evidence)]
    with stage("who is held back"):
        reasons, held_back = out_of_reach(known, best.duals, best.responses, clock)
    with stage("bounds at the optimum"):
        optimum = at_the_optimum(bounds, witnesses, clock.at_least())
    auction.least_cost.prove(optimum.cost_bound)
    ranges = PriceRanges(bounds)
    return DualPrices(
        best.duals,
        best.responses,
        converged=bounds.met,
        ceiling=bounds.ceiling,
        mix=bounds.mix,
        witnesses=witnesses,
        notices=notices + [NOT_THE_LIMIT] * (bounds.met and not limit_proved),
        limit_proved=limit_proved,
        dual_range=optimum.dual_range,
        extreme=ranges.extreme,
        endless=ranges.unbounded_prices,
        choices=[partial(known.inner.respond, epsilon=epsilon) for epsilon in (0.0, EPSILON)],
        out_of_reach=reasons,
        held_back=held_back,
    )


def _maximise_dual(bounds: DualBounds, clock: Clock) -> bool:
    """Returns whether the best prices are proved to be the limit in ε."""
    if not bounds.exact:
        with stage("outer approximation", modified_sets=int(bounds.sets.modified.sum())) as running:
            close_by_outer_approximation(bounds, clock)
            running.facts = bounds.figures
    if not bounds.is_over():
        with stage("level method") as running:
            close_by_level_method(bounds, clock)
            running.facts = bounds.figures
    if not bounds.met:
        return False
    with stage("limit in ε"):
        return to_the_limit(bounds, clock)


def modified_sets(
    auction: Auction, sets: str, stay_out: str, keep_own_sets: Sequence[str], penalties: str
) -> ModifiedSets:
    """For the rule's options of these names."""
    return ModifiedSets(
        auction.own,
        auction.dispatch.x,
        _kept(auction.market, keep_own_sets),
        capped=sets == "limits",
        least_volume=stay_out == "least_volume",
        penalties=penalties,
    )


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
