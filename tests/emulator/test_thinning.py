from dataclasses import astuple

import numpy as np
from numpy.testing import assert_allclose

from sklearn_csgp._fit.thinning import thin


def std(means, variances, of_means, of_variances):
    return np.sqrt(of_variances @ variances + of_means @ (means - of_means @ means) ** 2)


def test_the_factors_kept_stay_within_their_cap():
    rng = np.random.default_rng(0)
    means, variances = np.zeros((200, 30)), rng.lognormal(size=(200, 30))
    assert np.count_nonzero(thin(means, variances, 200).variances) > 20
    assert np.count_nonzero(thin(means, variances, 3).variances) == 3


def test_the_variances_make_up_for_spread_that_the_means_miss():
    """One draw in 400 lies far out, which is too rare for the thinned means to keep."""
    means, variances = np.zeros((400, 1)), np.linspace(0.8, 1.2, 400)[:, None]
    means[0] = 4
    of_means, of_variances = astuple(thin(means, variances, 50))
    assert of_means[0] == 0
    everything = np.full(400, 1 / 400)
    expected = std(means, variances, everything, everything)
    assert_allclose(std(means, variances, of_means, of_variances), expected, rtol=0.007)
