"""Acquisition functions: the log of what a run is worth, for independent normal outputs.

Means and variances have a column for each point, and a row for each output: first the aim's
targets, and then the constrained outputs.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, ndtr

from .._numerics.statistics import LEAST
from .._runtime.threads import chunks
from .._typing import Floats
from .pareto import is_undominated, reference_point, undominated_boxes

_FAR = 1e4  # sds; beyond it, the exact tail of the improvement cancels to nothing
_LEAST_VARIANCE, _FARTHEST = 1e-200, 1e150  # these keep z-scores and their squares finite
# With several objectives, the runs spread along the front by themselves. Whole stds would spend
# most of them at its two ends, where the hypervolume to be gained has no bound.
_SHARE_OF_STD = 0.5
_MOST_BOXES = 1000  # many objectives give very many boxes, of which only the largest are kept
_NUMBERS_AT_ONCE = 2**20


class Criterion(ABC):
    """A run's worth, times the chance that it keeps the constraints (Schonlau et al. 1998).

    `limits` has a row (low, high) for each constraint.
    """

    def __init__(self, limits: Floats) -> None:
        self._limits = limits

    def scores(self, means: Floats, variances: Floats) -> Floats:
        return self._worth(means, variances) + self.log_feasibility(means, variances)

    def log_feasibility(self, means: Floats, variances: Floats) -> Floats:
        own = slice(len(means) - len(self._limits), None)
        low, high = (self._limits.T[:, :, None] - means[own]) / _std(variances[own])
        low, high = np.where(low > 0, [-high, -low], [low, high]).clip(-_FARTHEST, _FARTHEST)
        return _log_difference(log_ndtr(high), log_ndtr(low)).sum(axis=0)

    def believe(self, means: Floats) -> None:  # noqa: B027
        """Assume that a run gives these means: the kriging believer (Ginsbourger et al. 2010)."""

    @abstractmethod
    def _worth(self, means: Floats, variances: Floats) -> Floats: ...


class Variance(Criterion):
    def _worth(self, means: Floats, variances: Floats) -> Floats:
        return 2 * np.log(_std(variances[0]))


class ExpectedFeasibility(Criterion):
    """E max(2 std - |y - threshold|, 0), of Bichon et al. (2008)."""

    def __init__(self, limits: Floats, threshold: float) -> None:
        super().__init__(limits)
        self._threshold = threshold

    def _worth(self, means: Floats, variances: Floats) -> Floats:
        gains = np.array([[2], [0], [-2]]) * _std(variances[0]) - np.abs(means[0] - self._threshold)
        above, middle, below = log_improvement(gains, variances[0])
        return _log_difference(np.logaddexp(above, below), np.log(2) + middle)


class ExpectedImprovement(Criterion):
    """The expected gain in the hypervolume that feasible runs dominate (Emmerich et al. 2006).

    For one objective, that is the expected improvement of Jones et al. (1998). Until some run is
    feasible, only the chance of feasibility counts.

    `values` has the objectives of the feasible runs. The reference point is at the `caps` where
    those are finite, and otherwise beyond both the runs' front and that of the `predicted` means.
    `noises` are the objectives' noise variances, which discount a run's worth (Huang et al. 2006).
    """

    def __init__(
        self,
        limits: Floats,
        signs: Floats,
        values: Floats,
        caps: Floats,
        predicted: Floats,
        noises: Floats,
    ) -> None:
        super().__init__(limits)
        self._signs, self._values, self._caps = signs, values * signs, caps * signs
        self._predicted, self._noises = self._feasible(predicted), noises[:, None]
        self._divide()

    def believe(self, means: Floats) -> None:
        self._values = np.vstack([self._values, self._feasible(means[:, None])])
        self._divide()

    def _feasible(self, means: Floats) -> Floats:
        """The signed objectives, with a row for each point whose means keep the constraints."""
        own, (low, high) = means[len(self._signs) :].T, self._limits.T
        return means[: len(self._signs)].T[((low <= own) & (own <= high)).all(axis=1)] * self._signs

    def _divide(self) -> None:
        """Cut the undominated region into boxes. `_edges` has their distinct ends by objective."""
        if not len(values := self._values):
            return
        both = reference_point(values), reference_point(np.vstack([values, self._predicted]))
        reference = np.where(np.isfinite(self._caps), self._caps, np.maximum(*both))
        low, high = undominated_boxes(values[is_undominated(values)], reference)
        sizes = (high - np.maximum(low, 2 * values.min(axis=0) - reference)).prod(axis=1)
        corners = np.array([low, high])[:, np.argsort(-sizes)[:_MOST_BOXES]]
        self._edges = [np.unique(one, return_inverse=True) for one in corners.transpose(2, 0, 1)]

    def _worth(self, means: Floats, variances: Floats) -> Floats:
        """Over a box, the integral of P(y <= z) is a product of differences of improvements."""
        out = np.zeros(means.shape[1])
        if not len(self._values):
            return out
        if len(self._signs) > 1:
            variances = _SHARE_OF_STD**2 * variances
        for part in chunks(len(out), _NUMBERS_AT_ONCE // _MOST_BOXES):
            boxes = np.zeros(1)
            for k, (edges, places) in enumerate(self._edges):
                gains = edges[:, None] - self._signs[k] * means[k, part]
                low, high = log_improvement(gains, variances[k, part])[places.reshape(2, -1)]
                boxes = boxes + _log_difference(high, low)
            out[part] = boxes[0] if len(boxes) == 1 else logsumexp(boxes, axis=0)
        own = _std(variances[: len(self._signs)]) ** 2
        kept = -np.expm1(-np.log1p(own / (self._noises + own / _FARTHEST + LEAST)) / 2)
        return out + np.log(kept + _LEAST_VARIANCE).mean(axis=0)


def log_improvement(gains: Floats, variances: Floats) -> Floats:
    """The log of E max(gain, 0) for normal gains. It still ranks those that would round to 0."""
    z = np.clip(gains / (std := _std(variances)), -_FARTHEST, _FARTHEST)
    ahead, behind = np.maximum(z, 0), np.clip(-z, 0, _FAR)
    log_density = -(z**2 + np.log(2 * np.pi)) / 2
    if_ahead = np.log(ahead * ndtr(ahead) + np.exp(-(ahead**2) / 2) / np.sqrt(2 * np.pi))
    mills_ratio = np.sqrt(np.pi / 2) * erfcx(behind / np.sqrt(2))
    return np.log(std) + np.where(z > 0, if_ahead, log_density + np.log1p(-behind * mills_ratio))


def _std(variances: Floats) -> Floats:
    return np.sqrt(np.maximum(variances, _LEAST_VARIANCE))


def _log_difference(larger: Floats, smaller: Floats) -> Floats:
    """log(exp(larger) - exp(smaller)). It stays finite where rounding has made the two equal."""
    return larger + np.log(-np.expm1(np.minimum(smaller - larger, -np.finfo(float).eps)))
