"""A network's reserve products, offers and requirements, as arrays. See docs/reserves.md."""

from dataclasses import dataclass, fields
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed, unknown
from mchp_pypsa.formulation.network import attributes, providers, terms
from mchp_pypsa.formulation.network.terms import Rows
from mchp_pypsa.market.arrays import Array


@dataclass(frozen=True)
class Products:
    names: pd.Index
    up: Array
    response_time: Array  # minutes; infinite if there is none
    while_on: Array
    while_off: Array
    duration: Array  # hours for which storage must sustain it
    ramp_group: Array
    cumulative: Array
    ramp_share: Array
    ramp_averaged: Array

    @property
    def nested(self) -> Array:
        """By (product, other): whether the other uses the ramp within the product's time."""
        time = self.response_time
        alike = (self.ramp_group[:, None] == self.ramp_group) & (self.up[:, None] == self.up)
        return alike & (time <= time[:, None])


@dataclass(frozen=True)
class Offers:
    """Each field is by offer, or by (snapshot, offer)."""

    rows: Array  # their names among the global constraints
    component: Array  # labels, such as `Generator:gas`
    bus: Array  # at which it is delivered
    product: Array  # numbers
    mw: Array
    price: Array
    # While the unit holds the product: its range of output, and a cost per hour.
    p_min: Array
    p_max: Array
    fixed_cost: Array

    def __getitem__(self, chosen: Array) -> "Offers":
        return Offers(*(getattr(self, each.name)[..., chosen] for each in fields(self)))


@dataclass(frozen=True)
class Requirements:
    names: pd.Index
    mw: Array  # (snapshot, requirement), without what it includes
    includes: Array  # (requirement, other): also at one remove, and itself
    counts_at: Array  # (requirement, product, bus)
    counts: Array  # (requirement, offer)
    # The demand curve, by (step, snapshot, requirement): the MW that may be missed, at what price.
    width: Array
    penalty: Array


@dataclass(frozen=True)
class Reserves:
    """Left out are the offers of inactive components, and those that count toward nothing."""

    products: Products
    offers: Offers
    requirements: Requirements


def reserves_of(n: pypsa.Network, problems: list[str]) -> Reserves:
    products = _products(Rows(n, terms.PRODUCT, problems))
    offered = Rows(n, terms.OFFER, problems)
    places = providers.places(n) if len(offered) else pd.Series([], dtype=object)
    offers = _offers(offered, products, places)
    rows = Rows(n, terms.REQUIREMENT, problems)
    mw = rows.series("mw")
    rows.refuse(~(mw >= 0) | np.isinf(mw), "mw must be a finite number from 0 up")
    includes = _inclusions(rows)
    counts_at, counts = _what_counts(rows, products, offers, places)
    counts_at = np.einsum("rs,spb->rpb", includes, counts_at)
    counts = includes @ counts
    wanted = counts.sum(axis=0) > 0
    requirements = Requirements(
        rows.names, mw, includes, counts_at, counts[:, wanted], *_demand_curves(rows, mw)
    )
    return Reserves(products, offers[wanted], requirements)


def _products(rows: Rows) -> Products:
    held_while = rows.choice("held_while", "on", "off", "both")
    amounts = {
        name: rows.number(name, default)
        for name, default in (("response_time", np.inf), ("duration", 1.0), ("ramp_share", 0.0))
    }
    rows.refuse(amounts["response_time"] <= 0, "response_time must be above zero")
    for name in ("duration", "ramp_share"):
        bad = (amounts[name] < 0) | np.isinf(amounts[name])
        rows.refuse(bad, f"{name} must be a finite number from 0 up")
    return Products(
        names=rows.names,
        up=rows.choice("direction", "up", "down") == "up",
        while_on=held_while != "off",
        while_off=held_while != "on",
        ramp_group=rows.text("ramp_group"),
        cumulative=rows.number("cumulative", 0.0) > 0,
        ramp_averaged=rows.number("ramp_averaged", 0.0) > 0,
        **amounts,
    )


def _offers(rows: Rows, products: Products, places: pd.Series) -> Offers:
    product = _numbers(rows, "product", rows.text("product"), products.names)
    known = providers.providers(rows.n) if len(rows) else attributes.Components(rows.n, ())
    # The checks judge an offer whose component the network does not have.
    component = np.array([known.find(name) or "" for name in rows.text("component")], object)
    repeated = pd.MultiIndex.from_arrays([component, product]).duplicated()
    rows.refuse(repeated & (component != "") & (product >= 0), "it repeats another offer")
    tables = {
        name: rows.series(name, default)
        for name, default in (("mw", np.inf), ("price", 0.0), ("fixed_cost", 0.0))
    }
    tables["p_min"] = np.fmax(rows.series("p_min"), -np.inf)
    tables["p_max"] = np.fmin(rows.series("p_max"), np.inf)
    rows.refuse(tables["mw"] < 0, "mw is negative")
    rows.refuse(np.isinf(tables["price"]), "price is infinite")
    cost = tables["fixed_cost"]
    rows.refuse((cost < 0) | np.isinf(cost), "fixed_cost must be a finite number from 0 up")
    rows.refuse(~(tables["p_max"] - tables["p_min"] >= 0), "p_min is above p_max")
    buses = places[~places.index.duplicated()].reindex(component, fill_value="").to_numpy(object)
    offers = Offers(rows.static.index.to_numpy(object), component, buses, product, **tables)
    active = np.array([bool(label) and known.is_active(label) for label in component], bool)
    return offers[active & (product >= 0) & ~repeated]


