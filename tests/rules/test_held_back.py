"""What holds back each participant that the modified rule owes less, and where the saving goes."""

import numpy as np
import pypsa
import pytest
from helpers import HOSTILE, HULL, MODIFIED, bid, one_bus, unit

import mchp_pypsa as mchp
from mchp_pypsa.formulation.compile import locate_grid
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.report import saving
from mchp_pypsa.report.page import write_page
from mchp_pypsa.settlement.result_files import read_result, tidy, write_result


def double_circuit(weak="weak", power=1.0, **plant):
    """After the loss of the strong circuit, the plant can sell 60 MW and 10 MW to its own town."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["pocket", "city"])
    ratings = {"s_nom": [90 * power, 60 * power], "contingency": True, "overflow_cost": 900.0}
    n.add("Line", ["strong", weak], bus0="pocket", bus1="city", x=0.1, **ratings)
    n.add("Generator", "plant", bus="pocket", **unit(200 * power, 10, 1400 * power) | plant)
    n.add("Generator", "local", bus="city", p_nom=400 * power, marginal_cost=40)
    n.add("Load", ["town", "city"], bus=["pocket", "city"], p_set=np.array([10, 300]) * power)
    return n


def causes(result):
    names = ("participant", "by", "outage", "mw", "own_mw")
    return [tuple(row) for row in zip(*(result[f"held_back_{name}"].values for name in names))]


@pytest.mark.parametrize(("shift_factors", "power"), [(False, 1.0), (True, 1.0), (False, 1000.0)])
def test_the_line_and_the_outage_are_named(shift_factors, power, monkeypatch):
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 0 if shift_factors else 100)
    result = mchp.price(double_circuit(power=power), [HULL, MODIFIED])
    mw = pytest.approx(70 * power), pytest.approx(200 * power)
    assert causes(result) == [("Generator:plant", "Line:weak", "Line:strong", *mw)]
    assert (
        f"could deliver only {70 * power:,.0f} MW of the {200 * power:,.0f} MW that it has, "
        "because of Line:weak after the loss of Line:strong."
    ) in mchp.explain(result, "plant")


def test_the_page_says_why_and_where_the_saving_goes(tmp_path):
    """Its start is spread over 140 MWh in place of 400, so its price rises by 6.5."""
    weak = HOSTILE[0]
    write_result(mchp.price(double_circuit(weak)), tmp_path / "result.nc")
    result = read_result(tmp_path / "result.nc")
    assert tidy(result)["held_back"].held_back_by.tolist() == [f"Line:{weak}"]
    assert saving.where_it_goes(result) == (
        "The modified rule leaves 910.00 less uplift than the convex hull. Under it fixed loads "
        "pay 130.00 more, producers receive 910.00 more, side payments fall by 910.00, congestion "
        "rent falls by 780.00."
    )
    write_page(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    table = page.partition('id="held-back"')[2].partition("</table>")[0]
    assert "could deliver only 70 MW of the 200 MW that it has" in table
    assert "after the loss of Line:strong" in table
    assert weak not in table


def test_without_a_saving_nothing_is_said():
    result = mchp.price(one_bus(1, 50, plant={"p_nom": 100, "marginal_cost": 10}))
    assert not saving.has_saving(result)
    assert "held_back" not in result.dims


def test_the_load_is_named():
    result = mchp.price(one_bus(1, 30, plant=unit(100, 20, 300), small=bid(15, 50)))
    assert causes(result) == [("Generator:plant", "load", "", pytest.approx(45), 100)]
    assert "only 45 MW of the 100 MW that it has, because of the load" in mchp.explain(
        result, "plant"
    )


def test_a_bid_is_held_back_too():
    n = double_circuit()
    n.remove("Generator", "plant")
    n.add("Generator", "works", bus="pocket", **unit(200, -70, 1000, sign=-1))
    result = mchp.price(n, [HULL, MODIFIED])
    assert "could take only 50 MW of the 200 MW that it would buy" in mchp.explain(result, "works")


def test_a_constraint_is_named():
    def cap(n, snapshots):
        n.model.add_constraints(
            n.model["Generator-p"].sel(name=["plant", "other"]).sum("name") <= 40, name="river"
        )

    dear = {
        "other": {"p_nom": 50, "marginal_cost": 90},
        "rest": {"p_nom": 300, "marginal_cost": 50},
    }
    result = mchp.price(one_bus(1, 200, plant=unit(100, 20, 300), **dear), extra_functionality=cap)
    assert causes(result) == [("Generator:plant", "river[0]", "", pytest.approx(40), 100)]


def test_a_cause_that_spans_snapshots_is_named():
    """The battery could take the rest of the plant's output in either hour, but not in both."""
    n = double_circuit(p_nom=100)
    n.add("StorageUnit", "battery", bus="pocket", p_nom=30, max_hours=1, marginal_cost=5)
    result = mchp.price(n, [HULL, MODIFIED])
    assert result.out_of_reach.sel(rule=MODIFIED, participant="Generator:plant") == Reason.GRID
    assert ("Generator:plant", "Line:weak", "Line:strong") in [each[:3] for each in causes(result)]


def test_one_that_is_owed_less_by_prices_alone_is_told_so():
    result = mchp.price(mchp.read("borokhov-1"), [HULL, MODIFIED])
    table = saving.owed_less(result)
    by_prices = table.index[table.why == saving.BY_PRICES]
    assert len(by_prices)
    assert "only because prices differ" in mchp.explain(result, by_prices[0])


@pytest.mark.slow
def test_a_study_keeps_each_day_and_scenario(tmp_path):
    scenarios = {"base": {}, "high": {"load": 1.2}}
    study = mchp.study(double_circuit(), 2, scenarios=scenarios, workers=0)
    assert study.held_back_scenario.values.tolist() == ["base", "high"]
    np.testing.assert_allclose(study.held_back_mw, [70, 72])
    write_page(study, tmp_path / "page.html")
    assert "only 70 MW of the 200 MW" in (tmp_path / "page.html").read_text("utf-8")
