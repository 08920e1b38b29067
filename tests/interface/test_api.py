"""`price`, `settle` and `assign`, and the result's file."""

import copy
import json

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from feature_networks import base, curves, grid_links, storage_units, with_feature
from helpers import (
    HULL,
    MARGINAL,
    MODIFIED,
    assert_consistent,
    one_bus,
    shared,
    solved_by_pypsa,
    unit,
)

import mchp_pypsa as mchp
from mchp_pypsa.solve.clearing import strategy


def test_the_result_has_the_fixed_interface_and_plain_xarray_opens_it(tmp_path):
    n = mchp.read("harbour-day")
    before = copy.deepcopy(n)
    result = mchp.price(n)
    assert n.equals(before)
    by_rule = "ftr_uplift constraint_uplift total_uplift total_uplift_lower_bound dual_value"
    for dims, names in {
        "rule snapshot bus": "price",
        "snapshot participant": "dispatch status",
        "snapshot branch": "flow",
        "rule participant": "profit best_profit uplift make_whole",
        "rule snapshot participant": "best_dispatch",
        "rule snapshot branch": "congestion_rent",
        "rule": f"{by_rule} load_payment converged seconds",
        "": "total_cost total_cost_lower_bound",
    }.items():
        assert {result[name].dims for name in names.split()} == {tuple(dims.split())}
    assert all({"units", "long_name"} <= set(each.attrs) for each in result.values())
    assert "Line:cable" in result.branch
    assert json.loads(result.options)["mip_gap"] == 1e-4
    assert json.loads(result.versions)["pypsa"] == pypsa.__version__
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


def test_a_solved_network_is_priced_as_it_stands(tmp_path, monkeypatch):
    def force_the_dear_unit(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="dear") >= 30, name="forced")

    n = one_bus(1, 80, cheap=unit(100, 10, 50), dear=unit(100, 30, 50), idle=unit(9, 99, 1))
    solved = solved_by_pypsa(n, extra_functionality=force_the_dear_unit)
    solved.export_to_netcdf(tmp_path / "solved.nc")
    solved.export_to_csv_folder(tmp_path / "solved")
    for network in (solved, mchp.read(tmp_path / "solved.nc"), mchp.read(tmp_path / "solved")):
        result = mchp.price(network)
        assert_consistent(result)
        np.testing.assert_allclose(result.dispatch, [[50, 30, 0]])
        assert float(result.total_cost) == pytest.approx(1500)
        assert float(result.total_cost_lower_bound) == pytest.approx(80 * 10 + 50)
    # In a large market that bound is the modified rule's. The hull spreads the start over 100 MW.
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    assert float(mchp.price(solved).total_cost_lower_bound) == pytest.approx(80 * 10 + 50)
    assert float(mchp.price(solved, HULL).total_cost_lower_bound) == pytest.approx(80 * 10.5)


def test_a_network_fresh_from_optimize_is_priced():
    n = mchp.read("borokhov-3")
    n.optimize(output_flag=False)
    assert mchp.price(n, HULL).total_uplift.item() == pytest.approx(411.25)


def test_a_held_dispatch_that_is_not_feasible_is_refused():
    solved = solved_by_pypsa(mchp.read("borokhov-3"))
    solved.generators_t.p.iloc[0] = [170, 30]
    with pytest.raises(mchp.InputError, match=r"(?s)not feasible.*producer 1.*by 10.*afresh"):
        mchp.price(solved)
    assert mchp.price(solved, HULL, clear="afresh").total_uplift.item() == pytest.approx(411.25)


def test_settle_matches_prices_by_label():
    n = mchp.read("borokhov-8")
    result = mchp.settle(n, pd.DataFrame({"node 2": [10], "node 1": [15.1]}))
    assert (result.total_uplift.item(), result.ftr_uplift.item()) == pytest.approx((515, 510))
    again = mchp.settle(n, result.price.sel(rule="given"))
    xr.testing.assert_allclose(again.uplift, result.uplift)
    for prices, cause in (
        (pd.DataFrame({"node 1": [1]}), "lack the bus 'node 2'"),
        (pd.DataFrame({"node 1": [1], "node 3": [1]}), "unknown bus: 'node 3'"),
        (np.array([[1, np.nan]]), "bus 'node 2' is NaN"),
    ):
        with pytest.raises(mchp.InputError, match=cause):
            mchp.settle(n, prices)


@pytest.mark.slow
def test_assign_makes_pypsas_statistics_agree():
    n = base(convex=False)
    for feature in (storage_units, grid_links):
        feature(n, False)
    n.add("Generator", "stepped", bus="c", p_nom=40, marginal_cost={0: 0, 0.3: 15, 1: 37})
    result = mchp.price(n, [MARGINAL, HULL])
    mchp.assign(n, result, HULL)
    hull = result.sel(rule=HULL)
    np.testing.assert_allclose(n.buses_t.marginal_price[result.bus.values], hull.price)
    assert n.statistics.opex(round=9).sum() == pytest.approx(float(result.total_cost))
    revenue = n.statistics.revenue(components="Generator", groupby=False, round=9)
    earned = (hull.profit + hull.cost).to_series()
    np.testing.assert_allclose(revenue, earned["Generator:" + revenue.index], atol=1e-6)
    assert n.statistics.energy_balance(round=9).sum() == pytest.approx(0, abs=1e-6)
    xr.testing.assert_allclose(mchp.price(n, [MARGINAL, HULL]).dispatch, result.dispatch)


def test_without_clearing_there_are_only_hull_prices():
    n = with_feature(curves, convex=False)
    alone, cleared = mchp.price(n, clear=False), mchp.price(n, HULL)
    assert "dispatch" not in alone
    xr.testing.assert_allclose(alone[["price", "dual_value"]], cleared[["price", "dual_value"]])
    with pytest.raises(mchp.InputError, match="needs a dispatch"):
        mchp.price(n, MODIFIED, clear=False)


def test_when_time_runs_out_the_result_says_so():
    with pytest.warns(mchp.MarketWarning, match="stopped before its bounds met"):
        result = mchp.price(mchp.read("harbour-day"), time_limit=1e-6)
    assert not result.converged[1:].any()
    np.testing.assert_allclose(result.total_uplift, result.total_cost - result.dual_value)
    assert result.total_uplift[2] <= result.total_uplift[1]
    assert (result.total_uplift_lower_bound[1:] <= [7745.78, 2496.68]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": ["convex-hull"]}, "Unknown rule 'convex-hull'. Did you mean 'convex_hull'"),
        ({"rules": []}, "at least one rule"),
        ({"sets": "limit"}, "'sets' should be 'exact' or 'limits'"),
        ({"mipgap": 0.1}, "Unknown option 'mipgap'. Did you mean 'mip_gap'"),
        ({"mip_gap": -1}, "mip_gap must be from 0 to 1"),
        ({"time_limit": 0}, "time_limit must be a positive"),
        ({"keep_own_sets": ["nobody"]}, "keep_own_sets 'nobody'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mchp.InputError, match=message):
        mchp.price(mchp.read("borokhov-1"), **options)


@pytest.mark.slow
def test_a_real_system():
    result = mchp.price(mchp.read(shared("data/rts-nodal/summer-bids")), mip_gap=0.005)
    assert_consistent(result)
    assert result.converged.all()
    assert float(result.dual_value.sel(rule=HULL)) == pytest.approx(1_454_549.86, abs=0.01)
    assert result.total_cost_lower_bound <= 1_460_745  # a known feasible cost
    assert result.total_cost - result.total_cost_lower_bound <= 0.005 * result.total_cost
