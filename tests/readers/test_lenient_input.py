"""What PyPSA reads and solves is priced, with a notice for whatever is not used."""

import shutil

import numpy as np
import pypsa
import pytest
from feature_networks import base
from helpers import MARGINAL, ROOT, cost, one_bus, shared, solved_by_pypsa

import mchp_pypsa as mchp
from mchp_pypsa.checks import check
from mchp_pypsa.formulation.network.fingerprint import fingerprint


def test_leftovers_share_one_notice():
    n = base(convex=True)
    expected = solved_by_pypsa(n).objective
    n.lines["length_m"], n.loads["qset"], n.generators["startup_cost"] = 900.0, 2.0, 5.0
    n.add("Link", "old line", bus0="a", bus1="b", p_nom=0, s_max_pu=0.6)
    n.add("Link", "planned", bus0="a", bus1="b", p_nom=0)
    n.generators_t.p_max_pu["retired"] = 0.5
    n.add("Generator", "mothballed", bus="a", active=False, marginal_cost=np.inf, e_sum_min=5)
    n.add("Transformer", "spare", bus0="a", bus1="b", x=0.1, s_nom=9, active=False)
    result = mchp.price(n, MARGINAL)
    assert result.total_cost.item() == pytest.approx(expected)
    (notice,) = result.notices.splitlines()
    assert all(f"'{name}'" in notice for name in ("length_m", "qset", "s_max_pu", "retired"))


def test_a_misspelling_that_matters_can_be_waved_through():
    n = one_bus(1, 30, plant={"p_nom": 50, "marginal_cots": 7})
    with pytest.raises(mchp.InputError, match=r"mean 'marginal_cost'.*ignore=\['marginal_cots'\]"):
        mchp.price(n)
    assert cost(n, ignore=["marginal_cots"]) == 0
    n.generators["marginal_cost"] = 4.0
    assert cost(n) == 120


def test_what_pypsa_resolves_by_itself_earns_a_notice():
    n = base(convex=False)
    n.generators.loc["coal", ["up_time_before", "down_time_before"]] = 3, 2
    n.generators.loc["gas", "p_init"] = 50.0
    n.lines.loc["ab", "x"] = 0.0
    found = check(n)
    assert not found.errors
    for cause in ("contradicts", "p_init is taken as 0", "reactance x is zero"):
        assert any(cause in line for line in found.warnings)


def test_resistance_is_needed_only_in_a_loop_off_the_ac_grid():
    n = one_bus(1, 40, local={"p_nom": 90, "marginal_cost": 30})
    n.add("Bus", "offshore", carrier="DC")
    n.add("Generator", "wind", bus="offshore", p_nom=90, marginal_cost=2)
    n.add("Line", "cable", bus0="offshore", bus1="node", r=0, x=0.01, s_nom=25)
    assert cost(n) == 25 * 2 + 15 * 30
    loop = base(convex=True)
    loop.buses["carrier"], loop.lines["r"] = "electricity", 0.0
    with pytest.raises(mchp.InputError, match="resistance"):
        mchp.price(loop)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ROOT / "networks/harbour-day", tmp_path / "day")


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_stray_tables_are_named(folder):
    shutil.copy(folder / "loads-p_set.csv", folder / "loads-p_set - Copy.csv")
    shutil.copy(folder / "loads-p_set.csv", folder / "stores-e_min_pu.csv")
    shutil.copy(folder / "generators.csv", folder / "generators2.csv")
    with pytest.warns(mchp.MarketWarning, match="'generators2', 'loads-p_set - copy', 'stores-e"):
        assert fingerprint(mchp.read(folder)) == fingerprint(mchp.read("harbour-day"))


