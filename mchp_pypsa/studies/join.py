"""Joining the days into one file, a day at a time so that memory stays flat."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import PluginError
from mchp_pypsa.pipeline import Request
from mchp_pypsa.settlement.money.bills import with_bills, without_bills
from mchp_pypsa.settlement.parties import with_groups
from mchp_pypsa.settlement.result_files import PROOFS
from mchp_pypsa.settlement.upgrade import FILLED_IN, filled_in
from mchp_pypsa.settlement.variables import STAGES, stage_times, with_inventory
from mchp_pypsa.studies.days import Labels
from mchp_pypsa.studies.folder import PRICED, Folder
from mchp_pypsa.studies.notices import Notices
from mchp_pypsa.studies.periods import monthly_funding
from mchp_pypsa.tables import files

# Dimensions of varying length, and their variables. The proofs stay in the days' files.
LISTS = {"binding": ["binding_shadow_price"], "held_back": ["held_back_mw", "held_back_own_mw"]}
OF_RIGHTS = ("ftr_mw", "ftr_purchase_cost")  # the same every day
OF_PARTIES = (
    *("participant_bus", "carrier", "owner", "zone"),
    *("payer_bus", "payer_carrier", "payer_owner", "payer_zone"),
)
KEPT_BYTES = 2**27  # of days, from the first reading to the second: a file is slow to open


def join(
    folder: Folder,
    by_scenario: dict[str, Labels],
    snapshots: pd.Index,
    horizon: int,
    failures: dict[tuple[str, int], str],
    attributes: dict[str, Any],
    request: Request,
) -> Path:
    """Time series run along `snapshot` and all else along `day`. A failed day is NaN."""
    times = snapshots.to_numpy() if snapshots.dtype.kind in "iufM" else snapshots.to_numpy(str)
    days = times[::horizon]
    scenarios = list(by_scenario)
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
    own_labels = [xr.Dataset() for _ in scenarios]
    estimates = set[str]()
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
        own_labels[k] = _with_labels(own_labels[k], result := _by_day(whole))
        estimates |= filled_in(result)
        templates |= {name: (each.dims, each.dtype, each.attrs) for name, each in result.items()}
        notices.add(result.attrs["notices"].splitlines())
        attributes = {
            name: result.attrs[name] for name in ("format_version", "versions")
        } | attributes
        attributes.setdefault("day_options", result.attrs["options"])  # for the audit

    own_labels = [
        with_groups(own, each.groups) if "payer" in own.dims else own
        for own, each in zip(own_labels, by_scenario.values())
    ]
    labels = reduce(_with_labels, own_labels, xr.Dataset())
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
    frame = frame.assign_coords(_differing(labels, own_labels))
    frame = frame if several else frame.isel(scenario=0, drop=True)
    if (operating_days := by_scenario[scenarios[0]].operating_days) is not None:
        frame = frame.assign_coords(operating_day=("snapshot", operating_days))
    frame = frame.assign(rights)
    for dim, parts in lists.items():
        frame = frame.merge(xr.concat(parts, dim))
    frame.attrs = attributes | {"notices": notices.text(), STAGES: stage_times(stage_seconds)}
    if estimates:
        frame.attrs[FILLED_IN] = json.dumps(sorted(estimates))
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
        _add_bills(scratch, request)
    return folder.path / "study.nc"


def _add_bills(path: Path, request: Request) -> None:
    """A day's file bills it alone. Here runs carry over, and windows make up operating days."""
    failure = ""
    with xr.open_dataset(path, decode_timedelta=False) as study:
        try:
            billed = with_bills(study, request.side_payments, request.charging)
        except PluginError as error:
            failure = f"{error} The study charges by the MWh instead."
            billed = with_bills(study, request.side_payments)
            billed.attrs["notices"] += f"\n{failure}"
        if "ftr" in study.dims:
            billed = billed.merge(monthly_funding(study))
        added = {name: each for name, each in billed.variables.items() if name not in study}
    xr.Dataset(added, attrs=with_inventory(billed).attrs).to_netcdf(path, mode="a")
    if failure:  # of every day, since none has the charges that were asked for
        with netCDF4.Dataset(path, "a") as joined:
            own = joined["failure"][:]
            joined["failure"][:] = np.where(own == "", failure, own)


def _differing(labels: xr.Dataset, own_labels: list[xr.Dataset]) -> dict[str, Any]:
    """Those that scenarios give otherwise, as a zonal one does the buses, are by scenario too."""
    found = {}
    for name in (name for name in OF_PARTIES if name in labels.coords):
        usual = labels[name].to_series()
        rows = [
            own[name].to_series().reindex(usual.index).fillna(usual)
            if name in own.coords
            else usual
            for own in own_labels
        ]
        if any((row != usual).any() for row in rows):
            found[name] = ("scenario", *labels[name].dims), np.array(rows, dtype=str)
    return found


def _by_day(result: xr.Dataset) -> xr.Dataset:
    varying = [*PROOFS, *LISTS]
    return (
        without_bills(result)
        .drop_dims(varying, errors="ignore")
        .drop_vars(OF_RIGHTS, errors="ignore")
    )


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
