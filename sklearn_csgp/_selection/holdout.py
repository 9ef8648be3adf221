"""Judge a model by how it predicts sites that it has not seen, beside their neighbours."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._linalg import dense
from .._linalg.interface import Neighbourhood, Solver
from .._linalg.registry import make_solver
from .._linalg.sites import Sites
from .._model.kriging import held_out_moments
from .._model.likelihood import Conditional, Model, Parameters
from .._model.noise import Noise
from .._model.terms import regression_terms
from .._utils.statistics import normal_crps
from .._utils.typing import Floats, Ints
from ..kernels import Kernel
from .budget import Budget
from .mean import Mean, ridge_fit
from .neighbours import first_neighbourhood
from .pilot import Frame, fit_kernel
from .request import Request
from .trials import quick_fit, with_scales
from .unseen import MOST_SITES, n_seen

_FEWEST_SITES = 250  # with fewer, none is held out: they could not tell two models apart
_MOST_KEPT, _MOST_COORDINATES = 20_000, 100_000  # sites to fit a candidate to: whichever is more
# Dense data in few inputs, such as maps and series, are also asked about their gaps. A model
# can do well between close neighbours and badly there.
_SITES_FOR_GAPS, _INPUTS_FOR_GAPS = 5000, 3
_GAPS, _SHARE_IN_EACH_GAP, _SCORED_IN_EACH_GAP = 16, 0.008, 40
_WEIGHT_OF_GAPS = 0.25


@dataclass(frozen=True)
class Candidate:
    """A model for the inputs `frame.X`. Its `mean` has terms for the kept rows only."""

    frame: Frame
    mean: Mean
    kernel: Kernel
    parameters: Parameters
    neighbourhood: Neighbourhood
    solver: str = "vecchia"
    loss: float = np.inf

    @property
    def description(self) -> str:
        maps, mean = self.frame.description, self.mean
        added = mean.terms.shape[1] - len(mean.legendre.powers_)
        terms = f"degree {mean.legendre.degree}" + (f" and {added} more terms" if added > 0 else "")
        reach = f"{self.neighbourhood.in_prediction} neighbours"
        return f"{maps}; {self.kernel!r}; {terms}; {reach if self.solver == 'vecchia' else 'exact'}"


class Holdout:
    """Replicates stay together, so a held-out row is always at a new site."""

    def __init__(
        self,
        frame: Frame,
        y: Floats,
        noise: Noise,
        request: Request,
        rng: np.random.Generator,
    ) -> None:
        sites = Sites(frame.X[:MOST_SITES])
        points = frame.X[sites.first] / frame.geometry.ranges
        scattered, in_gaps, is_kept = _divide(points, rng)
        self.can_judge, self._n_scattered = len(scattered) > 0, len(scattered)
        self.has_gaps = len(in_gaps) > 0
        self.kept = np.flatnonzero(is_kept[sites.of_rows])
        self._held = sites.first[np.append(scattered, in_gaps)]
        self.y, self._held_y = y[self.kept], y[self._held]
        self.noise, self._held_noise = noise[self.kept], noise[self._held]
        self._request, self.n_sites, self.n_rows = request, len(sites), noise.n_rows
        # For each set of maps, so that like candidates need no search of their own.
        self._latest: dict[tuple[str, ...], Solver[Any]] = {}

    def start(self, frame: Frame, mean: Mean, is_smooth: bool = False) -> Candidate:
        """At the pilot's estimates."""
        start = frame.start(self._request)
        near = first_neighbourhood(start.ranges, self.n_sites, self._request.n_neighbors)
        return self.with_mean(
            Candidate(frame, mean, frame.geometry.kernel, start, near), mean, is_smooth
        )

    def with_mean(self, candidate: Candidate, mean: Mean, is_smooth: bool = False) -> Candidate:
        """With another mean, and prior variances to suit it."""
        other = replace(candidate, mean=mean, loss=np.inf)
        return replace(
            other, parameters=with_scales(self._model(other), other.parameters, is_smooth)
        )

    def with_kernel_for_residuals(self, candidate: Candidate) -> Candidate:
        """What a strong mean leaves is nothing like y, so the kernel starts afresh."""
        mean, X = candidate.mean, candidate.frame.X[self.kept]
        residuals = ridge_fit(mean.terms, mean.groups, self.y)[0]
        geometry = fit_kernel(X, residuals, self.noise, self._request)
        return self.start(replace(candidate.frame, geometry=geometry), mean, is_smooth=True)

    def fit(self, candidate: Candidate) -> Candidate:
        """Move the parameters to their mode on the kept rows, and score the result."""
        model = self._model(candidate)
        budget = Budget(model.solver.X, self._request, n_terms=0, is_sparse=False)
        found = quick_fit(model, candidate.parameters, budget, self._request)
        neighbourhood = replace(candidate.neighbourhood, metric=found.parameters.ranges)
        return self.score(
            replace(candidate, parameters=found.parameters, neighbourhood=neighbourhood)
        )

    def score(self, candidate: Candidate) -> Candidate:
        """The loss is the held-out CRPS."""
        scores, count = normal_crps(*self._predict(candidate)), self._n_scattered
        loss = _geometric_mean(scores[:count])
        if count < len(scores):
            loss *= (_geometric_mean(scores[count:]) / loss) ** _WEIGHT_OF_GAPS
        return replace(candidate, loss=loss)

    def _predict(self, candidate: Candidate) -> tuple[Floats, Floats]:
        """Errors and stds at the held-out sites."""
        fit, mean = Conditional(self._model(candidate), candidate.parameters), candidate.mean
        points = candidate.frame.X[self._held]
        terms = regression_terms(mean.features, mean.projection, points)
        centre, spread = held_out_moments(fit, points, terms)
        spread += np.outer(candidate.parameters.diagonal(self._held_noise), fit.scale)
        return self._held_y - centre, np.sqrt(spread) + 1e-100

    def _model(self, candidate: Candidate) -> Model:
        X, mean, maps = candidate.frame.X[self.kept], candidate.mean, tuple(candidate.frame.maps)
        self._latest[maps] = solver = make_solver(
            candidate.solver,
            candidate.kernel,
            X,
            neighbourhood=candidate.neighbourhood,
            earlier=self._latest.get(maps),
        )
        return Model(solver, self.y, mean.terms, mean.groups, self.noise)


def _divide(points: Floats, rng: np.random.Generator) -> tuple[Ints, Ints, np.ndarray]:
    """The sites to score: scattered ones, and some inside gaps. Also which sites to fit to."""
    n, d = points.shape
    is_free, in_gaps = np.ones(n, bool), [np.empty(0, int)]
    if n >= _SITES_FOR_GAPS and d <= _INPUTS_FOR_GAPS:
        size = int(_SHARE_IN_EACH_GAP * n)
        for centre in points[:_GAPS]:
            gap = np.argpartition(dense.squared_norms(points - centre, 1), size)[:size]
            is_free[gap] = False
            in_gaps.append(rng.choice(gap, _SCORED_IN_EACH_GAP, replace=False))
    is_seen = np.arange(n) < (n_seen(n) if n >= _FEWEST_SITES else n)
    scattered, rest = np.flatnonzero(is_free & ~is_seen), np.flatnonzero(is_free & is_seen)
    is_kept = np.zeros(n, bool)
    is_kept[rest[: max(_MOST_KEPT, _MOST_COORDINATES // d)]] = True
    return scattered, np.concatenate(in_gaps), is_kept


def _geometric_mean(scores: Floats) -> float:
    """Over the outputs, of their mean scores."""
    return float(np.exp(np.log(scores.mean(axis=0)).mean()))
