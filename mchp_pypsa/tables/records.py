"""JSON files, and objects in them whose fields are checked and accounted for."""

import json
import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import files
from mchp_pypsa.tables.cells import flag, key, near_miss, text

MOST_DEPTH = 50
MOST_SNAPSHOTS = 200_000
REQUIRED: Any = object()


def is_too_deep(text: str) -> bool:
    """Whether JSON nests beyond the limit. A string that is never closed runs to the end."""
    if text.count("[") + text.count("{") <= MOST_DEPTH:
        return False
    brackets = re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^][{}"]+', "", text, flags=re.DOTALL).encode()
    steps = np.frombuffer(brackets.translate(bytes.maketrans(b"[{]}", b"\1\1\xff\xff")), np.int8)
    # Depth changes by one at a time, so it passes the limit before 8 bits overflow.
    return bool(steps.cumsum(dtype=np.int8).max(initial=0) > MOST_DEPTH)


def json_cell(cell: str) -> Any:
    """What a cell holds as JSON. Raises ValueError if it is none, or nests too deeply."""
    if is_too_deep(cell):
        raise ValueError(f"nested deeper than the limit of {MOST_DEPTH} levels")
    return json.loads(cell)


def load_json(path: Path, encoding: str | None = None) -> Any:
    text = files.read_text(path, encoding)
    if is_too_deep(text):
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


class Unread(NamedTuple):
    """A field that no reader has asked for."""

    name: str
    value: Any
    meant: str | None  # the absent field that it may be a misspelling of


class Record:
    """A JSON object. Fields are found whatever their letter case."""

    def __init__(self, fields: Any, where: str, family: list["Record"] | None = None) -> None:
        if not isinstance(fields, dict):
            raise InputError(f"{where}: must be an object with named fields.")
        self.where, self._given = where, fields
        self._unread = {key(name): name for name in fields}
        self._fields = {key(name): value for name, value in fields.items() if value is not None}
        self._absent: set[str] = set()  # fields that a reader has asked for in vain
        self._family = [] if family is None else family
        self._family.append(self)

    def has(self, name: str) -> bool:
        return key(name) in self._fields

    def one_of(self, *names: str) -> str:
        """Of a field's names in different versions, the one that is used here, or the first."""
        found = next(filter(self.has, names), None)
        self._absent.update(() if found else names)
        return found or names[0]

    def skip(self, *names: str) -> None:
        """For fields that are known to have no bearing on the market."""
        for name in names:
            self._unread.pop(key(name), None)

    def skip_all(self) -> None:
        self._unread.clear()

    def error(self, name: str, cause: str) -> InputError:
        return InputError(f"{self.where}: '{name}' {cause}.")

    def raw(self, name: str, default: Any = REQUIRED) -> Any:
        self.skip(name)
        if not self.has(name):
            self._absent.add(name)
        value = self._fields.get(key(name), default)
        if value is REQUIRED:
            raise self.error(name, "is missing")
        return value

    def text(self, name: str, default: Any = REQUIRED) -> str:
        return str(self.raw(name, default)).strip()

    def label(self, name: str, default: Any = REQUIRED) -> str:
        """Another thing's name, which a file may give as a number."""
        return text(self.raw(name, default)).strip()

    def named_numbers(self, name: str, default: Any = REQUIRED) -> dict[str, float]:
        if not isinstance(self.raw(name, default), dict):
            raise self.error(name, "must hold numbers by name")
        where = f"{self.where}, {name}"
        members = self.raw_children(name, default)
        return {label: Record({label: value}, where).number(label) for label, value in members}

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

    def raw_children(self, name: str, default: Any = REQUIRED) -> list[tuple[str, Any]]:
        """The values in a field that holds them by name or in a list."""
        group = self.raw(name, default)
        if not isinstance(group, dict | list):
            raise self.error(name, "must hold a list or named objects")
        members = group.items() if isinstance(group, dict) else enumerate(group, 1)
        return [(str(label).strip(), fields) for label, fields in members]

    def children(self, name: str, default: Any = REQUIRED) -> Iterator[tuple[str, "Record"]]:
        for label, fields in self.raw_children(name, default):
            yield label, Record(fields, f"{self.where}, {name} '{label}'", self._family)

    def member_count(self, *names: str) -> int:
        """How many members these sections have, or all of them."""
        sections = (self._fields.get(key(name)) for name in names or self._fields)
        return sum(len(each) for each in sections if isinstance(each, dict | list))

    def unread(self) -> Iterator[Unread]:
        """Every field, here or below, that nothing has read."""
        meant = cache(near_miss)
        for record in self._family:
            for name in record._unread.values():
                if (value := record._given[name]) is not None:
                    yield Unread(name, value, meant(name, frozenset(record._absent)))
