"""An Egret file: its snapshots, loads and generators, and the penalties on its balances."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.constraints.lost_load import CARRIER, OFFER, SPILL_OFFER, SPILLED
from mchp_pypsa.formulation.network import terms
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft, check_size
from mchp_pypsa.readers.egret import grid, reserves
from mchp_pypsa.readers.egret.elements import MISMATCH, Elements
from mchp_pypsa.readers.egret.storage import add_storage, must_charge
from mchp_pypsa.readers.egret.thermal import ThermalUnit
from mchp_pypsa.tables.records import MOST_SNAPSHOTS, REQUIRED, Record
from mchp_pypsa.tables.times import Times, as_snapshots

# By type of element: what plays no part in a unit commitment on a DC grid, and solved values.
IDLE = {
    "system": (
        *(
            "name",
            "baseMVA",
            "reference_bus",
            "reference_bus_angle",
            "q_load_mismatch_cost",
            "total_cost",
        ),
        *("transmission_flow_violation_cost", "interface_flow_violation_cost"),
    ),
    "bus": ("id", "base_kv", "matpower_bustype", "vm", "va", "v_min", "v_max", "lmp", "pl"),
    "load": ("q_load", "area", "zone"),
    "generator": (
        *("mbase", "pg", "qg", "vg", "q_min", "q_max", "ramp_q", "initial_q_output", "q_cost"),
        *("unit_type", "failure_rate", "area", "zone", "commitment", "quickstart_capable"),
    ),
}


def network(path: Path, case: Record, ignore: Sequence[str]) -> pypsa.Network:
    system = case.child("system")
    minutes = system.number("time_period_length_minutes", 60)
    if not 0 < minutes < np.inf:
        raise system.error("time_period_length_minutes", "must be above zero")
    sections = case.child("elements")
    check_size(path, sections.member_count(), system.member_count("time_keys"))
    market = _snapshots(system)
    draft = Draft(path, market.snapshots, minutes / 60, ignore, market.stated)
    elements = Elements(sections, draft, system)
    _Reader(elements).read()
    system.skip(*IDLE["system"])
    for kind in ("bus", "load", "generator"):
        for element in elements.of(kind).values():
            element.skip(*IDLE[kind])
    draft.account_for(case)
    return draft.network()


def _snapshots(system: Record) -> Times:
    """Times or whole numbers where all the keys are such, and else the keys as they are."""
    if system.raw("time_keys", None) is None:
        return Times(pd.RangeIndex(1))
    if not isinstance(system.raw("time_keys"), list):
        raise system.error("time_keys", "must be a list")
    keys = pd.Index(system.names("time_keys"), dtype=object)
    if not 0 < len(keys) <= MOST_SNAPSHOTS or keys.has_duplicates:
        raise system.error("time_keys", f"must be from 1 to {MOST_SNAPSHOTS:,} distinct names")
    with suppress(ValueError, OverflowError):
        if keys.str.isdecimal().all():
            return Times(keys.astype(int))
        pd.to_datetime(keys, format="ISO8601", utc=True)  # Else they are no times.
        if not keys.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+][\d:]+)$").any():
            return Times(pd.to_datetime(keys, format="ISO8601"))
        return Times(*as_snapshots([pd.Timestamp(each) for each in keys], evenly=True))
    return Times(keys)


class _Reader:
    def __init__(self, elements: Elements) -> None:
        self._elements, self._draft = elements, elements.draft
        self._mismatch = elements.penalty(MISMATCH) if elements.has_times else np.inf
        self._holds_reserve = elements.system.has("reserve_requirement")
        # By bus: the most that can be injected there, which bounds its over-generation.
        self._injected: dict[str, Array] = defaultdict(lambda: np.zeros(elements.count))
        # By bus: the most that generators and storage may be forced to take, which can be shed.
        self._withdrawn: dict[str, Array] = defaultdict(lambda: np.zeros(elements.count))
        # By type and name of element: its output, as weights on the components' outputs.
        self._outputs: dict[tuple[str, str], dict[str, float]] = {}

    def read(self) -> None:
        elements, draft = self._elements, self._draft
        for name in elements.of("bus"):
            draft.add("Bus", name)
        thermal = {}
        for name, generator in elements.of("generator").items():
            if unit := self._generator(name, generator):
                thermal[name] = unit
        for name, storage in elements.of("storage").items():
            self._outputs["storage", name] = add_storage(elements, name, storage)
            self._injected[elements.bus(storage)] += storage.number("max_discharge_rate", 0.0)
            if must_charge(storage):
                self._withdrawn[elements.bus(storage)] += storage.number("max_charge_rate", 0.0)
        self._loads()
        if np.isfinite(self._mismatch):
            self._mismatches(self._injected, SPILL_OFFER, sign=-1, carrier=SPILLED)
            self._mismatches(self._withdrawn, f"{OFFER}the units of ", sign=1, carrier=CARRIER)
        reserves.add_services(elements, thermal)
        grid.add_grid(elements)
        for name, limit in elements.of("security_constraint").items():
            self._output_limit(name, limit)
        for name, supply in elements.of("fuel_supply").items():
            draft.refuse("the limits of fuel supplies", "fuel_supply", name)
            supply.skip_all()

    def _mismatches(self, bounds: dict[str, Array], prefix: str, **terms: Any) -> None:
        for bus, most in bounds.items():
            if most.any():
                offer = {"bus": bus, "marginal_cost": self._mismatch, **terms}
                self._draft.add_flexible(prefix + bus, 0 * most, most, **offer)

    def _generator(self, name: str, record: Record) -> ThermalUnit | None:
        elements, draft = self._elements, self._draft
        kind = record.text("generator_type", REQUIRED if elements.has_times else "thermal").lower()
        place = {"bus": elements.bus(record), "carrier": record.text("fuel", kind)}
        self._outputs["generator", name] = {f"Generator:{name}": 1.0}
        if not elements.has_times:
            unit = ThermalUnit(elements, name, record)
            draft.add_flexible(name, unit.p_min, unit.p_max, **place, **unit.always_on())
            if record.has("initial_status"):
                draft.refuse("the commitment in a case without time_keys", "commitment", name)
            record.skip_all()  # A DC OPF has no commitment, ramps or reserves.
            return None
        if kind == "thermal":
            unit = ThermalUnit(elements, name, record)
            holds = {"spinning_reserve": True} if self._holds_reserve else {}
            draft.add("Generator", name, **place, **unit.attributes(), **holds)
            self._injected[place["bus"]] += unit.p_max
            return unit
        if kind not in ("renewable", "virtual"):
            cause = f"must be thermal, renewable or virtual, not '{kind}'"
            raise record.error("generator_type", cause)
        least, most, cost = (elements.series(record, f, 0.0) for f in ("p_min", "p_max", "p_cost"))
        draft.add_flexible(name, least, most, marginal_cost=cost, **place)
        self._injected[place["bus"]] += most.clip(min=0)
        if ((most < 0) | (cost > self._mismatch)).any():  # Else taking less is cheaper.
            self._withdrawn[place["bus"]] += (-least).clip(min=0)
        return None

    def _loads(self) -> None:
        elements, draft = self._elements, self._draft
        for name, load in elements.of("load").items():
            mw = elements.series(load, "p_load")
            if load.raw("p_price", None) is not None:
                # Egret's reserve row leaves bids out of the demand, so what they take is reserve.
                holds = {"spinning_reserve": True} if self._holds_reserve else {}
                bid = {"sign": -1, "marginal_cost": -elements.series(load, "p_price"), **holds}
                name = f"{name} bid" if ("generator", name) in self._outputs else name
                draft.add_flexible(
                    name, 0 * mw, mw, bus=elements.bus(load), carrier="demand", **bid
                )
                continue
            for bus, share in (shares := self._shares(load)).items():
                label = name if len(shares) == 1 else f"{name} at {bus}"
                draft.add(
                    "Load", label, bus=bus, p_set=share * mw, value_of_lost_load=self._mismatch
                )
                self._injected[bus] += (-share * mw).clip(min=0)
        drawn = grid.add_shunts(elements)
        if self._holds_reserve:
            # That row leaves out what shunts draw, too.
            mw = (elements.series(elements.system, "reserve_requirement") - drawn).clip(min=0)
            cost = elements.penalty("reserve_shortfall_cost")
            required = {"reserve_requirement": mw, "reserve_shortfall_cost": cost}
            draft.add("Load", "reserve requirement", bus=next(iter(elements.of("bus"))), **required)
        else:
            elements.system.skip("reserve_shortfall_cost")

    def _shares(self, load: Record) -> dict[str, float]:
        """By bus. A load is at one, or is spread by distribution factors."""
        if not isinstance(load.raw("bus"), dict):
            return {self._elements.bus(load): 1.0}
        (factors := load.child("bus")).skip("data_type")
        shares = factors.named_numbers("values")
        return {self._elements.bus(load, name=bus): share for bus, share in shares.items()}

    def _output_limit(self, name: str, record: Record) -> None:
        elements = self._elements
        given = elements.each(record, "coefs")
        is_on_outputs = record.text("security_constraint_type") == "pg"
        if not is_on_outputs or any(each != given[0] for each in given):
            what = "security constraints that are not on outputs, or whose coefs vary over time"
            self._draft.refuse(what, "security_constraint", name)
            record.skip_all()
            return
        coefs = Record(given[0], f"{record.where}, coefs").child("values")
        weights: dict[str, float] = {}
        for kind in ("generator", "storage"):
            for element, weight in coefs.named_numbers(kind, {}).items():
                if (kind, element) not in {*self._outputs, *elements.out_of_service}:
                    raise record.error("coefs", f"name the unknown {kind} '{element}'")
                parts = self._outputs.get((kind, element), {})
                weights |= {label: weight * factor for label, factor in parts.items()}
        for unread in coefs.unread():
            if unread.name != "data_type":
                raise record.error("coefs", f"may name generator and storage, not '{unread.name}'")
        limits: dict[str, Any] = {
            "lower": elements.series(record, "lower_bound", -np.inf),
            "upper": elements.series(record, "upper_bound", np.inf),
            "penalty": elements.series(record, "violation_penalty", np.inf),
        }
        self._draft.add_sum_limit(terms.OUTPUT_LIMIT, name, weights, **limits)
