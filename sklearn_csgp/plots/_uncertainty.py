"""Displays of what uncertain inputs do to the outputs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._data.names import Names
from ..sensitivity import shapley_effects
from ..uncertainty import failure_probability, propagate
from ._base import Display

_PROBABILITIES = np.linspace(0.002, 0.998, 167)  # at which a distribution function is drawn
_BINS, _MOST_BARS = 50, 15


@dataclass(eq=False)
class _OutputDisplay(Display, ABC):
    result: Bunch
    output: int | str = 0

    @abstractmethod
    def plot(self, axes: Any = None) -> Self: ...

    @classmethod
    def from_result(cls, result: Bunch, *, output: int | str = 0, axes: Any = None) -> Self:
        """Draw a result that is at hand."""
        return cls(result, output).plot(axes)

    @property
    def _place(self) -> int:
        return Names.of_outputs(self.result.output_names).index(self.output)


class PropagationDisplay(_OutputDisplay):
    """An output's density, and its distribution function with a band for the emulator's error.

    Parameters
    ----------
    result : Bunch
        From :func:`~sklearn_csgp.uncertainty.propagate`.
    output : int or str, default=0
        Which of several outputs to draw, by position or by name.
    """

    @classmethod
    def from_estimator(
        cls, *arguments: Any, output: int | str = 0, axes: Any = None, **options: Any
    ) -> Self:
        """Call :func:`~sklearn_csgp.uncertainty.propagate` with these, and draw that."""
        return cls(propagate(*arguments, **options), output).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        result, (left, right) = self.result, self._panels(2, axes)
        samples = result.samples.reshape(len(result.samples), -1, result.samples.shape[-1])
        samples, name = samples[:, self._place], result.output_names[self._place]
        band = (1 + result.coverage * np.array([-1, 0, 1])) / 2
        low, middle, high = np.quantile(np.quantile(samples, _PROBABILITIES, axis=0), band, axis=1)
        left.hist(samples.ravel(), _BINS, range=(middle[0], middle[-1]), density=True, alpha=0.7)
        left.set(xlabel=name, ylabel="density")
        label = f"{result.coverage:.0%} interval"
        right.fill_betweenx(_PROBABILITIES, low, high, alpha=0.3, linewidth=0, label=label)
        right.plot(middle, _PROBABILITIES)
        right.set(xlabel=name, ylabel="probability of a lower value", ylim=(0, 1))
        right.legend(loc="lower right")
        return self


class ShapleyDisplay(_OutputDisplay):
    """Shapley effects, each with two standard errors either side.

    Parameters
    ----------
    result : Bunch
        From :func:`~sklearn_csgp.sensitivity.shapley_effects`.
    output : int or str, default=0
        Which of several outputs to draw, by position or by name.
    """

    @classmethod
    def from_estimator(
        cls, *arguments: Any, output: int | str = 0, axes: Any = None, **options: Any
    ) -> Self:
        """Call :func:`~sklearn_csgp.sensitivity.shapley_effects` with these, and draw that."""
        return cls(shapley_effects(*arguments, **options), output).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw the fifteen largest on one axes, or on a new figure."""
        names, (ax,) = self.result.feature_names, self._panels(1, axes)
        effects, stds = (
            self.result[key].reshape(len(names), -1)[:, self._place]
            for key in ("effects", "effects_std")
        )
        shown = np.argsort(effects)[-_MOST_BARS:]
        ax.barh(names[shown], effects[shown], xerr=2 * stds[shown])
        ax.set(xlabel="Shapley effect")
        return self


@dataclass(eq=False)
class FailureDisplay(Display):
    """The probability of failure under each sampled function, and the inputs that lead to it.

    Parameters
    ----------
    result : Bunch
        From :func:`~sklearn_csgp.uncertainty.failure_probability`.
    """

    result: Bunch

    @classmethod
    def from_estimator(cls, *arguments: Any, axes: Any = None, **options: Any) -> Self:
        """Call :func:`~sklearn_csgp.uncertainty.failure_probability` with these, and draw that."""
        return cls(failure_probability(*arguments, **options)).plot(axes)

    @classmethod
    def from_result(cls, result: Bunch, *, axes: Any = None) -> Self:
        """Draw a result that is at hand."""
        return cls(result).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        result, (left, right) = self.result, self._panels(2, axes)
        (low, high), draws = result.interval, np.sort(result.draws)
        left.axvspan(low, high, alpha=0.3, linewidth=0, label=f"{result.coverage:.0%} interval")
        left.step(draws, np.arange(1, len(draws) + 1) / len(draws), where="post")
        if draws[0] > 0 and draws[-1] > 10 * draws[0]:
            left.set_xscale("log")
        else:
            left.ticklabel_format(axis="x", scilimits=(-2, 2))
        left.set(
            xlabel="probability of failure", ylabel="share of the functions below", ylim=(0, 1)
        )
        left.set_title(f"{result.probability:.3g}, from {low:.3g} to {high:.3g}", fontsize="medium")
        left.legend(loc="lower right")
        known = np.flatnonzero(~np.isnan(result.shifts))
        shown = known[np.argsort(np.abs(result.shifts[known]))][-_MOST_BARS:]
        right.barh(result.feature_names[shown], result.shifts[shown])
        right.axvline(0, color="black", linewidth=1)
        reach = 1.1 * np.abs(result.shifts[shown]).max(initial=1)
        right.set(xlabel="shift among the failures, in sds", xlim=(-reach, reach))
        return self
