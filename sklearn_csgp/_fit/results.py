"""Turn a posterior into the state for prediction, and the estimator's fitted attributes."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._model.kriging import point_moments
from .._model.likelihood import Fit, Model
from .._model.priors import RangePrior
from .._model.split import condition
from .._model.target import Draw
from .._model.terms import regression_terms
from .._predict.bounds import ROWS_FOR_TREND, established_trend
from .._predict.points import Points
from .._predict.state import State
from .._predict.thinning import MixtureWeights, thin, thin_together
from .._predict.variance_model import VarianceModel
from .._selection.levels import Levels
from .._selection.plan import Plan
from .._utils.threads import chunks
from .._utils.typing import Floats
from .._variances.between_levels import measure_gaps
from .._variances.fitting import Variances
from .length import monitored
from .runs import Runs
from .schedule import Posterior
from .settings import Settings

_FACTOR_CACHE_BYTES = 2e9
_POINTS_AT_ONCE = 96  # an exact solver holds a dense column for each
# How many spans of y a predictive mean may lie beyond the training values, or their trend.
_SHRINKAGE_MARGIN, _FLAT_MARGIN = 1.0, 5.0


def build_state(
    runs: Runs, plan: Plan, posterior: Posterior, variances: Variances, settings: Settings
) -> tuple[State, Draw]:
    """Keep the draws that prediction needs. Also return the one that counts most."""
    draws, near = posterior.draws, plan.model.solver.neighbourhood
    observations = plan.model.runs
    reference = near.metric if near else posterior.mode.parameters.covariance
    y, surface = observations.y, variances.surface
    mixture, latent = _thin(posterior, is_strict=settings.preset.is_sparse)
    used = np.flatnonzero(mixture.means + mixture.variances + (0 if latent is None else latent))
    kept, main = [draws[k] for k in used], draws[np.argmax(mixture.variances)]
    if near is None:
        posterior.diagnostics.n_factorizations += sum(draw.weights is None for draw in kept)
    margin = _SHRINKAGE_MARGIN if plan.mean.projection is None else _FLAT_MARGIN
    margin = margin * np.ptp(y, axis=0)
    # A plane kept beside a kernel that does the bending establishes no trend by itself.
    regression = plan.model.terms[:ROWS_FOR_TREND] @ main.coef if plan.mean.is_ample else y
    roots = [draw.coef_root for draw in kept if draw.coef_root is not None]
    state = State(
        X=plan.model.solver.X,
        y=y,
        noise=observations.known_noise,
        rows=runs.rows,
        y_mean=runs.y_mean,
        y_scale=runs.y_scale,
        limits=np.array([y.min(axis=0) - margin, y.max(axis=0) + margin]),
        scale_index=plan.mean.scale_index,
        projection=plan.mean.projection,
        log_volume=plan.mean.log_volume,
        scales=kept[0].parameters.scales,
        ranges=np.array([draw.parameters.ranges for draw in kept]),
        nugget=np.array([draw.parameters.nugget for draw in kept]),
        process_variance=np.array([draw.scale for draw in kept]),
        coef=np.array([draw.coef for draw in kept]),
        residual_weights=np.array([_weights(plan.model, draw) for draw in kept]),
        coef_roots=np.array(roots) if len(roots) == len(kept) else None,
        mean_weights=mixture.means[used],
        variance_weights=mixture.variances[used],
        neighbour_metric=None if near is None else near.metric.ranges,
        neighbour_counts=None if near is None else np.array([near.in_fit, near.in_prediction]),
        latent_weights=None if latent is None else latent[used],
        trend=established_trend(plan.model.solver.X, y, regression),
        anchor=runs.observations.X[0].copy(),
        counts=None if runs.deviations is None else observations.counts,
        scatter=None if runs.deviations is None else observations.scatter,
        deviations=runs.deviations,
        noise_shape=observations.noise_shape,
        parts=[part.to_dict() for part in reference.parts],
        part_values={
            name: np.array([_values(draw)[name] for draw in kept]) for name in reference.names[1:]
        },
        std_factor=variances.model.c,
        variance_surface=None if surface is None else asdict(surface),
        new_groups=variances.model.new_groups,
        log_likelihoods=np.array([draw.log_likelihood for draw in kept]),
        is_log=settings.target_transform == "log",
        owners=observations.owners,
    )
    return state, main


def with_level_gaps(
    state: State, plan: Plan, main: Draw, levels: dict[int, Levels], inputs: Floats
) -> State:
    """Add the discrepancy between the levels of inputs that took few, for one factorisation."""
    moments = partial(_moments, plan, state.variance_model, condition(plan.model, main.parameters))
    gaps, sizes = measure_gaps(levels, inputs, moments)
    return replace(state, level_gaps=gaps, level_gap_sds=sizes)


def _values(draw: Draw) -> dict[str, Floats]:
    """Those of each part of its covariance."""
    return {part.name: part.values for part in draw.parameters.covariance.parts}


def _weights(model: Model, draw: Draw) -> Floats:
    if model.solver.neighbourhood:
        return model.y - model.terms @ draw.coef
    return condition(model, draw.parameters).weights if draw.weights is None else draw.weights


def _thin(posterior: Posterior, is_strict: bool) -> tuple[MixtureWeights, Floats | None]:
    """The mixture for a new observation, and the function's own if it needs others.

    Under noise, the function's std differs far more between draws than an observation's.
    Only the paper's exact model makes those who never ask for the function pay for that.
    """
    most_factors = max(1, int(_FACTOR_CACHE_BYTES / posterior.factor_bytes))
    noisy, latent = (monitored(posterior.draws, noisy) for noisy in (True, False))
    if is_strict:
        means, variances = (np.hstack(both) for both in zip(noisy, latent, strict=True))
        return thin(means, variances, most_factors), None
    mixture, own = (thin_together(*moments, most_factors) for moments in (noisy, latent))
    return mixture, None if np.array_equal(mixture.means, own.means) else own.means


def _moments(plan: Plan, model: VarianceModel, fit: Fit, inputs: Floats) -> tuple[Floats, Floats]:
    """The function's means and variances, as prediction would give them."""
    X, covariance = Points.through(plan.fixed_maps, inputs).X, fit.parameters.covariance
    terms = regression_terms(plan.mean.features, plan.mean.projection, X)
    index = plan.model.solver.index(covariance.ranges, quick=True)
    parts = [
        point_moments(fit, index(X[rows], covariance, fit.diagonal), terms[rows])
        for rows in chunks(len(X), _POINTS_AT_ONCE)
    ]
    means, variances = map(np.vstack, zip(*parts, strict=True))
    return means, variances * model.at(X).of_function(variances[:, 0] / fit.scale[0])


