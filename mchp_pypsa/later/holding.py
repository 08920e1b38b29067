"""The later network, held to the earlier market's commitment."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from mchp_pypsa import internals
from mchp_pypsa.built_market import BuiltMarket, rebuild_market
from mchp_pypsa.checks import ensure_valid
from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.constraints.block_orders import orders_of
from mchp_pypsa.formulation.interop.solved_network import of_kind
from mchp_pypsa.formulation.model import ExtraFunctionality
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, MOVE_COST, TRADERS
from mchp_pypsa.formulation.network.fixed_capacities import pin_capacities
from mchp_pypsa.formulation.network.participant_groups import priced_buses, traders_and_branches
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.later import storage
from mchp_pypsa.later.earlier import LaterOptions, stored_positions
from mchp_pypsa.later.windows import Window
from mchp_pypsa.market.arrays import Array

FAST = 1.0 + 1e-9  # hours, within which a fast unit's minimum times lie
AT_COST = (
    "Deviations are paid at their cost. So the later market's uplifts are reported, but not paid, "
    "and its prices apply only to what cannot be delivered."
)


class Holding:
    """A copy of a checked network, which keeps the statuses that are held and pays for moves."""

    @quiet_pypsa()
    def __init__(
        self, n: pypsa.Network, positions: xr.Dataset, options: LaterOptions, is_cut: bool = False
    ) -> None:
        """With `is_cut`, it will be cleared in several windows."""
        self.network = n = internals.network_copy(n)
        self.positions = positions
        pin_capacities(n)
        internals.mark_unsolved(n)
        traders = traders_and_branches(n)[0]
        known = [*positions.indexes["participant"], *positions.indexes.get("component", ())]
        if not set(traders) & set(known):
            raise InputError("The earlier result has none of this network's participants.")
        self.notices = [AT_COST] if options.deviations == "cost" else []
        self._statuses = {}
        if options.recommit != "all":
            for kind in attributes.UNITS:
                earlier = of_kind(positions, "status", kind).set_axis(n.snapshots)
                self._statuses[kind] = _hold_statuses(n, kind, earlier, options, self.notices)
        if options.recommit == "none" and len(orders := orders_of(n).names):
            self.notices.append(
                f"The orders {listed(orders)} have no status to keep, and are decided anew."
            )
        for kind in (*TRADERS, *CONTROLLABLE) if options.move_price else ():
            _price_moves(n, kind, of_kind(positions, "dispatch", kind), traders, options.move_price)
        self._levels = storage.follow_levels(n, positions, options.recommit == "all", is_cut)

    def window(self, snapshots: slice = slice(None), ends: Sequence[int] = (-1,)) -> Window:
        """Storage is held at its `ends`, which count from its beginning."""
        times = self.network.snapshots[snapshots]
        levels = {kind: table.loc[times[list(ends)]] for kind, table in self._levels.items()}

        def within(tables: storage.Tables) -> storage.Tables:
            parts = {k: each.reindex(times).dropna(axis=1, how="all") for k, each in tables.items()}
            return {kind: table for kind, table in parts.items() if not table.empty}

        return Window(
            self.positions.isel(snapshot=snapshots), within(levels), within(self._statuses)
        )


def _price_moves(
    n: pypsa.Network, kind: str, earlier: pd.DataFrame, traders: list[str], price: float
) -> None:
    static = n.c[kind].static
    moves = attributes.labelled(kind, static.index).isin(traders)
    moves &= static.filter(regex=r"^bus\d*$").isin(list(priced_buses(n))).any(axis=1).to_numpy()
    if not moves.any():
        return
    own = np.nan_to_num(attributes.optional(static, MOVE_COST))
    if len(taken := static.index[moves & (own > 0)]):
        raise InputError(
            f"{kind} {listed(taken)}: has a {MOVE_COST} of its own, and cannot keep to a second "
            "schedule. Leave out move_price (--move-price), or that attribute."
        )
    static[MOVE_COST] = np.where(moves, price, own)
    schedules = earlier.reindex(columns=static.index[moves]).fillna(0.0)
    attributes.set_series(n, kind, attributes.SCHEDULED, schedules)


def _hold_statuses(
    n: pypsa.Network, kind: str, statuses: pd.DataFrame, options: LaterOptions, notices: list[str]
) -> pd.DataFrame:
    """Returns those that the network had left free."""
    static = attributes.active(n, kind)
    static = static[static.committable & static.index.isin(statuses.dropna(axis=1).columns)]
    if options.recommit == "fast":
        step = n.snapshot_weightings.objective.max()
        is_fast = static[["min_up_time", "min_down_time"]].max(axis=1) * step <= FAST
        static = static[~is_fast & ~attributes.flag(static, attributes.FAST_START)]
    single = ~static.maintainable & (static.p_nom_mod == 0)
    if kind == "Generator":
        single &= static.index.isin(attributes.single_units(n))
    names, others = static.index[single], static.index[~single]
    held = statuses[names].to_numpy()
    own = attributes.dense(n, kind, "status_set", names)
    least, most = (attributes.dense(n, kind, f"p_{end}_pu", names) for end in ("min", "max"))
    for bad, status, cause in (
        ((held == 1) & (least > most), "on", "its p_max_pu is below its p_min_pu"),
        ((held == 1) & (own == 0), "on", "its status_set is 0"),
        (
            (held == 0) & ((own == 1) | attributes.flag(static[single], "must_run")),
            "off",
            "it must run",
        ),
    ):
        for t, k in np.argwhere(bad)[:1]:
            raise InputError(
                f"{kind} '{names[k]}' is held {status} at snapshot {n.snapshots[t]}, as in the "
                f"earlier result, but {cause}. Give it fast_start, so that its status may change, "
                "or make it inactive."
            )
    if len(names):
        attributes.set_series(n, kind, "status_set", statuses[names])
    if len(others):
        notices.append(
            f"{kind} {listed(others)}: is modular or maintainable, so its commitment may change."
        )
    return statuses[names].where(np.isnan(own))


def stop_ceilings(n: pypsa.Network) -> pd.DataFrame:
    """By (snapshot, generator): the most p_max_pu from which it can ramp down to a set stop.

    A study's window may end before the stop, and would else leave the unit too high to make it.
    """
    names = attributes.single_units(n)
    is_off = attributes.dense(n, "Generator", "status_set", names) == 0
    names, is_off = names[is_off.any(axis=0)], is_off[:, is_off.any(axis=0)]
    ramp, stop = (
        attributes.dense(n, "Generator", f"ramp_limit_{way}", names)
        for way in ("down", "shut_down")
    )
    is_free = np.isnan(ramp) & np.isnan(stop)  # Else PyPSA reads an unset limit as 1.
    ramp, stop = (np.where(is_free, np.inf, np.nan_to_num(each, nan=1.0)) for each in (ramp, stop))
    ceiling: Array = np.full(is_off.shape, np.inf)
    for t in reversed(range(len(ceiling) - 1)):
        running_on = np.maximum(ceiling[t + 1] + ramp[t + 1], stop[t + 1])
        ceiling[t] = np.where(is_off[t + 1], stop[t + 1], running_on)
    return pd.DataFrame(np.where(is_off, np.inf, ceiling), n.snapshots, names)


def lower_ceilings(n: pypsa.Network, ceilings: pd.DataFrame) -> None:
    """In the snapshots that `ceilings` has."""
    most = pd.DataFrame(
        attributes.dense(n, "Generator", "p_max_pu", ceilings.columns),
        n.snapshots,
        ceilings.columns,
    )
    lowered = most.clip(upper=ceilings.reindex(n.snapshots, fill_value=np.inf))
    if (binds := (lowered < most).any()).any():
        attributes.set_series(n, "Generator", "p_max_pu", lowered.loc[:, binds])


def market_as_priced(
    n: pypsa.Network, result: xr.Dataset, extra: ExtraFunctionality | None
) -> BuiltMarket:
    """As `rebuild_market`, also for a result that follows another market."""
    saved = json.loads(result.attrs.get("options", "{}"))
    if "after" not in saved or "deviation" not in result:
        return rebuild_market(n, result, extra)
    positions, options = stored_positions(result), LaterOptions(**saved["after"])
    held = Holding(ensure_valid(n, saved["ignore"]).network, positions, options)
    reached = storage.as_reached(held.window().levels, result)
    return rebuild_market(storage.with_levels(held.network, reached), result, extra)
