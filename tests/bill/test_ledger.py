"""The ledger against sums that are worked by hand."""

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from bill_networks import COLD, gas_plant, peaker, shed_smelter, slow_to_stop, town, with_reserve
from helpers import HULL, MARGINAL

import mchp_pypsa as mchp
from mchp_pypsa import plots

KINDS = ("lost_opportunity", "as_committed", "make_whole", "none")


def received(result, party, kind=None, **where):
    """By item."""
    rows = mchp.ledger(result, kind)
    for name, value in {"party": party, **where}.items():
        rows = rows[rows[name] == value]
    sums = rows.groupby("item").amount.sum().round(4)
    return sums[sums != 0].to_dict()


def side(result, name, kind=None):
    return received(result, f"Generator:{name}", kind).get("side payment", 0)


def failed(n, result, **options):
    return [check for check in mchp.verify(n, result, **options) if not check.passed]


def after(later, earlier, **options):
    return mchp.price(later, MARGINAL, after=mchp.price(earlier, MARGINAL), **options)


@pytest.fixture(scope="module")
def hour():
    return mchp.price(peaker([110]), [MARGINAL, HULL])


@pytest.mark.parametrize(
    ("kind", "bills"),
    zip(KINDS, ([4000, 10000], [4000, 10000], [4000, 9400], [2200, 8800])),
)
def test_each_kind_of_side_payment(hour, kind, bills, tmp_path):
    hour.to_netcdf(tmp_path / "hour.nc")
    saved = xr.load_dataset(tmp_path / "hour.nc")
    assert mchp.compare(saved, side_payments=kind).consumer_cost.tolist() == pytest.approx(bills)
    rows = mchp.ledger(saved, kind)
    paid = -rows[rows.party == "Load:homes"].groupby("rule", sort=False).amount.sum()
    assert paid.tolist() == pytest.approx(bills)
    assert f"That is {bills[1]:,.2f} in all" in mchp.explain(saved, "homes", side_payments=kind)


def test_a_kind_for_each_rule():
    result = mchp.price(n := peaker([110]), [MARGINAL, HULL], side_payments={HULL: "make_whole"})
    assert result.consumer_cost.values.tolist() == pytest.approx([4000, 9400])
    assert result.total_uplift.values.tolist() == pytest.approx([1800, 1200])
    again = mchp.compare(result, side_payments={MARGINAL: "none"})
    assert again.side_payments.tolist() == pytest.approx([0, 600])
    assert list(mchp.ledger(result)) == [
        *("rule", "day", "market", "party", "item", "amount", "owner", "carrier", "zone")
    ]
    assert failed(n, result) == []


def test_a_unit_that_is_left_out_is_paid_only_for_a_lost_opportunity():
    """At 90 the idle peaker would earn 50 x 30 - 1,000, and base all that it can."""
    result = mchp.settle(peaker([100]), [[90.0]])
    assert [side(result, "peaker", kind) for kind in KINDS] == pytest.approx([500, 0, 0, 0])


@pytest.mark.parametrize(
    ("kinds", "message"),
    [
        ("make-whole", "Did you mean 'make_whole'"),
        ({"hull": "none"}, "Unknown rule in side_payments 'hull'"),
        (["none"], "must be a name or a dict"),
        ({MARGINAL: None}, "Unknown side_payments 'None'"),
    ],
)
def test_an_unknown_kind(hour, kinds, message):
    for call in (mchp.ledger, mchp.compare):
        with pytest.raises(mchp.InputError, match=message):
            call(hour, side_payments=kinds)
    with pytest.raises(mchp.InputError, match=message):
        mchp.price(peaker([110]), side_payments=kinds)


def test_what_has_no_ledger():
    with pytest.raises(mchp.InputError, match="was not cleared"):
        mchp.ledger(mchp.price(peaker([110]), clear=False))
    with pytest.raises(mchp.InputError, match="must be a Dataset"):
        mchp.ledger("result.nc")


def test_only_the_load_that_may_be_shed_is_and_nobody_is_paid_for_it():
    result = mchp.price(shed_smelter(), MARGINAL)
    assert received(result, "Load:homes") == {"energy": -40000}
    assert received(result, "Load:smelter") == {"energy": -10000}
    assert received(result, "operator") == {}
    assert result.load_payment.item() == result.payment.sum().item() == pytest.approx(50000)
    assert "is a penalty" in mchp.explain(result, "lost load at smelter")


