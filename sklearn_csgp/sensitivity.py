"""Which inputs matter: Sobol indices, main effects and Shapley effects of a fitted emulator.

The first two take the inputs to be **independent**, each with the distribution of its column of
``X`` or of its entry in ``bounds``. If the real inputs are correlated, the emulator is then asked
about combinations that it never saw. Use :func:`shapley_effects` for those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils import Bunch

from ._data.arguments import check_integer, generator
from ._data.frames import is_frame
from ._data.labels import listed
from ._data.validation import input_names
from ._inspection.dependence import dependent_inputs
from ._inspection.distribution import BLOCKS, UncertainInputs
from ._inspection.input_table import InputTable
from ._inspection.marginals import Marginal, marginals_of, read_bounds
from ._inspection.region import warn_if_outside
from ._numerics.statistics import LEAST
from ._runtime.memory import FLOAT_BYTES, require_memory
from ._runtime.progress import progress_bar
from ._runtime.remarks import remark, remarking
from ._runtime.threads import chunks
from ._typing import Floats
from ._uncertainty.shapley import paths_of

__all__ = ["main_effects", "shapley_effects", "sobol_indices"]

_JOINT_POINTS = 2000  # the most points at which the posterior is sampled jointly
_POSTERIOR_DRAWS, _FEWEST_DRAWS_AT_ONCE = 100, 10
_MOST_AVERAGED = 32  # points over which a main effect's draws are averaged
_NUMBERS_AT_ONCE = 2**23  # predictions
_COPIES = 4  # of a design, while it is made
# With fewer sites than this for each input, one input may hide all the unexplained variance.
_SITES_TO_DETECT = 10


@remarking
def sobol_indices(
    estimator: Any,
    X: ArrayLike | None = None,
    *,
    bounds: Any = None,
    n_samples: int = 8192,
    random_state: Any = None,
) -> Bunch:
    """Estimate each input's share of the variance of the emulator's mean.

    The standard errors add three parts: the scatter between blocks of the Sobol points, which
    overstates their error; the scatter between joint draws of the function from the posterior;
    and, with few runs for each input, an effect that the fit may have taken for noise.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    X : array-like of shape (n_rows, n_features), optional
        Each input follows its column, independently of the others. It warns if they are not.
    bounds : sequence, dict or table, optional
        In place of ``X``, as in :func:`~sklearn_csgp.calibration.calibrate`: for each input a pair
        ``(low, high)``, a SciPy distribution or a fixed number. A category may have a list of
        labels, which are equally likely.
    n_samples : int, default=8192
        Base points, rounded up to a power of two; each costs ``n_features + 2`` predictions.
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    Bunch
        ``feature_names`` and ``output_names``; and ``first_order``, ``total_order``,
        ``first_order_std`` and ``total_order_std``, each of shape (n_features,) or
        (n_features, n_outputs).

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.sensitivity import sobol_indices
    >>> X = np.random.default_rng(0).random((50, 2))
    >>> model = CompactGPRegressor(random_state=0).fit(X, X[:, 0] + 2 * X[:, 1])
    >>> sobol_indices(model, bounds=[[0, 1], [0, 1]], random_state=0).first_order.round(2)
    array([0.2, 0.8])
    """
    n_samples = check_integer("n_samples", n_samples, least=2 * BLOCKS)
    space, rng = _InputSpace.of(estimator, X, bounds), generator(random_state)
    d = len(space.inputs.names)
    are_dependent = X is not None and _warn_if_dependent(space.inputs, space.inputs.numbers(X))

    def design(size: int) -> Floats:
        """Saltelli's matrices A and B, then A with each column in turn from B."""
        a, b = np.hsplit(stats.qmc.Sobol(2 * d, seed=rng).random(size), 2)
        return space.values(np.vstack([a, b, *np.where(np.eye(d, dtype=bool)[:, None], b, a)]))

    size = 1 << (-(-n_samples // BLOCKS) - 1).bit_length()
    what, remedy = f"A design of {size * BLOCKS:,} points in {d:,} inputs", "Lower n_samples."
    require_memory(_COPIES * FLOAT_BYTES * size * BLOCKS * (d + 2) * d, what, remedy)
    points = design(size * BLOCKS).reshape(d + 2, BLOCKS, size, d).swapaxes(0, 1)
    if not are_dependent:  # or else that warning is the cause of this one
        warn_if_outside(space.inputs, points[:, 0].reshape(-1, d))
    origin = space.predict(points[0, 0, :1])[0]
    shape, t = origin.shape, origin.size

    def moments_at(some: Floats) -> Floats:
        means = space.predict(some.reshape(-1, d)) - origin
        return _moments(means.reshape(d + 2, -1, t)) * (some.shape[1] / size)

    def indices_of(draws: Floats) -> Floats:
        values = (draws - origin[..., None]).reshape(d + 2, len(draws) // (d + 2), -1)
        return _indices(_moments(values)).reshape(2, d, t, -1)

    parts = chunks(size, _NUMBERS_AT_ONCE // (t * (d + 2)))
    blocks = [reduce(np.add, (moments_at(block[:, part]) for part in parts)) for block in points]
    estimate, whole = _indices(overall := np.mean(blocks, axis=0)), _variance(overall)
    variance = np.var([_indices(one) for one in blocks], axis=0, ddof=1) / BLOCKS

    # Fewer points serve for the posterior draws. All draws share them, so the points' own error
    # cancels, and the scatter that the draws' roughness adds falls with the number of points.
    most = min(_JOINT_POINTS, _NUMBERS_AT_ONCE // (t * _FEWEST_DRAWS_AT_ONCE)) // (d + 2)
    few = design(n_few := min(size * BLOCKS, 1 << max(2, most.bit_length() - 1)))
    draws = [indices_of(some) for some in space.sample(few, t, rng)]
    variance += np.concatenate(draws, axis=-1).var(axis=-1, ddof=1)
    variance += _undetected_share(space.inputs, few[:n_few], whole) ** 2

    first, total = estimate.reshape(2, d, *shape)
    first_std, total_std = np.sqrt(variance).reshape(2, d, *shape)
    return Bunch(
        feature_names=space.inputs.names,
        output_names=space.inputs.model.output_names_,
        first_order=first,
        total_order=total,
        first_order_std=first_std,
        total_order_std=total_std,
    )


@remarking
def main_effects(
    estimator: Any,
    X: ArrayLike | None = None,
    *,
    bounds: Any = None,
    grid_resolution: int = 25,
    n_samples: int = 256,
    random_state: Any = None,
) -> Bunch:
    """Average the emulator over all inputs but one, along a grid of that one.

    Parameters
    ----------
    estimator, X, bounds, random_state
        As in :func:`sobol_indices`.
    grid_resolution : int, default=25
        Points on each curve, at evenly spaced quantiles of the input.
    n_samples : int, default=256
        Points averaged at each of them, rounded up to a power of two.

    Returns
    -------
    Bunch
        ``feature_names``; ``grid`` of shape (n_features, grid_resolution); and ``mean``
        and ``std`` of that shape, with a last axis for several outputs. ``std`` is the
        posterior's, over a smaller average than ``mean``, and so errs on the wide side. For a
        category, ``grid`` holds places in its list of labels, which ``levels`` has by name.
    """
    grid_resolution = check_integer("grid_resolution", grid_resolution, least=2)
    n_samples = check_integer("n_samples", n_samples, least=1)
    space, rng = _InputSpace.of(estimator, X, bounds), generator(random_state)
    d = len(space.inputs.names)
    require_memory(
        _COPIES * FLOAT_BYTES * grid_resolution * n_samples * d,
        f"A design of {grid_resolution:,} times {n_samples:,} points",
        "Lower grid_resolution or n_samples.",
    )
    grid = np.array([one.grid(grid_resolution) for one in space.marginals])
    background = stats.qmc.Sobol(d, seed=rng).random_base2((n_samples - 1).bit_length())
    few = max(1, min(_MOST_AVERAGED, len(background), _JOINT_POINTS // grid_resolution))

    values, t = space.values(background), len(space.inputs.model.output_groups_)

    def sweep(k: int, part: slice, count: int) -> Floats:
        at = np.arange(d) == k
        return np.where(at, grid[k, part, None, None], values[:count]).reshape(-1, d)

    def average(found: Floats, count: int) -> Floats:
        return found.reshape(-1, count, *found.shape[1:]).mean(axis=1)

    def mean_along(k: int, part: slice) -> Floats:
        return average(space.predict(sweep(k, part, len(values))), len(values))

    def std_along(k: int, part: slice) -> Floats:
        draws = [average(some, few) for some in space.sample(sweep(k, part, few), t, rng)]
        return np.concatenate(draws, axis=-1).std(axis=-1)

    for_means = chunks(grid_resolution, _NUMBERS_AT_ONCE // (len(values) * (t + d)))
    for_stds = chunks(grid_resolution, _JOINT_POINTS // few)
    mean = [np.concatenate([mean_along(k, part) for part in for_means]) for k in range(d)]
    std = [np.concatenate([std_along(k, part) for part in for_stds]) for k in range(d)]
    return Bunch(
        feature_names=space.inputs.names,
        grid=grid,
        mean=np.array(mean),
        std=np.array(std),
        levels=space.inputs.levels,
    )


@remarking
def shapley_effects(
    model: Any,
    inputs: Any,
    *,
    correlation: Any = None,
    n_samples: int = 32_768,
    n_functions: int = 100,
    random_state: Any = None,
    verbose: int = 0,
) -> Bunch:
    """Divide the variance of each output among inputs that may depend on each other.

    An input's effect is the variance that knowing it removes, averaged over the orders in which the
    inputs could become known. The effects sum to 1. An input that the simulator ignores has some
    if it tells of one that matters.

    Parameters
    ----------
    model, inputs, correlation, random_state, verbose
        As in :func:`~sklearn_csgp.uncertainty.propagate`. From a table of samples, conditional
        draws come from the nearest of up to 5,000 rows. That blurs a dependence among more than a
        few inputs, and takes some of it for independence.
    n_samples : int, default=32768
        About so many base points; each costs ``n_features + 1`` predictions.
    n_functions : int, default=100
        Draws from the posterior, which give the emulator's part of the standard errors.

    Returns
    -------
    Bunch
        ``feature_names`` and ``output_names``; and ``effects`` and their standard errors
        ``effects_std``, each of shape (n_features,) or (n_features, n_outputs). Those have the
        three parts that :func:`sobol_indices` describes.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.sensitivity import shapley_effects
    >>> X = np.random.default_rng(0).uniform(-4, 4, (30, 2))
    >>> model = CompactGPRegressor(inference="map").fit(X, X[:, 0])
    >>> shapley_effects(model, [stats.norm()] * 2, correlation=0.8, random_state=0).effects.round(2)
    array([0.68, 0.32])
    """
    n_samples = check_integer("n_samples", n_samples, least=2 * BLOCKS)
    n_functions = check_integer("n_functions", n_functions, least=2)
    space, rng = UncertainInputs.of(model, inputs, correlation), generator(random_state)
    d, t, size = len(space.inputs.names), space.n_outputs, -(-n_samples // BLOCKS)
    count = max(2, min(_JOINT_POINTS, _NUMBERS_AT_ONCE // (t * n_functions)) // (d + 1))
    require_memory(
        _COPIES * FLOAT_BYTES * (d + 1) * (size * (d + t) + count * t * n_functions),
        f"A design of {n_samples:,} points in {d:,} inputs, for {t:,} output(s),",
        "Lower n_samples or n_functions.",
    )

    def shares(credits: Floats) -> Floats:
        total = credits.sum(axis=0)
        return credits / np.where(total > 0, total, np.inf)

    functions, blocks, deviations = space.functions(n_functions, rng), [], []
    with progress_bar(verbose, "blocks", BLOCKS) as progress:
        for block in range(BLOCKS):
            paths = paths_of(space, size, block, rng)
            blocks.append(paths.credits(space.mean(paths.rows)))
            few = paths.first(count)
            of_mean = few.credits(space.mean(few.rows))
            deviations.append(few.credits(functions(few.rows)) - of_mean[..., None])
            progress(1)
    credits = np.mean(blocks, axis=0)
    variance = np.var([shares(one) for one in blocks], axis=0, ddof=1) / BLOCKS
    variance += shares(credits[..., None] + np.mean(deviations, axis=0)).var(axis=-1, ddof=1)
    variance += _undetected_share(space.inputs, few.points[-1], credits.sum(axis=0)) ** 2
    warn_if_outside(space.inputs, paths.points[-1])
    return Bunch(
        feature_names=space.inputs.names,
        output_names=space.inputs.model.output_names_,
        effects=space.like_y(shares(credits)),
        effects_std=space.like_y(np.sqrt(variance)),
    )


def _warn_if_dependent(inputs: InputTable, rows: Floats) -> bool:
    """Warn if the columns of these rows depend on each other, and return whether they do."""
    if len(tied := dependent_inputs(inputs, rows)):
        remark(
            f"The columns of X depend on each other, as when they are correlated or sum to one: "
            f"{listed(inputs.names[tied].tolist())}. Sobol indices take them for "
            "independent, and so do not divide up the real variance. Use shapley_effects."
        )
    return bool(len(tied))


def _check_that_it_is_a_table(X: Any, n_inputs: int) -> None:
    """Catch bounds in the place of X, where the other tools take them."""
    if is_frame(X):
        return
    shape = X.shape if hasattr(X, "shape") else np.asarray(X, dtype=object).shape
    advice = "To give a pair (low, high) or a distribution for each input, pass them as bounds=."
    if shape == (n_inputs, 2) == (2, 2):
        remark(f"X was read as two rows, with a column for each input. {advice}")
    elif isinstance(X, dict) or (shape in ((n_inputs, 2), (n_inputs,)) and n_inputs > 1):
        raise ValueError(f"X must be a table, with a column for each input. {advice}")


def _undetected_share(inputs: InputTable, values: Floats, variance: Floats) -> Floats:
    """A standard deviation for the share of each output's variance that an input may hide.

    The posterior can be sure that an input is inert when the runs were too few to show its
    effect, which then passes for noise. More runs leave less room for that.
    """
    model, points = inputs.final_step(values)
    std = model.predict(points, return_std=True)[1].reshape(len(values), -1)
    unexplained = np.mean(std**2, axis=0)
    room = min(1.0, _SITES_TO_DETECT * values.shape[1] / model.diagnostics_.n_sites)
    return room / 2 * unexplained / (unexplained + variance + LEAST)


def _moments(values: Floats) -> Floats:
    """The means that the indices need, from values (d + 2, point, column) at Saltelli's design.

    Let a and b be the values at A and B, and c the change from a when one input comes from B. The
    result (moment, input, column) has the means of (a + b) / 2, (a^2 + b^2) / 2, c, b c and c^2.
    Means, unlike the indices, can be averaged over chunks of the points.
    """
    changes = values[2:] - values[0]
    each = (values[:2], values[:2] ** 2)
    of_changes = [np.mean(one, axis=1) for one in (changes, values[1] * changes, changes**2)]
    return np.array(np.broadcast_arrays(*(one.mean(axis=(0, 1)) for one in each), *of_changes))


def _variance(moments: Floats) -> Floats:
    return np.maximum(moments[1, 0] - moments[0, 0] ** 2, 0)


def _indices(moments: Floats) -> Floats:
    """First-order and total indices (2, input, column), by Saltelli's and Jansen's estimators."""
    mean, _, change, product, square = moments
    variance = _variance(moments)
    divisor = np.where(variance > 0, variance, np.inf)
    return np.array([product - mean * change, square / 2]) / divisor


@dataclass(frozen=True)
class _InputSpace:
    """Independent inputs with these `marginals`, and the emulator's predictions at rows of them."""

    inputs: InputTable
    marginals: list[Marginal]

    @classmethod
    def of(cls, estimator: Any, X: Any, bounds: Any) -> "_InputSpace":
        if (X is None) == (bounds is None):
            raise ValueError("Give either X or bounds, to say how the inputs are distributed.")
        if X is not None:
            _check_that_it_is_a_table(X, len(input_names(estimator)))
        inputs = InputTable.of(estimator, X)
        if X is None:
            return cls(inputs, read_bounds(bounds, inputs))
        return cls(inputs, marginals_of(inputs.numbers(X), inputs))

    def values(self, unit: Floats) -> Floats:
        """The inputs at the quantiles that these points of the unit cube give."""
        return np.column_stack([one.quantile(unit[:, k]) for k, one in enumerate(self.marginals)])

    def predict(self, values: Floats) -> Floats:
        model, points = self.inputs.final_step(values)
        return model.predict(points)

    def sample(self, values: Floats, n_outputs: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Joint draws of the function, a few at a time."""
        model, points = self.inputs.final_step(values)
        for part in chunks(_POSTERIOR_DRAWS, _NUMBERS_AT_ONCE // (len(values) * n_outputs)):
            yield model.sample_y(points, part.stop - part.start, rng, include_noise=False)
