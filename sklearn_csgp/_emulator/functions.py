"""Samples of the whole function, which can be evaluated at any points (`sample_functions`).

Each takes one component of the predictive mixture, and adds to its mean its exact std times a
smooth random process of unit variance. That process has the correlations of the kriging error, and
is built from `error_features`.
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
from .unknown import filling_runs

_FEWEST_WAVES, _MOST_WAVES = 128, 1024  # for one posterior draw, and to divide among all of them
_MOST_DRAWS = 8  # posterior draws that get their own features; the others borrow from those
_NUMBERS_KEPT = 2**25  # there are fewer waves where their weights would pass this
_NUMBERS_IN_A_CHUNK, _MOST_IN_A_CHUNK = 2**21, 512  # a chunk's results, and its points


@dataclass(frozen=True)
class _UnitErrors:
    """The errors of some `functions`: `features` times `normals` (feature, function, output)."""

    features: ErrorFeatures
    functions: Ints
    normals: Floats


class _ProcessFunctions:
    """The sampled functions of one process, before any link is undone.

    `tails` has a uniform number for each function, which sets the scale of its Student t.
    """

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
        leading = np.argsort(-shares, kind="stable")[:_MOST_DRAWS]
        shares, draws = shares[leading] / shares[leading].sum(), self._of_variances
        sources = np.where(np.isin(draws, leading), draws, rng.choice(leading, size, p=shares))
        largest = max(len(process.runs), size * len(process.outputs))
        counts = np.maximum(shares * min(_MOST_WAVES, _NUMBERS_KEPT // largest), _FEWEST_WAVES)
        require_memory(
            4 * FLOAT_BYTES * counts.sum() * largest,
            f"Drawing {size:,} functions of {len(process.outputs):,} output(s) on "
            f"{len(process.runs):,} runs",
            "Draw fewer functions, or fit fewer outputs.",
        )
        self._errors, krigings = list[_UnitErrors](), predictor.factorised.krigings
        for place, count in sorted(zip(leading, counts.astype(int), strict=True)):
            if len(functions := np.flatnonzero(sources == place)):
                features = ErrorFeatures.of(krigings, int(own.of_variances[place]), count, rng)
                shape = (2 * count + len(process.scale_index), len(functions))
                normals = correlation.draw(shape, process.outputs, rng)
                self._errors.append(_UnitErrors(features, functions, normals))

    def at(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """The values (function, point, output), with their mean and variance (point, output)."""
        X = through(self._predictor.process.maps, inputs)
        t, blocks = len(self._predictor.process.outputs), self._predictor.blocks
        out = np.empty((len(self._stretches), len(X), t))
        mean, variance = np.empty((2, len(X), t))
        columns = blocks_of(t) if blocks[0] is not self._predictor else [slice(None)]
        for number, (block, own_columns) in enumerate(zip(blocks, columns, strict=True)):
            process, own = block.process, block.conditionals(noisy=False)
            factors = block.factors(X, noisy=False)
            centres = block.centres(inputs, X, own, kriged := own.at(X, latent=True), factors)
            if not number:
                self._fill_with_errors(out, X, kriged.latent)
            spreads = factors.variance(kriged.latent, own.nugget, own.missing_noise(X))
            values, rest = out[..., own_columns], centres.discrepancy
            values *= np.sqrt(spreads * own.variance)[self._of_variances]
            values += (centres.mean + centres.offsets)[self._of_means]
            normals = self._of_gaps[..., own_columns]
            values += rest.clipped * normals[:, :1] + np.tensordot(self._of_refits, rest.refits, 1)
            if len(rest.sds):
                values += rest.loadings @ (normals[:, 1:] * rest.sds)
            values[:], mean[:, own_columns] = (
                process.unstandardised(values),
                process.unstandardised(centres.mean),
            )
            variance[:, own_columns] = (centres.variance + rest.variance()) * process.y_scale**2
        return out, mean, variance

    def _fill_with_errors(self, out: Floats, X: Floats, latent: Floats) -> None:
        """Write each function's error to `out`. It is a Student t of unit scale at every point."""
        krigings = self._predictor.factorised.krigings
        draws = [errors.features.draw for errors in self._errors]
        places = np.searchsorted(self._predictor.factorised.conditionals(False).of_variances, draws)
        each = zip(self._errors, krigings.under_each(draws, X), latent[places], strict=True)
        for errors, at_points, variances in each:
            features = errors.features.at(krigings, X, at_points, variances)
            out[errors.functions] = np.tensordot(features, errors.normals, 1).swapaxes(0, 1)
        out *= self._stretches[:, None, None]


class Functions:
    """`size` sampled functions at one fidelity. They take points as an `Evaluator` does."""

    def __init__(
        self, evaluator: Evaluator, level: int, size: int, rng: np.random.Generator
    ) -> None:
        self._evaluator, self._level, self._size, self._rng = evaluator, level, size, rng
        t, tails = len(evaluator.emulator.schema.outputs), _stratified(size, rng)
        self._processes = []
        with own_threads():
            for term in evaluator.terms[level]:
                process = term.predictor.process
                correlation = OutputCorrelation.of(np.zeros((1, t)))  # the identity
                if len(process.outputs) > 1 and process.level != DONOR:
                    correlation = evaluator.correlations.of_level(process.level)
                self._processes.append(_ProcessFunctions(term.predictor, correlation, tails, rng))

    def at(self, inputs: Floats, noisy: bool, verbose: int = 0) -> Floats:
        """The values (function, point, output). Any noise is drawn anew at each call."""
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
            fill(0)  # the first chunk fills the caches that the others share
            spread(fill, range(1, len(parts)))
        return out

    def _order(self, inputs: Floats) -> Ints:
        """An order that puts nearby points together, if each is kriged from few of the runs."""
        process = self._evaluator.terms[self._level][0].predictor.process
        if process.solver == "dense" or np.isnan(inputs).any():
            return np.arange(len(inputs))
        return BoxTree(through(process.maps, inputs), process.draws.ranges[0]).order

    def _completed(self, inputs: Floats, rng: np.random.Generator | None) -> Floats:
        """The values at points that may have NaN inputs. Each function fills those from one run."""
        if not (lacks := np.isnan(inputs).any(axis=1)).any():
            return self._known(inputs, rng)
        fills = filling_runs(self._evaluator.emulator)
        out = self._known(np.where(np.isnan(inputs), fills[0], inputs), rng)
        for k, fill in enumerate(fills[1 : self._size], start=1):
            found = self._known(np.where(np.isnan(inputs), fill, inputs)[lacks], rng)
            out[k :: len(fills), lacks] = found[k :: len(fills)]
        return out

    def _known(self, inputs: Floats, rng: np.random.Generator | None) -> Floats:
        evaluator, level = self._evaluator, self._level
        out = evaluator.zeros(self._size, len(inputs))
        mean, variance = evaluator.zeros(2, len(inputs))
        for term, functions in zip(evaluator.terms[level], self._processes, strict=True):
            values, own_mean, own_variance = functions.at(inputs)
            out[..., term.columns] += term.weights * values
            mean[:, term.columns] += term.weights * own_mean
            variance[:, term.columns] += term.weights**2 * own_variance
        if evaluator.cokriging:  # the fidelities' errors are dependent, so match the exact moments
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
