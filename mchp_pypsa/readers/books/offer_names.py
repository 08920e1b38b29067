"""The names in a table of offers, as PyPSA components."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.readers.books.offers import PER_UNIT
from mchp_pypsa.readers.draft import Draft

Fault = Callable[[int, str], InputError]  # the error for a row, and its cause


def add_names(draft: Draft, rows: pd.DataFrame, fault: Fault) -> None:
    """`rows` are as `checked_rows` gives them, with `t` for the snapshot's number, or -1."""
    columns = {name: rows[name].to_numpy() for name in rows}
    members = rows.groupby("name").indices
    for name in rows.name.unique():
        _Name(draft, fault, columns, members[name]).add()


class _Name:
    """Its rows are its steps. A row without a snapshot holds in every snapshot."""

    def __init__(self, draft: Draft, fault: Fault, columns: dict[str, Array], rows: Array) -> None:
        """`columns` holds the whole table's."""
        self._draft, self._fault, self._columns = draft, fault, columns
        self._count = len(draft.snapshots)
        self._name = columns["name"][rows[0]]
        timed, always = rows[columns["t"][rows] >= 0], rows[columns["t"][rows] < 0]
        draft.expect(len(always))  # each is a step
        self._rows = np.r_[timed, np.repeat(always, self._count)]
        self._t = np.r_[columns["t"][timed], np.tile(np.arange(self._count), len(always))]
        self._side = self._one("side", None)
        self._sign = 1 if self._side == "offer" else -1

    def add(self) -> None:
        draft = self._draft
        name = self._name
        zones = self._cells("zone")
        if self._side == "load":
            for zone in (distinct := pd.unique(zones)):
                label = name if len(distinct) == 1 else f"{name} in {zone}"
                draft.add("Load", label, bus=zone, p_set=self._total(zones == zone))
            return
        shared = {"sign": self._sign, "carrier": self._one("carrier", self._side)}
        steps = [step for zone in pd.unique(zones) for step in self._steps(zone)]
        if order := self._one("order", ""):
            self._add_order(order, steps, shared)
            return
        most = self._total(slice(None))
        least, unit = self._commitment(most)
        if (cost := _one_cost(steps)) is not None:
            draft.add_flexible(name, least, most, bus=zones[0], **shared, **unit, **cost)
            return
        if unit:  # A link commits the steps together, from a bus of their own.
            ends = (f"{name} steps", self._one("zone", ""))[:: self._sign]
            size = most.max()
            limits = {"p_nom": size, "p_min_pu": least / size, "p_max_pu": most / size}
            draft.add("Bus", f"{name} steps")
            draft.add("Link", name, bus0=ends[0], bus1=ends[1], participant=name, **limits, **unit)
        for k, step in enumerate(steps, start=1):
            place = {"bus": f"{name} steps" if unit else step["bus"], "participant": name}
            mw = step["mw"]
            cost = {"marginal_cost": step["cost"]}
            draft.add_flexible(f"{name} step {k}", 0 * mw, mw, **place, **shared, **cost)

    def _add_order(self, order: str, steps: list[dict[str, Any]], shared: dict[str, Any]) -> None:
        shared |= {word: self._one(word, "") for word in ("parent", "exclusive_group")}
        shared |= {"order": order, "order_name": self._name if len(steps) > 1 else ""}
        once = self._one("fixed_cost", 0.0)
        for k, step in enumerate(steps, start=1):
            name = f"{self._name} step {k}" if len(steps) > 1 else self._name
            mw = step["mw"]
            ratio = np.nan_to_num(step["min_ratio"], nan=order == "block")
            if order == "block" and (given := self._cells("min_ratio"))[given >= 0].size:
                ratio = np.nanmax(given)
            terms = {"min_ratio": ratio, "acceptance_cost": once * (k == 1)}
            self._draft.add_flexible(
                name, 0 * mw, mw, bus=step["bus"], marginal_cost=step["cost"], **terms, **shared
            )

    def _commitment(self, most: Array) -> tuple[Array, dict[str, Any]]:
        """Its least output once on, and PyPSA's attributes if it is a unit that can be off."""
        fixed = {column: self._one(column, 0) for column in PER_UNIT}
        least = most if fixed["block"] else self._by_snapshot("min_mw")
        no_load = self._by_snapshot("no_load_cost")
        if (least > most).any():
            raise self._fault(self._rows.min(), f"'{self._name}' has min_mw above its mw")
        if not (least.any() or no_load.any() or any(fixed.values())):
            return least, {}
        up = max(int(fixed["min_up_time"]), 1)
        return least, {
            **{"committable": True, "stand_by_cost": no_load, "min_up_time": up},
            **{
                "min_down_time": int(fixed["min_down_time"]),
                "start_up_cost": fixed["start_up_cost"],
            },
            "up_time_before": up if fixed["on_before"] else 0,
        }

    def _steps(self, zone: str) -> list[dict[str, Any]]:
        """The cheapest step of each snapshot, the next, and so on. There is at least one."""
        at = np.flatnonzero((self._cells("zone") == zone) & (self._cells("mw") > 0))
        values = {"mw": self._cells("mw"), "cost": self._sign * self._cells("price")}
        values["min_ratio"] = self._cells("min_ratio")
        at = at[np.lexsort((values["mw"][at], values["cost"][at], self._t[at]))]
        t = self._t[at]
        rank = np.arange(len(t)) - np.searchsorted(t, t)
        tables = np.zeros((rank.max(initial=0) + 1, len(values), self._count))
        tables[rank, :, t] = np.transpose([each[at] for each in values.values()])
        return [{"bus": zone, **dict(zip(values, table))} for table in tables]

    def _cells(self, column: str) -> Array:
        return self._columns[column][self._rows]

    def _total(self, chosen: Array | slice) -> Array:
        return np.bincount(self._t[chosen], self._cells("mw")[chosen], self._count)

    def _by_snapshot(self, column: str) -> Array:
        if np.isnan(self._cells(column)).all():
            return np.zeros(self._count)
        return np.array([self._one(column, 0.0, self._t == t) for t in range(self._count)])

    def _one(self, column: str, default: Any, among: Array | slice = slice(None)) -> Any:
        given = [each for each in pd.unique(self._cells(column)[among]) if each == each != ""]
        if len(given) > 1:
            cause = f"'{self._name}' has more than one {column}"
            raise self._fault(self._rows[among].max(), cause)
        return given[0] if given else default


def _one_cost(steps: list[dict[str, Any]]) -> dict[str, Array] | None:
    """As a single generator's: a price by snapshot, or one curve for all. None if neither fits."""
    if len({step["bus"] for step in steps}) > 1:
        return None
    if len(steps) == 1:
        return {"marginal_cost": steps[0]["cost"]}
    tables = np.array([[step["mw"], step["cost"]] for step in steps])[..., steps[0]["mw"] > 0]
    if (tables != tables[..., :1]).any():
        return None
    mw, price = tables[..., 0].T
    return {"curve": np.c_[np.r_[0, mw.cumsum() / mw.cumsum()[-1]], np.r_[0, price]]}
