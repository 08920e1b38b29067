"""A reader prices the market that the file states, or refuses until the user waves it through."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import MARGINAL, cost, one_bus

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network

LINE = {"Source bus": "a", "Target bus": "b", "Reactance (p.u.)": 0.1}
LIMIT = "Normal flow limit (MVA)"


@pytest.fixture
def ucjl(tmp_path):
    """80 MW at b, from 10 a MWh at a, or 50 at b."""

    def unit(bus, price):
        curve = {
            "Production cost curve (MW)": [0, 100],
            "Production cost curve ($)": [0, 100 * price],
        }
        return {"Bus": bus, "Initial status (h)": 5, "Initial power (MW)": 0, **curve}

    def written(version="0.5", g=(), **sections):
        case = {
            "Parameters": {"Version": version, "Time horizon (h)": 1, "Base MVA": 50},
            "Buses": {"a": {"Load (MW)": 0, "Bus type": "Slack"}, "b": {"Load (MW)": 80}},
            "Generators": {"g": unit("a", 10) | dict(g), "h": unit("b", 50)},
            "Branches": {"l": LINE | {LIMIT: 30}},
        }
        case |= {name.replace("_", " "): section for name, section in sections.items()}
        (path := tmp_path / "case.json").write_text(json.dumps(case))
        return path

    return written


def at(mw):
    """The cost with so much from the cheap unit."""
    return 10 * mw + 50 * (80 - mw)


def virtual(kind, **terms):
    return {"Virtual_transactions": {"v": {"Type": kind, "Maximum quantity (MW)": 10, **terms}}}


TWINS = {"l": LINE | {LIMIT: 30}, "m": LINE | {LIMIT: 30, "Emergency flow limit (MVA)": 45}}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, at(30)),
        # With r = x, the package's susceptance is half, so that line takes half as much.
        ({"Branches": {"l": LINE | {LIMIT: 30}, "m": LINE | {"Resistance (p.u.)": 0.1}}}, at(45)),
        ({"Branches": TWINS, "Contingencies": {"c": {"Affected branches": ["l"]}}}, at(45)),
        ({"Branches": {"l": LINE | {"Maximum angle difference (rad)": 0.04}}}, at(0.04 * 50 / 0.1)),
        ({"Shunt_devices": {"s": {"Bus": "b", "Conductance (p.u.)": 0.1}}}, at(30) + 5 * 50),
        ({"g": {"Shutdown cost ($)": 7, "Commitment status": [False]}}, at(0) + 7),
        (virtual("INC", Bus="b", **{"Offer price ($/MW)": 20}), at(30) - 10 * 30),
        (virtual("DEC", Bus="a", **{"Bid price ($/MW)": 25}), at(30) - 10 * 15),
        (
            virtual("UTC", **{"Source bus": "a", "Sink bus": "b", "Bid price ($/MW)": 45}),
            at(30) - 10 * (45 - 40),
        ),
    ],
)
def test_unit_commitment_jl_0_5(ucjl, changes, expected):
    n = mchp.read(ucjl(**changes))
    assert cost(n) == expected and not n.meta.get("reader_notices")


SPINNING = {"Type": "Spinning", "Amount (MW)": 5, "Shortfall penalty ($/MW)": 0}


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"version": "0.6"}, "Version"),
        ({"version": "1.0"}, "Version"),
        ({"Reserves": {"r": SPINNING, "s": SPINNING | {"Type": "flexiramp"}}}, "Reserves"),
        ({"Contingencies": {"c": {"Affected generators": ["g"]}}}, "Contingencies"),
        ({"Fuel_limits": {"gas": {"Most": 5}}}, "Fuel limits"),
        ({"g": {"Investment cost ($)": 1e6}}, "Investment cost ($)"),
        ({"g": {"Minimum uptme (h)": 3}}, "Minimum uptme (h)"),
        ({"g": {"Daily energy (MWh)": 3}}, "Daily energy (MWh)"),
    ],
)
def test_what_changes_the_market_is_refused_until_ignore_names_it(ucjl, changes, word):
    with pytest.raises(mchp.InputError, match=r"case\.json: cannot honour") as refusal:
        mchp.read(path := ucjl(**changes))
    assert f"ignore=['{word}']" in str(refusal.value)
    with pytest.warns(mchp.MarketWarning, match="Not honoured"):
        assert len(mchp.read(path, ignore=[word]).lines) == 1


def test_a_remark_is_only_named(ucjl):
    with pytest.warns(mchp.MarketWarning, match="not honoured: 'Comment', 'Owner'"):
        mchp.read(ucjl(g={"Owner": "town"}, Comment="made up"))


def matpower(tmp_path, version=2, second_bus=1, after_status="-360 360", more=""):
    (path := tmp_path / "case.m").write_text(f"""function mpc = c
