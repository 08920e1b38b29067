"""A participant that owns several components."""

import copy
import json

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import HULL, MARGINAL, MODIFIED, ROOT, assert_consistent, mostly_slow

import mchp_pypsa as mchp
from mchp_pypsa.plugin import registry


def market(loads):
    n = pypsa.Network()
    n.set_snapshots(range(len(loads)))
    n.add("Bus", "grid")
    n.add("Load", "town", bus="grid", p_set=pd.Series(loads, dtype=float))
    n.add("Generator", "base", bus="grid", p_nom=60, marginal_cost=10)
    n.add("Generator", "peak", bus="grid", p_nom=200, marginal_cost=90)
    return n


def with_pumped_storage(n):
    n.add("Bus", "lake")
    n.add("Store", "lake", bus="lake", e_nom=100, participant="hydro")
    mode = {"committable": True, "p_min_pu": 0.5, "p_nom": 40, "efficiency": 0.9}
    mode |= {"participant": "hydro", "exclusive_group": "machine", "up_time_before": 0}
    n.add("Link", ["pump", "turbine"], bus0=["grid", "lake"], bus1=["lake", "grid"], **mode)
    return n


def with_combined_cycle(n):
    modes = {"p_nom": [40, 90], "p_min_pu": [0.5, 0.8], "marginal_cost": [50, 30]}
    shared = {"committable": True, "participant": "plant", "exclusive_group": "modes"}
    n.add("Generator", ["1x1", "2x1"], bus="grid", stand_by_cost=300, **modes, **shared)
    return n


def failed(n, result):
    return [check for check in mchp.verify(n, result) if not check.passed]


def test_a_combined_cycle_has_the_hull_of_its_modes():
    result = mchp.price(n := with_combined_cycle(market([170])))
    # Its hull ends at 90 MW, where the peak unit takes over. The two modes together would give 130.
    assert result.price.sel(rule=HULL).item() == pytest.approx(90)
    assert result.dispatch.sel(participant="Participant:plant").item() == pytest.approx(90)
    assert result.component_status.to_pandas().iloc[0].to_dict() == {
        "Generator:1x1": 0,
        "Generator:2x1": 1,
    }
    assert mchp.opportunities(n, "plant").most.item() == pytest.approx(90, abs=1e-3)
    assert "Generator:2x1 (90.00 MWh)" in mchp.explain(result, "plant")

    low = mchp.price(with_combined_cycle(market([70])), HULL)
    assert low.price.item() == pytest.approx(30 + 300 / 90)
    assert low.status.sel(participant="Participant:plant").item() == low.component_status.max()


def test_a_unit_behind_its_own_link_is_priced_as_the_unit():
    terms = {"committable": True, "p_min_pu": 0.6, "start_up_cost": 500, "up_time_before": 0}
    plain, split = market([70, 90, 65]), market([70, 90, 65])
    plain.add("Generator", "unit", bus="grid", p_nom=50, marginal_cost=30, **terms)
    split.add("Bus", "gas")
    split.add("Generator", "gas", bus="gas", p_nom=500, marginal_cost=15, participant="unit")
    ends = {"bus0": "gas", "bus1": "grid", "participant": "unit"}
    split.add("Link", "turbine", p_nom=100, efficiency=0.5, **ends, **terms)
    expected, result = (mchp.price(n, uplift_gap=0.0) for n in (plain, split))
    assert list(result.bus) == ["grid"] and result.participant_bus[-1] == "grid"
    for name in ("price", "uplift", "dispatch", "status", "statement"):
        np.testing.assert_allclose(result[name], expected[name], atol=0.02, err_msg=name)
    assert failed(split, result) == []


@pytest.mark.parametrize("loads", mostly_slow([[30, 50, 75], [35, 90, 20, 130]]), ids=str)
def test_pumped_storage_under_every_rule(loads):
    n = with_combined_cycle(with_pumped_storage(market(loads)))
    result = mchp.price(n)
    assert_consistent(result)
    assert result.converged.all() and failed(n, result) == []
    both = result.component_status.sel(component=["Link:pump", "Link:turbine"])
    assert both.sum("component").max() == 1 and both.max("snapshot").all()

    def exclusive(n, snapshots):
        n.model.add_constraints(n.model["Link-status"].sum("name") <= 1)
        n.model.add_constraints(n.model["Generator-status"].sum("name") <= 1)

    theirs = copy.deepcopy(n)
    theirs.optimize(extra_functionality=exclusive, mip_rel_gap=0)
    assert result.total_cost.item() == pytest.approx(theirs.objective)

    mchp.assign(n, result, HULL)
    assert n.buses_t.marginal_price["lake"].isna().all()
    assert mchp.price(n, HULL).total_uplift.item() == pytest.approx(result.total_uplift[1].item())
    settled = mchp.settle(n, result.price.sel(rule=HULL))
    assert settled.total_uplift.item() == pytest.approx(result.total_uplift[1].item())


