"""What a run at each of some points is worth, given the runs that were picked before it."""

import numpy as np
from scipy.special import erfcx, ndtr
from scipy.stats import norm

from .._typing import Floats, Ints

_FAR = 1e4  # sds; beyond it, the exact tail of the improvement cancels to nothing


class Variance:
    """That of the function. `noise` is the variance that a run adds to it at each point."""

    def __init__(self, covariance: Floats, noise: Floats) -> None:
        self._covariance, self._noise = covariance, noise
        self._remaining = np.diagonal(covariance).copy()
        # A pivoted Cholesky factor: row k is what observing pick k explains.
        self._explained = np.empty((0, len(noise)))

    def pick(self, count: int) -> Ints:
        """Greedily, and no point twice."""
        picks: list[int] = []
        self._explained = np.zeros((count, len(self._noise)))
        for k in range(count):
            scores = np.array(self._scores())
            scores[picks] = -np.inf
            picks.append(pick := int(np.argmax(scores)))
            column = self._covariance[pick] - self._explained[:k, pick] @ self._explained[:k]
            self._explained[k] = column / np.sqrt(max(column[pick], 0) + self._noise[pick])
            self._observe(pick, self._explained[k])
        return np.array(picks)

    def _scores(self) -> Floats:
        return self._remaining

    def _observe(self, pick: int, explained: Floats) -> None:
        self._remaining -= explained**2


class IntegratedVariance(Variance):
    """The fall in the variance, summed over the `reference` points, for each unit of cost."""

    def __init__(
        self, covariance: Floats, noise: Floats, reference: Ints, costs: Floats | float = 1.0
    ) -> None:
        super().__init__(covariance, noise)
        self._reference, self._across, self._costs = reference, covariance[reference], costs

    def _scores(self) -> Floats:
        squares = np.einsum("ij,ij->j", self._across, self._across)
        falls = squares / (np.maximum(self._remaining, 0) + self._noise)
        return np.where(np.isfinite(self._costs), falls / self._costs, -np.inf)

    def _observe(self, pick: int, explained: Floats) -> None:
        super()._observe(pick, explained)
        self._across -= np.outer(explained[self._reference], explained)


class ExpectedImprovement(Variance):
    """On the lowest value so far. Each pick is believed to turn out as its `mean`."""

    def __init__(self, covariance: Floats, noise: Floats, mean: Floats, lowest: float) -> None:
        super().__init__(covariance, noise)
        self._mean, self._lowest = mean, lowest

    def _scores(self) -> Floats:
        return log_improvement(self._lowest - self._mean, self._remaining)

    def _observe(self, pick: int, explained: Floats) -> None:
        super()._observe(pick, explained)
        self._lowest = min(self._lowest, self._mean[pick])


def log_improvement(gains: Floats, variances: Floats) -> Floats:
    """The log of E max(gain, 0) for normal gains. It still ranks those that would round to 0."""
    std = np.sqrt(np.maximum(variances, 1e-200))
    z = np.clip(gains / std, -1e150, 1e150)
    ahead, behind = np.maximum(z, 0), np.clip(-z, 0, _FAR)
    if_ahead = np.log(ahead * ndtr(ahead) + norm.pdf(ahead))
    mills_ratio = np.sqrt(np.pi / 2) * erfcx(behind / np.sqrt(2))
    return np.log(std) + np.where(z > 0, if_ahead, norm.logpdf(z) + np.log1p(-behind * mills_ratio))
