"""All of PyPSA's operational model, against PyPSA's own solve."""

import copy

import numpy as np
import pandas as pd
import pypsa
import pytest
from feature_networks import FEATURES, base, with_feature
from helpers import HULL, MARGINAL, assert_consistent, mostly_slow, one_bus, solved_by_pypsa, unit

import mchp_pypsa as mchp

pytestmark = pytest.mark.usefixtures("stopwatch")


def assert_like_pypsa(n, theirs, convex, **options):
    smooth = n.generators.marginal_cost_quadratic.any()
    result = mchp.price(n, price_ranges=convex and not smooth, time_limit=60, **options)
    assert_consistent(result)
    assert result.converged.sel(rule=[MARGINAL, HULL]).all()
    assert float(result.total_cost) == pytest.approx(theirs.objective, abs=1e-3)
    if convex:
        prices = theirs.buses_t.marginal_price.to_numpy()
        np.testing.assert_allclose(result.total_uplift, 0, atol=1e-3)
        low, high = (
            result.get(end, result.price).sel(rule=[MARGINAL, HULL])
            for end in ("price_min", "price_max")
        )
        assert ((low - 1e-3 <= prices) & (prices <= high + 1e-3)).all()
    return result


@pytest.mark.parametrize("convex", [True, False], ids=["convex", "committed"])
@pytest.mark.parametrize("feature", mostly_slow(FEATURES))
def test_feature(feature, convex):
    n = with_feature(feature, convex)
    result = assert_like_pypsa(n, solved_by_pypsa(n), convex)
    if not convex:
        assert [check for check in mchp.verify(n, result, time_limit=30) if not check.passed] == []


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.slow
def test_line_losses(convex):
    n = base(convex)
    theirs = solved_by_pypsa(n, transmission_losses=True)
    result = assert_like_pypsa(n, theirs, convex, transmission_losses=True)
    assert abs(result.price_loss).max() > 0.1
    uncongested = (abs(result.shadow_price) < 1e-9).all("branch")
    assert uncongested.any()
    assert abs(result.price_congestion.where(uncongested)).max() < 1e-6


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.slow
def test_security_against_outages(convex):
    n = base(convex)
    theirs = copy.deepcopy(n)
    theirs.optimize.optimize_security_constrained(branch_outages=["ab", "ca"], mip_rel_gap=0)
    assert theirs.objective > solved_by_pypsa(n).objective + 1
    assert_like_pypsa(n, theirs, convex, branch_outages=["ab", "Line:ca"])


def test_a_global_constraint_has_pypsas_price():
    n = with_feature(FEATURES[-2], convex=True)
    theirs = solved_by_pypsa(n).global_constraints.mu
    assert theirs["co2"] < -1
    np.testing.assert_allclose(mchp.price(n).constraint_price - theirs.to_numpy(), 0, atol=1e-6)


@pytest.mark.parametrize("convex", [True, False])
def test_extra_functionality(convex):
    def extra(n, snapshots):
        m, p = n.model, n.model["Generator-p"]
        m.add_constraints(p.sel(name="gas").sum() <= 70, name="fuel")
        m.add_constraints(p.sel(name=["coal", "gas"]).sum("name") <= 100, name="site")
        peak = m.add_variables(lower=0, name="peak")
        m.add_constraints(p.sel(name="peaker") - peak <= 0, name="demand charge")
        m.objective = m.objective.expression + 3 * peak

    n = base(convex)
    theirs = solved_by_pypsa(n, extra_functionality=extra)
    result = assert_like_pypsa(n, theirs, convex, extra_functionality=extra)
    assert list(result.constraint.values) == ["site[0]", "site[1]", "site[2]"]
    assert result.sizes["participant"] == 4


def test_reserve_is_priced_at_the_profit_that_it_costs():
    cheap, dear = ({"p_nom": 100, "marginal_cost": cost} for cost in (10, 30))
    n = one_bus(1, 90, cheap={**cheap, "spinning_reserve": True}, dear=dear)
    n.loads["reserve_requirement"] = 25.0
    result = mchp.price(n)
    np.testing.assert_allclose(result.price, 30)
    np.testing.assert_allclose(result.reserve_price, 20)
    np.testing.assert_allclose(result.profit.isel(participant=0), 75 * 20 + 25 * 20)


def test_reserve_that_starts_a_unit():
    n = one_bus(
        1,
        100,
        first=unit(100, 10, spinning_reserve=True),
        second=unit(50, 30, 200, spinning_reserve=True),
    )
    n.loads["reserve_requirement"] = 20.0
    result = mchp.price(n)
    assert_consistent(result)
    np.testing.assert_allclose(result.reserve_price.sel(rule=HULL), 200 / 50)
    assert float(result.total_uplift.sel(rule=HULL)) == pytest.approx(200 - 20 * 4)


def test_a_solved_expansion_is_priced_at_its_capacities():
    n = base(convex=True)
    n.add("Generator", "new", bus="c", p_nom_extendable=True, capital_cost=30, marginal_cost=20)
    with pytest.raises(mchp.InputError, match=r"'new'.*expansion is unsolved"):
        mchp.price(n)
    theirs = solved_by_pypsa(n)
    with pytest.warns(mchp.MarketWarning, match="optimal capacities"):
        result = mchp.price(theirs)
    built = theirs.generators.p_nom_opt["new"]
    assert built > 1
    assert float(result.total_cost) == pytest.approx(theirs.objective - 30 * built)


