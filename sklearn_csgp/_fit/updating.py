"""Add runs to a fitted process, without selecting or sampling again.

The draws keep their parameters. They are conditioned on all the runs, and may be reweighted.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from .._covariance.maps import through
from .._data.fields import blocks_of, is_field
from .._data.observations import Observations
from .._data.replicates import SAME_OUTPUT, pool_replicates
from .._data.sites import SAME_SITE, Sites, first_alike
from .._emulator.bounds import PredictionBounds, reached
from .._emulator.domain import unseen_change, warn_of_screened
from .._emulator.frozen import Draws, Process, RowIndex
from .._emulator.krigings import Krigings
from .._emulator.predictor import Predictor
from .._emulator.variance_surface import FUNCTION
from .._linalg.vecchia.counts import usual_counts
from .._model.blockwise import condition
from .._model.kriging import Kriging
from .._model.likelihood import degrees_of_freedom
from .._runtime.remarks import remark
from .._typing import Floats
from .variances.grid_gaps import split_gaps
from .wild_in_fields import MUCH_OF_A_FIELD

_LARGEST_Z_SCORE = 10.0  # new rows draw a warning if their typical error is so many stds
_ROUNDING = 1e-14  # a misfit this small, in variances of y, is never too large
_HARDLY_MOVED = 0.8  # draws are not reweighted if that would keep more of their effective number
_NEGLIGIBLE = 0.01  # a draw is dropped if its weight is below this share of the largest
_SAME_NOISE = 1e-6  # the relative difference within which outputs share their known noise
_SDS_OF_SQUARES = 4  # under known noise, S may have lain so many sds above its expectation


@dataclass(frozen=True)
class UpdateOptions:
    """What an update needs to know of the estimator. `n_neighbors` is None for "auto"."""

    names: list[str]  # of the coordinates, for messages
    is_nugget_given: bool
    n_neighbors: int | None
    n_earlier: int = 0  # rows of the table, before those that are added
    judges_rows: bool = True  # whether new rows may reweigh the draws, or be warned of as far off
    in_a_field: bool = False  # whether the whole table is a field, however few a process's outputs
    holds_constants: bool = True  # whether an output that was constant must stay so


class NotLearnedError(ValueError):
    """The new rows vary in a way that the fit knows nothing of."""


def update_process(old: Process, table: Observations, options: UpdateOptions) -> Predictor:
    """Add the table's rows to a process. With no rows, condition it on its own runs again."""
    if not len(table):
        return conditioned(old)[0]
    require_nothing_unseen(old, table.X, options.names)
    warn_of_screened(old, table.X, options.names)
    X, before = through(old.maps, table.X), Predictor(old)
    y, noise = _standard_outputs(old, table, options), _standard_noise(old, table.noise_variance)
    runs, rows = _appended(old, replace(table, X=X, y=y, noise_variance=noise), options)
    if old.runs.noise_shape is not None and old.surface is not None:
        # The offset set on held-out sites moves both variances, so the noise's shape leaves it out.
        logs = np.log(before.variance_model.at(runs.X[len(old.runs) - 1 :]).noise).mean(axis=1)[1:]
        shape = np.exp(logs - old.surface.offsets[FUNCTION])
        runs = replace(runs, noise_shape=np.append(old.runs.noise_shape, shape))
    if (near := old.neighbourhood) is not None:  # a few sites allowed only a few neighbours
        in_fit, in_prediction = usual_counts(len(Sites.of(runs.X)), options.n_neighbors)
        near = replace(
            near,
            in_fit=max(near.in_fit, in_fit),
            in_prediction=max(near.in_prediction, in_prediction),
        )
    spans = np.ptp(reached(old.runs), axis=0)
    bounds = PredictionBounds.around(
        reached(runs), old.bounds.margin / np.where(spans > 0, spans, 1), old.bounds.trend
    )
    diagnostics = old.report["diagnostics_"] | {"n_sites": len(Sites.of(runs.without_slopes.X))}
    new = replace(old, runs=runs, rows=rows, neighbourhood=near, bounds=bounds)
    if old.offsets is not None:
        new = replace(new, offsets=np.pad(old.offsets, ((0, len(runs) - len(old.runs)), (0, 0))))
    after, values, squares = conditioned(new)

    draws, gaps, ratio = after.process.draws, old.gaps, before.krigings.variance_ratio
    draws, squares = replace(draws, variance=ratio * draws.variance), ratio * squares
    if len(draws) > 1 and options.judges_rows:
        if (of_fit := draws.log_likelihoods) is None:
            of_fit = _in_blocks(before.krigings)[1]
        draws = replace(
            draws, log_likelihoods=of_fit, updated_weights=reweighted(draws, values - of_fit)
        )
    # A kernel that cannot follow the new rows leaves the discrepancy where it was.
    misfits = options.judges_rows and _warn_of_misfit(before, squares, X, options.in_a_field)
    if not misfits and len(table.values):
        gaps = split_gaps(gaps, table.without_slopes.X)
    report = old.report | {"diagnostics_": diagnostics}
    return Predictor(replace(new, draws=draws, gaps=gaps, report=report), after.krigings.kept)


