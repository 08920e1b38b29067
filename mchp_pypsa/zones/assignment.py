"""Which buses are merged, and into which zones."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed, unknown
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.providers import is_electric, of_the_system, stores_own_buses
from mchp_pypsa.tables import cells, files, sheets
from mchp_pypsa.tables.cells import Spelling


def zone_by_bus(n: pypsa.Network, zones: Any) -> pd.Series:
    """For the buses of the grid. The others stay as they are."""
    buses = grid_buses(n)
    given = by_bus(n, zones, "zones", "zone").reindex(buses)
    zone = pd.Series(attributes.text(given.to_frame("zone"), "zone"), buses, dtype=object)
    where = f" in '{zones}'" if isinstance(zones, str | os.PathLike) else ""
    if len(without := buses[zone.str.strip() == ""]):
        raise InputError(f"Bus {listed(without, 10)}: has no zone{where}.")
    alike = cells.look_alike(pd.Index(zone.unique()))
    if not alike.isin(buses).all():  # Buses that are their own zones are known to differ.
        raise InputError(
            f"The zones {listed(alike)}{where} differ only in letter case or spaces. Spell them "
            "alike, or give them other names."
        )
    if len(taken := n.c["Bus"].static.index.difference(buses).intersection(zone)):
        raise InputError(f"The zone {listed(taken)} has the name of a bus outside the grid.")
    return zone


def grid_buses(n: pypsa.Network) -> pd.Index:
    """All but those of other carriers, those inside a participant, and a Store's own."""
    buses = priced_buses(n)
    return buses[of_the_system(is_electric(n)[buses]) & ~buses.isin(stores_own_buses(n))]


def by_bus(n: pypsa.Network, given: Any, argument: str, column: str) -> pd.Series:
    """Values from a bus attribute, a mapping, or a file with the columns `bus` and `column`."""
    buses = n.c["Bus"].static
    if isinstance(given, str) and given in buses:
        return buses[given]
    if isinstance(given, Mapping | pd.Series):
        values = pd.Series(given, dtype=object).rename(index=cells.text)
    elif not isinstance(given, str | os.PathLike):
        raise InputError(f"{argument} must name a bus attribute or a file, or be a mapping by bus.")
    elif files.kind_of(Path(given)) in (*sheets.TEXT, *sheets.WORKBOOK):
        sheet = sheets.single_table(
            Path(given), ("bus", "name", column), Spelling(), files.MOST_BYTES_BY_BUS
        )
        read = sheet.names if column == "zone" else sheet.numbers
        names = sheets.respelt(sheet.names(sheet.need("bus", "name")), buses.index)
        values = pd.Series(read(sheet.need(column)), names)
        argument = str(given)
    else:
        own = buses.columns.difference(n.c["Bus"].defaults.index)
        raise unknown(f"bus attribute for {argument}:", given, [*own, "carrier"])
    if values.index.has_duplicates:
        raise InputError(
            f"{argument}: repeats the bus {listed(values.index[values.index.duplicated()])}."
        )
    for name in values.index.difference(buses.index):
        raise InputError(f"{argument}: {unknown('bus', name, buses.index)}")
    return values
