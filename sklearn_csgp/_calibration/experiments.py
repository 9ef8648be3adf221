"""What was observed: read the experiments and their noise, and pool those at one setting."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from .._data.frames import is_frame
from .._data.names import Names, labels_of
from .._data.validation import as_floats
from .._inspection.marginals import quantile_function
from .._inspection.pipelines import final_step
from .._typing import Floats, Ints
from .arguments import (
    as_matrix,
    check_covariance,
    check_observed,
    check_outputs,
    require_labels,
    rounding_variance,
)
from .controls import Controls
from .misfit import JITTER


@dataclass(frozen=True)
class Pooled:
    """The mean of one setting's replicates and its noise, in the `columns` that any of them has."""

    columns: Ints
    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class Experiments:
    """The observations, with their controls, their noise and their discrepancy.

    `observed` (experiment, output) has NaN in its gaps, and `outputs` has its columns' positions
    among the emulator's. The noise has `variances` of the same shape, and perhaps a `correlation`
    across the outputs. If the noise `is_learned`, the variances are 1, and `noise_prior` is None or
    the quantile function of its sd. `bias` is the covariance of a given discrepancy.
    """

    controls: Controls
    outputs: Ints
    observed: Floats
    variances: Floats
    correlation: Floats | None
    is_learned: bool
    noise_prior: Any
    bias: Floats
    has_process: bool  # whether the discrepancy is a Gaussian process

    @classmethod
    def of(
        cls,
        estimator: Any,
        controls: Controls,
        observed: Any,
        noise: Any,
        discrepancy: Any,
        outputs: Any,
    ) -> Self:
        every = final_step(estimator)[0].output_names_
        names = Names.of_outputs(every, chosen := check_outputs(outputs, observed, every))
        values = _read_observed(observed, names, controls)
        for name, given, word in (("noise", noise, "auto"), ("discrepancy", discrepancy, "gp")):
            if isinstance(given, str) and given != word:
                raise ValueError(f'{name} must be "{word}" or a variance; got {given!r}.')
        if isinstance(noise, Mapping) and any(map(_is_to_learn, noise.values())):
            raise ValueError(
                'noise, as a dict, needs a variance for each output. noise="auto" learns an sd for '
                "each output that is not on a curve, in its own units."
            )
        has_process, prior = isinstance(discrepancy, str), _noise_prior(noise)
        is_learned = _is_to_learn(noise)
        noise, discrepancy = 1.0 if is_learned else noise, 0.0 if has_process else discrepancy
        if outputs is None and names.are_reordered(labels_of(observed)):
            require_labels({"noise": noise, "discrepancy": discrepancy}, names)
        variances, correlation = _read_noise(noise, names, values)
        bias = as_matrix(check_covariance(discrepancy, "discrepancy", names))
        if len(controls.rows) != len(values):
            rows = controls.rows.repeat(len(values), axis=0)
            controls = Controls(controls.places, rows, controls.is_category)
        if not is_learned:
            variances = variances + rounding_variance(np.nan_to_num(values))
        known = variances, correlation, is_learned, prior, bias, has_process
        return cls(controls, chosen, values, *known)

    def pooled(self, setting: int) -> Pooled:
        """Pool the replicates at one setting, by generalised least squares."""
        rows = np.flatnonzero(self.controls.settings[1] == setting)
        is_there = ~np.isnan(self.observed[rows])
        columns = np.flatnonzero(is_there.any(axis=0))
        y, is_there = np.nan_to_num(self.observed[np.ix_(rows, columns)]), is_there[:, columns]
        variances = self.variances[np.ix_(rows, columns)]
        if self.correlation is None:
            weights = is_there / variances
            totals = weights.sum(axis=0)
            return Pooled(columns, np.sum(weights / totals * y, axis=0), np.diag(1 / totals))
        sds, correlation = np.sqrt(variances[0]), self.correlation[np.ix_(columns, columns)]
        if is_there.all():
            return Pooled(columns, y.mean(axis=0), correlation * np.outer(sds, sds) / len(y))
        precision, pull = np.zeros(correlation.shape), np.zeros(len(columns))
        for own, values in zip(is_there, y / sds, strict=True):
            inverse = np.linalg.inv(correlation[np.ix_(own, own)] + JITTER * np.eye(own.sum()))
            precision[np.ix_(own, own)] += inverse
            pull[own] += inverse @ values[own]
        covariance = np.linalg.inv(precision)
        return Pooled(columns, sds * (covariance @ pull), covariance * np.outer(sds, sds))

    def scatter(self) -> tuple[Floats, Floats]:
        """Each output's sum of squares within the settings, and its degrees of freedom.

        The squares are divided by the `variances`.
        """
        of_rows, is_there = self.controls.settings[1], ~np.isnan(self.observed)
        weights, y = np.where(is_there, 1 / self.variances, 0), np.nan_to_num(self.observed)
        totals, sums = np.zeros((2, of_rows.max() + 1, y.shape[1]))
        np.add.at(totals, of_rows, weights)
        np.add.at(sums, of_rows, weights / (totals + (totals == 0))[of_rows] * y)
        squares = np.sum(weights * (y - sums[of_rows]) ** 2, axis=0)
        return squares, is_there.sum(axis=0) - np.sum(totals > 0, axis=0)


