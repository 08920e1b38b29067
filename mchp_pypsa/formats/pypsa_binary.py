"""PyPSA's netCDF and HDF5 files."""

from pathlib import Path
from typing import Any

import pandas as pd
import pypsa
import xarray as xr
from pypsa.network.io import _ImporterHDF5, _ImporterNetCDF

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formats import files

MOST_BYTES = 32 * files.MOST_BYTES  # of arrays, after decompression


def read_netcdf(path: Path) -> pypsa.Network:
    """PyPSA netCDF file."""
    try:
        with xr.open_dataset(path, create_default_indexes=False) as header:
            size, is_result = header.nbytes, "rule" in header.dims and "price" in header
    except (OSError, ValueError):
        raise InputError(f"{path}: not a netCDF file, or a damaged one.") from None
    if is_result:
        raise InputError(f"{path}: holds a result, not a network.")
    _check_size(path, size)
    return _imported(path, _ImporterNetCDF(path))


def read_hdf5(path: Path) -> pypsa.Network:
    """PyPSA HDF5 file."""
    import tables  # here, so that other formats do not wait for it

    try:
        with tables.open_file(path) as file:
            size = sum(int(leaf.size_in_memory) for leaf in file.walk_nodes("/", "Leaf"))
    except tables.HDF5ExtError:
        raise InputError(f"{path}: not an HDF5 file, or a damaged one.") from None
    _check_size(path, size)
    return _imported(path, _ImporterHDF5(path))


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path}: its arrays pass the limit of {MOST_BYTES // 2**30} GB.")


def _imported(path: Path, importer: Any) -> pypsa.Network:
    n, get_static = pypsa.Network(), importer.get_static
    components = {n.c[name].list_name: n.c[name] for name in n.all_components}

    def checked(list_name: str, *index_name: str) -> pd.DataFrame | None:
        """PyPSA would replace NaN by the default without a word."""
        table, component = get_static(list_name, *index_name), components.get(list_name)
        if table is None or component is None or component.name in n.standard_type_components:
            return table
        if table.index.has_duplicates:
            repeated = listed(table.index[table.index.duplicated()])
            raise InputError(f"{path}: repeats the {component.name} name {repeated}.")
        defaults = component.defaults
        inputs = defaults[
            defaults.typ.isin([float]) & (defaults.status != "Output")
        ].default.dropna()
        for attribute in table.columns.intersection(inputs.index).difference(["x", "y"]):
            unused_port = attribute[-1].isdigit()
            if table[attribute].isna().any() and not unused_port:
                names = listed(table.index[table[attribute].isna()])
                raise InputError(f"{path}: {component.name} {names}: {attribute} is NaN.")
        return table

    importer.get_static = checked
    with importer:
        n._import_from_importer(importer, basename=path.name)
    if n.c["Bus"].static.empty:
        raise InputError(f"{path}: not a PyPSA network, or one without buses.")
    return n
