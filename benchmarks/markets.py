"""Seeded markets for the benchmarks and the tests."""

import numpy as np
import pandas as pd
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


def largest_market(seed: int) -> pypsa.Network:
    """Always 6 snapshots, 3 buses and 8 participants, of which 2 to 4 bid."""
    return random_market(seed, 6, 3, 6 - seed % 3, 2 + seed % 3)


def commit_a_grid(n: pypsa.Network, seed: int = 0) -> pypsa.Network:
    """Turn a one-snapshot case into a day, with made-up loads and commitment data.

    Each quadratic cost becomes three steps, since offers come in steps.
    """
    rng, hours = np.random.default_rng(seed), np.arange(24)
    n.set_snapshots(hours)
    shape = 0.84 - 0.16 * np.cos((hours - 5) / 24 * 2 * np.pi)
    n.loads_t.p_set = pd.DataFrame(np.outer(shape, n.loads.p_set), n.snapshots, n.loads.index)
    units = n.generators.query("active and p_nom > 0")
    n.remove("Generator", n.generators.index)
    for name, unit in units.iterrows():
        middles = np.array([1, 3, 5]) / 6 * unit.p_nom
        steps = unit.marginal_cost + 2 * unit.marginal_cost_quadratic * middles
        least, ramp = max(unit.p_min_pu, 0.3), rng.uniform(0.3, 0.7)
        hours_held = int(np.clip(unit.p_nom / 60, 1, 8))
        n.add(
            "Generator",
            name,
            **{"bus": unit.bus, "p_nom": unit.p_nom, "p_min_pu": least, "committable": True},
            marginal_cost=dict(zip([0, 1 / 3, 2 / 3, 1], [0, *steps])),
            start_up_cost=unit.p_nom * rng.uniform(20, 80),
            stand_by_cost=unit.p_nom * rng.uniform(1, 4),
            **dict.fromkeys(("min_up_time", "min_down_time", "up_time_before"), hours_held),
            **dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp),
            **dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), max(least, ramp)),
        )
    return n


def enlarge(case: dict, copies: int, snapshots: int, seed: int = 0) -> dict:
    """A pglib-uc case with more units or hours. Costs and loads vary, so that no copy is a twin."""
    rng = np.random.default_rng(seed)

    def series(values: list[float], factor: float = 1.0) -> list[float]:
        return list(np.resize(values, snapshots) * factor)

    thermal, renewable = {}, {}
    for copy in range(copies):
        for name, unit in case["thermal_generators"].items():
            factor = rng.uniform(0.95, 1.05)
            points = [{**p, "cost": p["cost"] * factor} for p in unit["piecewise_production"]]
            thermal[f"{name} {copy}"] = {**unit, "piecewise_production": points}
        for name, unit in case["renewable_generators"].items():
            renewable[f"{name} {copy}"] = {k: series(v) for k, v in unit.items() if k != "name"}
    daily = rng.uniform(0.97, 1.03, snapshots // 24 + 1).repeat(24)[:snapshots]
    return {
        "time_periods": snapshots,
        "demand": list(series(case["demand"], copies) * daily),
        "reserves": series(case["reserves"], copies),
        "thermal_generators": thermal,
        "renewable_generators": renewable,
    }
