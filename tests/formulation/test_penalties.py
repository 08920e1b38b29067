"""Ratings, load and reserve that may be missed at a price."""

import copy

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import HULL, MARGINAL, assert_consistent, mostly_slow, one_bus, solved_by_pypsa, unit
from markets import random_market

import mchp_pypsa as mchp
from mchp_pypsa.report.summary import clearing


def audit(n, result):
    return [check for check in mchp.verify(n, result) if not check.passed]


def two_towns(lines=1, **line):
    """Power costs 10 in the north and 90 in the south, where 100 MW are needed for two hours."""
    n = pypsa.Network()
    n.snapshot_weightings.loc[:, :] = 2.0
    n.add("Bus", ["north", "south"])
    names = [f"line {k}" for k in range(lines)]
    n.add("Line", names, bus0="north", bus1="south", x=0.1, **{"s_nom": 60, **line})
    n.add("Generator", "cheap", bus="north", p_nom=200, marginal_cost=10)
    n.add("Generator", "dear", bus="south", p_nom=200, marginal_cost=90)
    n.add("Load", "load", bus="south", p_set=100)
    return n


def test_an_overflow_sets_the_price_and_the_grid_bears_its_cost():
    n = two_towns(overflow_cost=30)
    result = mchp.price(n, ftrs=pd.DataFrame({"source": ["north"], "sink": "south", "mw": 70}))
    assert_consistent(result)
    np.testing.assert_allclose(result.price, [[[10, 40]]] * 3)
    np.testing.assert_allclose(result.shadow_price, 30)
    np.testing.assert_allclose(result.total_uplift, 0, atol=1e-6)
    np.testing.assert_allclose(result.congestion_rent, 2 * 100 * 30)
    assert (result.overflow.item(), result.flow_limit.item()) == pytest.approx((40, 60))
    assert result.total_overflow_cost.item() == pytest.approx(2 * 40 * 30)
    assert result.total_cost.item() == pytest.approx(result.cost.sum() + 2 * 40 * 30)
    assert result.ftr_overload.item() == pytest.approx(10)  # rights must fit the rating itself
    assert "passes ratings by 80.00 MWh (most at Line:line 0)" in clearing(result)
    assert audit(n, result) == []
    result["overflow"] *= 0
    assert "overflow" in audit(n, result)[0].detail


@pytest.mark.parametrize("cost", [100, np.inf, np.nan])
def test_a_rating_holds_where_passing_it_does_not_pay(cost):
    result = mchp.price(two_towns(overflow_cost=cost), MARGINAL)
    np.testing.assert_allclose(result.price.squeeze(), [10, 90])
    assert "penalty" not in clearing(result)


def test_one_overflow_serves_every_outage():
    """Each of three lines carries 50 MW after the loss of either other one."""
    n = two_towns(3, s_nom_emergency=40, overflow_cost=20)
    result = mchp.price(n, branch_outages=True)
    assert_consistent(result)
    np.testing.assert_allclose(result.overflow, [[10, 10, 10]])
    np.testing.assert_allclose(result.price.sel(bus="south"), 10 + 3 * 20 / 2)


def test_a_line_with_losses_can_overflow():
    """Past the rating, the loss follows the tangent there: 3.6 MW and 0.12 of what is added."""
    result = mchp.price(two_towns(r=1e-3, overflow_cost=5), HULL, transmission_losses=2)
    assert_consistent(result)
    flow = result.flow.item()
    loss = 3.6 + 0.12 * (flow - 60)
    assert flow - loss / 2 == pytest.approx(100)
    assert result.overflow.item() == pytest.approx(flow + loss - 60)


def test_prices_apart_by_more_than_the_penalty_leave_no_end_to_uplift():
    assert mchp.settle(two_towns(overflow_cost=30), np.array([[10, 41]])).ftr_uplift == np.inf


