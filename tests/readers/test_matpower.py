"""MATPOWER's case files. The values are worked by hand, or published with the cases."""

import numpy as np
import pytest
from helpers import HULL, MARGINAL, ROOT, cost, shared, solved_by_pypsa

import mchp_pypsa as mchp
from mchp_pypsa.formulation.network.fingerprint import fingerprint

SAMPLES = ROOT / "tests/data/samples"
LINE = "1 2 0 0.2 0 0 0 0 0 0 1 -360 360"


@pytest.fixture
def case(tmp_path):
    """80 MW of load at bus 2. Bus 1 offers at 20, and bus 2 at 50."""

    def written(local="200 0", starts=(0, 0), branch=LINE, more="", edit=lambda text: text):
        text = f"""function mpc = pair
            mpc.version = '2';
            mpc.baseMVA = 100;
            mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 80 0 0 0 1 1 0 110 1 1.1 0.9];
            mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 {local}];
            mpc.branch = [{branch}];
            mpc.gencost = [2 {starts[0]} 0 2 20 0; 2 {starts[1]} 0 2 50 0];
            {more}"""
        (tmp_path / "pair.m").write_text(edit(text))
        return tmp_path / "pair.m"

    return written


def test_units_in_service_are_running_and_stay_on_without_commit(case):
    path = case(local="200 30", starts=(900, 900))
    assert cost(path) == 80 * 20
    assert cost(mchp.read(path, commit=False)) == 50 * 20 + 30 * 50


def test_a_minimum_holds_under_an_infinite_maximum(case):
    assert cost(case(local="Inf 30")) == 50 * 20 + 30 * 50


def test_rate_c_holds_after_an_outage(case):
    line = "1 2 0 0.2 0 45 50 70 0 0 1 -360 360"
    assert cost(case(branch=f"{line}; {line}"), branch_outages=True) == 70 * 20 + 10 * 50


def test_angle_limits_may_differ_by_direction(case):
    carried = 100 * np.radians(5) / 0.2
    assert cost(case(branch="1 2 0 0.2 0 0 0 0 0 0 1 -1 5")) == carried * 20 + (80 - carried) * 50


@pytest.mark.parametrize(
    "change",
    [
        {"edit": lambda text: text.replace("baseMVA = 100", "baseMVA = (2^2 + 1) * 60/3")},
        {
            "edit": lambda text: text.replace("2 1 80", "2 1 8e4"),
            "more": "define_constants; k = 1e3; mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / k;",
        },
        {"branch": LINE + " 80 0 -80 0 NaN 0 0 0"},  # with the results of an OPF
        {
            "branch": LINE.removesuffix(" -360 360"),
            "edit": lambda text: (
                text.replace("mpc.version = '2';", "")
                .replace("mpc.", "")
                .replace("mpc =", "[baseMVA, bus, gen, branch, areas, gencost] =")
            ),
        },
    ],
    ids=["arithmetic", "scaled columns", "results", "version 1"],
)
def test_other_ways_to_write_a_case(case, change):
    assert fingerprint(mchp.read(case(**change))) == fingerprint(mchp.read(case()))


def test_code_is_neither_run_nor_skipped(case):
    with pytest.raises(mchp.InputError, match=r"pair.m: holds code.*scale_load"):
        mchp.read(case(more="mpc = scale_load(2, mpc);"))


@pytest.mark.parametrize(
    ("name", "total", "price"), [("case9", 5216.03, 24.04), ("case33bw", 3.715 * 20, 20)]
)
def test_cases_as_matpower_ships_them(name, total, price):
    result = mchp.price(mchp.read(shared(f"data/wild/{name}.m")), MARGINAL)
    assert result.total_cost.item() == pytest.approx(total, abs=0.01)
    np.testing.assert_allclose(result.price, price, atol=0.01)


def test_a_matpower_case():
    """The line from bus 1 is full, so that unit's marginal cost 10 + 0.2·p sets its price."""
    n = mchp.read(SAMPLES / "three_bus.m")
    result = mchp.price(n, [MARGINAL, HULL])
    assert list(result.participant.values) == ["Generator:gen 1", "Generator:gen 2"]
    np.testing.assert_allclose(result.dispatch, [[60, 45]], atol=1e-4)
    np.testing.assert_allclose(result.price[0, 0], [22, 40, 40], atol=1e-3)
    assert float(result.total_cost) == pytest.approx(360 + 600 + 7 + 1100 + 15 * 40)


@pytest.mark.parametrize("name", ["case5_pjm", "case118_ieee", "case300_ieee"])
@pytest.mark.slow
def test_pglib_opf_costs_and_prices_are_pypsas(name):
    n = mchp.read(shared(f"data/pglib-opf/pglib_opf_{name}.m"))
    result, theirs = mchp.price(n), solved_by_pypsa(n)
    assert float(result.total_cost) == pytest.approx(theirs.objective)
    np.testing.assert_allclose(
        result.price - theirs.buses_t.marginal_price.to_numpy(), 0, atol=1e-4
    )
    if name == "case5_pjm":
        assert theirs.objective == pytest.approx(17479.8969)
