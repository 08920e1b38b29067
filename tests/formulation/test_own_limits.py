"""An operator's own rows, on markets that are worked by hand."""

import numpy as np
import pytest
from changed_networks import APART, importing, valley
from helpers import HULL, MARGINAL, assert_consistent, cost, mostly_slow, one_bus

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network


def plants(snapshots=1):
    """100 MW of load, which `cheap` alone serves for 1,000 an hour. The others are off before."""
    n = one_bus(snapshots, 100)
    bus = n.buses.index[0]
    n.add("Generator", "cheap", bus=bus, p_nom=200, marginal_cost=10)
    terms = {"committable": True, "p_nom": 50, "p_min_pu": 0.4, "up_time_before": 0}
    n.add("Generator", ["a", "b"], bus=bus, marginal_cost=[30, 40], start_up_cost=5, **terms)
    return n


def audited(n):
    result = mchp.price(n)
    assert_consistent(result)
    assert not [check for check in mchp.verify(n, result) if not check.passed]
    return result


def test_one_of_several_units_is_on_and_is_paid_for_that():
    n = plants()
    mchp.add_limit(n, "voltage", status=["a", "b"], lower=1)
    result = audited(n)
    assert result.total_cost == pytest.approx(1000 + 20 * 20 + 5)
    assert result.constraint_price.sel(rule=HULL).item() == pytest.approx(405)
    assert result.total_uplift.sel(rule=HULL) == pytest.approx(0, abs=1e-6)
    assert "405.00" in mchp.explain(result, "a")


@pytest.mark.parametrize(
    ("row", "extra"),
    [
        ({"status": "a", "lower": 1}, 2 * 400 + 5),
        ({"p": "a", "lower": [30, np.nan]}, 600 + 5),
        ({"start_up": "a", "lower": [np.nan, 1]}, 400 + 5),
        ({"p": {"cheap": 2}, "upper": 140}, 2 * 600 + 5),
    ],
)
def test_a_limit_on_one_participant_is_its_own_constraint(row, extra):
    n = plants(2)
    mchp.add_limit(n, "own", **row)
    result = audited(n)
    assert result.total_cost == pytest.approx(2000 + extra)
    assert "constraint_price" not in result
    if "cheap" not in row.get("p", ()):  # The unit has no schedule without that loss.
        np.testing.assert_allclose(result.total_uplift, 0, atol=1e-6)


def test_an_own_limit_with_a_penalty_costs_its_participant():
    n = plants()
    mchp.add_limit(n, "wear", p="cheap", upper=70, penalty=4)
    result = audited(n)
    assert result.limit_excess.item() == pytest.approx(30)
    assert result.cost.sel(participant="Generator:cheap") == pytest.approx(1000 + 4 * 30)
    assert result.price.sel(rule=MARGINAL).item() == pytest.approx(14)


def test_an_equation_has_one_price():
    n = plants()
    n.add("Generator", "dear", bus=n.buses.index[0], p_nom=200, marginal_cost=20)
    mchp.add_limit(n, "share", p={"cheap": 1, "dear": -1}, lower=20, upper=20)
    result = audited(n)
    assert result.constraint_price.sel(rule=HULL).item() == pytest.approx(-5)
    assert "unbounded" not in result.attrs["notices"]


def test_a_start_of_a_link_counts_only_if_it_is_made():
    n = one_bus(2, 100)
    bus = n.buses.index[0]
    n.add("Bus", "fuel", carrier="gas")
    n.add("Generator", ["cheap", "gas"], bus=[bus, "fuel"], p_nom=200, marginal_cost=[10, 30])
    n.add("Link", "turbine", bus0="fuel", bus1=bus, p_nom=50, p_min_pu=0.4, committable=True)
    mchp.add_limit(n, "test run", start_up="turbine", lower=[np.nan, 1])
    assert cost(n) == 2000 + 20 * 20


def test_a_limit_on_flows_alone_is_an_interface():
    n = valley()
    mchp.add_limit(n, "gorge", flow="span", upper=25)
    result = mchp.price(n, MARGINAL)
    assert result.total_cost == pytest.approx(importing(25))
    assert result.interface_flow.sel(interface="gorge").item() == pytest.approx(25)


