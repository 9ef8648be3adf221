"""Lay a small exact model out for the compiled loops, and read what they leave."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy.special import logit

from ..._covariance import Anisotropy, AnovaWeights, Covariance, Warp
from ..._covariance.splines import Splines
from ..._linalg import blas
from ..._linalg.full import FullSolver
from ..._linalg.regression import least_precision
from ..._model.likelihood import FLAT, SMALLEST_VARIANCE, Model, Parameters
from ..._model.priors import ABSURD, NUGGET_FLOOR
from ..._model.score import shown_outputs
from ..._numerics.statistics import SMALLEST_PIVOT
from ..._runtime.lanes import LANES
from ..._typing import Floats, Ints
from ...kernels import Anova
from .records import CURVATURE, Data, Geometry, Routines, Trajectory, Work
from .trajectory import integrate

# Costs, in the flops that BLAS would do in the same time: of a call, of each entry of the matrix,
# and of each direction at each entry, under a radial kernel and under `Anova`.
_OF_A_CALL, _OF_A_PAIR, _OF_A_GAP, _OF_A_FACTOR = 5e5, 250, 12, 120
_NO_PRIOR = np.empty((0, 0))


def can_fuse(model: Model, base: Parameters, learns_nugget: bool) -> bool:
    """Whether the compiled code covers this model. It adds no jitter, so it needs some nugget."""
    covariance, runs = base.covariance, model.runs
    parts = (
        (Warp, AnovaWeights) if isinstance(covariance.base_kernel, Anova) else (Warp, Anisotropy)
    )
    return (
        type(model.solver) is FullSolver
        and runs.known_noise is None
        and _series(covariance) is not None
        and all(type(part) in parts for part in covariance.parts)
        and (learns_nugget or base.nugget >= NUGGET_FLOOR)
    )


class FusedLikelihood:
    """The compiled likelihood of one model. It owns its work arrays, so it serves one thread.

    `slices` say where each free parameter lies in x. Any monitor `points` are placed after the
    runs.
    """

    def __init__(
        self, model: Model, base: Parameters, slices: Mapping[str, slice], points: Floats | None
    ) -> None:
        theta, sources = _parameters(base, slices)
        X = model.runs.X if points is None else np.vstack([model.runs.X, points])
        self._geometry = _geometry(base.covariance, X, sources)
        floor = NUGGET_FLOOR if "nugget" in slices else base.nugget
        self._data = _data(model, floor, len(theta) - len(base.scales) - 1, sources)
        self._size, self._n_runs = sources.max(initial=-1) + 1, len(model.y)
        self._work = _work(self._geometry, self._data, theta, self._size)
        self._slices = slices
        self._at_rest = Trajectory._make(
            [*np.zeros((4, self._size)), *[_NO_PRIOR] * 3, np.zeros(2)]
        )

    def evaluate(self, x: Floats, wanted: int, monitors: bool) -> float | None:
        """The log likelihood, or None if a matrix cannot be factorised."""
        self._at_rest.x[:] = x
        is_done = self.leapfrog(self._at_rest, 0.0, 1, -np.inf, wanted, monitors) > 0
        return float(self._at_rest.found[0]) if is_done else None

    def leapfrog(
        self,
        state: Trajectory,
        step: float,
        n_leaps: int,
        lowest: float,
        wanted: int,
        monitors: bool,
    ) -> int:
        """Call `integrate`. With `monitors`, its last step includes the monitor points."""
        work = self._work
        if wanted == CURVATURE:
            work.images[:] = 0
        count = len(work.root) if monitors else self._n_runs
        model = _routines(), self._geometry, self._data, work
        return integrate(*model, state, step, n_leaps, lowest, wanted, count)

    @property
    def flops(self) -> float:
        """The cost of one likelihood with its gradient."""
        (n_columns, n), n_directions = self._data.columns.shape, len(self._work.pulls)
        each = _OF_A_FACTOR if self._geometry.is_anova else _OF_A_GAP
        return _OF_A_CALL + n * n * (n + _OF_A_PAIR + each * n_directions + 4 * n_columns)

    @property
    def gradient(self) -> Floats:
        return self._work.gradient.copy()

    def information(self) -> Floats:
        """The average information of `_model.score`, from the last call's `Work.images`."""
        data, work, q = self._data, self._work, len(self._work.precision)
        terms, excess = work.white[:q], np.exp(work.theta[data.at_nugget])
        nugget, root_precision = data.floor + excess, np.sqrt(work.precision)
        out = np.zeros((self._size, self._size))
        for images, s in zip(work.images, data.shown, strict=True):
            coef, of_nugget = work.coef[s] / work.sd[s], self._slices.get("nugget")
            if of_nugget:
                images[of_nugget] = excess * data.noise * work.weights[q + s]
            if "scales" in self._slices:
                inverses = np.exp(-work.theta[data.at_nugget + 1 :, None])
                members = data.scale_index == np.arange(len(inverses))[:, None]
                shares = members * inverses / np.where(data.scale_index == FLAT, 1, work.precision)
                images[self._slices["scales"]] = shares * coef @ data.columns[:q]
            # The mean is projected out before the products are taken, so that nothing cancels.
            white = images @ work.root[: self._n_runs].T
            fitted = white @ terms.T
            white -= fitted @ terms
            fitted = fitted @ work.coef_root * root_precision
            with_y = white @ work.white[q + s] + fitted @ (root_precision * coef)
            out += white @ white.T + fitted @ fitted.T
            if of_nugget and data.n_repeats:
                scatter = data.scatter[s] / (nugget * work.sd[s] ** 2)
                out[of_nugget, of_nugget] += scatter * (excess / nugget) ** 2
                with_y[of_nugget] += scatter * excess / nugget
            out -= with_y[:, None] * (with_y / data.dof)
        return out * (data.power * len(work.sd) / (2 * len(data.shown)))

    def posterior(self) -> tuple[Floats, Floats, Floats]:
        """The `coef`, `weights` and `scale` of a `Fit`."""
        work = self._work
        return work.coef.T.copy(), work.weights[len(work.precision) :].T * work.sd, work.sd**2

    def moments(self, terms: Floats, outputs: slice) -> tuple[Floats, Floats]:
        """As `point_moments`, at the monitored points, which have these terms."""
        work, q = self._work, terms.shape[1]
        white, sd = work.root[self._n_runs :], work.sd[outputs]
        errors = terms @ work.coef_root.T - white @ work.white[:q].T
        variance = np.maximum(1 - np.vecdot(white, white), 0) + np.vecdot(errors, errors)
        mean = terms @ work.coef[outputs].T + white @ work.white[q:][outputs].T * sd
        return mean, variance[:, None] * sd**2


