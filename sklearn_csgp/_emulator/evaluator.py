"""Predict from a frozen emulator: sum its processes' predictions, and undo any link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._data.fields import blocks_of
from .._numerics.expectations import logistic_mean
from .._numerics.statistics import TINY, rounding_of
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._typing import Floats, Ints
from .batches import HERE, Workers, in_batches
from .cokriging import CoKriging
from .correlations import Correlations
from .discrete import Counts
from .frozen import Emulator
from .joint import (
    CorrelatedVariates,
    Variates,
    joint_covariance,
    joint_draws,
    normal_draws,
    require_room_for_joint,
)
from .predictor import Predictor

_RESULTS_HELD = 3  # arrays in memory at once: a result, one process's part, and that part's chunks
# The steps of the central differences of co-kriging and of a link, as shares of an input's span.
_COKRIGING_STEP, _LINK_STEP = 1e-4, 1e-6
_SIDES = np.array([[-1], [1]])


@dataclass(frozen=True)
class Term:
    """One process's part in a fidelity: its predictions, times `weights`, go to these `columns`."""

    predictor: Predictor
    columns: Ints | slice
    weights: Floats
    is_own: bool  # whether the process is of that fidelity; only then does its noise count

    def in_blocks(self) -> list["Term"]:
        """A term for each block of a field's outputs, or else just this term."""
        if (blocks := self.predictor.blocks)[0] is self.predictor:
            return [self]
        both = zip(blocks, blocks_of(len(self.weights)), strict=True)
        return [Term(one, one.process.outputs, self.weights[own], self.is_own) for one, own in both]


