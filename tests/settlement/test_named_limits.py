"""A user's row on several flows is a limit of its own, and no line takes the blame for it."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import HULL, MARGINAL, MODIFIED, assert_consistent, unit

import mchp_pypsa as mchp
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.report.page import write_page


def corridor(size=1.0, **cheap):
    """Two lines that are far from full, from a cheap north to a dear south."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.snapshot_weightings *= 3
    n.add("Bus", ["north", "south"])
    n.add("Line", ["a", "b"], bus0="north", bus1="south", x=[0.1, 0.3], s_nom=500 * size)
    n.add("Generator", "cheap", bus="north", **{"p_nom": 200 * size, "marginal_cost": 10} | cheap)
    n.add("Generator", "dear", bus="south", p_nom=200 * size, marginal_cost=90)
    n.add("Load", "load", bus="south", p_set=np.array([50, 100]) * size)
    return n


def export(most=70.0, weight=1.0, penalty=None):
    def rows(n, snapshots):
        total = weight * n.model["Line-s"].sum("name")
        if penalty is not None:
            over = n.model.add_variables(0, coords=[snapshots], name="over")
            n.model.objective += (3 * penalty * over).sum()
            total = total - over
        n.model.add_constraints(total <= most, name="export")

    return rows


def binding(result):
    names = ("binding_snapshot", "binding_branch", "binding_shadow_price")
    return [
        (t, name, round(price, 6)) for t, name, price in zip(*(result[k].values for k in names))
    ]


@pytest.mark.parametrize(
    ("size", "rows", "price"),
    [
        (1, export(), 80),
        (1, export(140, weight=2), 40),
        (1000, export(140_000, weight=2), 40),
        (1, export(penalty=25), 25),
        (1, export(penalty=500), 80),
    ],
)
def test_it_has_the_shadow_price_and_its_lines_have_none(size, rows, price, tmp_path):
    result = mchp.price(corridor(size), MARGINAL, extra_functionality=rows)
    assert binding(result) == [(1, "Constraint:export", price)]
    assert not result.shadow_price.any()
    np.testing.assert_allclose(result.flow_limit, 500 * size)
    assert f"Constraint:export (shadow price {price}" in mchp.explain(
        result, bus="south", snapshot=1
    )
    write_page(result, tmp_path / "page.html")
    assert "Constraint:export" in (tmp_path / "page.html").read_text("utf-8").replace("<wbr>", "")


def test_a_row_on_one_flow_is_that_lines_rating():
    """Line a carries three quarters of all flow, so one more MW on it saves 80 / 0.75."""

    def rows(n, _):
        n.model.add_constraints(2 * n.model["Line-s"].sel(name="a") <= 120, name="derated")

    result = mchp.price(corridor(), MARGINAL, extra_functionality=rows)
    assert binding(result) == [(1, "Line:a", round(80 / 0.75, 6))]
    np.testing.assert_allclose(result.shadow_price.squeeze(), [[0, 0], [80 / 0.75, 0]])
    np.testing.assert_allclose(result.flow_limit, [[60, 500]] * 2)


def test_a_floor_has_a_negative_price():
    def rows(n, _):
        n.model.add_constraints(-n.model["Line-s"].sum("name") >= -70, name="import")

    assert binding(mchp.price(corridor(), MARGINAL, extra_functionality=rows)) == [
        (1, "Constraint:import", -80)
    ]


def test_a_limit_on_energy_is_priced_per_unit_of_its_level():
    def rows(n, _):
        n.model.add_constraints(3 * n.model["Line-s"].sum() <= 300, name="energy")

    [(_, name, price)] = binding(mchp.price(corridor(), MARGINAL, extra_functionality=rows))
    assert (name, price) == ("Constraint:energy", 80)


def test_a_bound_on_a_users_sum_of_flows_is_named_too():
    def rows(n, snapshots):
        total = n.model.add_variables(upper=70, coords=[snapshots], name="total")
        n.model.add_constraints(n.model["Line-s"].sum("name") - total == 0, name="sum")

    result = mchp.price(corridor(), MARGINAL, extra_functionality=rows)
    assert binding(result) == [(1, "Variable:total", 80)]
    assert not result.shadow_price.any()


@pytest.mark.parametrize("penalty", [None, 500])
def test_its_ftr_uplift_is_shared_among_its_lines(penalty):
    """The cheap unit cannot run below 80 MW, so the cleared flows leave the limit unused."""
    n, rows = corridor(**unit(200, 10, least=80)), export(penalty=penalty)
    result = mchp.price(n, extra_functionality=rows)
    assert_consistent(result)
    assert result.ftr_uplift.sel(rule=HULL) > 1000
    shares = result.ftr_uplift_by_branch.sel(rule=HULL).sum("snapshot")
    np.testing.assert_allclose(shares, result.ftr_uplift.sel(rule=HULL).item() / 2)
    assert all(check.passed for check in mchp.verify(n, result, extra_functionality=rows))


def test_it_is_named_where_it_holds_a_participant_back():
    n = corridor(**unit(200, 10, start_up_cost=4000))
    result = mchp.price(n, [HULL, MODIFIED], extra_functionality=export(40))
    cheap = result.sel(participant="Generator:cheap", rule=MODIFIED)
    assert cheap.out_of_reach == Reason.GRID
    assert set(result.held_back_by.values) == {"Constraint:export"}


@pytest.mark.parametrize("penalty", [None, 25])
@pytest.mark.parametrize(("mw", "feasible"), [(69, True), (71, False)])
def test_it_bounds_the_rights_that_are_feasible(mw, feasible, penalty):
    rights = pd.DataFrame({"source": "north", "sink": "south", "mw": [mw - 30, 30]})
    rights["type"] = ["obligation", "option"]
    result = mchp.price(
        corridor(), MARGINAL, ftrs=rights, extra_functionality=export(70, 1, penalty)
    )
    assert result.ftr_feasible == feasible
    assert not result.ftr_overload.any()
    assert ("They overload 'Constraint:export'" in result.notices) != feasible
