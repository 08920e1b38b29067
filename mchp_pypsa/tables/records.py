"""JSON files, and objects in them whose fields are checked and accounted for."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import files
from mchp_pypsa.tables.cells import flag, key

MOST_DEPTH = 50
MOST_SNAPSHOTS = 200_000
REQUIRED: Any = object()


def load_json(path: Path, encoding: str | None = None) -> Any:
    text = files.read_text(path, encoding)
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]|\\.)*+"|[^][{}"]+', "", text).encode(), np.uint8)
    if np.where(np.isin(brackets, tuple(b"[{")), 1, -1).cumsum().max(initial=0) > MOST_DEPTH:
        raise InputError(f"{path}: nested deeper than the limit of {MOST_DEPTH} levels.")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in pairs:
            if name in fields:
                raise InputError(f"{path}: repeats the name '{name}'.")
            fields[name] = value
        return fields

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None


class Record:
    """A JSON object. Fields are found whatever their letter case."""

    def __init__(self, fields: Any, where: str, family: list["Record"] | None = None) -> None:
        if not isinstance(fields, dict):
            raise InputError(f"{where}: must be an object with named fields.")
        self.where, self._given = where, fields
        self._unread = {key(name): name for name in fields}
        self._fields = {key(name): value for name, value in fields.items() if value is not None}
        self._family = [] if family is None else family
        self._family.append(self)

    def has(self, name: str) -> bool:
        return key(name) in self._fields

    def error(self, name: str, cause: str) -> InputError:
        return InputError(f"{self.where}: '{name}' {cause}.")

    def raw(self, name: str, default: Any = REQUIRED) -> Any:
        self._unread.pop(key(name), None)
        value = self._fields.get(key(name), default)
        if value is REQUIRED:
            raise self.error(name, "is missing")
        return value

    def text(self, name: str, default: Any = REQUIRED) -> str:
        return str(self.raw(name, default)).strip()

    def number(self, name: str, default: Any = REQUIRED) -> float:
        values = self.numbers(name, default)
        if values.ndim:
            raise self.error(name, "must be one number")
        return float(values)

    def whole(self, name: str, default: Any = REQUIRED, per_unit: float = 1) -> int:
        value = self.number(name, default) * per_unit
        if not math.isfinite(value) or abs(value - round(value)) > 1e-9 or abs(value) > 1e9:
            raise self.error(name, "must come to a whole number of snapshots")
        return round(value)

    def count(self, name: str, per_unit: float = 1) -> int:
        value = self.whole(name, per_unit=per_unit)
        if not 0 < value <= MOST_SNAPSHOTS:
            raise self.error(name, f"must come to between 1 and the limit of {MOST_SNAPSHOTS:,}")
        return value

    def flag(self, name: str, default: Any = REQUIRED) -> bool:
        try:
            return flag(self.raw(name, default)) == 1
        except ValueError:
            raise self.error(name, "must be true or false") from None

    def flags(self, name: str, count: int) -> Array:
        """1 or 0 by snapshot, and NaN where nothing is said."""
        given = self.raw(name, None)
        cells = given if isinstance(given, list) else [given] * count
        if len(cells) != count:
            raise self.error(name, f"must be one value, or one for each of {count} snapshots")
        try:
            return np.array([flag(cell) for cell in cells])
        except ValueError:
            raise self.error(name, "must be true or false") from None

    def names(self, name: str) -> list[str]:
        given = self.raw(name, [])
        return [str(each).strip() for each in (given if isinstance(given, list) else [given])]

    def numbers(self, name: str, default: Any = REQUIRED) -> Array:
        try:
            values = np.array(self.raw(name, default), float)
        except (TypeError, ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            raise self.error(name, "must be a number or a list of numbers") from None
        if self.has(name) and np.isnan(values).any():
            raise self.error(name, "has a missing or NaN value")
        return values

    def series(self, name: str, count: int, default: Any = REQUIRED) -> Array:
        values = self.numbers(name, default)
        if values.shape not in ((), (count,)):
            raise self.error(name, f"must be one number, or one for each of {count} snapshots")
        return np.broadcast_to(values, count)

    def child(self, name: str) -> "Record":
        return Record(self.raw(name), f"{self.where}, {name}", self._family)

    def children(self, name: str, default: Any = REQUIRED) -> Iterator[tuple[str, "Record"]]:
        """The objects in a field that holds them by name or in a list."""
        group = self.raw(name, default)
        if not isinstance(group, dict | list):
            raise self.error(name, "must hold a list or named objects")
        for label, fields in group.items() if isinstance(group, dict) else enumerate(group, 1):
            yield (
                str(label).strip(),
                Record(fields, f"{self.where}, {name} '{label}'", self._family),
            )

    def unread(self) -> list[str]:
        """A notice that names every field, here or below, that nothing has read."""
        names = {
            name: None
            for record in self._family
            for name in record._unread.values()
            if record._given[name] is not None
        }
        return [f"These fields are not honoured: {listed(names, 30)}."] if names else []
