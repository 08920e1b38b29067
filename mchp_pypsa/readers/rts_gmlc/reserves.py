"""The reserves of tables in RTS-GMLC's layout.

RTS-GMLC's own table says who provides each product, and how fast. Prescient's has only a name and
the MW, and the name stands for one of Egret's services: Spin_Up, or in the area 2, Spin_Up_R2.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from mchp_pypsa.errors import InputError, unknown
from mchp_pypsa.formulation.network import terms
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.egret import reserves as egret
from mchp_pypsa.readers.rts_gmlc.tables import Row, Tables
from mchp_pypsa.tables.cells import as_seen, key

TABLE, NAME = "reserves.csv", "Reserve Product"
OF_RTS_GMLC = ("Direction", "Timeframe (sec)", "Eligible Regions")  # columns that Prescient lacks
# By Prescient's name: Egret's requirement.
REQUIREMENTS = {
    "Spin_Up": "spinning_reserve",
    "Reg_Up": "regulation_up",
    "Reg_Down": "regulation_down",
    "Flex_Up": "flexible_ramp_up",
    "Flex_Down": "flexible_ramp_down",
}


def leave_out_reserves(draft: Draft, tables: Tables) -> None:
    names = (row.text(NAME) for row in tables.rows(TABLE, NAME, optional=True))
    draft.leave_out("without reserves=true (--option reserves=true), the reserve products", *names)


def add_reserves(draft: Draft, tables: Tables, thermal: list[Row]) -> None:
    """The tables give no offer prices and no penalties, so offers are free and must suffice."""
    area = {
        bus.text("Bus ID"): bus.text("Area") for bus in tables.rows("bus.csv", "Bus ID", "Area")
    }
    rows = tables.rows(TABLE, NAME, optional=True)
    bought = [row for row in rows if _is_bought(draft, tables, row.text(NAME))]
    if any(row.text(column, optional=True) for row in rows for column in OF_RTS_GMLC):
        units = tables.rows("gen.csv", "GEN UID", "Bus ID", "Category")
        for row in bought:
            _add_product(draft, tables, row, units, area)
    else:
        _add_services(draft, tables, bought, thermal, set(area.values()))


def _is_bought(draft: Draft, tables: Tables, name: str) -> bool:
    """As Egret's parser decides: it has a series for this market, or is of a type listed for it."""
    market = "REAL_TIME" if tables.real_time else "DAY_AHEAD"
    row = tables.setting("Reserve_Products", market)
    if row is None or as_seen(name) in tables.own_series("Requirement"):
        return True
    listed = map(key, row.text(market).strip("()").replace(";", ",").split(","))
    if {key(name), key(name.partition("_R")[0])}.intersection(listed):
        return True
    tables.pass_over("Requirement", name)
    draft.remark(f"Not among the Reserve_Products of {market}: the reserve", name)
    return False


def _add_product(
    draft: Draft, tables: Tables, row: Row, units: list[Row], area: dict[str, str]
) -> None:
    name, direction = row.text(NAME), row.text("Direction").lower()
    if direction not in ("up", "down"):
        raise row.error("Direction", "must be Up or Down")
    regions = _members(row, "Eligible Regions")
    if strangers := [region for region in regions if region not in area.values()]:
        raise row.error("Eligible Regions", f"names the unknown area '{strangers[0]}'")
    if set(map(key, _members(row, "Eligible Device Categories"))) != {"generator"}:
        draft.refuse("reserve from other devices than generators", "reserve devices", name)
    minutes = row["Timeframe (sec)"] / 60
    draft.add_term(terms.PRODUCT, name, direction=direction, response_time=minutes)
    place = {"products": terms.as_cell([name]), "zones": terms.as_cell(regions)}
    draft.add_term(terms.REQUIREMENT, name, mw=_mw(tables, row), **place)
    categories = set(map(key, _members(row, "Eligible Device SubCategories")))
    for unit in units:
        label = draft.label_of(unit.text("GEN UID"), "Generator", "StorageUnit")
        eligible = key(unit.text("Category")) in categories
        if label and eligible and area.get(unit.text("Bus ID")) in regions:
            draft.add_offer(name, label)


def _add_services(
    draft: Draft, tables: Tables, rows: list[Row], thermal: list[Row], areas: set[str]
) -> None:
    """Every thermal unit provides them. A series needs no row."""
    amounts: dict[str, Any] = {as_seen(row.text(NAME)): _mw(tables, row) for row in rows}
    for name in tables.own_series("Requirement"):
        amounts[name] = tables.series("Requirement", name)
    by_area: dict[str, dict[str, Any]] = defaultdict(dict)  # the system's are under no name
    known = {key(name): requirement for name, requirement in REQUIREMENTS.items()}
    for name, mw in amounts.items():
        kind, _, area = name.partition("_R")
        if key(kind) not in known:
            raise InputError(f"{draft.path}, {TABLE}: {unknown('reserve', name, REQUIREMENTS)}")
        if area and area not in areas:
            raise InputError(f"{draft.path}, {TABLE}: '{name}' names the unknown area '{area}'.")
        by_area[area][known[key(kind)]] = {"mw": mw, "zones": terms.as_cell([area] if area else [])}

    wanted: set[str] = set()
    for area, stated in by_area.items():
        required = set(stated) if area else set().union(*by_area.values())
        services = [each for each in egret.SERVICES if required.intersection(each.requirements)]
        wanted |= egret.add_requirements(draft, stated, services, area and f" in area {area}")
    egret.add_products(draft, wanted)
    for unit in thermal:
        span = unit["PMax MW"] - unit.get("PMin MW", 0)
        for product in (product for product in egret.PRODUCTS if product in wanted):
            most = span / 2 if product in egret.REGULATION.requirements else np.inf
            draft.add_offer(product, f"Generator:{unit.text('GEN UID')}", mw=most)


def _mw(tables: Tables, row: Row) -> Any:
    series = tables.series("Requirement", row.text(NAME))
    return row["Requirement (MW)"] if series is None else series


def _members(row: Row, column: str) -> list[str]:
    """From a cell such as `(1,2,3)`."""
    members = [each.strip() for each in row.text(column).strip("()").replace(";", ",").split(",")]
    if not all(members):
        raise row.error(column, "must name one or several, as in (a,b)")
    return members
