"""The built-in rules, registered as any plugin's are."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from mchp_pypsa.case import Outcome
from mchp_pypsa.hookspecs import Rule, hookimpl
from mchp_pypsa.rules.convex_hull import convex_hull
from mchp_pypsa.rules.marginal import marginal
from mchp_pypsa.rules.modified.rule import modified_convex_hull
from mchp_pypsa.view import ClearedMarket


@hookimpl
def mchp_rules() -> list[Rule]:
    return [_rule(marginal), _rule(convex_hull), _rule(modified_convex_hull)]


def _rule(function: Callable[..., Outcome]) -> Rule:
    """These rules work on the arrays behind the view, and bring their own proofs."""

    @wraps(function)
    def price(market: ClearedMarket, **options: Any) -> Outcome:
        return function(market._case, market._clock, **options)

    return Rule(function.__name__, price)
