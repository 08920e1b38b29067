"""A market after another: by hand, against itself, and against the nodal optimum."""

import copy

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    HULL,
    MARGINAL,
    ROOT,
    assert_consistent,
    bid,
    cost,
    mostly_slow,
    one_bus,
    shared,
    unit,
)
from mixtures.features import Market
from mixtures.reserves import ReserveMarket
from secure_grids import meshed
from typer.testing import CliRunner

import mchp_pypsa as mchp
from mchp_pypsa.cli import app
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.plugin import registry

ZONES = {
    "a0": "west",
    "a1": "west",
    "pocket": "west",
    "a2": "east",
    "a3": "east",
    "a4": "east",
    "a5": "east",
}


def timed(load, minutes=60, start="2030-01-01", **generators):
    """By default a base unit, and a fast one that is off."""
    generators = generators or {
        "base": {"p_nom": 100, "marginal_cost": 20},
        "fast": unit(50, 60, 300, least=20),
    }
    n = one_bus(len(load), **generators)
    n.set_snapshots(pd.date_range(start, periods=len(load), freq=f"{minutes}min"))
    n.snapshot_weightings *= minutes / 60
    n.add("Load", "town", bus="node", p_set=load)
    return n


def failed(n, result, **options):
    return [check for check in mchp.verify(n, result, **options) if not check.passed]


@pytest.fixture(scope="module")
def day_ahead():
    return mchp.price(timed([90]))


def test_the_worked_example(day_ahead):
    result = mchp.price(n := timed([90, 115], 30), after=day_ahead)
    assert_consistent(result)
    assert result.total_cost.item() == pytest.approx(2750)
    np.testing.assert_allclose(result.price.squeeze(), [[20, 20], [20, 72], [20, 72]], atol=1e-3)
    np.testing.assert_allclose(result.uplift, [[0, 700], [130, 180], [0, 180]], atol=0.01)
    np.testing.assert_allclose(result.load_payment, [2050, 2700, 2700], atol=0.01)
    np.testing.assert_allclose(result.deviation, [[0, 0], [5, 20]], atol=1e-6)
    np.testing.assert_allclose(result.profit[:2], [[0, -700], [130, -180]], atol=0.01)
    np.testing.assert_allclose(result.best_profit - result.profit, result.uplift, atol=1e-6)
    np.testing.assert_allclose(result.consumer_cost, [2750, 3010, 2880], atol=0.01)
    assert failed(n, result, after=day_ahead) == []
    said = mchp.explain(result, "base")
    assert "had sold 90.00 MWh" in said and "1,800.00 in the earlier market, and 180.00" in said
    assert "That is 3,010.00 in all" in mchp.explain(result, "town")

    for name in ("deviation_payment", "consumer_cost", "earlier_payment", "hedge"):
        assert failed(n, result.assign({name: result[name] + 5})), name
    assert failed(n, result, after=mchp.price(timed([80])))


def test_only_those_that_may_recommit_do():
    """The unit was scheduled for a load that does not come."""
    earlier = mchp.price(timed([130, 130]), MARGINAL)
    later = timed([90] * 4, 30)

    def status(**options):
        return mchp.price(later, MARGINAL, after=earlier, **options).status[:, 1].values.tolist()

    assert (status(), status(recommit="none")) == ([0] * 4, [1] * 4)
    later.generators.loc["fast", "min_up_time"] = 3
    assert (status(), status(recommit="all")) == ([1] * 4, [0] * 4)
    later.generators["fast_start"] = True
    assert status() == [0] * 4


def test_who_is_missing_later_buys_its_position_back():
    fleet = {
        "base": {"p_nom": 100, "marginal_cost": 20},
        "peak": {"p_nom": 99, "marginal_cost": 70},
    }
    virtual = {"offer": {"p_nom": 30, "marginal_cost": 5}, "buyer": bid(10, 99)}
    earlier = mchp.price(timed([110], **fleet, **virtual), MARGINAL)
    result = mchp.price(n := timed([110], **fleet), MARGINAL, after=earlier)
    assert_consistent(result)
    profit = result.profit[0].to_series()
    assert profit[["Generator:offer", "Generator:buyer"]].tolist() == pytest.approx(
        [30 * (20 - 70), 10 * (70 - 20)]
    )
    assert result.make_whole.sum().item() == pytest.approx(1500)
    assert "'Generator:offer', 'Generator:buyer': not in the later market" in result.notices
    assert failed(n, result, after=earlier) == []


