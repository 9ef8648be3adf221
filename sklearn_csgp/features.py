"""Transformers for the inputs and for the regression terms of the mean."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import combinations
from math import comb
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
    clone,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._basis.radial import SMOOTHNESSES, Basis, doubling_bases, expand, fit_basis
from ._covariance.splines import Splines
from ._utils.memory import FLOAT_BYTES, require_memory
from ._utils.threads import chunks, own_threads
from ._utils.typing import Floats, Ints
from ._utils.validation import check_choice, check_integer, generator, input_names

__all__ = ["InputScaler", "InputWarp", "KernelFeatures", "LegendreFeatures", "ObliqueMetric"]

_FARTHEST = 1e6  # scaled inputs are clipped here, so that no power of them overflows


class InputScaler(TransformerMixin, BaseEstimator):
    """Map the training inputs onto [0, 1], optionally along their principal axes.

    Parameters
    ----------
    whiten : bool, default=False
        Rotate the standardised inputs to their principal components, largest first,
        before scaling. Components without variance become constant.
    log_scales : array-like of shape (n_features,) or None, default=None
        An input with a positive entry ``s`` is first replaced by ``arcsinh(x / s)``, which is its
        logarithm but for a constant wherever ``abs(x)`` is well above ``s``.

    Attributes
    ----------
    origin_ : ndarray of shape (n_features,)
    matrix_ : ndarray of shape (n_features, n_features)
    offset_ : ndarray of shape (n_features,)
        The output is ``(X - origin_) @ matrix_ + offset_``, after any logarithms.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if ``X`` had column names.
    """

    log_scales: ArrayLike | None = None  # files before format 5 lack it

    def __init__(self, whiten: bool = False, log_scales: ArrayLike | None = None) -> None:
        self.whiten = whiten
        self.log_scales = log_scales

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Measure the inputs; ``y`` is ignored."""
        data = validate_data(self, X, dtype=np.float64)
        scales = np.zeros(data.shape[1]) if self.log_scales is None else np.asarray(self.log_scales)
        if scales.shape != data.shape[1:] or not np.all((scales >= 0) & (scales < np.inf)):
            raise ValueError(
                f"log_scales must hold a finite number for each of the {data.shape[1]} inputs: 0 "
                f"to leave it as it is, or a positive scale; got {self.log_scales!r}."
            )
        data = self._logged(data)
        self.origin_, spans = data.min(axis=0), np.ptp(data, axis=0)
        varies = spans > 8 * np.spacing(np.abs(self.origin_))
        self.matrix_ = np.diag(np.divide(1, spans, out=np.zeros(len(spans)), where=varies))
        self.offset_ = np.zeros(len(spans))
        if self.whiten and varies.any():
            unit = (data - self.origin_) @ self.matrix_
            spreads = np.where(varies, unit.std(axis=0), 1)
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((unit / spreads).T)))
            variances, axes = variances[::-1], axes[:, ::-1]
            # An eigenvector's sign is arbitrary; uneven weights settle it even in a tie.
            axes = axes * np.sign(np.sqrt(np.arange(2, len(spans) + 2)) @ axes)
            rotation = axes * (variances > 1e-13 * variances[0]) / spreads[:, None]
            rotated = unit @ rotation
            spans = np.where(rotation.any(axis=0), np.ptp(rotated, axis=0), 1)
            self.matrix_ = self.matrix_ @ rotation / spans
            self.offset_ = -rotated.min(axis=0) / spans
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Scale the inputs. New points may fall outside [0, 1]."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        scaled = (self._logged(X) - self.origin_) @ self.matrix_ + self.offset_
        return scaled.clip(-_FARTHEST, _FARTHEST)

    def _keeping(self, is_kept: np.ndarray) -> Self:
        """These inputs keep their units even if they were constant, and are not dropped."""
        constant = np.flatnonzero(is_kept & ~self.matrix_.any(axis=1))
        self.matrix_[constant, constant] = 1
        return self

    def _steps(self, X: Floats) -> Floats:
        """What moves each input by about its span, at its rate at X; 0 if it never varied."""
        lengths = np.linalg.norm(self.matrix_, axis=1)
        return 1 / np.where(lengths > 0, lengths, np.inf) / self._rates(X)

    def _pull_back(self, X: Floats, slopes: Floats) -> Floats:
        """Turn slopes (row, output of the map, ...) into slopes in its inputs, at X."""
        out = np.einsum("jk,mk...->mj...", self.matrix_, slopes)
        return np.einsum("mj,mj...->mj...", self._rates(X), out)

    @property
    def _logs(self) -> dict[int, float]:
        """The scale of each input that has one."""
        scales = [] if self.log_scales is None else np.ravel(self.log_scales).tolist()
        return {k: float(scale) for k, scale in enumerate(scales) if scale}

    def _logged(self, X: Floats) -> Floats:
        out = X.copy() if self._logs else X
        for k, scale in self._logs.items():
            out[:, k] = np.arcsinh(X[:, k] / scale)
        return out

    def _unlogged(self, logs: Floats) -> Floats:
        out = logs.copy()
        for k, scale in self._logs.items():
            out[:, k] = scale * np.sinh(logs[:, k])
        return out

    def _rates(self, X: Floats) -> Floats:
        """The slopes of `_logged`."""
        out = np.ones(X.shape)
        for k, scale in self._logs.items():
            out[:, k] = 1 / np.hypot(X[:, k], scale)
        return out

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the input names, or ``pc0``, ``pc1``, ... after whitening."""
        names = input_names(self, input_features)
        return np.array([f"pc{k}" for k in range(len(names))], object) if self.whiten else names


class InputWarp(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Stretch each input by a smooth, increasing map.

    A map's slope is linear between its knots and constant beyond them, and the map is 0 at
    the first knot. :class:`~sklearn_csgp.CompactGPRegressor` learns the maps, and keeps
    them as ``pipeline_["warp"]``. They are steep where the output changes quickly.

    Parameters
    ----------
    knots : array-like of shape (n_features, n_knots) or (n_knots,), default=(0, 1)
        Increasing along each row.
    slopes : array-like of the same shape, default=(1, 1)
        Positive: the slope at each knot.

    Attributes
    ----------
    knots_ : ndarray of shape (n_features, n_knots)
    slopes_ : ndarray of shape (n_features, n_knots)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if ``X`` had column names.

    Examples
    --------
    >>> from sklearn_csgp.features import InputWarp
    >>> InputWarp(knots=[0, 1], slopes=[1.5, 0.5]).fit_transform([[0.5], [1], [2]]).ravel()
    array([0.625, 1.   , 1.5  ])
    """

    def __init__(self, knots: ArrayLike = (0, 1), slopes: ArrayLike = (1, 1)) -> None:
        self.knots = knots
        self.slopes = slopes

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Check the maps against the inputs; ``y`` is ignored."""
        d = validate_data(self, X, dtype=np.float64).shape[1]
        knots, slopes = (np.array(v, dtype=float, ndmin=2) for v in (self.knots, self.slopes))
        if knots.shape != slopes.shape or knots.shape[:-1] not in ((1,), (d,)):
            raise ValueError(
                f"knots and slopes must have the same shape, with one row or a row for each of "
                f"the {d} inputs; got {knots.shape} and {slopes.shape}."
            )
        if not (
            np.isfinite(knots + slopes).all() and (np.diff(knots) >= 0).all() and slopes.min() > 0
        ):
            raise ValueError("knots must increase and slopes must be positive, all finite.")
        self.knots_, self.slopes_ = (np.tile(v, (d // len(v), 1)) for v in (knots, slopes))
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Apply each input's map."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        return Splines(self.knots_, self.slopes_[:, :, None])(X)[:, :, 0]

    def _undo(self, X: Floats) -> Floats:
        return Splines(self.knots_, self.slopes_[:, :, None]).inverse(X)

    def _pull_back(self, X: Floats, slopes: Floats) -> Floats:
        own = [np.interp(*each) for each in zip(X.T, self.knots_, self.slopes_, strict=True)]
        return np.einsum("km,mk...->mk...", own, slopes)


class ObliqueMetric(TransformerMixin, BaseEstimator):
    """Mix the inputs by a matrix, and map the training rows onto [0, 1] again.

    A kernel with a range along each of the new axes is oblique in the old ones.
    :class:`~sklearn_csgp.CompactGPRegressor` learns the matrix, and keeps it as
    ``pipeline_["metric"]``.

    Parameters
    ----------
    matrix : array-like of shape (n_features, n_features) or None, default=None
        None mixes nothing.

    Attributes
    ----------
    spans_ : ndarray of shape (n_features,)
        Those of ``X @ matrix`` on the training rows, or 1 where it is constant.
    matrix_ : ndarray of shape (n_features, n_features)
    offset_ : ndarray of shape (n_features,)
        The output is ``X @ matrix_ + offset_``.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if ``X`` had column names.
    """

    def __init__(self, matrix: ArrayLike | None = None) -> None:
        self.matrix = matrix

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Measure the mixed inputs; ``y`` is ignored."""
        data = validate_data(self, X, dtype=np.float64)
        d = data.shape[1]
        matrix = np.eye(d) if self.matrix is None else np.array(self.matrix, dtype=float)
        if matrix.shape != (d, d) or not np.isfinite(matrix).all():
            raise ValueError(f"matrix must be finite, of shape ({d}, {d}); got {matrix.shape}.")
        mixed = data @ matrix
        spans = np.ptp(mixed, axis=0)
        self.spans_ = np.where(spans > 0, spans, 1)
        self.matrix_, self.offset_ = matrix / self.spans_, -mixed.min(axis=0) / self.spans_
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Mix and scale the inputs."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        return X @ self.matrix_ + self.offset_

    def _undo(self, X: Floats) -> Floats:
        return np.linalg.solve(self.matrix_.T, (X - self.offset_).T).T

    def _pull_back(self, X: Floats, slopes: Floats) -> Floats:
        return np.einsum("jk,mk...->mj...", self.matrix_, slopes)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return each input's name with a prime, for the axis that grew out of it."""
        return np.array([f"{name}'" for name in input_names(self, input_features)], dtype=object)


