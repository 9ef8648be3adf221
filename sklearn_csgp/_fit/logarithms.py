"""Take the logarithm of y, with any known noise.

Log-normal noise of variance v about a mean m has the variance s = log(1 + v / m^2) in the
logarithm, and lowers that by s / 2. With y in the place of m, rows that came out high would count
for more. So v / y^2 is first rid of its dependence on each row's own error. A v that was worked out
from y itself has none: it is a relative error, which is taken to be centred in the logarithm.
"""

from dataclasses import replace

import numpy as np

from .._predict.emulation import Emulation
from .._predict.predictor import HERE
from .._selection.pilot import Pilot
from .._utils.statistics import TINY
from .._utils.typing import Floats
from .._utils.validation import as_matrix, take_logarithms
from ..features import InputScaler
from .rows import Rows
from .settings import Settings

_SLIGHT = 1e-3  # a relative variance below which y is as good as m
_FEWEST_ROWS = 12


def in_logarithms(
    rows: Rows, labels: object, errors: Floats | float = 0.0, powers: Floats | float = 0.0
) -> Rows:
    """`errors` estimate the noise in each log y, and v / y^2 goes as exp(`powers` `errors`)."""
    logs = take_logarithms(rows.y, labels)
    if rows.noise_variance is None:
        return replace(rows, y=logs)
    variances = np.log1p(rows.noise_variance / rows.y / rows.y * np.exp(-powers * errors))
    return replace(rows, y=logs - powers * variances / 4, noise_variance=variances)


def learn_errors(rows: Rows, labels: object, settings: Settings) -> tuple[Floats, Floats]:
    """The `errors` and `powers` for a fit. The power is -2 if v is that of the true mean, and 0 if
    it was worked out from y itself, as for a relative error.
    """
    errors, powers = np.zeros(rows.y.shape), np.zeros(rows.y.shape[1])
    logs = take_logarithms(rows.y, labels)
    if rows.noise_variance is None:
        return errors, powers
    relative = rows.noise_variance / rows.y / rows.y
    for k, own in enumerate(relative.T):
        found = []
        for level in (
            replace(rows, y=logs, given_numbers=None).of_outputs(np.array([k])).by_fidelity()
        ):
            level = level[own[level.numbers] > 0]
            shares = own[level.numbers]
            if (
                len(level) >= _FEWEST_ROWS
                and shares.max() > _SLIGHT
                and np.ptp(np.log(shares)) > _SLIGHT
            ):
                errors[level.numbers, k] = _noise_in(level, np.log1p(shares), settings)
                found.append(
                    np.array([errors[level.numbers, k], np.log(shares / np.median(shares))])
                )
        if found:
            covariance = np.cov(np.hstack(found))
            powers[k] = np.clip(covariance[0, 1] / (covariance[0, 0] + TINY), -2, 0)
    return errors, powers


def errors_under(emulation: Emulation, rows: Rows) -> Floats:
    """The `errors` for rows to be added."""
    if rows.noise_variance is None:
        return np.zeros(rows.y.shape)
    mean, std = emulation.pointwise(
        rows.X, rows.fidelity, lambda source, X: source.moments(X, False, HERE)
    )
    share = rows.noise_variance / (rows.noise_variance + std**2 + TINY * mean**2)
    return share * np.log(np.abs(rows.y) / mean + TINY)


def _noise_in(level: Rows, variances: Floats, settings: Settings) -> Floats:
    """Each row's error from the others, shrunk to the noise's part. The rows count alike."""
    order = np.random.default_rng(0).permutation(np.lexsort([*level.y.T, *level.X.T]))
    y = (level.y - level.y.mean())[order]
    X, sd = as_matrix(InputScaler().fit_transform(level.X[order])), y.std() + TINY
    pilot = Pilot.fit(X, y / sd, np.full(len(y), np.median(variances) / sd**2), settings)
    errors = (y - pilot.predict(y))[np.argsort(order), 0]
    return errors * np.minimum(1, variances.mean() / (errors.var() + TINY))
