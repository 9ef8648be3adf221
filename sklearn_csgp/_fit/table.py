"""From the user's table to a frozen emulator, and from more rows to an updated one."""

from dataclasses import replace

import numpy as np

from .._covariance.maps import Scaling
from .._data.labels import listed
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._data.schema import Schema
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator
from .._runtime.remarks import remark
from .._typing import Floats
from .copies import warn_of_rounded_copies
from .fidelities import FEWEST_AT_A_HIGHER_LEVEL, fit_levels, update_levels
from .level_scales import choose_level_scales, standardised
from .logarithms import errors_under, in_logarithms, learn_errors, require_positive
from .outliers import far_beyond, find_outliers, warn_of_outliers
from .recipes import Recipe
from .selection.decades import log_scales
from .sizes import require_room_for_table
from .slopes import contradictions, with_slopes, with_steps
from .transform import choose_transform
from .updating import UpdateOptions


def fit_emulator(
    schema: Schema,
    given: Observations,
    gradient: Floats | None,
    recipe: Recipe,
    rng: np.random.Generator,
) -> Evaluator:
    """`given` and `gradient` are as `read_rows` leaves them."""
    settings, t = recipe.settings, given.y.shape[1]
    _require_enough(given, schema)
    require_room_for_table(len(given), len(schema.embedding.inputs), t, settings)
    rows = given.at(schema.embedding(given.X))
    if not settings.counts_copies:
        warn_of_rounded_copies(rows)
    is_wild = np.zeros(rows.y.shape, bool)
    for level in rows.by_fidelity() if settings.robust is not False else []:
        is_wild[level.numbers] = find_outliers(level, settings)
    rows, transform = _without(rows, is_wild), settings.target_transform
    powers: Floats = np.zeros(t)
    if (
        is_log := (choose_transform(rows, recipe, rng) if transform == "auto" else transform)
        == "log"
    ):
        require_positive(rows.y, schema.output_labels)
        errors, powers = learn_errors(rows, settings)
        gradient = None if gradient is None else gradient / rows.y[:, None]
        rows = in_logarithms(rows, errors, powers)
    if scales := None if is_log else choose_level_scales(rows, schema, recipe, rng):
        gradient = None if gradient is None else gradient / scales.at(rows.X)[1][:, None]
        rows = standardised(rows, scales)
    if gradient is not None:
        scaling = Scaling.of(rows.X, log_scales=log_scales(rows.X))
        rows = with_slopes(rows, _consistent(rows, gradient, schema), scaling)
    emulator = Emulator(
        schema=schema,
        table=_to_keep(given, rows, schema),
        processes=(),
        levels=np.unique(0.0 if given.fidelity is None else given.fidelity),
        coefficients=np.empty((0, t)),
        is_log=is_log,
        noise_powers=powers,
        is_robust=settings.robust is not False,
        outliers=np.flatnonzero(is_wild.any(axis=1)),
        coefficient_sds=np.empty((0, t)),
        level_scales=scales,
    )
    return fit_levels(emulator, rows, recipe, rng)


def update_emulator(
    old: Evaluator, given: Observations, gradient: Floats | None, options: UpdateOptions
) -> Evaluator:
    """The old one is left as it is."""
    emulator, schema = old.emulator, old.emulator.schema
    if given.fidelity is None and emulator.top:
        raise ValueError(
            "The emulator was fitted to several levels of fidelity, so the new rows need "
            f"theirs. Pass fidelity, as any of {emulator.levels.tolist()}."
        )
    _require_noise_as_before(emulator.table, given)
    levels = emulator.levels[emulator.places_of(given.fidelity, len(given))]
    given = replace(given, fidelity=None if emulator.table.fidelity is None else levels)
    rows = replace(
        given, X=schema.embedding(given.X), row_numbers=len(emulator.table) + given.numbers
    )
    is_wild = far_beyond(old, rows) if emulator.is_robust else np.zeros(rows.y.shape, bool)
    outliers = np.append(emulator.outliers, rows.numbers[is_wild.any(axis=1)])
    rows = _without(rows, is_wild)
    if emulator.is_log:
        require_positive(rows.y, schema.output_labels)
        gradient = None if gradient is None else gradient / rows.y[:, None]
        rows = in_logarithms(rows, errors_under(old, rows), emulator.noise_powers)
    if scales := emulator.level_scales:
        gradient = None if gradient is None else gradient / scales.at(rows.X)[1][:, None]
        rows = standardised(rows, scales)
    if gradient is not None:
        X = schema.embedding(emulator.table.without_slopes.X)
        scaling = Scaling.of(X, log_scales=log_scales(X))
        rows = with_slopes(rows, _consistent(rows, gradient, schema), scaling)
        processes = tuple(with_steps(emulator, one) for one in emulator.processes)
        emulator = replace(emulator, processes=processes)
    table = emulator.table.followed_by(_to_keep(given, rows, schema))
    grown = replace(emulator, table=table, outliers=outliers)
    return Evaluator(grown, update_levels(old, grown, rows, options))


