"""Tiny markets that mix every honoured attribute and option, compared with PyPSA.

From `tests`, with `PYTHONPATH=support:../benchmarks`:

- `python -m mixtures whole 0 100` prices a hundred of them, solved and unsolved.
- `python -m mixtures rows 0 100` builds a hundred batches of forty markets side by side, since
  building a model takes seconds whatever its size. It compares each market's least cost under
  PyPSA's rows and under ours.
- `python -m mixtures meeting 0 100` draws markets that PyPSA cannot state, compares them with a
  MILP of their own, and audits them or prices them as studies.
- `python -m mixtures with_reserves 0 100` does the same with reserve products and limits.
- `python -m mixtures money 0 100` tests the laws of the ledger on both kinds of market.
- `python -m mixtures changes 0 100` tests the laws of zones, later markets, studies and files.
"""

import copy
from dataclasses import replace

import numpy as np
from helpers import HULL, MARGINAL, assert_consistent

import mchp_pypsa as mchp
from mchp_pypsa.api.arguments import model_options
from mchp_pypsa.built_market import build_market
from mchp_pypsa.formulation.constraints.reserves import RESERVE
from mchp_pypsa.solve.backend.presets import EXACT
from mchp_pypsa.solve.backend.solver import solve
from mixtures.drawing import BATCH, Mixture, network
from mixtures.reference import Reference, seeds_of


def whole(number):
    """Raises where `price` differs from PyPSA. Otherwise says what was compared."""
    mixture = Mixture(number * BATCH + number % BATCH)
    n, options = network([mixture])
    reference = Reference(n, [mixture])
    cost = reference.least_cost(mixture)
    if np.isnan(cost) or (cost == np.inf and mixture.expands):
        return "no reference"
    if cost == np.inf:
        try:
            mchp.price(n, MARGINAL, **options)
        except mchp.InfeasibleError:
            return "infeasible"
        raise AssertionError("PyPSA finds it infeasible")

    ways = [True]
    if mixture.solved and not mixture.quadratic:
        cost, ways = reference.solve_into(n), [True, "afresh"][: 1 + mixture.expands]
    for clear in ways:
        result = mchp.price(n, [MARGINAL, HULL], clear=clear, mip_gap=0, **options)
        np.testing.assert_allclose(result.total_cost, cost, rtol=1e-6, atol=0.01)
        assert result.converged.all()
        assert_consistent(result)
        if mixture.convex:
            np.testing.assert_allclose(result.total_uplift, 0, atol=0.02)
    return "solved" if n.is_solved else "cleared"


def rows(batch):
    """By seed: PyPSA's least cost and ours. PyPSA's is NaN where its solve fails."""
    mixtures = [Mixture(batch * BATCH + k) for k in range(BATCH)]
    n, options = network(mixtures)
    reference = Reference(n, mixtures)
    theirs = {each.seed: reference.least_cost(each) for each in mixtures}
    if mixtures[0].expands:
        reference.pin_capacities(n)
    market = build_market(copy.deepcopy(n), model_options(**options), None).auction.market
    labels, program = market.labels, market.whole.written_out()
    names = np.r_[labels.participants, labels.branches]
    column = seeds_of(names)[
        np.where(market.branch < 0, market.owner, market.grid_block + market.branch)
    ]
    reserve = (
        len(market.row_owner)
        + np.arange(len(market.demand))[
            rows.rows if (rows := market.rows_of(RESERVE)) else slice(0)
        ]
    )
    costs = {}
    for each in mixtures:
        lower = program.row_lower.copy()
        lower[reserve] *= each.reserve / (sum(other.reserve for other in mixtures) or 1)
        mine = column == each.seed
        part = replace(program, row_lower=lower).part(mine, abs(program.matrix) @ mine > 0)
        if theirs[each.seed] < np.inf or not each.expands:
            costs[each.seed] = theirs[each.seed], solve(part, **EXACT).value * market.scale.money
    return costs