def test_a_misspelt_table_or_series_is_refused_unless_waved_through(folder):
    edit(folder / "loads-p_set.csv", ",town", ",twon")
    with pytest.raises(mchp.InputError, match="'twon' has a series of p_set, but no row"):
        mchp.price(mchp.read(folder))
    assert not check(mchp.read(folder), ["twon"]).errors
    (folder / "loads-p_set.csv").rename(folder / "load-p_set.csv")
    with pytest.raises(mchp.InputError, match="Did you mean 'loads-p_set'"):
        mchp.read(folder)
    assert mchp.read(folder, ignore=["load-p_set"]).loads_t.p_set.empty


@pytest.mark.parametrize("name", ["folder", "market.nc"])
def test_nan_in_a_file_is_refused_only_for_an_essential_value(tmp_path, name):
    def saved(attribute):
        n = one_bus(1, 5, plant={"p_nom": 9, "marginal_cost": 3}, other={"p_nom": 1})
        n.generators.loc["other", attribute] = np.nan
        if name.endswith(".nc"):
            n.export_to_netcdf(tmp_path / name)
        else:
            n.export_to_csv_folder(tmp_path / name)
            n.generators[["bus", "p_nom", "marginal_cost", "p_max_pu", "lifetime"]].to_csv(
                tmp_path / name / "generators.csv", na_rep="NaN"
            )
        return tmp_path / name

    assert not mchp.read(saved("lifetime")).meta
    with pytest.warns(mchp.MarketWarning, match="p_max_pu is NaN, so taken as 1"):
        mchp.read(saved("p_max_pu"))
    with pytest.raises(mchp.InputError, match=f"{name}: Generator 'other': marginal_cost is NaN"):
        mchp.read(saved("marginal_cost"))


def test_a_netcdf_file_can_be_read_again_and_written_over(tmp_path):
    n = one_bus(2, [10, 20], plant={"p_nom": 50, "marginal_cost": 3})
    n.export_to_netcdf(path := tmp_path / "market.nc")
    for _ in range(7):
        n = mchp.read(path)
    n.export_to_netcdf(path)
    theirs = pypsa.Network(path)  # which keeps the file open
    assert {fingerprint(mchp.read(path)) for _ in range(7)} == {fingerprint(theirs)}


@pytest.mark.parametrize("space", ["\u00a0", "  ", " \u200b", "\u202f"])
def test_names_that_look_alike_are_one(tmp_path, space):
    rows = f"name,side,snapshot,mw,price,start_up_cost\nold{space}mill,offer,1,9,3,70\n"
    (tmp_path / "o.csv").write_text(rows + "old mill,offer,2,9,3,70\ntown,load,,5,,", "utf-8")
    assert len(mchp.read(tmp_path / "o.csv").generators) == 1


@pytest.mark.parametrize(
    "hours",
    [
        ["2031-10-26 02:00+02:00", "2031-10-26 02:00+01:00", "2031-10-26 03:00+01:00"],
        ["2031-03-30 00:00+01:00", "2031-03-30 01:00+01:00", "2031-03-30 03:00+02:00"],
    ],
    ids=["autumn", "spring"],
)
def test_hours_across_a_clock_change(tmp_path, hours):
    loads = [f"town,load,{hour},{mw}," for hour, mw in zip(hours, (1, 2, 4))]
    (tmp_path / "o.txt").write_text(
        "\n".join(["name,side,snapshot,mw,price", "g,offer,,9,3", *loads])
    )
    tables = {
        "buses": ["name", "b"],
        "loads": ["name,bus", "town,b"],
        "snapshots": ["snapshot", *hours],
        "loads-p_set": ["snapshot,town", *map("{},{}".format, hours, (1, 2, 4))],
    }
    for name, rows in tables.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(rows))
    for n in (mchp.read(tmp_path), mchp.read(tmp_path / "o.txt")):
        assert (n.loads_t.p_set.town * n.snapshot_weightings.objective).tolist() == [1, 2, 4]


@pytest.mark.slow
def test_pypsas_own_example():
    result = mchp.price(mchp.read(shared("data/wild/scigrid-de.nc")), MARGINAL)
    assert result.total_cost.item() == pytest.approx(6_684_817.32, abs=0.01)
