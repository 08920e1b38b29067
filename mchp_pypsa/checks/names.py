"""Names of components, buses and attributes."""

import re
from difflib import get_close_matches
from typing import Any

import pandas as pd
import pypsa

from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.errors import listed
from mchp_pypsa.formulation import attributes

PRICED = (
    *("Generator", "Load", "StorageUnit", "Store"),
    *("Line", "Transformer", "Link", "Process", "ShuntImpedance"),
)
VARYING = (attributes.REQUIREMENT, "s_nom_emergency")


def check(n: pypsa.Network, found: Findings) -> bool:
    """Whether the tables are sound enough for their values to be checked."""
    readable = True
    for name in ("Bus", "GlobalConstraint", *PRICED):
        index = n.c[name].static.index
        found.error(name, index, index.duplicated(), "the name is repeated")
        readable &= index.is_unique
    for name in PRICED:
        _check_buses(n, name, found)
        _check_attributes(n.c[name], found)
        readable &= _check_types(n.c[name], found)
    return readable


def _check_buses(n: pypsa.Network, name: str, found: Findings) -> None:
    static, buses = n.c[name].static, n.c["Bus"].static.index
    for column in filter(re.compile(r"bus\d*").fullmatch, map(str, static.columns)):
        given = static[column].fillna("")
        strange = ~given.isin(buses) & ((given != "") | (column in ("bus", "bus0", "bus1")))
        cause = f"{column} names the unknown bus {listed(given[strange].unique())}"
        found.error(name, static.index, strange, cause)


def _check_attributes(component: Any, found: Findings) -> None:
    name, defaults = component.name, component.defaults
    known = [*defaults.index, *attributes.OURS.get(name, ())]
    series = {key: table for key, table in component.dynamic.items() if not table.empty}
    unused = []
    for attribute in dict.fromkeys(map(str, [*component.static.columns, *series])):
        port = re.fullmatch(r"(bus|p|efficiency|rate|delay|cyclic_delay)\d+", attribute)
        if (name, attribute) == ("Generator", "reserve"):  # our output
            continue
        if attribute in known or attributes.is_ours(name, attribute) or port:
            can_vary = port or attribute in VARYING or defaults.varying.get(attribute, False)
            if attribute in series and not can_vary:
                found.errors.append(f"{name} {attribute} cannot vary over time.")
        elif meant := _meant(attribute, known):
            users = series[attribute].columns if attribute in series else _set(component, attribute)
            cause = f"'{attribute}' is not an attribute. Did you mean '{meant}'?"
            found.errors.append(f"{name} {listed(users)}: {cause}")
        elif not attribute.startswith("mu_") and attribute != "v_nom" and len(component.static):
            unused.append(attribute)
    if unused:
        found.warnings.append(f"{name} attributes that pricing does not use: {listed(unused, 20)}.")
    for attribute, table in series.items():
        strangers = ~table.columns.isin(component.static.index)
        if defaults.status.get(attribute) != "Output" and not attribute.startswith("mu_"):
            found.error(name, table.columns, strangers, f"has a series of {attribute}, but no row")


def _set(component: Any, attribute: str) -> pd.Index:
    return component.static[attribute].dropna().index


def _meant(attribute: str, known: list[str]) -> str | None:
    def squeezed(name: str) -> str:
        return re.sub(r"[^a-z0-9]", "", name.lower())

    def words(name: str) -> list[str]:
        return sorted(re.split(r"[^a-z0-9]+", name.lower()))

    spellings = {squeezed(name): name for name in known}
    close = get_close_matches(squeezed(attribute), spellings, n=1, cutoff=0.9)
    shuffled = (name for name in known if words(name) == words(attribute))
    return spellings[close[0]] if close else next(shuffled, None)


def _check_types(component: Any, found: Findings) -> bool:
    defaults, sound = component.defaults, True
    numeric = defaults.index[defaults.typ.isin((float, int, bool)) & (defaults.status != "Output")]
    for attribute in map(str, component.static.columns):
        if attribute in numeric or attributes.is_ours(component.name, attribute):
            try:
                attributes.optional(component.static, attribute)
            except (ValueError, TypeError) as error:
                found.errors.append(f"{component.name} {attribute} is not numeric: {error}.")
                sound = False
    return sound
