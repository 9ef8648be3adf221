"""What inference asks of a likelihood and a prior, and what it hands back.

The vector x holds the free parameters, with the positive ones on the log scale.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._typing import Floats

_GENTLE_SLOPE = 3.0  # up to this much of each slope is taken to fade uphill; see `extrapolate`
DIFFERENCE = 1e-5  # the step of the central differences that give a prior's derivatives
_AROUND = DIFFERENCE * np.array([[-1], [0], [1]])


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood at x, which is -inf where it cannot be computed.

    `payload` is whatever else the likelihood wants kept with a draw. Samplers do not look inside.
    """

    x: Floats
    value: float
    gradient: Floats = field(default_factory=lambda: np.empty(0))
    information: Floats = field(default_factory=lambda: np.empty((0, 0)))
    payload: Any = None

    def extrapolate(self, x: Floats, horizon: float = 1e6) -> tuple[Floats, Floats]:
        """A local model of the log likelihood, and its gradient, at rows of x.

        It is quadratic, except that the `gentle_slope` fades exponentially uphill and steepens
        downhill. A log variance behaves so towards either end, and the information matrix does not
        show it. The quadratic part levels off about `horizon` away in each parameter.
        """
        step, gentle = x - self.x, self.gentle_slope
        decay, share = self._decay(step), np.tanh(step / horizon)
        steady, bend = self.gradient - gentle, horizon * share @ self.information
        gain = (1 - decay) @ np.abs(gentle) + horizon * ((steady - bend / 2) * share).sum(axis=-1)
        return self.value + gain, gentle * decay + (steady - bend) * (1 - share**2)

    def fading_curvature(self, x: Floats) -> Floats:
        """What the gentle slopes of `extrapolate` add to the diagonal of the information at x."""
        return np.abs(self.gentle_slope) * self._decay(x - self.x)

    @cached_property
    def gentle_slope(self) -> Floats:
        return self.gradient.clip(-_GENTLE_SLOPE, _GENTLE_SLOPE)

    def _decay(self, step: Floats) -> Floats:
        return np.exp(np.maximum(np.minimum(-np.sign(self.gradient) * step, 30), -30))


class Likelihood(Protocol):
    """A log likelihood that costs one factorisation a call. It must pickle, to reach workers.

    A value at or below `floor` will be rejected, so it needs no payload. The information matrix
    comes with the gradient, unless `curvature` is false.
    """

    def __call__(
        self, x: Floats, gradient: bool = False, floor: float = -np.inf, curvature: bool = True
    ) -> Evaluation: ...


class Prior(Protocol):
    """A density on x. The exponentials of its first `n_bounded` entries have a joint bound."""

    @property
    def n_bounded(self) -> int: ...

    @property
    def sum_weights(self) -> Floats | None:
        """The weights w of the bound `w @ exp(x) <= 1`, or None if `limits` imply the bound."""

    def admits(self, bounded: Floats) -> bool:
        """Whether these exponentials are positive and within the bound."""

    def contains(self, x: Floats) -> bool:
        """Whether x is within the bound, and no entry is absurdly far out."""

    def log_densities(self, x: Floats, penalties_only: bool = False) -> Floats:
        """The log density of each entry of x.

        With `penalties_only`, the priors that a point estimate leaves out give 0.
        """

    def limits(self) -> tuple[Floats, Floats]:
        """A box that holds the mode."""

    def pull_inside(self, x: Floats, usage: float = ...) -> Floats:
        """A nearby point within the limits that takes at most the share `usage` of the bound."""

    def constrain(self, z: Floats) -> tuple[Floats, Floats]:
        """Map unconstrained rows z into the support. Also return the log prior density of z."""

    def unconstrain(self, x: Floats) -> Floats:
        """The inverse of `constrain`, for one point."""


def prior_derivatives(
    prior: Prior, x: Floats, penalties_only: bool = False
) -> tuple[Floats, Floats]:
    """The slope of each entry's log density, and minus its second derivative, if positive."""
    below, here, above = prior.log_densities(x + _AROUND, penalties_only)
    bend = np.maximum(2 * here - above - below, 0) / DIFFERENCE**2
    return (above - below) / (2 * DIFFERENCE), bend


@dataclass
class Chain:
    """The draws after warm-up. A rejected proposal repeats the previous object."""

    draws: list[Evaluation] = field(default_factory=list)
    n_evaluations: int = 0
    n_proposed: int = 0
    n_accepted: int = 0

    def extend(self, more: "Chain") -> None:
        self.draws += more.draws
        self.n_evaluations += more.n_evaluations
        self.n_proposed += more.n_proposed
        self.n_accepted += more.n_accepted
