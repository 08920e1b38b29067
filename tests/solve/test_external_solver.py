"""Clearing with the user's own solver."""

import json
from dataclasses import replace

import linopy
import numpy as np
import pytest
from fleets import with_fleets
from helpers import HULL, MARGINAL, mostly_slow, one_bus, solved_by_pypsa, unit
from typer.testing import CliRunner

import mchp_pypsa as mchp
from mchp_pypsa import built_market
from mchp_pypsa.cli import app
from mchp_pypsa.market.market import Scale
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.external_solver import MilpSolver
from mchp_pypsa.solve.backend.solution import Status
from mchp_pypsa.solve.backend.solver import solve
from mchp_pypsa.solve.clearing import strategy

PACKAGES = {"scip": "pyscipopt", "gurobi": "gurobipy"}


@pytest.fixture(params=PACKAGES)
def solver(request, monkeypatch):
    """Its name, and the options of each solve that linopy is asked for."""
    pytest.importorskip(PACKAGES[request.param])
    if request.param not in linopy.solvers.licensed_solvers:
        pytest.skip("its licence has run out")
    calls, solve = [], linopy.Model.solve

    def spy(model, solver_name=None, **options):
        calls.extend([options.get("env") or options] * (solver_name == request.param))
        return solve(model, solver_name, **options)

    monkeypatch.setattr(linopy.Model, "solve", spy)
    return request.param, calls


def test_it_clears_to_pypsas_optimum_and_is_recorded(solver, monkeypatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    (name, calls), n = solver, with_fleets(1)
    result = mchp.price(n, HULL, solver_name=name).squeeze()
    least = solved_by_pypsa(n).objective
    assert result.total_cost_lower_bound - 0.01 <= least <= result.total_cost + 0.01
    assert result.total_cost - result.total_cost_lower_bound <= 0.01 * result.total_uplift
    assert len(calls) > 2 and json.loads(result.attrs["options"])["solver_name"] == name
    assert PACKAGES[name] in json.loads(result.attrs["versions"])


@pytest.mark.slow
def test_with_outages_quadratic_costs_and_an_infeasible_market(solver):
    n, options = mchp.read("pjm-5-bus"), {"branch_outages": True, "value_of_lost_load": 500}
    n.generators[["committable", "p_min_pu", "stand_by_cost"]] = True, 0.3, 200.0
    n.generators["marginal_cost_quadratic"] = 0.01
    ours, theirs = (mchp.price(n, HULL, solver_name=k, **options) for k in (None, solver[0]))
    assert theirs.total_cost.item() == pytest.approx(ours.total_cost.item()) and len(solver[1]) > 1
    with pytest.raises(mchp.InfeasibleError):
        units = {name: unit(100, 10, least=90) for name in "ab"}
        mchp.price(one_bus(1, 150, **units), solver_name=solver[0])


@pytest.mark.slow
def test_flags_and_studies_pass_its_options_on(solver, tmp_path):
    name, calls = solver
    option = {"scip": "randomization/randomseedshift", "gurobi": "Seed"}[name]
    flags = ["borokhov-9", "--solver-name", name, "--solver-option", f"{option}=7"]
    study = ["--horizon", "1", "--workers", "0", "--out", str(tmp_path)]
    for command in (["price", *flags], ["study", *flags, *study]):
        calls.clear()
        assert CliRunner().invoke(app, command).exit_code == 0
        assert len(calls) > 1 and all(each[option] == 7 for each in calls)
    with pytest.raises(mchp.InputError, match="What changed: 'solver_name', 'solver_options'"):
        mchp.study(mchp.read("borokhov-9"), 1, out=tmp_path)


def test_a_limit_that_leaves_no_dispatch_is_not_called_infeasibility():
    pytest.importorskip("pyscipopt")
    with pytest.raises(mchp.SolverError, match="'scip' stopped before it had found a dispatch"):
        mchp.price(with_fleets(1), HULL, solver_name="scip", solver_options={"limits/nodes": 0})


def test_credentials_stay_out_of_what_is_recorded():
    options = {"Threads": 2, "WLSSECRET": "x", "WLSAccessID": "y", "LicenseID": 1, "env": {}}
    assert MilpSolver("gurobi", options).public_options == {"Threads": 2}


def test_a_rule_gets_credentials_and_does_not_record_them(monkeypatch):
    monkeypatch.setattr(MilpSolver, "check", lambda self: None)
    given, seen = {"Threads": 2, "WLSSECRET": "hush"}, []

    def own(market, *, solver_options=None):
        seen.append(solver_options)
        return market.minimise_uplift()

    n, rule = mchp.read("borokhov-1"), mchp.Rule("own", own)
    result = mchp.price(n, rule, clear=False, solver_name="gurobi", solver_options=given)
    assert seen == [given] and "hush" not in result.attrs["options"]


def test_a_row_that_fixing_has_emptied_and_broken_makes_a_program_infeasible(solver):
    program = Program.linear(np.ones(2), ([0, 0], [0, 9]), np.eye(2), (1, np.inf))
    program = replace(program, integer=np.ones(2, bool))
    assert solve(program, milp_solver=MilpSolver(solver[0])).status is Status.INFEASIBLE


def test_a_gap_among_its_options_stands_for_mip_gap_and_a_log_is_kept(tmp_path):
    n, log = mchp.read("borokhov-3"), {"log_fn": tmp_path / "log", "log_to_console": False}
    options = {"mip_rel_gap": 0.02, "random_seed": 3, "io_api": "direct", **log}
    result = mchp.price(n, MARGINAL, solver_options=options)
    assert f"{result.total_cost.item():g}" in log["log_fn"].read_text()
    assert json.loads(result.attrs["options"])["mip_gap"] == 0.02
    with pytest.raises(mchp.InputError, match="mip_rel_gap differ"):
        mchp.price(n, mip_gap=0.01, solver_options=options)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gurobbi", {}, "Did you mean 'gurobi'"),
        ("mindopt", {}, "'mindopt' is not installed"),
        ("highs", {"mip_gapp": 1}, "refused the option mip_gapp"),
        ("highs", ["threads"], "must be a dict"),
        ("scip", {"limits/gapp": 1}, "'scip' failed"),
    ],
)
def test_a_solver_that_cannot_be_used_is_refused_before_any_work(
    name, options, message, monkeypatch
):
    if name == "scip":
        pytest.importorskip("pyscipopt")
    monkeypatch.setattr(built_market, "formulate", None)
    with pytest.raises(mchp.InputError, match=message):
        mchp.price(mchp.read("borokhov-1"), solver_name=name, solver_options=options)


