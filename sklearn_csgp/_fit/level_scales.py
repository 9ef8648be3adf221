"""Give each level of a category its own mean and scale, where they differ greatly in size.

One process variance cannot suit them all: the largest level's errors would swamp the smallest.
"""

from dataclasses import replace

import numpy as np

from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._data.schema import Schema
from .._emulator.link import LevelScales, level_codes
from .._typing import Floats, Ints
from .recipes import Recipe
from .transform import scores_better, transformed

_LEAST_RATIO = 4.0  # between two levels' sds; a smaller ratio is not worth two trial fits
_LEAST_SCALE = 1e-6  # of the output's sd, for a level at which it is constant


def choose_level_scales(
    table: Observations, schema: Schema, recipe: Recipe, rng: np.random.Generator
) -> LevelScales | None:
    """The scales of the category whose levels differ most, if they make y easier to predict."""
    fullest = max(table.by_fidelity()[::-1], key=len)
    found = [_measured(fullest, *one) for one in _categories(schema)] if recipe.borrows else []
    if not found:
        return None
    scales, ratios = max(found, key=lambda one: one[1].max())
    is_scaled = ratios > _LEAST_RATIO
    if not len(columns := np.flatnonzero(is_scaled)):
        return None
    scales = replace(scales, means=scales.means * is_scaled, scales=scales.scales**is_scaled)

    def transform(sample: Observations, own: Ints) -> tuple[Observations, float]:
        part = scales.of_outputs(columns[own])
        return transformed(sample, part), float(np.log(part.at(sample.X)[1]).mean())

    return scales if scores_better(fullest.of_outputs(columns), transform, recipe, rng) else None


def _categories(schema: Schema) -> list[tuple[Ints, int]]:
    """For each categorical input, its coordinates and its number of levels."""
    embedding, out = schema.embedding, list[tuple[Ints, int]]()
    for k, column in enumerate(schema.inputs):
        own = np.flatnonzero(embedding.factors == embedding.factors[embedding.first[k]])
        count = len(own) if len(own) > 1 else len(column.levels) or 2 * (column.kind == "boolean")
        if count and own[0] == embedding.first[k]:
            out.append((own, count))
    return out


def _measured(table: Observations, coordinates: Ints, n_levels: int) -> tuple[LevelScales, Floats]:
    """Each level's mean and sd, and for each output the ratio of the largest sd to the smallest.

    An unordered level with too few runs gets the output's overall sd.
    """
    codes, overall = level_codes(table.X[:, coordinates], n_levels), np.nanstd(table.y, axis=0)
    overall = np.where(overall > 0, overall, 1)
    means, scales = (np.tile(one, (n_levels + 1, 1)) for one in (np.nanmean(table.y, 0), overall))
    is_measured = np.zeros(scales.shape, bool)
    for level in np.unique(codes):
        own = np.ma.masked_invalid(table.y[codes == level])
        means[level] = np.ma.where(own.count(axis=0) > 0, own.mean(axis=0), means[level])
        is_measured[level] = own.count(axis=0) >= FEWEST_ROWS
        sds = np.maximum(own.std(axis=0).filled(0), _LEAST_SCALE * overall)
        scales[level] = np.where(is_measured[level], sds, overall)
    for k, known in enumerate(map(np.flatnonzero, is_measured.T) if len(coordinates) == 1 else []):
        if len(known):  # a level of an ordered category is like those on either side of it
            levels = np.arange(n_levels)
            scales[:-1, k] = np.exp(np.interp(levels, known, np.log(scales[known, k])))
            is_seen = np.isin(levels, codes[~np.isnan(table.y[:, k])])
            means[:-1, k] = np.interp(levels, levels[is_seen], means[:-1][is_seen, k])
    largest = np.max(scales, axis=0, where=is_measured, initial=0)
    smallest = np.min(scales, axis=0, where=is_measured, initial=np.inf)
    return LevelScales(coordinates, means, scales), largest / smallest
