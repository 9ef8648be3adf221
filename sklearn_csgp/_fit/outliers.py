"""Find wild values of y: those that their neighbours disagree with, and the inputs do not predict.

Each value is taken to come from the model or, now and then, from a distribution so wide that it
says nothing. A wild value is one that is assigned to the second, and so has no weight in the
likelihood. It is far from what its neighbours predict, while they predict each other as well as
ever. Beside a real peak or jump they do not, so each error is divided by the size of those around
it. That quotient is called its "ratio".
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import poisson, t

from .._covariance.maps import unit_scaled
from .._data.observations import Observations
from .._data.sites import first_alike
from .._inference.quick import rough_fit
from .._numerics.statistics import TINY
from .._typing import Floats, Ints
from .failures import failure_codes, far_zeros
from .links import bounded_link
from .logarithms import in_logarithms
from .missing import bands
from .regimes import in_a_regime
from .selection.omitted import strongest_inputs
from .settings import COUNTS, Settings
from .transform import transformed

FEWEST_JUDGED = 12  # rows; with fewer, no value can be called unusual
_BULK = (0.1, 0.9)  # the values between these quantiles of y are taken to be real
_GAIN_FOR_ZEROS = 2.0  # in log density, to show a regime; a zero is likelier to be real than others
_SUSPECT = 4.0  # a value is a suspect if its error is so many times the typical one
_ROUNDS = 4  # of seeking suspects, and within each of replacing them by their predictions
_LEAST_ERROR = 0.5  # in sds of y: a smaller error is not wild, however precise the others are
# Where a prediction departs from the median of y, a real value may well go further by this share.
_OVERSHOOT = 0.25
_TAILS = 4.0  # real errors are taken to have the tails of a Student t with these degrees of freedom
# robust="auto" acts only if ratios above `_CLEAR` are too many for chance, at this p value.
_CLEAR, _BEYOND_DOUBT = 15.0, 1e-3
# It then takes no ratio below this share of the least clear one. Gross errors are no evidence that
# far milder ones are wild too.
_AKIN = 0.1
_FALSE_DISCOVERY_RATE = {False: 0.02, True: 0.2}  # for robust="auto", and for robust=True
# The most wild values within a regime, for each one outside. A regime may hold a third of the rows.
_STRAYS_WITHIN = 0.5
_MOST_INPUTS = 30  # in the rough fit; more would be slow, and no row would have near neighbours
_AROUND = 8  # the nearest rows, whose errors are those "around" a value
_FIRST_LOOK = 20_000  # the rows of the sample in `_in_any_order`


def find_outliers(table: Observations, settings: Settings) -> np.ndarray:
    """Mask the wild values of y, failure codes included, in rows of one fidelity."""
    is_wild, y = failure_codes(table.y, settings), table.y.copy()
    embedding = settings.embedding
    for k, is_zero in enumerate(far_zeros(np.where(is_wild, np.nan, y), settings).T):
        if is_zero.any():
            rows = np.flatnonzero(~(np.isnan(y[:, k]) | is_wild[:, k]))
            is_result = in_a_regime(table.X[rows], is_zero[rows], embedding, _GAIN_FOR_ZEROS)
            is_wild[rows, k] = is_zero[rows] & ~is_result & (is_zero[rows].mean() < 1 / 2)
            y[is_zero, k] = np.nan
    y[is_wild] = np.nan
    table = Observations.of_single_rows(unit_scaled(table.X), y, table.noise_variance)
    # A row that lacks an input can be judged only by those that lack the same.
    lacks = first_alike(table.X[:, embedding.indicators])
    for first in np.flatnonzero(np.bincount(lacks) >= FEWEST_JUDGED):
        is_alike = lacks == first
        is_there = ~np.isnan(y) & is_alike[:, None]
        for columns in bands(is_there, is_alike, FEWEST_JUDGED):
            if len(rows := np.flatnonzero(is_there[:, columns].any(axis=1))) >= FEWEST_JUDGED:
                own = table.of_outputs(columns)[rows]
                is_wild[np.ix_(rows, columns)] |= _on_a_suitable_scale(own, settings)
    return is_wild


def _on_a_suitable_scale(table: Observations, settings: Settings) -> np.ndarray:
    """Mask the wild values, judging them after any transform that the settings call for."""
    name = "log1p" if settings.likelihood in COUNTS else settings.target_transform
    low, high = np.fmin.reduce(table.y), np.fmax.reduce(table.y)
    if (link := bounded_link(name, table.y)) is not None:
        is_valid = low.min() >= 0 and (name == "log1p" or high.max() <= 1)
        if is_valid and settings.likelihood in COUNTS:  # they have at least Poisson's noise
            table = replace(table, noise_variance=1 + np.nan_to_num(table.y))
        return _in_any_order(transformed(table, link) if is_valid else table, settings)
    if name and low.min() > 0:
        return _in_any_order(in_logarithms(table), settings)
    is_wild = _in_any_order(table, settings)
    # A tall peak on a flat plain may be an ordinary hill in the logarithm.
    if not settings.robust and len(open_ := np.flatnonzero((low > 0) & is_wild.any(axis=0))):
        logs = in_logarithms(table.of_outputs(open_))
        is_wild[:, open_] &= _in_any_order(logs, settings).any(axis=0)
    return is_wild


def _in_any_order(table: Observations, settings: Settings) -> np.ndarray:
    """Mask the wild values, whatever order the rows came in.

    Of very many rows, a sample and the extremes must show a wild value before all are tried.
    """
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
    """Mask the wild values of these `rows`, in random order. Each output is judged by itself."""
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
            # Benjamini and Hochberg's rule limits the share of real values among those taken.
            share = _FALSE_DISCOVERY_RATE[bool(settings.robust)]
            count = np.max(ranks * (_expected(found.alone[:, k]) <= share * ranks))
            is_wild[np.argsort(-found.alone[:, k])[:count], k] = True
            if not settings.robust:
                is_wild[:, k] &= found.alone[:, k] > _AKIN * found.alone[clear > 0, k].min()
            is_result = _in_regimes(X, y[:, k], is_wild[:, k], found.alone[:, k] > 0, settings)
            is_wild[:, k] = _sparing_regimes(is_wild[:, k], is_result, found.with_suspects[:, k])
    return is_wild & (found.alone > 0)


def _in_regimes(
    X: Floats, y: Floats, is_wild: np.ndarray, is_suspect: np.ndarray, settings: Settings
) -> np.ndarray:
    """Mask the suspects that are real results. High ones and low ones make separate regimes."""
    out, there = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(y))
    for side in (-1, 1):
        is_far = is_suspect & (side * (y - np.nanmedian(y)) > 0)
        if (is_far & is_wild).any():
            out[there] |= in_a_regime(X[there], is_far[there], settings.embedding)
    return out


def _sparing_regimes(is_wild: np.ndarray, is_result: np.ndarray, ratios: Floats) -> np.ndarray:
    """The wild values outside regimes, and the few with the largest ratios within them.

    Whatever spoils values elsewhere must be expected to spoil some within a regime too.
    """
    out, within = is_wild & ~is_result, np.flatnonzero(is_wild & is_result & (ratios > 1))
    out[within[np.argsort(-ratios[within])][: int(_STRAYS_WITHIN * out.sum())]] = True
    return out


def _expected(ratios: Floats) -> Floats:
    """For each ratio from the largest down, how many would be as large if none were wild."""
    return 2 * len(ratios) * t.sf(np.sort(ratios)[::-1], _TAILS, scale=np.sqrt(1 - 2 / _TAILS))


@dataclass(frozen=True)
class _Ratios:
    """Each suspect's error over the size of those around it, and 0 for the other values of y.

    `alone` leaves the other suspects' errors out of that size. `with_suspects` counts them, since
    suspects that lie together may be a real feature.
    """

    alone: Floats
    with_suspects: Floats


def _measure(X: Floats, y: Floats, noise: Floats | None, settings: Settings) -> _Ratios | None:
    """Find the ratios, or None if there is no suspect.

    Suspects are replaced by their predictions, the worst first, so that they do not spoil those of
    their neighbours.
    """
    is_missing, (low, high) = np.isnan(y), np.nanquantile(y, _BULK, axis=0)
    if not np.any(high > low):
        return None
    middle = np.nanmedian(y, axis=0)
    y = np.where(is_missing, middle, y)
    clean = np.clip(y, 2 * low - high, 2 * high - low)
    sd = np.where(high > low, clean.std(axis=0), np.inf)
    y, clean = (np.clip(v - middle, -sd / TINY, sd / TINY) / sd for v in (y, clean))
    known = None if noise is None else np.nan_to_num(noise / sd / sd).mean(axis=1)
    least = np.maximum(_LEAST_ERROR, 0 if noise is None else _SUSPECT * np.sqrt(noise) / sd)

    is_strong = strongest_inputs(X, clean, settings.embedding, _MOST_INPUTS)
    X, embedding = X[:, is_strong], settings.embedding.of_coordinates(is_strong)
    fit, is_out = rough_fit(X, clean, known, embedding), is_missing | (y != clean)
    for done in range(_ROUNDS):
        for _ in range(_ROUNDS):
            clean = np.where(is_out, (clean + fit.from_others[0] @ clean) / 2, y)
        if done == _ROUNDS // 2:
            fit = rough_fit(X, clean, known, embedding)
        stds = np.sqrt(fit.from_others[1])[:, None]
        predicted = fit.from_others[0] @ clean
        errors = (y - predicted) * ~is_missing
        sizes = np.abs(errors) / stds
        typical = np.nanmedian(np.where(is_missing, np.nan, sizes), axis=0)
        is_large = (np.abs(errors) > least) & (sizes > _SUSPECT * typical)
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
