"""Limits on size hold before the work, damaged bytes are refused, and a full disk loses nothing."""

import gzip
import json
import resource
import signal
from contextlib import contextmanager
from unittest import mock

import pytest
from changed_networks import APART, studied, valley
from helpers import MARGINAL, ROOT

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.readers.draft import Draft
from mchp_pypsa.settlement.result_files import write_result
from mchp_pypsa.tables import files, records, sheets

DEEP = "[" * 900 + "]" * 900


def test_a_case_that_is_too_large_is_refused_before_its_first_component(tmp_path):
    case = json.loads((ROOT / "tests/data/samples/egret_hours.json").read_text())
    case["system"]["time_keys"] = list(range(100_000))
    case["elements"]["generator"] = {k: {} for k in range(600)}
    (path := tmp_path / "year.json").write_text(json.dumps(case))
    with (
        mock.patch.object(Draft, "add", side_effect=AssertionError),
        pytest.raises(
            mchp.InputError, match=r"too large, with 6\d\d components or more in 100,000"
        ),
    ):
        mchp.read(path)


@pytest.mark.parametrize("name", ["zones.csv", "zones.csv.gz"])
def test_a_zone_table_is_refused_by_its_size(name, tmp_path):
    data = b"bus,zone\n" + b"hill,up\n" * 2**20
    (path := tmp_path / name).write_bytes(gzip.compress(data, 1) if "gz" in name else data)
    with pytest.raises(mchp.InputError, match=r"too large\. The limits are 8 MB"):
        mchp.zonal(valley(), path)


@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_CELLS"])
def test_rows_and_cells_are_counted_before_they_are_read(limit, tmp_path, monkeypatch):
    (path := tmp_path / "offers.csv").write_text("name,side,mw,price\n" + "a,offer,1,1\n" * 101)
    assert mchp.read(path).generators.p_nom.sum() == 101
    monkeypatch.setattr(files, limit, 100)
    monkeypatch.setattr(sheets.Sheet, "__init__", mock.Mock(side_effect=AssertionError))
    with pytest.raises(mchp.InputError, match="too large"):
        mchp.read(path)


@pytest.mark.parametrize(
    ("text", "is_too_deep"),
    [
        ("[" * 50 + "]" * 50 + "[]", False),
        ("[" * 51, True),
        ("[" * 256 + "]" * 256, True),
        (json.dumps(DEEP), False),
        ('{"cut": ' + json.dumps(json.dumps({k: [] for k in range(10**5)}))[:-9], False),
    ],
    ids=["at the limit", "past it", "far past it", "within a string", "within a cut string"],
)
def test_depth_is_counted_outside_strings(text, is_too_deep):
    assert records.is_too_deep(text) == is_too_deep


def test_a_deeply_nested_cell_is_no_recursion_error(tmp_path):
    n = valley()
    n.buses["points"] = "[" * 10**5
    mchp.add_reserve_product(n, "spin")
    mchp.add_reserve_requirement(n, "spin", 0)
    assert mchp.price(n, MARGINAL).converged
    n.global_constraints["products"] = ["", DEEP]
    with pytest.raises(mchp.InputError, match="products must be JSON"):
        mchp.price(n, MARGINAL)
    (n := valley()).meta = {"notes": json.loads("[" * 400 + "]" * 400)}
    n.export_to_netcdf(tmp_path / "n.nc")
    with pytest.raises(mchp.InputError, match="its meta nests deeper than 50 levels"):
        mchp.read(tmp_path / "n.nc")
    (path := tmp_path / "s.toml").write_text("[grid]\n" + "set." * 900 + "x = 1")
    with pytest.raises(mchp.InputError, match=r"nest deeper|not valid TOML"):
        studied(valley(), scenarios=path)


def test_a_zero_byte_is_refused(tmp_path):
    (path := tmp_path / "zones.csv").write_bytes(b"bus,zone\nhill,1\nport,1\x002\n")
    with pytest.raises(mchp.InputError, match=r"zones\.csv, line 3: has a zero byte"):
        mchp.zonal(valley(), path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1251"])
def test_text_comes_back_as_it_was_written(encoding, tmp_path):
    (path := tmp_path / "t").write_text(text := "Щ;№1;§\n", encoding)
    assert files.read_text(path, "cp1251") == text


@contextmanager
def full_disk(room):
    """No file may grow beyond so many bytes. Python would cache cut bytecode meanwhile."""
    before = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[0][1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before[0])
        signal.signal(signal.SIGXFSZ, before[1])


@pytest.mark.parametrize("name", ["n.nc", "n.h5", "n.xlsx", "n", "r.nc", "r.xlsx", "r"])
def test_a_full_disk_names_the_file_and_leaves_nothing(name, tmp_path):
    n = mchp.zonal(valley(500), APART)
    result = mchp.price(n, MARGINAL) if name.startswith("r") else None
    with pytest.raises(mchp.InputError, match=f"{name}: cannot be written"), full_disk(4000):
        write_network(n, tmp_path / name) if result is None else write_result(
            result, tmp_path / name
        )
    assert list(tmp_path.iterdir()) == []


def test_a_study_on_a_full_disk_resumes_once_there_is_room(tmp_path):
    studied(valley(2))  # so that numba has written its cache
    with pytest.raises(mchp.InputError, match=r"0000.*nc: cannot be written"), full_disk(20_000):
        studied(valley(2), out=tmp_path)
    assert not list(tmp_path.rglob(".mchp-*"))
    assert studied(valley(2), out=tmp_path).total_cost.notnull().all()
