"""Modified sets and prices, against the definition and the paper's propositions."""

import copy
from dataclasses import replace
from unittest import mock

import modified_oracle
import numpy as np
import pandas as pd
import pytest
from helpers import HULL, MODIFIED, bid, mostly_slow, one_bus, shared, solved_by_pypsa, unit
from markets import island, random_market
from modified_oracle import Player
from secure_grids import meshed

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation.compile import locate_grid
from mchp_pypsa.market.reasons import Reason
from mchp_pypsa.rules.modified.dual import dual_bounds, epsilon_limit, outer_approximation
from mchp_pypsa.rules.modified.rule import modified_convex_hull
from mchp_pypsa.rules.modified.sets.modified_sets import ModifiedSets
from mchp_pypsa.rules.modified.witness_search import lp_rounding
from mchp_pypsa.rules.modified.witness_search.bound_tightening import HorizonRelaxation
from mchp_pypsa.rules.modified.witness_search.cutting_planes import CuttingPlanes
from mchp_pypsa.rules.modified.witness_search.lp_rounding import LpRounding
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.backend.solver import solve


def tiny_market(seed, count, bids):
    for attempt in range(100):
        rng = np.random.default_rng([seed, attempt])
        players = []
        for _ in range(2 if bids or count > 1 else 3):
            least, most = sorted(10 * rng.choice(6, 2, replace=False))
            ramp = max(least, 10 * rng.integers(2, 6)) if count > 1 else 100
            players.append(
                Player(1, least, most, rng.integers(10, 40), 10 * rng.integers(0, 30), ramp)
            )
        for _ in range(bids):
            most = 10 * rng.integers(1, 4)
            players.append(Player(-1, most * (rng.random() < 0.3), most, -rng.integers(15, 60)))
        load, step = 10 * rng.integers(0 if bids else 1, 6, count), 2 if bids and count == 1 else 10
        if found := modified_oracle.witnessed_volumes(players, load, step):
            return players, load, step, *found


@pytest.mark.parametrize("seed", mostly_slow(range(14), 5))
def test_tiny_markets_agree_with_brute_force(seed):
    players, load, step, cost, volumes = tiny_market(
        seed, 1 + seed % 2, (0, 0, 2, 1, 1, 1)[seed % 6]
    )
    result = mchp.price(modified_oracle.network(players, load), [HULL, MODIFIED])
    hull = modified_oracle.least_uplift(players, load, step, None, cost)
    on_the_grid = modified_oracle.least_uplift(players, load, step, volumes, cost)
    assert float(result.total_cost) == pytest.approx(cost)
    np.testing.assert_allclose(result.total_uplift, [hull, on_the_grid], atol=0.01)


@pytest.mark.parametrize("seeds", mostly_slow([range(6), range(6, 24)]))
@pytest.mark.parametrize("narrowings", [0, 8])
def test_the_ways_for_large_units_agree_with_brute_force(seeds, narrowings, monkeypatch):
    """With the cheap searches switched off, as if they had failed, and every shortcut taken."""
    monkeypatch.setattr("mchp_pypsa.market.market.FEW_STATUSES", -1)
    monkeypatch.setattr(outer_approximation, "PASSES", narrowings)
    monkeypatch.setattr(LpRounding, "seek", lambda *_, **__: None)
    monkeypatch.setattr(HorizonRelaxation, "limit", lambda *_: np.inf)
    way, used = "farthest" if narrowings else "relaxed_profit", []
    method = getattr(CuttingPlanes, way)
    monkeypatch.setattr(CuttingPlanes, way, lambda *given: used.append(way) or method(*given))
    for seed in seeds:
        players, load, step, cost, volumes = tiny_market(
            seed, 1 + seed % 2, (0, 0, 2, 1, 1, 1)[seed % 6]
        )
        result = mchp.price(modified_oracle.network(players, load), MODIFIED, uplift_gap=0)
        least = modified_oracle.least_uplift(players, load, step, volumes, cost)
        np.testing.assert_allclose(
            [result.total_uplift_lower_bound, result.total_uplift], least, atol=0.02
        )
    assert used


