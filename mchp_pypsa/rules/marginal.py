"""Marginal pricing."""

from mchp_pypsa.case import NOT_NEAREST, Case, Outcome
from mchp_pypsa.clock import Clock
from mchp_pypsa.solve.fixed import LinearPrices

GRACE = 2.0  # seconds for choosing among equal prices, even when time is up


def marginal(case: Case, clock: Clock) -> Outcome:
    """The duals of the dispatch with its statuses fixed."""
    market, whole = case.market, case.market.whole
    committed = whole.fixing(whole.integer, case.dispatch.x[whole.integer])
    prices = LinearPrices(market, committed)
    duals, nearest = prices.nearest_zero(Clock(max(clock.left, GRACE)))
    bounds = committed.lower, committed.upper
    return Outcome(
        duals,
        case.own.respond(duals),
        extreme=lambda row, side, _: prices.extreme(row, side),
        choices=[lambda duals, blocks: case.own.best(market.margins(duals), blocks, bounds)],
        notices=[] if nearest else [NOT_NEAREST],
    )