@pytest.mark.parametrize("seed", mostly_slow(range(7), 2))
def test_overflows_are_like_dear_links_beside_a_line(seed):
    """On two buses, so that PyPSA can state the market by itself."""
    n, penalty = random_market(seed, 1 + seed % 3, 2, 4, seed % 3), 3.0 + 2 * seed
    n.lines.s_nom /= 4
    n.add("Generator", "backstop", bus="bus 0", p_nom=500, marginal_cost=150)
    theirs = copy.deepcopy(n)
    ends = {"bus0": ["bus 0", "bus 1"], "bus1": ["bus 1", "bus 0"]}
    theirs.add("Link", ["there", "back"], **ends, p_nom=1e4, marginal_cost=penalty)
    n.lines["overflow_cost"] = penalty
    try:
        linked = mchp.price(theirs, HULL)
    except mchp.InfeasibleError:
        pytest.skip("infeasible")
    result = mchp.price(n)
    assert_consistent(result)
    assert result.converged.all()
    assert result.total_cost.item() == pytest.approx(solved_by_pypsa(theirs).objective, abs=1e-3)
    assert result.dual_value.sel(rule=HULL) == pytest.approx(linked.dual_value.item(), abs=1e-3)
    assert audit(n, result) == []


def test_each_load_is_shed_at_its_own_value():
    n = one_bus(3, [50, 130, 190], plant=unit(150, 10))
    n.loads["value_of_lost_load"] = 3000.0
    n.add("Load", ["works", "hospital"], bus="node", p_set=[20, 10])
    n.loads_t["value_of_lost_load"] = pd.DataFrame({"works": [np.nan, 500, 700]}, n.snapshots)
    result = mchp.price(n)
    assert_consistent(result)
    np.testing.assert_allclose(result.price.squeeze(), [[10, 500, 3000]] * 3)
    np.testing.assert_allclose(result.shed.squeeze(), [0, 10, 70])
    assert "sheds 80.00 MWh of load (most at node)" in clearing(result)
    overruled = mchp.price(n, MARGINAL, value_of_lost_load=900)
    np.testing.assert_allclose(overruled.price.squeeze(), [10, 900, 900])
    assert "not at the loads' own" in overruled.notices


@pytest.mark.parametrize("offered", [True, False])
def test_reserve_may_fall_short(offered):
    n = one_bus(2, [50, 90], plant=unit(100, 10, 200, spinning_reserve=offered))
    n.loads[["reserve_requirement", "reserve_shortfall_cost"]] = 30.0, 25.0
    result, short = mchp.price(n), [0, 20] if offered else [30, 30]
    assert_consistent(result)
    assert result.converged.all()
    np.testing.assert_allclose(result.reserve_shortfall, short)
    assert result.total_cost.item() == pytest.approx(1400 + 200 + 25 * sum(short))
    assert result.reserve_price.sel(rule=MARGINAL)[1] == pytest.approx(25)
    assert f"{sum(short)}.00 MWh short of reserve" in clearing(result)
    assert audit(n, result) == []


def test_a_negative_penalty_is_refused():
    with pytest.raises(mchp.InputError, match="overflow_cost is negative"):
        mchp.price(two_towns(overflow_cost=-1))


def with_every_penalty():
    n = two_towns(overflow_cost=30)
    n.set_snapshots(range(2))
    n.generators.loc["cheap", ["p_nom", "spinning_reserve"]] = 90, 1
    n.loads[["value_of_lost_load", "reserve_requirement", "reserve_shortfall_cost"]] = (
        70.0,
        5.0,
        2.0,
    )
    return n


@pytest.mark.slow
def test_penalties_survive_files_assignment_and_studies(tmp_path):
    n = with_every_penalty()
    result, names = mchp.price(n), ["overflow", "shed", "reserve_shortfall"]
    per_snapshot = [result[name].sum().item() / 2 for name in names]
    assert per_snapshot == pytest.approx([30, 10, 5])
    mchp.assign(solved := with_every_penalty(), result, HULL)
    solved.export_to_netcdf(tmp_path / "solved.nc")
    study = mchp.study(n, horizon=1, workers=0, out=tmp_path / "study")
    for other in (mchp.price(mchp.read(tmp_path / "solved.nc")), study):
        for name in (*names, "price"):
            np.testing.assert_allclose(other[name], result[name], atol=1e-6)
        assert "sheds" in clearing(other)
