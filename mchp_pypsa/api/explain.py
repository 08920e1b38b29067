"""A participant's payments, or one price, in plain words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.api.arguments import billed_result
from mchp_pypsa.errors import InputError
from mchp_pypsa.market.labels import participant_number, position
from mchp_pypsa.market.reasons import IN_WORDS, Reason
from mchp_pypsa.market.tolerances import HALF_CENT
from mchp_pypsa.report import bills, reserves, saving
from mchp_pypsa.report.comparison import shown
from mchp_pypsa.report.limits import limits_in_words

MOST = 6  # participants or branches in one sentence
MOST_ROWS = 48  # of the table of schedules
ALONE = (
    "This file holds one window of a study, billed as if it stood alone. The study's own side "
    "payments and charges may differ, since it follows runs and operating days across windows."
)


def explain(
    result: xr.Dataset,
    participant: str | None = None,
    *,
    bus: str | None = None,
    snapshot: Any = None,
    side_payments: str | Mapping[str, str] | None = None,
) -> str:
    """Say what a participant earned and is paid, or what sets a price.

    Parameters
    ----------
    result : xarray.Dataset
        From `price`. Of a study, only the money is explained: the rest is in its days' files.
    participant : str, optional
        Its name, or its label such as "Generator:gas". A fixed load's gives its bill.
    bus : str, optional
        Explain the price at this bus instead.
    snapshot : optional
        The snapshot of that price, unless there is only one.
    side_payments : str or dict, optional
        As for `ledger`.

    Returns
    -------
    str
        A paragraph for each rule, or for each group of rules that agree.

    Raises
    ------
    InputError
        If a name is unknown, or not exactly one of `participant` and `bus` is given.

    Examples
    --------
    >>> result = mchp.price(mchp.read("borokhov-8"), "convex_hull")
    >>> "an uplift of 5.00" in mchp.explain(result, "producer 1")
    True
    """
    result = billed_result(result, side_payments)
    if "day" in result.dims and participant is None:
        raise InputError(
            "A study's prices are explained by the day: use a file from its days folder."
        )
    if (participant is None) == (bus is None):
        raise InputError("Name either a participant, or a bus and a snapshot.")
    if participant is not None:
        if "dispatch" not in result:
            raise InputError("The result has no dispatch, since the market was not cleared.")
        loads = [each for each in result.indexes.get("payer", ()) if each.startswith("Load:")]
        names = {label.partition(":")[2] for label in result.indexes["participant"]}
        label = participant if participant in loads else f"Load:{participant}"
        is_load = label in loads and participant not in names
        if not is_load:
            labels = result.indexes["participant"]
            label = labels[number := participant_number(labels, participant)]
            if result["is_penalty"].values[number]:
                return f"{label} is a penalty, and no party. Nobody is paid or billed for it."
        money = bills.money_in_words(result, label)
        if is_load:
            paragraphs = [f"{label} is a fixed load.", *_by_agreement(money)]
        elif "day" in result.dims:
            paragraphs = [f"{label}, over the whole study:", *_by_agreement(money)]
        else:
            paragraphs = _participant(result.isel(participant=number), money)
        return "\n\n".join([*paragraphs, ALONE] if "day_inputs" in result.attrs else paragraphs)
    snapshots = result.indexes["snapshot"]
    if snapshot is None and len(snapshots) > 1:
        raise InputError(f"Name a snapshot, from {snapshots[0]} to {snapshots[-1]}.")
    t = 0 if snapshot is None else position(snapshots, "snapshot", snapshot)
    return "\n\n".join(
        _price(result.isel(snapshot=t), snapshots[t], position(result.indexes["bus"], "bus", bus))
    )


def _participant(own: xr.Dataset, money: dict[str, str]) -> list[str]:
    for dim in {"component", "order"} & set(own.dims):
        own = own.isel({dim: own[f"{dim}_participant"].values == own["participant"].item()})
    cleared = own["dispatch"].values
    schedules = _Schedules(own.indexes["snapshot"], cleared)
    said = {}
    sold, cost = float(own["sales"]), float(own["cost"])
    trade = f"It {'sold' if sold >= 0 else 'bought'} {shown(abs(sold))} MWh on balance"
    worth = f"at a cost of {shown(cost)}" if cost >= 0 else f"worth {shown(-cost)} to it"
    opening = f"{own['participant'].item()}, at bus {own['participant_bus'].item()}, was told to "
    opening += f"{schedules.told()}." + f" {trade}, {worth}." * bool(cleared.any() or cost)
    opening += reserves.holding(own) + _parts(own) + bills.positions(own)
    for rule in own["rule"].values:
        under = own.sel(rule=rule)
        best, uplift, own_best = (
            float(under[name]) for name in ("best_profit", "uplift", "own_best_profit")
        )
        lines = [money[rule]]
        if "redispatch_cost" in own:  # The later prices are not paid, so nothing is lost at them.
            said[rule] = " ".join(filter(None, lines))
            continue
        if uplift < 0.005:
            lines.append("Nothing that counts would have earned it more, so it has no uplift.")
        else:
            wish = schedules.instead(under["best_dispatch"].values)
            lines.append(f"It would rather {wish}, for a profit of {shown(best)}.")
            lines.append(f"The difference is an uplift of {shown(uplift)}.")
        if own_best > best + 0.005:
            wish = schedules.instead(under["own_best_dispatch"].values)
            why = IN_WORDS.get(Reason(int(under["out_of_reach"])), "The rule's sets leave it out.")
            lines.append(
                f"On its own it could {wish}, for a profit of {shown(own_best)}, but that "
                f"schedule was out of reach. {why}"
            )
            lines += saving.causes(own, rule, own["participant"].item()).values()
        elif rule == saving.MODIFIED and _has_less_uplift(own):
            lines.append(f"Its uplift is less than under {saving.HULL} only because prices differ.")
        for how in ("accepted", "rejected") if "order" in own.dims else ():
            if len(names := under["order"].values[under[f"paradoxically_{how}"].values > 0]):
                lines.append(f"Paradoxically {how}: {_some(list(names))}.")
        if not under["converged"]:
            lines.append("The rule did not converge, so this uplift may be too high.")
        said[rule] = " ".join(filter(None, lines))
    return [opening, *schedules.table(), *_by_agreement(said)]


def _has_less_uplift(own: xr.Dataset) -> bool:
    uplift = own["uplift"].to_series()
    return bool(uplift.get(saving.HULL, 0.0) - uplift[saving.MODIFIED] >= HALF_CENT)


def _parts(own: xr.Dataset) -> str:
    """Its orders, or else its components, as they were cleared."""
    if own.sizes.get("order"):
        ratios = own["accepted_ratio"].to_series().items()
        parts = [
            f"{name} ({f'{ratio:.0%} accepted' if ratio else 'rejected'})" for name, ratio in ratios
        ]
        return f" Its orders: {_some(parts)}."
    if own.sizes.get("component"):
        energy = (own["component_dispatch"] * own["weighting"]).sum("snapshot").to_series()
        parts = [f"{name} ({shown(mwh)} MWh)" for name, mwh in energy.items()]
        return f" That is the net of its components: {_some(parts)}."
    return ""


def _by_agreement(said: dict[str, str]) -> list[str]:
    """One paragraph for all rules of which the same is said."""
    return [
        f"Under {' and '.join(rule for rule in said if said[rule] == text)} {text}"
        for text in dict.fromkeys(said.values())
    ]


class _Schedules:
    """Says a steady schedule in words, and collects the others as the columns of a table."""

    def __init__(self, snapshots: pd.Index, cleared: np.ndarray) -> None:
        self._snapshots = snapshots
        self._columns = {"told": cleared.round(4) + 0.0}

    def told(self) -> str:
        return _steady(self._columns["told"]) or "run as this table shows"

    def instead(self, wish: np.ndarray) -> str:
        mw = wish.round(4) + 0.0
        name = next((name for name, known in self._columns.items() if (known == mw).all()), None)
        if name == "told":
            return "keep these volumes with another commitment or reserve"
        if words := _steady(mw):
            return f"{words} instead"
        name = name or f"schedule {len(self._columns)}"
        self._columns[name] = mw
        return f"run {name} instead"

    def table(self) -> list[str]:
        """A row for each spell in which no column changes."""
        mw = np.transpose(list(self._columns.values()))
        starts = np.flatnonzero(np.r_[True, np.diff(mw, axis=0).any(axis=1)])
        if len(starts) == 1:
            return []
        heading, times = _short_times(self._snapshots)
        rows = [[heading, *(f"{name}, MW" for name in self._columns)]]
        for first, last in zip(starts[:MOST_ROWS], np.r_[starts[1:], len(mw)] - 1):
            when = times[first] + f" to {times[last]}" * bool(last > first)
            rows.append([when, *(f"{each:,.6g}" for each in mw[first])])
        left, *widths = (max(map(len, column)) for column in zip(*rows))
        lines = [
            "  " + "   ".join([when.ljust(left), *map(str.rjust, cells, widths)])
            for when, *cells in rows
        ]
        rest = [f"  and {len(starts) - MOST_ROWS} more rows"] * (len(starts) > MOST_ROWS)
        return ["\n".join(lines + rest)]


def _steady(mw: np.ndarray) -> str | None:
    if np.ptp(mw):
        return None
    return f"run at {mw[0]:,.6g} MW" + " throughout" * (len(mw) > 1) if mw[0] else "stay at 0 MW"


def _short_times(snapshots: pd.Index) -> tuple[str, list[str]]:
    """What all snapshots share, and the rest of each."""
    if not isinstance(snapshots, pd.DatetimeIndex):
        return "snapshot", list(map(str, snapshots))
    if snapshots.normalize().nunique() == 1:
        return f"{snapshots[0]:%Y-%m-%d}", list(snapshots.strftime("%H:%M"))
    return f"from {snapshots[0]:%Y}", list(snapshots.strftime("%m-%d %H:%M"))


def _price(now: xr.Dataset, when: Any, bus: int) -> list[str]:
    said = {}
    binding = limits_in_words(now)
    if "snapshot" in binding:
        binding = binding[binding["snapshot"] == now["snapshot"].values[()]]
    for rule in now["rule"].values:
        under = now.sel(rule=rule)
        here = {
            str(name): float(under[name][bus]) for name in under if str(name).startswith("price")
        }
        split = ", ".join(
            f"{shown(here[f'price_{part}'], 'price')} {part}"
            for part in ("energy", "congestion", "loss")
            if f"price_{part}" in here
        )
        lines = [f"it is {shown(here['price'], 'price')} per MWh ({split})."]
        if "sets_price" in under:
            lines.append(_setters(under, here["price"]))
        limits = [
            f"{each.limit} (shadow price {shown(each.price, 'price')})"
            for each in binding[binding["rule"] == rule].itertuples()
        ]
        if limits:
            lines.append(f"Prices differ between buses because of the limits of {_some(limits)}.")
        if "all_in_price" in under and np.isfinite(all_in := float(under["all_in_price"][bus])):
            lines.append(
                f"Over all snapshots, consumers here pay {shown(all_in, 'price')} in all for a MWh."
            )
        said[rule] = " ".join(filter(None, [*lines, reserves.prices_at(under, bus)]))
    return [f"The price at bus {now['bus'].values[bus]} in snapshot {when}:", *_by_agreement(said)]


def _setters(under: xr.Dataset, price: float) -> str:
    """Those whose own bus has the nearest price come first."""
    buses = under["participant_bus"].to_series()[under["sets_price"].values.astype(bool)]
    local = under["price"].to_series().reindex(buses).to_numpy()
    names = [
        f"{buses.index[k]} (bus {buses.iloc[k]}, at {shown(local[k], 'price')})"
        for k in np.argsort(abs(local - price), kind="stable")
    ]
    if not names:
        return "No participant is indifferent here: a range of prices would serve as well."
    return f"It is set by {_some(names)}, whose best choice changes if prices move at all."


def _some(names: list[str]) -> str:
    return ", ".join(names[:MOST]) + (f" and {len(names) - MOST} more" if len(names) > MOST else "")
