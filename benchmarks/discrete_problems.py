"""Simulated counts and classes, whose expectations are known, and scikit-learn's own classes."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit, softmax
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.utils import Bunch

Function = Callable[[np.ndarray], np.ndarray]
N_TEST = 2000


def waves(X: np.ndarray) -> np.ndarray:
    return np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1]) + X[:, 1]


def bumps(X: np.ndarray) -> np.ndarray:
    centres = np.random.default_rng(0).random((8, X.shape[1]))
    squares = np.sum((X[:, None] - centres) ** 2, axis=2)
    return np.exp(-squares / (0.015 * X.shape[1])) @ np.linspace(-1, 2, 8)


def friedman(X: np.ndarray) -> np.ndarray:
    return 2 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 4 * (X[:, 2] - 0.5) ** 2 + 2 * X[:, 3] + X[:, 4]


def outbreak(X: np.ndarray) -> np.ndarray:
    """The log size of an epidemic, which takes off once it spreads faster than it dies out."""
    reproduction = (0.3 + 2 * X[:, 0]) / (0.5 + X[:, 1])
    return np.log(0.3 + (2 + 3 * X[:, 2]) * expit(6 * (reproduction - 1.2)))


def ridge(X: np.ndarray) -> np.ndarray:
    return np.sin(5 * X @ np.linspace(1, 0.2, X.shape[1]) / np.sqrt(X.shape[1]))


def rough(X: np.ndarray) -> np.ndarray:
    """A sum of waves whose spectrum is about that of a Matérn 3/2 process."""
    rng = np.random.default_rng(1)
    frequencies = 5 * rng.normal(size=(X.shape[1], 400)) / np.sqrt(rng.chisquare(3, 400) / 3)
    return np.cos(X @ frequencies + rng.uniform(0, 2 * np.pi, 400)).sum(axis=1)


def _standard(function: Function, n: int, d: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    X = np.random.default_rng(seed).random((N_TEST + n, d))
    f = function(X)
    return X, (f - f.mean()) / f.std()


def _split(X: np.ndarray, y: np.ndarray, **more: np.ndarray) -> Bunch:
    tests = {name: values[:N_TEST] for name, values in more.items()}
    return Bunch(
        X_train=X[N_TEST:], y_train=y[N_TEST:], X_test=X[:N_TEST], y_test=y[:N_TEST], **tests
    )


def counts(function: Function, n: int, d: int, mean: float, dispersion: float, seed: int) -> Bunch:
    """The log of their expectation has an sd of 0.8."""
    (X, f), rng = _standard(function, n, d, seed), np.random.default_rng(seed + 1)
    expected = mean * np.exp(0.8 * f) / np.exp(0.8 * f).mean()
    mixing = rng.gamma(1 / dispersion, dispersion, len(f)) if dispersion else 1
    likelihood = "negative_binomial" if dispersion else "poisson"
    return Bunch(
        **_split(X, rng.poisson(expected * mixing), expected=expected), likelihood=likelihood
    )


def two_classes(
    function: Function, n: int, d: int, steepness: float, shift: float, seed: int
) -> Bunch:
    X, f = _standard(function, n, d, seed)
    return _split(
        X, np.random.default_rng(seed + 1).random(len(f)) < expit(steepness * (f - shift))
    )


def three_classes(n: int, seed: int) -> Bunch:
    X = np.random.default_rng(seed).random((N_TEST + n, 3))
    chances = softmax(4 * np.column_stack([waves(X), 2 * X[:, 2] - 0.5, ridge(X)]), axis=1)
    draws = np.random.default_rng(seed + 1).random((len(X), 1))
    return _split(X, np.sum(draws > chances.cumsum(axis=1), axis=1))


def bundled(load: Callable[..., tuple[np.ndarray, np.ndarray]], seed: int) -> Bunch:
    X, y = load(return_X_y=True)
    parts = train_test_split(X, y, test_size=0.4, stratify=y, random_state=seed)
    return Bunch(**dict(zip(("X_train", "X_test", "y_train", "y_test"), parts, strict=True)))


COUNTS = {
    "waves, 150": partial(counts, waves, 150, 2, 1.5, 0),
    "outbreak, 300": partial(counts, outbreak, 300, 3, 2, 0.5),
    "friedman, 500": partial(counts, friedman, 500, 8, 1, 0),
    "bumps, 1,000": partial(counts, bumps, 1000, 2, 0.5, 0),
    "ridge, 2,000": partial(counts, ridge, 2000, 4, 1, 0.3),
    "rough, 5,000": partial(counts, rough, 5000, 2, 1, 0),
    "friedman, 5,000": partial(counts, friedman, 5000, 6, 1, 0),
    "outbreak, 10,000": partial(counts, outbreak, 10_000, 3, 2, 0.5),
    "bumps, 20,000": partial(counts, bumps, 20_000, 3, 0.3, 0),
    "waves, 50,000": partial(counts, waves, 50_000, 2, 1, 0),
}
CLASSES = {
    "waves, 100": partial(two_classes, waves, 100, 2, 3, 0),
    "bumps, 300": partial(two_classes, bumps, 300, 2, 2, 0),
    "friedman, 300": partial(two_classes, friedman, 300, 8, 3, 0),
    "outbreak, separable, 150": partial(two_classes, outbreak, 150, 3, 1e6, 0),
    "ridge, rare, 400": partial(two_classes, ridge, 400, 4, 4, 1.2),
    "rough, 700": partial(two_classes, rough, 700, 2, 1, 0),
    "three classes, 300": partial(three_classes, 300),
    "iris": partial(bundled, datasets.load_iris),
    "wine": partial(bundled, datasets.load_wine),
    "breast cancer": partial(bundled, datasets.load_breast_cancer),
}
