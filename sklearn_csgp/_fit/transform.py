"""Decide whether y or its logarithm is the easier to predict."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._numerics.statistics import varying
from .logarithms import in_logarithms
from .missing import bands, in_common
from .recipes import Recipe
from .runs import prepare_runs
from .settings import Settings

_MOST_RUNS, _MOST_OUTPUTS = 2000, 3
# For each site. A narrow range of y is nearly its own logarithm, and is then best left as it is.
_WORTHWHILE = 0.01


def choose_transform(table: Observations, recipe: Recipe, rng: np.random.Generator) -> str | None:
    """Select a model for each, and compare their scores in the units of y. `rng` is left alone."""
    if np.nanmin(table.y) <= 0:
        return None
    table = max(table.by_fidelity()[::-1], key=len)
    band = max(bands(~np.isnan(table.y), table.is_value, FEWEST_ROWS), key=len)
    table = table.of_outputs(band)[in_common(table.y[:, band])]
    if not len(columns := np.flatnonzero(varying(table.y))):
        return None
    columns = columns[:: -(-len(columns) // (_MOST_OUTPUTS if table.noise_variance is None else 1))]
    sample = _sample(table.of_outputs(columns), recipe.settings, deepcopy(rng))
    logs = in_logarithms(sample)
    plain, logged = (_score(one, recipe.for_a_trial(), deepcopy(rng)) for one in (sample, logs))
    return "log" if logged - np.log(sample.y).mean() > plain + _WORTHWHILE else None


def _sample(table: Observations, settings: Settings, rng: np.random.Generator) -> Observations:
    """Some runs, with a row for the mean of any replicates."""
    runs = table.pooled(prepare_runs(table, settings, rng).rows.runs)[:_MOST_RUNS]
    noise = None if runs.noise_variance is None else runs.noise_variance / runs.counts[:, None]
    return Observations.of_single_rows(runs.X, runs.y, noise)


def _score(table: Observations, recipe: Recipe, rng: np.random.Generator) -> float:
    """The winner's, for each site and output, as a log density of the table's y."""
    recipe = replace(recipe, settings=replace(recipe.settings, verbose=0))
    runs = prepare_runs(table, recipe.settings, rng)
    search = recipe.search(
        runs.observations, recipe.find_levels(runs.observations, runs.n_sites), rng
    )
    return search.run().score - np.log(runs.y_scale).mean()