def test_reserve_deviations_are_paid_at_the_later_price():
    def market(mw, price):
        n = timed(
            [50], base={"p_nom": 100, "marginal_cost": 20}, other={"p_nom": 40, "marginal_cost": 50}
        )
        mchp.add_reserve_product(n, "spinning")
        mchp.add_reserve_offer(n, "spinning", list(price), price=list(price.values()))
        mchp.add_reserve_requirement(n, "spinning", mw)
        return n

    earlier = mchp.price(market(10, {"base": 2, "other": 9}), MARGINAL)
    assert_consistent(result := mchp.price(market(15, {"other": 9}), MARGINAL, after=earlier))
    assert result.reserve_deviation.values.ravel().tolist() == pytest.approx([-10, 15])
    assert result.deviation_payment.values.ravel().tolist() == pytest.approx([-90, 135])
    assert result.reserve_charge.item() == pytest.approx(10 * 2 + 5 * 9)


def with_battery(load, minutes, rate=20):
    n = timed(
        load,
        minutes,
        base={"p_nom": 100, "marginal_cost": 20},
        peak={"p_nom": 99, "marginal_cost": 70},
    )
    n.add("StorageUnit", "battery", bus="node", p_nom=rate, max_hours=40 / rate, marginal_cost=1)
    return n


@pytest.mark.parametrize(("rate", "lookahead", "stored"), [(20, 0, 20), (20, 2, 20), (8, 2, 8)])
def test_storage_ends_each_window_at_the_earlier_level_where_it_can(rate, lookahead, stored):
    earlier = mchp.price(with_battery([60, 130], 60), MARGINAL)
    later = with_battery([60, 60, 130, 130], 30, rate)
    study = mchp.study(later, 2, lookahead, MARGINAL, after=earlier, workers=0)
    assert study.state_of_charge[[1, 3], -1].values.tolist() == pytest.approx([stored, 0])
    assert ("cannot always reach" in study.notices) == (stored < 20)
    if not lookahead:
        first = mchp.price(n := with_battery([60, 60], 30, 8), MARGINAL, after=earlier)
        assert first.state_of_charge[-1, -1].item() == pytest.approx(8) and failed(n, first) == []


def test_storage_that_comes_back_to_its_first_level_is_no_rolling_horizon():
    """PyPSA's rolling horizon leaves a later level as the initial one, as this does by chance."""
    n = with_battery([110, 60, 60, 60, 130], 60)
    n.storage_units["state_of_charge_initial"] = 40.0
    n.storage_units_t.state_of_charge_set["battery"] = [30.0, 40.0, 40.0, 40.0, 20.0]
    study = mchp.study(n, 4, 1, MARGINAL, workers=0)
    assert study.total_cost.values.tolist() == pytest.approx([290 * 20 + 10, 2000 + 700 + 20])


def test_a_window_leaves_a_held_unit_able_to_stop():
    def market(load, minutes):
        ramps = {
            "ramp_limit_down": minutes / 100,
            "ramp_limit_shut_down": 0.2,
            "ramp_floors": False,
        }
        slow = unit(100, 10, least=20, min_up_time=0, min_down_time=9, **ramps) | {
            "up_time_before": 1
        }
        return timed(load, minutes, slow=slow, peak={"p_nom": 200, "marginal_cost": 50})

    earlier = mchp.price(market([100, 0], 60), MARGINAL)
    later = market([100] * 8, 15)
    study = mchp.study(later, 1, rules=MARGINAL, after=earlier, workers=0)
    assert study.dispatch[:, 0].values.tolist() == pytest.approx([65, 50, 35, 20, 0, 0, 0, 0])


