"""A penalty is no opportunity: the modified rule where limits may be missed at a price."""

import json
import shutil

import numpy as np
import pypsa
import pytest
from helpers import HULL, MODIFIED, ROOT, assert_consistent, bid, mostly_slow, unit
from modified_oracle import Player
from penalties_oracle import KINDS, Case, drawn
from secure_grids import meshed, written_out

import mchp_pypsa as mchp
from mchp_pypsa.formulation.compile import locate_grid
from mchp_pypsa.rules.modified.witness_search import lp_rounding
from mchp_pypsa.settlement.result_files import read_result

SAVED = ROOT / "tests/data/saved"


def failures(n, result):
    return [check.subject for check in mchp.verify(n, result) if not check.passed]


def behind_a_line(overflow_cost=np.nan, lost_load=np.nan, local=300):
    """A 200 MW unit behind a 100 MW line recovers its start at 10 + 1000 / 100."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Line", "l", bus0="a", bus1="b", x=1, s_nom=100, overflow_cost=overflow_cost)
    n.add("Generator", "big", bus="a", **unit(200, 10, 1000))
    n.add("Generator", "local", bus="b", p_nom=local, marginal_cost=40)
    n.add("Load", "town", bus="b", p_set=250, value_of_lost_load=lost_load)
    return n


@pytest.mark.parametrize("lost_load", [np.nan, 1000.0])
def test_a_penalty_that_nobody_pays_changes_nothing(lost_load):
    n = behind_a_line(5000.0, lost_load)
    result, allowed = mchp.price(n, MODIFIED), mchp.price(n, MODIFIED, penalties="allowed")
    np.testing.assert_allclose(result.price.squeeze(), [20, 40], atol=1e-3)
    np.testing.assert_allclose([result.total_uplift, allowed.total_uplift], [[0], [500]], atol=0.01)
    assert failures(n, result) == failures(n, allowed) == []
    with pytest.raises(mchp.InputError, match="'penalties' should be 'as_cleared' or 'allowed'"):
        mchp.price(n, penalties="none")


def test_load_that_may_be_shed_is_like_load_that_bids():
    bidding = behind_a_line()
    bidding.remove("Load", "town")
    bidding.add("Generator", "town", bus="b", **bid(250, 1000))
    shed, bids = (mchp.price(n, MODIFIED) for n in (behind_a_line(5000.0, 1000.0), bidding))
    np.testing.assert_allclose(shed.price, bids.price, atol=1e-3)


CASES = [(seed, kind, paid) for seed in range(6) for kind in KINDS for paid in (False, True)]


@pytest.mark.parametrize(("seed", "kind", "paid"), mostly_slow(CASES, 6))
def test_each_penalty_agrees_with_brute_force(seed, kind, paid):
    case, best = drawn(seed, kind, paid)
    n = case.network()
    for penalties in ("as_cleared", "allowed")[: 2 - seed // 3]:
        result = mchp.price(n, MODIFIED, penalties=penalties, uplift_gap=0)
        assert result.total_cost.item() == pytest.approx(case.dispatches[-1][best])
        assert bool(result[kind].sum() > 1e-6) == paid
        value = case.dual_value(best, penalties)
        np.testing.assert_allclose(
            [result.dual_value, result.dual_value_upper_bound], value, atol=0.02
        )
        assert_consistent(result)
        assert penalties == "allowed" or failures(n, result) == []


def assert_true_bounds(case, cleared):
    cost = case.dispatches[-1]
    result = mchp.price(case.network(), MODIFIED, clearing=case.clearing(cleared), uplift_gap=0)
    assert result.total_cost.item() == pytest.approx(cost[cleared])
    assert result.dual_value.item() == pytest.approx(case.dual_value(cleared), abs=0.02)
    assert result.total_cost_lower_bound <= cost.min() + 1e-6
    uplift = cost.min() - case.dual_value(int(cost.argmin()))
    assert result.optimal_uplift_min - 0.02 <= uplift <= result.optimal_uplift_max + 0.02
    return result


def test_the_dual_value_can_pass_the_least_cost():
    """The optimum overflows by 30 MW at 5. The cleared dispatch does not, and has no uplift."""
    players = [Player(1, 0, 60, 10, 120), Player(1, 0, 60, 40, 0)]
    case = Case(players, [True, False], np.array([50]), 20, 0, (5.0, np.inf, np.inf))
    volume, _, _, cost = case.dispatches
    cleared = int(np.flatnonzero(volume[:, 0, 0] == 20)[0])
    assert_true_bounds(case, cleared)
    shedding = Case(players, [True, False], np.array([50]), 20, 0, (np.inf, 20.0, np.inf))
    volume, _, missed, cost = shedding.dispatches
    cleared = int(np.flatnonzero((volume[:, 0, 0] == 20) & ~missed.any(axis=(1, 2)))[0])
    assert assert_true_bounds(shedding, cleared).dual_value > cost.min() + 100


@pytest.mark.parametrize(("seed", "kind", "paid"), mostly_slow(CASES[:24], 3))
def test_the_bounds_on_cost_hold_from_dispatches_that_are_not_optimal(seed, kind, paid):
    """From the cheapest that pays less of the penalty than the optimum, and that pays more."""
    case, best = drawn(seed, kind, paid)
    *_, missed, cost = case.dispatches
    more = (missed - missed[best])[:, KINDS.index(kind)].sum(axis=1)
    others = [np.flatnonzero(each) for each in (more < 0, more > 0) if each.any()]
    assert others
    for numbers in others:
        assert_true_bounds(case, int(numbers[cost[numbers].argmin()]))


def test_a_dear_penalty_leaves_a_narrow_range():
    """Overflowing cannot pay, so the optimum's uplift is at most about the dispatch's own."""
    players = [Player(1, 0, 60, 10, 600), Player(1, 0, 60, 50, 0), Player(1, 0, 60, 51, 0)]
    case = Case(players, [True, False, False], np.array([50]), 20, 0, (5000.0, np.inf, np.inf))
    cleared = int(np.flatnonzero((case.dispatches[0][:, :, 0] == [20, 20, 10]).all(axis=1))[0])
    assert case.dispatches[-1].min() - case.dual_value(cleared, "allowed") > 100
    assert assert_true_bounds(case, cleared).optimal_uplift_max < 1


@pytest.mark.parametrize(
    ("seed", "features"), mostly_slow([(0, ()), (1, ("bids",)), (2, ("islands",)), (3, ())])
)
def test_the_ways_for_large_grids_agree_with_every_limit_written_out(seed, features, monkeypatch):
    n = meshed(seed, *features, snapshots=2, units=4)
    n.loads["value_of_lost_load"] = 2000.0
    n.lines[["overflow_cost", "s_nom_emergency"]] = 3000.0, 75.0
    plain = mchp.price(n, [HULL, MODIFIED], extra_functionality=written_out)
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 0)
    monkeypatch.setattr(lp_rounding, "MANY_STATUSES", 0)
    result = mchp.price(n, MODIFIED, branch_outages=True)
    assert result.converged.all()
    assert plain.total_uplift[1] < plain.total_uplift[0] - 1
    assert result.total_uplift.item() == pytest.approx(plain.total_uplift[1].item(), 2e-3, 0.02)
    assert failures(n, result) == []


def test_opportunities_follow_the_option():
    n = behind_a_line(5000.0)
    could, allowed = (mchp.opportunities(n, "big", penalties=p) for p in ("as_cleared", "allowed"))
    np.testing.assert_allclose([could.most, allowed.most], [[100], [200]])
    assert allowed.test(150)
    assert "only 100 MW of the 200 MW that it has, because of Line:l" in could.test(150).reason
    with pytest.raises(mchp.InputError, match="penalties"):
        mchp.opportunities(n, "big", penalties="none")


def test_opportunities_go_as_far_as_the_cleared_dispatch():
    n = behind_a_line(5000.0, 1000.0, local=120)
    could = mchp.opportunities(n, "lost load at town")
    assert could.most.item() == pytest.approx(30)
    assert "a penalty is no opportunity" in could.test(40).reason

    n = behind_a_line(20.0)  # A solved network's own overflow counts, although it is not the best.
    n.generators.loc["big", "p_max_pu"] = 0.65
    result = mchp.price(n, HULL)
    n.generators.loc["big", "p_max_pu"] = 1.0
    mchp.assign(n, result, HULL)
    assert mchp.opportunities(n, "big").most.item() == pytest.approx(130)


def test_the_audit_holds_a_result_to_its_own_option():
    def relabelled(result, penalties):
        options = json.loads(result.options)
        options["rules"][MODIFIED]["penalties"] = penalties
        return result.assign_attrs(options=json.dumps(options))

    n = behind_a_line(5000.0)
    narrow, wide = (mchp.price(n, MODIFIED, penalties=p) for p in ("as_cleared", "allowed"))
    assert "each best profit" in " ".join(failures(n, relabelled(narrow, "allowed")))
    assert "witnesses stay optimal" in " ".join(failures(n, relabelled(wide, "as_cleared")))


def test_a_result_saved_without_the_option_still_verifies():
    result = read_result(SAVED / "pocket-day.format-1.nc")
    assert '"penalties": "allowed"' in result.options
    assert failures(mchp.read("pocket-day"), result) == []
    assert "an uplift of" in mchp.explain(result, "cape plant")


def test_a_study_begun_without_the_option_goes_on_as_it_began(tmp_path):
    folder = shutil.copytree(SAVED / "pocket-day.format-1", tmp_path / "study")
    saved, n = read_result(folder), mchp.read("pocket-day")
    for unfinished in ("study.nc", "days/000-0001.nc"):
        (folder / unfinished).unlink()
    with pytest.raises(mchp.InputError, match="What changed: 'penalties'"):
        mchp.study(n, 12, rules=MODIFIED, out=folder, workers=0, penalties="as_cleared")
    resumed = mchp.study(n, 12, rules=MODIFIED, out=folder, workers=0)
    np.testing.assert_allclose(resumed.total_uplift, saved.total_uplift, rtol=2e-3)
    assert "penalties='allowed'" in resumed.notices
    fresh = mchp.study(n, 12, rules=MODIFIED, workers=0)
    assert fresh.total_uplift.sum() < 0.5 * saved.total_uplift.sum()
