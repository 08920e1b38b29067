"""The generators and storage of tables in RTS-GMLC's layout."""

from itertools import count, takewhile
from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers import storage
from mchp_pypsa.readers.draft import Draft, cost_curve, start_costs
from mchp_pypsa.readers.egret.thermal import minimum_times
from mchp_pypsa.readers.rts_gmlc.tables import Row, Tables
from mchp_pypsa.tables.cells import as_seen, key

RENEWABLE = ("wind", "hydro", "ror", "pv", "rtpv")
STORING = ("storage", "csp")


def add_units(draft: Draft, tables: Tables) -> list[Row]:
    """Returns the rows of the thermal units."""
    units = tables.rows("gen.csv", "GEN UID", "Bus ID", "PMax MW")
    stores = tables.rows("storage.csv", "GEN UID", "Storage", optional=True)
    # RTS-GMLC's rows are its generators' reservoirs. Prescient's have no position, and stand alone.
    heads = {
        as_seen(r.text("GEN UID")): r for r in stores if key(r.text("position", True)) == "head"
    }
    before = _initial_states(draft, tables)
    thermal = []
    for unit in units:
        name = as_seen(unit.text("GEN UID"))
        if _add_generator(draft, tables, unit, heads.get(name), before.get(name)):
            thermal.append(unit)
    buses = {as_seen(unit.text("GEN UID")): unit.text("Bus ID") for unit in units}
    for store in stores:
        if (bus := buses.get(as_seen(store.text("GEN UID")))) is None:
            what = "storage whose GEN UID is not in gen.csv"
            draft.refuse(what, "storage", store.text("Storage"))
        elif not store.text("position", optional=True):
            _add_battery(draft, store, bus)
    return thermal


def _add_generator(
    draft: Draft, tables: Tables, unit: Row, head: Row | None, before: tuple[float, float] | None
) -> bool:
    """Returns whether it is a thermal unit."""
    name, kind = unit.text("GEN UID"), unit.text("Unit Type")
    place = {"bus": unit.text("Bus ID"), "carrier": kind}
    available, must_take = tables.series("PMax MW", name), tables.series("PMin MW", name)
    steady = np.ones(len(draft.snapshots))
    most = unit["PMax MW"] * steady if available is None else available
    least = np.minimum(unit.get("PMin MW", 0), most) if must_take is None else must_take
    burns = unit.get("Fuel Price $/MMBTU", 1) and not np.isnan(unit.get("Output_pct_0"))
    if available is None and not most.any():
        return False  # a synchronous condenser has no active power
    if available is None and head is not None:
        _add_reservoir(draft, tables, unit, head, place)
    elif available is None and key(kind) in STORING:
        draft.leave_out("the row in gen.csv, since storage.csv describes storage", name)
    elif key(kind) in RENEWABLE or (available is not None and not burns):
        draft.add_flexible(name, least, most, marginal_cost=unit.get("VOM", 0), **place)
        if head is not None:
            draft.leave_out("the reservoirs, since output follows the given series", name)
    else:
        if must_take is None:
            least = unit.get("PMin MW", 0) * steady
        draft.add("Generator", name, **place, **_thermal(draft, tables, unit, least, most, before))
        return True
    return False


def _thermal(
    draft: Draft,
    tables: Tables,
    unit: Row,
    least: Array,
    most: Array,
    before: tuple[float, float] | None,
) -> dict[str, Any]:
    """As Egret's parser has it, a unit starts and stops at its minimum output."""
    name, capacity = unit.text("GEN UID"), unit["PMax MW"] or 1.0
    min_up, min_down = (unit.get(f"Min {way} Time Hr", 0) for way in ("Up", "Down"))
    if before is None:
        draft.remark("Taken as on and free to stop: the initial state", name)
    hours, output = before or (max(min_up, draft.hours), np.nan)
    # Real time takes up a day-ahead dispatch, which the tables do not give, in its first minutes.
    if np.isnan(output) and (before or not tables.real_time):
        output = least[0]
    times = minimum_times(draft, name, hours, min_up, min_down)
    ramp = 60 * draft.hours * unit.get("Ramp Rate MW/Min", np.inf) / capacity
    if not tables.with_reserves:  # for which a rate beyond its capacity still counts
        ramp = min(ramp, 1.0)
    return {
        **{"p_nom": capacity, "p_min_pu": least / capacity, "p_max_pu": most / capacity},
        **{"committable": True, "shut_down_cost": unit.get("Non Fuel Shutdown Cost $", 0)},
        **_fuel_costs(draft, unit, max(capacity, most.max()) / capacity),
        **_start_costs(unit, times["min_down_time"], draft.hours),
        **times,
        "p_init": output if hours > 0 else 0.0,
        **dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp),
        "ramp_limit_start_up": least / capacity,
        "ramp_limit_shut_down": np.r_[least[0], least[:-1]] / capacity,  # from the snapshot before
        "ramp_floors": False,
    }


