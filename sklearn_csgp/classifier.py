"""`CompactGPClassifier`: it checks labels and arguments, and leaves the fit to `_fit`."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from ._data.arguments import generator
from ._data.classes import indicators, read_classes
from ._data.observations import Observations
from ._data.reading import require_known_levels
from ._data.schema import Column
from ._emulator import training
from ._emulator.attributes import fitted_attributes
from ._emulator.batches import Workers
from ._emulator.discrete import Classes
from ._emulator.evaluator import Evaluator
from ._emulator.unknown import pointwise
from ._estimator import EmulatorEstimator
from ._fit.table import fit_emulator, update_emulator
from ._runtime.lazy import collected, is_lazy
from ._runtime.progress import compilation_bar
from ._runtime.remarks import remarking
from ._typing import Floats
from .kernels import Kernel
from .regressor import CompactGPRegressor

__all__ = ["CompactGPClassifier"]

# The regressor's fitted attributes that a classifier has too.
_ATTRIBUTES = (
    *("pipeline_", "kernel_", "degree_", "basis_", "solver_", "warp_", "ranges_", "posterior_"),
    *("selection_", "diagnostics_", "is_categorical_", "categories_"),
)


class CompactGPClassifier(ClassifierMixin, EmulatorEstimator):
    """Gaussian-process classification, for outcomes such as pass or fail.

    The log odds of a class are a Gaussian process, which is chosen and fitted as that of
    :class:`CompactGPRegressor` is. Of three classes or more, each has its own process against the
    rest, and the probabilities are scaled to sum to 1. It takes the same tables, with categories
    and missing inputs.

    Parameters
    ----------
    kernel, C, density, range_prior, ranges
        The covariance and its prior, as in :class:`CompactGPRegressor`.
    degree, max_interaction, basis, coef_prior
        The mean of the log odds, as in the regressor.
    whiten, warp, categorical_features
        How the inputs are read and mapped, as in the regressor.
    inference, n_draws, n_warmup, n_chains, solver, n_neighbors, n_jobs, random_state, verbose
        The computation, as in the regressor.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in sorted order.
    pipeline_ : Pipeline
        As in :class:`CompactGPRegressor`, like the attributes down to ``diagnostics_``. With three
        classes or more, they describe the first.
    kernel_ : Kernel
        The correlation function.
    degree_ : int
        The degree of the mean.
    basis_ : "legendre" or transformer
        The kind of the mean's terms.
    solver_ : str
        The solver that was used.
    warp_ : bool
        Whether the inputs were warped.
    ranges_ : ndarray
        The range along each input.
    posterior_ : dict
        The draws of the parameters.
    selection_ : Bunch
        The evidence for each choice.
    diagnostics_ : Bunch
        How far to trust the chains.
    feature_importances_ : ndarray of shape (n_features,)
        Each input's total effect on the log odds, as a share of the sum over all.
    training_ : Bunch
        ``X`` and ``y`` of all the rows so far. A category is its label's place in ``categories_``.
    is_categorical_ : ndarray of bool
        True for each input that is a category.
    categories_ : list
        Each input's labels, as in :class:`CompactGPRegressor`.
    n_features_in_ : int
        The number of inputs.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the inputs, if ``X`` had them.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPClassifier
    >>> X = np.random.default_rng(0).random((80, 2))
    >>> y = np.where(X[:, 0] + X[:, 1] ** 2 > 1, "fail", "pass")
    >>> model = CompactGPClassifier(random_state=0).fit(X, y)
    >>> model.predict([[0.1, 0.1], [0.9, 0.9]]).tolist()
    ['pass', 'fail']
    """

    classes_: np.ndarray

    def __init__(
        self,
        kernel: Kernel | str = "auto",
        *,
        C: float | str = "auto",
        density: float | str = "auto",
        range_prior: str = "simplex",
        degree: int | str = "auto",
        max_interaction: int | str = "auto",
        basis: Any = "auto",
        coef_prior: str = "auto",
        whiten: bool | str = "auto",
        inference: str = "mcmc",
        ranges: ArrayLike | None = None,
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 1,
        solver: str = "auto",
        n_neighbors: int | str = "auto",
        warp: bool | str = "auto",
        categorical_features: Any = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.density = density
        self.range_prior = range_prior
        self.degree = degree
        self.max_interaction = max_interaction
        self.basis = basis
        self.coef_prior = coef_prior
        self.whiten = whiten
        self.inference = inference
        self.ranges = ranges
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.solver = solver
        self.n_neighbors = n_neighbors
        self.warp = warp
        self.categorical_features = categorical_features
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @remarking
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the classifier. A fit that fails or is interrupted changes nothing.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
            Labels of two classes or more: text, booleans or whole numbers.

        Returns
        -------
        self
        """
        return self._all_or_nothing(lambda: self._fit(*collected(X, y)))

    @remarking
    def update(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Add runs, and keep the kernel and its parameters. An update that fails changes nothing.

        Call :meth:`fit` again once the runs have about doubled, or for a new class.

        Parameters
        ----------
        X : array-like of shape (n_new, n_features)
        y : array-like of shape (n_new,)

        Returns
        -------
        self
        """
        check_is_fitted(self)
        return self._all_or_nothing(lambda: self._update(*collected(X, y)))

    @property
    def training_(self) -> Bunch:
        """The rows that were given to :meth:`fit` and then to :meth:`update`."""
        table = self._evaluator.emulator.table
        places = table.y[:, 0].astype(int) if table.y.shape[1] == 1 else table.y.argmax(axis=1)
        return Bunch(X=table.X.copy(), y=self.classes_[places])

    @remarking
    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class, averaged over the posterior of the log odds.

        Parameters
        ----------
        X : array-like of shape (m, n_features)

        Returns
        -------
        ndarray of shape (m, n_classes)
            In the order of ``classes_``.
        """
        if is_lazy(X):
            check_is_fitted(self)
            return self._lazily(
                "predict_proba", X, np.zeros((1, 1, len(self.classes_))), map(str, self.classes_)
            )
        inputs, options = self._read(X), {"workers": Workers(self.n_jobs, self.verbose)}
        return _normalised(pointwise(self._fitted, "probabilities", options, inputs, 0))

    @remarking
    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the most probable class.

        Parameters
        ----------
        X : array-like of shape (m, n_features)

        Returns
        -------
        ndarray of shape (m,)
        """
        if is_lazy(X):
            check_is_fitted(self)
            return self._lazily("predict", X, self.classes_[None, :1], ["class"])
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(axis=1)]

    def loo_predict_proba(self) -> Floats:
        """Return the probabilities at each training row from the others, without refitting.

        The kernel and its parameters stay as they are, so on few runs they are a little optimistic.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        parameters = training.given_parameters(self._evaluator, None, None)
        chances = training.leave_out(self._fitted, parameters, sites=False)[0]
        return _normalised(np.stack([1 - chances, chances], axis=1))

    def _fit(self, X: Any, y: Any) -> Evaluator:
        given = {name: getattr(self, name) for name in CompactGPClassifier().get_params()}
        recipe, schema, inputs = self._start_fit(X, CompactGPRegressor().get_params() | given)
        labels = read_classes(self, y, len(inputs))
        if len(classes := np.unique(labels)) < 2:
            raise ValueError(
                f"y has only one class, {classes.tolist()[0]!r}, in {len(labels)} sample(s). A "
                "classifier needs runs of two or more."
            )
        rows = _rows(inputs, labels, classes)
        schema = replace(schema, outputs=[Column(k) for k in range(rows.y.shape[1])])
        recipe = replace(recipe, settings=recipe.settings.for_classes())
        link, rng = Classes(classes.tolist(), classes.dtype.str), generator(self.random_state)
        with compilation_bar(recipe.settings.verbose):
            return fit_emulator(schema, rows, None, recipe, rng, link)

    def _update(self, X: Any, y: Any) -> Evaluator:
        old, schema = self._fitted, self._fitted.emulator.schema
        require_known_levels(schema, inputs := schema.read(self, X))
        rows = _rows(inputs, read_classes(self, y, len(inputs)), self.classes_)
        return update_emulator(old, rows, None, self._update_options(old, is_nugget_given=True))

    def _describe(self, evaluator: Evaluator) -> dict[str, Any]:
        link, found = evaluator.emulator.link, fitted_attributes(evaluator.emulator)
        assert isinstance(link, Classes)
        return {name: found[name] for name in _ATTRIBUTES} | {
            "classes_": np.array(link.labels, link.dtype)
        }


def _rows(X: Floats, labels: np.ndarray, classes: np.ndarray) -> Observations:
    return Observations.of_single_rows(
        X, indicators(labels, classes), row_numbers=np.arange(len(X))
    )


def _normalised(both: Floats) -> Floats:
    """Class probabilities that sum to 1, from each output's 1 - p and p (point, 2, output)."""
    chances = both[:, :, 0] if both.shape[2] == 1 else both[:, 1]
    chances = np.maximum(chances, np.finfo(float).tiny)
    return chances / chances.sum(axis=1, keepdims=True)
