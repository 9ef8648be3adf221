"""Choose the link of a table, such as a logarithm, and apply it to the rows.

The Gaussian processes then describe the linked values in place of y.
"""

import numpy as np

from .._data.observations import Observations
from .._data.schema import Schema
from .._emulator.evaluator import Evaluator
from .._emulator.link import Log1p, Logarithm, Logit, Transform
from .._typing import Floats
from .level_scales import choose_level_scales
from .logarithms import errors_under, in_logarithms, learn_errors, require_positive
from .recipes import Recipe
from .transform import choose_transform, transformed

# The least and the largest margin by which a logit's interval reaches past an exact 0 or 1.
_MARGINS = 1e-4, 0.025


def link_rows(
    rows: Observations, schema: Schema, recipe: Recipe, rng: np.random.Generator
) -> tuple[Transform | None, Observations]:
    """Return the link that is asked for or chosen, if any, and the rows after it."""
    name, labels = recipe.settings.target_transform, schema.output_labels
    name = choose_transform(rows, recipe, rng) if name == "auto" else name
    if name == "log":
        require_positive(rows.y, labels)
        errors, powers = learn_errors(rows, recipe.settings)
        return Logarithm(powers), in_logarithms(rows, errors, powers)
    link = bounded_link(name, rows.y) or choose_level_scales(rows, schema, recipe, rng)
    if link is None:
        return None, rows
    _require_within_bounds(link, rows.y, labels)
    return link, transformed(rows, link)


def link_new_rows(old: Evaluator, rows: Observations) -> Observations:
    """Apply the emulator's link to the rows of an update."""
    link, labels = old.emulator.link, old.emulator.schema.output_labels
    if isinstance(link, Logarithm):
        require_positive(rows.y, labels)
        return in_logarithms(rows, errors_under(old, rows), link.noise_powers)
    if not isinstance(link, Transform):
        return rows
    _require_within_bounds(link, rows.y, labels)
    return transformed(rows, link)


def bounded_link(name: str | None, y: Floats) -> Transform | None:
    """The link "log1p" or "logit", or None for any other name.

    An output with an exact 0 or 1 gets a margin: half the least distance of any other value from
    those ends.
    """
    if name != "logit":
        return Log1p() if name == "log1p" else None
    distances = np.minimum(y, 1 - y)
    least = np.min(distances, axis=0, where=distances > 0, initial=1)
    return Logit(np.clip(least / 2, *_MARGINS) * (distances == 0).any(axis=0))


def _require_within_bounds(link: Transform, y: Floats, labels: list[str | int]) -> None:
    if isinstance(link, Logit):
        bounds, remedy = "from 0 to 1", "Divide a percentage by 100."
        if not (bad := (y < 0) | (y > 1)).any():
            bad = ((y == 0) | (y == 1)) & (link.margins == 0)
            bounds, remedy = "strictly between 0 and 1, as all were in fit", "Call fit again."
    else:
        bad, bounds, remedy = (y < 0) & isinstance(link, Log1p), "from 0 up", "Add an offset to y."
    if bad.any():
        row, column = (int(k) for k in np.argwhere(bad)[0])
        raise ValueError(
            f'target_transform="{link.name}" needs outputs {bounds}, but y is {y[row, column]:g} '
            f"in column {labels[column]!r}, row {row} ({bad.any(axis=1).sum()} such rows, counted "
            f"by position). {remedy} If those runs failed, put NaN there."
        )
