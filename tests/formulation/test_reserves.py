"""Reserve products, offers and requirements, on markets that can be worked by hand."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import HULL, MARGINAL, MODIFIED, assert_consistent, cost, one_bus, unit

import mchp_pypsa as mchp


def plant(p_nom, marginal_cost, **more):
    return {"p_nom": p_nom, "marginal_cost": marginal_cost, **more}


def two_plants(snapshots=1, **requirement):
    """The cheap plant must hold back 10 of the 90 MW of load, to hold 20 MW of reserve."""
    n = one_bus(snapshots, 90, cheap=plant(100, 20), dear=plant(100, 50))
    mchp.add_reserve_product(n, "up")
    mchp.add_reserve_offer(n, "up", ["cheap", "dear"], mw=[100, 10], price=[2, 1])
    mchp.add_reserve_requirement(n, "up", **{"mw": 30, **requirement})
    return n


def test_reserve_earns_its_offer_and_the_energy_that_it_displaces():
    result = mchp.price(two_plants())
    assert_consistent(result)
    assert result.total_cost.item() == pytest.approx(80 * 20 + 10 * 50 + 20 * 2 + 10)
    np.testing.assert_allclose(result.price, 50)
    np.testing.assert_allclose(result.requirement_price, 2 + 50 - 20)
    np.testing.assert_allclose(result.reserve_held.squeeze(), [20, 10])
    np.testing.assert_allclose(result.reserve_revenue.squeeze(), [[640, 320]] * 3)
    np.testing.assert_allclose(result.total_uplift, 0, atol=1e-6)


def test_money_is_by_the_hour_and_a_response_time_by_the_minute():
    n = one_bus(1, 50, cheap=plant(100, 20, ramp_limit_up=0.6), dear=plant(100, 50))
    n.snapshot_weightings *= 0.5  # So the cheap plant ramps by 2 MW a minute.
    mchp.add_reserve_product(n, "up", response_time=10)
    mchp.add_reserve_offer(n, "up", ["cheap", "dear"], price=[1, 6])
    mchp.add_reserve_requirement(n, "up", 30)
    result = mchp.price(n, HULL).squeeze()
    np.testing.assert_allclose(result.reserve_held, [20, 10])
    assert result.requirement_price.item() == pytest.approx(6)
    np.testing.assert_allclose(result.reserve_revenue, [60, 30])


def test_a_demand_curve_sets_the_price_of_what_is_missed():
    result = mchp.price(two_plants(demand_curve=[(4, 10), (20, 25), (None, 900)]))
    np.testing.assert_allclose(result.requirement_shortfall, 10)
    np.testing.assert_allclose(result.requirement_price, 25)
    np.testing.assert_allclose(result.price, 20 + 25 - 2)
    assert_consistent(result)


def nested_and_zonal():
    n = one_bus(1, 10, slow=plant(100, 20), fast=plant(100, 30))
    n.add("Bus", "island", zone="far")
    n.add("Line", "cable", bus0="node", bus1="island", x=1, s_nom=500)
    n.add("Generator", "local", bus="island", **plant(100, 40))
    mchp.add_reserve_product(n, "regulation", response_time=5)
    mchp.add_reserve_product(n, "spinning", response_time=10)
    mchp.add_reserve_offer(n, "regulation", "fast", price=7)
    mchp.add_reserve_offer(n, "spinning", ["slow", "local"], price=[2, 5])
    mchp.add_reserve_requirement(n, "regulation", 10)
    mchp.add_reserve_requirement(n, "spinning", 20, includes="regulation")
    mchp.add_reserve_requirement(n, "far", 8, "spinning", zones="far")
    return n


def test_a_products_price_adds_up_the_requirements_that_it_counts_toward():
    result = mchp.price(nested_and_zonal(), MODIFIED).squeeze()
    np.testing.assert_allclose(result.requirement_price, [7 - 2, 2, 5 - 2])
    np.testing.assert_allclose(result.product_price, [[7, 7], [2, 5]])
    np.testing.assert_allclose(result.reserve_held.fillna(0), [[0, 10, 0], [12, 0, 8]])


def test_the_plain_reserve_is_the_simplest_product():
    units = {"a": unit(100, 20, 900, 40), "b": unit(80, 30, 300, 30), "c": unit(50, 60, 50, 10)}
    for each in units.values():
        each |= {"ramp_limit_up": 0.5, "ramp_limit_down": 1}
    plain, general = (one_bus(3, [60, 130, 170], **units) for _ in range(2))
    plain.generators["spinning_reserve"], plain.loads["reserve_requirement"] = True, 25.0
    mchp.add_reserve_product(general, "up", ramp_share=1)
    mchp.add_reserve_offer(general, "up", list(units))
    mchp.add_reserve_requirement(general, "up", 25)
    theirs, ours = mchp.price(plain, [HULL, MODIFIED]), mchp.price(general, [HULL, MODIFIED])
    np.testing.assert_allclose(ours.total_uplift, theirs.total_uplift, atol=0.01)
    np.testing.assert_allclose(ours.requirement_price[0, :, 0], theirs.reserve_price[0], atol=1e-4)
    assert theirs.reserve_price.max() > 1


def test_values_may_vary_by_snapshot_and_by_component():
    n = one_bus(2, 10, a=plant(100, 20), b=plant(100, 30))
    mchp.add_reserve_product(n, "up")
    prices = pd.DataFrame({"b": [5, 1], "a": [2, 9]})
    mchp.add_reserve_offer(n, "up", ["a", "b"], price=prices)
    mchp.add_reserve_requirement(n, "up", [10, 20])
    assert cost(n) == 2 * 10 * 20 + 10 * 2 + 20 * 1


def test_a_requirement_that_cannot_be_met_is_named():
    with pytest.raises(mchp.InfeasibleError, match="reserve requirement 'up'"):
        mchp.price(two_plants(mw=150))


def test_prices_of_ones_own_are_settled():
    n = two_plants()
    result = mchp.settle(n, np.array([[50.0]]), requirement_price=pd.DataFrame({"up": [12.0]}))
    np.testing.assert_allclose(result.uplift.squeeze(), [20 * (30 - 10), 0], atol=1e-6)

    def rule(market):
        return mchp.Prices(np.array([[50.0]]), requirement=np.array([[12.0]]))

    assert mchp.price(n, mchp.Rule("own", rule)).total_uplift.item() == pytest.approx(400)
    with pytest.raises(mchp.InputError, match="negative"):
        mchp.settle(n, np.array([[50.0]]), requirement_price=np.array([[-1.0]]))


def test_the_range_of_a_requirements_price():
    """With 20 MW required, the next MW costs 32, and the last saves 2."""
    result = mchp.price(two_plants(mw=20), price_ranges={"requirement": "up"})
    np.testing.assert_allclose(result.requirement_price_min, 2)
    np.testing.assert_allclose(result.requirement_price_max, 32)


@pytest.mark.parametrize("suffix", [".nc", ""])
def test_a_saved_network_keeps_its_reserves(suffix, tmp_path):
    n = two_plants(2, mw=[30, 20], demand_curve=[(4, [10, 11]), (None, 900)])
    (n.export_to_netcdf if suffix else n.export_to_csv_folder)(path := tmp_path / f"saved{suffix}")
    result = mchp.price(n, HULL)
    assert all(check.passed for check in mchp.verify(mchp.read(path), result))
    n.global_constraints.loc["reserve_offer:up from Generator:dear", "price"] = 1.5
    assert not mchp.verify(n, result)[0].passed


@pytest.mark.parametrize(
    "name", ["reserve_held", "requirement_price", "product_price", "reserve_revenue"]
)
def test_the_audit_finds_a_changed_figure(name):
    result = mchp.price(n := two_plants(), HULL)
    result[name] = result[name] * 1.1
    assert not all(check.passed for check in mchp.verify(n, result))


def test_a_solved_network_holds_what_was_cleared():
    n = nested_and_zonal()
    mchp.assign(n, first := mchp.price(n, HULL), HULL)
    again = mchp.price(n, HULL)
    np.testing.assert_allclose(again.reserve_held, first.reserve_held, atol=1e-6)
    assert "cleared afresh" not in again.notices


def test_a_study_gives_each_days_reserves():
    n = two_plants(4, mw=[30, 30, 5, 5])
    study = mchp.study(n, 2, rules=HULL, workers=0)
    np.testing.assert_allclose(study.requirement_price.squeeze(), [32, 32, 1, 1])
    assert study.reserve_revenue.sum().item() == pytest.approx(2 * (30 * 32 + 5))


def test_explanations_name_the_products():
    result = mchp.price(two_plants(), MARGINAL)
    said = " ".join(mchp.explain(result, "cheap").split())
    assert "held 20.00 MW of up" in said
    assert "640.00 for up" in said
    assert "earns 32.000 for up" in " ".join(mchp.explain(result, bus="node").split())


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (lambda n: mchp.add_reserve_offer(n, "upp", "cheap"), "product 'upp'.*'up'"),
        (lambda n: mchp.add_reserve_offer(n, "up", "cheep"), "'cheep'.*cheap"),
        (lambda n: mchp.add_reserve_offer(n, "up", "cheap"), "given twice"),
        (lambda n: mchp.add_reserve_product(n, "x", "sideways"), "direction"),
        (lambda n: mchp.add_reserve_product(n, "x", response_time=0), "above zero"),
        (lambda n: mchp.add_reserve_requirement(n, "x", 5), "product 'x'"),
        (lambda n: mchp.add_reserve_requirement(n, "x", -5, "up"), "from 0 up"),
        (lambda n: mchp.add_reserve_requirement(n, "x", [5, 6], "up"), "mw"),
        (lambda n: mchp.add_reserve_requirement(n, "x", 5, "up", zones="z"), "zone 'z'"),
        (lambda n: mchp.add_reserve_requirement(n, "x", 5, "up", buses="b"), "bus 'b'"),
        (lambda n: mchp.add_reserve_requirement(n, "x", 5, "up", includes="x"), "includes itself"),
        (
            lambda n: mchp.add_reserve_requirement(n, "x", 5, "up", demand_curve=[(2, 9), (3, 8)]),
            "falls as the shortfall grows",
        ),
        (lambda n: mchp.add_interface(n, "x", "cheap", upper=1), "'cheap'"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(add, words):
    n = two_plants()
    before = copy.deepcopy(n.global_constraints)
    with pytest.raises(mchp.InputError, match=words):
        add(n)
    pd.testing.assert_frame_equal(n.global_constraints, before)


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        ("reserve_requirement:regulation", "includes", "spinning", "include each other"),
        ("reserve_requirement:far", "zones", "fra", "zone 'fra'"),
        ("reserve_requirement:far", "penality", 5.0, "Did you mean 'penalty'"),
        ("reserve_requirement:far", "price", 5.0, "'price' is not one of its attributes"),
        ("reserve_offer:regulation from Generator:fast", "component", "Load:load", "cannot offer"),
    ],
)
def test_a_bad_table_is_refused(row, column, value, words):
    n = nested_and_zonal()
    n.global_constraints.loc[row, column] = value
    with pytest.raises(mchp.InputError, match=words):
        mchp.price(n)


def test_a_unit_that_is_removed_takes_its_offers_along():
    n = two_plants(mw=10)
    n.remove("Generator", "dear")
    with pytest.warns(mchp.MarketWarning, match="offers of the absent"):
        assert cost(n) == 90 * 20 + 10 * 2


def test_cost_steps_may_vary_over_time():
    steps = {"cost_step_mw_1": 60.0, "cost_step_1": [5.0, 40.0]}
    n = one_bus(2, 80, own=plant(100, 20, **steps), other=plant(100, 50))
    assert cost(n) == (80 * 20 + 20 * 5) + (60 * 20 + 20 * 50)
