"""How much to widen the emulator's errors, so that inputs found through it keep their coverage.

A normal law with the errors' correlation is never quite right, and a posterior over many outputs
finds whatever it gets wrong. So each run's held-out error is tried as if it were the emulator's
error at the true input, with the correlation learned from other runs. In a linear approximation,
the share of 90% intervals that would then hold the truth has a closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.stats import norm

from .._numerics.correlation import OutputCorrelation
from .._numerics.statistics import TINY
from .._typing import Floats

_COVERAGE, _FOLDS = 0.9, 5
_SLACK = 0.005  # where the noise rules, no inflation moves the coverage, and none is needed
_INFLATIONS = np.geomspace(1, 1024, 31)
# The share of the emulator's variance that counts as independent across outputs. New errors are
# far larger than old ones along the weakest axes of the correlation, which its inverse would trust.
_INDEPENDENT = 0.2


def guarded(correlation: Floats) -> Floats:
    return (1 - _INDEPENDENT) * correlation + _INDEPENDENT * np.eye(len(correlation))


@dataclass(frozen=True)
class Linearised:
    """A calibration near some points. Outputs are in units of the emulator's stds and the noise's
    together, and inputs in their prior sds.
    """

    slopes: Floats  # (point, output, input)
    std: Floats  # (output,): the emulator's
    noise: Floats  # (output, output): all else

    def coverage(self, inflation: float, correlation: Floats, errors: Floats) -> Floats:
        """For each run of these standardised errors (run, output), averaged over the rest."""
        assumed = inflation * correlation * np.outer(self.std, self.std) + self.noise
        root, total = cho_factor(assumed), np.zeros(len(errors))
        for slopes in self.slopes:
            weighted = cho_solve(root, slopes)
            posterior = np.linalg.inv(slopes.T @ weighted + np.eye(slopes.shape[1]))
            gain = weighted @ posterior
            shifts, reach = errors * self.std @ gain, np.sqrt(np.diagonal(posterior))
            reach = reach * norm.ppf((1 + _COVERAGE) / 2)
            # The noise, and the prior's pull on the unknown truth, are normal.
            rest = np.sqrt(np.diagonal(gain.T @ self.noise @ gain + posterior @ posterior))
            inside = norm.cdf((reach - shifts) / rest) - norm.cdf((-reach - shifts) / rest)
            total += inside.mean(axis=1)
        return total / len(self.slopes)


def least_inflation(problem: Linearised, errors: Floats) -> float:
    """The multiple of the emulator's variances that gives the coverage, for these errors.

    Leave-one-out errors are too small for the stds, which allow for the model's having been chosen
    on the same runs. So they give only the shape, and the size is the stds'. Few runs prove
    little, so it is the coverage's lower confidence bound that must reach the aim.
    """
    n = len(errors)
    errors = errors / min(1.0, np.sqrt(np.mean(errors**2)) + TINY)
    held = [np.arange(n) % _FOLDS == k for k in range(min(_FOLDS, n))]
    folds = [(guarded(OutputCorrelation.of(errors[~one]).matrix()), errors[one]) for one in held]
    low, high = 0, len(_INFLATIONS) - 1
    while low < high:
        middle = (low + high) // 2
        each = np.concatenate([problem.coverage(_INFLATIONS[middle], *fold) for fold in folds])
        found = each.mean() - 2 * each.std() / np.sqrt(n)
        low, high = (low, middle) if found >= _COVERAGE - _SLACK else (middle + 1, high)
    return float(_INFLATIONS[low])
