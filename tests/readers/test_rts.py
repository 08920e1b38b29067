"""Tables in RTS-GMLC's layout: its own, and Prescient's."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cost, shared

import mchp_pypsa as mchp

SAMPLE = ROOT / "tests/data/samples/two_areas"


@pytest.fixture
def tables(tmp_path):
    """Four periods of six hours with 40, 40, 90 and 90 MW of load, and wind that falls from 20."""

    def written(**changes):
        for file in SAMPLE.iterdir():
            (tmp_path / file.name).write_text(file.read_text())
        for name, text in changes.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return tmp_path

    return written


# Coal costs 20 for its first 60 MW, and 40 for the rest.
USUAL = 6 * (2 * 20 * 20 + 2 * (60 * 20 + 30 * 40))


def test_tables_with_only_what_they_need():
    assert cost(SAMPLE) == USUAL


def test_an_initial_state(tables):
    """Coal starts at its minimum, so 10 MW are shed in the first six hours."""
    cold = tables(initial_status="coal\n-2.5\n0")
    assert cost(cold, value_of_lost_load=500) == USUAL + 2 * 100 + 35 + 6 * 10 * (500 - 20)


def test_a_battery(tables):
    header = "GEN UID,Storage,Max Volume GWh,Initial Volume GWh,Inflow Limit GWh,Rating MVA"
    battery = f"{header},Charge Efficiency,Discharge Cost\ncoal,cells,0.06,0,0.01,10,0.8,1"
    assert cost(tables(storage=battery)) == USUAL + 75 * 20 - 60 * 40 + 60


def test_a_thermal_unit_with_a_series_still_burns_fuel(tables):
    pointers = (SAMPLE / "timeseries_pointers.csv").read_text()
    pointers += (
        "DAY_AHEAD,Generator,coal,PMax MW,coal.csv\nDAY_AHEAD,Generator,gone,PMax MW,coal.csv"
    )
    folder = tables(
        timeseries_pointers=pointers, coal="Year,Month,Day,1,2,3,4\n2031,5,2,99,99,95,95"
    )
    with pytest.warns(mchp.MarketWarning, match="gone: PMax MW"):
        assert cost(folder) == USUAL


@pytest.mark.slow
def test_rts_gmlc_for_chosen_dates():
    folder = shared("data/rts-gmlc")
    n = mchp.read(folder, start="2020-07-06", end="2020-07-07")
    series = pd.read_csv(folder / "RTS_Data/timeseries_data_files/Load/DAY_AHEAD_regional_Load.csv")
    expected = series.query("Month == 7 and Day in (6, 7)")[["1", "2", "3"]].sum(axis=1)
    np.testing.assert_allclose(n.loads_t.p_set.sum(axis=1), expected)
    assert (len(n.buses), len(n.lines) + len(n.transformers), n.generators.committable.sum()) == (
        73,
        120,
        73,
    )
    # pglib-uc derives its costs from the same tables.
    theirs = mchp.read(shared("data/pglib-uc/rts_gmlc/2020-07-06.json")).generators.query(
        "committable"
    )
    np.testing.assert_allclose(
        n.generators.start_up_cost[theirs.index], theirs.start_up_cost, atol=0.01
    )
    assert "reserve products" in mchp.price(n, clear=False).notices
    with pytest.raises(mchp.InputError, match="between 2020-01-01 and 2020-12-31"):
        mchp.read(folder, start="2021-01-01")


RESERVES = """Reserve Product,Timeframe (sec),Requirement (MW),Eligible Regions,\
Eligible Device Categories,Eligible Device SubCategories,Direction
Spin,600,15,west,(Generator),(Coal),Up
Reg_Down,300,14,"(west,east)",(Generator),"(Coal,Gas)",Down
"""


def test_reserves_are_read_on_request_and_else_named(tables):
    units = pd.read_csv(SAMPLE / "gen.csv").assign(Category=["Coal", "Wind"])
    units.loc[2] = units.loc[0]
    units.loc[2, ["GEN UID", "Bus ID", "Category", "Fuel Price $/MMBTU"]] = "gas", 2, "Gas", 9
    folder = tables(reserves=RESERVES, gen=units.to_csv(index=False))
    with pytest.warns(mchp.MarketWarning, match=r"reserves=true.*'Spin', 'Reg_Down'"):
        assert cost(folder) == USUAL
    result = mchp.price(mchp.read(folder, reserves=True), "marginal", mip_gap=0)
    coal = result.sel(participant="Generator:coal")
    # It stays 14 MW above its minimum of 10, and 15 MW below its maximum of 100.
    np.testing.assert_allclose(coal.dispatch, [24, 24, 80, 80])
    assert not result.reserve_held.sel(product="Spin", participant="Generator:gas").any()


def test_prescients_reserves_are_egrets_services(tables):
    """Coal alone provides them, between 10 and 100 MW. Load is shed at 500 to make room."""
    header = "Reserve Product,Requirement (MW)\n"
    settings = "Simulation_Parameters,DAY_AHEAD,REAL_TIME\nPeriod_Resolution,21600,21600\n"

    def more(rows, bought="Spin_Up;Reg_Up;Reg_Down"):
        listed = f"{settings}Reserve_Products,({bought}),(Spin_Up)"
        n = mchp.read(tables(reserves=header + rows, simulation_objects=listed), reserves=True)
        return mchp.price(n, "marginal", value_of_lost_load=500).total_cost.item() - USUAL

    assert more("Spin_Up,15") == pytest.approx(2 * 6 * 5 * (500 - 40))
    assert more("Spin_Up_Rwest,9\nReg_Up_Rwest,6") == pytest.approx(2 * 6 * 5 * (500 - 40))
    assert more("Reg_Down,12") == pytest.approx(2 * 6 * 2 * 20)
    assert more("Spin_Up,15", bought="Reg_Up") == pytest.approx(0)
    with pytest.raises(mchp.InputError, match="'Spin_Up_R9' names the unknown area '9'"):
        more("Spin_Up_R9,1")


@pytest.mark.slow
def test_prescients_five_buses_cost_what_egret_finds():
    """Egret 0.6.2 gives 18,953.25, after rounding each point of a fuel curve."""
    n = mchp.read(shared("data/wild/more/prescient"))
    assert mchp.price(n, "marginal", mip_gap=0).total_cost == pytest.approx(18_953.25, abs=0.05)


def test_real_time_has_its_own_series_and_else_holds_the_day_ahead(tables):
    pointers = (SAMPLE / "timeseries_pointers.csv").read_text()
    pointers += (
        "REAL_TIME,Area,east,MW Load,absent.csv\nREAL_TIME,Generator,breeze,PMax MW,gusts.csv\n"
    )
    day = ",".join((SAMPLE / "wind.csv").read_text().splitlines()[1].split(",")[:3])
    folder = tables(
        timeseries_pointers=pointers,
        simulation_objects="Simulation_Parameters,DAY_AHEAD,REAL_TIME\nPeriod_Resolution,21600,10800",
        gusts="Year,Month,Day,Period,breeze\n" + "".join(f"{day},{k},{k}\n" for k in range(1, 9)),
        initial_status="coal\n-18\n0",
    )
    n = mchp.read(folder, real_time=True)
    assert n.snapshot_weightings.objective.tolist() == [3] * 8
    assert n.loads_t.p_set.sum(axis=1).tolist() == [40] * 4 + [90] * 4
    wind = n.generators_t.p_max_pu.breeze * n.generators.p_nom.breeze
    assert wind.tolist() == pytest.approx(range(1, 9))
    assert n.generators.down_time_before.coal == 6
    assert any("no real-time series for 'load.csv'" in each for each in n.meta["reader_notices"])
