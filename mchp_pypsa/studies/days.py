"""Cutting a long network into market days, and carrying its state from one to the next."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa import fates, internals
from mchp_pypsa.checks import ensure_valid
from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.constraints.block_orders import Orders, orders_of
from mchp_pypsa.formulation.interop.solved_network import hold, of_kind
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import UNITS
from mchp_pypsa.formulation.network.fixed_capacities import OPERATIONAL_LIMITS, pin_capacities
from mchp_pypsa.formulation.network.participant_groups import members
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.formulation.network.rolling_horizon import LEVELS, mend_initial_levels
from mchp_pypsa.later.earlier import LaterOptions
from mchp_pypsa.later.holding import Holding, lower_ceilings, stop_ceilings
from mchp_pypsa.later.storage import SET_LEVEL, as_reached, open_cycles, start_from, with_levels
from mchp_pypsa.later.windows import Window
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.ftr_portfolio import Portfolio
from mchp_pypsa.settlement.parties import groups_of

# Finds an earlier market's positions in a network's snapshots, with notices.
Placing = Callable[[pypsa.Network], tuple[xr.Dataset, list[str]]]


class Labels(NamedTuple):
    groups: pd.DataFrame  # owners and zones, which may change without a day being priced again
    operating_days: Array | None  # by snapshot of a later market


class Days:
    """One scenario's network. Its initial conditions move on as each day is cleared."""

    @quiet_pypsa()
    def __init__(
        self,
        n: pypsa.Network,
        horizon: int,
        lookahead: int,
        ignore: Sequence[str],
        read_rights: Callable[[pypsa.Network], Portfolio | None] = lambda n: None,
        follows: tuple[Placing, LaterOptions] | None = None,
    ) -> None:
        """`follows` is an earlier market, and how to follow it."""
        found = ensure_valid(n, ignore)
        n, self._horizon, self._lookahead = found.network, horizon, lookahead
        self.notices = found.warnings + mend_initial_levels(n, held=False)
        self.count = -(-len(n.snapshots) // horizon)
        self._held = None
        if follows is not None:
            positions, placed = follows[0](n)
            self._held = Holding(n, positions, follows[1], is_cut=self.count > 1)
            n = self._held.network
            self.notices += placed + self._held.notices
            self._ceilings = stop_ceilings(n)
        self.network = n
        self.rights = read_rights(n)
        self.notices += self.rights.notices if self.rights else []
        pin_capacities(n)
        internals.mark_unsolved(n)
        self._paid_at = _paid_orders(n)
        if self.count > 1:
            _refuse_what_spans_days(n, horizon)
            self._open_cycles()

    @quiet_pypsa()
    def to_clear(self, day: int) -> pypsa.Network:
        n = self._cut(day, self._horizon + self._lookahead)
        if self._held is not None:
            lower_ceilings(n, self._ceilings.loc[n.snapshots[self._ends(n)]])
        return n

    def window(self, day: int, n: pypsa.Network) -> Window | None:
        """What a later market keeps to, in the network from `to_clear` or `to_price`."""
        if self._held is None:
            return None
        first = day * self._horizon
        return self._held.window(slice(first, first + len(n.snapshots)), self._ends(n))

    def labels(self) -> Labels:
        """What the joined study takes from the network, and not from its days' files."""
        days = None if self._held is None else self._held.positions["operating_day"].values
        return Labels(groups_of(self.network), days)

    def _ends(self, n: pypsa.Network) -> list[int]:
        """The last snapshots of a day, and of its look-ahead."""
        return sorted({min(self._horizon, len(n.snapshots)) - 1, len(n.snapshots) - 1})

    @quiet_pypsa()
    def to_price(self, day: int, cleared: xr.Dataset) -> pypsa.Network:
        """The day alone, holding its part of the dispatch."""
        n = self._cut(day, self._horizon)
        hold(n, cleared)
        if self._lookahead and day + 1 < self.count and "state_of_charge" in cleared:
            # What is stored for tomorrow is no opportunity lost today.
            for kind in LEVELS:
                _fix_last_level(n, kind, of_kind(cleared, "state_of_charge", kind).iloc[-1])
        if (window := self.window(day, n)) is not None:
            lower_ceilings(n, self._ceilings.loc[n.snapshots[-1:]])
            return with_levels(n, as_reached(window.levels, cleared))
        return n

    def rights_in(self, day: int) -> Portfolio | None:
        if self.rights is None:
            return None
        holds = self.rights.holds[day * self._horizon : (day + 1) * self._horizon]
        return replace(self.rights, holds=holds, notices=[])

    def move_on(self, day: int, cleared: xr.Dataset | None) -> None:
        """After a failed day, each unit keeps its status and has no ramp to keep to."""
        if day + 1 == self.count:
            return
        for kind in UNITS:
            static = self.network.c[kind].static
            if "reserve_init" in static:  # A day without a requirement has no reserve to carry.
                static["reserve_init"] = np.nan
            if cleared is None:
                static["p_init"] = np.nan
                static["up_time_before"] += self._horizon * _was_on(static)
                static["down_time_before"] += self._horizon * (static.down_time_before > 0)
                static["up_time_before"] *= static.down_time_before == 0
            elif len(static):
                _carry_units(static, kind, cleared)
        for kind in LEVELS if cleared is not None and "state_of_charge" in cleared else ():
            levels = of_kind(cleared, "state_of_charge", kind).iloc[-1]  # type: ignore[arg-type]
            start_from(self.network, kind, levels, (day + 1) * self._horizon)

    def _cut(self, day: int, length: int) -> pypsa.Network:
        n = internals.network_copy(self.network)
        first = day * self._horizon
        n.set_snapshots(n.snapshots[first : first + length])
        # An order that pays to be accepted would else be so on every day, with or without MW.
        elsewhere = self._paid_at.index[~self._paid_at.between(first, first + length - 1)]
        if len(elsewhere):
            n.c["Generator"].static.loc[elsewhere, "acceptance_cost"] = 0.0
        return n

    def _open_cycles(self) -> None:
        for kind, levels in open_cycles(self.network).items():
            _fix_last_level(self.network, kind, levels)
            start_from(self.network, kind, levels, 0)
            self.notices.append(
                f"{kind} {listed(levels.index)}: cyclic, so the study starts at {LEVELS[kind][1]} "
                "and must end there."
            )


def _was_on(static: pd.DataFrame) -> pd.Series:
    return (static.up_time_before > 0) & (static.down_time_before == 0)


def _carry_units(static: pd.DataFrame, kind: str, cleared: xr.Dataset) -> None:
    output = of_kind(cleared, "dispatch", kind).iloc[-1]
    names = output.index.intersection(static.index)  # lost load is not in the network
    # There is no table of components' statuses where none of them takes a decision.
    on = of_kind(cleared, "status", kind).reindex(columns=names, fill_value=1).to_numpy() > 0
    units = static.loc[names]
    unbroken = (on == on[-1]).all(axis=0) & (on[-1] == _was_on(units))
    earlier = np.where(on[-1], units.up_time_before, units.down_time_before)
    spell = np.cumprod(on[::-1] == on[-1], axis=0).sum(axis=0) + unbroken * earlier
    spell[unbroken & (earlier == 0)] = 0  # never yet on, which PyPSA writes as two zeros
    static.loc[names, "up_time_before"] = np.where(on[-1], spell, 0)
    static.loc[names, "down_time_before"] = np.where(on[-1], 0, spell)
    static.loc[names, "p_init"] = output[names] * on[-1]
    if kind == "Generator" and "reserve" in cleared:
        static["reserve_init"] = of_kind(cleared, "reserve", kind).iloc[-1]


def _fix_last_level(n: pypsa.Network, kind: str, levels: pd.Series) -> None:
    attribute = SET_LEVEL[kind]
    fixed = attributes.dense(n, kind, attribute, levels.index)
    fixed[-1] = np.where(np.isnan(fixed[-1]), levels, fixed[-1])
    attributes.set_series(n, kind, attribute, pd.DataFrame(fixed, columns=levels.index))


def _families(n: pypsa.Network, orders: Orders) -> Array:
    """By the orders' generator: a number that it shares with all that it is tied to."""
    labels = attributes.labelled("Generator", orders.generators)
    family = members(n).tie.reindex(labels).to_numpy(float)
    return np.where(np.isnan(family), -1 - orders.order, family)


def _paid_orders(n: pypsa.Network) -> pd.Series:
    """By generator of an order with a negative acceptance_cost: its family's first snapshot."""
    orders = orders_of(n)
    cost = attributes.optional(n.c["Generator"].static, "acceptance_cost", errors="coerce")
    cost = np.nan_to_num(cost[n.c["Generator"].static.index.get_indexer(orders.generators)])
    has_mw = attributes.output_range(n, orders.generators)[1] != 0
    first = pd.Series(
        np.where(has_mw.any(axis=0), has_mw.argmax(axis=0), np.nan), orders.generators
    )
    first = first.groupby(_families(n, orders)).transform("min").fillna(0)
    return first[np.isin(orders.order, orders.order[cost < 0])]


def _orders_across_days(n: pypsa.Network, horizon: int) -> pd.Index:
    """Those with MW in several days, by themselves or with the orders that they are tied to."""
    orders = orders_of(n)
    family = _families(n, orders)
    t, k = np.nonzero(attributes.output_range(n, orders.generators)[1])
    days = pd.Series(t // horizon).groupby(family[k]).transform("nunique").to_numpy()
    return orders.names[np.unique(orders.order[k[days > 1]])]


def _refuse_what_spans_days(n: pypsa.Network, horizon: int) -> None:
    limits = n.c["GlobalConstraint"].static
    spanning = {
        "GlobalConstraint": limits.index[limits.type.isin(OPERATIONAL_LIMITS)],
        "the order": _orders_across_days(n, horizon),
        **fates.refused(n, "days"),
    }
    if not (found := [f"{what} {listed(names)}" for what, names in spanning.items() if len(names)]):
        return
    advice = "Remove them, or price the whole horizon at once."
    if len(found) == 1 and len(spanning["the order"]):
        day = max(round(24 / n.snapshot_weightings.objective.iloc[0]), 1)
        if _orders_across_days(n, day).empty:
            advice = f"A day has {day} snapshots here, so give horizon={day} (--horizon {day})."
    raise InputError(
        f"These cannot be carried from one day to the next: {'; '.join(found)}. {advice}"
    )
