"""Predict where an input is missing that no run lacked, by averaging over the runs' values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._typing import Floats, Ints
from .batches import HERE, Workers
from .evaluator import Evaluator
from .frozen import Emulator

_COMPLETIONS = 32  # of each point; they settle the spread of its means to about a tenth


class OverUnknownInputs:
    """As an `Evaluator`, for points with NaN in some coordinates.

    Those are taken from one run at a time, as if they were independent of the known ones.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._donors = evaluator, donors_of(evaluator.emulator)

    def mean(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        each = [self._evaluator.mean(X, level, workers) for X in self._completed(inputs)]
        return np.mean(each, axis=0)

    def probabilities(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        each = [self._evaluator.probabilities(X, level, workers) for X in self._completed(inputs)]
        return np.mean(each, axis=0)

    def moments(self, inputs: Floats, level: int, noisy: bool, workers: Workers = HERE) -> Floats:
        means, stds = self._moments(inputs, level, noisy, workers)
        return np.stack([means.mean(axis=0), _total_std(means, stds)], axis=1)

    def interval(
        self, inputs: Floats, level: int, coverage: float, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        """The reach of the completions' middles, and their own typical one, add in squares.

        Under a curved link, it stays within the completions' own intervals, and so within bounds.
        """
        method = self._evaluator.interval
        ends = np.array(
            [method(X, level, coverage, noisy, workers) for X in self._completed(inputs)]
        )
        middles, sides = ends.mean(axis=2), np.array([-1, 1])
        reaches = np.quantile(middles, (1 + sides * coverage) / 2, axis=0) - middles.mean(axis=0)
        own = np.sqrt(np.mean(np.diff(ends, axis=2)[:, :, 0] ** 2, axis=0)) / 2
        out = middles.mean(axis=0) + sides[:, None, None] * np.hypot(reaches, own)
        if (link := self._evaluator.emulator.link) and not link.is_linear:
            out = np.clip(out, ends.min(axis=(0, 2)), ends.max(axis=(0, 2)))
            out = np.round(out) if link.is_discrete and noisy else out
        return out.swapaxes(0, 1)

    def gradient(
        self, inputs: Floats, level: int, of: str, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        def slopes(of: str) -> Floats:
            method = self._evaluator.gradient
            return np.array([method(X, level, of, noisy, workers) for X in self._completed(inputs)])

        if of == "mean":
            return slopes("mean").mean(axis=0)
        means, stds = self._moments(inputs, level, noisy, workers)[:, :, :, None]
        halves = stds * slopes("std") + (means - means.mean(axis=0)) * slopes("mean")
        total = _total_std(means, stds)
        return halves.mean(axis=0) / np.where(total > 0, total, np.inf)

    def covariance(self, inputs: Floats, level: int | Ints, noisy: bool) -> tuple[Floats, Floats]:
        """Each point has unknown values of its own, so their effect is on the diagonal alone."""
        means, total = list[Floats](), np.zeros(())
        for X in self._completed(inputs):
            mean, covariance = self._evaluator.covariance(X, level, noisy)
            means, total = [*means, mean], total + covariance / len(self._donors)
        total[np.diag_indices(len(inputs))] += np.var(means, axis=0)
        return np.mean(means, axis=0), total

    def sample(
        self, inputs: Floats, level: int, size: int, noisy: bool, rng: np.random.Generator
    ) -> Floats:
        """Over the batches of draws, each point meets every donor once, in an order of its own."""
        count, parts = len(self._donors), []
        orders = rng.permuted(np.tile(np.arange(count), (len(inputs), 1)), axis=1)
        for batch, chosen in zip(np.array_split(np.arange(size), count), orders.T, strict=True):
            if len(batch):
                X = np.where(np.isnan(inputs), self._donors[chosen], inputs)
                parts.append(self._evaluator.sample(X, level, len(batch), noisy, rng))
        return rng.permutation(np.concatenate(parts))

    def _completed(self, inputs: Floats) -> Iterator[Floats]:
        return (np.where(np.isnan(inputs), donor, inputs) for donor in self._donors)

    def _moments(self, inputs: Floats, level: int, noisy: bool, workers: Workers) -> Floats:
        """(2, completion, point, output)."""
        each = [self._evaluator.moments(X, level, noisy, workers) for X in self._completed(inputs)]
        return np.moveaxis(np.array(each), 2, 0)


def donors_of(emulator: Emulator) -> Floats:
    """Some runs' coordinates, which the order of the user's rows does not decide."""
    runs = emulator.schema.embedding(emulator.table.without_slopes.X)
    return np.random.default_rng(0).permutation(runs[np.lexsort(runs.T)])[:_COMPLETIONS]


def pointwise(
    evaluator: Evaluator, name: str, options: dict[str, Any], inputs: Floats, level: int
) -> Floats:
    """Call the method of this name. Only the points that need them pay for completions."""
    if not np.isnan(inputs).any():
        return getattr(evaluator, name)(inputs, level, **options)
    lacks = np.isnan(inputs).any(axis=1)
    found = getattr(OverUnknownInputs(evaluator), name)(inputs[lacks], level, **options)
    out = np.empty((len(inputs), *found.shape[1:]))
    out[lacks] = found
    if not lacks.all():
        out[~lacks] = getattr(evaluator, name)(inputs[~lacks], level, **options)
    return out


def _total_std(means: Floats, stds: Floats) -> Floats:
    return np.sqrt(np.mean(stds**2, axis=0) + means.var(axis=0))
