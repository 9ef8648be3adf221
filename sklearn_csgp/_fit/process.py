"""Fit one Gaussian process, for one output group at one fidelity: select, sample and freeze."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._covariance.maps import through
from .._data.observations import Observations
from .._emulator.bounds import PredictionBounds, reached
from .._emulator.discrepancy import LevelGaps
from .._emulator.frozen import Draws, Process
from .._emulator.predictor import Predictor
from .._inference.target import Draw
from .._model.blockwise import condition
from .._model.kriging import point_moments
from .._model.likelihood import Fit, Model, Parameters
from .._numerics.statistics import TINY
from .._runtime.cluster import using_cluster
from .._runtime.progress import progress_bar
from .._runtime.threads import chunks
from .._typing import Floats
from ..features import InducingFeatures
from .active_fit import for_all_inputs, select
from .advice import advise
from .recipes import Recipe
from .report import describe_fit, part_values
from .runs import Runs
from .schedule import Inference, Posterior
from .selection.grids import Grid
from .selection.plan import Plan
from .sizes import require_room_for_draws
from .trend import ROWS_FOR_TREND, established_trend
from .variances.fitting import Variances
from .variances.grid_gaps import measure_gaps

_POINTS_AT_ONCE = 96  # an exact solver holds a dense column for each
# How many spans of y a predictive mean may lie beyond the training values, or their trend: under a
# shrinkage prior on the mean's coefficients, and under a flat one.
_SHRINKAGE_MARGIN, _FLAT_MARGIN = 1.0, 5.0


def fit_process(table: Observations, recipe: Recipe, rng: np.random.Generator) -> Process:
    """Fit all the table's outputs together. The caller renumbers the outputs and the fidelity."""
    settings = recipe.settings
    require_room_for_draws(settings, table.y.shape[1], 1)
    found = select(table, recipe, rng)
    process = infer_process(found.runs, found.grid_values, found.plan, found.recipe, rng)
    return for_all_inputs(process, found, settings.embedding.first)


def infer_process(
    runs: Runs, grid_values: dict[int, Grid], plan: Plan, recipe: Recipe, rng: np.random.Generator
) -> Process:
    """Fit the variance model of a selected plan, sample its posterior, and freeze the result.

    A latent process of classes or counts gets no variance model: its likelihood stands for one.
    """
    settings = recipe.settings
    require_room_for_draws(settings, plan.model.y.shape[1], len(plan.mean.scale_index))
    has_neighbours = plan.model.solver.neighbourhood is not None
    with progress_bar(settings.verbose * has_neighbours, "neighbours", len(plan.model.y)) as bar:
        plan.model.solver.prepare(bar)

    with using_cluster(settings.n_jobs):
        inference = Inference(plan, settings, rng)
        if plan.tallies is None:
            plan, variances = recipe.fit_variances(plan, runs.n_sites, inference.find_mode)
        else:
            inference.find_mode(plan)
            variances = Variances()
        posterior = inference.sample(plan)

    with progress_bar(settings.verbose, "checks", 1) as bar:
        process, main = _frozen(runs, plan, posterior, variances, recipe)
        if grid_values:
            moments = partial(_moments, Predictor(process), condition(plan.model, main.parameters))
            gaps = measure_gaps(grid_values, runs.observations.without_slopes.X, moments)
            process = replace(process, gaps=gaps)
            posterior.diagnostics.n_factorizations += 1
        bar(1)
    posterior.diagnostics.update(n_sites=runs.n_sites, std_factor=process.std_factor)
    report = describe_fit(plan, posterior, variances, float(runs.y_scale[0]), settings)
    advise(report, settings, plan.bound)
    return replace(process, report=report)


