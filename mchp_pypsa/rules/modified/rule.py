"""The rule: minimise total uplift, counting only what a central dispatch could have scheduled."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from mchp_pypsa.errors import InputError, SolverError, unknown
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market
from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.rules.modified.definition.penalties import Penalties
from mchp_pypsa.rules.modified.dual.at_optimum import at_the_optimum
from mchp_pypsa.rules.modified.dual.dual_bounds import Bounds
from mchp_pypsa.rules.modified.dual.epsilon_limit import EPSILON, to_the_limit
from mchp_pypsa.rules.modified.dual.level_method import from_inside
from mchp_pypsa.rules.modified.dual.outer_approximation import from_outside
from mchp_pypsa.rules.modified.dual.price_ranges import Ranges
from mchp_pypsa.rules.modified.held_back import out_of_reach
from mchp_pypsa.rules.modified.sets.modified_sets import ExactSets
from mchp_pypsa.rules.modified.sets.volume_capped import LimitSets
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.auction import Auction, DualPrices

SEARCH_SHARE = 0.9  # of the time on a large market, where the reasons and ranges take seconds too
NOT_THE_LIMIT = "the prices minimise uplift, but were not proved to be the limit in ε"


def modified_convex_hull(
    market: ClearedMarket,
    *,
    sets: Literal["exact", "limits"] = "exact",
    stay_out: Literal["least_cost", "least_volume"] = "least_cost",
    keep_own_sets: Sequence[str] = (),
    uplift_gap: float = 1e-3,
    penalties: Penalties = "as_cleared",
) -> DualPrices:
    """The prices that minimise total uplift over what a central dispatch could have scheduled."""
    if not 0 <= uplift_gap < 1:
        raise InputError(f"uplift_gap must be from 0 to 1, not {uplift_gap}.")
    auction, clock = market.auction, market.clock
    known = modified_sets(auction, sets, stay_out, keep_own_sets, penalties)
    bounds = Bounds(auction, known, auction.hull(clock.share(0.5)), uplift_gap)
    limit_proved, notices = False, []
    search = clock.share(SEARCH_SHARE if known.finder.large else 1.0)
    try:
        if not bounds.exact:
            from_outside(bounds, search)
        from_inside(bounds, search)
        limit_proved = bounds.met and to_the_limit(bounds, search)
    except SolverError as error:  # both bounds hold at every step
        notices.append(f"the search ended early. {str(error).rstrip('.')}")
    best = bounds.best
    evidence = {k for share in bounds.mix for k in known.evidence(share.block, share.x)}
    witnesses = [known.pool.witnesses[k] for k in sorted(evidence)]
    reasons, held_back = out_of_reach(known, best.duals, best.responses, clock)
    optimum = at_the_optimum(bounds, witnesses, Clock(max(clock.left, 1.0), clock.task))
    auction.proved_cost = max(auction.proved_cost, optimum.cost_bound)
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
        extreme=Ranges(bounds).extreme,
        endless=Ranges(bounds).endless,
        choices=[partial(known.inner, epsilon=epsilon) for epsilon in (0.0, EPSILON)],
        out_of_reach=reasons,
        held_back=held_back,
    )


def modified_sets(
    auction: Auction, sets: str, stay_out: str, keep_own_sets: Sequence[str], penalties: str
) -> ExactSets:
    kind, kept = LimitSets if sets == "limits" else ExactSets, _kept(auction.market, keep_own_sets)
    return kind(auction.own, auction.dispatch.x, stay_out == "least_volume", kept, penalties)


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
