"""On a congested grid a first-order estimate starts the convex hull, and changes no answer."""

import math
import pickle

import numpy as np
import pytest
from helpers import HULL, mostly_slow, shared
from secure_grids import meshed

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation.compile import locate_grid
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend import first_order, ptdf_model
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.dual import warm_start
from mchp_pypsa.solve.dual.master import Master
from mchp_pypsa.solve.dual.merit_order import merit_order

FEATURES = ["shifter", "islands", "overflow", "bids", "quadratic", "storage"]


@pytest.fixture
def as_if_congested(monkeypatch):
    """Call it, and every grid starts from an estimate. It returns a list of those that did."""

    def switch():
        monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
        monkeypatch.setattr(ptdf_model, "FEW_COLUMNS", 0)
        monkeypatch.setattr(ptdf_model, "ROUGHLY_NEAR_MARGIN", 0)
        monkeypatch.setattr(warm_start, "FEWEST_OVERLOADS", 0)
        monkeypatch.setattr(warm_start, "ENTRIES_PER_OVERLOAD", math.inf)
        used, start_near = [], Master.start_near
        monkeypatch.setattr(
            Master, "start_near", lambda *given: (used.append(given[1]), start_near(*given))
        )
        return used

    return switch


def grid(seed, feature):
    n = meshed(seed, feature)
    if feature == "storage":
        n.add("StorageUnit", "lake", bus="a3", p_nom=30, efficiency_store=0.9)
    return n


def auction_of(n):
    return build_market(n, model_options(), None).auction


@pytest.mark.parametrize("seed", mostly_slow(range(3)))
@pytest.mark.parametrize("feature", FEATURES)
def test_an_estimate_changes_no_price_or_range(seed, feature, as_if_congested):
    n = grid(seed, feature)
    curved = feature == "quadratic"  # where prices are exact to fewer digits, and have no range
    options = {"clear": False, "branch_outages": seed % 2 == 1, "price_ranges": not curved}
    true = mchp.price(n, HULL, **options)
    used = as_if_congested()
    result = mchp.price(n, HULL, **options)
    assert used and result.converged.all()
    assert result.dual_value.item() == pytest.approx(true.dual_value.item(), rel=1e-7)
    for name in ["price"] if curved else ["price", "price_min", "price_max"]:
        np.testing.assert_allclose(result[name], true[name], atol=0.01 if curved else 1e-4)


@pytest.mark.parametrize("error", [0.0, -1.0, 30.0])
def test_a_wrong_estimate_changes_no_price(error, as_if_congested, monkeypatch):
    """At the highest of these prices, even offers without a true limit seem to run in full."""
    n = meshed(2)
    n.add("Generator", ["x", "y"], bus=["a1", "a3"], p_nom=1e12, marginal_cost=[140, 160])
    true = mchp.price(n, HULL, clear=False)
    used, estimate = as_if_congested(), first_order.estimate_relaxation

    def wrong(*given):
        x, duals = estimate(*given)
        return first_order.Estimate(error * x, error * duals)

    monkeypatch.setattr(warm_start, "estimate_relaxation", wrong)
    result = mchp.price(n, HULL, clear=False)
    assert used and result.converged.all()
    np.testing.assert_allclose(result.price, true.price, atol=1e-6)
    assert result.dual_value.item() == pytest.approx(true.dual_value.item(), abs=1e-5)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_estimate_nears_the_simplex_methods_solution(feature):
    market = auction_of(grid(0, feature)).market
    rows, relaxed = len(market.demand), market.whole.relaxed()
    true = Solver(relaxed).solve()
    x, duals = first_order.estimate_relaxation(market.whole, rows, 30.0, Clock())
    assert relaxed.cost @ relaxed.completed(x) == pytest.approx(true.value, rel=0.05)
    prices = true.duals[: len(relaxed.row_lower)][-rows:]
    assert abs(duals - prices).mean() < 0.05 * abs(prices).mean()


def test_a_market_that_the_grid_makes_infeasible_is_still_called_so(as_if_congested):
    n = meshed(0)
    n.add("Load", "beyond the weak line", bus="pocket", p_set=n.generators.p_nom["g0"] + 100)
    used = as_if_congested()
    with pytest.raises(mchp.InfeasibleError):
        mchp.price(n, HULL, clear=False)
    assert not used


def test_a_solve_that_was_cut_short_has_true_bounds_and_goes_on_elsewhere(as_if_congested):
    true = auction_of(meshed(1)).hull(Clock())
    used = as_if_congested()
    auction = auction_of(meshed(1))
    early = auction.hull(Clock(1e-6))
    assert not early.converged and -math.inf < early.value < true.value <= early.ceiling
    for each in (pickle.loads(pickle.dumps(auction)), auction):
        np.testing.assert_allclose(each.hull(Clock()).duals, true.duals, atol=1e-4)
    assert len(used) == 1


@pytest.mark.parametrize("feature", ["plain", "overflow"])
@pytest.mark.parametrize(("rating", "congested"), [(5, True), (5000, False)])
def test_only_a_grid_that_the_merit_order_overloads_is_estimated(
    feature, rating, congested, as_if_congested, monkeypatch
):
    n = meshed(0, feature)
    n.lines[["s_nom", "s_nom_emergency"]] = float(rating)
    used = as_if_congested()
    monkeypatch.setattr(warm_start, "FEWEST_OVERLOADS", 10)
    mchp.price(n, HULL, clear=False)
    assert bool(used) is congested


def test_the_merit_order_meets_each_snapshots_load():
    n = meshed(0, "bids")
    market = auction_of(n).market
    x, _ = merit_order(market)
    supplied = np.bincount(market.snapshot[market.is_volume], (market.supply * x)[market.is_volume])
    np.testing.assert_allclose(supplied * market.scale.power, n.loads_t.p_set.sum(axis=1))


@pytest.mark.slow
def test_scigrids_dual_value_is_that_of_its_linear_relaxation():
    """Its plants have no ramp limits, so their rows are their convex hulls (Rajan and Takriti)."""
    auction = auction_of(mchp.read(shared("data/wild/scigrid-de-committed.nc")))
    hull = auction.hull(Clock())
    assert hull.converged and hull.nearest_zero
    assert hull.value == pytest.approx(
        Solver(auction.market.whole.relaxed()).solve().value, abs=0.01
    )
