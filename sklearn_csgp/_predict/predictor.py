"""Mix conditional predictions over the retained draws, in chunks of rows."""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn import config_context
from sklearn.utils.parallel import Parallel, delayed

from .._basis.radial import robust_spread
from .._linalg import dense
from .._linalg.assembly import Correlations, reach
from .._linalg.pairs import BoxTree
from .._model.kriging import Kriging
from .._model.likelihood import Conditional, Model, Parameters, degrees_of_freedom
from .._utils.memory import require_memory
from .._utils.progress import progress_bar
from .._utils.threads import chunks, own_threads, split
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..kernels import Kernel
from .mixture import Mixture, inflation
from .state import State

_NUMBERS_PER_CHUNK = 2**23
_BASIS_STEP = 3e-5  # of an input's spread, for differentiating the regression terms


def regression_terms(features: Any, projection: Floats | None, X: Floats) -> Floats:
    """The terms of the mean at scaled inputs."""
    with config_context(transform_output="default"):
        terms = as_matrix(features.transform(X))
    return terms if projection is None else terms @ projection


class Predictor:
    """Takes scaled inputs, and gives outputs in the user's units with a last axis of t.

    Factors are computed when a variance is first wanted, and kept until pickling.
    """

    def __init__(self, state: State, kernel: Kernel, features: Any, solver: str) -> None:
        self.state, self._kernel, self._features, self._solver = state, kernel, features, solver
        known = state.noise is not None
        self._dof = np.inf if known else degrees_of_freedom(len(state.X), state.groups)
        self._krigings: dict[int, Kriging] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.state, self._kernel, self._features, self._solver)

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
            results = Parallel(workers)(tasks)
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
        means = self._means(X, self._terms(X))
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
        state, means = self.state, self._means(X, self._terms(X))
        low, high = state.limits
        shares = {k: state.mean_shares[k] * ((low < m) & (m < high)) for k, m in means.items()}
        out = np.zeros((*X.shape, state.y.shape[1]))
        for k, share in shares.items():
            slopes = self._correlations(k, X).input_derivatives(self._sorted_weights[k])
            out += share[:, None] * slopes
        # The basis can be any transformer, so its share is taken by central differences.
        for axis, step in enumerate(np.diag(_BASIS_STEP * robust_spread(state.X))):
            slopes = (self._terms(X + step) - self._terms(X - step)) / (2 * step[axis])
            out[:, axis] += sum(share * (slopes @ state.coef[k]) for k, share in shares.items())
        return out * state.y_scale

    def covariance(self, X: Floats, noisy: bool) -> tuple[Floats, Floats]:
        """The mean (m, t) and the covariance (m, m, t)."""
        state, (m, t) = self.state, (len(X), self.state.y.shape[1])
        self._require_joint(m, t)
        with own_threads():
            terms = self._terms(X)
            means = self._means(X, terms)
            shares, stacked = state.mean_shares[list(means)], np.array(list(means.values()))
            mean = np.einsum("k,kmt->mt", shares, stacked)
            scatter = ((stacked - mean) * np.sqrt(shares)[:, None, None]).T
            out = scatter @ scatter.transpose(0, 2, 1)
            for k, shape in self._shapes(X, terms, np.flatnonzero(state.variance_shares), noisy):
                factors = (
                    state.variance_shares[k] * inflation(self._dof) * state.process_variance[k]
                )
                for output, factor in enumerate(factors):
                    out[output] += factor * shape
        out *= state.y_scale[:, None, None] ** 2
        return self._to_user(mean), out.transpose(1, 2, 0)

    def sample(self, X: Floats, size: int, noisy: bool, rng: np.random.Generator) -> Floats:
        """Joint draws (m, t, size), each from one component's multivariate t."""
        state, (m, t) = self.state, (len(X), self.state.y.shape[1])
        self._require_joint(m, 3 * t * size / m + 2)
        shares, of_means, of_variances = self._components
        picks, out = rng.choice(len(shares), size, p=shares), np.empty((size, m, t))
        with own_threads():
            terms = self._terms(X)
            means = self._means(X, terms)
            for k, shape in self._shapes(X, terms, np.unique(of_variances[picks]), noisy):
                root = dense.semidefinite_root(shape)
                own = np.flatnonzero(of_variances[picks] == k)
                variances = np.tile(state.process_variance[k], (len(own), 1, 1))
                if np.isfinite(self._dof):
                    variances *= self._dof / rng.chisquare(self._dof, variances.shape)
                noise = root @ rng.standard_normal((len(own), root.shape[1], t))
                out[own] = noise * np.sqrt(variances) + [means[j] for j in of_means[picks[own]]]
        return self._to_user(out).transpose(1, 2, 0)

    def leave_one_out(self, ranges: Floats, nugget: float) -> tuple[Floats, Floats]:
        """Means and stds (n, t), with the coefficients and the variance re-estimated."""
        state, dof = self.state, self._dof - 1
        if dof <= 2:
            raise ValueError("Leaving a row out needs at least 4 more rows than flat terms.")
        parameters = self._parameters(ranges, nugget)
        with own_threads():
            kriging = Kriging(self._model(), parameters)
            precision = np.maximum(kriging.leave_one_out_precision(), 1e-300)[:, None]
        errors = kriging.weights / precision
        variance = np.full(errors.shape, parameters.variance)
        if np.isfinite(dof):
            variance = np.maximum(kriging.squares - errors * kriging.weights, 0) / (dof - 2)
        std = np.sqrt(variance / precision) * state.y_scale
        return self._to_user(np.clip(state.y - errors, *state.limits))[state.rows], std[state.rows]

    def log_likelihood(self, ranges: Floats, nugget: float) -> float:
        """The integrated log likelihood, in the units of y and of the pipeline's terms."""
        with own_threads():
            model = self._model()
            value = Conditional(model, self._parameters(ranges, nugget)).log_likelihood
        return value - float(np.sum(self.state.log_volume + model.dof * np.log(self.state.y_scale)))

    def _mixture(self, X: Floats, noisy: bool) -> Mixture:
        state, terms = self.state, self._terms(X)
        spreads: dict[int, Floats] = {}
        for k in np.flatnonzero(state.variance_shares).tolist():
            variance = self._kriging(k).variance(self._in_data_order(k, X), terms)
            spreads[k] = np.outer(variance + noisy * state.nugget[k], state.process_variance[k])
        means, (shares, of_means, of_variances) = self._means(X, terms), self._components
        return Mixture(
            shares,
            np.array([means[k] for k in of_means]),
            np.array([spreads[k] for k in of_variances]),
            self._dof,
        )

    def _means(self, X: Floats, terms: Floats) -> dict[int, Floats]:
        state, draws = self.state, np.flatnonzero(self.state.mean_shares).tolist()
        trends = np.hsplit(dense.matmul(terms, np.hstack(list(state.coef[draws]))), len(draws))
        out = {}
        for k, trend in zip(draws, trends, strict=True):
            process = self._correlations(k, X).matrix() @ self._sorted_weights[k]
            out[k] = np.clip(trend + process, *state.limits)
        return out

    def _shapes(
        self, X: Floats, terms: Floats, draws: Ints, noisy: bool
    ) -> Iterator[tuple[int, Floats]]:
        """Each draw's predictive covariance, in units of its process variance."""
        for k in draws.tolist():
            ranges = self.state.ranges[k]
            tree = BoxTree(X, ranges)
            prior = Correlations.across(self._kernel, ranges, X, tree).matrix().toarray()
            prior = prior[:, np.argsort(tree.order)]
            shape = self._kriging(k).covariance(prior, self._in_data_order(k, X), terms)
            shape[np.diag_indices(len(X))] += noisy * self.state.nugget[k]
            yield k, shape

    def _correlations(self, k: int, X: Floats) -> Correlations:
        return Correlations.across(self._kernel, self.state.ranges[k], X, self._tree)

    def _in_data_order(self, k: int, X: Floats) -> Any:
        matrix = self._correlations(k, X).matrix()
        matrix.indices = self._tree.order[matrix.indices].astype(matrix.indices.dtype)
        return matrix

    def _kriging(self, k: int) -> Kriging:
        with self._lock:
            if k not in self._krigings:
                model = self._model()
                for j in np.flatnonzero(self.state.variance_shares).tolist():
                    parameters = self._parameters(self.state.ranges[j], self.state.nugget[j], j)
                    self._krigings[j] = Kriging(model, parameters)
            return self._krigings[k]

    def _model(self) -> Model:
        state = self.state
        terms = self._terms(state.X)
        # Only the builtin factor can solve along a few paths of the elimination tree, or give
        # the selected inverse. A saved emulator then needs no scikit-sparse, either.
        solver = "builtin" if self._solver == "cholmod" else self._solver
        return Model(self._kernel, state.X, state.y, terms, state.groups, state.noise, solver)

    def _parameters(self, ranges: Floats, nugget: float, draw: int | None = None) -> Parameters:
        variances = self.state.process_variance[:, 0]
        variance = self.state.mean_shares @ variances if draw is None else variances[draw]
        return Parameters(ranges, float(nugget), self.state.scales, float(variance))

    def _terms(self, X: Floats) -> Floats:
        return regression_terms(self._features, self.state.projection, X)

    def _to_user(self, y: Floats) -> Floats:
        return y * self.state.y_scale + self.state.y_mean

    def _require_joint(self, m: int, n_matrices: float) -> None:
        require_memory(
            8.0 * m * (m * (n_matrices + 4) + 2 * len(self.state.X) + 3 * len(self.state.groups)),
            f"The joint distribution of {m:,} points",
            "Pass fewer rows of X or fewer samples, or use return_std in place of return_cov.",
        )

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self.state.X, self.state.ranges[0])

    @cached_property
    def _sorted_weights(self) -> Floats:
        return self.state.weights[:, self._tree.order]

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
        sample, longest = state.X[:200], reach(self._kernel, state.ranges.max(axis=0))
        neighbours = np.quantile(self._tree.count(sample, longest), 0.9)
        per_row = 2 * neighbours + len(state.groups) + 8 * state.coef[:, 0].size
        return int(np.clip(_NUMBERS_PER_CHUNK // per_row, 64, 2**15))
