"""UnitCommitment.jl's files, against its published problem definition."""

import itertools
import json

import numpy as np
import pytest
from helpers import MARGINAL, ROOT, cost, mostly_slow, shared
from scipy.optimize import linprog

import mchp_pypsa as mchp

SAMPLES = ROOT / "tests/data/samples"
BACKUP = {"Bus": "b", "Type": "Profiled", "Cost ($/MW)": 90, "Maximum power (MW)": 900}


def thermal(mw=(30, 120), money=(600, 2400), **fields):
    """By default it is off, and runs from 30 to 120 MW at 20."""
    curve = {"Production cost curve (MW)": mw, "Production cost curve ($)": money}
    return {"Bus": "b", "Initial status (h)": -4, "Initial power (MW)": 0} | curve | fields


@pytest.fixture
def case(tmp_path):
    def written(load, unit, version="0.4", **sections):
        parameters = {"Version": version, "Time horizon (h)": len(load)}
        content = {"Parameters": parameters, "Buses": {"b": {"Load (MW)": load}}}
        content["Generators"] = {"g": unit, "backup": BACKUP} | sections.pop("others", {})
        (tmp_path / "case.json").write_text(json.dumps(content | sections))
        return tmp_path / "case.json"

    return written


@pytest.mark.parametrize(
    ("load", "fields", "made"),
    [
        ([0, 120], {"Ramp up limit (MW)": 15}, 45),
        ([120, 0], {"Ramp down limit (MW)": 15}, 45),
        ([30, 120], {"Startup limit (MW)": 10}, 150),
        ([50, 50, 50], {"Commitment status": [None, False, True]}, 100),
    ],
)
def test_what_a_unit_can_make(case, load, fields, made):
    assert cost(case(load, thermal(**fields))) == 20 * made + 90 * (sum(load) - made)


def test_must_run_may_vary(case):
    dear = thermal(money=(3000, 12000), **{"Must run?": [False, True]})
    assert cost(case([50, 50], dear)) == 3000 + 70 * 90


def test_repairs_are_made_and_named(case):
    starts = {"Startup delays (h)": [1, 1, 9], "Startup costs ($)": [70, 50, 80]}
    with pytest.warns(mchp.MarketWarning) as caught:
        n = mchp.read(case([120], thermal((30, 60, 120), (600, 1500, 2100), **starts)))
    assert sum("Repaired" in str(each.message) for each in caught) == 2
    assert cost(n) == 70 + 600 + 90 * 30


def test_in_version_0_2_every_unit_offers_reserve(case):
    reserves = {"Spinning (MW)": [25]}
    assert cost(case([120], thermal(), "0.2", Reserves=reserves)) == 95 * 20 + 25 * 90
    unwilling = thermal(**{"Provides spinning reserves?": False})
    with pytest.raises(mchp.InputError, match="no generator has spinning_reserve"):
        cost(case([120], unwilling, "0.2", Reserves=reserves))


def test_buses_without_lines_are_one(case):
    assert (
        cost(case([0], thermal(), Buses={"b": {"Load (MW)": 0}, "far": {"Load (MW)": 40}})) == 800
    )


def by_the_definition(unit, load, reserve):
    """Every commitment, each with an LP in output above the minimum and reserve."""
    (least, most), (idle, full) = (unit[f"Production cost curve ({k})"] for k in ("MW", "$"))
    up, down, start, stop = (
        unit[f"{k} limit (MW)"] for k in ("Ramp up", "Ramp down", "Startup", "Shutdown")
    )
    was_on, before = unit["Initial status (h)"] > 0, unit["Initial power (MW)"]
    count, best = len(load), np.inf
    above, held = np.eye(2 * count).reshape(2, count, -1)
    for on in itertools.product((0, 1), repeat=count):
        if was_on and not on[0] and before > stop:
            continue
        rows = [
            (above[0] + held[0], before - least + up),
            (-above[0], down - before + least),
        ] * was_on
        for t in range(count):
            starts, stops = on[t] > (was_on, *on)[t], on[t] > (*on, 1)[t + 1]
            rows += [(above[t] + held[t], on[t] * (min(most, start if starts else most) - least))]
            rows += [(above[t], stop - least)] * stops
            rows += [(above[t], load[t] - least * on[t]), (-held[t], -reserve[t])]
            rows += [(above[t] + held[t] - above[t - 1], up), (above[t - 1] - above[t], down)] * (
                t > 0
            )
        saving = 90 - (full - idle) / (most - least)
        found = linprog(-saving * above.sum(0), *map(np.array, zip(*rows)))
        if found.success:
            best = min(best, found.fun + sum(on) * (idle - 90 * least) + 90 * sum(load))
    return best


