"""Seeded markets for the benchmarks and the tests."""

import numpy as np
import pypsa


def random_market(
    seed: int,
    snapshots: int,
    buses: int,
    units: int,
    bids: int,
    convex: bool = False,
    minimums: bool = True,
) -> pypsa.Network:
    """Units with ramps, minimum times and initial states, plain and block bids, on a ring.

    It may be infeasible.
    """
    rng = np.random.default_rng(seed)
    n = pypsa.Network(name=f"random {seed}")
    n.set_snapshots(range(snapshots))
    names = [f"bus {k}" for k in range(buses)]
    n.add("Bus", names)
    for k in range(buses if buses > 2 else buses - 1):
        ends = {"bus0": names[k], "bus1": names[(k + 1) % buses]}
        n.add("Line", f"line {k}", **ends, x=rng.integers(1, 4) / 10, s_nom=10 * rng.integers(2, 8))
    for k in range(units):
        unit = {"p_nom": 10.0 * rng.integers(4, 13), "marginal_cost": rng.integers(100, 400) / 10}
        if not convex:
            unit |= _commitment(rng, snapshots, unit["p_nom"], minimums)
        elif snapshots > 1 and rng.random() < 0.4:
            unit |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), rng.integers(3, 9) / 10)
        n.add("Generator", f"unit {k}", bus=rng.choice(names), **unit)
    for k in range(bids):
        bid = {"p_nom": 10.0 * rng.integers(2, 9), "marginal_cost": -rng.integers(150, 700) / 10}
        if not convex and minimums and rng.random() < 0.35:
            bid |= {"committable": True, "p_min_pu": 1.0, "up_time_before": 0}
        n.add("Generator", f"bid {k}", bus=rng.choice(names), sign=-1, **bid)
    load = 10.0 * rng.integers(0 if bids else 3, 3 * units + 2, snapshots)
    n.add("Load", "load", bus=names[0], p_set=load if snapshots > 1 else load[0])
    return n


def _commitment(rng: np.random.Generator, snapshots: int, size: float, minimums: bool) -> dict:
    least = rng.integers(2, 8) / 10 if minimums and rng.random() < 0.5 else 0.0
    unit = {"committable": True, "p_min_pu": least, "up_time_before": 0}
    unit["start_up_cost"] = 10.0 * rng.integers(0, 56)
    if snapshots == 1:
        return unit
    unit |= {"stand_by_cost": 10.0 * rng.integers(0, 9), "min_up_time": rng.integers(1, 4)}
    unit["min_down_time"] = rng.integers(1, 3)
    if rng.random() < 0.5:
        limit = max(least, rng.integers(4, 10) / 10)
        unit |= {f"ramp_limit_{way}": limit for way in ("up", "down", "start_up", "shut_down")}
    if rng.random() < 0.25:
        unit |= {"up_time_before": rng.integers(1, 3), "p_init": size * max(least, 0.4)}
    return unit


def benchmark_market(seed: int) -> pypsa.Network:
    """Up to 6 snapshots, 3 buses and 8 participants, at least one of which bids."""
    rng = np.random.default_rng([seed, 1])
    bids = int(rng.integers(1, 4))
    units = int(rng.integers(2, 9 - bids))
    return random_market(seed, int(rng.integers(2, 7)), int(rng.integers(1, 4)), units, bids)
