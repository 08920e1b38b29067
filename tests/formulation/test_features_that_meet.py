"""Markets in which features meet, each with its value by hand. `mixtures` has many more."""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest
from helpers import HULL, MARGINAL, MODIFIED, bid, cost, mostly_slow, one_bus, shared, unit
from markets import belgian_day
from run import BELGIAN_DUAL_VALUES

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.report.page import write_page
from mchp_pypsa.settlement.result_files import write_result
from mchp_pypsa.solve.clearing.incumbent import Incumbent
from mchp_pypsa.studies import scenarios

CHEAP = {"p_nom": 100, "marginal_cost": 10}


def daily_costs(n, horizon=1, **options):
    return mchp.study(n, horizon, rules=HULL, workers=0, **options).total_cost.values.tolist()


def two_buses(snapshots=1, **bus):
    n = pypsa.Network()
    n.set_snapshots(snapshots if np.ndim(snapshots) else range(snapshots))
    n.add("Bus", ["a", "b"], **bus)
    n.add("Load", "town", bus="b", p_set=200)
    n.add("Generator", ["g", "h"], bus=["a", "b"], p_nom=300, marginal_cost=[10, 50])
    return n


@pytest.mark.parametrize(("carrier", "sold"), [("electricity", 100), ("DC", 100), ("AC", 200)])
def test_outage_factors_divide_flows_as_the_carrier_does(carrier, sold):
    n = two_buses(carrier=carrier)
    n.add("Line", ["1", "2", "3"], bus0="a", bus1="b", r=1, x=[1, 10, 1], s_nom=[500, 50, 500])
    assert cost(n, branch_outages=["1"]) == 10 * sold + 50 * (200 - sold)


@pytest.mark.parametrize(("seed", "lines"), mostly_slow([(1, 100), (1, 99), (2, 130), (3, 100)]))
def test_every_rule_has_the_same_ranges_in_a_convex_market(seed, lines):
    rng, n, buses = np.random.default_rng(seed), pypsa.Network(), np.arange(40).astype(str)
    start = np.r_[np.arange(40), rng.integers(40, size=lines - 40)]
    end = (start + np.r_[[1] * 40, rng.integers(2, 39, lines - 40)]) % 40
    design = {"x": rng.choice([0.05, 0.1, 0.3], lines), "s_nom": rng.choice([10, 20, 100], lines)}
    n.add("Bus", buses)
    n.add("Line", range(lines), bus0=buses[start], bus1=buses[end], **design)
    n.add("Load", buses[::4], bus=buses[::4], p_set=30, value_of_lost_load=1000.0)
    n.add(
        "Generator", buses[1::4], bus=buses[1::4], p_nom=60, marginal_cost=rng.integers(5, 90, 10)
    )
    result = mchp.price(n, price_ranges={"bus": buses[:4]}).sel(bus=buses[:4])
    for end in (result.price_min, result.price_max):
        np.testing.assert_allclose(end.sel(rule=[HULL, MODIFIED]), end[[0, 0]], atol=1e-3)
        assert np.isfinite(end).all()


def test_a_rejected_order_sells_no_reserve():
    order = {
        "order": "complex",
        "min_ratio": 0.5,
        "acceptance_cost": 1000,
        "spinning_reserve": True,
    }
    n = one_bus(1, 40, plant=CHEAP, order={"p_nom": 50, "marginal_cost": 12, **order})
    n.loads[["reserve_requirement", "reserve_shortfall_cost"]] = 20.0, 100.0
    assert cost(n) == 1000 + 25 * 12 + 15 * 10
    assert mchp.price(n, HULL).accepted_ratio.item() == 0.5
    n.generators.loc["order", "order"] = "block"
    with pytest.raises(mchp.InputError, match=r"'order': a block order .* no spinning_reserve"):
        cost(n)


def test_a_parent_that_gains_is_not_paradoxically_accepted():
    offers = {"parent": (10, 15), "child": (50, 40), "cheap": (30, 20), "dear": (100, 200)}
    offers = {name: {"p_nom": mw, "marginal_cost": price} for name, (mw, price) in offers.items()}
    offers["parent"] |= {"order": "block"}
    offers["child"] |= {"order": "block", "parent": "parent"}
    result = mchp.price(one_bus(buyer=bid(80, 300), **offers), MARGINAL).squeeze()
    assert result.order_profit.values.tolist() == pytest.approx([50, -1000])
    assert result.paradoxically_accepted.values.tolist() == [False, True]


