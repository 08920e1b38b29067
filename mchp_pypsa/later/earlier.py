"""The earlier market's result, as positions and money in each of the later snapshots."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa.errors import InputError, check_number, listed, unknown
from mchp_pypsa.later.snapshots import nesting
from mchp_pypsa.later.storage import initial_levels
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.settlement.money.books import EARLIER, Books, all_books
from mchp_pypsa.settlement.money.side_payments import Claims, claims_in_one_market
from mchp_pypsa.settlement.result_files import read_result
from mchp_pypsa.settlement.upgrade import filled_in, upgraded
from mchp_pypsa.settlement.variables import BY_COMPONENT, READINGS
from mchp_pypsa.tables.times import OFFSET, Times

RECOMMIT, DEVIATIONS = ("fast", "all", "none"), ("price", "cost")
LEVELS = ("state_of_charge", "component_state_of_charge")
# MW, which hold in every later snapshot within an earlier one.
HELD = (
    *(name for name in (*READINGS, *BY_COMPONENT) if name not in LEVELS),
    *("injection", "withdrawal", "requirement_shortfall", "output_limit_excess", "limit_excess"),
    *("port_injection", "reserve_bought", "offer_bought"),
)
PAID = ("receipts", "snapshot_cost", "snapshot_bill", "plugin_charge")  # money by snapshot
DAILY = ("holder_payout", "ftr_shortfall", "total_uplift")
# What keeps its earlier labels, since the later market's need not be the same.
APART = (
    *("port", "port_participant", "port_bus", "port_terminal"),
    *("offer", "offer_product", "offer_participant"),
)


@dataclass(frozen=True)
class LaterOptions:
    recommit: str = "fast"
    deviations: str = "price"
    move_price: float = 0.0

    def __post_init__(self) -> None:
        for name, choices in (("recommit", RECOMMIT), ("deviations", DEVIATIONS)):
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        check_number("move_price", self.move_price, "a price from 0 up", 0, 1e9)


def opened(after: Any) -> Any:
    if isinstance(after, str | os.PathLike):
        return read_result(Path(after))
    return upgraded(after) if isinstance(after, xr.Dataset) else after


def earlier_result(after: Any, rules: Sequence[str], scenario: str | None = None) -> xr.Dataset:
    """From a result, its file or a study's folder, under these rules."""
    result = opened(after)
    if not isinstance(result, xr.Dataset) or "price" not in result or "rule" not in result.coords:
        raise InputError("after must be a result of price or study, or the path of one.")
    if "dispatch" not in result:
        raise InputError("The earlier result has no dispatch, since its market was not cleared.")
    if "deviation" in result:
        raise InputError("The earlier result itself follows a market. Give the first one as after.")
    if "scenario" in result.dims:
        if scenario not in result.indexes["scenario"]:
            raise InputError(
                f"The earlier result has the scenarios {listed(result.indexes['scenario'])}. "
                "Choose one with .sel(scenario=...), or run a study with scenarios of those names."
            )
        result = result.sel(scenario=scenario, drop=True)
    if "rule" not in result.dims:
        raise InputError(
            "The earlier result needs its dimension rule, which .sel(rule=[...]) keeps."
        )
    if lacking := [rule for rule in rules if rule not in result.indexes["rule"]]:
        raise InputError(
            f"The earlier result lacks the rule {listed(lacking)}. It has "
            f"{listed(result.indexes['rule'], 12)}. Name only those (--rule), or price it again."
        )
    if "snapshot_cost" in filled_in(result):
        raise InputError(
            "The earlier result has no payments by snapshot. Price it again with this release."
        )
    return result.sel(rule=list(rules))


