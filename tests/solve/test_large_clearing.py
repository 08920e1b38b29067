"""The steps by which a large market is cleared, run on small ones and held against the optimum."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fleets import with_fleets
from helpers import HULL, assert_consistent, mostly_slow, one_bus, solved_by_pypsa, unit
from secure_grids import meshed
from typer.testing import CliRunner

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.cli import app
from mchp_pypsa.formulation.compile import locate_grid
from mchp_pypsa.runtime import effort
from mchp_pypsa.runtime.clock import Clock, out_of_time
from mchp_pypsa.runtime.effort import metering
from mchp_pypsa.solve.backend import ptdf_model
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solution import Status, no_solution
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing import (
    diving,
    gap,
    incumbent,
    plain_branching,
    strategy,
    time_windows,
)
from mchp_pypsa.solve.clearing import neighbourhood_search as search
from mchp_pypsa.solve.clearing.diving import dive, strong_branching_dive
from mchp_pypsa.solve.clearing.relaxation import Relaxation
from mchp_pypsa.solve.clearing.tight_milp import TightMilp


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    monkeypatch.setattr(strategy, "LENGTHY", 0)
    monkeypatch.setattr(incumbent, "FAR_FROM_BOUND", 0.0)
    monkeypatch.setattr(search, "FIRST_SIZE", 8)
    monkeypatch.setattr(search, "MOST_SUB_MIPS", 3)
    monkeypatch.setattr(time_windows, "LENGTH", 2)


def only(monkeypatch, *steps, closing=False):
    """Round up, and then take these steps whether or not they would apply."""
    search = strategy.Search
    first = [
        (step, lambda s: s.lacks_dispatch)
        for step in (search.round_up, search.round_further_up, search.dive_in_all)
    ]
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    monkeypatch.setattr(strategy, "FIRST_DISPATCH", first)
    monkeypatch.setattr(
        strategy, "BETTER_DISPATCH", [(getattr(search, step), bool) for step in steps]
    )
    if not closing:
        monkeypatch.setattr(strategy, "_close_the_gap", lambda *_: None)


def auction_of(n, **options):
    return build_market(n, model_options(**options), None).auction


GRIDS = [(0,), (1, "islands", "shifter", "overflow"), (6, "quadratic"), (8, "bids", "shifter")]


@pytest.mark.parametrize("case", mostly_slow([list(case) for case in GRIDS]), ids=str)
def test_a_secure_grid_is_cleared_to_the_optimum(case, request):
    n = meshed(*case)
    least = mchp.price(n, HULL, branch_outages=True, mip_gap=0).total_cost.item()
    request.getfixturevalue("as_if_large")
    result = mchp.price(n, HULL, branch_outages=True, mip_gap=0)
    assert "rounding" in result.stage_seconds
    assert_consistent(result)
    assert [result.total_cost, result.total_cost_lower_bound] == pytest.approx(
        [least] * 2, abs=0.02
    )


SEARCHES = {
    "random": {"LENGTHY": 0},
    "sweeps": {"KINDS": ((), ())},
    "without cuts": {"SLOW_CUTS": 0},
    "all": {},
}


@pytest.mark.parametrize(
    ("seed", "way"), mostly_slow([*enumerate(SEARCHES), (1, "random"), (2, "random")])
)
def test_neighbourhoods_alone_mend_a_poor_dispatch_alike_on_any_cores(
    seed, way, as_if_large, monkeypatch
):
    least = solved_by_pypsa(n := with_fleets(seed)).objective
    for name, value in SEARCHES[way].items():
        monkeypatch.setattr(search, name, value)
    only(monkeypatch, "search_neighbourhoods")
    results = []
    for threads in "13":
        monkeypatch.setenv("MCHP_THREADS", threads)
        results.append(mchp.price(n, HULL).drop_vars("seconds"))
    xr.testing.assert_equal(*results)
    only(monkeypatch)
    rounded = mchp.price(n, HULL).total_cost
    assert results[0].total_cost_lower_bound - 0.01 <= least <= results[0].total_cost + 0.01
    assert results[0].total_cost - least < 0.25 * (rounded - least)
    assert all(check.passed for check in mchp.verify(n, results[0].assign(seconds=0.0)))


def test_rounding_that_meets_a_loose_gap_is_still_improved_on(as_if_large, monkeypatch):
    n = with_fleets(0)
    least = solved_by_pypsa(n.copy()).objective
    with monkeypatch.context() as patch:
        patch.setattr(strategy.Search, "improve_on_rounding", lambda *_: None)
        rounded = mchp.price(n, HULL, mip_gap=0.9)
    just_met = 1.01 * (1 - rounded.total_cost_lower_bound / rounded.total_cost).item()
    improved = mchp.price(n, HULL, mip_gap=just_met)
    assert "closing MILP" not in improved.stage_seconds
    assert least - 0.01 <= improved.total_cost < (least + rounded.total_cost) / 2


def test_the_search_beside_the_last_milp_counts_alike_on_any_cores(as_if_large, monkeypatch):
    """Nothing else improves on rounding up here, since the MILP gives up at once."""
    monkeypatch.setattr(strategy, "BRIEF", search.Patience(0, 0, 0))
    monkeypatch.setattr(incumbent, "FAR_FROM_BOUND", 1.0)
    monkeypatch.setattr(gap.Outlook, "is_poor", lambda *_: True)
    n, costs = with_fleets(0), []
    for threads, rounds in (("1", 2), ("3", 2), ("1", 0)):
        monkeypatch.setenv("MCHP_THREADS", threads)
        monkeypatch.setattr(search, "FRUGAL_ROUNDS_BESIDE", rounds)
        costs.append(mchp.price(n, HULL).total_cost.item())
    assert costs[0] == costs[1] < costs[2] - 1


def test_a_dispatch_from_beside_the_last_milp_ends_it_alike_on_any_cores(as_if_large, monkeypatch):
    """The gap asked for is met by a good dispatch alone, so the MILP need not find or prove any."""
    least = solved_by_pypsa(n := with_fleets(0)).objective
    monkeypatch.setattr(strategy, "PERSISTENT", search.Patience(0, 0, 0))
    monkeypatch.setattr(incumbent, "FAR_FROM_BOUND", 1.0)
    with monkeypatch.context() as patch:
        patch.setattr(strategy, "_close_the_gap", lambda *_: None)
        rounded = mchp.price(n, HULL, mip_gap=0)
    bound = rounded.dual_value.item()
    halfway = (least + rounded.total_cost.item()) / 2
    found_by_milp, search_by_milp = [], incumbent.Incumbent._search

    def watched(self, *given, **options):
        found = search_by_milp(self, *given, **options)
        found_by_milp.append(found.value * self.market.scale.money)
        return found

    monkeypatch.setattr(incumbent.Incumbent, "_search", watched)
    monkeypatch.setattr(search, "WORK_BETWEEN_JOINS", 0.0)
    monkeypatch.setattr(search, "ROUNDS_BESIDE", 2)
    costs = []
    for threads in "13":
        monkeypatch.setenv("MCHP_THREADS", threads)
        costs.append(mchp.price(n, HULL, mip_gap=1 - bound / halfway).total_cost.item())
    assert least - 0.01 <= costs[0] == costs[1] <= halfway < min(found_by_milp)


@pytest.mark.parametrize("case", mostly_slow([list(case) for case in GRIDS], 2), ids=str)
def test_plain_branching_finds_the_optimum_under_all_limits(case, monkeypatch):
    n = meshed(*case)
    least = mchp.price(n, HULL, branch_outages=True, mip_gap=0).total_cost.item()
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
    monkeypatch.setattr(ptdf_model, "FEW_COLUMNS", 0)  # so that cutoffs meet inactive columns
    monkeypatch.setattr(plain_branching, "MOST_NODES", 10_000)
    market = auction_of(n, branch_outages=True).market
    all_off = solve(market.whole.fixing(market.is_status, 0.0))
    found = plain_branching.improved_by_branching(market.whole, all_off, 1e-4, Clock())
    assert found.value * market.scale.money == pytest.approx(least, abs=0.02)
    assert found.value < all_off.value - 1


def test_a_limit_on_work_ends_a_dive():
    market = auction_of(with_fleets(0)).market
    guess = np.zeros(market.program.size)
    with metering() as whole:
        assert dive(market.whole, guess, Clock()).found
    with metering(whole.work / 2) as part:
        assert not dive(market.whole, guess, Clock()).found
    assert 0.4 * whole.work < part.work <= whole.work / 2


@pytest.mark.parametrize("length", [1, 2, 1000])
@pytest.mark.parametrize("seed", mostly_slow(range(4), 2))
def test_time_windows_bound_the_optimum_and_one_window_attains_it(seed, length, monkeypatch):
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
    monkeypatch.setattr(time_windows, "LENGTH", length)
    monkeypatch.setattr(time_windows, "OPEN_SHARE", 0.0)
    monkeypatch.setattr(time_windows, "WORTHWHILE", 0.0)
    n = meshed(seed, "overflow") if seed % 2 else with_fleets(seed, 8)
    n.add("StorageUnit", "battery", bus=n.buses.index[0], p_nom=10, max_hours=2)
    auction = auction_of(n, branch_outages=bool(seed % 2))
    best = solve(auction.market.whole, **EXACT)
    windows = time_windows.TimeWindows(Relaxation(auction.own, auction.hull(Clock())), Clock())
    found = windows.bound(best, 0.0)
    relaxed = solve(auction.market.whole.relaxed()).value
    assert 0.99 * relaxed < found.bound <= best.value + 1e-4
    if length == 1000:
        assert found.bound == pytest.approx(best.value)


def test_a_commitment_that_breaks_a_minimum_up_time_is_repaired():
    """Gas is wanted in the second hour alone, and must then run in the third too."""
    gas = unit(100, 10, stand_by_cost=500, min_up_time=2, up_time_before=0)
    auction = auction_of(one_bus(3, [10, 40, 20], gas=gas, oil={"p_nom": 100, "marginal_cost": 90}))
    market, relaxation = auction.market, Relaxation(auction.own, auction.hull(Clock()))
    wanted = 1.0 * (market.is_status & (market.snapshot == 1))
    assert not solve(market.whole.fixing(market.is_status, wanted[market.is_status])).found
    found = time_windows.repaired(relaxation, wanted, 1e7, Clock())
    assert found.x[market.is_status].tolist() in ([0, 1, 1], [1, 1, 0])
    assert market.whole.violation(found.x) < 1e-6


def test_time_windows_see_a_minimum_output_that_the_hull_does_not(monkeypatch):
    """The cheap unit cannot run as low as the load. The hull runs it at half its status."""
    monkeypatch.setattr(time_windows, "LENGTH", 1)
    n = one_bus(3, 40, cheap=unit(100, 10, least=80), dear={"p_nom": 50, "marginal_cost": 30})
    auction = auction_of(n)
    hull, money = auction.hull(Clock()), auction.market.scale.money
    best = solve(auction.market.whole, **EXACT)
    found = time_windows.TimeWindows(Relaxation(auction.own, hull), Clock()).bound(best, hull.value)
    assert [hull.value * money, found.bound * money] == pytest.approx([1200, 3600], rel=1e-4)


@pytest.mark.parametrize("shedding", [None, 1000])
def test_a_dive_takes_back_a_rounding_that_is_infeasible_or_sheds_load(shedding):
    """A tenth of the unit serves the load in the relaxation, which rounds to none of it."""
    n = one_bus(2, 10, gas=unit(100, 10, stand_by_cost=50))
    market = auction_of(n, value_of_lost_load=shedding).market
    found = dive(market.whole, np.zeros(market.program.size), Clock())
    assert found.value * market.scale.money == pytest.approx(2 * (100 + 50))


@pytest.mark.parametrize(("start_up_cost", "least"), [(100, 500), (1000, 1200)])
def test_strong_branching_takes_the_cheaper_side_even_if_it_is_farther(start_up_cost, least):
    """The relaxation runs 0.4 of the gas unit. Oil alone costs 1,200, and gas 400 and its start."""
    gas = unit(100, 10, start_up_cost=start_up_cost, up_time_before=0)
    market = auction_of(one_bus(1, 40, gas=gas, oil={"p_nom": 100, "marginal_cost": 30})).market
    ones, money = np.ones(market.program.size), market.scale.money

    def dived(cutoff):
        program = market.with_continuous_switches(market.whole)
        return strong_branching_dive(program, ones, Clock(), ones, lambda: cutoff / money)

    assert dived(math.inf).value * money == dived(least + 1).value * money == pytest.approx(least)
    assert not dived(least - 1).found


STEPS = [step.__name__ for step, _ in (*strategy.FIRST_DISPATCH, *strategy.BETTER_DISPATCH)]


@pytest.mark.parametrize("step", mostly_slow(sorted(set(STEPS), reverse=True), 2))
def test_each_step_leaves_a_dispatch_and_a_bound_that_enclose_the_optimum(step, monkeypatch):
    n = meshed(1, "islands", "overflow")
    least = mchp.price(n, HULL, branch_outages=True, mip_gap=0).total_cost.item()
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
    only(monkeypatch, step)
    result = mchp.price(n, HULL, branch_outages=True, mip_gap=0)
    assert result.total_cost_lower_bound - 0.01 <= least <= result.total_cost + 0.01
    assert_consistent(result)


def test_a_block_cut_takes_the_relaxation_to_the_convex_hull():
    """The lake has water for an hour and a half at the unit's one output, and so for one hour."""
    lake = unit(40, 0, least=40, e_sum_max=60)
    auction = auction_of(one_bus(3, 50, lake=lake, oil={"p_nom": 100, "marginal_cost": 30}))
    market, duals = auction.market, auction.hull(Clock()).duals
    for prices, mwh in ((None, 60), (duals, 40)):
        relaxed = solve(TightMilp(auction.own, prices).tightened(market.whole).relaxed())
        assert relaxed.value * market.scale.money == pytest.approx(30 * (150 - mwh), abs=0.01)


