"""Transformers for the inputs and for the regression terms of the mean."""

from itertools import combinations
from math import comb
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._basis.radial import SMOOTHNESSES, expand, fit_basis
from ._utils.memory import require_memory
from ._utils.threads import chunks, own_threads
from ._utils.typing import Floats
from ._utils.validation import check_choice, check_integer, generator, input_names

__all__ = ["InputScaler", "KernelFeatures", "LegendreFeatures"]

_FARTHEST = 1e6  # scaled inputs are clipped here, so that no power of them overflows


class InputScaler(TransformerMixin, BaseEstimator):
    """Map the training inputs onto [0, 1], optionally along their principal axes.

    Parameters
    ----------
    whiten : bool, default=False
        Rotate the standardised inputs to their principal components, largest first,
        before scaling. Components without variance become constant.

    Attributes
    ----------
    origin_ : ndarray of shape (n_features,)
    matrix_ : ndarray of shape (n_features, n_features)
    offset_ : ndarray of shape (n_features,)
        The output is ``(X - origin_) @ matrix_ + offset_``.
    """

    def __init__(self, whiten: bool = False) -> None:
        self.whiten = whiten

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Measure the inputs; ``y`` is ignored."""
        data = validate_data(self, X, dtype=np.float64)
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
        data = validate_data(self, X, dtype=np.float64, reset=False)
        return np.clip((data - self.origin_) @ self.matrix_ + self.offset_, -_FARTHEST, _FARTHEST)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the input names, or ``pc0``, ``pc1``, ... after whitening."""
        names = input_names(self, input_features)
        return np.array([f"pc{k}" for k in range(len(names))], object) if self.whiten else names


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

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import LegendreFeatures
    >>> LegendreFeatures(degree=4, max_interaction=2).fit_transform(np.eye(4)).shape
    (4, 53)
    """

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
        data = validate_data(self, X, dtype=np.float64, reset=False)
        self._require_memory(len(data), len(self.powers_))
        degree = int(self.powers_.max())
        norms = np.sqrt(2 * np.arange(degree + 1) + 1)
        limit = 10 ** (60 / max(degree, 1))  # keeps the terms and their squares finite
        out = np.ones((len(data), len(self.powers_)))
        for rows in chunks(len(data), 2**18 // len(self.powers_)):
            table = legvander(np.clip(2 * data[rows] - 1, -limit, limit), degree) * norms
            for k, powers in enumerate(self.powers_.T):
                out[rows] *= table[:, k, powers]
        return out

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return names such as ``1``, ``P2(x0)`` and ``P1(x0) P1(x1)``."""
        names = input_names(self, input_features)
        terms = (
            " ".join(f"P{p}({name})" for p, name in zip(row, names, strict=True) if p)
            for row in self.powers_
        )
        return np.array([term or "1" for term in terms], dtype=object)

    def _require_memory(self, n_rows: int, n_terms: int) -> None:
        require_memory(
            8.0 * n_rows * n_terms,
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
        self.metric_, self.centres_ = basis.metric, basis.centres
        self.smoothness_, self._mixing = basis.smoothness, basis.mixing
        with np.errstate(divide="ignore"):
            self.length_scales_ = 1 / np.linalg.norm(self.metric_, axis=1)
        self._n_features_out = len(self.centres_)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Return the features, of shape (n_samples, n_components)."""
        check_is_fitted(self)
        data = validate_data(self, X, dtype=np.float64, reset=False)
        with own_threads():
            return expand(data, self.centres_, self.metric_, self.smoothness_, self._mixing)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
