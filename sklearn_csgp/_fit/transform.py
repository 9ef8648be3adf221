"""Decide whether y or a transform of it, such as its logarithm, is the easier to predict."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import numpy as np

from .._data.frames import evenly_thinned
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._emulator.link import Transform
from .._numerics.statistics import varying
from .._typing import Ints
from .logarithms import in_logarithms
from .missing import bands
from .recipes import Recipe
from .runs import prepare_runs
from .settings import Settings

# A trial transforms a sample of some columns of a table. It also returns the mean log Jacobian,
# which is the log of the derivative of y in the transformed value.
Trial = Callable[[Observations, Ints], tuple[Observations, float]]

_MOST_RUNS, _MOST_OUTPUTS = 2000, 3  # in that sample
# What a transform must gain, in log density at each site. A narrow range of y is nearly its own
# logarithm, and is then best left as it is.
_WORTHWHILE = 0.01


def choose_transform(table: Observations, recipe: Recipe, rng: np.random.Generator) -> str | None:
    """Resolve target_transform="auto" to "log" or None, on the fidelity with the most rows."""
    if np.nanmin(table.y) <= 0:
        return None

    def logarithm(sample: Observations, columns: Ints) -> tuple[Observations, float]:
        return in_logarithms(sample), float(np.log(sample.y).mean())

    fullest = max(table.by_fidelity()[::-1], key=len)
    return "log" if scores_better(fullest, logarithm, recipe, rng) else None


def transformed(table: Observations, link: Transform) -> Observations:
    """Apply the link to y. Any known noise follows by the delta method."""
    f, noise = link.forward(table.X, table.y), table.noise_variance
    noise = None if noise is None else noise / link.rate(table.X, f) ** 2
    return replace(table, y=f, noise_variance=noise)


def scores_better(
    table: Observations, transform: Trial, recipe: Recipe, rng: np.random.Generator
) -> bool:
    """Whether the model selected with the transform beats that without, in the units of y.

    `rng` is not advanced.
    """
    band = max(bands(~np.isnan(table.y), table.is_value, FEWEST_ROWS), key=len)
    table = table.of_outputs(band)[np.flatnonzero(~np.isnan(table.y[:, band]).any(axis=1))]
    if not len(columns := np.flatnonzero(varying(table.y))):
        return False
    columns = evenly_thinned(columns, _MOST_OUTPUTS if table.noise_variance is None else 1)
    sample = _sample(table.of_outputs(columns), recipe.settings, deepcopy(rng))
    other, log_jacobian = transform(sample, band[columns])
    plain, rival = (_score(one, recipe.for_a_trial(), deepcopy(rng)) for one in (sample, other))
    return rival - log_jacobian > plain + _WORTHWHILE


def _sample(table: Observations, settings: Settings, rng: np.random.Generator) -> Observations:
    """Some runs, with a row for the mean of any replicates."""
    runs = table.pooled(prepare_runs(table, settings, rng).rows.runs)[:_MOST_RUNS]
    noise = None if runs.noise_variance is None else runs.noise_variance / runs.counts[:, None]
    return Observations.of_single_rows(runs.X, runs.y, noise)


def _score(table: Observations, recipe: Recipe, rng: np.random.Generator) -> float:
    """The selected model's score for each site and output, as a log density of the table's y."""
    recipe = replace(recipe, settings=replace(recipe.settings, verbose=0))
    runs = prepare_runs(table, recipe.settings, rng)
    grid_values = recipe.find_grids(runs.observations, runs.n_sites)
    plan = recipe.search(runs.observations, grid_values, rng).run()
    return plan.score - np.log(runs.y_scale).mean()