@pytest.mark.parametrize("coupling", [{}, {"coupling": "flow_based"}], ids=["ntc", "flow_based"])
def test_zones_restate_a_limit_on_a_flow_and_a_status(coupling):
    n = valley()
    n.add("Generator", "condenser", bus="port", p_nom=0, committable=True, stand_by_cost=3)
    n.add("Line", "old", bus0="hill", bus1="port", x=1, s_nom=9, active=False)
    flows = {"span": 1, "old": 1}
    mchp.add_limit(n, "stability", flow=flows, status={"condenser": -20}, upper=10)
    assert cost(n) == cost(mchp.zonal(n, APART, **coupling)) == importing(30) + 3


def test_a_study_and_a_later_market_keep_to_a_limit():
    n = plants(4)
    mchp.add_limit(n, "voltage", status=["a", "b"], lower=[np.nan, 1, 1, np.nan])
    mchp.add_limit(n, "emissions", p=["cheap", "b"], upper=[90, 90, 90, 200], penalty=2)
    right = 4000 + 2 * 400 + 5 + 2 * 10
    study = mchp.study(n, 2, 0, workers=0)
    assert study.total_cost.sum() == pytest.approx(right)
    later = mchp.price(n, after=study)
    assert later.total_cost == pytest.approx(right)
    money = mchp.ledger(later).query("market == 'later'")
    np.testing.assert_allclose(money.amount, 0, atol=1e-6)


@pytest.mark.parametrize("name", mostly_slow(["n.nc", "folder", "n.h5", "n.xlsx"]))
def test_a_limit_survives_each_format(name, tmp_path):
    n = plants(2)
    mchp.add_limit(n, "01", status=["a", "b"], start_up={"b": 2}, lower=[np.nan, 3])
    write_network(n, tmp_path / name)
    assert cost(tmp_path / name) == 2000 + 20 * 30 + 5
    n.optimize(log_to_console=False)
    assert n.objective == pytest.approx(2000)


def test_a_workbook_refuses_a_limit_that_is_too_long_for_a_cell(tmp_path):
    n = one_bus(1, 1)
    names = [f"{'long name ' * 10}{k}" for k in range(400)]
    n.add("Generator", names, bus=n.buses.index[0], p_nom=1)
    mchp.add_limit(n, "all", p=names, upper=9)
    with pytest.raises(mchp.InputError, match="cell holds 32,767 characters"):
        write_network(n, tmp_path / "n.xlsx")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"p": "cheep", "upper": 1}, "Limit 'x': .*'cheep'.*'cheap'"),
        ({"flow": "cheap", "upper": 1}, "Limit 'x': .*Line or Transformer"),
        ({"status": "cheap", "upper": 1}, "Generator 'cheap' is not committable"),
        ({"start_up": "modules", "upper": 1}, "starts of Generator 'modules' are not counted"),
        ({"upper": 1}, "give it a component"),
        ({"p": "a"}, "neither lower nor upper"),
        ({"p": {"a": [1, 2]}, "upper": 1}, "must be one number"),
        ({"p": {"a": np.nan}, "upper": 1}, "must be a finite number"),
        ({"p": "a", "lower": 2, "upper": 1}, "lower is above upper"),
        ({"status": "retired", "lower": 1}, "weighs no active component"),
    ],
)
def test_a_bad_limit_is_refused_and_changes_nothing(row, words):
    n = plants()
    terms = {"bus": n.buses.index[0], "committable": True, "p_nom": 20}
    n.add("Generator", ["modules", "retired"], p_nom_mod=[10, 0], active=[True, False], **terms)
    with pytest.raises(mchp.InputError, match=words):
        mchp.add_limit(n, "x", **row)
    assert n.global_constraints.empty


def test_a_limit_that_cannot_hold_is_named():
    n = plants()
    mchp.add_limit(n, "voltage", status=["a", "b"], lower=3)
    with pytest.raises(mchp.InfeasibleError, match="voltage"):
        mchp.price(n)
