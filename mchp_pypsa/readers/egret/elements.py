"""The elements of an Egret file, whose values may each be a time series."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.tables.cells import key
from mchp_pypsa.tables.records import REQUIRED, Record

# Egret derives each penalty that a file leaves out from that on load mismatch, by these divisors.
MISMATCH, DEFAULT_MISMATCH = "load_mismatch_cost", 1e6
DIVISORS = {
    MISMATCH: 1,
    "contingency_flow_violation_cost": 2,
    "regulation_penalty_price": 4,
    "spinning_reserve_penalty_price": 5,
    "non_spinning_reserve_penalty_price": 20 / 3,
    "supplemental_reserve_penalty_price": 8,
    "flexible_ramp_penalty_price": 100 / 11,
    "reserve_shortfall_cost": 10,
}


class Elements:
    def __init__(self, sections: Record, draft: Draft, system: Record) -> None:
        self.draft, self.system = draft, system
        self.count = len(draft.snapshots)
        self._elements = sections
        self.has_times = system.has("time_keys")  # Else it is a case for Egret's DC OPF.
        self._read: dict[str, dict[str, Record]] = {}
        self.out_of_service: set[tuple[str, str]] = set()  # types and names

    def of(self, kind: str) -> dict[str, Record]:
        """Those of one type that are in service."""
        if kind not in self._read:
            self._read[kind] = dict(self._in_service(kind))
        return self._read[kind]

    def _in_service(self, kind: str) -> Iterator[tuple[str, Record]]:
        for name, element in self._elements.children(kind, {}):
            serves = self.flags(element, "in_service") != 0
            if serves.any() and not serves.all():
                self.draft.refuse("an 'in_service' that varies over time", "in_service", name)
            if serves.any():
                yield name, element
            else:
                element.skip_all()
                self.out_of_service.add((kind, name))

    def varies(self, record: Record, field: str) -> bool:
        if not isinstance(value := record.raw(field, None), dict):
            return False
        inner = Record(value, f"{record.where}, {field}")
        return key(inner.text("data_type", "")) == key("time_series")

    def each(self, record: Record, field: str, default: Any = REQUIRED) -> list[Any]:
        """The field's value in each snapshot, whatever its type."""
        if not self.varies(record, field):
            return [record.raw(field, default)] * self.count
        values = Record(record.raw(field), f"{record.where}, {field}").raw("values")
        if not isinstance(values, list) or len(values) != self.count:
            raise record.error(field, f"must have one value for each of the {self.count} time_keys")
        return values

    def series(self, record: Record, field: str, default: Any = REQUIRED) -> Array:
        """A default, which may be a series, also stands in where the file has null."""
        if not self.varies(record, field):
            value = record.number(field) if record.has(field) else record.raw(field, default)
            return np.broadcast_to(np.asarray(value, float), self.count)
        values = self.each(record, field)
        missing = np.array([value is None for value in values])
        if default is REQUIRED and missing.any():
            raise record.error(field, "has a missing or NaN value")
        filled = [0 if value is None else value for value in values]
        given = Record({field: filled}, record.where).series(field, self.count)
        return np.where(missing, np.nan if default is REQUIRED else default, given)

    def flags(self, record: Record, field: str) -> Array:
        """1 or 0 by snapshot, and NaN where nothing is said."""
        values = (
            self.each(record, field) if self.varies(record, field) else [record.raw(field, None)]
        )
        return np.broadcast_to(
            Record({field: values}, record.where).flags(field, len(values)), self.count
        )

    def bus(self, record: Record, field: str = "bus", name: str | None = None) -> str:
        name = record.label(field) if name is None else name
        if name not in self.of("bus"):
            raise record.error(field, f"names the unknown bus '{name}'")
        return name

    def penalty(self, field: str) -> float:
        mismatch = self.system.number(MISMATCH, DEFAULT_MISMATCH)
        return self.system.number(field, mismatch / DIVISORS[field])