def test_lost_load_that_is_offered_at_another_bus_is_billed_to_nobody():
    n = town([120])
    n.add("Bus", "far")
    n.add("Line", "line", bus0="town", bus1="far", x=1, s_nom=99)
    n.add("Generator", "shed", bus="far", p_nom=99, marginal_cost=900, carrier="lost load")
    assert mchp.price(n, MARGINAL).consumer_cost.item() == pytest.approx(100 * 900)


def test_a_shortfall_of_reserve_is_no_party():
    n = town([100], base=110)
    n.add("Generator", "ct", bus="town", p_nom=100, marginal_cost=30, start_up_cost=5000, **COLD)
    with_reserve(n, {"base": 0, "ct": 0}, 30, demand_curve=[(20, 100), (None, 900)])
    result = mchp.price(n, HULL)
    assert result.total_uplift.item() >= 1000
    assert received(result, "Load:homes") == {"energy": -7000, "reserve charge": -500}


def test_a_product_may_have_the_name_of_an_item():
    mchp.add_reserve_product(n := town([50]), "energy")
    mchp.add_reserve_offer(n, "energy", "base", price=3)
    mchp.add_reserve_requirement(n, "up", 10, "energy")
    paid = received(mchp.price(n, MARGINAL), "Generator:base")
    assert paid == {"energy": 1000, "energy (reserve product)": 30}


def test_the_operator_bears_what_nobody_can_be_charged():
    n = peaker([0], marginal_cost=20)
    n.remove("Generator", "base")
    n.add("Generator", "buyer", bus="town", sign=-1, p_nom=50, marginal_cost=-45)
    result = mchp.settle(n, [[46.0]])
    assert received(result, "operator") == {"side payment": -50}
    assert result.statement.sel(party="unfunded").item() == pytest.approx(-50)


@pytest.mark.parametrize("kind", KINDS)
def test_a_later_market_in_which_nothing_changes_moves_no_money(kind):
    earlier = mchp.price(peaker([110]), MARGINAL, side_payments=kind)
    later = mchp.price(peaker([110]), MARGINAL, after=earlier)
    assert mchp.ledger(later).query("market == 'later'").amount.abs().max() < 1e-6
    assert later.consumer_cost.item() == pytest.approx(earlier.consumer_cost.item())


def test_windows_do_not_pay_again_for_a_start_that_the_day_earns_back():
    """The first window alone sees a loss of 1,800. The second hour earns 50 x 140."""

    def market():
        n = peaker([110, 170])
        n.add("Generator", "oil", bus="town", p_nom=99, marginal_cost=200)
        return n

    earlier = mchp.price(market(), MARGINAL)
    study = mchp.study(market(), 1, 1, MARGINAL, after=earlier, workers=0)
    assert study.uplift.sum().item() == pytest.approx(1800)
    assert study.consumer_cost.sum().item() == pytest.approx(earlier.consumer_cost.item())


def test_a_later_market_over_part_of_the_day_moves_no_money_either():
    later = after(peaker([110]), peaker([110, 110, 90]))
    assert received(later, "Generator:peaker", market="later") == {}


def test_a_profit_on_deviations_counts_against_the_earlier_loss():
    """Oil sets the later price of 100, at which the peaker sells 30 MW more for a gain of 1,200."""
    n = peaker([170])
    n.add("Generator", "oil", bus="town", p_nom=99, marginal_cost=100)
    later = after(n, peaker([110]))
    assert [side(later, "peaker", kind) for kind in KINDS] == pytest.approx([600, 600, 600, 0])
    assert received(later, "Generator:peaker", market="later")["side payment"] == -1200


def test_a_failure_to_deliver_is_not_insured():
    """Base delivers 30 MW less, and buys them back at the peaker's 60."""
    n = peaker([100])
    n.generators.loc["base", "p_nom"] = 70
    later = after(n, peaker([100]))
    assert later.profit.sel(participant="Generator:base").item() == pytest.approx(-1200)
    assert [side(later, "base", kind) for kind in KINDS] == [0] * 4
    figures = mchp.compare(later).loc[MARGINAL]
    assert (figures.make_whole, figures.losses) == pytest.approx((1000, 2200))

    at_cost = after(n, peaker([100]), deviations="cost")
    assert received(at_cost, "Generator:base", market="later") == {"energy": -1800}
    assert received(at_cost, "Generator:peaker") == {"redispatch": 2800}
    assert at_cost.consumer_cost.item() == pytest.approx(2000 + 1000)
    assert failed(n, at_cost) == []


