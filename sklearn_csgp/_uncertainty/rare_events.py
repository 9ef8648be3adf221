"""Importance samples of the inputs, which cover wherever any plausible function fails.

If the inputs have marginal distributions, searches find the region of failure in their normal
scores, and a normal mixture that is fitted to it gives the samples. Subset simulation follows each
output towards its limit. It can lose a region to which the output rises late, or in a jump, so
another search comes inwards from a much wider distribution.

If the inputs are a table of samples, its rows are sampled where the emulator is unsure whether they
fail.
"""

import warnings
from dataclasses import dataclass, replace
from itertools import chain, takewhile

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, ndtr
from sklearn.cluster import KMeans
from sklearn.covariance import ledoit_wolf
from sklearn.exceptions import ConvergenceWarning

from .._inspection.distribution import UncertainInputs, sobol_normals
from .._numerics.statistics import LEAST
from .._numerics.subsets import Stage, move_within, subset_stages
from .._runtime.progress import Progress
from .._typing import Floats
from .limits import Limits

# Subset simulation runs twice with each of these multiples of the emulator's std. The first serves
# the typical function, and the second those that fail most often.
_WIDTHS = (0.5, 2.0)
_POPULATION = 600  # points in each stage of subset simulation
_LEAST_PROBABILITY = 1e-12  # no search goes into a rarer region
# The inward search starts from so many points, with so many times the inputs' sds, and takes
# Crank-Nicolson steps of these sizes.
_WIDE_POINTS, _WIDER = 4096, 3.0
_INWARD_STEPS = np.geomspace(0.7, 0.2, 24)
_CLUSTERS = (1, 2, 4, 8, 16, 32)  # the numbers of clusters that are tried
_FEWEST_IN_A_CLUSTER = 10  # a cluster with fewer points gets the identity as its covariance
_LEAST_VARIANCE = 1e-12  # of a component, along any axis
_FROM_THE_INPUTS = 0.05  # the share of the samples that come from the inputs' own distribution
_CERTAIN = 8.0  # rows more stds than this from a limit are all equally likely to be sampled


@dataclass(frozen=True)
class WeightedPoints:
    """A sample that estimates a probability as `known`, plus the weights of the rows that fail."""

    rows: Floats
    weights: Floats
    known: float = 0.0


@dataclass(frozen=True)
class _Component:
    share: float
    centre: Floats
    root: Floats

    def log_density(self, points: Floats) -> Floats:
        """The log of the share times the density, without the constant that all normals have."""
        white = solve_triangular(self.root, (points - self.centre).T, lower=True)
        return np.log(self.share) - np.log(self.root.diagonal()).sum() - np.sum(white**2, 0) / 2


