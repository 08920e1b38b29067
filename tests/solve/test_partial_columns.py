"""Partial columns and polytopes change no answer, and each schedule they combine is feasible."""

import json

import numpy as np
import pytest
from helpers import HULL, ROOT, mostly_slow
from markets import enlarge, finer, random_market

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.runtime.clock import Clock
from mchp_pypsa.solve.dual import column_pool
from mchp_pypsa.solve.dual.column_generation import ColumnGeneration
from mchp_pypsa.solve.dual.partial_columns import Splitter
from mchp_pypsa.solve.dual.price_selection import PriceSelection


def with_reserves_and_start_tiers(folder):
    case = json.loads((ROOT / "tests/data/samples/two_units.json").read_text())
    (path := folder / "case.json").write_text(json.dumps(enlarge(case, 2, 12)))
    return mchp.read(path)


MARKETS = [
    with_reserves_and_start_tiers,
    lambda _: mchp.read("harbour-day"),
    lambda _: finer(random_market(1, 6, 2, 5, 2), 3),
]


def own_sets(n):
    return build_market(n, model_options(), None).auction.own


@pytest.mark.parametrize("repeats", mostly_slow([1, 10**9]))
@pytest.mark.parametrize("build", MARKETS)
def test_the_prices_are_those_of_whole_schedules_with_a_valid_proof(
    build, repeats, tmp_path, monkeypatch
):
    own = own_sets(n := build(tmp_path))
    market = own.market
    dual = ColumnGeneration(own.grid, own.respond, market.convex)
    whole = PriceSelection(dual).maximise(0 * market.demand, Clock())
    monkeypatch.setattr(column_pool, "REPEATS", repeats)
    cut = mchp.price(n, HULL)
    assert whole.converged and cut.converged.item()
    assert cut.dual_value.item() == pytest.approx(whole.value * market.scale.money, rel=1e-8)
    prices = (whole.duals * market.price_scale)[: market.balances]
    assert cut.price.values.ravel() == pytest.approx(prices, abs=1e-3)
    assert [check for check in mchp.verify(n, cut) if not check.passed] == []


@pytest.mark.parametrize("build", MARKETS)
def test_partial_columns_of_different_schedules_can_be_made_together(build, tmp_path):
    own, rng = own_sets(build(tmp_path)), np.random.default_rng(0)
    market, fast = own.market, own.on_unit_dp
    at, units = np.flatnonzero(fast[market.owner]), market.blocks(fast)

    def responses():
        prices = rng.uniform(0, 60) + rng.uniform(0, 30, len(market.demand))
        return own.respond(prices * market.row_hours, fast).x

    combined = 0
    for _ in range(20):
        splitter = Splitter(market, fast, x := responses())
        patches = [patch for _ in range(5) for patch in splitter.split(at, responses()[at])]
        taken = np.zeros((market.participant_count, len(market.hours)), bool)
        for patch in (patches[k] for k in rng.permutation(len(patches))):
            if not (cells := taken[patch.block, patch.first : patch.last + 1]).any():
                combined += taken[patch.block].any()
                x[patch.at], cells[:] = patch.x, True
        assert units.violation(x[at]) < 1e-7
    assert combined > 5
