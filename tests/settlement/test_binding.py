"""Which limit binds, after which outage, and what it is worth."""

import copy

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import MARGINAL, mostly_slow
from markets import random_market

import mchp_pypsa as mchp
from mchp_pypsa.report.page import write_page
from mchp_pypsa.settlement.result_files import read_result, tidy, write_result


def twin_lines(names):
    """Either line takes all of the other's flow, so only the weak one's rating can bind."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", ["north", "south"])
    for name in names:
        n.add("Line", name, bus0="south", bus1="north", x=0.1, s_nom=90 if name == "strong" else 60)
    n.add("Generator", ["cheap", "dear"], bus=["north", "south"], p_nom=200, marginal_cost=[10, 90])
    n.add("Load", "load", bus="south", p_set=[50, 100])
    return n


@pytest.mark.parametrize("names", [("strong", "<weak>"), ("<weak>", "strong")])
def test_the_line_and_the_outage_are_named(names, tmp_path):
    write_result(mchp.price(twin_lines(names), MARGINAL, branch_outages=True), tmp_path / "r.nc")
    result = read_result(tmp_path / "r.nc")
    (found,) = tidy(result)["binding"].itertuples()
    assert (found.binding_branch, found.binding_outage) == ("Line:<weak>", "Line:strong")
    assert found.binding_snapshot == pd.Timestamp("2030-01-01 01:00")
    assert found.binding_shadow_price == pytest.approx(-80)
    np.testing.assert_allclose(result.shadow_price.sel(branch="Line:<weak>"), [[0, -80]])
    early, late = (
        mchp.explain(result, bus="south", snapshot=t) for t in result.indexes["snapshot"]
    )
    assert "limits" not in early
    assert "Line:<weak> after the loss of Line:strong (shadow price 80.000)" in late
    write_page(result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8").replace("<wbr>", "")
    assert "Line:&lt;weak&gt; after the loss of Line:strong" in page


def test_there_is_no_list_where_nothing_binds():
    assert "binding" not in mchp.price(twin_lines(("strong", "weak")), MARGINAL).dims


@pytest.mark.parametrize("seed", mostly_slow([1, 2, 4], 1))
def test_a_shadow_price_is_what_a_higher_rating_saves(seed):
    n, options = random_market(seed, 1, 4, 6, 2, convex=True), {"value_of_lost_load": 200}
    n.add("Line", "across", bus0="bus 0", bus1="bus 2", x=0.25, s_nom=50)
    n.lines["s_nom_emergency"] = n.lines.s_nom * np.linspace(0.71, 0.93, 5)
    result = mchp.price(n, MARGINAL, branch_outages=True, **options)
    worth = abs(result.binding_shadow_price).groupby("binding_branch").sum().to_series()
    assert (result.binding_outage != "").all()
    for branch, price in worth.items():
        stronger = copy.deepcopy(n)
        stronger.lines.loc[branch.removeprefix("Line:"), "s_nom_emergency"] += 0.01
        cost = mchp.price(stronger, MARGINAL, branch_outages=True, **options).total_cost
        assert (result.total_cost - cost).item() / 0.01 == pytest.approx(price, rel=1e-4)
