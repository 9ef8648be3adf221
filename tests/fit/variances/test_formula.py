"""The variance model's one formula, term by term."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._emulator.variance_model import VarianceModel

X = np.array([[1.0], [2.0], [3.0]])


def surface(X, around=None):
    return np.array([X, 10 + X])


@pytest.mark.parametrize("method", ["at", "at_runs"])
def test_every_factor_stands_where_the_method_page_has_it(method):
    """The last run came with an update, and the second lies halfway to a new group."""
    anchored = SimpleNamespace(at=surface, at_runs=lambda: surface(X[:2]))
    model = VarianceModel(1.5, anchored, rise=np.log([[0.01, 0.25], [1, 4]]))
    latent, count = np.array([0.001, 0.05, 0.9]), np.array([[1], [2], [5]])
    factors = getattr(model, method)(X)
    function = 1.5**2 * X * [[1], [2], [4]] * latent[:, None]
    noise = 1.5**2 * ((10 + X) * 0.3 + 0.7) / count
    assert_allclose(factors.variance(latent, 0.3, 0.7, count), function + noise)
    assert_allclose(factors.without_noise().variance(latent, 0.3), function)
    assert_allclose(factors[[2]].variance(latent[2:], 0.3, 0.7, 5), (function + noise)[2:])
