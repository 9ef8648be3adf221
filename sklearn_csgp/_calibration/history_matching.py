"""The implausibility of history matching: how far an observation lies from a prediction."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import gammaincc, gammaln, ndtri_exp

from .._data.names import Names, labels_of
from .._inspection.input_table import InputTable
from .._numerics.statistics import LEAST
from .._typing import Floats
from .arguments import (
    as_matrix,
    check_covariance,
    check_observed,
    check_outputs,
    require_labels,
    rounding_variance,
)
from .emulator_error import error_correlation
from .misfit import Misfit

_TAILS = 4.0  # the degrees of freedom of the Student t in `_for_heavy_tails`


class Comparison:
    """Compares one observation with the predictions at rows of numbers from an `InputTable`."""

    def __init__(
        self,
        inputs: InputTable,
        observed: ArrayLike,
        noise: ArrayLike,
        discrepancy: ArrayLike,
        outputs: ArrayLike | None,
        include_noise: bool,
    ) -> None:
        self._inputs, self._include_noise = inputs, include_noise
        self._model = inputs.model
        self.n_predicted = len(self._model.output_groups_)
        self._outputs = check_outputs(outputs, observed, self._model.output_names_)
        names = Names.of_outputs(self._model.output_names_, self._outputs)
        self.observed = check_observed(observed, names)
        if outputs is None and names.are_reordered(labels_of(observed)):
            require_labels({"noise": noise, "discrepancy": discrepancy}, names)
        self._covariance = _add(
            check_covariance(noise, "noise", names),
            check_covariance(discrepancy, "discrepancy", names),
            rounding_variance(self.observed),
        )

    def implausibility(self, rows: Floats) -> Floats:
        """The rarer of two chi-squares, as a number of sds.

        The Mahalanobis distance detects a misfit whose shape the errors cannot have. With many
        outputs it overlooks one that has their shape and is just too large, which the sum of the
        squared standardised gaps detects.
        """
        gaps, std = self._gaps(rows)
        std = std * np.sqrt(_for_heavy_tails(len(self.observed)))
        squares, pooled = self._misfit(gaps, std), self._misfit.pooled(gaps, std)
        return np.maximum(as_deviates(squares, len(self.observed)), as_deviates(*pooled))

    def separate(self, rows: Floats) -> Floats:
        """Each output's distance (row, output), in its own standard deviations."""
        gaps, std = self._gaps(rows)
        own = self._covariance if self._covariance.ndim == 1 else np.diagonal(self._covariance)
        return np.abs(gaps) / np.sqrt(std**2 + own)

    def _gaps(self, rows: Floats) -> tuple[Floats, Floats]:
        points = self._inputs.final_step(rows)[1]
        moments = self._model.predict(points, return_std=True, include_noise=self._include_noise)
        mean, std = (values.reshape(len(rows), -1)[:, self._outputs] for values in moments)
        return self.observed - mean, std

    @cached_property
    def _misfit(self) -> Misfit:
        return Misfit(error_correlation(self._model, self._outputs), self._covariance)


def _for_heavy_tails(n_outputs: int) -> float:
    """The factor on the emulator's variances that gives a normal the 95% region of a Student t.

    Where an emulator is worse than it thinks, it is so in all outputs at once, which a normal rules
    out more firmly the more outputs there are. The factor is 1 for one output.
    """
    counts = np.array([1, n_outputs])
    one, many = counts * stats.f.ppf(0.95, counts, _TAILS) / stats.chi2.ppf(0.95, counts)
    return float(many / one)


def as_deviates(squares: Floats, dof: Floats | int) -> Floats:
    """How many sds from its mean one normal number must lie, to be as rare as these chi-squares."""
    shape, half = np.broadcast_arrays(dof / 2, squares / 2)
    tails = gammaincc(shape, half)
    logs, is_far = np.log(np.maximum(tails, LEAST)), tails < LEAST
    shape, far = shape[is_far], half[is_far]  # the leading term of the tail's continued fraction
    logs[is_far] = shape * np.log(far) - far - gammaln(shape) - np.log(far - shape + 1)
    return np.abs(ndtri_exp(logs - np.log(2)))


def _add(*covariances: Floats) -> Floats:
    if all(one.ndim == 1 for one in covariances):
        return np.sum(covariances, axis=0)
    return np.sum([as_matrix(one) for one in covariances], axis=0)
