"""What becomes of each attribute when a market is changed on the way to its price.

Zones, a later market, a scenario and a study's days each start from a whole copy of the network,
and so keep an attribute unless this table says otherwise. It decides what a scenario's settings
scale, and what a study refuses to cut. For the rest, tests/changes holds the code to it.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.checks import usage
from mchp_pypsa.formulation.network import terms
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, PASSIVE, STORAGE, TRADERS, UNITS

KEPT = "kept"  # A day keeps its own part of a series.
CARRIED = "carried"  # set from the day before, or from the earlier market
RESTATED = "restated"  # in other terms, such as a border's capacity in place of a line's rating
REFUSED = "refused"  # if it is set, and bears on the market


class Fate(NamedTuple):
    zones: str = KEPT
    later: str = KEPT
    scenario: str = KEPT  # or the setting that scales it. `set` and `scale` reach any attribute.
    days: str = KEPT


PARTS = (*TRADERS, *CONTROLLABLE, "Load")
FUEL, ON_THE_GRID = Fate(scenario="fuel_cost"), Fate(zones=RESTATED)

# Kinds of component, their attributes, and the fate of those. N stands for any number. The first
# entry that has an attribute decides.
FATES: tuple[tuple[tuple[str, ...], str, Fate], ...] = (
    # Places, and the grid
    ((*PARTS, "ShuntImpedance"), "bus busN", ON_THE_GRID),
    (("Bus",), "v_nom carrier zone", ON_THE_GRID),
    (PASSIVE, "s_max_pu s_nom_emergency", Fate(zones=RESTATED, scenario="line_rating")),
    (PASSIVE, "busN active type carrier x r length num_parallel contingency", ON_THE_GRID),
    (PASSIVE, "s_nom s_nom_mod s_nom_extendable overflow_cost outage_overflow_cost", ON_THE_GRID),
    (PASSIVE, "v_ang_max v_ang_lower v_ang_upper tap_ratio tap_side tap_position", ON_THE_GRID),
    (PASSIVE, "phase_shift phase_shift_min phase_shift_max", ON_THE_GRID),
    (("Link",), "p_nom", ON_THE_GRID),  # of a cable across a border
    # Costs
    (("Generator",), "marginal_cost marginal_cost_quadratic cost_step_N stand_by_cost", FUEL),
    (("Generator",), "fixed_cost start_up_cost start_up_cost_N acceptance_cost", FUEL),
    (PARTS, "marginal_cost marginal_cost_quadratic marginal_cost_storage spill_cost", Fate()),
    (UNITS, "stand_by_cost start_up_cost shut_down_cost start_up_lag_N cost_step_mw_N", Fate()),
    # Demand
    (("Load",), "p_set", Fate(scenario="load")),
    (("Load",), "value_of_lost_load reserve_requirement reserve_shortfall_cost", Fate()),
    # State
    (UNITS, "p_init up_time_before down_time_before reserve_init", Fate(days=CARRIED)),
    (STORAGE, "state_of_charge_initial e_initial", Fate(later=CARRIED, days=CARRIED)),
    (STORAGE, "cyclic_state_of_charge e_cyclic", Fate(later=RESTATED, days=RESTATED)),
    (STORAGE, "state_of_charge_set e_set", Fate(later=CARRIED, days=RESTATED)),
    (UNITS, "status_set", Fate(later=CARRIED)),
    (PARTS, "p_scheduled move_cost", Fate(later=CARRIED)),  # with move_price, which refuses others
    # What ties all snapshots together
    (UNITS, "e_sum_min e_sum_max maintainable p_nom_mod delay delayN", Fate(days=REFUSED)),
    ((terms.TABLE,), "constant", Fate(days=REFUSED)),
    # Limits and terms that hold wherever and whenever the component trades
    (PARTS, "active sign carrier type participant owner exclusive_group", Fate()),
    (PARTS, "p_nom p_nom_mod p_nom_extendable p_min_pu p_max_pu p_set", Fate()),
    (UNITS, "efficiency efficiencyN rateN cyclic_delay cyclic_delayN length", Fate()),
    (UNITS, "committable min_up_time min_down_time must_run fast_start", Fate()),
    (UNITS, "maintenance_duration maintenance_pu maintenance_events", Fate()),
    (UNITS, "ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down", Fate()),
    (UNITS, "ramp_limit_shut_down_reserve ramp_floors spinning_reserve", Fate()),
    (("Generator",), "order order_name min_ratio parent", Fate()),
    (STORAGE, "e_nom e_nom_mod e_nom_extendable e_min_pu e_max_pu max_hours inflow", Fate()),
    (STORAGE, "efficiency_store efficiency_dispatch standing_loss", Fate()),
    (STORAGE, "p_dispatch_set p_store_set", Fate()),
    (("ShuntImpedance",), "active sign", Fate()),
    # Reserves, interfaces and other limits
    (
        (terms.TABLE,),
        "zones buses components products weights lower upper overflow_group",
        ON_THE_GRID,
    ),
    ((terms.TABLE,), "status_weights start_up_weights", Fate()),
    ((terms.TABLE,), "type sense carrier_attribute investment_period bus", Fate()),
    ((terms.TABLE,), "direction response_time held_while duration cumulative", Fate()),
    ((terms.TABLE,), "ramp_group ramp_share ramp_averaged", Fate()),
    ((terms.TABLE,), "component product mw price p_min p_max fixed_cost includes", Fate()),
    ((terms.TABLE,), "penalty penalty_N width width_N", Fate()),
)
_BY_ATTRIBUTE = {
    (kind, name): fate
    for kinds, names, fate in reversed(FATES)
    for kind in kinds
    for name in names.split()
}


def fate_of(kind: str, attribute: str) -> Fate | None:
    """None for one that bears on no market."""
    return _BY_ATTRIBUTE.get((kind, stem(attribute)))


def stem(attribute: str) -> str:
    return re.sub(r"\d+$", "N", attribute)


def attributes_with(n: pypsa.Network, change: str, fate: str) -> Iterator[tuple[str, str]]:
    """The kinds and attributes that the network has, and that have this fate in that change."""
    for kind in usage.PRICED:
        component = n.c[kind]
        for attribute in dict.fromkeys(map(str, (*component.static, *component.dynamic))):
            if getattr(fate_of(kind, attribute), change, None) == fate:
                yield kind, attribute


def refused(n: pypsa.Network, change: str) -> dict[str, pd.Index]:
    """By what they have, such as `e_sum_max of Generator`: the components that cannot take it."""
    found = {}
    for kind, attribute in attributes_with(n, change, REFUSED):
        bears = usage.is_set(n.c[kind], attribute, attribute) & usage.used(n, kind, attribute)
        found[f"{attribute} of {kind}"] = n.c[kind].static.index[np.asarray(bears)]
    return found