@cache
def _routines() -> Routines:
    libraries = ["blas"] * Routines._fields.index("dlacpy") + ["lapack"] * len(Routines._fields)
    return Routines(*map(blas.address, libraries, Routines._fields))


def _series(covariance: Covariance) -> Floats | None:
    """The kernel's coefficients for `sum_series`, or None if it has no such form."""
    kernel = covariance.base_kernel
    if isinstance(kernel, Anova):
        kernel = kernel._inner
    elif not kernel._is_radial:
        return None
    return None if kernel.compact else kernel._series()


def _parameters(base: Parameters, slices: Mapping[str, slice]) -> tuple[Floats, Ints]:
    """Return the first `Work.theta`, and `Data.sources`."""
    covariance = base.covariance
    values = covariance.values(covariance.names)
    if isinstance(kernel := covariance.base_kernel, Anova) and covariance.shape is None:
        values["anova"] = logit(kernel._weights(len(covariance.ranges))).clip(max=ABSURD)
    values |= {"nugget": np.array([-ABSURD]), "scales": np.log(base.scales)}
    sources = []
    for name, own in values.items():
        if name not in slices:
            sources.append(np.full(len(own), -1))
        elif covariance.embedding is not None and covariance.is_by_factor(name):
            sources.append(slices[name].start + covariance.embedding.factors)
        else:
            sources.append(slices[name].start + np.arange(len(own)))
    return np.concatenate(list(values.values())), np.concatenate(sources)