class LegendreFeatures(TransformerMixin, BaseEstimator):
    """Products of Legendre polynomials, orthonormal on [0, 1] in each input.

    The inputs are not scaled here. The first term is the constant, and the rest follow
    in order of total degree.

    Parameters
    ----------
    degree : int, default=4
        The highest total degree of a term.
    max_interaction : int, default=2
        The most inputs in one term.

    Attributes
    ----------
    powers_ : ndarray of shape (n_terms, n_features)
        The degree of each input in each term.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if ``X`` had column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import LegendreFeatures
    >>> LegendreFeatures(degree=4, max_interaction=2).fit_transform(np.eye(4)).shape
    (4, 53)
    """

    _undone: tuple[InputWarp | ObliqueMetric, ...] = ()  # see `_undoing`

    def __init__(self, degree: int = 4, max_interaction: int = 2) -> None:
        self.degree = degree
        self.max_interaction = max_interaction

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """List the terms; ``y`` is ignored."""
        check_integer("degree", self.degree, least=0)
        check_integer("max_interaction", self.max_interaction, least=1)
        n, d = validate_data(self, X, dtype=np.float64).shape
        self._require_memory(n + d, _count_terms(d, self.degree, self.max_interaction))
        rows = [np.zeros(d, int)]
        for total in range(1, self.degree + 1):
            for size in range(1, min(self.max_interaction, total, d) + 1):
                for inputs in combinations(range(d), size):
                    for cuts in combinations(range(1, total), size - 1):
                        rows.append(np.zeros(d, int))
                        rows[-1][list(inputs)] = np.diff([0, *cuts, total])
        self.powers_ = np.array(rows)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the terms, of shape (n_samples, n_terms)."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        self._require_memory(len(X), len(self.powers_))
        for step in reversed(self._undone):
            X = step._undo(X)
        degree, out = int(self.powers_.max()), np.ones((len(X), len(self.powers_)))
        if not degree:
            return out
        norms = np.sqrt(2 * np.arange(degree + 1) + 1)
        limit = 10 ** (60 / degree)  # keeps the terms and their squares finite
        # Each term's few inputs, and then others whose degree is 0, as columns of the table.
        is_used = self.powers_ > 0
        inputs = np.argsort(~is_used, axis=1, kind="stable")[:, : is_used.sum(axis=1).max()]
        factors = inputs * (degree + 1) + self.powers_[np.arange(len(inputs))[:, None], inputs]
        for rows in chunks(len(X), 2**16 // len(self.powers_)):
            table = legvander((2 * X[rows] - 1).clip(-limit, limit), degree) * norms
            table = table.reshape(len(table), -1)
            for columns in factors.T:
                out[rows] *= table.take(columns, axis=1)
        return out

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return names such as ``1``, ``P2(x0)`` and ``P1(x0) P1(x1)``."""
        names = input_names(self, input_features)
        if any(isinstance(step, ObliqueMetric) for step in self._undone):
            names = np.array([name.removesuffix("'") for name in names], dtype=object)
        terms = (
            " ".join(f"P{p}({name})" for p, name in zip(row, names, strict=True) if p)
            for row in self.powers_
        )
        return np.array([term or "1" for term in terms], dtype=object)

    def _undoing(self, maps: Sequence[InputWarp | ObliqueMetric]) -> Self:
        """A copy that follows these maps in a pipeline, but gives the terms of their inputs."""
        out = copy(self)
        out._undone = tuple(maps)
        return out

    def _within(self, highest_powers: Ints) -> Self:
        """Drop the terms in which some input's degree passes its entry here."""
        self.powers_ = self.powers_[(self.powers_ <= highest_powers).all(axis=1)]
        return self

    def _require_memory(self, n_rows: int, n_terms: int) -> None:
        require_memory(
            FLOAT_BYTES * n_rows * n_terms,
            f"A basis of {n_terms:,} Legendre terms",
            "Lower degree or max_interaction.",
        )


def _count_terms(n_inputs: int, degree: int, max_interaction: int) -> int:
    sizes = range(min(max_interaction, n_inputs, degree) + 1)
    return sum(comb(n_inputs, size) * comb(degree, size) for size in sizes)


class KernelFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Smooth radial basis functions, with their metric and centres fitted to the target.

    The length scales maximise the marginal likelihood of a small model on a subsample.
    Centres are then added in rounds, far from the others and where the fit is poor.
    The functions are combined so that ridge regression on them is a low-rank (Nyström)
    Gaussian process: use them with a shrinkage prior or a penalty.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of functions, at most one for each distinct row. "auto" doubles it
        while the error on held-out training rows falls, within a budget of time.
    smoothness : {"auto", 0.5, 1.5, 2.5, numpy.inf}, default="auto"
        The order of the Matérn function; infinity gives the Gaussian. "auto" compares
        them on held-out training rows.
    rotate : bool or "auto", default="auto"
        Whether the length scales may lie along oblique directions, not only along the
        inputs. "auto" allows it when there are enough rows to learn them.
    random_state : int, RandomState, Generator or None, default=None
        Controls the subsamples and the centres.

    Attributes
    ----------
    length_scales_ : ndarray of shape (n_features,)
        The length scale along each input, in its own units.
    metric_ : ndarray of shape (n_features, n_features)
        The distance between two points is the norm of ``(x - z) @ metric_``.
    centres_ : ndarray of shape (n_components, n_features)
    smoothness_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if ``X`` had column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import KernelFeatures
    >>> X = np.random.default_rng(0).random((200, 2))
    >>> features = KernelFeatures(30, random_state=0).fit(X, np.sin(6 * X[:, 0]))
    >>> features.transform(X).shape
    (200, 30)
    >>> bool(features.length_scales_[1] > 10 * features.length_scales_[0])
    True
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        smoothness: float | str = "auto",
        rotate: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.smoothness = smoothness
        self.rotate = rotate
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the metric and the centres to ``y``, which may have several columns."""
        check_integer("n_components", self.n_components, least=1, auto=True)
        check_choice("smoothness", self.smoothness, ("auto", *SMOOTHNESSES))
        check_choice("rotate", self.rotate, ("auto", True, False))
        data, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True
        )
        with own_threads():
            basis = fit_basis(
                data,
                np.asarray(targets, dtype=float).reshape(len(data), -1),
                size=None if self.n_components == "auto" else int(self.n_components),
                smoothnesses=SMOOTHNESSES
                if self.smoothness == "auto"
                else (float(self.smoothness),),
                rotate=None if self.rotate == "auto" else bool(self.rotate),
                rng=generator(self.random_state),
            )
        return self._adopt(basis)

    def _doubling(self, X: Floats, y: Floats, n_rows: int) -> Iterator["KernelFeatures"]:
        """Fitted copies of growing size, which share the work of fitting the metric."""
        rng = generator(self.random_state)
        for basis in doubling_bases(X, y, n_rows, float(self.smoothness), rng):
            copy = clone(self).set_params(n_components=len(basis.centres))
            validate_data(copy, X)
            yield copy._adopt(basis)

    def _adopt(self, basis: Basis) -> Self:
        self.metric_, self.centres_ = basis.metric, basis.centres
        self.smoothness_, self._mixing = basis.smoothness, basis.mixing
        with np.errstate(divide="ignore"):
            self.length_scales_ = 1 / np.linalg.norm(self.metric_, axis=1)
        self._n_features_out = len(self.centres_)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the features, of shape (n_samples, n_components)."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        with own_threads():
            return expand(X, self.centres_, self.metric_, self.smoothness_, self._mixing)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
