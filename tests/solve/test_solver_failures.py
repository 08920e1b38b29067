"""A solver that stumbles, and a machine that runs out of memory."""

from itertools import count

import highspy
import numpy as np
import pandas as pd
import pytest
from helpers import HULL, MARGINAL, MODIFIED, shared
from scipy import sparse
from typer.testing import CliRunner

import mchp_pypsa as mchp
from mchp_pypsa import built_market
from mchp_pypsa.cli import app
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.network import memory_check
from mchp_pypsa.market import tolerances as tol
from mchp_pypsa.market.program import Program
from mchp_pypsa.runtime import clock
from mchp_pypsa.solve.backend import highs
from mchp_pypsa.solve.backend.dual_face import DualFace
from mchp_pypsa.solve.backend.highs import Highs
from mchp_pypsa.solve.backend.solution import Status, no_solution
from mchp_pypsa.solve.backend.solver import Solver
from mchp_pypsa.solve.clearing import strategy

RIGHTS = pd.DataFrame({"source": ["node 2"], "sink": ["node 1"], "mw": [100]})


def test_a_solve_that_fails_is_tried_another_way(monkeypatch):
    attempt, calls = Highs._attempt, count()
    monkeypatch.setattr(
        Highs, "_attempt", lambda *given: attempt(*given) if next(calls) % 4 == 3 else None
    )
    monkeypatch.setenv("MCHP_THREADS", "1")
    result = mchp.price(mchp.read("borokhov-8"))
    np.testing.assert_allclose(result.total_uplift, [1020, 515, 0], atol=0.01)
    assert result.notices == ""


@pytest.mark.slow
def test_a_solve_that_fails_in_every_way_costs_no_more_than_what_needs_it(monkeypatch):
    n, run, notices = mchp.read("borokhov-8"), Highs.run, ""
    monkeypatch.setenv("MCHP_THREADS", "1")
    for failing in (0, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 30):
        calls = count()

        def stumble(*given, calls=calls, failing=failing):
            if next(calls) == failing:
                raise mchp.SolverError("HiGHS failed.")
            return run(*given)

        monkeypatch.setattr(Highs, "run", stumble)
        try:
            result = mchp.price(n, ftrs=RIGHTS)
        except mchp.PluginError as error:
            result = error.result
        assert result.sizes["rule"] >= 2
        for rule, true in {MARGINAL: 1020, HULL: 515, MODIFIED: 0}.items():
            if rule in result.rule:
                found = result.sel(rule=rule)
                assert found.total_uplift_lower_bound - 0.01 <= true <= found.total_uplift + 0.01
                assert not found.converged or found.total_uplift <= true + 0.01
        assert "Under" in mchp.explain(result, bus="node 1")
        notices += result.notices
    for lost in ("not tested for feasibility", "shadow prices are NaN", "the search ended early"):
        assert lost in notices


def test_who_sets_a_price_may_be_missing(monkeypatch):
    def fail(*_):
        raise mchp.SolverError("HiGHS failed.")

    monkeypatch.setattr("mchp_pypsa.settlement.result.indifferent", fail)
    result = mchp.price(mchp.read("borokhov-8"), HULL)
    assert "sets_price" not in result
    assert "who sets each price is not known" in result.notices
    assert "indifferent" not in mchp.explain(result, bus="node 1")


def test_a_failed_test_for_unbounded_prices_has_a_notice(monkeypatch):
    def fail(*_):
        raise mchp.SolverError("HiGHS failed.")

    monkeypatch.setattr(DualFace, "unbounded_prices", fail)
    result = mchp.price(mchp.read("borokhov-8"))
    assert result.converged.all()
    for rule in (MARGINAL, HULL, MODIFIED):
        said = "it is not known whether any price is one of an unbounded range. HiGHS failed."
        assert f"{rule}: {said}" in result.notices.splitlines()


def test_the_dual_simplex_stalls_on_a_battery_that_is_nearly_indifferent():
    result = mchp.price(mchp.read(shared("data/islands/battery")), MARGINAL, mip_gap=0)
    assert float(result.total_cost) == pytest.approx(162_926.29, abs=0.01)
    assert "sets_price" in result


def test_the_users_own_threaded_highs_runs_before_and_after():
    def own(threads):
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", threads)
        highs.addConstr(highs.addVariable(0, 1) >= 0.5)
        return highs.run()

    n = mchp.read("borokhov-8")
    for threads in (2, 3):
        assert float(mchp.price(n, MARGINAL).total_cost) == pytest.approx(2270)
        assert own(threads) == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_running_out_of_memory_is_an_error_without_a_traceback(monkeypatch):
    monkeypatch.setattr(Highs, "_attempt", lambda *_: np.ones(2**55))
    with pytest.raises(mchp.SolverError, match="Out of memory"):
        mchp.price(mchp.read("borokhov-8"))
    ran = CliRunner().invoke(app, ["price", "borokhov-8"], catch_exceptions=False)
    assert (ran.exit_code, ran.output[:20]) == (1, "Error: Out of memory")


