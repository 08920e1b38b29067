"""A thermal unit of UnitCommitment.jl: its problem definition, after its reader's repairs."""

from typing import Any

import numpy as np

from mchp_pypsa.formulation.network.attributes import STOP_ROOM
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft, cost_curve, start_costs
from mchp_pypsa.tables.records import Record

CURVE = "Production cost curve (MW)"


class ThermalUnit:
    def __init__(self, draft: Draft, name: str, record: Record) -> None:
        self._draft, self._name, self._record = draft, name, record
        self._count = len(draft.snapshots)
        self._per_hour = 1 / draft.hours
        self._mw = self._points(CURVE)
        self._capacity = float(self._mw.max(initial=0))

    def attributes(self, offers_reserve: bool) -> dict[str, Any]:
        """Those of a PyPSA generator."""
        commitment = self._commitment()
        return {
            **{"p_nom": self._capacity, "committable": True},
            **self._costs(),
            **self._start_costs(commitment["min_down_time"]),
            **self._stop_cost(),
            **commitment,
            **self._ramps(commitment["down_time_before"] > 0, offers_reserve),
            **self._statuses(),
            "spinning_reserve": offers_reserve,
        }

    def _repaired(self, what: str) -> None:
        self._draft.remark(f"Repaired as UnitCommitment.jl does: {what}", self._name)

    def _points(self, field: str) -> Array:
        """By point and snapshot: each point is one number or a series."""
        unit = self._record
        points = unit.raw(field)
        if not isinstance(points, list) or not points:
            raise unit.error(field, "must be a list of points")
        table = np.array(
            [Record({field: p}, unit.where).series(field, self._count) for p in points]
        )
        if np.isinf(table).any():
            raise unit.error(field, "must be finite")
        return table

    def _costs(self) -> dict[str, Any]:
        mw = self._mw
        cost = self._points("Production cost curve ($)") * self._per_hour
        size = self._capacity or 1
        try:
            if mw.shape != cost.shape or not (
                np.ptp(mw, axis=1).any() or np.ptp(cost, axis=1).any()
            ):
                convex = self._convex(mw[:, 0], cost[:, 0])
                costs, no_load = cost_curve(mw[:, 0], convex, self._capacity)
                return costs | {"stand_by_cost": no_load, "p_min_pu": mw[0, 0] / size}
            if len(mw) > 2:
                raise ValueError(
                    "varies over time with more than two points, unlike PyPSA's curves"
                )
        except ValueError as error:
            raise self._record.error(CURVE, str(error)) from None
        width = mw[-1] - mw[0]
        slope = np.divide(cost[-1] - cost[0], width, out=np.zeros(self._count), where=width > 0)
        limits = {"p_min_pu": mw[0] / size, "p_max_pu": mw[-1] / size}
        return {**limits, "marginal_cost": slope, "stand_by_cost": cost[0] - slope * mw[0]}

    def _convex(self, mw: Array, cost: Array) -> Array:
        """The costs, with each step at least as dear as the one before."""
        if mw.shape != cost.shape:
            return cost
        steps, widths = np.diff(cost), np.diff(mw)
        wide = widths > 0
        slopes = steps[wide] / widths[wide]
        rising = np.maximum.accumulate(slopes)
        if (rising <= slopes + 1e-5 * self._per_hour).all():
            return cost
        self._repaired("a falling cost step")
        steps[wide] = rising * widths[wide]
        return cost[0] + np.r_[0, steps.cumsum()]

    def _start_costs(self, min_down: int) -> dict[str, float]:
        unit = self._record
        lags = unit.numbers("Startup delays (h)", [1]) * self._per_hour
        costs = unit.numbers("Startup costs ($)", [0])
        if lags.ndim != 1 or lags.shape != costs.shape:
            raise unit.error("Startup delays (h)", "needs one delay for each of the startup costs")
        if (np.diff(lags) <= 0).any() or (np.diff(costs) < 0).any():
            self._repaired("startup delays or costs that do not rise")
            tier = np.arange(len(lags))
            lags = np.maximum.accumulate(lags - tier) + tier
            costs = np.maximum.accumulate(costs)
        if len(lags) and lags[0] > max(min_down, 1) and costs[0] < costs[-1]:
            what = "that a start before the first startup delay costs the most"
            self._draft.leave_out(what, self._name)
        return start_costs(lags, costs)

    def _stop_cost(self) -> dict[str, float]:
        cost = self._record.number("Shutdown cost ($)", 0.0)
        return {"shut_down_cost": cost} if cost else {}

    def _commitment(self) -> dict[str, Any]:
        unit = self._record
        per_hour = self._per_hour
        field = "Initial status (h)"
        min_up = unit.whole("Minimum uptime (h)", 1, per_hour)
        if not unit.has(field):
            self._draft.remark(f"Taken as on and free to stop: the missing '{field}'", self._name)
        before = unit.whole(field, max(min_up, 1) / per_hour, per_hour)
        if before == 0:
            raise unit.error(field, "cannot be zero")
        return {
            "min_up_time": min_up,
            "min_down_time": unit.whole("Minimum downtime (h)", 1, per_hour),
            "up_time_before": max(before, 0),
            "down_time_before": max(-before, 0),
            "p_init": unit.number("Initial power (MW)", np.nan),
        }

    def _ramps(self, starts_off: bool, offers_reserve: bool) -> dict[str, Any]:
        least = self._mw[0]
        up, down, start, stop = (
            self._record.number(f"{limit} limit (MW)", np.inf)
            for limit in ("Ramp up", "Ramp down", "Startup", "Shutdown")
        )
        if start < least.max():
            self._repaired("a startup limit below the minimum output")
            start = least.max()
        # Ramps hold for output above the minimum, so also at a start and a stop. The package
        # exempts a start in the first snapshot, and the snapshots in which the minimum moves.
        steady = np.r_[True, np.diff(least) == 0]
        starts = np.where(steady, np.minimum(start, least + up), start)
        stops = np.where(steady, np.minimum(stop, least + down), stop)
        if starts_off:
            starts[0] = start

        def per_unit(limit: Any) -> Any:
            if not self._capacity or np.isinf(limit).all():
                return np.nan
            return np.where(np.isinf(limit), 1.0, limit / self._capacity)[()]

        return {
            **{"ramp_limit_up": per_unit(up), "ramp_limit_down": per_unit(down)},
            **{"ramp_limit_start_up": per_unit(starts), "ramp_limit_shut_down": per_unit(stops)},
            "ramp_floors": False,
            # Reserve does not count against the shutdown limit.
            **({STOP_ROOM: 1.0} if offers_reserve and (stops < self._capacity).any() else {}),
        }

    def _statuses(self) -> dict[str, Any]:
        must_run = self._record.flags("Must run?", self._count) == 1
        told = self._record.flags("Commitment status", self._count)
        if (must_run & (told == 0)).any():
            raise self._record.error("Commitment status", "is false while 'Must run?' is true")
        if not must_run.all():
            told[must_run] = 1
        fixed = {} if np.isnan(told).all() else {"status_set": told}
        return {"must_run": bool(must_run.all()), **fixed}
