"""Let the mean carry the large scale of a latent process on many sites.

A class or a low count says so little that a site's neighbours do not screen the others off, as
Vecchia's approximation assumes. So the chosen kernel joins the mean, as the features of some inducing
points, which all the sites inform. The process keeps what those leave: the full-scale approximation
(Sang and Huang 2012).
"""

from dataclasses import replace

import numpy as np

from ..._model.split import can_split
from ..._model.terms import held_or_streamed
from ..._radial_basis import SMOOTHNESSES, inducing_basis
from ...features import KernelFeatures
from ...kernels import Matern
from ..selection.plan import Plan

_CANDIDATES = 4000  # sites, among which the points are chosen
_POINTS_PER_ROOT, _MOST_POINTS = 3, 400  # for each root of the number of sites, and at most
_NEGLIGIBLE = (
    20.0  # in log density: the trace term of Titsias's bound, which neighbours can recover
)
_LEAST_SHARE = 1e-3  # of the variance, with which the process starts
_ORDER_OF_OTHERS = 1.5  # for a kernel that is no Matérn


def with_inducing_points(plan: Plan, rng: np.random.Generator) -> Plan:
    model, parameters = plan.model, plan.start
    runs, kernel, n = model.runs, parameters.covariance.kernel, len(model.y)
    nu = kernel.nu if isinstance(kernel, Matern) else _ORDER_OF_OTHERS
    order = next(one for one in SMOOTHNESSES if one >= nu)
    metric = np.diag(np.sqrt(3 if np.isinf(order) else 2 * order) / parameters.ranges)
    assert runs.known_noise is not None
    weights = parameters.variance / runs.known_noise[:_CANDIDATES] / (2 * _NEGLIGIBLE)
    most = int(min(_POINTS_PER_ROOT * np.sqrt(n), _MOST_POINTS))
    found, left = inducing_basis(
        runs.X[:_CANDIDATES], weights * n / len(weights), metric, order, most, rng
    )
    features = KernelFeatures(len(found.centres), smoothness=order, rotate=False)._adopt(found)
    features.n_features_in_ = runs.X.shape[1]

    basis, share = replace(plan.mean.basis, extra=features), max(left, _LEAST_SHARE)
    index = np.append(model.scale_index, np.full(len(found.centres), len(parameters.scales)))
    is_streamed = can_split(model.solver)
    terms = held_or_streamed(basis, runs.X, len(index)) if is_streamed else basis(runs.X)
    scales = np.append(parameters.scales, 1) / share
    return replace(
        plan,
        mean=replace(plan.mean, basis=basis, scale_index=index),
        model=replace(model, terms=terms, scale_index=index),
        start=replace(parameters, variance=share * parameters.variance, scales=scales),
    )
