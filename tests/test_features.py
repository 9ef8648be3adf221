import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.distance import cdist
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_csgp import KernelFeatures, LegendreFeatures
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.features import InputScaler, InputWarp, ObliqueMetric

from .oracle import design, legendre


@pytest.mark.parametrize(
    ("d", "degree", "interaction", "q"), [(4, 4, 2, 53), (3, 3, 2, 19), (3, 5, 3, 56), (2, 0, 1, 1)]
)
def test_legendre_terms(d, degree, interaction, q):
    X = design(30, d)
    terms, expected = (
        LegendreFeatures(degree, interaction).fit_transform(X),
        legendre(X, degree, interaction),
    )
    assert terms.shape == expected.shape == (30, q)
    assert cdist(terms.T, expected.T).min(axis=0).max() < 1e-12


def test_legendre_names_label_the_right_columns():
    frame = pd.DataFrame(design(10, 2), columns=["a", "b"])
    out = LegendreFeatures(2, 2).set_output(transform="pandas").fit_transform(frame)
    assert list(out) == ["1", "P1(a)", "P1(b)", "P2(a)", "P2(b)", "P1(a) P1(b)"]
    assert_allclose(out["P1(a) P1(b)"], 3 * (2 * frame.a - 1) * (2 * frame.b - 1))


def test_whitening_decorrelates_and_spans_the_cube():
    out = InputScaler(whiten=True).fit_transform(load_photoz().X_train[:500])
    assert_allclose(np.corrcoef(out.T), np.eye(4), atol=1e-9)
    assert_allclose([out.min(axis=0), out.max(axis=0)], [[0] * 4, [1] * 4], atol=1e-12)


def test_kernel_features_reproduce_the_kernel_at_their_centres():
    X = design(200, 2)
    features = KernelFeatures(40, smoothness=1.5, random_state=0).fit(X, np.sin(9 * X.sum(axis=1)))
    r = cdist(X @ features.metric_, features.centres_ @ features.metric_)
    gram = features.transform(X) @ features.transform(features.centres_).T
    assert_allclose(gram, (1 + r) * np.exp(-r), atol=1e-5)


def test_length_scales_are_in_the_units_of_the_inputs():
    X = design(300, 3)
    y = np.sin(8 * X[:, 0]) + np.sin(2 * X[:, 1])
    plain, stretched = (
        KernelFeatures(30, smoothness=2.5, rotate=False, random_state=0)
        .fit(X * units, y)
        .length_scales_
        for units in (1, [1024, 1, 1])
    )
    assert 2 * plain[0] < plain[1] < plain[2] / 5
    assert_allclose(stretched, plain * [1024, 1, 1], rtol=1e-3)


def test_rotation_finds_an_oblique_ridge():
    X = design(600, 4)
    y = np.sin(X @ [9, -7, 8, 5])
    errors = [
        1
        - make_pipeline(
            KernelFeatures(40, smoothness=2.5, rotate=rotate, random_state=0), Ridge(1e-6)
        )
        .fit(X[:400], y[:400])
        .score(X[400:], y[400:])
        for rotate in (False, True)
    ]
    assert errors[1] < errors[0] / 10


def test_galaxies():
    data = load_photoz()
    shapes = [data[name].shape for name in ("X_train", "y_train", "X_test", "y_test")]
    assert shapes == [(20_000, 4), (20_000,), (80_000, 4), (80_000,)]
    assert "DeRose" in data.DESCR
    assert "MIT License" in data.DESCR


def test_a_warp_integrates_its_slopes_and_goes_on_straight():
    knots, slopes, x = [0, 0.2, 1], [3, 0.5, 1], np.linspace(-1, 2, 3001)
    integral = cumulative_trapezoid(np.interp(x, knots, slopes), x, initial=0)
    found = InputWarp(knots, slopes).fit_transform(x[:, None])[:, 0]
    assert_allclose(found, integral - integral[1000], atol=1e-12)


def test_terms_that_undo_the_maps_are_those_of_the_inputs_inside_and_beyond_the_knots():
    X = 3 * design(200, 2) - 1
    warp = InputWarp([[0, 0.2, 1], [0, 0.7, 1]], [[3, 0.05, 1], [0.1, 0.1, 9]]).fit(X)
    metric = ObliqueMetric([[1, 0], [0.6, 1]]).fit(warp.transform(X))
    plain = LegendreFeatures(2).fit(X)
    undoing = LegendreFeatures(2).fit(X)
    undoing._undone = (warp, metric)
    pipeline = make_pipeline(warp, metric, undoing)
    assert_allclose(pipeline.transform(X), plain.transform(X), atol=1e-11)
    assert list(pipeline.get_feature_names_out()) == list(plain.get_feature_names_out())


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (InputWarp(slopes=(1, -1)), "positive"),
        (InputWarp(knots=(1, 0)), "increase"),
        (InputWarp(knots=(0, 0.5, 1)), "same shape"),
        (ObliqueMetric(np.eye(3)), r"shape \(2, 2\)"),
    ],
)
def test_invalid_maps_are_refused(step, message):
    with pytest.raises(ValueError, match=message):
        step.fit(np.eye(2))
