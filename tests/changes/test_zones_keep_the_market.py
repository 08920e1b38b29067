"""What a zonal market must carry over from the nodal one."""

import numpy as np
import pytest
from changed_networks import APART, importing, valley
from helpers import HULL, MARGINAL, cost

import mchp_pypsa as mchp

COUPLINGS = pytest.mark.parametrize(
    "coupling", [{}, {"coupling": "flow_based", "min_ram": 0}], ids=["ntc", "flow_based"]
)


@COUPLINGS
def test_limits_that_vary_hold_beside_each_other(coupling):
    n = valley(3)
    n.lines_t.s_max_pu["span"] = [0.5, 1, 1]
    mchp.add_interface(n, "gorge", ["span"], upper=[90, 30, np.nan])
    assert cost(mchp.zonal(n, APART, **coupling)) == importing(20, 30, 40)


@COUPLINGS
def test_an_overflow_is_paid_for_up_to_the_limit_on_the_angle(coupling):
    n = valley(overflow_cost=7.0)
    assert cost(mchp.zonal(n, APART, **coupling)) == importing(120) + 7 * 80
    n.lines["v_ang_max"] = np.degrees(90 * 0.001)
    assert cost(n) == importing(90) + 7 * 50
    assert cost(mchp.zonal(n, APART, **coupling)) == importing(90) + 7 * 50


@COUPLINGS
def test_a_limit_on_an_angle_goes_by_the_carrier_of_the_line_as_in_pypsa(coupling):
    n = valley(s_nom=200, v_ang_max=np.degrees(90 * 0.001), r=0.001)
    for buses, line, mw in (("AC", "ACSR", 120), ("power", "AC", 90)):
        n.buses["carrier"], n.lines["carrier"] = buses, line
        assert cost(n) == cost(mchp.zonal(n, APART, **coupling)) == importing(mw)


def test_a_branch_pays_once_for_its_overflow_after_any_outage():
    n = valley(s_nom=100, overflow_cost=2.0, contingency=True)
    n.add("Line", ["old", "new"], bus0="hill", bus1="port", x=0.001, s_nom=[10, 100])
    n.lines[["overflow_cost", "contingency"]] = 2.0, True
    # With either of the others out, the old line carries 60 MW.
    assert cost(mchp.zonal(n, APART, "flow_based", min_ram=0)) == importing(120) + 2 * 50


def test_a_tie_line_is_critical_below_the_threshold_and_keeps_a_margin():
    n = valley(s_nom=2)
    n.add("Line", [f"strand {k}" for k in range(29)], bus0="hill", bus1="port", x=0.001, s_nom=2)
    assert cost(mchp.zonal(n, APART, "flow_based")) == importing(60)
    assert cost(mchp.zonal(n, APART, "flow_based", reliability_margin=0.1)) == importing(54)
    assert cost(mchp.zonal(n, APART, "flow_based", reliability_margin=0.9)) == importing(0.7 * 60)
    with pytest.raises(mchp.InputError, match="reliability_margin must be a share"):
        mchp.zonal(n, APART, "flow_based", reliability_margin=10)


@pytest.mark.parametrize("plant", [{"efficiency": 0.4}, {"marginal_cost": 3}])
@pytest.mark.parametrize("zone", ["down", "up"])
def test_fuel_is_not_sold_as_power(plant, zone):
    n = valley()
    n.add("Bus", "tank")
    n.add("Generator", "tanker", bus="tank", p_nom=100, marginal_cost=8)
    n.add("Link", "engine", bus0="tank", bus1="port", p_nom=50, **plant)
    with pytest.raises(mchp.InputError, match="Link 'engine' looks like a plant"):
        mchp.zonal(n, APART | {"tank": zone})
    n.buses.loc["tank", "carrier"] = "oil"
    nodal = mchp.price(n, MARGINAL).total_cost.item()
    assert cost(mchp.zonal(n, APART | {"tank": zone})) == nodal


def test_a_lossy_cable_within_a_zone_is_left_out():
    n = valley()
    n.add("Bus", "shoal")
    n.add("Generator", "wind", bus="shoal", p_nom=80)
    n.add("Link", "cable", bus0="shoal", bus1="port", p_nom=50, efficiency=0.97, carrier="DC")
    assert cost(mchp.zonal(n, APART | {"shoal": "down"})) == 40 * 15


def test_zones_that_differ_by_letter_case_are_refused(tmp_path):
    (table := tmp_path / "zones.csv").write_text("bus,zone\nhill,Coast\nport,COAST\n")
    with pytest.raises(mchp.InputError, match=r"'Coast', 'COAST' in .* differ only in letter case"):
        mchp.zonal(valley(), table)


@pytest.mark.parametrize("column", ["zone", "country"])
def test_names_that_look_like_numbers_or_gaps_survive_a_folder(column, tmp_path):
    n = valley()
    n.buses[column] = ["NA", "07"]
    n.export_to_csv_folder(tmp_path)
    assert mchp.zonal(mchp.read(tmp_path), column).buses.index.tolist() == ["NA", "07"]


ORDERS = "name,side,mw,price,zone\nhydro,offer,300,15,up\ndiesel,offer,300,65,down\n"
ORDERS += "docks,load,120,,down\n"
DOMAIN = "name,ram,ptdf_up,ptdf_down,ptdf_in,ptdf_out\nspan,40,1,0,1,0\ncable,35,0,0,0,1\n"


def book(folder, ties):
    (folder / "orders.csv").write_text(ORDERS)
    (folder / "flow_based.csv").write_text(DOMAIN + ties)
    return mchp.read(folder)


@pytest.mark.parametrize(
    "ties", ["sum up,0,0,0,1,1\nsum down,0,0,0,-1,-1", "real up,0,1,1,0,0\nreal down,0,-1,-1,0,0"]
)
def test_virtual_hubs_that_rows_tie_together_carry_power(ties, tmp_path):
    result = mchp.price(book(tmp_path, ties), HULL)
    assert result.total_cost.item() == pytest.approx(importing(75))
    assert result.price.sel(bus=["up", "down"]).values.ravel() == pytest.approx([15, 65])
    assert "passes through" not in result.notices


@pytest.mark.parametrize("ties", ["one way,0,0,0,1,1", "lossy,0,0,0,0.9,1\nback,0,0,0,-0.9,-1"])
def test_hubs_that_are_tied_otherwise_are_refused(ties, tmp_path):
    with pytest.raises(mchp.InputError, match="row 4: ties the hubs 'in', 'out' together"):
        book(tmp_path, ties)
