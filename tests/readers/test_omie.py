"""OMIE's files: made-up days in its layout, and a real one."""

import numpy as np
import pandas as pd
import pytest
from helpers import HULL, MARGINAL, assert_consistent, shared

import mchp_pypsa as mchp

# By offer: its unit, side, fixed cost and zone.
OFFERS = {1: ("RÍO", "V", 0, 1), 2: ("CCGT", "V", 500, 1), 3: ("CITY", "C", 0, 1)}
OFFERS |= {4: ("PORTO", "C", 0, 2), 5: ("TEJO", "V", 0, 2)}
# In every period: offer, block, exclusive group, price, MW, least MW and least ratio.
STEPS = [(1, 0, 0, -5, 100, 0, 0), (1, 0, 0, 90, 500, 0, 0), (3, 0, 0, 3000, 200, 0, 0)]
STEPS += [(2, 0, 0, 45, 60, 70, 0), (2, 0, 0, 40, 50, 0, 0), (4, 0, 0, 3000, 50, 0, 0)]
STEPS += [(5, 0, 0, 80, 99, 0, 0), (5, 1, 1, 20, 10, 0, 1), (5, 2, 1, 30, 15, 0, 1)]
HEADING = (
    "OMIE - Mercado de electricidad;Fecha Emisión :01/01/2030 - 13:40;;;;;;;\n\nPeriodo;Fecha;"
    "Frontera;Capacidad importación;Ocupación Importación;Capacidad libre de importación;"
    "Capacidad exportación;Ocupación exportación;Capacidad libre de exportación;\n"
)
# Spain takes 200, sends 20 to Portugal and gets 30 from France. Portugal takes the larger block.
HOURLY = -5 * 100 + 50 * 40 + 40 * 45 + 15 * 30 + 15 * 80 - 3000 * 250


def publish(folder, day="20300107", hours=24, quarters=False):
    parts = 4 if quarters else 1
    headers = [
        f"{k:10}{0:5}{unit:7}{'UNIDAD AÑO':30}{side}O{cost:17.3f}{999:7.1f}{zone:2}20300101101015"
        for k, (unit, side, cost, zone) in OFFERS.items()
    ]
    steps = [
        f"{k:10}{0:5}{t + 1:3}{block:2}{step:2}{group:2}"
        f"{price:17.3f}{mw:7.1f}{least:7.1f}{ratio:5.3f}"
        for step, (k, block, group, price, mw, least, ratio) in enumerate(STEPS, start=1)
        for t in range(25 * parts)
    ]
    periods = [
        f"H{h + 1}Q{q + 1}" if quarters else h + 1 for h in range(hours) for q in range(parts)
    ]
    borders = [f"{t};;2;-1.000,0;0;0;20,0;20,0;0;" for t in periods]
    borders += [f"{t};;3;-1.300,0;-30,0;0;1.750,0;0;0;" for t in periods]
    texts = {"CAB": headers, "DET": steps, "capacidad_inter_pbc": [HEADING, *borders, ";;;;;;;;;"]}
    for name, lines in texts.items():
        (folder / f"{name}_{day}.1").write_text("\n".join(lines) + "\n", "latin-1", newline="\r\n")
    return folder


def test_a_day_by_hand(tmp_path):
    n = mchp.read(publish(tmp_path))
    assert_consistent(result := mchp.price(n, [MARGINAL, HULL]))
    assert result.total_cost.item() == pytest.approx(24 * HOURLY + 500)
    assert result.price[0, 0].to_series().to_dict() == pytest.approx({"Spain": 45, "Portugal": 80})
    ratios = result.accepted_ratio.to_series().to_dict()
    assert ratios == pytest.approx({"CCGT": 90 / 110, "TEJO block 1": 0, "TEJO block 2": 1})
    assert (
        "Generator:RÍO" in result.participant and "France is taken as published" in result.notices
    )
    least = n.generators.min_ratio * n.generators.p_nom
    assert least[["CCGT step 1", "CCGT step 2"]].tolist() == pytest.approx([50, 20])


