"""What a fit leaves behind: plain arrays, which are also the saved format."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.interface import Neighbourhood
from .._model.noise import Noise
from .._utils.typing import Floats, Ints
from .fence import Fence
from .thinning import Shares
from .variation import Factors, Field, Variation


@dataclass(frozen=True)
class State:
    """For n distinct runs, d inputs, t outputs, q terms and k retained draws.

    Everything is in the model's units: inputs scaled, outputs standardised.
    """

    X: Floats  # (n, d)
    y: Floats  # (n, t)
    noise: Floats | None  # (n,): known noise variances
    rows: Ints  # for each of the user's rows, its run here
    y_mean: Floats  # (t,)
    y_scale: Floats  # (t,)
    limits: Floats  # (2, t): bounds on a predictive mean
    groups: Ints  # (q,): each term's entry in `scales`, or -1 for a flat prior
    projection: Floats | None  # (features, q): from the pipeline's output to the terms
    log_volume: float  # what `projection` removes from the log likelihood
    scales: Floats  # prior variances of the coefficients, relative to the process
    ranges: Floats  # (k, d)
    nugget: Floats  # (k,)
    process_variance: Floats  # (k, t)
    coef: Floats  # (k, q, t)
    weights: Floats  # (k, n, t): the solver's weights for y - F b
    mean_shares: Floats  # (k,): each draw's weight among the conditional means
    variance_shares: Floats  # (k,): and among the conditional variances
    # With the "vecchia" solver: the ranges in which nearness is measured, and how many
    # neighbours a site has in the fit and in prediction.
    neighbour_metric: Floats | None = None
    neighbour_counts: Ints | None = None
    is_exhaustive: bool = False  # see `Neighbourhood`
    std_factor: float = 1.0  # widens every conditional std
    latent_shares: Floats | None = None  # (k,): both shares, where the function needs its own
    trend: Floats | None = None  # (t, d + 1, d + 1): see `Fence`
    # Between the levels of inputs that took few: see `gap_loadings`, and `Doubt.sizes`.
    gaps: Floats = field(default_factory=lambda: np.empty((0, 5)))
    gap_sizes: Floats = field(default_factory=lambda: np.empty(0))
    anchor: Floats | None = None  # (d,): one training row, in the user's units
    # If replicates were pooled: see `Noise`, and each of the user's rows less its run's mean.
    counts: Ints | None = None
    scatter: Floats | None = None
    deviations: Floats | None = None
    noise_shape: Floats | None = None  # (n,): see `Noise.shape`
    variances: dict[str, Any] | None = None  # if they vary: a `Field` as a dict
    is_log: bool = False  # whether y is the logarithm of the user's outputs
    log_likelihoods: Floats | None = None  # (k,): on the runs of the fit; from format 4
    n_fitted: int | None = None  # if `update` added runs: how many came before them
    updated_shares: Floats | None = None  # (k,): replaces all shares, if those runs moved them
    draws_apart: bool = False  # whether outputs are drawn independently, as before format 4

    @cached_property
    def run_noise(self) -> Noise:
        noise = replace(Noise.of_single_rows(self.y, self.noise), shape=self.noise_shape)
        if self.counts is None or self.scatter is None:
            return noise
        return replace(noise, counts=self.counts, scatter=self.scatter)

    @cached_property
    def variation(self) -> Variation | None:
        """Learned from the runs of the fit, and so anchored to those alone."""
        if self.variances is None:
            return None
        return Variation(self.X[: self.n_fitted], Field.from_dict(self.variances))

    def factors_at_runs(self) -> Factors | None:
        """None of them depends on its own run's error."""
        if self.variation is None:
            return None
        fitted = self.variation.at_runs()
        if not len(added := self.X[len(fitted.function) :]):
            return fitted
        later = self.variation.at(added)
        function = np.vstack([fitted.function, later.function])
        return Factors(function, np.vstack([fitted.noise, later.noise]))

    def shares(self, noisy: bool) -> Shares:
        """Those for a new observation, which also give the mean; or those for the function."""
        return self._both_shares[0 if noisy else 1]

    @cached_property
    def fence(self) -> Fence:
        return Fence(self.limits, self.limits[1] - self.y.max(axis=0), self.trend)

    @cached_property
    def _both_shares(self) -> tuple[Shares, Shares]:
        if self.updated_shares is not None:
            return (Shares(self.updated_shares, self.updated_shares),) * 2
        noisy, latent = Shares(self.mean_shares, self.variance_shares), self.latent_shares
        return noisy, noisy if latent is None else Shares(latent, latent)

    @property
    def neighbourhood(self) -> Neighbourhood | None:
        if self.neighbour_metric is None or self.neighbour_counts is None:
            return None
        in_fit, in_prediction = self.neighbour_counts.tolist()
        return Neighbourhood(self.neighbour_metric, in_fit, in_prediction, self.is_exhaustive)