@pytest.mark.parametrize("change", ["active", "removed", "p_max_pu", "zones"])
def test_a_failed_link_settles_each_port_at_its_own_bus(change):
    earlier = gas_plant()
    if change == "zones":
        earlier = mchp.zonal(earlier, {"power": "country"})
    n = gas_plant(**{"p_max_pu": 0} if change == "p_max_pu" else {"active": False})
    if change == "removed":
        n.remove("Link", "plant")
    later = after(n, earlier)
    assert received(later, "Link:plant", market="later") == {"energy": 100 * 10 - 50 * 100}
    assert failed(n, later) == []


def test_a_link_that_has_become_less_efficient_buys_power_back():
    """It burns 100 MW as before, and delivers 10 MW less, at a price of 100."""
    later = after(gas_plant(efficiency=0.4, p_nom=100), gas_plant())
    assert received(later, "Link:plant", market="later") == {"energy": -1000}


@pytest.mark.parametrize(
    ("removed", "deviations"), [(False, "price"), (True, "price"), (False, "cost")]
)
def test_a_failed_unit_buys_its_reserve_back_at_its_own_requirements_price(removed, deviations):
    def market(offers):
        n = town([50])
        n.add("Generator", list(offers), bus="town", p_nom=100, marginal_cost=50)
        return with_reserve(n, offers, 20, components=list(offers))

    n = market({"b": 40} if removed else {"a": 2, "b": 40})
    n.generators["active"] = n.generators.index != "a"
    later = after(n, market({"a": 2, "b": 40}), deviations=deviations)
    assert received(later, "Generator:a") == {"spin": 40 - 800}


@pytest.mark.parametrize("plain", [False, True])
def test_only_the_reserve_that_was_needed_is_a_position(plain):
    """Of the 10 MW that were bought, 5 are bought back at 500."""

    def market(load):
        n = town([load])
        if not plain:
            return with_reserve(n, {"base": 0}, 10, penalty=500)
        n.generators["spinning_reserve"] = True
        n.loads[["reserve_requirement", "reserve_shortfall_cost"]] = 10.0, 500.0
        return n

    assert after(market(95), market(50)).reserve_payment.item() == pytest.approx(-2500)


def test_redispatch_bills_no_penalty_and_no_load_for_what_it_lost():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"], zone="z")
    n.add("Line", "line", bus0="a", bus1="b", x=0.1, s_nom=30)
    n.add("Load", ["firm", "cut"], bus="b", p_set=[60, 20], value_of_lost_load=[np.nan, 1000])
    n.add("Generator", ["g", "h"], bus=["a", "b"], p_nom=[100, 40], marginal_cost=[10, 50])
    later = after(n, mchp.zonal(n, "zone"), recommit="all", deviations="cost")
    assert later.consumer_cost.item() == pytest.approx(30 * 10 + 40 * 50)
    assert later.energy_bill.values.ravel().tolist() == pytest.approx([600, 100])
    assert later.redispatch_up.sum().item() == pytest.approx(40)
    assert set(mchp.ledger(later).query("party != 'operator'").zone) == {"z"}


@pytest.mark.parametrize("horizon", [1, 2, 3])
@pytest.mark.parametrize("is_later", [False, True])
def test_windows_and_days_leave_no_loss_unpaid_on_a_run(horizon, is_later):
    """Steam loses its start, and 30 MW x 30 in each of three hours."""
    given = {"after": mchp.price(slow_to_stop([90, 60, 60]), MARGINAL)} if is_later else {}
    n = slow_to_stop([125, 60, 60])
    study = mchp.study(n, horizon, rules=MARGINAL, workers=0, **given)
    assert [side(study, "steam", kind) for kind in KINDS] == pytest.approx([2800] * 3 + [0])
    assert study.consumer_cost.sum().item() == pytest.approx(245 * 20 + 2800)
    np.testing.assert_allclose(study.statement.sum("party"), 0, atol=1e-6)
    assert mchp.ledger(study).day.nunique() == (1 if is_later else study.sizes["day"])
    assert failed(n, study) == []


