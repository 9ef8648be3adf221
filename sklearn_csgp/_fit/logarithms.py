"""Take the logarithm of y, and carry any known noise over to it.

Log-normal noise of variance v about a mean m has the variance s = log(1 + v / m^2) in the
logarithm, and lowers the logarithm's mean by s / 2. With y in the place of m, rows that came out
high would count for more. So v / y^2 is first rid of its dependence on each row's own error. A v
that was worked out from y itself has no such dependence: it is a relative error, which is taken to
be centred in the logarithm.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._covariance.maps import unit_scaled
from .._data.observations import Observations
from .._emulator.evaluator import Evaluator
from .._inference.quick import rough_fit
from .._numerics.statistics import TINY
from .._typing import Floats
from .settings import Settings

_SLIGHT = 1e-3  # a relative variance below which y is as good as m
_FEWEST_ROWS = 12  # of one fidelity, for their errors to be estimated


def require_positive(y: Floats, labels: list[str | int]) -> None:
    if (bad := y <= 0).any():
        row, column = (int(k) for k in np.argwhere(bad)[0])
        raise ValueError(
            f'target_transform="log" needs positive outputs, but y is {y[row, column]:g} in column '
            f"{labels[column]!r}, row {row} ({bad.any(axis=1).sum()} such rows, counted by "
            "position). If those runs failed, drop them. Otherwise add an offset to y, or use "
            "target_transform=None."
        )


def in_logarithms(
    rows: Observations, errors: Floats | float = 0.0, powers: Floats | float = 0.0
) -> Observations:
    """`errors` estimate the noise in each log y, and v / y^2 goes as exp(`powers` `errors`)."""
    logs = np.log(rows.y)
    if rows.noise_variance is None:
        return replace(rows, y=logs)
    variances = np.log1p(rows.noise_variance / rows.y / rows.y * np.exp(-powers * errors))
    return replace(rows, y=logs - powers * variances / 4, noise_variance=variances)


def learn_errors(rows: Observations, settings: Settings) -> tuple[Floats, Floats]:
    """Estimate the `errors` and `powers` that `in_logarithms` takes.

    The power is -2 if v is that of the true mean, and 0 if it was worked out from y itself, as for
    a relative error.
    """
    errors, powers = np.zeros(rows.y.shape), np.zeros(rows.y.shape[1])
    if rows.noise_variance is None:
        return errors, powers
    relative = rows.noise_variance / rows.y / rows.y
    for k, own in enumerate(relative.T):
        found = []
        for part in replace(rows, y=np.log(rows.y)).of_outputs(np.array([k])).by_fidelity():
            part = part[own[part.numbers] > 0]
            shares = own[part.numbers]
            if len(part) < _FEWEST_ROWS:
                continue
            if shares.max() > _SLIGHT and np.ptp(np.log(shares)) > _SLIGHT:
                errors[part.numbers, k] = noise = _noise_in(part, np.log1p(shares), settings)
                found.append(np.array([noise, np.log(shares / np.median(shares))]))
        if found:
            covariance = np.cov(np.hstack(found))
            powers[k] = np.clip(covariance[0, 1] / (covariance[0, 0] + TINY), -2, 0)
    return errors, powers


def errors_under(evaluator: Evaluator, rows: Observations) -> Floats:
    """Estimate the `errors` of an update's rows, from the emulator's predictions of them."""
    if rows.noise_variance is None:
        return np.zeros(rows.y.shape)
    mean, std = evaluator.row_by_row(
        partial(evaluator.moments, noisy=False), rows.X, rows.fidelity
    ).swapaxes(0, 1)
    share = rows.noise_variance / (rows.noise_variance + std**2 + TINY * mean**2)
    return share * np.log(np.abs(rows.y) / mean + TINY)


def _noise_in(rows: Observations, variances: Floats, settings: Settings) -> Floats:
    """Estimate each row's noise: its leave-one-out error, shrunk to the share that is noise.

    The quick fit gives all rows the same noise variance, so that none counts for more.
    """
    order = np.random.default_rng(0).permutation(np.lexsort([*rows.y.T, *rows.X.T]))
    y = (rows.y - rows.y.mean())[order]
    X, sd = unit_scaled(rows.X[order]), y.std() + TINY
    fit = rough_fit(X, y / sd, np.full(len(y), np.median(variances) / sd**2), settings.embedding)
    errors = (y - fit.from_others[0] @ y)[np.argsort(order), 0]
    return errors * np.minimum(1, variances.mean() / (errors.var() + TINY))