def positions_in(n: pypsa.Network, earlier: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """By the snapshots of `n`, and the earlier result's other labels. Also notices."""
    hours = n.snapshot_weightings.objective
    if OFFSET in earlier.attrs:  # Else it is not recorded, and both are taken to share a clock.
        clock, own = Times(earlier.indexes["snapshot"], earlier.attrs), Times(n.snapshots, n.meta)
        hours = hours.set_axis(clock.from_market(own, "the earlier result and this network"))
    if "day" in earlier.dims:  # a failed day has no weightings, without which nothing can be placed
        for day in earlier["day"].values[earlier["dual_value"].isnull().any("rule").values][:1]:
            raise InputError(
                f"The earlier study has no payments for the day {day}. Price that again."
            )
    nest = nesting(earlier["weighting"].to_series(), hours)
    books = list(all_books(earlier))
    calendar = books[0].calendar
    share = xr.Variable("snapshot", hours.to_numpy() / earlier["weighting"].values[nest.within])

    positions = earlier[[name for name in (*HELD, *PAID) if name in earlier]]
    positions = positions.isel(snapshot=nest.within).load()
    positions = positions.drop_vars(["snapshot", "snapshot_day"], errors="ignore")
    for name in {*PAID} & {*positions}:
        positions[name] = positions[name].fillna(0) * share
    for name, table in _by_the_hours(earlier, books).items():
        positions[name] = table.isel(snapshot=nest.within) * share
    # The share of the earlier snapshot that has passed as each later one begins.
    begun = (nest.passed - share.values).round(9)
    is_last = (nest.within == earlier.sizes["snapshot"] - 1) & (nest.passed == 1)
    for name in (name for name in LEVELS if name in earlier):
        levels = partial(_levels, earlier[name], initial_levels(n), begun[0], nest.within)
        positions[name] = levels(nest.passed)
        positions[name.replace("state_of_charge", "last_state_of_charge")] = levels(begun)
        is_whole = nest.within[0] == 0 and begun[0] == 0 and is_last[-1]
        positions["is_partial"] = "snapshot", np.full(len(hours), not is_whole)
    day = calendar.days.number[nest.within]
    positions["day_number"] = "snapshot", day
    positions["is_last"] = "snapshot", is_last
    positions = positions.assign_coords(operating_day=("snapshot", calendar.day_labels[day]))
    if "holder" in earlier.dims:
        positions = positions.assign_coords(holder=earlier["holder"].values)
    return _with_own_labels(positions, earlier), nest.notices


def _by_the_hours(earlier: xr.Dataset, books: list[Books]) -> dict[str, xr.Variable]:
    """By rule and earlier snapshot. What belongs to a whole day is shared among its hours."""
    days = books[0].calendar.days
    claims = zip(Claims._fields, zip(*map(claims_in_one_market, books)))
    tables = {name: (("participant",), by_rule) for name, by_rule in claims}
    for name in (name for name in DAILY if name in earlier):
        dims = ("holder",) if "holder" in earlier[name].dims else ()
        tables[name] = dims, tuple(each.table(name) for each in books)  # type: ignore[assignment]
    return {
        name: xr.Variable(("rule", "snapshot", *dims), [days.spread(each) for each in by_rule])
        for name, (dims, by_rule) in tables.items()
    }


def _with_own_labels(positions: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
    if "offer_counts" in earlier:
        counts = earlier["offer_counts"].reset_coords(drop=True)
        counts = counts.any("day") if "day" in counts.dims else counts
        positions["offer_counts"] = counts.rename(requirement=EARLIER + "requirement")
    if "component" in positions.dims:
        members = positions["component_dispatch"].rename(
            component=EARLIER + "member", component_participant=EARLIER + "member_participant"
        )
        positions["member_dispatch"] = members.fillna(0)
    # A study's labels are those of all its days and scenarios.
    tables = {"participant": "injection", "payer": "withdrawal", "port": "port_injection"}
    for dim, name in tables.items():
        if name in positions:
            positions = positions.isel({dim: positions[name].notnull().any("snapshot").values})
    estimates = filled_in(earlier)
    if "offer_bought" in estimates or (
        "reserve_bought" in estimates and positions["reserve_bought"].isnull().any()
    ):
        raise InputError(
            "The earlier result does not say how much of the reserve that it holds was bought. "
            "Price it again with this release."
        )
    for name in (name for name in HELD if name in positions and not name.endswith("status")):
        positions[name] = positions[name].fillna(0)
    if "offer" in positions.dims:
        holds = positions["offer_participant"].isin(positions["participant"].values)
        positions = positions.isel(offer=holds.values)
    if "component" in positions.dims:
        belongs = positions[EARLIER + "member_participant"].isin(positions["participant"].values)
        positions = positions.isel({EARLIER + "member": belongs.values})
    return positions.rename({name: EARLIER + name for name in APART if name in positions.coords})


def _levels(
    levels: xr.DataArray, initial: pd.Series, begun: float, within: Array, passed: Array
) -> xr.Variable:
    """Once these shares have `passed` of the earlier snapshots that the later ones are `within`.

    A result has no level before its first snapshot. There the later network's `initial` one stands
    in, at the share that has `begun` by then, or else the last, at which a cycle began.
    """
    table = levels.values
    before = np.roll(table, 1, axis=0)
    own = initial.reindex(levels[levels.dims[1]].values).to_numpy(float)
    if within[0] == 0:
        before[0] = np.where(np.isnan(own), before[0], (own - begun * table[0]) / (1 - begun))
    between = before[within] + passed[:, None] * (table - before)[within]
    return xr.Variable(levels.dims, np.where(passed[:, None] == 1, table[within], between))


def stored_positions(result: xr.Dataset) -> xr.Dataset:
    """Those that a later result records."""
    names = [str(name) for name in result if str(name).startswith(EARLIER)]
    return result[names].rename({name: name.removeprefix(EARLIER) for name in names})
