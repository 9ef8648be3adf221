"""`csgp suggest`: pick the next runs for a study's aim, or for the one that the options give."""

from argparse import Namespace
from copy import deepcopy
from typing import Any

import numpy as np
from scipy.stats import loguniform, qmc, randint

from .._data.frames import column_names, columns_of
from .._data.validation import input_names
from .._design.search import points_around
from .._design.space import Dimension, Space
from .._loading import load
from ..design import Study, select_next_runs
from .messages import UsageError, quoted, say
from .names import place_of
from .numbers import plain_number
from .runs import as_taken, is_classifier, with_labels
from .writing import require_apart, table_writer

_CANDIDATES = 2**13  # these fill the box; for an optimum or a contour, as many lie around the runs
_SHORTLIST = 1000
_OWN_AIM = ("minimize", "maximize", "contour", "constraint", "bounds")  # options


def suggest(options: Namespace) -> None:
    require_apart([options.output], [options.model])
    found = load(options.model)
    if not isinstance(found, Study):
        _from_emulator(found, options)
    elif any(getattr(options, name) for name in _OWN_AIM):
        say("The options replace all of the study's aim, constraints and bounds.", "note")
        _from_emulator(found.model_, options)
    else:
        _from_study(found, options)


def _from_study(study: Study, options: Namespace) -> None:
    """Ask a copy of the study, so that its file stays as it is."""
    if options.random_state is not None:
        say("--random-state has no effect here: the study draws from its own seed.", "note")
    picks = deepcopy(study).ask(options.n)
    columns = [np.asarray(own) for _, own in columns_of(picks)]
    _write(options.output, column_names(picks) or [f"x{k}" for k in range(len(columns))], columns)
    say("These runs follow the study's aim, but its file does not hold them as pending.", "note")


def _write(path: str, names: list[str], columns: list[np.ndarray]) -> None:
    with table_writer(path) as write:
        write(names, [own.astype(str) if own.dtype == object else own for own in columns])


def _from_emulator(model: Any, options: Namespace) -> None:
    """Pick among candidates in the box of the emulator's runs."""
    if is_classifier(model):
        raise UsageError(
            f"{options.model} is a classifier, and suggest needs outputs that are numbers."
        )
    aim, space = _aim(model, options), _space(model, options)
    rng, runs = np.random.default_rng(options.random_state or 0), model.training_.X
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
        model, candidates, options.n, criterion=criterion, shortlist=_SHORTLIST, **aim
    )
    columns = with_labels(model, rows[picks])
    _write(options.output, input_names(model).tolist(), columns)
    _note_unmet(model, as_taken(model, columns), aim["constraints"])


def _note_unmet(model: Any, picks: Any, constraints: dict[int, Any]) -> None:
    """Warn of each constraint that lies outside the 95% intervals of all the picks."""
    intervals = model.predict_interval(picks).reshape(len(picks), -1, 2)
    for output, (low, high) in constraints.items():
        least, most = intervals[:, output, 0].min(), intervals[:, output, 1].max()
        if (low is not None and most < low) or (high is not None and least > high):
            name = quoted(model.output_names_[output])
            say(f"None of these runs is likely to keep the constraint on {name}.", "warning")


def _aim(model: Any, options: Namespace) -> dict[str, Any]:
    """The aim that the options give, as arguments of `select_next_runs`."""
    names, owner = model.output_names_.tolist(), f"The list of outputs in {options.model}"

    def output(name: str) -> int:
        return place_of(name, names, owner)

    constraints, contour = {}, None
    for name, text in map(_named, options.constraint):
        constraints[output(name)] = _ends(text, "--constraint")
    if options.contour:
        name, text = _named(options.contour)
        contour = output(name), _number(text, "--contour")
    objectives = {side: [*map(output, getattr(options, side))] for side in ("minimize", "maximize")}
    return {**objectives, "constraints": constraints, "contour": contour}


def _space(model: Any, options: Namespace) -> Space:
    """The box of the runs, but for any `--bounds`. A category is a choice among its codes."""
    names, runs = input_names(model).tolist(), model.training_.X
    owner = f"The list of inputs in {options.model}"
    given = {place_of(name, names, owner): text for name, text in map(_named, options.bounds)}
    entries: list[Any] = []
    for k, (own, labels) in enumerate(zip(runs.T, model.categories_, strict=True)):
        own = np.sort(own[~np.isnan(own)]) if np.isfinite(own).any() else np.zeros(1)
        if not labels:
            entries.append(_numeric_bounds(names[k], own, given.get(k)))
        elif k in given:
            allowed, owner = [*map(str, labels)], f"The list of labels of {quoted(names[k])}"
            entries.append({place_of(one, allowed, owner) for one in given[k].split(",")})
        else:
            entries.append(set(np.unique(own).tolist()))
    return Space.of(entries, for_contour=False)


def _numeric_bounds(name: str, values: np.ndarray, given: str | None) -> Any:
    """An input's entry of `bounds`, of integers or on a log scale if its sorted `values` are so."""
    low, high = values[[0, -1]]
    if given is not None:
        start, stop = _ends(given if ":" in given else f"{given}:{given}", "--bounds")
        low, high = low if start is None else start, high if stop is None else stop
    if low > high:
        raise UsageError(f"--bounds of {quoted(name)} must rise, but go from {low:g} to {high:g}.")
    if low < high and np.all(np.append(values, [low, high]) % 1 == 0):
        return randint(low, high + 1)
    is_wide = 0 < 10 * low < high and Dimension("real", values).is_logarithmic
    return loguniform(low, high) if is_wide else (low, high)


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
