"""Order books with a flow-based domain."""

import re
import sys

import pandas as pd
import pytest
from helpers import MARGINAL, ROOT, assert_consistent

import mchp_pypsa as mchp

sys.path.append(str(ROOT / "plugins/european"))
import mchp_european

ORDERS = """name,side,zone,snapshot,mw,price,order
hydro,offer,A,,500,10,
coal,offer,B,,500,30,
gas,offer,C,,500,70,
town,load,C,1,300,,
town,load,C,2,300,,
"""
HEADER = "name,ram,snapshot,ptdf_A,ptdf_B,ptdf_C\n"


def book(folder, domain, orders=ORDERS, header=HEADER):
    (folder / "orders.csv").write_text(orders)
    (folder / "flow_based.csv").write_text(header + domain)
    return mchp.read(folder)


def test_prices_differ_by_the_shadow_price_times_the_ptdfs(tmp_path):
    """In the first hour 0.6·A + 0.2·B ≤ 100 and A + B = 300. The second has other PTDFs."""
    n = book(tmp_path, "line,100,1,0.7,0.3,0.1\nline,50,2,0.5,0,0\nfar,900,,1,0,0\n")
    assert_consistent(result := mchp.price(n))
    assert result.net_position.values.ravel().tolist() == pytest.approx([100, 200, -300] * 2)
    marginal = result.sel(rule=MARGINAL)
    assert marginal.price.values.ravel().tolist() == pytest.approx([10, 30, 40, 10, 30, 30])
    prices = marginal.interface_price.max("snapshot").to_series().to_dict()
    assert prices == pytest.approx({"line in 1": 50, "line in 2": 40, "far": 0})
    assert marginal.congestion_rent.sum().item() == pytest.approx(50 * 100 + 40 * 50)


def test_capacities_join_other_zones_also_in_a_workbook(tmp_path):
    (tmp_path / "capacities.csv").write_text("from,to,mw\nD,C,50\n")
    n = book(tmp_path, "line,100,,0.6,0.2,0\n", ORDERS + "wind,offer,D,,500,0,\n")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as workbook:
        for name in ("orders", "capacities", "flow_based"):
            pd.read_csv(tmp_path / f"{name}.csv").to_excel(workbook, sheet_name=name, index=False)
    for each in (n, mchp.read(tmp_path / "book.xlsx")):
        positions = mchp.price(each, MARGINAL).net_position[0]
        assert positions.values.tolist() == pytest.approx([125, 125, -300, 50])


def test_the_european_rule_keeps_to_the_domain(tmp_path):
    """The block would displace coal and gas, but push the price at A below its own."""
    orders = ORDERS.replace(
        "hydro,offer,A,,500,10,", "hydro,offer,A,,20,10,\nplant,offer,A,,90,12,block"
    )
    n = book(tmp_path, "line,100,,0.6,0.2,0\n", orders)
    assert mchp.price(n, MARGINAL).paradoxically_accepted.item()
    rule = mchp.Rule("european", mchp_european.european)
    result = mchp.price(n, rule, clearing=mchp.Clearing("european", mchp_european.clear))
    assert result.net_position[0].values.tolist() == pytest.approx([20, 280, -300])
    assert result.total_uplift.item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("header", "domain", "message"),
    [
        ("name,ram,ptdf_A,ptdf_B\n", "x,1,1,0\n", "the zone 'C' is unknown to .*flow_based.csv"),
        ("name,ram,ptdf_A\n", "x,1,1\n", "ptdf_ZONE for each of two or more"),
        ("name,ptdf_A,ptdf_B,ptdf_C\n", "x,1,0,0\n", "has no column 'ram'"),
        ("name,ram,fref,ptdf_A,ptdf_B,ptdf_C\n", "x,1,1,1,0,0\n", "Unknown column 'fref'"),
        (HEADER, "x,1,,1,,0\n", "row 2, column 'ptdf_B'.*Give 0"),
        (HEADER, "x,,,1,0,0\n", "not a number of MW"),
        (HEADER, "x,1,1,1,0,0\n", "no row for the snapshot '2'"),
        (HEADER, "x,1,3,1,0,0\n", "no order has the snapshot '3'"),
        (HEADER, "x,1,,1,0,0\nx,2,2,1,0,0\n", "row 3, column 'name': repeats 'x'"),
        (HEADER, "x,1,,1,0,0\nTotal,1,,1,0,0\n", "looks like a sum"),
        (HEADER, "x,-1,,1,1,1\n", "no trade changes this flow"),
    ],
)
def test_a_wrong_domain_gets_a_clear_error(header, domain, message, tmp_path):
    with pytest.raises(mchp.InputError, match=message):
        book(tmp_path, domain, header=header)


def test_limits_that_contradict_each_other_are_named(tmp_path):
    n = book(tmp_path, "out,10,,1,0,0\nin,-20,2,-1,0,0\nother,50,,0,1,0\n")
    with pytest.raises(mchp.InfeasibleError, match="These conflict at snapshot 2") as error:
        mchp.price(n)
    assert set(re.findall(r"Interface:(\w+)", str(error.value))) == {"out", "in"}
