"""A thermal unit of Egret. Its times are in hours, and its ramps are per hour."""

from typing import Any

import numpy as np

from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.draft import Draft, cost_curve, start_costs, varying_cost_curve
from mchp_pypsa.readers.egret.elements import Elements
from mchp_pypsa.tables.records import Record

QUADRATIC_PIECES = 2  # of equal width, by which Egret replaces a quadratic cost
DUAL_FUEL = (
    *("aux_fuel", "aux_fuel_cost", "aux_fuel_blending", "aux_fuel_online_switching"),
    *("aux_fuel_supply", "aux_fuel_supply_initial", "aux_fuel_supplier"),
)


def minimum_times(draft: Draft, name: str, before: float, up: float, down: float) -> dict[str, int]:
    """PyPSA's, in snapshots, for a unit that has been on for `before` hours, or off if negative."""

    def snapshots(hours: float) -> int:
        return int(np.ceil(min(hours, 1e6) / draft.hours - 1e-9))

    least = up if before > 0 else down
    # Egret rounds what is left of the minimum time up, and a time off to the nearest.
    left = snapshots(max(least - abs(before), 0))
    nearest = round(min(abs(before), 1e6) / draft.hours)
    spell = snapshots(least) - left if left else max(nearest, snapshots(least))
    if spell < 1 and left:  # PyPSA cannot say that a spell has only just begun.
        draft.remark("Taken as one snapshot: an initial_status that is shorter", name)
    spell = max(spell, 1)
    return {
        "min_up_time": snapshots(up),
        "min_down_time": snapshots(down),
        "up_time_before": spell * (before > 0),
        "down_time_before": spell * (before < 0),
    }


