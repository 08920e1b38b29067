"""Reserve products, offers and requirements, interfaces, and other limits."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.checks.spelling import mistyped
from mchp_pypsa.errors import InputError, if_meant, listed
from mchp_pypsa.formulation.network import attributes, providers, terms
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.participant_groups import priced_buses, traders_and_branches
from mchp_pypsa.formulation.network.reserve_terms import Offers, Reserves, reserves_of
from mchp_pypsa.formulation.network.weighted_sums import WeightedSums, weighted_sums
from mchp_pypsa.tables.cells import near_miss

# PyPSA's own attributes of a global constraint that none of ours has a use for.
IDLE = ("type", "sense", "carrier_attribute", "mu", terms.HELD, terms.REGULATING)


def check(n: pypsa.Network, found: Findings, ignore: Collection[str]) -> None:
    if not terms.is_term(n).any():
        return
    _check_columns(n, found, ignore)
    reserves = reserves_of(n, found.errors)
    _check_absent_components(n, reserves, found)
    if not found.errors:
        _check_offers(n, reserves, found)
        _check_links(n, reserves, found)
    _check_interfaces(n, weighted_sums(n, found.errors)[terms.INTERFACE], found)


def _check_interfaces(n: pypsa.Network, interfaces: WeightedSums, found: Findings) -> None:
    if not len(interfaces.names):
        return
    named = interfaces.terms.label[interfaces.terms.weight != 0]
    traders = list(named[named.isin(traders_and_branches(n)[0])].unique())
    cause = (
        f"{listed(traders)} has a cost, a ramp limit or a commitment, and so is a participant and "
        f"no branch of the grid. Give the row the type {terms.LIMIT}"
    )
    found.error("Interface", interfaces.names, interfaces.weighing(traders), cause)
    names = interfaces.names
    found.error("Limit", names, names.duplicated(), "it is an interface, and another has its name")


def _check_columns(n: pypsa.Network, found: Findings, ignore: Collection[str]) -> None:
    """A value in a column that its row's type does not have is likely to be meant for another."""
    table = n.c[terms.TABLE]
    for kind in terms.ATTRIBUTES:
        rows = terms.Rows(n, kind, [])
        rows.problems = found.errors
        for column in dict.fromkeys(map(str, (*table.static, *table.dynamic))) if len(rows) else ():
            if terms.is_attribute(kind, column) or column in IDLE:
                continue
            given = ~np.isin(rows.text(column), ("", "0") if column == "constant" else "")
            given |= rows.static.index.isin(table.dynamic.get(column, pd.DataFrame()).columns)
            meant = near_miss(column, terms.ATTRIBUTES[kind])
            is_of_others = terms.is_of_any_type(column)
            if column not in ignore and (meant or is_of_others or column in table.defaults.index):
                hint = (
                    f"Did you mean '{meant}'?"
                    if meant
                    else f"It has {listed(terms.ATTRIBUTES[kind], 9)}."
                )
                rows.refuse(
                    given, f"'{column}' is not one of its attributes. {hint} {if_meant(column)}"
                )
            elif given.any():
                found.unused(terms.TABLE, [column])
    for attribute, series in list(table.dynamic.items()):
        for stranger in series.columns.difference(table.static.index):
            meant = next((name for name in table.static.index if mistyped(stranger, name)), None)
            if meant is None or meant in series or stranger in ignore:
                found.unused(f"the series of the absent {terms.TABLE}", [stranger])
            else:
                found.errors.append(
                    f"{terms.TABLE} '{stranger}' has a series of {attribute}, but no row. Did you "
                    f"mean '{meant}', which has none? {if_meant(stranger)}"
                )


def _check_absent_components(n: pypsa.Network, reserves: Reserves, found: Findings) -> None:
    """Removing a unit from a network leaves its offers behind, which is no mistake."""
    rows = terms.Rows(n, terms.OFFER, [])
    rows.problems = found.errors
    known, others = providers.providers(n), attributes.Components(n, ("Process", "Load"))
    named = rows.text("component")
    for name in dict.fromkeys(name for name in named if known.find(name) is None):
        kind, _, own_name = name.partition(":")
        if others.find(name):
            rows.refuse(named == name, f"its component cannot offer. {providers.WHO_OFFERS}")
        elif kind in (*attributes.TRADERS, "Link") and not any(
            mistyped(own_name, each) for each in n.c[kind].static.index
        ):
            found.unused("the reserve offers of the absent", [name])
        else:
            try:
                known.label(name)
            except InputError as error:
                rows.refuse(named == name, str(error))
    active = [bool(label := known.find(name)) and known.is_active(label or "") for name in named]
    idle = np.array(active, bool) & ~rows.static.index.isin(reserves.offers.rows)
    if not found.errors:
        found.unused("these reserve offers, which count toward no requirement:", rows.names[idle])


