"""Who pays the uplift."""

import numpy as np
import pytest
from helpers import HULL, MARGINAL, bid, mostly_slow, one_bus, unit
from mixtures.reserves import ReserveMarket

import mchp_pypsa as mchp


def town(load=None, **bids):
    """At the marginal price of 20, the plant is owed its start of 900."""
    return one_bus(1, load, plant=unit(200, 20, 900, carrier="gas"), **bids)


def test_a_bid_is_charged_no_more_than_its_surplus():
    result = mchp.price(town(50, keen=bid(30, 90, carrier="works"), slight=bid(20, 25)), MARGINAL)
    charges = result.uplift_charge[0].to_series().to_dict()
    assert charges == pytest.approx(
        {"Load:load": 500, "Generator:keen": 300, "Generator:slight": 100}
    )
    assert result.all_in_price.item() == pytest.approx(29)
    assert (result.consumer_cost.item(), result.unfunded.item()) == pytest.approx((2900, 0))
    table = mchp.compare(result, by="carrier").loc[MARGINAL]
    assert table.consumer_cost.to_dict() == pytest.approx({"gas": 0, "none": 2000, "works": 900})
    assert table.uplift["gas"] == pytest.approx(900)
    assert "charged 100.00 for uplift" in mchp.explain(result, "slight")


def test_without_fixed_load_a_lost_opportunity_may_be_unfunded():
    n = one_bus(plant=unit(200, 20, 900), buyer=bid(100, 30))
    result = mchp.settle(n, [[29.5]])
    assert result.uplift.sum().item() == pytest.approx(950)
    assert (result.uplift_charge.item(), result.unfunded.item()) == pytest.approx((50, 900))


def test_shed_load_pays_nothing_and_rent_can_be_handed_back():
    n = one_bus(1, hydro={"p_nom": 500, "marginal_cost": 10})
    n.add("Bus", "far")
    n.add("Link", "cable", bus0="node", bus1="far", p_nom=60)
    n.add("Load", ["homes", "shops"], bus="far", p_set=[75, 25])
    result = mchp.price(n, HULL, value_of_lost_load=100).squeeze("rule")
    assert result.withdrawal.values.ravel().tolist() == pytest.approx([45, 15])
    assert result.consumer_cost.item() == pytest.approx(6000)
    assert result.consumer_cost_less_rent.item() == pytest.approx(600)


@pytest.mark.parametrize("seed", mostly_slow(range(100, 104)))
def test_charges_cover_what_is_paid_out_within_every_bid(seed):
    market = ReserveMarket(seed)
    try:
        result = mchp.price(market.network(), [MARGINAL, HULL], **market.options)
    except mchp.InfeasibleError:
        pytest.skip("infeasible")
    charges = result.uplift_charge + result.reserve_charge
    due = result.uplift.where(~result.is_penalty).sum("participant") + result.reserve_payment
    np.testing.assert_allclose(charges.sum("payer") + result.unfunded, due, atol=1e-6)
    bids = result.indexes["payer"].intersection(result.indexes["participant"])
    surplus = result.profit.sel(participant=bids).clip(min=0).values
    assert (charges.sel(payer=bids).values <= surplus + 1e-6).all()


def loads_alone(under):
    """Fixed loads bear it all."""
    taken = under.taken * np.isinf(under.most_charge)
    return under.to_charge * taken / taken.sum()


def test_a_plugin_charges_in_its_own_way(own_plugins):
    mchp.register(mchp.Charging("loads", loads_alone))
    n = town(50, keen=bid(30, 90))
    result = mchp.price(n, MARGINAL, charging="loads")
    assert result.uplift_charge.values.ravel().tolist() == pytest.approx([900, 0])
    assert all(check.passed for check in mchp.verify(n, result))
    study = mchp.study(n, rules=MARGINAL, charging="loads", workers=0)
    assert study.uplift_charge.values.ravel().tolist() == pytest.approx([900, 0])


@pytest.mark.parametrize(
    ("charge", "message"),
    [
        (lambda under: [0, 900], "charges 'Generator:slight' more than most_charge"),
        (lambda under: [2000, 0], "only 900.00 is due"),
        (lambda under: [1], "must have the shape"),
        (lambda under: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_charging_that_fails_is_named_and_costs_no_result(charge, message):
    with pytest.raises(mchp.PluginError, match=f"The charging 'odd' failed.*{message}") as error:
        mchp.price(town(50, slight=bid(20, 25)), MARGINAL, charging=mchp.Charging("odd", charge))
    assert error.value.result.uplift_charge.sum().item() == pytest.approx(900)


def test_a_plugin_charges_other_side_payments_anew(own_plugins):
    charging = mchp.Charging("loads", loads_alone)
    n = town(50, keen=bid(30, 90))
    result = mchp.price(n, MARGINAL, charging=charging, side_payments="none")
    with pytest.raises(mchp.InputError, match="Unknown charging 'loads'"):
        mchp.ledger(result, "make_whole")
    mchp.register(charging)
    rows = mchp.ledger(result, "make_whole").query("item == 'uplift charge'")
    assert dict(zip(rows.party, rows.amount)) == pytest.approx({"Load:load": -900, "operator": 900})

    later = mchp.study(n, rules=MARGINAL, after=result, side_payments="make_whole", workers=0)
    assert later.uplift_charge.values.ravel().tolist() == pytest.approx([900, 0])
    with pytest.raises(mchp.InputError, match="A plugin shared the earlier market's charges"):
        mchp.ledger(later, "none")


def test_a_charging_that_fails_only_on_the_joined_days_is_a_failure_of_each(own_plugins):
    def by_window(under):
        return loads_alone(under) if under.sizes["snapshot"] == 1 else 1 / 0

    n = one_bus(2, 50, plant=unit(200, 20, 900))
    later = {"after": mchp.price(n, MARGINAL), "charging": mchp.Charging("odd", by_window)}
    study = mchp.study(n, 1, rules=MARGINAL, workers=0, **later)
    assert all("ZeroDivisionError" in each for each in study.failure.values)
    assert study.uplift_charge.sum().item() == pytest.approx(900)
