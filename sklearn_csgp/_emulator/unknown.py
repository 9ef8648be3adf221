"""Predict where an input is missing that few runs lacked, or none, by averaging over its values."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._typing import Floats, Ints
from .batches import HERE, Workers
from .evaluator import Evaluator
from .frozen import Emulator

_COMPLETIONS = 32  # so many completions of a point settle the spread of its means to about a tenth


class OverUnknownInputs:
    """The methods of an `Evaluator`, for points with NaN in some coordinates.

    A "completion" fills those coordinates from one run, as if they were independent of the known
    ones. The results are those of the mixture over the completions.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._fills = evaluator, filling_runs(evaluator.emulator)

    def mean(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        return self._each(self._evaluator.mean, inputs, level, workers).mean(axis=0)

    def probabilities(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        return self._each(self._evaluator.probabilities, inputs, level, workers).mean(axis=0)

    def moments(self, inputs: Floats, level: int, noisy: bool, workers: Workers = HERE) -> Floats:
        means, stds = self._moments(inputs, level, noisy, workers)
        return np.stack([means.mean(axis=0), _total_std(means, stds)], axis=1)

    def interval(
        self, inputs: Floats, level: int, coverage: float, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        """Add in squares the spread of the completions' midpoints and their typical half-width.

        Under a nonlinear link, the result stays within the completions' intervals, and so within
        the output's bounds.
        """
        ends = self._each(self._evaluator.interval, inputs, level, coverage, noisy, workers)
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
            return self._each(self._evaluator.gradient, inputs, level, of, noisy, workers)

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
            means, total = [*means, mean], total + covariance / len(self._fills)
        total[np.diag_indices(len(inputs))] += np.var(means, axis=0)
        return np.mean(means, axis=0), total

    def sample(
        self, inputs: Floats, level: int, size: int, noisy: bool, rng: np.random.Generator
    ) -> Floats:
        """Sample in batches, in which each point takes the completions in an order of its own."""
        count, parts = len(self._fills), []
        orders = rng.permuted(np.tile(np.arange(count), (len(inputs), 1)), axis=1)
        for batch, chosen in zip(np.array_split(np.arange(size), count), orders.T, strict=True):
            if len(batch):
                X = np.where(np.isnan(inputs), self._fills[chosen], inputs)
                parts.append(self._evaluator.sample(X, level, len(batch), noisy, rng))
        return rng.permutation(np.concatenate(parts))

    def _completed(self, inputs: Floats) -> Iterator[Floats]:
        return (np.where(np.isnan(inputs), fill, inputs) for fill in self._fills)

    def _each(self, method: Callable[..., Floats], inputs: Floats, *arguments: Any) -> Floats:
        """The method's results, with a first axis of completions."""
        return np.array([method(X, *arguments) for X in self._completed(inputs)])

    def _moments(self, inputs: Floats, level: int, noisy: bool, workers: Workers) -> Floats:
        """The means and the stds (2, completion, point, output)."""
        return np.moveaxis(self._each(self._evaluator.moments, inputs, level, noisy, workers), 2, 0)


def filling_runs(emulator: Emulator) -> Floats:
    """The coordinates of the runs that fill unknown inputs, whatever the order of the rows."""
    runs = emulator.schema.embedding(emulator.table.without_slopes.X)
    return np.random.default_rng(0).permutation(runs[np.lexsort(runs.T)])[:_COMPLETIONS]


def pointwise(
    evaluator: Evaluator, name: str, options: dict[str, Any], inputs: Floats, level: int
) -> Floats:
    """Call the evaluator's method of this name, averaging over completions for points with NaN."""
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
