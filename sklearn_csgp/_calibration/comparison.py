"""How far an observation lies from the emulator's predictions, given all that is uncertain."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import gammaincc, gammaln, ndtri_exp

from .._data.frames import is_frame
from .._data.names import Names, labels_of
from .._data.validation import as_floats
from .._inspection.input_table import InputTable
from .._inspection.logarithms import moments_of_logarithm
from .._inspection.pipelines import final_step
from .._numerics.correlation import completed
from .._numerics.statistics import LEAST, TINY
from .._runtime.threads import own_threads
from .._typing import Floats, Ints
from .inflation import Linearised, guarded, least_inflation
from .misfit import Misfit

_ROUNDING = 1e-14  # relative; even an exact observation of an exact prediction differs so much
_OUTPUTS_WITH_OWN_STD = 2
_MOST_RUNS = 2000  # whose errors are tried
_TAILS = 4.0  # degrees of freedom: see `_for_heavy_tails`
_REACH = 3.0  # in posterior sds: how far off the truth may be
_POINTS, _STEP = 8, 0.02  # where the emulator is linearised, and over how many prior sds


class Comparison:
    """Takes rows of the numbers that `inputs` has for the estimator's inputs."""

    usual_std: Floats
    inflation = 1.0  # what multiplies the emulator's variances in the likelihood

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
        self._model = final_step(inputs.estimator)[0]
        self.n_predicted = len(self._model.output_groups_)
        self._outputs = _check_outputs(outputs, observed, self._model.output_names_)
        names = Names.of_outputs(self._model.output_names_, self._outputs)
        self.observed = _check_observed(observed, names)
        if outputs is None and names.are_reordered(labels_of(observed)):
            _require_labels({"noise": noise, "discrepancy": discrepancy}, names)
        self._covariance = _add(
            _check_covariance(noise, "noise", names),
            _check_covariance(discrepancy, "discrepancy", names),
            (_ROUNDING * self.observed) ** 2 + 1e-200,
        )

    def settle_on(self, rows: Floats) -> None:
        """Take the emulator's stds at these rows for the `usual_std`."""
        self.usual_std = np.sqrt(np.mean(self._gaps(rows)[1] ** 2, axis=0))

    def learn_inflation(self, rows: Floats, prior: Floats) -> None:
        """For a posterior near these rows, once `settle_on` has been called.

        `prior` holds draws from the prior. One output's error needs no more than its own std.
        """
        if len(self.observed) == 1:
            return
        prior_sds = prior.std(axis=0) * (np.ptp(prior, axis=0) > 0)
        steps = _STEP * np.diag(prior_sds)[prior_sds > 0]
        points = rows[:: -(-len(rows) // _POINTS), None]
        # Steps go towards the middle, where the prior and the runs are.
        signs = np.where(points > rows.mean(axis=0), -1, 1)
        both = np.concatenate([points, points + signs * steps], axis=1)
        gaps = self._gaps(both.reshape(-1, rows.shape[1]))[0].reshape(*both.shape[:2], -1)
        noise = np.diag(self._covariance) if self._covariance.ndim == 1 else self._covariance
        units = np.sqrt(self.usual_std**2 + np.diagonal(noise))
        slopes = (gaps[:, 1:] - gaps[:, :1]).swapaxes(1, 2) / (_STEP * units[:, None])
        problem = Linearised(slopes, self.usual_std / units, noise / np.outer(units, units))
        with own_threads():
            for_shape = least_inflation(problem, self._standard_errors)
        # An error can lead the posterior to where the emulator is surer than at the truth.
        around = rows + (_REACH - 1) * (rows - rows.mean(axis=0))
        stds = self._gaps(np.clip(around, prior.min(axis=0), prior.max(axis=0)))[1]
        for_place = max(1.0, np.mean((stds / (self.usual_std + LEAST)) ** 2))
        self.inflation = float(for_shape * for_place * _for_heavy_tails(len(self.observed)))

    def log_likelihood(self, rows: Floats) -> Floats:
        """But for a constant, once `settle_on` has been called.

        With t outputs, a normal density goes as the emulator's std to the power -t. Under widened
        stds the misfit cannot balance that, and the posterior would be drawn to the runs. So a
        point's own stds give way to the usual ones, fast enough for that pull to vanish as 1 / t.
        """
        gaps, std = self._gaps(rows)
        own = min(1.0, _OUTPUTS_WITH_OWN_STD / len(self.observed)) ** 2
        std = np.sqrt(self.inflation) * std**own * self.usual_std ** (1 - own)
        return -np.add(*self._misfit(gaps, std)) / 2

    def implausibility(self, rows: Floats) -> Floats:
        """The rarer of two misfits, as a number of sds.

        The Mahalanobis distance sees one whose shape the errors cannot have. With many outputs it
        overlooks one that has their shape and is just too large, which the pooled squares see.
        """
        gaps, std = self._gaps(rows)
        std = std * np.sqrt(_for_heavy_tails(len(self.observed)))
        squares, pooled = self._misfit(gaps, std)[0], self._misfit.pooled(gaps, std)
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
    def _standard_errors(self) -> Floats:
        """(run, output): leave-one-out errors over their stds, at each level of fidelity."""
        model, rows = self._model, self._model.training_
        found = (rows.y, *model.loo_predict(return_std=True))
        y, mean, std = (values.reshape(len(rows.X), -1)[:, self._outputs] for values in found)
        y[model.outliers_] = np.nan
        if model.target_transform_ == "log":
            mean, variance = moments_of_logarithm(mean, std)
            y, std = np.log(y), np.sqrt(variance)
        errors = ((y - mean) / (std + LEAST))[np.lexsort([*np.nan_to_num(y).T, *rows.X.T])]
        errors = errors[~np.isnan(errors).all(axis=1)]
        return completed(errors[:: -(-len(errors) // _MOST_RUNS)])

    @cached_property
    def _misfit(self) -> Misfit:
        correlation = self._model.output_correlation()[np.ix_(self._outputs, self._outputs)]
        return Misfit(guarded(correlation), self._covariance)


def _for_heavy_tails(n_outputs: int) -> float:
    """What multiplies the emulator's variances when there are so many outputs.

    Where an emulator is worse than it thinks, it is so in all outputs at once, which a normal
    distribution rules out ever more firmly. This gives it the 95% region of a Student t.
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


def _check_outputs(outputs: Any, observed: Any, output_names: np.ndarray) -> Ints:
    """By default, all those that the observation names, or else all."""
    names, n_outputs = Names.of_outputs(output_names), len(output_names)
    if outputs is None:
        labels = labels_of(observed)
        named = np.array([Names.of_outputs([name]).are_among(labels) for name in output_names])
        return np.flatnonzero(named) if named.any() else np.arange(n_outputs)
    if np.asarray(outputs).dtype == bool:
        outputs = names.entries(outputs, "outputs")
    chosen = np.atleast_1d(outputs)
    if chosen.dtype.kind in "OU":
        given = np.atleast_1d(np.asarray(outputs, dtype=object))
        chosen = np.array([names.place(one, "outputs") for one in given])
    if chosen.dtype == bool and chosen.shape == (n_outputs,):
        chosen = np.flatnonzero(chosen)
    is_valid = chosen.ndim == 1 and chosen.dtype.kind in "iu" and len(chosen) > 0
    if not (is_valid and np.isin(chosen, range(n_outputs)).all()):
        raise ValueError(
            f"outputs must be positions from 0 to {n_outputs - 1}, names, or a mask of the "
            f"{n_outputs} outputs that keeps some; got {outputs!r}."
        )
    return chosen


def _require_labels(variances: dict[str, Any], names: Names) -> None:
    for argument, given in variances.items():
        if labels_of(given) is None and np.ptp(as_floats(given, argument)) > 0:
            raise ValueError(
                f"observed has its labels in another order than the outputs {names.wanted}, so the "
                f"order of {argument} is in doubt. Give it labels too, as a dict or a Series."
            )


def _check_observed(observed: Any, names: Names) -> Floats:
    values, t = as_floats(_in_order(observed, names, "observed"), "observed"), len(names.wanted)
    remedy = "If only some outputs were observed, list them in outputs."
    if values.size != t or np.squeeze(values).ndim > 1:
        raise ValueError(
            f"observed must be one observation of {t} output(s); got shape {values.shape}. {remedy}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(f"observed holds NaN or infinity at position {bad[0]}. {remedy}")
    return values.ravel()


def _in_order(given: Any, names: Names, argument: str) -> Any:
    """A table's rows follow its columns, unless they have the outputs' names too."""
    has_rows = names.are_among(
        list(given.index) if is_frame(given) and hasattr(given, "iloc") else None
    )
    if has_rows:
        given = names.rows(given, argument)
    if not is_frame(given):
        return names.entries(given, argument)
    if not names.are_among(labels_of(given)):
        return given if has_rows else names.columns(given, argument)
    ordered = names.columns(given, argument)
    if has_rows or given.shape[0] != given.shape[1]:
        return ordered
    places = {str(label): k for k, label in enumerate(labels_of(given) or [])}
    return np.asarray(ordered)[[places[name] for name in names.wanted]]


def _check_covariance(given: Any, name: str, names: Names) -> Floats:
    """A vector of t variances, or a matrix if it has anything off its diagonal."""
    values, t = as_floats(_in_order(given, names, name), name), len(names.wanted)
    if values.shape not in ((), (1,), (t,), (1, t), (t, t)):
        raise ValueError(
            f"{name} must be a variance, {t} variances or a ({t}, {t}) covariance matrix; got "
            f"shape {values.shape}."
        )
    variances = np.diagonal(values) if values.shape == (t, t) else np.full(t, values.ravel())
    if not (np.isfinite(values).all() and variances.min() >= 0):
        raise ValueError(f"{name} must be finite, and its variances non-negative.")
    if values.shape != (t, t) or np.array_equal(values, np.diag(variances)):
        return variances
    sds = np.sqrt(variances) + TINY
    scaled = values / sds / sds[:, None]
    levels, axes = np.linalg.eigh(scaled)
    slack = 1e-6 * t  # what single precision, or a printed table, leaves of a singular matrix
    if not (np.allclose(scaled, scaled.T, rtol=0, atol=slack) and levels[0] > -slack):
        raise ValueError(
            f"{name} is not a covariance matrix: it must be symmetric and positive semi-definite. "
            "For independent errors, pass just their variances."
        )
    return (axes * np.maximum(levels, 0)) @ axes.T * sds * sds[:, None]


def _add(*covariances: Floats) -> Floats:
    if all(one.ndim == 1 for one in covariances):
        return np.sum(covariances, axis=0)
    return np.sum([np.diag(one) if one.ndim == 1 else one for one in covariances], axis=0)
