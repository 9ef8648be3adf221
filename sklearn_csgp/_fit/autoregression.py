"""The autoregressive coefficient rho in y = rho f + d, for a function f that is already emulated.

The difference d is a Gaussian process. Its kernel is not yet chosen, so everything is averaged over
a grid of kernels and sizes, under the joint likelihood: the emulator's errors at the runs count.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import helmert
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from .._numerics.statistics import LEAST
from .._typing import Floats
from ..kernels import Matern

_KERNELS = (Matern(2.5), Matern(np.inf))
_RANGES = np.geomspace(0.25, 64, 5)  # in radii of the design; the longest make d a plane
_NUGGETS = (1e-9, 1e-4, 1e-2, 0.3, 10)  # beside the variance of d over the design
_LOG_SIZES = np.linspace(-12, 3, 31)  # of the sd of d over the design, in a hypothesis's `scale`
_SIZE_SPREAD, _SIZE_TAILS = 1.0, 2.0  # their prior is a Student t about the hypothesis's `size`


@dataclass(frozen=True)
class Hypothesis:
    """rho is normal, and the sd of d is about `size` times the output's, which is about `scale`."""

    probability: float
    mean: float
    sd: float
    scale: float
    size: float


@dataclass(frozen=True)
class Relation:
    """Posterior means. `sd` is that of rho's prior, as far as the hypotheses survive.

    `inherited` is rho times the emulator's error at each run, and `size` the sd of d.
    """

    coefficient: float
    sd: float
    inherited: Floats
    size: float
    log_odds: float  # against rho = 0


class Autoregression:
    """For some runs. `views` are their inputs in any coordinates in which d may be isotropic, in
    units of the radius of the whole design.
    """

    def __init__(self, views: list[Floats]) -> None:
        contrasts, matrices = helmert(n := len(views[0])), []
        for distances, kernel, length in product([cdist(X, X) for X in views], _KERNELS, _RANGES):
            shape = (kernel(distances / length) - 1) / (1 - kernel(np.sqrt(2) / length))
            matrices += [(shape + nugget * np.eye(n)) / (1 + nugget) for nugget in _NUGGETS]
        roots = np.linalg.cholesky(contrasts @ np.array(matrices) @ contrasts.T)
        self._whitening = np.linalg.solve(roots, contrasts[None])
        self._log_volumes = np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1)

    def relate(
        self, y: Floats, mean: Floats, covariance: Floats, spread: float, is_same: bool
    ) -> Relation:
        """For one output, and the emulator's moments at the runs. `spread` is the sd of f over the
        design. If f `is_same`, a cheaper version of this output, rho may well be near 1.
        """
        inherited, axes = np.linalg.eigh(self._whitening @ covariance @ self._whitening.mT)
        whitening = axes.mT @ self._whitening
        # The runs may span little of f, and then show as little of the output's own spread.
        ratio = np.sqrt((y.var() + LEAST) / (mean.var() + spread**2 / len(y) + LEAST))
        scale = ratio * spread + np.sqrt(LEAST)
        hypotheses = [Hypothesis(0.5, 0, 0, scale, 1), Hypothesis(0.5, 0, ratio, scale, 0.2)]
        hypotheses += [Hypothesis(1, 1, 0.25, spread + np.sqrt(LEAST), 0.1)] * is_same
        data = whitening @ y, whitening @ mean, np.maximum(inherited, 0)
        first = self._average(hypotheses, ratio, *data)[0]
        rho, sd, pulls, size, log_odds = self._average(hypotheses, first, *data)
        errors = covariance @ np.einsum("gi,gij->j", pulls, whitening)
        return Relation(rho, sd, errors, size, log_odds)

    def _average(
        self, hypotheses: list[Hypothesis], guess: float, y: Floats, m: Floats, inherited: Floats
    ) -> tuple[float, float, Floats, float, float]:
        """The data are (kernel, contrast). The emulator's errors are multiplied by a `guess` of rho."""
        evidences, coefficients, pulls = [], [], []
        y, m = y[:, None], m[:, None]
        for one in hypotheses:
            sizes, share = one.scale * np.exp(_LOG_SIZES), guess**2 * (one.sd > 0)
            variances = sizes[:, None] ** 2 + share * inherited[:, None]
            information = np.sum(m * m / variances, axis=2)
            slope = np.sum(m * (y - one.mean * m) / variances, axis=2)
            standard = one.sd * slope / (1 + one.sd**2 * information)
            rho = one.mean + one.sd * standard
            left = y - rho[..., None] * m
            misfit = np.sum(np.log(variances) + left**2 / variances, axis=2)
            misfit += standard**2 + np.log1p(one.sd**2 * information)
            evidences.append(_log_prior(one) - misfit / 2 - self._log_volumes[:, None])
            coefficients.append(rho)
            pulls.append(share * left / variances)
        weights = np.exp(evidences - logsumexp(evidences))
        scales, sds = np.transpose([(one.scale, one.sd) for one in hypotheses])
        return (
            float(np.sum(weights * coefficients)),
            float(np.sqrt(weights.sum(axis=(1, 2)) @ sds**2)),
            np.einsum("hga,hgai->gi", weights, pulls),
            float(scales @ weights.sum(axis=1) @ np.exp(_LOG_SIZES)),
            float(logsumexp(evidences[1:]) - logsumexp(evidences[0])),
        )


def _log_prior(hypothesis: Hypothesis) -> Floats:
    """For each of the sizes."""
    z = (_LOG_SIZES - np.log(hypothesis.size)) / _SIZE_SPREAD
    logs = -(_SIZE_TAILS + 1) / 2 * np.log1p(z**2 / _SIZE_TAILS)
    return logs - logsumexp(logs) + np.log(hypothesis.probability)
