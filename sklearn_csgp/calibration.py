"""Which inputs of a simulator agree with an observation.

Both functions take the observation to be normal about the emulator's mean. Its covariance is the
sum of the observation's ``noise``, any ``discrepancy``, and the emulator's own error, which is
correlated across the outputs.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from ._calibration.comparison import Comparison
from ._calibration.ensemble import Ensemble, Walk
from ._calibration.prior import InputPrior
from ._calibration.region import beyond_the_runs
from ._data.arguments import check_integer, check_number, generator
from ._data.labels import listed
from ._data.validation import input_names
from ._inspection.input_table import InputTable
from ._numerics.convergence import HIGHEST_R_HAT
from ._runtime.memory import require_memory
from ._runtime.progress import progress_bar
from ._runtime.remarks import remark, remarking
from ._runtime.threads import chunks
from ._typing import Floats

__all__ = ["calibrate", "history_match"]

_IMPLAUSIBLE, _STEPS_JUDGED = 3.0, 8
_MOST_OUTSIDE = 0.1  # the share of the draws that a 90% interval leaves out
_NUMBERS_PER_CHUNK, _MOST_IN_A_CHUNK = 2**20, 2**16  # predictions, and candidates
_BYTES_PER_DRAW = 100  # for each input, with the copies that the diagnostics make
_CHECK = "Check the units and that noise is a variance, search a wider box, or add a discrepancy."


@remarking
def calibrate(
    estimator: Any,
    observed: Any,
    noise: Any,
    bounds: Any,
    *,
    discrepancy: Any = 0.0,
    outputs: ArrayLike | None = None,
    include_noise: bool = True,
    n_draws: int = 4000,
    max_steps: int = 1000,
    random_state: Any = None,
    verbose: int = 0,
) -> Bunch:
    """Sample the posterior of the simulator's inputs, given one observation of its outputs.

    It warns if the chains did not converge, if no input explains the observation, or if the draws
    leave the region of the runs. Whatever has labels is matched to the inputs or outputs by name.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    observed : float, dict or array-like of shape (n_outputs,)
    noise : float, dict, or array-like of shape (n_outputs,) or (n_outputs, n_outputs)
        The observation's **variance**, that of each output, or their covariance matrix.
    bounds : sequence, dict or table
        The prior. For each input, in order or by name: a pair ``(low, high)`` for a uniform
        one, a SciPy distribution, or a number at which to hold the input fixed. A category must
        be held fixed, by its label.
    discrepancy : as ``noise``, default=0
        The variance of what the simulator gets wrong even at the best inputs.
    outputs : array-like of int, str or bool, optional
        The outputs that were observed. By default, those that ``observed`` names, or else all.
        The arguments above refer to these.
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
            Evenly spaced in the chains.
        feature_names, free : ndarray of shape (n_features,)
            ``free`` is False for an input that was held fixed.
        levels : dict
            Each category's labels, by its name. ``draws`` holds a place in that list.
        chains : ndarray of shape (n_walkers, n_steps, n_features)
            :func:`~sklearn_csgp.inspection.to_arviz` exports these.
        ess, r_hat : ndarray of shape (n_features,)
            Of the chains; NaN for a fixed input.
        converged : bool
            Whether every R-hat is at most 1.1.
        acceptance_rate : float
            The share of the chains' steps that moved.
        emulator_std : ndarray of shape (n_outputs,)
            The emulator's typical std in the posterior. Above the noise's, more runs will help.
        allowance : float
            What multiplied the emulator's variances, so that its held-out errors would be covered.
        implausibility : float
            The least among the last draws, as :func:`history_match` measures it.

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
    names, inputs = input_names(estimator), InputTable.of(estimator)
    what = f"Keeping {n_draws:,} draws of {len(names)} inputs"
    require_memory(_BYTES_PER_DRAW * n_draws * len(names), what, "Lower n_draws.")
    prior = InputPrior(bounds, inputs)
    comparison = Comparison(inputs, observed, noise, discrepancy, outputs, include_noise)
    walk = Ensemble(comparison, prior, generator(random_state)).sample(n_draws, max_steps, verbose)
    found = _report(walk, prior, n_draws)
    latest = found.chains[:, -_STEPS_JUDGED:].reshape(-1, len(names))
    found.update(
        feature_names=names,
        levels=inputs.levels,
        emulator_std=comparison.usual_std,
        allowance=comparison.inflation,
        implausibility=float(comparison.implausibility(latest).min()),
    )
    if found.implausibility > _IMPLAUSIBLE:
        remark(
            f"No input explains the observation: the best found misses it by the equivalent of "
            f"{found.implausibility:.3g} stds. The draws only show where it is least bad. {_CHECK}",
        )
    _warn_if_outside(inputs, latest)
    if not found.converged:
        message = (
            f"The chains did not converge in {max_steps} steps (r_hat {walk.r_hat.max():.2f}, "
            f"effective sample size {walk.ess.min():.0f}). Raise max_steps, narrow the bounds by "
            "history_match, give a noise above 0, or fix an input that trades off against another."
        )
        remark(ConvergenceWarning(message))
    return found


def _warn_if_outside(inputs: InputTable, draws: Floats) -> None:
    share, names = beyond_the_runs(inputs, draws)
    if share > _MOST_OUTSIDE:
        where = f"past their span in {listed(names)}" if names else "in combinations that none has"
        remark(
            f"{share:.0%} of the draws lie outside the region of the runs, {where}. The emulator "
            "extrapolates there, so the posterior may be wrong. Add runs there, or narrow bounds."
        )


def _report(walk: Walk, prior: InputPrior, n_draws: int) -> Bunch:
    chains = prior.inputs(walk.chains)
    every = chains.reshape(-1, chains.shape[2])
    ess, r_hat = np.full((2, chains.shape[2]), np.nan)
    ess[prior.is_free], r_hat[prior.is_free] = walk.ess, walk.r_hat
    return Bunch(
        draws=every[np.linspace(0, len(every) - 1, n_draws).round().astype(int)],
        free=prior.is_free,
        chains=chains,
        ess=ess,
        r_hat=r_hat,
        converged=bool(walk.r_hat.max() <= HIGHEST_R_HAT),
        acceptance_rate=walk.acceptance_rate,
    )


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
        As in :func:`calibrate`.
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
            That of the candidates which remain.
        shares : ndarray of shape (n_waves,)
            The same after each wave.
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
    names, inputs = input_names(estimator), InputTable.of(estimator, candidates)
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
        feature_names=names,
        levels=inputs.levels,
        threshold=threshold,
    )


def _check_wave(rank: int | None, n_outputs: int, previous: Bunch | None, rows: Floats) -> None:
    if rank is not None:
        rank = check_integer("rank", rank, least=1)
        if rank > n_outputs:
            raise ValueError(f"rank={rank} is more than the {n_outputs} output(s). Lower it.")
    if previous is not None and not np.array_equal(getattr(previous, "candidates", []), rows):
        raise ValueError(
            "previous must be the result of history_match for the very same candidates. For new "
            "candidates, repeat the earlier waves on them first."
        )


def _implausibility(comparison: Comparison, rows: Floats, rank: int | None) -> Floats:
    if rank is None:
        return comparison.implausibility(rows)
    return np.partition(comparison.separate(rows), -rank, axis=1)[:, -rank]
