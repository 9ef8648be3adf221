"""Add runs to a fit. What was learned stays; what follows from the runs is redone."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.utils import Bunch

from .._linalg.sites import Sites
from .._model.likelihood import degrees_of_freedom
from .._predict.domain import unseen_change
from .._predict.points import Points
from .._predict.predictor import Predictor
from .._predict.state import State
from .._predict.variance_surface import FUNCTION, NOISE
from .._selection.neighbours import usual_counts
from .._utils.typing import Floats, Ints
from .._variances.between_levels import split_gaps
from .appending import append_rows
from .emulator import Emulator
from .results import on_prediction
from .rows import Rows
from .runs import SAME_OUTPUT
from .settings import Settings

_ASTONISHING = 10.0  # the new rows' typical error, in the stds that the emulator gave them
_ROUNDING = 1e-14  # a misfit this small, in variances of y, astonishes nobody
_HARDLY_MOVED = 0.8  # the share of the effective draws that reweighting would keep
_NEGLIGIBLE = 0.01  # of the largest weight
_SAME_NOISE = 1e-6  # relative


@dataclass(frozen=True)
class Arguments:
    """What an update needs to know of the estimator. `n_neighbors` is None for "auto"."""

    names: list[str]
    is_nugget_given: bool
    n_neighbors: int | None

    @classmethod
    def of(cls, settings: Settings, table: Rows) -> Self:
        """Within a fit, whose errors the user does not see."""
        return cls([""] * table.X.shape[1], settings.nugget is not None, settings.n_neighbors)


class NotLearnedError(ValueError):
    """The new rows vary in a way that the fit knows nothing of."""


def update_emulator(emulator: Emulator, table: Rows, arguments: Arguments) -> Emulator:
    """The given one is left as it is. Without any rows, its draws follow its runs anew."""
    if not len(table):
        draws = emulator.predictor.draws.conditioned_on(emulator.predictor.state)[0]
        return Emulator(emulator.attributes, Predictor(emulator.predictor.maps, draws), [])
    inputs, y, noise = table.X, table.y, table.noise_variance
    predictor, old = emulator.predictor, emulator.predictor.state
    if cause := unseen_change(predictor.maps[0], old.anchor, inputs, arguments.names):
        raise NotLearnedError(
            f"{cause}, but not in the new rows. The emulator ignores that change, so it cannot "
            "take them. Call fit with all the rows."
        )
    X, standard = Points.through(predictor.maps, inputs).X, _standard_outputs(old, y)
    runs = append_rows(old, X, standard, _standard_noise(old, noise), arguments.is_nugget_given)
    runs = _with_origins(runs, old, table)
    n_sites = len(Sites(runs.runs.without_slopes.X))
    runs = replace(
        runs,
        limits=_limits(old, runs.y),
        noise_shape=_noise_shape(old, runs.X[len(old.X) :]),
        neighbour_counts=_neighbour_counts(old, len(Sites(runs.X)), arguments.n_neighbors),
        n_fitted=old.n_fitted or len(old.X),
    )
    draws, values, squares = predictor.draws.conditioned_on(runs)
    if len(values) > 1:
        before = old.log_likelihoods
        before = predictor.draws.log_likelihoods() if before is None else before
        weights = _reweighted(old, values - before)
        draws.state = replace(draws.state, log_likelihoods=before, updated_weights=weights)
    remarks = _on_surprise(old, squares, X)
    # A kernel that cannot follow the new rows leaves the discrepancy where it was.
    if not (remarks or table.is_slope.all()):
        sds = old.level_gap_sds.reshape(-1, y.shape[1])
        gaps, sizes = split_gaps(old.level_gaps, sds, table.without_slopes.X)
        draws.state = replace(draws.state, level_gaps=gaps, level_gap_sds=sizes)
    attributes = _attributes(emulator.attributes, draws.state, n_sites)
    return Emulator(attributes, Predictor(predictor.maps, draws), remarks)


def _with_origins(runs: State, old: State, table: Rows) -> State:
    """Say where in the table the new rows are, and whose slopes."""
    sources = np.append(old.table_rows, table.numbers)
    is_plain = np.array_equal(sources, np.arange(len(sources)))
    runs = replace(runs, sources=None if is_plain else sources)
    if old.owners is None and not table.is_slope.any():
        return runs
    owners = np.arange(len(runs.X))
    if table.owners is not None:
        run_of = np.zeros(sources.max() + 1, int)
        run_of[sources] = runs.rows
        slopes = table.is_slope & ~np.isin(run_of[table.numbers], run_of[table.owners])
        owners[run_of[table.numbers[slopes]]] = run_of[table.owners[slopes]]
    owners[: len(old.X)] = np.arange(len(old.X)) if old.owners is None else old.owners
    return replace(runs, owners=owners[owners])


def _attributes(before: dict[str, Any], runs: State, n_sites: int) -> dict[str, Any]:
    diagnostics = Bunch(**before["diagnostics_"] | on_prediction(runs) | {"n_sites": n_sites})
    return before | {"n_neighbors_": runs.n_neighbours, "diagnostics_": diagnostics}


def _reweighted(old: State, log_ratios: Floats) -> Floats | None:
    """The draws' weights by Bayes's rule, given how likely each made all the added runs.

    None if those runs hardly tell the draws apart. Otherwise the means and the variances must come
    from the same draws, which are no more than the variances had.
    """
    prior = old.mean_weights + old.variance_weights
    prior = prior + (0 if old.latent_weights is None else old.latent_weights)
    weights = softmax(np.log(prior) + log_ratios)
    if 1 / np.sum(weights**2 * prior.sum() / prior) > _HARDLY_MOVED:
        return None
    weights[np.argsort(-weights)[np.count_nonzero(old.variance_weights) :]] = 0
    weights[weights < _NEGLIGIBLE * weights.max()] = 0
    return weights / weights.sum()


def _standard_outputs(old: State, y: Floats) -> Floats:
    standard = (y - old.y_mean) / old.y_scale
    was_constant = ~(old.y.any(axis=0) | old.runs.scatter.any(axis=0))
    if (np.abs(standard[:, was_constant]) > SAME_OUTPUT).any():
        raise NotLearnedError(
            "An output was constant in training, but has other values in the new rows. Nothing "
            "was learned of how it varies. Call fit with all the rows."
        )
    return standard * ~was_constant


def _standard_noise(old: State, noise: Floats | None) -> Floats | None:
    if noise is None:
        if old.noise is None:
            return None
        raise ValueError(
            "The emulator was fitted with noise_variance, so the new rows need theirs. Pass "
            "noise_variance, which may be 0."
        )
    if old.noise is None:
        raise ValueError(
            "The emulator was fitted without noise_variance, so its model has no known noise. "
            "Leave it out, or call fit with all the rows and their variances."
        )
    standard = noise / old.y_scale**2
    if not np.allclose(standard, standard[:, :1], rtol=_SAME_NOISE, atol=0):
        raise NotLearnedError(
            "Some outputs share a fit because their noise_variance was the same but for a factor, "
            "and the new rows break that. Keep the same factors, or call fit with all the rows."
        )
    return standard[:, 0]


def _limits(old: State, y: Floats) -> Floats:
    """As many spans beyond the runs as before."""
    spans = np.ptp(old.y, axis=0)
    margin = old.bounds.margin * np.ptp(y, axis=0) / np.where(spans > 0, spans, 1)
    return np.array([y.min(axis=0) - margin, y.max(axis=0) + margin])


def _noise_shape(old: State, added: Floats) -> Floats | None:
    """The offset that was set on held-out sites moves both variances, and is no part of it."""
    if old.noise_shape is None or (surface := old.variance_model.surface) is None or not len(added):
        return old.noise_shape
    logs = np.log(surface.at(added)[NOISE]).mean(axis=1)
    return np.append(old.noise_shape, np.exp(logs - surface.offsets[FUNCTION]))


def _neighbour_counts(old: State, n_sites: int, requested: int | None) -> Ints | None:
    """A few sites allowed only a few neighbours."""
    if old.neighbour_counts is None:
        return None
    return np.maximum(old.neighbour_counts, usual_counts(n_sites, requested))


def _on_surprise(old: State, squares: Floats, X: Floats) -> list[Warning]:
    """The residual sums of squares rise by the new rows' squared standardised errors."""
    scale, dof = old.process_variance, degrees_of_freedom(old.runs.n_rows, old.scale_index)
    # Under known noise the sums were not kept, and only their distribution is known.
    before = scale * (dof if old.noise is None else dof + 4 * np.sqrt(2 * dof))
    typical = np.sqrt(np.maximum(squares - before, 0) / (len(X) * scale + _ROUNDING))
    factors = old.variance_model.at(X)  # the sums know nothing of where the variances are larger
    widening = factors.c * np.sqrt(max(1, np.maximum(factors.function, factors.noise).mean()))
    if (worst := typical.min(axis=0).max() / widening) < _ASTONISHING:
        return []
    message = (
        f"The new rows lie far from what any draw expected ({worst:,.0f} kriging stds). They were "
        "added, but its ranges and noise no longer suit the runs, and its error bars may be "
        "wrong. Check the rows, and call fit with all of them."
    )
    return [UserWarning(message)]
