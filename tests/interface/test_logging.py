"""Seeing what the engine is doing: the stages, their times, and progress."""

import json
import logging
import re
from itertools import count

import pytest
import xarray as xr
from helpers import HULL, MARGINAL, MODIFIED
from typer.testing import CliRunner

import mchp_pypsa as mchp
from mchp_pypsa.cli import app
from mchp_pypsa.runtime import progress
from mchp_pypsa.solve.clearing import strategy


def stages(result):
    return json.loads(result.attrs["stage_seconds"])


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the stages' clock takes a second."""
    monkeypatch.setattr(progress, "monotonic", count(0.0).__next__)


def test_the_log_gives_each_stage_with_its_size_time_and_bounds(caplog, monkeypatch):
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    caplog.set_level(logging.DEBUG, "mchp_pypsa.stages")
    result = mchp.price(mchp.read("harbour-day"))
    log = "\n".join(each.message for each in caplog.records if each.name == "mchp_pypsa.stages")
    for name in stages(result):
        assert f"{name}: started" in log and re.search(rf"{name}: \d+\.\d\d s", log)
    cost, value = float(result.total_cost), float(result.dual_value.sel(rule=HULL))
    assert re.search(r"compilation: .* participants 6, .* integers \d+, .* coupling rows 96", log)
    assert re.search(r"clearing > narrow sub-MIP: started, variables [\d,]+, integers \d+", log)
    assert re.search(rf"clearing > convex hull: .* dual value {value:,.2f}, upper bound", log)
    assert re.search(rf"^clearing: .* cost {cost:,.2f}, bound", log, re.MULTILINE)
    assert re.search(rf"{MODIFIED} > outer approximation: .* witnesses \d+", log)


def test_the_modified_rules_milps_are_named(caplog):
    caplog.set_level(logging.DEBUG, "mchp_pypsa.stages")
    mchp.price(mchp.read("borokhov-6"), MODIFIED)
    assert re.search(r"MILP for [\w ]+, of Generator:", caplog.text)


def test_the_stages_are_quiet_at_the_level_that_pypsa_sets(caplog):
    caplog.set_level(logging.INFO)
    mchp.price(mchp.read("borokhov-8"))
    assert not [each for each in caplog.records if each.name == "mchp_pypsa.stages"]


def test_a_rules_time_includes_the_convex_hull_once_whoever_solved_it(ticking):
    n = mchp.read("borokhov-8")
    result = mchp.price(n, [HULL, MARGINAL, MODIFIED])
    times, seconds = stages(result), result.seconds.to_series()
    assert list(times)[:3] == ["checks", "model", "compilation"]
    hull = times[f"{HULL} > convex hull"]
    assert hull > 2
    assert seconds[HULL] == pytest.approx(times[HULL], abs=1)
    assert seconds[MARGINAL] == pytest.approx(times[MARGINAL], abs=1)
    assert seconds[MODIFIED] == pytest.approx(times[MODIFIED] + hull, abs=2)


def test_a_study_adds_up_its_days_stages(tmp_path, ticking):
    study = mchp.study(mchp.read("borokhov-9"), 1, rules=HULL, out=tmp_path, workers=0)
    days = [stages(xr.load_dataset(path)) for path in sorted(tmp_path.glob("days/*[0-9].nc"))]
    assert len(days) == 2
    for name in ("clearing", HULL):
        assert stages(study)[name] == days[0][name] + days[1][name] > 0


def test_progress_is_kept_only_once_in_a_while_and_only_if_it_is_news(caplog, ticking):
    caplog.set_level(logging.INFO, "mchp_pypsa.progress")
    with progress.stage("clearing"), progress.stage("closing MILP"):
        for state in ["gap 5%"] * 20 + [f"gap 4.{k}%" for k in range(9)]:
            progress.report(state)
    gaps = ("5", "4.2", "4.5", "4.8")
    assert caplog.messages == [f"clearing > closing MILP: gap {gap}%" for gap in gaps]


@pytest.mark.parametrize("flag", [[], ["--verbose"], ["-v"]])
def test_the_command_logs_the_stages_only_if_asked(flag):
    ran = CliRunner().invoke(app, ["price", "borokhov-8", *flag], catch_exceptions=False)
    assert "515.00" in ran.stdout and "started" not in ran.stdout
    line = r"\[ *\d+\.\d\d\] clearing > MILP of the whole market: started, variables"
    assert bool(re.search(line, ran.stderr)) == bool(flag)
    assert not logging.getLogger("mchp_pypsa.stages").handlers