def test_a_study_resumes_and_gives_losses_by_the_earlier_day(tmp_path):
    """The start falls in the second window, and the third earns part of it back."""
    earlier = mchp.study(timed([90, 90]), 2, rules=HULL, workers=0)
    fleet = {
        "base": {"p_nom": 100, "marginal_cost": 20},
        "fast": unit(50, 60, 300, least=20),
        "peak": {"p_nom": 50, "marginal_cost": 500},
    }
    later = timed([90, 115, 151, 90], 30, **fleet)
    options = {"rules": HULL, "out": tmp_path, "workers": 0}
    with mchp.study(later, 1, after=earlier, **options) as study:
        np.testing.assert_allclose(study.statement.sum("party"), 0, atol=1e-6)
        assert study.make_whole.sum().item() == pytest.approx(180)
        assert mchp.compare(study).make_whole.item() == 0
        assert study.earlier_energy_bill.sum().item() == pytest.approx(earlier.load_payment.item())
    files = {path: path.stat().st_mtime_ns for path in tmp_path.glob("days/*")}
    mchp.study(later, 1, after=earlier, **options).close()
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.glob("days/*")}
    with pytest.raises(mchp.InputError, match="What changed: 'after'"):
        mchp.study(later, 1, after=mchp.price(timed([80, 90]), HULL), **options)


@pytest.mark.slow
def test_a_study_on_workers_is_the_same(day_ahead):
    pytest.importorskip("distributed")
    study = mchp.study(timed([90, 115], 30), 1, 1, after=day_ahead, workers=2)
    np.testing.assert_allclose(study.load_payment.sum("day"), [2050, 2700, 2700], atol=0.01)


@pytest.mark.parametrize("seed", mostly_slow(range(10)))
def test_the_same_market_again_moves_nothing(seed):
    market = (ReserveMarket if seed % 2 else Market)(seed)
    n, options = market.network(), {"mip_gap": 0, **market.options}
    try:
        earlier = mchp.price(n, [MARGINAL, HULL], **options)
    except mchp.InfeasibleError:
        pytest.skip("infeasible")
    recommit = ("fast", "all", "none")[seed % 3]
    result = mchp.price(n, [MARGINAL, HULL], after=earlier, recommit=recommit, **options)
    assert_consistent(result)
    for name in {"deviation", "deviation_payment", "reserve_deviation", "later_rent"} & set(result):
        np.testing.assert_allclose(result[name], 0, atol=0.01, err_msg=name)
    np.testing.assert_allclose((result.profit - earlier.profit) * ~result.is_penalty, 0, atol=0.01)
    for name in ("consumer_cost", "load_payment", "energy_bill"):
        np.testing.assert_allclose(result[name], earlier[name], atol=0.01, err_msg=name)
    assert failed(n, result, after=earlier) == []


@pytest.mark.parametrize(("seed", "coupling"), mostly_slow(enumerate(["ntc", "flow_based"] * 2)))
def test_redispatch_with_every_unit_free_ends_at_the_nodal_optimum(seed, coupling):
    n = meshed(seed, "bids")
    zonal = mchp.price(mchp.zonal(n, ZONES, coupling), [MARGINAL, HULL], mip_gap=0)
    options = {"after": zonal, "recommit": "all", "mip_gap": 0}
    assert_consistent(result := mchp.price(n, [MARGINAL, HULL], deviations="cost", **options))
    assert result.total_cost.item() == cost(n)
    extra = result.total_cost.item() - zonal.total_cost.item()
    assert result.redispatch_cost.sum().item() == pytest.approx(extra)
    assert result.redispatch_up.sum().item() == pytest.approx(result.redispatch_down.sum().item())
    np.testing.assert_allclose(result.profit, zonal.profit, atol=1e-4)
    charged = (result.uplift_charge - zonal.uplift_charge).sum("payer")
    np.testing.assert_allclose(charged, extra)
    assert failed(n, result, after=zonal) == []

    # At nodal prices, loads that keep to their positions pay nothing more.
    assert_consistent(priced := mchp.price(n, [MARGINAL, HULL], **options))
    np.testing.assert_allclose(priced.load_payment, zonal.load_payment)


