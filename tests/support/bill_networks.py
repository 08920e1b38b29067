"""Small markets whose money can be worked by hand."""

import numpy as np
import pandas as pd
import pypsa

import mchp_pypsa as mchp

COLD = {"committable": True, "up_time_before": 0}


def town(load, base=100):
    """Hourly, with a base unit at 20."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=len(load), freq="h"))
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=load)
    n.add("Generator", "base", bus="town", carrier="coal", p_nom=base, marginal_cost=20)
    return n


def peaker(load, **more):
    """It has 20 to 50 MW at 60, and starts for 1,000."""
    terms = {"p_nom": 50, "p_min_pu": 0.4, "marginal_cost": 60, "start_up_cost": 1000} | more
    (n := town(load)).add("Generator", "peaker", bus="town", carrier="gas", **COLD | terms)
    return n


def slow_to_stop(load, **more):
    """Steam has 30 to 50 MW at 50, starts for 100, and then runs for three hours."""
    terms = {"p_nom": 50, "p_min_pu": 0.6, "marginal_cost": 50, "start_up_cost": 100}
    terms |= {"min_up_time": 3, "down_time_before": 10, "fast_start": True} | more
    (n := town(load)).add("Generator", "steam", bus="town", **COLD | terms)
    return n


def shed_smelter():
    """100 MW for 120 of load, of which only the smelter's may be shed, at 500."""
    n = town([80])
    n.add("Load", "smelter", bus="town", p_set=40, value_of_lost_load=500)
    n.loads.loc["homes", "value_of_lost_load"] = np.nan
    return n


def gas_plant(**plant):
    """It burns 100 MW of gas at 10 for 50 MW of power. The other source costs 100."""
    n = pypsa.Network()
    n.add("Bus", ["power", "gas"], carrier=["AC", "gas"])
    n.add("Load", ["homes", "boilers"], bus=["power", "gas"], p_set=[50, 10])
    n.add("Generator", ["well", "peak"], bus=["gas", "power"], p_nom=500, marginal_cost=[10, 100])
    terms = {"p_nom": 200, "efficiency": 0.5, "marginal_cost": 1} | plant
    n.add("Link", "plant", bus0="gas", bus1="power", **terms)
    return n


def with_reserve(n, offers, mw, **requirement):
    """`offers` holds prices by generator."""
    mchp.add_reserve_product(n, "spin")
    mchp.add_reserve_offer(n, "spin", list(offers), price=list(offers.values()))
    mchp.add_reserve_requirement(n, "spin", mw, **requirement)
    return n
