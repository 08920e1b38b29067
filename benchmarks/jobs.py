"""One measurement, in a process of its own: `python jobs.py NAME '[ARGUMENTS]'` prints JSON.

Times run from the file to the answer, and leave out imports.
"""

import json
import logging
import resource
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import markets
import networkx as nx
import numpy as np
import pandas as pd
import pypsa
import untuned
import xarray as xr

import mchp_pypsa as mchp
from mchp_pypsa import pipeline  # noqa: F401  Imported before any clock starts.
from mchp_pypsa.plugin import registry
from mchp_pypsa.report.comparison import mean_price
from mchp_pypsa.settlement.money.side_payments import KINDS
from mchp_pypsa.studies import scenarios

HULL, MODIFIED = "convex_hull", "modified_convex_hull"


def hull(path: str, options: dict | None = None, load: float = 1.0) -> dict:
    started = perf_counter()
    (n := mchp.read(path)).loads_t.p_set *= load
    return _hull(n, started, **options or {})


def _hull(n: pypsa.Network, started: float, **options: object) -> dict:
    result = mchp.price(n, clear=False, **options).squeeze("rule")
    value = float(result.dual_value)
    gap = (float(result.dual_value_upper_bound) - value) / abs(value)
    times = {"seconds": perf_counter() - started, "in the rule": float(result.seconds)}
    return {**times, "dual value": value, "gap": f"{gap:.0e}", "converged": bool(result.converged)}


def five_products(path: str, seed: int) -> dict:
    started = perf_counter()
    return _hull(markets.with_five_products(mchp.read(path), seed), started)


def day_with_reserves(path: str, day: str, gap: float | None, seconds: float) -> dict:
    """Of RTS-GMLC's tables. Without a gap, the convex hull's prices alone."""
    started = perf_counter()
    n = mchp.read(path, start=day, end=day, reserves=True)
    if gap is None:
        return _hull(n, started)
    result = mchp.price(n, mip_gap=gap, time_limit=seconds)
    return _figures(result, started) | _audit(n, result)


def least_cost(path: str, seconds: float) -> dict:
    started = perf_counter()
    result = mchp.price(mchp.read(path), HULL, mip_gap=0, time_limit=seconds)
    return _figures(result, started) | {"dual value": result.dual_value.item(), "by rule": {}}


def enlarged(path: str, copies: int, snapshots: int) -> dict:
    case = markets.enlarge(json.loads(Path(path).read_text()), copies, snapshots)
    with tempfile.TemporaryDirectory() as folder:
        (larger := Path(folder, "case.json")).write_text(json.dumps(case))
        return hull(str(larger))


