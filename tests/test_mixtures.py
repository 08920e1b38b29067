"""A share of the generated markets. See `mixtures` for how to run more."""

import mixtures
import numpy as np
import pytest


@pytest.mark.parametrize(
    "batch", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 2, 3))]
)
def test_our_rows_give_pypsas_least_cost(batch):
    theirs, ours = np.transpose(list(mixtures.rows(batch).values()))
    known = ~np.isnan(theirs)
    assert np.isfinite(theirs).sum() > 20
    np.testing.assert_allclose(ours[known], theirs[known], rtol=1e-6, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(6))
def test_a_mixture_is_priced_at_pypsas_cost(number):
    assert mixtures.whole(number) != "no reference"
