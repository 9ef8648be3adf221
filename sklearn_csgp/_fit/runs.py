"""Put the training rows in a standard form."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .._model.observations import Observations
from .._selection.request import Request
from .._selection.reserve import is_small
from .._utils.typing import Floats, Ints
from ..features import InputScaler
from .rows import Rows

FEWEST_ROWS = 4
_SAME_INPUT = 1e-8  # of an input's span
SAME_OUTPUT = 1e-6  # of an output's standard deviation
_FEW_VALUES = 0.5  # distinct outputs for each site


@dataclass(frozen=True)
class Runs:
    """Shuffled runs with standardised outputs (n, t). The user's row i is in the run `rows[i]`.

    If replicates were pooled, `deviations` holds each such row's from its run.
    `n_sites` counts the distinct inputs.
    """

    observations: Observations
    rows: Ints
    deviations: Floats | None
    y_mean: Floats
    y_scale: Floats
    n_sites: int


def prepare_runs(table: Rows, request: Request, rng: np.random.Generator) -> Runs:
    """Sort and then shuffle the rows, so that their given order cannot matter.

    Rows that repeat both an input and its output say nothing new, and are dropped unless the
    noise has been given: see `_copies`. Other replicates are pooled.

    The columns of any known noise must be multiples of each other.
    """
    if table.is_slope.any():
        return _with_slopes(prepare_runs(table.without_slopes, request, rng), table)
    X, y, noise = table.X, table.y, table.noise_variance
    if len(X) < FEWEST_ROWS:
        raise ValueError(
            f"Found {len(X)} sample(s), but even a mean of 1 term needs {FEWEST_ROWS} rows "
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
    clashes = repeats & (np.abs(np.diff(standard, axis=0)) > SAME_OUTPUT).any(axis=1)
    if noise is not None:
        clashes &= (noise[order[1:]] == 0) & (noise[order[:-1]] == 0)
    if request.nugget == 0 and clashes.any():
        pairs = [sorted(table.numbers[order[k : k + 2]]) for k in np.flatnonzero(clashes)[:3]]
        raise ValueError(
            f"Rows {'; '.join(f'{i} and {j}' for i, j in pairs)} repeat the same X with "
            f"different y ({clashes.sum()} such pairs), which nugget=0 cannot interpolate. "
            'Use nugget="auto", or average the repeated rows.'
        )
    keep = ~_copies(standard, repeats, clashes, request)
    if request.nugget or noise is not None or keep.sum() < FEWEST_ROWS:
        keep[:] = True
    kept, places = order[keep], np.cumsum(keep) - 1
    labels: Ints = np.arange(len(kept))
    if repeats[keep[1:]].any():
        labels = _label_replicates(X[kept], None if noise is None else noise[kept], request.nugget)
    if is_small(labels.max() + 1, request):
        rng = np.random.default_rng(0)  # an exact search needs no luck, so the seed has no say
    labels = np.argsort(rng.permutation(labels.max() + 1))[labels]
    rows, taken = np.empty(len(X), int), np.empty(labels.max() + 1, int)
    rows[order], taken[labels] = labels[places], kept

    means, counts, scatter, deviations = _pool(standard[keep], labels)
    pooled = Observations(X[taken], means, counts, scatter, None if noise is None else noise[taken])
    by_row = deviations[places[np.argsort(order)]] if len(pooled.replicated) else None
    return Runs(pooled, rows, by_row, y_mean, y_scale, len(X) - int(repeats.sum()))


def _with_slopes(runs: Runs, table: Rows) -> Runs:
    """Put each slope's row after its owner's run. Those of replicates are averaged."""
    old, is_slope = runs.observations, table.is_slope
    values, slopes = table.without_slopes, table[is_slope]
    assert slopes.owners is not None
    places = np.searchsorted(values.numbers, slopes.owners)
    owners, axes = runs.rows[places], np.argmax(values.X[places] != slopes.X, axis=1)
    keys = np.column_stack([np.append(np.arange(len(old)), owners), np.append(-old.counts, axes)])
    keys, labels = np.unique(keys, axis=0, return_inverse=True)
    of_values, of_slopes = np.split(labels.ravel(), [len(old)])

    new = old[keys[:, 0]]
    X, counts, scatter = new.X, new.counts, new.scatter
    X[of_slopes], counts[of_slopes], scatter[of_slopes] = slopes.X, 1, 0
    rises = (slopes.y - values.y[places]) / runs.y_scale
    np.add.at(new.y, of_slopes, rises / np.bincount(of_slopes)[of_slopes, None])
    new = replace(new, owners=of_values[keys[:, 0]], is_slope=keys[:, 1] >= 0)

    rows, deviations = np.empty(len(table), int), None
    rows[~is_slope], rows[is_slope] = of_values[runs.rows], of_slopes
    if runs.deviations is not None:
        deviations = np.zeros(table.y.shape)
        deviations[~is_slope] = runs.deviations
    return replace(runs, observations=new, rows=rows, deviations=deviations)


def _copies(y: Floats, repeats: np.ndarray, clashes: np.ndarray, request: Request) -> np.ndarray:
    """Among rows sorted by input, all but the first of each site whose outputs agree.

    Beside true replicates, they would pass for proof that there is no noise. They stay only for
    the paper's model, or if y has so few values that outputs agree by chance.
    """
    sites = np.append(0, np.cumsum(~repeats))
    if clashes.any():
        is_discrete = len(np.unique(y, axis=0)) < _FEW_VALUES * (sites[-1] + 1)
        if is_discrete or not request.preset.is_adaptive:
            return np.zeros(len(y), bool)
    return np.append(False, repeats) & ~np.isin(sites, sites[1:][clashes])


def _label_replicates(X: Floats, known: Floats | None, nugget: float | None) -> Ints:
    """One number for the rows with the very same input and known noise, unless they have none."""
    known, places = np.zeros(len(X)) if known is None else known, np.arange(len(X))
    keys = np.column_stack([X + 0.0, known, places * ((known == 0) & (nugget == 0))])
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if labels.max() + 1 < FEWEST_ROWS:  # selection needs a few runs, so these are split
        labels = np.unique(labels * FEWEST_ROWS + places % FEWEST_ROWS, return_inverse=True)[1]
    return labels


def _pool(y: Floats, labels: Ints) -> tuple[Floats, Ints, Floats, Floats]:
    """The mean for each label, the counts and the scatter, and each row's deviation."""
    counts = np.bincount(labels)
    members = csr_array((np.ones(len(y)), (labels, np.arange(len(y)))))
    means = members @ y / counts[:, None]
    deviations = y - means[labels]
    return means, counts, members @ deviations**2, deviations


def varying(y: Floats) -> np.ndarray:
    """Which columns differ between rows by more than rounding."""
    return np.ptp(y, axis=0) > 8 * np.spacing(np.abs(y).max(axis=0))
