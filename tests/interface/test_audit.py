"""Explaining a result, and catching one that has been altered."""

import copy
import re

import pandas as pd
import pytest
from bill_networks import slow_to_stop
from helpers import HULL, MARGINAL, MODIFIED, mostly_slow, one_bus, unit

import mchp_pypsa as mchp
from mchp_pypsa.solve.dual import column_generation
from mchp_pypsa.solve.subproblems import best_response


@pytest.fixture(scope="module")
def priced():
    n = mchp.read("borokhov-4")
    return n, mchp.price(n)


def failures(n, result):
    return " | ".join(check.subject for check in mchp.verify(n, result) if not check.passed)


def test_the_audit_needs_neither_the_dynamic_program_nor_the_dual_solver(priced, monkeypatch):
    monkeypatch.setattr(best_response, "schedule_units", None)
    monkeypatch.setattr(column_generation.ColumnGeneration, "__init__", None)
    assert failures(*priced) == ""


@pytest.mark.parametrize(
    ("variable", "rule", "caught"),
    [
        ("price", HULL, "convex_hull: profits"),
        ("uplift", MODIFIED, "modified_convex_hull: profits"),
        ("best_profit", MARGINAL, "marginal: each best profit"),
        ("total_uplift_lower_bound", MODIFIED, "proves the lower bound"),
        ("statement", HULL, "sums over the ledger"),
        ("dispatch", None, "the dispatch is feasible"),
        ("total_cost", None, "its cost adds up"),
        ("mix_weight", None, "proves the lower bound"),
    ],
)
def test_an_altered_value_is_caught(priced, variable, rule, caught):
    n, result = priced[0], priced[1].copy(deep=True)
    result[variable] = result[variable] + 0.05 * (1 if rule is None else result.rule == rule)
    assert caught in failures(n, result)


def test_an_altered_network_is_caught(priced):
    n = copy.deepcopy(priced[0])
    n.generators.loc["producer 1", "shut_down_cost"] = 1
    assert failures(n, priced[1]) == "the network is the one that was priced"


def test_other_prices_with_sums_that_add_up_are_caught(priced):
    n, result = priced
    forged = mchp.settle(n, [[31.0]])
    for rule, caught in ((MARGINAL, "duals at the cleared statuses"), (HULL, "lower bound")):
        options = result.options
        assert caught in failures(
            n, forged.assign_coords(rule=[rule]).assign_attrs(options=options)
        )


def test_a_dispatch_that_is_no_witness_is_caught():
    n = mchp.read("borokhov-5")
    result = mchp.price(n, MODIFIED)
    result.witness_dispatch[-1], result.witness_status[-1] = [[250, 0, 250]], 1
    assert "witnesses stay optimal" in failures(n, result)


def test_a_participant_is_told_what_it_is_owed_and_why(priced):
    told, marginal, hull, modified = mchp.explain(priced[1], "producer 1").split("\n\n")
    assert "run at 120 MW" in told
    assert "has no uplift" in marginal
    assert "rather run at 160 MW" in hull
    assert "an uplift of 403.75" in hull
    assert (
        "160 MW instead, for a profit of 1,615.00, but that schedule was out of reach" in modified
    )
    assert "the rest of the market cannot match" in modified


def test_schedules_share_a_table_and_rules_that_agree_a_paragraph():
    n = one_bus(4, [30, 30, 80, 30], plant=unit(50, 10), peaker=unit(100, 50, 600))
    n.snapshots = pd.date_range("2031-02-03 06:00", periods=4, freq="h")
    n.loads_t.p_set["load"] = [30.0, 30, 80, 30]
    again = mchp.Rule("again", lambda market: market.minimise_uplift())
    _, table, *rules = mchp.explain(mchp.price(n, [HULL, again]), "peaker").split("\n\n")
    told = [re.split(r"\s{3,}", row.strip())[:2] for row in table.splitlines()]
    assert told == [
        ["2031-02-03", "told, MW"],
        ["06:00 to 07:00", "0"],
        ["08:00", "30"],
        ["09:00", "0"],
    ]
    assert [each[:30] for each in rules] == ["Under convex_hull and again it"]


def test_a_price_is_traced_to_participants_and_branches():
    text = mchp.explain(mchp.price(mchp.read("pjm-5-bus"), MARGINAL), bus="B")
    assert (
        "set by Generator:Solitude (bus C, at 30.000), Generator:Brighton (bus E, at 10.000),"
        in text
    )
    assert "Line:DE (shadow price 62.322)" in text


def test_the_comparison_of_rules():
    table = mchp.compare(mchp.price(mchp.read("borokhov-8")))
    assert table.paradoxically_accepted.tolist() == [1, 1, 0]
    assert table.paradoxically_rejected.tolist() == [1, 0, 1]
    assert table.make_whole.tolist() == pytest.approx([20, 5, 0], abs=1e-6)
    assert table.mean_price.tolist() == pytest.approx([15, 15.1, 15 + 2 / 15])


def test_no_variable_can_be_removed(priced):
    n, result = priced
    for name in result:
        assert failures(n, result.drop_vars(name)) == "it has all its variables", name


@pytest.mark.parametrize(
    "variable",
    mostly_slow(["uplift_charge", "receipts", "withdrawal", "committed_uplift", "side_payment"]),
)
def test_altered_money_is_caught(priced, variable):
    n, result = priced
    assert failures(n, result.assign({variable: result[variable] + 0.5}))


def test_a_study_is_audited_day_by_day(tmp_path):
    n = slow_to_stop([125, 60, 60, 90])
    with mchp.study(n, 2, 1, out=tmp_path, workers=0) as study:
        subjects = [check.subject for check in mchp.verify(n, study)]
        assert "convex_hull: the stored mix proves the lower bound" in subjects
        assert failures(n, study) == ""
        forged = study.copy(deep=True).load()
    with pytest.warns(mchp.MarketWarning, match="proofs of the lower bounds"):
        assert failures(n, forged.drop_encoding()) == ""
    assert failures(n, forged.assign(uplift_charge=forged.uplift_charge + 1))
    assert failures(slow_to_stop([125, 60, 60, 91]), forged).startswith("the network is the one")
    # Stopping in the third hour would be feasible, but for the start on the day before.
    forged.status[2], forged.dispatch[2] = [1, 0], [60, 0]
    found = {check.subject: check.detail for check in mchp.verify(n, forged)}
    assert found["the dispatch is feasible"].startswith("day 1")
