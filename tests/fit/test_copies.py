"""Rows that repeat others but for rounding."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.copies import rounded_copies

from ..oracle import NO_SEARCH, default_fit, problem, wave

X, Y = problem(60, noise=0.2)
ROUNDINGS = {
    "single precision": lambda v: v.astype(np.float32).astype(float),
    "four decimals": lambda v: v.round(4),
    "six digits": lambda v: np.char.mod("%.6g", v).astype(float),
}


@pytest.mark.parametrize("name", ROUNDINGS)
@pytest.mark.parametrize("count", [60, 5])
def test_rounded_copies_stay_where_they_are_and_get_a_warning(name, count):
    both = [np.concatenate([ROUNDINGS[name](v[:count]), v]) for v in (X, Y)]
    with pytest.warns(
        UserWarning, match=f"{count} row.s. repeat others .* row 0 repeats row {count}"
    ):
        model = default_fit(*both, **NO_SEARCH)
    assert_array_equal(model.training_.X, both[0])


def test_close_runs_of_their_own_are_no_copies():
    """A finite difference, and a replicate whose noise is small.

    The outputs are never round: a run that is round in every column cannot be told from a copy.
    """
    A = np.vstack([X.round(2), X.round(2) + 1e-6, X.round(2)])
    y = np.pi * wave(A) + np.repeat([0, 0, 1e-5], 60)
    assert not len(rounded_copies(Observations.of_single_rows(A, y[:, None])))


def test_counts_on_consecutive_days_are_no_copies():
    days = np.arange(3000.0)
    counts = np.random.default_rng(0).poisson(1 + 0.5 * np.sin(days / 100))
    assert default_fit(days[:, None], counts, inference="map").diagnostics_.n_sites == 3000
