"""The runs of a study: those that were told, and those that are pending."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from narwhals.dependencies import is_pandas_like_series
from scipy.spatial.distance import cdist

from .._data.frames import column_names, columns_of, frame_like, is_frame
from .._data.labels import listed
from .._data.names import Names, is_unlabelled, labels_of
from .._data.validation import as_floats
from .._typing import Floats
from .aim import Aim
from .space import Space

# A told run matches a pending one this near in the unit cube, since its inputs may be rounded.
_SAME_RUN = 0.01
_DWARFING = 1e8  # beside a value so much larger, the squares of the others are lost to rounding


class InfiniteOutputError(ValueError):
    """An error in `tell`. `run` catches it, and counts the run as failed."""


@dataclass(frozen=True)
class History:
    """The told runs `X` and `y`, and the `pending` ones. Inputs are a `Space`'s rows of numbers.

    Until some run has finished, the outputs may not be known: `y` then has no columns, and
    `output_names` is None. Each run's message is None, or says why it failed.
    """

    X: Floats
    y: Floats
    messages: tuple[str | None, ...]
    pending: Floats
    output_names: list[str] | None

    @classmethod
    def empty(cls, n_inputs: int, output_names: list[str] | None) -> Self:
        none = np.empty((0, n_inputs))
        return cls(none, np.empty((0, len(output_names or []))), (), none, output_names)

    def __len__(self) -> int:
        return len(self.X)

    def has_failed(self, aim: Aim) -> np.ndarray:
        """A mask of the runs without any output, or without one that the aim needs."""
        lacks = np.isnan(self.y)
        return np.asarray(lacks.all(axis=1) | lacks[:, self._needed(aim)].any(axis=1))

    def is_feasible(self, y: Floats, aim: Aim, space: Space) -> np.ndarray:
        """A mask of the finished runs within the bounds whose outputs `y` meet the aim."""
        return aim.is_met(y) & space.holds(self.X) & ~self.has_failed(aim)

    def penalty(self, aim: Aim) -> float | None:
        """A recurring value such as 1e30 in an output that the aim needs, if there is one."""
        for output in self._needed(aim):
            own = self.y[~np.isnan(self.y[:, output]), output]
            is_largest = abs(own) == abs(own).max(initial=0)
            others = abs(own[~is_largest]).max(initial=0)
            if is_largest.sum() > 1 and 0 < _DWARFING * others < abs(own).max():
                return float(own[is_largest][0])
        return None

    def _needed(self, aim: Aim) -> list[int]:
        return aim.among(self.output_names).outputs if self.output_names else []

    @property
    def _are_named(self) -> bool:
        return self.output_names not in (None, [f"y{k}" for k in range(self.y.shape[1])])

    def outputs(self, rows: Any) -> Any:
        """These rows of `y`: a data frame if the outputs have names, or else a matrix or vector."""
        y = self.y[rows].copy() if self.y.shape[1] else np.full((len(self.X[rows]), 1), np.nan)
        if self._are_named:
            return frame_like(None, dict(zip(self.output_names or [], y.T, strict=True)))
        return y[:, 0] if y.shape[1] == 1 else y

    def lone_output(self) -> Any:
        """The only output as a vector, or as a series if it has a name."""
        every = self.outputs(slice(None))
        return every[(self.output_names or [])[0]] if self._are_named else every

    def outputs_of_run(self, row: int) -> Any:
        if self._are_named:
            return dict(zip(self.output_names or [], self.y[row].tolist(), strict=True))
        return self.outputs([row])[0]

    def with_runs(self, X: Floats, y: Any, aim: Aim, message: str | None = None) -> Self:
        """A copy with these runs added. `X` holds rows of numbers; `y` is as the user gave it."""
        names, values = _read_outputs(y, len(X), self.output_names, aim)
        old = self.y if self.y.shape[1] else np.full((len(self), values.shape[1]), np.nan)
        return replace(
            self,
            X=np.vstack([self.X, X]),
            y=np.vstack([old, values]),
            messages=self.messages + (message,) * len(X),
            output_names=names,
        )

    def without_pending(self, X: Floats, space: Space) -> Self:
        """A copy without the pending runs that rows of `X` match, one for one, nearest first."""
        gaps = cdist(space.to_unit(X), space.to_unit(self.pending), "chebyshev")
        is_free, is_pending = np.ones(len(X), bool), np.ones(len(self.pending), bool)
        near = np.argwhere(gaps <= _SAME_RUN)
        for row, run in near[np.argsort(gaps[tuple(near.T)], kind="stable")]:
            if is_free[row] and is_pending[run]:
                is_free[row] = is_pending[run] = False
        return replace(self, pending=self.pending[is_pending])


def read_output_names(given: Any, aim: Aim) -> list[str] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not (names and all(isinstance(one, str) for one in names) and len(set(names)) == len(names)):
        raise ValueError(f"outputs must be a list of distinct names; got {given!r}.")
    aim.among(names)
    return [str(one) for one in names]


def require_same_rows(X: Any, y: Any) -> None:
    """Refuse pandas rows in different orders, since a study pairs them by position, not label."""
    if hasattr(X, "iloc") and hasattr(y, "iloc") and X.ndim == 2:
        left, right = list(X.index), list(y.index)
        if left != right and set(left) == set(right):
            raise ValueError("X and y have the same rows in different orders. Use y.loc[X.index].")


def _read_outputs(
    y: Any, n_runs: int, known: list[str] | None, aim: Aim
) -> tuple[list[str] | None, Floats]:
    """The outputs' names, and a row of them for each run."""
    labels, values = _labels_and_values(y, n_runs, known)
    if len(values) != n_runs or values.ndim != 2:
        raise ValueError(
            f"y must have a value, or a row of outputs, for each of the {n_runs} run(s) in X; got "
            f"the shape {values.shape}."
        )
    if np.isinf(values).any():
        raise InfiniteOutputError(
            f"y is infinite in row {np.argwhere(np.isinf(values))[0, 0]}. Use NaN for a failed run."
        )
    if np.isnan(values).all() and (labels is None or known):
        return known, np.full((n_runs, len(known or [])), np.nan)
    names = known or labels or _default_names(values.shape[1], aim)
    if len(set(names)) < len(names):
        raise ValueError(f"y has the same name for several outputs: {names}. Rename them.")
    if values.shape[1] != len(names):
        raise ValueError(
            f"y must have {len(names)} output(s) for each run ({listed(names)}); got "
            f"{listed(labels) if labels else values.shape[1]}."
        )
    if known and labels:
        columns = dict(zip(labels, values.T, strict=True))
        values = np.array(Names.of_outputs(known).entries(columns, "y")).T
    aim.among(names)
    return names, values


