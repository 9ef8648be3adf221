"""Decide whether y or its logarithm is the easier to predict."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from .._selection.levels import find_levels
from .._selection.plan import select
from .logarithms import in_logarithms
from .missing import bands, in_common
from .rows import Rows
from .runs import FEWEST_ROWS, prepare_runs, varying
from .settings import Settings

_MOST_RUNS, _MOST_OUTPUTS = 2000, 3
# For each site. A narrow range of y is nearly its own logarithm, and is then best left as it is.
_WORTHWHILE = 0.01


def choose_transform(table: Rows, settings: Settings, rng: np.random.Generator) -> str | None:
    """Select a model for each, and compare their scores in the units of y. `rng` is left alone."""
    if np.nanmin(table.y) <= 0:
        return None
    table = max(table.by_fidelity()[::-1], key=len)
    band = max(bands(~np.isnan(table.y), table.is_slope, FEWEST_ROWS), key=len)
    table = table.of_outputs(band)[in_common(table.y[:, band])]
    if not len(columns := np.flatnonzero(varying(table.y))):
        return None
    columns = columns[:: -(-len(columns) // (_MOST_OUTPUTS if table.noise_variance is None else 1))]
    sample = _sample(table.of_outputs(columns), settings, deepcopy(rng))
    logs = in_logarithms(sample, None)
    plain, logged = (_score(one, settings, deepcopy(rng)) for one in (sample, logs))
    return "log" if logged - np.log(sample.y).mean() > plain + _WORTHWHILE else None


def _sample(table: Rows, settings: Settings, rng: np.random.Generator) -> Rows:
    """Some runs, with a row for the mean of any replicates."""
    rows = prepare_runs(table, settings, rng).rows
    counts = np.bincount(rows)[:, None]
    sums = np.column_stack([np.bincount(rows, column) for column in table.y.T])
    first = np.unique(rows, return_index=True)[1]
    noise = None if table.noise_variance is None else table.noise_variance[first] / counts
    some = slice(_MOST_RUNS)
    return Rows(table.X[first[some]], (sums / counts)[some], None if noise is None else noise[some])


def _score(table: Rows, settings: Settings, rng: np.random.Generator) -> float:
    """The winner's, for each site and output, as a log density of the table's y."""
    request = replace(settings.unbound(), verbose=0)
    runs = prepare_runs(table, request, rng)
    levels = find_levels(runs.observations.X, runs.n_sites, settings.ties)
    return select(runs.observations, levels, request, rng).score - np.log(runs.y_scale).mean()
