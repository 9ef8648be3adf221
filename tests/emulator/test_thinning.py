from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._fit.thinning import thin


def std(means, variances, of_means, of_variances):
    return np.sqrt(of_variances @ variances + of_means @ (means - of_means @ means) ** 2)


def test_the_factors_kept_stay_within_their_cap():
    rng = np.random.default_rng(0)
    means, variances = np.zeros((200, 30)), rng.lognormal(size=(200, 30))
    assert np.count_nonzero(thin(means, variances, 200).variances) > 20
    assert np.count_nonzero(thin(means, variances, 3).variances) == 3


def test_a_rare_draw_that_lies_far_out_keeps_its_share_of_the_spread():
    means, variances = np.zeros((400, 1)), np.linspace(0.8, 1.2, 400)[:, None]
    means[0] = 4
    of_means, of_variances = astuple(thin(means, variances, 50))
    everything = np.full(400, 1 / 400)
    expected = std(means, variances, everything, everything)
    assert_allclose(std(means, variances, of_means, of_variances), expected, rtol=0.007)


def test_draws_that_differ_in_few_ways_need_few_to_stand_for_them():
    """By Caratheodory's theorem, a mean of points in 3 dimensions is a mixture of 4 of them."""
    rng = np.random.default_rng(0)
    variances = rng.lognormal(size=(300, 3)) @ rng.random((3, 40))
    weights = thin(np.zeros_like(variances), variances, 300).variances
    assert np.count_nonzero(weights) <= 4
    assert (weights.min(), weights.sum()) == (0, pytest.approx(1))
    assert_allclose(np.sqrt(weights @ variances), np.sqrt(variances.mean(axis=0)), rtol=0.007)
