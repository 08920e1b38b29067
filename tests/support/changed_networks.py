"""Small markets for the tests of zones, later markets and studies."""

import pandas as pd
import pypsa
from helpers import MARGINAL

import mchp_pypsa as mchp

APART = {"hill": "up", "port": "down"}


def valley(snapshots=1, **line):
    """Hydro at 15 on the hill, and in the port 120 MW of load and diesel at 65."""
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    n.add("Bus", ["hill", "port"])
    n.add("Generator", ["hydro", "diesel"], bus=["hill", "port"], p_nom=300, marginal_cost=[15, 65])
    n.add("Load", "docks", bus="port", p_set=120)
    n.add("Line", "span", bus0="hill", bus1="port", **{"x": 0.001, "s_nom": 40} | line)
    return n


def importing(*mw):
    """What the valley costs in hours in which so much crosses."""
    return sum(15 * each + 65 * (120 - each) for each in mw)


def island(load, minutes=60, first="2031-03-01", **battery):
    """Coal gives 60 MW at 20, and oil the rest at 100. A battery has 20 MW and 40 MWh."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range(first, periods=len(load), freq=f"{minutes}min"))
    n.snapshot_weightings *= minutes / 60
    n.add("Bus", "island")
    n.add("Load", "hotels", bus="island", p_set=list(load))
    n.add("Generator", ["coal", "oil"], bus="island", p_nom=[60, 500], marginal_cost=[20, 100])
    if battery:
        n.add("StorageUnit", "battery", bus="island", p_nom=20, max_hours=2, **battery)
    return n


def studied(n, horizon=1, **options):
    with mchp.study(n, horizon, **{"rules": MARGINAL, "workers": 0} | options) as result:
        return result.load()