@pytest.mark.parametrize(
    ("state", "paid"), [({}, 400), ({"up_time_before": 1}, 0), ({"p_init": 100.0}, 0)]
)
def test_a_unit_that_was_on_before_is_the_operators_once_it_is_free_to_stop(state, paid):
    """After an hour at full output it can only ramp down to 40 MW, and loses 10 a MWh."""
    n = town([200, 100])
    terms = {"min_up_time": 3, "up_time_before": 3, "ramp_limit_down": 0.6}
    terms |= {"committable": True, "ramp_limit_shut_down": 0.1, "ramp_floors": False}
    n.add("Generator", "coal", bus="town", p_nom=100, marginal_cost=30, **terms | state)
    assert side(mchp.study(n, 1, rules=MARGINAL, workers=0), "coal") == pytest.approx(paid)


@pytest.mark.parametrize(
    "terms", [{"must_run": True, "down_time_before": 0}, {"status_set": 1.0, "down_time_before": 3}]
)
def test_a_loss_that_a_unit_chose_is_its_own(terms):
    study = mchp.study(slow_to_stop([60] * 3, **terms), 1, rules=MARGINAL, workers=0)
    assert study.make_whole.sum().item() == pytest.approx(2800)
    assert [side(study, "steam", kind) for kind in KINDS] == [0] * 4


def test_a_loss_is_made_good_although_more_reserve_would_have_covered_it():
    """The peaker could have stayed off. At a reserve price of 99 it would rather hold reserve."""
    n = peaker([110])
    n.generators["spinning_reserve"] = True
    n.loads["reserve_requirement"] = 1.0
    n.optimize()
    n.generators_t["reserve"] = pd.DataFrame({"base": 1.0, "peaker": 0.0}, n.snapshots)
    result = mchp.settle(n, [[20.0]], reserve_price=[99.0])
    assert side(result, "peaker", "make_whole") == pytest.approx(1800)


def test_a_unit_that_must_run_bears_its_loss_although_more_output_would_cover_it():
    """At its minimum it loses 1,000 - 20 x 30. At full output it would earn 500."""
    result = mchp.settle(peaker([110], must_run=True), [[90.0]])
    assert [side(result, "peaker", kind) for kind in KINDS] == pytest.approx([900, 900, 0, 0])
    # Told to run at 40 MW for a price of 50, it loses 200 more than at its minimum.
    result = mchp.settle(peaker([140], must_run=True), [[50.0]])
    assert side(result, "peaker", "make_whole") == pytest.approx(200)


def test_energy_that_is_stored_for_tomorrow_is_no_loss_to_make_good():
    n = peaker([50, 120], start_up_cost=0, p_min_pu=0)
    n.add("StorageUnit", "battery", bus="town", p_nom=10)
    study = mchp.study(n, 1, 1, MARGINAL, workers=0, side_payments="make_whole")
    assert study.profit.sel(participant="StorageUnit:battery")[0].item() == pytest.approx(-200)
    assert study.side_payment.sum().item() == pytest.approx(0, abs=1e-6)


def test_one_window_over_two_operating_days():
    """The peaker's start on the second day is not netted with its profit on the first."""

    def market(load):
        n = peaker(load)
        n.add("Generator", "oil", bus="town", p_nom=99, marginal_cost=300)
        return n

    earlier = mchp.study(market([170, 50, 50, 50]), 2, rules=MARGINAL, workers=0)
    later = mchp.price(market([170, 50, 50, 110]), MARGINAL, after=earlier)
    rows = mchp.ledger(later, "make_whole").query("item == 'side payment' and party != 'operator'")
    assert rows[["day", "amount"]].values.tolist() == [[earlier.day.values[1], pytest.approx(1800)]]


