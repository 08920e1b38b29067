"""A small meshed market, and PyPSA's features one group at a time."""

import numpy as np
import pypsa
from helpers import bid, unit


def base(convex):
    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.add("Bus", ["a", "b", "c"], v_nom=100)
    n.add("Carrier", ["coal", "gas"], co2_emissions=[0.9, 0.4])
    n.add(
        "Line",
        ["ab", "bc", "ca"],
        bus0=list("abc"),
        bus1=list("bca"),
        x=[10, 12, 15],
        r=3,
        s_nom=[70, 60, 45],
    )
    plants = {
        "coal": ("a", unit(150, 18, 400, least=40)),
        "gas": ("b", unit(120, 35, 150, least=20)),
    }
    for name, (bus, plant) in plants.items():
        plant = {key: plant[key] for key in ("p_nom", "marginal_cost")} if convex else plant
        n.add("Generator", name, bus=bus, carrier=name, **plant)
    n.add("Generator", "peaker", bus="c", p_nom=200, marginal_cost=90)
    n.add("Generator", "bid", bus="c", **bid(15, 42))
    n.add("Load", "town", bus="c", p_set=[45, 125, 83])
    return n


def storage_units(n, convex):
    common = {"bus": "c", "p_nom": 20, "max_hours": 2, "marginal_cost": 1}
    n.add(
        "StorageUnit",
        "battery",
        **common,
        efficiency_store=0.9,
        efficiency_dispatch=0.85,
        standing_loss=0.02,
        cyclic_state_of_charge=True,
        p_min_pu=-0.8,
        p_max_pu=0.9,
    )
    n.add(
        "StorageUnit",
        "dam",
        **common,
        inflow=[45, 2, 1],
        spill_cost=0.5,
        marginal_cost_storage=0.1,
        state_of_charge_initial=30,
        state_of_charge_set=[np.nan, np.nan, 12],
    )


def fixed_storage(n, convex):
    free = np.nan
    n.add(
        "StorageUnit",
        "told",
        bus="b",
        p_nom=10,
        max_hours=5,
        state_of_charge_initial=20,
        p_set=[2, free, free],
        p_dispatch_set=[free, 3, free],
        p_store_set=[free, free, 1],
        sign=0.9,
    )
    n.add(
        "Store",
        "kept",
        bus="a",
        e_nom=30,
        e_initial=9,
        p_set=[1, free, free],
        e_set=[free, 12, free],
        sign=0.8,
    )


def stores(n, convex):
    n.add(
        "Store",
        "tank",
        bus="c",
        e_nom=25,
        e_min_pu=0.1,
        e_max_pu=0.9,
        e_cyclic=True,
        standing_loss=0.03,
        marginal_cost=0.4,
        marginal_cost_storage=0.2,
    )


def grid_links(n, convex):
    n.add("Bus", ["heat", "island"], carrier=["heat", "AC"])
    n.add("Link", "cable", bus0="a", bus1="c", p_nom=12, p_min_pu=-1)
    n.add(
        "Link",
        "pump",
        bus0="b",
        bus1="heat",
        bus2="island",
        efficiency=2.5,
        efficiency2=0.1,
        p_nom=30,
        p_max_pu=0.8,
    )
    n.add(
        "Link",
        "slow",
        bus0="a",
        bus1="island",
        p_nom=4,
        efficiency=0.9,
        delay=1,
        cyclic_delay=False,
        p_set=[3, np.nan, np.nan],
    )
    n.add(
        "Generator", ["boiler", "diesel"], bus=["heat", "island"], p_nom=60, marginal_cost=[25, 70]
    )
    n.add("Load", ["radiators", "huts"], bus=["heat", "island"], p_set=[40, 11])


def commitment(convex):
    ramps = {"ramp_limit_up": 0.5, "ramp_limit_down": 0.6, "p_init": 10}
    if convex:
        return ramps
    switching = {"start_up_cost": 30, "shut_down_cost": 9, "stand_by_cost": 7, "p_min_pu": 0.3}
    times = {"min_up_time": 3, "min_down_time": 2, "up_time_before": 2}
    return {
        "committable": True,
        "ramp_limit_start_up": 0.6,
        "ramp_limit_shut_down": 0.7,
        **ramps,
        **switching,
        **times,
    }


def trading_links(n, convex):
    ends = {"bus0": "a", "bus1": "c", "p_nom": 20}
    n.add("Link", "merchant", **ends, efficiency=0.95, marginal_cost=2, **commitment(convex))
    n.add(
        "Link",
        "late",
        **ends,
        marginal_cost=1,
        **(
            {}
            if convex
            else {
                "committable": True,
                "up_time_before": 0,
                "down_time_before": 1,
                "min_down_time": 2,
            }
        ),
    )


def processes(n, convex):
    ends = {"bus0": "a", "bus1": "c", "p_nom": 20, "marginal_cost": 1}
    n.add("Process", "works", **ends, rate0=-1.1, rate1=0.9, p_max_pu=0.9, **commitment(convex))
    resting = (
        {}
        if convex
        else {"committable": True, "up_time_before": 0, "down_time_before": 1, "min_down_time": 2}
    )
    n.add(
        "Process",
        "kiln",
        **ends,
        delay0=1,
        delay1=2,
        cyclic_delay0=False,
        cyclic_delay1=False,
        p_set=[np.nan, 3, np.nan],
        **resting,
    )