def _geometry(covariance: Covariance, X: Floats, sources: Ints) -> Geometry:
    d, series, maps = X.shape[1], _series(covariance), {type(one): one for one in covariance.maps}
    warped, shapes, widths = _empty(0).astype(int), _empty(0, 0), _empty(0, 0)
    integrals, steepest = _empty(0, 0, 0), 1.0
    if isinstance(warp := maps.get(Warp), Warp):
        warped, steepest, knots = warp.moved, warp.steepest, warp.knots[warp.moved]
        shapes, widths, size = warp.shapes.T.copy(), warp.widths[warped], knots.shape[1]
        each_knot = np.broadcast_to(np.eye(size), (len(knots), size, size))
        integrals = Splines(knots, each_knot)(X[:, warped]).swapaxes(0, 1).copy()
    pairs, ratios, spans = np.empty((0, 2), int), _empty(0), 1 + np.zeros_like(X[0])
    if isinstance(metric := maps.get(Anisotropy), Anisotropy):
        pairs, spans = np.column_stack(metric.pairs), metric.spans
        ratios = metric.units[pairs[:, 1]] / metric.units[pairs[:, 0]]

    of_warp = (warped + d * bool(len(pairs))).repeat(len(shapes))
    directions = np.concatenate([np.arange(d), of_warp, pairs[:, 1]])
    movers = np.flatnonzero(sources[: len(directions)] >= 0)
    movers = movers[directions[movers].argsort(kind="stable")]
    count = d * (1 + directions[movers].max(initial=0) // d)
    starts = np.searchsorted(directions[movers], np.arange(count + 1))
    assert series is not None
    kernel = series, isinstance(covariance.base_kernel, Anova)
    of_maps = np.array(warped), shapes, widths, integrals, float(steepest), pairs, ratios
    return Geometry._make([X.T.copy(), *kernel, *of_maps, np.array(spans, float), movers, starts])


def _empty(*shape: int) -> Floats:
    return np.empty(shape)


def _data(model: Model, floor: float, at_nugget: int, sources: Ints) -> Data:
    runs, terms = model.runs, model.terms[:]
    shape, counts = runs.learned_noise(1.0), runs.counts
    return Data(
        columns=np.ascontiguousarray(np.vstack([terms.T, model.y.T])),
        scale_index=np.array(model.scale_index),
        noise=shape / counts,
        scatter=(1 / shape) @ runs.scatter,
        n_repeats=float(np.sum(counts - 1)),
        constant=float(np.sum((counts - 1) * np.log(shape) + np.log(counts))),
        dof=float(model.dof),
        power=float(model.power),
        floor=float(floor),
        least_pivot=SMALLEST_PIVOT,
        least_squares=SMALLEST_VARIANCE * model.dof,
        least_precision=least_precision(terms.shape[1]),
        at_nugget=at_nugget,
        sources=sources,
        shown=shown_outputs(model.y.shape[1]),
    )


def _work(geometry: Geometry, data: Data, theta: Floats, size: int) -> Work:
    """Allocate the arrays for an x of this `size`.

    Rows are padded to a multiple of `LANES`, so `along` and `lines` have that much to spare.
    """
    (d, width), (n_columns, n) = geometry.points.shape, data.columns.shape
    q, n_directions = len(data.scale_index), len(geometry.starts) - 1
    n_shapes, n_knots = geometry.shapes.shape
    n_movers = d + n_shapes * len(geometry.warped) + len(geometry.pairs)
    shapes = {
        "knots": (n_shapes + 1, n_knots),
        "lines": (3, max(n + LANES, n_knots)),
        "inverse_ranges": d,
        "shares": (d, 2),
        "along": (n_directions, width + LANES),
        "speeds": (n_movers, width),
        "pulls": (n_directions, n),
        "root": (width, n),
        "kept": (n, n),
        "outer": (n, n),
        "white": (n_columns, n),
        "weights": (n_columns, n),
        "coef_root": (q, q),
        "precision": q,
        "coef": (n_columns - q, q),
        "sd": n_columns - q,
        "images": (len(data.shown), size, n),
        "gradient": size,
    }
    arrays = {name: np.zeros(shape) for name, shape in shapes.items()}
    return Work(theta=theta, mapped=geometry.points.copy(), failure=np.zeros(1, int), **arrays)
