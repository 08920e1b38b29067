"""Opening a netCDF file without holding on to it."""

from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.tables import files

MOST_BYTES = 32 * files.MOST_BYTES  # of arrays, after decompression


def load(path: Path, limited: bool = True, **decoding: Any) -> xr.Dataset:
    """From a copy in memory: HDF5 can crash on a file that the process already has open."""
    check_size(path, path.stat().st_size * limited)
    try:
        with netCDF4.Dataset("in memory", memory=path.read_bytes()) as file:
            store = xr.backends.NetCDF4DataStore(file)
            header = xr.open_dataset(store, create_default_indexes=False, **decoding)
            check_size(path, header.nbytes * limited)
            dataset = xr.open_dataset(store, **decoding).load()
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"{path}: not a netCDF file, or a damaged one.") from None
    dataset.set_close(None)
    return dataset


def check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path}: its arrays pass the limit of {MOST_BYTES // 2**30} GB.")
