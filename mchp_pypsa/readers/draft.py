"""A network under construction, for readers that meet components one at a time."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.errors import InputError, if_meant, listed
from mchp_pypsa.formulation.network import terms
from mchp_pypsa.formulation.network.attributes import FLAGS, TEXTS, flag, set_series, text
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.tables import files
from mchp_pypsa.tables.cells import key
from mchp_pypsa.tables.records import Record, Unread
from mchp_pypsa.tables.times import Times

NOTICES = "reader_notices"  # the key in `n.meta`
AMOUNT = re.compile(r"\((MWh?|\$(/MWh?)?)\)", re.I)  # the unit that ends a field's name


def note(n: pypsa.Network, path: Path, notices: list[str]) -> None:
    """Record what a file held that the network does not, so that every result repeats it."""
    if notices:
        n.meta = {
            **n.meta,
            NOTICES: [*n.meta.get(NOTICES, []), *(f"{path.name}: {each}" for each in notices)],
        }


def check_size(path: Path, components: int, snapshots: int) -> None:
    if components * snapshots > files.MOST_CELLS:
        raise InputError(
            f"{path}: too large, with {components:,} components or more in {snapshots:,} "
            f"snapshots. Their product has the limit of {files.MOST_CELLS:,}."
        )


class Draft:
    def __init__(
        self,
        path: Path,
        snapshots: pd.Index,
        hours: float = 1.0,
        ignore: Sequence[str] = (),
        offsets: Mapping[str, Any] | None = None,
    ) -> None:
        """`ignore` names what the user lets the network go without. `offsets` are from UTC."""
        self.path, self.snapshots, self.hours = path, snapshots, hours
        self.times = Times(snapshots, offsets)
        self._ignored = {key(name) for name in ignore}
        self._refusals: dict[tuple[str, str], list[str]] = defaultdict(list)
        self.notices: list[str] = []
        self._static: dict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        self._series: dict[tuple[str, str], dict[str, Array]] = defaultdict(dict)
        self._curves: dict[str, Array] = {}
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self._count = 0

    def expect(self, components: int) -> None:
        """Refuse at once a network that so many more components would make too large."""
        check_size(self.path, self._count + components, len(self.snapshots))

    def add(self, component: str, name: str, /, **attributes: Any) -> None:
        """An array is a series over the snapshots. `curve` holds rows of (p_pu, marginal cost)."""
        if name in self._static[component]:
            raise InputError(f"{self.path}: repeats the {component.lower()} name '{name}'.")
        self.expect(1)
        self._count += 1
        static = self._static[component][name] = {}
        for attribute, value in attributes.items():
            if attribute == "curve":
                self._curves[name] = value
            elif np.ndim(value) == 0:
                static[attribute] = value
            elif (value == value[0]).all():
                static[attribute] = value[0]
            else:
                self._series[component, attribute][name] = value

    def add_flexible(self, name: str, least: Array, most: Array, **attributes: Any) -> None:
        """A generator or bid with limits in MW."""
        capacity = float(max(abs(most).max(), abs(least).max()))
        limits = {"p_min_pu": least / (capacity or 1), "p_max_pu": most / (capacity or 1)}
        self.add("Generator", name, p_nom=capacity, **limits, **attributes)

    def add_term(self, kind: str, name: str, **attributes: Any) -> None:
        """A reserve product or requirement, or any other row of `terms`."""
        self.add(terms.TABLE, terms.row_name(kind, name), type=kind, **attributes)

    def add_offer(self, product: str, component: str, **attributes: Any) -> None:
        name = terms.offer_name(product, component)
        self.add_term(terms.OFFER, name, product=product, component=component, **attributes)

    def add_sum_limit(
        self, kind: str, name: str, weights: dict[str, float], group: str = "", **limits: Any
    ) -> None:
        """An interface or a limit on outputs, unless neither `lower` nor `upper` ever limits.

        The limits of a `group` pay for one overflow, as those of a nodal market's branch do.
        """
        if not np.isfinite(limits.get("penalty", np.inf)).any():
            limits.pop("penalty", None)
        elif group:
            limits["overflow_group"] = group
        if np.isfinite([limits["lower"], limits["upper"]]).any():
            self.add_term(kind, name, weights=terms.as_cell(weights) or "{}", **limits)

    def label_of(self, name: str, *kinds: str) -> str | None:
        """That of the component of this name, if one of these kinds has been added."""
        return next(
            (f"{kind}:{name}" for kind in kinds if name in self._static.get(kind, ())), None
        )

    def network(self) -> pypsa.Network:
        self.check_refusals()
        n = pypsa.Network(name=self.path.name.split(".")[0])
        n.set_snapshots(self.snapshots)
        n.snapshot_weightings = n.snapshot_weightings.astype(float) * self.hours
        n.meta = {**n.meta, **self.times.stated}
        self.add_to(n)
        note(n, self.path, self.all_notices())
        return n

    def add_to(self, n: pypsa.Network) -> None:
        """Add the components to a network that has the draft's snapshots."""
        for component, rows in sorted(self._static.items(), key=lambda item: item[0] != "Bus"):
            table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=object))
            for name in table.columns.intersection(FLAGS):
                table[name] = flag(table, name)
            for name in table.columns.intersection(
                terms.TEXTS if component == terms.TABLE else TEXTS
            ):
                table[name] = text(table, name)
            internals.add_components(n, component, table)
            if component == terms.TABLE:  # which may have had rows without some of the columns
                for name in (static := n.c[component].static).columns.intersection(terms.TEXTS):
                    static[name] = text(static, name)
        for (component, attribute), columns in self._series.items():
            series = pd.DataFrame(columns, n.snapshots).astype(float)
            set_series(n, component, attribute, series)
        set_cost_curves(n, self._curves)

    def names(self) -> dict[str, list[str]]:
        """By kind of component."""
        return {component: list(rows) for component, rows in self._static.items()}

    def all_notices(self) -> list[str]:
        remarks = [f"{what}, of {listed(names)}." for what, names in self._remarks.items()]
        return remarks + self.notices

    def remark(self, what: str, *names: str) -> None:
        """One notice names all that the same is said of."""
        for name in names:
            self._remarks[what].append(name)

    def leave_out(self, what: str, *names: str) -> None:
        """For a detail. What plainly changes the market is for `refuse`."""
        self.remark(f"Not honoured: {what}", *names)

    def goes_without(self, word: str, name: str) -> bool:
        return bool(self._ignored & {key(word), key(name)})

    def refuse(self, what: str, word: str, *names: str) -> None:
        """Leave something out only if `ignore` has the `word` for it, or the name that it is of."""
        for name in names:
            if self.goes_without(word, name):
                self.leave_out(what, name)
            else:
                self._refusals[what, word].append(name)

    def check_refusals(self) -> None:
        """Raises one InputError for all that has been refused."""
        lines = [
            f"{self.path}: cannot honour {what}, of {listed(names)}. {if_meant(word)}"
            for (what, word), names in self._refusals.items()
        ]
        if lines:
            raise InputError("\n".join(lines))

    def refuse_field(self, name: str, meant: str | None = None) -> None:
        """For a field or column that is unknown, or a misspelling of the one `meant`."""
        what = f"what may be '{meant}', misspelt" if meant else "the unknown contents"
        self.refuse(what, name, name)

    def account_for(self, case: Record) -> None:
        """Refuse the unread fields that plainly state part of a market, and name the rest."""
        unread = list(case.unread())
        telling = {field.name: field.meant for field in unread if _states_a_market(field)}
        for name, meant in telling.items():
            self.refuse_field(name, meant)
        if others := dict.fromkeys(field.name for field in unread if field.name not in telling):
            self.notices.append(f"These fields are not honoured: {listed(others, 30)}.")


