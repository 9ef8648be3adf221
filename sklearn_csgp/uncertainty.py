"""Carry uncertain inputs through an emulator, to a distribution or a probability of failure.

Each answer is computed for many functions drawn from the posterior. It is their median, and its
interval holds both their scatter and the Monte Carlo error.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils import Bunch

from ._data.arguments import check_coverage, check_integer, generator
from ._data.validation import as_floats
from ._inspection.distribution import BLOCKS, UncertainInputs
from ._inspection.region import warn_if_outside
from ._numerics.statistics import LEAST
from ._runtime.memory import FLOAT_BYTES, require_memory
from ._runtime.progress import progress_bar
from ._runtime.remarks import held_back, remark, remarking
from ._runtime.threads import chunks
from ._typing import Floats
from ._uncertainty.limits import Limits
from ._uncertainty.rare_events import ImportanceSampler, WeightedPoints, doubtful_rows

__all__ = ["failure_probability", "propagate"]

_FEWEST_FUNCTIONS = 10
_FOR_FUNCTIONS = (32, 512)  # the fewest and the most points of a block at which they are evaluated
_NUMBERS_AT_ONCE = 2**24
_COPIES = 4  # of the largest arrays, in estimates of memory
_MOST_FAILURES_OUTSIDE = 0.1  # the share that may lie beyond the runs without a warning
_RESAMPLES, _MOST_RESAMPLED = 100, 2000  # bootstrap samples of a table, and the rows in each
_MOST_FAILURES = 1000  # that are returned
_BETA_SAMPLES = 100_000  # from which Jeffreys's interval is read
_IMPRECISE = 0.25  # a Monte Carlo error above this share of the probability gives a warning


@remarking
def propagate(
    model: Any,
    inputs: Any,
    *,
    correlation: Any = None,
    quantiles: ArrayLike = (0.05, 0.5, 0.95),
    coverage: float = 0.9,
    include_noise: bool = False,
    n_samples: int = 65_536,
    n_functions: int = 200,
    random_state: Any = None,
    verbose: int = 0,
) -> Bunch:
    """Return the mean, the std and quantiles of each output, when the inputs are uncertain.

    It warns if over 5% of the inputs' distribution lies outside the region of the runs.

    Parameters
    ----------
    model : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    inputs : sequence, dict or table
        For each input, in order or by name: a pair ``(low, high)`` for a uniform distribution, a
        SciPy distribution, a number, or a category's list of equally likely labels. Or a table of
        samples, with a row for each, which may have any dependence. Or a frozen
        ``scipy.stats.multivariate_normal``.
    correlation : array-like, data frame, dict or float, optional
        The correlation of a Gaussian copula: a matrix for all the inputs, or for all that vary; a
        square frame that names some; a dict such as ``{("a", "b"): 0.5}``; or one number for every
        pair.
    quantiles : array-like of shape (n_quantiles,), default=(0.05, 0.5, 0.95)
        The probabilities at which to give quantiles.
    coverage : float, default=0.9
        The probability inside each interval.
    include_noise : bool, default=False
        Describe a new run with its noise, as for a stochastic simulator, not the function alone.
    n_samples : int, default=65536
        Points at which the emulator's mean is evaluated, rounded up to a power of two. With a
        table of samples, it is evaluated at every row.
    n_functions : int, default=200
        Draws from the posterior. Each is evaluated at up to 4,096 of those points.
    random_state : int, RandomState, Generator or None, default=None
    verbose : int, default=0
        Show progress bars if positive.

    Returns
    -------
    Bunch
        With several outputs, all but ``probabilities`` have a further axis for them. It is the
        last, but for ``samples``.

        mean, std : float
            Over the inputs' distribution.
        quantiles, probabilities : ndarray of shape (n_quantiles,)
            The output's quantiles, and the probabilities that were asked for.
        mean_interval, std_interval : ndarray of shape (2,)
            Lower and upper ends.
        quantiles_interval : ndarray of shape (n_quantiles, 2)
            Lower and upper ends for each quantile.
        samples : ndarray of shape (n_points, n_functions)
            Each column is one plausible sample of the output, from which to compute anything else.
        coverage, output_names
            For the display.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.uncertainty import propagate
    >>> X = np.random.default_rng(0).uniform(-4, 4, (30, 2))
    >>> model = CompactGPRegressor(inference="map").fit(X, 5 + X[:, 0] + X[:, 1])
    >>> found = propagate(model, [stats.norm()] * 2, correlation=-0.5, random_state=0)
    >>> print(f"{found.mean:.2f} {found.std:.2f}")
    5.00 1.00
    """
    n_samples, n_functions = _check_sizes(coverage, n_samples, n_functions)
    probabilities = np.atleast_1d(as_floats(quantiles, "quantiles"))
    if probabilities.ndim > 1 or not np.all((probabilities > 0) & (probabilities < 1)):
        raise ValueError(f"quantiles must be probabilities between 0 and 1; got {quantiles!r}.")
    space, rng = UncertainInputs.of(model, inputs, correlation), generator(random_state)
    t, size = space.n_outputs, n_samples if space.rows is None else len(space.rows)
    count = int(np.clip(_NUMBERS_AT_ONCE // (BLOCKS * t * n_functions), *_FOR_FUNCTIONS))
    require_memory(
        _COPIES
        * FLOAT_BYTES
        * (size * (len(space.inputs.names) + t) + BLOCKS * count * t * n_functions),
        f"Carrying {size:,} points and {n_functions:,} functions to {t:,} output(s)",
        "Lower n_samples or n_functions.",
    )

    def statistics(values: Floats) -> Floats:
        found = np.quantile(values, probabilities, axis=0)
        return np.concatenate([[values.mean(axis=0), values.std(axis=0)], found])

    blocks, means, samples = space.blocks(n_samples, rng), [], []
    functions = space.functions(n_functions, rng, include_noise)
    with progress_bar(verbose, "blocks", BLOCKS) as progress:
        for block in blocks:
            means.append(space.mean(block))
            samples.append(functions(block[:count]))
            progress(1)
    draws = statistics(np.concatenate(samples))
    if include_noise:
        errors = _standard_error([np.median(statistics(one), axis=-1) for one in samples])
    else:  # the mean is a control variate: the functions only show how far they differ from it
        few = np.concatenate([one[:count] for one in means])
        draws += (statistics(np.concatenate(means)) - statistics(few))[..., None]
        errors = _standard_error([statistics(one) for one in means])
    if space.rows is not None:  # a table's rows are independent, so a bootstrap is more precise
        pool = np.concatenate([one[..., 0] for one in samples] if include_noise else means)
        size = min(len(pool), _MOST_RESAMPLED)
        resampled = [statistics(rng.choice(pool, size)) for _ in range(_RESAMPLES)]
        errors = np.std(resampled, axis=0) * np.sqrt(size / len(pool))
    found, ends = np.median(draws, axis=-1), _interval(draws, errors, coverage)
    found[1], ends[:, 1] = np.maximum(found[1], 0), np.maximum(ends[:, 1], 0)
    warn_if_outside(space.inputs, blocks[0])
    found, ends = space.like_y(found), space.like_y(ends.swapaxes(0, 1))
    return Bunch(
        mean=found[0],
        std=found[1],
        quantiles=found[2:],
        probabilities=probabilities,
        mean_interval=ends[0],
        std_interval=ends[1],
        quantiles_interval=ends[2:],
        samples=space.like_y(np.concatenate(samples), axis=1),
        coverage=coverage,
        output_names=space.inputs.model.output_names_,
    )


@remarking
def failure_probability(
    model: Any,
    inputs: Any,
    threshold: Any,
    *,
    side: Any = "below",
    output: int | str | None = None,
    correlation: Any = None,
    coverage: float = 0.9,
    include_noise: bool = False,
    n_samples: int = 16_384,
    n_functions: int = 200,
    random_state: Any = None,
    verbose: int = 0,
) -> Bunch:
    """Return the probability that an output passes a threshold, when the inputs are uncertain.

    With marginal distributions, it follows probabilities down to 1e-12 by subset simulation and
    importance sampling. A table of samples shows none much below one in its number of rows. It
    warns as :func:`propagate` does, and if over a tenth of the failures lie outside the runs.

    Parameters
    ----------
    model, inputs, correlation, coverage, include_noise, n_functions, random_state, verbose
        As in :func:`propagate`.
    threshold : float or dict
        A dict has one for each of some outputs, and a run fails if any of them is passed.
    side : {"below", "above"} or dict, default="below"
        Where the failures are. A dict has one for each output in ``threshold``.
    output : int or str, optional
        Which of several outputs is meant, by position or by name.
    n_samples : int, default=16384
        Points at which every function is evaluated, rounded up to a power of two.

    Returns
    -------
    Bunch
        probability : float
            The median over the functions.
        interval : ndarray of shape (2,)
            Its lower and upper ends.
        draws : ndarray of shape (n_functions,)
            The probability under each function.
        monte_carlo_error : float
            The standard error that more samples would remove. If the interval is much wider, only
            more runs can help, and ``failures`` shows where.
        failures : ndarray of shape (n_points, n_features)
            A sample of the inputs that fail. A category is a place in its ``levels``.
        shifts : ndarray of shape (n_features,)
            The rise of each input's mean among the failures, in its sds. NaN for a category.
        feature_names, levels, coverage
            For the display.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.uncertainty import failure_probability
    >>> X = np.random.default_rng(0).uniform(-6, 6, (40, 2))
    >>> model = CompactGPRegressor(inference="map").fit(X, 6 + X[:, 0] - X[:, 1])
    >>> found = failure_probability(model, [stats.norm()] * 2, 0, random_state=0)
    >>> print(f"{found.probability:.1e}")
    1.1e-05
    """
    n_samples, n_functions = _check_sizes(coverage, n_samples, n_functions)
    space, rng = UncertainInputs.of(model, inputs, correlation), generator(random_state)
    limits = Limits.of(threshold, side, output, space.inputs.model.output_names_)
    what = f"Judging {n_samples:,} points by {n_functions:,} functions"
    numbers = n_samples * (len(space.inputs.names) + n_functions / _COPIES)
    require_memory(_COPIES * FLOAT_BYTES * numbers, what, "Lower n_samples or n_functions.")

    with held_back():  # the search visits points on which the answer does not rest
        functions = space.functions(n_functions, rng, include_noise)
        blocks, least = _weighted_points(space, limits, include_noise, n_samples, rng, verbose)
        fails, size = [], _NUMBERS_AT_ONCE // (n_functions * space.n_outputs)
        with progress_bar(verbose, "blocks", len(blocks)) as progress:
            for block in blocks:
                each = (functions(block.rows[part]) for part in chunks(len(block.rows), size))
                fails.append(np.vstack([(limits.excess(one) > 0).any(axis=1) for one in each]))
                progress(1)
    by_block = [one.known + one.weights @ own for one, own in zip(blocks, fails, strict=True)]
    draws = np.clip(np.mean(by_block, axis=0), 0, 1)
    probability = float(np.median(draws))
    if space.rows is None:
        middle = np.argsort(draws)[n_functions // 4 : -n_functions // 4]
        error = float(np.median(_standard_error(by_block)[middle]))
        interval = np.clip(_interval(draws, np.array(error), coverage), 0, 1)
        interval[1] = interval[1] or least
    else:
        error = float(np.sqrt(probability * (1 - probability) / len(space.rows)))
        interval = _binomial_interval(draws, len(space.rows), coverage, rng)
    if error > _IMPRECISE * probability > 0:
        remedy = "Raise n_samples." if space.rows is None else "Give more samples of the inputs."
        remark(f"The probability has a Monte Carlo error of {error / probability:.0%}. {remedy}")

    failures, usual = _failures(space, blocks, fails, rng), space.blocks(n_samples, rng)[0]
    space.mean(usual)  # lets the emulator give its own warnings, such as that runs crash there
    warn_if_outside(space.inputs, usual)
    return Bunch(
        probability=probability,
        interval=interval,
        draws=draws,
        monte_carlo_error=error,
        failures=failures,
        shifts=_shifts(space, failures, usual),
        feature_names=space.inputs.names,
        levels=space.inputs.levels,
        coverage=coverage,
    )


def _check_sizes(coverage: float, n_samples: int, n_functions: int) -> tuple[int, int]:
    check_coverage(coverage)
    return (
        check_integer("n_samples", n_samples, least=BLOCKS * _FOR_FUNCTIONS[0]),
        check_integer("n_functions", n_functions, least=_FEWEST_FUNCTIONS),
    )


def _weighted_points(
    space: UncertainInputs,
    limits: Limits,
    noisy: bool,
    size: int,
    rng: np.random.Generator,
    verbose: int,
) -> tuple[list[WeightedPoints], float]:
    """Independent blocks of points, and an upper bound on the probability in case none fails."""
    if space.rows is not None:
        mean, std = space.moments(space.rows, noisy)
        found = doubtful_rows(space.rows, limits.excess(mean), std[:, limits.outputs], size, rng)
        return [found], 0.0
    with progress_bar(verbose, "searches", len(limits.outputs)) as progress:
        sampler = ImportanceSampler(space, limits, noisy, rng, progress)
    return [sampler.sample(size // BLOCKS) for _ in range(BLOCKS)], min(sampler.reached, 3 / size)


def _failures(
    space: UncertainInputs,
    blocks: list[WeightedPoints],
    fails: list[np.ndarray],
    rng: np.random.Generator,
) -> Floats:
    """A sample of the failures, with a warning if they lie beyond the runs.

    `fails` marks, for each block, which functions fail at each point.
    """
    rows = np.vstack([one.rows for one in blocks])
    masses = np.concatenate([one.weights for one in blocks]) * np.vstack(fails).mean(axis=1)
    if not masses.any():
        warn_if_outside(space.inputs, rows, "the points nearest to failing", _MOST_FAILURES_OUTSIDE)
        return rows[:0]
    failures = rows[rng.choice(len(rows), _MOST_FAILURES, p=masses / masses.sum())]
    space.mean(failures)  # lets the emulator give its own warnings about these points
    warn_if_outside(space.inputs, failures, "the failures", _MOST_FAILURES_OUTSIDE)
    return failures


def _shifts(space: UncertainInputs, failures: Floats, usual: Floats) -> Floats:
    """How far each input's mean among the failures lies above its usual one, in its sds."""
    if not len(failures):
        return np.full(len(space.inputs.names), np.nan)
    failing, every = np.ma.masked_invalid(failures), np.ma.masked_invalid(usual)
    out = ((failing.mean(axis=0) - every.mean(axis=0)) / (every.std(axis=0) + LEAST)).filled(np.nan)
    out[list(space.inputs.labels)] = np.nan
    return out


def _standard_error(by_block: list[Floats]) -> Floats:
    return np.std(by_block, axis=0, ddof=1) / np.sqrt(len(by_block))


def _interval(draws: Floats, errors: Floats, coverage: float) -> Floats:
    """An interval's ends, on the first axis. The draws' spread and the `errors` add in squares."""
    ends = (1 + coverage * np.array([-1, 1])) / 2
    middle = np.median(draws, axis=-1)
    reaches = np.quantile(draws, ends, axis=-1, method="weibull") - middle
    reaches = np.hypot(reaches, stats.t.ppf(ends[1], BLOCKS - 1) * errors)
    return np.array([middle - reaches[0], middle + reaches[1]])


def _binomial_interval(
    draws: Floats, n_rows: int, coverage: float, rng: np.random.Generator
) -> Floats:
    """Jeffreys's interval, for a table that is itself a sample, mixed over the functions."""
    counts = np.resize(draws, max(len(draws), _BETA_SAMPLES)) * n_rows
    found = rng.beta(counts + 1 / 2, n_rows - counts + 1 / 2)
    low, high = np.quantile(found, (1 + coverage * np.array([-1, 1])) / 2)
    return np.array([min(low, np.median(draws)), max(high, np.median(draws))])
