"""What earlier releases saved opens, whole, in this one."""

import shutil

import numpy as np
import pytest
import xarray as xr
from bill_networks import peaker, shed_smelter, slow_to_stop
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
    first = xr.load_dataset(SAVED / "harbour-day.format-1/study.nc").drop_dims("party")
    again = resumed[list(first)].drop_vars(["owner", "zone", "is_penalty"])
    xr.testing.assert_allclose(again.sel(finished), first.sel(finished), rtol=1e-12)


def test_a_result_of_format_1_is_billed_by_the_ledger():
    """However it was opened."""
    first = xr.load_dataset(SAVED / "borokhov-8.format-1.nc")
    assert mchp.compare(first).side_payments.tolist() == pytest.approx([1020, 5, 0], abs=1e-4)
    now = mchp.price(mchp.read("borokhov-8"))
    np.testing.assert_allclose(mchp.compare(first).consumer_cost, now.consumer_cost, atol=0.01)
    with pytest.raises(mchp.InputError, match=r"lacks .*'as_committed' under 'convex_hull'"):
        mchp.ledger(first, "as_committed")

    shed = read_result(SAVED / "shed-smelter.format-1.nc")
    np.testing.assert_allclose(shed.energy_bill, [[40000, 10000]] * 2)
    assert all(check.passed for check in mchp.verify(shed_smelter(), shed))


def test_a_later_market_of_format_1_is_corrected_or_refused(tmp_path):
    again = read_result(SAVED / "peaker-again.format-1.nc")
    assert again.consumer_cost.item() == pytest.approx(4000)
    assert all(check.passed for check in mchp.verify(peaker([110]), again))

    link = read_result(SAVED / "failed-link.format-1.nc")
    assert np.isnan(mchp.compare(link).consumer_cost.item()) and "Price it again" in link.notices
    write_page(link, tmp_path / "link.html")
    with pytest.raises(mchp.InputError, match="Price it again"):
        mchp.ledger(link)


def test_a_redispatch_of_format_1_keeps_its_total():
    """It does not say who had the earlier uplift of 1,200, of which only half was a loss."""
    result = read_result(SAVED / "peaker-redispatch.format-1.nc")
    assert result.consumer_cost.item() == pytest.approx(10000 + 10 * 20)
    earlier = mchp.price(peaker([110]), HULL)
    assert all(check.passed for check in mchp.verify(peaker([120]), result, after=earlier))
    with pytest.raises(mchp.InputError, match="Price it again"):
        mchp.ledger(result, "make_whole")


def test_a_later_study_of_format_1_is_corrected_and_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "slow-to-stop.format-1", tmp_path / "study")
    n, earlier = slow_to_stop([130, 60, 60]), mchp.price(slow_to_stop([90, 60, 60]), "marginal")
    saved = read_result(folder)
    assert mchp.compare(saved).side_payments.item() == pytest.approx(2800)
    assert all(check.passed for check in mchp.verify(n, saved))
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("days/*.cleared.nc")}
    with mchp.study(n, 1, rules="marginal", after=earlier, out=folder, workers=0) as resumed:
        assert resumed.side_payment.sum().item() == pytest.approx(2800)
    assert {path: path.stat().st_mtime_ns for path in kept} == kept


def test_an_altered_result_of_format_1_is_refused():
    saved = xr.load_dataset(SAVED / "shed-smelter.format-1.nc")
    for altered in (
        saved.drop_vars("consumer_cost"),
        saved.assign(uplift_charge=saved.uplift_charge + 1000),
    ):
        with pytest.raises(mchp.InputError, match="is damaged"):
            mchp.verify(shed_smelter(), altered)


def test_a_later_format_is_refused():
    result = xr.load_dataset(SAVED / "borokhov-8.format-1.nc").assign_attrs(format_version=99)
    with pytest.raises(mchp.InputError, match="a later release"):
        mchp.ledger(result)