def _labels_and_values(y: Any, n_runs: int, known: list[str] | None) -> tuple[Any, Floats]:
    """The outputs' names in `y`, or None, and its values with a row for each run.

    `y` may be a table, a dict of columns, a list of runs, or the outputs of the only run.
    """
    if is_frame(y):
        labels, columns = column_names(y), [own for _, own in columns_of(y)]
    elif is_pandas_like_series(y) and (n_runs > 1 or not isinstance(y.index[0], str)):
        is_named = isinstance(y.name, str) and (known is None or y.name in known)
        labels, columns = [y.name] if is_named else None, [y]
    elif (labels := labels_of(y)) is not None:
        columns = list(y if isinstance(y, tuple) else (y[one] for one in labels))
    elif isinstance(y, list | tuple) and any(np.ndim(one) or labels_of(one) for one in y):
        return _of_each_run(y, known)
    else:
        values = as_floats(y, "y")
        if values.ndim < 2:
            values = values.reshape((1, -1) if n_runs == 1 else (-1, 1))
        return None, values
    columns = [np.ravel(as_floats(one, "y")) for one in columns]
    if len({len(one) for one in columns}) != 1:
        raise ValueError("y must have one value of each output for each run. Use NaN for a gap.")
    is_named = labels is not None and not is_unlabelled(labels)
    return [str(one) for one in labels or []] if is_named else None, np.transpose(columns)


def _of_each_run(runs: Any, known: list[str] | None) -> tuple[Any, Floats]:
    """As `_labels_and_values`, for a list of runs. One that failed may be a lone None or NaN."""
    each = [_labels_and_values(one, 1, known) for one in runs]
    finished = [(labels, values) for labels, values in each if not np.isnan(values).all()]
    labels, first = (finished or each)[0]
    out = np.full((len(each), first.size), np.nan)
    for row, (own, values) in enumerate(each):
        if np.isnan(values).all():
            continue
        if values.size != first.size or set(own or []) != set(labels or []):
            raise ValueError(f"Every run in y must have the same outputs, but row {row} differs.")
        out[row] = values.ravel()[[own.index(one) for one in labels]] if labels else values.ravel()
    return labels, out


def _default_names(count: int, aim: Aim) -> list[str]:
    """Name the outputs y0, y1, and so on. A lone one takes the name that the aim mentions."""
    named = [one for one in aim.outputs if isinstance(one, str)]
    defaults = [f"y{k}" for k in range(count)]
    if count == 1 == len(named):
        return named
    if set(named) - set(defaults):
        raise ValueError(
            f"The aim names {listed(named)}, but y has {count} output(s) without names. Give y as "
            "a dict or a data frame, or give the study its outputs in order."
        )
    return defaults