def _states_a_market(field: Unread) -> bool:
    """A misspelt field, a section of components, or an amount of power or money."""
    values = field.value if isinstance(field.value, list) else [field.value]
    members = field.value.values() if isinstance(field.value, dict) else values
    is_section = any(isinstance(each, dict) and each for each in members)
    is_amount = AMOUNT.search(field.name) and any(values)
    return bool(field.meant or is_section or is_amount)


def set_cost_curves(n: pypsa.Network, curves: dict[str, Array]) -> None:
    """PyPSA's own import sorts curve by curve, which takes seconds on a thousand."""
    if curves:
        table = np.full((max(map(len, curves.values())), 2 * len(curves)), np.nan)
        for k, curve in enumerate(curves.values()):
            table[: len(curve), 2 * k : 2 * k + 2] = curve
        levels = [
            pd.Index(each, dtype=object) for each in (list(curves), ["p_pu", "marginal_cost"])
        ]
        columns = pd.MultiIndex.from_product(levels, names=["name", "attribute"])
        frame = pd.DataFrame(table, columns=columns).rename_axis("breakpoint")
        n.c["Generator"].piecewise["marginal_cost"] = frame


def cost_curve(
    mw: Array, cost: Array, capacity: float, least: float = 0.0
) -> tuple[dict[str, Any], float]:
    """PyPSA's attributes for a cost through these points, and the constant that is left over.

    The first and last pieces run on to cover every output from `least` (or zero) to `capacity`.
    Raises ValueError for points that do not rise.
    """
    if mw.ndim != 1 or mw.shape != cost.shape or not len(mw):
        raise ValueError("needs one cost for each output")
    if (np.diff(mw) < 0).any() or ((np.diff(mw) == 0) & (np.diff(cost) != 0)).any():
        raise ValueError("must rise in MW")
    distinct = np.r_[True, np.diff(mw) > 0]
    mw, cost = mw[distinct], cost[distinct]
    if len(mw) == 1:  # one output only: as energy, so that the unit's bid shows per MWh
        return ({"marginal_cost": cost[0] / mw[0]}, 0.0) if mw[0] else ({}, float(cost[0]))
    slopes = np.diff(cost) / np.diff(mw)
    if len(slopes) == 1 or not capacity:
        return {"marginal_cost": slopes[0]}, float(cost[0] - slopes[0] * mw[0])
    points = np.r_[min(least, mw[0], 0.0), mw[1:-1], max(capacity, mw[-1])]
    curve = np.c_[points / capacity, np.r_[0.0, slopes]]
    return {"curve": curve}, float(cost[0] + slopes[0] * (points[0] - mw[0]))


