"""Links between the outputs y and the quantity f that the processes describe, such as log y.

A link takes the points' inputs too. Its other arguments have the points and the outputs as their
last axes. Intervals and samples pass through it exactly. Means and variances are those for a normal
f with the same mean and variance, since the exponential of a Student t has no moments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from .._numerics.expectations import hermite_coefficients, normal_moments
from .._numerics.statistics import TINY, log_normal_lift
from .._typing import Floats, Ints

_LARGEST_LOG, _LARGEST_VARIANCE = 300.0, 100.0  # limits on f and its variance, against overflow
_LONGEST_TAIL = 3.0  # in the moments under `Log1p`, f is cut off so far above its mean
_SIDES = (1, -1)

Pair = tuple[Floats, Floats]


class Link(ABC):
    """y is an increasing function of f. `noisy` asks about a new observation."""

    name: ClassVar[str | None] = None  # as `target_transform_`
    is_linear: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False  # whether the function gives only the expectation of y

    @abstractmethod
    def inverse(self, inputs: Floats, f: Floats) -> Floats: ...

    def moments(self, inputs: Floats, mean: Floats, std: Floats, noisy: bool) -> Pair:
        """The mean and the std of y, from those of f."""
        return normal_moments(self._in_moments(inputs, mean), mean, std)

    def covariance(self, inputs: Floats, mean: Floats, covariance: Floats, noisy: bool) -> Pair:
        """The mean and the covariance of y, by Mehler's expansion in the correlations of f.

        What the truncated expansion leaves out joins the diagonal.
        """
        std = np.sqrt(np.maximum(np.diagonal(covariance).T, 0))
        correlation, out = covariance / (std * std[:, None] + TINY), np.zeros(covariance.shape)
        for own in hermite_coefficients(self._in_moments(inputs, mean), mean, std)[::-1]:
            out += own * own[:, None]
            out *= correlation
        mean, std = self.moments(inputs, mean, std, noisy)
        out[np.diag_indices(len(out))] = std**2
        return mean, out

    def slopes(self, inputs: Floats, both: Pair, of_both: Pair, noisy: bool, steps: Floats) -> Pair:
        """The gradients (point, coordinate, output) of `moments`, by central differences.

        `both` are the mean and the std of f, `of_both` their gradients, and `steps` are (point,
        coordinate).
        """
        out = np.empty((2, *of_both[0].shape))
        for k, unit in enumerate(np.eye(inputs.shape[1])):
            sides = []
            for step in (side * steps[:, [k]] for side in _SIDES):
                mean, std = (own + step * of[:, k] for own, of in zip(both, of_both, strict=True))
                sides.append(self.moments(inputs + step * unit, mean, np.abs(std), noisy))
            out[:, :, k] = np.subtract(sides[0], sides[1]) / (2 * steps[:, [k]])
        return out[0], out[1]

    def of_outputs(self, columns: Ints) -> Self:
        return self

    def _in_moments(self, inputs: Floats, mean: Floats) -> Callable[[Floats], Floats]:
        """The function of f whose moments are reported, if f has this mean."""
        return partial(self.inverse, inputs)


class Transform(Link):
    """A link that can also be applied to y itself, before the fit."""

    @abstractmethod
    def forward(self, inputs: Floats, y: Floats) -> Floats: ...

    @abstractmethod
    def rate(self, inputs: Floats, f: Floats) -> Floats:
        """The derivative of y in f."""


@dataclass(frozen=True, eq=False)
class Logarithm(Transform):
    """f = log y. Each output has one of the `noise_powers`: see `_fit.logarithms.in_logarithms`."""

    noise_powers: Floats

    name = "log"

    def forward(self, inputs: Floats, y: Floats) -> Floats:
        return np.log(y)

    def rate(self, inputs: Floats, f: Floats) -> Floats:
        return exponential(f)

    def inverse(self, inputs: Floats, f: Floats) -> Floats:
        return exponential(f)

    def moments(self, inputs: Floats, mean: Floats, std: Floats, noisy: bool) -> Pair:
        return log_normal(mean, std)

    def covariance(self, inputs: Floats, mean: Floats, covariance: Floats, noisy: bool) -> Pair:
        return log_normal_covariance(mean, covariance)

    def slopes(self, inputs: Floats, both: Pair, of_both: Pair, noisy: bool, steps: Floats) -> Pair:
        (centre, std), (of_centre, of_std) = (own[:, None] for own in both), of_both
        (mean, spread), variance, half = log_normal(centre, std), std**2, std * of_std
        of_log_mean = of_centre + half * (log_normal_lift(variance) == variance / 2)
        of_log_ratio = half * (variance < _LARGEST_VARIANCE) / (TINY - np.expm1(-variance))
        return mean * of_log_mean, spread * (of_log_mean + of_log_ratio)

    def of_outputs(self, columns: Ints) -> Self:
        return replace(self, noise_powers=self.noise_powers[columns])


@dataclass(frozen=True, eq=False)
class Log1p(Transform):
    """f = log(1 + y). Any f below 0 stands for y = 0."""

    name = "log1p"

    def forward(self, inputs: Floats, y: Floats) -> Floats:
        return np.log1p(y)

    def rate(self, inputs: Floats, f: Floats) -> Floats:
        return exponential(f)

    def inverse(self, inputs: Floats, f: Floats) -> Floats:
        return np.expm1(np.clip(f, 0, _LARGEST_LOG))

    def _in_moments(self, inputs: Floats, mean: Floats) -> Callable[[Floats], Floats]:
        """Cut off f, so that the moments of a very unsure f do not rest on an unseen tail."""
        return lambda f: self.inverse(inputs, np.minimum(f, np.maximum(mean, 0) + _LONGEST_TAIL))


@dataclass(frozen=True, eq=False)
class Logit(Transform):
    """f is the log odds of y within (-margin, 1 + margin), with a margin for each output.

    That makes the log odds of an exact 0 or 1 finite. Any f beyond those stands for 0 or 1 itself.
    """

    margins: Floats

    name = "logit"

    def forward(self, inputs: Floats, y: Floats) -> Floats:
        return logit((y + self.margins) / (1 + 2 * self.margins))

    def rate(self, inputs: Floats, f: Floats) -> Floats:
        return (1 + 2 * self.margins) * expit(f) * expit(-f)

    def inverse(self, inputs: Floats, f: Floats) -> Floats:
        return np.clip((1 + 2 * self.margins) * expit(f) - self.margins, 0, 1)

    def of_outputs(self, columns: Ints) -> Self:
        return replace(self, margins=self.margins[columns])


@dataclass(frozen=True, eq=False)
class LevelScales(Transform):
    """y = mean + scale f, with a mean and a scale (level, output) for each level of one category.

    The category has these `coordinates`: one for each level, or a single one that holds its code.
    The last row serves any other level.
    """

    coordinates: Ints
    means: Floats
    scales: Floats

    is_linear = True

    def at(self, inputs: Floats) -> Pair:
        """The means and the scales (point, output) of the points' levels."""
        codes = level_codes(inputs[:, self.coordinates], len(self.means) - 1)
        return self.means[codes], self.scales[codes]

    def forward(self, inputs: Floats, y: Floats) -> Floats:
        means, scales = self.at(inputs)
        return (y - means) / scales

    def rate(self, inputs: Floats, f: Floats) -> Floats:
        return self.at(inputs)[1]

    def inverse(self, inputs: Floats, f: Floats) -> Floats:
        means, scales = self.at(inputs)
        return means + scales * f

    def moments(self, inputs: Floats, mean: Floats, std: Floats, noisy: bool) -> Pair:
        return self.inverse(inputs, mean), self.at(inputs)[1] * std

    def covariance(self, inputs: Floats, mean: Floats, covariance: Floats, noisy: bool) -> Pair:
        scales = self.at(inputs)[1]
        return self.inverse(inputs, mean), covariance * scales * scales[:, None]

    def slopes(self, inputs: Floats, both: Pair, of_both: Pair, noisy: bool, steps: Floats) -> Pair:
        scales = self.at(inputs)[1][:, None]
        return scales * of_both[0], scales * of_both[1]

    def of_outputs(self, columns: Ints) -> Self:
        return replace(self, means=self.means[:, columns], scales=self.scales[:, columns])


def level_codes(coordinates: Floats, n_levels: int) -> Ints:
    """The code of each point's level, or `n_levels` for a point that has none of the levels."""
    if coordinates.shape[1] == 1:
        codes = np.round(coordinates[:, 0]).astype(int)
        return np.where((codes >= 0) & (codes < n_levels), codes, n_levels)
    is_marked = np.ptp(coordinates, axis=1) > 0
    return np.where(is_marked, coordinates.argmax(axis=1), n_levels)


def exponential(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


def log_normal(centre: Floats, std: Floats) -> Pair:
    """The mean and the std, from those of the logarithm."""
    mean = exponential(centre + log_normal_lift(std**2))
    return mean, mean * np.sqrt(np.expm1(np.minimum(std**2, _LARGEST_VARIANCE)))


def log_normal_covariance(centre: Floats, covariance: Floats) -> Pair:
    """The mean and the covariance, from those of the logarithm. `covariance` is overwritten."""
    mean = exponential(centre + log_normal_lift(np.diagonal(covariance).T))
    np.expm1(np.minimum(covariance, _LARGEST_VARIANCE, out=covariance), out=covariance)
    covariance *= mean
    covariance *= mean[:, None]
    return mean, covariance
