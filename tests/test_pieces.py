"""Cutting schedules into pieces changes no answer."""

import json

import pytest
from helpers import HULL, ROOT
from markets import enlarge, random_market

import mchp_pypsa as mchp
from mchp_pypsa.solve import pieces


def with_reserves_and_start_tiers(folder):
    case = json.loads((ROOT / "tests/samples/two_units.json").read_text())
    (path := folder / "case.json").write_text(json.dumps(enlarge(case, 2, 12)))
    return mchp.read(path)


@pytest.mark.parametrize(
    ("build", "stretch"),
    [
        (lambda _: mchp.read("harbour-day"), 2),
        (lambda _: random_market(1, 12, 2, 5, 2), 1),
        (with_reserves_and_start_tiers, 3),
    ],
)
def test_pieces_give_the_prices_of_whole_schedules_and_a_valid_proof(
    build, stretch, tmp_path, monkeypatch
):
    n = build(tmp_path)
    whole = mchp.price(n, HULL, clear=False)
    monkeypatch.setattr(pieces, "LONG", 0)
    monkeypatch.setattr(pieces, "STRETCH", stretch)
    cut = mchp.price(n, HULL)
    assert cut.converged.item()
    assert cut.dual_value.item() == pytest.approx(whole.dual_value.item(), rel=1e-8)
    assert cut.price.values == pytest.approx(whole.price.values, abs=1e-3)
    assert [check for check in mchp.verify(n, cut) if not check.passed] == []
