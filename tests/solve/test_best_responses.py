"""The dynamic program, against a MILP on the same rows and against PyPSA's own rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import mostly_slow, one_bus, solved_by_pypsa, unit

import mchp_pypsa as mchp
from mchp_pypsa.formulation.compile.compiler import compile_market
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.formulation.model import formulate
from mchp_pypsa.market.units import Units
from mchp_pypsa.solve.subproblems.best_response import Subproblems


def random_unit(rng, count, extensions):
    """Any mixture of attributes, with ramp floors and units that can never start included."""

    def maybe(value, chance=0.5):
        return value if rng.random() < chance else np.nan

    def varying(low, high):
        return rng.uniform(low, high, count) if rng.random() < 0.3 else rng.uniform(low, high)

    size, on = rng.uniform(20, 200), rng.random() < 0.5
    sign = -1 if not extensions and rng.random() < 0.2 else 1
    found = {
        **{
            "p_nom": size,
            "sign": sign,
            "committable": True,
            "marginal_cost": sign * varying(10, 50),
        },
        **{"p_min_pu": varying(-0.1, 0.6), "p_max_pu": varying(0.7, 1.1)},
        **{"start_up_cost": varying(0, 800), "shut_down_cost": varying(0, 100)},
        **{"stand_by_cost": varying(-20, 200), "p_init": maybe(0.65 * size, 0.7) if on else 0},
        **{"min_up_time": rng.integers(0, count + 3), "min_down_time": rng.integers(0, 5)},
        **{
            "up_time_before": on * rng.integers(1, 9),
            "down_time_before": (not on) * rng.integers(0, 4),
        },
        **{f"ramp_limit_{way}": maybe(varying(0.15, 0.8)) for way in ("up", "down")},
        **{f"ramp_limit_{way}": maybe(rng.uniform(0.3, 1)) for way in ("start_up", "shut_down")},
    }
    if rng.random() < 0.4:
        points = np.r_[0, np.sort(rng.uniform(0.1, 0.9, 2)), 1]
        found["marginal_cost"] = dict(zip(points, np.r_[0, np.sort(sign * rng.uniform(10, 50, 3))]))
    if extensions:
        found |= {"spinning_reserve": rng.random() < 0.7, "must_run": on and rng.random() < 0.2}
        found |= {"ramp_limit_shut_down_reserve": maybe(rng.uniform(0.3, 1.2))}
        found |= {
            "ramp_floors": rng.random() < 0.5,
            "marginal_cost_quadratic": 0.1 * (rng.random() < 0.2),
        }
        lags, costs = rng.integers(1, 4, 2).cumsum(), 800 + rng.uniform(0, 500, 2).cumsum()
        for tier in range(rng.integers(0, 3)):
            found |= {
                f"start_up_lag_{tier + 2}": lags[tier],
                f"start_up_cost_{tier + 2}": costs[tier],
            }
    return found


def units_and_a_counterparty(seed, count, extensions=False):
    rng = np.random.default_rng(seed)
    prices = rng.uniform(-5, 75, count)
    units = {f"unit {k}": random_unit(rng, count, extensions) for k in range(30)}
    outside = {"p_nom": 1e5, "p_min_pu": -1, "marginal_cost": prices if count > 1 else prices[0]}
    return one_bus(count, 100, outside=outside, **units), prices


@pytest.mark.parametrize(("seed", "count"), mostly_slow(enumerate([1, 2, 3, 6, 9, 14])))
def test_best_profits_are_those_of_pypsas_own_rows(seed, count):
    n, prices = units_and_a_counterparty(seed, count)
    result = mchp.settle(n, pd.DataFrame({"node": prices}), mip_gap=0)
    theirs = solved_by_pypsa(n)
    assert float(result.total_cost) == pytest.approx(theirs.objective, abs=1e-3)
    assert float(result.best_profit.sum()) == pytest.approx(
        100 * prices.sum() - theirs.objective, abs=1e-3
    )


@pytest.mark.parametrize(("seed", "count"), mostly_slow(enumerate([1, 2, 4, 7, 12]), 2))
def test_the_dynamic_program_equals_the_milp(seed, count):
    n, _ = units_and_a_counterparty(seed, count, extensions=True)
    n.loads["reserve_requirement"] = 10.0
    market = compile_market(formulate(n, ModelOptions())).market
    assert len(market.unit_blocks) == 30
    fast = Subproblems(market)
    slow = Subproblems(replace(market, units=Units.none(), unit_blocks=np.empty(0, int)))
    rng = np.random.default_rng(seed)
    for narrowed in (False, False, True):
        duals = np.r_[rng.uniform(-5, 75, count), rng.uniform(-10, 25, count).clip(0)]
        cap = np.where(
            market.is_volume & narrowed, rng.uniform(30, 200, market.program.size), np.inf
        )
        ours, theirs = (
            sets.best(market.margins(duals), fast.on_unit_dp, (-np.inf * cap, cap))
            for sets in (fast, slow)
        )
        np.testing.assert_allclose(ours.best_profit, theirs.best_profit, atol=1e-4)
        for block in market.unit_blocks[np.isfinite(ours.best_profit[market.unit_blocks])]:
            assert market.block(block).violation(ours.x[market.columns(block)]) < 1e-6


@pytest.mark.parametrize("seed", mostly_slow(range(4)))
def test_no_run_is_dropped_that_a_reward_or_a_forced_status_would_need(seed):
    """Runs are dropped by a bound on later costs, and here any column's cost may be negative."""
    n, _ = units_and_a_counterparty(seed, count := 10, extensions=True)
    n.loads["reserve_requirement"] = 10.0
    market = compile_market(formulate(n, ModelOptions())).market
    fast = Subproblems(market)
    slow = Subproblems(replace(market, units=Units.none(), unit_blocks=np.empty(0, int)))
    rng, size = np.random.default_rng(seed), market.program.size
    margins = market.margins(np.r_[rng.uniform(-5, 45, count), rng.uniform(0, 25, count)])
    margins += market.program.integer * rng.normal(0, 600, size)
    forced_on = np.where(market.is_status & (rng.random(size) < 0.05), 1.0, -np.inf)
    within = forced_on, np.full(size, np.inf)
    ours, theirs = (sets.best(margins, fast.on_unit_dp, within) for sets in (fast, slow))
    np.testing.assert_allclose(ours.best_profit, theirs.best_profit, atol=1e-4)


