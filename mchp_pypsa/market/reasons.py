"""The ways in which a schedule can be out of a central dispatch's reach."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

LOAD, RESERVE = "load", "reserve requirement"  # what can hold a participant back, beside a limit


class Reason(IntEnum):
    NONE = 0
    BALANCE = 1
    GRID = 2
    UNECONOMIC = 3
    UNKNOWN = 4
    PENALTY = 5


IN_WORDS = {
    Reason.BALANCE: "No feasible dispatch has it: the rest of the market cannot match its volumes.",
    Reason.GRID: "No feasible dispatch has it: the grid cannot carry it.",
    Reason.UNECONOMIC: (
        "Feasible dispatches have it, but each gains by cutting volumes or switching units off, "
        "so no central dispatch would keep it."
    ),
    Reason.UNKNOWN: "No witness has it. The cause was not found.",
    Reason.PENALTY: "It sheds more load than was cleared, and a penalty is no opportunity.",
}


class HeldBack(NamedTuple):
    """One limit that keeps a participant from a schedule. Power is its net injection."""

    block: int
    snapshot: int
    mw: float  # as far as it can go toward the schedule
    own_mw: float  # as far as its own constraints let it go that way
    by: str  # a branch or a constraint, or `LOAD` or `RESERVE`
    outage: str  # the branch after whose loss that limit binds, or empty


def in_words(snapshot: object, mw: float, own_mw: float, limits: Sequence[tuple[str, str]]) -> str:
    """`limits` are the `by` and `outage` of each cause. Power is in MW."""
    names = [
        f"the {by}" if by in (LOAD, RESERVE) else f"{by} after the loss of {lost}" if lost else by
        for by, lost in limits
    ]
    mw, own_mw = round(mw, 4), round(own_mw, 4)
    if abs(own_mw) > abs(mw) and mw * own_mw >= 0:
        verb, whole = ("deliver", "that it has") if own_mw > 0 else ("take", "that it would buy")
        amount = f"could {verb} only {abs(mw):,.6g} MW of the {abs(own_mw):,.6g} MW {whole}"
    else:
        amount = f"must {'deliver' if mw > 0 else 'take'} at least {abs(mw):,.6g} MW"
    return f"In snapshot {snapshot} it {amount}, because of {' and '.join(names)}."
