"""`UncertainInputs`: sample a joint distribution of the inputs, and predict at those points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .._data.frames import column_names, columns_of, frame_like, is_frame
from .._data.labels import listed
from .._data.names import Names
from .._data.validation import input_names
from .._runtime.remarks import remark
from .._typing import Floats
from .copula import as_marginals, read_correlation
from .input_table import InputTable
from .marginals import Marginal, read_bounds
from .pipelines import final_regressor

BLOCKS = 8  # independent samples of the inputs, whose scatter gives a Monte Carlo error


@dataclass(frozen=True)
class UncertainInputs:
    """Either `marginals` under a copula's `correlation`, or the `rows` of a table of samples.

    A point is a row of numbers, as `InputTable` codes it. Predictions always have an axis of
    outputs.
    """

    inputs: InputTable
    marginals: list[Marginal]
    correlation: Floats
    rows: Floats | None = None

    @classmethod
    def of(cls, estimator: Any, given: Any, correlation: Any) -> Self:
        names = input_names(estimator)
        final_regressor(estimator)
        given, correlation = as_marginals(given, correlation)
        if not _is_sample(given, names):
            marginals = read_bounds(given, inputs := InputTable.of(estimator), argument="inputs")
            kinds = np.array([(not one.is_fixed, one.codes is not None) for one in marginals]).T
            return cls(inputs, marginals, read_correlation(correlation, names, *kinds))
        if correlation is not None:
            raise ValueError(
                "A table of samples has its own correlations. Leave correlation out, or give a "
                "distribution for each input."
            )
        given = _in_order(given, estimator)
        if len(rows := (inputs := InputTable.of(estimator, given)).numbers(given)) < 2 * BLOCKS:
            raise ValueError(
                f"inputs was read as a table of samples, but has only {len(rows)} rows. Give "
                "hundreds or more, or a pair (low, high) or a distribution for each input."
            )
        lacks = np.isnan(rows).any(axis=0)
        if lacks.any() and not np.isnan(inputs.model.training_.X).any():
            remark(
                f"The samples have missing values in {listed(names[lacks].tolist())}. Those are "
                "taken from the runs, which may follow quite another distribution. Fill them in, "
                "or drop their rows."
            )
        return cls(inputs, [], np.eye(len(names)), rows)

    @cached_property
    def n_outputs(self) -> int:
        return len(self.inputs.model.output_names_)

    def of_deviates(self, deviates: Floats) -> Floats:
        """The points that have these normal scores. The inputs lie along the last axis."""
        each = zip(self.marginals, np.moveaxis(ndtr(deviates), -1, 0), strict=True)
        return np.stack([one.quantile(p) for one, p in each], axis=-1)

    def of_normals(self, normals: Floats) -> Floats:
        """The points that correspond to these independent standard normal numbers."""
        return self.of_deviates(normals @ np.linalg.cholesky(self.correlation).T)

    def blocks(self, size: int, rng: np.random.Generator) -> list[Floats]:
        """`BLOCKS` samples, of about `size` points in all or of all a table's rows.

        The leading points of a block are a fair sample too.
        """
        if self.rows is not None:
            return np.array_split(rng.permutation(self.rows), BLOCKS)
        d = len(self.marginals)
        return [self.of_normals(sobol_normals(size // BLOCKS, d, rng)) for _ in range(BLOCKS)]

    def mean(self, rows: Floats) -> Floats:
        model, points = self.inputs.final_step(rows)
        return model.predict(points).reshape(len(rows), -1)

    def moments(self, rows: Floats, noisy: bool) -> tuple[Floats, Floats]:
        model, points = self.inputs.final_step(rows)
        mean, std = model.predict(points, return_std=True, include_noise=noisy)
        return mean.reshape(len(rows), -1), std.reshape(len(rows), -1)

    def functions(
        self, size: int, rng: np.random.Generator, noisy: bool = False
    ) -> Callable[[Floats], Floats]:
        """Draw `size` functions, as one callable from rows to values (point, output, function)."""
        drawn = self.inputs.model.sample_functions(size, rng)
        return lambda rows: drawn(self.inputs.final_step(rows)[1], noisy).reshape(
            len(rows), -1, size
        )

    def like_y(self, values: Floats, axis: int = -1) -> Any:
        """Drop the axis of outputs, if y had none."""
        return np.take(values, 0, axis) if self.inputs.model.training_.y.ndim == 1 else values


def sobol_normals(size: int, d: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points, rounded up to a power of two, as standard normal numbers."""
    engine = qmc.Sobol(d, seed=rng)
    return ndtri(engine.random_base2((size - 1).bit_length()) + 2.0 ** -(engine.bits + 1))


def _is_sample(given: Any, names: np.ndarray) -> bool:
    """Whether `given` is a table of samples, and not a distribution for each input.

    A table needs more than two rows, and those must not stand for the inputs.
    """
    known, d = Names.of_inputs(names), len(names)
    if is_frame(given):
        columns = columns_of(given)
        row_labels = columns[0][1][: d + 1].tolist(), list(getattr(given, "index", [])[: d + 1])
        has_columns = known.are_among(column_names(given))
        if not has_columns and any(map(known.are_among, row_labels)):
            return False
        return len(columns[0][1]) > 2 and (has_columns or len(columns[0][1]) != d)
    if isinstance(given, dict):
        lengths = {np.size(one) if np.ndim(one) == 1 else 0 for one in given.values()}
        return len(lengths) == 1 and min(lengths) >= 2 * BLOCKS
    shape = given.shape if isinstance(given, np.ndarray) else np.asarray(given, dtype=object).shape
    return len(shape) == 2 and shape[0] > 2 and shape != (d, 2)


def _in_order(table: Any, estimator: Any) -> Any:
    """The table with the columns that the estimator was fitted with, in their order."""
    names = Names.of_inputs(input_names(estimator))
    if isinstance(table, dict):
        columns = names.entries(table, "inputs")
    else:
        columns = [values for _, values in columns_of(names.columns(table, "inputs"))]
    if len(columns) != len(names.all):
        raise ValueError(
            f"inputs, as a table of samples, needs a column for each of {names.all}; got "
            f"{len(columns)} columns."
        )
    if hasattr(estimator, "feature_names_in_"):
        own = [list(one) if np.asarray(one).dtype == object else one for one in columns]
        return frame_like(table, dict(zip(names.all, own, strict=True)))
    is_numeric = all(np.asarray(one).dtype.kind in "biuf" for one in columns)
    return np.array(columns, dtype=float if is_numeric else object).T
