"""Egret's storage, which never charges while it discharges. Levels are shares of its capacity."""

from typing import Any

import numpy as np

from mchp_pypsa.readers.egret.elements import Elements
from mchp_pypsa.readers.storage import add_link, add_store
from mchp_pypsa.tables.records import Record

ENDS = {"charge": "input", "discharge": "output"}  # as the ramps' fields call them
MISSPELT = "discharge_efficienty"  # the only spelling that Egret 0.6 reads


def add_storage(elements: Elements, name: str, record: Record) -> dict[str, float]:
    """Returns its net output as weights on its links' inputs."""
    draft, steady = elements.draft, np.ones(elements.count)
    size = record.number("energy_capacity")
    initial = record.number("initial_state_of_charge", 0.5)
    least = record.number("minimum_state_of_charge", 0.0) * size * steady
    least[-1] = max(least[-1], record.number("end_state_of_charge", initial) * size)
    retained = record.number("retention_rate_60min", 1.0)
    if not 0 < retained <= 1:
        raise record.error("retention_rate_60min", "must be above 0, and at most 1")
    kept = retained**draft.hours * steady
    kept[0] = 1.0  # Egret spares the initial level the first snapshot's loss.
    add_store(draft, name, least, size * steady, initial * size, kept, exclusive=True)

    if record.has("discharge_efficiency") and not record.has(MISSPELT):
        what = f"Honoured, although Egret 0.6 reads only '{MISSPELT}': 'discharge_efficiency'"
        draft.remark(what, name)
    weights = {}
    for way in ENDS:
        field = record.one_of(*[MISSPELT] * (way == "discharge"), f"{way}_efficiency")
        record.skip(f"{way}_efficiency")
        if not 0 < (efficiency := record.number(field, 1.0)) <= 1:
            raise record.error(field, "must be above 0, and at most 1")
        least_rate, most_rate = (record.number(f"{end}_{way}_rate", 0.0) for end in ("min", "max"))
        add_link(
            draft,
            name,
            elements.bus(record),
            way,
            least=least_rate,
            most=most_rate,
            efficiency=efficiency,
            cost=record.number(f"{way}_cost", 0.0),
            exclusive=True,
            **_ramps(record, way, most_rate - least_rate, draft.hours),
        )
        weights[f"Link:{name} {way}"] = efficiency if way == "discharge" else -1.0
    return weights


def must_charge(record: Record) -> bool:
    """Whether resting would leave it too empty, or its ramp may keep it from resting."""
    initial = record.number("initial_state_of_charge", 0.5)
    least = max(record.number(f"{each}_state_of_charge", 0.0) for each in ("minimum", "end"))
    leaks = record.number("retention_rate_60min", 1.0) < 1
    return leaks or least > initial or record.number("initial_charge_rate", 0.0) > 0


def _ramps(record: Record, way: str, span: float, hours: float) -> dict[str, Any]:
    """A ramp holds also from and to rest, unless it is as wide as the range of rates."""
    limits = [
        record.number(f"ramp_{to}_{ENDS[way]}_60min", np.inf) * hours for to in ("up", "down")
    ]
    return {
        "ramps": tuple(np.nan if limit >= span else limit for limit in limits),
        "before": record.number(f"initial_{way}_rate", 0.0),
    }
