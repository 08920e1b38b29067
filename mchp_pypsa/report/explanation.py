"""A participant's payments, or one price, in plain words."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mchp_pypsa.errors import InputError
from mchp_pypsa.market.labels import participant_number, position
from mchp_pypsa.market.reasons import IN_WORDS, Reason
from mchp_pypsa.report.comparison import shown

MOST = 6  # spells, participants or branches in one sentence


def explain(
    result: xr.Dataset,
    participant: str | None = None,
    *,
    bus: str | None = None,
    snapshot: Any = None,
) -> str:
    """What a participant earned and is owed, or what sets the price at a bus and snapshot."""
    if "day" in result.dims:
        raise InputError("A study is explained one day at a time: use a file from its days folder.")
    if (participant is None) == (bus is None):
        raise InputError("Name either a participant, or a bus and a snapshot.")
    if participant is not None:
        if "dispatch" not in result:
            raise InputError("The result has no dispatch, since the market was not cleared.")
        number = participant_number(result.indexes["participant"], participant)
        return "\n\n".join(_participant(result.isel(participant=number)))
    snapshots = result.indexes["snapshot"]
    if snapshot is None and len(snapshots) > 1:
        raise InputError(f"Name a snapshot, from {snapshots[0]} to {snapshots[-1]}.")
    t = 0 if snapshot is None else position(snapshots, "snapshot", snapshot)
    return "\n\n".join(
        _price(result.isel(snapshot=t), snapshots[t], position(result.indexes["bus"], "bus", bus))
    )


def _participant(own: xr.Dataset) -> list[str]:
    snapshots, cleared = own.indexes["snapshot"], own["dispatch"].values
    sold, cost = float(own["sales"]), float(own["cost"])
    trade = f"It {'sold' if sold >= 0 else 'bought'} {shown(abs(sold))} MWh on balance"
    worth = f"at a cost of {shown(cost)}" if cost >= 0 else f"worth {shown(-cost)} to it"
    parts = [
        f"{own['participant'].item()}, at bus {own['participant_bus'].item()}, was told to "
        f"{_schedule(cleared, snapshots)}." + f" {trade}, {worth}." * bool(cleared.any() or cost)
    ]
    for rule in own["rule"].values:
        under = own.sel(rule=rule)
        profit, best, uplift, own_best = (
            float(under[name]) for name in ("profit", "best_profit", "uplift", "own_best_profit")
        )
        paid = f"{'is paid' if profit + cost >= 0 else 'pays'} {shown(abs(profit + cost))}"
        outcome = f"a {'profit' if profit > -0.005 else 'loss'} of {shown(abs(profit))}"
        lines = [f"Under {rule} it {paid} at market prices, {outcome}."]
        if uplift < 0.005:
            lines.append("Nothing that counts would have earned it more, so it is owed no uplift.")
        else:
            wish = _instead(under["best_dispatch"].values, cleared, snapshots)
            lines.append(f"It would rather {wish}, for a profit of {shown(best)}.")
            lines.append(f"It is owed the difference: an uplift of {shown(uplift)}.")
        if own_best > best + 0.005:
            wish = _instead(under["own_best_dispatch"].values, cleared, snapshots)
            why = IN_WORDS.get(Reason(int(under["out_of_reach"])), "The rule's sets leave it out.")
            lines.append(
                f"On its own it could {wish}, for a profit of {shown(own_best)}, but that "
                f"schedule was out of reach. {why}"
            )
        if not under["converged"]:
            lines.append("The rule did not converge, so this uplift may be more than is owed.")
        parts.append(" ".join(lines))
    return parts


def _instead(wish: np.ndarray, cleared: np.ndarray, snapshots: pd.Index) -> str:
    differs = ~np.isclose(wish, cleared, atol=1e-6)
    if not differs.any():
        return "keep these volumes with another commitment or reserve"
    return _schedule(wish, snapshots, differs if wish.any() else None) + " instead"


def _schedule(mw: np.ndarray, snapshots: pd.Index, among: np.ndarray | None = None) -> str:
    """Spells of equal output, among the marked snapshots or those in which it runs."""
    mw = mw.round(4) + 0.0
    if not mw.any():
        return "stay at 0 MW"
    if len(mw) == 1:
        return f"run at {mw[0]:,.6g} MW"
    among = mw != 0 if among is None else among
    starts = np.flatnonzero(np.r_[True, (np.diff(mw) != 0) | (among[1:] != among[:-1])])
    spells = [(a, b - 1) for a, b in zip(starts, [*starts[1:], len(mw)]) if among[a]]
    if len(spells) > MOST:
        first, last = np.flatnonzero(among)[[0, -1]]
        return (
            f"run at {mw[among].min():,.6g} to {mw[among].max():,.6g} MW in {among.sum()} "
            f"snapshots from {snapshots[first]} to {snapshots[last]}"
        )
    return "run at " + ", ".join(
        f"{mw[a]:,.6g} MW "
        + (f"in snapshot {snapshots[a]}" if a == b else f"from {snapshots[a]} to {snapshots[b]}")
        for a, b in spells
    )


def _price(now: xr.Dataset, when: Any, bus: int) -> list[str]:
    parts = [f"The price at bus {now['bus'].values[bus]} in snapshot {when}:"]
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
        lines = [f"Under {rule} it is {shown(here['price'], 'price')} per MWh ({split})."]
        if "sets_price" in under:
            lines.append(_setters(under, here["price"]))
        shadow = under["shadow_price"].to_series().abs().sort_values(ascending=False)
        limits = [
            f"{name} (shadow price {shown(value, 'price')})"
            for name, value in shadow[shadow > 1e-6].items()
        ]
        if limits:
            lines.append(f"Prices differ between buses because of the limits of {_some(limits)}.")
        parts.append(" ".join(lines))
    return parts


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