def test_any_load_may_be_shed_beside_one_that_injects():
    n = one_bus(1, 50, buyer=bid(30, 500))
    n.add("Load", "rooftops", bus="node", p_set=-40)
    assert cost(n, value_of_lost_load=100) == 40 * 100 - 30 * 500


def test_a_study_carries_no_stale_reserve():
    plant = unit(100, [10, 10, 100], least=40, up_time_before=1, ramp_limit_shut_down=0.5)
    n = one_bus(
        3, 40, plant=plant | {"spinning_reserve": True}, spare=CHEAP | {"marginal_cost": 30}
    )
    n.loads_t["reserve_requirement"] = pd.DataFrame({"load": [50.0, 0, 0]}, n.snapshots)
    assert daily_costs(n) == pytest.approx([400, 400, 1200])


def test_a_study_keeps_a_snapshot_in_which_all_load_is_shed():
    n = one_bus(4, 40, plant=CHEAP | {"p_max_pu": [1, 0, 1, 1]})
    assert daily_costs(n, 2, lookahead=1, value_of_lost_load=100) == pytest.approx([4400, 800])


def test_an_order_that_pays_to_be_accepted_does_so_on_its_own_day():
    order = {"order": "block", "p_max_pu": [0, 1, 0], "acceptance_cost": -100}
    n = one_bus(3, 40, plant=CHEAP, order={"p_nom": 10, "marginal_cost": 12, **order})
    assert daily_costs(n) == pytest.approx([400, 320, 400])


def test_fuel_cost_scales_every_cost_of_producing():
    order = {"order": "complex", "acceptance_cost": 40, "p_nom": 10, "marginal_cost": 1}
    plant = unit(20, 10, 70, stand_by_cost=5, start_up_lag_2=2, start_up_cost_2=90, fixed_cost=11)
    curved = {"p_nom": 99, "marginal_cost": {0: 0, 0.1: 30, 1: 40}, "fixed_cost": 7}
    n = one_bus(1, 45, order=order, plant=plant, curved=curved)
    dearer = scenarios.applied(n, "dear", scenarios.changes(n, {"dear": {"fuel_cost": 2}})["dear"])
    assert cost(dearer) == 2 * cost(n).expected


@pytest.fixture(scope="module")
def with_a_failed_day():
    n = two_buses(pd.date_range("2030-01-31 22:00", periods=4, freq="h"))
    n.add("Line", "line", bus0="a", bus1="b", x=1, s_nom=30)
    n.loads_t.p_set["town"] = [80, 80, 900, 80]
    rights = pd.DataFrame({"source": ["a"], "sink": ["b"], "mw": [70]})
    both = {"short": {}, "light": {"load": 0.1}}
    return mchp.study(n, 2, rules=MARGINAL, ftrs=rights, scenarios=both, workers=0)


def test_a_total_over_a_failed_day_is_not_a_number(with_a_failed_day, tmp_path):
    short = with_a_failed_day.sel(scenario="short", rule=MARGINAL)
    np.testing.assert_allclose(short.monthly_ftr_funding_ratio, [3 / 7, np.nan])
    np.testing.assert_allclose(short.monthly_ftr_payout[:, 0], [2 * 70 * 40, np.nan])
    table = mchp.compare(with_a_failed_day).droplevel("rule")
    totals = table[["total_uplift", "congestion_rent", "load_payment", "ftr_funding_ratio"]]
    assert totals.loc["short"].isna().all() and totals.loc["light"].notna().all()
    write_page(with_a_failed_day, tmp_path / "page.html")
    assert "so there are no totals" in (tmp_path / "page.html").read_text("utf-8")


def test_a_workbook_lists_its_sheets_by_their_names(with_a_failed_day, tmp_path):
    write_result(with_a_failed_day, tmp_path / "study.xlsx")
    book = pd.read_excel(tmp_path / "study.xlsx", None)
    assert {*book["variables"].table, "variables", "about"} == set(book)


