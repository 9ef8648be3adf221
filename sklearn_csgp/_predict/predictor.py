"""Predict one group of outputs in the user's units, for any number of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._linalg.pairs import BoxTree
from .._utils.cluster import using_cluster
from .._utils.jobs import run_jobs
from .._utils.memory import FLOAT_BYTES, require_memory
from .._utils.progress import compilation_bar, progress_bar
from .._utils.threads import chunks, own_threads, split, spread
from .._utils.typing import Floats
from .draws import Draws
from .mixing import Mixer
from .points import Points, stages
from .variance_surface import N_NEAREST
from .variates import Variates

_NUMBERS_PER_CHUNK = 2**23
# For all the draws of a dense model. Each chunk reads their factors, so it must not be too small.
_NUMBERS_IN_CACHE, _FEWEST_IN_A_CHUNK, _FEWEST_FOR_A_JOB = 2**18, 96, 2**12
_TOO_FEW_FOR_THREADS = 2**15  # numbers; even asking BLAS for its threads would take a while
_RESULTS_HELD = 4  # a mean and a std, before and after they are put in order
Pointwise = Callable[[Points], Floats]


@dataclass(frozen=True)
class Workers:
    """The estimator's arguments of these names."""

    n_jobs: int | None
    verbose: int


HERE = Workers(None, 0)  # in this process, and in silence


