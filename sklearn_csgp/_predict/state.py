"""What a fit leaves behind: plain arrays, which are also the saved format."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._covariance import Covariance, Part
from .._linalg.interface import Neighbourhood
from .._model.observations import Observations
from .._utils.typing import Floats, Ints
from ..kernels import Kernel, Matern
from .bounds import PredictionBounds
from .thinning import MixtureWeights
from .variance_model import Factors, VarianceModel
from .variance_surface import AnchoredSurface, VarianceSurface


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
    scale_index: Ints  # (q,): each term's entry in `scales`, or -1 for a flat prior
    projection: Floats | None  # (features, q): from the pipeline's output to the terms
    log_volume: float  # what `projection` removes from the log likelihood
    scales: Floats  # prior variances of the coefficients, relative to the process
    ranges: Floats  # (k, d)
    nugget: Floats  # (k,)
    process_variance: Floats  # (k, t)
    coef: Floats  # (k, q, t)
    residual_weights: Floats  # (k, n, t): the solver's weights for y - F b
    mean_weights: Floats  # (k,): each draw's weight among the conditional means
    variance_weights: Floats  # (k,): and among the conditional variances
    # The covariance's parts as dicts, at the values by which neighbours are found; and for each
    # part, its values in the draws.
    parts: list[dict[str, Any]] = field(default_factory=list)
    part_values: dict[str, Floats] = field(default_factory=dict)
    # With the "vecchia" solver: the ranges in which nearness is measured, and how many
    # neighbours a site has in the fit and in prediction.
    neighbour_metric: Floats | None = None
    neighbour_counts: Ints | None = None
    # (k, q, q): each `Draw.coef_root`. Without them, the first std takes a pass over all the runs.
    coef_roots: Floats | None = None
    is_exhaustive: bool = False  # see `Neighbourhood`
    std_factor: float = 1.0  # c in the variance model
    latent_weights: Floats | None = None  # (k,): both weights, where the function needs its own
    trend: Floats | None = None  # (t, d + 1, d + 1): see `PredictionBounds`
    # Between the levels of inputs that took few: see `gap_loadings`, and `Discrepancy.sizes`.
    level_gaps: Floats = field(default_factory=lambda: np.empty((0, 5)))
    level_gap_sds: Floats = field(default_factory=lambda: np.empty(0))
    anchor: Floats | None = None  # (d,): one training row, in the user's units
    # If replicates were pooled: see `Observations`; and the user's rows less their runs' means.
    counts: Ints | None = None
    scatter: Floats | None = None
    deviations: Floats | None = None
    noise_shape: Floats | None = None  # (n,): see `Observations`
    variance_surface: dict[str, Any] | None = None  # a `VarianceSurface` as a dict
    new_groups: Floats | None = None  # (2, 2): see `Factors`
    is_log: bool = False  # whether y is the logarithm of the user's outputs
    log_likelihoods: Floats | None = None  # (k,): on the runs of the fit; from format 4
    n_fitted: int | None = None  # if `update` added runs: how many came before them
    updated_weights: Floats | None = None  # (k,): replaces all weights, if those runs moved them
    draws_apart: bool = False  # whether outputs are drawn independently, as before format 4
    sources: Ints | None = None  # for each of `rows`, its number in the table, unless it is its own
    owners: Ints | None = None  # (n,): with slopes, the run that each belongs to

    @cached_property
    def runs(self) -> Observations:
        counts = np.ones(len(self.y), int) if self.counts is None else self.counts
        scatter = np.zeros(self.y.shape) if self.scatter is None else self.scatter
        runs = Observations(self.X, self.y, counts, scatter, self.noise, self.noise_shape)
        if self.owners is None:
            return runs
        return replace(runs, owners=self.owners, is_slope=self.owners != np.arange(len(runs)))

    @property
    def table_rows(self) -> Ints:
        return np.arange(len(self.rows)) if self.sources is None else self.sources

    def of_outputs(self, columns: Ints) -> Self:
        """The fit of some of its outputs."""
        last = ("y", "y_mean", "y_scale", "limits", "process_variance", "coef", "residual_weights")
        values = {name: getattr(self, name) for name in (*last, "scatter", "deviations")}
        values["level_gap_sds"] = self.level_gap_sds.reshape(-1, self.y.shape[1])
        changes: dict[str, Any] = {k: v[..., columns] for k, v in values.items() if v is not None}
        if (surface := self.variance_surface) and (smoother := surface["smoother"]):
            own = {name: smoother[name][..., columns] for name in ("sizes", "overall")}
            changes["variance_surface"] = surface | {"smoother": smoother | own}
        trend = None if self.trend is None else self.trend[columns]
        return replace(self, **changes, trend=trend, log_likelihoods=None)

    def shifted(self, shifts: Floats) -> Self:
        """With these added to the outputs of its `rows`. What follows from them is left stale."""
        y = self.y.copy()
        y[self.rows] = self.y[self.rows] + shifts / self.y_scale
        return replace(self, y=y, log_likelihoods=None)

    def factors_at_runs(self) -> Factors:
        """A slope has its owner's."""
        return self.variance_model.at_runs(self.runs.without_slopes.X)[self.runs.places_of_owners]

    @cached_property
    def variance_model(self) -> VarianceModel:
        """Its surface was learned from the runs of the fit, and so is anchored to those alone."""
        surface = None
        if (saved := self.variance_surface) is not None:
            learned = VarianceSurface.from_dict(saved)
            maps = self.covariance(Matern(), learned.metric)  # the kernel plays no part
            surface = AnchoredSurface(self.runs[: self.n_fitted].without_slopes.X, learned, maps)
        return VarianceModel(self.std_factor, surface, self.new_groups)

    def covariance(self, kernel: Kernel, ranges: Floats) -> Covariance:
        """With the parts at their reference values."""
        return Covariance(kernel, ranges, tuple(map(Part.from_dict, self.parts)))

    def mixture(self, noisy: bool) -> MixtureWeights:
        """Those for a new observation, which also give the mean; or those for the function."""
        return self._mixtures[0 if noisy else 1]

    @cached_property
    def bounds(self) -> PredictionBounds:
        return PredictionBounds(self.limits, self.limits[1] - self.y.max(axis=0), self.trend)

    @cached_property
    def _mixtures(self) -> tuple[MixtureWeights, MixtureWeights]:
        if self.updated_weights is not None:
            return (MixtureWeights(self.updated_weights, self.updated_weights),) * 2
        noisy = MixtureWeights(self.mean_weights, self.variance_weights)
        latent = self.latent_weights
        return noisy, noisy if latent is None else MixtureWeights(latent, latent)

    @property
    def n_neighbours(self) -> int | None:
        """In the fit; None if the solver is exact."""
        return None if self.neighbour_counts is None else int(self.neighbour_counts[0])

    def neighbourhood(self, kernel: Kernel) -> Neighbourhood | None:
        if self.neighbour_metric is None or self.neighbour_counts is None:
            return None
        in_fit, in_prediction = self.neighbour_counts.tolist()
        metric = self.covariance(kernel, self.neighbour_metric)
        return Neighbourhood(metric, in_fit, in_prediction, self.is_exhaustive)
