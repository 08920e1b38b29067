"""The command, as a user runs it."""

import os
import re
import shutil
import signal
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
import xarray as xr
from bill_networks import peaker
from helpers import HOSTILE, ROOT, one_bus, shared, unit
from typer.testing import CliRunner

from mchp_pypsa.cli import app


@pytest.fixture
def mchp(tmp_path, monkeypatch, own_plugins):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    return run


def test_price_explain_verify(mchp, tmp_path):
    printed = mchp("price", "borokhov-8", "--out", "r.nc")
    assert next(line for line in printed.splitlines() if "Total uplift" in line).split()[2:] == [
        "1,020.00",
        "515.00",
        "0.00",
    ]
    assert "Generator:producer 1" in printed
    assert "uplift of 5.00" in mchp("explain", "r.nc", "producer 1")
    assert "Line:line" in mchp("explain", "r.nc", "--bus", "node 1")
    assert "FAILED" not in mchp("verify", "borokhov-8", "r.nc")
    result = xr.load_dataset("r.nc")
    result["price"] += 1
    result.to_netcdf("r.nc")
    assert "FAILED" in mchp("verify", "borokhov-8", "r.nc", code=1)
    assert os.listdir(tmp_path) == ["r.nc"]


def test_help_and_version(mchp):
    assert re.fullmatch(r"mchp \d+\.\d+\S*\n", mchp("--version"))
    for command in ("price", "study", "explain", "verify", "report", "check", "convert", "rules"):
        assert "<" not in mchp(command, "--help")
    assert re.search(r"(?s)Rules:\n  --rule NAME.*Output:.*Clearing:", mchp("price", "--help"))


def test_the_money_leads_and_a_bound_shows_only_where_it_differs(mchp):
    printed = mchp("price", "borokhov-8")
    rows = [re.split(r"\s{2,}", line.strip()) for line in printed.splitlines()[4:7]]
    assert [row[0] for row in rows] == ["Consumers pay in all", "Paid on the side", "Total uplift"]
    assert rows[1][1:] == ["1,020.00", "5.00", "0.00"]
    further = ("Dual value", "Seconds", "Paradoxically", "participants.")
    assert not any(word in printed for word in (*further, "owed"))
    verbose = mchp("price", "borokhov-8", "--verbose")
    assert all(word in verbose for word in further)
    assert "lower bound" not in printed
    hurried = mchp("price", "borokhov-8", "--time-limit", "1e-6")
    assert "stopped early" in hurried
    assert "Proven lower bound" in hurried


def test_listings(mchp):
    assert len(mchp("examples").splitlines()) == 16
    listed = mchp("rules", "--plugin", ROOT / "plugins/template/mchp_template.py")
    assert "modified_convex_hull" in listed
    assert "--option cap=1000.0" in listed