def require_same_order(tables: dict[str, Any], outputs: Names) -> None:
    """Raise if two pandas tables label their rows in different orders. Rows pair by position."""
    orders = {k: list(own.index) for k, own in tables.items() if hasattr(own, "iloc")}
    for (first, one), (second, other) in combinations(orders.items(), 2):
        if one != other and set(one) == set(other) and not outputs.are_among(one):
            raise ValueError(
                f"The rows of {first} and {second} have the same labels in different orders. Put "
                f"them in one order, as by {second}.loc[{first}.index], or pass plain arrays."
            )


def _is_to_learn(noise: Any) -> bool:
    return isinstance(noise, str) or _noise_prior(noise) is not None


def _read_observed(observed: Any, names: Names, controls: Controls) -> Floats:
    """The observations (experiment, output). Without controls, several rows are replicates."""
    t, n_rows = len(names.wanted), len(controls.rows)
    if isinstance(observed, Mapping):
        values = [
            np.atleast_1d(as_floats(own, "observed")) for own in names.entries(observed, "observed")
        ]
        if len({own.shape for own in values}) > 1:
            raise ValueError("observed needs as many values of each output. Mark any gap by NaN.")
        table = np.column_stack(values)
    else:
        is_table = is_frame(observed) or np.ndim(observed) == 2
        given = (
            names.columns(observed, "observed") if is_table and np.size(observed) > t else observed
        )
        table = as_floats(given, "observed")
    if table.size <= t or (t > 1 and table.ndim < 2):
        if not len(controls.places):
            return check_observed(table if isinstance(observed, Mapping) else observed, names)[None]
        table = as_floats(names.entries(observed, "observed"), "observed").reshape(1, -1)
    table = table.reshape(-1, 1) if t == 1 and table.ndim < 2 else table
    if table.ndim != 2 or table.shape[1] != t or n_rows not in (1, len(table)):
        rows = f"each of the {n_rows} rows of controls" if n_rows > 1 else "each experiment"
        raise ValueError(
            f"observed must have a row for {rows}, and a column for each of {t} output(s); got "
            f"shape {table.shape}. If only some outputs were observed, list them in outputs."
        )
    if np.isinf(table).any() or np.isnan(table).all():
        raise ValueError("observed holds infinity, or nothing but NaN. Mark only its gaps by NaN.")
    return table


def _noise_prior(noise: Any) -> Any:
    """The quantile function of a distribution of the sd, or None."""
    quantile = quantile_function(noise)
    if quantile is not None and not quantile(np.array([0.0]))[0] >= 0:
        raise ValueError(
            "noise, as a distribution, is that of a standard deviation, and so cannot be negative. "
            "Use one such as scipy.stats.lognorm or halfnorm."
        )
    return quantile


def _read_noise(noise: Any, names: Names, observed: Floats) -> tuple[Floats, Floats | None]:
    """The variances (experiment, output), and the correlation across the outputs or None.

    A square table is read as a covariance if it can be one, and otherwise as a variance for each
    value.
    """
    n_rows, t = observed.shape
    if n_rows > 1 and not isinstance(noise, Mapping) and np.size(noise) == observed.size:
        own = as_floats(names.columns(noise, "noise"), "noise")
        is_square = own.shape == (t, t) and np.allclose(own, own.T, atol=0)
        is_like = own.shape == observed.shape or t == 1
        if is_like and not (is_square and _is_positive_definite(own)):
            own = np.where(np.isnan(observed), 1, own.reshape(observed.shape))
            if not (np.isfinite(own).all() and own.min() >= 0):
                raise ValueError("noise must be finite, and its variances non-negative.")
            return own, None
    covariance = check_covariance(noise, "noise", names)
    if covariance.ndim == 1:
        return np.tile(covariance, (n_rows, 1)), None
    sds = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.where(outer := np.outer(sds, sds), outer, 1)
    np.fill_diagonal(correlation, 1)
    return np.tile(sds**2, (n_rows, 1)), correlation


def _is_positive_definite(matrix: Floats) -> bool:
    eigenvalues = np.linalg.eigvalsh(matrix)
    return bool(eigenvalues[0] > JITTER * eigenvalues[-1])
