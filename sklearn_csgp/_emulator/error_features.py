"""Kriging errors as sums of random Fourier features with normal weights (Wilson et al. 2020).

A sample from the prior is a sum of waves, and kriging it from its noisy values at the runs leaves a
sample of the error. Under a smooth kernel nearly all waves are kriged perfectly, and the error
comes from frequencies as rare as one in a billion. So the frequencies are found by subset
simulation, and chosen in proportion to what they add to the error at a few probe points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._covariance import Covariance
from .._linalg import dense
from .._linalg.interface import KrigingWeights
from .._model.likelihood import Conditional
from .._numerics.statistics import TINY
from .._numerics.subsets import subset_stages
from .._runtime.threads import chunks
from .._typing import Floats
from .krigings import Krigings
from .spectra import Spectrum

_PROBES, _MOST_STAGES = 16, 24  # the points that measure the error; the stages of subset simulation
# The search holds so many frequencies that scoring them takes about `_VALUES_PER_WAVE` phases for
# each wave that is wanted, within the limits `_POPULATION`.
_VALUES_PER_WAVE, _POPULATION = 256, (384, 4096)
_NEGLIGIBLE = 0.05  # the search may end once less than this share of the error lies further out
_EVEN_SHARE = 0.25  # this share of the frequencies is chosen evenly, for points unlike the probes
_SLIGHT = 1e-3  # a kriging weight, in sds of the error, that the choice of frequencies ignores
_LEAST_VARIANCE = 1e-16  # of the process variance; rounding hides a smaller one
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Waves:
    """Frequencies (wave, coordinate), and an amplitude for the cosine and the sine of each."""

    frequencies: Floats
    amplitudes: Floats

    def at(self, covariance: Covariance, X: Floats) -> Floats:
        count, out = len(self.amplitudes), np.empty((len(X), 2, len(self.amplitudes)))
        for rows in chunks(len(X), _NUMBERS_AT_ONCE // count):
            phases = covariance.coordinates(X[rows]) @ self.frequencies.T
            np.cos(phases, out=out[rows, 0])
            np.sin(phases, out=out[rows, 1])
        out *= self.amplitudes
        return out.reshape(len(X), -1)


@dataclass(frozen=True)
class ErrorFeatures:
    """The features under one posterior `draw`. `weights` krige each wave from its noisy values."""

    draw: int
    waves: Waves
    weights: Floats

    @classmethod
    def of(cls, krigings: Krigings, draw: int, n_waves: int, rng: np.random.Generator) -> Self:
        runs, parameters = krigings.process.runs, krigings.parameters[draw]
        covariance, noise = parameters.covariance, parameters.diagonal(runs)
        solve, jitter = _solver(krigings, draw)
        probes = next(krigings.under_each([draw], X := _probes(runs.without_slopes.X, rng)))
        variances = krigings.of([draw])[draw].factor.variance(probes) + _LEAST_VARIANCE
        matrix = probes.matrix.toarray() if isinstance(probes.matrix, csr_array) else probes.matrix
        white = solve(np.ascontiguousarray(matrix.T)).T / np.sqrt(variances)[:, None]

        # Each probe's error, in its sds, is a contrast of the function at these points.
        points, stencil = runs.stencil()
        on_points = white @ stencil
        is_used = np.abs(on_points).max(axis=0) > _SLIGHT
        contrasts = np.hstack([np.diag(variances**-0.5), -on_points[:, is_used]])
        coordinates = covariance.coordinates(np.vstack([X, points[is_used]]))
        share = 1 - float(np.mean(white**2 @ (noise + jitter)))
        spectrum = Spectrum.of(covariance.kernel, coordinates.shape[1])
        population = int(np.clip(_VALUES_PER_WAVE * n_waves / len(coordinates), *_POPULATION))
        pool = _pool(spectrum, partial(_error, contrasts, coordinates), share, population, rng)
        waves = _choose(spectrum, pool, n_waves, rng)

        values = runs.observed(partial(waves.at, covariance))
        for rows in chunks(len(values), _NUMBERS_AT_ONCE // n_waves):
            sds = np.sqrt((noise[rows] + jitter) / values.shape[1])
            values[rows] += sds[:, None] * rng.standard_normal(values[rows].shape)
        return cls(draw, waves, solve(values))

    def at(
        self, krigings: Krigings, X: Floats, at_points: KrigingWeights, latent: Floats
    ) -> Floats:
        """The features (point, feature), with rows of length 1.

        `latent` is the error's exact variance. The last features are those of the error in the
        mean's coefficients.
        """
        of_process = self.waves.at(krigings.parameters[self.draw].covariance, X)
        of_process -= at_points.matrix @ self.weights
        kriging = krigings.of([self.draw])[self.draw]
        of_mean = kriging.mean_error(at_points.matrix, krigings.process.basis(X))
        in_mean = dense.squared_norms(of_mean, 1)
        rest = np.maximum(latent - in_mean, TINY)
        scales = np.sqrt(rest / (dense.squared_norms(of_process, 1) + TINY**2))
        out = np.hstack([of_process * scales[:, None], of_mean])
        return out / np.sqrt(in_mean + rest)[:, None]


def _solver(krigings: Krigings, draw: int) -> tuple[Callable[[Floats], Floats], float]:
    """A function from values at the runs to the weights that krige them, and any jitter."""
    if krigings.process.neighbourhood is not None:
        return lambda columns: columns, 0.0
    factor = Conditional(krigings.model(), krigings.parameters[draw]).factor
    return lambda columns: factor.weights(factor.columns(columns)), factor.jitter


def _probes(X: Floats, rng: np.random.Generator) -> Floats:
    """Points like new ones: half lie beside a run, and half mix the coordinates of several."""
    (n, d), count = X.shape, _PROBES // 2
    first, second = X[rng.integers(n, size=(2, count))]
    mixed = X[rng.integers(n, size=(count, d)), np.arange(d)]
    return np.vstack([first, mixed]) + np.tile(second - first, (2, 1)) * n ** (-1 / d) / 2


def _error(contrasts: Floats, coordinates: Floats, frequencies: Floats) -> Floats:
    """Each wave's mean squared error at the probes."""
    phases = coordinates @ frequencies.T
    return np.mean((contrasts @ np.cos(phases)) ** 2 + (contrasts @ np.sin(phases)) ** 2, axis=0)


