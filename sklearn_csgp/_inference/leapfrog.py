"""The leapfrog integrator of Hamiltonian Monte Carlo: in Python, or whole in compiled code."""

from abc import ABC, abstractmethod

import numpy as np

from .._model.priors import ABSURD, JointPrior
from .._runtime.threads import own_threads
from .._typing import Floats
from .fused import CURVATURE, GRADIENT, Trajectory
from .interface import Evaluation, Likelihood, Prior, prior_derivatives
from .target import Target

_DIVERGED = 50.0  # a trajectory whose energy has risen this much will not come back


def leapfrog(likelihood: Likelihood, prior: Prior, n_leaps: int, tunes: bool) -> "Leapfrog":
    """The compiled integrator if the likelihood is fused, and otherwise the general one."""
    if isinstance(likelihood, Target) and isinstance(prior, JointPrior) and likelihood.fused:
        return CompiledLeapfrog(likelihood, prior, n_leaps, tunes)
    return GeneralLeapfrog(likelihood, prior, n_leaps, tunes)


class Leapfrog(ABC):
    """Holds a position, its log posterior `_height`, and the gradient `_force` along the axes.

    If the sampler `tunes` itself, the end of a trajectory is evaluated with its information matrix.
    Otherwise it is evaluated with its payload.
    """

    def __init__(self, likelihood: Likelihood, prior: Prior, n_leaps: int, tunes: bool) -> None:
        self._likelihood, self._prior = likelihood, prior
        self._n_leaps, self._tunes = n_leaps, tunes

    def begin(self, at: Evaluation, axes: Floats) -> None:
        """Start the next trajectory `at` this point. The rows of `axes` whiten the mass matrix."""
        self._axes, self._x = axes, at.x
        self._height, self._force = self._height_and_force(at)

    @abstractmethod
    def propose(self, momentum: Floats, step: float) -> tuple[float, int]:
        """Follow a trajectory. Return its log acceptance ratio, and the number of likelihoods."""

    @abstractmethod
    def accept(self) -> Evaluation:
        """Move to the end of the last trajectory, and return the evaluation there."""

    def _height_and_force(self, at: Evaluation) -> tuple[float, Floats]:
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
            height, force = self._height_and_force(self._end)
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
        self._trajectory = state = Trajectory(*moving, self._force.copy(), *fixed, np.zeros(2))
        lowest, wanted = float(first) - _DIVERGED, CURVATURE if self._tunes else GRADIENT
        with own_threads():
            count = self._fused.leapfrog(
                state, step, self._n_leaps, lowest, wanted, not self._tunes
            )
        if count < 0:
            return -np.inf, -count
        return float(state.found[1] - state.momentum @ state.momentum / 2 - first), count

    def accept(self) -> Evaluation:
        self._x, self._force = self._trajectory.x, self._trajectory.force
        value, self._height = self._trajectory.found.tolist()
        return self._target.read(self._x, value, True, self._tunes, not self._tunes)
