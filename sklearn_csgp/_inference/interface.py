"""What inference asks of a likelihood and a prior, and what it hands back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._typing import Floats

_GENTLE_SLOPE = 3.0
DIFFERENCE = 1e-5  # the step in the derivatives of a prior
_AROUND = DIFFERENCE * np.array([[-1], [0], [1]])


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood at x, which is -inf where it cannot be computed.

    `payload` is the likelihood's own; samplers keep it with each draw.
    """

    x: Floats
    value: float
    gradient: Floats = field(default_factory=lambda: np.empty(0))
    information: Floats = field(default_factory=lambda: np.empty((0, 0)))
    payload: Any = None

    def extrapolate(self, x: Floats, horizon: float = 1e6) -> tuple[Floats, Floats]:
        """A local model of the log likelihood, and its gradient, at rows of x.

        A gentle slope is taken to fade uphill and steepen downhill, as it does for a
        log variance that tends to either end. The information matrix is blind to both.
        The curvature stops acting about `horizon` away in each parameter.
        """
        step, gentle = x - self.x, self._gentle
        decay, share = self._decay(step), np.tanh(step / horizon)
        steady, bend = self.gradient - gentle, horizon * share @ self.information
        gain = (1 - decay) @ np.abs(gentle) + horizon * ((steady - bend / 2) * share).sum(axis=-1)
        return self.value + gain, gentle * decay + (steady - bend) * (1 - share**2)

    def fading_curvature(self, x: Floats) -> Floats:
        """What the gentle slopes of `extrapolate` add to the diagonal of the information at x."""
        return np.abs(self._gentle) * self._decay(x - self.x)

    @cached_property
    def _gentle(self) -> Floats:
        return self.gradient.clip(-_GENTLE_SLOPE, _GENTLE_SLOPE)

    def _decay(self, step: Floats) -> Floats:
        return np.exp(np.maximum(np.minimum(-np.sign(self.gradient) * step, 30), -30))


class Likelihood(Protocol):
    """Each call costs one factorisation. It must pickle, to reach joblib's workers.

    A value at or below `floor` will be rejected, so it needs no payload. A gradient comes with the
    information, unless its `curvature` is declined.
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
        """If the bound is `sum_weights @ exp(x) <= 1`, those; None if `limits` imply it."""

    def admits(self, bounded: Floats) -> bool:
        """Whether these exponentials are positive and within the bound."""

    def contains(self, x: Floats) -> bool:
        """Whether x is within the bound, and no entry is absurdly far out."""

    def log_densities(self, x: Floats, penalties_only: bool = False) -> Floats:
        """A term for each entry of x. Penalties are those that a maximum likelihood keeps."""

    def limits(self) -> tuple[Floats, Floats]:
        """A box that holds the mode."""

    def pull_inside(self, x: Floats, usage: float = ...) -> Floats:
        """A nearby point within the limits that takes at most `usage` of the bound."""

    def constrain(self, z: Floats) -> tuple[Floats, Floats]:
        """Map any rows z into the support; also give the log prior density of z."""

    def unconstrain(self, x: Floats) -> Floats:
        """The inverse of `constrain`, for one point."""


def prior_derivatives(
    prior: Prior, x: Floats, penalties_only: bool = False
) -> tuple[Floats, Floats]:
    """The slope of each entry's log density, and how fast that falls."""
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