def _pool(
    spectrum: Spectrum,
    error: Callable[[Floats], Floats],
    share: float,
    population: int,
    rng: np.random.Generator,
) -> Floats:
    """A weighted sample of the spectrum, by subset simulation.

    Each row holds a weight, that weight times the wave's error, and the normal numbers that give
    its frequency. `share` is the expected mean `error` of all waves: the runs' noise gives the rest
    of 1.
    """

    def score(normals: Floats) -> Floats:
        frequencies, ratios = spectrum(normals)
        return ratios * error(frequencies)

    # A stage's points that do not pass stand for a stratum. The last stage keeps all of its own.
    strata, found = [], 0.0
    stages = subset_stages(score, (population, spectrum.n_normals), rng)
    for stage in islice(stages, _MOST_STAGES):
        masses = np.full(population, stage.probability / population)
        columns = np.column_stack([masses, masses * stage.scores, stage.points])
        strata.append(columns[~stage.passes])
        found, above = found + strata[-1][:, 1].sum(), columns[stage.passes]
        if above[:, 1].sum() < _NEGLIGIBLE * found and found > share / 2:
            break
    return np.vstack([*strata, above])


def _choose(spectrum: Spectrum, pool: Floats, n_waves: int, rng: np.random.Generator) -> Waves:
    """Resample the pool systematically, with importance weights in the amplitudes."""
    chances = (1 - _EVEN_SHARE) * pool[:, 1] / (pool[:, 1].sum() + TINY) + _EVEN_SHARE / len(pool)
    chances /= chances.sum()
    chosen = np.searchsorted(np.cumsum(chances)[:-1], (rng.random() + np.arange(n_waves)) / n_waves)
    frequencies, ratios = spectrum(pool[chosen, 2:])
    return Waves(frequencies, np.sqrt(ratios * pool[chosen, 0] / (n_waves * chances[chosen])))
