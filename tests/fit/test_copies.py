"""Rows that repeat others but for rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.copies import with_exact_copies

from ..oracle import default_fit, design, problem, wave

X, Y = problem(60, noise=0.2)
ROUNDINGS = {
    "single precision": lambda v: v.astype(np.float32).astype(float),
    "four decimals": lambda v: v.round(4),
    "six digits": lambda v: np.char.mod("%.6g", v).astype(float),
}


@pytest.mark.parametrize("name", ROUNDINGS)
@pytest.mark.parametrize("count", [60, 5])
def test_rounded_copies_change_nothing(name, count):
    both = (np.concatenate([ROUNDINGS[name](v[:count]), v]) for v in (X, Y))
    merged, plain = (default_fit(*data, inference="map") for data in (both, (X, Y)))
    T = design(20, 2, seed=1)
    assert_allclose(merged.predict(T, return_std=True), plain.predict(T, return_std=True))


def test_close_runs_of_their_own_are_kept():
    """A finite difference, and a replicate whose noise is small.

    The outputs are never round: a run that is round in every column cannot be told from a copy.
    """
    A = np.vstack([X.round(2), X.round(2) + 1e-6, X.round(2)])
    y = np.pi * wave(A) + np.repeat([0, 0, 1e-5], 60)
    kept = with_exact_copies(Observations.of_single_rows(A, y[:, None]))
    assert_array_equal(np.column_stack([kept.X, kept.y]), np.column_stack([A, y]))
