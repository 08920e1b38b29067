"""What holds in every market."""

import copy

import numpy as np
import pytest
import xarray as xr
from helpers import (
    HULL,
    MARGINAL,
    MODIFIED,
    assert_consistent,
    mostly_slow,
    one_bus,
    price_or_skip,
    solved_by_pypsa,
    unit,
)
from markets import random_market

import mchp_pypsa as mchp


@pytest.mark.parametrize("seed", mostly_slow(range(10), 2))
def test_uplift_is_the_duality_gap_and_the_cost_is_pypsas(seed):
    n = random_market(seed, 1 + seed % 4, 1 + seed % 3, 3 + seed % 2, seed % 3)
    options = {
        "sets": "limits" if seed % 5 == 4 else "exact",
        "stay_out": "least_volume" if seed % 2 else "least_cost",
    }
    result = price_or_skip(n, **options)
    assert_consistent(result)
    assert result.converged.all()
    assert float(result.total_cost) == pytest.approx(solved_by_pypsa(n).objective, abs=1e-3)
    assert [check for check in mchp.verify(n, result) if not check.passed] == []


@pytest.mark.parametrize("seed", mostly_slow(range(6), 2))
def test_a_convex_market_needs_no_uplift(seed):
    """Propositions 1 and 2: every rule then gives the marginal prices."""
    n = random_market(seed, 1 + seed % 3, 3, 5, 2, convex=True)
    if seed % 3 == 2:
        n.generators["marginal_cost_quadratic"] = 0.05
    result = price_or_skip(n, price_ranges=seed % 3 != 2)
    np.testing.assert_allclose(result.total_uplift, 0, atol=1e-4)
    np.testing.assert_allclose(result.price - result.price.sel(rule=MARGINAL), 0, atol=1e-3)
    theirs = solved_by_pypsa(n).buses_t.marginal_price.to_numpy()
    if "price_min" in result:
        assert ((result.price_min - 1e-4 <= theirs) & (theirs <= result.price_max + 1e-4)).all()
    else:
        np.testing.assert_allclose(result.price.sel(rule=HULL), theirs, atol=1e-3)


def test_of_equally_good_prices_those_nearest_zero_are_reported():
    """Any split of the start-up cost over the two hours minimises uplift."""
    n = one_bus(2, [50, 50], plant=unit(100, 10, 600))
    result = mchp.price(n, price_ranges=True).squeeze("bus")
    np.testing.assert_allclose(result.price, [[10, 10], [13, 13], [16, 16]], atol=1e-3)
    np.testing.assert_allclose(result.price_min.sel(rule=HULL), 10, atol=1e-6)
    np.testing.assert_allclose(result.price_max.sel(rule=HULL), 16, atol=1e-6)


def test_ranges_can_be_asked_for_at_chosen_places():
    result = mchp.price(mchp.read("pjm-5-bus"), HULL, price_ranges={"bus": ["C"]})
    np.testing.assert_allclose(result.price_max.squeeze(), [np.nan, np.nan, 30, np.nan, np.nan])


@pytest.fixture(scope="module")
def reference():
    n = random_market(7, 3, 3, 4, 2)
    result = mchp.price(n)
    assert (np.diff(result.total_uplift) < -1).all()
    return n, result


@pytest.mark.parametrize(
    ("money", "power"), mostly_slow([(1000, 1), (0.001, 1), (1, 1000), (1, 0.001)])
)
def test_scale_changes_nothing_but_the_scale(reference, money, power):
    n, expected = copy.deepcopy(reference[0]), reference[1]
    n.generators[["p_nom", "p_init"]] *= power
    n.generators[["start_up_cost", "stand_by_cost"]] *= money * power
    n.generators.marginal_cost *= money
    n.lines.s_nom *= power
    n.loads_t.p_set *= power
    result = mchp.price(n)
    np.testing.assert_allclose(result.price / money, expected.price, atol=1e-3)
    np.testing.assert_allclose(result.uplift / money / power, expected.uplift, atol=0.01)


def test_order_and_names_change_nothing(reference):
    n, expected = copy.deepcopy(reference[0]), reference[1]
    for kind in ("Generator", "Line", "Bus"):
        n.c[kind].static = n.c[kind].static.iloc[::-1]
    n.generators = n.generators.rename(index=lambda name: f"{9 - int(name[-1])}: é {name}")
    result = mchp.price(n)
    np.testing.assert_allclose(result.price.sel(bus=expected.bus), expected.price, atol=1e-3)
    np.testing.assert_allclose(result.uplift[:, ::-1], expected.uplift, atol=0.01)


def test_threads_change_nothing(monkeypatch):
    from mchp_pypsa.solve.subproblems import best_response

    monkeypatch.setattr(best_response, "JOB_SIZE", 2)
    n, results = random_market(7, 3, 3, 4, 2), []
    for threads in ("1", "4"):
        monkeypatch.setenv("MCHP_THREADS", threads)
        results.append(mchp.price(n).drop_vars("seconds"))
    xr.testing.assert_equal(*results)


def test_prices_are_per_mwh_whatever_the_weightings():
    n = one_bus(2, [50, 80], plant=unit(100, 10, stand_by_cost=200))
    n.snapshot_weightings = n.snapshot_weightings.mul([0.25, 3], axis=0)
    result = mchp.price(n, [HULL, MODIFIED])
    np.testing.assert_allclose(result.price.sel(rule=HULL), 12)
    assert float(result.load_payment[0]) == pytest.approx(12 * (50 * 0.25 + 80 * 3))
