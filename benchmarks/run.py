"""Run the benchmarks, one job at a time, each under a cap on time and memory. Needs Linux.

python benchmarks/run.py DATA [SUITE ...] [--egret PYTHON]
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from statistics import geometric_mean

from untuned import COMPARED, KEPT_ASIDE

HERE = Path(__file__).parent
DAYS = ("summer", "winter", "summer-bids")
PEER_CASES = ("rts_gmlc/2020-07-06", "ca/2014-09-01_reserves_0", "ferc/2015-01-01_lw")

# The best in the result files of Tanji, Kamri, Glineur and Madani (arXiv 2504.01474).
BELGIAN_DUAL_VALUES = {
    "winterwd": 25_025_614.86,
    "winterwe": 17_272_775.58,
    "springwd": 19_716_083.97,
    "springwe": 13_896_363.76,
    "summerwd": 17_443_812.48,
    "summerwe": 13_676_342.83,
    "autumnwd": 22_992_291.05,
    "autumnwe": 15_307_495.29,
}


class Bench:
    def __init__(self, data: Path, egret: str | None, seconds: float, gigabytes: float) -> None:
        self.data, self.egret, self.seconds, self.gigabytes = data, egret, seconds, gigabytes

    def measure(
        self, job: str, *arguments: object, python: str | None = None, patience: float = 1
    ) -> dict:
        script = HERE / ("egret_job.py" if python else "jobs.py")
        command = [python or sys.executable, script, job, json.dumps(arguments, default=str)]
        with tempfile.TemporaryFile("w+") as output:
            process, started = subprocess.Popen(command, stdout=output, stderr=output), time.time()
            while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
                pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
                heavy = pages * os.sysconf("SC_PAGESIZE") > self.gigabytes * 2**30
                if heavy or time.time() - started > patience * self.seconds:
                    process.kill()
                    process.wait()
                    return {
                        "ended": f"over {self.gigabytes:g} GB"
                        if heavy
                        else f"over {self.seconds:g} s"
                    }
                time.sleep(0.1)
            process.returncode = os.waitstatus_to_exitcode(ended[1])
            output.seek(0)
            last = output.read().strip().rpartition("\n")[2]
        if process.returncode:
            return {"ended": f"failed: {last}"}
        return json.loads(last) | {"peak GB": ended[2].ru_maxrss / 2**20}

    def case(self, name: str) -> Path:
        return self.data / "pglib-uc" / f"{name}.json"


def show(label: str, found: dict) -> None:
    def cell(name: str, value: object) -> str:
        return f"{name} {value:,.2f}" if isinstance(value, float) else f"{name} {value}"

    hidden = ("energy", "reserve", "by rule")
    cells = " | ".join(cell(k, v) for k, v in found.items() if k not in hidden)
    print(f"  {label:<44}", cells, flush=True)
    for rule, figures in found.get("by rule", {}).items():
        show(f"    {rule}", figures)


def pglib(bench: Bench) -> None:
    """Convex hull prices for every pglib-uc case."""
    for path in sorted(bench.data.glob("pglib-uc/*/*.json")):
        show(f"{path.parent.name}/{path.stem}", bench.measure("hull", path))


def peers(bench: Bench) -> None:
    """Us and the peers. Uplift is our cleared cost less the dual value at each one's prices."""
    for name in PEER_CASES:
        path, gap = bench.case(name), 0.005 if name.startswith("rts") else 0.001
        show(f"{name}: all rules, at {gap:.1%}", cleared := bench.measure("rules", path, gap))
        priced = {"mchp, exact prices": bench.measure("hull", path)}
        if bench.egret:
            priced["Egret, tight LP"] = bench.measure("relaxation", path, python=bench.egret)
        priced["PyPSA, linearised"] = bench.measure("pypsa_solve", path, gap, bench.seconds, True)
        for label, found in priced.items():
            if "energy" in found:
                found["dual value"] = bench.measure("dual_value", path, found).get("dual value")
            if found.get("dual value") and "cost" in cleared:
                found["uplift"] = cleared["cost"] - found["dual value"]
            show(f"  {label}", found)


def belgium(bench: Bench) -> None:
    """Exact convex hull prices for eight days of 96 steps, beside their authors' dual values."""
    for day, published in BELGIAN_DUAL_VALUES.items():
        found = bench.measure("belgian_day", bench.data / f"belgium/belgian-{day}.json")
        show(day, found | {"above published": found.get("dual value", math.nan) - published})


