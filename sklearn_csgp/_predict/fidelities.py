"""A level of fidelity is a weighted sum of independent emulators: its own, and those below it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np

from .._utils.typing import Floats
from .outputs import Outputs
from .predictor import Workers


@dataclass(frozen=True)
class WeightedSum:
    """Its methods are those of `Outputs`. Only the last of the `terms` has any noise to add."""

    terms: list[Outputs]
    weights: Floats  # (term, output)

    @classmethod
    def of_levels(cls, terms: list[Outputs], gains: Floats) -> Self:
        """The last of these levels. Row k of `gains` leads from level k to the next."""
        steps = np.vstack([gains[: len(terms) - 1], np.ones((1, gains.shape[1]))])
        return cls(terms, np.cumprod(steps[::-1], axis=0, dtype=float)[::-1])

    def mean(self, inputs: Floats, workers: Workers) -> Floats:
        return self._sum([one.mean(inputs, workers) for one in self.terms])

    def gradient(self, inputs: Floats, workers: Workers) -> Floats:
        return self._sum([one.gradient(inputs, workers) for one in self.terms])

    def moments(self, inputs: Floats, noisy: bool, workers: Workers) -> tuple[Floats, Floats]:
        found = self._each(lambda one, noisy: one.moments(inputs, noisy, workers), noisy)
        means, stds = zip(*found, strict=True)
        return self._sum(means), self._hypot(stds)

    def covariance(self, inputs: Floats, noisy: bool) -> tuple[Floats, Floats]:
        found = self._each(lambda one, noisy: one.covariance(inputs, noisy), noisy)
        means, covariances = zip(*found, strict=True)
        return self._sum(means), self._sum(covariances, power=2)

    def interval(self, inputs: Floats, coverage: float, noisy: bool, workers: Workers) -> Floats:
        """The terms' distances to each end add in squares, which is exact for normal ones."""
        found = self._each(lambda one, noisy: one.interval(inputs, coverage, noisy, workers), noisy)
        means, reaches = [one.mean(inputs, workers)[:, None] for one in self.terms], []
        for ends, mean, weight in zip(found, means, self.weights, strict=True):
            reaches.append(np.where(weight < 0, ends[:, ::-1], ends) - mean)
        return self._sum(means) + np.array([[-1], [1]]) * self._hypot(reaches)

    def sample(self, inputs: Floats, size: int, noisy: bool, rng: np.random.Generator) -> Floats:
        return self._sum(self._each(lambda one, noisy: one.sample(inputs, size, noisy, rng), noisy))

    def _each(self, result_of: Callable[[Outputs, bool], Any], noisy: bool) -> list[Any]:
        return [result_of(one, noisy and one is self.terms[-1]) for one in self.terms]

    def _sum(self, results: Any, power: int = 1) -> Floats:
        pairs = zip(results, self.weights, strict=True)
        return reduce(np.add, (one * weight**power for one, weight in pairs))

    def _hypot(self, results: Any) -> Floats:
        scaled = [one * weight for one, weight in zip(results, self.weights, strict=True)]
        return np.hypot.reduce(scaled, initial=0)
