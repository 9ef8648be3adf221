"""A skewed model of the log likelihood, which a few gradients determine, and a skewed envelope.

On many rows, the mode's quadratic errs in two ways. The information is not quite the curvature,
and the likelihood is quadratic in some power of a range or of the nugget, not in its logarithm.
So each parameter gets a Box-Cox transformation, and the curvature is fitted anew. The ridge, on
which the ranges trade off against the process variance, has a long tail and a transformation too.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.special import ndtr

from .._numerics.student import MultivariateT
from .._typing import Floats
from .interface import Evaluation

RIDGE = 0.6  # the share of the parameters' correlation matrix that a ridge's axis must hold
# Prior standard deviations: of a Box-Cox power, of the logarithms of a parameter's scale and of
# the rate at which its slope fades, and of an entry in the whitened root of the curvature.
_POWER_SD, _SCALE_SD, _RATE_SD, _ENTRY_SD = 1.0, 0.2, 0.5, 0.05
_RIDGE_POWER_SD = 0.2  # for steps in posterior standard deviations
_MISFIT = 0.15  # the error in log density that is expected of the model at a typical draw
_MOST_AXES = 12  # the curvature is refitted in only so many axes, as each pair is an unknown
_MOST_STEPS, _TOLERANCE = 8, 0.01  # a proposal needs no precise fit
_DIFFERENCE = 1e-3  # a shorter step would magnify rounding, which differs on a cluster
_LARGEST_EXPONENT = 30.0
_MATCHED = 2.0  # standard deviations; an envelope's skew is that of the quantiles so far out
_MOST_SKEW = 0.8  # at 1, one side of the envelope would have no width


@dataclass(frozen=True)
class SkewedModel:
    """A local model like `Evaluation.extrapolate`, with more freedom.

    The `mode`'s gentle slopes fade at these `rates`. The quadratic part has the curvature `root @
    root.T`, and acts on Box-Cox transforms of the steps with these `powers`. A step's length along
    the `ridge`, which is `step @ across`, is transformed separately, since the parameters'
    different powers would bend the ridge. Both vectors are 0 if there is no ridge.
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
        step, gentle = x - self.mode.x, self.mode.gentle_slope
        faded, fading = _box_cox(step, -np.sign(gentle) * self.rates)
        along = step @ self.across[:, None]
        stretched, stretch = _box_cox(along, self.ridge_power)
        moved, growth = _box_cox(step - along * self.ridge, self.powers)
        moved += stretched * self.ridge
        steady, bend = self.mode.gradient - gentle, moved @ self.root @ self.root.T
        slopes = (steady - bend) * growth
        slopes += np.outer(((steady - bend) * stretch - slopes) @ self.ridge, self.across)
        gain = faded @ gentle + np.sum((steady - bend / 2) * moved, axis=1)
        return self.mode.value + gain, gentle * fading + slopes

    @classmethod
    def fit(cls, mode: Evaluation, seen: list[Evaluation], spread: Floats) -> "SkewedModel":
        """Fit by penalised least squares. `spread` is a root of the posterior's covariance."""
        p, x = len(mode.x), np.array([one.x for one in seen])
        values, gradients = np.array([e.value for e in seen]), np.array([e.gradient for e in seen])
        # A typical draw lies p / 2 below the mode, and the form fits less well further down.
        misfits = _MISFIT * (0.5 + np.abs(mode.value - values) / p)

        sizes, axes = np.linalg.eigh(spread.T @ mode.information @ spread)
        root = np.linalg.solve(spread.T, axes * np.sqrt(sizes.clip(0)))[:, ::-1]
        pairs = np.triu_indices(min(p, _MOST_AXES))
        sds = np.linalg.norm(spread, axis=1)
        left, lengths, _ = np.linalg.svd(spread / sds[:, None])
        axis = left[:, 0] * (p > 1 and lengths[0] ** 2 > RIDGE * p)
        ridge = axis * sds * lengths[0], axis / sds / lengths[0]
        # Where a slope outweighs the curvature, the likelihood levels off uphill.
        gentle = mode.gentle_slope
        usual = -gentle / np.maximum(np.abs(gentle) + np.diagonal(mode.information), 1e-12)

        def model(scores: Floats) -> "SkewedModel":
            """The model for these unknowns, which are in units of their prior sds."""
            (common, skew), powers, scales, rates, entries = np.split(scores, 2 + p * np.arange(4))
            change = np.zeros((p, p))
            change[pairs] = _ENTRY_SD * entries
            bent = np.exp(_SCALE_SD * (common + scales))[:, None] * root
            bent += bent @ (change + change.T)
            powers, rates = usual + _POWER_SD * powers, np.exp(_RATE_SD * rates)
            return cls(mode, powers, rates, bent, *ridge, _RIDGE_POWER_SD * skew)

        def residuals(scores: Floats) -> Floats:
            """The inverse hyperbolic sine keeps points far below the mode from ruling the fit."""
            expected, slopes = model(scores)(x)
            misses = np.column_stack([values - expected, (gradients - slopes) @ spread])
            return np.append(np.arcsinh(misses / misfits[:, None]), scores)

        start = np.zeros(2 + 3 * p + len(pairs[0]))
        slopes = partial(approx_fprime, f=residuals, epsilon=_DIFFERENCE)
        found = least_squares(residuals, start, slopes, ftol=_TOLERANCE, max_nfev=_MOST_STEPS)
        return model(found.x)


@dataclass(frozen=True)
class Skew:
    """The sinh-arcsinh map (Jones and Pewsey 2009) of each coordinate, about its median.

    Its slope is 1 there, and tends to 1 + `skews` above and to 1 - `skews` below.
    """

    medians: Floats
    widths: Floats
    skews: Floats

    @classmethod
    def of(cls, sample: Floats) -> Self:
        """The map that takes a normal law to three quantiles of the sample."""
        low, medians, high = np.quantile(sample, ndtr([-_MATCHED, 0, _MATCHED]), axis=0)
        widths = (high - low) / (2 * _MATCHED)
        skews = ((high + low) / 2 - medians) / (widths * (np.hypot(1, _MATCHED) - 1))
        return cls(medians, widths, skews.clip(-_MOST_SKEW, _MOST_SKEW))

    def __call__(self, w: Floats) -> Floats:
        return w + self.skews * (np.hypot(self.widths, w - self.medians) - self.widths)

    def undo(self, z: Floats) -> tuple[Floats, Floats]:
        """The rows that map to z, and the log Jacobian of the map at each."""
        v, room = (z - self.medians) / self.widths + self.skews, 1 - self.skews**2
        u = (v - self.skews * np.sqrt(v**2 + room)) / room
        slopes = 1 + self.skews * u / np.sqrt(1 + u**2)
        return self.medians + self.widths * u, np.log(slopes).sum(axis=1)


@dataclass(frozen=True)
class SkewedT(MultivariateT):
    """A Student t, passed through a `skew`."""

    skew: Skew

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        return self.skew(super().sample(size, rng))

    def log_density(self, z: Floats) -> Floats:
        symmetric, log_jacobian = self.skew.undo(z)
        return super().log_density(symmetric) - log_jacobian


def _box_cox(logs: Floats, powers: Floats | float) -> tuple[Floats, Floats]:
    """The Box-Cox transforms of exp(`logs`), and their derivatives in `logs`."""
    growth = np.expm1((logs * powers).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return np.divide(growth, powers, out=logs.copy(), where=powers != 0), 1 + growth