def _numbers(rows: Rows, what: str, names: Array, known: pd.Index) -> Array:
    """By row: the position of its name among the known ones, or -1."""
    number = {name: k for k, name in enumerate(known)}
    for name in dict.fromkeys(name for name in names if name not in number):
        rows.refuse(names == name, str(unknown(what, name, known)))
    return np.array([number.get(name, -1) for name in names], int)


def _named(rows: Rows, attribute: str, what: str, known: pd.Index) -> Array:
    """By (row, known name): whether the row's list has it."""
    marks = np.zeros((len(rows), len(known)), bool)
    for row, names in enumerate(rows.lists(attribute)):
        marks[row] = known.isin(names)
        for name in pd.Index(names, dtype=object).difference(known)[:1]:
            rows.refuse_row(row, str(unknown(what, name, known.unique().difference([""]))))
    return marks


def _inclusions(rows: Rows) -> Array:
    direct = _named(rows, "includes", "requirement", rows.names)
    includes = np.eye(len(rows), dtype=bool)
    graph = {row: np.flatnonzero(others).tolist() for row, others in enumerate(direct)}
    try:
        for row in TopologicalSorter(graph).static_order():
            includes[row] |= includes[direct[row]].any(axis=0)
    except CycleError as error:
        ring = np.isin(np.arange(len(rows)), error.args[1])
        rows.refuse(ring, "they include each other" if ring.sum() > 1 else "it includes itself")
    return includes


def _what_counts(
    rows: Rows, products: Products, offers: Offers, places: pd.Series
) -> tuple[Array, Array]:
    """As `counts_at` and `counts` of `Requirements`, without what each includes."""
    buses = rows.n.c["Bus"].static
    counted = _named(rows, "products", "product", products.names)
    is_empty = (rows.text("products") == "") & (rows.text("includes") == "")
    rows.refuse(is_empty, "it names no products")
    zone = pd.Index(attributes.text(buses, terms.ZONE), dtype=object)
    at_bus = _named(rows, "buses", "bus", buses.index) | _named(rows, "zones", "zone", zone)
    members = rows.lists("components")
    everywhere = ~at_bus.any(axis=1) & np.array([not each for each in members], bool)
    at_bus[everywhere] = True

    inside = np.zeros((len(rows), len(offers.rows)), bool)
    known = providers.providers(rows.n) if any(members) else attributes.Components(rows.n, ())
    for row, names in enumerate(members):
        there = places.index[places.isin(buses.index[at_bus[row]])]
        try:
            inside[row] = pd.Index(offers.component).isin([*there, *map(known.label, names)])
        except InputError as error:
            rows.refuse_row(row, str(error))
    return counted[:, :, None] & at_bus[:, None], counted[:, offers.product] & inside


def _demand_curves(rows: Rows, mw: Array) -> tuple[Array, Array]:
    """Each step's width, cut to the MW that the steps before it leave, and its price."""
    table = rows.n.c[terms.TABLE]
    found = (terms.LATER_STEP.fullmatch(str(name)) for name in (*table.static, *table.dynamic))
    later = sorted({int(match[2]) for match in found if match})
    ends = ["", *(f"_{step}" for step in later)]
    penalty = np.fmin([rows.series(f"penalty{end}") for end in ends], np.inf)
    width = np.fmin([rows.series(f"width{end}") for end in ends], np.inf)
    priced = np.isfinite(penalty)
    rows.refuse(((penalty < 0) | (width < 0)).any(axis=0), "a penalty or width is negative")
    rows.refuse((priced[1:] & ~priced[:-1]).any(axis=0), "its demand curve skips a step")
    falls = (penalty[1:] < penalty[:-1]) & priced[:-1]
    rows.refuse(falls.any(axis=0), "its demand curve falls as the shortfall grows")
    lacking = listed(f"width{end}" for end in ends[:-1])
    cause = f"a step that another follows needs a width ({lacking})"
    rows.refuse((np.isinf(width[:-1]) & priced[:-1] & priced[1:]).any(axis=0), cause)
    reached = np.minimum(np.where(priced, width.clip(min=0), 0.0).cumsum(axis=0), mw)
    return np.diff(reached, axis=0, prepend=0.0), np.where(priced, penalty, 0.0)
