"""Which inputs of a simulator agree with what was observed.

Both functions take the observations to be normal about the emulator's mean. Their covariance is
the sum of their ``noise``, any ``discrepancy``, and the emulator's own error, which is correlated
across outputs and experiments.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from ._calibration.checks import excess_scatter, implausibilities, pattern_p_value
from ._calibration.controls import Controls
from ._calibration.ensemble import Ensemble, Walk
from ._calibration.experiments import Experiments, require_same_order
from ._calibration.history_matching import Comparison
from ._calibration.posterior import Posterior
from ._calibration.prior import InputPrior
from ._calibration.reality import Reality
from ._data.arguments import check_integer, check_number, generator
from ._data.names import Names
from ._inspection.input_table import InputTable
from ._inspection.region import warn_if_outside
from ._numerics.convergence import HIGHEST_R_HAT
from ._runtime.memory import require_memory
from ._runtime.progress import progress_bar
from ._runtime.remarks import remark, remarking
from ._runtime.threads import chunks
from ._typing import Floats

__all__ = ["calibrate", "history_match"]

_DRAWS_FOR_SUMMARIES = 256  # these serve `predict`, the posterior's medians and the checks
# `calibrate` warns of a misfit of more stds than this, and of a pattern with a lower p value.
_IMPLAUSIBLE, _SIGNIFICANCE = 3.0, 0.005
_MOST_OUTSIDE = 0.1  # it also warns if more draws leave the runs than a 90% interval leaves out
_NUMBERS_PER_CHUNK, _MOST_IN_A_CHUNK = 2**20, 2**16  # predicted values, and candidates
_BYTES_PER_DRAW = 100  # for each input, with the copies that the diagnostics make
_CHECK = "Check the units and that noise is a variance, search a wider box, or add a discrepancy."


@remarking
def calibrate(
    estimator: Any,
    observed: Any,
    noise: Any,
    bounds: Any,
    *,
    controls: Any = None,
    discrepancy: Any = 0.0,
    correlation: Any = None,
    outputs: ArrayLike | None = None,
    positions: Any = None,
    include_noise: bool = True,
    n_draws: int = 4000,
    max_steps: int = 1000,
    random_state: Any = None,
    verbose: int = 0,
) -> Bunch:
    """Sample the posterior of the simulator's inputs, given observations of its outputs.

    It warns if the chains did not converge, if no input explains the observations, if their
    residuals show a pattern, or if the draws leave the region of the runs. Whatever has labels is
    matched to the inputs or outputs by name.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    observed : float, dict, or array-like of shape (n_outputs,) or (n_experiments, n_outputs)
        Several experiments may have gaps, marked by NaN. Those with the same controls, or without
        any, are replicates.
    noise : float, dict, array-like, "auto" or a SciPy distribution
        The observations' **variance**: one for all, for each output, or for each value; or a
        covariance matrix of the outputs. "auto" learns an sd for each curve and each other output,
        and a distribution is that **sd**'s prior.
    bounds : sequence, dict or table
        The prior. For each input, in order or by name: a pair ``(low, high)`` for a uniform
        one, a SciPy distribution, or a number at which to hold the input fixed. A category must
        be held fixed, by its label. The controls may be left out. A frozen
        ``scipy.stats.multivariate_normal`` may stand for all the rest.
    controls : dict, data frame or array-like, optional
        The inputs that were set, by name, with a row for each experiment. An array has a column
        for every input, and NaN in those that were not.
    discrepancy : "gp", float, dict or array-like, default=0
        What the simulator gets wrong even at the best inputs. "gp" learns it, as a Gaussian process
        over the controls and along each curve. Otherwise it is a variance, one for each output, or
        their covariance; replicates share it, and other experiments do not.
    correlation : array-like, data frame, dict or float, optional
        The prior's correlation, as in :func:`~sklearn_csgp.uncertainty.propagate`.
    outputs : array-like of int, str or bool, optional
        The outputs that were observed. By default, those that ``observed`` names, or else all.
        The arguments above refer to these.
    positions : array-like of shape (n_outputs,) or False, optional
        Where the outputs lie along one curve, or False if they are separate quantities. By
        default, four or more in a row are a curve if they vary together over the runs, and their
        names differ only in numbers. Names that are numbers place them.
    include_noise : bool, default=True
        Count the emulator's nugget. False suits a stochastic simulator whose mean was observed.
    n_draws : int, default=4000
    max_steps : int, default=1000
        Where to stop emcee's walkers if they still disagree.
    random_state : int, RandomState, Generator or None, default=None
    verbose : int, default=0
        Show progress bars if positive.

    Returns
    -------
    Bunch
        draws : ndarray of shape (n_draws, n_features)
            Evenly spaced in the chains, with NaN for the controls.
        predict : callable
            ``predict(controls, return_std=False, part="reality")`` gives the real system's outputs
            at new controls, without noise. The ``part`` may also be "simulator" or "discrepancy".
            It calls the estimator, so do not refit that meanwhile.
        feature_names, free : ndarray of shape (n_features,)
            ``free`` is False for an input that was held fixed, and for a control.
        levels : dict
            Each category's labels, by its name. ``draws`` holds a place in that list.
        chains : ndarray of shape (n_walkers, n_steps, n_features)
            :func:`~sklearn_csgp.inspection.to_arviz` exports these.
        ess, r_hat : ndarray of shape (n_features,)
            The chains' effective sample size and R-hat. NaN for a fixed input and for a control.
        converged : bool
            Whether every R-hat is at most 1.1.
        acceptance_rate : float
            The share of the chains' steps that moved.
        emulator_std : ndarray of shape (n_outputs,)
            The emulator's typical std in the posterior. If it exceeds the noise's, more runs help.
        allowance : float
            The posterior median of the factor that inflates the emulator's variances.
        noise_std, discrepancy_std : ndarray of shape (n_outputs,)
            As given, or the posterior's medians.
        implausibility : float
            The least misfit among the draws, as a number of sds.
        observed, controls, quantities, positions, output_names
            For the display: the observations as a matrix, the controls by name, a number for each
            output that those of one curve share, and its place on that curve or NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.calibration import calibrate
    >>> X = np.random.default_rng(0).random((30, 2))
    >>> model = CompactGPRegressor(inference="map").fit(X, X[:, 0] + X[:, 1] ** 2)
    >>> found = calibrate(model, 0.65, 0.01**2, [(0, 1), 0.5], random_state=0)
    >>> found.draws.mean(axis=0).round(2), found.draws.std(axis=0).round(2)
    (array([0.4, 0.5]), array([0.01, 0.  ]))
    """
    n_draws = check_integer("n_draws", n_draws, least=1)
    max_steps = check_integer("max_steps", max_steps, least=10)
    inputs = InputTable.of(estimator)
    names = inputs.names
    what = f"Keeping {n_draws:,} draws of {len(names)} inputs"
    require_memory(_BYTES_PER_DRAW * n_draws * len(names), what, "Lower n_draws.")
    settings, rng = Controls.of(controls, inputs), generator(random_state)
    tables = {"observed": observed, "controls": controls, "noise": noise}
    require_same_order(tables, Names.of_outputs(inputs.model.output_names_))
    prior = InputPrior(bounds, correlation, inputs, settings.places)
    experiments = Experiments.of(estimator, settings, observed, noise, discrepancy, outputs)
    posterior = Posterior(inputs, prior, experiments, positions, include_noise, rng)
    ensemble = Ensemble(posterior.log_likelihood, posterior.prior, posterior.n_inputs, rng)
    walk = ensemble.sample(n_draws, max_steps, verbose)

    values = posterior.prior.values(walk.chains)
    found = _of_the_chains(walk, prior, prior.rows(values[..., : posterior.n_inputs]), n_draws)
    values = values.reshape(-1, values.shape[2])
    some = values[rng.choice(len(values), _DRAWS_FOR_SUMMARIES, replace=False)]
    found.update(_of_the_experiments(posterior, some), feature_names=names, levels=inputs.levels)
    _warn_of_misfit(posterior, some, found.implausibility)
    every = experiments.controls.at(posterior.residuals.settings, posterior.split(some)[0])
    warn_if_outside(inputs, every.reshape(-1, len(names)), "the draws", _MOST_OUTSIDE)
    if not found.converged:
        message = (
            f"The chains did not converge in {max_steps} steps (r_hat {walk.r_hat.max():.2f}, "
            f"effective sample size {walk.ess.min():.0f}). Raise max_steps, narrow the bounds by "
            "history_match, give a noise above 0, or fix an input that trades off against another."
        )
        remark(ConvergenceWarning(message))
    return found


def _of_the_chains(walk: Walk, prior: InputPrior, chains: Floats, n_draws: int) -> Bunch:
    every, p = chains.reshape(-1, chains.shape[2]), prior.is_free.sum()
    ess, r_hat = np.full((2, chains.shape[2]), np.nan)
    ess[prior.is_free], r_hat[prior.is_free] = walk.ess[:p], walk.r_hat[:p]
    return Bunch(
        draws=every[np.linspace(0, len(every) - 1, n_draws).round().astype(int)],
        free=prior.is_free,
        chains=chains,
        ess=ess,
        r_hat=r_hat,
        converged=bool(walk.r_hat.max() <= HIGHEST_R_HAT),
        acceptance_rate=walk.acceptance_rate,
    )


def _of_the_experiments(posterior: Posterior, draws: Floats) -> dict[str, Any]:
    (rows, given), simulator = posterior.split(draws), posterior.simulator
    residuals = posterior.residuals
    experiments, quantities, inputs = residuals.experiments, residuals.quantities, simulator.inputs
    mean, std = simulator.moments(rows, residuals.settings)
    model, names = inputs.model, inputs.names

    def sds(learned: Floats, variances: Floats) -> Floats:
        if not learned.size:
            return np.sqrt(variances)
        return np.median(learned, axis=0)[quantities.labels] * quantities.units

    noise = np.ma.array(experiments.variances, mask=np.isnan(experiments.observed)).mean(axis=0)
    controls = zip(experiments.controls.places, experiments.controls.rows.T, strict=True)
    return {
        "predict": Reality(simulator, residuals, rows, given, model.training_.y.ndim == 1),
        "emulator_std": np.sqrt(np.mean(std**2, axis=(0, 1))),
        "allowance": float(np.median(given.inflation**2)),
        "noise_std": sds(given.noise, noise.filled(np.nan)),
        "discrepancy_std": sds(given.discrepancy, np.diagonal(experiments.bias)),
        "implausibility": float(implausibilities(residuals, mean, std, given).min()),
        "observed": experiments.observed,
        "controls": {
            names[k]: np.array([inputs.labels[k][int(code)] for code in own], dtype=object)
            if k in inputs.labels
            else own
            for k, own in controls
        },
        "quantities": quantities.labels,
        "positions": quantities.positions,
        "output_names": model.output_names_[experiments.outputs],
    }


def _warn_of_misfit(posterior: Posterior, draws: Floats, implausibility: float) -> None:
    residuals, (rows, given), messages = posterior.residuals, posterior.split(draws), []
    if implausibility > _IMPLAUSIBLE:
        messages.append(
            f"No input explains the observation: the best found misses it by the equivalent of "
            f"{implausibility:.3g} stds. The draws only show where it is least bad. {_CHECK}"
        )
    may_be_smooth = len(residuals.settings) > 1 or residuals.quantities.has_curves
    if may_be_smooth and not residuals.experiments.has_process:
        best = int(np.argmax(posterior.log_likelihood(draws)))
        if pattern_p_value(residuals, posterior.simulator, rows, best, given) < _SIGNIFICANCE:
            messages.append(
                "The residuals show a pattern that the noise does not explain, so the simulator "
                "is biased, and the intervals may be narrow and wrong. "
                'Use discrepancy="gp".'
            )
    if ratio := excess_scatter(residuals):
        messages.append(
            f"The replicates scatter {ratio:.3g} times as widely as noise allows, so the intervals "
            'are too narrow. Check that noise is a variance, or use noise="auto".'
        )
    if messages:
        remark(" ".join(messages))


@remarking
def history_match(
    estimator: Any,
    observed: Any,
    noise: Any,
    candidates: ArrayLike,
    *,
    threshold: float = 3,
    discrepancy: Any = 0.0,
    outputs: ArrayLike | None = None,
    include_noise: bool = True,
    rank: int | None = None,
    previous: Bunch | None = None,
    verbose: int = 0,
) -> Bunch:
    """Rule out the candidate inputs at which the simulator cannot match an observation.

    With one output, the implausibility is the distance between the observation and the
    prediction, in standard deviations. With several it is the distance that would be as rare as
    their joint misfit is. So a threshold of 3 keeps the true input over 99% of the time, however
    many outputs there are, if the variances are right. Candidates are taken in chunks.

    Parameters
    ----------
    estimator, observed, noise, discrepancy, outputs, include_noise, verbose
        As in :func:`calibrate`, for one observation whose variances are given.
    candidates : array-like of shape (n_candidates, n_features)
    threshold : float, default=3
        A candidate of higher implausibility is ruled out.
    rank : int, optional
        Judge each output by itself, and take the distance of this rank: 1 for the largest, 2 for
        the second. That needs no correlations, but with many outputs it often rules out the truth.
    previous : Bunch, optional
        The result of the wave before, for the same candidates. What it ruled out stays so, and
        is not predicted. The emulator and the outputs may differ from wave to wave.

    Returns
    -------
    Bunch
        implausibility : ndarray of shape (n_candidates,)
            The greatest in any wave that judged the candidate.
        plausible : ndarray of bool, of shape (n_candidates,)
            True for a candidate that no wave has ruled out.
        share : float
            The share of the candidates that remain.
        shares : ndarray of shape (n_waves,)
            That share after each wave.
        candidates, feature_names, levels, threshold
            For the display, and for the next wave. A category is a place in its ``levels``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.calibration import history_match
    >>> X = np.random.default_rng(0).random((30, 2))
    >>> model = CompactGPRegressor(inference="map").fit(X, X[:, 0] + X[:, 1] ** 2)
    >>> found = history_match(model, 0.65, 0.1**2, [[0.3, 0.5], [0.9, 0.5]])
    >>> found.implausibility.round(1), found.plausible
    (array([1., 5.]), array([ True, False]))
    """
    check_number("threshold", threshold)
    inputs = InputTable.of(estimator, candidates)
    rows = inputs.numbers(candidates)
    comparison = Comparison(inputs, observed, noise, discrepancy, outputs, include_noise)
    _check_wave(rank, len(comparison.observed), previous, rows)
    scores = np.zeros(len(rows)) if previous is None else previous.implausibility.copy()
    plausible = np.ones(len(rows), bool) if previous is None else previous.plausible.copy()
    remaining = np.flatnonzero(plausible)
    size = min(_MOST_IN_A_CHUNK, _NUMBERS_PER_CHUNK // comparison.n_predicted)
    with progress_bar(verbose, "candidates", len(remaining)) as progress:
        for part in chunks(len(remaining), size) if len(remaining) else []:
            some = remaining[part]
            found = _implausibility(comparison, rows[some], rank)
            scores[some], plausible[some] = np.maximum(scores[some], found), found <= threshold
            progress(len(some))
    if not plausible.any():
        remark(
            f"All {len(rows):,} candidates are ruled out; the least implausibility is "
            f"{scores.min():.3g}. If that is near the threshold, give more candidates. {_CHECK}",
        )
    shares = np.append([] if previous is None else previous.shares, plausible.mean())
    return Bunch(
        implausibility=scores,
        plausible=plausible,
        share=float(shares[-1]),
        shares=shares,
        candidates=rows,
        feature_names=inputs.names,
        levels=inputs.levels,
        threshold=threshold,
    )


def _check_wave(rank: int | None, n_outputs: int, previous: Bunch | None, rows: Floats) -> None:
    if rank is not None:
        rank = check_integer("rank", rank, least=1)
        if rank > n_outputs:
            raise ValueError(f"rank={rank} is more than the {n_outputs} output(s). Lower it.")
    earlier = rows if previous is None else getattr(previous, "candidates", [])
    if not np.array_equal(earlier, rows, equal_nan=True):
        raise ValueError(
            "previous must be the result of history_match for the very same candidates. For new "
            "candidates, repeat the earlier waves on them first."
        )


def _implausibility(comparison: Comparison, rows: Floats, rank: int | None) -> Floats:
    if rank is None:
        return comparison.implausibility(rows)
    return np.partition(comparison.separate(rows), -rank, axis=1)[:, -rank]