@pytest.mark.parametrize(("seed", "count"), mostly_slow(enumerate([3, 1, 2, 5, 9])))
def test_the_dynamic_program_holds_reserve_products_as_the_milp_does(seed, count):
    n, _ = units_and_a_counterparty(seed, count, extensions=True)
    rng = np.random.default_rng(seed)
    products = {
        "fast": {"response_time": 5},
        "medium": {"response_time": 10, "cumulative": True},
        "slow": {"response_time": 30, "held_while": "both"},
        "down": {"direction": "down", "response_time": 10},
        "ramp": {"response_time": 20, "ramp_group": "own"},
        "off": {"held_while": "off", "cumulative": True},
    }
    for name, terms in products.items():
        who = n.generators.index[1:][rng.random(30) < 0.7]
        mw, price = rng.uniform(0, 60, (count, len(who))), rng.uniform(0, 5, len(who))
        mchp.add_reserve_product(n, name, **terms)
        mchp.add_reserve_offer(n, name, who, mw, price)
        mchp.add_reserve_requirement(n, name, 10)
    n.loads["reserve_requirement"] = 10.0
    market = compile_market(formulate(n, ModelOptions())).market
    assert len(market.unit_blocks) == 30
    fast = Subproblems(market)
    slow = Subproblems(replace(market, units=Units.none(), unit_blocks=np.empty(0, int)))
    for narrowed in (False, True):
        duals = np.r_[rng.uniform(-5, 75, count), rng.uniform(-10, 35, 7 * count).clip(0)]
        cap = rng.uniform(30, 200, market.program.size)
        cap = np.where(market.is_volume & narrowed, cap, np.inf)
        margins, blocks = market.margins(duals), fast.on_unit_dp
        ours, theirs = (sets.best(margins, blocks, (-np.inf * cap, cap)) for sets in (fast, slow))
        np.testing.assert_allclose(ours.best_profit, theirs.best_profit, atol=1e-4)
        for block in market.unit_blocks[np.isfinite(ours.best_profit[market.unit_blocks])]:
            x = ours.x[at := market.columns(block)]
            assert market.block(block).violation(x) < 1e-6
            assert margins[at] @ x == pytest.approx(ours.best_profit[block])


def test_a_start_costs_what_its_time_off_calls_for():
    tiers = {
        "start_up_lag_2": 2,
        "start_up_cost_2": 300,
        "start_up_lag_3": 4,
        "start_up_cost_3": 700,
    }
    plant = unit(10, 0, 100, least=10, down_time_before=3, **tiers)
    result = mchp.price(one_bus(10, [10, 0, 10, 0, 0, 0, 0, 10, 10, 0], plant=plant), "marginal")
    assert float(result.total_cost) == pytest.approx(300 + 100 + 700)


def test_a_users_change_to_a_unit_takes_it_off_the_fast_path():
    def at_most_one_hour(n, snapshots):
        n.model.add_constraints(n.model["Generator-status"].sum() <= 1, name="short")

    def wider(n, snapshots):
        n.model.remove_constraints("Generator-unit-ramp-up")

    plant = unit(100, 10, ramp_limit_up=0.1, ramp_limit_start_up=0.1)
    n = one_bus(2, [5, 5], plant=plant, dear={"p_nom": 50, "marginal_cost": 90})
    for change, profit in ((None, 300), (at_most_one_hour, 100), (wider, 1100)):
        result = mchp.settle(n, np.full((2, 1), 20.0), extra_functionality=change)
        assert result.best_profit.values[0, 0] == pytest.approx(profit)
