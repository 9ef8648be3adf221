"""How far to trust a set of chains."""

import numpy as np

from .._typing import Floats

HIGHEST_R_HAT = 1.1  # beyond it, chains disagree
STUCK_R_HAT = 2.0  # and beyond this, their pieces hardly overlap
FEWEST_DRAWS = 8  # in a chain, for any of these


def convergence(draws: Floats) -> tuple[Floats, Floats]:
    """Bulk effective sample size and split R-hat of draws (chain, draw, parameter).

    Both are NaN with too few draws to say.
    """
    from arviz_stats.base import array_stats  # slow to import, and only samplers need it

    n_chains, n_draws, p = draws.shape
    ess, r_hat = np.full(p, np.nan), np.full(p, np.nan)
    if n_draws < FEWEST_DRAWS:
        return ess, r_hat
    half = n_draws // 2
    for k in range(p):
        series = draws[:, :, k]
        if not np.ptp(series):
            ess[k], r_hat[k] = 1, np.inf
            continue
        # ArviZ wants two chains for R-hat; the halves of a single one serve.
        several = series if n_chains > 1 else series[0, : 2 * half].reshape(2, half)
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[k], r_hat[k] = array_stats.ess(series), array_stats.rhat(several)
    return ess, r_hat


def monte_carlo_error(values: Floats) -> float:
    """The root mean square standard error of the means of values (draw, quantity)."""
    if len(values) < FEWEST_DRAWS:
        return np.nan
    means = [batch.mean(axis=0) for batch in np.array_split(values, FEWEST_DRAWS)]
    return float(np.sqrt(np.var(means, axis=0, ddof=1).mean() / FEWEST_DRAWS))
