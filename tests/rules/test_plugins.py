"""The plugin interface, and the rules in `plugins/`."""

import ast
import json
from importlib.metadata import EntryPoint

import numpy as np
import pytest
from helpers import HULL, MARGINAL, ROOT, bid, one_bus, unit
from markets import random_market

import mchp_pypsa as mchp
from mchp_pypsa.plugin import registry
from mchp_pypsa.testing import check_rule

SOURCES = sorted(ROOT.glob("plugins/*/mchp_*.py"))
RULES = ["aic", "elmp", "min_make_whole", "capped"]

pytestmark = pytest.mark.usefixtures("own_plugins")


@pytest.fixture
def plugins():
    for path in SOURCES:
        registry.load_file(path)


def flat(market, *, level=25.0):
    return np.full((len(market.snapshots), len(market.buses)), level)


def test_a_function_becomes_a_rule_with_its_options():
    mchp.register(flat)
    mchp.register(flat)  # a notebook cell, run again
    result = mchp.price(mchp.read("borokhov-3"), "flat", level="31")
    assert result.price.item() == pytest.approx(31)
    assert result.uplift.values[0] == pytest.approx([40 * 11, 80])
    assert json.loads(result.options)["rules"] == {"flat": {"level": 31}}


def test_a_rule_with_its_own_sets():
    def within_reach(market):
        return market.minimise_uplift(
            mchp.OpportunitySets(dispatch_max=0 * market.dispatch + 120.001)
        )

    result = mchp.price(mchp.read("borokhov-3"), [mchp.Rule("reach", within_reach)])
    assert (result.price.item(), result.total_uplift.item()) == pytest.approx((30.125, 5), abs=0.02)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda market: 1 / 0, "ZeroDivisionError"),
        (lambda market: flat(market, level=np.nan), "is NaN"),
        (lambda market: np.ones(3), r"shape \(1, 1\)"),
        (lambda market: None, "shape"),
    ],
)
def test_a_failing_rule_is_named_and_costs_the_others_nothing(answer, message):
    with pytest.raises(mchp.PluginError, match=f"The rule 'bad' failed.*{message}") as raised:
        mchp.price(mchp.read("borokhov-3"), [mchp.Rule("bad", answer), HULL])
    assert raised.value.result.total_uplift.sel(rule=HULL) == pytest.approx(411.25)


def test_a_name_cannot_be_taken_twice():
    with pytest.raises(mchp.PluginError, match="'marginal' is claimed by both"):
        mchp.register(flat, "marginal")
    assert registry.rules().problems == []


def test_an_installed_plugin_that_fails_to_import(monkeypatch):
    monkeypatch.setattr(
        registry, "entry_points", lambda group: [EntryPoint("broken", "no_such_module", group)]
    )
    registry.manager.cache_clear()
    assert "plugin 'broken' failed to load" in mchp.price(mchp.read("borokhov-3"), HULL).notices
    with pytest.raises(mchp.PluginError, match="no_such_module"):
        mchp.price(mchp.read("borokhov-3"), "its_rule")


