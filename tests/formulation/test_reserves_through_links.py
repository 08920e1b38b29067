"""Plants that are Links hold reserve, and a Store holds no more than its links can carry."""

import pytest
from changed_networks import island, studied
from helpers import HULL, MARGINAL, assert_consistent, cost

import mchp_pypsa as mchp


def with_reserve(n, holder, mw, direction="up", **product):
    """Oil holds what the holder does not, at 9."""
    mchp.add_reserve_product(n, "spin", direction, **product)
    mchp.add_reserve_offer(n, "spin", ["oil", holder], price=[9, 0])
    mchp.add_reserve_requirement(n, "spin", mw)
    return n


def plant(snapshots=1, **more):
    """It gives up to 40 MW at 10, in a market of 70 MW."""
    n = island([70] * snapshots)
    n.add("Bus", "gas", carrier="gas")
    n.add("Generator", "well", bus="gas", p_nom=500, marginal_cost=4)
    n.add("Link", "turbine", bus0="gas", bus1="island", p_nom=100, efficiency=0.4, **more)
    return n


def test_a_plant_holds_reserve_in_megawatts_of_its_output():
    n = with_reserve(plant(), "turbine", 15)
    n.global_constraints.loc["reserve_offer:spin from Generator:oil", "price"] = 50
    assert_consistent(result := mchp.price(n))
    turbine = result.sel(participant="Link:turbine")
    assert (turbine.reserve_held.item(), turbine.dispatch.item()) == pytest.approx((15, 25 / 0.4))
    assert result.requirement_price.values.ravel() == pytest.approx([20 - 10] * 3)
    assert all(check.passed for check in mchp.verify(n, result))
    assert "spin" in mchp.explain(result, "turbine")


def test_a_plant_keeps_to_its_ramp_and_holds_reserve_while_off():
    n = with_reserve(plant(marginal_cost=20, ramp_limit_up=0.6), "turbine", 15, response_time=10)
    assert cost(n) == 60 * 20 + 10 * 60 + (15 - 4) * 9
    off = {"committable": True, "up_time_before": 0, "start_up_cost": 9000}
    n = with_reserve(plant(**off), "turbine", 45, held_while="both")
    assert cost(n) == 60 * 20 + 10 * 100 + 5 * 9


def test_an_electrolyser_holds_reserve_by_taking_less():
    n = island([30])
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Load", "ferry", bus="hydrogen", p_set=6)
    n.add("Link", "stack", bus0="island", bus1="hydrogen", p_nom=25, efficiency=0.6)
    assert cost(with_reserve(n, "stack", 15)) == 40 * 20 + 5 * 9


def test_a_plants_reserve_counts_where_its_power_goes_in_zones_and_later_markets():
    n = plant(2)
    n.add("Bus", "cape")
    n.add("Line", "coast", bus0="island", bus1="cape", x=1, s_nom=10)
    mchp.add_reserve_product(n, "spin")
    mchp.add_reserve_offer(n, "spin", "turbine")
    mchp.add_reserve_requirement(n, "spin", 15, buses="island")
    ahead = mchp.price(mchp.zonal(n, {"island": "all", "cape": "all"}), HULL)
    assert ahead.total_cost.item() == pytest.approx(2 * (25 * 10 + 45 * 20))
    rows = mchp.ledger(studied(n, rules=HULL, after=ahead)).query("party == 'Link:turbine'")
    assert rows.query("item == 'spin'")[["market", "amount"]].values.tolist() == [
        ["earlier", pytest.approx(2 * 15 * 10)]
    ]


def cells(**own):
    """100 MWh are stored behind links that give 8 MW and take 10, which it must keep."""
    n = island([70])
    n.add("Bus", "cells")
    n.add("Store", "battery", bus="cells", e_nom=200, e_initial=100, e_set=100, **own)
    ends = {"bus0": ["island", "cells"], "bus1": ["cells", "island"]}
    n.add("Link", ["in", "out"], **ends, p_nom=10, efficiency=[1, 0.8], marginal_cost=50, **own)
    return n


@pytest.mark.parametrize("own", [{}, {"participant": "battery"}], ids=["apart", "as one"])
def test_a_store_holds_what_its_links_can_carry(own):
    energy = 60 * 20 + 10 * 100
    assert_consistent(result := mchp.price(n := with_reserve(cells(**own), "battery", 30)))
    assert result.total_cost.item() == pytest.approx(energy + 22 * 9)
    assert all(check.passed for check in mchp.verify(n, result))
    assert cost(with_reserve(cells(**own), "battery", 15, "down")) == energy + 5 * 9
    assert cost(with_reserve(cells(**own), "battery", 30, duration=20)) == energy + 26 * 9


def test_a_store_beside_the_load_is_behind_no_link_whatever_the_carriers():
    n = plant(p_max_pu=0)
    n.buses.loc["island", "carrier"] = "electricity"
    n.add("Store", "tank", bus="island", e_nom=100, e_initial=50, e_set=50)
    assert cost(with_reserve(n, "tank", 30)) == 60 * 20 + 10 * 100


def test_what_cannot_hold_reserve_is_named():
    with pytest.raises(mchp.InputError, match="'Load:hotels' cannot offer reserve"):
        with_reserve(plant(), "hotels", 1)
    with pytest.raises(mchp.InputError, match=r"serves a Store.*Let the Store offer"):
        mchp.price(with_reserve(cells(), "out", 1), MARGINAL)
    with pytest.raises(mchp.InputError, match="a product with a ramp_share cannot use"):
        mchp.price(with_reserve(plant(ramp_limit_up=0.5), "turbine", 1, ramp_share=1), MARGINAL)
    (n := plant()).buses.loc["island", "carrier"] = "electricity"
    with pytest.raises(mchp.InputError, match="neither end of its Link is electric"):
        mchp.price(with_reserve(n, "turbine", 1), MARGINAL)
    n = plant(spinning_reserve=True)
    n.loads["reserve_requirement"], n.generators["spinning_reserve"] = 5.0, True
    with pytest.raises(mchp.InputError, match="Link 'turbine': spinning_reserve is for generators"):
        mchp.price(n, MARGINAL)
