"""Seeded markets for the benchmarks and the tests."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

import mchp_pypsa as mchp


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


def island(seed: int) -> pypsa.Network:
    """A day on three buses, with six units that are each large beside the load.

    The seeds go in turn through every mixture of bids, ramps and a battery.
    """
    rng, hours = np.random.default_rng([seed, 2]), np.arange(24)
    bids, ramps, battery = ((1 + seed % 7) >> bit & 1 for bit in range(3))
    n = pypsa.Network(name=f"island {seed}")
    n.set_snapshots(hours)
    n.add("Bus", ["west", "port", "east"])
    for bus, least in (("west", 70), ("east", 55)):
        n.add("Line", f"{bus} line", bus0=bus, bus1="port", x=0.1, s_nom=least + rng.integers(35))
    shape = 0.7 - 0.28 * np.cos((hours - rng.uniform(3, 5)) / 24 * 2 * np.pi)
    peak = rng.uniform(150, 190)
    for bus, share in (("west", 0.18), ("port", 0.65), ("east", 0.17)):
        n.add("Load", bus, bus=bus, p_set=(peak * share * shape * rng.normal(1, 0.03, 24)).round(1))
    sun = np.sin((hours - 6) / 12 * np.pi).clip(min=0).round(2)
    n.add("Generator", "sun", bus="east", p_nom=rng.integers(40, 70), p_max_pu=sun)
    fleet = zip(
        ("west", "east", "port", "port", "east", "port"),
        (135, 115, 70, 42, 32, 52),
        (60, 68, 95, 125, 145, 185),
    )
    for k, (bus, size, cost) in enumerate(fleet):
        size, slow = round(size * rng.uniform(0.85, 1.15)), k < 3 or rng.random() < 0.2
        unit = {
            **{"bus": bus, "p_nom": size, "p_min_pu": rng.integers(25, 46) / 100},
            **{"committable": True, "marginal_cost": round(cost * rng.uniform(0.92, 1.08), 1)},
            "start_up_cost": size * rng.integers(10, 51),
            "stand_by_cost": round(size * rng.uniform(3, 10)),
            **{"min_up_time": 4 if slow else 1, "min_down_time": 3 if slow else 1},
            "up_time_before": 4 * (k == 0),
        }
        if ramps and k < 3:
            unit |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), 0.3)
            unit |= dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), 0.5)
        n.add("Generator", f"unit {k}", **unit)
    block = {"committable": True, "p_min_pu": 1.0, "min_up_time": 3, "up_time_before": 0}
    for bus, size, terms in (("west", 20, {}), ("port", 15, {}), ("east", 25, block)) * bids:
        bid = {"sign": -1, "p_nom": size, "marginal_cost": -rng.integers(75, 150)}
        n.add("Generator", f"{bus} bid", bus=bus, **bid, **terms)
    if battery:
        losses = dict.fromkeys(("efficiency_store", "efficiency_dispatch"), 0.92)
        store = {"p_nom": rng.integers(12, 26), "max_hours": 3, "cyclic_state_of_charge": True}
        n.add("StorageUnit", "battery", bus="port", marginal_cost=1, **store, **losses)
    return n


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


def finer(n: pypsa.Network, parts: int) -> pypsa.Network:
    """The same day with each snapshot cut into parts. Series are interpolated."""
    count = len(n.snapshots)
    old, new = np.arange(count) + 0.5, (np.arange(count * parts) + 0.5) / parts
    series = {
        (component.name, name): table.reset_index(drop=True)
        for component in n.components
        for name, table in component.dynamic.items()
        if table.shape[1]
    }
    n.set_snapshots(np.arange(count * parts))
    n.snapshot_weightings = pd.Series(1 / parts, n.snapshots)
    for (kind, name), table in series.items():
        values = np.transpose([np.interp(new, old, table[each]) for each in table])
        n.c[kind].dynamic[name] = pd.DataFrame(values, n.snapshots, table.columns)
    n.generators[["min_up_time", "min_down_time", "up_time_before", "down_time_before"]] *= parts
    n.generators[["ramp_limit_up", "ramp_limit_down"]] /= parts
    return n


def order_book(
    folder: Path, steps: int, blocks: int, snapshots: int, zones: int = 7, seed: int = 0
) -> Path:
    """A made-up day, with `steps` on each side of each zone and snapshot, and zones in a chain."""
    rng, names = np.random.default_rng(seed), [f"zone {k}" for k in range(zones)]
    times = pd.date_range("2030-01-01", periods=snapshots, freq=pd.Timedelta(hours=24 / snapshots))
    shape, size = (
        1 - 0.25 * np.cos((np.arange(snapshots) / snapshots - 0.1) * 2 * np.pi),
        2000 / steps,
    )
    tables = []
    for zone, dearer in zip(names, rng.uniform(0.7, 1.3, zones)):
        for side, mw in (("offer", 1.3 + 0 * shape), ("bid", shape)):
            price = dearer * rng.gamma(3, 30, (snapshots, steps))
            price[:, : steps // 2] = price[:, : steps // 2] if side == "offer" else 4000
            sizes = mw[:, None] * rng.uniform(0.2, 1.8, price.shape) * size
            rows = {"snapshot": times.repeat(steps), "mw": sizes.ravel(), "price": price.ravel()}
            tables.append(pd.DataFrame(rows).assign(name=f"{zone} {side}s", side=side, zone=zone))
    for k in range(blocks):
        first, length = (rng.integers(*ends) * snapshots // 24 for ends in ((0, 12), (6, 13)))
        terms = [
            {},
            {"min_ratio": 0.5},
            {"parent": f"order {k - 1}"},
            *[{"exclusive_group": f"group {k // 6}"}] * 2,
        ]
        terms.append({"order": "complex", "min_ratio": 0.4, "fixed_cost": 2000})
        rows = {
            "snapshot": times[first : first + length],
            "mw": rng.uniform(50, 400),
            "order": "block",
        }
        rows |= {"price": rng.uniform(50, 100), "side": "offer", "zone": names[k // 6 % zones]}
        tables.append(pd.DataFrame({"name": f"order {k}", **rows, **terms[k % 6]}))
    orders = pd.concat(tables).round({"mw": 1, "price": 2})
    orders[["name", "side", "zone", *orders.columns.drop(["name", "side", "zone"])]].to_csv(
        folder / "orders.csv", index=False
    )
    ways = {"from": names[:-1] + names[1:], "to": names[1:] + names[:-1]}
    ways["mw"] = rng.integers(2, 8, 2 * zones - 2) * 100
    pd.DataFrame(ways).to_csv(folder / "capacities.csv", index=False)
    return folder


def belgian_day(path: Path) -> pypsa.Network:
    """A day of Tanji, Kamri, Glineur and Madani (arXiv 2504.01474), as their model has it.

    Their units may begin in any state. So the day has a lead-in, as long as the longest minimum
    time off, in which nothing costs and any output is spilt.
    """
    case = json.loads(path.read_text())
    units, steps = case["thermal_generators"], len(case["demand"])

    def minimum(unit: dict, state: str) -> int:
        """Their model has no row for a minimum time that is longer than the day and a step."""
        given = int(unit[f"time_{state}_minimum"])
        return given if given <= steps + 1 else 0

    lead_in = max(1, *(minimum(unit, "down") for unit in units.values()))
    n = pypsa.Network(name=path.stem)
    n.set_snapshots(range(-lead_in, steps))
    in_the_day = pd.Series(n.snapshots >= 0, n.snapshots).astype(float)
    n.add("Bus", "Belgium")
    demand = pd.Series(case["demand"]).reindex(n.snapshots, fill_value=0.0)
    n.add("Load", "demand", bus="Belgium", p_set=demand, value_of_lost_load=3000.0)
    rows, costs = {}, {"marginal_cost": {}, "stand_by_cost": {}}
    for name, unit in units.items():
        size = float(unit["power_output_maximum"])
        rows[name] = {"p_nom": size, "start_up_cost": unit["startup"][0]["cost"]}
        for attribute in ("p_min_pu", "ramp_limit_start_up", "ramp_limit_shut_down"):
            rows[name][attribute] = unit["power_output_minimum"] / size
        for way in ("up", "down"):
            rows[name][f"ramp_limit_{way}"] = unit[f"ramp_{way}_limit"] / size
            rows[name][f"min_{way}_time"] = minimum(unit, way)
        costs["marginal_cost"][name] = in_the_day * unit["piecewise_production"][0]["cost"]
        costs["stand_by_cost"][name] = in_the_day * unit["no_load_consumption"]
    table = pd.DataFrame.from_dict(rows, "index")
    shared = {"bus": "Belgium", "committable": True, "ramp_floors": False, "up_time_before": 1000}
    series = {attribute: pd.DataFrame(columns) for attribute, columns in costs.items()}
    n.add("Generator", table.index, **shared, **table, **series)
    n.add(
        "Generator",
        "spill",
        bus="Belgium",
        sign=-1,
        p_nom=2 * table.p_nom.sum(),
        p_max_pu=1 - in_the_day,
    )
    return n


def chile(folder: Path) -> pypsa.Network:
    """The operator's day, with its own rows as limits in the network."""
    n = mchp.read(folder / "network.nc")
    bounds = pd.read_csv(folder / "row_limits.csv", parse_dates=["snapshot"], index_col=[0, 1])
    for row, terms in pd.read_csv(folder / "row_terms.csv").groupby("row"):
        if row in bounds.index:
            weights = {
                quantity: each.groupby("component").weight.sum()
                for quantity, each in terms.groupby("quantity")
            }
            limits = bounds.loc[row].reindex(n.snapshots)
            mchp.add_limit(n, row, **weights, lower=limits.lower, upper=limits.upper)
    return n


