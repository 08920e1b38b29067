"""Scenarios: changes to a network, from Python or from a TOML file."""

import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import fates
from mchp_pypsa.checks import usage
from mchp_pypsa.errors import InputError, check_number, listed, unknown
from mchp_pypsa.formulation.constraints.lost_load import CARRIER as LOST_LOAD
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.internals import network_copy
from mchp_pypsa.tables import files
from mchp_pypsa.tables.records import MOST_DEPTH
from mchp_pypsa.zones.aggregation import NTC, OPTIONS, ZONAL_SETTINGS, Zoning, zonal_network

Change = Callable[[pypsa.Network], pypsa.Network]
Cells = tuple[str, str, pd.Index]  # a kind of component, an attribute, and names

BASE = "base"
MOST = 10_000
ENDS = ("min", "max")
SETTINGS = ("load", "line_rating", "fuel_cost", "bid_share", "bid_price", "set", "scale")


def changes(
    n: pypsa.Network, scenarios: Any, zoning: Mapping[str, Any] | None = None
) -> dict[str, Change]:
    """By name. A function is given the network, and returns networks by name.

    `zoning` holds the study's own arguments for `zonal`, which a scenario's settings override.
    """
    if scenarios is None:
        scenarios = {BASE: {}}
    if isinstance(scenarios, str | os.PathLike):
        scenarios = _from_toml(Path(scenarios))
    elif callable(scenarios):
        scenarios = dict(scenarios(network_copy(n)))
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError("scenarios must be a TOML file, a function, or a mapping by name.")
    found = {str(name): _change(each, zoning or {}) for name, each in scenarios.items()}
    _refuse_idle_zoning(scenarios, zoning or {})
    return found


@quiet_pypsa()
def applied(n: pypsa.Network, name: str, change: Change) -> pypsa.Network:
    copy = network_copy(n)
    try:
        return change(copy)
    except InputError as error:
        raise InputError(f"Scenario '{name}': {error}") from None


def _change(scenario: Any, zoning: Mapping[str, Any]) -> Change:
    """Zones come last, so that they are derived from the changed grid."""
    if isinstance(scenario, Mapping):
        own = {key.lower(): value for key, value in scenario.items() if _is_zonal(key)}
        rest = {key: value for key, value in scenario.items() if not _is_zonal(key)}
        if own and "zones" not in {*own, *zoning}:
            raise InputError(f"A scenario sets {listed(own)}, but no zones.")
        zoning, scenario = {**zoning, **own}, partial(_apply, settings=dict(_flat(rest)))
    elif not callable(scenario) and not isinstance(scenario, pypsa.Network):
        raise InputError("A scenario must be a table of settings, a function or a network.")

    def change(n: pypsa.Network) -> pypsa.Network:
        changed = network_copy(scenario) if isinstance(scenario, pypsa.Network) else scenario(n)
        changed = changed if isinstance(changed, pypsa.Network) else n
        zones = zoning.get("zones", "")
        if isinstance(zones, str) and not zones:
            return changed
        return zonal_network(changed, Zoning(**zoning))[0]

    return change


def _spelt(key: str) -> str:
    """A setting in any letter case, though the names within it count by theirs."""
    setting, dot, rest = key.partition(".")
    return setting.lower() + dot + rest


def _refuse_idle_zoning(scenarios: Mapping[Any, Any], zoning: Mapping[str, Any]) -> None:
    """In a grid over couplings, a setting need only serve one of them."""
    serves: dict[str, bool] = {}
    for settings in (each for each in scenarios.values() if isinstance(each, Mapping)):
        own = {key.lower(): value for key, value in settings.items() if _is_zonal(key)}
        whole = {"zones": "", "coupling": NTC, **zoning, **own}
        is_zonal = not isinstance(whole["zones"], str) or whole["zones"] != ""
        used = ("coupling", *OPTIONS.get(str(whole["coupling"]), own)) if is_zonal else ()
        serves |= {key: serves.get(key, False) or key in used for key in own.keys() - {"zones"}}
    if idle := sorted(key for key in serves if not serves[key]):
        raise InputError(f"The scenarios set {listed(idle)}, which their coupling does not use.")


def _is_zonal(key: Any) -> bool:
    return str(key).lower() in ZONAL_SETTINGS


