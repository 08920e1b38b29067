"""UnitCommitment.jl's JSON format, versions 0.2 to 0.4. Its costs are per time step."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.storage import WAYS, add_link, add_store
from mchp_pypsa.readers.ucjl.thermal import ThermalUnit
from mchp_pypsa.tables.records import Record
from mchp_pypsa.tables.sheets import respelt

HORIZONS = {"Time horizon (h)": 60, "Time (h)": 60, "Time horizon (min)": 1}
OLD_RESERVE = "Spinning (MW)"  # the one product of version 0.2
COPPER_PLATE = "No line is given, so all buses are one, as in UnitCommitment.jl. Its name is '{}'."


def network(path: Path, case: Record) -> pypsa.Network:
    parameters = case.child("Parameters")
    version = parameters.text("Version", "0.2")
    for record, label in (
        (case, "SOURCE"),
        (parameters, "Scenario name"),
        (parameters, "Scenario weight"),
    ):
        record.raw(label, "")
    step = parameters.number("Time step (min)", 60)
    if step <= 0 or 60 % step:
        raise parameters.error("Time step (min)", "must divide 60")
    horizon = next((name for name in HORIZONS if parameters.has(name)), "Time horizon (h)")
    count = parameters.count(horizon, HORIZONS[horizon] / step)
    reader = _Reader(case, parameters, Draft(path, pd.RangeIndex(count), step / 60))
    if not re.match(r"0\.[1-4](?!\d)", version):
        reader.draft.notices.append(f"Written for version {version}, and read as version 0.4.")
    reader.read()
    return reader.draft.network()


class _Reader:
    def __init__(self, case: Record, parameters: Record, draft: Draft) -> None:
        self.case, self.parameters, self.draft = case, parameters, draft
        self.count, self.per_hour = len(draft.snapshots), 1 / draft.hours
        self.products: list[str] = []  # of reserve
        self.places: dict[str, str] = {}  # the bus that each name stands for

    def read(self) -> None:
        case, draft, count = self.case, self.draft, self.count
        product, required = self._reserve()
        lost = self._penalty(self.parameters, "Power balance penalty ($/MW)", 1000.0)
        buses = dict(case.children("Buses"))
        # Without lines, each bus stands for the first.
        joined = not case.raw("Transmission lines", {})
        self.places = {name: next(iter(buses)) if joined else name for name in buses}
        if joined and len(buses) > 1:
            draft.notices.append(COPPER_PLATE.format(next(iter(buses))))
        for number, (name, bus) in enumerate(buses.items()):
            if (place := self.places[name]) == name:
                draft.add("Bus", name)
            load = {"p_set": bus.series("Load (MW)", count), "value_of_lost_load": lost}
            draft.add("Load", name, bus=place, **load, **(required if number == 0 else {}))
        for name, unit in case.children("Generators", {}):
            kind = unit.text("Type", "Thermal").lower()
            if kind == "thermal":
                thermal = ThermalUnit(draft, name, unit).attributes(self._offers(unit, product))
                draft.add("Generator", name, bus=self._bus(unit), carrier=kind, **thermal)
            elif kind == "profiled":
                least = unit.series("Minimum power (MW)", count, 0.0)
                cost = unit.series("Cost ($/MW)", count) * self.per_hour
                most, at = unit.series("Maximum power (MW)", count), self._bus(unit)
                draft.add_flexible(name, least, most, bus=at, marginal_cost=cost, carrier=kind)
            else:
                raise unit.error("Type", f"must be Thermal or Profiled, not '{kind}'")
        for name, bid in case.children("Price-sensitive loads", {}):
            most, value = bid.series("Demand (MW)", count), bid.series("Revenue ($/MW)", count)
            bidding = {"sign": -1, "marginal_cost": -value * self.per_hour, "carrier": "demand"}
            draft.add_flexible(name, 0 * most, most, bus=self._bus(bid), **bidding)
        for name, storage in case.children("Storage units", {}):
            self._storage(name, storage)
        self._lines()
        draft.notices += case.unread()

    def _bus(self, record: Record, field: str = "Bus") -> str:
        name = record.text(field)
        if name not in self.places:
            name = respelt([name], pd.Index(self.places))[0]
        if name not in self.places:
            raise record.error(field, f"names the unknown bus '{name}'")
        return self.places[name]

    def _penalty(self, record: Record, field: str, default: float) -> Array:
        """Per MWh."""
        penalty = record.series(field, self.count, default)
        if (penalty < 0).any() and default >= 0:
            raise record.error(field, "cannot be negative")
        return np.where(penalty < 0, np.inf, penalty * self.per_hour)

    def _reserve(self) -> tuple[str | None, dict[str, Array]]:
        """The one spinning reserve product that is priced, and a load's attributes for it."""

        def required(amount: Array, record: Record, field: str) -> dict[str, Array]:
            cost = self._penalty(record, field, -1.0)  # a negative one allows no shortfall
            soft = {"reserve_shortfall_cost": cost} if np.isfinite(cost).any() else {}
            return {"reserve_requirement": amount, **soft}

        found: tuple[str | None, dict[str, Array]] = (None, {})
        given = self.case.raw("Reserves", {})
        if isinstance(given, dict) and not any(isinstance(each, dict) for each in given.values()):
            if not given:
                return found
            amount = self.case.child("Reserves").series(OLD_RESERVE, self.count, 0.0)
            return OLD_RESERVE, required(
                amount, self.parameters, "Reserve shortfall penalty ($/MW)"
            )
        for name, product in self.case.children("Reserves", {}):
            self.products.append(name)
            kind, amount = product.text("Type"), product.series("Amount (MW)", self.count)
            if kind.lower() == "spinning" and found[0] is None:
                found = (name, required(amount, product, "Shortfall penalty ($/MW)"))
            else:
                self.draft.leave_out("reserves beyond the first spinning product", name)
        return found

    def _offers(self, unit: Record, product: str | None) -> bool:
        if self.products or product is None:
            named = respelt(
                unit.names("Reserve eligibility"), pd.Index(self.products, dtype=object)
            )
            if self.products and (strangers := set(named) - set(self.products)):
                raise unit.error("Reserve eligibility", f"names the unknown '{min(strangers)}'")
            return product in named
        provides = unit.flags("Provides spinning reserves?", self.count) != 0
        if provides.any() != provides.all():
            raise unit.error("Provides spinning reserves?", "cannot vary over time here")
        return bool(provides.all())

    def _storage(self, name: str, storage: Record) -> None:
        draft, count, bus = self.draft, self.count, self._bus(storage)
        least = storage.series("Minimum level (MWh)", count, 0.0).copy()
        most = storage.series("Maximum level (MWh)", count).copy()
        least[-1] = max(least[-1], storage.number("Last period minimum level (MWh)", least[-1]))
        most[-1] = min(most[-1], storage.number("Last period maximum level (MWh)", most[-1]))
        initial = storage.number("Initial level (MWh)", 0.0)
        kept = 1 - storage.series("Loss factor", count, 0.0)
        both = "Allow simultaneous charging and discharging"
        banned = storage.flags(both, count) == 0
        if banned.any() and not banned.all():
            draft.leave_out(f"'{both}' set to false in some time steps only", name)
        add_store(draft, name, least, most, initial, kept, banned.all())
        for way in WAYS:
            efficiency = storage.series(f"{way} efficiency", count, 1.0)
            if (efficiency <= 0).any():
                raise storage.error(f"{way.title()} efficiency", "must be above zero")
            add_link(
                draft,
                name,
                bus,
                way,
                least=storage.series(f"Minimum {way} rate (MW)", count, 0.0),
                most=storage.series(f"Maximum {way} rate (MW)", count),
                efficiency=efficiency,
                cost=storage.series(f"{way} cost ($/MW)", count) * self.per_hour,
                exclusive=banned.all(),
            )

    def _lines(self) -> None:
        outages = set()
        for name, event in self.case.children("Contingencies", {}):
            lines = event.names("Affected lines")
            units = event.names("Affected generators") + event.names("Affected units")
            if len(lines) == 1 and not units:
                outages.add(lines[0])
            else:
                self.draft.leave_out("contingencies other than the loss of one line", name)
        for name, line in self.case.children("Transmission lines", {}):
            line.raw("Reactance (ohms)", 0)  # the package itself goes by the susceptance
            susceptance = line.number("Susceptance (S)")
            if not susceptance:
                raise line.error("Susceptance (S)", "cannot be zero")
            limit = line.series("Normal flow limit (MW)", self.count, np.inf)
            rating = limit.max()
            self.draft.add(
                "Line",
                name,
                **{"bus0": self._bus(line, "Source bus"), "bus1": self._bus(line, "Target bus")},
                **{"x": 1 / susceptance, "s_nom": rating, "contingency": name in outages},
                s_max_pu=limit / rating if 0 < rating < np.inf else 1.0,
                s_nom_emergency=line.series("Emergency flow limit (MW)", self.count, np.inf),
                overflow_cost=self._penalty(line, "Flow limit penalty ($/MW)", 5000.0),
            )
            outages.discard(name)
        if outages:
            raise self.case.error("Contingencies", f"name the unknown line '{min(outages)}'")
