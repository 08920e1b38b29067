"""Whether a unit runs by its own choice or by the operator's, which decides who bears its loss."""

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.formulation.network import attributes, participant_groups
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, SET_POINTS, TRADERS
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.market import Market


def run_values(n: pypsa.Network, market: Market) -> dict[str, Array]:
    """`self_scheduled` and `status_before`. Only a committable participant can be off before."""
    labels = market.labels
    traders = labels.participants.append(labels.components)
    owners = np.r_[np.arange(market.participant_count), labels.owners]
    self_scheduled = np.zeros((len(market.hours), market.participant_count), bool)
    switches, was_on = np.zeros((2, market.participant_count), bool)
    for kind in (*TRADERS, *CONTROLLABLE):
        static = attributes.active(n, kind)
        at = traders.get_indexer(attributes.labelled(kind, static.index))
        static, owner = static[at >= 0], owners[at[at >= 0]]
        if static.empty:
            continue
        np.logical_or.at(self_scheduled.T, owner, _is_self_scheduled(n, kind, static).T)
        if "committable" in static:
            is_on = (static.up_time_before > 0) & (static.down_time_before == 0)
            switches[owner[static.committable]] = True
            was_on[owner[static.committable & is_on]] = True
    members = participant_groups.members(n).owner
    own_load = (
        participant_groups.PREFIX + members[[each.startswith("Load:") for each in members.index]]
    )
    self_scheduled[:, labels.participants.isin(own_load)] = True
    return {"self_scheduled": self_scheduled, "status_before": was_on | ~switches}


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
