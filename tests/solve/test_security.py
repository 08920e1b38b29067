"""Bringing limits in when they bind gives the answers of the whole problem."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import EXACT, HULL, MARGINAL, MODIFIED, assert_consistent, mostly_slow, shared
from secure_grids import meshed, written_out

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation import roles
from mchp_pypsa.formulation.compile import locate_grid
from mchp_pypsa.formulation.interop import secure_model_copy
from mchp_pypsa.rules.modified.witness_search import separation
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend import lazy_limits, ptdf_model
from mchp_pypsa.solve.clearing import strategy
from mchp_pypsa.solve.clearing.pockets import Pockets


@pytest.fixture
def as_if_large(monkeypatch):
    """Call it, and a small grid is solved in the ways that a large one is."""

    def switch():
        monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
        monkeypatch.setattr(ptdf_model, "FEW_COLUMNS", 0)
        monkeypatch.setattr(ptdf_model, "FEW_ROWS", 0)
        monkeypatch.setattr(ptdf_model, "DENSE", 0)
        monkeypatch.setattr(ptdf_model, "NEAR_MARGIN", 0)
        monkeypatch.setattr(lazy_limits, "FIRST_BATCH", 2)
        monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)

    return switch


def rights(n, seed):
    rng, buses = np.random.default_rng(seed), [f"a{k}" for k in range(6)]
    ends = np.array([rng.choice(buses, 2, replace=False) for _ in range(5)])
    table = pd.DataFrame(ends, columns=["source", "sink"])
    return table.assign(mw=rng.uniform(10, 60, 5), type=["obligation"] * 3 + ["option"] * 2)


def failed(n, result):
    return [check for check in mchp.verify(n, result) if not check.passed]


def test_a_solve_that_fails_on_ptdfs_goes_on_with_flows(as_if_large, monkeypatch):
    n, options = meshed(0), {"mip_gap": 0, "branch_outages": True}
    true = mchp.price(n, [MARGINAL, HULL], **options)
    run, failures = lazy_limits.LazyLimits._run, []

    def fail_once_limits_are_added(self, clock, after_new_rows, *cutoff):
        if self._by_ptdfs and after_new_rows:
            failures.append(self)
            raise mchp.SolverError("HiGHS failed.")
        return run(self, clock, after_new_rows, *cutoff)

    as_if_large()
    monkeypatch.setattr(lazy_limits.LazyLimits, "_run", fail_once_limits_are_added)
    result = mchp.price(n, [MARGINAL, HULL], **options)
    assert failures and result.converged.all()
    for name in ("total_cost", "dual_value", "price"):
        np.testing.assert_allclose(result[name], true[name], atol=1e-3, err_msg=name)


@pytest.mark.parametrize("seed", mostly_slow(range(2)))
def test_a_solve_that_pauses_at_a_steep_rise_in_cost_ends_at_the_same_prices(
    seed, as_if_large, monkeypatch
):
    n, options = meshed(seed), {"clear": False, "branch_outages": True}
    true = mchp.price(n, HULL, **options)
    add_columns_at, pauses = lazy_limits.LazyLimits._add_columns_at, []

    def watched(self, duals, rounds):
        paused = self._lp.highs.duals_at_cutoff() is not None
        added = add_columns_at(self, duals, rounds)
        if paused:
            pauses.append(added)
        return added

    as_if_large()
    monkeypatch.setattr(lazy_limits, "SUSPICIOUS_RISE", 1e-4)
    monkeypatch.setattr(lazy_limits.LazyLimits, "_add_columns_at", watched)
    result = mchp.price(n, HULL, **options)
    assert set(pauses) == {True, False} and result.converged.all()
    for name in ("dual_value", "price"):
        np.testing.assert_allclose(result[name], true[name], atol=1e-3, err_msg=name)


CASES = [(1, "islands", "shifter", "overflow")]
CASES += [(0,), (6, "quadratic"), (7, "losses", "overflow", "islands"), (8, "bids", "shifter")]


@pytest.mark.parametrize("case", mostly_slow([list(case) for case in CASES]), ids=str)
def test_the_same_as_with_every_limit_written_out(case, as_if_large, monkeypatch):
    monkeypatch.setattr(roles, "UNDECLARED_ROW", roles.RowRole())  # so they are branches' limits
    n, losses = meshed(*case), 2 * ("losses" in case)
    options = {"mip_gap": 0, "transmission_losses": losses, "ftrs": rights(n, case[0])}
    options["price_ranges"] = "quadratic" not in case and {"snapshot": [0]}
    rules = [MARGINAL, HULL]
    whole = mchp.price(n, rules, extra_functionality=written_out, **options)
    results = [mchp.price(n, rules, branch_outages=True, **options)]
    as_if_large()
    results.append(mchp.price(n, rules, branch_outages=True, **options))
    same = ["total_cost", "dual_value", "ftr_uplift", "price", "price_min", "price_max"]
    same += ["flow_limit", "ftr_feasible"]
    for result in results:
        assert result.converged.all() and (result.binding_outage != "").any()
        assert_consistent(result)
        for name in set(same) & set(whole):
            close = 0.05 if "quadratic" in case else 1e-3
            np.testing.assert_allclose(result[name], whole[name], atol=close, err_msg=name)
        if "islands" not in case:  # with a link, there are several ways to overload the least
            worst = [each.ftr_overload.max("branch") for each in (result, whole)]
            np.testing.assert_allclose(*worst, atol=1e-4)
    assert failed(n, results[1]) == []


@pytest.mark.parametrize("seed", mostly_slow(range(2)))
def test_the_cost_is_pypsas(seed, as_if_large):
    as_if_large()
    n = meshed(seed)
    theirs, lost = copy.deepcopy(n), n.lines.index[:-1]
    theirs.optimize.optimize_security_constrained(branch_outages=lost, solver_options=EXACT)
    ours = mchp.price(n, MARGINAL, branch_outages=True, mip_gap=0)
    assert ours.total_cost.item() == pytest.approx(theirs.objective, abs=1e-3)
    assert mchp.price(n, MARGINAL, mip_gap=0).total_cost < ours.total_cost - 1


@pytest.mark.parametrize("case", mostly_slow([[2], [4, "bids", "islands"]]), ids=str)
def test_modified_uplift_is_that_with_every_limit_written_out(
    case, as_if_large, monkeypatch, stopwatch
):
    n, options = meshed(*case, snapshots=1, units=4), {"mip_gap": 0, "uplift_gap": 0.0}
    whole = mchp.price(n, [HULL, MODIFIED], extra_functionality=written_out, **options)
    true = whole.total_uplift[1].item()
    assert whole.converged.all() and true < whole.total_uplift[0] - 1
    as_if_large()
    result = mchp.price(n, MODIFIED, branch_outages=True, **options)
    assert result.converged.all() and failed(n, result) == []
    assert result.total_uplift.item() == pytest.approx(true, abs=0.02)

    # With too many limits for cuts, the bounds may stay apart, but they hold.
    monkeypatch.setattr(separation, "MOST_CONTINGENCY_LIMITS", 0)
    bounded = mchp.price(n, MODIFIED, branch_outages=True, time_limit=20, **options)
    assert bounded.total_uplift_lower_bound - 0.02 <= true <= bounded.total_uplift + 0.02


@pytest.mark.parametrize("seed", mostly_slow([2, 3]))
def test_the_most_rent_at_any_prices(seed, as_if_large):
    n = meshed(seed, "islands")
    prices = np.random.default_rng(seed).uniform(20, 60, (len(n.snapshots), len(n.buses)))
    whole = mchp.settle(n, prices, mip_gap=0, extra_functionality=written_out)
    as_if_large()
    result = mchp.settle(n, prices, mip_gap=0, branch_outages=True)
    most = [(each.ftr_uplift + each.congestion_rent.sum()).item() for each in (result, whole)]
    assert most[0] == pytest.approx(most[1], abs=1e-3)
    assert_consistent(result)


def test_flows_take_over_where_shift_factors_grow_too_dense(as_if_large, monkeypatch):
    n, options = meshed(1, "overflow"), {"branch_outages": True, "mip_gap": 0}
    expected = mchp.price(n, [MARGINAL, HULL], **options)
    as_if_large()
    monkeypatch.setattr(lazy_limits, "MOST_PTDF_ENTRIES", 60)
    result = mchp.price(n, [MARGINAL, HULL], **options)
    np.testing.assert_allclose(result.price, expected.price, atol=1e-4)
    np.testing.assert_allclose(result.total_uplift, expected.total_uplift, atol=1e-3)


def test_a_trade_that_only_limits_after_outages_bound(as_if_large):
    as_if_large()
    n = meshed(0, units=2)
    n.lines["s_nom_emergency"], n.lines["s_nom"] = n.lines.s_nom, np.inf
    n.add("Generator", "source", bus="a0", p_nom=np.inf, marginal_cost=5)
    n.add("Generator", "sink", bus="a3", p_nom=np.inf, sign=-1, marginal_cost=-8)
    whole = mchp.price(n, HULL, extra_functionality=written_out, mip_gap=0)
    result = mchp.price(n, HULL, branch_outages=True, mip_gap=0)
    assert result.total_uplift.item() == pytest.approx(whole.total_uplift.item(), abs=1e-3)
    with pytest.raises(mchp.InputError, match="unbounded"):
        mchp.price(n, HULL)


@pytest.mark.parametrize("written", [10**9, 0])
def test_a_rules_own_model_keeps_to_the_limits(written, monkeypatch):
    monkeypatch.setattr(secure_model_copy, "WRITTEN_OUT", written)
    costs = []

    def relaxed(market):
        model = market.linopy_model(relax=market.participants).copy()
        model.solve("highs", output_flag=False)
        costs.append(model.objective.value)
        return market.shadow_prices(market.linopy_model(relax=market.participants))

    n, rule = meshed(1, "overflow"), mchp.Rule("relaxed", relaxed)
    whole = mchp.price(n, rule, extra_functionality=written_out, clear=False)
    result = mchp.price(n, rule, branch_outages=True, clear=False)
    mchp.price(n, rule, clear=False)
    np.testing.assert_allclose(result.price, whole.price, atol=1e-4)
    assert costs[1] == pytest.approx(costs[0]) and costs[2] < costs[0] - 1


def test_a_dispatch_that_is_not_secure_is_named_and_fails_the_audit(as_if_large):
    as_if_large()
    n = meshed(0)
    result = mchp.price(n, MARGINAL)
    n.lines["contingency"] = n.lines.bus0 != "pocket"
    detail = next(check.detail for check in failed(n, result) if "feasible" in check.subject)
    assert "the rating after an outage ('Line:l" in detail


@pytest.mark.parametrize("seed", mostly_slow(range(3)))
def test_what_pockets_must_lose_is_a_bound_on_cost(seed, as_if_large, monkeypatch):
    n = meshed(seed, *["overflow"] * (seed % 2), snapshots=4)
    n.lines.loc[n.lines.bus0 == "pocket", "s_nom"] = 20  # below its unit's least output
    least = mchp.price(n, MARGINAL, branch_outages=True, mip_gap=0).total_cost.item()
    as_if_large()
    monkeypatch.setattr("mchp_pypsa.solve.clearing.pockets.MOST_UNITS", 1 + seed)
    auction = build_market(n, model_options(branch_outages=True), None).auction
    hull = auction.hull(Clock())
    loss = Pockets(auction.own.grid, 1e-3).commit(auction.own, hull.duals, Clock())[1]
    assert loss > 1 or seed % 2  # an overflow may cost too little to stop the unit
    assert (hull.value + loss) * auction.market.scale.money <= least + 1e-3
    cleared = mchp.price(n, MARGINAL, branch_outages=True, mip_gap=0)
    assert cleared.total_cost.item() == pytest.approx(least, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "value"),
    [("1354pegase", 19_090_223.734), ("2383wp", 13_824_557.363)],
)
def test_secure_grids_have_their_known_values(case, value):
    result = mchp.price(mchp.read(shared(f"data/ucjl/secure/case{case}.json.gz")), clear=False)
    assert result.converged.item() and result.dual_value.item() == pytest.approx(value, abs=0.01)


def test_the_summer_day_with_every_outage_has_its_known_value():
    n = mchp.read(shared("data/rts-nodal/summer"))
    result = mchp.price(n, clear=False, branch_outages=True, value_of_lost_load=1000)
    assert result.dual_value.item() == pytest.approx(2_159_267.06, abs=0.01)


@pytest.mark.parametrize("seed", mostly_slow(range(4)))
def test_sifting_changes_no_price_or_range(seed, as_if_large, monkeypatch):
    """Small offers and bids come to rest at both of their bounds, neither of which need be zero."""
    rng, n = np.random.default_rng(seed), meshed(seed, "shifter")
    n.add(
        "Generator",
        [f"small{k}" for k in range(60)],
        bus=rng.choice(n.buses.index, 60),
        p_nom=rng.uniform(1, 4, 60),
        p_min_pu=rng.choice([-1, 0, 0.3], 60),
        marginal_cost=rng.uniform(0, 90, 60),
    )
    options = {"branch_outages": True, "clear": False, "price_ranges": True}
    whole = mchp.price(n, HULL, **options)
    as_if_large()
    at_rest, sift = [], ptdf_model.PtdfModel.sift
    monkeypatch.setattr(
        ptdf_model.PtdfModel, "sift", lambda lp, x: (sift(lp, x), at_rest.extend(lp._rest))
    )
    sifted = mchp.price(n, HULL, **options)
    assert min(at_rest) < 0 < max(at_rest)
    for name in ("dual_value", "price", "price_min", "price_max"):
        np.testing.assert_allclose(sifted[name], whole[name], atol=1e-4)