def test_owners_group_and_never_net():
    n = peaker([110, 150], start_up_cost=100)
    n.add("Generator", "second", bus="town", p_nom=60, marginal_cost=90, **COLD)
    n.generators["owner"] = ["Acme", "Acme", ""]
    n.loads["owner"] = "City"
    n.generators_t.p_max_pu["second"] = [0.0, 1.0]
    n.generators_t.p_max_pu["peaker"] = [1.0, 0.0]
    result = mchp.price(n, MARGINAL, side_payments="make_whole")
    table = mchp.compare(result, by="owner").loc[MARGINAL]
    assert list(table.index) == ["Acme", "City", "Generator:second"]
    position = table.loc["Acme", ["energy", "side_payments", "cost", "profit"]]
    assert position.tolist() == pytest.approx([2200 + 9000, 900, 3800 + 1300, 7000])
    assert table.charges["City"] == pytest.approx(-900)
    assert table.profit.sum() == pytest.approx(-result.total_cost.item())
    with pytest.raises(mchp.InputError, match="Did you mean 'owner'"):
        mchp.compare(result, by="owners")


def test_the_chart_the_table_and_the_statement_agree():
    n = mchp.read("borokhov-8")
    n.generators["carrier"] = "coal"
    rights = pd.DataFrame({"source": ["node 2"], "sink": ["node 1"], "mw": [10], "holder": "bank"})
    result = mchp.price(n, [MARGINAL, HULL], ftrs=rights)
    figure = plots.gains(result)
    bars = dict(zip(figure.layout.yaxis.ticktext, figure.data[1].x))
    profit = mchp.compare(result, by="carrier").profit.unstack("rule")
    gains = (profit[HULL] - profit[MARGINAL]).to_dict()
    statement = result.statement.diff("rule").squeeze().to_series()
    assert [bars["FTR holders"], gains["FTR holders"], statement["FTR holders"]] == pytest.approx(
        [result.ftr_payout.diff("rule").item()] * 3
    )
    producers = statement["producers"] + statement["uplift paid out"]
    assert [bars.get("coal", 0), gains["coal"]] == pytest.approx([producers] * 2, abs=1e-6)
    assert sum(bars.values()) == pytest.approx(0, abs=1e-6)
    assert mchp.compare(result, by="owner").ftrs[HULL, "bank"] == pytest.approx(51)


def test_a_study_resumes_with_other_side_payments_and_owners(tmp_path):
    n, options = peaker([110, 110]), {"rules": MARGINAL, "out": tmp_path, "workers": 0}
    mchp.study(n, 1, **options).close()
    files = {path: path.stat().st_mtime_ns for path in tmp_path.glob("days/*")}
    n.generators["owner"] = "Acme"
    with mchp.study(n, 1, side_payments="none", **options) as study:
        assert study.consumer_cost.values.ravel().tolist() == pytest.approx([2200, 2200])
        assert "Acme" in set(mchp.ledger(study).owner)
        assert "paid nothing on the side" in mchp.explain(study, "peaker")
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.glob("days/*")}


def test_each_scenario_has_its_own_zones_and_bids():
    n = mchp.read("borokhov-8")
    n.loads["owner"] = "City"
    scenarios = {"nodal": {}, "zonal": {"zones": dict.fromkeys(n.buses.index, "all")}}
    scenarios["bids"] = {"bid_share": 0.1, "bid_price": 99}
    study = mchp.study(n, rules=MARGINAL, scenarios=scenarios, workers=0)
    rows = mchp.ledger(study).query("party != 'operator'")
    assert set(rows.zone[rows.scenario == "zonal"]) == {"all"}
    assert set(rows.zone[rows.scenario == "nodal"]) <= set(n.buses.index)
    assert set(rows.owner[rows.party.str.endswith(" bid")]) == {"City"}
    assert study.all_in_price.sel(scenario="zonal", bus="all").item() > 0
    assert failed(n, study, scenarios=scenarios) == []
    with pytest.raises(mchp.InputError, match="has the scenarios 'nodal', 'zonal', 'bids'"):
        mchp.verify(n, study)


def test_a_failed_day_has_no_amounts():
    study = mchp.study(n := peaker([110, 999, 110]), 1, rules=MARGINAL, workers=0)
    with pytest.warns(mchp.MarketWarning, match="have no result"):
        rows = mchp.ledger(study)
    assert set(rows.day[rows.amount.isna()]) == {n.snapshots[1]}
    assert np.isnan(mchp.compare(study).consumer_cost.item())
    assert mchp.compare(study, by="owner").profit.isna().all()
    assert failed(n, study) == []