def test_a_reader_registers_through_the_same_hook(tmp_path):
    def read(path, *, load: float = 1):
        return one_bus(1, load, plant=unit(float(path.read_text()), 10))

    mchp.register(mchp.Reader("size", lambda path: path.suffix == ".size", read))
    (tmp_path / "plant.size").write_text("40")
    n = mchp.read(tmp_path / "plant.size", load="7")
    assert (n.generators.p_nom.item(), n.loads.p_set.item()) == (40, 7)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_plugins_use_only_the_public_interface(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("mchp_pypsa")
        elif isinstance(node, ast.Import):
            assert not any(each.name.startswith("mchp_pypsa.") for each in node.names)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or getattr(node.value, "id", "") == "self"
            assert getattr(node.value, "id", "") != "mchp" or node.attr in mchp.__all__


@pytest.mark.slow
def test_every_rule_conforms(plugins):
    check_rule(MARGINAL, HULL, "modified_convex_hull", *RULES)


def test_a_broken_rule_does_not_conform():
    rng = np.random.default_rng(0)
    with pytest.raises(
        AssertionError, match=r"(?s)other prices when run again.*in a convex market"
    ):
        check_rule(lambda market: flat(market, level=rng.uniform(1, 9)), networks=["pjm-5-bus"])
    with pytest.raises(AssertionError, match="NaN"):
        check_rule(lambda market: flat(market, level=np.nan), networks=["borokhov-1"])


def test_each_plugin_on_a_case_worked_by_hand(plugins):
    """The peaker runs at its minimum of 40 MW, at a cost of 40·50 + 600."""
    slow = unit(100, 10, 300, min_up_time=4)
    n = one_bus(1, 120, slow=slow, peaker=unit(100, 50, 600, least=40))
    result = mchp.price(n, [MARGINAL, *RULES], cap=52)
    np.testing.assert_allclose(
        result.price.squeeze(), [10, 50 + 600 / 40, 50 + 600 / 100, 65, 52], atol=1e-3
    )
    np.testing.assert_allclose(result.make_whole.sel(rule=["aic", "min_make_whole"]), 0, atol=0.05)
    n.loads.p_set = 60
    prices = [mchp.price(n, "elmp", units=units).price.item() for units in ("all", "fast_start")]
    assert prices == pytest.approx([13, 10])


def test_min_make_whole_weighs_a_consumers_loss_against_a_producers(plugins):
    """The block needs 20.2, and the price loses the low bid 150 MWh for every 250 it gains."""
    n = one_bus(block=unit(250, 20, 50, least=250), high=bid(100, 100), low=bid(300, 15))
    assert mchp.price(n, "min_make_whole").make_whole.sum() == pytest.approx(780)


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.slow
def test_elmp_is_the_convex_hull_without_ramps(plugins, seed):
    n = random_market(seed, 5, 3, 5, 2)
    ramped = mchp.price(n, [HULL, *RULES], value_of_lost_load=500)
    assert (ramped.total_uplift >= ramped.total_uplift[0] - 1e-6).all()
    n.generators[n.generators.filter(like="ramp_limit").columns] = np.nan
    hull, elmp = mchp.price(n, [HULL, "elmp"], value_of_lost_load=500).total_uplift
    assert float(elmp) == pytest.approx(float(hull), abs=1e-5)


def test_a_plant_may_be_written_as_a_link(plugins):
    n = one_bus(1, 40)
    n.add("Bus", "fuel")
    n.add("Generator", "well", bus="fuel", p_nom=900, marginal_cost=15)
    starting = {"committable": True, "start_up_cost": 600, "up_time_before": 0}
    n.add("Link", "plant", bus0="fuel", bus1="node", p_nom=120, **starting)
    prices = mchp.price(n, ["aic", "elmp"], units="fast_start").price.sel(bus="node")
    assert prices.values.ravel() == pytest.approx([15 + 600 / 40, 15 + 600 / 120], abs=0.01)


def test_plugins_have_price_ranges_unless_they_change_the_prices(plugins):
    """The cheap unit is full, so any price between the two average costs will do."""
    n = one_bus(1, 100, cheap=unit(100, 10, 200), dear=unit(50, 30, 100))
    result = mchp.price(n, ["elmp", "aic", "capped"], price_ranges=True, cap=11).squeeze()
    np.testing.assert_allclose(result.price_min, [12, 12, np.nan], atol=1e-3)
    np.testing.assert_allclose(result.price_max, [32, np.inf, np.nan], atol=1e-3)


def test_a_plugin_brings_the_bound_and_proof_of_the_dual_solver():
    def within(market):
        return market.minimise_uplift(mchp.OpportunitySets(dispatch_max=market.dispatch * 0 + 130))

    n = mchp.read("borokhov-3")
    rules = [
        HULL,
        mchp.Rule("mine", lambda market: market.minimise_uplift()),
        mchp.Rule("within", within),
    ]
    result = mchp.price(n, rules)
    assert set(result.mix_rule.values) == {HULL, "mine", "within"}
    assert all(check.passed for check in mchp.verify(n, result))
    result["total_uplift_lower_bound"][1] += 1
    assert not all(check.passed for check in mchp.verify(n, result))
