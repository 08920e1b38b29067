"""A conformance check for pricing rules, to call from a plugin's own tests."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from mchp_pypsa import registry
from mchp_pypsa.api import price
from mchp_pypsa.errors import InputError
from mchp_pypsa.formats.examples import examples
from mchp_pypsa.hookspecs import Rule
from mchp_pypsa.reading import read

__all__ = ["check_rule"]

HULL = "convex_hull"


def check_rule(
    rule: str | Rule | Callable[..., Any],
    networks: Iterable[str] | None = None,
    *,
    marginal_if_convex: bool = True,
    **options: Any,
) -> None:
    """Run a rule over the example networks, and raise AssertionError for all that it gets wrong.

    A rule must give a finite price for every snapshot and bus, give the same prices twice, and
    leave no less uplift under own constraints than convex hull prices do. Unless
    `marginal_if_convex` is False, it must leave none in a convex market.
    Other keywords are the rule's options.
    """
    chosen = rule if isinstance(rule, str | Rule) else Rule(rule.__name__, rule)
    name = chosen if isinstance(chosen, str) else chosen.name
    faults = []
    for example in examples() if networks is None else networks:
        n = read(example)
        again = Rule(f"{name} again", _function(chosen))
        try:
            result = price(n, [chosen, again, HULL], **options)
        except InputError as error:
            faults.append(f"{example}: {str(error).splitlines()[0]}")
            continue
        convex = marginal_if_convex and not any(
            c.static.get("committable", np.zeros(0)).any() for c in n.components
        )
        faults += [f"{example}: {fault}" for fault in _faults(result, name, again.name, convex)]
    if faults:
        raise AssertionError("\n".join([f"The rule '{name}' does not conform:", *faults]))


def _function(rule: str | Rule) -> Callable[..., Any]:
    return (registry.rules().get("rule", rule) if isinstance(rule, str) else rule).price


def _faults(result: xr.Dataset, name: str, again: str, convex: bool) -> Iterator[str]:
    ours, hull = result.sel(rule=name), result.sel(rule=HULL)
    cent = 0.01 + 1e-6 * abs(float(result["total_cost"]))
    if not ours["converged"]:
        yield "it did not converge"
    if not np.allclose(ours["price"], result["price"].sel(rule=again), atol=1e-6):
        yield "it gives other prices when run again"
    own = float(ours["total_uplift"] + (ours["own_best_profit"] - ours["best_profit"]).sum())
    if own < float(hull["total_uplift_lower_bound"]) - cent:
        yield f"its uplift under own constraints, {own:,.2f}, is below the least possible"
    if convex and not own <= cent:
        yield f"it leaves an uplift of {own:,.2f} in a convex market"
