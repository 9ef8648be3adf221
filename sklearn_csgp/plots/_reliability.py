"""The display of a classifier's probabilities."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binomtest
from sklearn.utils import Bunch

from .._data.arguments import check_integer
from .._data.labels import listed
from .._data.validation import as_floats
from .._typing import Floats
from ._base import Display

_MOST_BINS, _ROWS_IN_A_BIN = 10, 20


@dataclass(eq=False)
class ReliabilityDisplay(Display):
    """How often a class occurred, against the probability that was given to it.

    The rows are sorted by that probability into bins of about one size. Good probabilities lie on
    the diagonal, within the bars, which are Wilson's 95% intervals for each bin's share.

    Parameters
    ----------
    y_true : ndarray of shape (n_samples,)
    probabilities : ndarray of shape (n_samples, n_classes)
    classes : ndarray of shape (n_classes,)
    n_bins : int or None, default=None
        None takes up to 10, of at least 20 rows each.

    Attributes
    ----------
    bins_ : list of Bunch
        For each class, or for the second of two: its ``label``, and for each bin the mean
        ``predicted`` probability, the ``observed`` share, and its ends ``low`` and ``high``.
    """

    y_true: np.ndarray
    probabilities: Floats
    classes: np.ndarray
    n_bins: int | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        n_bins: int | None = None,
        axes: Any = None,
    ) -> Self:
        """Predict held-out rows.

        Parameters
        ----------
        estimator : classifier, or a pipeline or search that ends in one
        n_bins : int or None, default=None
        """
        found = estimator.predict_proba(X)
        return cls.from_predictions(y, found, classes=estimator.classes_, n_bins=n_bins, axes=axes)

    @classmethod
    def from_predictions(
        cls,
        y: ArrayLike,
        probabilities: ArrayLike,
        *,
        classes: ArrayLike | None = None,
        n_bins: int | None = None,
        axes: Any = None,
    ) -> Self:
        """Draw probabilities already found, such as those of ``loo_predict_proba``.

        Parameters
        ----------
        probabilities : array-like of shape (n_samples, n_classes)
        classes : array-like of shape (n_classes,), optional
            The label of each column. By default, those of ``y`` in sorted order.
        n_bins : int or None, default=None
        """
        labels, chances = np.ravel(np.asarray(y)), as_floats(probabilities, "probabilities")
        known = np.unique(labels) if classes is None else np.asarray(classes)
        if chances.shape != (len(labels), len(known)):
            raise ValueError(
                f"probabilities must have a row for each of the {len(labels)} labels and a column "
                f"for each of the {len(known)} classes; got the shape {chances.shape}. If y lacks "
                "some class, give classes."
            )
        if others := sorted(set(labels.tolist()) - set(known.tolist()), key=str):
            raise ValueError(
                f"y has {listed(others)}, which is not among the classes {listed(known.tolist())}."
            )
        n_bins = None if n_bins is None else check_integer("n_bins", n_bins, least=1)
        return cls(labels, chances, known, n_bins).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes, or on a new figure."""
        (ax,) = self._panels(1, axes, size=(4.4, 4.2))
        ax.plot([0, 1], [0, 1], color="black", linewidth=0.8)
        count = len(self.classes)
        self.bins_ = [self._binned(k) for k in ([1] if count == 2 else range(count))]
        for own in self.bins_:
            bars = np.abs([own.low - own.observed, own.high - own.observed])
            ax.errorbar(own.predicted, own.observed, bars, fmt="o-", label=str(own.label))
        ax.set(xlabel="predicted probability", ylabel="observed share")
        ax.legend()
        return self

    def _binned(self, column: int) -> Bunch:
        """Rows with the same probability share a bin, so that their order does not matter."""
        chances, label = self.probabilities[:, column], self.classes.tolist()[column]
        count = self.n_bins or int(np.clip(len(chances) // _ROWS_IN_A_BIN, 1, _MOST_BINS))
        edges = np.quantile(chances, np.arange(1, count) / count)
        bins = np.unique(np.searchsorted(edges, chances), return_inverse=True)[1]
        sizes, hits = np.bincount(bins), np.bincount(bins, self.y_true == label).astype(int)
        tests = map(binomtest, hits, sizes)
        low, high = np.transpose([test.proportion_ci(method="wilson") for test in tests])
        predicted = np.bincount(bins, chances) / sizes
        return Bunch(label=label, predicted=predicted, observed=hits / sizes, low=low, high=high)
