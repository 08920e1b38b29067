"""Scenarios: changes to a network, from Python or from a TOML file."""

import os
import re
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

from mchp_pypsa.errors import InputError, check_number, listed, unknown
from mchp_pypsa.formulation.network import attributes, terms
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.internals import network_copy
from mchp_pypsa.tables import files
from mchp_pypsa.zones.aggregation import ZONAL_SETTINGS, Zoning, zonal_network

Change = Callable[[pypsa.Network], pypsa.Network]

BASE = "base"
MOST = 10_000
FUEL_COSTS = (
    *("marginal_cost", "marginal_cost_quadratic"),
    *("stand_by_cost", "fixed_cost"),  # no-load costs
    *("start_up_cost", "acceptance_cost"),  # the second is an order's start-up cost
)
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
    return {str(name): _change(each, zoning or {}) for name, each in scenarios.items()}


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
        chosen = dict(_flat(settings)) | point
        for key, value in chosen.items():  # A file is named from the folder of this one.
            if _is_zonal(key) and isinstance(value, str) and (path.parent / value).is_file():
                chosen[key] = path.parent / value
        found[" ".join(filter(None, parts)) or BASE] = chosen
    return found


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and (prefix or not _is_zonal(key)):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _apply(n: pypsa.Network, settings: dict[str, Any]) -> None:
    shares = []
    prices = None
    for key, value in settings.items():
        setting, _, rest = key.partition(".")
        setting = setting.lower()
        if setting not in SETTINGS or (rest and setting not in ("fuel_cost", "set", "scale")):
            raise unknown("setting", key, (*SETTINGS, *ZONAL_SETTINGS))
        if setting not in ("set", "bid_price"):
            check_number(key, value, "a number from 0 up", 0, 1 if setting == "bid_share" else 1e9)
        if setting == "load":
            _scale(n, "Load", "p_set", n.c["Load"].static.index, value)
        elif setting == "line_rating":
            for kind in ("Line", "Transformer"):  # not s_nom, on which a transformer's x depends
                for rating in ("s_max_pu", "s_nom_emergency"):
                    _scale(n, kind, rating, n.c[kind].static.index, value)
        elif setting == "fuel_cost":
            _scale_fuel(n, rest, value)
        elif setting == "bid_share":
            shares.append(value)
        elif setting == "bid_price":
            prices = value
        else:
            _edit(n, key, rest, value, scale=setting == "scale")
    if prices is not None and not shares:
        raise InputError("bid_price needs a bid_share.")
    for share in filter(None, shares):  # last, so that it is a share of the scaled load
        _let_load_bid(n, share, prices)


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


def _scale_fuel(n: pypsa.Network, carrier: str, factor: float) -> None:
    static = n.c["Generator"].static
    least, most = (attributes.dense(n, "Generator", f"p_{end}_pu", static.index) for end in ENDS)
    # One that can also buy, as an interconnector does, burns no fuel.
    sells = np.array([least, most]) * static.sign.to_numpy()
    producers = static[(sells >= 0).all(axis=(0, 1))]
    if carrier and carrier not in set(producers.carrier):
        raise unknown("carrier in fuel_cost", carrier, sorted(set(producers.carrier)))
    names = producers.index[(producers.carrier == carrier) | (not carrier)]
    given = map(str, {*static, *n.c["Generator"].dynamic})
    tiers = [name for name in given if re.fullmatch(r"(start_up_cost|cost_step)_\d+", name)]
    for attribute in (*FUEL_COSTS, *tiers):
        _scale(n, "Generator", attribute, names, factor)


def _edit(n: pypsa.Network, key: str, target: str, value: Any, scale: bool) -> None:
    """`target` is Component.name.attribute, where the name may hold * and ?."""
    kind, _, rest = target.partition(".")
    pattern, _, attribute = rest.rpartition(".")
    if kind not in n.all_components:
        raise unknown(f"component in {key}:", kind, sorted(n.all_components))
    component = n.c[kind]
    inputs = component.defaults.index[component.defaults.status != "Output"]
    of_terms = kind == terms.TABLE and any(
        terms.is_attribute(each, attribute) for each in terms.ATTRIBUTES
    )
    if attribute not in inputs and not attributes.is_ours(kind, attribute) and not of_terms:
        raise unknown(f"attribute in {key}:", attribute, inputs)
    index = component.static.index
    names = index[[name == pattern or fnmatchcase(name, pattern or "*") for name in index]]
    if names.empty:
        raise unknown(f"{kind} in {key}:", pattern, index)
    if scale:
        _scale(n, kind, attribute, names, value)
        return
    old = component.static.get(attribute, pd.Series(np.nan, index))
    if isinstance(value, list) or isinstance(value, str) == pd.api.types.is_numeric_dtype(old):
        raise InputError(f"{key} cannot be {value!r}.")
    component.static[attribute] = old.astype(object).mask(index.isin(names), value).infer_objects()
    for tables in (component.dynamic, component.piecewise):
        if attribute in tables:
            owners = tables[attribute].columns.get_level_values(0)
            tables[attribute] = tables[attribute].loc[:, ~owners.isin(names)]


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
