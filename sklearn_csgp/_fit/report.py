"""Build the fitted attributes that describe the search and the posterior of one process."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._inference.target import Draw
from .._typing import Floats
from .schedule import Posterior
from .selection.plan import Plan
from .settings import Settings
from .variances.fitting import Variances


def part_values(draws: list[Draw]) -> dict[str, Floats]:
    """The values (draw, parameter) of each part of the draws' covariance, by its name."""
    alike = zip(*(draw.parameters.covariance.parts for draw in draws), strict=True)
    return {parts[0].name: np.array([part.values for part in parts]) for parts in alike}


def describe_fit(
    plan: Plan, posterior: Posterior, variances: Variances, y_scale: float, settings: Settings
) -> dict[str, Any]:
    """The attributes have an entry for each input, where the model has one for each coordinate."""
    draws, embedding, prior = posterior.draws, settings.embedding, posterior.range_prior
    names = ("ranges", "nugget") + ("variance",) * (plan.model.runs.known_noise is not None)
    samples = {name: np.array([getattr(one.parameters, name) for one in draws]) for name in names}
    if "variance" in samples:
        samples["variance"] *= y_scale**2
    for name, values in (samples | part_values(draws)).items():
        values = values[:, embedding.first] if plan.start.covariance.is_by_factor(name) else values
        samples[name] = values.reshape(len(posterior.chains), -1, *values.shape[1:])
    factors, diagnostics = embedding.factors[embedding.first], posterior.diagnostics
    weights, usage = np.ones(len(factors)), np.nan
    if prior is not None:
        weights = prior.weights[factors] / (1 if prior.cube else np.bincount(factors)[factors])
        usage = float(replace(prior, weights=weights).usage(samples["ranges"]).mean())
        for name in ("ess", "r_hat"):
            own = diagnostics[name]
            diagnostics[name] = np.append(own[factors], own[len(prior.weights) :])
    ranges = samples["ranges"].mean(axis=(0, 1))
    return {
        "C_": prior.cutoff if prior else float(settings.C or ranges.sum()),
        "range_weights_": weights,
        "density_": plan.bound.density if prior and settings.C is None else diagnostics.density,
        "ranges_": ranges,
        "nugget_": float(samples["nugget"].mean() if settings.nugget is None else settings.nugget),
        "n_draws_": samples["nugget"].shape[1],
        "n_warmup_": posterior.n_warmup,
        "posterior_": samples,
        "selection_": Bunch(**plan.report, heteroscedastic=variances.improvement),
        "diagnostics_": {**diagnostics, "cutoff_usage": usage},
    }
