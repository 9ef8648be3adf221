"""`csgp suggest`."""

from argparse import Namespace
from typing import Any

import numpy as np
from scipy.stats import loguniform, qmc, randint

from .._data.validation import input_names
from .._design.search import points_around
from .._design.space import Dimension, Space
from ..design import select_next_runs
from .messages import UsageError, quoted, say
from .names import place_of
from .numbers import plain_number
from .runs import as_taken, is_classifier, open_model, with_labels
from .writing import require_apart, table_writer

_CANDIDATES = 2**13  # that fill the box; with an aim, as many more lie around the runs


def suggest(options: Namespace) -> None:
    require_apart([options.output], [options.model])
    if is_classifier(model := open_model(options.model)):
        raise UsageError(
            f"{options.model} is a classifier, and suggest needs outputs that are numbers."
        )
    aim, space = _aim(model, options), _space(model, options)
    rng, runs = np.random.default_rng(options.random_state), model.training_.X
    unit = qmc.Sobol(len(space), seed=rng).random(_CANDIDATES)
    has_target = any(aim[name] for name in ("minimize", "maximize", "contour"))
    if has_target:
        centres = np.clip(np.nan_to_num(space.to_unit(runs), nan=0.5), 0, 1)
        unit = np.vstack([unit, points_around(centres, _CANDIDATES, space.is_category, rng)])
    if options.n > len(rows := np.unique(space.of_unit(unit), axis=0)):
        raise UsageError(
            f"-n {options.n} is more than the {len(rows):,} distinct candidates. Ask for fewer."
        )
    criterion = "auto" if has_target else "integrated_variance"
    candidates = as_taken(model, with_labels(model, rows))
    picks = select_next_runs(
        model, candidates, options.n, criterion=criterion, shortlist=1000, **aim
    )
    columns = [
        own.astype(str) if own.dtype == object else own for own in with_labels(model, rows[picks])
    ]
    with table_writer(options.output) as write:
        write(input_names(model).tolist(), columns)
    _note_unmet(model, as_taken(model, with_labels(model, rows[picks])), aim["constraints"])


def _note_unmet(model: Any, picks: Any, constraints: dict[int, Any]) -> None:
    """Warn of each constraint that lies outside the 95% intervals of all the picks."""
    intervals = model.predict_interval(picks).reshape(len(picks), -1, 2)
    for output, (low, high) in constraints.items():
        least, most = intervals[:, output, 0].min(), intervals[:, output, 1].max()
        if (low is not None and most < low) or (high is not None and least > high):
            name = quoted(model.output_names_[output])
            say(f"None of these runs is likely to keep the constraint on {name}.", "warning")


def _aim(model: Any, options: Namespace) -> dict[str, Any]:
    def output(name: str) -> int:
        return place_of(
            name, model.output_names_.tolist(), f"The list of outputs in {options.model}"
        )

    constraints, contour = {}, None
    for name, text in map(_named, options.constraint):
        constraints[output(name)] = _ends(text, "--constraint")
    if options.contour:
        name, text = _named(options.contour)
        contour = output(name), _number(text, "--contour")
    objectives = {side: [*map(output, getattr(options, side))] for side in ("minimize", "maximize")}
    return {**objectives, "constraints": constraints, "contour": contour}


def _space(model: Any, options: Namespace) -> Space:
    """That of the runs, with whole numbers and log scales where they have them."""
    names, runs = input_names(model).tolist(), model.training_.X
    owner = f"The list of inputs in {options.model}"
    given = {place_of(name, names, owner): text for name, text in map(_named, options.bounds)}
    entries: list[Any] = []
    for k, (own, labels) in enumerate(zip(runs.T, model.categories_, strict=True)):
        own = np.sort(own[~np.isnan(own)]) if np.isfinite(own).any() else np.zeros(1)
        if labels:
            allowed = [str(one) for one in labels]
            codes = (
                [
                    place_of(one, allowed, f"The list of labels of {quoted(names[k])}")
                    for one in given[k].split(",")
                ]
                if k in given
                else np.unique(own).tolist()
            )
            entries.append(set(codes))
            continue
        ends = (
            _ends(given[k] if ":" in given[k] else f"{given[k]}:{given[k]}", "--bounds")
            if k in given
            else (None, None)
        )
        low, high = (
            default if end is None else end for end, default in zip(ends, own[[0, -1]], strict=True)
        )
        if low > high:
            raise UsageError(
                f"--bounds of {quoted(names[k])} must rise, but go from {low:g} to {high:g}."
            )
        if low < high and np.all(np.append(own, [low, high]) % 1 == 0):
            entries.append(randint(low, high + 1))
        else:
            is_wide = 0 < 10 * low < high and Dimension("real", own).is_logarithmic
            entries.append(loguniform(low, high) if is_wide else (low, high))
    return Space.of(entries, for_contour=False)


def _named(text: str) -> tuple[str, str]:
    name, sign, value = text.rpartition("=")
    if not sign:
        raise UsageError(f"{quoted(text)} must have the form NAME=VALUE.")
    return name, value


def _ends(text: str, option: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1:
        raise UsageError(
            f"{option} needs NAME=LOW:HIGH, where an end may be left out; got {quoted(text)}."
        )
    low, high = (_number(one, option) if one.strip() else None for one in text.split(":"))
    return low, high


def _number(text: str, option: str) -> float:
    if "," in text or (plain := plain_number(text, ".")) is None:
        raise UsageError(f"{option} has {quoted(text)}, which is no number with a decimal point.")
    return float(plain)
