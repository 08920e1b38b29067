"""Mistakes in a network, and markets that cannot clear."""

import numpy as np
import pytest
from feature_networks import base
from helpers import HULL, one_bus, unit

import mchp_pypsa as mchp
from mchp_pypsa.checks import check

ERRORS = [
    ("Generator", "coal", {"marginal_cost": np.nan}, "marginal_cost is NaN"),
    ("Generator", "gas", {"start_up_cost": np.inf}, "start_up_cost is infinite"),
    ("Generator", "peaker", {"p_min_pu": 1.5}, "p_min_pu is above the maximum"),
    ("Load", "town", {"bus": "nowhere"}, "unknown bus 'nowhere'"),
    ("Generator", "gas", {"shutdown_cost": 5.0}, "Did you mean 'shut_down_cost'"),
    ("Generator", "gas", {"ramp_up_limit": 0.5}, "Did you mean 'ramp_limit_up'"),
    ("Generator", "gas", {"start_up_lag_2": 4}, "needs both"),
    ("Generator", "coal", {"shut_down_cost": -1.0}, "shut_down_cost is negative"),
]


def test_all_problems_are_reported_at_once():
    n = base(convex=False)
    for kind, name, changes, _ in ERRORS:
        for attribute, value in changes.items():
            n.c[kind].static.loc[name, attribute] = value
    with pytest.raises(mchp.InputError) as raised:
        mchp.price(n)
    lines = str(raised.value).splitlines()[1:]
    assert len(lines) == len(ERRORS)
    for kind, name, _, cause in ERRORS:
        assert any(f"{kind} '{name}'" in line and cause in line for line in lines), cause


def test_a_sound_network_has_no_findings():
    found = check(base(convex=False))
    assert (found.errors, found.warnings) == ([], [])


def test_repeated_names_and_gaps_in_series():
    n = base(convex=True)
    n.loads_t.p_set.iloc[1] = np.nan
    assert check(n).errors == ["Load 'town' (first at snapshot number 1): p_set is NaN."]
    n.generators = n.generators.rename({"gas": "coal"})
    assert check(n).errors == ["Generator 'coal': the name is repeated."]


def test_commitment_data_on_a_unit_that_is_not_committable():
    n = one_bus(1, 5, plant={"p_nom": 10, "marginal_cost": 1, "start_up_cost": 9})
    with pytest.warns(mchp.MarketWarning, match="'plant': start_up_cost has no effect"):
        assert "committable is not set" in mchp.price(n).notices


def test_ramp_floors_are_priced_as_pypsa_clears_them():
    plant = unit(100, 10, ramp_limit_up=0.3, ramp_limit_down=0.3)
    n = one_bus(1, 20, plant=plant, dear={"p_nom": 100, "marginal_cost": 50})
    with pytest.warns(mchp.MarketWarning, match="'plant'.*floor"):
        np.testing.assert_allclose(mchp.price(n, HULL).dispatch, [[0, 20]])
    n.generators["ramp_floors"] = False
    np.testing.assert_allclose(mchp.price(n, HULL).dispatch, [[20, 0]])


def test_an_infeasible_market_names_buses_snapshots_and_megawatts():
    n = one_bus(2, [130, 15], plant=unit(100, 10, least=40, must_run=True))
    for clear in (True, False):
        with pytest.raises(mchp.InfeasibleError) as raised:
            mchp.price(n, clear=clear)
        assert "bus 'node' 30 MW short at snapshot 0" in str(raised.value)
        assert "bus 'node' 25 MW in excess at snapshot 1" in str(raised.value)


def test_a_load_that_nothing_can_reach():
    n = one_bus(1, 5, plant=unit(100, 10))
    n.add("Bus", "remote")
    n.add("Load", "village", bus="remote", p_set=7)
    with pytest.raises(mchp.InfeasibleError, match="bus 'remote' 7 MW short"):
        mchp.price(n)


def test_a_unit_with_no_schedule_is_named():
    plant = unit(100, 10, least=50, must_run=True, ramp_limit_start_up=0.2)
    with pytest.raises(mchp.InfeasibleError, match="Generator:plant"):
        mchp.price(one_bus(1, 60, plant=plant))


def test_a_value_of_lost_load_prices_scarcity():
    result = mchp.price(one_bus(2, [130, 50], plant=unit(100, 10)), value_of_lost_load=3000)
    np.testing.assert_allclose(result.price.squeeze(), [[3000, 10]] * 3)
    np.testing.assert_allclose(
        result.dispatch.sel(participant="Generator:lost load at node"), [30, 0]
    )
