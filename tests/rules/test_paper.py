"""The paper's examples, built here from its tables, and the shared markets with known answers."""

import json

import numpy as np
import pypsa
import pytest
from helpers import HULL, MODIFIED, SHARED, assert_consistent, bid, one_bus, unit

import mchp_pypsa as mchp
from mchp_pypsa.formulation.network.fingerprint import fingerprint


def example_8():
    n = pypsa.Network()
    n.set_snapshots([0])
    n.add("Bus", ["node 1", "node 2"])
    n.add("Generator", "producer 1", bus="node 1", **unit(200, 15, 20, least=100))
    n.add("Generator", "producer 2", bus="node 2", **unit(200, 10, least=150))
    n.add("Load", "load", bus="node 1", p_set=150)
    n.add("Line", "line", bus0="node 1", bus1="node 2", x=0.1, s_nom=100)
    return n


def example_9():
    ramps = {f"ramp_limit_{way}": 0.5 for way in ("up", "down", "start_up", "shut_down")}
    producer = unit(100, 20, least=20, stand_by_cost=80, up_time_before=1, p_init=50, **ramps)
    return one_bus(2, [80, 10], producer=producer, consumer=bid(30, 10, p_max_pu=[0, 1]))


def pair(kind, first, second):
    return {f"{kind} 1": first, f"{kind} 2": second}


BLOCK = unit(250, 20, 50, least=250)
BLOCK_BID = bid(200, 80, committable=True, p_min_pu=1, up_time_before=0)
DEAR = unit(160, 30, 15, least=80)

# The network, then the prices and total uplift under the convex hull and the modified rule.
EXAMPLES = {
    1: (lambda: one_bus(producer=unit(100, 20, 1000), consumer=bid(40, 40)), 30, 400, 40, 0),
    3: (
        lambda: one_bus(1, 200, **pair("producer", unit(160, 20, least=80), DEAR)),
        30.09375,
        411.25,
        30.125,
        5,
    ),
    4: (
        lambda: one_bus(1, 200, **pair("producer", unit(160, 20), DEAR)),
        30.09375,
        411.25,
        30.09375,
        7.5,
    ),
    5: (
        lambda: one_bus(producer=BLOCK, **pair("consumer", bid(100, 100), bid(300, 15))),
        20.2,
        780,
        20.2,
        780,
    ),
    6: (
        lambda: one_bus(**pair("producer", *[unit(80, 40, 510)] * 2), consumer=bid(100, 50)),
        46.375,
        72.5,
        46.375,
        0,
    ),
    7: (
        lambda: one_bus(producer=BLOCK, **pair("consumer", bid(100, 100), BLOCK_BID)),
        80,
        1000,
        80,
        0,
    ),
    8: (example_8, [15.1, 10], 515, [15 + 20 / 150] * 2, 0),
    9: (example_9, [31.6, 10], 32, [30, 10], 0),
}


@pytest.mark.parametrize("number", EXAMPLES)
def test_example(number):
    build, hull_price, hull_uplift, modified_price, modified_uplift = EXAMPLES[number]
    result = mchp.price(n := build())
    assert_consistent(result)
    assert result.converged.all()
    np.testing.assert_allclose(result.price.sel(rule=HULL).values.ravel(), hull_price, atol=1e-3)
    np.testing.assert_allclose(
        result.price.sel(rule=MODIFIED).values.ravel(), modified_price, atol=1e-3
    )
    np.testing.assert_allclose(result.total_uplift[1:], [hull_uplift, modified_uplift], atol=0.01)
    assert fingerprint(mchp.read(f"borokhov-{number}")) == fingerprint(n)


@pytest.mark.parametrize(
    ("a", "w", "d", "g"), [(20, 100, 100, 200), (5, 40, 60, 61), (70, 9000, 800, 1500)]
)
def test_example_2_matches_its_closed_form(a, w, d, g):
    result = mchp.price(
        one_bus(producer=unit(g, a, w), consumer=bid(d, 2 * a, marginal_cost_quadratic=a / d))
    )
    assert_consistent(result)
    assert result.converged.all()
    np.testing.assert_allclose(result.dispatch, d / 2, atol=1e-3)
    np.testing.assert_allclose(result.price.squeeze(), [a, a + w / g, a + 2 * w / d], atol=1e-3)
    hull = w * (1 - d / (2 * g) + w * d / (4 * a * g**2))
    np.testing.assert_allclose(result.total_uplift[1:], [hull, w**2 / (a * d)], atol=0.01)
    np.testing.assert_allclose(result.uplift.sel(rule=MODIFIED), [0, w**2 / (a * d)], atol=0.01)


def test_example_9_prints_the_prices_of_volume_limits():
    result = mchp.price(example_9(), MODIFIED, sets="limits")
    np.testing.assert_allclose(result.price.squeeze(), [32 + 2 / 3, 10], atol=1e-3)


def test_example_4_when_the_convex_producer_keeps_its_own_set():
    result = mchp.price(EXAMPLES[4][0](), MODIFIED, keep_own_sets=["producer 1"])
    np.testing.assert_allclose(result.uplift.squeeze(), [403.75, 7.5], atol=0.01)


def test_the_three_rules_differ_on_the_day_long_example():
    result = mchp.price(mchp.read("harbour-day"))
    assert_consistent(result)
    assert result.converged.all()
    assert (np.diff(result.total_uplift) < -1000).all()
    assert (abs(result.price.diff("rule")).max(("snapshot", "bus")) > 1).all()


def shared_market(market):
    n = pypsa.Network()
    n.set_snapshots(range(market["snapshots"]))
    for kind in ("Bus", "Line", "Generator", "Load"):
        for name, given in market["components"].get(kind, {}).items():
            attributes = {key: value for key, value in given.items() if key != "steps"}
            if "steps" in given:
                widths, costs = np.transpose(given["steps"])
                attributes["marginal_cost"] = {
                    0.0: 0.0,
                    **dict(zip(widths.cumsum() / given["p_nom"], costs)),
                }
            n.add(kind, name, **attributes)
    return n


@pytest.mark.parametrize("path", sorted(SHARED.glob("cases/*.json")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_shared_case(path):
    case = json.loads(path.read_text())
    n, expected = shared_market(case["market"]), case["expected"]
    ranged = "price" in expected[HULL]
    result = mchp.price(n, price_ranges=ranged)
    assert_consistent(result)
    assert float(result.total_cost) == pytest.approx(expected["total_cost"], abs=0.01)
    found = {rule: result.sel(rule=rule) for rule in (HULL, MODIFIED)}
    if (limits := f"{MODIFIED}, sets=limits") in expected:
        found[limits] = mchp.price(n, MODIFIED, sets="limits", price_ranges=True).isel(rule=0)
    for rule, ours in found.items():
        assert ours.converged
        assert float(ours.total_uplift) == pytest.approx(expected[rule]["total_uplift"], abs=0.01)
        for bus, ranges in expected[rule].get("price", {}).items():
            least, most = np.array(ranges, float).T
            at = ours.sel(bus=bus)
            np.testing.assert_allclose(at.price_min, np.nan_to_num(least, nan=-np.inf), atol=1e-3)
            np.testing.assert_allclose(at.price_max, np.nan_to_num(most, nan=np.inf), atol=1e-3)
            assert ((at.price_min <= at.price) & (at.price <= at.price_max)).all()