def _from_toml(path: Path) -> dict[str, dict[str, Any]]:
    """Each table under `scenarios`, at each combination of the lists under `grid`."""
    try:
        tables = tomllib.loads(files.read_text(path, advice="TOML must be saved as UTF-8."))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}.") from None
    tables = {name.lower(): table for name, table in tables.items()}
    named = tables.pop("scenarios", {"": {}})
    grid = tables.pop("grid", {})
    valid = isinstance(named, dict) and isinstance(grid, dict)
    if named == {"": {}} and not grid and not tables:
        raise InputError(f"{path}: holds no scenarios.")
    if tables or not valid or not all(isinstance(each, dict) for each in named.values()):
        raise InputError(f"{path}: may hold only [grid] and [scenarios.NAME] tables.")
    axes = {key: each if isinstance(each, list) else [each] for key, each in _flat(grid)}
    if not 0 < len(named) * np.prod([float(len(each)) for each in axes.values()]) <= MOST:
        raise InputError(f"{path}: must give between 1 and {MOST:,} scenarios.")
    found = {}
    for (name, settings), values in product(named.items(), product(*axes.values())):
        point = dict(zip(axes, values))
        parts = [name, *(f"{key}={value}" for key, value in point.items() if len(axes[key]) > 1)]
        chosen = dict(_flat(settings))
        if both := [key for key in chosen if _spelt(key) in map(_spelt, axes)]:
            raise InputError(
                f"{path}: {listed(both)} is set both by [grid] and by the scenario '{name}'. Keep "
                "one of the two."
            )
        chosen |= point
        for key, value in chosen.items():  # A file is named from the folder of this one.
            if _is_zonal(key) and isinstance(value, str) and (path.parent / value).is_file():
                chosen[key] = path.parent / value
        found[" ".join(filter(None, parts)) or BASE] = chosen
    return found


def _flat(table: Mapping[str, Any], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Any]]:
    if depth > MOST_DEPTH:
        raise InputError(
            f"A scenario's settings nest deeper than the limit of {MOST_DEPTH} levels."
        )
    for key, value in table.items():
        if isinstance(value, Mapping) and (prefix or not _is_zonal(key)):
            yield from _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, value


def _apply(n: pypsa.Network, settings: dict[str, Any]) -> None:
    shares = []
    prices = None
    touched: dict[str, list[Cells]] = {}
    for key, value in settings.items():
        setting, _, rest = key.partition(".")
        setting = setting.lower()
        if setting not in SETTINGS or (rest and setting not in ("fuel_cost", "set", "scale")):
            raise unknown("setting", key, (*SETTINGS, *ZONAL_SETTINGS))
        if setting not in ("set", "bid_price"):
            check_number(key, value, "a number from 0 up", 0, 1 if setting == "bid_share" else 1e9)
        if setting == "bid_share":
            shares.append(value)
        elif setting == "bid_price":
            prices = value
        elif setting == "set":
            touched[key] = [_set(n, key, _named(n, key, rest), value)]
        else:
            chosen = [_named(n, key, rest)] if setting == "scale" else _scaled_by(n, setting, rest)
            if value != 1:
                touched[key] = [_with_a_size(n, each) for each in chosen]
            for each in chosen:
                _scale(n, *each, value)
    for key, cells in touched.items():  # now, since one setting may give another its effect
        if not any(_bears_on_the_market(n, *each) for each in cells):
            advice = ""
            if key.lower() == "line_rating" and terms.DERIVED in n.meta:
                advice = " It has no lines. Study the nodal network, with the option zones."
            raise InputError(f"{key} changes nothing in this market.{advice}")
    if prices is not None and not shares:
        raise InputError("bid_price needs a bid_share.")
    for share in filter(None, shares):  # last, so that it is a share of the scaled load
        _let_load_bid(n, share, prices)


def _scaled_by(n: pypsa.Network, setting: str, carrier: str) -> list[Cells]:
    chosen = fates.attributes_with(n, "scenario", setting)
    if setting == "fuel_cost":
        burners = _burners(n, carrier)
        return [(kind, attribute, burners) for kind, attribute in chosen]
    return [(kind, attribute, n.c[kind].static.index) for kind, attribute in chosen]


def _with_a_size(n: pypsa.Network, cells: Cells) -> Cells:
    """Without the components whose values no factor changes."""
    kind, attribute, names = cells
    values = attributes.dense(n, kind, attribute, names)
    if attribute == "s_max_pu":
        values = attributes.ratings(n, kind, names)
    curves = n.c[kind].piecewise.get(attribute, pd.DataFrame()).columns.get_level_values(0)
    has_size = (np.isfinite(values) & (values != 0)).any(axis=0) | names.isin(curves)
    return kind, attribute, names[has_size]


def _bears_on_the_market(n: pypsa.Network, kind: str, attribute: str, names: pd.Index) -> bool:
    static = n.c[kind].static
    if kind not in usage.PRICED or attribute in ("active", "carrier", attributes.OWNER):
        return len(names) > 0  # These may bring a component in, or regroup the result.
    if attribute.endswith("_nom_set"):
        is_extendable = static.loc[names, attribute.replace("_set", "_extendable")]
        return bool(is_extendable.any()) and not n.is_solved
    used = usage.used(n, kind, attribute)
    if f"{attribute}_extendable" in static:  # whose solved capacity holds in place of this one
        used = used & ~static[f"{attribute}_extendable"].to_numpy()
    return bool(names.isin(static.index[used]).any())


