"""Let noisy regions count for less in the fit, where that makes the mean better."""

from dataclasses import replace

import numpy as np

from ..._emulator.variance_surface import NOISE, AnchoredSurface, VarianceSurface
from ..._inference.optimiser import Optimiser
from ..selection.plan import Plan
from .scoring import log_densities, noise_share
from .surface import SurfaceLearner
from .table import FEW_NEIGHBOURS, ResidualTable

# The weights hardly matter unless the noise has this share of a typical error's variance, and its
# log variance has this sd over the sites.
_LEAST_NOISE_SHARE, _LEAST_VARIATION = 0.2, 0.25
# The likelihood takes the function's own variance for constant. If it is not, the quiet regions
# would dictate the ranges. So a constant s may lose only this much log density at each site.
_LARGEST_MISFIT = 0.05


def weigh_by_noise(
    plan: Plan, learner: SurfaceLearner, surface: VarianceSurface, optimiser: Optimiser
) -> tuple[Plan, VarianceSurface]:
    """The plan with h on its diagonal, if that helps, and the surface that goes with it."""
    table, before = learner.table, learner.residuals
    if noise_share(before) < _LEAST_NOISE_SHARE:
        return plan, surface
    both = np.log(AnchoredSurface(table.X, surface, table.fit.parameters.covariance).at_runs())
    logs = both[NOISE].mean(axis=1)
    if logs.std() < _LEAST_VARIATION:
        return plan, surface
    average = np.log(np.exp(logs).mean())
    shape, sites = np.exp(logs - average), before.sites
    after = table.with_noise_shape(shape).residuals(sites, FEW_NEIGHBOURS)
    misfit = log_densities(before, both[:, sites])
    misfit -= log_densities(after, np.outer([0, 1], np.log(shape[sites]))[:, :, None])
    if misfit.mean() > _LARGEST_MISFIT:
        return plan, surface
    # The weights also move the ranges, and the noisy regions may pay for that.
    model = replace(plan.model, runs=replace(plan.model.runs, noise_shape=shape[table.of_runs]))
    optimum, old = optimiser.optimise(model, table.fit.parameters), table.fit.scale
    plan = plan.having_spent(optimum.n_evaluations)
    after = ResidualTable(plan, optimum.fit).everywhere.residuals(sites, FEW_NEIGHBOURS)
    after = replace(after, errors=after.errors * np.sqrt(optimum.fit.scale / old))
    if not learner.is_improved(after, surface.additive(table.X[sites])[:, :, None], 0):
        return plan, surface
    surface = replace(surface, noise_only=True, offsets=np.array([0, -average]))
    return replace(plan, model=model, start=optimum.parameters), surface
