"""Times are matched as instants, whatever clock they are written in."""

import pandas as pd
import pytest
from changed_networks import APART, importing, studied, valley
from helpers import MARGINAL, cost

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network

WINTER = [f"2031-01-09T{hour:02}:00+01:00" for hour in (6, 7, 8, 9)]
AUTUMN = [f"2031-10-26T0{time}:00" for time in ("1:00+02", "2:00+02", "2:00+01", "3:00+01")]
SPRING = [f"2031-03-30T0{time}:00" for time in ("0:00+01", "1:00+01", "3:00+02", "4:00+02")]


def in_utc(time):
    return pd.Timestamp(time).tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")


def book(folder, times, narrow=None, table="flow_based"):
    """The valley, whose span carries 40 MW, or 5 MW at one time."""
    folder.mkdir(exist_ok=True)
    rows = ["name,side,mw,price,zone,time", "hydro,offer,300,15,up,", "diesel,offer,300,65,down,"]
    (folder / "orders.csv").write_text(
        "\n".join(rows + [f"docks,load,120,,down,{t}" for t in times])
    )
    rows = ["name,ram,ptdf_up,ptdf_down,time", "span,40,1,0,"]
    rows += [f"works,5,1,0,{narrow}"] if narrow else []
    if table == "capacities":
        rows = ["from,to,mw,time", f"up,down,5,{narrow}"]
        rows += [f"up,down,40,{t}" for t in times if in_utc(t) != in_utc(narrow)]
    (folder / f"{table}.csv").write_text("\n".join(rows))
    return mchp.read(folder)


def exports(result):
    return result.net_position.sel(bus="up").values.ravel().round().tolist()


@pytest.mark.parametrize("times", [WINTER, AUTUMN, SPRING], ids=["winter", "autumn", "spring"])
@pytest.mark.parametrize(("spelt", "table"), [(str, "capacities"), (in_utc, "flow_based")])
def test_a_limit_binds_at_its_instant(times, spelt, table, tmp_path):
    result = mchp.price(book(tmp_path, times, spelt(times[2]), table), MARGINAL)
    assert exports(result) == [40, 40, 5, 40]
    assert result.utc_offset == times[0][-6:]


@pytest.mark.parametrize(
    ("times", "narrow", "cause"),
    [
        ([time[:-6] for time in WINTER], "2031-01-09T07:00Z", "the network's snapshots have none"),
        (AUTUMN, "2031-10-26T02:00", "ambiguous, since the clock changes"),
        (AUTUMN, "2031-10-26T03:00", "ambiguous, since the clock changes"),
        ([*WINTER[:3], WINTER[3][:-6]], None, "some times have an offset from UTC, and others"),
    ],
)
def test_a_time_that_could_be_two_instants_is_refused(times, narrow, cause, tmp_path):
    with pytest.raises(mchp.InputError, match=cause):
        book(tmp_path, times, narrow)


@pytest.mark.parametrize("name", ["n.nc", "n.h5", "n.xlsx", "n"])
def test_a_saved_network_keeps_its_clock_for_rights_and_limits(name, tmp_path):
    write_network(book(tmp_path / "book", AUTUMN), tmp_path / name)
    n = mchp.read(tmp_path / name)
    times = pd.to_datetime(AUTUMN, utc=True)
    mchp.add_interface(n, "works", n.links.index, lower=pd.Series([-9, -9, -9, -1], times))
    rights = (
        f"source,sink,mw,start,end\nup,down,1,{in_utc(AUTUMN[2])},\nup,down,1,,2031-10-26 03:00"
    )
    (tmp_path / "rights.csv").write_text(rights)
    result = mchp.price(n, MARGINAL, ftrs=tmp_path / "rights.csv")
    assert exports(result) == [9, 9, 9, 1]
    assert result.ftr_payout.values.ravel().tolist() == pytest.approx([2 * 50, 4 * 50])


def test_a_later_market_follows_the_same_instants(tmp_path):
    ahead = studied(book(tmp_path / "ahead", WINTER, WINTER[2]), 2)
    n = book(tmp_path / "later", [in_utc(time) for time in WINTER[1:3]], WINTER[2])
    later = mchp.price(n, MARGINAL, after=ahead)
    assert exports(later) == [40, 5] and abs(later.deviation).max() < 1e-6
    del n.meta["utc_offset"]
    with pytest.raises(mchp.InputError, match="only one says how far its snapshots are from UTC"):
        mchp.price(n, MARGINAL, after=ahead)


def test_capacities_for_zones_go_by_the_networks_offset():
    n = valley(2)
    n.set_snapshots(pd.date_range("2031-01-09 06:00", periods=2, freq="h"))
    table = pd.DataFrame({"from": "up", "to": "down", "mw": [70], "time": "2031-01-09T12:00Z"})
    n.meta["utc_offset"] = "-05:00"
    assert exports(mchp.price(mchp.zonal(n, APART, capacities=table), MARGINAL)) == [0, 70]
    n.meta["utc_offset"] = "Eastern"
    with pytest.raises(mchp.InputError, match=r"utc_offset must be such as '\+01:00'"):
        mchp.zonal(n, APART, capacities=table)


def test_a_series_that_lacks_a_snapshot_is_no_limit_lifted(tmp_path):
    n = valley(3)
    with pytest.raises(mchp.InputError, match=r"upper .* lack the snapshot '2'"):
        mchp.add_interface(n, "gorge", ["span"], upper=pd.Series([10, 20]))
    mchp.add_interface(n, "gorge", ["span"], upper=[10, 20, 30])
    assert cost(n) == importing(10, 20, 30)
    n.global_constraints_t["upper"] = n.global_constraints_t["upper"][:2]
    n.generators_t["ramp_limit_up"] = pd.DataFrame({"hydro": [0.1]})
    with pytest.raises(mchp.InputError, match=r"(?s)ramp_limit_up lacks .*upper lacks the snap"):
        mchp.price(n)


def test_a_series_in_a_folder_that_is_an_hour_off_is_refused(tmp_path):
    n = valley()
    n.set_snapshots(pd.date_range("2031-01-09", periods=2, freq="h"))
    n.export_to_csv_folder(tmp_path)
    series = "snapshot,span\n2031-01-09 01:00,0.5\n2031-01-09 02:00,1"
    (tmp_path / "lines-s_max_pu.csv").write_text(series)
    with pytest.raises(mchp.InputError, match="has no row for the snapshot '2031-01-09 00:00:00'"):
        mchp.read(tmp_path)
