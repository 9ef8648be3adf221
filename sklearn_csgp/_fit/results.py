"""Turn a posterior into the estimator's fitted attributes, and into advice."""

from typing import Any

import numpy as np

from .._predict.state import State
from .._predict.thinning import thin, thin_together
from .._selection.plan import Plan
from .runs import Runs
from .schedule import ACCEPTABLE_ERROR, Posterior, monitored
from .settings import SAMPLERS, Settings

_FACTOR_CACHE_BYTES = 2e9
# How many spans of y a predictive mean may lie beyond the training values.
_SHRINKAGE_MARGIN, _FLAT_MARGIN = 1.0, 5.0
_LEAST_ESS, _HIGHEST_R_HAT = 20, 1.1


def build_state(runs: Runs, plan: Plan, posterior: Posterior) -> State:
    """Keep the draws that prediction needs."""
    draws, near = posterior.draws, plan.model.solver.neighbourhood
    most_factors = max(1, int(_FACTOR_CACHE_BYTES / posterior.factor_bytes))
    rule = thin if near is None else thin_together
    for_means, for_variances = rule(*monitored(draws), most_factors)
    used = np.flatnonzero(for_means + for_variances)
    kept, main = [draws[k] for k in used], draws[np.argmax(for_variances)]
    margin = _SHRINKAGE_MARGIN if plan.mean.projection is None else _FLAT_MARGIN
    margin = margin * np.ptp(runs.y, axis=0)
    return State(
        X=plan.model.solver.X,
        y=runs.y,
        noise=runs.noise,
        rows=runs.rows,
        y_mean=runs.y_mean,
        y_scale=runs.y_scale,
        limits=np.array([runs.y.min(axis=0) - margin, runs.y.max(axis=0) + margin]),
        groups=plan.mean.groups,
        projection=plan.mean.projection,
        log_volume=plan.mean.log_volume,
        scales=kept[0].parameters.scales,
        ranges=np.array([draw.parameters.ranges for draw in kept]),
        nugget=np.array([draw.parameters.nugget for draw in kept]),
        process_variance=np.array([draw.scale for draw in kept]),
        coef=np.array([draw.coef for draw in kept]),
        weights=np.array([draw.weights for draw in kept]),
        mean_shares=for_means[used],
        variance_shares=for_variances[used],
        neighbour_metric=None if near is None else near.metric,
        neighbour_counts=None if near is None else np.array([near.in_fit, near.in_prediction]),
        std_factor=plan.std_factor(main.parameters, main.scale) if plan.std_factor else 1.0,
    )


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
    ranges, prior, mean = samples["ranges"].mean(axis=(0, 1)), posterior.range_prior, plan.mean
    diagnostics = posterior.diagnostics
    diagnostics.update(
        cutoff_usage=float(prior.usage(samples["ranges"]).mean()) if prior else np.nan,
        std_factor=state.std_factor,
        n_prediction_neighbors=state.neighbourhood and state.neighbourhood.in_prediction,
        n_mean_draws=int(np.count_nonzero(state.mean_shares)),
        n_variance_draws=int(np.count_nonzero(state.variance_shares)),
    )
    return {
        "pipeline_": plan.pipeline,
        "kernel_": plan.model.solver.kernel,
        "C_": prior.cutoff if prior else float(settings.C or ranges.sum()),
        "range_weights_": prior.weights if prior else np.ones(len(ranges)),
        "density_": plan.budget.density if prior and settings.C is None else diagnostics.density,
        "degree_": mean.legendre.degree,
        "max_interaction_": mean.legendre.max_interaction,
        "basis_": "legendre" if mean.extra is None else mean.extra,
        "coef_prior_": "shrinkage" if mean.projection is None else "flat",
        "coef_variances_": state.scales,
        "whiten_": plan.maps["scale"].whiten,
        "solver_": plan.model.solver.name,
        "n_neighbors_": state.neighbourhood and state.neighbourhood.in_fit,
        "warp_": "warp" in plan.maps,
        "ranges_": ranges,
        "nugget_": float(samples["nugget"].mean() if settings.nugget is None else settings.nugget),
        "n_draws_": samples["nugget"].shape[1],
        "posterior_": samples,
        "selection_": plan.report,
        "diagnostics_": diagnostics,
    }


def advice(fitted: dict[str, Any], settings: Settings) -> list[str]:
    """What the user should hear about this fit. Choices left to "auto" draw no remark."""
    diagnostics, out = fitted["diagnostics_"], []
    slack = 1 - diagnostics.cutoff_usage
    if slack < min(0.02, 0.2 / len(fitted["ranges_"])) and (settings.C or settings.density):
        name = "C" if settings.C else "density"
        out.append(
            f"The ranges are pressed against the bound set by {name}={getattr(settings, name):g}: "
            f"the data ask for longer ones. If the time is affordable, raise {name}; otherwise "
            "give the mean more to do, with a higher degree or a richer basis."
        )
    if settings.inference in SAMPLERS:
        ess, r_hat = diagnostics.ess.min(), diagnostics.r_hat.max()
        if settings.n_draws is None:
            short = diagnostics.monte_carlo_error > ACCEPTABLE_ERROR
        else:
            short = not (ess >= _LEAST_ESS and (r_hat <= _HIGHEST_R_HAT or settings.n_chains == 1))
        if short:
            enough = max(100, 4 * fitted["n_draws_"], 1000 * (settings.inference != "mcmc"))
            found = f"effective sample size {ess:.0f}, r_hat {r_hat:.2f}"
            found = "too few draws to measure" if np.isnan(ess) else found
            out.append(f"The chain is too short ({found}). Raise n_draws to {enough} or more.")
    return out
