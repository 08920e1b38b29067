"""Which attributes leave a participant with no schedule.

This is the deletion filter of Chinneck and Dravnieks (1991), over attributes: one is in the
conflict if the participant has a schedule without it. All trials stand side by side in one model.
"""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa import internals
from mchp_pypsa.formulation.compile.compiler import compile_market
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.model import formulate
from mchp_pypsa.formulation.network import attributes, participant_groups
from mchp_pypsa.formulation.network.quiet import quiet_pypsa
from mchp_pypsa.solve.subproblems.best_response import Subproblems

# The value at which each attribute restricts nothing. Per-unit limits are in `_loosened`.
LOOSEST: dict[str, Any] = {
    **dict.fromkeys(attributes.RAMPS, math.nan),
    **{name: math.nan for names in attributes.SET_POINTS.values() for name in names},
    **dict.fromkeys(("p_init", "reserve_init", "status_set"), math.nan),
    **dict.fromkeys(("min_up_time", "min_down_time", "min_ratio", "standing_loss"), 0),
    **dict.fromkeys(("must_run", "maintainable"), False),
    **{"e_sum_min": -math.inf, "e_sum_max": math.inf, "exclusive_group": "", "parent": ""},
    **{"p_min_pu": 0.0, "e_min_pu": 0.0, "p_max_pu": 1.0, "e_max_pu": 1.0},
}
# These come into a conflict with the attribute that they give a starting point.
STARTING_POINTS = {
    "min_up_time": ("up_time_before",),
    "min_down_time": ("down_time_before",),
    "ramp_limit_start_up": ("up_time_before",),
    **dict.fromkeys(("e_set", "e_min_pu", "e_max_pu"), ("e_initial",)),
    "state_of_charge_set": ("state_of_charge_initial",),
}
MOST_TRIALS = 200  # beyond which the message is not worth the wait

Part = tuple[str, str]  # a component's kind and name
Trial = tuple[str, str, str]  # and the attribute that it goes without


@quiet_pypsa()
def conflict(n: pypsa.Network, participant: str) -> str:
    """A sentence that names the attributes. Empty if the participant is no component's."""
    parts = _parts(n, participant)
    trials = [(*part, name) for part in parts for name in LOOSEST if _restricts(n, *part, name)]
    if not 0 < len(trials) <= MOST_TRIALS:
        return ""
    market = compile_market(formulate(_side_by_side(n, parts, trials), ModelOptions())).market
    stuck = Subproblems(market).best(0 * market.program.cost).best_profit[:-1] == -np.inf
    failed = {int(label.split(":")[1].split()[0]) for label in market.labels.participants[stuck]}
    if len(trials) not in failed:  # the participant as it is, so the cause is a user's own row
        return ""
    if not (culprits := [trial for k, trial in enumerate(trials) if k not in failed]):
        return f"Several of these conflict: {_in_words(n, trials, len(parts) > 1)}."
    for kind, name, attribute in list(culprits):
        culprits += [(kind, name, start) for start in STARTING_POINTS.get(attribute, ())]
    return f"These conflict: {_in_words(n, list(dict.fromkeys(culprits)), len(parts) > 1)}."


def _parts(n: pypsa.Network, participant: str) -> list[Part]:
    """Its components, with the loads at the buses inside it."""
    owners = participant_groups.members(n).owner
    labels = [participant]
    if participant.startswith(participant_groups.PREFIX):
        labels = list(owners.index[owners == participant.removeprefix(participant_groups.PREFIX)])
    parts = [(kind, name) for kind, _, name in (label.partition(":") for label in labels)]
    parts = [part for part in parts if part[0] in attributes.OWNED and part[0] != "Load"]
    loads = attributes.active(n, "Load")
    inner = set(_buses(n, parts)) - set(participant_groups.priced_buses(n))
    return parts + [("Load", name) for name in loads.index[loads.bus.isin(inner)]]


def _buses(n: pypsa.Network, parts: list[Part]) -> list[str]:
    ports = [n.c[kind].static.loc[name].filter(regex=r"^bus\d*$") for kind, name in parts]
    return list(dict.fromkeys(bus for each in ports for bus in each.dropna() if bus))


def _restricts(n: pypsa.Network, kind: str, name: str, attribute: str) -> bool:
    component = n.c[kind]
    if attribute in attributes.TEXTS:
        return bool(attributes.text(component.static.loc[[name]], attribute)[0])
    given = attributes.dense(n, kind, attribute, pd.Index([name]))[:, 0]
    return bool((~np.isnan(given) & (given != _loosened(kind, attribute, given))).any())


def _loosened(kind: str, attribute: str, given: Any) -> Any:
    if attribute.endswith("_min_pu"):
        return np.minimum(given, LOOSEST[attribute])
    if attribute.endswith("_max_pu"):
        return np.maximum(given, LOOSEST[attribute])
    return 0.0 if kind == "Load" else LOOSEST[attribute]


def _side_by_side(n: pypsa.Network, parts: list[Part], trials: list[Trial]) -> pypsa.Network:
    """A copy of the participant for each trial, then one as it is. Names begin with the number."""
    priced = participant_groups.priced_buses(n)
    buses = _buses(n, parts)
    work = pypsa.Network()
    work.set_snapshots(n.snapshots)
    work.snapshot_weightings = n.snapshot_weightings
    prefixes = pd.Index([f"{k} " for k in range(len(trials) + 1)])
    work.add("Bus", [prefix + bus for bus in buses for prefix in prefixes])
    outer = [prefix + bus for bus in buses if bus in priced for prefix in prefixes]
    work.add("Generator", outer, " market", bus=outer, p_nom=1, marginal_cost=1)
    for kind, name in parts:
        component = n.c[kind]
        names = prefixes + name
        static = component.static.loc[[name] * len(names)].set_axis(names).astype(object)
        series = {
            attribute: pd.DataFrame(dict.fromkeys(names, table[name]))
            for attribute, table in component.dynamic.items()
            if name in table
        }
        for k, attribute in ((k, t[2]) for k, t in enumerate(trials) if t[:2] == (kind, name)):
            if attribute in static:
                given = static.loc[names[k], attribute]
                static.loc[names[k], attribute] = _loosened(kind, attribute, given)
            if attribute in series:
                series[attribute][names[k]] = _loosened(
                    kind, attribute, series[attribute][names[k]]
                )
        for column in static:
            if column in attributes.TEXTS or re.fullmatch(r"bus\d*", str(column)):
                words = attributes.text(static, column)
                if column != "order":
                    static[column] = np.where(words == "", "", prefixes + words)
        internals.add_components(work, kind, static.infer_objects())
        for attribute, table in series.items():
            attributes.set_series(work, kind, attribute, table)
    return work


def _in_words(n: pypsa.Network, trials: list[Trial], with_names: bool) -> str:
    words = []
    for kind, name, attribute in trials:
        value = n.c[kind].static.loc[name].get(attribute)
        varies = name in n.c[kind].dynamic.get(attribute, ())
        shown = f"{value:g}" if isinstance(value, float) else str(value)
        words.append(attribute + f" ({shown})" * (not varies) + f" of '{name}'" * with_names)
    return ", ".join(words)
