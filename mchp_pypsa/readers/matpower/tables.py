"""The tables of a MATPOWER case file, version 1 or 2, with their columns named as MATPOWER does."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.matpower.matlab import Unreadable, Workspace, statements
from mchp_pypsa.tables import files

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN "
    "QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT "
    "LOSS0 LOSS1",
}
# The columns that a DC optimal power flow reads. All others may hold anything, or be absent.
NEEDED = {
    "bus": "BUS_I BUS_TYPE PD GS BASE_KV",
    "gen": "GEN_BUS GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X RATE_A RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PMIN PMAX LOSS0 LOSS1",
}
MAY_BE_ENDLESS = ("PMAX", "PMIN", "RATE_A", "RATE_C")
NUMBERS = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4, "PW_LINEAR": 1, "POLYNOMIAL": 2} | {
    name: k + 1
    for table in ("bus", "gen", "branch", "gencost")
    for k, name in enumerate(COLUMNS[table].split())
}
# What each of MATPOWER's idx_ functions returns, in order.
INDEX_FUNCTIONS = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_cost": [1, 2, *range(1, 6)],
}
ADVICE = "Load the case in MATPOWER and write it again with savecase."


class CaseFile:
    """`fields` holds each field of the case by its name in lower case. Text and cells are empty."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._workspace = Workspace()
        self._labels: dict[str, Array] = {}
        self._versions: dict[str, str] = {}  # by the name that was assigned one
        struct = self._evaluate(files.read_text(path, "latin_1"))
        given = self._labels | self._workspace.values
        self.fields = {
            name.removeprefix(struct).lower(): value
            for name, value in given.items()
            if name.startswith(struct) and (struct or name.lower() in (*COLUMNS, "basemva"))
        }
        self.version = self._versions.get(f"{struct}version".lower(), "2" if struct else "1")
        if "bus" not in self.fields:
            raise InputError(f"{path}: not a MATPOWER case, since it sets no mpc.bus.")

    def matrix(self, name: str, optional: bool = False) -> Array:
        if name.lower() not in self.fields and not optional:
            raise InputError(f"{self.path}: mpc.{name} is missing.")
        return self.fields.get(name.lower(), np.empty((0, 0)))

    def table(self, name: str) -> pd.DataFrame:
        """Rows are numbered from 1. An absent column is NaN."""
        matrix = self.matrix(name, name in ("branch", "dcline"))
        columns = COLUMNS[name].split()
        ragged = np.isnan(matrix[:, -1:]).any(axis=1)
        if ragged.any() and not ragged.all():
            row = 1 + np.argmax(ragged != (ragged.mean() > 0.5))
            raise InputError(
                f"{self.path}: row {row} of mpc.{name} differs in length from the rest."
            )
        if self.version == "1":  # where results come straight after the columns of that version
            matrix = matrix[:, : {"gen": 10, "branch": 11}.get(name)]
        table = pd.DataFrame(matrix[:, : len(columns)], 1 + np.arange(len(matrix)))
        table = table.reindex(columns=range(len(columns))).set_axis(columns, axis=1)
        for column in NEEDED[name].split():
            bad = table[column].isna() | (np.isinf(table[column]) & (column not in MAY_BE_ENDLESS))
            for row in table.index[bad]:
                raise InputError(f"{self.path}: row {row} of mpc.{name} has no usable {column}.")
        return table

    def _evaluate(self, text: str) -> str:
        """Returns the prefix of the case's fields, which version 1 does not have."""
        skipping, returned = 0, ""
        for statement in statements(text):
            word = re.match(r"\w*", statement)[0].lower()  # type: ignore[index]
            try:
                if skipping:  # within an `if` that does not hold
                    if word.startswith("else") and skipping == 1:
                        raise Unreadable("it has an else")
                    skipping += (word in ("if", "for", "while", "switch", "try")) - (
                        word[:3] == "end"
                    )
                elif word == "function":
                    returned = returned or "".join(re.findall(r"^\w+\s+(\w+)\s*=", statement))
                elif word == "if":
                    condition = self._workspace.evaluate(statement[2:])
                    skipping = int(not (condition.size and condition.all()))
                elif word == "return":
                    break
                elif statement.lower() not in ("end", "endif", "endfunction"):
                    self._assign(statement)
            except Unreadable as error:
                shown = " ".join(statement.split())[:60]
                raise InputError(
                    f"{self.path}: holds code that is not run here: '{shown}': {error}. {ADVICE}"
                ) from None
        structs = [name[:-3] for name in self._workspace.values if name.lower().endswith(".bus")]
        return f"{returned}." if f"{returned}." in structs else next(iter(structs), "")

    def _assign(self, statement: str) -> None:
        values = self._workspace.values
        target, equals, source = (part.strip() for part in statement.partition("="))
        if target.lower().endswith(".version"):
            self._versions[target.lower()] = source.strip("'\" ")
        if statement == "define_constants":
            values |= {name: np.full((1, 1), float(value)) for name, value in NUMBERS.items()}
        elif not equals:
            raise Unreadable("it is no assignment")
        elif source.removesuffix("()") in INDEX_FUNCTIONS:
            numbers = INDEX_FUNCTIONS[source.removesuffix("()")]
            for name, number in zip(re.findall(r"[\w~]+", target), numbers):
                values[name] = np.full((1, 1), float(number))
        elif re.fullmatch(r"'\w*'|\{.*\}'?|struct(\(\))?", source, re.S) and "(" not in target:
            self._labels[target] = np.empty((0, 0))
            values.pop(target, None)
        else:
            self._workspace.assign(target, source)
