"""UnitCommitment.jl's JSON format, versions 0.3 and 0.4. Its costs are per time step."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formats.draft import Draft, cost_curve, start_costs
from mchp_pypsa.formats.records import Record
from mchp_pypsa.market.program import Array

HORIZONS = {"Time horizon (h)": 60, "Time (h)": 60, "Time horizon (min)": 1}


def network(path: Path, case: Record) -> pypsa.Network:
    parameters = case.child("Parameters")
    parameters.raw("Version", "")
    parameters.raw("Scenario name", "")
    step = parameters.number("Time step (min)", 60)
    if step <= 0 or 60 % step:
        raise parameters.error("Time step (min)", "must divide 60")
    horizon = next((name for name in HORIZONS if parameters.has(name)), "Time horizon (h)")
    count = parameters.count(horizon, HORIZONS[horizon] / step)
    reader = _Reader(case, Draft(path, pd.RangeIndex(count), step / 60))
    reader.read()
    return reader.draft.network()


class _Reader:
    def __init__(self, case: Record, draft: Draft) -> None:
        self.case, self.draft = case, draft
        self.count, self.per_hour = len(draft.snapshots), 1 / draft.hours
        self.left_out: dict[str, list[str]] = defaultdict(list)

    def read(self) -> None:
        case, draft, count = self.case, self.draft, self.count
        product, required = self._reserve()
        for number, (name, bus) in enumerate(case.children("Buses")):
            draft.add("Bus", name)
            reserve = {"reserve_requirement": required} if number == 0 and product else {}
            draft.add("Load", name, bus=name, p_set=bus.series("Load (MW)", count), **reserve)
        for name, unit in case.children("Generators", {}):
            kind = unit.text("Type", "Thermal").lower()
            if kind == "thermal":
                draft.add("Generator", name, carrier=kind, **self._thermal(name, unit, product))
            elif kind == "profiled":
                least = unit.series("Minimum power (MW)", count, 0.0)
                cost = unit.series("Cost ($/MW)", count) * self.per_hour
                most, at = unit.series("Maximum power (MW)", count), unit.text("Bus")
                draft.add_flexible(name, least, most, bus=at, marginal_cost=cost, carrier=kind)
            else:
                raise unit.error("Type", f"must be Thermal or Profiled, not '{kind}'")
        for name, bid in case.children("Price-sensitive loads", {}):
            most, value = bid.series("Demand (MW)", count), bid.series("Revenue ($/MW)", count)
            bidding = {"sign": -1, "marginal_cost": -value * self.per_hour, "carrier": "demand"}
            draft.add_flexible(name, 0 * most, most, bus=bid.text("Bus"), **bidding)
        for name, storage in case.children("Storage units", {}):
            self._storage(name, storage)
        self._lines()
        for what, names in self.left_out.items():
            draft.leave_out(what, names)
        draft.notices += case.unread()

    def _reserve(self) -> tuple[str | None, Array]:
        """The one spinning reserve product that is priced."""
        found: tuple[str | None, Array] = (None, np.zeros(self.count))
        for name, product in self.case.children("Reserves", {}):
            kind, amount = product.text("Type"), product.series("Amount (MW)", self.count)
            if kind.lower() == "spinning" and found[0] is None:
                found = (name, amount)
            else:
                self.left_out["Reserves beyond the first spinning product"].append(name)
        return found

    def _thermal(self, name: str, unit: Record, product: str | None) -> dict[str, Any]:
        per_hour = self.per_hour
        mw, cost = (self._points(unit, f"Production cost curve ({each})") for each in ("MW", "$"))
        most = float(mw.max(initial=0))
        try:
            if mw.shape == cost.shape and (np.ptp(mw, axis=1).any() or np.ptp(cost, axis=1).any()):
                costs = self._varying_costs(mw, cost * per_hour, most)
            else:
                costs, no_load = cost_curve(mw[:, 0], cost[:, 0] * per_hour, most)
                costs |= {"stand_by_cost": no_load, "p_min_pu": mw[0, 0] / (most or 1)}
        except ValueError as error:
            raise unit.error("Production cost curve (MW)", str(error)) from None
        lags, starts = (
            unit.numbers("Startup delays (h)", [1]),
            unit.numbers("Startup costs ($)", [0]),
        )
        if lags.ndim != 1 or lags.shape != starts.shape:
            raise unit.error("Startup delays (h)", "needs one delay for each of the startup costs")
        min_up = unit.whole("Minimum uptime (h)", 1, per_hour)
        if not unit.has("Initial status (h)"):
            self.left_out["the missing 'Initial status (h)', taken as on and free"].append(name)
        before = unit.whole("Initial status (h)", max(min_up, 1) / per_hour, per_hour)
        if before == 0:
            raise unit.error("Initial status (h)", "cannot be zero")
        must_run = unit.series("Must run?", self.count, False)
        if must_run.any() != must_run.all():
            raise unit.error("Must run?", "varies over time, which cannot be priced")

        def per_unit(field: str) -> float:
            limit = unit.number(field, np.inf)
            return limit / most if most and limit < np.inf else np.nan

        return {
            "bus": unit.text("Bus"),
            "p_nom": most,
            "committable": True,
            **costs,
            **start_costs(lags * per_hour, starts),
            "min_up_time": min_up,
            "min_down_time": unit.whole("Minimum downtime (h)", 1, per_hour),
            "up_time_before": max(before, 0),
            "down_time_before": max(-before, 0),
            "p_init": unit.number("Initial power (MW)", np.nan),
            "ramp_limit_up": per_unit("Ramp up limit (MW)"),
            "ramp_limit_down": per_unit("Ramp down limit (MW)"),
            "ramp_limit_start_up": per_unit("Startup limit (MW)"),
            "ramp_limit_shut_down": per_unit("Shutdown limit (MW)"),
            "ramp_floors": False,
            "must_run": bool(must_run.all()),
            "spinning_reserve": product
            in np.atleast_1d(unit.raw("Reserve eligibility", [])).tolist(),
        }

    def _points(self, unit: Record, field: str) -> Array:
        """By point and snapshot: each point is one number or a series."""
        points = unit.raw(field)
        if not isinstance(points, list) or not points:
            raise unit.error(field, "must be a list of points")
        return np.array([Record({field: p}, unit.where).series(field, self.count) for p in points])

    def _varying_costs(self, mw: Array, cost: Array, most: float) -> dict[str, Any]:
        if len(mw) > 2:
            raise ValueError("varies over time with more than two points, which PyPSA cannot hold")
        width = mw[-1] - mw[0]
        slope = np.divide(cost[-1] - cost[0], width, out=np.zeros(self.count), where=width > 0)
        limits = {"p_min_pu": mw[0] / (most or 1), "p_max_pu": mw[-1] / (most or 1)}
        return {**limits, "marginal_cost": slope, "stand_by_cost": cost[0] - slope * mw[0]}

    def _storage(self, name: str, storage: Record) -> None:
        """A store on a bus of its own, with a link to charge it and one to discharge it."""
        draft, count, bus, inner = self.draft, self.count, storage.text("Bus"), f"{name} level"
        least = storage.series("Minimum level (MWh)", count, 0.0).copy()
        most = storage.series("Maximum level (MWh)", count).copy()
        least[-1] = max(least[-1], storage.number("Last period minimum level (MWh)", least[-1]))
        most[-1] = min(most[-1], storage.number("Last period maximum level (MWh)", most[-1]))
        size, initial = most.max() or 1.0, storage.number("Initial level (MWh)", 0.0)
        kept = 1 - storage.series("Loss factor", count, 0.0)
        draft.add("Bus", inner, carrier="storage")
        levels = {"e_nom": size, "e_min_pu": least / size, "e_max_pu": most / size}
        # PyPSA spares the initial level the first snapshot's loss.
        losses = {"standing_loss": 1 - kept**self.per_hour, "e_initial": initial * kept[0]}
        draft.add("Store", name, bus=inner, carrier="storage", **levels, **losses)
        for way, ends in (("charge", (bus, inner)), ("discharge", (inner, bus))):
            efficiency = storage.series(f"{way} efficiency", count, 1.0)
            drawn = 1 / efficiency if way == "discharge" else 1.0  # a link is rated at its input
            low = storage.series(f"Minimum {way} rate (MW)", count, 0.0) * drawn
            high = storage.series(f"Maximum {way} rate (MW)", count) * drawn
            rating = high.max() or 1.0
            draft.add(
                "Link",
                f"{name} {way}",
                **{
                    "bus0": ends[0],
                    "bus1": ends[1],
                    "efficiency": efficiency,
                    "carrier": "storage",
                },
                **{"p_nom": rating, "p_min_pu": low / rating, "p_max_pu": high / rating},
                marginal_cost=storage.series(f"{way} cost ($/MW)", count) * self.per_hour / drawn,
                committable=bool(low.any()),
            )
        both = "Allow simultaneous charging and discharging"
        if not storage.series(both, count, True).all():
            self.left_out[f"'{both}' set to false"].append(name)

    def _lines(self) -> None:
        outages = set()
        for name, event in self.case.children("Contingencies", {}):
            lines = np.atleast_1d(event.raw("Affected lines", []))
            if len(lines) == 1 and not event.raw("Affected generators", []):
                outages.add(str(lines[0]))
            else:
                self.left_out["Contingencies other than the loss of one line"].append(name)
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
                **{"bus0": line.text("Source bus"), "bus1": line.text("Target bus")},
                **{"x": 1 / susceptance, "s_nom": rating, "contingency": name in outages},
                s_max_pu=limit / rating if 0 < rating < np.inf else 1.0,
                s_nom_emergency=line.series("Emergency flow limit (MW)", self.count, np.inf),
            )
            outages.discard(name)
        if outages:
            raise self.case.error("Contingencies", f"name the unknown line '{min(outages)}'")
