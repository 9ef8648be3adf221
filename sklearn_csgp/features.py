"""Transformers for the inputs and for the regression terms of the mean."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpstrf
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    OneToOneFeatureMixin,
    TransformerMixin,
    clone,
)
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._covariance.maps import Mixing, Scaling, Warping
from ._data.arguments import check_choice, check_integer, check_ranges, generator
from ._data.frames import evenly_thinned
from ._data.validation import input_names
from ._linalg import dense
from ._linalg.matrices import has_fast_matrix, kernel_matrix
from ._numerics.legendre import Legendre
from ._radial_basis import SMOOTHNESSES, RadialBasis, doubling_bases, expand, fit_basis
from ._runtime.memory import FLOAT_BYTES, require_memory
from ._runtime.threads import own_threads
from ._typing import Floats
from .kernels import Kernel, Matern

__all__ = [
    "InducingFeatures",
    "InputScaler",
    "InputWarp",
    "KernelFeatures",
    "LegendreFeatures",
    "ObliqueMetric",
]

_MOST_CANDIDATES = 2500  # rows that may become inducing points; their whole matrix is factorised
_LEAST_PIVOT = 1e-12  # a smaller share of the variance is mostly rounding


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
        return self._adopt(Scaling.of(data, self.whiten, scales))

    def transform(self, X: ArrayLike) -> Floats:
        """Scale the inputs. New points may fall outside [0, 1]."""
        check_is_fitted(self)
        return self._fixed(validate_data(self, X, dtype=np.float64, reset=False))

    def _adopt(self, fixed: Scaling) -> Self:
        self.origin_, self.matrix_, self.offset_ = fixed.origin, fixed.matrix, fixed.offset
        return self

    @property
    def _fixed(self) -> Scaling:
        scales = None if self.log_scales is None else np.asarray(self.log_scales, dtype=float)
        return Scaling(self.origin_, self.matrix_, self.offset_, scales, self.whiten)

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
        return self._fixed(validate_data(self, X, dtype=np.float64, reset=False))

    @property
    def _fixed(self) -> Warping:
        return Warping(self.knots_, self.slopes_)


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
        The span of each column of ``X @ matrix`` on the training rows, or 1 if it is constant.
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
        return self._adopt(Mixing.of(data, matrix))

    def transform(self, X: ArrayLike) -> Floats:
        """Mix and scale the inputs."""
        check_is_fitted(self)
        return self._fixed(validate_data(self, X, dtype=np.float64, reset=False))

    def _adopt(self, fixed: Mixing) -> Self:
        self.matrix_, self.offset_, self.spans_ = fixed.matrix, fixed.offset, fixed.spans
        return self

    @property
    def _fixed(self) -> Mixing:
        return Mixing(self.matrix_, self.offset_, self.spans_)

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

    # The earlier steps of an emulator's pipeline that are inverted before the terms are computed.
    _undone: tuple[InputWarp | ObliqueMetric, ...] = ()

    def __init__(self, degree: int = 4, max_interaction: int = 2) -> None:
        self.degree = degree
        self.max_interaction = max_interaction

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """List the terms; ``y`` is ignored."""
        check_integer("degree", self.degree, least=0)
        check_integer("max_interaction", self.max_interaction, least=1)
        d = validate_data(self, X, dtype=np.float64).shape[1]
        self.powers_ = Legendre.complete(d, self.degree, self.max_interaction).powers
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the terms, of shape (n_samples, n_terms)."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        for step in reversed(self._undone):
            X = step._fixed.inverse(X)
        return self._fixed(X)

    @property
    def _fixed(self) -> Legendre:
        return Legendre(self.powers_, self.degree, self.max_interaction)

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
        orders = SMOOTHNESSES if self.smoothness == "auto" else (float(self.smoothness),)
        with own_threads():
            basis = fit_basis(
                data,
                np.asarray(targets, dtype=float).reshape(len(data), -1),
                size=None if self.n_components == "auto" else int(self.n_components),
                smoothnesses=orders,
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

    def _adopt(self, basis: RadialBasis) -> Self:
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


class InducingFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Nyström's features of a given kernel: ridge regression on them is its Gaussian process.

    On many runs, :class:`~sklearn_csgp.CompactGPRegressor` puts an :class:`~.kernels.Anova` kernel
    into its mean this way. Rows become centres by pivoted Cholesky, so each is the one that the
    earlier ones say least about.

    Parameters
    ----------
    kernel : Kernel or None, default=None
        One of the built-in kernels. None takes ``Matern(2.5)``.
    ranges : array-like of shape (n_features,) or float, default=1.0
    n_components : int, default=250
        The most features. There are fewer if those already give the kernel to rounding.

    Attributes
    ----------
    centres_ : ndarray of shape (n_centres, n_features)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if ``X`` had column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp.features import InducingFeatures
    >>> from sklearn_csgp.kernels import Matern
    >>> terms = InducingFeatures(Matern(0.5)).fit_transform([[0.0], [1.0]])
    >>> (terms @ terms.T).round(3)
    array([[1.   , 0.368],
           [0.368, 1.   ]])
    """

    def __init__(
        self, kernel: Kernel | None = None, ranges: ArrayLike = 1.0, n_components: int = 250
    ) -> None:
        self.kernel = kernel
        self.ranges = ranges
        self.n_components = n_components

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Choose the centres among up to 2,500 evenly spaced rows; ``y`` is ignored."""
        check_integer("n_components", self.n_components, least=1)
        data, kernel = validate_data(self, X, dtype=np.float64), self._kernel
        if not (isinstance(kernel, Kernel) and has_fast_matrix(kernel)):
            raise ValueError(f"kernel must be a built-in one, such as Matern(); got {kernel!r}.")
        kernel._check()
        ranges = np.full(data.shape[1], self.ranges) if np.isscalar(self.ranges) else self.ranges
        self._ranges = check_ranges(ranges, data.shape[1])
        rows = evenly_thinned(data, _MOST_CANDIDATES)
        with own_threads():
            points = rows / self._ranges
            lower, order, rank, _ = dpstrf(
                kernel_matrix(kernel, points, points).values, _LEAST_PIVOT, lower=True
            )
            self._n_features_out = size = min(int(rank), int(self.n_components))
            self.centres_ = rows[order[:size] - 1]
            self._mixing = dense.inverse_triangle(lower[:size, :size].T)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the features, of shape (n_samples, n_centres)."""
        check_is_fitted(self)
        return self._apply(validate_data(self, X, dtype=np.float64, reset=False))

    def _apply(self, X: Floats) -> Floats:
        what = f"A basis of {len(self.centres_):,} inducing features on {len(X):,} rows"
        require_memory(FLOAT_BYTES * len(X) * len(self.centres_), what, "Lower n_components.")
        with own_threads():
            out = kernel_matrix(self._kernel, X / self._ranges, self.centres_ / self._ranges).values
            dense.multiply(out, self._mixing)
        return out

    @property
    def _kernel(self) -> Kernel:
        return Matern() if self.kernel is None else self.kernel