@pytest.mark.slow
def test_each_scenario_follows_the_earlier_one_of_its_name():
    n = meshed(0, snapshots=2)
    earlier = mchp.study(
        n, 2, rules=MARGINAL, scenarios={"nodal": {}, "zonal": {"zones": ZONES}}, workers=0
    )
    options = {"after": earlier, "recommit": "all", "deviations": "cost", "workers": 0}
    later = mchp.study(n, 2, rules=MARGINAL, scenarios={"zonal": {}, "nodal": {}}, **options)
    before, both = (mchp.compare(each).droplevel("rule") for each in (earlier, later))
    assert both.redispatch_cost["nodal"] == pytest.approx(0, abs=0.01)
    assert both.redispatch_cost["zonal"] > 1
    added = both.consumer_cost - before.consumer_cost
    np.testing.assert_allclose(added[both.index], both.redispatch_cost, atol=0.01)
    by_carrier = mchp.compare(later, by="carrier").consumer_cost.groupby("scenario").sum()
    np.testing.assert_allclose(by_carrier[both.index], both.consumer_cost)
    with pytest.raises(mchp.InputError, match="has the scenarios 'nodal', 'zonal'"):
        mchp.price(n, MARGINAL, after=earlier)


def test_a_price_on_moves_keeps_those_out_that_gain_less():
    fleet = {"a": {"p_nom": 100, "marginal_cost": 20}, "b": {"p_nom": 100, "marginal_cost": 21}}
    earlier = mchp.price(timed([90], **fleet), MARGINAL)
    (later := timed([90], **fleet)).generators["marginal_cost"] = [22.0, 21.0]
    for move_price, moved in ((0.4, 90), (0.6, 0)):
        result = mchp.price(
            later, MARGINAL, after=earlier, deviations="cost", move_price=move_price
        )
        assert result.redispatch_up.sum().item() == pytest.approx(moved)
        assert failed(later, result) == []


def test_a_plant_of_several_components_keeps_its_mode():
    def market(load):
        n = timed(
            load, base={"p_nom": 100, "marginal_cost": 20}, peak={"p_nom": 99, "marginal_cost": 90}
        )
        n.add("Bus", "fuel")
        n.add("Generator", "gas", bus="fuel", p_nom=200, marginal_cost=25, participant="plant")
        turbine = {"p_nom": 100, "p_min_pu": 0.4, "efficiency": 0.5, "min_up_time": 2}
        n.add(
            "Link",
            "turbine",
            bus0="fuel",
            bus1="node",
            committable=True,
            participant="plant",
            **turbine,
        )
        return n

    result = mchp.price(market([90, 90]), HULL, after=mchp.price(market([140, 140]), HULL))
    assert_consistent(result)
    plant = result.sel(participant="Participant:plant")
    assert plant.deviation.values.tolist() == pytest.approx([-20, -20])
    assert plant.deviation_payment.sum().item() == pytest.approx(-40 * 20)


@pytest.mark.slow
def test_every_shipped_rule_follows_itself(own_plugins):
    for path in ROOT.glob("plugins/*/mchp_*.py"):
        registry.load_file(path)
    rules = list(registry.rules().offers)
    earlier = mchp.price(mchp.read("reserve-day"), rules)
    (later := mchp.read("reserve-day")).loads_t.p_set *= 1.03
    result = mchp.price(later, rules, after=earlier)
    assert_consistent(result)
    assert abs(result.deviation).max() > 1 and failed(later, result, after=earlier) == []


