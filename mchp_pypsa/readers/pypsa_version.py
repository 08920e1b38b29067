"""Files from a later PyPSA, which the installed one imports without what it does not know."""

import re
from collections.abc import Sequence
from pathlib import Path

import pypsa

from mchp_pypsa.errors import InputError, if_meant


def version_notices(path: Path, written_by: object, ignore: Sequence[str]) -> list[str]:
    """Raises InputError for a later minor release, unless `ignore` names `pypsa_version`."""
    # A spreadsheet may have made a number or a date of it, which then says nothing.
    found = [re.match(r"(\d)\.(\d+)\.\d", str(each)) for each in (written_by, pypsa.__version__)]
    theirs, ours = ([*map(int, match.groups())] if match else [] for match in found)
    if theirs <= ours:
        return []
    cause = f"was written by PyPSA {written_by}, and may hold what {pypsa.__version__} leaves out."
    if "pypsa_version" not in ignore:
        raise InputError(f"{path}: {cause} {if_meant('pypsa_version')}")
    return [f"It {cause}"]