@pytest.mark.slow
@pytest.mark.parametrize(("island", "uplift"), [("fixed-0", 9067.44), ("bids-3", 5267.67)])
def test_an_island_is_proved(island, uplift):
    n = mchp.read(shared(f"data/islands/{island}"))
    result = mchp.price(n, MODIFIED, mip_gap=0)
    np.testing.assert_allclose(
        [result.total_uplift_lower_bound, result.total_uplift], uplift, atol=0.01
    )
    assert ("not proved to be the limit" in result.notices) != result.limit_proved.item()
    assert [check for check in mchp.verify(n, result) if not check.passed] == []


@pytest.mark.slow
def test_weak_lines_on_a_real_grid():
    n = mchp.read(shared("data/rts-nodal/summer-pockets"))
    result = mchp.price(n, [HULL, MODIFIED], mip_gap=0.01)
    assert result.converged.all()
    assert np.diff(result.dual_value).item() == pytest.approx(8741, abs=1)
    assert result.total_cost_lower_bound >= result.dual_value.max()
    assert (result.out_of_reach.sel(rule=MODIFIED) == Reason.GRID).sum() >= 3


@pytest.mark.slow
def test_an_island_with_a_battery_passes_its_audit():
    """No one snapshot's limit excludes a schedule here: the battery fills up."""
    n = island(3)
    result = mchp.price(n, [HULL, MODIFIED], uplift_gap=0.1)
    assert result.converged.all()
    assert result.total_uplift[1] < 0.8 * result.total_uplift[0]
    assert not result.limit_proved
    assert [check for check in mchp.verify(n, result) if not check.passed] == []


def test_a_stalled_search_ends_and_names_the_option_that_goes_on(monkeypatch):
    monkeypatch.setattr(dual_bounds, "STALLED_WORK", -1.0)
    monkeypatch.setattr(outer_approximation, "PASSES", 0)
    n = mchp.read("borokhov-8")
    stalled, patient = mchp.price(n, MODIFIED), mchp.price(n, MODIFIED, uplift_gap=0)
    assert not stalled.converged and not stalled.time_limit_reached
    assert "give uplift_gap=0" in stalled.notices and "uplift_gap" not in patient.notices
    assert patient.converged
    assert stalled.total_uplift_lower_bound <= patient.total_uplift < stalled.total_uplift


@pytest.mark.parametrize(("seed", "level"), mostly_slow([(0, np.nan), (1, 15.0), (2, np.nan)]))
def test_recommitting_a_grid_with_storage_gives_the_same_uplift(seed, level, monkeypatch):
    n = meshed(seed, snapshots=2, units=4)
    battery = {
        "p_nom": 10,
        "max_hours": 2,
        "marginal_cost": 1,
        "state_of_charge_set": [np.nan, level],
    }
    n.add("StorageUnit", "battery", bus=n.buses.index[1], **battery)
    expected = mchp.price(n, MODIFIED, mip_gap=0, uplift_gap=0)
    monkeypatch.setattr(locate_grid, "LARGE_GRID", 1)
    monkeypatch.setattr(lp_rounding, "MANY_STATUSES", 0)
    monkeypatch.setattr(lp_rounding, "MANY_COLUMNS", 0)
    with mock.patch.object(lp_rounding, "relax_and_fix", wraps=lp_rounding.relax_and_fix) as tried:
        brief, patient = (mchp.price(n, MODIFIED, mip_gap=0, uplift_gap=gap) for gap in (1e-3, 0))
    assert tried.called
    np.testing.assert_allclose(patient.total_uplift, expected.total_uplift, atol=0.02)
    assert (
        brief.total_uplift_lower_bound - 0.02 <= expected.total_uplift <= brief.total_uplift + 0.02
    )
    assert [check for check in mchp.verify(n, brief) if not check.passed] == []


def with_a_block_bid(**more):
    """The plant could run at 70 MW only for the block bid, which the operator would drop."""
    block = unit(40, -15, least=40, sign=-1)
    return one_bus(1, 30, plant=unit(100, 20, 300), block=block, **more)


