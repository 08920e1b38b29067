"""Merging each zone's buses into one, and putting a coupling in the place of the grid."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.checks import ensure_valid
from mchp_pypsa.errors import InputError, check_number, listed, unknown, within_memory
from mchp_pypsa.formulation.network import attributes, participant_groups, providers, terms, zoning
from mchp_pypsa.formulation.network.attributes import PASSIVE
from mchp_pypsa.formulation.network.fixed_capacities import fix_capacities
from mchp_pypsa.formulation.network.horizon import without_period
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.readers.books.capacities import Border
from mchp_pypsa.readers.draft import NOTICES, Draft
from mchp_pypsa.runtime.progress import stage
from mchp_pypsa.runtime.threads import repeatable_sums
from mchp_pypsa.zones.assignment import zone_by_bus
from mchp_pypsa.zones.base_case import DISPATCHABLE
from mchp_pypsa.zones.flow_based import Domain, DomainOptions
from mchp_pypsa.zones.links import transmission_links
from mchp_pypsa.zones.restated_limits import restate_limits
from mchp_pypsa.zones.transfer_capacities import Borders

NTC, FLOW_BASED = "ntc", "flow_based"
OPTIONS = {
    NTC: ("share", "capacities"),
    FLOW_BASED: ("threshold", "min_ram", "reliability_margin", "shift_keys", "base_case"),
}
ZONAL_SETTINGS = ("zones", "coupling", *OPTIONS[NTC], *OPTIONS[FLOW_BASED])
MOST_POINTS = 1000  # of one zone on the map, which then fit a spreadsheet's cell


@dataclass(frozen=True)
class Zoning:
    """The arguments of `zonal`."""

    zones: Any
    coupling: Literal["ntc", "flow_based"] = "ntc"
    share: float = 1.0
    capacities: Any = None
    threshold: float = 0.05
    min_ram: float = 0.7
    shift_keys: Any = DISPATCHABLE
    base_case: Any = None
    branch_outages: Sequence[str] | bool = False
    ignore: Sequence[str] = ()
    reliability_margin: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.coupling, str) or self.coupling not in OPTIONS:
            raise unknown("coupling", self.coupling, OPTIONS)
        check_number("share", self.share, "a number from 0 up", 0, 1e9)
        for name in ("threshold", "min_ram", "reliability_margin"):
            check_number(name, getattr(self, name), "a share from 0 to 1", 0, 1)

    def idle(self) -> list[str]:
        """The options that were given, and that only the other coupling has."""
        others = OPTIONS[NTC if self.coupling == FLOW_BASED else FLOW_BASED]
        given = ((each, getattr(self, each.name)) for each in fields(self) if each.name in others)
        return [
            each.name
            for each, value in given
            if not isinstance(value, str | float | int | None) or value != each.default
        ]


@within_memory()
@repeatable_sums()
@quiet_pypsa()
def zonal_network(nodal: pypsa.Network, options: Zoning) -> tuple[pypsa.Network, list[str]]:
    """The network, and the notices that it carries beyond those of the nodal one."""
    with stage("zones"):
        nodal, notices = without_period(nodal)
        found = ensure_valid(nodal, options.ignore)
        n = found.network
        notices += fix_capacities(n)[1]
        zone = zone_by_bus(n, options.zones)
        places = providers.places(n)  # Only the nodal grid shows which Stores stand behind links.
        draft = Draft(Path("zones"), n.snapshots, offsets=n.meta)
        _couple(n, zone, options, draft)
        _regroup_requirements(n, zone, places)
        _merge_buses(n, zone, draft)
        for kind, names in draft.names().items():
            for name in n.c[kind].static.index.intersection(names):
                raise InputError(
                    f"The zonal market needs the name '{name}' for a {kind}. Rename yours."
                )
        draft.add_to(n)
        _forget_solution(n)
        secure = options.branch_outages if options.coupling == FLOW_BASED else False
        n.meta = {**n.meta, terms.DERIVED: {"coupling": options.coupling, "branch_outages": secure}}
        # Pricing will repeat the warnings that still hold. Those about the lines would be lost.
        repeated = ensure_valid(n, options.ignore).warnings
    notices += [each for each in found.warnings if each not in repeated] + draft.all_notices()
    if idle := options.idle():
        notices.append(f"The coupling '{options.coupling}' does not use {listed(idle)}.")
    n.meta = {**n.meta, NOTICES: [*n.meta.get(NOTICES, []), *notices]}
    return n, notices


def _couple(n: pypsa.Network, zone: pd.Series, options: Zoning, draft: Draft) -> None:
    """Put the coupling in the draft, and take from the network the grid that it replaces."""
    links = n.c["Link"].static
    ends = transmission_links(n, zone)
    gone = ends.index[ends.bus0 == ends.bus1]
    if len(gone):
        draft.notices.append(f"The links {listed(gone)} lie within a zone, and are left out.")
    coupling: Borders | Domain | None = None
    if options.coupling == NTC:
        coupling = borders = Borders(n, zone, options.share, draft)
        gone = gone.union(_on_borders(ends, borders.derive(options.capacities, options.ignore)))
        links.loc[ends.index, "p_nom"] = (
            links.p_nom[ends.index] * options.share if options.share else 0.0
        )
        named = [
            attributes.flag(attributes.active(n, kind), "contingency").any() for kind in PASSIVE
        ]
        if options.branch_outages or any(named):
            draft.notices.append("Transfer capacities take no account of outages.")
    elif any(len(attributes.active(n, kind)) for kind in PASSIVE):
        chosen = {each.name: getattr(options, each.name) for each in fields(DomainOptions)}
        coupling = Domain(n, zone, DomainOptions(**chosen), draft)
        coupling.derive()

    restate_limits(n, gone, coupling, draft)
    n.remove("Link", gone)
    for kind in PASSIVE:
        n.remove(kind, n.c[kind].static.index)


def _on_borders(ends: pd.DataFrame, borders: list[Border]) -> pd.Index:
    on = [way in borders or way[::-1] in borders for way in zip(ends.bus0, ends.bus1)]
    return ends.index[np.array(on, bool)]


def _regroup_requirements(n: pypsa.Network, zone: pd.Series, places: pd.Series) -> None:
    """A reserve region keeps its providers, also where it is only part of a bidding zone."""
    rows, buses = terms.Rows(n, terms.REQUIREMENT, []), n.c["Bus"].static
    region = attributes.text(buses, terms.ZONE)
    merged = zone.reindex(buses.index).fillna(buses.index.to_series())
    table = n.c[terms.TABLE].static
    lists = (rows.lists(attribute) for attribute in ("zones", "buses", "components"))
    for row, zones, named, components in zip(rows.static.index, *lists):
        if not zones and not named:
            continue
        inside = pd.Series(buses.index.isin(named) | np.isin(region, zones), buses.index)
        whole = inside.groupby(merged).transform("all")
        components += list(places.index[places.isin(buses.index[inside & ~whole])].unique())
        cells = {
            "zones": "",
            "buses": terms.as_cell(merged[whole].unique()),
            "components": terms.as_cell(components),
        }
        if not any(cells.values()):  # With no place named, all would count.
            cells["products"] = "[]"
        for attribute, cell in cells.items():
            table[attribute] = np.where(table.index == row, cell, attributes.text(table, attribute))


def _merge_buses(n: pypsa.Network, zone: pd.Series, draft: Draft) -> None:
    buses = n.c["Bus"].static
    others = buses.index.difference(zone.index).intersection(participant_groups.priced_buses(n))
    if len(others):
        draft.notices.append(f"The buses {listed(others)} are outside the grid, and stay apart.")
    has_places = buses.x.any() or buses.y.any()
    for name, members in buses.loc[zone.index].groupby(zone, sort=False):
        places = members[["x", "y"]].round(3).drop_duplicates()
        shown = places.iloc[:: -(-len(places) // MOST_POINTS)].to_numpy().tolist()
        points = {zoning.POINTS: json.dumps(shown, separators=(",", ":"))} if has_places else {}
        centre = {"x": members.x.mean(), "y": members.y.mean()}
        draft.add("Bus", name, carrier=members.carrier.mode()[0], zone=name, **centre, **points)
    for component in n.components:
        for column in component.static.columns:
            if re.fullmatch(r"bus\d*", str(column)):
                at = component.static[column]
                component.static[column] = at.mask(at.isin(zone.index), at.map(zone))
    n.remove("Bus", zone.index)


def _forget_solution(n: pypsa.Network) -> None:
    """Else the nodal dispatch would be priced as the zonal market's."""
    internals.mark_unsolved(n)
    n.remove("SubNetwork", n.c["SubNetwork"].static.index)
    for component in n.components:
        outputs = component.defaults.index[component.defaults.status == "Output"]
        for name in [name for name in component.dynamic if name in outputs]:
            component.dynamic[name] = component.dynamic[name].iloc[:, :0]