@pytest.mark.slow
def test_gurobi_without_a_licence_or_beyond_its_size(tmp_path, monkeypatch):
    pytest.importorskip("gurobipy")
    n = one_bus(1, 50, plant=unit(100, 10, 5))
    n.add("Generator", [f"bid {k}" for k in range(2100)], bus="node", sign=-1, p_nom=1)
    try:
        assert mchp.price(n, HULL, solver_name="gurobi").total_cost == 505  # with a full licence
    except mchp.InputError as error:
        assert "'gurobi' failed" in str(error) and "licen" in str(error).lower()
    (licence := tmp_path / "gurobi.lic").write_text("TYPE=NODE\nKEY=none\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(licence))
    monkeypatch.setattr(built_market, "formulate", None)
    with pytest.raises(mchp.InputError, match=r"'gurobi' failed.*(?i:licen)"):
        mchp.price(n, solver_name="gurobi")


def fleet(size=8, money=1.0):
    """So many units and hours. Eight cost 158,094.43 at best, and four 35,924.17."""
    rng = np.random.default_rng(0)
    mw = rng.uniform(40, 200, size)
    share = 0.45 + 0.25 * np.sin(np.arange(size) / 2) + rng.uniform(0, 0.05, size)
    n, terms = one_bus(size, mw.sum() * share), {"p_min_pu": rng.uniform(0.6, 0.95, size)}
    terms["marginal_cost"] = money * rng.uniform(20, 40, size)
    terms["start_up_cost"] = money * rng.uniform(500, 3000, size)
    terms["stand_by_cost"] = money * rng.uniform(100, 400, size)
    terms |= {"min_up_time": rng.integers(1, 4, size), "up_time_before": 0}
    n.add("Generator", range(size), bus="node", p_nom=mw, committable=True, **terms)
    return n


def needs(name):
    if name not in linopy.available_solvers:
        pytest.skip(f"{name} is not installed")
    return name


LEAST = 158_094.42996


@pytest.mark.parametrize(
    ("name", "option"),
    mostly_slow(
        [
            ("highs", "mip_abs_gap"),
            ("cplex", "mip.tolerances.objdifference"),
            ("cplex", "mip.tolerances.absmipgap"),
            ("gurobi", "MIPGapAbs"),
            ("scip", "limits/absgap"),
        ],
        2,
    ),
)
@pytest.mark.parametrize(("money", "gap"), [(1000, 10_000), (1, 20_000)])
def test_options_are_in_the_users_money_and_bounds_are_proved(name, option, money, gap):
    solver = {"solver_name": needs(name), "solver_options": {option: gap}}
    result = mchp.price(fleet(money=money), MARGINAL, **solver)
    assert result.total_cost_lower_bound <= (LEAST + 0.01) * money
    assert result.total_cost <= min(LEAST * money, result.total_cost_lower_bound) + gap + 1


@pytest.mark.parametrize(
    ("name", "option"),
    mostly_slow(
        [
            ("highs", "objective_bound"),
            ("gurobi", "Cutoff"),
            ("cplex", "mip.tolerances.uppercutoff"),
        ]
    ),
)
def test_a_cutoff_is_no_infeasibility(name, option):
    def cleared(cutoff):
        solver = {"solver_name": needs(name), "solver_options": {option: cutoff}}
        return mchp.price(fleet(money=1000), MARGINAL, **solver)

    assert cleared(1.01e3 * LEAST).total_cost.item() == pytest.approx(1e3 * LEAST)
    try:  # A solver may come across a dearer dispatch, of which it has then proved nothing.
        assert cleared(0.5e3 * LEAST).total_cost_lower_bound <= 1e3 * LEAST
    except mchp.SolverError as error:
        assert f"'{name}' stopped before it had found" in str(error)


def test_tolerances_are_in_the_users_mw():
    solver = MilpSolver("gurobi", {"FeasibilityTol": 1e-4, "Seed": 3}, Scale(power=1000))
    assert solver._passed_on() == {"FeasibilityTol": pytest.approx(1e-7), "Seed": 3}


@pytest.mark.parametrize(
    ("name", "options"),
    mostly_slow(
        [
            ("cplex", {"mip.limits.solutions": 1}),
            ("gurobi", {"SolutionLimit": 1}),
            ("gurobi", {"WorkLimit": 0.005}),
            ("scip", {"limits/solutions": 1}),
        ]
    ),
)
def test_a_limit_that_ends_with_a_dispatch_keeps_it(name, options):
    result = mchp.price(fleet(), MARGINAL, solver_name=needs(name), solver_options=options)
    assert result.total_cost_lower_bound - 0.01 <= LEAST <= result.total_cost + 0.01


def test_a_limit_that_cplex_ends_without_one_is_no_infeasibility():
    """linopy says that it is. The limit is in CPLEX's ticks, which no clock bears on."""
    solver = {"solver_name": needs("cplex"), "solver_options": {"dettimelimit": 1e-6}}
    with pytest.raises(mchp.SolverError, match=r"Time ran out before|'cplex' stopped before"):
        mchp.price(fleet(), MARGINAL, **solver)


@pytest.mark.parametrize(
    ("name", "options"), [("glpk", {}), ("cplex", {}), ("gurobi", {"io_api": "direct"})]
)
def test_it_proves_the_optimum_in_silence_and_knows_infeasibility(name, options, capfd):
    solver = {"solver_name": needs(name), "solver_options": options}
    result = mchp.price(fleet(4), MARGINAL, **solver)
    for cost in (result.total_cost, result.total_cost_lower_bound):
        assert cost.item() == pytest.approx(35_924.17, abs=0.01)
    assert result.attrs["notices"] == "" and capfd.readouterr().out == ""
    with pytest.raises(mchp.InfeasibleError):
        mchp.price(one_bus(1, 150, a=unit(100, 10, least=90), b=unit(100, 9, least=90)), **solver)


@pytest.mark.slow
def test_cplex_beyond_its_size():
    n = one_bus(1, 50, plant=unit(100, 10, 5))
    n.add("Generator", [f"bid {k}" for k in range(1100)], bus="node", sign=-1, p_nom=1)
    try:
        assert mchp.price(n, HULL, solver_name=needs("cplex")).total_cost == 505  # a full licence
    except mchp.InputError as error:
        assert "'cplex' failed" in str(error) and "licen" in str(error).lower()
