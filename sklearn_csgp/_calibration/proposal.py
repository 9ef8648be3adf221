"""An independence proposal: a mixture of Student t distributions, fitted to the walkers' past.

Its proposals do not depend on a walker's place, so they mix in a few steps, and cross between
modes.
"""

import warnings

import numpy as np
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from .._data.frames import evenly_thinned
from .._numerics.statistics import TINY
from .._numerics.student import MultivariateT
from .._typing import Floats

_COMPONENTS = (1, 2, 4, 8, 16)  # the numbers that are tried, in turn
_PATIENCE = 2  # the search ends once so many in a row have not beaten the best
_MOST_POINTS = 3000  # that a mixture is fitted to
_POINTS_FOR_EACH = 4  # the fewest points for each component and each coordinate
_LEAST_VARIANCE = 1e-12  # of a component, as a share of the variance of all the points


class MixtureProposal:
    """A proposal that is fitted to points (walker, step, coordinate).

    Each half of the walkers gets the mixture of the other half's points. A mixture that had seen a
    walker's own place would let it leave too readily, and so thin the posterior's tails.
    """

    def __init__(self, points: Floats, rng: np.random.Generator) -> None:
        self._centre, self._unit = points.mean(axis=(0, 1)), points.std(axis=(0, 1)) + TINY
        first, second = map(_distinct, np.split((points - self._centre) / self._unit, 2))
        self._mixtures = _best_mixture(second, first, rng), _best_mixture(first, second, rng)
        self._rng = rng

    def __call__(self, places: Floats, random: object) -> tuple[Floats, Floats]:
        """New places and the log ratios of the proposal's density, as `emcee.moves.MHMove` asks."""
        halves, moved, ratios = np.split((places - self._centre) / self._unit, 2), [], []
        for old, mixture in zip(halves, self._mixtures, strict=True):
            moved.append(new := mixture.sample(len(old), self._rng))
            ratios.append(mixture.log_density(old) - mixture.log_density(new))
        return self._centre + self._unit * np.vstack(moved), np.concatenate(ratios)


def _best_mixture(points: Floats, held_out: Floats, rng: np.random.Generator) -> "_TMixture":
    scores, mixtures = list[float](), []
    for count in _COMPONENTS:
        is_too_many = count > 1 and len(points) < _POINTS_FOR_EACH * count * (points.shape[1] + 1)
        if is_too_many or (scores and np.argmax(scores) < len(scores) - _PATIENCE):
            break
        mixtures.append(_TMixture(points, count, rng))
        scores.append(mixtures[-1].log_density(held_out).mean())
    return mixtures[np.argmax(scores)]


class _TMixture:
    def __init__(self, points: Floats, count: int, rng: np.random.Generator) -> None:
        seed = int(rng.integers(2**31))
        normal = GaussianMixture(
            count, tol=5e-3, reg_covar=_LEAST_VARIANCE, init_params="k-means++", random_state=seed
        )
        # The points are repeated in case there is just one. A rough fit only mixes more slowly.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            normal.fit(points if len(points) > 1 else points.repeat(2, axis=0))
        roots = np.linalg.cholesky(normal.covariances_)
        self._shares = normal.weights_
        self._parts = [MultivariateT(*pair) for pair in zip(normal.means_, roots, strict=True)]
        self._heights = np.log(self._shares) - np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(size, self._shares)
        pairs = zip(self._parts, counts, strict=True)
        return rng.permutation(np.vstack([part.sample(count, rng) for part, count in pairs]))

    def log_density(self, points: Floats) -> Floats:
        each = np.transpose([part.log_density(points) for part in self._parts])
        return logsumexp(each + self._heights, axis=1)


def _distinct(points: Floats) -> Floats:
    """The distinct points, thinned. A component would collapse onto one that rejections repeat."""
    points = points.reshape(-1, points.shape[2])
    return np.unique(evenly_thinned(points, _MOST_POINTS), axis=0)
