"""Aggregating the steps of long curves changes no answer."""

import numpy as np
import pytest
from helpers import HULL, MODIFIED, bid, mostly_slow, one_bus, unit
from markets import order_book, random_market

import mchp_pypsa as mchp
from mchp_pypsa.solve.dual import bid_aggregation


def secure_grid_with_bids(_):
    n, rng = random_market(2, 3, 3, 4, 2), np.random.default_rng(0)
    n.lines["s_nom"] *= 2
    bids = {"p_nom": rng.uniform(0.1, 2, 90), "marginal_cost": -rng.integers(5, 45, 90)}
    n.add("Generator", [f"small {k}" for k in range(90)], bus="bus 1", sign=-1, **bids)
    return n, {"branch_outages": True, "value_of_lost_load": 500}


def made_up_book(folder):
    return mchp.read(order_book(folder, 12, 6, 4, zones=2)), {}


@pytest.mark.parametrize("build", mostly_slow([made_up_book, secure_grid_with_bids]))
def test_aggregates_give_the_prices_and_ranges_of_single_steps(build, tmp_path, monkeypatch):
    n, options = build(tmp_path)
    whole = mchp.price(n, [HULL, MODIFIED], price_ranges=True, **options)
    monkeypatch.setattr(bid_aggregation, "LONG_CURVE", 1)
    monkeypatch.setattr(bid_aggregation, "PARTS", 2)
    runs = mchp.price(n, [HULL, MODIFIED], price_ranges=True, **options)
    for name in ("price", "price_min", "price_max", "dual_value", "dual_value_upper_bound"):
        np.testing.assert_allclose(runs[name], whole[name], atol=1e-3)
    assert [check for check in mchp.verify(n, runs) if not check.passed] == []


def test_a_price_between_two_steps_of_a_long_curve_has_their_range():
    n, bids = (
        one_bus(plant=unit(100, 5, start_up_cost=100)),
        np.arange(2 * bid_aggregation.LONG_CURVE),
    )
    n.add("Generator", bids, bus="node", **bid(1, 20 + bids / 10))
    result = mchp.price(n, HULL, clear=False, price_ranges=True).squeeze()
    last_out = 20 + (len(bids) - 101) / 10
    assert result.price.item() == pytest.approx(last_out)
    assert [result.price_min, result.price_max] == pytest.approx([last_out, last_out + 0.1])
