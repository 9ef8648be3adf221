"""From the user's table to a fit of every level and output, and from more rows to an update."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._predict.emulation import Emulation
from .._predict.ledger import Ledger
from .._selection.decades import log_scales
from .._utils.labels import listed
from .._utils.typing import Floats
from ..features import InputScaler
from .copies import with_exact_copies
from .fidelities import fit_levels, update_levels
from .groups import Groups
from .logarithms import errors_under, in_logarithms, learn_errors
from .outliers import far_beyond, find_outliers, on_outliers
from .rows import Rows
from .runs import FEWEST_ROWS
from .settings import Settings
from .sizes import require_room_for_table
from .slopes import contradictions, with_slope_rows
from .transform import choose_transform
from .updating import Arguments


@dataclass(frozen=True)
class Table:
    """What `fit` or `update` was given. `gradient` is (row, column, output), NaN where unknown.

    `names` are those of the columns, and `labels` those of any data frame of outputs.
    """

    rows: Rows
    gradient: Floats | None
    names: list[str]
    labels: Any
    is_vector: bool  # whether y had one axis


@dataclass(frozen=True)
class WholeFit:
    """`levels` go from the cheapest. `remarks` leave out those of the groups themselves."""

    levels: list[Groups]
    ledger: Ledger
    remarks: list[Warning]


def fit_table(table: Table, settings: Settings, rng: np.random.Generator) -> WholeFit:
    _refuse_pairs(table, settings)
    _require_enough(table)
    require_room_for_table(len(table.rows), table.rows.X.shape[1], table.rows.y.shape[1], settings)
    rows = with_exact_copies(table.rows) if settings.preset.is_adaptive else table.rows
    is_wild = np.zeros(rows.y.shape, bool)
    for level in rows.by_fidelity() if settings.is_robust else []:
        is_wild[level.numbers] = find_outliers(level, settings)
    rows = _without(rows, is_wild)
    if settings.target_transform == "auto":
        settings = replace(settings, target_transform=choose_transform(rows, settings, rng))
    gradient = table.gradient
    powers: Floats = np.zeros(rows.y.shape[1])
    if settings.target_transform == "log":
        errors, powers = learn_errors(rows, table.labels, settings)
        gradient = None if gradient is None else gradient / rows.y[:, None]
        rows = in_logarithms(rows, table.labels, errors, powers)
    rows, remarks = _with_slopes(rows, gradient, table.names)

    levels, gains = fit_levels(rows, settings, rng)
    ledger = Ledger.empty(rows.X.shape[1], rows.fidelity, gains, powers, settings.is_robust)
    ledger = ledger.extended(rows.X, rows.y, rows.is_slope, rows.fidelity, is_wild)
    return WholeFit(levels, ledger, on_outliers(table.rows, is_wild) + remarks)


def update_table(old: WholeFit, table: Table, arguments: Arguments) -> WholeFit:
    """The old fit is left as it is."""
    ledger, first = old.ledger, old.levels[-1].emulators[0].predictor
    _refuse_known_noise(table)
    places = ledger.places_of(table.rows.fidelity, len(table.rows), is_required=True)
    is_wild = np.zeros(table.rows.y.shape, bool)
    emulation = Emulation([one.outputs for one in old.levels], ledger.gains, ledger)
    if ledger.is_robust:
        is_wild = far_beyond(emulation, table.rows)
    numbers = ledger.n_rows + np.arange(len(table.rows))
    rows = replace(_without(table.rows, is_wild), given_numbers=numbers)
    grid = first.maps[0], len(first.state.runs.values) + len(rows)
    if (gradient := table.gradient) is not None and emulation.is_log:
        gradient = gradient / np.where(rows.y > 0, rows.y, np.nan)[:, None]
    if emulation.is_log:
        rows = in_logarithms(rows, table.labels, errors_under(emulation, rows), ledger.noise_powers)
    rows, remarks = _with_slopes(rows, gradient, table.names, grid)

    places = places if rows.owners is None else places[rows.owners - ledger.n_rows]
    tables = [rows[places == k] for k in range(len(old.levels))]
    levels = update_levels(old.levels, ledger.gains, tables, ledger.inputs, arguments)
    fidelity = None if ledger.fidelity is None else ledger.levels[places]
    ledger = ledger.extended(rows.X, rows.y, rows.is_slope, fidelity, is_wild)
    return WholeFit(levels, ledger, on_outliers(table.rows, is_wild) + remarks)


def _without(rows: Rows, is_wild: np.ndarray) -> Rows:
    return replace(rows, y=np.where(is_wild, np.nan, rows.y)) if is_wild.any() else rows


def _with_slopes(
    rows: Rows,
    gradient: Floats | None,
    names: list[str],
    grid: tuple[InputScaler, int] | None = None,
) -> tuple[Rows, list[Warning]]:
    """Add a row for each slope. An earlier fit's scaler and number of runs set their steps."""
    if gradient is None:
        return rows, []
    wrong: dict[int, float] = {}
    for level in rows.by_fidelity():
        wrong |= contradictions(level.X, level.y, gradient[level.numbers - rows.numbers[0]])
    gradient = np.where(np.isin(range(len(names)), list(wrong))[:, None], np.nan, gradient)
    grid = grid or (
        InputScaler(log_scales=log_scales(rows.X)).fit(rows.X),
        len(np.unique(rows.X, axis=0)),
    )
    return with_slope_rows(rows, gradient, *grid), _on_contradictions(wrong, names)


def _on_contradictions(wrong: dict[int, float], names: list[str]) -> list[Warning]:
    each = [f"{factor:.3g} times those given for {names[k]!r}" for k, factor in wrong.items()]
    message = (
        f"The gradient contradicts y, whose slopes are about {', and '.join(each)}. Those slopes "
        "were left out. Check their signs and units: they must be those of X as this estimator "
        "gets it, after any earlier steps of a pipeline."
    )
    return [UserWarning(message)] * bool(wrong)


def _refuse_pairs(table: Table, settings: Settings) -> None:
    _refuse_known_noise(table)
    if settings.whiten and settings.ties is not None:
        raise ValueError(
            "whiten=True cannot be combined with categorical features, whose levels it would mix "
            'with the numbers. Use whiten="auto".'
        )


def _refuse_known_noise(table: Table) -> None:
    if table.gradient is not None and table.rows.noise_variance is not None:
        raise ValueError(
            "gradient cannot be combined with noise_variance: a slope is taken to start from the "
            "run's exact value. Leave one of them out."
        )


def _require_enough(table: Table) -> None:
    """A table that is complete and of one level is checked when its runs are prepared."""
    for level in table.rows.by_fidelity():
        counts = np.sum(~np.isnan(level.y), axis=0)
        is_plain = level.fidelity is None and counts.min() == len(level)
        if is_plain or not len(short := np.flatnonzero(counts < FEWEST_ROWS).tolist()):
            continue
        where = "" if level.fidelity is None else f" at fidelity {level.fidelity[0]:g}"
        labels = short if table.labels is None else [list(table.labels)[k] for k in short]
        raise ValueError(
            f"y has only {counts.min()} value(s){where} in column {listed(labels)}, and each "
            f"output needs {FEWEST_ROWS}{' at each level' * bool(where)}. Add runs, or drop that "
            f"{'level' if counts.min() == len(level) else 'column'}."
        )