def _require_noise_as_before(old: Observations, new: Observations) -> None:
    if new.noise_variance is None and old.noise_variance is not None:
        raise ValueError(
            "The emulator was fitted with noise_variance, so the new rows need theirs. Pass "
            "noise_variance, which may be 0."
        )
    if new.noise_variance is not None and old.noise_variance is None:
        raise ValueError(
            "The emulator was fitted without noise_variance, so its model has no known noise. "
            "Leave it out, or call fit with all the rows and their variances."
        )


def _without(rows: Observations, is_wild: np.ndarray) -> Observations:
    warn_of_outliers(rows, is_wild)
    return replace(rows, y=np.where(is_wild, np.nan, rows.y)) if is_wild.any() else rows


def _to_keep(given: Observations, rows: Observations, schema: Schema) -> Observations:
    """A copy of the rows as they were given, and the inputs of the slopes that follow them."""
    slopes = rows[len(given) :]
    slopes = replace(slopes, X=schema.embedding.inverse(slopes.X), y=np.nan * slopes.y)
    return replace(given.followed_by(slopes), row_numbers=None, owners=None, steps=None, axes=None)


def _consistent(rows: Observations, gradient: Floats, schema: Schema) -> Floats:
    """Without an output's slopes along any input, where they contradict its values."""
    wrong, names = dict[tuple[int, int], float](), schema.coordinate_names
    for level in rows.by_fidelity():
        wrong |= contradictions(level.X, level.y, gradient[level.numbers - rows.numbers[0]])
    if not wrong:
        return gradient
    factors, outputs = {k: factor for (k, _), factor in wrong.items()}, [j for _, j in wrong]
    each = [f"{factor:.3g} times those given for {names[k]!r}" for k, factor in factors.items()]
    where = f" in {listed(schema.output_names[np.unique(outputs)].tolist())}"
    remark(
        f"The gradient contradicts y{where * (rows.y.shape[1] > 1)}, whose slopes are about "
        f"{', and '.join(each)}. Those slopes were left out. Check their signs and units: they "
        "must be those of X as this estimator gets it, after any earlier steps of a pipeline."
    )
    kept = gradient.copy()
    kept[:, [k for k, _ in wrong], outputs] = np.nan
    return kept


def _require_enough(table: Observations, schema: Schema) -> None:
    """A table that is complete and of one level is checked when its runs are prepared."""
    for place, level in enumerate(levels := table.by_fidelity()):
        counts = np.sum(~np.isnan(level.y), axis=0)
        is_plain = level.fidelity is None and counts.min() == len(level)
        fewest = FEWEST_AT_A_HIGHER_LEVEL if place else FEWEST_ROWS
        if is_plain or not len(short := np.flatnonzero(counts < fewest).tolist()):
            continue
        where = "" if level.fidelity is None else f" at fidelity {level.fidelity[0]:g}"
        labels = [schema.output_labels[k] for k in short]
        if_continuous = (
            f" There are {len(levels)} levels. If the fidelity is continuous, such as a mesh size, "
            "make it an input: add it to X as a column, and predict at its best value."
        )
        raise ValueError(
            f"y has only {counts.min()} value(s){where} in column {listed(labels)}, and each "
            f"output needs {fewest}{' there' * bool(where)}. Add runs, or drop that "
            f"{'level' if counts.min() == len(level) else 'column'}."
            + if_continuous
            * (len(levels) > 2)
        )