def varying_cost_curve(points: Sequence[tuple[Array, Array]], capacity: float) -> dict[str, Any]:
    """A committable unit's attributes for a convex cost through each snapshot's outputs and costs.

    Where those vary, it gets a cost step at every output at which any snapshot has a kink.
    """
    if all(np.array_equal(each, points[0]) for each in points):
        costs, no_load = cost_curve(*points[0], capacity)
        return costs | {"stand_by_cost": no_load}
    kinks = np.unique(np.concatenate([mw[1:-1] for mw, _ in points]))
    slope, no_load_costs = np.zeros((2, len(points)))
    rises = np.zeros((len(kinks), len(points)))
    for t, (mw, cost) in enumerate(points):
        slopes = np.diff(cost) / np.diff(mw)
        slope[t] = slopes[0] if len(slopes) else 0.0
        no_load_costs[t] = cost[0] - slope[t] * mw[0]
        rises[np.searchsorted(kinks, mw[1:-1]), t] = np.diff(slopes).clip(min=0)
    attributes: dict[str, Any] = {"marginal_cost": slope, "stand_by_cost": no_load_costs}
    for step, (kink, rise) in enumerate(zip(kinks, rises), start=1):
        attributes |= {f"cost_step_mw_{step}": kink, f"cost_step_{step}": rise}
    return attributes


def start_costs(lags: Array, costs: Array) -> dict[str, float]:
    """The first cost, and a further tier for each later time off."""
    tiers = {"start_up_cost": float(costs[0]) if len(costs) else 0.0}
    for tier, (lag, cost) in enumerate(zip(lags[1:], costs[1:]), start=2):
        tiers |= {f"start_up_lag_{tier}": float(lag), f"start_up_cost_{tier}": float(cost)}
    return tiers