@pytest.mark.parametrize("seed", mostly_slow(range(3)))
def test_strong_branching_beside_the_search_counts_alike_on_any_cores(seed, monkeypatch):
    """Only these two improve on rounding up here."""
    least = solved_by_pypsa(n := with_fleets(seed)).objective
    only(monkeypatch, "dive_with_strong_branching")
    monkeypatch.setattr(search, "MOST_SUB_MIPS", 2)

    def cost(threads, between_joins):
        monkeypatch.setenv("MCHP_THREADS", threads)
        monkeypatch.setattr(search, "WORK_BETWEEN_JOINS", between_joins)
        return mchp.price(n, HULL).total_cost.item()

    assert least - 0.01 <= cost("1", 0.005) == cost("3", 0.005)
    dive_alone = cost("1", math.inf)
    only(monkeypatch)
    assert -0.01 <= dive_alone - least < 0.25 * (cost("1", math.inf) - least)


def test_a_dive_ends_at_a_step_that_stalls(monkeypatch):
    def stall(*_):
        left.append(effort.iterations_left(1) / effort.TICKS)
        return no_solution(Status.STOPPED)

    monkeypatch.setattr(diving, "_rounded", stall)
    n, left = one_bus(2, 10, gas=unit(100, 10, stand_by_cost=50)), []
    market = auction_of(n, value_of_lost_load=1e4).market
    for work in (16, math.inf):
        with metering(work):
            assert not dive(market.whole, np.zeros(market.program.size), Clock()).found
    assert left == pytest.approx([2, math.inf], rel=1e-3)


