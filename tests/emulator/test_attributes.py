"""The attributes that describe the user's table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import CompactGPRegressor

from ..oracle import default_fit, problem

X, Y = problem(40, noise=0.1)
BOTH = np.column_stack([Y, X[:, 1] + 3 * Y[::-1]])


@pytest.mark.parametrize(
    ("y", "names"),
    [
        (Y, ["y0"]),
        (BOTH, ["y0", "y1"]),
        (pd.Series(Y, name="lift"), ["lift"]),
        (pd.DataFrame(BOTH, columns=["lift", "drag"]), ["lift", "drag"]),
    ],
)
def test_outputs_have_their_names_or_their_places(y, names):
    model = default_fit(X, y, inference="map")
    assert list(model.output_names_) == names
    for label, group in enumerate(model.estimators_):
        assert list(group.output_names_) == list(model.output_names_[model.output_groups_ == label])


def test_the_table_is_kept_as_it_was_given_with_codes_for_labels():
    frame = pd.DataFrame({"size": X[:, 0], "metal": np.resize(["tin", "iron", "zinc"], len(X))})
    y = np.where(np.arange(len(X)) == 7, -999, Y)
    with pytest.warns(UserWarning, match="wild|far"):
        model = default_fit(frame[:30], y[:30], inference="map")
    rows = model.update(frame[30:], y[30:]).training_
    assert model.categories_ == [None, ["iron", "tin", "zinc"]]
    assert_array_equal(rows.X[:, 0], frame["size"])
    assert_array_equal(np.take(model.categories_[1], rows.X[:, 1].astype(int)), frame["metal"])
    assert_array_equal(rows.y, y)


def test_changing_the_table_that_was_handed_out_changes_nothing():
    model = default_fit(X, Y, inference="map")
    model.training_.X[:], model.training_.y[:] = 0, 0
    assert_array_equal(model.training_.X, X)
    assert_array_equal(model.training_.y, Y)


def test_slopes_are_counted_and_are_no_rows():
    slopes = np.column_stack([np.cos(X[:, 0]), np.full(len(X), np.nan)])
    model = CompactGPRegressor(inference="map", random_state=0)
    rows = model.fit(X[:12], np.sin(X[:12, 0]) + X[:12, 1], gradient=slopes[:12]).training_
    assert (len(rows.X), rows.n_slopes) == (12, 12)


def test_each_level_of_fidelity_has_a_view():
    level = np.where(np.arange(len(X)) < 28, 1, 5)
    y = (np.sin(4 * X[:, 0]) + X[:, 1]) * np.where(level == 5, 2, 1)
    model = CompactGPRegressor(inference="map", random_state=0).fit(X, y, fidelity=level)
    found = model.fidelities_
    assert list(found.levels) == [1, 5]
    assert_allclose(found.coefficients, [[2]], rtol=0.02)
    alone = CompactGPRegressor(inference="map", random_state=0).fit(X[:28], y[:28])
    assert_allclose(found.estimators[0].predict(X, True), alone.predict(X, True))
