"""Set aside the wild values and failed runs of a table, and tell the user of them.

`outliers` and `failures` judge the values. This module applies them to each fidelity, to slopes and
to updates. A value that was set aside may be a real peak, so the std is also widened around it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation, siegelslopes

from .._covariance.maps import Scaling, unit_scaled
from .._data.frames import evenly_thinned
from .._data.labels import listed
from .._data.observations import Observations
from .._emulator.bounds import reached
from .._emulator.discrepancy import Doubts
from .._emulator.evaluator import Evaluator
from .._emulator.link import Transform
from .._emulator.predictor import Predictor
from .._inference.quick import QuickFit
from .._model.blockwise import condition
from .._model.kriging import point_moments
from .._numerics.statistics import TINY
from .._runtime.remarks import remark
from .._typing import Floats, Ints
from ..kernels import Matern
from .failures import codes_of_runs
from .latent.checks import require_counts
from .outliers import FEWEST_JUDGED, find_outliers
from .regimes import in_a_regime
from .selection.decades import log_scales
from .settings import COUNTS, Settings
from .wild_in_fields import judged

_FAR = 10.0  # a value in an update is wild if it misses by so many spans of y, and so many stds
_ROWS_NAMED = 12  # in a warning
# Among few costly runs, a wild value lies so many times further from a line in the cheap fidelity
# than is usual. What is usual is taken to be at least this share of the cheap fidelity's sd.
_BEYOND_DOUBT, _USUAL_DIFFERENCE = 20.0, 0.15
_FEWEST_FOR_SLOPE = 5  # costly runs; with fewer, that line has the slope 1
_MOST_CHEAP = 300  # cheap runs, in the quick fit that predicts them at the costly ones
_RADIUS = 0.25  # of the bump of doubt around a wild value, in distances to the next run
_TALLEST = 3.0  # the largest sd of that bump, in spans of y


@dataclass(frozen=True)
class WildValues:
    """Masks of what a table has that says nothing of the function."""

    is_wild: np.ndarray  # like y
    is_wild_slope: np.ndarray | None  # like the gradient
    has_failed: np.ndarray  # for each row

    @property
    def outliers(self) -> Ints:
        in_slopes = False if self.is_wild_slope is None else self.is_wild_slope.any(axis=(1, 2))
        return np.flatnonzero(self.is_wild.any(axis=1) | in_slopes)

    def applied(
        self, rows: Observations, gradient: Floats | None
    ) -> tuple[Observations, Floats | None]:
        """Put NaN, which has no weight, in the places of the wild values, and warn of them."""
        self._warn(rows.y, gradient)
        if self.is_wild_slope is not None and gradient is not None:
            gradient = np.where(self.is_wild_slope, np.nan, gradient)
        return _without(rows, self.is_wild), gradient

    def _warn(self, y: Floats, gradient: Floats | None) -> None:
        learned = "The emulator learns where runs fail, and predict_failure gives the probability."
        if len(rows := np.flatnonzero(self.is_wild.any(axis=1))):
            n_failed = self.has_failed[rows].sum()
            coded = (
                f" In {n_failed:,} the value recurs, and is taken to mark a failed run. {learned}"
            )
            remark(
                f"y has wild values in {_described(rows, y[self.is_wild])}{coded * bool(n_failed)}"
            )
        if gradient is not None and (wild := self.is_wild_slope) is not None and wild.any():
            rows = np.flatnonzero(wild.any(axis=(1, 2)))
            remark(f"The gradient has wild values in {_described(rows, gradient[wild])}")
        if len(rows := np.flatnonzero(np.isnan(y).all(axis=1))):
            remark(
                f"y is NaN in {len(rows):,} row(s), which were left out as failed runs: row "
                f"{_named(rows)}. {learned} If they were just not made, drop them."
            )


def find_wild_values(
    rows: Observations, gradient: Floats | None, settings: Settings, labels: list[str | int]
) -> WildValues:
    """Find the wild values for a fit. Codes are sought across all the fidelities, and in each."""
    fidelities, is_code = rows.by_fidelity(), np.zeros(rows.y.shape, bool)
    if settings.robust is not False:
        for some in [rows, *fidelities] if len(fidelities) > 1 else [rows]:
            is_code[some.numbers] |= _codes(some.y, settings)
    has_failed, is_wild = _without_results(rows) | is_code.any(axis=1), is_code.copy()
    if settings.likelihood in COUNTS:
        require_counts(np.where(is_code, np.nan, rows.y), labels, settings.likelihood)
    if settings.robust is False:
        return WildValues(is_wild, None, has_failed)

    below, is_wild_slope = None, None if gradient is None else np.zeros(gradient.shape, bool)
    for part in fidelities:
        own = part.numbers
        is_wild[own] |= _outliers(part := _without(part, is_wild[own]), settings)
        if below is not None:
            is_wild[own] |= _beside_cheaper(_without(part, is_wild[own]), below, settings)
        below = _without(part, is_wild[own])
        if gradient is not None and is_wild_slope is not None:
            is_wild_slope[own] = _wild_slopes(below, gradient[own], settings)
    return WildValues(is_wild, is_wild_slope, has_failed)


def wild_in_update(old: Evaluator, rows: Observations, gradient: Floats | None) -> WildValues:
    """Find the wild values among new rows. Those may well show a peak, so only the absurd count."""
    emulator, has_failed = old.emulator, _without_results(rows)
    link, earlier = emulator.link, emulator.table.without_slopes
    is_count = link is not None and link.is_discrete
    settings = replace(
        Settings.automatic(emulator.schema.embedding),
        target_transform=link.name if link else None,
        likelihood=COUNTS[0] if is_count else "gaussian",
    )
    if not emulator.is_robust:
        return WildValues(np.zeros(rows.y.shape, bool), None, has_failed)
    X, y = np.vstack([settings.embedding(earlier.X), rows.X]), np.vstack([earlier.y, rows.y])
    is_code, is_far = _codes(y, settings)[len(earlier) :], _far_beyond(old, rows)
    is_far &= ~(is_code | (is_count & ((rows.y < 0) | (rows.y % 1 > 0))))
    was_wild = np.isin(emulator.table.values, np.setdiff1d(emulator.outliers, emulator.failed))

    def outside_regimes(columns: Ints | slice) -> np.ndarray:
        out = np.pad(is_far[:, columns], ((len(earlier), 0), (0, 0)))
        for own in (own for own in out.T if own.any()):
            own &= ~in_a_regime(X, np.append(was_wild, own[len(earlier) :]), settings.embedding)
        return out

    y[np.flatnonzero(np.isin(emulator.table.values, emulator.outliers))] = np.nan
    y[len(earlier) :][is_code] = np.nan
    is_wild = judged(y, outside_regimes)[len(earlier) :]
    is_wild_slope = None if gradient is None else _absurd_slopes(old, rows, gradient)
    return WildValues(is_wild | is_code, is_wild_slope, has_failed | is_code.any(axis=1))


def with_doubts(evaluator: Evaluator) -> Evaluator:
    """Widen the std around each value that was taken for wild, unless its run failed."""
    emulator, out = evaluator.emulator, []
    if not len(numbers := np.setdiff1d(emulator.outliers, emulator.failed)):
        return evaluator
    rows = emulator.table[numbers]
    inputs, places = emulator.schema.embedding(rows.X), emulator.places_of(rows.fidelity, len(rows))
    values = rows.y
    if isinstance(link := emulator.link, Transform):
        with np.errstate(all="ignore"):
            linked = np.nan_to_num(link.forward(inputs, values), nan=np.inf)
        values = np.where(np.isnan(values), np.nan, linked)
    errors = values - evaluator.row_by_row(evaluator.linked_mean, inputs, rows.fidelity)
    for predictor in evaluator.predictors:
        process = predictor.process
        is_own = (places == process.level) & ~np.isin(numbers, process.rows.numbers)
        if is_own.any():
            kept = emulator.schema.embedding(emulator.table.X[process.rows.numbers])
            centres, spans = process.scaling(inputs[is_own]), np.ptp(reached(process.runs), axis=0)
            sds = np.nan_to_num(np.abs(errors[is_own][:, process.outputs]) / process.y_scale)
            # Of many wild values that no input predicts, hardly more than one can be real.
            sds = np.minimum(sds, _TALLEST * spans) / np.sqrt(is_own.sum())
            radii = _RADIUS * KDTree(process.scaling(kept)).query(centres)[0]
            process = replace(process, doubts=Doubts(centres, radii, sds * (radii > 0)[:, None]))
        out.append(Predictor(process, predictor.krigings.kept))
    return Evaluator(emulator, out)


def _without_results(rows: Observations) -> np.ndarray:
    return np.asarray(np.isnan(rows.y).all(axis=1))


def _without(rows: Observations, is_wild: np.ndarray) -> Observations:
    return replace(rows, y=np.where(is_wild, np.nan, rows.y)) if is_wild.any() else rows


def _codes(y: Floats, settings: Settings) -> np.ndarray:
    return judged(y, lambda columns: codes_of_runs(y[:, columns], settings))


def _outliers(rows: Observations, settings: Settings) -> np.ndarray:
    return judged(rows.y, lambda columns: find_outliers(rows.of_outputs(columns), settings))


def _named(rows: Ints) -> str:
    return ", ".join(map(str, rows[:_ROWS_NAMED])) + ", ..." * (len(rows) > _ROWS_NAMED)


def _described(rows: Ints, values: Floats) -> str:
    shown = listed([float(f"{value:.4g}") for value in np.unique(values)])
    return (
        f"{len(rows):,} row(s), which were left out as outliers: row {_named(rows)}, with the "
        f"values {shown}. outliers_ lists the rows, by position. If they are real, use "
        "robust=False."
    )


def _wild_slopes(rows: Observations, gradient: Floats, settings: Settings) -> np.ndarray:
    """Mask the wild slopes, judging each input's as an output. A wild value's slopes are skipped.

    Inputs that span decades are taken in their logarithms. If y is positive, a slope must look wild
    as a slope of log y too.
    """
    scaling = Scaling.of(rows.X, log_scales=log_scales(rows.X))
    X, plain = scaling.logged(rows.X), replace(settings, target_transform=None)

    def wild_among(slopes: Floats) -> np.ndarray:
        # An exact zero is the slope of any flat part.
        columns = np.where(slopes == 0, np.nan, slopes).reshape(len(rows), -1)
        out = np.zeros(columns.shape, bool)
        if len(used := np.flatnonzero(np.sum(~np.isnan(columns), axis=0) >= FEWEST_JUDGED)):
            out[:, used] = find_outliers(Observations.of_single_rows(X, columns[:, used]), plain)
        return out.reshape(slopes.shape)

    y = rows.y[:, None] + (settings.target_transform == "log1p")
    slopes = np.where(np.isnan(y), np.nan, scaling.spans_at(rows.X)[..., None] * gradient)
    is_code = codes_of_runs(gradient.reshape(len(rows), -1), plain).reshape(gradient.shape)
    is_code &= ~np.isnan(slopes)
    slopes[is_code] = np.nan
    is_wild = wild_among(slopes)
    if (open_ := is_wild.any(axis=(0, 1)) & (np.fmin.reduce(y)[0] > 0)).any():
        is_wild[..., open_] &= wild_among(slopes[..., open_] / y[..., open_])
    return is_wild | is_code


def _beside_cheaper(rows: Observations, below: Observations, settings: Settings) -> np.ndarray:
    """Mask wild values among too few costly runs, by a robust line in the fidelity `below`."""
    out, is_there = np.zeros(rows.y.shape, bool), ~np.isnan(rows.y)
    for k in np.flatnonzero((is_there.sum(axis=0) > 2) & (is_there.sum(axis=0) < FEWEST_JUDGED)):
        cheap = below.of_outputs(np.array([k]))[~np.isnan(below.y[:, k])]
        y, sd = rows.y[is_there[:, k], k], cheap.y.std()
        # Nothing is fitted unless some value is far from the others even in the cheap values' sds.
        if np.abs(y - np.median(y)).max() < _BEYOND_DOUBT * _USUAL_DIFFERENCE * sd or not sd:
            continue
        mean = _cheap_mean(cheap, rows.X[is_there[:, k]], settings)
        slope = siegelslopes(y, mean)[0] if len(np.unique(mean)) >= _FEWEST_FOR_SLOPE else 1.0
        errors = np.abs(y - slope * mean - np.median(y - slope * mean))
        usual = median_abs_deviation(y - slope * mean, scale="normal")
        usual = max(usual, _USUAL_DIFFERENCE * sd * max(1, abs(slope)))
        # The spread of three or four values may be small by chance.
        limit = _BEYOND_DOUBT * usual * max(1, _FEWEST_FOR_SLOPE / len(y)) ** 3
        out[is_there[:, k], k] = errors > limit
    return out


def _cheap_mean(cheap: Observations, inputs: Floats, settings: Settings) -> Floats:
    """Predict the cheap fidelity's one output at these inputs, by a quick fit."""
    cheap = cheap[evenly_thinned(np.lexsort(cheap.X.T), _MOST_CHEAP)]
    X, points = np.split(unit_scaled(np.vstack([cheap.X, inputs])), [len(cheap)])
    mean, sd = cheap.y.mean(), cheap.y.std() + TINY
    runs = Observations.of_single_rows(X, (cheap.y - mean) / sd)
    quick = QuickFit.start(runs, Matern(2.5), settings.embedding).optimised()
    fit = condition(quick.model(quick.parameters), quick.parameters)
    covariance = quick.parameters.covariance
    at_points = fit.model.solver.index(covariance.ranges)(points, covariance, fit.diagonal)
    return mean + sd * point_moments(fit, at_points, np.ones((len(points), 1)))[0][:, 0]