class Predictor:
    """Takes checked inputs (m, d). Every result has a last axis of t outputs."""

    def __init__(self, maps: list[Any], draws: Draws) -> None:
        self.maps, self.state = maps, draws.state
        self.draws, self._mixer = draws, Mixer(draws)

    def mean(self, inputs: Floats, workers: Workers) -> Floats:
        """(m, t)."""
        return self._to_user(self._in_chunks(self._mixer.mean, inputs, workers))

    def moments(self, inputs: Floats, noisy: bool, workers: Workers) -> tuple[Floats, Floats]:
        """The mean and the std, each (m, t)."""
        both = self._in_chunks(partial(self._mixer.moments, noisy=noisy), inputs, workers)
        return self._to_user(both[:, 0]), both[:, 1] * self.state.y_scale

    def interval(self, inputs: Floats, coverage: float, noisy: bool, workers: Workers) -> Floats:
        """The central interval: (m, 2, t)."""
        method = partial(_interval, self._mixer, coverage, noisy)
        return self._to_user(self._in_chunks(method, inputs, workers))

    def gradient(self, inputs: Floats, workers: Workers) -> Floats:
        """That of the mean: (m, d, t)."""
        slopes = self._in_chunks(self._mixer.gradient, inputs, workers) * self.state.y_scale
        before = stages(self.maps[:-1], inputs)
        for step, X in zip(reversed(self.maps), reversed(before), strict=True):
            slopes = step._pull_back(X, slopes)
        return slopes

    def covariance(self, inputs: Floats, noisy: bool) -> tuple[Floats, Floats]:
        """The mean (m, t) and the covariance (m, m, t)."""
        self._require_joint(len(inputs), self.state.y.shape[1])
        with own_threads():
            mean, covariance = self._mixer.covariance(Points.through(self.maps, inputs), noisy)
        covariance *= self.state.y_scale**2
        return self._to_user(mean), covariance

    def sample(self, inputs: Floats, noisy: bool, variates: Variates) -> Floats:
        """Joint draws (size, m, t)."""
        self._require_joint(
            len(inputs), 3 * self.state.y.shape[1] * variates.size / len(inputs) + 2
        )
        with own_threads():
            points = Points.through(self.maps, inputs)
            return self._to_user(self._mixer.sample(points, noisy, variates))

    def fitted_values(self, workers: Workers) -> Floats:
        """The mean at each of the user's rows. The runs are kept only in the model's units."""
        return self._to_user(self.mean_in_own_units(self.state.X, workers))[self.state.rows]

    def mean_in_own_units(self, X: Floats, workers: Workers) -> Floats:
        """The standardised mean, at inputs that have been through the maps."""
        return self._at(Points(np.empty((len(X), 0)), X), self._mixer.mean, workers)

    def standard_errors(self) -> Floats:
        """See `Draws.standard_errors`. These are at the user's rows."""
        return self.draws.standard_errors()[self.state.rows]

    def leave_out(self, ranges: Floats, nugget: float, sites: bool) -> tuple[Floats, Floats]:
        """The mean and the std of each of the user's rows, without it or without its site."""
        state, (mean, std) = self.state, self.draws.leave_out(ranges, nugget, sites)
        clipped = state.bounds.clip(state.X[state.rows], mean)
        std = np.hypot(std, (mean - clipped) * state.bounds.widens)
        return self._to_user(clipped), std * state.y_scale

    def log_likelihood(self, ranges: Floats, nugget: float) -> float:
        """With the Jacobian of any logarithm."""
        logs = self.state.runs.counts @ self._to_user(self.state.y) * self.state.is_log
        return self.draws.log_likelihood(ranges, nugget) - float(logs.sum())

    def _in_chunks(self, method: Pointwise, inputs: Floats, workers: Workers) -> Floats:
        return self._at(Points.through(self.maps, inputs), method, workers)

    def _at(self, points: Points, method: Pointwise, workers: Workers) -> Floats:
        size, t, is_dense = self._chunk_size, len(self.state.y_mean), self.draws.is_dense
        require_memory(
            _RESULTS_HELD * FLOAT_BYTES * len(points) * t,
            f"Predicting {t:,} output(s) at {len(points):,} points",
            "Pass fewer rows of X at a time.",
        )
        if is_dense and len(points) * self._mixer.numbers_per_point <= _TOO_FEW_FOR_THREADS:
            return method(points)
        # Nearby rows go together, so that each solve touches little of a sparse factor.
        is_sorted = not is_dense and len(points) > 1
        order = BoxTree(points.X, self.state.ranges[0]).order if is_sorted else slice(None)
        points, run = (
            points[order],
            partial(_chunk_by_chunk, method, size, is_dense, workers.verbose),
        )
        n_jobs = min(
            effective_n_jobs(workers.n_jobs), len(points) // max(size, _FEWEST_FOR_A_JOB * is_dense)
        )
        if n_jobs > 1:
            tasks = (delayed(run)(points[part]) for part in split(len(points), n_jobs))
            with using_cluster(n_jobs):
                found = np.concatenate(run_jobs(n_jobs, tasks))
        else:
            found = run(points)
        return found[np.argsort(order)] if isinstance(order, np.ndarray) else found

    def _to_user(self, y: Floats) -> Floats:
        return y * self.state.y_scale + self.state.y_mean

    def _require_joint(self, m: int, n_matrices: float) -> None:
        each = FLOAT_BYTES * (m * (n_matrices + 4) + 3 * len(self.state.scale_index))
        require_memory(
            m * (each + self.draws.index.joint_bytes),
            f"The joint distribution of {m:,} points",
            "Pass fewer rows of X, lower n_samples, or use return_std in place of return_cov.",
        )

    @cached_property
    def _chunk_size(self) -> int:
        state = self.state
        if self.draws.is_dense:
            return max(_FEWEST_IN_A_CHUNK, _NUMBERS_IN_CACHE // self._mixer.numbers_per_point)
        widest = replace(self.draws.covariances[0], ranges=state.ranges.max(axis=0))
        neighbours = self.draws.index.typical_count(widest)
        per_row = 2 * neighbours + len(state.scale_index) + 8 * state.coef[:, 0].size
        per_row += 4 * N_NEAREST * (state.variance_surface is not None)
        return int(np.clip(_NUMBERS_PER_CHUNK // (per_row + 4 * len(state.level_gaps)), 4, 2**15))


def _chunk_by_chunk(
    method: Pointwise, size: int, is_dense: bool, verbose: int, points: Points
) -> Floats:
    """A dense model's chunks are small, so the threads take whole ones."""
    parts = chunks(len(points), size)
    shown = progress_bar(verbose * (len(parts) > 1), "predict", len(points))

    def run(part: slice) -> Floats:
        result = method(points[part])
        bar(len(result))
        return result

    with own_threads(), compilation_bar(verbose), shown as bar:
        first = run(parts[0])  # it prepares what the others share
        rest = spread(run, parts[1:]) if is_dense else map(run, parts[1:])
        return np.concatenate([first, *rest])


def _interval(mixer: Mixer, coverage: float, noisy: bool, points: Points) -> Floats:
    mixture = mixer.marginals(points, noisy)
    return np.stack([mixture.quantile((1 + side * coverage) / 2) for side in (-1, 1)], axis=1)