def transformers(n, convex):
    n.add(
        "Transformer",
        "shifter",
        bus0="a",
        bus1="c",
        x=0.1,
        r=0.01,
        s_nom=40,
        s_max_pu=0.9,
        tap_ratio=1.05,
        phase_shift_min=-9,
        phase_shift_max=3,
    )
    n.add("Transformer", "fixed", bus0="b", bus1="c", x=0.2, s_nom=50, phase_shift=0.2, v_ang_max=6)
    n.add(
        "Transformer",
        "typed",
        bus0="a",
        bus1="b",
        type="160 MVA 380/110 kV",
        num_parallel=2,
        tap_position=1,
        tap_side=1,
    )


def line_details(n, convex):
    n.add(
        "Line",
        "typed",
        bus0="a",
        bus1="c",
        type="149-AL1/24-ST1A 110.0",
        length=90,
        num_parallel=2,
        s_nom=40,
        s_max_pu=[0.6, 0.7, 0.5],
        carrier="AC",
    )
    n.lines.loc["bc", "v_ang_max"] = 2.5


def generator_details(n, convex):
    n.add(
        "Generator", "wind", bus="a", p_nom=150, p_max_pu=[1, 0.1, 0.4], marginal_cost=[-8, -3, -5]
    )
    n.add("Generator", "contract", bus="b", p_nom=30, p_set=[5, np.nan, 7], marginal_cost=50)
    n.add("Generator", "hydro", bus="c", p_nom=30, marginal_cost=3, e_sum_max=25)
    n.add("Generator", "take or pay", bus="c", p_nom=30, marginal_cost=99, e_sum_min=6)
    n.add("Generator", "slow", bus="b", p_nom=30, marginal_cost=24, **commitment(convex))
    n.add(
        "Generator",
        "rested",
        bus="c",
        marginal_cost=20,
        p_nom=9,
        **(
            {}
            if convex
            else {
                "committable": True,
                "up_time_before": 0,
                "down_time_before": 1,
                "min_down_time": 3,
            }
        ),
    )
    n.add("Load", "rooftops", bus="b", p_set=4, sign=1)


def inactive(n, convex):
    n.add("Generator", "retired", bus="c", p_nom=500, active=False)
    n.add("Load", "closed", bus="c", p_set=500, active=False)
    for kind, size in (("StorageUnit", "p_nom"), ("Store", "e_nom")):
        n.add(kind, ["gone", "small"], bus="c", active=[False, True], **{size: [90, 1]})
    for kind in ("Line", "Transformer"):
        n.add(
            kind, ["gone", "small"], bus0="a", bus1="c", x=90, s_nom=[900, 40], active=[False, True]
        )
    for kind in ("Link", "Process"):
        n.add(kind, ["gone", "small"], bus0="a", bus1="c", p_nom=[900, 1], active=[False, True])


def weightings(n, convex):
    n.snapshot_weightings = n.snapshot_weightings.mul([0.25, 0.5, 2], axis=0)
    stores(n, convex)


def curves(n, convex):
    n.add("Generator", "stepped", bus="c", p_nom=40, marginal_cost={0: 0, 0.3: 15, 0.8: 37, 1: 60})
    n.add(
        "Generator",
        "buyer",
        bus="b",
        p_nom=20,
        p_min_pu=-1,
        p_max_pu=0,
        marginal_cost={-1: 0, -0.5: 20, 0: 70, 1: 80},
    )
    if not convex:
        n.add("Generator", "bulk", bus="a", p_nom=40, marginal_cost={0: 0, 0.5: 40, 1: 5})


def quadratics(n, convex):
    """PyPSA cannot solve these with commitment, so they are convex either way."""
    n.generators[["committable", "p_min_pu", "start_up_cost"]] = [False, 0.0, 0.0]
    n.generators.loc["coal", "marginal_cost_quadratic"] = 0.05
    n.add(
        "StorageUnit",
        "cell",
        bus="c",
        p_nom=9,
        state_of_charge_initial=9,
        marginal_cost_quadratic=2,
    )
    n.add("Store", "cell", bus="c", e_nom=9, e_initial=9, marginal_cost_quadratic=3)
    for kind in ("Link", "Process"):
        n.add(kind, "tie", bus0="a", bus1="c", p_nom=9, marginal_cost_quadratic=1)


def emission_cap(n, convex):
    n.generators.loc["coal", "efficiency"] = 0.8
    n.add("GlobalConstraint", "co2", sense="<=", constant=170)
    n.add(
        "GlobalConstraint",
        "gas floor",
        type="operational_limit",
        carrier_attribute="gas",
        sense=">=",
        constant=20,
    )


def maintenance_and_modules(n, convex):
    outage = {
        "maintainable": True,
        "maintenance_duration": 1,
        "maintenance_pu": 0.5,
        "maintenance_events": 2,
    }
    if not convex:
        n.add(
            "Generator",
            "fleet",
            bus="c",
            p_nom=30,
            p_nom_mod=10,
            committable=True,
            p_min_pu=0.5,
            marginal_cost=25,
            start_up_cost=20,
        )
        n.add("Generator", "serviced", bus="c", p_nom=10, marginal_cost=5, **outage)
        for kind in ("Link", "Process"):
            n.add(kind, "serviced", bus0="a", bus1="c", p_nom=4, **outage)
            n.add(
                kind,
                "fleet",
                bus0="a",
                bus1="c",
                p_nom=4,
                p_nom_mod=2,
                committable=True,
                p_min_pu=0.5,
            )


FEATURES = [
    *(storage_units, fixed_storage, stores, grid_links, trading_links, processes, transformers),
    *(line_details, generator_details, inactive, weightings, curves, quadratics, emission_cap),
    maintenance_and_modules,
]


def with_feature(feature, convex):
    feature(n := base(convex), convex)
    return n