def require_nothing_unseen(old: Process, inputs: Floats, names: list[str]) -> None:
    if cause := unseen_change(old, inputs, names):
        raise NotLearnedError(
            f"{cause}, but not in the new rows. The emulator ignores that change, so it cannot "
            "take them. Call fit with all the rows."
        )


def _appended(
    old: Process, table: Observations, options: UpdateOptions
) -> tuple[Observations, RowIndex]:
    """Pool new rows, in the process's units, with its runs. The old runs keep their places."""
    # Vecchia's order must be random, and the order given must not matter.
    order = np.lexsort([*table.y.T, *table.X.T])[np.random.default_rng(0).permutation(len(table))]
    bare: dict[str, Any] = dict.fromkeys(("owners", "is_slope", "noise_shape", "fidelity"))
    n, added = len(old.runs), replace(table, **bare, row_numbers=table.numbers - options.n_earlier)
    both = replace(old.runs, **bare).followed_by(added[order])
    # The maps may round the same input in two ways.
    cells = np.round(both.X / SAME_SITE)
    both = both.at(np.vstack([old.runs.X, both.X[first_alike(cells)[n:]]]))
    nugget = float(old.draws.nugget.max())
    is_learned = nugget > 0 and not options.is_nugget_given
    runs, labels = pool_replicates(both, cells, None if is_learned else nugget, n_pooled=n)
    of_new = labels[n + np.argsort(order)]
    rows = RowIndex(np.append(old.rows.numbers, table.numbers), np.append(old.rows.runs, of_new))
    if len(runs.replicated):
        rows = replace(
            rows, deviations=np.vstack([old.rows.values(old.runs), table.y]) - runs.y[rows.runs]
        )
    runs = replace(runs, row_numbers=None)
    if old.runs.owners is None and table.is_value.all():
        return runs, rows
    owners = np.arange(len(runs))
    if table.owners is not None:
        of_owners = of_new[np.searchsorted(table.numbers, table.owners)]
        is_slope = ~table.is_value & ~np.isin(of_new, of_owners)
        owners[of_new[is_slope]] = of_owners[is_slope]
    owners[:n] = np.arange(n) if old.runs.owners is None else old.runs.owners
    return replace(runs, owners=owners[owners], is_slope=owners != np.arange(len(runs))), rows


def conditioned(stale: Process) -> tuple[Predictor, Floats, Floats]:
    """Condition each draw on the process's runs, after those have changed.

    Return the predictor, and each draw's log likelihood and residual sums of squares S.
    """
    if is_field(t := stale.runs.y.shape[1]) and t > len(stale.runs):
        return _conditioned_field(stale)
    krigings, found, kept = Krigings(stale), [], {}
    model, for_stds = krigings.model(), stale.draws.mixture(noisy=True).variances
    for k, parameters in enumerate(krigings.parameters):
        fit = condition(model, parameters)
        found.append((fit.coef, fit.weights, fit.scale, fit.log_likelihood, fit.squares))
        if for_stds[k]:
            kept[k] = Kriging.of(fit)
        del fit  # before the next factor is made
    coef, weights, variance, values, squares = map(np.array, zip(*found, strict=True))
    draws = replace(stale.draws, coef=coef, residual_weights=weights, variance=variance)
    draws = replace(draws, coef_roots=None, eigenvectors=None)
    return Predictor(replace(stale, draws=draws), kept), values, squares


def _conditioned_field(stale: Process) -> tuple[Predictor, Floats, Floats]:
    """As `conditioned`, but only the eigenvectors get coefficients and weights: see `Draws`."""
    variance, values, squares = _in_blocks(Krigings(stale))
    eigenvectors = np.linalg.eigh(stale.runs.y @ stale.runs.y.T)[1]
    draws = replace(stale.draws, variance=variance, coef_roots=None, eigenvectors=eigenvectors)
    own = conditioned(replace(stale, draws=draws).of_eigenvectors())[0].process.draws
    draws = replace(draws, coef=own.coef, residual_weights=own.residual_weights)
    return Predictor(replace(stale, draws=draws)), values, squares