def _frozen(
    runs: Runs, plan: Plan, posterior: Posterior, variances: Variances, recipe: Recipe
) -> tuple[Process, Draw]:
    """Make a `Process` of the draws that prediction needs. Also return the draw of most weight."""
    model, mean, draws = plan.model, plan.mean, posterior.draws
    near = model.solver.neighbourhood
    mixture, latent = recipe.thin(posterior)
    used = np.flatnonzero(mixture.means + mixture.variances + (0 if latent is None else latent))
    kept, main = [draws[k] for k in used], draws[np.argmax(mixture.variances)]
    refits = [_at_refit(model, main, one) for one in variances.refits]
    kept, nothing = kept + refits, np.zeros(len(refits))
    if near is None:
        posterior.diagnostics.n_factorizations += sum(draw.weights is None for draw in kept)
        posterior.diagnostics.n_factorizations += len(refits)
    roots = [draw.coef_root for draw in kept if draw.coef_root is not None]
    # An update compares log likelihoods, so those of a sample or of pseudo-observations won't do.
    is_whole = len(model.y[model.solver.counted]) == len(model.y) and plan.tallies is None
    stacked = Draws(
        ranges=np.array([draw.parameters.ranges for draw in kept]),
        parts=part_values(kept),
        nugget=np.array([draw.parameters.nugget for draw in kept]),
        variance=np.array([draw.scale for draw in kept]),
        coef=np.array([draw.coef for draw in kept]),
        residual_weights=np.array([_weights(model, draw) for draw in kept]),
        mean_weights=np.append(mixture.means[used], nothing),
        variance_weights=np.append(mixture.variances[used], nothing),
        latent_weights=None if latent is None else np.append(latent[used], nothing),
        log_likelihoods=np.array([draw.log_likelihood for draw in kept]) if is_whole else None,
        coef_roots=np.array(roots) if len(roots) == len(kept) else None,
        n_refits=len(refits),
    )
    covariance = replace(
        near.metric if near else posterior.mode.parameters.covariance, embedding=None
    )
    # The fitted mean may show a trend only if a higher degree would explain little more. A plane
    # beside a kernel that does the bending does not.
    values, first = model.runs.without_slopes, model.runs.values[:ROWS_FOR_TREND]
    regression = model.terms[first] @ main.coef if mean.is_ample else values.y
    margin = _SHRINKAGE_MARGIN if mean.basis.projection is None else _FLAT_MARGIN
    trend = established_trend(values.X, values.y, regression)
    process = Process(
        outputs=np.arange(len(runs.y_mean)),
        level=0,
        maps=plan.maps,
        y_mean=runs.y_mean,
        y_scale=runs.y_scale,
        runs=model.runs,
        rows=runs.rows,
        covariance=covariance,
        basis=mean.basis,
        scale_index=mean.scale_index,
        coef_variances=main.parameters.scales,
        draws=stacked,
        solver=model.solver.name,
        neighbourhood=near and replace(near, metric=covariance),
        bounds=PredictionBounds.around(reached(model.runs), margin, trend),
        anchor=runs.observations.X[0].copy(),
        gaps=LevelGaps.none(len(runs.y_mean)),
        std_factor=variances.std_factor(posterior.spread),
        surface=variances.surface,
        rise=_in_units_of(stacked, variances.rise, posterior.mode),
        n_fitted=len(model.runs),
        modal_maps=plan.modal_maps,
        report={},
        doubts_its_warp=recipe.doubts_warps,
        has_inducing_points=isinstance(mean.basis.extra, InducingFeatures)
        and not recipe.settings.has_given_basis,
    )
    return process, main


def _in_units_of(draws: Draws, rise: Floats | None, mode: Draw) -> Floats | None:
    """Convert the variance model's `rise` from the mode's process variance to the draws'.

    Its knots are logs of shares of that variance, which changes many times over along the
    likelihood's ridge while the predictions stay.
    """
    if rise is None:
        return None
    ratios = np.log((mode.scale + TINY) / (draws.variance + TINY)).mean(axis=1)
    return rise + np.array([[draws.variance_weights @ ratios], [0.0]])


def _at_refit(model: Model, main: Draw, refit: Parameters) -> Draw:
    """Make a draw of the covariance that a fold refitted, conditioned on all the runs.

    It has the main draw's noise, so the two agree at any run that has none.
    """
    fit = condition(model, replace(main.parameters, covariance=refit.covariance))
    found: dict[str, Any] = {"coef": fit.coef, "weights": fit.weights, "scale": fit.scale}
    return replace(main, parameters=fit.parameters, log_likelihood=fit.log_likelihood, **found)


def _weights(model: Model, draw: Draw) -> Floats:
    """The draw's `Draws.residual_weights`, which are computed again if it did not keep them."""
    if model.solver.neighbourhood:
        return model.y - model.terms @ draw.coef
    return condition(model, draw.parameters).weights if draw.weights is None else draw.weights


def _moments(predictor: Predictor, fit: Fit, inputs: Floats) -> tuple[Floats, Floats]:
    """The function's means and variances under one draw, in the process's units."""
    X, covariance = through(predictor.process.maps, inputs), fit.parameters.covariance
    terms, index = predictor.process.basis(X), fit.model.solver.index(covariance.ranges, quick=True)
    parts = [
        point_moments(fit, index(X[rows], covariance, fit.diagonal), terms[rows])
        for rows in chunks(len(X), _POINTS_AT_ONCE)
    ]
    means, variances = map(np.vstack, zip(*parts, strict=True))
    factors = predictor.variance_model.at(X)
    return means, variances * factors.of_function(variances[:, 0] / fit.scale[0])
