"""The leapfrog integrator of Hamiltonian Monte Carlo: in Python, or whole in compiled code."""

from abc import ABC, abstractmethod

import numpy as np

from .._model.priors import ABSURD, JointPrior
from .._runtime.threads import own_threads
from .._typing import Floats
from .fused import GRADIENT, Flight
from .interface import Evaluation, Likelihood, Prior, prior_derivatives
from .target import Target

_DIVERGED = 50.0  # a trajectory whose energy has risen this much will not come back


def leapfrog(likelihood: Likelihood, prior: Prior, n_leaps: int, tunes: bool) -> "Leapfrog":
    """The compiled one, if the likelihood is fused."""
    if isinstance(likelihood, Target) and isinstance(prior, JointPrior) and likelihood.fused:
        return CompiledLeapfrog(likelihood, prior, n_leaps, tunes)
    return GeneralLeapfrog(likelihood, prior, n_leaps, tunes)


class Leapfrog(ABC):
    """It holds a position, with its log posterior `_height` and the slope `_force` of that.

    The end of a trajectory gets the curvature if the sampler `tunes` itself, and else a payload.
    """

    def __init__(self, likelihood: Likelihood, prior: Prior, n_leaps: int, tunes: bool) -> None:
        self._likelihood, self._prior, self._n_leaps, self._tunes = (
            likelihood,
            prior,
            n_leaps,
            tunes,
        )

    def begin(self, at: Evaluation, axes: Floats) -> None:
        """Move from here on along these rows, which whiten the mass."""
        self._axes, self._x = axes, at.x
        self._height, self._force = self._state(at)

    @abstractmethod
    def propose(self, momentum: Floats, step: float) -> tuple[float, int]:
        """Follow a trajectory. Return the log odds of its end, and the likelihoods that it took."""

    @abstractmethod
    def accept(self) -> Evaluation:
        """Move to that end."""

    def _state(self, at: Evaluation) -> tuple[float, Floats]:
        slope = at.gradient + prior_derivatives(self._prior, at.x)[0]
        return at.value + float(self._prior.log_densities(at.x).sum()), self._axes @ slope


class GeneralLeapfrog(Leapfrog):
    def propose(self, momentum: Floats, step: float) -> tuple[float, int]:
        x, force, first = self._x, self._force, self._height - momentum @ momentum / 2
        for leap in range(1, self._n_leaps + 1):
            momentum = momentum + step / 2 * force
            if not self._prior.contains(x := x + step * momentum @ self._axes):
                return -np.inf, leap - 1
            floor = -np.inf if leap == self._n_leaps and not self._tunes else np.inf
            self._end = self._likelihood(x, True, floor, leap == self._n_leaps and self._tunes)
            if not np.isfinite(self._end.value):
                return -np.inf, leap
            height, force = self._state(self._end)
            momentum = momentum + step / 2 * force
            if not (gain := height - momentum @ momentum / 2 - first) > -_DIVERGED:
                return -np.inf, leap
        return float(gain), self._n_leaps

    def accept(self) -> Evaluation:
        self.begin(self._end, self._axes)
        return self._end


class CompiledLeapfrog(Leapfrog):
    def __init__(self, target: Target, prior: JointPrior, n_leaps: int, tunes: bool) -> None:
        super().__init__(target, prior, n_leaps, tunes)
        assert target.fused is not None
        self._target, self._fused, self._coefficients = target, target.fused, prior.coefficients
        self._limits = np.outer([-ABSURD, ABSURD, 0], np.ones(prior.coefficients.shape[1]))
        self._limits[1, : prior.n_bounded] = prior.limits()[1][: prior.n_bounded]
        self._limits[2] = 0 if prior.sum_weights is None else prior.sum_weights

    def propose(self, momentum: Floats, step: float) -> tuple[float, int]:
        moving, first = (self._x.copy(), momentum.copy()), self._height - momentum @ momentum / 2
        fixed = np.empty(len(momentum)), self._axes, self._coefficients, self._limits
        self._flight = flight = Flight(*moving, self._force.copy(), *fixed, np.zeros(2))
        lowest, at_end = float(first) - _DIVERGED, (GRADIENT + self._tunes, not self._tunes)
        with own_threads():
            count = self._fused.leapfrog(flight, step, self._n_leaps, lowest, *at_end)
        if count < 0:
            return -np.inf, -count
        return float(flight.found[1] - flight.momentum @ flight.momentum / 2 - first), count

    def accept(self) -> Evaluation:
        self._x, self._force = self._flight.x, self._flight.force
        value, self._height = self._flight.found.tolist()
        return self._target.read(self._x, value, True, self._tunes, not self._tunes)
