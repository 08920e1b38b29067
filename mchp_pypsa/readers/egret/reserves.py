"""Egret's ancillary services, as reserve products, offers and requirements.

Only thermal units provide them. Its plain `reserve_requirement` is our spinning reserve, which
`case` reads.
"""

from typing import Any, NamedTuple

import numpy as np

from mchp_pypsa.formulation.network import terms
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.egret.elements import Elements
from mchp_pypsa.readers.egret.thermal import ThermalUnit
from mchp_pypsa.tables.records import Record


class Service(NamedTuple):
    requirements: tuple[str, ...]  # any of which makes the file, an area or a zone have it
    penalty: str


REGULATION = Service(("regulation_up", "regulation_down"), "regulation_penalty_price")
SPINNING = Service(("spinning_reserve",), "spinning_reserve_penalty_price")
NON_SPINNING = Service(("non_spinning_reserve",), "non_spinning_reserve_penalty_price")
SUPPLEMENTAL = Service(("supplemental_reserve",), "supplemental_reserve_penalty_price")
FLEXIBLE = Service(("flexible_ramp_up", "flexible_ramp_down"), "flexible_ramp_penalty_price")
SERVICES = (REGULATION, SPINNING, NON_SPINNING, SUPPLEMENTAL, FLEXIBLE)
# From the fastest: each of these requirements includes those before it.
CASCADE = ("regulation_up", "spinning_reserve", "non_spinning_reserve", "supplemental_reserve")
REGULATION_MINUTES = 5

# By product: its service, the requirement that it is for, its response time, and its other terms.
PRODUCTS: dict[str, tuple[Service, str, float, dict[str, Any]]] = {
    "regulation_up": (REGULATION, "regulation_up", REGULATION_MINUTES, {}),
    "regulation_down": (REGULATION, "regulation_down", REGULATION_MINUTES, {"direction": "down"}),
    "spinning": (SPINNING, "spinning_reserve", 10, {"cumulative": 1}),
    "non_spinning": (NON_SPINNING, "non_spinning_reserve", 10, {"held_while": "off"}),
    "supplemental_spinning": (SUPPLEMENTAL, "supplemental_reserve", 30, {"cumulative": 1}),
    "supplemental_non_spinning": (
        SUPPLEMENTAL,
        "supplemental_reserve",
        30,
        {"held_while": "off", "cumulative": 1},
    ),
    "flexible_ramp_up": (FLEXIBLE, "flexible_ramp_up", 20, {"ramp_group": "flexible"}),
    "flexible_ramp_down": (
        FLEXIBLE,
        "flexible_ramp_down",
        20,
        {"ramp_group": "flexible", "direction": "down"},
    ),
}


def add_services(elements: Elements, units: dict[str, ThermalUnit]) -> None:
    system = elements.system
    regions = {
        (kind, name): each for kind in ("area", "zone") for name, each in elements.of(kind).items()
    }
    services = [s for s in SERVICES if any(_has(each, s) for each in (system, *regions.values()))]
    system.skip(*(service.penalty for service in SERVICES))
    wanted = _read_requirements(elements, system, services, "", {})
    for (kind, name), region in regions.items():
        own = [service for service in services if _has(region, service)]
        place = _place(elements, units, kind, name)
        wanted |= _read_requirements(elements, region, own, f" in {kind} {name}", place)
    for bus in elements.of("bus").values():
        bus.skip("area", "zone")

    add_products(elements.draft, wanted, system.flag("reserve_ramping_constraints", False))
    for name, unit in units.items():
        for product, offer in _offers(elements, unit, REGULATION in services).items():
            if product in wanted:
                elements.draft.add_offer(product, f"Generator:{name}", **offer)


def _has(record: Record, service: Service) -> bool:
    return any(record.has(f"{name}_requirement") for name in service.requirements)


def _read_requirements(
    elements: Elements, record: Record, services: list[Service], where: str, place: dict[str, str]
) -> set[str]:
    stated = {
        name: {
            "mw": elements.series(record, f"{name}_requirement"),
            "penalty": elements.penalty(service.penalty),
            **place,
        }
        for service in SERVICES
        for name in service.requirements
        if record.raw(f"{name}_requirement", None) is not None
    }
    return add_requirements(elements.draft, stated, services, where)