@pytest.mark.parametrize("endless", ["nothing", "backstops", "curve", "square"])
def test_columns_without_bounds_do_not_stop_the_proof(endless):
    """Left with 30 MW, the plant recovers its start at a price of 20 + 300 / 30."""
    backstops = {
        "peak": {"p_nom": np.inf, "marginal_cost": 90},
        "dump": {"p_nom": np.inf, "marginal_cost": 30, "sign": -1},
    }
    n = with_a_block_bid(**backstops if endless == "backstops" else {})
    if endless in ("curve", "square"):
        n.remove("Generator", "plant")
        cost = {0: 0, 0.5: 20, 1: 24} if endless == "curve" else 20 - 30 * 0.01
        terms = {"marginal_cost": cost, "marginal_cost_quadratic": 0.01 * (endless == "square")}
        n.add("Generator", "plant", bus="node", **unit(100, 20, 300) | terms)
    result = mchp.price(n, MODIFIED)
    assert result.converged.all()
    assert result.total_uplift.item() == pytest.approx(0, abs=0.01)
    assert result.price.item() == pytest.approx(30, abs=0.01)


def test_a_large_benefit_hides_no_uplift():
    """Buyers at a price cap make total cost a hundred million times the uplift."""
    dearer = {f"offer {k}": {"p_nom": 50, "marginal_cost": 20 + k} for k in range(3)}
    n = one_bus(1, 0, plant=unit(100, 10, 20), buyer=bid(50, 2e7), **dearer)
    result = mchp.price(n, [HULL, MODIFIED])
    assert result.converged.all()
    np.testing.assert_allclose(result.total_uplift, [10, 0], atol=0.2)


def test_the_result_says_whether_the_prices_are_the_limit(monkeypatch):
    n = mchp.read("borokhov-8")
    assert "limit_proved" not in mchp.price(n, HULL)
    assert mchp.price(n).limit_proved
    monkeypatch.setattr(epsilon_limit, "MOST_COLUMNS", 0)
    result = mchp.price(n)
    assert result.converged.all()
    assert not result.limit_proved
    assert "not proved to be the limit" in result.notices


@pytest.mark.parametrize(
    ("seed", "more"),
    mostly_slow(
        [(0, ""), (2, ""), (3, ""), (7, "curve"), (14, "square"), (21, "overflow"), (21, "allowed")]
    ),
)
def test_no_cut_excludes_a_witness(seed, more):
    """Cuts from random dispatches, against the capped re-dispatches of others."""
    n = island(seed)
    n.set_snapshots(n.snapshots[: 3 if more else 6])
    if more == "curve":
        steps = {"marginal_cost": {0: 0, 0.5: 70, 1: 140}, "stand_by_cost": 200}
        n.add("Generator", "stepped", bus="port", **unit(30, 0, 300, least=10) | steps)
    n.generators.loc["unit 3", "marginal_cost_quadratic"] = 0.5 * (more == "square")
    if more in ("overflow", "allowed"):
        n.lines[["s_nom", "overflow_cost"]] = 40.0, 35.0
    auction = build_market(n, model_options(), None).auction
    auction.clear(0, Clock())
    market, rng = auction.market, np.random.default_rng(seed)
    kept, penalties = (
        np.zeros(market.block_count, bool),
        "allowed" if more == "allowed" else "as_cleared",
    )
    search = ModifiedSets(auction.own, auction.dispatch.x, kept, penalties=penalties).search
    for _ in range(20):
        cost = rng.normal(-0.2, 1, market.program.size) * market.is_volume
        z = solve(replace(search.redispatch.market.whole, cost=cost), mip_rel_gap=0.5).x
        search.pool.add(search.redispatch.witness(z, Clock()))
        block = rng.integers(market.grid_block)
        search.cutting_planes.learn(
            search.cutting_planes.witness_for(
                block, z[market.columns(block)], 0, Clock(), cost=cost
            )
        )
    assert len(search.cutting_planes.cuts) >= 4
    program, columns = (
        search.cutting_planes.cuts.program(closed=True),
        np.arange(market.program.size),
    )
    for witness in search.pool.witnesses:
        assert solve(program.bounding(columns, witness - 1e-6, witness + 1e-6)).found


