"""Auditing a joined study: each day against the network in the state that the day before left."""

import json
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pypsa
import xarray as xr

from mchp_pypsa.audit.check import Check
from mchp_pypsa.audit.market import audit_market
from mchp_pypsa.audit.money import audit_positions, positions_again
from mchp_pypsa.built_market import build_market, saved_options
from mchp_pypsa.errors import InputError, MarketWarning, listed
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.formulation.network.horizon import without_period
from mchp_pypsa.formulation.network.participant_groups import traders_and_branches
from mchp_pypsa.later.earlier import LaterOptions, stored_positions
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.runtime.progress import report, stage
from mchp_pypsa.settlement.result_files import PROOFS
from mchp_pypsa.studies import scenarios as scenario_changes
from mchp_pypsa.studies.days import Days
from mchp_pypsa.studies.folder import CLEARED, PRICED, Folder, saved_identity

OF_THE_WHOLE = ("month", "earlier_day", "party", "binding", "held_back")
NO_PROOFS = (
    "The study's folder is not at hand. Its days' files hold the proofs of the lower bounds, which "
    "are therefore not checked."
)


def audit_study(
    n: pypsa.Network,
    study: xr.Dataset,
    scenarios: Any,
    zoning: Mapping[str, Any],
    after: Any,
    extra: ExtraFunctionality | None,
    seconds: float,
) -> list[Check]:
    """One check for each subject, which names the days on which it fails."""
    identity, options = (json.loads(study.attrs[name]) for name in ("options", "day_options"))
    n = without_period(n)[0]
    of_model = {name: options[name] for name in ("branch_outages", "ignore")}
    changes = scenario_changes.changes(n, scenarios, {**zoning, **of_model})
    names = (
        list(np.ravel(study["scenario"])) if "scenario" in study.coords else identity["scenarios"]
    )
    if lacking := [name for name in names if name not in changes]:
        raise InputError(
            f"The study has the scenarios {listed(lacking)}. Give them as it was given them, with "
            "scenarios (--scenarios)."
        )
    if (folder := _folder(study)) is None:
        warnings.warn(NO_PROOFS, MarketWarning, stacklevel=3)

    failures: dict[str, list[str]] = {}
    for name in names:
        network = without_period(scenario_changes.applied(n, name, changes[name]))[0]
        same = fingerprint(network) == identity["scenarios"][name]
        found = [("", Check("the network is the one that was priced", same))]
        if same:
            part = study.sel(scenario=name) if "scenario" in study.dims else study
            found += _Scenario(name, part, folder, extra, seconds).audit(network, after)
        for day, check in found:
            where = [f"scenario '{name}'" if len(names) > 1 else "", day, check.detail]
            failed = failures.setdefault(check.subject, [])
            failed += [] if check.passed else [", ".join(filter(None, where))]
    return [Check(subject, not each, "; ".join(each[:3])) for subject, each in failures.items()]


def _folder(study: xr.Dataset) -> Folder | None:
    """That from which it was opened, if it is still there."""
    if "source" not in study.encoding:
        return None
    path = Path(study.encoding["source"]).parent
    saved = saved_identity(path)
    is_ours = saved.get("scenarios") == json.loads(study.attrs["options"])["scenarios"]
    if not is_ours or not (path / "days").is_dir():
        return None
    return Folder(path, {"scenarios": saved["scenarios"]})


class _Scenario:
    def __init__(
        self,
        name: str,
        study: xr.Dataset,
        folder: Folder | None,
        extra: ExtraFunctionality | None,
        seconds: float,
    ) -> None:
        self._name, self._folder, self._extra, self._seconds = name, folder, extra, seconds
        self._identity = json.loads(study.attrs["options"])
        study = study.drop_dims(OF_THE_WHOLE, errors="ignore")
        self._study = study.assign_attrs(options=study.attrs["day_options"])

    def audit(self, n: pypsa.Network, after: Any) -> Iterator[tuple[str, Check]]:
        horizon, options = self._identity["horizon"], json.loads(self._study.attrs["options"])
        follows = None
        if "after" in options:
            follows = partial(self._positions, after=after), LaterOptions(**options["after"])
        traders = traders_and_branches(n)[0]
        days = Days(n, horizon, self._identity["lookahead"], options["ignore"], follows=follows)
        if (days.count, len(n.snapshots)) != (
            self._study.sizes["day"],
            self._study.sizes["snapshot"],
        ):
            raise InputError("Some of the study's days are left out. Audit the whole of it.")
        for day in range(days.count):
            snapshots = slice(day * horizon, (day + 1) * horizon)
            result = _present(self._study.isel(day=day, snapshot=snapshots).load())
            if "dispatch" not in result:
                days.move_on(day, self._saved(day, CLEARED))
                continue
            labels = result.indexes["participant"]
            cleared = result.isel(
                participant=labels.isin(traders) | labels.str.startswith("Participant:")
            )
            with stage("audit", day=day):
                report(f"{day} of {days.count} days done")
                priced = days.to_price(day, cleared)
                for check in self._audit_day(priced, result, day):
                    yield f"day {day}", check
                if after is not None and (window := days.window(day, priced)):
                    yield f"day {day}", audit_positions(n, result, window.positions)
            days.move_on(day, cleared)

    def _positions(self, n: pypsa.Network, after: Any) -> tuple[xr.Dataset, list[str]]:
        if after is not None:
            return positions_again(n, self._study, after, self._name), []
        if self._study["weighting"].isnull().any():
            raise InputError("A window of the study failed, so give the earlier result, as after.")
        return _present(stored_positions(self._study).drop_dims("day").load()), []

    def _audit_day(self, n: pypsa.Network, result: xr.Dataset, day: int) -> Iterator[Check]:
        if (saved := self._saved(day, PRICED)) is not None:
            proofs = [name for name in saved if set(saved[name].dims) & set(PROOFS[:2])]
            proof = saved[proofs].drop_vars("snapshot", errors="ignore")
            labels = [
                name for name in proof.coords if name in result.coords and name not in proof.dims
            ]
            result = result.merge(proof.drop_vars(labels), join="left", combine_attrs="override")
        with warnings.catch_warnings():  # The study has given its notices.
            warnings.simplefilter("ignore", MarketWarning)
            built = build_market(n, saved_options(result), self._extra, held=True, is_checked=True)
        has_proofs = self._folder is not None
        return audit_market(built, result, Clock(self._seconds), has_proofs)

    def _saved(self, day: int, kind: str) -> xr.Dataset | None:
        if self._folder is None or not self._folder.file(self._name, day, kind).is_file():
            return None
        return self._folder.load(self._name, day, kind)


def _present(part: xr.Dataset) -> xr.Dataset:
    """Without the variables and labels that only other days or scenarios have."""
    known = {
        name: ~np.isnan(part.variables[name].values)
        for name in part
        if part[name].dtype.kind == "f"
    }
    labels: dict[Any, Any] = {}
    for name, cells in known.items():
        for axis, dim in enumerate(part[name].dims):
            others = tuple(k for k in range(cells.ndim) if k != axis)
            labels[dim] = labels.get(dim, False) | cells.any(axis=others)
    absent = [name for name, cells in known.items() if cells.size and not cells.any()]
    part = part.drop_vars(
        [name for name in absent if not {"branch", "offer"} & set(part[name].dims)]
    )
    if not np.any(labels.get("requirement", True)):  # as on a day that requires no reserve
        part = part.drop_dims(["requirement", "offer"], errors="ignore")
    return part.isel(
        {dim: has for dim, has in labels.items() if dim != "snapshot"}, missing_dims="ignore"
    )
