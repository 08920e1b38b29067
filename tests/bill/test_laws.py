"""The ledger's laws on a share of the generated markets. See `mixtures` for how to run more."""

import pytest
from helpers import mostly_slow
from mixtures.money import money


@pytest.mark.parametrize("seed", mostly_slow(range(24), 4))
def test_the_ledger_keeps_its_laws(seed):
    assert "infeasible" not in money(seed)
