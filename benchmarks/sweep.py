"""When is the modified rule worth it? Sweeps of one made-up market, as a table and a figure.

python benchmarks/sweep.py docs/assets/sweep.png
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from matplotlib.figure import Figure

import mchp_pypsa as mchp

RULES = {"convex_hull": "convex hull", "modified_convex_hull": "modified"}
PEAK = 170.0  # MW
# Each sweep's axis, its values, and what the other two factors are held at.
SWEEPS = {
    "size": ("Unit's size / peak load", (0.25, 0.5, 0.75, 1.0, 1.25, 1.5), {}),
    "bids": ("Share of demand that bids", (0.0, 0.1, 0.2, 0.4, 0.6, 0.8), {"size": 0.75}),
    "line": ("Line's rating / unit's size", (0.4, 0.55, 0.7, 0.85, 0.95, 1.1), {"size": 0.4}),
}
UPLIFTS = {"total_uplift": "Total uplift", "ftr_uplift": "Of which FTR uplift"}
CHANGES = {
    "load_payment": "load's energy bill",
    "bill": "the same, with uplift",
    "rent": "congestion rent",
}


def market(seed: int, size: float, bids: float = 0.0, line: float = 2.0) -> pypsa.Network:
    """One cheap unit at the end of a line, and a town with five small dear ones."""
    rng, hours, n = np.random.default_rng([seed, 3]), np.arange(24), pypsa.Network()
    n.set_snapshots(hours)
    n.add("Bus", ["plant", "town"])
    n.add("Line", "line", bus0="plant", bus1="town", x=0.1, s_nom=line * size * PEAK)
    capacity = np.r_[size * PEAK, np.array([55, 45, 40, 30, 25]) * rng.uniform(0.95, 1.15, 5)]
    n.add(
        "Generator",
        [f"unit {k}" for k in range(6)],
        **{"bus": ["plant", *["town"] * 5], "p_nom": capacity, "committable": True},
        p_min_pu=np.r_[0.25, rng.uniform(0.25, 0.45, 5)],
        marginal_cost=np.array([60, 85, 100, 120, 145, 180]) * rng.uniform(0.92, 1.08, 6),
        start_up_cost=capacity * rng.uniform(10, 50, 6),
        stand_by_cost=capacity * rng.uniform(3, 10, 6),
        **{"min_up_time": [4, 4, 3, 1, 1, 1], "min_down_time": [3, 3, 2, 1, 1, 1]},
        up_time_before=[4, 0, 0, 0, 0, 0],
    )
    shape = (0.72 - 0.28 * np.cos((hours - 4) / 24 * 2 * np.pi)) * rng.uniform(0.95, 1, 24)
    n.add("Load", "load", bus="town", p_set=PEAK * (1 - bids) * shape)
    for k, value in enumerate(np.array([80, 130, 300]) * rng.uniform(0.8, 1.2, 3) if bids else ()):
        terms = {"p_nom": PEAK * bids / 3, "p_max_pu": shape, "marginal_cost": -value}
        n.add("Generator", f"bid {k}", bus="town", sign=-1, **terms)
    return n


def priced(sweep: str, value: float, seed: int) -> pd.DataFrame:
    """Per MWh of all demand, served or not. The energy bill is per MWh of fixed load."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    factors = SWEEPS[sweep][2] | {sweep: value}
    result = mchp.price(market(seed, **factors), list(RULES), mip_gap=0, time_limit=60)
    result["rent"], load = (
        result["congestion_rent"].sum(["snapshot", "branch"]),
        result["load"].sum().item(),
    )
    table = result[[*UPLIFTS, "rent"]].to_pandas() * (1 - factors.get("bids", 0)) / load
    table["load_payment"] = result["load_payment"].values / load
    table["bill"] = table.load_payment + table.total_uplift
    print(f"{sweep} {value}, seed {seed}: priced", flush=True)
    return table.reset_index().assign(sweep=sweep, value=value, converged=result.converged.values)


def draw(means: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    panels = figure.subplots(3, len(SWEEPS), sharex="col", sharey="row")
    for (*above, last), (sweep, (axis, *_)) in zip(panels.T, SWEEPS.items()):
        hull, modified = (means.loc[sweep].xs(rule, level="rule") for rule in RULES)
        for panel, name in zip(above, UPLIFTS):
            panel.plot(hull[name], "o-", ms=4, label="convex hull")
            panel.plot(modified[name], "s--", ms=4, label="modified")
        for (name, label), style in zip(CHANGES.items(), ("C2^-", "C3v--", "C7.:")):
            last.plot((modified - hull)[name], style, ms=4, label=label)
        last.set_xlabel(axis)
    for panel, title in zip(panels[:, 0], [*UPLIFTS.values(), "Modified less convex hull"]):
        panel.set_ylabel(f"{title}\nper MWh")
    for panel in panels.flat:
        panel.grid(alpha=0.3)
    panels[0, 0].legend()
    panels[2, 0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, help="the image to write")
    parser.add_argument("--seeds", type=int, default=5, help="markets for each point")
    given = parser.parse_args()
    points = [
        (sweep, value, seed)
        for sweep, (_, values, _) in SWEEPS.items()
        for value in values
        for seed in range(given.seeds)
    ]
    with ProcessPoolExecutor(2) as pool:
        table = pd.concat(pool.map(priced, *zip(*points)))
    means = table.groupby(["sweep", "value", "rule"]).mean()
    print(means.unstack("rule").round(2).rename(columns=RULES).to_string())
    draw(means, given.figure)


if __name__ == "__main__":
    main()
