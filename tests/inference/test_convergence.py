"""Our diagnostics of all parameters at once are ArviZ's of each."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from sklearn_csgp._numerics.convergence import convergence


@pytest.mark.parametrize("n_draws", [8, 17, 100, 603])
@pytest.mark.parametrize("n_chains", [1, 3])
def test_they_equal_those_of_arviz(n_chains, n_draws):
    rng = np.random.default_rng(n_draws)
    memories = [-0.6, 0, 0.5, 0.9, 0.999]
    each = [lfilter([1], [1, -a], rng.standard_t(3, (n_chains, n_draws))) for a in memories]
    each.append(np.repeat(each[1], 3, axis=1)[:, :n_draws])  # rejections make ties
    ess, r_hat = convergence(np.dstack(each))
    assert_allclose(ess, [array_stats.ess(one) for one in each])
    if n_chains == 1:
        each = [one[0, : n_draws // 2 * 2].reshape(2, -1) for one in each]
    assert_allclose(r_hat, [array_stats.rhat(one) for one in each])


def test_a_parameter_that_never_moved_has_not_converged():
    draws = np.random.default_rng(0).random((1, 20, 2)) * [0, 1]
    ess, r_hat = convergence(draws)
    assert (ess[0], r_hat[0]) == (1, np.inf)
    assert ess[1] > 5