def _check_offers(n: pypsa.Network, reserves: Reserves, found: Findings) -> None:
    offers, products = reserves.offers, reserves.products
    generators = attributes.active(n, "Generator")

    def of_generators(marks: object) -> np.ndarray:
        chosen = attributes.labelled("Generator", generators.index[np.asarray(marks, bool)])
        return pd.Index(offers.component).isin(chosen)

    def refuse(bad: np.ndarray, cause: str) -> None:
        found.error("Reserve offer", _names(offers), bad, cause)

    single = generators.index.isin(attributes.single_units(n))
    special = (generators.committable & ~single) | generators.maintainable
    refuse(of_generators(special), "its generator cannot have p_nom_mod, or be maintainable")
    refuse(of_generators(attributes.text(generators, "order") != ""), "an order holds no product")
    odd = [
        attributes.labelled(kind, static.index[~static.sign.isin(signs)])
        for kind, signs in (("Generator", (1, -1)), ("StorageUnit", (1,)), ("Store", (1,)))
        for static in [n.c[kind].static]
    ]
    cause = "its component needs the sign 1, or -1 for a bid"
    refuse(pd.Index(offers.component).isin(np.concatenate(odd)), cause)
    cause = "its component is at a bus inside a participant, from which no reserve can be delivered"
    refuse(~pd.Index(offers.bus).isin(priced_buses(n)), cause)

    regulates = np.isfinite([offers.p_min, offers.p_max]).any(axis=0) | (offers.fixed_cost > 0)
    can_regulate = of_generators(np.isfinite(generators.p_nom)) & products.while_on[offers.product]
    cause = "p_min, p_max and fixed_cost are for a generator of finite p_nom, while it is on"
    refuse(regulates & ~can_regulate, cause)
    links = attributes.active(n, "Link")
    switched = pd.Index(offers.component).isin(
        attributes.labelled("Link", links.index[links.committable])
    )
    never_off = (
        ~of_generators(generators.committable) & ~switched & ~products.while_on[offers.product]
    )
    cause = "its product is held while off, but its component is not committable, and so holds none"
    found.warn("Reserve offer", _names(offers), never_off, cause)
    if np.isfinite(products.response_time).any():
        cause = "the weighting `stores` is its length, and must be above zero for a response_time"
        found.error("Snapshot", n.snapshots, n.snapshot_weightings.stores <= 0, cause)


def _check_links(n: pypsa.Network, reserves: Reserves, found: Findings) -> None:
    """Those that offer, and those through which a Store does."""
    offers, products = reserves.offers, reserves.products
    links, offering = attributes.active(n, "Link"), pd.Index(offers.component)
    if links.empty or not offering.str.startswith(("Link:", "Store:")).any():
        return
    behind = providers.store_links(n)
    behind = behind[("Store:" + behind.store).isin(offering)]

    def refuse(direct: Any, of_stores: Any, cause: str, among: Any = True) -> None:
        """The first two mark links, and `among` marks offers."""
        stores = behind.store[behind.link.isin(links.index[np.broadcast_to(of_stores, len(links))])]
        own = links.index[np.broadcast_to(direct, len(links))]
        labels = [*attributes.labelled("Link", own), *attributes.labelled("Store", stores)]
        found.error("Reserve offer", _names(offers), offering.isin(labels) & among, cause)

    curved = n.c["Link"].piecewise["efficiency"].columns.get_level_values(0)
    special = links.maintainable | (links.committable & (links.p_nom_mod > 0)) | (links.delay > 0)
    special |= links.index.isin(curved)
    special |= (attributes.dense(n, "Link", "efficiency", links.index) <= 0).any(axis=0)
    cause = "its Link needs a plain efficiency above zero, and no delay, p_nom_mod or maintenance"
    refuse(special, special, cause)
    electric, carrier = providers.is_electric(n), n.c["Bus"].static.carrier
    unclear = ~links.bus0.map(electric) & ~links.bus1.map(electric)
    unclear &= links.bus0.map(carrier) != links.bus1.map(carrier)
    refuse(unclear, False, "neither end of its Link is electric. Give that bus the carrier AC")
    on_lines, of_stores = providers.buses_with(n, *PASSIVE), providers.stores_own_buses(n)
    cause = "its Link joins two buses of the grid, and so has no power to add to the system"
    refuse(links.bus0.isin(on_lines) & links.bus1.isin(on_lines), False, cause)
    is_stores = (
        links.bus0.isin(of_stores) | links.bus1.isin(of_stores) | links.index.isin(behind.link)
    )
    refuse(is_stores, False, "its Link serves a Store, whose level limits it. Let the Store offer")
    shared = links.index.isin(behind.link[behind.link.duplicated()])
    refuse(False, shared, "another Store offers through the same Link. Make them one Store")
    ramps = [attributes.dense(n, "Link", name, links.index) for name in attributes.RAMPS]
    has_ramp = ~np.isnan(ramps).all(axis=(0, 1))
    cause = "its Link has a ramp limit, which a product with a ramp_share cannot use"
    refuse(has_ramp, has_ramp, cause, products.ramp_share[offers.product] > 0)
    cause = "its Link has a ramp limit, and a Store's offer cannot keep to that in a response_time"
    refuse(False, has_ramp, cause, np.isfinite(products.response_time[offers.product]))


def _names(offers: Offers) -> pd.Index:
    prefix = terms.row_name(terms.OFFER, "")
    return pd.Index([row.removeprefix(prefix) for row in offers.rows], dtype=object)