def made_up_book(steps: int, blocks: int, snapshots: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        return hull(str(markets.order_book(Path(folder), steps, blocks, snapshots)))


def exchange(path: str, published: str | None) -> dict:
    """All three rules and then the European one, with each one's distance from published prices."""
    registry.load_file(Path(__file__).parent.parent / "plugins/european/mchp_european.py")
    started = perf_counter()
    ours, seconds = mchp.price(n := mchp.read(path)), perf_counter() - started
    theirs = mchp.price(n, "european", clearing="european", time_limit=100)
    found = {"seconds": seconds, "European seconds": perf_counter() - started - seconds}
    found |= {"cost": ours.total_cost.item(), "converged": bool(ours.converged.all())}
    found |= {"given up": theirs.cost_above_optimum.item()}
    found |= {"at least": (theirs.clearing_lower_bound - ours.total_cost).item()}
    found |= ours.total_uplift.to_series().to_dict()
    found["make-whole"] = ours.make_whole.sel(rule="marginal").sum().item()
    for result in (ours, theirs) if published else ():
        table = pd.read_csv(published, index_col=0, parse_dates=True).rename_axis(columns="bus")
        apart = abs(result.price - xr.DataArray(table)).mean(("snapshot", "bus"))
        found |= apart.to_series().add_suffix(" from published").to_dict()
    return found


def belgian_day(path: str) -> dict:
    started = perf_counter()
    return _hull(markets.belgian_day(Path(path)), started)


def belgian_cleared(path: str, gap: float, seconds: float, load: float) -> dict:
    started = perf_counter()
    (n := markets.belgian_day(Path(path))).loads_t.p_set *= load
    return _figures(mchp.price(n, HULL, mip_gap=gap, time_limit=seconds), started)


def clearing_stages(path: str, gap: float | None, names: list[str] | None, load: float) -> dict:
    """Cleared and priced, with the seconds of each step of clearing."""
    started = perf_counter()
    (n := mchp.read(path)).loads_t.p_set *= load
    result = mchp.price(n, names, mip_gap=gap)
    stages = json.loads(result.attrs["stage_seconds"]).items()
    steps = {name.removeprefix("clearing > "): s for name, s in stages if "clearing > " in name}
    return _figures(result, started) | steps


def domain(path: str, zones: int, outages: bool) -> dict:
    """Deriving a flow-based domain, without reading the file; then its market's exact prices."""
    n = mchp.read(path)
    by_bus = markets.made_up_zones(n, zones)
    started = perf_counter()
    zonal = mchp.zonal(n, by_bus, "flow_based", branch_outages=outages)
    found = {"seconds": perf_counter() - started, "limits": len(zonal.global_constraints)}
    return found | {"to price": _hull(zonal, perf_counter())["seconds"]}


def omie(path: str) -> dict:
    """Under all three rules, and then beside the prices that the exchange published."""
    started = perf_counter()
    found = _figures(mchp.price(n := mchp.read(path)), started)
    result = mchp.price(n, "marginal", price_ranges=True).squeeze("rule")
    result = result.sel(bus=["Portugal", "Spain"])
    lines = next(Path(path).glob("marginalpdbc*")).read_text().splitlines()[1:-1]
    published = np.array([line.split(";")[4:6] for line in lines], float)
    inside = (result.price_min - 0.005 <= published) & (published <= result.price_max + 0.005)
    equal = abs(result.price - published) < 0.005
    return found | {"of": published.size, "equal": int(equal.sum()), "in range": int(inside.sum())}


def real_time(path: str, first: str, last: str) -> dict:
    """After a day-ahead study, whose time is left out. Memory is without the two workers'."""
    days = {"start": first, "end": last}
    earlier = mchp.study(mchp.read(path, **days), workers=2)
    started = perf_counter()
    n = mchp.read(path, real_time=True, **days)
    later = mchp.study(n, 12, 12, after=earlier, value_of_lost_load=1000, workers=2)
    seconds = perf_counter() - started
    table = mchp.compare(later).join(_by_side_payments(later))
    gap = mean_price(later) - mean_price(earlier).reindex(snapshot=later.snapshot, method="ffill")
    table["mean gap"], table["mean distance"] = gap.mean("snapshot"), abs(gap).mean("snapshot")
    table = table.join(_by_side_payments(earlier).add_prefix("earlier "))
    workers = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    found = {"seconds": seconds, "failed": int((later.failure != "").sum()), "GB a worker": workers}
    found["shed MWh"] = float((later.shed * later.weighting).sum())
    for kind in (None, "as_committed"):
        started = perf_counter()
        found["ledger rows"] = len(mchp.ledger(later, kind))
        found[f"ledger seconds, {kind or 'as priced'}"] = perf_counter() - started
    return found | {"by rule": table.astype(object).to_dict("index")}


def two_weeks(path: str) -> dict:
    started, n = perf_counter(), mchp.read(path, start="2020-07-06", end="2020-07-19")
    study = mchp.study(n, scenarios=Path(__file__).with_name("demand.toml"), workers=2)
    found = {"seconds": perf_counter() - started}
    table = mchp.compare(study)[["total_uplift", "mean_price", "load_payment", "converged"]]
    table = table.join(_by_side_payments(study))
    table.index = table.index.map(", ".join)
    return found | {"by rule": table.astype(object).to_dict("index")}


def side_payments(path: str, gap: float) -> dict:
    started = perf_counter()
    found = _figures(result := mchp.price(mchp.read(path), mip_gap=gap), started)
    table = pd.DataFrame(found["by rule"]).T.join(_by_side_payments(result))
    return found | {"by rule": table.astype(object).to_dict("index")}


def _by_side_payments(result: xr.Dataset) -> pd.DataFrame:
    """What consumers pay, and what is paid on the side, under each kind."""
    names = ["consumer_cost", "side_payments"]
    tables = (mchp.compare(result, None, kind)[names].add_suffix(f" {kind}") for kind in KINDS)
    return pd.concat(tables, axis=1)


def finer(path: str, parts: int) -> dict:
    return _hull(markets.finer(mchp.read(path), parts), perf_counter())


def large_grid(path: str, gap: float) -> dict:
    n = markets.commit_a_grid(mchp.read(path))
    started = perf_counter()
    return _figures(mchp.price(n, mip_gap=gap), started)


def audited(path: str, gap: float, seconds: float) -> dict:
    started = perf_counter()
    result = mchp.price(n := mchp.read(path), mip_gap=gap, time_limit=seconds)
    return _figures(result, started) | _audit(n, result)


def _audit(n: pypsa.Network, result: xr.Dataset) -> dict:
    started = perf_counter()
    passed = all(check.passed for check in mchp.verify(n, result))
    return {"audit passed": passed, "its seconds": perf_counter() - started}


def saving(path: str, gap: float | None, seconds: float, bids: float, audit: bool) -> dict:
    """Both hull rules, with what the modified one takes beyond the other's time and memory."""
    peaks = []

    def convex_hull(market: mchp.ClearedMarket) -> mchp.Prices:
        prices = market.minimise_uplift()
        peaks.append(_peak_gigabytes())
        return prices

    n, started = mchp.read(path), perf_counter()
    if bids:
        settings = {"bid_share": bids, "bid_price": [20, 25, 30, 40, 60]}
        n = scenarios.applied(n, "bids", scenarios.changes(n, {"bids": settings})["bids"])
    both = [mchp.Rule(HULL, convex_hull), MODIFIED]
    result = mchp.price(n, both, mip_gap=gap, time_limit=seconds)
    found = _figures(result, started, "optimal_uplift_max", "dual_value")
    found["seconds beyond"] = np.diff(result.seconds).item()
    found["GB beyond"] = _peak_gigabytes() - peaks[0]
    found["held back"] = int((result.out_of_reach > 0).sum())
    return found | (_audit(n, result) if audit else {})


def _peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def limited(path: str, seconds: float) -> dict:
    n = mchp.read(path)
    started = perf_counter()
    try:
        return _figures(mchp.price(n, time_limit=seconds), started) | {"by rule": {}}
    except (mchp.SolverError, mchp.PluginError) as error:
        return {"seconds": perf_counter() - started, "ended": str(error).split(". ")[0]}


def pypsa_secure(path: str, lost_load: float) -> dict:
    """The linearised model, against each outage that leaves the grid whole."""
    started = perf_counter()
    n = mchp.read(path)
    n.add("Generator", n.buses.index, "lost", bus=n.buses.index, p_nom=1e4, marginal_cost=lost_load)
    graph = nx.MultiGraph(zip(n.lines.bus0, n.lines.bus1))
    bridges = set(map(frozenset, nx.bridges(graph)))
    lost = [k for k, line in n.lines.iterrows() if frozenset((line.bus0, line.bus1)) not in bridges]
    n.optimize.optimize_security_constrained(
        branch_outages=lost, model_kwargs={"linearized_unit_commitment": True}, output_flag=False
    )
    return {"seconds": perf_counter() - started, "cost": n.objective}


def cleared(path: str, gap: float, load: float) -> dict:
    """With convex hull prices, which clearing finds anyway, and their settlement."""
    started = perf_counter()
    (n := mchp.read(path)).loads_t.p_set *= load
    return _figures(mchp.price(n, HULL, mip_gap=gap), started) | {"by rule": {}}


def untuned_market(name: str, method: str, data: str, seconds: float) -> dict:
    return getattr(untuned, method)(untuned.CASES[name], Path(data), seconds)


def chile(path: str) -> dict:
    """From a file that holds the operator's rows."""
    with tempfile.TemporaryDirectory() as folder:
        markets.chile(Path(path)).export_to_netcdf(saved := Path(folder, "chile.nc"))
        return rules(str(saved), None)


def rules(path: str, gap: float | None, names: list[str] | None = None) -> dict:
    for plugin in Path(__file__).parent.parent.glob("plugins/*/mchp_*.py"):
        registry.load_file(plugin)
    started = perf_counter()
    return _figures(mchp.price(mchp.read(path), names, mip_gap=gap), started)


def _figures(result: xr.Dataset, started: float, *more: str) -> dict:
    cost, bound = float(result.total_cost), float(result.total_cost_lower_bound)
    sums = ["total_uplift", "total_uplift_lower_bound", "losses", "ftr_uplift", "load_payment"]
    sums += ["optimal_uplift_min", *more]
    table = mchp.compare(result).filter([*sums, "congestion_rent", "converged", "seconds"])
    found = {"seconds": perf_counter() - started, "cost": cost, "gap": f"{1 - bound / cost:.3%}"}
    found |= {"time limit": "reached"} if result.time_limit_reached else {}
    return {**found, "by rule": table.round(2).to_dict("index")}


def pypsa_solve(path: str, gap: float, seconds: float, relaxed: bool, load: float = 1.0) -> dict:
    """PyPSA knows no reserves, must-run or start tiers, and relaxes no piecewise cost."""
    started = perf_counter()
    n = mchp.read(path)
    n.loads_t.p_set *= load
    model = n.optimize.create_model(linearized_unit_commitment=relaxed)
    if relaxed:
        model.variables.relax()
    _, condition = n.optimize.solve_model(
        mip_rel_gap=gap, time_limit=seconds, output_flag=False, io_api="direct"
    )
    found = {"seconds": perf_counter() - started, "cost": n.objective, "ended": condition}
    return found | ({"energy": n.buses_t.marginal_price.to_numpy().tolist()} if relaxed else {})


def dual_value(path: str, prices: dict) -> dict:
    """What someone else's prices are worth in the market that the file states."""
    given = {"reserve_price": np.array(prices["reserve"])} if "reserve" in prices else {}
    result = mchp.settle(mchp.read(path), np.array(prices["energy"]), clear=False, **given)
    return {"dual value": result.dual_value.item()}


def random_markets(kind: str, count: int, first: int = 0) -> dict:
    """The first feasible seeds, each given ten seconds."""
    rows, seed = [], first - 1
    while len(rows) < count:
        seed += 1
        try:
            result = mchp.price(getattr(markets, kind)(seed), [HULL, MODIFIED], time_limit=10)
        except mchp.InfeasibleError:
            continue
        rows.append((result.converged.all(), result.seconds[1], *result.total_uplift))
    table = pd.DataFrame(np.array(rows, float), columns=["converged", "seconds", HULL, MODIFIED])
    return {
        "converged": f"{table.converged.sum():.0f} of {count}",
        "median seconds": table.seconds.median(),
        "lower uplift": f"{(table[MODIFIED] < table[HULL] - 0.01).sum()} of {count}",
        "uplift saved": f"{1 - table[MODIFIED].sum() / table[HULL].sum():.0%}",
    }


def islands(seeds: list[int]) -> dict:
    """Of our own making. Each ends once its bounds are within 1%."""
    table = pd.DataFrame([island(seed, uplift_gap=0.01) for seed in seeds], seeds)
    apart = 1 - table.total_uplift_lower_bound / table.total_uplift
    return {
        "within 1%": f"{table.converged.sum()} of {len(seeds)}",
        "median seconds": table.seconds.median(),
        "slowest of those": table.seconds[table.converged].max(),
        "uplift saved": f"{1 - table.total_uplift.sum() / table['convex hull'].sum():.0%}",
        "the others": ", ".join(f"{k}: {gap:.1%}" for k, gap in apart[~table.converged].items()),
    }


def island(source: str | int, **options: float) -> dict:
    n = markets.island(source) if isinstance(source, int) else mchp.read(source)
    result = mchp.price(n, [HULL, MODIFIED], mip_gap=0, time_limit=60, **options)
    ours = result.sel(rule=MODIFIED)
    names = ("total_uplift_lower_bound", "total_uplift", "converged", "seconds")
    return {"convex hull": result.total_uplift[0].item()} | {k: ours[k].item() for k in names}


def many_bids(count: int) -> dict:
    rng, n = np.random.default_rng(0), markets.random_market(0, 1, 1, 30, 0, minimums=False)
    n.generators.p_nom *= 30
    bids = {"p_nom": rng.uniform(0.1, 2, count), "marginal_cost": -rng.uniform(5, 40, count)}
    n.add("Generator", [f"bid {k}" for k in range(count)], bus="bus 0", sign=-1, **bids)
    started = perf_counter()
    result = mchp.price(n)
    return {"seconds": perf_counter() - started, "converged": bool(result.converged.all())}


def many_rights(path: str, count: int) -> dict:
    n, rng = mchp.read(path), np.random.default_rng(0)
    mchp.assign(n, mchp.price(n, HULL, mip_gap=0.01), HULL)
    ends = {end: rng.choice(n.buses.index, count) for end in ("source", "sink")}
    table = pd.DataFrame(
        ends | {"mw": rng.uniform(0, 1, count), "holder": rng.integers(0, 99, count)}
    )
    table["type"] = rng.choice(["obligation", "option"], count)
    table["class"] = rng.choice(["peak", "off-peak", "all"], count)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "rights.csv"), index=False)
        seconds = []
        for ftrs in (None, file):
            started = perf_counter()
            result = mchp.price(n, ftrs=ftrs)
            seconds.append(perf_counter() - started - float(result.seconds.sum()))
    return {"seconds beyond pricing": seconds[1] - seconds[0]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    pypsa.options.general.allow_network_requests = False
    mchp.price(mchp.read("borokhov-1"))  # loads the compiled code
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