def test_a_row_on_its_components_alone_is_its_own():
    def fuel(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name=["1x1", "2x1"]).sum() <= 100)

    result = mchp.price(with_combined_cycle(market([150, 150])), HULL, extra_functionality=fuel)
    assert "constraint_price" not in result
    assert result.best_dispatch.sel(participant="Participant:plant").sum() <= 100 + 1e-6


def test_a_bus_that_a_stranger_touches_has_a_price():
    n = with_pumped_storage(market([30, 75]))
    n.add("Load", "own use", bus="lake", p_set=1, participant="hydro")
    assert list(mchp.price(n, MARGINAL, value_of_lost_load=500).bus) == ["grid"]
    n.add("Load", "irrigation", bus="lake", p_set=1)
    result = mchp.price(n, MARGINAL)
    assert list(result.bus) == ["grid", "lake"] and "pays for itself" in result.attrs["notices"]


def test_opportunity_sets_limit_the_sum_of_its_components():
    n, plant = with_combined_cycle(market([50])), ["Participant:plant"]

    def best(**limits):
        tables = {name: pd.DataFrame(value, n.snapshots, plant) for name, value in limits.items()}
        rule = mchp.Rule(
            "set", lambda _: mchp.Prices([[100.0]], sets=mchp.OpportunitySets(**tables))
        )
        return mchp.price(n, rule).best_profit.sel(participant=plant).item()

    assert best(dispatch_max=80) == pytest.approx(80 * 70 - 300)
    assert best(dispatch_max=60) == pytest.approx(40 * 50 - 300)
    assert best(status_max=0) == pytest.approx(0)


def test_a_witness_may_make_up_the_volume_in_another_way():
    n = market([70])
    n.add("Bus", "remote")
    n.add("Link", "weak", bus0="remote", bus1="grid", p_nom=5)
    n.add(
        "Generator",
        ["cheap", "dear"],
        bus=["remote", "grid"],
        p_nom=30,
        marginal_cost=[20, 40],
        participant="firm",
    )
    could = mchp.opportunities(n, "firm")
    assert could.test(30).possible and could.test(36).possible is False


def test_a_study_carries_its_components_from_day_to_day():
    n = with_combined_cycle(with_pumped_storage(market([20, 20, 90, 90])))
    whole = mchp.price(n, HULL)
    study = mchp.study(n, 2, lookahead=2, rules=[HULL, MODIFIED], workers=0)
    assert study.total_cost.sum().item() == pytest.approx(whole.total_cost.item())
    assert study.component_state_of_charge.sel(component="Store:lake")[1] > 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"participant": ["a", "b"]}, "their participants differ"),
        ({"committable": False}, "exclusive_group is for block orders"),
        ({"order": "block"}, "not committable"),
        ({"participant": "", "participnt": "plant"}, "Did you mean 'participant'"),
    ],
)
def test_a_wrong_group_gets_a_clear_error(change, message):
    n = with_combined_cycle(market([50]))
    for attribute, value in change.items():
        n.generators.loc[["1x1", "2x1"], attribute] = value
    with pytest.raises(mchp.InputError, match=message):
        mchp.price(n)


def test_unitcommitment_jls_ban_on_charging_while_discharging(tmp_path):
    """Paid to take power, a full store burns some by cycling, unless that is banned."""
    storage = {"Bus": "b", "Maximum level (MWh)": 10, "Initial level (MWh)": 10}
    for way in ("charge", "discharge"):
        storage |= {f"Maximum {way} rate (MW)": 20, f"{way.title()} cost ($/MW)": 0}
        storage[f"{way.title()} efficiency"] = 0.5
    wind = {"Bus": "b", "Type": "Profiled", "Maximum power (MW)": 100, "Cost ($/MW)": -10}
    costs = []
    for allowed in (True, False):
        storage["Allow simultaneous charging and discharging"] = allowed
        case = {"Parameters": {"Version": "0.4", "Time horizon (h)": 1}}
        case |= {"Buses": {"b": {"Load (MW)": 5}}, "Generators": {"w": wind}}
        (path := tmp_path / "case.json").write_text(
            json.dumps(case | {"Storage units": {"s": storage}})
        )
        costs.append(mchp.price(mchp.read(path), HULL).total_cost.item())
    assert costs == pytest.approx([-200, -50])


def test_a_users_own_ranking_named_order_is_only_unused(tmp_path):
    n = market([70])
    n.generators["order"] = [1, 2]
    n.export_to_csv_folder(tmp_path)
    for each in (n, mchp.read(tmp_path)):
        assert "does not use: Generator 'order'" in mchp.price(each, MARGINAL).attrs["notices"]


@pytest.mark.slow
def test_the_plugins_rules_take_such_participants(own_plugins):
    for path in ROOT.glob("plugins/*/mchp_*.py"):
        registry.load_file(path)
    n = with_combined_cycle(with_pumped_storage(market([30, 50, 75, 100])))
    rules = [HULL, "elmp", "aic", "min_make_whole", "european"]
    result = mchp.price(n, rules, units="fast_start")
    assert (result.total_uplift[1:4] >= result.total_uplift[0] - 1e-6).all()
    assert result.make_whole.sel(rule="aic", participant="Participant:plant") < 0.5
    assert failed(n, result) == []
