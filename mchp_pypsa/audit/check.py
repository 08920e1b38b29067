"""A finding of the audit."""

from collections.abc import Sequence
from dataclasses import dataclass

from mchp_pypsa.errors import listed


@dataclass(frozen=True)
class Check:
    """One finding of an audit. `detail` says what is wrong, if it has not passed."""

    subject: str
    passed: bool
    detail: str = ""


def none_differs(subject: str, wrong: Sequence[str]) -> Check:
    return Check(subject, not wrong, f"{listed(wrong, 12)} differ" if wrong else "")
