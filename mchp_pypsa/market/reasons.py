"""The ways in which a schedule can be out of a central dispatch's reach."""

from enum import IntEnum


class Reason(IntEnum):
    NONE = 0
    BALANCE = 1
    GRID = 2
    UNECONOMIC = 3
    UNKNOWN = 4


IN_WORDS = {
    Reason.BALANCE: "No feasible dispatch has it: the rest of the market cannot match its volumes.",
    Reason.GRID: "No feasible dispatch has it: the grid cannot carry it.",
    Reason.UNECONOMIC: (
        "Feasible dispatches have it, but each gains by cutting volumes or switching units off, "
        "so no central dispatch would keep it."
    ),
    Reason.UNKNOWN: "No witness has it. The cause was not found.",
}
