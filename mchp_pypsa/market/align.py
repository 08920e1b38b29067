"""Users' labelled tables as plain arrays."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.arrays import Array


def aligned(
    table: Any, what: str, fill: float | None = None, complete: bool = False, **axes: pd.Index
) -> Array:
    """The table in the order of the axes, matched by label where it has labels.

    Without `fill`, every label must be there and every value finite. With `complete`, every label
    must be there in any case.
    """
    dims = list(axes)
    shape = tuple(len(index) for index in axes.values())
    if isinstance(table, xr.DataArray) and len(dims) > 2:  # more than pandas can label
        middle, *rest = dims[1:]
        parts = table.indexes[middle].get_indexer(axes[middle])
        if (parts < 0).any():
            raise InputError(f"{what} lack the {middle} {listed(axes[middle][parts < 0])}.")
        others = {dim: axes[dim] for dim in (dims[0], *rest)}
        tables = [aligned(table.isel({middle: k}), what, fill, **others) for k in parts]
        return np.stack(tables, axis=1)
    if isinstance(table, xr.DataArray):
        table = _by_name(table, dims, what)
    if isinstance(table, pd.DataFrame | pd.Series) and table.ndim == len(dims):
        for axis, (dim, labels) in enumerate(axes.items()):
            table = _reindexed(table, axis, dim, labels, what, complete or fill is None)
    try:
        values = np.array(table, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers by {' and '.join(dims)}.") from None
    if values.shape != shape:
        by = " and ".join(f"{len(axes[dim])} {dim}(s)" for dim in dims)
        raise InputError(f"{what} must have the shape {shape}, for {by}, not {values.shape}.")
    if fill is not None:
        return np.where(np.isnan(values), fill, values)
    for at in np.argwhere(~np.isfinite(values)):
        place = ", ".join(f"{dim} '{axes[dim][k]}'" for dim, k in zip(dims, at))
        value = "NaN" if np.isnan(values[tuple(at)]) else "infinite"
        raise InputError(f"{what} must be finite, but the value at {place} is {value}.")
    return values


def _by_name(table: xr.DataArray, dims: list[str], what: str) -> Any:
    table = table.squeeze([d for d in table.dims if d == "rule" and table.sizes[d] == 1], drop=True)
    if "name" in table.dims and dims[-1] not in table.dims:
        table = table.rename(name=dims[-1])  # PyPSA's word for any component
    if set(table.dims) != set(dims):
        raise InputError(f"{what} must have the shape ({', '.join(dims)}), not {table.dims}.")
    table = table.transpose(*dims)
    return table.to_pandas() if all(dim in table.indexes for dim in dims) else table.values


def _reindexed(table: Any, axis: int, dim: str, labels: pd.Index, what: str, complete: bool) -> Any:
    given = table.axes[axis]
    if given.has_duplicates:
        raise InputError(f"{what} repeat the {dim} {listed(given[given.duplicated()])}.")
    if not given.isin(labels).all() and given.astype(str).isin(labels.astype(str)).all():
        given, labels = given.astype(str), labels.astype(str)
    if len(extra := given[~given.isin(labels)]):
        raise InputError(f"{what} name an unknown {dim}: {listed(extra)}.")
    if complete and len(missing := labels[~labels.isin(given)]):
        raise InputError(f"{what} have the wrong shape: they lack the {dim} {listed(missing)}.")
    return table.set_axis(given, axis=axis).reindex(labels, axis=axis)
