"""What earlier releases saved opens, whole, in this one."""

import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import HULL, ROOT

import mchp_pypsa as mchp
from mchp_pypsa.report.page import write_page
from mchp_pypsa.settlement.result_files import read_result

SAVED = ROOT / "tests/data/saved"


def test_a_result_of_format_1_opens_and_passes_its_audit():
    result = read_result(SAVED / "borokhov-8.format-1.nc")
    assert "uplift of 5.00" in mchp.explain(result, "producer 1")
    assert all(check.passed for check in mchp.verify(mchp.read("borokhov-8"), result))


def test_a_study_of_format_1_opens(tmp_path):
    study = read_result(SAVED / "harbour-day.format-1")
    assert mchp.compare(study).total_uplift["base", HULL] == pytest.approx(7743.98, abs=0.01)
    write_page(study, tmp_path / "study.html")
    assert "Uplift by day" in (tmp_path / "study.html").read_text("utf-8")


def test_a_study_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "harbour-day.format-1", tmp_path / "study")
    for unfinished in ("study.nc", "days/000-0000.nc", "days/001-0002.nc"):
        (folder / unfinished).unlink()
    (folder / "days/001-0002.cleared.nc").unlink()
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("days/*")}

    scenarios = {"base": {}, "high": {"load": 1.05}}
    resumed = mchp.study(mchp.read("harbour-day"), 8, 2, out=folder, scenarios=scenarios, workers=0)
    saved = read_result(SAVED / "harbour-day.format-1")
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert set(saved) <= set(resumed)
    np.testing.assert_allclose(resumed.total_uplift, saved.total_uplift, atol=0.05)
    finished = {"scenario": "base", "snapshot": saved.snapshot[8:], "day": saved.day[1:]}
    xr.testing.assert_equal(resumed[list(saved)].sel(finished), saved.sel(finished))
