"""Fit the radial basis behind `KernelFeatures`: its metric, its smoothness and its centres.

The basis is Nyström's low-rank approximation of a Matérn process. Its metric maximises the evidence
of a small model on a subsample. Centres are then added in rounds that double their number, for as
long as the error at held-out rows falls.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from ._linalg import blas, dense
from ._numerics.statistics import TINY, robust_spread
from ._runtime.memory import FLOAT_BYTES, require_memory
from ._runtime.threads import chunks, split, spread
from ._typing import Floats, Ints

SMOOTHNESSES = (0.5, 1.5, 2.5, np.inf)
_BATCHES = 8  # in which a round adds its centres, so that later ones avoid earlier ones
_JITTER = 1e-9
_EXPLAINED = 1e-6  # a share of the variance that further centres could not resolve from the jitter
# The size of the small model that fits the metric, and the limits of its optimiser.
_METRIC_ROWS, _METRIC_CENTRES, _METRIC_STEPS, _METRIC_TOLERANCE = 2400, 240, 60, 2e-5
_ROWS_PER_OBLIQUE_ENTRY = 15  # with fewer, "auto" keeps the metric diagonal
_ROWS_IN_CACHE = 200  # rows of the small model's features that are computed together
_NUMBERS_PER_CHUNK = 2**17
_FEWEST_USED, _ROWS_PER_CENTRE = 20_000, 12  # a sample of the rows meets both, if it can
_MOST_HELD_OUT = 3000  # sites
_WORTH_DOUBLING = 0.95  # the held-out error must fall to this share of what it was
_SMALLEST_COMPARED = 120  # the fewest centres in the first round
_STILL_CLOSE = 1.1  # later rounds drop a smoothness whose error is over this multiple of the best
# The fit near a row is judged at so many neighbours, found along so many leading axes.
_NEIGHBOURS, _NEIGHBOUR_AXES = 6, 8


@dataclass(frozen=True)
class RadialBasis:
    """The features are radial(|(x - centres) @ metric|) @ mixing."""

    centres: Floats
    metric: Floats
    smoothness: float
    mixing: Floats


def expand(X: Floats, centres: Floats, metric: Floats, smoothness: float, mixing: Floats) -> Floats:
    """The features of X."""
    what = f"A basis of {len(centres):,} kernel features on {len(X):,} rows"
    require_memory(FLOAT_BYTES * len(X) * len(centres), what, "Lower n_components.")
    out = _radial_matrix(X, centres, metric, smoothness)
    dense.multiply(out, mixing)
    return out


def fit_basis(
    X: Floats,
    y: Floats,
    size: int | None,
    smoothnesses: tuple[float, ...],
    rotate: bool | None,
    rng: np.random.Generator,
) -> RadialBasis:
    """The basis with the least held-out error, among the smoothnesses, as their sizes double.

    A `size` or a `rotate` of None is chosen automatically.
    """
    bases, largest = _start_bases(X, y, size or _affordable_size(len(X)), smoothnesses, rotate, rng)
    best: tuple[float, RadialBasis] | None = None
    for step in _doublings(_SMALLEST_COMPARED, largest):
        results = [growing.grow(step) for growing in bases]
        leader = min(results, key=lambda result: result[0])
        if best and size is None and leader[0] > _WORTH_DOUBLING * best[0]:
            break
        best = leader
        if step > 2 * _METRIC_CENTRES:
            limit = _STILL_CLOSE * leader[0]
            bases = [r for r, (error, _) in zip(bases, results, strict=True) if error <= limit]
    assert best is not None
    return best[1]


def doubling_bases(
    X: Floats, y: Floats, n_rows: int, smoothness: float, rng: np.random.Generator
) -> Iterator[RadialBasis]:
    """Ever larger bases, up to what `n_rows` rows can afford, for the caller to judge."""
    (growing,), largest = _start_bases(X, y, _affordable_size(n_rows), (smoothness,), None, rng)
    for step in _doublings(_METRIC_CENTRES, largest):
        yield growing.grow(step)[1]


def inducing_basis(
    X: Floats,
    weights: Floats,
    metric: Floats,
    smoothness: float,
    most: int,
    rng: np.random.Generator,
) -> tuple[RadialBasis, Ints, float]:
    """Nyström's basis for a known kernel, its centres' rows, and the share of variance it misses.

    Rows become centres by randomly pivoted Cholesky (Chen et al. 2025), until the variances that
    are left, times the `weights`, sum to less than 1.
    """
    points, chosen = (X - np.median(X, axis=0)) @ metric, list[int]()
    left, columns = np.ones(len(X)), np.zeros((most, len(X)))
    while len(chosen) < most and (not chosen or (weights @ left > 1 and left.max() > _EXPLAINED)):
        k, odds = len(chosen), weights * left
        chosen.append(pivot := int(rng.choice(len(X), p=odds / odds.sum())))
        column = _radial(_squared_distances(points[[pivot]], points), smoothness)[0][0]
        columns[k] = (column - columns[:k, pivot] @ columns[:k]) / np.sqrt(left[pivot] + _JITTER)
        left = np.maximum(left - columns[k] ** 2, 0)
        left[pivot] = 0
    mixing = _mixing(_radial_matrix(X[chosen], X[chosen], metric, smoothness))
    basis = RadialBasis(X[chosen], metric, smoothness, mixing)
    return basis, np.array(chosen), weights @ left / weights.sum()


def _doublings(least: int, largest: int) -> list[int]:
    """Sizes that double up to `largest`, from `least` or more if there are several."""
    return [largest >> k for k in range(max(0, int(np.log2(largest / least))), -1, -1)]


def _start_bases(
    X: Floats,
    y: Floats,
    largest: int,
    smoothnesses: tuple[float, ...],
    rotate: bool | None,
    rng: np.random.Generator,
) -> tuple[list["_GrowingBasis"], int]:
    """An empty basis with a fitted metric for each smoothness, and the most centres it may get."""
    n, d = X.shape
    require_memory(
        FLOAT_BYTES * min(largest, n) * (n + 3 * min(largest, n)),
        f"A basis of {largest:,} kernel features on {n:,} rows",
        "Lower n_components.",
    )
    rows = rng.permutation(n)[: max(_FEWEST_USED, _ROWS_PER_CENTRE * largest)]
    is_held = _held_out(X[rows])
    rows, n_fit = rows[np.argsort(is_held, kind="stable")], int(np.sum(~is_held))
    X, y = X[rows], y[rows] - y.mean(axis=0)
    y = y / np.where(y.any(axis=0), np.sqrt(np.mean(y**2, axis=0)), 1)
    distinct = np.sort(np.unique(X, axis=0, return_index=True)[1])
    if rotate is None:
        rotate = d > 1 and _ROWS_PER_OBLIQUE_ENTRY * d * d <= min(n_fit, _METRIC_ROWS)

    spreads = robust_spread(X)
    standard = (X - np.median(X, axis=0)) / spreads
    used = slice(0, min(n_fit, _METRIC_ROWS))
    metrics = spread(lambda s: _fit_metric(standard[used], y[used], s, rotate), smoothnesses)
    bases = [
        _GrowingBasis(X, y, n_fit, distinct, metric / spreads[:, None], smoothness, ridge, own)
        for (metric, ridge, _), smoothness, own in zip(
            metrics, smoothnesses, rng.spawn(len(metrics)), strict=True
        )
    ]
    return bases, min(largest, len(distinct))


def _held_out(X: Floats) -> np.ndarray:
    """A mask of the rows at the last sixth of the sites, so that replicates stay together."""
    _, first, of_rows = np.unique(X, axis=0, return_index=True, return_inverse=True)
    n_held = min(len(first) // 6, _MOST_HELD_OUT)
    return first[of_rows.ravel()] > np.sort(first)[-1 - n_held]


def _affordable_size(n: int) -> int:
    """The most centres q for n rows. A likelihood takes n q^2 flops, and a few n by q arrays."""
    return max(1, int(min(n / 3, 3000, np.sqrt(max(1e11 / n, 4e6)), 2e8 / n)))


@dataclass
class _GrowingBasis:
    """A basis that gains centres among the `distinct` rows. Rows from `n_fit` on are held out."""

    X: Floats
    y: Floats
    n_fit: int
    distinct: Ints
    metric: Floats
    smoothness: float
    ridge: float
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._chosen = np.empty(0, int)
        self._local_error = np.ones(len(self.X))
        # The error near a row is measured at its neighbours. Its own residual would draw centres
        # to the noise, and the intervals would then be too narrow.
        axes, lengths, _ = np.linalg.svd(self.metric)
        self._points = (self.X - np.median(self.X, axis=0)) @ (axes * lengths)
        self._gaps = np.full(len(self.X), 1e4)
        points = self._points[:, :_NEIGHBOUR_AXES]
        ranks = list(range(2, min(_NEIGHBOURS + 1, self.n_fit) + 1)) or [1]
        self._neighbours = KDTree(points[: self.n_fit]).query(points, ranks, eps=1)[1]

    def grow(self, size: int) -> tuple[float, RadialBasis]:
        """Add centres up to this size. Return the RMSE at the held-out rows, and the basis."""
        for batch in split(size - len(self._chosen), _BATCHES):
            self._add_centres(batch.stop - batch.start)
        centres = self.X[self._chosen]
        mixing = _mixing(_radial_matrix(centres, centres, self.metric, self.smoothness))
        features = expand(self.X, centres, self.metric, self.smoothness, mixing)
        fit, held = slice(0, self.n_fit), slice(min(self.n_fit, len(self.X) - 1), None)
        gram, moments = dense.gram(features[fit]), features[fit].T @ self.y[fit]

        def trial(ridge: float) -> tuple[float, float, Floats]:
            root = gram + ridge * np.eye(size)
            dense.cholesky(root)
            residuals = self.y - dense.matmul(features, dense.cho_solve(root, moments))
            return float(np.sqrt(np.mean(residuals[held] ** 2))), ridge, residuals

        ridges = [max(self.ridge * step, 1e-9) for step in (0.1, 1, 10)]
        error, self.ridge, residuals = min(map(trial, ridges), key=lambda result: result[0])
        self._local_error = dense.squared_norms(residuals, 1)[self._neighbours].mean(axis=1) + TINY
        return error, RadialBasis(centres, self.metric, self.smoothness, mixing)

    def _add_centres(self, count: int) -> None:
        """Sample rows with a large local error, far from the centres, by the Gumbel top-k trick."""
        free = np.setdiff1d(self.distinct, self._chosen)
        odds = np.log(self._local_error[free]) + 2 * np.log(self._gaps[free] + TINY)
        odds += self.rng.gumbel(size=len(free))
        odds[free >= self.n_fit] -= 1e4  # held-out rows serve only when the others run out
        new = free[np.argsort(-odds)[:count]]
        self._chosen = np.append(self._chosen, new)
        for rows in chunks(len(self.X), _NUMBERS_PER_CHUNK // count):
            squares = _squared_distances(self._points[rows], self._points[new])
            self._gaps[rows] = np.minimum(self._gaps[rows], squares.min(axis=1))


def _mixing(between_centres: Floats) -> Floats:
    """The inverse Cholesky factor, which whitens the coefficients of the radial functions."""
    root = between_centres + _JITTER * len(between_centres) ** 0.5 * np.eye(len(between_centres))
    dense.cholesky(root)
    return dense.inverse_triangle(root)


def _squared_distances(a: Floats, b: Floats) -> Floats:
    out = a @ (-2 * b.T)
    out += dense.squared_norms(a, 1)[:, None]
    out += dense.squared_norms(b, 1)
    return np.clip(out, 0, 2500, out=out)


def _radial(squares: Floats, smoothness: float, slope: bool = False) -> tuple[Floats, Floats]:
    """The Matérn function of squared distances and, with `slope`, minus its derivative in them."""
    if smoothness == np.inf:
        values = np.exp(np.maximum(squares / -6, -50))
        return values, values / 6 if slope else values
    distances = np.sqrt(squares)
    decay = np.exp(-distances)
    if (
        smoothness == 0.5
    ):  # the slope at distance 0 is infinite, but no parameter moves that distance
        return decay, decay * (distances > 1e-6) / (2 * distances + 1e-12) if slope else decay
    distances += 1
    distances *= decay
    if smoothness == 1.5:
        return distances, decay / 2 if slope else decay
    return distances + squares * decay / 3, distances / 6 if slope else decay


def _radial_matrix(X: Floats, centres: Floats, metric: Floats, smoothness: float) -> Floats:
    origin, out = np.median(centres, axis=0), np.empty((len(X), len(centres)))
    points, anchors = (X - origin) @ metric, (centres - origin) @ metric

    def fill(rows: slice) -> None:
        out[rows] = _radial(_squared_distances(points[rows], anchors), smoothness)[0]

    spread(fill, chunks(len(X), _NUMBERS_PER_CHUNK // len(centres)))
    return out


def _fit_metric(
    X: Floats, y: Floats, smoothness: float, rotate: bool
) -> tuple[Floats, float, float]:
    (n, d), m = X.shape, max(1, min(_METRIC_CENTRES, len(X) // 2))
    start = np.hstack([np.full(d, np.log(2 / np.sqrt(d))), -4, np.zeros(d * d * rotate)])
    return maximise_evidence(
        X, y, np.ones(n), m, smoothness, start, _METRIC_STEPS, _METRIC_TOLERANCE
    )


def maximise_evidence(
    X: Floats,
    y: Floats,
    precisions: Floats,
    m: int,
    smoothness: float,
    start: Floats,
    most_steps: int,
    tolerance: float,
) -> tuple[Floats, float, float]:
    """Fit a low-rank Gaussian process, and return its metric, its ridge and its log evidence.

    The metric is diag(scales) (I + oblique), and the first m rows of X are the centres. The ridge
    is the noise variance at a precision of 1, over the process variance. `start` has the logarithms
    of the scales and of the ridge, and then any oblique part.
    """
    (n, d), t, rotate = X.shape, y.shape[1], len(start) > X.shape[1] + 1
    y = y * (roots := np.sqrt(precisions)[:, None])
    X, blocks = np.clip(X, -30, 30), chunks(n, _ROWS_IN_CACHE)
    features, slopes = np.empty((2, n, m))

    def unpack(v: Floats) -> tuple[Floats, float]:
        oblique = v[d + 1 :].reshape(d, d) if rotate else 0
        return np.exp(v[:d, None]) * (np.eye(d) + oblique), float(np.exp(v[d]))

    def loss(v: Floats) -> tuple[float, Floats]:
        metric, ridge = unpack(v)
        points = X @ metric
        mixing = _mixing(_radial(_squared_distances(points[:m], points[:m]), smoothness)[0])

        def expand_rows(rows: slice) -> tuple[Floats, Floats]:
            squares = _squared_distances(points[rows], points[:m])
            features[rows], slopes[rows] = _radial(squares, smoothness, slope=True)
            blas.multiply(features[rows], mixing)
            features[rows] *= roots[rows]
            return dense.gram(features[rows]), features[rows].T @ y[rows]

        gram, moments = map(np.add.reduce, zip(*spread(expand_rows, blocks), strict=True))
        root = gram + ridge * np.eye(m)
        blas.cholesky(root)
        coef, inverse_root = dense.cho_solve(root, moments), dense.inverse_triangle(root)
        inverse, residuals = inverse_root @ inverse_root.T, y - features @ coef
        squares = np.sum(residuals**2, axis=0) + ridge * np.sum(coef**2, axis=0) + 1e-20
        value = np.log(np.diagonal(root)).sum() - m / 2 * v[d] + n / 2 * np.log(squares).mean()

        # The chain rule goes through each radial value, then each squared distance, to the metric.
        precision, weights, by_features = n / (t * squares), mixing @ coef, inverse @ mixing.T
        at_centres = mixing @ (ridge * by_features - mixing.T) / 2
        at_centres += ridge / 2 * (weights * precision) @ weights.T

        def moment_of(rows: slice) -> Floats:
            """Sum (x - centre)(x - centre)' times minus the loss's slope in that squared gap."""
            change = features[rows] @ by_features - (residuals[rows] * precision) @ weights.T
            change *= roots[rows]
            change[: len(at_centres[rows])] += at_centres[rows]
            change *= slopes[rows]
            own, centres = X[rows], X[:m]
            mixed = own.T @ change @ centres
            moment = (own.T * change.sum(axis=1)) @ own + (centres.T * change.sum(axis=0)) @ centres
            return moment - mixed - mixed.T

        by_metric = -2 * np.sum(spread(moment_of, blocks), axis=0) @ metric
        by_ridge = (ridge * (np.trace(inverse) + np.sum(precision * coef**2)) - m) / 2
        by_oblique = by_metric * np.exp(v[:d, None]) if rotate else []
        gradient = np.hstack([np.sum(by_metric * metric, axis=1), by_ridge, np.ravel(by_oblique)])
        return value / n, gradient / n

    found = minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-8, 4)] * d + [(-20, 6)] + [(-5, 5)] * (len(start) - d - 1),
        options={"maxfun": most_steps, "ftol": tolerance},
    )
    return *unpack(found.x), -n * float(found.fun)