def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_network(meshed(0), tmp_path / "grid.nc")
    for command in (
        "price grid.nc --zones carrier --rule marginal --out zonal.nc",
        "price grid.nc --after zonal.nc --recommit all --deviations cost --rule marginal "
        "--by-carrier --out after.nc --report after.html",
        "verify grid.nc after.nc --after zonal.nc",
        "explain after.nc g0",
        "price grid.nc --after zonal.nc --rule marginal --out tables",
    ):
        ran = CliRunner().invoke(app, command.split())
        assert ran.exit_code == 0, ran.output
        assert ("Redispatch, by carrier" in ran.output) == ("--by-carrier" in command)
    assert "The earlier market" in (tmp_path / "after.html").read_text("utf-8")
    assert all(
        {"units", "long_name"} <= set(each.attrs) for each in xr.load_dataset("after.nc").values()
    )
    ran = CliRunner().invoke(app, ["price", "grid.nc", "--after", "zonal.nc", "--out", "zonal.nc"])
    assert ran.exit_code == 2 and "overwrite" in ran.output


def cannot_run():
    n = timed(
        [130], base={"p_nom": 200, "marginal_cost": 20}, fast=unit(50, 60, least=20, p_max_pu=0)
    )
    return n, {"after": mchp.price(timed([130]), MARGINAL), "recommit": "none"}


def lengths_unset():
    (n := timed([90, 90], 30)).snapshot_weightings *= 2
    return n, {}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (lambda: (timed([90], start="2030-01-02"), {}), "of other hours.*2030-01-02"),
        (lambda: (timed([90] * 3, 30), {}), "of other hours.*01:00"),
        (lambda: (timed([90] * 2, 40), {}), "do not nest"),
        (lengths_unset, "Set snapshot_weightings"),
        (lambda: (one_bus(1, 90, base=unit(100, 20)), {}), "only one of the two markets has dates"),
        (
            lambda: (timed([90]), {"after": mchp.price(timed([90]), HULL)}),
            "lacks the rule 'marginal'",
        ),
        (lambda: (timed([90]), {"after": mchp.price(timed([90]), clear=False)}), "no dispatch"),
        (cannot_run, "'fast' is held on at snapshot 2030.*p_max_pu"),
        (lambda: (timed([90], other=unit(100, 20)), {}), "none of this network's participants"),
        (lambda: (timed([90]), {"after": "nowhere.nc"}), "no such file"),
        (lambda: (timed([90]), {"after": timed([90])}), "after must be a result"),
        (lambda: (timed([90]), {"after": None, "recommit": "all"}), "need an earlier result"),
        (lambda: (timed([90]), {"deviations": "costs"}), "Did you mean 'cost'"),
        (lambda: (timed([90]), {"ftrs": pd.DataFrame()}), "settled in the earlier market"),
    ],
)
def test_an_earlier_result_that_does_not_fit(case, message, day_ahead):
    n, options = case()
    with pytest.raises(mchp.InputError, match=message):
        mchp.price(n, MARGINAL, **{"after": day_ahead} | options)


def test_unitcommitment_jls_example():
    earlier = mchp.price(mchp.read(shared("data/ucjl/market/da.json.gz")), MARGINAL)
    assert earlier.price.values.ravel().tolist() == pytest.approx([50, 56])
    statuses = []
    for k in range(4):
        n = mchp.read(shared(f"data/ucjl/market/rt{k + 1}.json.gz"))
        later = copy.deepcopy(n)
        later.set_snapshots(n.snapshots + k)
        later.snapshot_weightings[:] = 0.5
        later.loads_t.p_set = n.get_switchable_as_dense("Load", "p_set").set_axis(later.snapshots)
        result = mchp.price(later, MARGINAL, after=earlier, recommit="none")
        statuses.append(result.status.sel(participant="Generator:GenY").values.tolist())
    assert statuses == [[0, 0], [0, 1], [1, 1], [1]]


@pytest.mark.slow
def test_scigrids_redispatch_after_one_zone():
    n = mchp.read(shared("data/wild/scigrid-de.nc"))
    zonal = mchp.price(mchp.zonal(n, dict.fromkeys(n.buses.index, "DE")), MARGINAL)
    result = mchp.price(n, MARGINAL, after=zonal, recommit="all", deviations="cost")
    assert result.redispatch_cost.sum().item() == pytest.approx(2_044_274.72, abs=0.01)
