"""Estimate the autoregressive coefficient rho in y = rho f + d, where f is already emulated.

The difference d is a Gaussian process, and its "size" is its sd over the design. Its kernel is not
yet chosen, so everything is averaged over a grid of kernels and sizes. The likelihood is the joint
one, which includes the errors of f's emulator at the runs.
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
_NUGGETS = (1e-9, 1e-4, 1e-2, 0.3, 10)  # relative to the variance of d over the design
_LOG_SIZES = np.linspace(-12, 3, 31)  # the logs of d's size, in units of a hypothesis's `scale`
_SIZE_SPREAD, _SIZE_TAILS = 1.0, 2.0  # the scale and dof of their prior, which is a Student t
USUAL_SIZE = 0.1  # the prior size of d, where f is a cheaper fidelity of y
_SIZE_IF_RELATED = 0.2  # the prior size of d, where rho may be of any size
_SD_NEAR_ONE = 0.25  # the prior sd of rho, where f is a cheaper fidelity of y
_MOST_INDEPENDENT = 8  # the outputs of one simulator are alike, so they count as at most so many


@dataclass(frozen=True)
class Hypothesis:
    """One part of the prior: rho is N(`mean`, `sd`^2), and d's sd is about `size` * `scale`."""

    probability: float
    mean: float
    sd: float
    scale: float
    size: float


@dataclass(frozen=True)
class Relation:
    """How y depends on f. The `coefficient`, `inherited` and `size` are posterior means."""

    coefficient: float  # rho
    sd: float  # that of rho's prior, with the hypotheses weighted by their posterior
    inherited: Floats  # rho times the emulator's error at each run
    size: float  # the sd of d
    log_odds: float  # against rho = 0
    # If f is a cheaper fidelity of y: the log evidence for each of `_LOG_SIZES` as the usual size.
    by_size: Floats | None = None


class Autoregression:
    """The grid of kernels for d, factorised at some runs. Helmert contrasts remove its mean.

    Each of the `views` holds the runs' inputs, in coordinates in which d may be isotropic. Their
    unit is the radius of the whole design.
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
        """Relate one output y to f, given the emulator's `mean` and `covariance` at the runs.

        `spread` is the sd of f over the design. `usual` is given if f is a cheaper fidelity of this
        output: rho may then well be near 1, and d has about that size.
        """
        if not (varying(y) and spread > 0):
            return Relation(0.0, 0.0, np.zeros(len(y)), float(y.std()), -np.inf)
        inherited, axes = np.linalg.eigh(self._whitening @ covariance @ self._whitening.mT)
        whitening, errors = axes.mT @ self._whitening, np.mean(np.diagonal(covariance))
        # The runs may span little of f, and then show as little of the output's own spread.
        ratio = np.sqrt(y.var() / (mean.var() + errors + spread**2 / len(y)))
        scale = ratio * np.sqrt(spread**2 + errors)
        unrelated = Hypothesis(0.5, 0, 0, scale, 1)
        hypotheses = [unrelated, Hypothesis(0.5, 0, ratio, scale, _SIZE_IF_RELATED)]
        if usual is not None:
            hypotheses.append(Hypothesis(1, 1, _SD_NEAR_ONE, np.sqrt(spread**2 + errors), usual))
        centred = y - y.mean(), mean - mean.mean()
        data = whitening @ centred[0], whitening @ centred[1], np.maximum(inherited, 0)
        square = self._average(hypotheses, ratio**2, *data)[1]
        found = self._average(hypotheses, square, *data)[0]
        return replace(
            found, inherited=covariance @ np.einsum("gi,gij->j", found.inherited, whitening)
        )

    def _average(
        self, hypotheses: list[Hypothesis], square: float, y: Floats, m: Floats, inherited: Floats
    ) -> tuple[Relation, float]:
        """Average over the hypotheses, kernels and sizes. Also return a better guess of `square`.

        `square` is a guess of rho^2. It multiplies the emulator's variances, `inherited`, unless
        rho is 0. Those, y and the emulator's mean m are whitened, and have the shape (kernel,
        contrast). The result's `inherited` holds weights of that shape, which the caller takes back
        to the runs.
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
    """The joint log prior probability of the hypothesis and each of `_LOG_SIZES`."""
    z = (_LOG_SIZES - np.log(hypothesis.size)) / _SIZE_SPREAD
    logs = -(_SIZE_TAILS + 1) / 2 * np.log1p(z**2 / _SIZE_TAILS)
    return logs - logsumexp(logs) + np.log(hypothesis.probability)


def _by_size(hypotheses: list[Hypothesis], evidences: list[Floats]) -> Floats:
    """The log evidence with each of `_LOG_SIZES` in turn as the last hypothesis's `size`."""
    bare = logsumexp(evidences[-1], axis=0) - _log_prior(hypotheses[-1])
    priors = np.array([_log_prior(replace(hypotheses[-1], size=one)) for one in np.exp(_LOG_SIZES)])
    return np.logaddexp(logsumexp(bare + priors, axis=1), logsumexp(evidences[:-1]))


def usual_sizes(relations: list[Relation]) -> Floats:
    """For each output, the size of d that the other outputs suggest. A priori, `USUAL_SIZE`."""
    logs = np.array([0 * _LOG_SIZES if one.by_size is None else one.by_size for one in relations])
    others = (logs.sum(axis=0) - logs) * _MOST_INDEPENDENT / max(len(logs) - 1, _MOST_INDEPENDENT)
    prior = -(((_LOG_SIZES - np.log(USUAL_SIZE)) / _SIZE_SPREAD) ** 2) / 2
    return np.exp(softmax(others + prior, axis=1) @ _LOG_SIZES)
