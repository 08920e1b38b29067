"""Markets of many kinds, at loads and on days for which clearing was not made.

Each is cleared to the same gap by us and by plain HiGHS with its defaults: on PyPSA's own model
where PyPSA can state the market, and else on our whole model as it stands.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import markets
import pypsa

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solver import Solver


class Case(NamedTuple):
    path: str  # within the folder of public test systems
    load: float
    gap: float
    in_pypsa: bool = False  # whether PyPSA can state it
    read: Callable[[Path], pypsa.Network] = mchp.read

    def network(self, data: Path) -> pypsa.Network:
        n = self.read(data / self.path)
        n.loads["p_set"] *= self.load
        n.loads_t.p_set *= self.load
        return n


def _day_with_reserves(day: str, path: Path) -> pypsa.Network:
    return mchp.read(path, start=day, end=day, reserves=True)


def _committed(path: Path) -> pypsa.Network:
    return markets.commit_a_grid(mchp.read(path), seed=3)


# The heuristics were compared on these.
COMPARED = {
    "nodal winter": Case("rts-nodal/winter", 1.06, 1e-4, True),
    "RTS-GMLC in March": Case("pglib-uc/rts_gmlc/2020-03-05.json", 1.02, 5e-3),
    "Egret's second case": Case("egret/test_case_2.json", 0.97, 1e-4),
    "Belgian autumn": Case("belgium/belgian-autumnwe.json", 0.97, 1e-3, read=markets.belgian_day),
    "case118, secure": Case("ucjl/secure/case118.json.gz", 1.05, 1e-4),
    "500 buses": Case("pglib-opf/pglib_opf_case500_goc.m", 0.95, 1e-4, True, _committed),
    "Iberian book": Case("exchanges/iberia/5", 1.0, 1e-7),
    "reserves in May": Case("rts-gmlc", 1.0, 2e-3, read=partial(_day_with_reserves, "2020-05-20")),
}
# These are only for reporting.
KEPT_ASIDE = {
    "nodal pockets with bids": Case("rts-nodal/summer-bids-pockets", 1.07, 1e-4, True),
    "RTS-GMLC in September": Case("pglib-uc/rts_gmlc/2020-09-20.json", 0.98, 1e-3),
    "California": Case("pglib-uc/ca/2015-03-01_reserves_3.json", 1.03, 1e-3),
    "Chile": Case("chile", 1.03, 1e-5, read=markets.chile),
    "case1354pegase in August": Case("ucjl/secure-august/case1354pegase.json.gz", 0.97, 1e-3),
    "Oahu": Case("oahu/04-10", 1.05, 1e-4, True),
    "Italian book": Case("exchanges/italy/2025-04-12", 1.0, 1e-7),
    "reserves in August": Case(
        "rts-gmlc", 1.0, 1e-3, read=partial(_day_with_reserves, "2020-08-26")
    ),
}
CASES = COMPARED | KEPT_ASIDE


def ours(case: Case, data: Path, seconds: float) -> dict:
    """With convex hull prices, which clearing finds anyway, and their settlement."""
    n, started = case.network(data), perf_counter()
    result = mchp.price(n, "convex_hull", mip_gap=case.gap, time_limit=seconds / 0.6)
    return _figures(started, result.total_cost.item(), result.total_cost_lower_bound.item())


def plain(case: Case, data: Path, seconds: float) -> dict:
    n, started = case.network(data), perf_counter()
    if case.in_pypsa:
        options = {"mip_rel_gap": case.gap, "time_limit": seconds, "output_flag": False}
        n.optimize(io_api="direct", **options)
        info = n.model.solver_model.getInfo()
        return _figures(started, info.objective_function_value, info.mip_dual_bound)
    market = build_market(n, model_options(), None).auction.market
    whole = market.whole
    if whole.contingencies is None:  # Limits after outages are too many to write out.
        whole = replace(whole, grid_index=None)
    found = Solver(whole, mip_rel_gap=case.gap).solve(Clock(seconds))
    return _figures(started, found.value * market.scale.money, found.bound * market.scale.money)


def _figures(started: float, cost: float, bound: float) -> dict:
    gap = f"{(cost - bound) / abs(cost):.4%}"
    return {"seconds": perf_counter() - started, "cost": cost, "gap": gap}