class ThermalUnit:
    def __init__(self, elements: Elements, name: str, record: Record) -> None:
        self._elements, self.name, self.record = elements, name, record
        self._hours = elements.draft.hours
        self.p_min, self.p_max = (elements.series(record, end) for end in ("p_min", "p_max"))
        self._size = float(self.p_max.max()) or 1.0

    def attributes(self) -> dict[str, Any]:
        """Those of a PyPSA generator."""
        if not (np.isfinite(self.p_max) & (self.p_min >= 0) & (self.p_min <= self.p_max)).all():
            raise self.record.error("p_min", "must lie from 0 to p_max, which must be finite")
        self._refuse_what_is_left_out()
        fixed = self._elements.flags(self.record, "fixed_commitment")
        return {
            **{"p_nom": self._size, "committable": True},
            **{"p_min_pu": self.p_min / self._size, "p_max_pu": self.p_max / self._size},
            **self._costs(),
            **self._start_costs(),
            "shut_down_cost": self.record.number("shutdown_cost", 0.0),
            **self._times(),
            **({"fast_start": True} if self.record.flag("fast_start", False) else {}),
            **self._ramps(),
            **({} if np.isnan(fixed).all() else {"status_set": fixed}),
        }

    def always_on(self) -> dict[str, Any]:
        """Its costs in a case without times. Egret's DC OPF takes a quadratic cost as it is."""
        if not self.record.has("p_cost"):
            return {}
        curve = Record(self.record.raw("p_cost"), f"{self.record.where}, p_cost")
        if curve.text("cost_curve_type", "piecewise").lower() == "polynomial":
            names = {"0": "fixed_cost", "1": "marginal_cost", "2": "marginal_cost_quadratic"}
            return {names[power]: factor for power, factor in _polynomial(curve).items()}
        least, most = self.p_min[0], self.p_max[0]
        points = self._points("p_cost", self.record.raw("p_cost"), least, most)
        costs, constant = cost_curve(*points, max(abs(least), abs(most)), least)
        return costs | {"fixed_cost": constant}

    def _refuse_what_is_left_out(self) -> None:
        draft, unit = self._elements.draft, self.record
        for field in ("startup_curve", "shutdown_curve"):
            if unit.numbers(field, []).any():
                draft.refuse(f"the output that a {field} gives while off", field, self.name)
        if unit.flag("aux_fuel_capable", False):
            draft.refuse("the choice of a second fuel", "aux_fuel_capable", self.name)
        if unit.flag("must_run", False) and not unit.has("fixed_commitment"):
            draft.remark("Left out, as Egret reads 'fixed_commitment' only: 'must_run'", self.name)
        unit.skip("future_status", "fuel_supply", *DUAL_FUEL)

    def _times(self) -> dict[str, Any]:
        unit = self.record
        before = unit.number("initial_status")
        if not before:
            raise unit.error("initial_status", "cannot be zero")
        up, down = (unit.number(f"min_{way}_time") for way in ("up", "down"))
        output = unit.number("initial_p_output", 0.0 if before < 0 else np.nan) * (before > 0)
        return minimum_times(self._elements.draft, self.name, before, up, down) | {"p_init": output}

    def _ramps(self) -> dict[str, Any]:
        """The limits on a start and a stop are per hour too, as far as they pass the minimum."""
        unit, p_min = self.record, self.p_min
        up, down = (unit.number(f"ramp_{way}_60min") for way in ("up", "down"))
        start = self._elements.series(unit, "startup_capacity", p_min + up / 2)
        stop = self._elements.series(unit, "shutdown_capacity", p_min + down / 2)
        # Egret's limit on a stop belongs to the last snapshot on, and PyPSA's to the first off.
        stop = np.r_[unit.number("initial_shutdown_capacity", stop[0]), stop[:-1]]
        p_min_before = np.r_[unit.number("initial_p_min", p_min[0]), p_min[:-1]]
        limits = {
            "up": up * self._hours,
            "down": down * self._hours,
            "start_up": p_min + (start - p_min) * self._hours,
            "shut_down": p_min_before + (stop - p_min_before) * self._hours,
        }
        per_unit = {f"ramp_limit_{way}": limit / self._size for way, limit in limits.items()}
        return per_unit | {"ramp_floors": False}

    def _costs(self) -> dict[str, Any]:
        elements, unit = self._elements, self.record
        burns = unit.has("p_fuel")
        field = "p_fuel" if burns else "p_cost"
        unit.skip("p_cost")  # which Egret leaves aside for p_fuel
        prices = elements.series(unit, "fuel_cost") if burns else np.ones(elements.count)
        no_load = elements.series(unit, "non_fuel_no_load_cost", 0.0)
        known: dict[tuple[int, float, float], tuple[Array, Array]] = {}
        points = []
        curves = elements.each(unit, field, None)
        steady = not any(np.ptp(each) for each in (self.p_min, self.p_max, prices, no_load))
        for t, curve in enumerate(
            curves[:1] if steady and not elements.varies(unit, field) else curves
        ):
            ends = self.p_min[t], self.p_max[t]
            if (id(curve), *ends) not in known:
                known[id(curve), *ends] = self._points(field, curve, *ends)
            mw, amount = known[id(curve), *ends]
            points.append((mw, amount * prices[t] + no_load[t]))
        return varying_cost_curve(points, self._size)

    def _points(self, field: str, given: Any, least: float, most: float) -> tuple[Array, Array]:
        """The curve's outputs from the least to the most, and its cost or fuel at each."""
        ends = np.unique([least, most])
        if given is None:
            return ends, 0 * ends
        curve = Record(given, f"{self.record.where}, {field}")
        kind = curve.text(curve.one_of("cost_curve_type", "fuel_curve_type"), "piecewise").lower()
        if kind == "polynomial":
            factors = _polynomial(curve)
            pieces = QUADRATIC_PIECES if factors.get("2") else 1
            mw = np.unique(np.linspace(least, most, pieces + 1))
            return mw, sum((factor * mw ** int(power) for power, factor in factors.items()), 0 * mw)
        table = curve.numbers("values")
        if kind != "piecewise" or table.ndim != 2 or table.shape[1] != 2 or np.isinf(table).any():
            raise curve.error("values", "must be a polynomial, or pairs of an output and its cost")
        mw, amount = table[np.r_[True, np.diff(table, axis=0).any(axis=1)]].T
        if len(mw) == 1 and np.allclose(ends, mw[0]):
            return ends[:1], amount
        if len(mw) == 1 or (np.diff(mw) <= 0).any():
            raise curve.error(
                "values", "must rise in MW, and have two points unless p_min is p_max"
            )
        inner = mw[(mw > least) & (mw < most) & ~np.isclose(mw, least) & ~np.isclose(mw, most)]
        outputs = np.unique(np.r_[ends, inner])
        piece = (np.searchsorted(mw, outputs, "right") - 1).clip(0, len(mw) - 2)  # its ends run on
        amounts = amount[piece] + (np.diff(amount) / np.diff(mw))[piece] * (outputs - mw[piece])
        slopes = np.diff(amounts) / np.diff(outputs)
        if (np.diff(slopes) < -1e-8 * abs(slopes[1:])).any():
            raise curve.error("values", "must be convex from p_min to p_max")
        return outputs, amounts

    def _start_costs(self) -> dict[str, float]:
        unit = self.record
        field = unit.one_of("startup_cost", "startup_fuel")
        burns = field == "startup_fuel"
        unit.skip("startup_fuel", "fuel_cost")
        tiers = unit.numbers(field, 0.0)
        tiers = np.array([[0.0, tiers]]) if tiers.ndim == 0 else tiers
        if tiers.ndim != 2 or tiers.shape[1] != 2:
            raise unit.error(field, "must be one number, or pairs of hours off and a cost")
        prices = self._elements.series(unit, "fuel_cost") if burns else np.ones(1)
        if np.ptp(prices) and tiers[:, 1].any():
            raise unit.error(field, "needs a fuel_cost that is the same in all snapshots")
        lags = np.maximum(np.round(tiers[:, 0] / self._hours), 1)
        costs = tiers[:, 1] * prices[0] + unit.number("non_fuel_startup_cost", 0.0)
        coldest = np.r_[np.diff(lags) != 0, True]  # of the tiers that begin in one snapshot
        return start_costs(lags[coldest], costs[coldest])


def _polynomial(curve: Record) -> dict[str, float]:
    """Its factors, by power."""
    factors = curve.named_numbers("values")
    if not set(factors) <= {"0", "1", "2"} or factors.get("2", 0) < 0:
        raise curve.error("values", "must be a convex polynomial, of the powers 0 to 2")
    return factors
