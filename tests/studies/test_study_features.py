"""Studies with penalties, security, plants of several components, other clearings and FTRs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import HULL, MARGINAL, mostly_slow, one_bus, unit
from typer.testing import CliRunner

import mchp_pypsa as mchp
from mchp_pypsa.cli import app
from mchp_pypsa.studies.notices import MOST_KINDS, Notices


def two_buses(load):
    """A line of 50 MW from a price of 10 to one of 30, on the days around the turn of a month."""
    n = one_bus(len(load), cheap={"p_nom": 200, "marginal_cost": 10})
    n.set_snapshots(pd.date_range("2030-01-30", periods=len(load), freq="D"))
    n.add("Bus", "town")
    n.add("Line", "line", bus0="node", bus1="town", x=0.1, s_nom=50)
    n.add("Generator", "dear", bus="town", p_nom=200, marginal_cost=30)
    n.add("Load", "town", bus="town", p_set=load)
    return n


RIGHTS = pd.DataFrame(
    {"name": ["a", "b"], "holder": ["x", "y"], "source": "node", "sink": "town", "mw": [30, 30]}
).assign(start=["", "2030-01-31"], purchase_price=2)


def test_a_days_spare_rent_covers_another_days_shortfall_within_its_month(tmp_path):
    n, options = two_buses([80, 80, 80, 20]), {"rules": MARGINAL, "workers": 0, "out": tmp_path}
    study = mchp.study(n, 1, ftrs=RIGHTS, **options).load().squeeze("rule")
    # Rent is 1,000 on each congested day, and each right is then owed 600.
    assert study.ftr_shortfall.values == pytest.approx([0, 200, 200, 0])
    assert study.month.values.tolist() == ["2030-01", "2030-02"]
    assert study.monthly_ftr_shortfall.values == pytest.approx([0, 200])
    np.testing.assert_allclose(study.monthly_holder_prorated_payout, [[1200, 600], [500, 500]])
    assert study.ftr_purchase_cost.values.tolist() == [60, 60]
    table = mchp.compare(study.expand_dims("rule"))
    assert table.ftr_funding_ratio.item() == pytest.approx(2800 / 3000)
    with pytest.raises(mchp.InputError, match="What changed: 'ftrs'"):
        mchp.study(n, 1, ftrs=RIGHTS.assign(mw=31), **options)


@pytest.mark.slow
def test_the_command_settles_rights_in_each_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_buses([80, 80, 80, 20]).export_to_netcdf("n.nc")
    RIGHTS.to_csv("rights.csv", index=False)
    (tmp_path / "s.toml").write_text("[grid]\nline_rating = [1.0, 0.5]")
    command = "study n.nc --horizon 2 --workers 0 --ftrs rights.csv --scenarios s.toml --out study"
    ran = CliRunner().invoke(app, [*command.split(), "--rule", HULL, "--report", "page.html"])
    assert ran.exit_code == 0 and "FTR shortfall, by month" in ran.output
    study = xr.load_dataset("study/study.nc").squeeze("rule")
    np.testing.assert_allclose(study.monthly_ftr_shortfall, [[0, 200], [800, 700]])
    assert set(study.binding_scenario.values) == set(study.scenario.values)
    assert "FTR shortfall by month" in (tmp_path / "page.html").read_text("utf-8")


def test_days_that_share_nothing_are_priced_as_the_whole():
    n = two_buses([30, 90, 150, 400])
    n.add("Line", "twin", bus0="node", bus1="town", x=0.1, s_nom=50)
    n.lines["overflow_cost"] = [50.0, 50.0]
    n.loads[["value_of_lost_load", "reserve_requirement", "reserve_shortfall_cost"]] = 900, 20, 99
    n.generators["spinning_reserve"] = [False, True]
    modes = {"p_nom": [20, 45], "p_min_pu": 0.8, "marginal_cost": [25, 20], "committable": True}
    n.add("Generator", ["1x1", "2x1"], bus="town", exclusive_group="plant", **modes)
    n.generators.loc["cheap", "p_nom"] = 80
    options = {"rules": [MARGINAL, HULL], "branch_outages": True}
    whole, study = mchp.price(n, **options), mchp.study(n, 2, workers=0, **options)
    for name in ("overflow", "shed", "reserve_shortfall", "component_dispatch", "price"):
        assert whole[name].any()
        np.testing.assert_allclose(study[name], whole[name], atol=1e-5)
    for name in ("total_uplift", "total_overflow_cost"):
        np.testing.assert_allclose(study[name].sum("day"), whole[name], atol=1e-4)
    assert study.sizes["binding"] == whole.sizes["binding"] and any(study.binding_outage != "")


@pytest.mark.parametrize("lookahead", mostly_slow([1, 0]))
def test_a_day_says_once_that_time_cut_it_short(lookahead, tmp_path):
    n = mchp.read("harbour-day")
    n.set_snapshots(n.snapshots[:8])
    mchp.study(n, 4, lookahead, HULL, tmp_path, workers=0, time_limit=1e-6).close()
    day = xr.load_dataset(tmp_path / "days/000-0000.nc")
    assert day.time_limit_reached and day.attrs["notices"].count("cut a step short") == 1


def test_a_notice_that_many_days_raise_stands_once_and_hides_no_other(tmp_path, monkeypatch):
    def notices(auction, _):
        cost = auction.dispatch.cost * auction.market.scale.money
        return [f"The day costs {cost:,.2f}.", *["It is odd."] * int(cost > 12_500)]

    monkeypatch.setattr("mchp_pypsa.pipeline.wide_ranges", notices)
    n = one_bus(3, [1100, 1200, 1300], cheap={"p_nom": 2000, "marginal_cost": 10})
    with mchp.study(n, 1, rules=MARGINAL, out=tmp_path, workers=0) as study:
        costs, odd = study.attrs["notices"].splitlines()
    assert "11,000.00. Other days have this notice" in costs and odd == "It is odd."


def test_a_study_says_how_many_notices_it_leaves_to_the_days_files():
    notices = Notices(["A day failed."])
    notices.add(["A day failed.", *(f"The unit 'g{k}.5' is odd." for k in range(MOST_KINDS + 3))])
    first, *kept, last = notices.text().splitlines()
    assert first == "A day failed." and len(kept) == MOST_KINDS and "3 in all" in last


def test_another_clearing_carries_its_own_state_on_and_resumes(tmp_path):
    n = one_bus(2, [50, 60], cheap=unit(100, 10), dear=unit(100, 20, 70, least=10))
    all_on = mchp.Clearing("all_on", lambda market: mchp.Cleared({"Generator-status": 1}))
    options = {"rules": HULL, "clearing": all_on, "workers": 0, "out": tmp_path}
    study = mchp.study(n, 1, **options).load()
    assert study.total_cost.values == pytest.approx([670, 700])
    assert study.cost_above_optimum.values == pytest.approx([170, 100])
    assert study.optimal_uplift_max.values.ravel() == pytest.approx([0, 0])
    study.close()
    (tmp_path / "days/000-0001.nc").unlink()
    again = mchp.study(n, 1, **options)
    xr.testing.assert_allclose(again.drop_vars("seconds"), study.drop_vars("seconds"))
