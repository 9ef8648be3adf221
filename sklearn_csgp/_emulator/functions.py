"""Draws of the whole function, which can be evaluated at any points.

Each takes one component of the predictive mixture, and adds to its mean its exact std times a
smooth field of unit variance. That field has the correlations of the kriging error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from .._covariance.maps import through
from .._data.fields import blocks_of
from .._linalg.pairs import BoxTree
from .._numerics.correlation import OutputCorrelation
from .._numerics.statistics import TINY
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._runtime.progress import progress_bar
from .._runtime.threads import chunks, own_threads, spread
from .._typing import Floats, Ints
from .discrete import Counts
from .error_features import ErrorFeatures
from .evaluator import Evaluator
from .frozen import DONOR
from .predictor import Predictor
from .unknown import donors_of

_WAVES = (128, 1024)  # the fewest for a draw of the parameters, and the most for all together
_MOST_SHAPES = 8  # draws whose own correlations are followed; the others borrow theirs
_NUMBERS_KEPT, _NUMBERS_IN_A_CHUNK, _MOST_IN_A_CHUNK = 2**25, 2**21, 512


@dataclass(frozen=True)
class _Shape:
    """The `functions` of these numbers have these `normals` (feature, function, output)."""

    features: ErrorFeatures
    functions: Ints
    normals: Floats


class _ProcessFunctions:
    """Those of one process, in the units of the link. `tails` has a probability for each."""

    def __init__(
        self,
        predictor: Predictor,
        correlation: OutputCorrelation,
        tails: Floats,
        rng: np.random.Generator,
    ) -> None:
        process, own, size = predictor.process, predictor.factorised.conditionals(False), len(tails)
        self._predictor, (weights, *places) = predictor, own.components
        chosen = np.searchsorted(np.cumsum(weights)[:-1], _stratified(size, rng))
        self._of_means, self._of_variances = np.array(places)[:, chosen]
        self._stretches = np.ones(size)
        if np.isfinite(process.dof):
            self._stretches = np.sqrt(process.dof / chi2.isf(tails, process.dof))
        self._of_refits = rng.standard_normal((size, own.n_refits))
        self._of_gaps = correlation.draw((size, 1 + len(process.gaps.sds)), process.outputs, rng)

        shares = np.bincount(places[1], weights)
        leading = np.argsort(-shares, kind="stable")[:_MOST_SHAPES]
        shares, draws = shares[leading] / shares[leading].sum(), self._of_variances
        shapes = np.where(np.isin(draws, leading), draws, rng.choice(leading, size, p=shares))
        largest = max(len(process.runs), size * len(process.outputs))
        counts = np.maximum(shares * min(_WAVES[1], _NUMBERS_KEPT // largest), _WAVES[0])
        require_memory(
            4 * FLOAT_BYTES * counts.sum() * largest,
            f"Drawing {size:,} functions of {len(process.outputs):,} output(s) on "
            f"{len(process.runs):,} runs",
            "Draw fewer functions, or fit fewer outputs.",
        )
        self._shapes, krigings = list[_Shape](), predictor.factorised.krigings
        for place, count in sorted(zip(leading, counts.astype(int), strict=True)):
            if len(functions := np.flatnonzero(shapes == place)):
                features = ErrorFeatures.of(krigings, int(own.of_variances[place]), count, rng)
                shape = (2 * count + len(process.scale_index), len(functions))
                normals = correlation.draw(shape, process.outputs, rng)
                self._shapes.append(_Shape(features, functions, normals))

    def at(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """The values (function, point, output), with their mean and variance (point, output)."""
        X = through(self._predictor.process.maps, inputs)
        t, blocks = len(self._predictor.process.outputs), self._predictor.blocks
        out, (mean, variance) = (
            np.empty((len(self._stretches), len(X), t)),
            np.empty((2, len(X), t)),
        )
        columns = blocks_of(t) if blocks[0] is not self._predictor else [slice(None)]
        for number, (block, own_columns) in enumerate(zip(blocks, columns, strict=True)):
            own, factors, process = (
                block.conditionals(False),
                block.factors(X, False),
                block.process,
            )
            centres = block.centres(inputs, X, own, kriged := own.at(X, latent=True), factors)
            if not number:
                self._fill_with_fields(out, X, kriged.latent)
            spreads = factors.variance(kriged.latent, own.nugget, own.missing_noise(X))
            values, rest = out[..., own_columns], centres.discrepancy
            values *= np.sqrt(spreads * own.variance)[self._of_variances]
            values += (centres.mean + centres.offsets)[self._of_means]
            normals = self._of_gaps[..., own_columns]
            values += rest.clipped * normals[:, :1] + np.tensordot(self._of_refits, rest.refits, 1)
            if len(rest.sds):
                values += rest.loadings @ (normals[:, 1:] * rest.sds)
            values[:], mean[:, own_columns] = process.to_user(values), process.to_user(centres.mean)
            variance[:, own_columns] = (centres.variance + rest.variance()) * process.y_scale**2
        return out, mean, variance

    def _fill_with_fields(self, out: Floats, X: Floats, latent: Floats) -> None:
        """Each has a Student t distribution of unit scale at every point."""
        krigings = self._predictor.factorised.krigings
        draws = [shape.features.draw for shape in self._shapes]
        places = np.searchsorted(self._predictor.factorised.conditionals(False).of_variances, draws)
        each = zip(self._shapes, krigings.under_each(draws, X), latent[places], strict=True)
        for shape, at_points, variances in each:
            features = shape.features.at(krigings, X, at_points, variances)
            out[shape.functions] = np.tensordot(features, shape.normals, 1).swapaxes(0, 1)
        out *= self._stretches[:, None, None]


class Functions:
    """So many draws at one level of fidelity. It takes points as an `Evaluator` does."""

    def __init__(
        self, evaluator: Evaluator, level: int, size: int, rng: np.random.Generator
    ) -> None:
        self._evaluator, self._level, self._size, self._rng = evaluator, level, size, rng
        t, tails = len(evaluator.emulator.schema.outputs), _stratified(size, rng)
        self._processes = []
        with own_threads():
            for term in evaluator.terms[level]:
                process, correlation = (
                    term.predictor.process,
                    OutputCorrelation.of(np.zeros((1, t))),
                )
                if len(process.outputs) > 1 and process.level != DONOR:
                    correlation = evaluator.correlations.of_level(process.level)
                self._processes.append(_ProcessFunctions(term.predictor, correlation, tails, rng))

    def at(self, inputs: Floats, noisy: bool, verbose: int = 0) -> Floats:
        """(function, point, output). Any noise is drawn anew at each call."""
        shape = (self._size, len(inputs), len(self._evaluator.emulator.schema.outputs))
        what = f"An array of shape {shape[1:] + shape[:1]} for sampled functions"
        require_memory(
            FLOAT_BYTES * np.prod(shape, dtype=float), what, "Pass fewer rows at a time."
        )
        out = np.empty(shape)
        size = min(_MOST_IN_A_CHUNK, _NUMBERS_IN_A_CHUNK // (shape[0] * shape[2]))
        order, parts = self._order(inputs), chunks(len(inputs), size)
        seeds = self._rng.integers(2**63, size=len(parts)) if noisy else [None] * len(parts)

        def fill(k: int) -> None:
            rows, rng = order[parts[k]], np.random.default_rng(seeds[k]) if noisy else None
            out[:, rows] = self._completed(inputs[rows], rng)
            progress(len(rows))

        shown = progress_bar(verbose * (len(parts) > 1), "functions", len(inputs))
        with own_threads(), shown as progress:
            fill(0)  # it prepares what the others share
            spread(fill, range(1, len(parts)))
        return out

    def _order(self, inputs: Floats) -> Ints:
        """Nearby points go together if each is kriged from few of the runs."""
        process = self._evaluator.terms[self._level][0].predictor.process
        if process.solver == "dense" or np.isnan(inputs).any():
            return np.arange(len(inputs))
        return BoxTree(through(process.maps, inputs), process.draws.ranges[0]).order

    def _completed(self, inputs: Floats, rng: np.random.Generator | None) -> Floats:
        """Each function takes any input that is unknown from one run of its own."""
        if not (lacks := np.isnan(inputs).any(axis=1)).any():
            return self._known(inputs, rng)
        donors = donors_of(self._evaluator.emulator)
        out = self._known(np.where(np.isnan(inputs), donors[0], inputs), rng)
        for k, donor in enumerate(donors[1 : self._size], start=1):
            found = self._known(np.where(np.isnan(inputs), donor, inputs)[lacks], rng)
            out[k :: len(donors), lacks] = found[k :: len(donors)]
        return out

    def _known(self, inputs: Floats, rng: np.random.Generator | None) -> Floats:
        evaluator, level = self._evaluator, self._level
        out, (mean, variance) = (
            evaluator.zeros(self._size, len(inputs)),
            evaluator.zeros(2, len(inputs)),
        )
        for term, functions in zip(evaluator.terms[level], self._processes, strict=True):
            values, own_mean, own_variance = functions.at(inputs)
            out[..., term.columns] += term.weights * values
            mean[:, term.columns] += term.weights * own_mean
            variance[:, term.columns] += term.weights**2 * own_variance
        if evaluator.cokriging:  # the levels' errors are tied, which changes their sum's moments
            exact = evaluator.linked_moments(inputs, level, noisy=False)
            out = exact[:, 0] + (out - mean) * exact[:, 1] / (np.sqrt(variance) + TINY)
        if rng is not None and isinstance(link := evaluator.emulator.link, Counts):
            return link.draw(inputs, evaluator.linked_mean(inputs, level), out, rng)
        if rng is not None:
            out += np.sqrt(evaluator.noise(inputs, level)) * rng.standard_normal(out.shape)
        return evaluator.unlinked(inputs, out)


def _stratified(size: int, rng: np.random.Generator) -> Floats:
    """Uniform numbers, one in each of so many equal cells, in random order."""
    return (rng.permutation(size) + rng.random(size)) / size