def test_errors_are_clear_and_leave_nothing(mchp, tmp_path):
    one_bus(1, 130, plant=unit(100, 10)).export_to_netcdf("short.nc")
    lost = one_bus(1, 30, plant=unit(100, 10))
    lost.generators.bus = "mars"
    lost.export_to_netcdf("lost.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments, code, message in (
        (["gone.nc", "--out", "r.nc"], 2, "gone.nc: no such file"),
        (["borokhov-8", "--rule", "best", "--out", "r.nc"], 2, "Unknown rule 'best'"),
        (
            ["lost.nc", "--out", "r.nc"],
            2,
            "lost.nc: Generator 'plant': bus names the unknown bus 'mars'",
        ),
        (["short.nc", "--out", "r.nc"], 3, "30 MW short"),
        (["short.nc", "--out", "./short.nc"], 2, "would overwrite the input"),
        (["short.nc", "--out", "no/r.nc"], 2, "does not exist"),
        (["short.nc", "--out", "r.pdf"], 2, "must end in"),
        (["borokhov-8", "--plugin", "none.py"], 2, "no such Python file"),
    ):
        assert message in mchp("price", *arguments, code=code)
    assert "1 error(s)" in mchp("check", "lost.nc", code=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_failing_plugin_costs_the_other_rules_nothing(mchp, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import mchp_pypsa as mchp\n\n@mchp.register\ndef mine(market):\n    raise KeyError('x')\n"
    )
    printed = mchp(
        "price",
        "borokhov-3",
        "--plugin",
        "mine.py",
        "--rule",
        "mine",
        "--rule",
        "marginal",
        "--out",
        "r.nc",
        code=2,
    )
    assert "The rule 'mine' failed: KeyError" in printed
    assert list(xr.load_dataset("r.nc").rule.values) == ["marginal"]


def test_options_reach_rules_and_readers(mchp):
    printed = mchp(
        "price",
        ROOT / "tests/data/samples/offers.csv",
        "--option",
        "decimal=.",
        "--option",
        "keep_own_sets=offer,bid",
    )
    hull, modified = next(line for line in printed.splitlines() if "Total uplift" in line).split()[
        -2:
    ]
    assert hull == modified
    assert "Not cleared" in mchp("price", "borokhov-9", "--no-clear")


def test_convert(mchp):
    mchp("convert", ROOT / "tests/data/samples/two_units.json", "case.nc")
    assert "3,940.00" in mchp("price", "case.nc")
    shutil.copytree(ROOT / "networks/borokhov-3", "folder")
    assert "overwrite the input" in mchp("convert", "folder", "folder", code=2)


def test_names_stay_text(mchp):
    plants = {name: unit(100, 10 + k, 500, least=60) for k, name in enumerate(HOSTILE[::2])}
    n = one_bus(1, 130, **plants)
    n.rename_component_names("Bus", node=HOSTILE[1])
    n.export_to_netcdf("odd.nc")
    printed = mchp("price", "odd.nc", "--out", "r.xlsx")
    assert all(name in printed for name in HOSTILE)
    cells = [cell for sheet in openpyxl.load_workbook("r.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == HOSTILE[1]} == {"s"}
    for _ in range(2):  # the second time replaces the first
        mchp("price", "odd.nc", "--out", "tables")
    assert set(pd.read_csv("tables/rule_snapshot_bus.csv").bus) == {"'=SUM(A1)"}
    assert pd.read_csv("tables/rule.csv").total_uplift.tolist() == pytest.approx(
        pd.read_excel("r.xlsx", "rule").total_uplift.tolist()
    )


def test_help_does_not_import_pypsa():
    script = (
        "import sys, mchp_pypsa.cli; sys.exit('pypsa' in sys.modules or 'numpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_ctrl_c_stops_a_solve_and_leaves_no_file(tmp_path):
    command = [
        sys.executable,
        "-m",
        "mchp_pypsa",
        "price",
        shared("data/rts-nodal/summer"),
        "--out",
        "r.nc",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any("clearing" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert os.listdir(tmp_path) == []


def test_a_saved_result_is_billed_in_another_way(mchp, tmp_path):
    n = peaker([110])
    n.generators["owner"] = HOSTILE[1]
    n.export_to_netcdf("town.nc")
    mchp("price", "town.nc", "--rule", "marginal", "--rule", "convex_hull", "--out", "r.nc")
    kinds = ["--side-payments", "none", "--side-payments", "convex_hull=make_whole"]
    printed = mchp("compare", "r.nc", *kinds, "--by", "owner")
    assert re.search(r"Consumers pay in all +2,200.00 +9,400.00", printed)
    assert "Side payments, by owner" in printed
    mchp("ledger", "r.nc", *kinds, "--out", "rows.csv")
    rows = pd.read_csv("rows.csv")
    assert rows.query("party == 'Load:homes'").amount.sum() == pytest.approx(-2200 - 9400)
    assert f"'{HOSTILE[1]}" in set(rows.owner)
    mchp("report", "r.nc", *kinds, "--out", "r.html", "--title", "My town", "--currency", "EUR")
    assert "<h1>My town</h1>" in (page := (tmp_path / "r.html").read_text("utf-8"))
    assert "9,400.00" in page and "Price (EUR" in page
    for arguments, message in (
        (["compare", "r.nc", "--side-payments", "all"], "Unknown side_payments 'all'"),
        (["compare", "r.nc", "--by", "bus"], "Unknown grouping 'bus'"),
        (["ledger", "r.nc", "--out", "r.nc"], "must end in .csv or .xlsx"),
        (["price", "town.nc", "--currency", "EUR"], "need --report"),
    ):
        assert message in mchp(*arguments, code=2)


def test_a_later_study_is_titled_by_its_days_and_verifies(mchp):
    peaker([90, 90]).export_to_netcdf("ahead.nc")
    peaker([90, 110]).export_to_netcdf("now.nc")
    shared = ["--rule", "marginal", "--workers", 0, "--value-of-lost-load", 1000]
    mchp("study", "ahead.nc", *shared, "--out", "ahead")
    later = ["--after", "ahead", "--horizon", 1, "--side-payments", "as_committed", "-v"]
    printed = mchp("study", "now.nc", *shared, *later, "--out", "now")
    assert "a later market over 1 day, in 2 windows" in printed and "2 participants" in printed
    assert "FAILED" not in mchp("verify", "now.nc", "now", "--after", "ahead")
