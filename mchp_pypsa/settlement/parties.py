"""Who takes part: consumers and what they take, penalties, and everyone's owner and zone."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.formulation.constraints.lost_load import OFFER, SPILLED
from mchp_pypsa.formulation.network import attributes, participant_groups, terms
from mchp_pypsa.formulation.network.attributes import OWNER
from mchp_pypsa.formulation.network.topology import islands
from mchp_pypsa.formulation.network.working_copy import withdrawals
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.settlement.variables import described, text


def penalties(market: Market) -> Array:
    """By participant: whether it only misses a limit at a price, as lost load does."""
    trades = market.by_block(market.is_volume & ~market.is_penalty) > 0
    return ((market.by_block(market.is_penalty) > 0) & ~trades)[:-1]


def with_parties(
    result: xr.Dataset, n: pypsa.Network, market: Market, sheds_by_load: bool
) -> xr.Dataset:
    """With the payers, which are the fixed loads and the participants that can only buy."""
    labels = market.labels
    loads = attributes.active(n, "Load")
    loads = loads[loads.bus.isin(labels.buses)]
    bids = np.flatnonzero(_only_buy(n, market) & ~penalties(market))
    result = result.assign_coords(
        is_penalty=("participant", penalties(market)),
        payer=text([*attributes.labelled("Load", loads.index), *labels.participants[bids]]),
        payer_bus=("payer", text([*loads.bus, *result["participant_bus"].values[bids]])),
        payer_carrier=("payer", text([*loads.carrier, *labels.carriers[bids]])),
    )
    wanted = np.c_[withdrawals(n, loads), -result["injection"].values[:, bids]]
    withdrawal = served(result, wanted, sheds_by_load)
    bills = at_buses(result, result["price"].values, result["payer_bus"].values) * withdrawal
    result = result.assign(described({"withdrawal": withdrawal}))
    result = result.assign(described({"snapshot_bill": bills * market.hours[:, None]}, True))
    return with_groups(result, groups_of(n))


def served(result: xr.Dataset, wanted: Array, sheds_by_load: bool) -> Array:
    """MW by (snapshot, payer): what each wanted, less what was shed of it.

    With `sheds_by_load`, each load has its own offer of lost load. What else is shed comes off the
    loads at that bus alike, then off the participants that buy there, and beyond those off all the
    loads that the grid joins to it.
    """
    if "shed" not in result:
        return wanted + 0.0
    payers, buses = result.indexes["payer"], result.indexes["bus"]
    bus = buses.get_indexer(result["payer_bus"].values).clip(min=0)
    is_load = np.asarray(payers.str.startswith("Load:"))
    load = np.where(is_load, wanted.clip(min=0), 0.0)
    rest, shed = load, result["shed"].values
    if sheds_by_load:
        offers = [f"Generator:{OFFER}{label.partition(':')[2]}" for label in payers]
        offer = result.indexes["participant"].get_indexer(offers)
        own = np.where(is_load & (offer >= 0), result["injection"].values[:, offer], 0.0)
        rest, shed = (load - own).clip(min=0), shed - own @ picking(bus, len(buses))
    place = buses.get_indexer(result["participant_bus"].values).clip(min=0)
    buying = (-result["injection"].values * ~result["is_penalty"].values).clip(min=0)
    bought = buying @ picking(place, len(buses))
    for area, others in ((np.arange(len(buses)), 0.0), (joined_buses(result), bought)):
        shed = (shed - others).clip(min=0) @ picking(area, len(buses))
        present = rest @ picking(area[bus], len(buses))
        share = (shed / np.where(present > 0, present, np.inf)).clip(max=1)
        rest, shed = rest * (1 - share[:, area[bus]]), shed - share * present
    return wanted - (load - rest) + 0.0


def joined_buses(result: xr.Dataset) -> Array:
    """By bus: a number that it shares with all that the grid joins to it."""
    buses = result.indexes["bus"]
    ends = {end: buses.get_indexer(result[end].values).clip(min=0) for end in ("bus0", "bus1")}
    return islands(pd.DataFrame(ends), len(buses))


def at_buses(result: xr.Dataset, by_bus: Array, buses: Array) -> Array:
    """From a table that ends in (snapshot, bus). A bus that it lacks gets the mean by load."""
    weights = result["load"].values.clip(min=0) + 1e-12
    mean = (by_bus * weights).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    return np.concatenate([by_bus, mean], axis=-1)[..., result.indexes["bus"].get_indexer(buses)]


def terminals(n: pypsa.Network) -> pd.DataFrame:
    """Each `port` of a `component`, such as a link's bus1, and its `bus`. Inactive ones count."""
    rows = [
        (f"{kind}:{name}", port, bus)
        for kind in attributes.OWNED
        for port, buses in n.c[kind].static.filter(regex=r"^bus\d*$").items()
        for name, bus in buses.items()
        if isinstance(bus, str) and bus
    ]
    return pd.DataFrame(rows, columns=["component", "port", "bus"], dtype=object)


