"""Writing a result back into its network."""

import pypsa
import xarray as xr

from mchp_pypsa.api.arguments import checked_result
from mchp_pypsa.errors import unknown, within_memory
from mchp_pypsa.formulation.interop.held_products import hold_products
from mchp_pypsa.formulation.interop.solved_network import write_solution
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.later.holding import market_as_priced
from mchp_pypsa.market.align import aligned


@within_memory()
def assign(
    n: pypsa.Network,
    result: xr.Dataset,
    rule: str,
    *,
    extra_functionality: ExtraFunctionality | None = None,
) -> None:
    """Write a result's dispatch and one rule's prices into the network, for `n.statistics`.

    Parameters
    ----------
    n : pypsa.Network
        The network that was priced. It is changed in place, and then counts as solved.
    result : xarray.Dataset
        From `price`.
    rule : str
        The rule whose prices become `n.buses_t.marginal_price`.
    extra_functionality : callable, optional
        The function that `price` was given, if any.

    Returns
    -------
    None

    Raises
    ------
    InputError
        If the result lacks the rule, or its dispatch does not fit the network.

    Examples
    --------
    >>> n = mchp.read("borokhov-8")
    >>> mchp.assign(n, mchp.price(n, "convex_hull"), "convex_hull")
    >>> n.buses_t.marginal_price.round(2).values.tolist()
    [[15.1, 10.0]]
    """
    result = checked_result(result)
    if rule not in result["rule"].values:
        raise unknown("rule in this result", rule, result["rule"].values)
    built = market_as_priced(n, result, extra_functionality)
    labels = built.auction.market.labels
    chosen = result.sel(rule=rule)
    prices = aligned(chosen["price"], "The prices", snapshot=labels.snapshots, bus=labels.buses)
    write_solution(n, built.compiled, built.dispatch_in(result).x, prices)
    hold_products(n, result)
    if "constraint_price" in chosen:
        limits = n.c["GlobalConstraint"].static
        limits["mu"] = chosen["constraint_price"].to_series().reindex(limits.index, fill_value=0.0)