def nodal(bench: Bench) -> None:
    """The rts-nodal days, also with other loads, cleared to 0.01% by us and by PyPSA."""
    days = {"summer": (1, 0.95, 1.1), "winter": (1, 0.9, 0.98, 1.15), "summer-bids": (1, 1.1)}
    for day, loads in days.items():
        for load in loads:
            path, label = bench.data / "rts-nodal" / day, f"{day}, {load:.0%} load"
            show(f"{label}: mchp", bench.measure("cleared", path, 1e-4, load))
            job = "pypsa_solve", path, 1e-4, bench.seconds, False, load
            show(f"{label}: n.optimize()", bench.measure(*job, patience=1.2))


def untuned(bench: Bench) -> None:
    """Clearing beside plain HiGHS, to the same gap. Each side has 80 s."""
    for group in (COMPARED, KEPT_ASIDE):
        ratios = []
        for name in group:
            ours, plain = (
                bench.measure("untuned_market", name, method, bench.data, 80)
                for method in ("ours", "plain")
            )
            show(f"{name}: mchp", ours)
            show("  plain HiGHS", plain)
            ratios.append(plain.get("seconds", math.nan) / ours.get("seconds", math.nan))
        show("times faster", {"geometric mean": geometric_mean(ratios), "least": min(ratios)})


def defaults(bench: Bench) -> None:
    """All three rules with no options, on PyPSA's German grid and on an operator's own model."""
    show(
        "SciGRID",
        bench.measure("rules", bench.data / "wild/scigrid-de-committed.nc", None, patience=2),
    )
    show("Chile", bench.measure("chile", bench.data / "chile"))


def reserves(bench: Bench) -> None:
    """Markets with several reserve products: exact prices, then all three rules at 0.1%."""
    for path in sorted(bench.data.glob("egret/rts-*.json")):
        show(f"{path.stem}: mchp, exact prices", bench.measure("hull", path))
        if bench.egret:
            show("  Egret, tight LP", bench.measure("nodal_relaxation", path, python=bench.egret))
        show("  all rules", bench.measure("audited", path, 0.001, 100))
    for day in ("2020-04-15", "2020-10-15"):
        for label, gap in ((f"{day}: exact prices", None), ("  all rules", 0.001)):
            show(label, bench.measure("day_with_reserves", bench.data / "rts-gmlc", day, gap, 100))
    for seed, name in enumerate(sorted(bench.data.glob("pglib-uc/ca/*.json"))):
        show(f"ca/{name.stem}, five products", bench.measure("five_products", name, seed))


def egret_tests(bench: Bench) -> None:
    """The least cost and the dual value of each case in Egret's own tests."""
    for path in sorted(bench.data.glob("egret/t*.json")):
        show(path.stem, bench.measure("least_cost", path, bench.seconds, patience=1.2))


def modified(bench: Bench) -> None:
    """The modified rule on random markets, and on thousands of bids."""
    show(
        "up to 6 snapshots, 3 buses, 8 participants",
        bench.measure("random_markets", "benchmark_market", 100, patience=5),
    )
    show(
        "always that large",
        bench.measure("random_markets", "largest_market", 100, 1000, patience=5),
    )
    show("5,000 bids at one bus", bench.measure("many_bids", 5000))


def islands(bench: Bench) -> None:
    """The modified rule where few units are each large beside their market, for up to 60 s."""
    for path in sorted((bench.data / "islands").iterdir()):
        show(path.name, bench.measure("island", path))
    unseen = [*range(500, 530)]  # The search was tuned on seeds below 30.
    show("30 with bids, ramps and storage", bench.measure("islands", unseen, patience=20))


def grids(bench: Bench) -> None:
    """All three rules on the nodal days at the default gap, with and without weak lines."""
    for day in (*DAYS, "summer-pockets", "summer-bids-pockets"):
        show(day, bench.measure("rules", bench.data / "rts-nodal" / day, None))


def default_gap(bench: Bench) -> None:
    """All three rules with no options, on markets in which the default gap is hard to reach."""
    for name in ("rts_gmlc/2020-01-27", *PEER_CASES):
        show(name, bench.measure("rules", bench.case(name), None, patience=2))
    path = bench.data / "ucjl/secure/case1354pegase.json.gz"
    show(path.name, bench.measure("rules", path, None, patience=2))


