"""Load shedding at the value of lost load (VOLL), offered as a generator.

    0 ≤ shed[t] ≤ fixed load[t],  at a cost of VOLL[t] · shed[t]

With the option `value_of_lost_load`, each bus's load may be shed. Without it, each load may be that
has an attribute of that name.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.working_copy import fixed_demand, withdrawals
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.kinds import BALANCE, PenaltyKind, ResultVariable

CARRIER = "lost load"
OFFER = "lost load at "  # begins the name of each offer, before that of its load or bus
SHEDDING = PenaltyKind(ResultVariable("shed", "MW", "fixed load not served"), relaxes=BALANCE)
# The carrier of a component that takes what nobody wants, at a penalty.
SPILLED = "over-generation"
OVER_GENERATION = PenaltyKind(
    ResultVariable("over_generation", "MW", "output beyond what is taken"), BALANCE, sign=-1
)


@contextmanager
def lost_load_offers(build: Build) -> Iterator[None]:
    n, value = build.network, build.options.value_of_lost_load
    loads = attributes.active(n, "Load")
    own = attributes.dense(n, "Load", "value_of_lost_load", loads.index)
    has_own = np.isfinite(own)
    if value is None:
        demand = pd.DataFrame(withdrawals(n, loads) * has_own, n.snapshots, loads.index)
        _add_offers(n, demand, loads.bus.to_numpy(), np.where(has_own, own, 0.0))
    else:
        demand = fixed_demand(n, net=False)
        _add_offers(n, demand, demand.columns.to_numpy(), np.full(demand.shape, value))
        if (has_own & (own != value)).any():
            build.notices.append(
                f"Load is shed at {value:g}, not at the loads' own value_of_lost_load."
            )
    # A user's own component with one of these carriers is a penalty too.
    for kind in (*attributes.TRADERS, *attributes.CONTROLLABLE):
        static = n.c[kind].static
        for carrier, penalty in ((CARRIER, SHEDDING), (SPILLED, OVER_GENERATION)):
            labels = attributes.labelled(kind, static.index[static.carrier == carrier])
            build.roles.penalties.update(dict.fromkeys(labels, penalty))
    yield


def _add_offers(n: pypsa.Network, demand: pd.DataFrame, buses: Array, cost: Array) -> None:
    """`demand` and `cost` are by (snapshot, offer), and `buses` by offer."""
    peak = demand.max().to_numpy()
    if peak.any():  # A load at a bus inside a participant is that participant's own affair.
        peak = peak * np.isin(buses, priced_buses(n))
    offered = peak > 0
    names = pd.Index([f"{OFFER}{name}" for name in demand.columns[offered]], dtype=object)
    for name in names.intersection(n.c["Generator"].static.index):
        raise InputError(f"Lost load is offered as the Generator '{name}'. Rename yours.")
    if len(names):
        shares = demand.to_numpy()[:, offered].clip(min=0) / peak[offered]
        costs = pd.DataFrame(cost[:, offered], n.snapshots, names)
        n.add(
            "Generator",
            names,
            bus=buses[offered],
            p_nom=peak[offered],
            p_max_pu=pd.DataFrame(shares, n.snapshots, names),
            marginal_cost=costs if (costs.nunique() > 1).any() else costs.iloc[0].to_numpy(),
            carrier=CARRIER,
        )