def with_five_products(n: pypsa.Network, seed: int = 0) -> pypsa.Network:
    """Regulation, spinning, non-spinning and ramping reserves, offered at made-up prices."""
    rng = np.random.default_rng(seed)
    units = n.generators[n.generators.committable]
    load = n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    quick = units.index[(units.min_down_time <= 1) & (units.p_nom <= units.p_nom.median())]
    typical = _typical_price(n)
    regulating = units.index[rng.random(len(units)) < 0.4]
    # The terms, who offers, the highest price, the share of load required, and what it includes.
    for name, terms, who, dearest, share, includes in (
        ("regulation up", {"response_time": 5}, regulating, 0.3, 0.01, []),
        ("regulation down", {"direction": "down", "response_time": 5}, regulating, 0.3, 0.01, []),
        ("spinning", {"response_time": 10}, units.index, 0.1, 0.03, ["regulation up"]),
        ("non-spinning", {"held_while": "off"}, quick, 0.05, 0.03, ["spinning"]),
        ("ramping", {"response_time": 20, "ramp_group": "flexible"}, units.index, 0.0, 0.04, []),
    ):
        mchp.add_reserve_product(n, name, **terms)
        mchp.add_reserve_offer(n, name, who, price=typical * rng.uniform(0, dearest, len(who)))
        curve = [(0.2 * share * load, 5 * typical), (None, 30 * typical)]
        mchp.add_reserve_requirement(n, name, share * load, includes=includes, demand_curve=curve)
    return n


def _typical_price(n: pypsa.Network) -> float:
    curves = n.c["Generator"].piecewise["marginal_cost"]
    steps = curves.xs("marginal_cost", level="attribute", axis=1) if curves.size else curves
    prices = np.r_[n.generators.marginal_cost, steps.to_numpy(float).ravel()]
    return float(np.median(prices[prices > 0]))


def made_up_zones(n: pypsa.Network, count: int) -> dict[str, str]:
    """Connected zones: each bus joins the nearest of some generators' buses that lie far apart."""
    graph = nx.Graph(n.graph())
    sites = list(dict.fromkeys(n.generators.bus[n.generators.p_nom >= n.generators.p_nom.median()]))
    centres = sites[:1]
    while len(centres) < count:
        distance = nx.multi_source_dijkstra_path_length(graph, centres, weight=lambda *_: 1)
        centres.append(max(sites, key=lambda bus: distance.get(bus, 0)))
    paths = nx.multi_source_dijkstra_path(graph, centres, weight=lambda *_: 1)
    return {bus: f"zone {centres.index(paths.get(bus, centres)[0])}" for bus in n.buses.index}