@pytest.mark.parametrize(
    "design", [{"x": 0.01, "s_nom": 10}, {"type": "160 MVA 380/110 kV", "s_max_pu": [1, 0.9, 0.8]}]
)
@pytest.mark.slow
def test_an_expanded_transformer_keeps_the_reactance_that_it_was_solved_with(design):
    n = base(convex=True)
    n.add("Transformer", "new", bus0="a", bus1="c", s_nom_extendable=True, capital_cost=1, **design)
    theirs = solved_by_pypsa(n)
    built = theirs.transformers.s_nom_opt["new"]
    assert abs(built - theirs.transformers.s_nom["new"]) > 1
    result = mchp.price(theirs, MARGINAL)
    flow = result.flow.sel(branch="Transformer:new")
    assert flow.values == pytest.approx(theirs.transformers_t.p0["new"].values)
    assert (result.flow_limit.sel(branch="Transformer:new") - abs(flow)).min() == pytest.approx(0)
    assert result.total_uplift.item() == pytest.approx(0, abs=1e-4)


def test_scenarios_and_periods_are_refused_by_name():
    stochastic, staged = base(convex=True), base(convex=True)
    stochastic.set_scenarios({"wet": 0.5, "dry": 0.5})
    staged.investment_periods = [2030, 2040]
    with pytest.raises(mchp.InputError, match=r"scenarios.*get_scenario"):
        mchp.price(stochastic)
    with pytest.raises(mchp.InputError, match="investment periods"):
        mchp.price(staged)


# Attributes that cannot change a dispatch at fixed capacities in one period, with a value to try.
INERT = {
    **{"capital_cost": 9.0, "overnight_cost": 9.0, "discount_rate": 0.1, "fom_cost": 9.0},
    **{"build_year": 1990, "lifetime": 5.0, "terrain_factor": 2.0, "length": 7.0, "weight": 3.0},
    **{f"{size}_nom_{end}": 5.0 for size in "pse" for end in ("min", "max", "mod")},
    **{"q_set": 4.0, "control": "PV", "type": "any", "carrier": "any", "g": 0.1, "b": 0.1},
    **{"v_mag_pu_set": 1.1, "v_mag_pu_min": 0.9, "v_mag_pu_max": 1.2, "x": 3.0, "y": 3.0},
    **{"unit": "MW", "location": "here", "color": "red", "nice_name": "Nice", "bus": "a"},
    **{"max_growth": 1.0, "max_relative_growth": 1.0, "sign": 1.0, "active": False},
    **dict.fromkeys(("e_initial_per_period", "e_cyclic_per_period"), True),
    **dict.fromkeys(
        ("state_of_charge_initial_per_period", "cyclic_state_of_charge_per_period"), True
    ),
}
# Attributes that end in an error or a warning that names them.
REFUSED = {"p_nom_extendable": True, "s_nom_extendable": True, "e_nom_extendable": True}
REFUSED |= {f"{size}_nom_set": 5.0 for size in "pse"}
REFUSED |= {"v_ang_min": -5.0, "investment_period": 2030.0, ("ShuntImpedance", "g"): 1.0}
UNPRICED = {"LineType", "TransformerType", "Shape", "SubNetwork"}


@pytest.mark.slow
def test_every_input_attribute_is_honoured_refused_or_inert():
    """Honoured means set in a feature above, whose cost is checked against PyPSA's."""
    networks = [with_feature(feature, convex=False) for feature in FEATURES]
    n = base(convex=True)
    n.add("StorageUnit", "one", bus="a", p_nom=1)
    n.add("Store", "one", bus="a", e_nom=1)
    n.add("ShuntImpedance", "one", bus="b")
    n.add("GlobalConstraint", "one", sense="<=", constant=1e6)
    n.add("Transformer", "one", bus0="a", bus1="b", x=0.5, s_nom=90)
    for kind in ("Link", "Process"):
        n.add(kind, "one", bus0="a", bus1="b", p_nom=1)
    before, changed = mchp.price(n, MARGINAL), copy.deepcopy(n)
    for kind in sorted(n.all_components - UNPRICED):
        defaults = n.c[kind].defaults.drop("name")
        for attribute in defaults.index[defaults.status.str.startswith("Input")]:
            if any(is_set(each.c[kind], attribute) for each in networks):
                continue
            if (value := REFUSED.get((kind, attribute), REFUSED.get(attribute))) is not None:
                spoilt = copy.deepcopy(n)
                spoilt.c[kind].static[attribute] = value
                found = mchp.checks.check(spoilt)
                assert any(
                    kind in line and attribute in line for line in found.errors + found.warnings
                )
            else:
                assert attribute in INERT, f"{kind}.{attribute} is neither honoured nor refused"
                changed.c[kind].static[attribute] = INERT[attribute]
    assert solved_by_pypsa(changed).objective == pytest.approx(float(before.total_cost))
    np.testing.assert_allclose(mchp.price(changed, MARGINAL).price, before.price)


def is_set(component, attribute):
    default = component.defaults.default[attribute]
    series = component.dynamic.get(attribute, pd.DataFrame())
    given = component.static[attribute].dropna() if attribute in component.static else pd.Series()
    return not series.empty or bool((given != default).any())


def test_a_network_with_no_snapshots_set_and_no_costs():
    n = pypsa.Network()
    n.add("Bus", ["used", "spare"])
    n.add("Generator", "wind", bus="used", p_nom=10)
    n.add("Load", "load", bus="used", p_set=5)
    result = mchp.price(n)
    assert list(result.snapshot.values) == ["now"]
    np.testing.assert_allclose(result.price, 0, atol=1e-9)
