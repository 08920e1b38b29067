"""Which limits a given dispatch breaks, and by how much, in the user's words and units."""

import re
from dataclasses import replace

import numpy as np

from mchp_pypsa.formulation.compile.compiler import CompiledModel
from mchp_pypsa.formulation.compile.matrices import model_arrays, row_places
from mchp_pypsa.market.arrays import Array, picking
from mchp_pypsa.market.market import Market
from mchp_pypsa.market.program import FEASIBLE
from mchp_pypsa.solve.clearing.complete_dispatch import complete, shortfalls

MOST = 6
# By a pattern in the constraint's name: the limit, and the unit in which it is missed.
LIMITS = {
    "nodal_balance": ("the balance", "MW"),
    "Voltage-Law": ("the voltage law", ""),
    "v_ang|^angle": ("the limit on the angle", ""),
    "energy_balance": ("the energy balance", "MWh"),
    "exclusive": ("the exclusive group", ""),
    "-order-|^Order-": ("the terms of the order", ""),
    "reserve-req": ("the reserve requirement", "MW"),
    "ramp.*up": ("the ramp-up limit", "MW"),
    "ramp.*down": ("the ramp-down limit", "MW"),
    "up-time|held-on": ("the time on", ""),
    "down-time|held-off": ("the time off", ""),
    "_set$": ("the set value", ""),
    "-s-(upper|lower)": ("the rating", "MW"),
    "-(e|state_of_charge)-(upper|lower)": ("the limit on the level", "MWh"),
    "e_sum": ("the limit on energy", "MWh"),
    "-p\\w*-upper|ceiling": ("the maximum output", "MW"),
    "-p\\w*-lower|floor": ("the minimum output", "MW"),
}
# Rows that state physics or bookkeeping give way last, so that a limit takes the blame.
LAWS = re.compile("nodal_balance|Voltage-Law|switch|transition")


def broken_limits(compiled: CompiledModel, tables: dict[str, Array]) -> str:
    """`tables` holds the dispatch by reading, as for `complete`."""
    market, model = compiled.market, compiled.formulation.model
    if compiled.formulation.contingencies and (lines := _after_outages(market, tables)):
        return _listed(lines)
    arrays = model_arrays(model)
    program, weights = arrays.program, np.ones(len(arrays.program.row_lower))
    for name, rows in arrays.rows_of.items():
        weights[rows[rows >= 0]] = 1e3 if LAWS.search(name) else 1.0

    # The market's columns are the model's in another order.
    labels, order = arrays.column_of >= 0, np.zeros(market.program.size, int)
    order[compiled.column_of[labels]] = arrays.column_of[labels]
    for name, table in tables.items():
        reading, values = market.readings[name] @ picking(order, program.size), table.ravel()
        given = ~np.isnan(values) & (np.diff(reading.indptr) > 0)
        program = program.with_rows(reading[given], values[given], values[given])
    held = np.full(len(program.row_lower) - len(weights), np.inf)
    missed = shortfalls(program, np.r_[weights, held])
    if missed is None or not (missed > 1e-7).any():
        return "A load is out of its reach, or a value is outside its variable's bounds."

    count = int((missed > max(1e-7, 1e-6 * missed.max())).sum())
    worst = np.argsort(-missed, kind="stable")[: min(count, MOST)]
    places = row_places(model, arrays, worst)
    return _listed([_describe(*place, missed[row]) for place, row in zip(places, worst)], count)


def _listed(lines: list[str], count: int = 0) -> str:
    count = max(count, len(lines))
    lines = lines[:MOST] + [f"and {count - MOST} lesser limits"] * (count > MOST)
    return "It misses:" + "".join(f"\n  {line}" for line in lines)


def _after_outages(market: Market, tables: dict[str, Array]) -> list[str]:
    """The worst first. Nothing unless the dispatch keeps all other limits."""
    grid_index, labels = market.program.grid_index, market.labels
    found = complete(replace(market, program=market.program.without_contingencies()), tables)
    if found is None or grid_index is None or grid_index.contingencies is None:
        return []
    limits, excess = grid_index.broken(found.x, FEASIBLE)
    flows, lost = grid_index.flows_of(limits), grid_index.lost_of(limits)
    lines = []
    for k in np.argsort(-excess, kind="stable"):
        outage = f" ('{labels.branches[market.branch[lost[k]]]}')" if lost[k] >= 0 else ""
        branch, when = market.branch[flows[k]], market.snapshot[flows[k]]
        lines.append(
            f"the rating after an outage{outage} of branch '{labels.branches[branch]}' at snapshot "
            f"{labels.snapshots[when]} by {excess[k] * market.scale.power:,.6g} MW"
        )
    return lines


def _describe(name: str, place: dict[str, object], amount: float) -> str:
    known = (words for pattern, words in LIMITS.items() if re.search(pattern, name))
    limit, unit = next(known, (f"the constraint '{name}'", ""))
    kind = re.sub("^(angle|Kirchhoff)$", "branch", name.split("-")[0])
    owner = f" of {kind} '{place['name']}'" if "name" in place else ""
    when = f" at snapshot {place['snapshot']}" if "snapshot" in place else ""
    return f"{limit}{owner}{when} by {amount:,.6g} {unit}".rstrip()
