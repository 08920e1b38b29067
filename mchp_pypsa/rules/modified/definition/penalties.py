"""The feasible set of witnesses, in a market whose limits may be missed at a penalty.

The paper counts a volume only if it is technologically feasible (section 3). A penalty is there so
that the solver always has an answer, and makes nothing feasible. But where the cleared dispatch
pays one, a witness may too, since the cleared dispatch must be a witness itself.
"""

from dataclasses import replace
from typing import Literal

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market

Penalties = Literal["as_cleared", "allowed"]


def witness_market(market: Market, cleared: Array, penalties: str) -> Market:
    """The market in which witnesses, and their capped re-dispatches, are feasible."""
    if penalties == "allowed" or not market.is_penalty.any():
        return market
    return with_penalties_up_to(market, abs(cleared))


def with_penalties_up_to(market: Market, most: Array) -> Market:
    """`most` is by column: the MW by which each limit may be missed."""
    at = market.is_penalty
    program = market.program.bounding(at, -most[at], most[at])
    return replace(market, program=program)
