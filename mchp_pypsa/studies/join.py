"""Joining the days into one file, a day at a time so that memory stays flat."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.settlement.result_files import PROOFS
from mchp_pypsa.settlement.variables import STAGES, stage_times
from mchp_pypsa.studies.folder import PRICED, Folder
from mchp_pypsa.studies.notices import Notices
from mchp_pypsa.studies.periods import daily_make_whole, monthly_funding
from mchp_pypsa.tables import files

# Dimensions of varying length, and their variables. The proofs stay in the days' files.
LISTS = {"binding": ["binding_shadow_price"], "held_back": ["held_back_mw", "held_back_own_mw"]}
OF_RIGHTS = ("ftr_mw", "ftr_purchase_cost")  # the same every day
KEPT_BYTES = 2**27  # of days, from the first reading to the second: a file is slow to open


def join(
    folder: Folder,
    scenarios: list[str],
    snapshots: pd.Index,
    horizon: int,
    failures: dict[tuple[str, int], str],
    attributes: dict[str, Any],
) -> Path:
    """Time series run along `snapshot` and all else along `day`. A failed day is NaN."""
    times = snapshots.to_numpy() if snapshots.dtype.kind in "iufM" else snapshots.to_numpy(str)
    days = times[::horizon]
    several = len(scenarios) > 1

    kept = dict[tuple[int, int], xr.Dataset]()

    def results() -> Iterator[tuple[int, int, xr.Dataset]]:
        room = KEPT_BYTES
        for k, day in np.ndindex(len(scenarios), len(days)):
            if folder.file(scenarios[k], day, PRICED).is_file():
                if (result := kept.get((k, day))) is None:
                    result = folder.load(scenarios[k], day, PRICED)
                if (room := room - result.nbytes) > 0:
                    kept[k, day] = result
                yield k, day, result

    # Scenarios may differ in their participants, so the labels are gathered first.
    labels = xr.Dataset()
    templates = dict[Any, Any]()
    notices = Notices(attributes["notices"])
    lists = dict[str, list[xr.Dataset]]()
    rights = dict[str, Any]()
    stage_seconds = Counter[str]()
    for k, _, whole in results():
        stage_seconds.update(json.loads(whole.attrs.get(STAGES, "{}")))
        for dim in (dim for dim in LISTS if dim in whole.dims):
            names = {f"{dim}_scenario": (dim, np.full(whole.sizes[dim], scenarios[k]))}
            listed = whole[LISTS[dim]].drop_encoding().assign_coords(names if several else {})
            lists.setdefault(dim, []).append(listed)
        rights |= {name: whole[name].variable for name in OF_RIGHTS if name in whole}
        labels = _with_labels(labels, result := _by_day(whole))
        templates |= {name: (each.dims, each.dtype, each.attrs) for name, each in result.items()}
        notices.add(result.attrs["notices"].splitlines())
        attributes = {
            name: result.attrs[name] for name in ("format_version", "versions")
        } | attributes

    failure = np.array(
        [[failures.get((name, day), "") for day in range(len(days))] for name in scenarios]
    )
    about = {"units": "1", "long_name": "why the day has no result, or empty"}
    frame = labels.assign(failure=(("scenario", "day"), failure, about)).assign_coords(
        scenario=np.array(scenarios),
        day=days,
        snapshot=times,
        snapshot_day=("snapshot", days.repeat(horizon)[: len(times)]),
    )
    frame = frame if several else frame.isel(scenario=0, drop=True)
    frame = frame.assign(rights)
    for dim, parts in lists.items():
        frame = frame.merge(xr.concat(parts, dim))
    frame.attrs = attributes | {"notices": notices.text(), STAGES: stage_times(stage_seconds)}
    with files.replacing(folder.path / "study.nc") as scratch:
        frame.to_netcdf(scratch)
        with netCDF4.Dataset(scratch, "a") as joined:
            for name, (dims, dtype, attrs) in templates.items():
                dims = ("scenario",) * several + (dims if "snapshot" in dims else ("day", *dims))
                flag = dtype.kind == "b"
                made = joined.createVariable(
                    name, "i1" if flag else "f8", dims, fill_value=None if flag else np.nan
                )
                made.setncatts(attrs | ({"dtype": "bool"} if flag else {}))
                for k in range(made.shape[0]) if flag and made.size else ():
                    made[k] = 0
            for k, day, result in results():
                place = {
                    "scenario": k,
                    "day": day,
                    "snapshot": slice(day * horizon, (day + 1) * horizon),
                }
                _write(joined, _by_day(result), labels, place)
        if rights:
            with xr.open_dataset(scratch) as study:
                monthly = monthly_funding(study)
            monthly.to_netcdf(scratch, mode="a")
        if "hedge" in templates:
            with xr.open_dataset(scratch) as study:
                daily = daily_make_whole(study, horizon)
            daily.to_netcdf(scratch, mode="a")
    return folder.path / "study.nc"


def _by_day(result: xr.Dataset) -> xr.Dataset:
    varying = [*PROOFS, *LISTS]
    return result.drop_dims(varying, errors="ignore").drop_vars(OF_RIGHTS, errors="ignore")


def _labelled(result: xr.Dataset) -> list[str]:
    """The dimensions whose labels may differ between scenarios."""
    return [str(dim) for dim in result.indexes if dim != "snapshot"]


def _with_labels(labels: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    for dim in _labelled(result):
        new = result[dim].to_dataset(name="_").drop_vars("_")
        if dim in labels.dims:
            new = new.isel({dim: ~new.indexes[dim].isin(labels.indexes[dim])})
            if not new.sizes[dim]:
                continue
            new = xr.concat([labels[dim].to_dataset(name="_").drop_vars("_"), new], dim)
        labels = labels.drop_dims(dim, errors="ignore").merge(new.drop_encoding())
    return labels


def _write(joined: Any, result: xr.Dataset, labels: xr.Dataset, place: dict[str, Any]) -> None:
    flags = {name: False for name, each in result.items() if each.dtype.kind == "b"}
    present = {dim: labels[dim].values for dim in _labelled(result)}
    whole = result.reset_coords(drop=True).reindex(present, fill_value=flags)
    for name, each in whole.items():
        if each.size:
            at = tuple(place.get(dim, slice(None)) for dim in joined[name].dimensions)
            joined[name][at] = each.values.astype("i1" if name in flags else "f8")
