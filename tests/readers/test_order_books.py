"""Order books: every kind of order against brute force, the reader, and real days."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import HULL, MARGINAL, MODIFIED, ROOT, assert_consistent, mostly_slow, shared
from order_book_oracle import Book, book, saved

import mchp_pypsa as mchp
from mchp_pypsa.cli.export import write_network
from mchp_pypsa.formulation.network.fingerprint import fingerprint
from mchp_pypsa.solve.clearing import strategy

sys.path.append(str(ROOT / "plugins/european"))
import mchp_european

EUROPEAN = {
    "rules": mchp.Rule("european", mchp_european.european),
    "clearing": mchp.Clearing("european", mchp_european.clear),
}
HEADER = "name,side,zone,snapshot,mw,price,order,min_ratio,fixed_cost,parent,exclusive_group\n"
STEPS = "buyers,bid,A,,10,50\nbuyers,bid,A,,20,20\nsellers,offer,A,,30,45\n"


def failed(n, result):
    return [check for check in mchp.verify(n, result) if not check.passed]


def written(folder, orders, capacities=None):
    (folder / "orders.csv").write_text(HEADER + orders)
    if capacities is not None:
        (folder / "capacities.csv").write_text("from,to,mw,snapshot\n" + capacities)
    return mchp.read(folder)


@pytest.mark.parametrize("seed", mostly_slow(range(3)))
def test_every_rule_against_brute_force(seed, tmp_path):
    n, brute = mchp.read(saved(tmp_path, *book(seed))), Book(*book(seed))
    result = mchp.price(n, mip_gap=0)
    assert_consistent(result)
    least = min(map(brute.dispatch, brute.choices))
    assert result.total_cost.item() == pytest.approx(least, abs=1e-4)
    assert result.dual_value.sel(rule=HULL).item() == pytest.approx(brute.hull_value(), abs=1e-4)
    for rule in (MARGINAL, HULL):
        prices = result.price.sel(rule=rule, bus=["north", "south"]).values.ravel()
        assert result.dual_value.sel(rule=rule).item() == pytest.approx(brute.dual_value(prices))
    assert result.converged.all() and failed(n, result) == []

    european = mchp.price(n, **EUROPEAN)
    assert european.total_cost.item() == pytest.approx(brute.european_cost(), abs=1e-4)
    above = european.total_cost.item() - least
    assert european.cost_above_optimum.item() == pytest.approx(above, abs=1e-4)
    assert european.total_uplift.item() < 1e-4 and not european.paradoxically_accepted.any()
    assert failed(n, european) == []


@pytest.mark.parametrize("seed", mostly_slow(range(4)))
def test_the_modified_rule_against_every_witness(seed, tmp_path):
    n = mchp.read(saved(tmp_path, *book(seed, whole=True)))
    result = mchp.price(n, MODIFIED, uplift_gap=0.0)
    expected = Book(*book(seed, whole=True)).modified_value()
    assert result.converged.item() and result.dual_value.item() == pytest.approx(expected, abs=0.01)


def test_which_orders_are_accepted_paradoxically(tmp_path):
    n = written(tmp_path, STEPS + "large,offer,A,,20,25,block\nlarger,offer,A,,100,1,block\n")
    said = mchp.explain(result := mchp.price(n, MARGINAL), "large")
    result = result.squeeze("rule")
    assert result.price.item() == pytest.approx(20)
    assert result.accepted_ratio.to_series().to_dict() == {"large": 1, "larger": 0}
    assert result.order_profit.values == pytest.approx([-100, 0])
    assert result.paradoxically_accepted.values.tolist() == [True, False]
    assert result.paradoxically_rejected.values.tolist() == [False, True]
    assert "large (100% accepted)" in said and "Paradoxically accepted: large" in said


def test_a_child_may_cover_its_parents_loss(tmp_path):
    n = written(tmp_path, STEPS + "base,offer,A,,4,48,block\ntop,offer,A,,4,5,block,,,base\n")
    result = mchp.price(n, **EUROPEAN).squeeze("rule")
    assert result.order_profit.values == pytest.approx([-12, 160])
    assert not result.paradoxically_accepted.any() and result.cost_above_optimum < 1e-6
    assert set(result.order_participant.values) == {"Participant:base"}


def test_quarter_hours_weigh_energy_and_not_a_fixed_cost(tmp_path):
    times = [f"2030-01-01 00:{minute:02}" for minute in (0, 15, 30, 45)]
    rows = [f"plant,offer,A,{when},10,{10 + k},complex,,30\n" for k, when in enumerate(times)]
    result = mchp.price(written(tmp_path, "buyers,bid,A,,10,50\n" + "".join(rows)), HULL)
    assert result.total_cost.item() == pytest.approx(10 * 11.5 + 30 - 500)


@pytest.mark.parametrize(("side", "sign"), [("offer", 1), ("bid", -1)])
def test_a_unit_whose_steps_change_by_the_hour(side, sign, tmp_path):
    steps = [(0, 10, 10), (0, 10, 30), (1, 5, 12), (1, 15, 40)]
    rows = [f"unit,{side},{t},{mw},{sign * price},8,50" for t, mw, price in steps]
    rows += [f"town,load,{t},{sign * mw}," for t, mw in enumerate((15, 9))]
    (path := tmp_path / "offers.csv").write_text(
        "\n".join(["name,side,snapshot,mw,price,min_mw,start_up_cost", *rows])
    )
    result = mchp.price(n := mchp.read(path))
    assert result.total_cost.item() == pytest.approx(50 + 100 + 150 + 60 + 160)
    assert list(result.participant) == ["Participant:unit"] and list(result.bus) == ["market"]
    assert failed(n, result) == []


@pytest.mark.parametrize(
    ("orders", "capacities", "message"),
    [
        ("a,offer,A,,5,9,block,,,b\nb,offer,A,,5,9,block,,,a\n", None, "row .*a cycle of parents"),
        ("a,offer,A,,5,9,block,,,a\n", None, "'a' are a cycle"),
        ("a,offer,A,,5,9,block,,,buyers\n", None, "row 5.*'buyers' is not a block order"),
        ("a,offer,A,0,5,9,block\na,bid,A,1,5,9,block\n", None, "row 6.*more than one side"),
        ("a,offer,B,,5,9\n", None, "no capacities between them"),
        ("a,offer,B,,5,9\n", "A,B,5\nA,C,5\n", "capacities.csv, row 3.*Unknown zone 'C'"),
        ("a,offer,B,,5,9\nb,bid,C,,5,9\n", "A,B,5\n", "orders.csv, row 6.*zone 'C' is unknown"),
        ("a,offer,B,,5,9\n", "A,B,5\nA,B,6\n", "row 3.*repeats the capacity"),
        ("a,offer,B,0,5,9\n", "A,B,5,7\n", "no order has the snapshot '7'"),
        ("a,offer,A,,5,9,blok\n", None, "'blok' is not block or complex"),
        ("a,offer,A,,5,9,block,80\n", None, "'80' is not from 0 to 1"),
        ("a,offer,A,,5,9,,,100\n", None, "fixed_cost.*is for a block or complex order"),
        ("a,offer,A,,5,9,complex,,,,g\n", None, "exclusive_group.*is for a block order"),
    ],
)
def test_a_wrong_book_gets_a_clear_error(orders, capacities, message, tmp_path):
    with pytest.raises(mchp.InputError, match=message):
        written(tmp_path, STEPS + orders, capacities)


def test_capacities_hold_each_way_and_through_a_zone_without_orders(tmp_path):
    orders = "a,offer,A,0,50,9\nb,bid,B,0,50,30\na2,bid,A,1,50,30\nb2,offer,B,1,50,9\n"
    n = written(tmp_path, orders, "A,via,7\nvia,A,3\nvia,B,20\nB,via,20\n")
    result = mchp.price(n, MARGINAL)
    assert result.flow.sel(branch="Link:A to via").values == pytest.approx([7, -3])
    assert "only passes through" in result.attrs["notices"]


@pytest.mark.parametrize("ending", mostly_slow(["", ".nc", ".xlsx", ".h5"]))
def test_a_converted_book_keeps_its_meaning(ending, tmp_path):
    orders, capacity = book(1)
    orders = orders.replace({"parent": "007", "either": "1.50", "north bids": "12"})
    n = mchp.read(saved(tmp_path, orders, capacity))
    write_network(n, path := tmp_path / f"copy{ending}")
    copy = mchp.read(path)
    assert fingerprint(copy) == fingerprint(n)
    ours, theirs = (mchp.price(each, HULL).uplift.to_series().sort_index() for each in (n, copy))
    pd.testing.assert_series_equal(ours, theirs, atol=1e-6)


def test_a_book_may_be_gzipped_or_a_workbook_or_in_german_style(tmp_path):
    expected = fingerprint(mchp.read("exchange-day"))
    source, other = ROOT / "networks/exchange-day", tmp_path / "other"
    other.mkdir()
    with pd.ExcelWriter(tmp_path / "book.xlsx") as workbook:
        for name in ("orders", "capacities"):
            table = pd.read_csv(source / f"{name}.csv")
            table.to_excel(workbook, sheet_name=name.title(), index=False)
            text = table.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
            (other / f"{name.title()}.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert fingerprint(mchp.read(tmp_path / "book.xlsx")) == expected
    assert fingerprint(mchp.read(other)) == expected


def test_bids_at_the_price_cap_do_not_loosen_the_default_gap(tmp_path, monkeypatch):
    orders, capacity = book(1)
    swell = [("must buy", "bid", 4000), ("must sell", "offer", -500)]
    extra = [{"name": a, "side": b, "zone": "north", "mw": 1e5, "price": c} for a, b, c in swell]
    n = mchp.read(saved(tmp_path, pd.concat([orders, pd.DataFrame(extra)]), capacity))
    exact = mchp.price(n, HULL, mip_gap=0).total_uplift.item()
    monkeypatch.setattr(strategy, "solved_at_once", lambda _: False)
    assert exact > 1 and mchp.price(n, HULL).total_uplift.item() == pytest.approx(exact, rel=0.01)


def test_a_held_book_and_a_study_of_two_days(tmp_path):
    n = mchp.read(saved(tmp_path, *book(1)))
    result = mchp.price(n, HULL)
    with pytest.raises(mchp.InputError, match="the order 'buyer 0'"):
        mchp.study(n, 1, rules=HULL, workers=0)
    mchp.assign(n, result, HULL)
    assert mchp.price(n, HULL).total_uplift.item() == pytest.approx(result.total_uplift.item())

    orders, capacity = book(1)
    later = orders.assign(snapshot=orders.snapshot + 2)
    for column in ("name", "parent", "exclusive_group"):
        later[column] += " again"
    n = mchp.read(saved(tmp_path, pd.concat([orders, later]), capacity))
    study = mchp.study(n, 2, rules=HULL, workers=0)
    np.testing.assert_allclose(study.total_uplift, result.total_uplift.item(), atol=1e-4)


def test_the_european_clearing_stopped_early_is_valid_and_bounded():
    n = mchp.read("exchange-day")
    best = mchp.price(n, **EUROPEAN)
    early = mchp.price(n, **EUROPEAN, time_limit=1e-6)
    assert best.clearing_lower_bound.item() == pytest.approx(best.total_cost.item())
    assert early.clearing_lower_bound < best.total_cost <= early.total_cost + 1e-6
    assert not early.paradoxically_accepted.any() and "stopped early" in early.attrs["notices"]
    assert '"clearing": "european"' in early.attrs["options"]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda model: None, "must return Cleared"),
        (lambda model: mchp.Cleared({"Generator-p": 1e6}), "breaks the market's constraints"),
        (lambda model: mchp.Cleared({"Generator-q": 1}), "Unknown variable"),
        (lambda model: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_clearing_that_fails_is_named(answer, message):
    mine = mchp.Clearing("mine", lambda market: answer(market.linopy_model()))
    with pytest.raises(mchp.PluginError, match=f"clearing 'mine' failed.*{message}"):
        mchp.price(mchp.read("borokhov-8"), clearing=mine)


@pytest.mark.parametrize(
    ("day", "cost", "uplift", "above"),
    mostly_slow(
        [
            ("iberia/example-1.1", -2570, 30, 570),
            ("iberia/example-1.2", -2400, 33.33, 400),
            ("iberia/example-2", -11_000, 800, 6000),
            ("italy/2025-04-17", -2_251_688_361.54, 2074.61, 205.62),
        ]
    ),
)
def test_real_books_have_their_known_values(day, cost, uplift, above):
    n = mchp.read(shared(f"data/exchanges/{day}"))
    result = mchp.price(n)
    assert result.converged.all() and result.total_cost.item() == pytest.approx(cost, abs=0.005)
    assert result.total_uplift.sel(rule=HULL).item() == pytest.approx(uplift, abs=0.005)
    assert mchp.price(n, **EUROPEAN).cost_above_optimum.item() == pytest.approx(above, abs=0.005)