def test_the_outlook_is_poor_only_if_the_pace_would_not_close_the_gap():
    def gives_up_at(excess):
        outlook = gap.Outlook(gap.MOST_WORK)
        steps = (work for work in range(200) if excess(work) > 0)
        return next((work for work in steps if outlook.is_poor(work, excess(work))), None)

    assert gives_up_at(lambda work: 100) == gap.LEAST_WORK
    assert gives_up_at(lambda work: gap.MOST_WORK - 5 - work) is None
    stalls_at = gap.LEAST_WORK + 2
    assert stalls_at < gives_up_at(lambda work: max(stalls_at - work, 0) + 10) <= 2 * stalls_at


def test_the_default_ends_by_its_work_and_names_the_option_that_goes_on(monkeypatch, stopwatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    monkeypatch.setattr(gap, "LEAST_WORK", 0.0)
    monkeypatch.setattr(incumbent, "MOST_WORK", 0.0)
    monkeypatch.setattr(incumbent, "MOST_WORK_AFTER_SEARCH", 0.0)
    n = with_fleets(1)
    slow = mchp.price(n, HULL, time_limit=math.inf)
    stopwatch.tick = 1e-9
    quick = mchp.price(n, HULL)
    xr.testing.assert_equal(slow.drop_vars("seconds"), quick.drop_vars("seconds"))
    assert not quick.time_limit_reached and "give mip_gap=0" in quick.notices
    exact = mchp.price(n, HULL, mip_gap=0)
    assert (
        quick.total_cost_lower_bound + 1 < exact.total_cost_lower_bound <= quick.total_cost + 0.01
    )


def test_without_a_dispatch_the_error_has_the_prices_and_the_command_writes_them(
    monkeypatch, tmp_path
):
    def no_dispatch(*_):
        raise out_of_time("a dispatch was found")

    n = mchp.read("harbour-day")
    expected = mchp.price(n, HULL, clear=False)
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    monkeypatch.setattr(strategy, "_run_heuristics", no_dispatch)
    monkeypatch.setattr(strategy, "_close_the_gap", no_dispatch)
    with pytest.raises(mchp.SolverError, match=r"Time ran out.*has convex hull prices") as raised:
        mchp.price(n)
    out, page = tmp_path / "prices.nc", tmp_path / "page.html"
    ran = CliRunner().invoke(
        app, ["price", "harbour-day", "--out", str(out), "--report", str(page)]
    )
    assert ran.exit_code == 1 and "Error: Time ran out" in ran.stderr and page.exists()
    for result in (raised.value.result, xr.load_dataset(out)):
        assert "dispatch" not in result and "found no dispatch" in result.notices
        for name in ("price", "dual_value", "total_cost_lower_bound"):
            np.testing.assert_allclose(result[name], expected[name])


@pytest.mark.parametrize(
    ("count", "step", "horizon"), [(72, "h", None), (96, "15min", None), (16, "6h", 4)]
)
def test_many_days_get_a_notice_before_any_solve(count, step, horizon, caplog):
    n = one_bus(count, 50, gas=unit(100, 10))
    n.set_snapshots(pd.date_range("2030-01-01", periods=count, freq=step))
    n.loads_t.p_set = n.loads_t.p_set.iloc[:, :0]
    n.loads["p_set"] = 50.0
    caplog.set_level("DEBUG", "mchp_pypsa")
    result = mchp.price(n, HULL)
    assert ("one market" in result.notices) == bool(horizon)
    if horizon:
        assert f"mchp study NETWORK --horizon {horizon} --out" in result.notices
        assert caplog.text.index("spans 4 days") < caplog.text.index("clearing: started")
        assert mchp.study(n, horizon, rules=HULL, workers=0).sizes["day"] == 4