def on_prediction(state: State) -> dict[str, Any]:
    """The diagnostics that say what a prediction uses."""
    counts, mixture = state.neighbour_counts, state.mixture(noisy=True)
    return {
        "n_prediction_neighbors": None if counts is None else int(counts[1]),
        "n_mean_draws": len(mixture.of_means),
        "n_variance_draws": len(mixture.of_variances),
    }


def _for_each_input(
    samples: dict[str, Floats],
    diagnostics: Bunch,
    plan: Plan,
    prior: RangePrior | None,
    settings: Settings,
) -> Floats:
    """Give what is tied one entry for each of the user's inputs. Return the ranges' weights."""
    assert settings.ties is not None
    first = settings.encoding.first_columns
    labels = settings.ties.labels[first]
    for name in filter(plan.start.covariance.ties_of, samples):
        samples[name] = samples[name][..., first]
    if prior is None:
        return np.ones(len(first))
    for name in ("ess", "r_hat"):
        diagnostics[name] = np.append(
            diagnostics[name][labels], diagnostics[name][labels.max() + 1 :]
        )
    return prior.weights[labels] / (1 if prior.cube else np.bincount(labels)[labels])


def attributes(
    plan: Plan, posterior: Posterior, state: State, settings: Settings
) -> dict[str, Any]:
    """The public fitted attributes."""
    names = ("ranges", "nugget") + (() if state.noise is None else ("variance",))
    samples = {
        name: np.array([[getattr(d.parameters, name) for d in c] for c in posterior.chains])
        for name in names
    }
    if state.noise is not None:
        samples["variance"] *= state.y_scale[0] ** 2
    for name in state.part_values:
        samples[name] = np.array([[_values(draw)[name] for draw in c] for c in posterior.chains])
    prior, mean, diagnostics = posterior.range_prior, plan.mean, posterior.diagnostics
    weights = prior.weights if prior else np.ones(len(settings.encoding.first_columns))
    if settings.ties is not None:
        weights = _for_each_input(samples, diagnostics, plan, prior, settings)
    ranges = samples["ranges"].mean(axis=(0, 1))
    prior = prior and replace(prior, weights=weights)
    diagnostics.update(
        cutoff_usage=float(prior.usage(samples["ranges"]).mean()) if prior else np.nan,
        std_factor=state.std_factor,
        noise_weighted=state.noise_shape is not None,
        **on_prediction(state),
    )
    return {
        "pipeline_": plan.pipeline,
        "kernel_": plan.start.covariance.base_kernel,
        "C_": prior.cutoff if prior else float(settings.C or ranges.sum()),
        "range_weights_": weights,
        "density_": plan.bound.density if prior and settings.C is None else diagnostics.density,
        "degree_": mean.legendre.degree,
        "max_interaction_": mean.legendre.max_interaction,
        "basis_": "legendre" if mean.extra is None else mean.extra,
        "coef_prior_": "shrinkage" if mean.projection is None else "flat",
        "coef_variances_": state.scales,
        "whiten_": plan.pipeline["scale"].whiten,
        "solver_": plan.model.solver.name,
        "n_neighbors_": state.n_neighbours,
        "warp_": "warp" in plan.pipeline.named_steps,
        "heteroscedastic_": state.variance_surface is not None,
        "target_transform_": settings.target_transform,
        "ranges_": ranges,
        "nugget_": float(samples["nugget"].mean() if settings.nugget is None else settings.nugget),
        "n_draws_": samples["nugget"].shape[1],
        "n_warmup_": posterior.n_warmup,
        "posterior_": samples,
        "selection_": plan.report,
        "diagnostics_": diagnostics,
    }
