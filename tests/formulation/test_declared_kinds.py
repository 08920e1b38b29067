"""A new kind of priced row, penalty or grid limit needs its own family, and nothing else."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr
from helpers import HULL, MARGINAL, MODIFIED, assert_consistent, one_bus, unit
from mixtures.drawing import BATCH, Mixture, network
from mixtures.features import Market

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation import model
from mchp_pypsa.formulation.linopy_rows import Table, add_cost
from mchp_pypsa.formulation.roles import UNDECLARED_ROW, RowRole, VariableRole
from mchp_pypsa.market.kinds import LimitKind, PenaltyKind, ResultVariable, RowKind
from mchp_pypsa.report.page import write_page

INERTIA = RowKind(
    name="inertia",
    price=ResultVariable("inertia_price", "currency/MWs/h", "price of inertia"),
    unit="MWs",
    subject="inertia in '{area}'",
    cause="inertia in {area}",
)
SHORT = PenaltyKind(ResultVariable("inertia_shortfall", "MWs", "inertia not held"), INERTIA)


def inertia(required, penalty=None):
    """Each unit that is on gives 5 MWs a MW. The area `idle` has no requirement at all."""

    @contextmanager
    def family(build):
        build.roles.rows["inertia"] = RowRole("the need for inertia", "MWs", priced_as=INERTIA)
        build.roles.variables["inertia-shortfall"] = VariableRole(penalty=SHORT)
        yield
        n, status = build.network, build.network.model["Generator-status"]
        sizes = xr.DataArray(n.generators.p_nom[status.indexes["name"]])
        areas = pd.Index(["island", "idle"], name="area")
        held = (5 * sizes * status).sum("name") * xr.DataArray([1, 0], [areas])
        if penalty is not None:
            table = Table(n.model, areas[:1])
            hours = n.snapshot_weightings.objective.to_numpy()[:, None]
            add_cost(n.model, [table.add_variables("inertia-shortfall", cost=penalty * hours)[1]])
            short = n.model["inertia-shortfall"].sum("name")
            held = held + short * xr.DataArray([1, 0], [areas])
        mask = xr.DataArray([True, False], [areas]).broadcast_like(held.const)
        n.model.add_constraints(held >= required, name="inertia", mask=mask)

    return family


@pytest.fixture
def add_family(monkeypatch):
    return lambda family: monkeypatch.setattr(model, "FAMILIES", (family, *model.FAMILIES))


def windy():
    """Wind could serve all load, so a unit runs only for its inertia: 500 MWs, at 200 an hour."""
    n = one_bus(2, 60, wind={"p_nom": 90, "marginal_cost": 1}, gas=unit(100, 30, stand_by_cost=200))
    n.snapshot_weightings *= 2
    return n


def test_a_new_priced_row_has_its_price_under_every_rule_and_passes_the_audit(add_family, tmp_path):
    add_family(inertia(300))
    result = mchp.price(n := windy(), price_ranges=True)
    assert_consistent(result)
    assert result.inertia_price.dims == ("rule", "snapshot", "area")
    assert result.inertia_price.units == "currency/MWs/h"
    np.testing.assert_allclose(result.inertia_price.sel(rule=HULL), [[200 / 500, 0]] * 2, atol=1e-9)
    # Over four hours, the 200 MWs that nobody needs are paid for.
    assert result.total_uplift.sel(rule=HULL) == pytest.approx(4 * 200 * 0.4)
    assert result.total_uplift.sel(rule=MARGINAL) == pytest.approx(4 * 200)
    assert result.notices == ""
    assert [check for check in mchp.verify(n, result) if not check.passed] == []
    result["inertia_price"] = result.inertia_price * 2
    assert not all(check.passed for check in mchp.verify(n, result))
    write_page(result, tmp_path / "page.html")


def test_a_rule_can_read_and_set_the_new_price(add_family):
    def halved(market):
        hull = market.minimise_uplift()
        return mchp.Prices(hull.energy, other={"inertia": hull.other["inertia"] / 2})

    def relaxed(market):
        return market.shadow_prices(market.linopy_model(relax=market.participants))

    def silent(market):
        return market.minimise_uplift().energy

    add_family(inertia(300))
    result = mchp.price(windy(), [mchp.Rule(f.__name__, f) for f in (halved, relaxed, silent)])
    np.testing.assert_allclose(result.inertia_price.sel(area="island", snapshot=0), [0.2, 0.4, 0])
    assert result.notices == "silent: no inertia price was given, so it is zero."


def test_a_new_penalty_is_reported_in_a_study(add_family):
    add_family(inertia(650, penalty=3))
    study = mchp.study(windy(), 1, rules=[HULL, MODIFIED], workers=0)
    np.testing.assert_allclose(study.inertia_shortfall.sel(area="island"), 150)
    np.testing.assert_allclose(study.inertia_price.sel(area="island", rule=HULL), 3)
    np.testing.assert_allclose(study.total_cost, 2 * (60 + 200 + 3 * 150))


def test_a_new_penalty_is_no_opportunity(add_family):
    """Imports could serve the load only with the unit off, and so with inertia short."""
    add_family(inertia(500, penalty=50))
    n = one_bus(1, 50, gas=unit(100, 30, least=50))
    n.add("Generator", "import", bus="node", p_nom=50, marginal_cost=40)
    assert mchp.opportunities(n, "import", penalties="allowed").most.item() == pytest.approx(50)
    assert mchp.opportunities(n, "import").most.item() == pytest.approx(0)


def test_a_new_row_that_cannot_be_met_is_named(add_family):
    add_family(inertia(650))
    with pytest.raises(
        mchp.InfeasibleError, match="inertia in 'island' 150 MWs short at snapshot 0"
    ):
        mchp.price(windy())


def test_a_new_grid_limit_is_named_when_it_binds(add_family):
    @contextmanager
    def interface(build):
        build.roles.rows["cut"] = RowRole("the interface", "MW", on_grid=LimitKind("Interface"))
        yield
        linopy_model = build.network.model
        linopy_model.add_constraints(linopy_model["Line-s"].sum("name") <= 70, name="cut")

    n = pypsa.Network()
    n.add("Bus", ["north", "south"])
    n.add("Line", ["a", "b"], bus0="north", bus1="south", x=0.1, s_nom=500)
    n.add("Generator", ["cheap", "dear"], bus=["north", "south"], p_nom=200, marginal_cost=[10, 90])
    n.add("Load", "load", bus="south", p_set=100)
    add_family(interface)
    result = mchp.price(n, MARGINAL)
    assert result.binding_branch.values.tolist() == ["Interface:cut"]
    assert result.binding_shadow_price.item() == pytest.approx(80)


def test_a_users_names_give_their_rows_and_columns_no_role():
    """Each of these holds a piece of a name that PyPSA or this package uses."""

    def rows(n, snapshots):
        spare = n.model.add_variables(0, 40, coords=[snapshots], name="wind-ratio-cold_spare")
        wind = n.model["Generator-p"].sel(name="wind", drop=True)
        n.model.add_constraints(wind - spare <= 0, name="Generator-unit-cap-loss_nodal_balance")

    roles = build_market(windy(), model_options(), rows).compiled.formulation.roles
    assert roles.of_variable("wind-ratio-cold_spare") == VariableRole()
    assert roles.of_row("Generator-unit-cap-loss_nodal_balance") is UNDECLARED_ROW
    result = mchp.price(windy(), MARGINAL, extra_functionality=rows)
    np.testing.assert_allclose(result.dispatch.sel(participant="Generator:wind"), 40)


@pytest.mark.slow
def test_every_row_on_the_grid_or_on_a_plain_unit_is_declared():
    markets = [network([Mixture(batch * BATCH + k) for k in range(BATCH)]) for batch in range(4)]
    markets += [(each.network(), each.options) for each in map(Market, range(12))]
    for n, options in markets:
        compiled = build_market(n, model_options(**options), None).compiled
        source, grid_rows = compiled.formulation, compiled.market.grid_rows
        assert not grid_rows.label.any() and not grid_rows.bound_label.any()
        ours = [name for name in source.model.constraints if name.startswith("Generator-unit-")]
        assert all(source.roles.of_row(name).in_unit_dp for name in ours)
