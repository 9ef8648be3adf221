"""The model as inference sees it: a log likelihood of one vector."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inference.interface import Evaluation
from .._linalg.interface import Linker, TooDenseError
from .._utils.threads import own_threads
from .._utils.typing import Floats
from .kriging import point_moments
from .likelihood import Fit, Model, Parameters
from .priors import NUGGET, NUGGET_FLOOR, SCALE, VARIANCE, JointPrior, RangePrior, ScalarPrior
from .score import score
from .split import condition


@dataclass(frozen=True)
class Monitor:
    """A few points at which every draw predicts, to judge Monte Carlo error and thinning."""

    X: Floats
    terms: Floats
    linker: Linker[Any]


@dataclass(frozen=True)
class Draw:
    """What prediction keeps of one evaluation. `mean` and `spread` are at the monitor.

    `spread` leaves out the noise. `weights` have a row for each run, so they may be left out.
    """

    parameters: Parameters
    coef: Floats
    weights: Floats | None
    scale: Floats
    mean: Floats
    spread: Floats
    jitter: float
    density: float
    log_likelihood: float


@dataclass(frozen=True)
class Target:
    """`free`, from `free_parameters`, names the fields of `base` that x sets.

    An exact model's weights cost a factorisation to recover, so a few draws may keep them.
    """

    model: Model
    base: Parameters
    free: tuple[str, ...]
    monitor: Monitor | None = None
    keeps_weights: bool = False

    def __call__(self, x: Floats, gradient: bool = False, floor: float = -np.inf) -> Evaluation:
        try:
            return self.evaluate(x, gradient, floor)
        except (np.linalg.LinAlgError, TooDenseError):  # a lack of memory says nothing about x
            return Evaluation(x, -np.inf)

    def evaluate(self, x: Floats, gradient: bool = False, floor: float = -np.inf) -> Evaluation:
        """As calling, but a failure raises its cause."""
        with own_threads():
            fit = condition(self.model, self.unpack(x))
            value = fit.log_likelihood
            out = Evaluation(x, value, payload=self._draw(fit) if value > floor else None)
            if not gradient:
                return out
            slope, information = score(fit, self.free)
        if "nugget" in self.free:
            chain = np.ones(len(x))
            chain[self._slices()["nugget"]] = 1 - NUGGET_FLOOR / fit.parameters.nugget
            slope, information = slope * chain, information * np.outer(chain, chain)
        return replace(out, gradient=slope, information=information)

    def prior(self, ranges: RangePrior | None, nugget: ScalarPrior) -> JointPrior:
        """The prior of x, given those of the ranges and the nugget, in case they are free."""
        priors = {"nugget": nugget, "variance": VARIANCE, "scales": SCALE}
        others = [
            priors[name]
            for name in self.free
            if name != "ranges"
            for _ in range(np.size(getattr(self.base, name)))
        ]
        return JointPrior(ranges or RangePrior(1.0, np.empty(0)), tuple(others))

    def start(self) -> Floats:
        """The x of `base`."""
        nugget = max(self.base.nugget - NUGGET_FLOOR, np.exp(NUGGET.lower))
        shifted = replace(self.base, nugget=nugget)
        return np.log(np.hstack([[], *(getattr(shifted, name) for name in self.free)]))

    def unpack(self, x: Floats) -> Parameters:
        """The parameters at x."""
        values = {name: np.exp(x[part]) for name, part in self._slices().items()}
        base = self.base
        return Parameters(
            ranges=values.get("ranges", base.ranges),
            nugget=NUGGET_FLOOR + values["nugget"].item() if "nugget" in values else base.nugget,
            scales=values.get("scales", base.scales),
            variance=values["variance"].item() if "variance" in values else base.variance,
        )

    def _slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(np.size(getattr(self.base, name)) for name in self.free)])
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.free)}

    def _draw(self, fit: Fit) -> Draw | None:
        if (monitor := self.monitor) is None:
            return None
        links = monitor.linker(monitor.X, fit.parameters.ranges, fit.diagonal)
        mean, spread = point_moments(fit, links, monitor.terms)
        weights = fit.weights if self.keeps_weights else None
        found = fit.jitter, fit.density, fit.log_likelihood
        return Draw(fit.parameters, fit.coef, weights, fit.scale, mean, spread, *found)


def free_parameters(model: Model, ranges: bool, nugget: bool) -> tuple[str, ...]:
    """The names for `Target.free`."""
    wanted = {
        "ranges": ranges,
        "nugget": nugget,
        "variance": model.noise.known is not None,
        "scales": model.groups.max() >= 0,
    }
    return tuple(name for name, is_free in wanted.items() if is_free)