def hard_clearing(bench: Bench) -> None:
    """Congested grids and short snapshots, on which one MILP finds no good dispatch."""
    scigrid, hull = bench.data / "wild/scigrid-de-committed.nc", ["convex_hull"]
    show("SciGRID, PyPSA, linearised", bench.measure("pypsa_solve", scigrid, 0, 100, True))
    for load in (1, 0.9, 0.95, 1.02):
        show(f"SciGRID at {load:.0%} load, prices", bench.measure("hull", scigrid, None, load))
    for load, names in ((1, None), (0.95, hull)):
        found = bench.measure("clearing_stages", scigrid, None, names, load, patience=2)
        show(f"SciGRID at {load:.0%} load, cleared", found)
    for name in ("secure/case2383wp", "secure/case3375wp", "secure-august/case2383wp"):
        path = bench.data / f"ucjl/{name}.json.gz"
        show(name, bench.measure("clearing_stages", path, 0.001, hull, 1, patience=2))
    for day, load in product(BELGIAN_DUAL_VALUES, (1, 1.04)):  # Clearing may take 60 s of the 100.
        path = bench.data / f"belgium/belgian-{day}.json"
        show(f"{day} at {load:.0%} load", bench.measure("belgian_cleared", path, 0.001, 100, load))


def scaling(bench: Bench) -> None:
    """More units, more hours, and shorter snapshots."""
    for copies, snapshots in ((1, 24), (3, 24), (10, 24), (30, 24), (1, 72), (1, 168)):
        found = bench.measure("enlarged", bench.case(PEER_CASES[0]), copies, snapshots)
        show(f"{73 * copies:,} units, {snapshots} hours", found)
    for parts in (1, 4, 12):
        found = bench.measure("finer", bench.data / "rts-nodal/summer", parts)
        show(f"summer in {24 * parts} snapshots", found)


def secure(bench: Bench) -> None:
    """Exact convex hull prices against every outage, and PyPSA's relaxation of one such day."""
    for path in sorted(bench.data.glob("ucjl/secure/*"), key=lambda path: path.stat().st_size):
        show(path.name, bench.measure("hull", path))
    summer, options = bench.data / "rts-nodal/summer", {"branch_outages": True}
    show("summer", bench.measure("hull", summer, options | {"value_of_lost_load": 1000}))
    show("summer, PyPSA, linearised", bench.measure("pypsa_secure", summer, 1000))


def operators(bench: Bench) -> None:
    """Large grids cleared to 0.1%, under all three rules, and under short time limits."""
    for name in ("1354pegase", "1888rte"):
        path = bench.data / f"ucjl/secure/case{name}.json.gz"
        show(path.name, bench.measure("audited", path, 0.001, 600, patience=3))
        for seconds in (2, 15):
            show(f"  within {seconds} s", bench.measure("limited", path, seconds))
    path = bench.data / "pglib-opf/pglib_opf_case2000_goc.m"
    show("2,000 buses, 24 hours", bench.measure("large_grid", path, 0.001))


def saving(bench: Bench) -> None:
    """What the modified rule saves on each secure grid, and on a real island."""
    # The market, the gap, the time limit, the share of load that bids, and whether to audit.
    for name, gap, seconds, bids, audit in (
        ("secure/case1888rte", 0, 300, 0, True),
        ("secure-august/case1888rte", 0, 300, 0, True),
        ("secure/case1888rte", 0.001, 300, 0.1, False),
        ("secure-august/case1888rte", 0.001, 300, 0.1, False),
        ("secure/case118", 0, 60, 0, True),
        ("secure/case1354pegase", 0, 90, 0, False),
        ("secure-august/case1354pegase", 0, 90, 0, False),
        ("secure/case2383wp", 0.001, 150, 0, False),
        ("secure-august/case2383wp", 0.001, 150, 0, False),
        ("secure/case3375wp", 0.001, 300, 0, False),
        ("secure/case6468rte", 0.001, 1500, 0, False),
        ("secure/case13659pegase", 0.001, 450, 0, False),
    ):
        path, patience = bench.data / f"ucjl/{name}.json.gz", (seconds + 300) / bench.seconds
        found = bench.measure("saving", path, gap, seconds, bids, audit, patience=patience)
        show(name + f", {bids:.0%} bids" * bool(bids), found)
    for path in sorted(bench.data.glob("oahu/[0-9]*")):
        show(f"oahu/{path.name}", bench.measure("saving", path, 0, 100, 0, True))