def add_requirements(
    draft: Draft, stated: dict[str, dict[str, Any]], services: list[Service], where: str
) -> set[str]:
    """Those of the system, an area or a zone. Returns the products that count toward them."""
    wanted: set[str] = set()
    faster: list[str] = []  # the latest requirement of the cascade, if there has been one
    for name in (name for service in SERVICES for name in service.requirements if name in stated):
        counted = CASCADE[: CASCADE.index(name) + 1] if name in CASCADE else (name,)
        products = [
            product
            for product, (service, requirement, *_) in PRODUCTS.items()
            if service in services and requirement in counted
        ]
        wanted.update(products)
        nesting = {
            "products": terms.as_cell(products),
            "includes": terms.as_cell(faster if name in CASCADE else []),
        }
        draft.add_term(terms.REQUIREMENT, name + where, **nesting | stated[name])
        faster = [name + where] if name in CASCADE else faster
    return wanted


def add_products(draft: Draft, wanted: set[str], shares_ramp: bool = False) -> None:
    for product in (product for product in PRODUCTS if product in wanted):
        service, _, minutes, other = PRODUCTS[product]
        if shares_ramp and "held_while" not in other:
            other = other | {"ramp_share": 60 * draft.hours / minutes}
            other["ramp_averaged"] = float(service is not FLEXIBLE)
        stated = {"direction": "up", "response_time": minutes} | other
        draft.add_term(terms.PRODUCT, product, **stated)


def _place(
    elements: Elements, units: dict[str, ThermalUnit], kind: str, name: str
) -> dict[str, str]:
    """Egret goes by each unit's own area or zone. Where that comes to the same, we name buses."""
    members = [each for each, unit in units.items() if unit.record.label(kind, "") == name]
    bus_of = {each: elements.bus(unit.record) for each, unit in units.items()}
    buses = {bus for bus, each in elements.of("bus").items() if each.label(kind, "") == name}
    buses |= {bus_of[each] for each in members}
    if buses and {each for each, bus in bus_of.items() if bus in buses} == set(members):
        return {"buses": terms.as_cell(bus for bus in elements.of("bus") if bus in buses)}
    if not members:
        return {"products": "[]"}
    return {"components": terms.as_cell(f"Generator:{each}" for each in members)}


def _offers(elements: Elements, unit: ThermalUnit, regulates: bool) -> dict[str, dict[str, Any]]:
    """By product. All fields are read, whichever products the file has."""
    record = unit.record

    def offer(capacity: str, unset: float, cost: str) -> dict[str, Any]:
        mw = elements.series(record, capacity, unset)
        return {"mw": mw, "price": elements.series(record, cost, 0.0)}

    offers: dict[str, dict[str, Any]] = {
        "spinning": offer("spinning_capacity", np.inf, "spinning_cost"),
        "supplemental_spinning": offer(
            "supplemental_spinning_capacity", np.inf, "supplemental_cost"
        ),
        "flexible_ramp_up": {},
        "flexible_ramp_down": {},
    }
    for product, flag, cost in (
        ("non_spinning", "fast_start", "non_spinning_cost"),
        ("supplemental_non_spinning", "supplemental_start", "supplemental_cost"),
    ):
        offered = offer(f"{product}_capacity", 0.0, cost)
        offers |= {product: offered} if record.flag(flag, False) else {}
    if record.flag("agc_capable", False) and regulates:
        offers |= dict.fromkeys(REGULATION.requirements, _regulation(elements, unit))
    record.skip("p_min_agc", "p_max_agc", "ramp_agc", "agc_marginal_cost", "agc_fixed_cost")
    record.skip("fixed_regulation")
    return offers


def _regulation(elements: Elements, unit: ThermalUnit) -> dict[str, Any]:
    record = unit.record
    low, high = (elements.series(record, f"p_{end}_agc") for end in ("min", "max"))
    if ((low < unit.p_min) | (low > high) | (high > unit.p_max)).any():
        raise record.error("p_min_agc", "and p_max_agc must lie in order from p_min to p_max")
    mw = np.minimum(REGULATION_MINUTES * record.number("ramp_agc"), (high - low) / 2)
    cost = elements.series(record, "agc_fixed_cost", 0.0)
    told = elements.flags(record, "fixed_regulation")
    has_terms = (low > unit.p_min) | (high < unit.p_max) | (cost > 0)
    may_be_off = elements.flags(record, "fixed_commitment") != 1
    if ((told == 1) & (has_terms | may_be_off)).any():
        elements.draft.refuse("a duty to regulate", "fixed_regulation", unit.name)
    offer = {"mw": mw * (told != 0), "price": elements.series(record, "agc_marginal_cost", 0.0)}
    return offer | ({"p_min": low, "p_max": high, "fixed_cost": cost} if has_terms.any() else {})
