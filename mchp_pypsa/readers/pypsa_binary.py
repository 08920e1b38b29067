"""PyPSA's netCDF and HDF5 files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.readers import gaps
from mchp_pypsa.readers.draft import note
from mchp_pypsa.readers.pypsa_version import version_notices
from mchp_pypsa.tables import netcdf, records


def read_netcdf(path: Path, *, ignore: Sequence[str] = ()) -> pypsa.Network:
    """PyPSA netCDF file."""
    dataset = netcdf.load(path)
    if "rule" in dataset.dims and "price" in dataset:
        raise InputError(f"{path}: holds a result, not a network.")
    return _imported(path, internals.NetcdfImporter(dataset), ignore)


def read_hdf5(path: Path, *, ignore: Sequence[str] = ()) -> pypsa.Network:
    """PyPSA HDF5 file."""
    import tables  # here, so that other formats do not wait for it

    try:
        with tables.open_file(path) as file:
            size = sum(int(leaf.size_in_memory) for leaf in file.walk_nodes("/", "Leaf"))
    except tables.HDF5ExtError:
        raise InputError(f"{path}: not an HDF5 file, or a damaged one.") from None
    netcdf.check_size(path, size)
    return _imported(path, internals.Hdf5Importer(path), ignore)


def _imported(path: Path, importer: Any, ignore: Sequence[str]) -> pypsa.Network:
    n = pypsa.Network()
    get_static = importer.get_static
    components = {n.c[name].list_name: n.c[name] for name in n.all_components}
    missing: gaps.Gaps = {}

    def checked(list_name: str, *index_name: str) -> pd.DataFrame | None:
        table = get_static(list_name, *index_name)
        component = components.get(list_name)
        if table is None or component is None or component.name in n.standard_type_components:
            return table
        if table.index.has_duplicates:
            repeated = listed(table.index[table.index.duplicated()])
            raise InputError(f"{path}: repeats the {component.name} name {repeated}.")
        for attribute in table.columns[table.isna().any()]:
            if component.defaults.typ.get(attribute) is float:
                missing[component.name, attribute] = table.index[table[attribute].isna()]
        return table

    importer.get_static = checked
    with importer:
        if records.is_too_deep(json.dumps(importer.get_meta(), default=str)):
            raise InputError(f"{path}: its meta nests deeper than {records.MOST_DEPTH} levels.")
        written_by = (importer.get_attributes() or {}).get("pypsa_version")
        notices = version_notices(path, written_by, ignore)
        internals.import_with(n, importer, path.name)
    if n.c["Bus"].static.empty:
        raise InputError(f"{path}: not a PyPSA network, or one without buses.")
    if not n.has_scenarios:
        note(n, path, notices + gaps.notices(n, path, missing))
    return n
