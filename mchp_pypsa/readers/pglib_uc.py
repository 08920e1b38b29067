"""The JSON format of the Power Grid Library's unit commitment cases."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.network.attributes import STOP_ROOM
from mchp_pypsa.readers.draft import Draft, cost_curve, start_costs
from mchp_pypsa.tables.records import Record

BUS = "system"


def network(path: Path, case: Record, ignore: Sequence[str]) -> pypsa.Network:
    count = case.count("time_periods")
    draft = Draft(path, pd.RangeIndex(count), ignore=ignore)
    draft.expect(case.member_count("thermal_generators", "renewable_generators"))
    draft.add("Bus", BUS)
    demand = case.series("demand", count)
    reserve = case.series("reserves", count, 0.0)
    draft.add("Load", "demand", bus=BUS, p_set=demand, reserve_requirement=reserve)
    for name, unit in case.children("thermal_generators"):
        unit.raw("name", name)
        draft.add("Generator", name, bus=BUS, carrier="thermal", **_thermal(unit))
    for name, unit in case.children("renewable_generators", {}):
        unit.raw("name", name)
        least, most = (unit.series(f"power_output_{end}", count) for end in ("minimum", "maximum"))
        draft.add_flexible(name, least, most, bus=BUS, carrier="renewable")
    draft.account_for(case)
    return draft.network()


def _thermal(unit: Record) -> dict[str, Any]:
    least, most = unit.number("power_output_minimum"), unit.number("power_output_maximum")
    points = [(p.number("mw"), p.number("cost")) for _, p in unit.children("piecewise_production")]
    starts = sorted((s.whole("lag"), s.number("cost")) for _, s in unit.children("startup"))
    mw, cost = np.reshape(points, (-1, 2)).T
    try:
        costs, no_load = cost_curve(mw, cost, most)
    except ValueError as error:
        raise unit.error("piecewise_production", str(error)) from None
    if not np.allclose(mw[[0, -1]], (least, most)):
        raise unit.error("piecewise_production", "must run from the minimum to the maximum output")

    # Ramps apply to output above the minimum, also when starting and stopping.
    up = unit.number("ramp_up_limit")
    down = unit.number("ramp_down_limit")
    size = most or 1.0
    start, stop = unit.number("ramp_startup_limit"), unit.number("ramp_shutdown_limit")
    on, up_for, down_for = (
        unit.flag("unit_on_t0"),
        unit.whole("time_up_t0"),
        unit.whole("time_down_t0"),
    )
    if (up_for if on else down_for) < 1:
        raise unit.error("time_up_t0" if on else "time_down_t0", "must be at least 1")
    return {
        "p_nom": most,
        "p_min_pu": least / size,
        "committable": True,
        "stand_by_cost": no_load,
        **costs,
        **start_costs(*np.reshape(starts, (-1, 2)).T),
        "min_up_time": unit.whole("time_up_minimum"),
        "min_down_time": unit.whole("time_down_minimum"),
        "up_time_before": up_for * on,
        "down_time_before": down_for * (not on),
        "p_init": unit.number("power_output_t0"),
        "ramp_limit_up": up / size,
        "ramp_limit_down": down / size,
        "ramp_limit_start_up": min(start, least + up) / size,
        "ramp_limit_shut_down": min(stop, least + down) / size,
        STOP_ROOM: stop / size,
        "must_run": unit.flag("must_run"),
        "spinning_reserve": True,
    }
