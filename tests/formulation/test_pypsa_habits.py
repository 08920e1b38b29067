"""Networks as PyPSA's users leave them."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import (
    EXACT,
    HULL,
    MARGINAL,
    MODIFIED,
    ROOT,
    cost,
    mostly_slow,
    one_bus,
    shared,
    solved_by_pypsa,
    unit,
)

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.plugin import registry

UNBOUNDED = "some prices are one of an unbounded range"


def town(load):
    base, peak = {"p_nom": 50, "marginal_cost": 20}, {"p_nom": 100, "marginal_cost": 90}
    return one_bus(len(load), load, base=base, peak=peak)


def audited(n, result):
    return [check for check in mchp.verify(n, result) if not check.passed] == []


def test_a_line_with_no_circuit_carries_nothing():
    n = pypsa.Network()
    n.add("Bus", list("abc"), v_nom=380)
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=200, marginal_cost=[10, 30])
    n.add("Load", "homes", bus="b", p_set=100)
    design = {"type": "Al/St 240/40 4-bundle 380.0", "length": 100, "num_parallel": [1, 1, 0]}
    n.add(
        "Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), s_nom=[60, 60, 0], **design
    )
    with pytest.warns(mchp.MarketWarning, match="'ca': num_parallel is 0"):
        assert cost(n) == 60 * 10 + 40 * 30


@pytest.mark.slow
def test_pypsa_eur():
    n = mchp.read(shared("data/wild/pypsa-eur-40.nc"))
    result = mchp.price(n, MARGINAL, clear="afresh")
    assert result.total_uplift.item() == pytest.approx(0, abs=1e-7 * result.total_cost.item())


def one_period():
    n = town([30, 80, 70])
    n.set_investment_periods([2030])
    n.investment_period_weightings[["objective", "years"]] = 3.0, 5.0
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.generators.loc["base", "carrier"] = "coal"
    n.add("Generator", ["old", "new"], bus="node", p_nom=99, build_year=[1990, 2035], lifetime=30)
    level = {"state_of_charge_initial": 9, "cyclic_state_of_charge_per_period": True}
    n.add("StorageUnit", "battery", bus="node", p_nom=10, **level)
    n.add("GlobalConstraint", "co2", sense="<=", constant=5 * 120, investment_period=2030)
    return n


def test_one_investment_period_is_one_market():
    n = one_period()
    theirs = solved_by_pypsa(n, multi_investment_periods=True)
    for each in (n, theirs):
        result = mchp.price(each, HULL)
        assert result.total_cost.item() == pytest.approx(theirs.objective / 3)
        np.testing.assert_allclose(result.price[0], theirs.buses_t.marginal_price)
    assert "without its weighting of 3" in result.attrs["notices"] and audited(theirs, result)
    mchp.assign(n, result, HULL)
    pd.testing.assert_frame_equal(n.generators_t.p, theirs.generators_t.p, check_like=True)
    assert (
        mchp.settle(
            n, n.buses_t.marginal_price, constraint_price=result.constraint_price[0]
        ).total_uplift
        < 0.01
    )


@pytest.mark.parametrize("name", mostly_slow(["folder", "case.nc", "case.xlsx"]))
def test_one_investment_period_in_a_file(name, tmp_path):
    write_network(n := one_period(), tmp_path / name)
    assert cost(tmp_path / name) == solved_by_pypsa(n, multi_investment_periods=True).objective / 3


@pytest.mark.parametrize("name", mostly_slow(["case.nc", "folder", "case.h5", "case.xlsx"]))
def test_a_saved_series_at_the_default_still_overrules_the_static_value(name, tmp_path):
    n = one_bus(2, 40)
    n.add("Generator", "wind", bus=n.buses.index[0], p_nom=50, p_max_pu=0.2, p_set=5.0)
    n.add("Generator", "gas", bus=n.buses.index[0], p_nom=50, marginal_cost=10)
    n.generators_t.p_max_pu["wind"], n.generators_t.p_set["wind"] = 1.0, np.nan
    write_network(n, tmp_path / name)
    assert cost(tmp_path / name) == cost(n) == 0


def test_one_investment_period_as_a_study():
    (n := town([30, 80])).set_investment_periods([2030])
    assert mchp.study(n, 1, rules=MARGINAL, workers=0).total_cost.values.tolist() == [600, 3700]


@pytest.mark.parametrize("solved", mostly_slow([[0, 1], [2, 3], [0, 3]]), ids=str)
def test_only_the_solved_snapshots_are_priced(solved):
    n = town([30, 80, 0, 40, 60])
    n.add("StorageUnit", "battery", bus="node", p_nom=5, state_of_charge_initial=5, marginal_cost=1)
    n.optimize(snapshots=n.snapshots[solved], solver_options=EXACT)
    result = mchp.price(n, [MARGINAL, HULL])
    assert result.total_cost.item() == pytest.approx(n.objective) and audited(n, result)
    assert set(solved) - {2} <= set(result.snapshot.values) <= set(solved)
    assert "snapshots were solved" in result.attrs["notices"]
    before = n.generators_t.p.copy()
    mchp.assign(n, result, HULL)
    pd.testing.assert_frame_equal(n.generators_t.p, before, check_like=True)
    assert mchp.price(n, HULL, clear="afresh").sizes["snapshot"] == 5


@pytest.mark.parametrize("overlap", mostly_slow([1, 0]))
def test_a_rolling_horizon_with_standing_losses(overlap):
    n = town([10, 60, 10, 60, 70])
    n.add("StorageUnit", "s", bus="node", p_nom=10, max_hours=10, state_of_charge_initial=80)
    n.add("Store", "e", bus="node", e_nom=30, e_initial=30, e_min_pu=0.5, marginal_cost=30)
    n.storage_units.standing_loss, n.stores.standing_loss = 0.01, 0.05
    n.optimize.optimize_with_rolling_horizon(horizon=2, overlap=overlap, solver_options=EXACT)
    result = mchp.price(n, HULL)
    own = (n.generators_t.p @ n.generators.marginal_cost).sum() + 30 * n.stores_t.p["e"].sum()
    assert result.total_cost.item() == pytest.approx(own) and audited(n, result)
    assert "no standing loss" in result.attrs["notices"]


def test_a_fixed_dispatch_has_no_prices_to_speak_of(own_plugins):
    registry.load_file(ROOT / "plugins/elmp/mchp_elmp.py")
    n = solved_by_pypsa(town([30, 80]))
    n.optimize.fix_optimal_dispatch()
    notices = mchp.price(n, rules := [MARGINAL, HULL, MODIFIED, "elmp"]).attrs["notices"]
    for rule, notice in zip(rules, notices.splitlines(), strict=True):
        assert notice.startswith(f"{rule}: {UNBOUNDED}") and "no less or more" in notice
        assert "p_set fixes 'Generator:base', 'Generator:peak'" in notice


def test_the_notice_names_just_the_prices_without_an_end():
    assert mchp.price(town([30, 50, 80])).attrs["notices"] == ""
    notice = mchp.price(town([30, 150]), HULL).attrs["notices"]
    assert "(bus 'node' at snapshot 1). The market could supply no more there, at" in notice
    # A block alone sets no marginal price, but the convex hull could take more or less of it.
    n = one_bus(1, 40, block=unit(40, 10, least=40), spare=unit(40, 30, 100))
    assert mchp.price(n, [MARGINAL, HULL]).attrs["notices"].count(UNBOUNDED) == 1


def test_the_modified_price_of_the_papers_first_example_has_no_upper_end():
    result = mchp.price(n := mchp.read("borokhov-1"), MODIFIED, price_ranges=True)
    assert result.price_max.item() == np.inf and UNBOUNDED in mchp.price(n, MODIFIED).notices


@pytest.mark.parametrize(("first_load", "least", "most"), [(10, 22.5, 30), (0.5 * 250 + 9, 30, 30)])
def test_the_binaries_of_a_piecewise_efficiency_are_no_commitment(first_load, least, most):
    n = one_bus(2, [first_load, 140], peak={"p_nom": 300, "marginal_cost": 90})
    n.add("Bus", "gas")
    n.add("Generator", "well", bus="gas", p_nom=999, marginal_cost=30)
    curve = {0.0: 0.0, 0.3: 0.25, 0.7: 0.45, 1.0: 0.5}
    n.add("Link", "plant", bus0="gas", bus1="node", p_nom=250, efficiency=curve)
    result = mchp.price(n, MARGINAL, price_ranges=True)
    first = result.sel(bus="gas", snapshot=0)
    assert [first.price_min.item(), first.price_max.item()] == pytest.approx([least, most])
    assert audited(n, result)


@pytest.mark.parametrize(
    ("attributes", "named"),
    [
        ({"must_run": True, "status_set": 0}, "status_set (0), must_run (True)"),
        (
            {"p_init": 100, "ramp_limit_down": 0.1, "ramp_limit_shut_down": 0.1, "p_max_pu": 0.5},
            "ramp_limit_down (0.1), ramp_limit_shut_down (0.1), p_init (100), p_max_pu (0.5)",
        ),
        (
            {"min_up_time": 3, "p_set": [0, 0]},
            "p_set, min_up_time (3), p_min_pu (0.2), up_time_before",
        ),
    ],
)
def test_an_error_about_a_unit_names_what_conflicts(attributes, named):
    plant = unit(100, 10, least=20, up_time_before=1, min_down_time=2, **attributes)
    with pytest.raises(mchp.InfeasibleError, match="Generator:plant") as error:
        mchp.price(one_bus(2, 40, plant=plant, peak={"p_nom": 99, "marginal_cost": 50}))
    assert f"These conflict: {named}" in str(error.value) and "min_down" not in str(error.value)


def test_and_so_does_one_about_a_participant_of_several_components():
    n = town([30, 30])
    n.add("Bus", "lake")
    n.add("Store", "lake", bus="lake", e_nom=99, e_initial=5, participant="hydro")
    n.add("Link", "turbine", bus0="lake", bus1="node", p_nom=20, p_min_pu=0.5, participant="hydro")
    with pytest.raises(mchp.InfeasibleError, match=r"conflict: p_min_pu \(0.5\) of 'turbine'"):
        mchp.price(n)


@pytest.mark.parametrize("losses", [0, 2])
def test_a_bus_with_many_loads_and_nothing_else(losses):
    """PyPSA gives a bus with over 30 components a constraint of its own, here without a term."""
    n = town([40])
    n.add("Bus", "remote")
    n.add("Load", [f"house {k}" for k in range(35)], bus="remote", p_set=2)
    with pytest.raises(mchp.InfeasibleError, match="bus 'remote' 70 MW short"):
        mchp.price(n, MARGINAL, transmission_losses=losses)
    n.loads.loc[n.loads.bus == "remote", "p_set"] = 0
    assert cost(n, transmission_losses=losses) == 40 * 20
