"""Clearing: its reformulations, its gap beside the uplift, and its repeatability."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fleets import slow_unit, with_fleets
from helpers import (
    HULL,
    MARGINAL,
    MODIFIED,
    assert_consistent,
    mostly_slow,
    one_bus,
    solved_by_pypsa,
    unit,
)
from markets import island
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.report.page import write_page
from mchp_pypsa.report.sections import Detail, sections
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing import incumbent, strategy
from mchp_pypsa.solve.clearing.ramp_cuts import ramp_inequalities

AT_MOST = "Uplift at the optimum, at most"


def further_figures(result):
    *_, last = sections(result, Detail.VERBOSE)
    return last.parts[1].cells


def test_no_schedule_breaks_a_trajectory_row_and_the_relaxation_does():
    rng = np.random.default_rng(0)
    n = one_bus(7, 50, **{f"slow {k}": slow_unit(rng, 7) for k in range(14)})
    market = build_market(n, model_options(), None).auction.market
    rows, beyond = ramp_inequalities(market), []
    for row in rows.toarray():
        block = market.owner[row != 0][0]
        program = replace(market.block(block), cost=-row[market.columns(block)])
        beyond.append([-solve(each, **EXACT).value for each in (program, program.relaxed())])
    whole, relaxed = np.transpose(beyond)
    assert len(whole) > 40 and whole.max() < 1e-6 and (relaxed > 1).mean() > 0.5


@pytest.mark.parametrize("seed", mostly_slow(range(4)))
def test_the_staged_search_finds_pypsas_optimum(seed, monkeypatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    monkeypatch.setattr(
        incumbent, "FAR_FROM_BOUND", np.inf if seed % 2 else 0.0
    )  # each way to a dispatch
    least = solved_by_pypsa(n := with_fleets(seed)).objective
    exact, default = (mchp.price(n, HULL, mip_gap=gap).squeeze() for gap in (0, None))
    assert [exact.total_cost, exact.total_cost_lower_bound] == pytest.approx([least] * 2, abs=0.01)
    assert default.total_cost_lower_bound - 0.01 <= least <= default.total_cost + 0.01
    assert default.total_cost - default.total_cost_lower_bound <= 0.01 * default.total_uplift


def least_cost_by_enumeration(size, linear, square, no_load, load):
    costs = []
    for on in map(np.array, product((0, 1), repeat=len(size))):
        if 0.2 * size @ on <= load <= size @ on:
            best = minimize(
                lambda p: linear @ p + square @ p**2,
                size * on * load / (size @ on),
                bounds=np.c_[0.2 * size * on, size * on],
                constraints={"type": "eq", "fun": lambda p: p.sum() - load},
                options={"ftol": 1e-11},
            )
            costs.append(best.fun + no_load @ on)
    return min(costs)


@pytest.mark.parametrize("small", [True, False], ids=["in one search", "guided by the hull"])
@pytest.mark.parametrize("seed", mostly_slow(range(3)))
def test_quadratic_costs_with_commitment_are_cleared_to_the_optimum(seed, small, monkeypatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: small)
    data = np.array([[200, 100, 100], [19, 25, 17], [0.05, 0.1, 0.1], [400, 100, 600]])
    data *= np.random.default_rng(seed).uniform(0.9, 1.1, data.shape) if seed else 1
    plants = {
        f"unit {k}": unit(size, a, 0, 0.2 * size, marginal_cost_quadratic=b, stand_by_cost=c)
        for k, (size, a, b, c) in enumerate(data.T)
    }
    result = mchp.price(one_bus(1, 190, **plants), MARGINAL, mip_gap=0)
    assert_consistent(result)
    assert float(result.total_cost) == pytest.approx(
        least_cost_by_enumeration(*data, 190), abs=0.01
    )


def test_a_loose_gap_does_not_settle_for_the_first_dispatch_within_it(monkeypatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    least = solved_by_pypsa(n := with_fleets(4)).objective
    assert mchp.price(n, HULL, mip_gap=0.1).total_cost <= 1.02 * least


def test_the_default_gap_is_judged_beside_the_uplift(monkeypatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    n = with_fleets(1)
    n.add("Generator", "vast", bus="node", p_nom=1e4, p_min_pu=1, marginal_cost=5000)
    n.add("Load", "vast", bus="node", p_set=1e4)
    loose, default = (mchp.price(n, HULL, mip_gap=gap).squeeze() for gap in (1e-4, None))
    assert loose.optimal_uplift_min < 0.5 * loose.total_uplift
    assert "range of uplift at the optimum is wide" in loose.attrs["notices"]
    assert default.optimal_uplift_min >= 0.95 * default.total_uplift > 0
    assert "wide" not in default.attrs["notices"]


@pytest.mark.parametrize("seed", mostly_slow([0, 1]))
def test_the_range_holds_each_rules_uplift_at_the_optimum(seed, monkeypatch, tmp_path):
    n = island(seed)
    n.set_snapshots(n.snapshots[:10])
    best = mchp.price(n)
    xr.testing.assert_equal(best.optimal_uplift_max, best.total_uplift)
    assert AT_MOST not in further_figures(best).index

    n.generators["status_set"] = pd.Series({"unit 4": 1.0})
    mchp.assign(n, mchp.price(n, MARGINAL), MARGINAL)
    n.generators["status_set"] = np.nan
    known = mchp.price(n)
    assert known.total_cost > best.total_cost + 100
    assert known.optimal_uplift_min[1] == pytest.approx(best.total_uplift[1].item())
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    for result in (known, mchp.price(n)):
        slack = 1e-3 * best.total_uplift + 0.01
        assert (result.optimal_uplift_min <= best.total_uplift + slack).all()
        assert (result.optimal_uplift_max >= best.total_uplift - slack).all()
        assert np.isfinite(result.optimal_uplift_max).values.tolist() == [False, True, True]
        assert "is wide" in result.attrs["notices"]
    assert further_figures(known).loc[AT_MOST, MODIFIED] != "∞"
    write_page(known, tmp_path / "page.html")
    assert AT_MOST in (tmp_path / "page.html").read_text("utf-8")


def test_the_result_says_whether_time_cut_anything_short():
    n = mchp.read("harbour-day")
    for seconds, reached in ((1e-6, True), (None, False)):
        result = mchp.price(n, HULL, time_limit=seconds)
        assert result.time_limit_reached == reached
        assert ("another run may give another result" in result.attrs["notices"]) == reached


@pytest.mark.slow
def test_threads_and_workers_change_no_digit(monkeypatch):
    """BLAS shares a sum out over its threads only from 10,000 terms, so each day has as many."""
    pytest.importorskip("distributed")
    n, rng = with_fleets(1, 72), np.random.default_rng(0)
    sizes, prices = rng.uniform(0.01, 0.5, 400), rng.uniform(5, 40, 400)
    n.add("Generator", range(400), "small", bus="node", p_nom=sizes, marginal_cost=prices)
    monkeypatch.setenv("MCHP_THREADS", "3")
    with threadpool_limits(3):
        here, there = (mchp.study(n, 24, 0, HULL, mip_gap=0.05, workers=k) for k in (0, 2))
    assert not here.time_limit_reached.any() and here.converged.all()
    xr.testing.assert_equal(here.drop_vars("seconds"), there.drop_vars("seconds"))