@pytest.mark.parametrize(
    ("day", "hours", "quarters"),
    [("20300107", 24, True), ("20300331", 23, False), ("20301027", 25, True)],
)
def test_quarter_hours_and_the_days_on_which_the_clock_changes(day, hours, quarters, tmp_path):
    n = mchp.read(publish(tmp_path, day, hours, quarters) / f"DET_{day}.1")
    assert n.snapshots[0] == pd.Timestamp(day)
    assert mchp.price(n, MARGINAL).total_cost.item() == pytest.approx(hours * HOURLY + 500)


def test_a_folder_of_days_is_a_study(tmp_path):
    for day in ("20300107", "20300108", "20300110"):
        publish(tmp_path, day)
    with pytest.raises(mchp.InputError, match=r"lacks OMIE's file 'CAB_20300109.1'.*start and end"):
        mchp.read(tmp_path)
    assert len(mchp.read(tmp_path / "CAB_20300110.1").snapshots) == 24
    study = mchp.study(mchp.read(tmp_path, end="2030-01-08"), rules=MARGINAL, workers=0)
    assert study.total_cost.values.tolist() == pytest.approx([24 * HOURLY + 500] * 2)


def test_files_that_an_editor_saved_again_are_read_alike(tmp_path):
    before = mchp.read(publish(tmp_path)).generators
    for file in list(tmp_path.iterdir()):
        file.with_name(file.name.lower()).write_text(file.read_text("latin-1"), "utf-8-sig")
        file.unlink() if file.name != file.name.lower() else None
    pd.testing.assert_frame_equal(mchp.read(tmp_path).generators, before)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("DET", None, "lacks OMIE's file 'DET_20300107.1'"),
        ("capacidad_inter_pbc", None, "lacks OMIE's file 'capacidad_inter_pbc_20300107.1'"),
        ("DET", lambda text: text[:1000], "DET_20300107.1, line 17: is truncated"),
        ("DET", lambda text: text[: 61 * 50], "offer '2' is not in DET_20300107.1, which may be"),
        ("CAB", lambda text: text[: 95 * 4], "offer '5' is not in CAB_20300107.1, which may be"),
        ("DET", lambda text: text * 2, "line 226: the step '1' is repeated"),
        ("CAB", lambda text: "", "is empty"),
        ("CAB", lambda text: "x" * 169, "older layout"),
        ("CAB", lambda text: text.replace("VO", "XO"), "line 1: the side 'X' is neither V nor C"),
        ("CAB", lambda text: text.replace(" 22030", " 32030"), "zone '3' is not open to trade"),
        ("DET", lambda text: text.replace("100.0", "1OO.0"), "the mw '1OO.0' is not a number"),
        ("capacidad_inter_pbc", lambda text: text[:-200], "may be truncated"),
        ("capacidad_inter_pbc", lambda text: text[: text.index("\n1;;3")], "border with France"),
    ],
)
def test_a_missing_or_spoilt_file_gets_a_clear_error(name, spoil, message, tmp_path):
    file = publish(tmp_path) / f"{name}_20300107.1"
    file.write_text(spoil(file.read_text("latin-1")), "latin-1") if spoil else file.unlink()
    with pytest.raises(mchp.InputError, match=message):
        mchp.read(tmp_path)


def test_a_study_of_quarter_hours_is_told_its_horizon(tmp_path):
    for day in ("20300107", "20300108"):
        publish(tmp_path, day, quarters=True)
    with pytest.raises(mchp.InputError, match=r"give horizon=96 \(--horizon 96\)"):
        mchp.study(mchp.read(tmp_path), workers=0)


def test_the_older_layout_is_named():
    with pytest.raises(mchp.InputError, match="older layout, from before 19 March 2025"):
        mchp.read(shared("data/omie/old-layout"))


@pytest.mark.slow
def test_a_real_day_has_the_published_prices():
    folder = shared("data/omie/2025-06-21")
    result = mchp.price(mchp.read(folder), MARGINAL, price_ranges=True)
    result = result.sel(rule=MARGINAL, bus=["Portugal", "Spain"])
    published = np.loadtxt(
        folder / "marginalpdbc_20250621.1", delimiter=";", usecols=(4, 5), skiprows=1, comments="*"
    )
    assert (abs(result.price - published) < 0.005).sum() >= 44
    assert ((result.price_min - 0.005 <= published) & (published <= result.price_max + 0.005)).all()