def _fuel_costs(draft: Draft, unit: Row, highest_pu: float) -> dict[str, Any]:
    capacity = unit["PMax MW"]
    upkeep = unit.get("VOM", 0)
    shares = takewhile(np.isfinite, (unit.get(f"Output_pct_{k}") for k in count()))
    points = np.array(list(shares)) * capacity
    if unit.get(f"Output_pct_{len(points) + 1}", 0):
        raise unit.error(f"Output_pct_{len(points) + 1}", "follows an empty point")
    if not len(points):
        draft.remark("Taken as free of fuel cost: the missing heat rates", unit.text("GEN UID"))
        return {"marginal_cost": upkeep}
    rates = np.array([unit["HR_avg_0"], *(unit[f"HR_incr_{k}"] for k in range(1, len(points)))])
    heat = np.cumsum(rates * np.diff(points, prepend=0)) / 1000  # from BTU/kWh to MMBTU
    try:
        costs, no_load = cost_curve(
            points, heat * unit["Fuel Price $/MMBTU"] + upkeep * points, capacity
        )
    except ValueError as error:
        raise unit.error("Output_pct_0", f"the heat rate curve {error}") from None
    if "curve" in costs and highest_pu > 1:
        raise unit.error("PMax MW", "is below its series, where the heat rate curve has ended")
    return {**costs, "stand_by_cost": no_load}


def _start_costs(unit: Row, min_down: int, hours: float) -> dict[str, float]:
    states = [
        (unit.get(f"Start Time {state} Hr"), unit.get(f"Start Heat {state} MBTU"))
        for state in ("Hot", "Warm", "Cold")
    ]
    given = [state for state in states if not np.isnan(state).any()]
    times, heats = np.transpose(given or [(0, np.nan_to_num(states)[:, 1].max())])
    lags = np.ceil(np.r_[0, times[1:]] / hours).clip(min_down)
    if times[0] >= times[-1]:  # the states are not told apart
        lags[:] = min_down
    # Of states that begin together, the coldest holds.
    last = np.r_[np.diff(np.minimum.accumulate(lags[::-1])[::-1]) > 0, True]
    fuel = np.maximum.accumulate(heats)[last] * (unit["Fuel Price $/MMBTU"] if heats.any() else 0)
    return start_costs(lags[last], fuel + unit.get("Non Fuel Start Cost $", 0))


def _initial_states(draft: Draft, tables: Tables) -> dict[str, tuple[float, float]]:
    """From Prescient's file: the hours on (or off, if negative), and the output, by unit."""
    names = [unit.text("GEN UID") for unit in tables.rows("gen.csv", "GEN UID")]
    sheet = tables.sheet("initial_status.csv", *names)
    if sheet is None or not len(sheet):
        return {}
    states = {}
    for column, name in enumerate(sheet.header):
        status, output = np.r_[sheet.numbers(column), np.nan][:2]
        if not 0 < abs(status) < 1e9:
            raise sheet.error(0, column, "must be a number of hours, and not zero")
        states[as_seen(name)] = status, output
    strangers = sorted(states.keys() - map(as_seen, names))
    draft.leave_out("initial states without a row in gen.csv", *strangers)
    return states


def _add_reservoir(
    draft: Draft, tables: Tables, unit: Row, head: Row, place: dict[str, str]
) -> None:
    name = unit.text("GEN UID")
    most = unit["PMax MW"]
    pumped = unit.get("Pump Load MW", 0)
    inflow = tables.series("Natural_Inflow", head.text("Storage"), name)
    each_way = np.sqrt(max(unit["Storage Roundtrip Efficiency"], 0) / 100) if pumped else 1.0
    draft.add(
        "StorageUnit",
        name,
        **{"p_nom": most, "p_min_pu": -pumped / most, "marginal_cost": unit.get("VOM", 0)},
        **{"efficiency_store": each_way, "efficiency_dispatch": each_way, **place},
        max_hours=1000 * head["Max Volume GWh"] / most,
        state_of_charge_initial=1000 * head.get("Initial Volume GWh", 0),
        inflow=0.0 if inflow is None else inflow,
    )
    if unit.get("PMin MW", 0) > 0:
        draft.leave_out("the minimum output and start-up cost", name)


def _add_battery(draft: Draft, row: Row, bus: str) -> None:
    name = row.text("Storage")
    size = 1000 * row["Max Volume GWh"]
    steady = np.ones(len(draft.snapshots))
    initial = 1000 * row.get("Initial Volume GWh")
    least = row.get("Min SoC", 0) * size * steady
    final = np.nan_to_num([row.get("End State of Charge") * size, initial, size / 2], nan=-1)
    least[-1] = max(least[-1], final[np.argmax(final >= 0)])
    kept = max(row.get("Hourly Retention Rate", 1), 0) ** draft.hours * steady
    storage.add_store(draft, name, least, size * steady, np.nan_to_num(initial), kept)
    rates = {"charge": 1000 * row.get("Inflow Limit GWh", 0), "discharge": row.get("Rating MVA", 0)}
    for way in storage.WAYS:
        if (efficiency := row.get(f"{way} Efficiency", 1)) <= 0:
            raise row.error(f"{way} Efficiency", "must be above zero")
        most = rates[way]
        cost = row.get(f"{way} Cost", 0)
        storage.add_link(
            draft,
            name,
            bus,
            way,
            least=row.get(f"Min {way} Rate MW", 0),
            most=most,
            efficiency=efficiency,
            cost=cost / efficiency if way == "discharge" else cost,  # which is paid before the loss
        )
        if any(
            row.get(f"Max Hourly {way} Ramp {to} MW") * draft.hours < most for to in ("Up", "Down")
        ):
            draft.refuse(f"the ramp limits on {way}", "storage ramps", name)
    draft.leave_out("the ban on charging while discharging", name)
