"""Marginal pricing: the LMPs of the dispatch with its commitment fixed, or IP pricing."""

from mchp_pypsa.plugin.cleared_market import ClearedMarket
from mchp_pypsa.plugin.prices import NOT_NEAREST, DualPrices
from mchp_pypsa.runtime.clock import time_limited
from mchp_pypsa.solve.backend.lp_duals import LinearPrices, at_decisions


def marginal(cleared: ClearedMarket) -> DualPrices:
    """The duals of the dispatch with its statuses fixed."""
    auction, clock = cleared.auction, cleared.clock
    market = auction.market
    x = auction.dispatch.x
    with time_limited(clock.left):  # with overtime of its own, since clearing may have used it up
        prices = LinearPrices(market, at_decisions(market, x))
    duals, nearest = prices.nearest_zero(clock.at_least())
    committed = market.program.fixing(market.program.integer, x[market.program.integer])
    bounds = committed.lower, committed.upper
    return DualPrices(
        duals,
        auction.own.respond(duals),
        extreme=lambda row, side, _: prices.extreme(row, side),
        endless=prices.unbounded_prices,
        choices=[lambda duals, blocks: auction.own.best(market.margins(duals), blocks, bounds)],
        notices=[] if nearest else [NOT_NEAREST],
    )
