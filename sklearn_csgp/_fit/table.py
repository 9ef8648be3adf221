"""Fit a frozen emulator to the user's whole table, and update it with more rows."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from .._covariance.maps import Scaling
from .._data.labels import listed
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._data.schema import Schema
from .._emulator.discrete import Classes, Counts, Discrete
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator
from .._emulator.link import Link, Transform
from .._runtime.remarks import held_back, remark
from .._typing import Floats
from .copies import warn_of_rounded_copies
from .failures import with_classifier
from .fidelities import FEWEST_AT_A_HIGHER_FIDELITY, fit_fidelities, update_fidelities
from .latent.checks import require_counts, require_plain_rows
from .latent.process import fit_latent
from .latent.updating import update_latent
from .links import link_new_rows, link_rows
from .recipes import Recipe
from .selection.decades import log_scales
from .settings import COUNTS
from .sizes import require_room_for_table
from .slopes import contradictions, overruled, with_slopes, with_steps
from .updating import UpdateOptions
from .wild_values import find_wild_values, wild_in_update, with_doubts


def fit_emulator(
    schema: Schema,
    given: Observations,
    gradient: Floats | None,
    recipe: Recipe,
    rng: np.random.Generator,
    classes: Classes | None = None,
) -> Evaluator:
    """Check the rows, set wild values aside, apply any link, and fit the processes.

    `given` and `gradient` are as `read_rows` leaves them. A classifier's y are indicators.
    """
    settings, t = recipe.settings, given.y.shape[1]
    link: Link | None = Counts([]) if settings.likelihood in COUNTS else classes
    if link is not None:
        require_plain_rows(given, gradient)
    _require_enough(given, schema)
    require_room_for_table(len(given), len(schema.embedding.inputs), t, settings)
    rows = given.at(schema.embedding(given.X))
    if link is None and not settings.counts_copies:
        warn_of_rounded_copies(rows)
    wild = find_wild_values(rows, gradient, settings, schema.output_labels)
    rows, gradient = wild.applied(rows, gradient)
    _require_enough(rows, schema)
    if link is None:
        link, rows = link_rows(rows, schema, recipe, rng)
    emulator = replace(
        Emulator.without_processes(schema, _to_keep(given, rows, schema), link),
        is_robust=settings.robust is not False,
        outliers=wild.outliers,
        failed=np.flatnonzero(wild.has_failed),
    )
    emulator = with_classifier(emulator)
    if isinstance(link, Discrete):
        return with_doubts(fit_latent(emulator, rows, recipe, rng))
    if gradient is None:
        return with_doubts(fit_fidelities(emulator, rows, recipe, rng))
    gradient = _consistent(rows, _linked_slopes(link, rows, gradient), schema)
    return with_doubts(_fit_with_slopes(emulator, rows, gradient, recipe, rng))


def update_emulator(
    old: Evaluator, given: Observations, gradient: Floats | None, options: UpdateOptions
) -> Evaluator:
    """Return an emulator that also has the `given` rows. The old one is left as it is."""
    emulator, schema, n_earlier = old.emulator, old.emulator.schema, len(old.emulator.table)
    if isinstance(link := emulator.link, Discrete):
        require_plain_rows(given, gradient)
    if given.fidelity is None and emulator.top:
        raise ValueError(
            "The emulator was fitted to several levels of fidelity, so the new rows need "
            f"theirs. Pass fidelity, as any of {emulator.levels.tolist()}."
        )
    _require_noise_as_before(emulator.table, given)
    fidelities = emulator.levels[emulator.places_of(given.fidelity, len(given))]
    given = replace(given, fidelity=None if emulator.table.fidelity is None else fidelities)
    rows = replace(given, X=schema.embedding(given.X), row_numbers=n_earlier + given.numbers)
    wild = wild_in_update(old, rows, gradient)
    rows, gradient = wild.applied(rows, gradient)
    if isinstance(link, Counts):
        require_counts(rows.y, schema.output_labels, COUNTS[link.dispersions[0] is not None])
    rows = link_new_rows(old, rows)
    if gradient is not None:
        X = schema.embedding(emulator.table.without_slopes.X)
        gradient = _consistent(rows, _linked_slopes(link, rows, gradient), schema)
        rows = with_slopes(rows, gradient, Scaling.of(X, log_scales=log_scales(X)))
        processes = tuple(with_steps(emulator, one) for one in emulator.processes)
        emulator = replace(emulator, processes=processes)
    grown = replace(
        emulator,
        table=emulator.table.followed_by(_to_keep(given, rows, schema)),
        outliers=np.append(emulator.outliers, n_earlier + wild.outliers),
        failed=np.append(emulator.failed, n_earlier + np.flatnonzero(wild.has_failed)),
    )
    grown = with_classifier(grown, options)
    update = update_latent if isinstance(link, Discrete) else update_fidelities
    return with_doubts(Evaluator(grown, update(old, grown, rows, options)))


def _fit_with_slopes(
    emulator: Emulator,
    values: Observations,
    gradient: Floats,
    recipe: Recipe,
    rng: np.random.Generator,
) -> Evaluator:
    """Fit values and slopes. If an output's slopes overrule its values, fit again without them."""
    schema, scaling = emulator.schema, Scaling.of(values.X, log_scales=log_scales(values.X))
    rows = with_slopes(values, gradient, scaling)
    with held_back() as remarks:
        table = _to_keep(emulator.table, rows, schema)
        found = fit_fidelities(replace(emulator, table=table), rows, recipe, deepcopy(rng))
    if not len(wrong := overruled(found, rows, schema.embedding)):
        for warning in remarks:
            remark(warning)
        return found
    where = f" in {listed(schema.output_names[wrong].tolist())}" * (values.y.shape[1] > 1)
    remark(
        f"The gradient contradicts y{where}: a fit that follows the slopes misses the values by "
        "far more than those vary about a smooth function. The slopes were left out. Check their "
        "units, and the order of their columns."
    )
    gradient = np.where(np.isin(range(values.y.shape[1]), wrong), np.nan, gradient)
    return _fit_with_slopes(emulator, values, gradient, recipe, rng)


