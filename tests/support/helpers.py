"""Networks and checks that many tests share."""

import copy
from pathlib import Path

import numpy as np
import pypsa
import pytest

import mchp_pypsa as mchp

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
MARGINAL, HULL, MODIFIED = "marginal", "convex_hull", "modified_convex_hull"
HOSTILE = ["<script>alert(1)</script>", "=SUM(A1)", "[red]"]
EXACT = {"mip_rel_gap": 0, "presolve": "off", "output_flag": False}


def mostly_slow(cases, quick=1):
    """For `parametrize`: all but the first few cases run only with the slow tests."""
    cases = list(cases)
    rest = (each if isinstance(each, tuple) else (each,) for each in cases[quick:])
    return [*cases[:quick], *(pytest.param(*each, marks=pytest.mark.slow) for each in rest)]


def shared(path):
    """A public data set, which is kept outside the project."""
    if not (SHARED / path).exists():
        pytest.skip(f"{path} is not beside the checkout")
    return SHARED / path


def one_bus(snapshots=1, load=None, **generators):
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    n.add("Bus", "node")
    for name, attributes in generators.items():
        n.add("Generator", name, bus="node", **attributes)
    if load is not None:
        n.add("Load", "load", bus="node", p_set=load)
    return n


def unit(p_nom, marginal_cost, start_up_cost=0, least=0, **more):
    """A committable producer that starts off."""
    size = {"p_nom": p_nom, "p_min_pu": least / p_nom, "committable": True, "up_time_before": 0}
    return {**size, "marginal_cost": marginal_cost, "start_up_cost": start_up_cost, **more}


def bid(p_nom, price, **more):
    return {"sign": -1, "p_nom": p_nom, "marginal_cost": -price, **more}


def solved_by_pypsa(n, **options):
    """A solved copy, or None if PyPSA finds the network infeasible."""
    solved = copy.deepcopy(n)
    status, _ = solved.optimize(solver_options=EXACT, include_objective_constant=False, **options)
    solved.model.solver_model = None
    return solved if status == "ok" else None


def cost(source, **options):
    """The least cost of a network or file, to compare with a number."""
    n = source if isinstance(source, pypsa.Network) else mchp.read(source)
    return pytest.approx(mchp.price(n, MARGINAL, mip_gap=0, **options).total_cost.item(), abs=0.01)


def price_or_skip(n, **options):
    try:
        return mchp.price(n, **options)
    except mchp.InfeasibleError:
        assert solved_by_pypsa(n) is None
        pytest.skip("infeasible, as PyPSA agrees")


def assert_consistent(result):
    """The identities and orderings that every result obeys."""
    cent = 1e-3 + 1e-9 * abs(float(result.total_cost))
    parts = result.uplift.sum("participant") + result.ftr_uplift + result.constraint_uplift
    np.testing.assert_allclose(result.total_uplift, parts, atol=cent)
    np.testing.assert_allclose(
        result.total_uplift, result.total_cost - result.dual_value, atol=cent
    )
    np.testing.assert_allclose(result.statement.sum("party"), 0, atol=cent)
    by_branch = result.ftr_uplift_by_branch.sum(("snapshot", "branch"))
    np.testing.assert_allclose(by_branch, result.ftr_uplift, atol=cent)
    assert (result.uplift >= 0).all()
    assert (result.total_uplift_lower_bound <= result.total_uplift).all()
    totals = result.total_uplift.to_series().filter([MODIFIED, HULL, MARGINAL])
    assert (np.diff(totals) >= -cent).all()
