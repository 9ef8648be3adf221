"""Priors on the log parameters, and a map of their support onto all of space."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit, logit

from .._numerics.statistics import LEAST
from .._typing import Floats

SHORTEST_RANGE, LONGEST_RANGE = 1e-12, 1e4
NUGGET_FLOOR = 1e-10  # an inferred nugget stays above this, so rounding cannot break G
_FARTHEST = 12  # the mode of a normal parameter is sought within so many prior sds
ABSURD = 200.0  # a logarithm beyond which arithmetic overflows
_INSIDE = 1 - 1e-9  # the share of the cutoff that ranges may take, and be strictly inside it
# The noise's share of the variance is Beta(this, 1): as likely below 0.1% as above. A uniform
# share would all but rule out a deterministic simulator, until many rows insist on one.
_SMALL_SHARE = 0.1


@dataclass(frozen=True)
class RangePrior:
    """A uniform prior on the ranges, where sum(weights * ranges) is at most `cutoff`.

    With `cube`, the maximum takes the place of the sum. A finite `fade` multiplies the density by
    (1 + range / fade)^-tail for each input.
    """

    cutoff: float
    weights: Floats
    cube: bool = False
    fade: float = np.inf
    tail: float = 2.0

    def usage(self, ranges: Floats) -> Floats:
        """The share of the cutoff that ranges (along the last axis) take."""
        shares = ranges * self.weights / self.cutoff
        return shares.max(axis=-1) if self.cube else shares.sum(axis=-1)

    def pull_inside(self, ranges: Floats, usage: float = _INSIDE) -> Floats:
        """Shrink the ranges until they take no more than `usage` of the cutoff."""
        if self.cube:
            return np.minimum(ranges, usage * self.cutoff / self.weights)
        return ranges * min(1.0, usage / float(self.usage(ranges)))


@dataclass(frozen=True)
class ScalarPrior:
    """The prior of one parameter x on the real line, usually a logarithm. Its log density is

        slope x - tail log(1 + exp(x - knee)) - precision x^2 / 2 - wall exp(-x).

    That covers a normal x, and a beta prime or an inverse gamma exp(x). The mode is sought from
    `lower` to `upper`. REML drops the density unless it is a `penalty`: part of the model for y.
    """

    lower: float
    upper: float
    penalty: bool = False
    slope: float = 0.0
    tail: float = 0.0
    knee: float = 0.0
    precision: float = 0.0
    wall: float = 0.0

    @property
    def coefficients(self) -> tuple[float, ...]:
        return self.slope, self.tail, self.knee, self.precision, self.wall

    def beta_prime_draw(self, rng: np.random.Generator) -> float:
        """Sample x from the prior, which must have no `precision` and no `wall`."""
        above, below = rng.gamma([self.slope, self.tail - self.slope])
        return self.knee + float(np.log((above + LEAST) / below))


NUGGET = ScalarPrior(-27.0, 12.0, slope=1.0, tail=2.0)  # nugget / (1 + nugget) is uniform
SIMULATOR_NUGGET = replace(NUGGET, slope=_SMALL_SHARE, tail=1 + _SMALL_SHARE)
VARIANCE = ScalarPrior(-25.0, 25.0, precision=1 / 5**2)  # the process variance is log-normal
SCALE = ScalarPrior(-16.0, 28.0, penalty=True, slope=-0.01, wall=1e-6)  # inverse gamma


def normal_penalty(sd: float) -> ScalarPrior:
    """The prior of a parameter of a covariance's part."""
    return ScalarPrior(-_FARTHEST * sd, _FARTHEST * sd, penalty=True, precision=sd**-2)


@dataclass(frozen=True)
class JointPrior:
    """The prior of inference's vector x: the log ranges, unless fixed, and then the others."""

    ranges: RangePrior
    others: tuple[ScalarPrior, ...] = ()

    @property
    def n_bounded(self) -> int:
        return len(self.ranges.weights)

    @cached_property
    def sum_weights(self) -> Floats | None:
        """The w for which the cutoff is w' exp(x) <= 1, or None if it is no bound on a sum."""
        if self.ranges.cube or not self.n_bounded:
            return None
        return np.append(self.ranges.weights / self.ranges.cutoff, np.zeros(len(self.others)))

    @cached_property
    def coefficients(self) -> Floats:
        """`ScalarPrior.coefficients` (5, entry of x). A range's prior has that form too."""
        fade, tail = self.ranges.fade, self.ranges.tail
        of_range = (1.0, tail, np.log(fade), 0, 0) if fade < np.inf else (1.0, 0, 0, 0, 0)
        each = [of_range] * self.n_bounded + [other.coefficients for other in self.others]
        return np.array(each, float).reshape(-1, len(of_range)).T.copy()

    @cached_property
    def penalties(self) -> Floats:
        """The `coefficients`, with zeros for each prior that is not a penalty."""
        return self.coefficients * ([False] * self.n_bounded + [one.penalty for one in self.others])

    def admits(self, bounded: Floats) -> bool:
        """Whether these ranges, which are not logarithms, are positive and within the cutoff."""
        return bool(bounded.min() > 0 and self.ranges.usage(bounded) <= 1)

    def contains(self, x: Floats) -> bool:
        d = self.n_bounded
        return bool(np.abs(x).max() < ABSURD) and (not d or self.admits(np.exp(x[:d])))

    def log_densities(self, x: Floats, penalties_only: bool = False) -> Floats:
        """The log prior density of each entry of x, ignoring the cutoff."""
        slope, tail, knee, precision, wall = self.penalties if penalties_only else self.coefficients
        falls = tail * np.logaddexp(0, x - knee) + wall * np.exp(-x)
        return (slope - precision / 2 * x) * x - falls

    def limits(self) -> tuple[Floats, Floats]:
        """The lower and upper corners of the box in which the mode is sought."""
        return self._limits

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        longest = np.log(_INSIDE * self.ranges.cutoff / self.ranges.weights)
        shortest = np.minimum(np.log(SHORTEST_RANGE), longest - 1)
        return (
            np.append(shortest, [other.lower for other in self.others]),
            np.append(longest, [other.upper for other in self.others]),
        )

    def pull_inside(self, x: Floats, usage: float = _INSIDE) -> Floats:
        """The nearby point that is inside the limits and the cutoff."""
        out, d = np.array(x), self.n_bounded
        if d:
            out[:d] = np.log(self.ranges.pull_inside(np.exp(x[:d]), usage))
        return out.clip(*self._limits)

    def unconstrain(self, x: Floats) -> Floats:
        """The inverse of `constrain`, for one point."""
        d = self.n_bounded
        shares = np.exp(x[:d]) * self.ranges.weights / self.ranges.cutoff
        z = logit(shares) if self.ranges.cube else np.log(shares / (1 - shares.sum()))
        return np.append(z, x[d:])

    def constrain(self, z: Floats) -> tuple[Floats, Floats]:
        """Map rows z into the support; also give the log prior density of z."""
        d, x = self.n_bounded, z.clip(-ABSURD, ABSURD)
        if self.ranges.cube:
            shares, log_jacobian = expit(x[:, :d]), log_expit(-x[:, :d]).sum(axis=1)
        else:
            odds = np.exp(x[:, :d])  # the clipping keeps them finite
            total = 1 + odds.sum(axis=1)
            shares, log_jacobian = odds / total[:, None], -np.log(total)
        x[:, :d] = np.log(shares * self.ranges.cutoff / self.ranges.weights)
        return x, self.log_densities(x).sum(axis=1) + log_jacobian
