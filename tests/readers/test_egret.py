"""Egret's JSON: a sample worked by hand, and the values that Egret's own tests expect."""

import json

import numpy as np
import pytest
from helpers import HULL, ROOT, cost, shared

import mchp_pypsa as mchp

SAMPLE = ROOT / "tests/data/samples/egret_hours.json"
# The interface holds coal to 70 MW in the second hour, and its ramp holds its reserve to 20 MW.
USUAL = (50 + 70) * 20 + 30 * 50 + 100 + (10 + 20) * 1 + 10 * 3
BATTERY = {"bus": "east", "energy_capacity": 20, "max_charge_rate": 10, "max_discharge_rate": 10}


def series(*values):
    return {"data_type": "time_series", "values": list(values)}


@pytest.fixture
def changed(tmp_path):
    """Writes the sample with more in it, by the path of each place, as in `generator/coal`."""

    def written(changes):
        case = json.loads(SAMPLE.read_text())
        for path, fields in changes.items():
            place = case if path == "system" else case["elements"]
            for step in path.split("/"):
                place = place.setdefault(step, {})
            place |= fields
        (tmp_path / "case.json").write_text(json.dumps(case))
        return tmp_path / "case.json"

    return written


@pytest.mark.parametrize(
    ("changes", "more"),
    [
        ({}, 0),
        ({"interface/export": {"violation_penalty": 4}}, -20 * (50 - 20 - 4) + 10 * (3 - 1)),
        ({"branch/tie": {"rating_long_term": 60}}, 10 * (50 - 20)),
        ({"storage/cells": BATTERY}, -10 * (50 - 20)),
        ({"load/shop": {"bus": "west", "p_load": 5, "p_price": series(26, 19)}}, -5 * (26 - 20)),
        (
            {
                "generator/paper": {
                    "generator_type": "virtual",
                    "bus": "east",
                    "p_max": 5,
                    "p_cost": 45,
                }
            },
            -5 * (50 - 45),
        ),
        ({"generator/gas": {"fixed_commitment": 1}}, 10 * (50 - 20)),
        ({"generator/gas": {"in_service": False}}, 30 * (2000 - 50) - 100 + 10 * (2000 / 5 - 3)),
        ({"generator/coal": {"spinning_capacity": 15}}, 5 * (3 - 1)),
        (
            {
                "zone/z": {"spinning_reserve_requirement": series(0, 18)},
                "generator/gas": {"zone": "z"},
            },
            8 * (3 - 1),
        ),
        (
            {
                "system": {"non_spinning_reserve_requirement": series(7, 0)},
                "generator/gas": {
                    "fast_start": True,
                    "non_spinning_capacity": 20,
                    "non_spinning_cost": 0.5,
                },
            },
            7 * 0.5,
        ),
        (
            {
                "security_constraint/cap": {
                    "security_constraint_type": "pg",
                    "coefs": {"values": {"generator": {"coal": 2}}},
                    "upper_bound": 130,
                }
            },
            5 * (50 - 20),
        ),
    ],
)
def test_what_a_field_does_to_the_least_cost(changed, changes, more):
    assert cost(changed(changes)) == USUAL + more


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"fuel_supply/pipe": {"fuel_supply_type": "instantaneous"}}, "fuel_supply"),
        ({"generator/coal": {"aux_fuel_capable": True}}, "aux_fuel_capable"),
        ({"generator/gas": {"startup_curve": [5, 2]}}, "startup_curve"),
        ({"branch/tie": {"planned_outage": series(False, True)}}, "planned_outage"),
        ({"generator/gas": {"in_service": series(False, True)}}, "in_service"),
    ],
)
def test_what_is_left_out_is_refused_by_name(changed, changes, name):
    with pytest.raises(mchp.InputError, match=name):
        mchp.read(changed(changes))
    with pytest.warns(mchp.MarketWarning):
        assert cost(mchp.read(changed(changes), ignore=[name])) == USUAL


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"generator/gas": {"bus": "north"}}, "gas.*unknown bus 'north'"),
        ({"load/town": {"p_load": series(1, 2, 3)}}, "town.*each of the 2 time_keys"),
        ({"interface/export": {"lines": ["tei"]}}, "export.*unknown branch 'tei'"),
        ({"generator/gas": {"spining_capacity": 2}}, "spining_capacity"),
    ],
)
def test_a_mistake_is_named_with_its_file(changed, changes, words):
    with pytest.raises(mchp.InputError, match=rf"(?s)case\.json.*{words}"):
        mchp.read(changed(changes))