def _in_blocks(krigings: Krigings) -> tuple[Floats, Floats, Floats]:
    """Each draw's process variances, log likelihood and sums of squares."""
    whole, each = krigings.model(), krigings.parameters
    variance, squares = np.empty((2, len(each), t := whole.y.shape[1]))
    values = np.zeros(len(each))
    for block in blocks_of(t):
        model = replace(whole, runs=whole.runs.of_outputs(block)) if is_field(t) else whole
        for k, parameters in enumerate(each):
            fit = condition(model, parameters)
            variance[k, block], squares[k, block] = fit.scale, fit.squares
            values[k] += fit.log_likelihood
            del fit  # before the next factor is made
    return variance.copy(), values, squares


def reweighted(old: Draws, log_ratios: Floats) -> Floats | None:
    """The draws' weights by Bayes's rule, given each one's log likelihood of all the added runs.

    Return None if those runs hardly tell the draws apart. Otherwise the means and the variances
    share these weights, so no more draws are kept than the variances had.
    """
    prior = old.mean_weights + old.variance_weights
    prior = prior + (0 if old.latent_weights is None else old.latent_weights)
    prior = prior[: len(old) - old.n_refits]
    weights = softmax(np.log(prior) + log_ratios[: len(prior)])
    if 1 / np.sum(weights**2 * prior.sum() / prior) > _HARDLY_MOVED:
        return None
    weights[np.argsort(-weights)[np.count_nonzero(old.variance_weights) :]] = 0
    weights[weights < _NEGLIGIBLE * weights.max()] = 0
    return np.pad(weights / weights.sum(), (0, old.n_refits))


def _standard_outputs(old: Process, table: Observations, options: UpdateOptions) -> Floats:
    standard = (table.y - old.y_mean * table.is_value[:, None]) / old.y_scale
    was_constant = (
        ~(old.runs.y.any(axis=0) | old.runs.scatter.any(axis=0)) & options.holds_constants
    )
    if (np.abs(standard[:, was_constant]) > SAME_OUTPUT).any():
        raise NotLearnedError(
            "An output was constant in training, but has other values in the new rows. Nothing "
            "was learned of how it varies. Call fit with all the rows."
        )
    return standard * ~was_constant


def _standard_noise(old: Process, noise: Floats | None) -> Floats | None:
    if noise is None:
        return None
    standard = noise / old.y_scale**2
    if not np.allclose(standard, standard[:, :1], rtol=_SAME_NOISE, atol=0):
        raise NotLearnedError(
            "Some outputs share a fit because their noise_variance was the same but for a factor, "
            "and the new rows break that. Keep the same factors, or call fit with all the rows."
        )
    return standard[:, :1]


def _warn_of_misfit(before: Predictor, squares: Floats, X: Floats, in_a_field: bool) -> bool:
    """Warn if the new rows are far from what every draw predicted, and return whether they are.

    The residual sums of squares rise by the new rows' squared standardised errors. Some outputs of
    a field are always far off, so there a large share of them must be.
    """
    old = before.process
    scale, dof = old.draws.variance, degrees_of_freedom(old.runs.n_rows, old.scale_index)
    # Under known noise the sums were not kept, and only their distribution is known.
    margin = 0 if old.runs.noise_variance is None else _SDS_OF_SQUARES * np.sqrt(2 * dof)
    expected = scale * (dof + margin)
    typical = np.sqrt(np.maximum(squares - expected, 0) / (len(X) * scale + _ROUNDING))
    factors = before.variance_model.at(X)  # the sums know nothing of where the variances are larger
    widening = factors.c * np.sqrt(max(1, np.maximum(factors.function, factors.noise).mean()))
    worst = np.quantile(typical.min(axis=0), 1 - MUCH_OF_A_FIELD * in_a_field)
    return warn_of_far_rows(float(worst / widening))


def warn_of_far_rows(worst: float) -> bool:
    """Warn, and return True, if the worst output's typical standardised error is absurd."""
    if worst < _LARGEST_Z_SCORE:
        return False
    remark(
        f"The new rows lie far from what any draw expected ({worst:,.0f} kriging stds). They were "
        "added, but its ranges and noise no longer suit the runs, and its error bars may be "
        "wrong. Check the rows, and call fit with all of them."
    )
    return True