def books(bench: Bench) -> None:
    """Exact convex hull prices for order books, real and made up."""
    for day in ("italy/2025-04-17", "iberia/1"):
        show(day, bench.measure("hull", bench.data / "exchanges" / day))
    for steps, blocks, snapshots in ((54, 40, 24), (135, 400, 96), (540, 400, 96)):
        found = bench.measure("made_up_book", steps, blocks, snapshots)
        show(f"{14 * steps * snapshots:,} steps, {snapshots} snapshots", found)


def exchanges(bench: Bench) -> None:
    """Each real day under all three rules, and under the European one."""
    for path in sorted(bench.data.glob("exchanges/*/[0-9]*")):
        published = path.parent / "published-prices.csv"
        found = bench.measure("exchange", path, published if published.exists() else None)
        show(f"{path.parent.name}/{path.name}", found)


def zones(bench: Bench) -> None:
    """Flow-based domains for made-up zones, and a day of OMIE's own files."""
    for name in ("wild/scigrid-de.nc", "ucjl/secure/case3375wp.json.gz"):
        for count, outages in ((2, False), (2, True), (5, True), (12, True)):
            if outages or "scigrid" in name:
                label = f"{Path(name).name}, {count} zones" + ", every outage" * outages
                show(label, bench.measure("domain", bench.data / name, count, outages))
    for path in sorted(bench.data.glob("omie/[0-9]*")):
        show(f"omie/{path.name}", bench.measure("omie", path))


def real_time(bench: Bench) -> None:
    """RTS-GMLC in five-minute snapshots after its day-ahead market: a day, and a week."""
    for label, last, patience in (("a day", "2020-07-06", 1), ("a week", "2020-07-12", 5)):
        job = "real_time", bench.data / "rts-gmlc", "2020-07-06", last
        show(label, bench.measure(*job, patience=patience))


def side_payments(bench: Bench) -> None:
    """Two weeks of RTS-GMLC and the French grid, under each kind of side payment."""
    show("two weeks", bench.measure("two_weeks", bench.data / "rts-gmlc", patience=2))
    french = bench.data / "ucjl/secure/case1888rte.json.gz"
    show("case1888rte", bench.measure("side_payments", french, 0.001, patience=2))


def plugins(bench: Bench) -> None:
    """The rules in plugins/ beside the convex hull, and a large FTR portfolio."""
    names = ["marginal", "convex_hull", "elmp", "aic", "min_make_whole"]
    show("winter", bench.measure("rules", bench.data / "rts-nodal/winter", None, names))
    show(
        "50,000 rights on summer",
        bench.measure("many_rights", bench.data / "rts-nodal/summer", 50_000),
    )


def startup(bench: Bench) -> None:
    """Whole commands, the best of five."""
    for arguments in (
        "-m mchp_pypsa --help",
        "-c __import__('pypsa')",
        "-m mchp_pypsa price borokhov-8",
    ):
        times = []
        for _ in range(5):
            started = time.perf_counter()
            subprocess.run([sys.executable, *arguments.split()], capture_output=True, check=True)
            times.append(time.perf_counter() - started)
        show(arguments, {"seconds": min(times)})


SUITES: dict[str, Callable[[Bench], None]] = {
    suite.__name__: suite
    for suite in (
        *(startup, pglib, peers, belgium, nodal, untuned, defaults, modified, islands),
        *(grids, default_gap, hard_clearing, scaling, secure, operators, saving),
        *(reserves, egret_tests, books, exchanges, zones, real_time, side_payments, plugins),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public test systems")
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--egret", help="the Python of an environment with gridx-egret and highspy")
    parser.add_argument("--seconds", type=float, default=300, help="cap on each job's time")
    parser.add_argument("--gigabytes", type=float, default=12, help="cap on each job's memory")
    given = parser.parse_args()
    if unknown := set(given.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()}")
    for name in given.suites or SUITES:
        print(f"{name}: {SUITES[name].__doc__}", flush=True)
        SUITES[name](Bench(given.data, given.egret, given.seconds, given.gigabytes))


if __name__ == "__main__":
    main()
