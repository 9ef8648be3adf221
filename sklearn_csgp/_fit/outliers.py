"""Find wild values of y, such as a failed run leaves. They are then treated as missing.

A wild value is far from what its neighbours predict, while they predict each other as well as ever.
Beside a real peak or jump they do not, so each error is measured by those around it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import poisson, t

from .._covariance.maps import unit_scaled
from .._data.labels import listed
from .._data.observations import Observations
from .._data.sites import first_alike
from .._emulator.bounds import reached
from .._emulator.evaluator import Evaluator
from .._inference.quick import rough_fit
from .._numerics.statistics import TINY
from .._runtime.remarks import remark
from .._typing import Floats, Ints
from .logarithms import in_logarithms
from .settings import Settings

_FEWEST_ROWS = 12  # with fewer, no value can be called unusual
_BULK = (0.1, 0.9)  # quantiles of y, of which wild values are at most the rest
_CODE_GAP = 3.0  # in spans of all the other values
_FAR = 10.0  # for an update: in spans of y, and in stds
_SUSPECT, _ROUNDS = 4.0, 4  # in typical errors; and how often suspects are sought
_LEAST_ERROR = 0.5  # in sds of y: a smaller one is not wild, however precise the others are
_OVERSHOOT = 0.25  # where y already rises from its middle, it may well pass a prediction so much
_TAILS = 4.0  # real errors are taken to have the tails of a Student t with these degrees of freedom
# "auto" acts only if errors of over so many times those around them are too many to be chance.
_CLEAR, _BEYOND_DOUBT = 15.0, 1e-3
_BY_CHANCE = {False: 0.02, True: 0.2}  # the share of real values among those taken; by `robust`
_AROUND = 8  # rows
_FIRST_LOOK = 20_000  # rows
_ROWS_NAMED = 12  # in the warning


def find_outliers(table: Observations, settings: Settings) -> np.ndarray:
    """A mask like y, for rows of one level."""
    if len(table) < _FEWEST_ROWS:
        return np.zeros(table.y.shape, bool)
    is_code = np.transpose([_failure_codes(column) for column in table.y.T])
    X = unit_scaled(table.X)
    table = Observations.of_single_rows(X, np.where(is_code, np.nan, table.y), table.noise_variance)
    # A row that lacks an input can be judged only by those that lack the same.
    is_wild, lacks = np.zeros(is_code.shape, bool), table.X[:, settings.embedding.indicators]
    patterns = first_alike(lacks)
    for first in np.flatnonzero(np.bincount(patterns) >= _FEWEST_ROWS):
        is_wild[patterns == first] = _unexplained(table[patterns == first], settings)
    return is_code | is_wild


def _unexplained(table: Observations, settings: Settings) -> np.ndarray:
    is_positive = np.fmin.reduce(table.y) > 0
    if settings.target_transform and is_positive.all():
        return _in_any_order(in_logarithms(table), settings)
    is_wild = _in_any_order(table, settings)
    # A tall peak on a flat plain may be an ordinary hill in the logarithm.
    if not settings.robust and len(open_ := np.flatnonzero(is_positive & is_wild.any(axis=0))):
        is_wild[:, open_] &= _in_any_order(in_logarithms(table.of_outputs(open_)), settings).any(
            axis=0
        )
    return is_wild


def far_beyond(evaluator: Evaluator, table: Observations) -> np.ndarray:
    """A mask like y, for rows to be added. They may well show a peak, so only the absurd count."""
    mean, std = evaluator.row_by_row(
        partial(evaluator.moments, noisy=True), table.X, table.fidelity
    ).swapaxes(0, 1)
    # For each output, a bound on the span of any level's runs.
    spans = np.zeros((len(evaluator.terms), table.y.shape[1]))
    for level, terms in enumerate(evaluator.terms):
        for term, process in ((term, term.predictor.process) for term in terms):
            spans[level, term.columns] += (
                abs(term.weights) * np.ptp(reached(process.runs), axis=0) * process.y_scale
            )
    span = spans.max(axis=0)
    if scales := evaluator.emulator.level_scales:
        span = span * scales.at(table.X)[1]
    if evaluator.emulator.is_log:
        span = mean * np.expm1(np.minimum(span, _FAR))
        span = np.where(table.y > 0, span, 0)
    std = np.hypot(std, 0 if table.noise_variance is None else np.sqrt(table.noise_variance))
    return (np.abs(table.y - mean) > _FAR * np.maximum(span, std)) & spans.any(axis=0)


def warn_of_outliers(table: Observations, is_wild: np.ndarray) -> None:
    if not len(rows := np.flatnonzero(is_wild.any(axis=1))):
        return
    shown = ", ".join(map(str, rows[:_ROWS_NAMED])) + ", ..." * (len(rows) > _ROWS_NAMED)
    values = [float(f"{value:.4g}") for value in np.unique(table.y[is_wild])]
    remark(
        f"y has wild values in {len(rows):,} row(s), which were left out as outliers: row {shown}, "
        f"with the values {listed(values)}. outliers_ lists the rows, by position. If they are "
        "real, use robust=False."
    )


def _failure_codes(y: Floats) -> np.ndarray:
    """A number that stands for failure recurs exactly, far from all the real values.

    Failures often fill a region of the inputs, where they would pass for a plateau.
    """
    is_code = np.zeros(len(y), bool)
    for _ in range(2):
        rest = y[~(is_code | np.isnan(y))]
        for end in (rest.min(), rest.max()):
            others = rest[rest != end]
            count, span = len(rest) - len(others), np.ptp(others) if len(others) else 0
            if 1 < count < len(others) and 0 < _CODE_GAP * span < np.abs(others - end).min():
                is_code |= y == end
    return is_code


def _in_any_order(table: Observations, settings: Settings) -> np.ndarray:
    """Of very many rows, a sample and the extremes must show a wild value before all are tried."""
    X, y, is_wild = table.X, table.y, np.zeros(table.y.shape, bool)
    keys = X @ np.sqrt(np.arange(2, X.shape[1] + 2)) + np.tanh(np.nan_to_num(y[:, 0]))
    order = np.random.default_rng(0).permutation(np.argsort(keys))
    if len(order) > 2 * _FIRST_LOOK:
        first = np.union1d(order[:_FIRST_LOOK], [np.nanargmin(y, axis=0), np.nanargmax(y, axis=0)])
        if not _isolated(table, order[np.isin(order, first)], settings).any():
            return is_wild
    is_wild[order] = _isolated(table, order, settings)
    return is_wild


def _isolated(table: Observations, rows: Ints, settings: Settings) -> np.ndarray:
    """For these scaled rows, in random order. Each output is judged by itself."""
    X, y = table.X[rows], table.y[rows]
    noise = None if table.noise_variance is None else table.noise_variance[rows]
    is_wild = np.zeros(y.shape, bool)
    if (found := _measure(X, y, noise, settings)) is None:
        return is_wild
    for k in np.flatnonzero(found.alone.any(axis=0)):
        ranks = np.arange(1, len(y) + 1)
        clear = found.with_suspects[:, k] * (found.with_suspects[:, k] > _CLEAR)
        chances = poisson.sf(ranks - 1, _expected(clear))
        if settings.robust or chances.min() < _BEYOND_DOUBT:
            # Benjamini and Hochberg's rule: few of those that it takes are there by chance.
            share = _BY_CHANCE[bool(settings.robust)]
            count = np.max(ranks * (_expected(found.alone[:, k]) <= share * ranks))
            is_wild[np.argsort(-found.alone[:, k])[:count], k] = True
    return is_wild & (found.alone > 0)


def _expected(ratios: Floats) -> Floats:
    """From the largest down: how many of them would be as large, if none were wild."""
    return 2 * len(ratios) * t.sf(np.sort(ratios)[::-1], _TAILS, scale=np.sqrt(1 - 2 / _TAILS))


@dataclass(frozen=True)
class _Ratios:
    """Like y: each suspect's error over the size of those around it, and 0 for other values.

    Suspects that lie together may be a real feature, so one kind counts their errors too.
    """

    alone: Floats
    with_suspects: Floats


def _measure(X: Floats, y: Floats, noise: Floats | None, settings: Settings) -> _Ratios | None:
    """None if there is no suspect. Suspects give way to their predictions, the worst first."""
    is_missing, (low, high) = np.isnan(y), np.nanquantile(y, _BULK, axis=0)
    if not np.any(high > low):
        return None
    middle = np.nanmedian(y, axis=0)
    y = np.where(is_missing, middle, y)
    clean = np.clip(y, 2 * low - high, 2 * high - low)
    sd = np.where(high > low, clean.std(axis=0), np.inf)
    y, clean = (np.clip(v - middle, -sd / TINY, sd / TINY) / sd for v in (y, clean))
    known = None if noise is None else np.nan_to_num(noise / sd / sd).mean(axis=1)

    fit, is_out = rough_fit(X, clean, known, settings.embedding), is_missing | (y != clean)
    for done in range(_ROUNDS):
        for _ in range(_ROUNDS):
            clean = np.where(is_out, (clean + fit.from_others[0] @ clean) / 2, y)
        if done == _ROUNDS // 2:
            fit = rough_fit(X, clean, known, settings.embedding)
        stds = np.sqrt(fit.from_others[1])[:, None]
        predicted = fit.from_others[0] @ clean
        errors = (y - predicted) * ~is_missing
        sizes = np.abs(errors) / stds
        typical = np.nanmedian(np.where(is_missing, np.nan, sizes), axis=0)
        is_large = (np.abs(errors) > _LEAST_ERROR) & (sizes > _SUSPECT * typical)
        if not is_large.any():
            return None
        nearest = fit.neighbours[:, :_AROUND]
        is_worst = sizes >= (sizes * ~is_out)[nearest].max(axis=1)
        was_out, is_out = is_out, is_missing | (is_large & (is_out | is_worst))

    usual = np.sqrt(np.sum((sizes * ~was_out) ** 2, axis=0) / np.sum(~was_out, axis=0)) + TINY
    overshoot = _OVERSHOOT * np.sign(errors) * predicted / stds
    around = (np.sqrt(np.mean(v[nearest] ** 2, axis=1)) for v in (sizes * ~was_out, sizes))
    scales = (np.maximum(one, usual) for one in around)
    return _Ratios(*(is_large * sizes / np.clip(overshoot, one, _SUSPECT * one) for one in scales))