def one_step_market(seed, load):
    """One bus and snapshot, no minimum outputs, one-step bids: the case of Propositions 3 to 7."""
    rng = np.random.default_rng(seed)
    offers = [
        (10 * rng.integers(4, 15), rng.integers(10, 40), 10 * rng.integers(5, 60)) for _ in range(3)
    ]
    prices = np.sort(rng.choice(np.arange(15, 70), 4, replace=False))[::-1] + 0.5
    bids = [(10 * rng.integers(1, 5), price) for price in prices]
    players = {f"unit {k}": unit(*offer) for k, offer in enumerate(offers)}
    players |= {f"bid {k}": bid(*each, carrier="demand") for k, each in enumerate(bids)}
    return one_bus(1, load, **players), offers, bids


def greatest_output(offer, bids, load):
    """Proposition 3: what the producer sells when it has the market to itself."""
    size, cost, start = offer
    sold, surplus = min(load, size), -start
    for mw, price in bids:
        more = min(mw, size - sold) * (price >= cost)
        sold, surplus = sold + more, surplus + more * (price - cost)
    return sold if load or surplus >= 0 else 0


@pytest.mark.parametrize("seed", mostly_slow(range(6), 2))
def test_propositions_3_and_4(seed):
    load = (0, 0, 30, 170)[seed % 4]
    n, offers, bids = one_step_market(seed, load)
    (_, cost, start), others = offers[0], sum(offer[0] for offer in offers[1:])
    found, most = mchp.opportunities(n, "unit 0"), greatest_output(offers[0], bids, load)
    assert found.converged
    assert float(found.most[0]) == pytest.approx(most, abs=1e-3)
    assert float(found.least[0]) == pytest.approx(max(load - others, 0), abs=1e-3)
    assert found.test([most])
    assert found.test([most + 1]).possible is False
    if most and not load:  # Equation 30: the least output that pays for the start
        volumes = np.r_[0, np.cumsum([mw for mw, price in bids if price > cost])]
        surplus = np.r_[0, np.cumsum([mw * (price - cost) for mw, price in bids if price > cost])]
        least = np.interp(start, surplus, volumes)
        assert found.test([least + 0.01])
        assert "gains by cutting" in found.test([least - 0.01]).reason


@pytest.mark.parametrize("seed", mostly_slow(range(4)))
def test_proposition_7(seed):
    load = 20 * (seed % 2)
    n, *_ = one_step_market(seed, load)
    full, kept = (
        mchp.price(n, MODIFIED, price_ranges=True, keep_own_sets=own) for own in ([], ["demand"])
    )
    for end in ("price_min", "price_max"):  # consumers' own sets give the same prices
        np.testing.assert_allclose(full[end], kept[end], atol=1e-3)


@pytest.mark.parametrize("seed", mostly_slow([0, 1, 2]))
def test_propositions_5_and_6(seed):
    """A point of the modified supply curve below the demand curve is a witness's."""
    rng = np.random.default_rng(seed)
    size, cost, start = 10 * rng.integers(6, 9), rng.integers(10, 20), 10 * rng.integers(5, 30)
    values = np.sort(rng.uniform(cost + start / size, 70, 3))[::-1]
    bids = {f"bid {k}": bid(25 + 5 * k, value) for k, value in enumerate(values)}
    n = one_bus(1, 5, offer=unit(size, cost, start), rival=unit(300, 12, 5000), **bids)
    taken = np.diff(np.array([0, 25, 55, 90]).clip(max=size - 5))
    last = np.flatnonzero(taken)[-1]
    sets = mchp.opportunities(n, f"bid {last}")
    assert sets.test([taken[last]])
    assert float(sets.most[0]) >= taken[last] - 1e-6
    cost, least = redispatched_by_pypsa(n, [[size, 0, *taken]], [[1, 0, 1, 1, 1]])
    assert least == pytest.approx(cost)


