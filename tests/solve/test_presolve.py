"""Our own presolve, held against SciPy's solve of the program as it stands."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import one_bus, unit
from scipy import optimize

from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation.family import ModelOptions
from mchp_pypsa.market.presolve import presolve
from mchp_pypsa.market.program import Program
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve


def with_rows_at_their_ends(seed):
    """Each side of a row is open, or at, just past or between the ends of the row's activity."""
    rng, size, count = np.random.default_rng(seed), 8, 4
    lower = rng.integers(-2, 1, size)
    upper = lower + rng.integers(0, 4, size)
    matrix = rng.integers(-2, 3, (count, size)) * (rng.random((count, size)) < 0.4)
    least, most = np.sort([matrix * lower, matrix * upper], axis=0).sum(axis=2)
    shares = [0.4, 0.1, 0.17, 0.3, 0.03]
    sides = []
    for near, far, way in ((least, most, -1), (most, least, 1)):
        choices = np.array([np.full(count, way * np.inf), near, far, (near + far) / 2, far - way])
        sides.append(choices[rng.choice(len(shares), count, p=shares), np.arange(count)])
    program = Program.linear(rng.normal(size=size), (lower, upper), matrix, np.sort(sides, axis=0))
    return replace(program, integer=rng.random(size) < 0.4)


def test_the_optimum_and_infeasibility_are_kept():
    feasible = []
    for seed in range(150):
        program = with_rows_at_their_ends(seed)
        true = optimize.milp(
            program.cost,
            integrality=program.integer,
            bounds=(program.lower, program.upper),
            constraints=(program.matrix, program.row_lower, program.row_upper),
            options={"presolve": False, "mip_rel_gap": 0},
        )
        found = solve(program, **EXACT)
        assert found.optimal == true.success, seed
        if true.success:
            assert found.value == pytest.approx(true.fun, abs=1e-5), seed
            rows = program.matrix @ found.x
            assert rows == pytest.approx(rows.clip(program.row_lower, program.row_upper), abs=1e-5)
        feasible.append(true.success)
    assert 30 < sum(feasible) < 120


def test_nothing_is_left_of_a_unit_that_is_fixed_off():
    ramps = {"ramp_limit_up": 0.5, "ramp_limit_down": 0.5}
    gas = unit(100, 10, p_min_pu=0.3, start_up_cost=50, min_up_time=2, up_time_before=0, **ramps)
    market = build_market(one_bus(4, 40, gas=gas), ModelOptions(), None).auction.market
    own = market.program.bounding(slice(None), *market.plain_bounds)
    left = presolve(own.fixing(market.is_status, 0.0)).program
    assert presolve(own).program.size >= 8
    assert left.matrix.shape[0] == 0


@pytest.mark.parametrize("second_row", [4, 9])
def test_no_bound_is_made_of_a_factor_that_is_only_rounding(second_row):
    rows = np.array([[1e-13, 1.0], [1.0, 0.0]])
    sides = -np.inf, np.array([3 - 1e-12, second_row])
    program = Program.linear(np.ones(2), (0, 5), rows, sides)
    small = presolve(program.fixing(np.array([1]), 3.0)).program
    assert (small.lower.tolist(), small.upper.tolist()) == ([0], [min(5, second_row)])
