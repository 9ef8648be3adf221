"""Let the mean carry the large scale of a latent process on many sites.

A class or a low count says so little that a site's neighbours do not screen the others off, as
Vecchia's approximation assumes. So the chosen kernel joins the mean, as the features of some
inducing points, which all the sites inform. The process keeps what those leave: the full-scale
approximation (Sang and Huang 2012).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.observations import Observations
from ..._model.likelihood import Parameters
from ..._model.split import can_split
from ..._model.terms import held_or_streamed
from ..._radial_basis import SMOOTHNESSES, RadialBasis, inducing_basis, maximise_evidence
from ..._typing import Floats, Ints
from ...features import KernelFeatures
from ...kernels import Matern
from ..selection.plan import Plan

_CANDIDATES = 4000  # sites, among which the points are chosen
_POINTS_PER_ROOT, _MOST_POINTS = 4, 400  # for each root of the number of sites, and at most
_NEGLIGIBLE = 1.0  # in log density, as the trace term of the variational bound (Titsias 2009)
_LEAST_SHARE = 1e-3  # of the variance, with which the process starts
_ORDER_OF_OTHERS = 1.5  # for a kernel that is no Matérn
_SITES_TO_REFIT, _POINTS_TO_REFIT, _STEPS, _GAIN = 20_000, 200, 12, 0.1
_PENALTIES = {1.5: 0.0, 2.5: 0.0, np.inf: 1.5}  # by order, as in the score


@dataclass(frozen=True)
class InducingKernel:
    """A Matérn kernel of the distances after this diagonal metric."""

    order: float
    scales: Floats
    variance: float

    @classmethod
    def like(cls, parameters: Parameters) -> "InducingKernel":
        kernel = parameters.covariance.kernel
        nu = kernel.nu if isinstance(kernel, Matern) else _ORDER_OF_OTHERS
        order = next(one for one in SMOOTHNESSES if one >= nu)
        return cls(order, _unit(order) / parameters.ranges, parameters.variance)

    def refitted(self, runs: Observations, rng: np.random.Generator) -> "InducingKernel":
        """By the evidence of its features alone, which is exact where that of neighbours is not."""
        runs = runs[:_SITES_TO_REFIT]
        assert runs.known_noise is not None
        # The centres must also suit a rougher kernel, so there are always as many.
        centres = replace(self, order=1.5, variance=np.inf).basis(runs, _POINTS_TO_REFIT, rng)[1]
        rows = np.append(centres, np.delete(np.arange(len(runs)), centres))
        precisions, y = 1 / runs.known_noise[rows], runs.y[rows]
        X, y = (runs.X[rows] - runs.X.mean(axis=0)), y - np.average(y, 0, precisions)
        found = []
        for order, penalty in _PENALTIES.items():
            start = np.log(
                np.append(self.scales / _unit(self.order) * _unit(order), 1 / self.variance)
            )
            limits = _STEPS, _GAIN / len(X) / 5
            metric, ridge, evidence = maximise_evidence(
                X, y, precisions, len(centres), order, np.clip(start, -8, 4), *limits
            )
            found.append((evidence - penalty, InducingKernel(order, np.diag(metric), 1 / ridge)))
        return max(found, key=lambda one: one[0])[1]

    def basis(
        self, runs: Observations, most: int, rng: np.random.Generator
    ) -> tuple[RadialBasis, Ints, float]:
        assert runs.known_noise is not None
        weights = min(self.variance, 1e12) / runs.known_noise[:_CANDIDATES] / (2 * _NEGLIGIBLE)
        weights *= len(runs) / len(weights)
        metric = np.diag(self.scales)
        return inducing_basis(runs.X[:_CANDIDATES], weights, metric, self.order, most, rng)


def with_inducing_points(plan: Plan, kernel: InducingKernel, rng: np.random.Generator) -> Plan:
    """For a plan without any."""
    model, parameters, runs = plan.model, plan.start, plan.model.runs
    most = int(min(_POINTS_PER_ROOT * np.sqrt(len(runs)), _MOST_POINTS))
    found, _, left = kernel.basis(runs, most, rng)
    features = KernelFeatures(len(found.centres), smoothness=kernel.order, rotate=False)
    features._adopt(found).n_features_in_ = runs.X.shape[1]

    basis, variance = (
        replace(plan.mean.basis, extra=features),
        max(left, _LEAST_SHARE) * kernel.variance,
    )
    index = np.append(model.scale_index, np.full(len(found.centres), len(parameters.scales)))
    is_streamed = can_split(model.solver)
    terms = held_or_streamed(basis, runs.X, len(index)) if is_streamed else basis(runs.X)
    scales = np.append(parameters.scales * parameters.variance, kernel.variance) / variance
    return replace(
        plan,
        mean=replace(plan.mean, basis=basis, scale_index=index),
        model=replace(model, terms=terms, scale_index=index),
        start=replace(parameters, variance=variance, scales=scales),
    )


def _unit(order: float) -> float:
    """The distance after the features' metric that is one range of a Matérn kernel."""
    return float(np.sqrt(3 if np.isinf(order) else 2 * order))