@pytest.mark.parametrize("seed", mostly_slow(range(9), 4))
def test_ramps_limits_and_reserve_follow_the_definition(case, seed):
    rng = np.random.default_rng(seed)
    limits = {f"Ramp {way} limit (MW)": int(rng.integers(20, 90)) for way in ("up", "down")}
    limits |= {f"{k} limit (MW)": int(rng.integers(30, 130)) for k in ("Startup", "Shutdown")}
    if seed % 2:
        limits |= {"Initial status (h)": 3, "Initial power (MW)": int(rng.integers(30, 50))}
    unit = thermal(**limits, **{"Reserve eligibility": ["r"]})
    load = rng.choice([0, 45, 130, 130], 5)
    reserve = np.where(load > 0, rng.choice([0, 15], 5), 0).tolist()
    path = case(load.tolist(), unit, Reserves={"r": {"Type": "spinning", "Amount (MW)": reserve}})
    if (expected := by_the_definition(unit, load, reserve)) < np.inf:
        assert cost(path) == expected
    else:
        with pytest.raises(mchp.InfeasibleError):
            cost(path)


@pytest.mark.parametrize(
    ("number", "prices"), enumerate([[50, 50], [50, 60], [50, 70, 100], [50, 70, 90]], start=1)
)
def test_unit_commitment_jl_prices(number, prices):
    result = mchp.price(mchp.read(shared(f"data/ucjl/lmp_simple_test_{number}.json.gz")), MARGINAL)
    np.testing.assert_allclose(result.price.squeeze(), prices)


@pytest.mark.slow
def test_a_benchmark_has_its_known_dual_value():
    n = mchp.read(shared("data/ucjl/secure/case118.json.gz"))
    assert mchp.price(n, clear=False).dual_value.item() == pytest.approx(5_765_741.475, rel=1e-9)


def two_buses(tmp_path, minutes, parameters, line, reserves):
    """A unit at 20 a MW and step, behind a line of 60 MW, and 80 MW of load."""
    one = {"Time horizon (min)": minutes, "Time step (min)": minutes}
    ends = {"Source bus": "b", "Target bus": "far", "Susceptance (S)": 1}
    unit = {"Production cost curve (MW)": [0, 100], "Production cost curve ($)": [0, 2000]}
    unit |= {"Initial status (h)": 1, "Initial power (MW)": 50, "Reserve eligibility": ["r"]}
    case = {
        "Parameters": one | parameters,
        "Buses": {"b": {"Load (MW)": 0}, "far": {"Load (MW)": 80}},
        "Generators": {"g": {"Bus": "b", **unit}},
        "Transmission lines": {"l": {**ends, "Normal flow limit (MW)": 60, **line}},
        "Reserves": reserves,
    }
    (path := tmp_path / "case.json").write_text(json.dumps(case))
    return path


def spinning(mw, penalty=-1):
    return {"r": {"Type": "spinning", "Amount (MW)": mw, "Shortfall penalty ($/MW)": penalty}}


