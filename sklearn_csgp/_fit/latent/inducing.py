"""Let the mean carry the large scale of a latent process on many sites.

Vecchia's approximation assumes that, given a site's neighbours, the other sites add little. A class
or a low count says too little for that. So the chosen kernel joins the mean, as the features of
some inducing points, which all the sites inform. The process keeps what those leave: the full-scale
approximation (Sang and Huang 2012).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.observations import Observations
from ..._model.blockwise import can_split
from ..._model.likelihood import Parameters
from ..._model.terms import held_or_streamed
from ..._radial_basis import SMOOTHNESSES, RadialBasis, inducing_basis, maximise_evidence
from ..._typing import Floats, Ints
from ...features import KernelFeatures
from ...kernels import Matern
from ..selection.plan import Plan
from ..selection.score import SMOOTHNESS_PENALTIES

_CANDIDATES = 4000  # sites, among which the points are chosen
_POINTS_PER_ROOT, _MOST_POINTS = 4, 400  # n sites get at most 4 sqrt(n) points, and at most 400
# Points are added until the trace term of the variational bound (Titsias 2009) is below this.
_NEGLIGIBLE = 1.0
_LEAST_SHARE = 1e-3  # the process starts with at least this share of the kernel's variance
_ORDER_OF_OTHERS = 1.5  # the Matérn order that stands in for a kernel of another family
_ORDERS = (1.5, 2.5, np.inf)  # those that a refit compares
_SITES_TO_REFIT, _POINTS_TO_REFIT, _STEPS, _GAIN = 20_000, 200, 12, 0.1


@dataclass(frozen=True)
class InducingKernel:
    """A Matérn kernel of this order and variance, on the inputs multiplied by `scales`."""

    order: float
    scales: Floats
    variance: float

    @classmethod
    def like(cls, parameters: Parameters) -> "InducingKernel":
        """The kernel of this kind that most resembles a fitted process's."""
        kernel = parameters.covariance.kernel
        nu = kernel.nu if isinstance(kernel, Matern) else _ORDER_OF_OTHERS
        order = next(one for one in SMOOTHNESSES if one >= nu)
        return cls(order, _unit(order) / parameters.ranges, parameters.variance)

    def refitted(self, runs: Observations, rng: np.random.Generator) -> "InducingKernel":
        """The kernel whose features alone have the best evidence. Unlike Vecchia's, it is exact."""
        runs = runs[:_SITES_TO_REFIT]
        assert runs.known_noise is not None
        # The centres must suit every order, so they are chosen for the roughest. An infinite
        # variance keeps that choice from stopping early.
        centres = replace(self, order=1.5, variance=np.inf).basis(runs, _POINTS_TO_REFIT, rng)[1]
        rows = np.append(centres, np.delete(np.arange(len(runs)), centres))
        precisions, y = 1 / runs.known_noise[rows], runs.y[rows]
        X, y = (runs.X[rows] - runs.X.mean(axis=0)), y - np.average(y, 0, precisions)
        found = []
        for order in _ORDERS:
            start = np.log(
                np.append(self.scales / _unit(self.order) * _unit(order), 1 / self.variance)
            )
            limits = _STEPS, _GAIN / len(X) / 5
            metric, ridge, evidence = maximise_evidence(
                X, y, precisions, len(centres), order, np.clip(start, -8, 4), *limits
            )
            evidence -= SMOOTHNESS_PENALTIES.get(order, 0)
            found.append((evidence, InducingKernel(order, np.diag(metric), 1 / ridge)))
        return max(found, key=lambda one: one[0])[1]

    def basis(
        self, runs: Observations, most: int, rng: np.random.Generator
    ) -> tuple[RadialBasis, Ints, float]:
        """Return the features, the runs at their centres, and the share of the variance left."""
        assert runs.known_noise is not None
        weights = min(self.variance, 1e12) / runs.known_noise[:_CANDIDATES] / (2 * _NEGLIGIBLE)
        weights *= len(runs) / len(weights)
        metric = np.diag(self.scales)
        return inducing_basis(runs.X[:_CANDIDATES], weights, metric, self.order, most, rng)


def with_inducing_points(plan: Plan, kernel: InducingKernel, rng: np.random.Generator) -> Plan:
    """Add the kernel's features to the mean of a plan that has only Legendre terms."""
    model, parameters, runs = plan.model, plan.start, plan.model.runs
    most = int(min(_POINTS_PER_ROOT * np.sqrt(len(runs)), _MOST_POINTS))
    found, _, left = kernel.basis(runs, most, rng)
    features = KernelFeatures(len(found.centres), smoothness=kernel.order, rotate=False)
    features._adopt(found).n_features_in_ = runs.X.shape[1]

    basis = replace(plan.mean.basis, extra=features)
    variance = max(left, _LEAST_SHARE) * kernel.variance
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
