"""The autoregressive coefficient rho in y = rho f + d, for a function f that is already emulated.

The difference d is a Gaussian process. Its kernel is not yet chosen, so everything is averaged over
a grid of kernels and sizes, under the joint likelihood: the emulator's errors at the runs count.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import helmert
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from .._numerics.statistics import varying
from .._typing import Floats
from ..kernels import Matern

_KERNELS = (Matern(2.5), Matern(np.inf))
_RANGES = np.geomspace(0.25, 64, 5)  # in radii of the design; the longest make d a plane
_NUGGETS = (1e-9, 1e-4, 1e-2, 0.3, 10)  # beside the variance of d over the design
_LOG_SIZES = np.linspace(-12, 3, 31)  # of the sd of d over the design, in a hypothesis's `scale`
_SIZE_SPREAD, _SIZE_TAILS = 1.0, 2.0  # their prior is a Student t about the hypothesis's `size`
USUAL_SIZE, _MOST_WITNESSES = 0.1, 8  # of what a cheap simulator lacks; and outputs that show it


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
    by_size: Floats | None = None  # the log evidence for each usual size of d, if f is the same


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
        self, y: Floats, mean: Floats, covariance: Floats, spread: float, usual: float | None
    ) -> Relation:
        """For one output, and the emulator's moments at the runs. `spread` is the sd of f over the
        design. If f is a cheaper version of this output, rho may well be near 1, and d has about
        the `usual` size.
        """
        if not (varying(y) and spread > 0):
            return Relation(0.0, 0.0, np.zeros(len(y)), float(y.std()), -np.inf)
        inherited, axes = np.linalg.eigh(self._whitening @ covariance @ self._whitening.mT)
        whitening, errors = axes.mT @ self._whitening, np.mean(np.diagonal(covariance))
        # The runs may span little of f, and then show as little of the output's own spread.
        ratio = np.sqrt(y.var() / (mean.var() + errors + spread**2 / len(y)))
        scale = ratio * np.sqrt(spread**2 + errors)
        hypotheses = [Hypothesis(0.5, 0, 0, scale, 1), Hypothesis(0.5, 0, ratio, scale, 0.2)]
        if usual is not None:
            hypotheses.append(Hypothesis(1, 1, 0.25, np.sqrt(spread**2 + errors), usual))
        centred = y - y.mean(), mean - mean.mean()
        data = whitening @ centred[0], whitening @ centred[1], np.maximum(inherited, 0)
        found = self._average(hypotheses, self._average(hypotheses, ratio**2, *data)[1], *data)[0]
        return replace(
            found, inherited=covariance @ np.einsum("gi,gij->j", found.inherited, whitening)
        )

    def _average(
        self, hypotheses: list[Hypothesis], square: float, y: Floats, m: Floats, inherited: Floats
    ) -> tuple[Relation, float]:
        """The data are (kernel, contrast), as are the weights that stand for `Relation.inherited`.

        The emulator's variances are multiplied by a guess of the `square` of rho, if that is not 0.
        The second result is a better guess.
        """
        evidences, coefficients, squares, pulls = [], [], [], []
        y, m = y[:, None], m[:, None]
        for one in hypotheses:
            sizes, share = one.scale * np.exp(_LOG_SIZES), square * (one.sd > 0)
            variances = sizes[:, None] ** 2 + share * inherited[:, None]
            gain = one.sd**2 * np.sum(m * m / variances, axis=2)
            standard = one.sd * np.sum(m * (y - one.mean * m) / variances, axis=2) / (1 + gain)
            rho = one.mean + one.sd * standard
            left = y - rho[..., None] * m
            misfit = np.sum(np.log(variances) + left**2 / variances, axis=2)
            misfit += standard**2 + np.log1p(gain)
            evidences.append(_log_prior(one) - misfit / 2 - self._log_volumes[:, None])
            coefficients.append(rho)
            squares.append(rho**2 + one.sd**2 / (1 + gain))
            pulls.append(share * left / variances)
        weights = softmax(evidences)
        scales, sds = np.transpose([(one.scale, one.sd) for one in hypotheses])
        found = Relation(
            coefficient=float(np.sum(weights * coefficients)),
            sd=float(np.sqrt(weights.sum(axis=(1, 2)) @ sds**2)),
            inherited=np.einsum("hga,hgai->gi", weights, pulls),
            size=float(scales @ weights.sum(axis=1) @ np.exp(_LOG_SIZES)),
            log_odds=float(logsumexp(evidences[1:]) - logsumexp(evidences[0])),
            by_size=_by_size(hypotheses, evidences) if len(hypotheses) > 2 else None,
        )
        return found, float(np.sum(softmax(evidences[1:]) * squares[1:]))


def _log_prior(hypothesis: Hypothesis) -> Floats:
    """For each of the sizes."""
    z = (_LOG_SIZES - np.log(hypothesis.size)) / _SIZE_SPREAD
    logs = -(_SIZE_TAILS + 1) / 2 * np.log1p(z**2 / _SIZE_TAILS)
    return logs - logsumexp(logs) + np.log(hypothesis.probability)


def _by_size(hypotheses: list[Hypothesis], evidences: list[Floats]) -> Floats:
    """The log evidence, if the last hypothesis had each of the sizes as its own."""
    bare = logsumexp(evidences[-1], axis=0) - _log_prior(hypotheses[-1])
    priors = np.array([_log_prior(replace(hypotheses[-1], size=one)) for one in np.exp(_LOG_SIZES)])
    return np.logaddexp(logsumexp(bare + priors, axis=1), logsumexp(evidences[:-1]))


def usual_sizes(relations: list[Relation]) -> Floats:
    """For each output, the size of d that the others suggest. It is `USUAL_SIZE` a priori.

    The outputs of one simulator are alike, so they count as no more than a few.
    """
    logs = np.array([0 * _LOG_SIZES if one.by_size is None else one.by_size for one in relations])
    others = (logs.sum(axis=0) - logs) * _MOST_WITNESSES / max(len(logs) - 1, _MOST_WITNESSES)
    prior = -(((_LOG_SIZES - np.log(USUAL_SIZE)) / _SIZE_SPREAD) ** 2) / 2
    return np.exp(softmax(others + prior, axis=1) @ _LOG_SIZES)
