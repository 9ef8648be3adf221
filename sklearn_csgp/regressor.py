"""`CompactGPRegressor`: it checks data and arguments, and delegates to `_fit` and `_emulator`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from ._data.arguments import check_choice, check_coverage, check_integer, generator, is_auto
from ._data.names import Names
from ._data.reading import read_outputs, read_rows, require_known_levels
from ._data.schema import Schema
from ._data.validation import as_floats, input_names
from ._emulator import training
from ._emulator.attributes import training_rows
from ._emulator.batches import Workers
from ._emulator.evaluator import Evaluator
from ._emulator.frozen import Emulator
from ._emulator.functions import Functions
from ._emulator.unknown import OverUnknownInputs, pointwise
from ._estimator import EmulatorEstimator, checked_recipe
from ._fit.provisional import is_outgrown
from ._fit.recipes import Recipe
from ._fit.table import fit_emulator, update_emulator
from ._runtime.cluster import using_cluster
from ._runtime.lazy import collected, computed, is_lazy
from ._runtime.progress import compilation_bar
from ._runtime.remarks import held_back, remark, remarking
from ._typing import Floats
from .kernels import Kernel

__all__ = ["CompactGPRegressor"]

_LIKELY_TO_FAIL = 0.5  # a prediction warns where a run's chance of failing is higher than this


class CompactGPRegressor(RegressorMixin, EmulatorEstimator):
    """Gaussian-process regression for large data, exact or by nearest neighbours.

    Giving ``C``, ``density``, ``ranges``, a plain product kernel or an exact solver asks for the
    exact model of Kaufman et al. (2011): regression terms carry the large scale, and a
    kernel that vanishes beyond its ranges carries the rest in a sparse matrix. Otherwise
    the inputs may be warped and mixed, and beyond 1,000 rows the likelihood is
    Vecchia's approximation. Each "auto" is chosen from the training data, and an
    attribute reports the choice. Any other value is obeyed.

    Parameters
    ----------
    kernel : Kernel or "auto", default="auto"
        The correlation function. "auto" chooses its smoothness, and whether it is radial or
        :class:`~sklearn_csgp.kernels.Anova`.
    C : float or "auto", default="auto"
        A number gives the paper's prior, uniform on ``sum(ranges) <= C``, with each input
        scaled to [0, 1]. "auto" bounds a weighted sum instead, to keep within ``density``.
    density : float or "auto", default="auto"
        With ``C="auto"``, the largest share of off-diagonal entries that may be non-zero.
        "auto" budgets by predicted arithmetic and memory, and leaves small problems dense.
    range_prior : {"simplex", "cube"}, default="simplex"
        "cube" bounds each range by ``C`` (the paper's B), not their sum.
    degree : int or "auto", default="auto"
        The total degree of the Legendre terms. "auto" uses held-out least squares, and
        no power too high for an input's grid values. With a transformer as ``basis`` it is 0.
    max_interaction : int or "auto", default="auto"
        The most inputs in one Legendre term.
    basis : "auto", "legendre" or a transformer, default="auto"
        Terms to add to the Legendre ones. A transformer is cloned and fitted to the scaled
        inputs. "auto" may add :class:`KernelFeatures` from 1,000 rows upwards.
    coef_prior : {"auto", "flat", "shrinkage"}, default="auto"
        "shrinkage", which "auto" takes, gives each degree and the added basis a prior
        variance of its own, so that many terms are safe. "flat" is the paper's.
    whiten : bool or "auto", default="auto"
        Rotate the inputs to their principal components before scaling them. The ranges
        then refer to the components. "auto" never whitens when ``ranges`` is given.
        False also rules out a learned oblique metric.
    nugget : float or "auto", default="auto"
        The noise variance as a multiple of the process variance. "auto" infers it, and 0
        interpolates.
    inference : {"mcmc", "adaptive_metropolis", "map", "fixed"}, default="mcmc"
        "mcmc" and the paper's slower "adaptive_metropolis" sample the same posterior.
        "map" maximises the restricted likelihood under the same bound. "fixed" takes
        ``ranges`` as they are, whatever ``C`` and ``density``.
    ranges : array-like of shape (n_features,), float or None, default=None
        Starting values, shrunk if they pass the bound; or the fixed values. Do not pass another
        fit's ``ranges_``, which refer to that fit's maps of the inputs: use :meth:`update`.
    n_draws : int or "auto", default="auto"
        Draws in each chain after warm-up. "auto" stops once the Monte Carlo error of the
        predictions is below 5% of their std: 10% in a long chain, and 15% if it samples a warp,
        a metric or ``Anova`` weights. Within a limit on its work, it also waits for the
        parameters to converge; ``diagnostics_`` says whether they did.
    n_warmup : int or "auto", default="auto"
        For "mcmc", the likelihoods that train the proposals of all chains; for
        "adaptive_metropolis", the steps discarded from each.
    n_chains : int, default=1
        The number of chains. With several, "auto" also aims at converged ranges.
    solver : {"auto", "builtin", "cholmod", "dense", "vecchia"}, default="auto"
        "vecchia" approximates: it conditions each row on its nearest earlier ones. The
        others factorise the whole matrix, and are exact.
    n_neighbors : int or "auto", default="auto"
        How many distinct inputs "vecchia" conditions on in ``fit``; "auto" takes 30.
        Prediction uses more. A number asks for that solver.
    warp : bool or "auto", default="auto"
        Learn a smooth, increasing map of each input. "auto" keeps the maps only if they
        gain more than fitting noise would. False also rules out the logarithm of an input
        that spans decades.
    heteroscedastic : bool or "auto", default="auto"
        Let the function's error variance and the noise's vary over the inputs. "auto" does
        so if that predicts the errors at held-out rows better.
    likelihood : {"gaussian", "poisson", "negative_binomial"}, default="gaussian"
        The last two are for counts, and model the logarithm of the expected count. The negative
        binomial learns how much more than Poisson's they vary; with ``heteroscedastic``, also
        where.
    target_transform : {None, "log", "log1p", "logit", "auto"}, default=None
        Model the logarithm of positive outputs, that of 1 + y for outputs from 0 up, or the log
        odds of outputs from 0 to 1. Predictions stay in the units of ``y``, and within those
        bounds. "auto" takes "log" if all of ``y`` is positive and it predicts better.
    categorical_features : "auto", None or array-like of str, int or bool, default="auto"
        The inputs that are categories: names, positions or a mask. "auto" takes text, booleans and
        a data frame's categorical columns. Each has one range, and an ordered one keeps its order.
        scikit-learn's "from_dtype" is accepted too.
    robust : bool or "auto", default="auto"
        Give no weight to wild values and slopes, or to a code that marks failed runs, and warn.
        "auto" does so only if some are beyond doubt; True also takes those that might be the tail
        of the noise.
    n_jobs : int or None, default=None
        joblib workers for chains, proposals and prediction. One worker already uses all
        the threads that BLAS is allowed. On Dask, they share each likelihood of "vecchia".
    random_state : int, RandomState, Generator or None, default=None
        Controls the subsamples and the chains.
    verbose : int, default=0
        Show progress bars if positive.

    Attributes
    ----------
    pipeline_ : Pipeline
        The steps ``"scale"``, any ``"warp"`` and ``"metric"``, and the mean's ``"features"``. It
        takes a category as an indicator for each level, in sorted order, and one for new levels.
        After a sampled warp, the features undo both maps, unless a ``basis`` was given.
    kernel_ : Kernel
        The correlation function that was given or chosen.
    C_ : float
        The bound on the ranges.
    range_weights_ : ndarray of shape (n_features,)
        The prior requires ``ranges @ range_weights_ <= C_``. All 1 if ``C`` is given.
    density_ : float
        The density allowed or, if ``C`` or fixed ranges decide it, the density reached.
    degree_ : int
        The total degree of the Legendre terms.
    max_interaction_ : int
        The most inputs in one Legendre term.
    basis_ : "legendre" or transformer
        The fitted transformer whose terms were added, if there is one.
    coef_prior_ : {"flat", "shrinkage"}
        The prior of the coefficients.
    solver_ : str
        The solver that was used. ``selection_.solver`` says why.
    coef_variances_ : ndarray
        Under shrinkage, the prior variance for each degree from 1 and then for the added
        basis, as multiples of the process variance.
    whiten_ : bool
        Whether the inputs were rotated to their principal components.
    warp_ : bool
        Whether the inputs were warped.
    heteroscedastic_ : bool
        Whether the variances vary over the inputs.
    target_transform_ : None, "log", "log1p" or "logit"
        The transform of ``y`` that was fitted.
    active_inputs_ : ndarray of bool, of shape (n_features,)
        False for an input that showed no effect on any output, and was screened out. Predictions
        ignore it, and its range is the longest that there can be.
    feature_importances_ : ndarray of shape (n_features,)
        Each input's total effect on the predictive mean, as a share of the sum over all.
    is_categorical_ : ndarray of bool, of shape (n_features,)
        True for each input that was taken as a category.
    categories_ : list of length n_features
        The labels of each category, sorted or in their declared order, and None for other inputs.
    outliers_ : ndarray of int
        The rows in which some value was left out as wild.
    n_neighbors_ : int or None
        The neighbours of each row in the likelihood. None with an exact solver.
    ranges_ : ndarray of shape (n_features,)
        The posterior mean or the point estimate, in spans of each input after the maps.
        To reuse them with more runs, call :meth:`update`.
    nugget_ : float
        The noise variance, as a multiple of the process variance. Unless it was given, it is the
        posterior mean or the point estimate.
    n_draws_ : int
        The draws in each chain.
    n_warmup_ : int or None
        The warm-up that was done, in the units of ``n_warmup``; 0 for a point estimate. None if a
        saved file does not hold it.
    posterior_ : dict
        ``"ranges"`` of shape (chain, draw, input) and ``"nugget"`` of shape (chain, draw);
        with known noise also the process ``"variance"``. A point estimate is one draw.
        Any ``"anova"`` weights, and on up to 500 runs any ``"warp"`` and ``"metric"``, have the
        shape (chain, draw, parameter).
    selection_ : Bunch
        The evidence for each choice: ``whitening``, ``maps``, ``degree_study``, ``kernels``,
        ``heteroscedastic``, each candidate's score in ``contest`` and its cross-validated CRPS
        in ``held_out``, and in ``solver`` the reason for it.
    diagnostics_ : Bunch
        ``ess``, ``r_hat``, ``acceptance_rate``, ``n_factorizations`` and the others that
        the guide describes.
    output_groups_ : ndarray of shape (n_outputs,)
        The group of each output. The attributes above describe output group 0, the largest.
    estimators_ : list of CompactGPRegressor
        The fit to each output group, or just this estimator if there is one group. Runs that are
        added to one of these reach the whole estimator when that is next updated or saved.
    output_names_ : ndarray of shape (n_outputs,)
        The labels of the columns of ``y``, as text, or "y0", "y1", ... Whatever has a labelled
        value for each output is matched to these.
    fidelities_ : Bunch
        ``levels`` has the fidelities in rising order, and ``coefficients`` the autoregressive
        coefficient from each to the next, of shape (n_levels - 1, n_outputs). ``estimators`` has
        one for each fidelity, which predicts that one by default.
    training_ : Bunch
        ``X``, ``y``, ``noise_variance`` and ``fidelity`` of all the rows so far, and ``n_slopes``.
        ``failed`` marks the runs that failed.
        In ``X``, a category is its label's place in ``categories_``. How they were read:
        ``one_hot`` lists the sets of columns that were taken for one category, ``is_ordered`` marks
        the ordered ones, ``fills`` has the value that stands in for each missing input,
        ``scaled_by`` names any category whose levels have their own scale, and ``donors`` maps each
        output that borrows to its donor.
    n_features_in_ : int
        The number of inputs.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> X = np.random.default_rng(0).random((100, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1]
    >>> model = CompactGPRegressor(random_state=0).fit(X, y)
    >>> mean, std = model.predict([[0.5, 0.5]], return_std=True)
    >>> mean.round(2), bool(std[0] < 0.01)
    (array([0.64]), True)
    """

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
        nugget: float | str = "auto",
        inference: str = "mcmc",
        ranges: ArrayLike | None = None,
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 1,
        solver: str = "auto",
        n_neighbors: int | str = "auto",
        warp: bool | str = "auto",
        heteroscedastic: bool | str = "auto",
        likelihood: str = "gaussian",
        target_transform: str | None = None,
        categorical_features: Any = "auto",
        robust: bool | str = "auto",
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
        self.nugget = nugget
        self.inference = inference
        self.ranges = ranges
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.solver = solver
        self.n_neighbors = n_neighbors
        self.warp = warp
        self.heteroscedastic = heteroscedastic
        self.likelihood = likelihood
        self.target_transform = target_transform
        self.categorical_features = categorical_features
        self.robust = robust
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @remarking
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        gradient: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> Self:
        """Fit the emulator. A fit that fails or is interrupted changes nothing.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            NaN marks a reading that was lost, or an input that some designs do not have. Dask
            collections are gathered, if they fit in memory.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Outputs that are alike share the ranges, the nugget and one factorisation. NaN marks
            a value that is missing, and a row of nothing else a run that failed.
        noise_variance : array-like, float or None, default=None
            The known variance of the noise, in the squared units of ``y``: one number, one for
            each row, one for each entry of ``y``, or shape (1, n_outputs) for each output.
            The nugget adds to it: pass ``nugget=0`` if it is all the noise there is.
        gradient : array-like or None, default=None
            The slopes of ``y`` in the units of ``X``, shaped as :meth:`predict_gradient` returns
            them, with NaN where they are not known.
        fidelity : array-like of shape (n_samples,) or None, default=None
            The version of the simulator that made each row. Predictions are for the highest
            fidelity, and the fitted attributes describe what that adds to the one below.

        Returns
        -------
        self
        """
        given = collected(X, y, noise_variance, gradient, fidelity)
        return self._all_or_nothing(lambda: self._fit(*given))

    @remarking
    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        gradient: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> Self:
        """Add runs, and keep what was learned. An update that fails changes nothing.

        The pipeline, the kernel, the draws and the shape of the variances stay as they are. The
        coefficients, the process variance and the draws' weights follow all the rows, which may
        lie outside the old ones. Call :meth:`fit` again once the runs have about doubled.

        A sampled, automatic fit on fewer than ten runs an input is only provisional. It is fitted
        anew once the runs have grown by half, if they leave weight on just one of its draws.

        Parameters
        ----------
        X : array-like of shape (n_new, n_features)
        y : array-like of shape (n_new,) or (n_new, n_outputs)
        noise_variance : array-like, float or None, default=None
            As in :meth:`fit`. It is needed if, and only if, it was given there.
        gradient : array-like or None, default=None
            As in :meth:`fit`.
        fidelity : array-like of shape (n_new,), float or None, default=None
            Among the fidelities given to :meth:`fit`. It is needed if there were several.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        given = collected(X, y, noise_variance, gradient, fidelity)
        return self._all_or_nothing(lambda: self._update(*given))

    def _fit(self, X: Any, y: ArrayLike, *others: Any) -> Evaluator:
        recipe, schema, inputs = self._start_fit(X, self._arguments())
        schema, outputs = read_outputs(self, schema, y, len(inputs))
        if np.isnan(outputs).all():
            raise ValueError(
                "Input y contains NaN. It has nothing else, so there is nothing to fit."
            )
        rows, gradient = read_rows(schema, inputs, outputs, *others)
        with compilation_bar(recipe.settings.verbose):
            return fit_emulator(schema, rows, gradient, recipe, generator(self.random_state))

    def _update(self, X: ArrayLike, y: ArrayLike, *others: Any) -> Evaluator:
        old = self._with_groups()
        schema = old.emulator.schema
        require_known_levels(schema, inputs := schema.read(self, X))
        y = Names.of_outputs(schema.output_names).columns(y, "y")
        given, outputs = read_outputs(self, schema, y, len(inputs))
        if len(given.outputs) != len(schema.outputs):
            raise ValueError(
                f"y has {len(given.outputs)} outputs, but the emulator was fitted to "
                f"{len(schema.outputs)}. Give the same columns as in fit."
            )
        given = replace(given, outputs=schema.outputs)
        options = self._update_options(old, not is_auto(self.nugget))
        with held_back() as remarks:
            found = update_emulator(old, *read_rows(given, inputs, outputs, *others), options)
        if is_outgrown(new := found.emulator) and (recipe := self._recipe_for(schema)).renews:
            rows = replace(new.table, row_numbers=np.arange(len(new.table)))
            return fit_emulator(schema, rows, None, recipe, generator(self.random_state))
        for warning in remarks:
            remark(warning)
        return found

    def _arguments(self) -> dict[str, Any]:
        """The arguments of this class by name, without any that a subclass adds."""
        return {name: getattr(self, name) for name in CompactGPRegressor().get_params()}

    def _recipe_for(self, schema: Schema) -> Recipe:
        recipe = checked_recipe(self._arguments(), schema.input_names)
        return replace(recipe, settings=recipe.settings.with_embedding(schema.embedding))

    def _with_groups(self) -> Evaluator:
        """The evaluator, with any runs that were added to an output group through `estimators_`."""
        emulator = self._evaluator.emulator
        groups = [one._evaluator.emulator for one in self._views.get("groups", [])]
        for k, process in enumerate(emulator.at_level(emulator.top)[: len(groups)]):
            if groups[k].schema.inputs is not emulator.schema.inputs:  # it was fitted anew
                groups[k] = emulator.of_outputs(process.outputs)
        whole = emulator.with_groups(groups)
        return self._evaluator if whole is emulator else Evaluator(whole)

    def _view(self, part: Emulator) -> Self:
        """An estimator like this one, for a part of its emulator."""
        return self._snapshot()._adopt(Evaluator(part))

    @property
    def estimators_(self) -> list[Self]:
        """A fitted estimator for each group of outputs: just this one, if there is one group."""
        emulator = self._evaluator.emulator
        if len(groups := emulator.at_level(emulator.top)) == 1:
            return [self]
        if "groups" not in self._views:
            self._views["groups"] = [self._view(emulator.of_outputs(one.outputs)) for one in groups]
        return self._views["groups"]

    @property
    def fidelities_(self) -> Bunch:
        """The fidelities, their autoregressive coefficients, and an estimator for each."""
        emulator = self._evaluator.emulator
        return Bunch(
            levels=emulator.levels.copy(),
            coefficients=emulator.coefficients.copy(),
            estimators=[*(self._view(emulator.up_to(k)) for k in range(emulator.top)), self],
        )

    @property
    def training_(self) -> Bunch:
        """The rows that were given to :meth:`fit` and then to :meth:`update`."""
        return training_rows(self._evaluator.emulator)

    @remarking
    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
        fidelity: ArrayLike | None = None,
    ) -> Any:
        """Predict, averaging over the posterior.

        For a Dask array or data frame, the mean and the std are of that kind, and lazy. With
        ``return_cov``, or a ``fidelity`` for each row, it is gathered instead.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        return_std, return_cov : bool, default=False
            Also return the standard deviation, or the covariance.
        include_noise : bool, default=True
            Describe a new observation, with its noise, not the function or expected count alone.
        fidelity : float, array-like of shape (m,) or None, default=None
            One of the fidelities given to :meth:`fit`, or one for each row. None takes the highest.

        Returns
        -------
        mean : ndarray of shape (m,) or (m, n_outputs)
        std : ndarray of shape (m,) or (m, n_outputs)
            If ``return_std``.
        cov : ndarray of shape (m, m) or (m, m, n_outputs)
            If ``return_cov``.
        """
        if return_std and return_cov:
            raise ValueError("At most one of return_std and return_cov can be requested.")
        if is_lazy(X) and not return_cov and (fidelity is None or np.isscalar(fidelity)):
            like = self._like_y(
                np.zeros((1 + return_std, 1, len(self._evaluator.emulator.schema.outputs)))
            )
            self._fitted.emulator.places_of(fidelity, 1)  # raises now for an unknown fidelity
            options = {
                "return_std": return_std,
                "include_noise": include_noise,
                "fidelity": fidelity,
            }
            return self._lazily("predict", X, like, self.output_names_, **options)
        inputs = self._read_at(X, fidelity)
        if return_cov:
            mean, covariance = self._evaluator_at(inputs).covariance(
                inputs, self._fitted.emulator.places_of(fidelity, len(inputs)), include_noise
            )
            return self._like_y(mean), self._like_y(covariance)
        if not return_std:
            return self._pointwise("mean", inputs, fidelity)
        both = self._pointwise("moments", inputs, fidelity, noisy=include_noise)
        return np.ascontiguousarray(both[:, 0]), np.ascontiguousarray(both[:, 1])

    @remarking
    def predict_interval(
        self,
        X: ArrayLike,
        coverage: float = 0.95,
        include_noise: bool = True,
        fidelity: ArrayLike | None = None,
    ) -> Floats:
        """Return central intervals of the predictive mixture of Student t distributions.

        Those of a new count have whole numbers as their ends, and include both.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        coverage : float, default=0.95
            The probability inside each interval.
        include_noise : bool, default=True
            As in :meth:`predict`.
        fidelity : float, array-like of shape (m,) or None, default=None
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (m, 2) or (m, 2, n_outputs)
            Lower and upper ends.
        """
        check_coverage(coverage)
        return self._pointwise(
            "interval", self._read_at(X, fidelity), fidelity, coverage=coverage, noisy=include_noise
        )

    @remarking
    def predict_gradient(
        self,
        X: ArrayLike,
        fidelity: ArrayLike | None = None,
        *,
        of: str = "mean",
        include_noise: bool = True,
    ) -> Floats:
        """Return the gradient of the predictive mean or std, in the units of ``y`` and ``X``.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        fidelity : float, array-like of shape (m,) or None, default=None
            As in :meth:`predict`.
        of : {"mean", "std"}, default="mean"
            Which of the two results of :meth:`predict` to differentiate.
        include_noise : bool, default=True
            As in :meth:`predict`, for the std.

        Returns
        -------
        ndarray of shape (m, n_features) or (m, n_features, n_outputs)
            NaN for a category, other than a boolean, and where an input is missing.
        """
        check_choice("of", of, ("mean", "std"))
        schema, inputs = self._evaluator.emulator.schema, self._read_at(X, fidelity)
        slopes = self._pointwise("gradient", inputs, fidelity, of=of, noisy=include_noise)
        if schema.categories or len(schema.embedding.indicators) or np.isnan(inputs).any():
            slopes = slopes[:, schema.embedding.first]
            slopes[:, list(schema.categories)] = np.nan
            slopes[np.isnan(schema.embedding.inverse(inputs))] = np.nan
        return slopes

    @remarking
    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Any = None,
        include_noise: bool = True,
        fidelity: float | None = None,
    ) -> Floats:
        """Draw jointly at all of ``X``, each draw with parameters from the posterior.

        Several outputs are drawn together, with the correlation of :meth:`output_correlation`.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        n_samples : int, default=1
        random_state : int, RandomState, Generator or None, default=None
        include_noise : bool, default=True
            As in :meth:`predict`.
        fidelity : float or None, default=None
            As in :meth:`predict`, but one for all the rows.

        Returns
        -------
        ndarray of shape (m, n_samples) or (m, n_outputs, n_samples)
        """
        n_samples = check_integer("n_samples", n_samples, least=1)
        inputs, rng = self._read_at(X, fidelity), generator(random_state)
        if np.ptp(places := self._evaluator.emulator.places_of(fidelity, len(inputs))):
            raise ValueError("sample_y takes one fidelity for all of X. Call it for each level.")
        evaluator = self._evaluator_at(inputs)
        draws = evaluator.sample(inputs, int(places[0]), n_samples, include_noise, rng)
        return np.moveaxis(self._like_y(draws), 0, -1)

    def sample_functions(
        self, n: int, random_state: Any = None, *, fidelity: float | None = None
    ) -> Callable[..., Floats]:
        """Draw whole functions from the posterior, to evaluate at any points later.

        Their cost is linear in the points, where that of :meth:`sample_y` is cubic. They have
        the mean and the std of ``predict(X, include_noise=False)``, and nearly its correlations.
        A later ``fit`` or ``update`` leaves them as they are.

        Parameters
        ----------
        n : int
        random_state : int, RandomState, Generator or None, default=None
        fidelity : float or None, default=None
            As in :meth:`sample_y`.

        Returns
        -------
        callable
            ``functions(X)`` has the shape (m, n) or (m, n_outputs, n), and evaluates the same
            functions at each call. ``functions(X, include_noise=True)`` adds new noise to them.

        Examples
        --------
        >>> import numpy as np
        >>> from sklearn_csgp import CompactGPRegressor
        >>> X = np.linspace(0, 1, 8)[:, None]
        >>> model = CompactGPRegressor(inference="map").fit(X, np.sin(5 * X[:, 0]))
        >>> functions = model.sample_functions(20, random_state=0)
        >>> functions([[0.1], [0.5], [0.9]]).shape
        (3, 20)
        """
        n, evaluator = check_integer("n", n, least=1), self._evaluator
        place = int(evaluator.emulator.places_of(fidelity, 1)[0])
        functions = Functions(evaluator, place, n, generator(random_state))
        return partial(_evaluate_functions, self._snapshot(), functions, fidelity)

    @remarking
    def predict_failure(self, X: ArrayLike, fidelity: ArrayLike | None = None) -> Floats:
        """Return the probability that a run fails, from a classifier of those that did.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        fidelity : float, array-like of shape (m,) or None, default=None
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (m,)
            All 0 if no run failed.
        """
        return self._chance_of_failure(self._read(X), fidelity)

    def output_correlation(self) -> Floats:
        """Return the correlation between the outputs' errors at one input.

        It is estimated from leave-one-out errors when first needed, at about the cost of
        :meth:`loo_predict`. With a transform or counts, it is that on the scale of the process.

        Returns
        -------
        ndarray of shape (n_outputs, n_outputs)
            Positive definite, also with more outputs than runs.
        """
        return self._evaluator.correlations.overall(self._fitted.emulator.top)

    def fitted_values(self) -> Floats:
        """Return the predictive mean at each row given to :meth:`fit` and then to :meth:`update`.

        With a transform or counts it is the median. Each row is at its own ``fidelity``, and
        values that were missing or wild are predicted too.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
        """
        return self._like_y(
            training.fitted_values(self._evaluator, Workers(self.n_jobs, self.verbose))
        )

    def loo_predict(
        self,
        return_std: bool = False,
        *,
        ranges: ArrayLike | None = None,
        nugget: float | None = None,
        leave_out: str = "row",
    ) -> Any:
        """Predict each training row from the others, without refitting.

        The coefficients and the process variance are estimated without the row. The
        pipeline, the ranges and the nugget stay as they are, so maps or a basis that were
        fitted to ``y`` make the errors optimistic, on few runs several times over. Merged repeats
        are left out together.
        With the "vecchia" solver, a row is predicted from its neighbours, as a new point is.
        A run's slopes leave with it. At a higher ``fidelity``, the cheaper runs all stay.

        Parameters
        ----------
        return_std : bool, default=False
            Also return the standard deviation of the row's observation.
        ranges : array-like of shape (n_features,) or None, default=None
            None takes ``ranges_``: each output group's own, if there are several.
        nugget : float or None, default=None
            None takes ``nugget_``.
        leave_out : {"row", "site"}, default="row"
            "site" also leaves out the row's replicates, and so tests prediction at new inputs.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        std : ndarray of the same shape
            If ``return_std``.
        """
        check_choice("leave_out", leave_out, ("row", "site"))
        ranges = Names.of_inputs(input_names(self)).entries(ranges, "ranges")
        given = training.given_parameters(self._evaluator, ranges, nugget)
        mean, std = map(
            self._like_y, training.leave_out(self._evaluator, given, leave_out == "site")
        )
        return (mean, std) if return_std else mean

    def log_marginal_likelihood(
        self, ranges: ArrayLike | None = None, nugget: float | None = None
    ) -> float:
        """Return the log likelihood with the coefficients and the variance integrated out.

        Parameters
        ----------
        ranges : array-like of shape (n_features,) or None, default=None
            In the units of ``ranges_``, which None takes. They may pass the bound.
        nugget : float or None, default=None
            None takes ``nugget_``.

        Returns
        -------
        float
            Summed over the outputs and any fidelities, without additive constants.
        """
        ranges = Names.of_inputs(input_names(self)).entries(ranges, "ranges")
        given = training.given_parameters(self._evaluator, ranges, nugget)
        with using_cluster(self.n_jobs):
            return training.log_likelihood(self._evaluator, given)

    @remarking
    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> float:
        """Return the coefficient of determination of the predicted means, as any regressor does.

        Each output is scored on the rows where it is not NaN. Each row is predicted
        at its ``fidelity``, if that is given.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        y : array-like of shape (m,) or (m, n_outputs)
        sample_weight : array-like of shape (m,) or None, default=None
        fidelity : float, array-like of shape (m,) or None, default=None
        """
        mean, y = computed(self.predict(X, fidelity=fidelity), y)
        values = as_floats(Names.of_outputs(self.output_names_).columns(y, "y"), "y")
        if values.size != mean.size or len(values) != len(mean) or not np.isnan(values).any():
            return float(r2_score(values, mean, sample_weight=sample_weight))
        values, mean = values.reshape(len(mean), -1), mean.reshape(len(mean), -1)
        weights = np.ones(len(mean)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(own[is_there], predicted[is_there], sample_weight=weights[is_there])
            for own, predicted, is_there in zip(values.T, mean.T, ~np.isnan(values.T), strict=True)
            if is_there.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def _read_at(self, X: ArrayLike, fidelity: Any) -> Floats:
        """The coordinates of X, with a warning where a run of this fidelity would probably fail."""
        inputs, failures = self._read(X), self._fitted.failures
        if failures and self._chance_of_failure(inputs, fidelity).max() > _LIKELY_TO_FAIL:
            remark(
                "X has points at which a run would probably fail. The prediction there only "
                "carries on from the runs that finished, and its error bar does not cover "
                "failure. predict_failure says which points they are."
            )
        return inputs

    def _chance_of_failure(self, inputs: Floats, fidelity: Any) -> Floats:
        places = self._fitted.emulator.places_of(fidelity, len(inputs))
        if (failures := self._fitted.failures) is None:
            return np.zeros(len(inputs))
        if len(failures.emulator.schema.inputs) > self.n_features_in_:
            inputs = np.column_stack([places, inputs])  # the fidelity is its first input
        return pointwise(failures, "mean", {}, inputs, 0)[:, 0]

    def _pointwise(self, name: str, inputs: Floats, fidelity: Any, **options: Any) -> Floats:
        """Call the evaluator's method of this name, with each point at its own fidelity."""
        options["workers"] = Workers(self.n_jobs, self.verbose)
        method = partial(pointwise, self._fitted, name, options)
        return self._like_y(self._fitted.row_by_row(method, inputs, fidelity))

    def _evaluator_at(self, inputs: Floats) -> Evaluator | OverUnknownInputs:
        """The evaluator, wrapped to average over the missing inputs if there are any."""
        return OverUnknownInputs(self._fitted) if np.isnan(inputs).any() else self._fitted

    def _like_y(self, result: Floats) -> Floats:
        """Drop the axis of outputs, if y had none."""
        return result[..., 0] if self._fitted.emulator.schema.is_vector else result

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.likelihood != "gaussian"
        return tags


@remarking
def _evaluate_functions(
    model: CompactGPRegressor,
    functions: Functions,
    fidelity: float | None,
    X: ArrayLike,
    include_noise: bool = False,
) -> Floats:
    values = functions.at(model._read_at(X, fidelity), include_noise, model.verbose)
    return np.moveaxis(model._like_y(values), 0, -1)
