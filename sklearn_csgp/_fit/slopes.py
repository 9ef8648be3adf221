"""Add the known slopes to the observations, and check them against the values."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._covariance import SlopeNoise
from .._covariance.maps import Scaling, unit_scaled
from .._data.embedding import Embedding
from .._data.frames import evenly_thinned
from .._data.observations import Observations
from .._emulator.cells import runs_at_inputs
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator, Process
from .._inference.quick import QuickFit
from .._numerics.statistics import LEAST, TINY, rounding_of
from .._typing import Floats, Ints
from ..kernels import Matern

_STEP = 1e-6  # of an input's span. It only shows the direction, so no map bends within it.

# These serve `contradictions`, which compares the slopes with the rises between neighbouring runs.
_MOST_COMPARED = 2000  # runs
_LEAST_DOUBT = 0.007  # of the typical rise between neighbours, so that no pair has all the weight
# A slope is contradicted if it is off by this factor and by so many standard errors, and if
# rescaling the slopes would leave only this share of their misfit.
_FACTOR, _SURE, _LEFT = 2.5, 5.0, 0.5

# These serve `overruled`, which compares a fit that has slopes with one of the values alone.
_MOST_CHECKED, _FEWEST_EACH = 300, 4  # values: at most in all, and at least for each linear term
_HARMLESS = 0.005  # a misfit of up to so many sds of y is ignored
_OVERRULED = 5.0  # a misfit is too large at so many typical errors of the fit without slopes


def with_slopes(table: Observations, gradient: Floats, scaling: Scaling) -> Observations:
    """Append a row for each known slope of the gradient (n, d, t), which is NaN where unknown.

    A slope's X lies a tiny step from its run's. Steps go inwards, so the spans of X stay the same.
    """
    X, spans = table.X, scaling.spans_at(table.X)
    steps = np.maximum(_STEP * spans, rounding_of(X))
    steps = (X + np.where(X.min(axis=0) / 2 + X.max(axis=0) / 2 < X, -steps, steps)) - X
    per_span = np.where(np.isnan(table.y)[:, None], np.nan, spans[:, :, None] * gradient)
    runs, axes = np.nonzero(~np.isnan(per_span).all(axis=2) & (spans > 0))
    if not len(runs):
        return table
    moved, noise = X[runs], table.noise_variance
    moved[np.arange(len(runs)), axes] += steps[runs, axes]
    slopes = replace(
        table[runs],
        X=moved,
        y=per_span[runs, axes],
        noise_variance=None if noise is None else np.zeros(noise[runs].shape),
        owners=table.numbers[runs],
        is_slope=np.ones(len(runs), bool),
        steps=steps[runs, axes] / spans[runs, axes],
        axes=axes,
        row_numbers=table.numbers[-1] + 1 + np.arange(len(runs)),
    )
    return table.followed_by(slopes)


def with_steps(emulator: Emulator, process: Process) -> Process:
    """Convert the slopes of a file saved before format 6, so that an update can add more."""
    if process.runs.is_slope is None or process.runs.steps is not None:
        return process
    runs = runs_at_inputs(emulator, process)
    moves = runs.X - runs.X[runs.rows_of_owners]
    moves /= np.maximum(process.scaling.spans_at(runs.X), LEAST)
    axes = np.abs(moves).argmax(axis=1) * ~runs.is_value
    steps = moves[np.arange(len(runs)), axes] * ~runs.is_value
    y, slopes = runs.y.copy(), ~runs.is_value
    y[slopes] = (y - y[runs.rows_of_owners])[slopes] / steps[slopes, None]
    runs, draws = replace(process.runs, y=y, steps=steps, axes=axes), process.draws
    # Such a slope is the difference of two rows that each have the nugget, and keeps that noise.
    part = SlopeNoise.first_guess(runs)
    values = SlopeNoise.values_for(2 * draws.nugget / np.median(steps[slopes] ** 2) + TINY)
    draws = replace(
        draws, parts=draws.parts | {part.name: np.outer(values, np.ones(len(part.axes)))}
    )
    return replace(process, runs=runs, draws=draws, covariance=process.covariance.with_part(part))


def contradictions(X: Floats, y: Floats, gradient: Floats) -> dict[tuple[int, int], float]:
    """For each (input, output) whose slopes contradict y, the factor that would mend them."""
    some = evenly_thinned(np.lexsort(X.T), _MOST_COMPARED)
    found: dict[tuple[int, int], float] = {}
    for output in range(y.shape[1]):
        rows = some[~np.isnan(y[some, output])]
        own = _of_one_output(X[rows], y[rows, output], gradient[rows, :, output])
        found |= {(k, output): factor for k, factor in own.items()}
    return found


def overruled(evaluator: Evaluator, table: Observations, embedding: Embedding) -> Ints:
    """The outputs whose fit misses its own values by far more than the values alone predict them.

    Slopes that all err alike agree with each other, and outnumber the values, which the fit then
    takes for noisy.
    """
    out = set()
    for place, part in enumerate(table.by_fidelity()):
        has_slopes = ~np.isnan(part.y[~part.is_value]).all(axis=0)
        values = part.without_slopes[np.lexsort(part.without_slopes.X.T)]
        values = values[np.random.default_rng(0).permutation(len(values))[:_MOST_CHECKED]]
        errors = values.y - evaluator.linked_mean(values.X, place)
        for k in np.flatnonzero(has_slopes):
            y, X = values.y[rows := ~np.isnan(values.y[:, k]), k], unit_scaled(values.X[rows])
            misfit = np.sqrt(np.mean(errors[rows, k] ** 2))
            if len(y) < _FEWEST_EACH * (X.shape[1] + 1) or misfit <= _HARMLESS * y.std():
                continue
            runs = Observations.of_single_rows(X, (y - y.mean())[:, None] / y.std())
            alone = QuickFit.start(runs, Matern(4.5), embedding).optimised().from_others[0]
            # This quantile stands for the sd, since the runs at the rim would dominate a variance.
            typical = np.quantile(np.abs(runs.y - alone @ runs.y), 0.68) * y.std()
            out |= {k} if misfit > _OVERRULED * typical else set()
    return np.array(sorted(out), int)


def _of_one_output(X: Floats, y: Floats, gradient: Floats) -> dict[int, float]:
    """For each input whose slopes contradict this output, the factor that would mend them.

    By the trapezoidal rule, the rise between two runs is the step times their mean gradient. So the
    rises between neighbours are regressed on each input's part of that, and the coefficients should
    be 1. Where a slope is not known, a constant one stands in for it.
    """
    n, d = X.shape
    if n <= d + 2:
        return {}
    unit = unit_scaled(X)
    nearest = KDTree(unit).query(unit, [2, 3])[1]
    first, second = np.unique(np.sort([np.repeat(np.arange(n), 2), nearest.ravel()], 0), axis=1)
    steps, slopes = X[second] - X[first], (gradient[first] + gradient[second]) / 2
    parts, rises = np.nan_to_num(steps * slopes), y[second] - y[first]
    terms = np.hstack([parts, steps * np.isnan(slopes)])
    # The rule is poor where the slopes at the two ends differ much.
    doubts = np.linalg.norm(np.nan_to_num(steps * (gradient[second] - gradient[first])), axis=1)
    weights = 1 / (doubts + np.median(doubts) + np.abs(rises).mean() * _LEAST_DOUBT + LEAST)
    parts, terms, rises = weights[:, None] * parts, weights[:, None] * terms, weights * rises
    sizes = np.linalg.norm(terms, axis=0) + LEAST
    if (dof := n - 1 - np.count_nonzero(terms.any(axis=0))) < 2:
        return {}

    inverse, misfit = np.linalg.pinv(terms / sizes, 1e-8), rises - parts.sum(axis=1)
    changes = inverse @ misfit
    left = misfit - terms / sizes @ changes
    unknown = terms[:, d:] / sizes[d:]
    as_given = misfit - unknown @ np.linalg.lstsq(unknown, misfit)[0]
    if left @ left >= _LEFT * (as_given @ as_given):
        return {}
    # Pairs share their runs, so there are only as many degrees of freedom as those leave.
    errors = (np.linalg.norm(inverse, axis=1) * np.sqrt(left @ left / dof) / sizes)[:d]
    factors = 1 + changes[:d] / sizes[:d]
    # The rule's own errors shrink a factor, but not below what would explain all that is left.
    largest = np.hypot(factors, np.sqrt(dof) * errors)
    is_off = (factors < 0) | (largest < 1 / _FACTOR) | (factors > _FACTOR)
    # Slopes of waves that the runs cannot resolve explain nothing, and are not wrong for that.
    is_sure = (np.abs(factors - 1) > _SURE * errors) & (np.abs(factors) > _SURE / 2 * errors)
    found = np.flatnonzero(is_off & is_sure & parts.any(axis=0))
    return {k: float(factors[k]) for k in found.tolist()}
