"""A conformance check for pricing rules, to call from a plugin's own tests."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from mchp_pypsa import registry
from mchp_pypsa.api import price
from mchp_pypsa.errors import InputError, PluginError
from mchp_pypsa.formats.examples import examples
from mchp_pypsa.hookspecs import Rule
from mchp_pypsa.reading import read

__all__ = ["check_rule"]

HULL, AGAIN = "convex_hull", " (again)"


def check_rule(
    *rules: str | Rule | Callable[..., Any],
    networks: Iterable[str] | None = None,
    marginal_if_convex: bool = True,
    **options: Any,
) -> None:
    """Run rules over the example networks, and raise AssertionError for all that they get wrong.

    A rule must give a finite price for every snapshot and bus, give the same prices twice, and
    leave no less uplift under own constraints than convex hull prices do. Unless
    `marginal_if_convex` is False, it must leave none in a convex market.
    Other keywords are the rules' options.
    """
    chosen = [_as_rule(rule) for rule in rules]
    if not chosen:
        raise InputError("Name at least one rule.")
    repeats = [Rule(rule.name + AGAIN, rule.price) for rule in chosen]
    faults = []
    for example in examples() if networks is None else networks:
        n = read(example)
        try:
            result = price(n, [*chosen, *repeats, HULL], **options)
        except PluginError as error:
            faults.append(f"{example}: {error}")
            continue
        convex = marginal_if_convex and not any(len(each.committables) for each in n.components)
        for rule in chosen:
            found = _faults(result, rule.name, convex)
            faults += [f"{example}: the rule '{rule.name}' {fault}" for fault in found]
    if faults:
        raise AssertionError("\n".join(faults))


def _as_rule(rule: str | Rule | Callable[..., Any]) -> Rule:
    if isinstance(rule, str):
        return registry.rules().get("rule", rule)
    return rule if isinstance(rule, Rule) else Rule(rule.__name__, rule)


def _faults(result: xr.Dataset, name: str, convex: bool) -> Iterator[str]:
    ours, hull = result.sel(rule=name), result.sel(rule=HULL)
    cent = 0.01 + 1e-6 * abs(float(result["total_cost"]))
    if not ours["converged"]:
        yield "did not converge"
    if not np.allclose(ours["price"], result["price"].sel(rule=name + AGAIN), atol=1e-6):
        yield "gives other prices when run again"
    own = float(ours["total_uplift"] + (ours["own_best_profit"] - ours["best_profit"]).sum())
    if own < float(hull["total_uplift_lower_bound"]) - cent:
        yield f"leaves {own:,.2f} of uplift under own constraints, less than is possible"
    if convex and not own <= cent:
        yield f"leaves an uplift of {own:,.2f} in a convex market"
