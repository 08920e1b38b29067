"""Whether a unit runs by its own choice or by the operator's, which decides who bears its loss."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.model import Formulation
from mchp_pypsa.formulation.network import attributes, participant_groups
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, SET_POINTS, TRADERS
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market


def run_values(source: Formulation, market: Market) -> dict[str, Array]:
    """`self_scheduled` and `initial_run`."""
    n, labels = source.network, market.labels
    traders = labels.participants.append(labels.components)
    owners = np.r_[np.arange(market.participant_count), labels.owners]
    self_scheduled = np.zeros((len(market.hours), market.participant_count), bool)
    switches = np.zeros(market.participant_count, bool)
    initial_run = np.zeros(market.participant_count)
    for kind in (*TRADERS, *CONTROLLABLE):
        static = attributes.active(n, kind)
        at = traders.get_indexer(attributes.labelled(kind, static.index))
        static, owner = static[at >= 0], owners[at[at >= 0]]
        if static.empty:
            continue
        np.logical_or.at(self_scheduled.T, owner, _is_self_scheduled(n, kind, static).T)
        if "committable" in static:
            is_on = (
                static.committable & (static.up_time_before > 0) & (static.down_time_before == 0)
            )
            left = _until_free_to_stop(source, kind, static).where(is_on, 0.0)
            switches[owner[static.committable]] = True
            np.maximum.at(initial_run, owner, left.to_numpy(float))
    members = participant_groups.members(n).owner
    own_load = (
        participant_groups.PREFIX + members[[each.startswith("Load:") for each in members.index]]
    )
    self_scheduled[:, labels.participants.isin(own_load)] = True
    initial_run[~switches] = np.inf
    return {"self_scheduled": self_scheduled, "initial_run": initial_run}


def _until_free_to_stop(source: Formulation, kind: str, static: pd.DataFrame) -> pd.Series:
    """In snapshots, for one that is on: the rest of its minimum up time, or its ramp down."""
    min_up, ramping = static.min_up_time.astype(float), 0.0 * static.min_up_time
    if kind == "Generator":  # The working copy no longer has these terms.
        limits = source.limits
        min_up.loc[limits.names] = limits.min_up
        above = np.nan_to_num(limits.output_before - limits.stop_max[0]).clip(min=0)
        steps = above / limits.ramp_down[0].clip(min=tol.SAME_VOLUME)
        ramping.loc[limits.names] = np.ceil(steps - tol.SAME_VOLUME)
    return np.maximum(min_up - static.up_time_before, ramping).clip(lower=0)


def _is_self_scheduled(n: pypsa.Network, kind: str, static: pd.DataFrame) -> Array:
    """By (snapshot, component): whether its own terms make it run, whatever the price."""

    def table(attribute: str) -> Array:
        return attributes.dense(n, kind, attribute, static.index)

    is_set = np.any([~np.isnan(table(name)) for name in SET_POINTS[kind]], axis=0)
    if "committable" not in static:  # Storage works toward a set level all through the window.
        return np.broadcast_to(is_set.any(axis=0), is_set.shape)
    cannot_stop = ~static.committable.to_numpy() & (
        (table("p_min_pu") > 0) | (table("p_max_pu") < 0) | (table("fixed_cost") > 0)
    )
    told_to = (abs(table("p_set")) > 0) | (table("status_set") == 1)
    return told_to | cannot_stop | attributes.flag(static, "must_run")
