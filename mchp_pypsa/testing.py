"""A conformance check for pricing rules, to call from a plugin's own tests."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from mchp_pypsa.api.price import price
from mchp_pypsa.api.read import read
from mchp_pypsa.errors import InputError, PluginError
from mchp_pypsa.plugin import registry
from mchp_pypsa.plugin.hooks import Rule
from mchp_pypsa.readers.examples import examples

__all__ = ["check_rule"]

HULL, AGAIN = "convex_hull", " (again)"


def check_rule(
    *rules: str | Rule | Callable[..., Any],
    networks: Iterable[str] | None = None,
    marginal_if_convex: bool = True,
    **options: Any,
) -> None:
    """Run rules over networks, and report all that they get wrong.

    A rule must give a finite price for every snapshot and bus, give the same prices twice, and
    leave no less uplift under own constraints than convex hull prices do.

    Parameters
    ----------
    *rules : str, Rule or function
        The rules to check.
    networks : list of str, optional
        Paths or examples' names. By default, all examples.
    marginal_if_convex : bool
        Whether a rule must also leave no uplift in a convex market.
    **options
        The rules' options, and the keywords of `price`.

    Returns
    -------
    None

    Raises
    ------
    AssertionError
        With a line for each fault.

    Examples
    --------
    >>> from mchp_pypsa.testing import check_rule
    >>> check_rule("marginal", networks=["borokhov-8"])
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
        decides = "order" in result.dims or any(len(each.committables) for each in n.components)
        convex = marginal_if_convex and not decides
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
