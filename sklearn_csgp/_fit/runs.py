"""Put the training rows in a standard form."""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Floats, Ints
from ..features import InputScaler

_FEWEST_ROWS = 4
_SAME_INPUT = 1e-8  # of an input's span
_SAME_OUTPUT = 1e-6  # of an output's standard deviation


@dataclass(frozen=True)
class Runs:
    """Shuffled rows with standardised outputs (n, t). The user's row i is `rows[i]` here.

    `n_sites` counts the distinct inputs.
    """

    X: Floats
    y: Floats
    noise: Floats | None
    rows: Ints
    y_mean: Floats
    y_scale: Floats
    n_sites: int


def prepare_runs(
    X: Floats, y: Floats, noise: Floats | None, nugget: float | None, rng: np.random.Generator
) -> Runs:
    """Sort and then shuffle the rows, so that their given order cannot matter.

    When every repeated input repeats its output, the copies come from a deterministic
    simulator and say nothing new. They are dropped, unless the noise has been given.
    The columns of any known `noise` (n, t) must be multiples of each other.
    """
    if len(X) < _FEWEST_ROWS:
        raise ValueError(
            f"Found {len(X)} sample(s), but even a mean of 1 term needs {_FEWEST_ROWS} rows "
            "for a finite predictive variance. Add more rows."
        )
    cells = np.round(InputScaler().fit_transform(X) / _SAME_INPUT)
    order = np.lexsort([*y.T, *cells.T])
    y_mean = y[order].mean(axis=0)
    varies = varying(y)
    size = np.where(varies, np.ptp(y, axis=0), np.abs(y_mean) + (y_mean == 0))
    centred = (y[order] - y_mean) / size * varies
    y_scale = size * np.where(varies, centred.std(axis=0), 1)
    if noise is not None:
        if noise.any():  # units in which all outputs have the same noise
            y_scale = y_scale[0] * np.sqrt(noise.max(axis=0) / noise[:, 0].max())
        noise = noise[:, 0] / y_scale[0] ** 2
    standard = centred * (size / y_scale)

    repeats = ~np.diff(cells[order], axis=0).any(axis=1)
    clashes = repeats & (np.abs(np.diff(standard, axis=0)) > _SAME_OUTPUT).any(axis=1)
    if noise is not None:
        clashes &= (noise[order[1:]] == 0) & (noise[order[:-1]] == 0)
    if nugget == 0 and clashes.any():
        pairs = [sorted(order[k : k + 2]) for k in np.flatnonzero(clashes)[:3]]
        raise ValueError(
            f"Rows {'; '.join(f'{i} and {j}' for i, j in pairs)} repeat the same X with "
            f"different y ({clashes.sum()} such pairs), which nugget=0 cannot interpolate. "
            'Use nugget="auto", or average the repeated rows.'
        )
    keep = np.append(True, ~repeats)
    if nugget or noise is not None or clashes.any() or keep.sum() < _FEWEST_ROWS:
        keep[:] = True

    shuffle = rng.permutation(keep.sum())
    rows = np.empty(len(X), int)
    rows[order] = np.argsort(shuffle)[np.cumsum(keep) - 1]
    taken = order[keep][shuffle]
    known, n_sites = None if noise is None else noise[taken], len(X) - int(repeats.sum())
    return Runs(X[taken], standard[keep][shuffle], known, rows, y_mean, y_scale, n_sites)


def varying(y: Floats) -> np.ndarray:
    """Which columns differ between rows by more than rounding."""
    return np.ptp(y, axis=0) > 8 * np.spacing(np.abs(y).max(axis=0))