def _spans(evaluator: Evaluator) -> Floats:
    """For each output, a bound on the span of any fidelity's runs."""
    out = np.zeros((len(evaluator.terms), len(evaluator.emulator.schema.outputs)))
    for fidelity, terms in enumerate(evaluator.terms):
        for term, process in ((term, term.predictor.process) for term in terms):
            own = np.ptp(reached(process.runs), axis=0) * process.y_scale
            out[fidelity, term.columns] += abs(term.weights) * own
    return out.max(axis=0)


def _far_beyond(evaluator: Evaluator, table: Observations) -> np.ndarray:
    """Mask the values of y that miss their prediction by many spans of y and many stds."""
    mean, std = evaluator.row_by_row(
        partial(evaluator.moments, noisy=True), table.X, table.fidelity
    ).swapaxes(0, 1)
    span = spans = _spans(evaluator)
    if (link := evaluator.emulator.link) is not None:
        f = evaluator.row_by_row(evaluator.linked_mean, table.X, table.fidelity)
        reach = spans if link.is_linear else np.minimum(spans, _FAR)
        low = f - reach * (not link.is_linear)
        span = link.inverse(table.X, f + reach) - link.inverse(table.X, low)
        span = span * (link.is_linear | (table.y >= 0))
    std = np.hypot(std, 0 if table.noise_variance is None else np.sqrt(table.noise_variance))
    return (np.abs(table.y - mean) > _FAR * np.maximum(span, std)) & (spans > 0)


def _absurd_slopes(evaluator: Evaluator, table: Observations, gradient: Floats) -> np.ndarray:
    """Mask the slopes that would cross many spans of y before they reached the next run."""
    rows = evaluator.emulator.table
    y = np.delete(rows.y, evaluator.emulator.outliers, axis=0)
    spans = np.fmax.reduce(y) - np.fmin.reduce(y)
    widths = evaluator.at_level(0)[0].process.scaling.spans_at(table.X)[..., None]
    spacing = len(rows.values) ** (-1 / table.X.shape[1])
    return (np.abs(gradient) * widths * spacing > _FAR * spans) & (spans > 0)