@pytest.mark.parametrize(
    ("minutes", "parameters", "line", "reserves", "expected"),
    [
        (60, {}, {}, spinning(5), 60 * 20 + 20 * 1000),
        (30, {"Power balance penalty ($/MW)": 6000}, {}, spinning(5), 80 * 20 + 20 * 5000),
        (30, {}, {"Flow limit penalty ($/MW)": 7}, spinning(50, 3), 80 * 20 + 20 * 7 + 30 * 3),
        (60, {}, {"Flow limit penalty ($/MW)": 7}, spinning(30), 70 * 20 + 10 * 7 + 10 * 1000),
        (60, {"Reserve shortfall penalty ($/MW)": 3}, {}, {"Spinning (MW)": 50}, 21200 + 10 * 3),
    ],
)
def test_penalties_are_per_step_and_have_defaults(
    tmp_path, minutes, parameters, line, reserves, expected
):
    assert cost(two_buses(tmp_path, minutes, parameters, line, reserves)) == expected


def test_a_negative_penalty_makes_a_limit_hard(tmp_path):
    hard, dear = {"Flow limit penalty ($/MW)": -1}, {"Power balance penalty ($/MW)": 9000}
    assert cost(two_buses(tmp_path, 60, dear, hard, spinning(5))) == 60 * 20 + 20 * 9000
    with pytest.raises(mchp.InfeasibleError):
        cost(two_buses(tmp_path, 60, {"Power balance penalty ($/MW)": -1}, hard, spinning(5)))


def test_unit_commitment_jl_costs_are_per_step():
    result = mchp.price(mchp.read(SAMPLES / "half_hours.json"), MARGINAL)
    np.testing.assert_allclose(result.dispatch.sel(participant="Generator:g"), [25, 40])
    assert float(result.total_cost) == pytest.approx(30 + 250 + 400 - 2 * 5 * 12 + 5 * 1)
    np.testing.assert_allclose(result.price.sel(bus="b")[0, 0], 20)


def reserve(mw, kind="Spinning", **fields):
    return {"Type": kind, "Amount (MW)": mw, "Shortfall penalty ($/MW)": 1000} | fields


@pytest.mark.parametrize(("parent", "held"), [({}, 10 + 25), ({"Parent": "slow"}, 25)])
def test_several_reserves_share_a_units_room(case, parent, held):
    reserves = {"fast": reserve(10, **parent), "slow": reserve(25)}
    unit = thermal(**{"Reserve eligibility": list(reserves)})
    assert cost(case([120], unit, Reserves=reserves)) == 20 * (120 - held) + 90 * held


def test_non_spinning_reserve_is_held_while_off_and_within_a_capacity(case):
    fields = {"Reserve eligibility": ["off"], "Non-spinning reserve capacity (MW)": 8}
    path = case([40], thermal(**fields), Reserves={"off": reserve(10, "Non-spinning")})
    assert cost(path) == 40 * 90 + 2 * 1000


def test_an_interface_with_its_penalty(case):
    buses = {"b": {"Load (MW)": 0}, "c": {"Load (MW)": 100}}
    line = {"Source bus": "b", "Target bus": "c", "Susceptance (S)": 10}
    limit = {"Branches": {"l": -1}, "Net flow lower limit (MW)": -70}
    sections = {"Buses": buses, "Transmission lines": {"l": line}}
    sections["Interfaces"] = {"cut": limit | {"Flow limit penalty ($/MW)": 7}}
    assert cost(case([0], thermal(), **sections)) == 100 * 20 + 30 * 7


def test_the_non_spinning_capacity_bounds_each_product_by_itself(case):
    reserves = {name: reserve(10, "Non-spinning") for name in ("ten", "thirty")}

    def with_capacity(mw):
        fields = {"Reserve eligibility": list(reserves), "Non-spinning reserve capacity (MW)": mw}
        return case([40], thermal(**fields), Reserves=reserves)

    assert cost(with_capacity(12)) == 40 * 90
    with pytest.raises(mchp.InputError, match="may come to more than the maximum output, of 'g'"):
        mchp.read(with_capacity(70))


def test_each_table_has_its_own_names(case):
    sections = {
        "Price-sensitive loads": {"g": {"Bus": "b", "Demand (MW)": 10, "Revenue ($/MW)": 50}},
        "Virtual transactions": {
            "g": {"Type": "INC", "Bus": "b", "Maximum quantity (MW)": 5, "Offer price ($/MW)": 1}
        },
    }
    assert cost(case([40], thermal(), **sections)) == 45 * 20 + 5 * 1 - 10 * 50
