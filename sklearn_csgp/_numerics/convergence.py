"""Diagnostics of Markov chains: effective sample size, R-hat and Monte Carlo error."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from .._typing import Floats
from .statistics import TINY

HIGHEST_R_HAT = 1.1  # beyond it, chains disagree
STUCK_R_HAT = 2.0  # beyond it, the chains or their halves hardly overlap
FEWEST_DRAWS = 8  # a shorter chain has no diagnostics; also the number of batch means


def convergence(draws: Floats) -> tuple[Floats, Floats]:
    """Bulk effective sample size and split R-hat of draws (chain, draw, parameter).

    They are the rank-normalised ones of Vehtari et al. (2021), and NaN with too few draws to say.
    ArviZ has them too, but takes longer for each parameter than a small fit's whole chain may.
    """
    n_chains, n_draws, p = draws.shape
    if n_draws < FEWEST_DRAWS:
        return np.full(p, np.nan), np.full(p, np.nan)
    ess, r_hat, moves = np.ones(p), np.full(p, np.inf), np.ptp(draws, axis=(0, 1)) > 0
    if not moves.any():
        return ess, r_hat
    draws = draws[:, :, moves]
    ess[moves] = _effective_size(_normal_scores(_halves(draws)))
    # R-hat compares chains, and the halves of a single one serve as such.
    pieces = _halves(draws if n_chains > 1 else _halves(draws[:, : n_draws // 2 * 2]))
    folded = np.abs(pieces - np.median(pieces, axis=(0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat[moves] = np.fmax(*(_r_hat(_normal_scores(one)) for one in (pieces, folded)))
    return ess, r_hat


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Blom's normal scores of each parameter's ranks over all chains."""
    ranks = rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _r_hat(draws: Floats) -> Floats:
    within, between = draws.var(axis=1, ddof=1).mean(axis=0), draws.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt(1 - 1 / draws.shape[1] + between / within)


def _effective_size(draws: Floats) -> Floats:
    """The effective sample size, by Geyer's initial monotone sequence estimator."""
    m, n, p = draws.shape
    spectra = np.abs(np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n, axis=1)) ** 2
    covariances = np.fft.irfft(spectra.mean(axis=0), axis=0)[:n] / n
    total = covariances[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    correlations = 1 - (covariances[0] * n / (n - 1) - covariances) / (total + TINY)
    correlations[0] = 1
    pairs = correlations[: max(1, (n - 1) // 2) * 2].reshape(-1, 2, p)
    sums = np.maximum(np.minimum.accumulate(pairs.sum(axis=1)), 0)
    sums[-1] = 0
    # The first pair that is left out still gives its even lag, which steadies an antithetic chain.
    last = pairs[np.argmin(sums > 0, axis=0), :, np.arange(p)]
    even = np.where(last.sum(axis=1) >= 0, last[:, 0], np.maximum(last[:, 0], 0))
    return m * n / np.maximum(2 * sums.sum(axis=0) - 1 + even, 1 / np.log10(m * n))


def monte_carlo_error(values: Floats) -> float:
    """The root mean square of the batch-means standard errors of values (draw, quantity)."""
    if len(values) < FEWEST_DRAWS:
        return np.nan
    means = [batch.mean(axis=0) for batch in np.array_split(values, FEWEST_DRAWS)]
    return float(np.sqrt(np.var(means, axis=0, ddof=1).mean() / FEWEST_DRAWS))