def groups_of(n: pypsa.Network) -> pd.DataFrame:
    """By label of component or participant: the `owner` and `zone` that the network gives it.

    A participant whose components have several owners belongs to them jointly.
    """
    buses = n.c["Bus"].static
    zones = dict(zip(buses.index, attributes.text(buses, terms.ZONE)))
    owners = {
        f"{kind}:{name}": owner
        for kind in attributes.OWNED
        for name, owner in zip(n.c[kind].static.index, attributes.text(n.c[kind].static, OWNER))
    }
    group = (participant_groups.PREFIX + participant_groups.members(n).owner).to_dict()
    found: dict[str, tuple[set[str], list[str]]] = {}
    for component, _, bus in terminals(n).itertuples(index=False):
        for label in {component, group.get(component, component)}:
            theirs, places = found.setdefault(label, (set(), []))
            theirs.update(filter(None, [owners[component]]))
            places.extend(filter(None, [zones.get(bus)]))
    rows = [(" and ".join(sorted(own)), next(iter(places), "")) for own, places in found.values()]
    return pd.DataFrame(rows, list(found), ["owner", "zone"], dtype=object)


def with_groups(result: xr.Dataset, groups: pd.DataFrame) -> xr.Dataset:
    """One without an owner is its own, and a bus without a zone too.

    One that `groups` lacks keeps any that the result has.
    """
    coordinates: dict[str, Any] = {}
    for dim, prefix in (("participant", ""), ("payer", "payer_")):
        given = groups.reindex(result.indexes[dim])
        for name, own in (("owner", dim), ("zone", f"{dim}_bus")):
            default = result[own].values
            named = given[name].where(given[name] != "", default)
            before = result[prefix + name].values if prefix + name in result.coords else default
            coordinates[prefix + name] = dim, text(named.where(named.notna(), before))
    return result.assign_coords(coordinates)


def _only_buy(n: pypsa.Network, market: Market) -> Array:
    """By participant: whether it has generators that buy, and neither storage nor any that sell."""
    labels, static = market.labels, attributes.active(n, "Generator")
    supply = np.array(attributes.output_range(n, static.index)) * static.sign.to_numpy()
    generators = attributes.labelled("Generator", static.index)
    can_buy = (supply < 0).any(axis=(0, 1)) | (static.sign < 0).to_numpy()
    buys = can_buy & (supply <= 0).all(axis=(0, 1)) & (static.carrier != SPILLED).to_numpy()
    owner = pd.Series(np.r_[np.arange(len(labels.participants)), labels.owners])
    names = labels.participants.append(labels.components)
    is_bid = names.isin(generators[buys])
    others = (
        np.array([name.partition(":")[0] in attributes.TRADERS for name in names], bool) & ~is_bid
    )
    count = market.participant_count
    return (np.bincount(owner, is_bid, count) > 0) & (np.bincount(owner, others, count) == 0)
