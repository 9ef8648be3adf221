"""From some rows of the table to the runs of one process: standardised, pooled and shuffled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .._covariance.maps import unit_scaled
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS, pool_replicates
from .._emulator.frozen import Process, RowIndex
from .._inference.quick import MOST_FOR_WHOLE
from .._numerics.statistics import varying
from .._typing import Floats
from .settings import Settings

_SAME_INPUT = 1e-8  # of an input's span; rows are at one site if they agree when rounded to this


@dataclass(frozen=True)
class Runs:
    """The runs of one process. Their outputs are (y - y_mean) / y_scale."""

    observations: Observations
    rows: RowIndex  # the run of each row
    y_mean: Floats
    y_scale: Floats
    n_sites: int


def prepare_runs(table: Observations, settings: Settings, rng: np.random.Generator) -> Runs:
    """Standardise the outputs, pool the replicates, and shuffle the runs.

    The rows are sorted first, so that their given order cannot matter. The columns of any known
    noise must be multiples of each other.
    """
    if not table.is_value.all():
        return _with_slopes(prepare_runs(table.without_slopes, settings, rng), table)
    if settings.design is None:
        require_enough_rows(len(table))
    cells = np.round(unit_scaled(table.X) / _SAME_INPUT)
    order = np.lexsort([*table.y.T, *cells.T])
    rows, y_mean, y_scale = _standardised(table[order])
    runs, labels = pool_replicates(
        rows, cells := cells[order], settings.nugget, settings.counts_copies
    )
    if len(runs) <= MOST_FOR_WHOLE:
        rng = np.random.default_rng(0)  # an exact search needs no luck, so the seed has no say
    shuffle, back = rng.permutation(len(runs)), np.argsort(order)
    deviations = (rows.y - runs.y[labels])[back] if len(runs.replicated) else None
    index = RowIndex(table.numbers, np.argsort(shuffle)[labels[back]], deviations)
    n_sites = 1 + int(np.diff(cells, axis=0).any(axis=1).sum())
    return Runs(replace(runs, row_numbers=None)[shuffle], index, y_mean, y_scale, n_sites)


def with_other_outputs(like: Process, table: Observations) -> Runs:
    """Pool other outputs of a process's rows into its runs. Known noise must be proportional."""
    values, old, at = table.without_slopes, like.runs, like.rows.runs
    own, y_mean, y_scale = _standardised(replace(values, noise_variance=None))
    if values.noise_variance is not None and old.known_noise is not None and old.known_noise.any():
        shared = np.sqrt(values.noise_variance.max(axis=0) / old.known_noise.max())
        own, y_scale = replace(own, y=own.y * (y_scale / shared)), shared
    rows = own.y
    if table.is_slope is not None:
        rows = table.y / y_scale
        rows[table.values] = own.y
    sums = csr_array((np.ones(len(at)), (at, np.arange(len(at)))))
    y = sums @ rows / np.bincount(at)[:, None]
    scatter, deviations = np.zeros(y.shape), None
    if like.rows.deviations is not None:
        deviations = (rows - y[at]) * table.is_value[:, None]
        scatter = sums @ deviations**2 * (old.counts > 1)[:, None]
    runs, index = replace(old, y=y, scatter=scatter), replace(like.rows, deviations=deviations)
    return Runs(runs, index, y_mean, y_scale, like.report["diagnostics_"]["n_sites"])


def require_enough_rows(n_rows: int) -> None:
    if n_rows < FEWEST_ROWS:
        raise ValueError(
            f"Found {n_rows} sample(s), but even a mean of 1 term needs {FEWEST_ROWS} rows "
            "for a finite predictive variance. Add more rows."
        )


def _standardised(table: Observations) -> tuple[Observations, Floats, Floats]:
    """Standardise the outputs, and also return their means and scales.

    With known noise, the scales are those in which all the outputs have the same noise.
    """
    y, noise, y_mean, varies = table.y, table.noise_variance, table.y.mean(axis=0), varying(table.y)
    size = np.where(varies, np.ptp(y, axis=0), np.abs(y_mean) + (y_mean == 0))
    centred = (y - y_mean) / size * varies
    y_scale = size * np.where(varies, centred.std(axis=0), 1)
    if noise is not None:
        if noise.any():
            y_scale = y_scale[0] * np.sqrt(noise.max(axis=0) / noise[:, 0].max())
        noise = noise[:, 0] / y_scale[0] ** 2
    y = centred * (size / y_scale)
    rows = Observations.of_single_rows(table.X, y, noise, row_numbers=table.numbers)
    return rows, y_mean, y_scale


def _with_slopes(runs: Runs, table: Observations) -> Runs:
    """Put each slope after the run at which it was taken. The slopes of replicates are averaged."""
    old, is_slope = runs.observations, ~table.is_value
    values, slopes = table.without_slopes, table[is_slope]
    assert slopes.owners is not None
    places = np.searchsorted(values.numbers, slopes.owners)
    assert slopes.axes is not None
    owners, axes = runs.rows.runs[places], slopes.axes
    keys = np.column_stack([np.append(np.arange(len(old)), owners), np.append(-old.counts, axes)])
    keys, labels = np.unique(keys, axis=0, return_inverse=True)
    of_values, of_slopes = np.split(labels.ravel(), [len(old)])

    new = old[keys[:, 0]]
    X, y, counts, scatter = new.X, new.y, new.counts, new.scatter
    X[of_slopes] = old.X[owners] + (slopes.X - values.X[places])
    y[of_slopes], counts[of_slopes], scatter[of_slopes] = 0, 1, 0
    np.add.at(y, of_slopes, slopes.y / runs.y_scale / np.bincount(of_slopes)[of_slopes, None])
    steps, is_new = np.zeros(len(new)), keys[:, 1] >= 0
    steps[of_slopes], noise = slopes.steps, new.noise_variance
    new = replace(
        new,
        noise_variance=None if noise is None else noise * ~is_new[:, None],
        owners=of_values[keys[:, 0]],
        is_slope=is_new,
        steps=steps,
        axes=keys[:, 1] * is_new,
    )

    rows, deviations = np.empty(len(table), int), None
    rows[~is_slope], rows[is_slope] = of_values[runs.rows.runs], of_slopes
    if runs.rows.deviations is not None:
        deviations = np.zeros(table.y.shape)
        deviations[~is_slope] = runs.rows.deviations
    return replace(runs, observations=new, rows=RowIndex(table.numbers, rows, deviations))
