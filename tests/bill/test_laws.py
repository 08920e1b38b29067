"""The ledger's laws on a share of the generated markets. See `mixtures` for how to run more."""

import pytest
from helpers import mostly_slow
from mixtures.money import money

INFEASIBLE = (5, 21)
SEEDS = [seed for seed in range(24) if seed not in INFEASIBLE]
# Studies in which nobody offers reserve, a failed unit that holds only reserve, and a window that
# requires none.
HARD = (118, 351, 285, 846)


@pytest.mark.parametrize("seed", mostly_slow([*SEEDS, *HARD], 4))
def test_the_ledger_keeps_its_laws(seed):
    assert "infeasible" not in money(seed)
