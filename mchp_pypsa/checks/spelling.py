"""Columns and series that match nothing: leftovers, or misspellings that would change a market."""

import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import pandas as pd
import pypsa

from mchp_pypsa.checks import usage
from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.errors import if_meant, listed
from mchp_pypsa.formulation.network import attributes

VARYING = (
    attributes.REQUIREMENT,
    *attributes.PENALTIES,
    "s_nom_emergency",
    "status_set",
    attributes.SCHEDULED,
    "min_ratio",
    "ramp_limit_start_up",
    "ramp_limit_shut_down",
)
# What solving leaves behind, beyond the outputs that PyPSA declares.
RESULTS = re.compile(r"mu_.*|p\d+|v_nom|reserve|loss|.*_opt")
NO_SERIES = pd.DataFrame()


def check(n: pypsa.Network, found: Findings, ignore: Collection[str]) -> None:
    """`ignore` names attributes, and series' columns, that the user says mean nothing."""
    for kind in usage.PRICED:
        component = n.c[kind]
        _check_series(n, component, found, ignore)
        if component.static.empty:
            continue
        series = [name for name, table in component.dynamic.items() if not table.empty]
        for name in dict.fromkeys([*component.static.columns, *series]):
            attribute = str(name)
            if usage.is_input(component, attribute):
                _check_known(n, component, attribute, found, attribute in ignore)
            elif attribute not in component.defaults.index and not RESULTS.fullmatch(attribute):
                _check_unknown(n, component, name, found, attribute in ignore)


def _check_known(
    n: pypsa.Network, component: Any, attribute: str, found: Findings, ignored: bool
) -> None:
    kind = component.name
    series = component.dynamic.get(attribute, NO_SERIES)
    if series.empty and not ignored:
        return
    varies = component.defaults.varying.get(attribute, True) and not attributes.is_ours(
        kind, attribute
    )
    varies |= attribute in VARYING or bool(re.fullmatch(r"cost_step_\d+", attribute))
    if ignored and attribute in component.static:
        component.static[attribute] = usage.default(component, attribute)
    if series.empty or (varies and not ignored):
        found.unused(kind, [attribute] * ignored)
    elif ignored or not usage.used(n, kind, attribute).any():
        component.dynamic[attribute] = series.iloc[:, :0]
        found.unused(kind, [attribute])
    else:
        found.errors.append(
            f"{kind} {listed(series.columns)}: {attribute} cannot vary over time. "
            + if_meant(attribute)
        )


def _check_unknown(
    n: pypsa.Network, component: Any, name: Any, found: Findings, ignored: bool
) -> None:
    kind, static = component.name, component.static
    if name == "spinning_reserve" and not ignored and attributes.reserve_requirement(n).any():
        cause = "spinning_reserve is for generators. Let it offer a product, by add_reserve_offer"
        found.error(kind, static.index, attributes.flag(static, name) & static.active, cause)
    known = [*component.defaults.index, *attributes.OURS.get(kind, ())]
    known += [f"start_up_{each}_{tier}" for each in ("cost", "lag") for tier in range(2, 6)]
    meant = None if ignored else _meant(str(name), known)
    if meant is not None:
        changes = usage.used(n, kind, meant) & ~usage.is_set(component, meant, meant)
        changes &= usage.is_set(component, name, meant)
        cause = f"'{name}' is not an attribute. Did you mean '{meant}'? {if_meant(name)}"
        found.error(kind, static.index, changes, cause.rstrip("."))
        if changes.any():
            return
    found.unused(kind, [name])


def _check_series(
    n: pypsa.Network, component: Any, found: Findings, ignore: Collection[str]
) -> None:
    """Drop the series and curves of components that the network does not have."""
    kind, names = component.name, component.static.index
    for tables in (component.dynamic, component.piecewise):
        for attribute, table in list(tables.items()):
            owners = table.columns.get_level_values(0)
            if owners.empty or owners.isin(names).all():
                continue
            tables[attribute] = table.loc[:, owners.isin(names)]
            if not usage.is_input(component, attribute):
                continue
            unset = names[usage.used(n, kind, attribute) & ~names.isin(owners)]
            for stranger in owners.difference(names):
                meant = (name for name in unset if mistyped(str(stranger), name))
                if stranger in ignore or (name := next(meant, None)) is None:
                    found.unused(f"the series of the absent {kind}", [stranger])
                else:
                    found.errors.append(
                        f"{kind} '{stranger}' has a series of {attribute}, but no row. Did you "
                        f"mean '{name}', which has none? {if_meant(stranger)}"
                    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def _meant(attribute: str, known: list[str]) -> str | None:
    """The attribute with nearly the same letters, or the same words in another order."""
    spellings = {"".join(_words(name)): name for name in known}
    close = get_close_matches("".join(_words(attribute)), spellings, n=1, cutoff=0.9)
    alike = (
        name
        for name in known
        if sorted(_words(name)) == sorted(_words(attribute)) or _swapped(attribute, name)
    )
    return spellings[close[0]] if close else next(alike, None)


def _swapped(typed: str, name: str) -> bool:
    swaps = (name[:k] + name[k + 1] + name[k] + name[k + 2 :] for k in range(len(name) - 1))
    return typed in swaps


def mistyped(typed: str, name: str) -> bool:
    """Whether one slip of the hand lies between them. 'gas 2' and 'gas B' are other units."""
    ours, theirs = _words(typed), _words(name)
    if "".join(ours) == "".join(theirs):
        return re.findall(r"\d+", typed) == re.findall(r"\d+", name)
    apart = [pair for pair in zip(ours, theirs) if pair[0] != pair[1]]
    if len(ours) != len(theirs) or len(apart) != 1:
        return False
    short, long = sorted(apart[0], key=len)
    dropped = short in (long[:k] + long[k + 1 :] for k in range(len(long)))
    same_numbers = re.findall(r"\d+", short) == re.findall(r"\d+", long)
    return len(long) > 3 and same_numbers and (dropped or _swapped(short, long))