def known(name):
    return mchp.read(shared(f"data/egret/{name}.json"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "hull"),
    [
        ("tiny_uc_9", 52_800.00, 52_800.00),
        ("tiny_uc_tc_3", 486_110.33, 486_092.48),
        ("tiny_uc_tc_4", 486_110.33, 486_092.48),
        ("tiny_uc_tc_5", 490_366.25, 488_694.95),
        ("tiny_uc_tc_6", 490_013.77, 488_694.58),
        ("tiny_uc_tc_9", -1_029_524.01, -1_030_274.71),
        ("tiny_uc_tc_10", -1_568_449.66, -1_569_144.17),
        ("tiny_uc_tc_11", -1_598_922.91, -1_599_664.59),
    ],
)
def test_known_costs_and_dual_values(name, least, hull):
    result = mchp.price(known(name), HULL, mip_gap=0)
    np.testing.assert_allclose([result.total_cost, result.dual_value[0]], [least, hull], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hull"),
    [
        ("rts-2020-07-06", 2_066_627.62),
        ("rts-2020-01-27", 619_351.48),
        ("rts-2020-07-06-offers", 2_201_988.86),
        # Egret's tests expect 4,195,062.03 of its "convex hull" model, which is a relaxation of
        # the hull. This is the Lagrangian of Egret's own MILP at our prices.
        ("test_case_1", 4_199_937.98),
    ],
)
def test_known_dual_values(name, hull):
    result = mchp.price(known(name), HULL, clear=False)
    assert result.converged.item()
    assert result.dual_value.item() == pytest.approx(hull, abs=0.01)


@pytest.mark.parametrize(
    "taker",
    [
        {"generator/pump": {"generator_type": "virtual", "bus": "isle", "p_min": -5, "p_max": -5}},
        {"storage/cells": BATTERY | {"bus": "isle", "end_state_of_charge": 1}},
    ],
    ids=["generator", "storage"],
)
def test_what_a_unit_must_take_may_be_shed_and_no_load_is_spared_for_it(changed, taker):
    usual, result = (
        mchp.price(mchp.read(changed(more)), "marginal") for more in ({}, {"bus/isle": {}} | taker)
    )
    assert result.total_cost.item() == pytest.approx(usual.total_cost.item() + 10 * 2000)
    assert result.withdrawal.sel(payer="Load:town").values.tolist() == [50, 100]


def test_a_case_without_times_is_a_dc_opf(tmp_path):
    """Every unit is on. Coal's marginal cost is 10 + 0.2 p, up to the 90 MW of the line."""
    case = json.loads(SAMPLE.read_text())
    case["system"] = {"baseMVA": 100}
    case["elements"] |= {"interface": {}, "load": {"town": {"bus": "east", "p_load": 120}}}
    coal = case["elements"]["generator"]["coal"]
    coal["p_cost"] |= {"cost_curve_type": "polynomial", "values": {"0": 7, "1": 10, "2": 0.1}}
    (path := tmp_path / "opf.json").write_text(json.dumps(case))
    with pytest.raises(mchp.InputError, match="the commitment in a case without time_keys"):
        mchp.read(path)
    result = mchp.price(mchp.read(path, ignore=["commitment"]), "marginal")
    assert result.total_cost.item() == pytest.approx(7 + 900 + 810 + 30 * 50)
    assert result.price.values.ravel() == pytest.approx([28, 50], abs=0.01)
