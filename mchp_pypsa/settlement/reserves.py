"""What a result says of reserve products and interfaces, beyond their rows' prices."""

from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.formulation.constraints.reserve_requirements import REQUIREMENT
from mchp_pypsa.formulation.constraints.reserves import RESERVE
from mchp_pypsa.formulation.constraints.sum_limits import INTERFACE
from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import RESERVE_HELD, Market
from mchp_pypsa.settlement.variables import text


def shared_values(source: Formulation, market: Market, x: Array | None) -> dict[str, Any]:
    """What all rules share."""
    values = {}
    if market.rows_of(REQUIREMENT):
        values["requirement_mw"] = source.reserves.requirements.mw
        values["offer_counts"] = source.reserves.requirements.counts
    if len((interfaces := source.interfaces).names):
        values |= {"interface_lower": interfaces.lower, "interface_upper": interfaces.upper}
        if x is not None:
            values["interface_flow"] = _interface_flows(source, market, x)
    return values


def product_values(
    source: Formulation, market: Market, duals: Array, x: Array | None
) -> dict[str, Any]:
    """A product's price at a bus is the sum of those of the requirements that it counts toward."""
    values = {}
    prices, needed = duals * market.price_scale, market.demand * market.row_scale
    if (rows := market.rows_of(RESERVE)) and x is not None:
        held = market.read("reserve", x * ~market.is_penalty)
        price, mw = (rows.table(each)[:, None] for each in (prices, needed))
        values["reserve_bought"] = bought(held, np.ones((1, held.shape[1])), mw, price)
    if (rows := market.rows_of(REQUIREMENT)) is None:
        return values
    required = source.reserves.requirements
    buses = source.network.c["Bus"].static.index.get_indexer(market.labels.buses)
    price = rows.table(prices)
    values["product_price"] = np.einsum("tr,rpb->tpb", price, required.counts_at[:, :, buses]) + 0.0
    if x is not None:
        labels, offers = market.labels, source.reserves.offers
        tables = [market.read(name, x) for name in (RESERVE_HELD, f"component_{RESERVE_HELD}")]
        holder = labels.participants.append(labels.components).get_indexer(offers.component)
        held = np.concatenate(tables, axis=2)[:, offers.product, holder]
        mw = required.mw @ required.includes.T
        values["offer_bought"] = bought(held, 1.0 * required.counts, mw, price)
    return values


def bought(held: Array, counts: Array, required: Array, price: Array) -> Array:
    """MW by (snapshot, offer): all that is paid for, and of the rest only what is needed.

    A free offer may clear far beyond a requirement, as a tie at the price zero. Such offers are
    scaled down alike, first for the requirement that needs the greatest share of them. `counts` is
    by (requirement, offer), and `required` and `price` by (snapshot, requirement).
    """
    is_open = abs(price) @ counts <= tol.SAME_PRICE
    kept = held * ~is_open
    for _ in counts:
        offered = (held * is_open) @ counts.T
        needed = (required - kept @ counts.T).clip(min=0)
        share = (needed / np.where(offered > tol.NOISE, offered, np.inf)).clip(max=1)
        settled = is_open & (counts[share.argmax(axis=1)] > 0)
        kept = np.where(settled, held * share.max(axis=1, keepdims=True), kept)
        is_open &= ~settled
    return kept + 0.0


def offer_coordinates(source: Formulation, market: Market) -> dict[str, Any]:
    labels, offers = market.labels, source.reserves.offers
    owner = dict(zip(labels.components, labels.participants[labels.owners]))
    products = labels.products[offers.product]
    return {
        "offer": text(f"{product} of {each}" for product, each in zip(products, offers.component)),
        "offer_product": ("offer", text(products)),
        "offer_participant": ("offer", text(owner.get(each, each) for each in offers.component)),
    }


def interface_values(
    source: Formulation, market: Market, binding: pd.DataFrame | None, x: Array | None
) -> dict[str, Any]:
    """`binding` is from `binding_limits`. Without it, the prices are NaN."""
    if not len(names := source.interfaces.names):
        return {}
    price = np.full((len(market.hours), len(names)), np.nan if binding is None else 0.0)
    if binding is not None:
        at = names.map(f"{INTERFACE.prefix}:{{}}".format).get_indexer(binding["limit"])
        ours = binding[at >= 0]
        price[ours["snapshot"], at[at >= 0]] = ours["price"]
    values = {"interface_price": price}
    if x is not None:
        values["interface_rent"] = (
            price * _interface_flows(source, market, x) * market.hours[:, None]
        )
    return values


def _interface_flows(source: Formulation, market: Market, x: Array) -> Array:
    return market.read("flow", x) @ source.interfaces.weights(market.labels.branches).T + 0.0
