"""Finding what a user names."""

from typing import Any

import pandas as pd

from mchp_pypsa.errors import InputError, unknown


def position(labels: pd.Index, kind: str, name: Any) -> int:
    """Where a label is, also when it comes as text from a command line."""
    texts = [str(label) for label in labels]
    wanted = str(name)
    if isinstance(labels, pd.DatetimeIndex) and wanted not in texts:
        wanted = str(pd.to_datetime(wanted, errors="coerce", format="ISO8601"))
    if wanted not in texts:
        raise unknown(kind, name, texts)
    return texts.index(wanted)


def participant_number(labels: pd.Index, name: str) -> int:
    """By its label, such as `Generator:gas`, or by its name where that is unique."""
    found = [k for k, label in enumerate(labels) if label == name]
    found = found or [k for k, label in enumerate(labels) if label.split(":", 1)[1] == name]
    if len(found) > 1:
        raise InputError(f"'{name}' could be {' or '.join(labels[found])}.")
    if not found:
        raise unknown("participant", name, labels)
    return found[0]
