"""Mix conditional predictions over the retained draws, in chunks of rows."""

import threading
from collections.abc import Callable, Container, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._linalg import dense
from .._linalg.interface import Linker, Links
from .._linalg.pairs import BoxTree
from .._linalg.registry import for_prediction, make_solver
from .._model.kriging import Kriging
from .._model.likelihood import Conditional, Model, Parameters, degrees_of_freedom
from .._model.terms import regression_terms
from .._utils.jobs import run_jobs
from .._utils.memory import require_memory
from .._utils.progress import progress_bar
from .._utils.statistics import robust_spread
from .._utils.threads import chunks, own_threads, split
from .._utils.typing import Floats, Ints
from ..kernels import Kernel
from .mixture import Mixture, inflation
from .state import State

_NUMBERS_PER_CHUNK = 2**23
_BASIS_STEP = 3e-5  # of an input's spread, for differentiating the regression terms


class Predictor:
    """Takes scaled inputs, and gives outputs in the user's units with a last axis of t.

    Factors are computed when a variance is first wanted, and kept until pickling.
    """

    def __init__(self, state: State, kernel: Kernel, features: Any, solver: str) -> None:
        self.state, self._features = state, features
        self._solver = make_solver(
            for_prediction(solver), kernel, state.X, neighbourhood=state.neighbourhood
        )
        known = state.noise is not None
        self._dof = np.inf if known else degrees_of_freedom(len(state.X), state.groups)
        self._krigings: dict[int, Kriging] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.state, self._solver.kernel, self._features, self._solver.name)

    def in_chunks(
        self, method: Callable[[Floats], Floats], X: Floats, n_jobs: int | None, verbose: int
    ) -> Floats:
        """Apply one of the pointwise methods below to any number of rows."""
        # Nearby rows go together, so that each solve touches little of the factor.
        order = BoxTree(X, self.state.ranges[0]).order
        workers = min(effective_n_jobs(n_jobs), len(X) // self._chunk_size)
        if workers > 1:
            run = delayed(self.in_chunks)
            tasks = (run(method, X[order[part]], 1, verbose) for part in split(len(X), workers))
            results = run_jobs(workers, tasks)
        else:
            parts, results = chunks(len(X), self._chunk_size), []
            with own_threads(), progress_bar(verbose * (len(parts) > 1), "predict", len(X)) as bar:
                for part in parts:
                    results.append(method(X[order[part]]))
                    bar(len(results[-1]))
        return np.concatenate(results)[np.argsort(order)]

    def mean(self, X: Floats) -> Floats:
        """(m, t)."""
        shares, of_means, _ = self._components
        trends = self._trends(self._terms(X))
        means = {k: self._mean(k, trend, self._links(k, X)) for k, trend in trends.items()}
        return self._to_user(np.einsum("k,kmt->mt", shares, [means[k] for k in of_means]))

    def moments(self, X: Floats, noisy: bool) -> Floats:
        """The mean and the std: (m, 2, t)."""
        mixture = self._mixture(X, noisy)
        return np.stack([self._to_user(mixture.mean()), mixture.std() * self.state.y_scale], 1)

    def interval(self, X: Floats, coverage: float, noisy: bool) -> Floats:
        """The central interval: (m, 2, t)."""
        mixture = self._mixture(X, noisy)
        ends = [mixture.quantile((1 + side * coverage) / 2) for side in (-1, 1)]
        return self._to_user(np.stack(ends, axis=1))

    def gradient(self, X: Floats) -> Floats:
        """The mean's gradient in the scaled inputs: (m, d, t)."""
        state, shares = self.state, {}
        low, high = state.limits
        out = np.zeros((*X.shape, state.y.shape[1]))
        for k, trend in self._trends(self._terms(X)).items():
            links = self._links(k, X)
            mean = self._mean(k, trend, links)
            shares[k] = state.mean_shares[k] * ((low < mean) & (mean < high))
            out += shares[k][:, None] * links.gradient(state.weights[k])
        # The basis can be any transformer, so its share is taken by central differences.
        for axis, step in enumerate(np.diag(_BASIS_STEP * robust_spread(state.X))):
            slopes = (self._terms(X + step) - self._terms(X - step)) / (2 * step[axis])
            out[:, axis] += sum(share * (slopes @ state.coef[k]) for k, share in shares.items())
        return out * state.y_scale

    def covariance(self, X: Floats, noisy: bool) -> tuple[Floats, Floats]:
        """The mean (m, t) and the covariance (m, m, t)."""
        state, (m, t) = self.state, (len(X), self.state.y.shape[1])
        self._require_joint(m, t)
        means, out = {}, np.zeros((t, m, m))
        with own_threads():
            for k, mean, shape in self._conditionals(X, partial(self._covariance, noisy=noisy)):
                if mean is not None:
                    means[k] = mean
                if shape is not None:
                    factors = inflation(self._dof) * self._scale(k)
                    for output, factor in enumerate(state.variance_shares[k] * factors):
                        out[output] += factor * shape
        shares, stacked = state.mean_shares[list(means)], np.array(list(means.values()))
        mean = np.einsum("k,kmt->mt", shares, stacked)
        scatter = ((stacked - mean) * np.sqrt(shares)[:, None, None]).T
        for output, part in enumerate(scatter):
            out[output] += part @ part.T
        out *= state.y_scale[:, None, None] ** 2
        return self._to_user(mean), out.transpose(1, 2, 0)

    def sample(self, X: Floats, size: int, noisy: bool, rng: np.random.Generator) -> Floats:
        """Joint draws (m, t, size), each from one component's multivariate t."""
        m, t = len(X), self.state.y.shape[1]
        self._require_joint(m, 3 * t * size / m + 2)
        shares, of_means, of_variances = self._components
        picks, out = rng.choice(len(shares), size, p=shares), np.zeros((size, m, t))
        shape_of, wanted = partial(self._covariance, noisy=noisy), set(of_variances[picks])
        with own_threads():
            for k, mean, shape in self._conditionals(X, shape_of, wanted):
                if mean is not None:
                    out[of_means[picks] == k] += mean
                if shape is not None:
                    own = np.flatnonzero(of_variances[picks] == k)
                    out[own] += self._deviations(k, shape, len(own), rng)
        return self._to_user(out).transpose(1, 2, 0)

    def leave_one_out(self, ranges: Floats, nugget: float) -> tuple[Floats, Floats]:
        """Means and stds (n, t), with the coefficients and the variance re-estimated."""
        state, dof = self.state, self._dof - 1
        if dof <= 2:
            raise ValueError("Leaving a row out needs at least 4 more rows than flat terms.")
        parameters = self._parameters(ranges, nugget)
        with own_threads():
            kriging = self._kriging_at(parameters)
            errors, precision = kriging.leave_one_out()
        variance = np.full(errors.shape, parameters.variance)
        if np.isfinite(dof):
            variance = np.maximum(kriging.squares - errors**2 * precision, 0) / (dof - 2)
        std = np.sqrt(variance / precision) * state.y_scale * state.std_factor
        return self._to_user(np.clip(state.y - errors, *state.limits))[state.rows], std[state.rows]

    def log_likelihood(self, ranges: Floats, nugget: float) -> float:
        """The integrated log likelihood, in the units of y and of the pipeline's terms."""
        with own_threads():
            model = self._model()
            value = Conditional(model, self._parameters(ranges, nugget)).log_likelihood
        return value - float(np.sum(self.state.log_volume + model.dof * np.log(self.state.y_scale)))

    def _mixture(self, X: Floats, noisy: bool) -> Mixture:
        means, spreads = {}, {}
        for k, mean, variance in self._conditionals(X, partial(self._variance, noisy=noisy)):
            means[k] = mean
            if variance is not None:
                spreads[k] = np.outer(variance, self._scale(k))
        shares, of_means, of_variances = self._components
        return Mixture(
            shares,
            np.array([means[k] for k in of_means]),
            np.array([spreads[k] for k in of_variances]),
            self._dof,
        )

    def _conditionals(
        self,
        X: Floats,
        spread: Callable[[int, Links, Floats], Floats],
        only: Container[int] | None = None,
    ) -> Iterator[tuple[int, Floats | None, Floats | None]]:
        """Each draw's mean and `spread`, from one set of links; None where it has no share."""
        terms = self._terms(X)
        trends = self._trends(terms)
        for k, share in enumerate(self.state.variance_shares):
            wanted = share > 0 and (only is None or k in only)
            if wanted or k in trends:
                links = self._links(k, X)
                mean = self._mean(k, trends[k], links) if k in trends else None
                yield k, mean, spread(k, links, terms) if wanted else None

    def _trends(self, terms: Floats) -> dict[int, Floats]:
        """F b for each draw that has a share in the mean."""
        draws = np.flatnonzero(self.state.mean_shares).tolist()
        together = dense.matmul(terms, np.hstack(list(self.state.coef[draws])))
        return dict(zip(draws, np.hsplit(together, len(draws)), strict=True))

    def _mean(self, k: int, trend: Floats, links: Links) -> Floats:
        return np.clip(trend + links.matrix @ self.state.weights[k], *self.state.limits)

    def _variance(self, k: int, links: Links, terms: Floats, noisy: bool) -> Floats:
        return self._kriging(k).variance(links, terms) + noisy * self.state.nugget[k]

    def _covariance(self, k: int, links: Links, terms: Floats, noisy: bool) -> Floats:
        shape = self._kriging(k).covariance(links, terms)
        shape[np.diag_indices(len(shape))] += noisy * self.state.nugget[k]
        return shape

    def _deviations(self, k: int, shape: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Centred draws (size, m, t) from one multivariate t."""
        root = dense.semidefinite_root(shape)
        variances = np.tile(self._scale(k), (size, 1, 1))
        if np.isfinite(self._dof):
            variances *= self._dof / rng.chisquare(self._dof, variances.shape)
        noise = root @ rng.standard_normal((size, root.shape[1], variances.shape[2]))
        return noise * np.sqrt(variances)

    def _scale(self, k: int) -> Floats:
        """The variance of each output that a draw's predictive variances are in units of."""
        return self.state.process_variance[k] * self.state.std_factor**2

    def _links(self, k: int, X: Floats) -> Links:
        parameters = self._draw(k)
        diagonal = parameters.diagonal(len(self.state.X), self.state.noise)
        return self._linker(X, parameters.ranges, diagonal)

    def _kriging(self, k: int) -> Kriging:
        with self._lock:
            if k not in self._krigings:
                model = self._model()
                for j in np.flatnonzero(self.state.variance_shares).tolist():
                    self._krigings[j] = Kriging(model, self._draw(j))
            return self._krigings[k]

    def _kriging_at(self, parameters: Parameters) -> Kriging:
        """A point estimate's own parameters share the factor that its stds use."""
        own, is_point = self._draw(0), len(self.state.nugget) == 1
        same = np.array_equal(own.ranges, parameters.ranges) and own.nugget == parameters.nugget
        return self._kriging(0) if is_point and same else Kriging(self._model(), parameters)

    def _model(self) -> Model:
        state = self.state
        return Model(self._solver, state.y, self._terms(state.X), state.groups, state.noise)

    def _draw(self, k: int) -> Parameters:
        state = self.state
        variance = float(state.process_variance[k, 0])
        return Parameters(state.ranges[k], float(state.nugget[k]), state.scales, variance)

    def _parameters(self, ranges: Floats, nugget: float) -> Parameters:
        variance = self.state.mean_shares @ self.state.process_variance[:, 0]
        return Parameters(ranges, float(nugget), self.state.scales, float(variance))

    def _terms(self, X: Floats) -> Floats:
        return regression_terms(self._features, self.state.projection, X)

    def _to_user(self, y: Floats) -> Floats:
        return y * self.state.y_scale + self.state.y_mean

    def _require_joint(self, m: int, n_matrices: float) -> None:
        require_memory(
            m
            * (
                8.0 * (m * (n_matrices + 4) + 3 * len(self.state.groups)) + self._linker.joint_bytes
            ),
            f"The joint distribution of {m:,} points",
            "Pass fewer rows of X or fewer samples, or use return_std in place of return_cov.",
        )

    @cached_property
    def _linker(self) -> Linker[Any]:
        return self._solver.linker(self.state.ranges[0])

    @cached_property
    def _components(self) -> tuple[Floats, Ints, Ints]:
        """Pair the draws for means with those for variances, keeping both sets of shares."""
        state = self.state
        ends = [np.round(np.cumsum(s), 12) for s in (state.mean_shares, state.variance_shares)]
        edges = np.unique(np.concatenate([[0], *ends]))
        of_means, of_variances = (np.searchsorted(e, (edges[:-1] + edges[1:]) / 2) for e in ends)
        return np.diff(edges), of_means, of_variances

    @cached_property
    def _chunk_size(self) -> int:
        state = self.state
        neighbours = self._linker.typical_links(state.ranges.max(axis=0))
        per_row = 2 * neighbours + len(state.groups) + 8 * state.coef[:, 0].size
        return int(np.clip(_NUMBERS_PER_CHUNK // per_row, 64, 2**15))
