"""Every format that is read, and files as people save them."""

import gzip
import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pypsa
import pytest
from feature_networks import base, curves, grid_links, storage_units
from helpers import ROOT, assert_consistent, shared
from savings import SAVINGS

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.tables import cells, files

SAMPLES = ROOT / "tests/data/samples"


@pytest.mark.parametrize("name", ["n.nc", "n.h5", "n.xlsx", "folder"])
def test_pypsas_own_formats_keep_everything(tmp_path, name):
    n = base(convex=False)
    for feature in (storage_units, grid_links, curves):
        feature(n, False)
    n.add(
        "Generator",
        "=SUM(A1)",
        bus="a",
        p_nom=1,
        committable=True,
        must_run=True,
        spinning_reserve=True,
        start_up_lag_2=3,
        start_up_cost_2=50,
    )
    n.loads_t["reserve_requirement"] = pd.DataFrame({"town": [0.1, 0.2, 0.3]}, n.snapshots)
    write_network(n, tmp_path / name)
    assert fingerprint(mchp.read(tmp_path / name)) == fingerprint(n)
    if name != "n.xlsx":  # which PyPSA reads with an optional package
        assert fingerprint(pypsa.Network(tmp_path / name)) == fingerprint(n)


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_csv_folder_and_an_offer_table_however_they_are_saved(tmp_path, saving):
    folder = shutil.copytree(ROOT / "networks/harbour-day", tmp_path / "day")
    table = shutil.copy(SAMPLES / "offers.csv", tmp_path)
    for file in (*folder.glob("*.csv"), tmp_path / "offers.csv"):
        file.write_bytes(SAVINGS[saving](file.read_text()))
    assert fingerprint(mchp.read(folder)) == fingerprint(mchp.read("harbour-day"))
    assert fingerprint(mchp.read(table)) == fingerprint(mchp.read(SAMPLES / "offers.csv"))


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1.234,5", None, 1234.5),
        ("1,234.5", None, 1234.5),
        ("1 234", None, 1234),
        ("0,125", None, 0.125),
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("(12)", None, -12),
        ("−3e2", None, -300),
        ("50%", None, 0.5),
        ("$1,000,000", None, 1e6),
    ],
)
def test_numbers(cell, decimal, value):
    assert cells.number(cell, decimal, False) == value


HEADER = "name;side;mw;price;snapshot\n"


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (
            (HEADER + "a;offer;1,250;3;1").encode(),
            r"row 2, column 'mw': '1,250' is ambiguous",
            {"decimal": ","},
        ),
        ((HEADER + "a;offer;1;3;01/02/2030").encode(), "the day or the month", {"day_first": True}),
        (
            (HEADER + "Süd;offer;1;3;1").encode("cp1252"),
            "line 2: not UTF-8",
            {"encoding": "cp1252"},
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    tmp_path, content, message, option
):
    (path := tmp_path / "offers.csv").write_bytes(content)
    with pytest.raises(mchp.InputError, match=message):
        mchp.read(path)
    assert len(mchp.read(path, **option).generators) == 1


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("generators.csv", "gas,island", "coal,island", r"row 4.*'coal' is repeated"),
        (
            "generators.csv",
            ",26,",
            ",cheap,",
            r"row 4, column 'marginal_cost': 'cheap' is not a number",
        ),
        ("generators.csv", ",0.24,", ",0,24,0,0,0,0,", "row 4: has 18 cells"),
        ("loads-p_set.csv", "23,170\n", "", "has 23 rows"),
    ],
)
def test_mistakes_in_a_folder_name_the_file_and_row(tmp_path, file, old, new, message):
    folder = shutil.copytree(ROOT / "networks/harbour-day", tmp_path / "day")
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    with pytest.raises(mchp.InputError, match=f"{file}.*{message}"):
        mchp.read(folder)


def test_dates_saved_as_day_numbers_are_refused(tmp_path):
    (path := tmp_path / "offers.csv").write_text(HEADER + "a;offer;1;3;47498.354")
    with pytest.raises(mchp.InputError, match=r"row 2, column 'snapshot': .* day number"):
        mchp.read(path)


