"""Load shedding at the value of lost load (VOLL), offered as a generator.

    0 ≤ shed[t] ≤ fixed load[t],  at a cost of VOLL[t] · shed[t]

With the option `value_of_lost_load`, each bus's load may be shed. Without it, each load may be that
has an attribute of that name. With `over_generation_cost`, each bus may in the same way spill what
can be injected there.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa

from mchp_pypsa.errors import InputError, listed
from mchp_pypsa.formulation.family import Build
from mchp_pypsa.formulation.network import attributes
from mchp_pypsa.formulation.network.attributes import CONTROLLABLE, TRADERS
from mchp_pypsa.formulation.network.participant_groups import priced_buses
from mchp_pypsa.formulation.network.working_copy import fixed_demand, withdrawals
from mchp_pypsa.market.arrays import Array
from mchp_pypsa.market.kinds import BALANCE, PenaltyKind, ResultVariable

CARRIER = "lost load"
OFFER = "lost load at "  # begins the name of each offer, before that of its load or bus
SHEDDING = PenaltyKind(ResultVariable("shed", "MW", "fixed load not served"), relaxes=BALANCE)
# The carrier of a component that takes what nobody wants, at a penalty.
SPILLED = "over-generation"
SPILL_OFFER = "over-generation at "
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
    if build.options.over_generation_cost is not None:
        _add_spills(build, build.options.over_generation_cost)
    # A user's own component with one of these carriers is a penalty too.
    for kind in (*TRADERS, *CONTROLLABLE):
        static = n.c[kind].static
        for carrier, penalty in ((CARRIER, SHEDDING), (SPILLED, OVER_GENERATION)):
            labels = attributes.labelled(kind, static.index[static.carrier == carrier])
            build.roles.penalties.update(dict.fromkeys(labels, penalty))
    yield


def _add_spills(build: Build, cost: float) -> None:
    n = build.network
    static = n.c["Generator"].static
    by_a_reader = (static.carrier == SPILLED) & static.index.str.startswith(SPILL_OFFER)
    if by_a_reader.any():
        n.remove("Generator", static.index[by_a_reader])
        build.notices.append(f"Power is spilled at {cost:g}, not at the network's own cost.")
    most = _most_injected(n).reindex(priced_buses(n), fill_value=0.0)
    most = most[most > 0]
    names = _free_names(n, SPILL_OFFER, most.index)
    offers = {"bus": most.index.to_numpy(), "p_nom": most.to_numpy(), "marginal_cost": cost}
    if len(names):
        n.add("Generator", names, sign=-1, carrier=SPILLED, **offers)


def _most_injected(n: pypsa.Network) -> pd.Series:
    """MW by bus, in any snapshot. A link without a limit only passes on what others inject."""
    units, storage, stores, loads = (attributes.active(n, kind) for kind in (*TRADERS, "Load"))
    units = units[units.carrier != CARRIER]
    outputs = np.array(attributes.output_range(n, units.index)) * units.sign.to_numpy()
    found = [
        (units.bus, outputs.max(axis=0)),
        (storage.bus, attributes.output_range(n, storage.index, "StorageUnit")[1]),
        (stores.bus, stores.e_nom.to_numpy() / n.snapshot_weightings.objective.to_numpy()[:, None]),
        (loads.bus, -withdrawals(n, loads)),
    ]
    for kind, factor in zip(CONTROLLABLE, ("efficiency", "rate")):
        links = attributes.active(n, kind)
        links = links[np.isfinite(links.p_nom)]
        ends = np.array(attributes.output_range(n, links.index, kind))
        for port in links.filter(regex=r"^bus\d+$") if len(links) else ():
            name = "efficiency" if (kind, port) == ("Link", "bus1") else factor + port[3:]
            rate = -1.0 if name == "efficiency0" else attributes.dense(n, kind, name, links.index)
            found.append((links[port], np.nan_to_num(ends * rate).max(axis=0)))
    parts = [pd.Series(mw.max(axis=0, initial=0.0), buses.to_numpy()) for buses, mw in found]
    return pd.concat(parts).groupby(level=0).sum()


def _free_names(n: pypsa.Network, prefix: str, places: pd.Index) -> pd.Index:
    names = pd.Index([f"{prefix}{place}" for place in places], dtype=object)
    if len(taken := names.intersection(n.c["Generator"].static.index)):
        raise InputError(f"A penalty is offered as the Generator {listed(taken)}. Rename yours.")
    return names


def _add_offers(n: pypsa.Network, demand: pd.DataFrame, buses: Array, cost: Array) -> None:
    """`demand` and `cost` are by (snapshot, offer), and `buses` by offer."""
    peak = demand.max().to_numpy()
    if peak.any():  # A load at a bus inside a participant is that participant's own affair.
        peak = peak * np.isin(buses, priced_buses(n))
    offered = peak > 0
    names = _free_names(n, OFFER, demand.columns[offered])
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
