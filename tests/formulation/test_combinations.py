"""Features that meet, and networks that PyPSA has solved in its other ways."""

import copy

import numpy as np
import pytest
from feature_networks import base
from helpers import (
    EXACT,
    HULL,
    MARGINAL,
    assert_consistent,
    cost,
    one_bus,
    shared,
    solved_by_pypsa,
    unit,
)

import mchp_pypsa as mchp
from mchp_pypsa.internals import network_copy


def test_quadratic_costs_with_commitment():
    """Of the seven commitments, the first two units are cheapest, at equal marginal costs."""
    data = {"x": (200, 19, 0.05, 400), "y": (100, 25, 0.1, 100), "z": (100, 17, 0.1, 600)}
    units = {
        name: unit(size, linear, least=size / 5, marginal_cost_quadratic=square, stand_by_cost=idle)
        for name, (size, linear, square, idle) in data.items()
    }
    x = (25 - 19 + 0.2 * 190) / 0.3
    y = 190 - x
    assert cost(one_bus(1, 190, **units)) == 500 + 19 * x + 0.05 * x**2 + 25 * y + 0.1 * y**2


def test_a_cost_curve_spans_all_modules_of_a_unit():
    steps = {0: 0, 0.25: 5, 1: 30}
    n = one_bus(1, 100, plant=unit(120, steps, p_nom_mod=40))
    assert cost(n) == 30 * 5 + 70 * 30


def test_losses_count_against_a_rating_after_an_outage():
    n = base(convex=True)
    theirs = copy.deepcopy(n)
    theirs.optimize.optimize_security_constrained(
        branch_outages=["ab"], model_kwargs={"transmission_losses": True}
    )
    assert cost(n, branch_outages=["ab"], transmission_losses=True) == theirs.objective


@pytest.mark.slow
def test_a_solved_expansion_with_losses():
    n, losses = base(convex=True), {"transmission_losses": {"mode": "tangents", "segments": 2}}
    n.lines.loc["ca", ["s_nom_extendable", "s_nom_max", "capital_cost"]] = True, 400, 2
    solved = solved_by_pypsa(n, **losses)
    assert cost(solved, **losses) == solved.statistics.opex(round=9).sum()


def test_an_extendable_unit_has_no_ramp_floors():
    new = {"p_nom_extendable": True, "p_nom_max": 300, "capital_cost": 3, "p_min_pu": 0.1}
    new |= {"committable": True, "marginal_cost": 15, "ramp_limit_down": 0.6, "up_time_before": 0}
    n = one_bus(3, [20.0, 100, 50], new=new, old={"p_nom": 300, "marginal_cost": 80})
    assert cost(solved_by_pypsa(n)) == 170 * 15


def test_a_relaxation_is_no_dispatch():
    n = one_bus(2, 20, plant=unit(80, 10, 400))
    with pytest.warns(mchp.MarketWarning, match="'plant' only in part"):
        assert cost(solved_by_pypsa(n, linearized_unit_commitment=True)) == 400 + 40 * 10


@pytest.mark.slow
def test_a_rolling_horizon_solve_with_storage():
    cheap = {"p_nom": 60, "marginal_cost": [5, 6, 7, 8, 9, 10]}
    n = one_bus(6, [20.0, 70, 20, 20, 20, 90], cheap=cheap, dear={"p_nom": 99, "marginal_cost": 70})
    n.add("StorageUnit", "pump", bus="node", p_nom=20, max_hours=3, state_of_charge_initial=55)
    n.add("Store", "tank", bus="node", e_nom=9, e_initial=4, standing_loss=0.01)
    best = solved_by_pypsa(n).objective
    n.optimize.optimize_with_rolling_horizon(horizon=2, solver_options=EXACT)
    held = n.statistics.opex(round=9).sum()
    assert held > best + 1
    result = mchp.price(n, [MARGINAL, HULL])
    assert_consistent(result)
    assert result.total_cost.item() == pytest.approx(held)
    np.testing.assert_allclose(result.total_uplift.sel(rule=HULL), held - best, atol=1e-4)
    with pytest.warns(mchp.MarketWarning, match="from the levels 'pump: 55', so set"):
        assert cost(n, clear="afresh") == solved_by_pypsa(network_copy(n)).objective


@pytest.mark.slow
def test_an_island_with_a_battery():
    assert cost(shared("data/islands/battery")) == 162_926.29