class Evaluator:
    """Predicts at points in the embedding's coordinates, and at the fidelity in position `level`.

    Results have a first axis of points and a last one of outputs. `noisy` asks about a new
    observation, not the function alone. A method called `linked_` answers on the scale that the
    processes describe, before any link is undone: see `link`.
    """

    def __init__(self, emulator: Emulator, predictors: Sequence[Predictor] = ()) -> None:
        """Any `predictors` replace the emulator's processes, and keep their cached factors."""
        self.predictors = list(predictors or map(Predictor, emulator.processes))
        self.emulator = replace(emulator, processes=tuple(one.process for one in self.predictors))
        self._n_outputs = len(emulator.schema.outputs)
        self.terms = [self._terms(level) for level in range(len(emulator.coefficients) + 1)]
        self.correlations = Correlations(self.emulator, self.predictors)
        is_joint = emulator.coefficient_sds is not None and (emulator.top or emulator.donors)
        joint = CoKriging(self.emulator, self.predictors) if is_joint else None
        self.cokriging = joint if joint and joint.steps else None

    @cached_property
    def failures(self) -> "Evaluator | None":
        return None if self.emulator.failures is None else Evaluator(self.emulator.failures)

    @property
    def is_in_cells(self) -> bool:
        """Whether co-kriging divides the runs among several cells, and so is approximate."""
        return self.cokriging is not None and len(self.cokriging.cells) > 1

    def at_level(self, level: int) -> list[Predictor]:
        return [one for one in self.predictors if one.process.level == level]

    def row_by_row(
        self, method: Callable[[Floats, int], Floats], inputs: Floats, fidelity: Any
    ) -> Floats:
        """Call `method(inputs, level)`, with each point at the `fidelity` that the user gave it."""
        if fidelity is None:
            return method(inputs, self.emulator.top)
        places = self.emulator.places_of(fidelity, len(inputs))
        found = [method(inputs[places == level], level) for level in np.unique(places)]
        return np.concatenate(found)[np.argsort(np.argsort(places, kind="stable"))]

    def mean(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        if (link := self.emulator.link) and not link.is_linear:
            return self.moments(inputs, level, True, workers)[:, 0]
        return self.unlinked(inputs, self.linked_mean(inputs, level, workers))

    def linked_mean(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        out = self.plug_in_mean(inputs, self.terms[level], workers)
        return out + self.cokriging.moments(inputs, level)[0] if self.cokriging else out

    def plug_in_mean(self, inputs: Floats, terms: list[Term], workers: Workers = HERE) -> Floats:
        """The weighted sum of these terms' means, without the correction of co-kriging."""
        out = self.zeros(len(inputs))
        for term in _in_blocks(terms):
            found = in_batches(term.predictor, Predictor.mean, inputs, workers)
            out[:, term.columns] += term.weights * found
        return out

    def carried_mean(self, inputs: Floats, level: int) -> Floats:
        """What the lower fidelities add to the plug-in mean of this one."""
        return self.plug_in_mean(inputs, [term for term in self.terms[level] if not term.is_own])

    def moments(self, inputs: Floats, level: int, noisy: bool, workers: Workers = HERE) -> Floats:
        """The mean and the std: (point, 2, output)."""
        both = self.linked_moments(inputs, level, noisy, workers)
        return self.unlinked_moments(inputs, both, noisy)

    def linked_moments(
        self, inputs: Floats, level: int, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        self.require_room(len(inputs), 2)
        # This shortcut for a single process saves a tenth of the time on one point.
        if len(self.predictors) == 1 and self.predictors[0].factorised is self.predictors[0]:
            method = partial(Predictor.moments, noisy=noisy)
            return in_batches(self.predictors[0], method, inputs, workers)
        mean, variance = out = self._inherited(inputs, level, noisy, workers)
        for term in _in_blocks(self._independent(level)):
            method = partial(Predictor.moments, noisy=noisy and term.is_own)
            found = term.weights * in_batches(term.predictor, method, inputs, workers)
            mean[:, term.columns] += found[:, 0]
            variance[:, term.columns] += found[:, 1] ** 2
        np.sqrt(variance, out=variance)
        return out.swapaxes(0, 1)

    def probabilities(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        """The probabilities (point, 2, output) of not being in each class, and of being in it.

        Both are integrated, since 1 - p would round a tiny probability to 0.
        """
        both = self.linked_moments(inputs, level, False, workers)
        return logistic_mean(_SIDES * both[:, :1], both[:, 1:].repeat(2, axis=1))

    def interval(
        self, inputs: Floats, level: int, coverage: float, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        """The two ends (point, 2, output) of the central interval.

        Each term's distances from its mean to its ends add in squares, which is exact for normal
        terms.
        """
        if noisy and isinstance(link := self.emulator.link, Counts):
            both = self.linked_moments(inputs, level, noisy, workers).swapaxes(0, 1)
            ends = (1 + coverage * _SIDES[:, 0]) / 2
            return np.stack([link.quantile(inputs, both[0], both[1], end) for end in ends], axis=1)
        mean, variance = self._inherited(inputs, level, noisy, workers)[:, :, None]
        reaches = ndtri((1 + coverage) / 2) * np.sqrt(variance) * _SIDES
        for term in _in_blocks(self._independent(level)):
            method = partial(Predictor.interval, coverage=coverage, noisy=noisy and term.is_own)
            found = term.weights * in_batches(term.predictor, method, inputs, workers)
            own = np.sort(found[:, 1:], axis=1) - found[:, :1]
            mean[..., term.columns] += found[:, :1]
            # A skewed mixture's narrow interval may lie all on one side of its mean.
            others = reaches[..., term.columns]
            reaches[..., term.columns] = np.where(others == 0, own, _SIDES * np.hypot(others, own))
        return self.unlinked(inputs, (mean + reaches).swapaxes(0, 1)).swapaxes(0, 1)

    def gradient(
        self, inputs: Floats, level: int, of: str, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        """The gradient (point, coordinate, output) `of` the "mean" or the "std"."""
        d, noisy, link = inputs.shape[1], noisy or of == "mean", self.emulator.link
        needs_std = of == "std" or not (link is None or link.is_linear)
        of_mean, of_variance = self._cokriging_slopes(inputs, level, noisy and needs_std)
        for term in _in_blocks(self.terms[level]):
            if needs_std and self._is_independent(term):
                method = partial(Predictor.gradients, noisy=noisy and term.is_own)
                found = term.weights * in_batches(term.predictor, method, inputs, workers, d)
                of_mean[..., term.columns] += found[:, 0]
                factor = 2 * term.weights * term.predictor.process.y_scale
                of_variance[..., term.columns] += factor * found[:, 1]
            else:
                own = in_batches(term.predictor, Predictor.mean_gradient, inputs, workers, d)
                of_mean[..., term.columns] += term.weights * own
        both, of_std = self.zeros(len(inputs), 2), of_variance
        if needs_std:
            both = self.linked_moments(inputs, level, noisy, workers)
            # A std of 0 is a minimum, so its slope is taken to be 0.
            of_std = of_variance / np.where(both[:, 1:] > 0, 2 * both[:, 1:], np.inf)
        if link is not None:
            moments, steps = (both[:, 0], both[:, 1]), self._steps(inputs, _LINK_STEP)
            of_mean, of_std = link.slopes(inputs, moments, (of_mean, of_std), noisy, steps)
        return of_std if of == "std" else of_mean

    def covariance(self, inputs: Floats, level: int | Ints, noisy: bool) -> tuple[Floats, Floats]:
        """The mean, and the covariance (point, point, output). Points may differ in fidelity."""
        mean, out = self.linked_covariance(inputs, level, noisy)
        link = self.emulator.link
        return link.covariance(inputs, mean, out, noisy) if link else (mean, out)

    def linked_covariance(
        self, inputs: Floats, level: int | Ints, noisy: bool
    ) -> tuple[Floats, Floats]:
        m, top, levels = len(inputs), self.emulator.top, np.full(len(inputs), level)
        require_room_for_joint(self.predictors[-1], m, m * self._n_outputs)
        mean, out = self.zeros(m), np.zeros((m, m, self._n_outputs))
        for place in np.unique(levels).tolist():
            rows = np.flatnonzero(levels == place)
            mean[rows] = self.plug_in_mean(inputs[rows], self.terms[place])
            if noisy and (place < top or np.ptp(levels)):
                out[rows, rows] = self.noise(inputs[rows], place)
        is_plain = noisy and levels.min() == top
        for term in _in_blocks(self._independent(top)):
            process = term.predictor.process
            weights = np.zeros((top + 1, len(process.outputs)))
            for place in range(max(process.level, 0), top + 1):
                weights[place] = self.emulator.level_weights(place)[process.level, process.outputs]
            if (weights := weights[levels]).any():
                own = joint_covariance(term.predictor, inputs, is_plain and term.is_own)[1]
                own *= weights
                own *= weights[:, None]
                out[..., term.columns] += own
        if self.cokriging:
            self.cokriging.add_covariance(inputs, levels, mean, out)
        return mean, out

    def sample(
        self, inputs: Floats, level: int, size: int, noisy: bool, rng: np.random.Generator
    ) -> Floats:
        """Joint samples (sample, point, output). Under co-kriging they are normal."""
        require_room_for_joint(self.predictors[-1], len(inputs), size * self._n_outputs)
        out, shared = self.zeros(size, len(inputs)), dict[int, CorrelatedVariates]()
        if self.cokriging:
            mean, covariance = self.linked_covariance(inputs, level, noisy)
            out = mean + normal_draws(covariance, self.correlations.overall(level), size, rng)
        else:
            for number, whole in enumerate(self.terms[level]):
                process = whole.predictor.process
                variates = Variates(size, rng, process.outputs)
                if self._n_outputs > 1 and not self.emulator.draws_apart:
                    correlation = self.correlations.of_level(process.level)
                    first = CorrelatedVariates(size, rng, process.outputs, correlation)
                    variates = replace(shared.setdefault(process.level, first), number=number)
                for term in whole.in_blocks():
                    variates = replace(variates, columns=term.predictor.process.outputs)
                    own = joint_draws(term.predictor, inputs, noisy and term.is_own, variates)
                    out[..., term.columns] += term.weights * own
        if noisy and isinstance(link := self.emulator.link, Counts):
            return link.draw(inputs, self.linked_mean(inputs, level), out, rng)
        return self.unlinked(inputs, out)

    def unlinked(self, inputs: Floats, values: Floats) -> Floats:
        """Undo any link, for values whose last axes are the points and the outputs."""
        return self.emulator.link.inverse(inputs, values) if self.emulator.link else values

    def unlinked_moments(self, inputs: Floats, both: Floats, noisy: bool) -> Floats:
        """Undo any link, for means and stds (point, 2, output)."""
        link = self.emulator.link
        return np.stack(link.moments(inputs, both[:, 0], both[:, 1], noisy), 1) if link else both

    def zeros(self, *shape: int) -> Floats:
        """Zeros of this shape and a last axis of outputs, after a check that they fit in memory."""
        self.require_room(*shape)
        return np.zeros((*shape, self._n_outputs))

    def require_room(self, *shape: int) -> None:
        n_bytes = _RESULTS_HELD * FLOAT_BYTES * prod(shape) * self._n_outputs
        what = f"Predicting an array of shape {(*shape, self._n_outputs)}"
        require_memory(n_bytes, what, "Pass fewer rows of X at a time.")

    def _is_independent(self, term: Term) -> bool:
        """Whether its errors are independent of the other terms'. Co-kriging covers the rest."""
        return not self.cokriging or term.predictor.process.level == self.emulator.top

    def _independent(self, level: int) -> list[Term]:
        return [term for term in self.terms[level] if self._is_independent(term)]

    def _inherited(self, inputs: Floats, level: int, noisy: bool, workers: Workers) -> Floats:
        """The mean and the variance (2, point, output) of all but the `_independent` terms."""
        if not self.cokriging:
            return self.zeros(2, len(inputs))
        out = self._cokriged(inputs, level, noisy)
        lower = [term for term in self.terms[level] if not self._is_independent(term)]
        out[0] += self.plug_in_mean(inputs, lower, workers)
        return out

    def _cokriged(self, inputs: Floats, level: int, noisy: bool) -> Floats:
        """`CoKriging.moments`, with the noise of a lower fidelity if it is asked for."""
        assert self.cokriging is not None
        out = self.cokriging.moments(inputs, level)
        if noisy and level < self.emulator.top:
            out[1] += self.noise(inputs, level)
        return out

    def _cokriging_slopes(self, inputs: Floats, level: int, noisy: bool) -> Floats:
        """Central differences of `_cokriged`: (2, point, coordinate, output)."""
        m, d = inputs.shape
        if not self.cokriging:
            return self.zeros(2, m, d)
        steps = self._steps(inputs, _COKRIGING_STEP)
        steps[:, self.emulator.schema.embedding.is_discrete] = TINY
        moved = inputs[:, None] + _SIDES[..., None, None] * steps[:, None] * np.eye(d)
        found = self._cokriged(moved.reshape(-1, d), level, noisy).reshape(2, 2, m, d, -1)
        return (found[:, 1] - found[:, 0]) / (2 * steps[..., None])

    def _steps(self, inputs: Floats, share: float) -> Floats:
        """Steps (point, coordinate) for central differences: this share of each input's span."""
        spans = self.at_level(0)[0].process.scaling.spans_at(inputs)
        return np.maximum(share * spans, rounding_of(inputs)) + TINY

    def noise(self, inputs: Floats, level: int) -> Floats:
        """The variance (point, output) of an observation at this fidelity about the function."""
        out = self.zeros(len(inputs))
        for predictor in self.at_level(level):
            out[:, predictor.process.outputs] = predictor.noise(inputs)
        return out

    def _terms(self, level: int) -> list[Term]:
        out, weights = [], self.emulator.level_weights(level)
        for predictor in self.predictors:
            if (process := predictor.process).level <= level:
                has_all, is_own = len(process.outputs) == self._n_outputs, process.level == level
                columns = slice(None) if has_all else process.outputs
                out.append(Term(predictor, columns, weights[process.level, columns], is_own))
        return out


def _in_blocks(terms: list[Term]) -> list[Term]:
    return [block for term in terms for block in term.in_blocks()]