def _scale(n: pypsa.Network, kind: str, attribute: str, names: pd.Index, factor: float) -> None:
    component = n.c[kind]
    if attribute in component.static:
        static = component.static
        column = pd.Series(attributes.optional(static, attribute, errors="coerce"), static.index)
        component.static[attribute] = column.mask(column.index.isin(names), column * factor)
    if (series := component.dynamic.get(attribute)) is not None:
        component.dynamic[attribute] = series * np.where(series.columns.isin(names), factor, 1.0)
    if (curves := component.piecewise.get(attribute)) is not None and not curves.empty:
        owner, part = (curves.columns.get_level_values(level) for level in (0, 1))
        component.piecewise[attribute] = curves * np.where(
            owner.isin(names) & (part == attribute), factor, 1.0
        )


def _burners(n: pypsa.Network, carrier: str) -> pd.Index:
    static = n.c["Generator"].static
    least, most = (attributes.dense(n, "Generator", f"p_{end}_pu", static.index) for end in ENDS)
    # One that can also buy, as an interconnector does, burns no fuel. Nor does a penalty.
    sells = np.array([least, most]) * static.sign.to_numpy()
    producers = static[(sells >= 0).all(axis=(0, 1)) & (static.carrier != LOST_LOAD)]
    if carrier and carrier not in set(producers.carrier):
        raise unknown("carrier in fuel_cost", carrier, sorted(set(producers.carrier)))
    return producers.index[(producers.carrier == carrier) | (not carrier)]


def _named(n: pypsa.Network, key: str, target: str) -> Cells:
    """`target` is Component.name.attribute, where the name may hold * and ?."""
    kind, _, rest = target.partition(".")
    pattern, _, attribute = rest.rpartition(".")
    if kind not in n.all_components:
        raise unknown(f"component in {key}:", kind, sorted(n.all_components))
    component = n.c[kind]
    inputs = component.defaults.index[component.defaults.status != "Output"]
    if (
        attribute not in inputs
        and not attributes.is_ours(kind, attribute)
        and not fates.fate_of(kind, attribute)
    ):
        raise unknown(f"attribute in {key}:", attribute, inputs)
    index = component.static.index
    names = index[[name == pattern or fnmatchcase(name, pattern or "*") for name in index]]
    if names.empty:
        raise unknown(f"{kind} in {key}:", pattern, index)
    return kind, attribute, names


def _set(n: pypsa.Network, key: str, cells: Cells, value: Any) -> Cells:
    kind, attribute, names = cells
    component = n.c[kind]
    is_text = attribute in (*attributes.TEXTS, *terms.TEXTS, terms.ZONE)
    old = component.static.get(
        attribute, pd.Series("" if is_text else np.nan, component.static.index)
    )
    if isinstance(value, list) or isinstance(value, str) == pd.api.types.is_numeric_dtype(old):
        raise InputError(f"{key} cannot be {value!r}.")
    component.static[attribute] = (
        old.astype(object).mask(old.index.isin(names), value).infer_objects()
    )
    for tables in (component.dynamic, component.piecewise):
        if attribute in tables:
            owners = tables[attribute].columns.get_level_values(0)
            tables[attribute] = tables[attribute].loc[:, ~owners.isin(names)]
    return cells


def _let_load_bid(n: pypsa.Network, share: float, prices: Any) -> None:
    """Turn a share of each load into a bid. The loads take the prices in turn."""
    prices = prices if isinstance(prices, list) else [prices]
    for price in prices or [None]:
        check_number(
            "bid_price", price, "a price, or a list of prices, beside bid_share", -1e9, 1e9
        )
    loads = attributes.active(n, "Load")
    taken = attributes.dense(n, "Load", "p_set", loads.index) * -loads.sign.to_numpy()
    bidding = (taken.min(axis=0) >= 0) & (taken.max(axis=0) > 0)
    bidding &= loads.bus.isin(priced_buses(n)).to_numpy()  # others are a participant's own affair
    loads = loads[bidding]
    taken = taken[:, bidding]
    names = loads.index + " bid"
    if names.empty:
        raise InputError("bid_share changes nothing in this market, which has no fixed load.")
    if len(taken_names := names.intersection(n.c["Generator"].static.index)):
        raise InputError(f"bid_share needs the name {listed(taken_names)} for a bid. Rename yours.")
    peak = taken.max(axis=0)
    owners = (
        {attributes.OWNER: loads[attributes.OWNER].to_numpy()} if attributes.OWNER in loads else {}
    )
    n.add(
        "Generator",
        names,
        bus=loads.bus.to_numpy(),
        sign=-1,
        carrier="demand",
        p_nom=share * peak,
        p_max_pu=pd.DataFrame(taken / peak, n.snapshots, names),
        marginal_cost=-np.resize(prices, len(names)),
        **owners,
    )
    _scale(n, "Load", "p_set", loads.index, 1 - share)