def _linked_slopes(link: Link | None, rows: Observations, gradient: Floats) -> Floats:
    """The slopes of the linked outputs, by the chain rule. The `rows` are already linked."""
    if not isinstance(link, Transform):
        return gradient
    return gradient / link.rate(rows.X, rows.y)[:, None]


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


def _to_keep(given: Observations, rows: Observations, schema: Schema) -> Observations:
    """The table that the emulator keeps: the rows as `given`, and then the inputs of any slopes."""
    slopes = rows[len(given) :]
    slopes = replace(slopes, X=schema.embedding.inverse(slopes.X), y=np.nan * slopes.y)
    return replace(given.followed_by(slopes), row_numbers=None, owners=None, steps=None, axes=None)


def _consistent(rows: Observations, gradient: Floats, schema: Schema) -> Floats:
    """Put NaN for an output's slopes along any input where they contradict its values, and warn."""
    wrong, names = dict[tuple[int, int], float](), schema.coordinate_names
    for part in rows.by_fidelity():
        wrong |= contradictions(part.X, part.y, gradient[part.numbers - rows.numbers[0]])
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
    """Raise if an output has too few values at some fidelity.

    A complete table without fidelities is checked later, when its runs are prepared.
    """
    for place, part in enumerate(fidelities := table.by_fidelity()):
        counts = np.sum(~np.isnan(part.y), axis=0)
        is_plain = part.fidelity is None and counts.min() == len(part)
        fewest = FEWEST_AT_A_HIGHER_FIDELITY if place else FEWEST_ROWS
        if is_plain or not len(short := np.flatnonzero(counts < fewest).tolist()):
            continue
        where = "" if part.fidelity is None else f" at fidelity {part.fidelity[0]:g}"
        labels = [schema.output_labels[k] for k in short]
        if_continuous = (
            f" There are {len(fidelities)} levels. If the fidelity is continuous, such as a mesh "
            "size, make it an input: add it to X as a column, and predict at its best value."
        )
        raise ValueError(
            f"y has only {counts.min()} value(s){where} in column {listed(labels)}, and each "
            f"output needs {fewest}{' there' * bool(where)}. Add runs, or drop that "
            f"{'level' if counts.min() == len(part) else 'column'}."
            f"{if_continuous * (len(fidelities) > 2)}"
        )