def test_a_market_too_large_for_memory_is_refused_before_it_is_built(monkeypatch):
    n = mchp.read("pjm-5-bus")
    monkeypatch.setattr(memory_check, "free_memory", lambda: 100)
    with pytest.raises(mchp.SolverError, match=r"too large for memory. Its .* snapshots make"):
        mchp.price(n)
    monkeypatch.setattr(memory_check, "COLUMN_BYTES", 0)
    assert mchp.price(n, "marginal").converged.all()
    with pytest.raises(mchp.SolverError, match=r"6 outages.*Name fewer outages"):
        mchp.price(n, branch_outages=True)


def test_free_memory_is_within_a_containers_limit(monkeypatch, tmp_path):
    (most := tmp_path / "most").write_text("max\n")
    (used := tmp_path / "used").write_text("anon 300\nfile 900\n")
    monkeypatch.setattr(memory_check, "CONTAINERS", [(most, used, "anon")])
    assert memory_check.free_memory() > 10**6
    most.write_text("1000\n")
    assert memory_check.free_memory() == 700


@pytest.mark.parametrize(
    ("lengthy", "step"), [(0, "the model was built"), (10**9, "a dispatch was found")]
)
def test_time_that_runs_out_before_there_is_a_result_is_an_error(lengthy, step, monkeypatch):
    monkeypatch.setattr(built_market, "LENGTHY", lengthy)
    monkeypatch.setattr(clock, "OVERTIME", (0.0, 0.0))
    monkeypatch.setattr(
        Highs, "run", lambda *_: clock.note_cut_short() or no_solution(Status.STOPPED)
    )
    with pytest.raises(mchp.SolverError, match=f"Time ran out before {step}.*--time-limit"):
        mchp.price(mchp.read("harbour-day"), time_limit=1e-6)


def test_with_no_time_for_a_search_a_rounded_dispatch_comes_with_true_bounds(monkeypatch):
    n = mchp.read("harbour-day")
    exact = mchp.price(n, "convex_hull", mip_gap=0)
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    monkeypatch.setattr(highs, "SETTING_UP", 1e9)
    result = mchp.price(n, "convex_hull")
    assert result.total_cost_lower_bound <= exact.total_cost <= result.total_cost + 1e-6
    assert "Clearing stopped at a gap" in result.attrs["notices"]


def test_a_limit_on_iterations_that_was_given_is_kept():
    built = built_market.build_market(mchp.read("borokhov-8"), ModelOptions(), None)
    solver = Highs(built.auction.market.program.relaxed())
    solver.set_options(presolve="off", simplex_iteration_limit=0)
    assert solver.run(clock.Clock()).status is Status.STOPPED
    solver.set_options(simplex_iteration_limit=10_000)
    assert solver.run(clock.Clock()).status is Status.OPTIMAL
    assert solver.option("simplex_iteration_limit") == 10_000


@pytest.mark.parametrize("presolve", ["on", "off"])
@pytest.mark.parametrize(("gain", "status"), [(3e-7, Status.OPTIMAL), (3e-6, Status.UNBOUNDED)])
def test_a_ray_counts_only_if_it_gains_more_than_rounding_error(gain, status, presolve):
    """Two columns can grow together without end, and the second earns what the first costs."""
    rows = sparse.csr_array([[1.0, -1.0, 1.0]])
    cost, bounds = np.array([30, -30 - gain, 40]), (np.zeros(3), np.full(3, np.inf))
    solver = Highs(Program.linear(cost, bounds, rows, (np.ones(1), np.ones(1))), presolve=presolve)
    found = solver.run(clock.Clock())
    assert found.status is status
    assert not found.optimal or (found.value, *found.duals) == pytest.approx((30, 30))
    assert solver.option("dual_feasibility_tolerance") == tol.SOLVER


@pytest.mark.parametrize(("gain", "status"), [(3e-6, Status.OPTIMAL), (3e-4, Status.UNBOUNDED)])
def test_a_long_ray_may_gain_more_by_rounding(gain, status):
    """The second column is a schedule of 2,000 MW, so the first moves that far along the ray."""
    cost, bounds = np.array([30, -60_000 - gain]), (np.zeros(2), np.full(2, np.inf))
    row = np.array([[1.0, -2000]])
    solver = Highs(Program.linear(cost * [1, 0], bounds, row, (1, 1)), presolve="off")
    solver.run(clock.Clock())
    solver.set_costs(np.arange(2), cost)
    found = solver.run(clock.Clock())
    assert found.status is status
    assert not found.optimal or found.duals == pytest.approx([30])


@pytest.mark.parametrize("residual", [-2e-5, 2e-5])
def test_a_residual_of_the_solve_takes_no_row_out_of_the_optimal_face(residual, monkeypatch):
    """A cheap plant runs up to a limit of 4 MW, and a dear one serves the rest of 10 MW."""
    rows, limits = np.array([[1.0, 1.0], [1.0, 0.0]]), ([10, -np.inf], [10, 4])
    solver = Solver(Program.linear(np.array([20.0, 50.0]), (0, np.inf), rows, limits))
    solver.solve()
    program, x, *basis = solver.model.at_last_solution()
    off = program, x + np.array([residual, 0]), *basis
    monkeypatch.setattr(solver.model, "at_last_solution", lambda: off)
    cone = solver.tangent_cone()
    assert cone.program.row_lower.tolist() == [0, -np.inf]
    assert cone.program.row_upper.tolist() == [0, 0]
    face = DualFace(cone, np.arange(2), np.ones(2))
    assert face.farthest(np.ones(2)) == pytest.approx([50, -30])
