"""The model as inference sees it: a log likelihood of one vector."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from threading import get_ident
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .._linalg.interface import KrigingIndex, TooDenseError
from .._model.blockwise import condition
from .._model.kriging import point_moments
from .._model.likelihood import Fit, Model, Parameters
from .._model.priors import (
    NUGGET,
    NUGGET_FLOOR,
    SCALE,
    VARIANCE,
    JointPrior,
    RangePrior,
    ScalarPrior,
    normal_penalty,
)
from .._model.score import score
from .._runtime.threads import own_threads
from .._typing import Floats
from .fused import CURVATURE, GRADIENT, VALUE, FusedLikelihood, can_fuse
from .interface import Evaluation

_OUTSIDE_COVARIANCE = ("nugget", "variance", "scales")
_MOST_TERMS_KEPT = 64  # in `Draw.coef_root`: every draw of a chain keeps a square matrix this wide


@dataclass(frozen=True)
class Monitor:
    """A few points at which every draw predicts, to judge Monte Carlo error and thinning."""

    X: Floats
    terms: Floats
    index: KrigingIndex[Any]
    outputs: slice = field(default_factory=lambda: slice(None))
    noise: float = 0.0  # for a latent process, the noise variance of one row on the latent scale


@dataclass(frozen=True)
class Draw:
    """What a chain keeps of one evaluation, mostly under the names that it has in a `Fit`.

    `mean`, `spread` and `noise` are the predictions at the monitor points: the function's mean and
    squared scale, and the variance of the noise. `weights` have a row for each run, so they may be
    left out. `coef_root` is the inverse root of A. It is kept for a model with neighbours and few
    terms, which can then predict without another pass over the runs.
    """

    parameters: Parameters
    coef: Floats
    weights: Floats | None
    scale: Floats
    mean: Floats
    spread: Floats
    noise: Floats
    jitter: float
    density: float
    log_likelihood: float
    coef_root: Floats | None


@dataclass(frozen=True)
class Target:
    """The `Likelihood` of a model. The vector x sets the parameters named in `free`, in order.

    The other parameters stay as they are in `base`. An exact model's kriging weights cost a
    factorisation to recover, so a short chain `keeps_weights` with its draws.
    """

    model: Model
    base: Parameters
    free: tuple[str, ...]
    monitor: Monitor | None = None
    keeps_weights: bool = False
    correction: Callable[[Fit], float] | None = None  # added to the value, not to the gradient

    def __call__(
        self, x: Floats, gradient: bool = False, floor: float = -np.inf, curvature: bool = True
    ) -> Evaluation:
        try:
            return self.evaluate(x, gradient, floor, curvature)
        except (np.linalg.LinAlgError, TooDenseError):  # a lack of memory says nothing about x
            return Evaluation(x, -np.inf)

    def evaluate(
        self, x: Floats, gradient: bool = False, floor: float = -np.inf, curvature: bool = True
    ) -> Evaluation:
        """Like calling the target, except that a failure raises its exception."""
        if (fused := self.fused) is not None:
            monitors = self.monitor is not None and floor < np.inf
            wanted = (CURVATURE if curvature else GRADIENT) if gradient else VALUE
            with own_threads():
                value = fused.evaluate(x, wanted, monitors)
                if value is not None:
                    return self.read(x, value, gradient, curvature, monitors and value > floor)
        with own_threads():
            fit = condition(self.model, self.unpack(x))
            value = self.model.power * fit.log_likelihood
            value += self.correction(fit) if self.correction else 0
            payload = self.payload(fit) if value > floor else None
            if not gradient:
                return Evaluation(x, value, payload=payload)
            slope, information = score(fit, self.free, curvature)
        if (sharing := self._sharing) is not None:
            slope, information = slope @ sharing, sharing.T @ information @ sharing
        chain = np.ones(len(x))  # the chain rule: x holds the log of the nugget above its floor
        if "nugget" in self.free:
            chain[self.slices["nugget"]] = 1 - NUGGET_FLOOR / fit.parameters.nugget
        slope = self.model.power * slope * chain
        if not curvature:
            return Evaluation(x, value, slope, payload=payload)
        information = self.model.power * information * chain * chain[:, None]
        return Evaluation(x, value, slope, information, payload)

    @property
    def fused(self) -> FusedLikelihood | None:
        """This thread's compiled copy of the same likelihood, or None if the model has none."""
        if (thread := get_ident()) not in self._fused_by_thread:
            found, points = None, None if self.monitor is None else self.monitor.X
            if not self.correction and can_fuse(self.model, self.base, "nugget" in self.free):
                found = FusedLikelihood(self.model, self.base, self.slices, points)
            self._fused_by_thread[thread] = found
        return self._fused_by_thread[thread]

    def read(
        self, x: Floats, value: float, gradient: bool, curvature: bool, monitors: bool
    ) -> Evaluation:
        """Collect the results of the `fused` likelihood's last call, which was at x."""
        fused, payload = self.fused, None
        assert fused is not None
        if monitors and (monitor := self.monitor):
            parameters, (coef, weights, scale) = self.unpack(x), fused.posterior()
            moments = fused.moments(monitor.terms, monitor.outputs)
            noise = parameters.nugget * scale[monitor.outputs] + monitor.noise
            kept = parameters, coef, weights if self.keeps_weights else None, scale
            payload = Draw(*kept, *moments, noise, 0.0, 1.0, value / self.model.power, None)
        if not gradient:
            return Evaluation(x, value, payload=payload)
        if not curvature:
            return Evaluation(x, value, fused.gradient, payload=payload)
        return Evaluation(x, value, fused.gradient, fused.information(), payload)

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @cached_property
    def _fused_by_thread(self) -> dict[int, FusedLikelihood | None]:
        return {}

    def prior(self, ranges: RangePrior | None, nugget: ScalarPrior) -> JointPrior:
        """The prior of x. The given priors of the ranges and the nugget serve if those are free."""
        priors = {"nugget": nugget, "variance": VARIANCE, "scales": SCALE}
        parts = self.base.covariance.parts
        priors |= {part.name: normal_penalty(part.prior_sd) for part in parts}
        others = [priors[name] for name, x in self._start.items() if name != "ranges" for _ in x]
        return JointPrior(ranges or RangePrior(1.0, np.empty(0)), tuple(others))

    def start(self) -> Floats:
        """The x that gives the parameters `base`."""
        return np.hstack([[], *self._start.values()])

    def unpack(self, x: Floats) -> Parameters:
        """The parameters at x."""
        values, base = {name: x[own] for name, own in self.slices.items()}, self.base
        rest = {name: np.exp(own) for name, own in values.items() if name in _OUTSIDE_COVARIANCE}
        return Parameters(
            covariance=base.covariance.at(values),
            nugget=NUGGET_FLOOR + rest["nugget"].item() if "nugget" in rest else base.nugget,
            scales=rest.get("scales", base.scales),
            variance=rest["variance"].item() if "variance" in rest else base.variance,
        )

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each free parameter lies in x."""
        ends = [0, *accumulate(map(len, self._start.values()))]
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self._start)}

    @cached_property
    def _start(self) -> dict[str, Floats]:
        nugget = max(self.base.nugget - NUGGET_FLOOR, np.exp(NUGGET.lower))
        shifted = replace(self.base, nugget=nugget)
        rest = [name for name in self.free if name in _OUTSIDE_COVARIANCE]
        logs = {name: np.log(np.ravel(getattr(shifted, name))) for name in rest}
        return self.base.covariance.free_values(self.free) | logs

    @cached_property
    def _sharing(self) -> Floats | None:
        """The Jacobian that gives all the coordinates of a category the same entry of x.

        It is None if no input is a category.
        """
        covariance = self.base.covariance
        if covariance.embedding is None or not covariance.embedding.has_discrete:
            return None
        shared = covariance.embedding.membership
        each = (
            shared if covariance.is_by_factor(k) else np.eye(len(x)) for k, x in self._start.items()
        )
        return block_diag(*each)

    def payload(self, fit: Fit) -> Any:
        """What an evaluation keeps: a `Draw`, if there is a monitor."""
        if (monitor := self.monitor) is None:
            return None
        at_points = monitor.index(monitor.X, fit.parameters.covariance, fit.diagonal)
        moments = point_moments(fit, at_points, monitor.terms)
        mean, spread = (np.ascontiguousarray(one[:, monitor.outputs]) for one in moments)
        noise = fit.parameters.nugget * fit.scale[monitor.outputs] + monitor.noise
        weights = fit.weights if self.keeps_weights else None
        is_local = self.model.solver.neighbourhood is not None and not fit.jitter
        root = (
            fit.regression.inverse_root if is_local and len(fit.coef) <= _MOST_TERMS_KEPT else None
        )
        found = fit.jitter, fit.density, fit.log_likelihood, root
        return Draw(fit.parameters, fit.coef, weights, fit.scale, mean, spread, noise, *found)


def log_likelihood_at(model: Model, parameters: Parameters) -> float:
    """The log likelihood times the model's `power`, or -inf if the matrix cannot be factorised."""
    return Target(model, parameters, ())(np.empty(0)).value


def free_parameters(
    model: Model, ranges: bool, nugget: bool, parts: Collection[str] = ()
) -> tuple[str, ...]:
    """The names for `Target.free`. The `parts` must be in the covariance's own order."""
    wanted = {
        "ranges": ranges,
        **dict.fromkeys(parts, True),
        "nugget": nugget,
        "variance": model.runs.known_noise is not None,
        "scales": model.scale_index.max() >= 0,
    }
    return tuple(name for name, is_free in wanted.items() if is_free)
