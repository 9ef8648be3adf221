"""Small problems drawn at random over design, size, inputs, function and noise."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.random import Generator
from sklearn.utils import Bunch

Function = Callable[[np.ndarray], np.ndarray]
Design = tuple[np.ndarray, np.ndarray]  # runs and test points, in the unit cube
N_TEST = 400
MOST_ACTIVE = 5


def random_design(n: int, d: int, rng: Generator) -> Design:
    return rng.random((n, d)), rng.random((N_TEST, d))


def grid(n: int, d: int, rng: Generator) -> Design:
    """A full factorial, tested between its levels."""
    d = min(d, 4, int(np.log(n) / np.log(3)))
    levels = np.linspace(0, 1, int(n ** (1 / d) + 1e-9))
    return np.array(list(product(levels, repeat=d))), rng.random((N_TEST, d))


def few_levels(n: int, d: int, rng: Generator) -> Design:
    """One or two inputs take 2 to 6 values, exactly or nearly. The test points take any."""
    X, new = random_design(n, max(d, 2), rng)
    for k in range(rng.integers(1, min(3, X.shape[1]))):
        count = rng.integers(2, 7)
        X[:, k] = rng.permutation(n) % count / (count - 1)
        X[:, k] += rng.choice([0, 1e-3]) * rng.normal(size=n)
    return X, new


def clustered(n: int, d: int, rng: Generator) -> Design:
    """Two to four clusters, which the test points share."""
    centres, width = rng.random((rng.integers(2, 5), d)), rng.uniform(0.02, 0.1)
    X, new = (
        centres[np.arange(m) % len(centres)] + width * rng.normal(size=(m, d)) for m in (n, N_TEST)
    )
    return X, new


def replicated(n: int, d: int, rng: Generator) -> Design:
    sites, new = random_design(max(5, n // rng.integers(2, 8)), d, rng)
    return sites[np.arange(n) % len(sites)], new


def series(n: int, d: int, rng: Generator) -> Design:
    """Evenly spaced in one input, and tested a twentieth beyond the end too."""
    return np.linspace(0, 1, n)[:, None], 1.05 * rng.random((N_TEST, 1))


def polynomial(d: int, n: int, rng: Generator) -> Function:
    slopes, bends = rng.normal(size=d), rng.normal(size=(d, d)) * rng.choice([0, 1])
    return lambda X: X @ slopes + np.sum(X @ bends * X, axis=1)


def additive(d: int, n: int, rng: Generator) -> Function:
    rates, phases, sizes = rng.uniform(1, 8, d), rng.uniform(0, 6, d), rng.lognormal(size=d)
    return lambda X: np.sin(X * rates + phases) @ sizes


def multiplicative(d: int, n: int, rng: Generator) -> Function:
    growth, rates = rng.normal(0, 1, d), rng.uniform(0, 4, d)
    return lambda X: np.exp(X @ growth) * (1.5 + np.cos(X @ rates))


def process(d: int, n: int, rng: Generator) -> Function:
    """A draw from a Matérn process, by random Fourier features."""
    order, lengths = rng.choice([0.5, 1.5, 2.5]), rng.uniform(0.15, 1, d) * np.sqrt(d)
    rates = rng.normal(size=(d, 500)) / np.sqrt(rng.gamma(order, 1 / order, 500))
    phases = rng.uniform(0, 2 * np.pi, 500)
    return lambda X: np.cos(X / lengths @ rates + phases).sum(axis=1)


def waves(d: int, n: int, rng: Generator) -> Function:
    """Along the first input, with 6 to 20 of its n values to a period, on a slope."""
    cycles, slopes = max(0.4, n / rng.uniform(6, 20)), rng.normal(size=d) * rng.choice([0, 1, 5])
    return lambda X: np.sin(2 * np.pi * cycles * X[:, 0]) + X @ slopes


def peak(d: int, n: int, rng: Generator) -> Function:
    centre, width = rng.uniform(0.2, 0.8, d), rng.uniform(0.15, 0.5) * np.sqrt(d)
    return lambda X: 1 / (1 + np.sum((X - centre) ** 2, axis=1) / width**2)


def front(d: int, n: int, rng: Generator) -> Function:
    """A kink or a steep step across an oblique plane."""
    normal, is_kink = rng.normal(size=d), rng.random() < 0.5
    normal /= np.linalg.norm(normal)
    return lambda X: (np.abs if is_kink else np.tanh)(12 * (X - 0.5) @ normal)


DESIGNS = (random_design, grid, few_levels, clustered, replicated, series)
FUNCTIONS = (polynomial, additive, multiplicative, process, waves, peak, front)


def draw(seed: int) -> Bunch:
    """A problem with 8 to 600 rows and 1 to 20 inputs, of which the first few are active."""
    rng = np.random.default_rng(seed)
    design, family = DESIGNS[seed % len(DESIGNS)], FUNCTIONS[rng.integers(len(FUNCTIONS))]
    n, d = (int(np.exp(rng.uniform(*np.log(ends)))) for ends in ((8, 601), (1, 21)))
    X, new = design(n, d, rng)
    active = rng.integers(1, min(X.shape[1], MOST_ACTIVE) + 1)
    n_values = 1 + np.sum(np.diff(np.sort(X[:, 0])) > 0.01 * (design is few_levels))
    function = family(active, n_values, rng)
    y, truth = function(X[:, :active]), function(new[:, :active])
    noise = rng.choice([0, 0, 0.01, 0.1, 0.4])
    sd = noise * truth.std()
    return Bunch(
        X_train=X,
        y_train=y + sd * rng.normal(size=len(y)),
        X_test=new,
        y_test=truth + sd * rng.normal(size=N_TEST),
        design=design.__name__.replace("_design", "").replace("_", " "),
        function=family.__name__,
        noise=float(noise),
    )
