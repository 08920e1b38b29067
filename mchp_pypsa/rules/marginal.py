"""Marginal pricing."""

from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.solve.auction import NOT_NEAREST, DualPrices
from mchp_pypsa.solve.clock import LEAST_SECONDS, Clock, time_limited
from mchp_pypsa.solve.fixed import LinearPrices


def marginal(cleared: ClearedMarket) -> DualPrices:
    """The duals of the dispatch with its statuses fixed."""
    auction, clock = cleared.auction, cleared.clock
    market, whole = auction.market, auction.market.whole
    committed = whole.fixing(whole.integer, auction.dispatch.x[whole.integer])
    with time_limited(clock.left):  # with overtime of its own, since clearing may have used it up
        prices = LinearPrices(market, committed)
    duals, nearest = prices.nearest_zero(Clock(max(clock.left, LEAST_SECONDS)))
    bounds = committed.lower, committed.upper
    return DualPrices(
        duals,
        auction.own.respond(duals),
        extreme=lambda row, side, _: prices.extreme(row, side),
        choices=[lambda duals, blocks: auction.own.best(market.margins(duals), blocks, bounds)],
        notices=[] if nearest else [NOT_NEAREST],
    )