def test_remarks_and_padding_change_nothing(tmp_path):
    (path := tmp_path / "offers.csv").write_text(
        "name,side,mw,price,Remarks\na\u200b,offer,1,3,new"
    )
    assert mchp.read(path).generators.marginal_cost.to_dict() == {"a": 3}


def test_an_unknown_column_of_offers_can_be_waved_through(tmp_path):
    (path := tmp_path / "offers.csv").write_text("name,side,mw,price,Owner\na,offer,1,3,us")
    with pytest.raises(mchp.InputError, match="--ignore 'Owner'"):
        mchp.read(path)
    with pytest.warns(mchp.MarketWarning, match="not used: 'Owner'"):
        assert len(mchp.read(path, ignore=["Owner"]).generators) == 1


def test_a_table_of_offers_and_bids(tmp_path):
    n = mchp.read(SAMPLES / "offers.csv")
    result = mchp.price(n)
    assert_consistent(result)
    np.testing.assert_allclose(result.dispatch, [[50, 0, 20], [100, 30, 0]])
    assert float(result.total_cost) == pytest.approx(
        0.5 * (50 * 20.5 - 20 * 28 + 60 * 20.5 + 40 * 31 + 30 * 45) + 100
    )
    pd.read_csv(SAMPLES / "offers.csv", parse_dates=["snapshot"]).to_excel(
        tmp_path / "o.xlsx", startrow=2, index=False
    )
    assert fingerprint(mchp.read(tmp_path / "o.xlsx")) == fingerprint(n)


def test_a_pglib_uc_case():
    """Ramps apply above the minimum, so `slow` starts at 30 MW and then reaches 50."""
    result = mchp.price(mchp.read(SAMPLES / "two_units.json"))
    assert_consistent(result)
    np.testing.assert_allclose(result.dispatch, [[30, 25, 5], [50, 30, 0]])
    assert float(result.total_cost) == pytest.approx(90 + 400 + 700 + 55 * 50)
    assert (result.reserve.sum("participant") >= 5).all()


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("rts-nodal/summer", 2_094_044.51),
        ("pglib-uc/rts_gmlc/2020-01-27.json", 1_226_663.08),
        ("pglib-uc/rts_gmlc/2020-07-06.json", 3_722_477.32),
        ("pglib-uc/ca/2014-09-01_reserves_0.json", 48_225.094),
        ("pglib-uc/ferc/2015-01-01_lw.json", 84_786_199),
    ],
)
@pytest.mark.slow
def test_known_dual_values(path, value):
    result = mchp.price(mchp.read(shared(f"data/{path}")), clear=False)
    assert result.converged.all()
    assert result.dual_value.item() == pytest.approx(value, rel=1e-8)
    assert result.notices == ""


def test_limits_on_size_and_nesting(tmp_path, monkeypatch):
    (deep := tmp_path / "deep.json").write_text("[" * 100_000)
    (long := tmp_path / "long.json").write_text(
        json.dumps({"thermal_generators": {}, "time_periods": 10**8})
    )
    for path, message in ((deep, "nested deeper"), (long, "limit of 200,000")):
        with pytest.raises(mchp.InputError, match=message):
            mchp.read(path)
    monkeypatch.setattr(files, "MOST_BYTES", 2**20)
    (tmp_path / "big.json.gz").write_bytes(gzip.compress(b" " * 2**21))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    for name in ("big.json.gz", "big.xlsx"):
        with pytest.raises(mchp.InputError, match="too large"):
            mchp.read(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["a.nc", "a.h5", "a.xlsx", "a.json", "a.json.gz", "a.m", "a.csv", "a.txt", "a.pdf"]
)
def test_a_damaged_file_is_named(tmp_path, name):
    for content in (b"", b"\x1f\x8b\x00nonsense\xff"):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(mchp.InputError, match=name):
            mchp.read(tmp_path / name)


def test_reading_asks_nothing_of_the_network(monkeypatch, tmp_path):
    asked = []
    monkeypatch.setattr(
        pypsa.network.io,
        "_check_for_update",
        lambda *_: asked.append(pypsa.options.general.allow_network_requests),
    )
    with pypsa.option_context("general.allow_network_requests", True):
        mchp.read("borokhov-1")
        assert pypsa.options.general.allow_network_requests
    assert asked == [False]
