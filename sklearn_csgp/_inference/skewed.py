"""A skewed local model of the log likelihood, which a few values and gradients determine.

On many rows, the mode's quadratic errs in two ways. The information is not quite the curvature,
and the likelihood is quadratic in some power of a range or of the nugget, not in its logarithm.
So each parameter gets a Box-Cox transformation, and the curvature is fitted anew. The ridge, on
which the ranges trade off against the process variance, has a long tail and a transformation too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import least_squares

from .._typing import Floats
from .interface import Evaluation

# Prior standard deviations: of a Box-Cox power, of the logarithms of a parameter's scale and of
# the rate at which its slope fades, and of an entry in the whitened root of the curvature.
_POWER_SD, _SCALE_SD, _RATE_SD, _ENTRY_SD = 1.0, 0.2, 0.5, 0.05
_RIDGE_POWER_SD = 0.2  # for steps in posterior standard deviations
_MISFIT = 0.15  # in log density, what the model's form may miss at a typical draw
_MOST_AXES = 16  # among which the curvature is fitted anew, since the unknowns are their pairs
_MOST_STEPS, _TOLERANCE = 15, 0.01  # a proposal needs no precise fit
_LARGEST_EXPONENT = 30.0


@dataclass(frozen=True)
class SkewedModel:
    """As `Evaluation.extrapolate`, but the `mode`'s gentle slopes fade at these `rates`, and the
    rest acts on the Box-Cox transforms of the steps, with the curvature `root` @ `root`.T.

    Before that, a step's length along the `ridge`, which is step @ `across`, is transformed.
    """

    mode: Evaluation
    powers: Floats
    rates: Floats
    root: Floats
    ridge: Floats
    across: Floats
    ridge_power: float

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """Values and gradients at rows of x."""
        step, gentle = x - self.mode.x, self.mode._gentle
        faded, fading = _box_cox(step, -np.sign(gentle) * self.rates)
        along = step @ self.across[:, None]
        stretched, stretch = _box_cox(along, self.ridge_power)
        moved, growth = _box_cox(step + (stretched - along) * self.ridge, self.powers)
        steady, bend = self.mode.gradient - gentle, moved @ self.root @ self.root.T
        slopes = (steady - bend) * growth
        slopes += (stretch - 1) * np.outer(slopes @ self.ridge, self.across)
        gain = faded @ gentle + np.sum((steady - bend / 2) * moved, axis=1)
        return self.mode.value + gain, gentle * fading + slopes

    @classmethod
    def fit(cls, mode: Evaluation, seen: list[Evaluation], spread: Floats) -> Self:
        """By penalised least squares. `spread` is a root of the posterior's covariance."""
        p, x = len(mode.x), np.array([one.x for one in seen])
        values, gradients = np.array([e.value for e in seen]), np.array([e.gradient for e in seen])
        # A typical draw lies p / 2 below the mode, and the form fits less well further down.
        misfits = _MISFIT * (0.5 + np.abs(mode.value - values) / p)

        sizes, axes = np.linalg.eigh(spread.T @ mode.information @ spread)
        root = np.linalg.solve(spread.T, axes * np.sqrt(sizes.clip(0)))[:, ::-1]
        pairs = np.triu_indices(min(p, _MOST_AXES))
        sds = np.linalg.norm(spread, axis=1)
        left, lengths, _ = np.linalg.svd(spread / sds[:, None])
        ridge = left[:, 0] * sds * lengths[0], left[:, 0] / sds / lengths[0]
        # Where a slope outweighs the curvature, the likelihood levels off uphill.
        gentle = mode._gentle
        usual = -gentle / np.maximum(np.abs(gentle) + np.diagonal(mode.information), 1e-12)

        def model(scores: Floats) -> Self:
            """For unknowns in units of their prior standard deviations."""
            (common, skew), powers, scales, rates, entries = np.split(scores, 2 + p * np.arange(4))
            change = np.zeros((p, p))
            change[pairs] = _ENTRY_SD * entries
            bent = np.exp(_SCALE_SD * (common + scales))[:, None] * root
            bent += bent @ (change + change.T)
            powers, rates = usual + _POWER_SD * powers, np.exp(_RATE_SD * rates)
            return cls(mode, powers, rates, bent, *ridge, _RIDGE_POWER_SD * skew)

        def residuals(scores: Floats) -> Floats:
            """The inverse hyperbolic sine keeps a point far down a cliff from deciding the fit."""
            expected, slopes = model(scores)(x)
            misses = np.column_stack([values - expected, (gradients - slopes) @ spread])
            return np.append(np.arcsinh(misses / misfits[:, None]), scores)

        start = np.zeros(2 + 3 * p + len(pairs[0]))
        return model(least_squares(residuals, start, ftol=_TOLERANCE, max_nfev=_MOST_STEPS).x)


def _box_cox(logs: Floats, powers: Floats | float) -> tuple[Floats, Floats]:
    """The transforms of the numbers with these logarithms, and their derivatives in those."""
    growth = np.expm1((logs * powers).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return np.divide(growth, powers, out=logs.copy(), where=powers != 0), 1 + growth
