"""The scikit-learn estimator."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from ._fit.arguments import read_for_fit, read_for_update
from ._fit.borrowing import marked, on_borrowed_ranges
from ._fit.emulator import Emulator
from ._fit.groups import Groups
from ._fit.table import WholeFit, fit_table, update_table
from ._fit.updating import Arguments
from ._predict.domain import between_two_levels, unseen_variation
from ._predict.emulation import Emulation
from ._predict.ledger import Ledger
from ._predict.outputs import Outputs, Parameters, make_predictor
from ._predict.predictor import Predictor, Workers
from ._predict.saving import pack, unpack
from ._utils.cluster import using_cluster
from ._utils.encoding import Encoding
from ._utils.progress import compilation_bar
from ._utils.remarks import each_once, remark
from ._utils.threads import own_threads
from ._utils.typing import Floats, Ints
from ._utils.validation import (
    check_choice,
    check_coverage,
    check_integer,
    check_number,
    check_ranges,
    generator,
    input_names,
    is_auto,
    reject_masked,
)
from .kernels import Kernel

__all__ = ["CompactGPRegressor"]


class CompactGPRegressor(RegressorMixin, BaseEstimator):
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
        no power that an input's levels cannot determine. With a transformer as ``basis`` it is 0.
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
    target_transform : {None, "log", "auto"}, default=None
        "log" models the logarithm of positive outputs. Predictions stay in the units of ``y``.
        "auto" takes it if all of ``y`` is positive and it predicts better.
    categorical_features : "auto", None or array-like of str, int or bool, default="auto"
        The inputs that are unordered categories: names, positions or a mask. "auto" takes text,
        booleans and a data frame's categorical columns. Each has one range.
    robust : bool or "auto", default="auto"
        Leave out wild values of ``y``, with a warning. "auto" does so only if some are beyond
        doubt; True also takes those that might be the tail of the noise.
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
        The most inputs in one of them.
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
        Whether they were warped.
    heteroscedastic_ : bool
        Whether the variances vary over the inputs.
    target_transform_ : None or "log"
        Whether the logarithm of ``y`` was fitted.
    is_categorical_ : ndarray of bool, of shape (n_features,)
        True for each input that was taken as a category.
    outliers_ : ndarray of int
        The rows in which some value was left out as wild.
    n_neighbors_ : int or None
        The neighbours of each row in the likelihood. None with an exact solver.
    ranges_ : ndarray of shape (n_features,)
        The posterior mean or the point estimate, in spans of each input after the maps.
        To reuse them with more runs, call :meth:`update`.
    nugget_ : float
        The noise variance, as a multiple of the process variance: given, or as ``ranges_``.
    n_draws_ : int
        The draws in each chain.
    n_warmup_ : int or None
        The warm-up that was done, in the units of ``n_warmup``; 0 for a point estimate. None in a
        file saved before format 5.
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
        The group of each output. The attributes above describe group 0, the largest.
    estimators_ : list of CompactGPRegressor
        The fit to each group. With one group, just this estimator.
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

    pipeline_: Pipeline
    kernel_: Kernel
    solver_: str
    ranges_: Floats
    nugget_: float
    posterior_: dict[str, Floats]
    diagnostics_: Bunch
    output_groups_: Ints
    _is_vector: bool
    _encoding: Encoding
    _ledger: Ledger
    _parts: list[Self]  # the fits to the groups of outputs, if there are several
    _cheaper: list[Self]  # those to the own processes of the lower levels of fidelity
    _columns: Ints | None  # of a part: which of those levels' outputs it has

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
        self.target_transform = target_transform
        self.categorical_features = categorical_features
        self.robust = robust
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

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
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Outputs that are alike share the ranges, the nugget and one factorisation. With
            several outputs, NaN marks a value that is missing.
        noise_variance : array-like, float or None, default=None
            The known variance of the noise, in the squared units of ``y``: one number, one for
            each row, one for each entry of ``y``, or shape (1, n_outputs) for each output.
            The nugget adds to it: pass ``nugget=0`` if it is all the noise there is.
        gradient : array-like or None, default=None
            The slopes of ``y`` in the units of ``X``, shaped as :meth:`predict_gradient` returns
            them, with NaN where they are not known.
        fidelity : array-like of shape (n_samples,) or None, default=None
            The level of the simulator that made each row. Predictions are for the highest, and the
            fitted attributes describe what that adds to the level below.

        Returns
        -------
        self
        """
        return self._all_or_nothing(lambda: self._fit(X, y, noise_variance, gradient, fidelity))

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

        Parameters
        ----------
        X : array-like of shape (n_new, n_features)
        y : array-like of shape (n_new,) or (n_new, n_outputs)
        noise_variance : array-like, float or None, default=None
            As in :meth:`fit`. It is needed if, and only if, it was given there.
        gradient : array-like or None, default=None
            As in :meth:`fit`.
        fidelity : array-like of shape (n_new,), float or None, default=None
            Among the levels of :meth:`fit`. It is needed if there were several.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        return self._all_or_nothing(lambda: self._update(X, y, noise_variance, gradient, fidelity))

    def _all_or_nothing(self, change: Callable[[], list[Warning]]) -> Self:
        """The change may replace attributes, but not alter them. It returns its warnings."""
        before = dict(vars(self))
        try:
            with own_threads(), config_context(transform_output="default"):
                remarks = change()
        except BaseException:
            self.__dict__ = before
            raise
        for warning in {str(one): one for one in remarks}.values():
            warnings.warn(warning, stacklevel=3)
        return self

    def _fit(self, X: ArrayLike, y: ArrayLike, *others: Any) -> list[Warning]:
        table, settings, remarks = read_for_fit(self, X, y, *others)
        with compilation_bar(settings.verbose):
            found = fit_table(table, settings, generator(self.random_state))
        self._encoding, self._is_vector, self._columns = settings.encoding, table.is_vector, None
        return remarks + on_borrowed_ranges(self.ranges, settings.whiten) + self._adopt(found)

    def _update(self, X: ArrayLike, y: ArrayLike, *others: Any) -> list[Warning]:
        if self._columns is not None and self._cheaper:
            raise ValueError("A group shares its cheaper levels. Update the whole estimator.")
        table, remarks = read_for_update(self, self._encoding, X, y, *others)
        count = None if is_auto(self.n_neighbors) else int(self.n_neighbors)
        arguments = Arguments(table.names, not is_auto(self.nugget), count)
        levels = [*(one._groups() for one in self._cheaper), self._groups()]
        ledger = replace(self._ledger, gains=self._emulation.gains)
        return remarks + self._adopt(update_table(WholeFit(levels, ledger, []), table, arguments))

    def _groups(self) -> Groups:
        emulators = [Emulator(one._fitted(), one._predictor, []) for one in self.estimators_]
        return Groups(self.output_groups_, emulators)

    def _adopt(self, found: WholeFit) -> list[Warning]:
        """Describe the highest level, and answer for them all. Return their warnings."""
        self._ledger, self._cheaper, self._columns = found.ledger, [], None
        self._cheaper = [self._relative()._take(groups) for groups in found.levels[:-1]]
        self._take(found.levels[-1])
        emulators = [one for groups in found.levels for one in groups.emulators]
        return found.remarks + [warning for one in emulators for warning in one.remarks]

    def _take(self, groups: Groups) -> Self:
        """Describe the first group, and answer for them all."""
        members = groups.members if len(groups.emulators) > 1 else []
        self._parts = [
            self._relative(columns)._take(Groups(np.zeros(len(columns), int), [emulator]))
            for columns, emulator in members
        ]
        self.__dict__.update(groups.emulators[0].attributes, output_groups_=groups.labels)
        self.is_categorical_, self.outliers_ = self._encoding.is_categorical, self._ledger.outliers
        self._attach(groups.emulators[0].predictor)
        return self

    def _relative(self, columns: Ints | None = None) -> Self:
        """An estimator like this one, for one group or one level of the same table."""
        shared = [name for name in vars(self) if name.endswith("_in_")]
        out = clone(self)
        for name in (*shared, "_encoding", "_ledger", "_cheaper"):
            setattr(out, name, getattr(self, name))
        out._is_vector, out._columns = False, columns
        return out

    def _fitted(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    @property
    def estimators_(self) -> list[Self]:
        """A fitted estimator for each group of outputs: just this one, if there is one group."""
        self._require_fit()
        return self._parts or [self]

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
        fidelity: ArrayLike | None = None,
    ) -> Any:
        """Predict, averaging over the posterior.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        return_std, return_cov : bool, default=False
            Also return the standard deviation, or the covariance.
        include_noise : bool, default=True
            Describe a new observation, with the nugget's noise, not the function alone.
        fidelity : float, array-like of shape (m,) or None, default=None
            One of the levels given to :meth:`fit`, or one for each row. None takes the highest.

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
        inputs, workers = self._check(X), Workers(self.n_jobs, self.verbose)
        if return_cov:
            source = self._emulation.jointly(inputs, fidelity)
            return self._like_y(source.covariance(inputs, include_noise))
        if return_std:
            return self._each(inputs, fidelity, lambda s, X: s.moments(X, include_noise, workers))
        return self._each(inputs, fidelity, lambda source, X: source.mean(X, workers))

    def predict_interval(
        self,
        X: ArrayLike,
        coverage: float = 0.95,
        include_noise: bool = True,
        fidelity: ArrayLike | None = None,
    ) -> Floats:
        """Return central intervals of the predictive mixture of Student t distributions.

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
        inputs, workers = self._check(X), Workers(self.n_jobs, self.verbose)
        return self._each(
            inputs, fidelity, lambda source, X: source.interval(X, coverage, include_noise, workers)
        )

    def predict_gradient(self, X: ArrayLike, fidelity: ArrayLike | None = None) -> Floats:
        """Return the gradient of the predictive mean, in the units of ``y`` and ``X``.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        fidelity : float, array-like of shape (m,) or None, default=None
            As in :meth:`predict`.

        Returns
        -------
        ndarray of shape (m, n_features) or (m, n_features, n_outputs)
            NaN for a category, other than a boolean.
        """
        inputs, workers = self._check(X), Workers(self.n_jobs, self.verbose)
        slopes = self._each(inputs, fidelity, lambda source, X: source.gradient(X, workers))
        slopes = slopes[:, self._encoding.first_columns]
        slopes[:, list(self._encoding.levels)] = np.nan
        return slopes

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
        inputs, rng = self._check(X), generator(random_state)
        source = self._emulation.jointly(inputs, fidelity)
        return np.moveaxis(
            self._like_y(source.sample(inputs, n_samples, include_noise, rng)), 0, -1
        )

    def output_correlation(self) -> Floats:
        """Return the correlation between the outputs' errors at one input.

        It is estimated from leave-one-out errors when first needed, at about the cost of
        :meth:`loo_predict`. With ``target_transform="log"`` it is that of the logarithms.

        Returns
        -------
        ndarray of shape (n_outputs, n_outputs)
            Positive definite, also with more outputs than runs.
        """
        return self._emulation.correlation()

    def fitted_values(self) -> Floats:
        """Return the predictive mean at each row given to :meth:`fit` and then to :meth:`update`.

        With ``target_transform="log"`` it is the median. Each row is at its own ``fidelity``, and
        values that were missing or wild are predicted too.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
        """
        return self._like_y(self._emulation.fitted_values(Workers(self.n_jobs, self.verbose)))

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
            None takes ``ranges_``: each group's own, if there are several.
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
        given = self._parameters(ranges, nugget)
        mean, std = self._like_y(self._emulation.leave_out(given, leave_out == "site"))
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
            Summed over the outputs and any levels of fidelity, without additive constants.
        """
        with using_cluster(self.n_jobs):
            return self._emulation.log_likelihood(self._parameters(ranges, nugget))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> float:
        """Return the coefficient of determination of the predicted means, as any regressor does.

        Each of several outputs is scored on the rows where it is not NaN. Each row is predicted
        at its ``fidelity``, if that is given.

        Parameters
        ----------
        X : array-like of shape (m, n_features)
        y : array-like of shape (m,) or (m, n_outputs)
        sample_weight : array-like of shape (m,) or None, default=None
        fidelity : float, array-like of shape (m,) or None, default=None
        """
        reject_masked(y, "y")
        mean, values = self.predict(X, fidelity=fidelity), np.asarray(y, dtype=float)
        if values.shape != mean.shape or values.size == len(mean) or not np.isnan(values).any():
            return float(r2_score(y, mean, sample_weight=sample_weight))
        weights = np.ones(len(mean)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(own[is_there], predicted[is_there], sample_weight=weights[is_there])
            for own, predicted, is_there in zip(values.T, mean.T, ~np.isnan(values.T), strict=True)
            if is_there.sum() > 1
        ]
        return float(np.mean(scores))

    def _parameters(self, ranges: ArrayLike | None, nugget: float | None) -> list[list[Parameters]]:
        """For each group of each level. Those that are given are for the highest."""
        cheaper = [[one._given(None, None) for one in level.estimators_] for level in self._cheaper]
        return [*cheaper, [one._given(ranges, nugget) for one in self.estimators_]]

    def _given(self, ranges: ArrayLike | None, nugget: float | None) -> Parameters:
        nugget = self.nugget_ if nugget is None else nugget
        check_number("nugget", nugget, zero=True)
        each = check_ranges(self.ranges_ if ranges is None else ranges, len(self.ranges_))
        return each[self._encoding.inputs], nugget

    def _require_fit(self) -> None:
        if "_outputs" not in vars(self):  # far quicker than the check that words the error
            check_is_fitted(self)

    @each_once()
    def _check(self, X: ArrayLike) -> Floats:
        """New inputs as a matrix, with a warning if they vary where the runs did not."""
        self._require_fit()
        inputs, messages = self._encoding.encode(self, X)
        names = input_names(self)[self._encoding.inputs].tolist()
        for one in self.estimators_:
            state = one._predictor.state
            unseen = unseen_variation(one._predictor.maps[0], state.anchor, inputs, names)
            messages += filter(None, [unseen, between_two_levels(state.level_gaps, inputs, names)])
        for message in messages:
            remark(message, level=4)
        return inputs

    @property
    def _emulation(self) -> Emulation:
        self._require_fit()
        cheaper, gains = [one._outputs for one in self._cheaper], self._ledger.gains
        if self._columns is not None:
            cheaper, gains = (
                [one.showing(self._columns) for one in cheaper],
                gains[:, self._columns],
            )
        return Emulation([*cheaper, self._outputs], gains, self._ledger)

    def _each(self, inputs: Floats, fidelity: Any, result_of: Callable[[Any, Floats], Any]) -> Any:
        return self._like_y(self._emulation.pointwise(inputs, fidelity, result_of))

    def _like_y(self, result: Any) -> Any:
        """An array or a tuple of them, without the axis of outputs if y had none."""
        if isinstance(result, tuple):
            return tuple(map(self._like_y, result))
        return result[..., 0] if self._is_vector else result

    def _attach(self, predictor: Predictor) -> None:
        self._predictor = predictor
        predictors = [one._predictor for one in self.estimators_]
        self._outputs = Outputs(predictors, self.output_groups_)
        if self.inference != "fixed":
            self.ranges_ = marked(self.ranges_, [step for _, step in self.pipeline_.steps[:-1]])

    def __getstate__(self) -> dict[str, Any]:
        saved = dict(super().__getstate__())
        predictor, _ = saved.pop("_predictor", None), saved.pop("_outputs", None)
        return pack(saved, predictor and predictor.state)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        restored, state = unpack(saved)
        super().__setstate__(restored)
        if state is not None:
            self._attach(make_predictor(state, restored))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