@pytest.mark.slow
def test_thousands_of_bids_at_one_bus():
    rng = np.random.default_rng(0)
    n = one_bus(1, 5, large=unit(5000, 30, 4000), small=unit(300, 20, 900))
    sizes, prices = rng.uniform(0.1, 1, 2000), rng.uniform(10, 60, 2000)
    n.add(
        "Generator",
        [f"bid {k}" for k in range(2000)],
        bus="node",
        sign=-1,
        p_nom=sizes,
        marginal_cost=-prices,
    )
    result = mchp.price(n, MODIFIED)
    assert result.converged.all()
    assert result.price.item() == pytest.approx(
        30 + 4000 / (5 + sizes[prices > 30].sum()), abs=1e-3
    )


@pytest.mark.parametrize("seed", mostly_slow([11, 15, 29]))
def test_bounds_enclose_the_exact_value_wherever_the_search_stops(seed, monkeypatch):
    def modified(clock):
        return modified_convex_hull(
            mchp.ClearedMarket(built.network, built.compiled, auction, clock)
        )

    built = build_market(random_market(seed, 3, 2, 3, 2), model_options(), None)
    auction = built.auction
    auction.clear(0, Clock())
    hull = auction.hull(Clock()).value
    exact = modified(Clock())
    value, stopped = auction.dual_value(exact.duals, exact.responses), []
    for looks in (0, 1, 2, 4, 8, 16, 32, 64, 128, 256):  # time runs out at the nth look at a clock
        ticks = iter(range(looks))
        monkeypatch.setattr(
            Clock,
            "left",
            property(lambda _, ticks=ticks: 0.0 if next(ticks, None) is None else 1e6),
        )
        early = modified(Clock())
        lower = auction.dual_value(early.duals, early.responses)
        assert hull - 1e-3 <= lower <= value + 1e-3
        assert early.ceiling >= value - 1e-3
        assert (
            not early.converged
            or early.ceiling - lower <= 1e-3 * (auction.dispatch.cost - lower) + 0.05
        )
        stopped.append(not early.converged)
    assert any(stopped)


def redispatched_by_pypsa(n, dispatch, status):
    """The cost of the dispatch, and the least cost under its caps, by PyPSA's own model."""
    names = n.generators.index

    def held(sign):
        def add(n, snapshots):
            for variable, table in (("p", dispatch), ("status", status)):
                ours = n.model[f"Generator-{variable}"]
                values = pd.DataFrame(np.asarray(table), n.snapshots, names)[ours.indexes["name"]]
                n.model.add_constraints(ours, sign, values, name=f"cap-{variable}")

        return solved_by_pypsa(copy.deepcopy(n), extra_functionality=add).objective

    return held("="), held("<=")


@pytest.mark.parametrize("seed", [8, 11])
@pytest.mark.slow
def test_every_witness_passes_a_capped_redispatch_through_pypsa(seed):
    n = random_market(seed, 3, 2, 3, 2)
    result = mchp.price(n, MODIFIED)
    sets = mchp.opportunities(n, "unit 1")
    verdict = sets.test(result.witness_dispatch.sel(participant="Generator:unit 1")[-1].values)
    stored = zip(result.witness_dispatch, result.witness_status)
    for dispatch, status in (*stored, (verdict.witness.dispatch, verdict.witness.status)):
        cost, least = redispatched_by_pypsa(n, dispatch, status)
        assert least == pytest.approx(cost, abs=1e-3)


def test_a_verdict_says_why_there_is_no_witness():
    sets = mchp.opportunities(mchp.read("harbour-day"), "Generator:gas")
    assert "own limits" in sets.test(10).reason
    assert "the grid cannot carry it" in sets.test(120).reason
    assert float(sets.most.max()) == pytest.approx(95)
    with pytest.raises(mchp.InputError, match="Unknown participant 'gaz'"):
        mchp.opportunities(mchp.read("borokhov-1"), "gaz")


def test_least_volume_gives_a_free_producer_less_than_its_whole_set():
    n = one_bus(1, 100, wind={"p_nom": 60}, plant=unit(100, 20, 100, least=70))
    uplifts = [
        mchp.price(n, MODIFIED, stay_out=way).uplift.values[0, 0]
        for way in ("least_cost", "least_volume")
    ]
    np.testing.assert_allclose(uplifts, [30 * 21, 0], atol=0.01)
