"""The links of classes and counts, whose process f is latent: no row observes f itself."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, expit, gammaincc, ndtri

from .._covariance.maps import Scaling
from .._model.tallies import POISSON, Tallies
from .._numerics.expectations import logistic_mean, normal_mean
from .._numerics.legendre import Legendre
from .._numerics.statistics import TINY
from .._typing import Floats, Ints
from .link import Link, Pair, exponential, log_normal, log_normal_covariance

_LARGEST_COUNT = 2.0**53  # beyond it, floats skip some whole numbers
_LARGEST_POISSON = 1e12  # NumPy's sampler refuses far larger means, whose noise is normal anyway
_LEAST_DISPERSION = 1e-10  # times the mean; a smaller one changes no probability


class Discrete(Link):
    is_discrete = True

    @abstractmethod
    def tallies(self, output: int, total: Floats, count: Floats, at: Pair) -> Tallies:
        """The likelihood of sites whose `count` rows sum to `total`, `at` their inputs and f."""


@dataclass(frozen=True, eq=False)
class Classes(Discrete):
    """Each output is the log odds of a class against the rest; with two classes, of the second."""

    labels: list[object]
    dtype: str

    def inverse(self, inputs: Floats, f: Floats) -> Floats:
        return expit(f)

    def moments(self, inputs: Floats, mean: Floats, std: Floats, noisy: bool) -> Pair:
        """The mean and the std of each class's indicator."""
        chance = logistic_mean(mean, std)
        return chance, np.sqrt(chance * np.maximum(1 - chance, 0))

    def tallies(self, output: int, total: Floats, count: Floats, at: Pair) -> Tallies:
        return Tallies.of_classes(total, count)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The log of a negative binomial's dispersion is linear in `terms`, within its `limits`.

    Those are Legendre terms of the scaled inputs, and the mean of f on a scale from -1 to 1.
    """

    scaling: Scaling
    legendre: Legendre
    span_of_f: Floats
    coef: Floats
    limits: Floats

    def terms(self, inputs: Floats, f: Floats) -> Floats:
        """The terms at these points. Beyond the span of the runs, they keep their edge values."""
        low, high = self.span_of_f
        scaled_f = np.clip((2 * f - low - high) / (high - low + TINY), -1, 1)
        return np.column_stack([self.legendre(np.clip(self.scaling(inputs), 0, 1)), scaled_f])

    def log_at(self, inputs: Floats, f: Floats) -> Floats:
        return np.clip(self.terms(inputs, f) @ self.coef, *self.limits)


@dataclass(frozen=True, eq=False)
class Counts(Discrete):
    """The expected count is exp(f). An output without a dispersion is Poisson."""

    dispersions: list[Dispersion | None]

    def inverse(self, inputs: Floats, f: Floats) -> Floats:
        return exponential(f)

    def moments(self, inputs: Floats, mean: Floats, std: Floats, noisy: bool) -> Pair:
        expected, spread = log_normal(mean, std * _damping(std))
        if not noisy:
            return expected, spread
        return expected, np.sqrt(spread**2 + self._noise(inputs, mean, expected, spread**2))

    def covariance(self, inputs: Floats, mean: Floats, covariance: Floats, noisy: bool) -> Pair:
        shares = _damping(np.sqrt(np.maximum(np.diagonal(covariance).T, 0)))
        expected, out = log_normal_covariance(mean, covariance * shares * shares[:, None])
        if noisy:
            diagonal = np.diag_indices(len(out))
            out[diagonal] += self._noise(inputs, mean, expected, out[diagonal])
        return expected, out

    def quantile(self, inputs: Floats, mean: Floats, std: Floats, probability: float) -> Floats:
        """The least whole number at which a new count's distribution reaches the probability."""
        dispersion = self._dispersion(inputs, mean)

        def reaches(count: Floats) -> np.ndarray:
            below = normal_mean(lambda f: _cdf(count, exponential(f), dispersion), mean, std)
            return (below >= probability) | (count >= _LARGEST_COUNT)

        high = np.ceil(np.minimum(exponential(mean + ndtri(probability) * std), _LARGEST_COUNT))
        low = np.full(high.shape, -1.0)
        while not (is_above := reaches(high)).all():
            low, high = np.where(is_above, low, high), np.where(is_above, high, 2 * high + 1)
        while (high - low > np.maximum(1, np.spacing(high))).any():
            is_above = reaches(middle := np.floor((low + high + 1) / 2))
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return high

    def draw(self, inputs: Floats, mean: Floats, f: Floats, rng: np.random.Generator) -> Floats:
        """Sample counts, given samples of f. A negative binomial is a gamma mixture of Poissons."""
        dispersion = self._dispersion(inputs, mean)
        rates = exponential(f) * rng.gamma(1 / dispersion, dispersion, f.shape)
        normal = np.round(rates + np.sqrt(rates) * rng.standard_normal(f.shape))
        counts = rng.poisson(np.minimum(rates, _LARGEST_POISSON))
        return np.where(rates > _LARGEST_POISSON, normal, counts)

    def tallies(self, output: int, total: Floats, count: Floats, at: Pair) -> Tallies:
        own = self.dispersions[output]
        logs = np.full(len(total), POISSON) if own is None else own.log_at(*at)
        return Tallies.of_counts(total, count, logs)

    def of_outputs(self, columns: Ints) -> Self:
        return replace(self, dispersions=[self.dispersions[k] for k in columns])

    def _dispersion(self, inputs: Floats, mean: Floats) -> Floats:
        logs = np.full(mean.shape, POISSON)
        for k, own in enumerate(self.dispersions):
            if own is not None:
                logs[:, k] = own.log_at(inputs, mean[:, k])
        return np.exp(logs)

    def _noise(self, inputs: Floats, mean: Floats, expected: Floats, variance: Floats) -> Floats:
        """The mean variance of a count about its expectation, which has these moments."""
        return expected + self._dispersion(inputs, mean) * (expected**2 + variance)


def _damping(std: Floats) -> Floats:
    """The share of the std of f that goes into the moments of its exponential.

    Among zeros f is only known to be low, and the upper tail of its normal approximation would make
    up all the variance. So beyond a std of 2, that of exp(f) grows only as its upper quantile does.
    """
    wide = np.maximum(std, 2)
    return 2 * np.sqrt(wide - 1) / wide


def _cdf(count: Floats, rate: Floats, dispersion: Floats) -> Floats:
    """The negative binomial distribution function, or Poisson's at a negligible dispersion."""
    if np.all(is_poisson := dispersion * np.minimum(rate, count + 1) < _LEAST_DISPERSION):
        return gammaincc(count + 1, rate)
    size = 1 / np.where(is_poisson, 1, dispersion)
    spread_out = 1 - betainc(count + 1, size, rate / (rate + size))
    return np.where(is_poisson, gammaincc(count + 1, rate), spread_out)
