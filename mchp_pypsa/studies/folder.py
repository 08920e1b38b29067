"""A study's folder: what it is a study of, and each day's files."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.settlement.upgrade import (
    check_version,
    must_be_priced_again,
    upgraded,
    upgraded_identity,
)
from mchp_pypsa.settlement.variables import FORMAT_VERSION
from mchp_pypsa.tables import files

MANIFEST = "study.json"
CLEARED, PRICED = ".cleared.nc", ".nc"


def saved_identity(path: Path) -> dict[str, Any]:
    """What the folder holds a study of, if it holds one."""
    if not (manifest := path / MANIFEST).is_file():
        return {}
    try:
        saved = dict(json.loads(manifest.read_text("utf-8")))
    except (ValueError, TypeError):
        raise InputError(f"{manifest}: is damaged.") from None
    check_version(saved.get("format_version", FORMAT_VERSION), manifest)
    return saved


class Folder:
    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        """Refuses a folder that holds anything but a study of the same inputs and options."""
        self.path = path
        manifest = path / MANIFEST
        identity = json.loads(
            json.dumps({"format_version": FORMAT_VERSION, **identity}, default=str)
        )
        self._numbers = {name: k for k, name in enumerate(identity["scenarios"])}
        if manifest.is_file():
            saved = upgraded_identity(saved_identity(path), identity)
            if changed := [key for key, value in identity.items() if saved.get(key) != value]:
                raise self.of_another_study(listed(changed))
            self._numbers = {name: k for k, name in enumerate(saved["scenarios"])}
            return
        if path.is_file() or any(not each.name.startswith(".mchp-") for each in path.glob("*")):
            raise InputError(f"{path}: holds other files. Name a new or empty folder.")
        with files.replacing(manifest) as scratch:
            scratch.write_text(json.dumps(identity, indent=1), "utf-8")

    def of_another_study(self, changed: str) -> InputError:
        return InputError(
            f"{self.path}: holds a study of other inputs or options. What changed: {changed}. Use "
            "a new folder."
        )

    def file(self, scenario: str, day: int, kind: str) -> Path:
        """Numbered, since a scenario's name may be any text."""
        return self.path / "days" / f"{self._numbers[scenario]:03}-{day:04}{kind}"

    def has(self, scenario: str, day: int, kind: str, fingerprint: str) -> bool:
        """Whether the day was saved, from the state that it now starts in."""
        try:
            with xr.open_dataset(self.file(scenario, day, kind), decode_cf=False) as saved:
                is_whole = "failure" not in saved.attrs and not must_be_priced_again(saved)
                return saved.attrs.get("day_inputs") == fingerprint and is_whole
        except (OSError, ValueError):
            return False

    def load(self, scenario: str, day: int, kind: str) -> xr.Dataset:
        return upgraded(xr.load_dataset(self.file(scenario, day, kind)))

    def save(self, scenario: str, day: int, kind: str, fingerprint: str, data: xr.Dataset) -> None:
        path = self.file(scenario, day, kind)
        if kind == CLEARED:  # prices of an earlier dispatch no longer hold
            self.discard(scenario, day)
        with files.replacing(path) as scratch:
            data.assign_attrs(day_inputs=fingerprint).to_netcdf(scratch)

    def discard(self, scenario: str, day: int) -> None:
        self.file(scenario, day, PRICED).unlink(missing_ok=True)
