"""A model of the log likelihood that is quadratic in Box-Cox powers of the parameters.

On many rows a likelihood is nearly quadratic, but its information matrix gives the curvature only
where the model fits. And a parameter that may as well be 0, or infinite, meets a cliff in its
logarithm where one of its powers meets a parabola. Gradients reveal both.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._numerics.statistics import TINY
from .._typing import Floats
from .interface import Evaluation

LocalModel = Callable[[Floats], tuple[Floats, Floats]]  # values and gradients at rows of x
_POWERS = (0.0, -2.0, -1.0, 1.0)
_NARROW = 0.1  # a posterior sd in x within which all powers look alike
_TRUST = 0.3  # the information matrix counts as this many gradients
_LARGEST_EXPONENT = 50.0
_FLATTEST = 1e-2  # a curvature, for a unit step, below which the gradients are taken to say nothing


@dataclass(frozen=True)
class PowerQuadratic:
    """It has the value and gradient of `mode`, and this curvature in the transformed steps."""

    mode: Evaluation
    powers: Floats
    curvature: Floats

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The values and gradients at rows of x."""
        steps, rates = _box_cox(x - self.mode.x, self.powers)
        bend = steps @ self.curvature
        gain = np.sum((self.mode.gradient - bend / 2) * steps, axis=1)
        return self.mode.value + gain, (self.mode.gradient - bend) * rates


class Evidence:
    """Evaluations, in which wild ones count for little. `spreads` are rough posterior sds of x."""

    def __init__(self, mode: Evaluation, seen: list[Evaluation], spreads: Floats) -> None:
        self._mode, self._spreads = mode, spreads
        self._x = np.array([evaluation.x for evaluation in seen])
        self._gradients = np.array([evaluation.gradient for evaluation in seen])
        self._values = np.array([evaluation.value for evaluation in seen])
        falls = np.maximum(mode.value - self._values, 0) / (len(mode.x) + 2)
        self._weights = 1 / (1 + falls[:, None] ** 2)

    def best_quadratic(self, powers: Floats) -> PowerQuadratic:
        """Start from these powers, and choose each anew in turn, the widest parameter's first."""
        best = self._fit(powers)
        least = self.misfit(best)
        for k in np.argsort(-self._spreads)[: np.sum(self._spreads > _NARROW)]:
            for power in set(_POWERS) - {best.powers[k]}:
                rival = self._fit(np.where(np.arange(len(powers)) == k, power, best.powers))
                if (misfit := self.misfit(rival)) < least:
                    best, least = rival, misfit
        return best

    def _fit(self, powers: Floats) -> PowerQuadratic:
        """By least squares, shrunk towards the information, in units that whiten it."""
        mode, weights = self._mode, self._weights
        steps, rates = _box_cox(self._x - mode.x, powers)
        sizes = np.sqrt(np.mean((weights * steps) ** 2, axis=0)) + TINY
        levels, axes = np.linalg.eigh(mode.information * np.outer(sizes, sizes))
        levels = np.maximum(levels, 0)
        roots = np.sqrt(levels + _FLATTEST)
        into, out_of = axes * roots / sizes[:, None], axes / roots * sizes[:, None]
        misses = mode.gradient - steps @ mode.information - self._gradients / rates
        steps, misses = weights * steps @ into, weights * misses @ out_of
        # The best symmetric change solves a Lyapunov equation.
        scatter, turn = np.linalg.eigh(steps.T @ steps)
        cross = (steps @ turn).T @ (misses @ turn)
        change = (cross + cross.T) / (scatter[:, None] + scatter + 2 * _TRUST)
        levels, axes = np.linalg.eigh(np.diag(levels / roots**2) + turn @ change @ turn.T)
        axes = into @ axes
        return PowerQuadratic(mode, powers, axes * np.maximum(levels, 0) @ axes.T)

    def misfit(self, model: LocalModel) -> float:
        """How far it is from the values and gradients, robustly."""
        values, gradients = model(self._x)
        misses = np.column_stack(
            [values - self._values, (gradients - self._gradients) * np.minimum(self._spreads, 1)]
        )
        return float(np.log1p((self._weights * misses) ** 2).sum())


def _box_cox(steps: Floats, powers: Floats) -> tuple[Floats, Floats]:
    """(exp(power step) - 1) / power, and its derivative in the step."""
    exponents = np.clip(powers * steps, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    out = np.where(powers == 0, steps, np.expm1(exponents) / np.where(powers == 0, 1, powers))
    return out, np.exp(exponents)
