"""All that a fitted estimator can say: of every output, at every level, in the units of y."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.typing import Floats, Ints
from .fidelities import WeightedSum
from .ledger import Ledger
from .logarithm import Exponential, exponential, log_normal
from .outputs import Outputs, Parameters
from .predictor import HERE, Workers

Source = Outputs | WeightedSum | Exponential
_POINTS_FOR_SIZES = 64


@dataclass(frozen=True)
class Emulation:
    """`levels` hold each one's own process, from the cheapest. Results have an axis of outputs."""

    levels: list[Outputs]
    gains: Floats
    ledger: Ledger

    @property
    def is_log(self) -> bool:
        return self.levels[-1].predictors[0].state.is_log

    def at(self, place: int) -> Source:
        """The level of this place among the ledger's."""
        scaler = self.levels[place].predictors[0].maps[0]
        return Exponential(self.modelled(place), scaler) if self.is_log else self.modelled(place)

    def modelled(self, place: int) -> Outputs | WeightedSum:
        """As `at`, for the logarithm if that is what the model describes."""
        if not place:
            return self.levels[0]
        return WeightedSum.of_levels(self.levels[: place + 1], self.gains)

    def pointwise(
        self, inputs: Floats, fidelity: Any, result_of: Callable[[Source, Floats], Any]
    ) -> Any:
        """An array, or a tuple of them, with each row at its own level."""
        places = self.ledger.places_of(fidelity, len(inputs))
        if places.min() == places.max():
            return result_of(self.at(places[0]), inputs)
        found = [result_of(self.at(k), inputs[places == k]) for k in np.unique(places)]
        back = np.argsort(np.argsort(places, kind="stable"))
        if isinstance(found[0], tuple):
            return tuple(np.concatenate(same)[back] for same in zip(*found, strict=True))
        return np.concatenate(found)[back]

    def jointly(self, inputs: Floats, fidelity: Any) -> Source:
        """For a covariance or draws, whose rows must be at one level."""
        places = self.ledger.places_of(fidelity, len(inputs))
        if places.min() < places.max():
            raise ValueError(
                "return_cov and sample_y take one fidelity for all of X. Call them for each level."
            )
        return self.at(places[0])

    def fitted_values(self, workers: Workers) -> Floats:
        """The mean at each of the user's rows; with a logarithm, the median."""
        own = [one.fitted_values(self.ledger.n_rows, workers)[:, None] for one in self.levels]
        means = self._by_row(own, lambda source, X, _: source.mean(X, workers)[:, None])[:, 0]
        return exponential(means) if self.is_log else means

    def leave_out(self, parameters: list[list[Parameters]], sites: bool) -> tuple[Floats, Floats]:
        """The mean and the std of each of the user's rows, without it or without its site.

        `parameters` are those of each level's groups.
        """

        def moments(source: Outputs | WeightedSum, X: Floats, noisy: bool) -> Floats:
            return np.stack(source.moments(X, noisy, HERE), axis=1)

        pairs = zip(self.levels, parameters, strict=True)
        own = [level.leave_out(self.ledger.n_rows, given, sites) for level, given in pairs]
        mean, std = self._by_row(own, moments).swapaxes(0, 1)
        return log_normal(mean, std) if self.is_log else (mean, std)

    def log_likelihood(self, parameters: list[list[Parameters]]) -> float:
        """That of the outputs themselves, so a fit with the logarithm compares with one without."""
        total = 0.0
        for place, (level, given) in enumerate(zip(self.levels, parameters, strict=True)):
            total += level.log_likelihood(given)
            if self.is_log and place:  # its runs hold only what the cheaper level leaves of log y
                is_own = ~np.isnan(level.fitted_values(self.ledger.n_rows, HERE))
                rows = is_own.any(axis=1)
                cheaper = self.modelled(place - 1).mean(self.ledger.inputs[rows], HERE)
                total -= np.sum(self.gains[place - 1] * cheaper * is_own[rows])
        return total

    def spans(self) -> Floats:
        """For each output, a bound on the span of any level's runs, as the model has them."""
        total = self.levels[0].spans()
        for level, gain in zip(self.levels[1:], self.gains, strict=True):
            total = np.maximum(total, np.abs(gain) * total + level.spans())
        return total

    def correlation(self) -> Floats:
        """Between the errors of the highest level's outputs."""
        if not isinstance(top := self.modelled(len(self.levels) - 1), WeightedSum):
            return top.correlation_matrix()
        runs = np.unique(self.ledger.inputs, axis=0)
        points = ((runs + runs[::-1]) / 2)[:: -(-len(runs) // _POINTS_FOR_SIZES)]
        total = np.zeros((self.gains.shape[1],) * 2)
        for level, weight in zip(top.terms, top.weights, strict=True):
            sizes = weight * level.moments(points, level is top.terms[-1], HERE)[1].mean(axis=0)
            total += level.correlation_matrix() * np.outer(sizes, sizes)
        total += np.diag(np.diagonal(total) == 0)
        return total / np.sqrt(np.outer(np.diagonal(total), np.diagonal(total)))

    def _by_row(
        self, own: list[Floats], predict: Callable[[Outputs | WeightedSum, Floats, bool], Floats]
    ) -> Floats:
        """Complete each level's results (row, moment, output), which are NaN where it has no run.

        The moments are a mean and perhaps a std. A row gets its share of the cheaper level's, and
        a value that no group has is predicted as a new one.
        """
        ledger, out = self.ledger, own[0]
        places: Ints = np.zeros(len(ledger.kept), int)
        if ledger.fidelity is not None:
            places = np.searchsorted(ledger.levels, ledger.fidelity)
        for place, found in enumerate(own):
            rows, X = ledger.kept[places == place], ledger.inputs[places == place]
            if place:
                cheaper = self.gains[place - 1] * predict(self.modelled(place - 1), X, False)
                out[rows, :1] = found[rows, :1] + cheaper[:, :1]
                out[rows, 1:] = np.hypot(found[rows, 1:], cheaper[:, 1:])
            if (lacks := np.isnan(out[rows]).any(axis=(1, 2))).any():
                old, new = out[rows[lacks]], predict(self.modelled(place), X[lacks], True)
                out[rows[lacks]] = np.where(np.isnan(old), new, old)
        return np.delete(out, ledger.slopes, axis=0)
