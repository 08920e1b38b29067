"""Telling the links that are cables from those that are plants, which a zone must not swallow."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.network import attributes, participant_groups, providers
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE
from mchp_pypsa.formulation.network.participant_groups import traders_and_branches

CABLE_EFFICIENCY = 0.8  # The longest DC cables lose about a tenth, and no plant comes near it.


def transmission_links(n: pypsa.Network, zone: pd.Series) -> pd.DataFrame:
    """By cable between two buses of the grid that is no part of a participant: their zones."""
    plants = {kind: _plants(n, kind) for kind in CONTROLLABLE}
    for kind, names in plants.items():
        _refuse_merged_fuel(n, kind, names, zone)
    links = n.c["Link"].static.drop(plants["Link"])
    plain = ~attributes.has_third_port(links)
    plain &= ~attributes.labelled("Link", links.index).isin(participant_groups.members(n).index)
    return links.loc[plain, ["bus0", "bus1"]].apply(lambda buses: buses.map(zone)).dropna()


def _plants(n: pypsa.Network, kind: str) -> pd.Index:
    """Those that convert much, or that convert or cost something on their one way from a fuel."""
    links = attributes.active(n, kind)
    if links.empty:
        return links.index
    rate = attributes.dense(n, kind, "efficiency" if kind == "Link" else "rate1", links.index)
    curves = n.c[kind].piecewise.get("efficiency" if kind == "Link" else "rate1", pd.DataFrame())
    converts = ((rate < CABLE_EFFICIENCY) | (rate > 1)).any(axis=0)
    converts |= links.index.isin(curves.columns.get_level_values(0))
    converts |= attributes.has_third_port(links)

    pairs = set(zip(links.bus0, links.bus1))
    two_way = (attributes.dense(n, kind, "p_min_pu", links.index) < 0).any(axis=0)
    two_way |= np.array([ends[::-1] in pairs for ends in zip(links.bus0, links.bus1)])
    trades = attributes.labelled(kind, links.index).isin(traders_and_branches(n)[0])
    on_lines = providers.buses_with(n, *PASSIVE)
    from_fuel = ~two_way & ~links.bus0.isin(on_lines) & (trades | (rate != 1).any(axis=0))

    carrier = n.c["Bus"].static.carrier
    is_dc = (links.carrier == "DC") | (links.bus0.map(carrier) == "DC")
    within_grid = links.bus0.isin(on_lines) & links.bus1.isin(on_lines)
    return links.index[(converts | from_fuel) & ~is_dc & ~within_grid]


def _refuse_merged_fuel(n: pypsa.Network, kind: str, plants: pd.Index, zone: pd.Series) -> None:
    """Fuel would be sold as power."""
    ports = n.c[kind].static.loc[plants].filter(regex=r"^bus\d+$")
    size = zone.value_counts()
    for name, buses in ports.iterrows():
        zones = zone.reindex(buses.unique()).dropna()
        if zones.duplicated().any() or (len(zones) > 1 and size.get(zone.get(buses.bus0), 0) > 1):
            raise InputError(
                f"{kind} '{name}' looks like a plant, but the zones take all of its buses "
                f"{listed(zones.index)} for power. Give the bus of its fuel a carrier such as "
                "'gas'. If it is a cable, give it the carrier 'DC'."
            )