def test_a_workbook_holds_no_character_that_xml_forbids(tmp_path):
    n = one_bus(1, 5, **{"a\uffffb": CHEAP})
    write_result(mchp.price(n, MARGINAL), tmp_path / "result.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "result.xlsx")["participant"]
    assert sheet["A2"].value == "Generator:a\ufffdb"
    with pytest.raises(mchp.InputError, match="a workbook cannot hold"):
        write_network(n, tmp_path / "network.xlsx")


def test_with_an_overflow_the_ftr_uplift_is_not_the_worst_shortfall():
    n = two_buses()
    n.add("Line", "line", bus0="a", bus1="b", x=1, s_nom=30, overflow_cost=25.0)
    rights = pd.DataFrame({"source": ["a"], "sink": ["b"], "mw": [30]})
    result = mchp.settle(n, [[10, 20]], ftrs=rights)
    # The rent on 200 MW covers rights for 30, but the grid pays 25 for 170 MW that earn 10.
    assert result.ftr_shortfall == 0 and result.ftr_uplift.item() == pytest.approx(170 * 15)


def test_a_bound_that_is_too_high_is_an_error(monkeypatch):
    def boastful(market):
        prices = market.minimise_uplift()
        return replace(prices.solution, ceiling=prices.solution.ceiling - 1)

    n = mchp.read("borokhov-3")
    with pytest.raises(mchp.PluginError, match="bounds on the dual value cross"):
        mchp.price(n, mchp.Rule("boastful", boastful))
    monkeypatch.setattr(
        Incumbent, "raise_bound", lambda self, *_: setattr(self, "bound", self.value + 1)
    )
    with pytest.raises(mchp.SolverError, match="bounds on cost cross"):
        mchp.price(n)


def test_the_audit_of_a_firm_with_reserves_beside_orders_and_storage():
    n = one_bus(
        4, [48, 55, 68, 59], wind={"p_nom": 16, "marginal_cost": -5, "spinning_reserve": True}
    )
    n.snapshot_weightings *= np.c_[[2, 0.5, 3, 3]]
    n.loads[["value_of_lost_load", "reserve_shortfall_cost"]] = 1000.0, 40.0
    n.loads_t["reserve_requirement"] = pd.DataFrame({"load": [10.0, 40, 40, 40]}, n.snapshots)
    firm = {"up_time_before": 5, "ramp_limit_up": 0.4, "ramp_limit_down": 0.4, "ramp_floors": False}
    firm |= {"spinning_reserve": True, "participant": "firm"}
    small = {"stand_by_cost": 150, "p_init": 12, "start_up_lag_2": 3, "start_up_cost_2": 1600}
    small |= {"ramp_limit_start_up": 0.6, "ramp_limit_shut_down": 0.3}
    large = {
        "shut_down_cost": 300,
        "p_init": 70,
        "ramp_limit_start_up": 0.3,
        "ramp_limit_shut_down": 1,
    }
    block = {"order": "block", "p_max_pu": [1, 1, 0, 1]}
    for name, terms in {
        "pumps": bid(26, 58, committable=True, p_min_pu=1),
        "small": unit(40, 28, 1500, **firm, **small),
        "large": unit(100, 23, 100, **firm, **large),
        "parent": {"p_nom": 50, "marginal_cost": 11, "min_ratio": 0.3, **block},
        "child": bid(54, 51, parent="parent", **block),
        "lone": bid(10, 62, order="block", p_max_pu=[1, 0.5, 1, 1], exclusive_group="lone"),
        "complex": {"p_nom": 49, "marginal_cost": 55, "order": "complex", "acceptance_cost": 300},
    }.items():
        n.add("Generator", name, bus="node", **terms)
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9, "standing_loss": 0.02}
    n.add(
        "StorageUnit",
        "battery",
        bus="node",
        p_nom=20,
        max_hours=2,
        state_of_charge_initial=20,
        **losses,
    )
    result = mchp.price(n, HULL, mip_gap=0)
    assert result.dual_value.item() == pytest.approx(-14_099.0417, abs=1e-3)
    assert [check for check in mchp.verify(n, result) if not check.passed] == []


@pytest.mark.slow
def test_a_belgian_day_has_its_published_dual_value():
    n = belgian_day(shared("data/belgium/belgian-springwe.json"))
    result = mchp.price(n, clear=False)
    assert result.dual_value.item() == pytest.approx(BELGIAN_DUAL_VALUES["springwe"], abs=0.5)