class ImportanceSampler:
    """Searches for the failures, and then samples from a normal mixture that is fitted to them.

    `reached` is the probability of the rarest region that subset simulation came to.
    """

    def __init__(
        self,
        space: UncertainInputs,
        limits: Limits,
        noisy: bool,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._space, self._limits, self._noisy, self._rng = space, limits, noisy, rng
        self._free = np.flatnonzero([not one.is_fixed for one in space.marginals])
        p = len(self._free)
        found, self.reached = [], 1.0
        for limit in range(len(limits.outputs) * bool(p)):
            for width in _WIDTHS:
                both = [self._follow(limit, width), self._follow(limit, width)]
                self.reached = min(self.reached, *(one.probability for one in both))
                found.append(_best_mixture(both[0].points[:, 1:], both[1].points[:, 1:], rng))
            progress(1)
        if p and len(points := self._come_inwards()) > 1:
            found.append(_best_mixture(points[::2], points[1::2], rng))
        self._mixture = [_Component(_FROM_THE_INPUTS, np.zeros(p), np.eye(p))]
        for one in chain(*found):
            self._mixture.append(
                replace(one, share=one.share * (1 - _FROM_THE_INPUTS) / len(found))
            )

    def sample(self, size: int) -> WeightedPoints:
        """About `size` points with their importance weights, in random order."""
        shares = np.array([one.share for one in self._mixture])
        normals = sobol_normals(size, len(self._free) + 1, self._rng)
        ends = np.cumsum(shares / shares.sum())[:-1]
        chosen, points = np.searchsorted(ends, ndtr(normals[:, 0])), normals[:, 1:]
        for k, one in enumerate(self._mixture):
            points[chosen == k] = one.centre + points[chosen == k] @ one.root.T
        logs = -np.sum(points**2, axis=1) / 2 - _log_density(self._mixture, points)
        return WeightedPoints(self._rows(points), np.exp(logs) * shares.sum() / len(points))

    def _follow(self, limit: int, width: float) -> Stage:
        """The last stage of a subset simulation towards one limit.

        Its points have a further normal number, which comes first, for the emulator's error.
        """

        def score(normals: Floats) -> Floats:
            mean, std = self._excess(normals[:, 1:])
            return mean[:, limit] + width * std[:, limit] * normals[:, 0]

        stages = subset_stages(score, (_POPULATION, len(self._free) + 1), self._rng, goal=0.0)
        *_, last = takewhile(lambda stage: stage.probability > _LEAST_PROBABILITY, stages)
        return last

    def _come_inwards(self) -> Floats:
        """Points where the mean fails, each moved by MCMC to the likely part of its own region."""

        def score(normals: Floats) -> Floats:
            return self._limits.excess(self._space.mean(self._rows(normals))).max(axis=1)

        scores = score(points := _WIDER * sobol_normals(_WIDE_POINTS, len(self._free), self._rng))
        points, scores = (one[scores > 0][: 2 * _POPULATION] for one in (points, scores))
        for sd in _INWARD_STEPS if len(points) else []:
            move_within(score, 0.0, points, scores, sd, self._rng)
        return points

    def _excess(self, normals: Floats) -> tuple[Floats, Floats]:
        mean, std = self._space.moments(self._rows(normals), self._noisy)
        return self._limits.excess(mean), std[:, self._limits.outputs]

    def _rows(self, normals: Floats) -> Floats:
        every = np.zeros((len(normals), len(self._space.marginals)))
        every[:, self._free] = normals
        return self._space.of_normals(every)


def doubtful_rows(
    rows: Floats, excess: Floats, std: Floats, size: int, rng: np.random.Generator
) -> WeightedPoints:
    """Sample about `size` of a table's rows, mostly those near a limit.

    The emulator's mean, which is known at every row, serves as a control variate. `excess` and
    `std` have a column for each limit.
    """
    z = np.max(excess / (std + LEAST), axis=1)
    odds = (1 + np.minimum(np.abs(z), _CERTAIN) ** 2) ** -2.0
    chosen, weights = np.arange(len(rows)), np.ones(len(rows))
    if len(rows) > size:
        chances = np.minimum(size * odds / odds.sum(), 1)
        marks = np.floor(np.cumsum(chances) + rng.random())
        chosen = np.flatnonzero(np.diff(marks, prepend=0) > 0)
        weights = 1 / chances[chosen]
    known = (np.sum(z > 0) - weights @ (z[chosen] > 0)) / len(rows)
    return WeightedPoints(rows[chosen], weights / len(rows), float(known))


def _best_mixture(first: Floats, second: Floats, rng: np.random.Generator) -> list[_Component]:
    """A mixture for both sets of points, with as many clusters as let each predict the other.

    The points of one search share their ancestors, and so cannot validate each other.
    """
    scores = list[float]()
    for count in (one for one in _CLUSTERS if one <= min(len(first), len(second))):
        pairs = ((first, second), (second, first))
        scores.append(sum(_log_density(_mixture(a, count, rng), b).mean() for a, b in pairs))
        if np.argmax(scores) < len(scores) - 2:
            break
    return _mixture(np.vstack([first, second]), _CLUSTERS[np.argmax(scores)], rng)


def _mixture(points: Floats, count: int, rng: np.random.Generator) -> list[_Component]:
    """Two normals for each k-means cluster: its own, and one nowhere narrower than the inputs'.

    Without the second, the importance weights would have no finite variance.
    """
    # KMeans warns if repeated points leave it fewer clusters than were asked for.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        labels = KMeans(count, n_init=1, random_state=int(rng.integers(2**31))).fit_predict(points)
    out = []
    for own in (points[labels == k] for k in np.unique(labels)):
        is_ample = len(own) >= _FEWEST_IN_A_CLUSTER
        variances, axes = np.linalg.eigh(ledoit_wolf(own)[0] if is_ample else np.eye(own.shape[1]))
        for least in (_LEAST_VARIANCE, 1.0):
            root = np.linalg.cholesky(axes * np.maximum(variances, least) @ axes.T)
            out.append(_Component(len(own) / len(points) / 2, own.mean(axis=0), root))
    return out


def _log_density(mixture: list[_Component], points: Floats) -> Floats:
    return logsumexp([one.log_density(points) for one in mixture], axis=0)
