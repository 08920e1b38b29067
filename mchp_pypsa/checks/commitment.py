"""Commitment data, initial conditions, start tiers, cost steps and spinning reserve."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.checks import usage
from mchp_pypsa.checks.findings import Findings
from mchp_pypsa.formulation.constraints.unit_limits import unit_limits
from mchp_pypsa.formulation.network import attributes

NEEDS_COMMITMENT = (
    *("start_up_cost", "shut_down_cost", "stand_by_cost", "min_up_time", "min_down_time"),
    *("start_up_cost_2", "must_run"),
)


def check(n: pypsa.Network, found: Findings) -> None:
    for component in attributes.UNITS:
        static = attributes.active(n, component)
        if len(static):
            _check_unit(n, component, static, found)
    static = attributes.active(n, "Generator")
    _check_extensions(n, static, found)
    _check_cost_steps(n, static, found)
    if not found.errors:
        _check_floors(n, static, found)


def _check_unit(n: pypsa.Network, component: str, static: pd.DataFrame, found: Findings) -> None:
    names = static.index
    committable = static.committable.to_numpy(bool)
    for attribute in NEEDS_COMMITMENT:
        if not usage.is_input(n.c[component], attribute):
            continue
        given = np.nan_to_num(attributes.dense(n, component, attribute, names)).any(axis=0)
        cause = f"{attribute} has no effect, because committable is not set"
        found.warn(component, names, given & ~committable, cause)
    told = attributes.dense(n, component, "status_set", names)
    cause = "status_set has no effect, because committable is not set"
    found.warn(component, names, ~np.isnan(told).all(axis=0) & ~committable, cause)
    strange = ~np.isnan(told) & (told != 0) & (told != 1)
    found.error(component, names, strange & committable, "status_set must be 0, 1 or NaN")
    found.error(component, names, committable & np.isinf(static.p_nom), "p_nom must be finite")

    up, down, before = static.up_time_before, static.down_time_before, static.p_init
    cause = "down_time_before contradicts up_time_before, which is 1 by default. It starts off"
    found.warn(component, names, committable & (down > 0) & (up > 0), cause)
    off = committable & ((down > 0) | (up == 0))
    cause = "p_init is taken as 0, since up_time_before or down_time_before says that it was off"
    found.warn(component, names, off & (before.fillna(0) != 0), cause)
    reach = np.abs([attributes.dense(n, component, f"p_{end}_pu", names) for end in ("min", "max")])
    capacity = static.p_nom.where(~static.p_nom_extendable, np.inf) * reach.max(axis=(0, 1)).clip(1)
    found.error(component, names, np.isinf(before), "p_init is infinite")
    found.warn(component, names, before.abs() > capacity * (1 + 1e-6), "p_init is above p_nom")


def _check_extensions(n: pypsa.Network, static: pd.DataFrame, found: Findings) -> None:
    names = static.index
    (lags, costs) = attributes.start_tiers(static)
    lags[~static.committable], costs[~static.committable] = np.nan, np.nan
    given = ~np.isnan(lags)
    unpaired = (given != ~np.isnan(costs)).any(axis=1) | (np.diff(given * 1) > 0).any(axis=1)
    cause = "each start tier from 2 up needs both start_up_lag_N and start_up_cost_N"
    found.error("Generator", names, unpaired, cause)
    first = attributes.dense(n, "Generator", "start_up_cost", names).max(axis=0, initial=0)
    falls = (np.diff(costs, prepend=first[:, None]) < 0) | np.isinf(costs)
    found.error("Generator", names, falls.any(axis=1), "a later start tier must not cost less")
    disordered = (np.diff(lags, prepend=0) <= 0) | (
        given & (np.nan_to_num(lags, posinf=0.5) % 1 != 0)
    )
    cause = "start_up_lag_N must be whole numbers of snapshots that rise from tier to tier"
    found.error("Generator", names, disordered.any(axis=1), cause)

    must_run, reserve = (attributes.flag(static, name) for name in ("must_run", "spinning_reserve"))
    told = attributes.dense(n, "Generator", "status_set", names)
    fixed = ~np.isnan(told).all(axis=0)
    single = names.isin(attributes.single_units(n))
    cause = (
        "must_run, status_set, spinning_reserve, ramp_floors and start tiers cannot be combined "
        "with p_nom_mod or maintainable"
    )
    extended = must_run | fixed | ~attributes.flag(static, "ramp_floors") | given.any(axis=1)
    reserving = reserve & attributes.reserve_requirement(n).any()
    special = static.committable & ~single
    bad = (special & (extended | reserving)) | (static.maintainable & reserving)
    found.error("Generator", names, bad, cause)
    held_off = (static.down_time_before > 0) & (static.down_time_before < static.min_down_time)
    cause = "must_run contradicts min_down_time, which keeps it off at first"
    found.error("Generator", names, must_run & single & held_off, cause)
    can_deliver = (static.sign > 0) | ((static.sign == -1) & ~static.committable)
    can_deliver &= (static.sign > 0) | (attributes.text(static, "order") == "")
    cause = "spinning_reserve needs sign 1, or a bid that is neither committable nor an order"
    found.error("Generator", names, reserving & ~can_deliver, cause)
    firm = attributes.reserve_requirement(n) > attributes.reserve_shortfall_allowed(n).sum(axis=1)
    if firm.any() and not reserve.any():
        found.errors.append(
            "A load has a reserve_requirement, but no generator has spinning_reserve."
        )


def _check_cost_steps(n: pypsa.Network, static: pd.DataFrame, found: Findings) -> None:
    names = static.index
    mw, rises = attributes.cost_steps(n, names)
    given = ~np.isnan(mw)
    if not given.any() and np.isnan(rises).all():
        return
    cause = "each cost step needs both cost_step_mw_N and cost_step_N"
    found.error("Generator", names, (given[:, None] == np.isnan(rises)).any(axis=0), cause)
    cause = "cost_step_mw_N must be finite and above zero"
    found.error("Generator", names, ((mw <= 0) | np.isinf(mw)).any(axis=0), cause)
    cause = "cost_step_N must be a finite number from 0 up"
    found.error("Generator", names, ((rises < 0) | np.isinf(rises)).any(axis=0), cause)
    curves = n.c["Generator"].piecewise["marginal_cost"].dropna(how="all", axis=1)
    special = static.maintainable | (static.committable & (static.p_nom_mod > 0))
    special |= names.isin(curves.columns.get_level_values(0))
    cause = "cost steps cannot be combined with a piecewise cost, p_nom_mod or maintainable"
    found.error("Generator", names, given.any(axis=0) & special, cause)


def _check_floors(n: pypsa.Network, static: pd.DataFrame, found: Findings) -> None:
    names = attributes.single_units(n)
    limits = unit_limits(n, names[~static.p_nom_extendable[names]])
    slack = 1e-6 * static.p_nom[limits.names].to_numpy()
    for floor, above, switch, run in (
        ("start", limits.start_min - limits.p_min, "shut_down", "down"),
        ("stop", limits.stop_min[1:] - limits.p_min[:-1], "start_up", "up"),
    ):
        cause = (
            f"PyPSA's ramp rows set a floor: it cannot {floor} at less than ramp_limit_{switch} "
            f"(1 if unset) minus ramp_limit_{run}. That is priced as PyPSA clears it. To lift "
            f"the floor, lower ramp_limit_{switch} or set ramp_floors to False"
        )
        found.warn("Generator", limits.names, (above > slack).any(axis=0), cause)