mpc.version = '{version}';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 .9; 2 {second_bus} 80 0 0 0 1 1 0 230 1 1.1 .9];
mpc.gen = [1 0 0 0 0 1 100 1 100 0; 2 0 0 0 0 1 100 1 100 0];
mpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1 {after_status}];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];
{more}
""")
    return path


def test_matpowers_first_format_has_flows_where_the_second_has_angles(tmp_path):
    assert cost(matpower(tmp_path, 1, after_status="0.5 1.2 -0.5 -1.2")) == at(80)


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"version": 3}, "version"),
        ({"second_bus": 3}, "REF"),
        ({"more": "mpc.if.lims = [1 -9 9];"}, "mpc.if"),
        ({"more": "mpc.reserves.req = 20;"}, "mpc.reserves"),
    ],
)
def test_matpowers_extensions_are_refused(tmp_path, changes, word):
    with pytest.raises(mchp.InputError, match=f"--ignore '{word}'"):
        mchp.read(path := matpower(tmp_path, **changes))
    assert len(mchp.read(path, ignore=[word]).generators) == 2


def rts(folder, load, status, heat="Start Heat Hot MBTU", ramp=""):
    """Coal at 20 a MWh and 200 a start, and gas at 100."""
    units = f"GEN UID,Bus ID,Unit Type,PMax MW,PMin MW,Ramp Rate MW/Min,Start Time Hot Hr,{heat},"
    units += "Fuel Price $/MMBTU,Output_pct_0,Output_pct_1,HR_avg_0,HR_incr_1\n"
    units += f"coal,1,STEAM,100,10,{ramp},1,100,2,0.1,1,1e4,1e4\ngas,1,CT,100,0,,1,0,10,0,1,1e4,1e4"
    for name, text in {
        "bus": "Bus ID,MW Load,Area\n1,5,e",
        "gen": units,
        "timeseries_pointers": "Simulation,Category,Object,Parameter,Data File\n"
        "DAY_AHEAD,Area,e,MW Load,load.csv",
        "load": f"Year,Month,Day,Period,e\n2030,1,1,1,{load}",
        "initial_status": f"coal,gas\n{status}",
    }.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def test_rts_gmlcs_other_spellings_and_missing_outputs(tmp_path):
    assert cost(rts(tmp_path, 40, "-5,5", heat="Start Heat Hot MMBTU")) == 10 * 20 + 200 + 3000
    assert cost(rts(tmp_path, 90, "5,5", ramp=0.5)) == (10 + 30) * 20 + 50 * 100
    with pytest.raises(mchp.InputError, match="--ignore 'Start Haet Hot MBTU'"):
        mchp.read(rts(tmp_path, 40, "-5,5", heat="Start Haet Hot MBTU"))


@pytest.mark.parametrize("name", ["case.nc", "case"])
def test_a_file_from_a_later_pypsa(tmp_path, name):
    n = one_bus(1, 5, plant={"p_nom": 9, "marginal_cost": 2})
    n._pypsa_version = "9.0.0"
    write_network(n, path := tmp_path / name)
    with pytest.raises(mchp.InputError, match=r"PyPSA 9\.0\.0.*--ignore 'pypsa_version'"):
        mchp.read(path)
    assert cost(mchp.read(path, ignore=["pypsa_version"])) == 10


def hours_paid(table, first="2030-01-07", **options):
    """Over a Monday, by default, on a line with a price difference of 40."""
    n = one_bus(24, 80, dear={"p_nom": 100, "marginal_cost": 50})
    n.snapshots = pd.date_range(first, periods=24, freq="h")
    n.add("Bus", "far")
    n.add("Generator", "cheap", bus="far", p_nom=100, marginal_cost=10)
    n.add("Line", "line", bus0="far", bus1="node", x=1, s_nom=30)
    rights = pd.DataFrame(table).assign(source="far", sink="node", mw=1)
    result = mchp.price(n, MARGINAL, ftrs=rights, **options)
    return (result.ftr_payout[0] / 40).round(6).values.tolist(), result


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        ("2030-01-07", [16, 0, 8, -8]),
        ("2030-01-06", [0, 16, 8, -8]),
        ("2030-01-01", [0, 16, 8, -8]),
    ],
)
def test_ercots_rights(day, expected):
    table = {"CRR_ID": [1, 1, 1, 2], "HedgeType": "OBL", "BidType": ["BUY"] * 3 + ["SELL"]}
    table |= {"StartDate": "01/01/2030", "EndDate": "01/31/2030", "CRRType": "STANDARD"}
    table |= {"TimeOfUse": ["PeakWD", "PeakWE", "Off-peak", "Off-peak"], "Bid24Hour": "No"}
    paid, result = hours_paid(table | {"ShadowPricePerMWH": 2.0, "AccountHolder": "X"}, day)
    assert paid == expected and list(result.holder) == ["X"]
    # January 2030 has 22 working days, beside New Year's Day.
    np.testing.assert_allclose(result.ftr_purchase_cost / 2, [22 * 16, 9 * 16, 31 * 8, -31 * 8])


def test_an_end_means_what_its_own_cell_says():
    ends = ["2030-01-07", "2030-01-07 00:00", "2030-01-07T09:00", "7 Jan 2030", "1/7/2030 2 AM"]
    assert hours_paid({"end": ends}, day_first=False)[0] == [24, 1, 10, 24, 3]
    assert hours_paid({"end": ends[1:2]})[0] == [1]
    paid, result = hours_paid({"end": pd.to_datetime(["2030-01-07 00:00", "2030-01-07 09:00"])})
    assert paid == [24, 10] and "stored as a date" in result.attrs["notices"]


@pytest.mark.parametrize(
    "column",
    [
        {"Trade Type": "Sell"},
        {"Class Type": "OnPeak"},
        {"Valid to": "2029-01-01"},
        {"snapshots": 3},
    ],
    ids=str,
)
def test_a_column_that_changes_what_a_right_is_owed_is_refused(column):
    (heading,) = column
    with pytest.raises(mchp.InputError, match=f"'{heading}' cannot be honoured"):
        hours_paid({"name": ["right"], **column})
    assert hours_paid({"name": ["right"], **column}, ignore=[heading])[0] == [24]
