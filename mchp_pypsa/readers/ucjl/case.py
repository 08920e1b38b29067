"""UnitCommitment.jl's JSON format, versions 0.2 to 0.5. Its costs are per time step."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.readers.storage import WAYS, add_link, add_store
from mchp_pypsa.readers.ucjl.grid import Grid, penalty, refuse_candidate
from mchp_pypsa.readers.ucjl.reserves import Reserves
from mchp_pypsa.readers.ucjl.thermal import ThermalUnit
from mchp_pypsa.tables.records import Record

HORIZONS = {"Time horizon (h)": 60, "Time (h)": 60, "Time horizon (min)": 1}
# These play no part on a DC grid.
REACTIVE = ("Minimum reactive power (MVAr)", "Maximum reactive power (MVAr)")
VOLTAGE = ("Load (MVAr)", "Minimum voltage (p.u.)", "Maximum voltage (p.u.)", "Bus type")


def network(path: Path, case: Record, ignore: Sequence[str]) -> pypsa.Network:
    parameters = case.child("Parameters")
    case.skip("SOURCE", "LICENSE")
    parameters.skip("Scenario name", "Scenario weight", "Investment cost weight")
    step = parameters.number("Time step (min)", 60)
    if step <= 0 or 60 % step:
        raise parameters.error("Time step (min)", "must divide 60")
    horizon = parameters.one_of(*HORIZONS)
    count = parameters.count(horizon, HORIZONS[horizon] / step)
    draft = Draft(path, pd.RangeIndex(count), step / 60, ignore)
    if not re.match(r"v?0[.,][1-5](?!\d)", version := parameters.text("Version", "0.2")):
        draft.refuse("what versions after 0.5 have changed in the format", "Version", version)
        draft.check_refusals()  # now, since the rest may not be readable
    draft.expect(case.member_count())
    _Reader(case, parameters, draft).read()
    draft.account_for(case)
    return draft.network()


class _Reader:
    def __init__(self, case: Record, parameters: Record, draft: Draft) -> None:
        self.case, self.parameters, self.draft = case, parameters, draft
        self.count = len(draft.snapshots)
        self.per_hour = 1 / draft.hours
        self.grid = Grid(case, parameters, draft)
        self.reserves = Reserves(case, parameters, draft)

    def read(self) -> None:
        case, draft, grid = self.case, self.draft, self.grid
        required = self.reserves.on_first_load
        lost = penalty(draft, self.parameters, "Power balance penalty ($/MW)", 1000.0)
        for number, (name, bus) in enumerate(case.children("Buses")):
            load = {"p_set": bus.series("Load (MW)", self.count), "value_of_lost_load": lost}
            draft.add("Load", name, bus=grid.places[name], **load, **required if not number else {})
            bus.skip(*VOLTAGE)
        for name, unit in case.children("Generators", {}):
            self._generator(name, unit)
        for name, bid in case.children("Price-sensitive loads", {}):
            self._trade(name, bid, "Demand (MW)", "Revenue ($/MW)", sign=-1, carrier="demand")
        for name, virtual in case.children("Virtual transactions", {}):
            self._virtual(name, virtual)
        for name, storage in case.children("Storage units", {}):
            self._storage(name, storage)
        grid.add_branches()
        grid.add_shunts()

    def _generator(self, name: str, unit: Record) -> None:
        draft = self.draft
        count = self.count
        bus = self.grid.bus(unit)
        kind = unit.text("Type", "Thermal").lower()
        if kind == "thermal":
            thermal = ThermalUnit(draft, name, unit).attributes(
                self.reserves.add_offers(name, unit)
            )
            draft.add("Generator", name, bus=bus, carrier=kind, **thermal)
            if self.reserves.held_while_off.get(name, 0.0) > thermal["p_nom"]:
                what = "non-spinning reserves that may come to more than the maximum output"
                draft.refuse(what, "Non-spinning reserve capacity (MW)", name)
        elif kind == "profiled":
            least = unit.series("Minimum power (MW)", count, 0.0)
            most = unit.series("Maximum power (MW)", count)
            cost = unit.series("Cost ($/MW)", count) * self.per_hour
            draft.add_flexible(name, least, most, bus=bus, marginal_cost=cost, carrier=kind)
        else:
            raise unit.error("Type", f"must be Thermal or Profiled, not '{kind}'")
        refuse_candidate(draft, name, unit)
        unit.skip(*REACTIVE)

    def _trade(
        self, name: str, record: Record, size: str, price: str, sign: int, carrier: str
    ) -> None:
        """An offer (sign 1) or a bid (sign -1) of any volume up to its size."""
        most = record.series(size, self.count)
        cost = sign * record.series(price, self.count) * self.per_hour
        terms = {"sign": sign, "marginal_cost": cost, "carrier": carrier}
        if self.draft.label_of(name, "Generator"):  # Each of the file's tables has its own names.
            name = f"{name} {'bid' if carrier == 'demand' else carrier}"
        self.draft.add_flexible(name, 0 * most, most, bus=self.grid.bus(record), **terms)

    def _virtual(self, name: str, record: Record) -> None:
        kind = record.text("Type").upper()
        size = "Maximum quantity (MW)"
        if kind == "INC":
            self._trade(name, record, size, "Offer price ($/MW)", sign=1, carrier="virtual")
        elif kind == "DEC":
            self._trade(name, record, size, "Bid price ($/MW)", sign=-1, carrier="virtual")
        elif kind == "UTC":  # It injects at its source, so the link runs the other way.
            most = record.series(size, self.count)
            terms: dict[str, Any] = {"p_nom": most.max(), "p_max_pu": most / (most.max() or 1)}
            terms["marginal_cost"] = -record.series("Bid price ($/MW)", self.count) * self.per_hour
            terms["bus0"] = self.grid.bus(record, "Sink bus")
            terms["bus1"] = self.grid.bus(record, "Source bus")
            if not terms["marginal_cost"].any():  # a link without a cost would be part of the grid
                terms["participant"] = name
            self.draft.add("Link", name, carrier="virtual", **terms)
        else:
            raise record.error("Type", f"must be INC, DEC or UTC, not '{kind}'")

    def _storage(self, name: str, storage: Record) -> None:
        draft = self.draft
        count = self.count
        bus = self.grid.bus(storage)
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
        refuse_candidate(draft, name, storage)
        storage.skip(*REACTIVE, "Apparent power limit (MVA)")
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
