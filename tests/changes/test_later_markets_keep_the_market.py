"""Storage, schedules and held commitments in a market that follows another."""

import numpy as np
import pytest
from changed_networks import island, studied
from helpers import HULL, MARGINAL, MODIFIED, assert_consistent

import mchp_pypsa as mchp

DAY = [30, 30, 90, 90]  # The battery fills in two hours, and empties in two.
CYCLIC = {"cyclic_state_of_charge": True, "marginal_cost": 0.5}


def assert_verified(n, result, **given):
    assert [check for check in mchp.verify(n, result, **given) if not check.passed] == []


@pytest.mark.parametrize("recommit", ["fast", "all"])
def test_cyclic_storage_takes_up_its_earlier_level_in_a_part_of_the_day(recommit):
    later = {"after": mchp.price(island(DAY, **CYCLIC), MARGINAL), "recommit": recommit}
    n = island([90] * 3, 30, "2031-03-01 02:30", **CYCLIC)
    result = mchp.price(n, MARGINAL, **later)
    assert result.state_of_charge.sel(participant="StorageUnit:battery").values == pytest.approx(
        [20, 10, 0]
    )
    assert abs(result.deviation).max() < 1e-6
    assert_verified(n, result, after=later["after"])
    assert abs(studied(n, 3, **later).deviation).max() < 1e-6


def test_cyclic_storage_does_not_end_empty_for_nothing_with_every_unit_free():
    n = island(DAY[::-1], **CYCLIC)
    ahead = mchp.price(n, MARGINAL)
    study = studied(n, 2, after=ahead, recommit="all")
    assert study.total_cost.sum().item() == pytest.approx(ahead.total_cost.item())


def test_storage_is_not_dumped_within_the_first_earlier_snapshot():
    battery = {"state_of_charge_initial": 20, "marginal_cost": 0.5}
    ahead = mchp.price(island([55, 90], **battery), MARGINAL)
    n = island(np.repeat([55, 90], 4), 15, **battery)
    study = studied(n, after=ahead)
    assert study.total_cost.sum().item() == pytest.approx((55 + 60) * 20 + 10 * 100 + 20 * 0.5)
    assert study.price.values.ravel()[:4] == pytest.approx([20] * 4)
    assert_verified(n, study, after=ahead)


def test_move_price_does_not_erase_a_units_own_schedule():
    n = island([50])
    n.generators.loc["coal", ["p_scheduled", "move_cost"]] = 50, 30
    with pytest.raises(mchp.InputError, match="Generator 'coal': has a move_cost of its own"):
        mchp.price(n, MARGINAL, after=mchp.price(n, MARGINAL), move_price=0.1)


def slow_coal(load, minutes):
    n = island(load, minutes)
    slow = {"committable": True, "p_min_pu": 0.75, "min_up_time": 4, "up_time_before": 50}
    n.generators.loc["coal", list(slow)] = list(slow.values())
    return n


def test_an_infeasible_later_market_names_the_held_unit_and_the_ways_out():
    ahead, n = mchp.price(slow_coal([50], 60), MARGINAL), slow_coal([50, 35], 30)
    said = (
        r"(?s)over_generation_cost.*'coal' is held on at snapshot 2031-03-01 00:30.*--recommit all"
    )
    with pytest.raises(mchp.InfeasibleError, match=said):
        mchp.price(n, MARGINAL, after=ahead)
    assert "'coal' is held on" in studied(n, after=ahead).failure.values[1]
    freed = mchp.price(n, MARGINAL, after=ahead, recommit="all")
    assert freed.total_cost.item() == pytest.approx((50 * 20 + 35 * 100) / 2)


def test_a_commitment_that_is_not_the_cause_is_not_blamed():
    ahead = mchp.price(slow_coal([50], 60), MARGINAL)
    with pytest.raises(mchp.InfeasibleError, match="would not help"):
        mchp.price(slow_coal([50, 900], 30), MARGINAL, after=ahead)


def test_over_generation_has_a_price_and_is_no_party():
    ahead, n = mchp.price(slow_coal([50], 60)), slow_coal([50, 35], 30)
    result = mchp.price(n, after=ahead, over_generation_cost=300)
    assert result.total_cost.item() == pytest.approx((50 * 20 + 45 * 20 + 10 * 300) / 2)
    assert result.over_generation.values.ravel() == pytest.approx([0, 10])
    assert result.price.sel(rule=[MARGINAL, HULL]).values.ravel() == pytest.approx([20, -300] * 2)
    assert not mchp.ledger(result).party.str.contains("over-generation").any()
    assert_verified(n, result, after=ahead)
    study = studied(n, after=ahead, over_generation_cost=300, rules=[MARGINAL, HULL, MODIFIED])
    assert study.total_cost.sum().item() == pytest.approx(result.total_cost.item())
    assert_verified(n, study, after=ahead)


def test_over_generation_works_in_one_market_and_must_be_a_price():
    n = slow_coal([35], 60)
    n.generators["must_run"] = [True, False]
    assert_consistent(result := mchp.price(n, over_generation_cost=300))
    assert result.total_cost.item() == pytest.approx(45 * 20 + 10 * 300)
    with pytest.raises(mchp.InputError, match="over_generation_cost must be a positive price"):
        mchp.price(n, over_generation_cost=-300)
