"""A study's folder: what it is a study of, and each day's files."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.settlement.variables import FORMAT_VERSION
from mchp_pypsa.tables import files

MANIFEST = "study.json"
CLEARED, PRICED = ".cleared.nc", ".nc"


def _was(option: str, now: Any) -> Any:
    """An option that an earlier release lacked was off. Its default gap goes on as today's."""
    if option == "gap_beside_uplift" or not now:
        return now
    return {"solver_name": "highs", "penalties": "allowed"}.get(option)


def lacks(path: Path, option: str) -> bool:
    """Whether the folder holds a study that was begun by a release without this option."""
    try:
        return option not in json.loads((path / MANIFEST).read_text("utf-8"))
    except (OSError, ValueError, TypeError):
        return False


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
            try:
                saved = json.loads(manifest.read_text("utf-8"))
            except ValueError:
                raise InputError(f"{manifest}: is damaged.") from None
            if changed := [
                key for key, value in identity.items() if saved.get(key, _was(key, value)) != value
            ]:
                raise InputError(
                    f"{path}: holds a study of other inputs or options. What changed: "
                    f"{listed(changed)}. Use a new folder."
                )
            self._numbers = {name: k for k, name in enumerate(saved["scenarios"])}
            return
        if path.is_file() or any(not each.name.startswith(".mchp-") for each in path.glob("*")):
            raise InputError(f"{path}: holds other files. Name a new or empty folder.")
        path.mkdir(parents=True, exist_ok=True)
        with files.replacing(manifest) as scratch:
            scratch.write_text(json.dumps(identity, indent=1), "utf-8")

    def file(self, scenario: str, day: int, kind: str) -> Path:
        """Numbered, since a scenario's name may be any text."""
        return self.path / "days" / f"{self._numbers[scenario]:03}-{day:04}{kind}"

    def has(self, scenario: str, day: int, kind: str, fingerprint: str) -> bool:
        """Whether the day was saved, from the state that it now starts in."""
        try:
            with xr.open_dataset(self.file(scenario, day, kind), decode_cf=False) as saved:
                return saved.attrs.get("day_inputs") == fingerprint and "failure" not in saved.attrs
        except (OSError, ValueError):
            return False

    def load(self, scenario: str, day: int, kind: str) -> xr.Dataset:
        return xr.load_dataset(self.file(scenario, day, kind))

    def save(self, scenario: str, day: int, kind: str, fingerprint: str, data: xr.Dataset) -> None:
        path = self.file(scenario, day, kind)
        path.parent.mkdir(exist_ok=True)
        if kind == CLEARED:  # prices of an earlier dispatch no longer hold
            self.discard(scenario, day)
        with files.replacing(path) as scratch:
            data.assign_attrs(day_inputs=fingerprint).to_netcdf(scratch)

    def discard(self, scenario: str, day: int) -> None:
        self.file(scenario, day, PRICED).unlink(missing_ok=True)
