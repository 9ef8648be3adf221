"""The inputs that a study may choose, each mapped from [0, 1].

A run has three forms: a point of that unit cube; a row of numbers, in which a category is its
label's place; and a row of the user's table.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import randint
from sklearn.preprocessing import FunctionTransformer

from .._data.frames import column_names, columns_of, frame_like, is_frame
from .._data.labels import codes_among, listed
from .._data.names import Names, is_unlabelled, labels_of
from .._data.validation import as_floats
from .._inspection.input_table import InputTable
from .._inspection.marginals import Marginal, read_bounds
from .._typing import Floats

_KNOTS = np.linspace(0, 1, 257)  # where the map from [0, 1] to an input is tabulated
_TAIL = 0.001  # an input without bounds is searched but for this much of each tail
# A contour may lie far in a tail. So for one, such an input's normal score gets the sd `_WIDENING`,
# and is cut off at `_REACH`.
_WIDENING, _REACH = 2.0, 5.5
_SLACK = 1e-6  # a run within this share of the span from a bound counts as within it
_MOST_ROUNDING = 0.01  # a bound written with fewer digits may move by this share of the span


@dataclass(frozen=True)
class Dimension:
    """One input, of the `kind` "real", "integer", "choice" (of listed numbers) or "label".

    For the first two, `values` are its values at the `_KNOTS`. For the others, they are all that it
    may take. An input that `is_unbounded` has a distribution that goes on beyond them.
    """

    kind: str
    values: Floats
    labels: list[Any] | None = None
    is_unbounded: bool = False

    @classmethod
    def of(cls, marginal: Marginal, labels: list[Any] | None, for_contour: bool) -> Self:
        if labels is not None:
            return cls("label", np.arange(float(len(labels))), labels)
        chances = _KNOTS if marginal.is_bounded else np.interp(_KNOTS, [0, 1], [_TAIL, 1 - _TAIL])
        if for_contour and not marginal.is_bounded:
            chances = ndtr(_normal_scores(_KNOTS))
        values = np.asarray(marginal.quantile(chances), float)
        # Quantiles at the knots can be whole numbers by chance. Those at irrational chances are
        # whole only for a distribution of integers.
        between = marginal.quantile(np.exp(-np.arange(1.0, 4)))
        is_real = not np.ptp(values) or np.any(between != np.round(between))
        return cls("real" if is_real else "integer", values, None, not marginal.is_bounded)

    @cached_property
    def is_logarithmic(self) -> bool:
        """Whether its median is nearer to its ends' geometric mean than to their midpoint."""
        low, middle, high = np.quantile(self.values, [0, 0.5, 1])
        return bool(low > 0 and 2 * middle < np.sqrt(low * high) + (low + high) / 2 < high * 2)

    def of_unit(self, unit: Floats) -> Floats:
        if self.kind in ("choice", "label"):
            count = len(self.values)
            return self.values[np.minimum(unit * count, count - 1).astype(int)]
        values = np.interp(unit, _KNOTS, self.values)
        return np.round(values) if self.kind == "integer" else values

    def to_unit(self, numbers: Floats) -> Floats:
        """Invert `of_unit`, and go on linearly beyond the ends.

        A discrete value maps to the middle of the interval that gives it.
        """
        numbers, (values, shares) = self._unrounded(numbers), self._middles
        if len(values) == 1:
            return 0.5 + (numbers - values) / (abs(values) + (values == 0))
        beyond = numbers - np.clip(numbers, values[0], values[-1])
        return np.interp(numbers, values, shares) + beyond / (values[-1] - values[0])

    def holds(self, numbers: Floats) -> np.ndarray:
        """A mask of the numbers that the bounds allow."""
        numbers, slack = self._unrounded(numbers), _SLACK * self._span
        if self.kind == "choice":
            return np.abs(numbers[:, None] - self.values).min(axis=1) <= slack
        is_within = (numbers >= self.values[0] - slack) & (numbers <= self.values[-1] + slack)
        is_whole = np.round(numbers) == numbers
        return (is_within | self.is_unbounded) & (is_whole | (self.kind != "integer"))

    @property
    def _span(self) -> float:
        return float(np.ptp(self.values) or abs(self.values[0]))

    def _unrounded(self, numbers: Floats) -> Floats:
        """Take a rounded bound or choice, such as 1.571 for pi / 2, for the value that it means."""
        rounded, meant = self._roundings
        if not len(rounded):
            return numbers
        places = np.minimum(np.searchsorted(rounded, numbers), len(rounded) - 1)
        return np.where(rounded[places] == numbers, meant[places], numbers)

    @cached_property
    def _roundings(self) -> tuple[Floats, Floats]:
        """The sorted roundings that the bounds would not allow, and the value behind each."""
        is_choice = self.kind == "choice"
        exact = self.values.tolist() if is_choice else self.values[[0, -1]].tolist()
        digits = range(np.finfo(float).precision)
        found = {float(f"{one:.{count}e}"): one for one in exact for count in digits}
        pairs = sorted(
            (rounded, one)
            for rounded, one in found.items()
            if abs(rounded - one) <= _MOST_ROUNDING * self._span
            and (rounded not in exact if is_choice else not exact[0] <= rounded <= exact[1])
        )
        rounded, meant = np.reshape(pairs, (-1, 2)).T
        return rounded, meant

    @cached_property
    def _middles(self) -> tuple[Floats, Floats]:
        """The distinct values, and the middle of the part of [0, 1] that gives each."""
        count = len(self.values)
        unit = (np.arange(count) + 0.5) / count if self.kind in ("choice", "label") else _KNOTS
        values, places = np.unique(self.values, return_inverse=True)
        return values, np.bincount(places, unit) / np.bincount(places)


@dataclass(frozen=True)
class Space:
    """A study's inputs. `names` is None if they go by position."""

    dimensions: tuple[Dimension, ...]
    names: list[str] | None

    @classmethod
    def of(cls, bounds: Any, for_contour: bool) -> Self:
        names, entries = _names_and_entries(bounds)
        columns = FunctionTransformer()  # `InputTable` takes the inputs' names from an estimator
        columns.n_features_in_ = len(entries)
        if names is not None:
            columns.feature_names_in_ = np.array(names, dtype=object)
        choices = {k: own for k, one in enumerate(entries) if (own := _choices(one)) is not None}
        table = InputTable(columns, {k: [] for k, one in enumerate(entries) if _is_labels(one)})
        given = bounds if is_frame(bounds) else [*map(_as_distribution, entries)]
        marginals, found = iter(read_bounds(given, table, skipped=choices)), []
        for k in range(len(entries)):
            found.append(
                Dimension("choice", choices[k])
                if k in choices
                else Dimension.of(next(marginals), table.labels.get(k), for_contour)
            )
        out = cls(tuple(found), names)
        for name, one in zip(out.input_names, found, strict=True):
            if not np.isfinite(one.values).all():
                raise ValueError(f"The entry of bounds for {name!r} must have finite values.")
        if not out.is_free.any():
            raise ValueError("bounds holds every input fixed. Give a pair (low, high) for some.")
        return out

    def __len__(self) -> int:
        return len(self.dimensions)

    @property
    def input_names(self) -> list[str]:
        return self.names or [f"x{k}" for k in range(len(self))]

    @cached_property
    def is_free(self) -> np.ndarray:
        return np.array([np.ptp(one.values) > 0 for one in self.dimensions])

    @cached_property
    def is_category(self) -> np.ndarray:
        return np.array([one.kind == "label" for one in self.dimensions])

    def of_unit(self, unit: Floats) -> Floats:
        return np.transpose([one.of_unit(unit[:, k]) for k, one in enumerate(self.dimensions)])

    def to_unit(self, rows: Floats) -> Floats:
        return np.transpose([one.to_unit(rows[:, k]) for k, one in enumerate(self.dimensions)])

    def snapped(self, unit: Floats) -> Floats:
        """Move the points so that all which give the same discrete value coincide."""
        return self.to_unit(self.of_unit(unit))

    def holds(self, rows: Floats) -> np.ndarray:
        return np.all([one.holds(rows[:, k]) for k, one in enumerate(self.dimensions)], axis=0)

    def log_density(self, unit: Floats) -> Floats:
        """The log density, up to a constant, of the normal scores of the inputs without bounds.

        It applies only to a space that was made for a contour.
        """
        scores = _normal_scores(unit[:, [one.is_unbounded for one in self.dimensions]])
        return -np.sum(scores**2, axis=1) / 2

    def table(self, rows: Floats, in_logarithms: bool = False) -> Any:
        """Rows of numbers as the user's table: a data frame if inputs have names, or an array."""
        columns = []
        for one, own in zip(self.dimensions, rows.T, strict=True):
            if one.labels is not None:
                own = np.fromiter(one.labels, object)[own.astype(int)]
            elif in_logarithms and one.is_logarithmic:
                own = np.log(own)
            elif one.kind != "real" and not np.any(np.append(own, one.values) % 1):
                own = own.astype(int)
            columns.append(own)
        if self.names is not None:
            return frame_like(None, dict(zip(self.names, columns, strict=True)))
        return np.array(columns, dtype=object if self.is_category.any() else float).T

    def one_run(self, row: Floats) -> Any:
        """A row as the simulator gets it: a dict if the inputs have names, or else a vector."""
        table = self.table(row[None])
        if self.names is None:
            return table[0]
        return {name: column.tolist()[0] for name, column in columns_of(table)}

    def read(self, X: Any) -> Floats:
        """Rows of numbers, from a table of runs or from a single one."""
        names = Names.of_inputs(self.input_names)
        if labels_of(X) is not None and not is_frame(X):
            X = np.array([np.array(one, dtype=object) for one in names.entries(X, "X")]).T
        X = names.columns(X, "X")
        if not is_frame(X):
            X = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
            X = X.reshape(-1, 1) if X.ndim < 2 and len(self) == 1 else np.atleast_2d(X)
        if len(columns := columns_of(X)) != len(self):
            raise ValueError(
                f"X must have a row for each run, and a column for each of the {len(self)} inputs "
                f"({listed(names.all)}); got the shape {np.shape(X)}."
            )
        each = zip(self.dimensions, names.all, columns, strict=True)
        return np.transpose([_numbers(one, name, own) for one, name, (_, own) in each])


def _numbers(dimension: Dimension, name: str, column: np.ndarray) -> Floats:
    if (labels := dimension.labels) is not None:
        numbers = np.array(codes_among(labels, column.tolist()), float)
        is_bad, wanted = numbers == len(labels), f"one of the labels {labels}"
    else:
        numbers = as_floats(column, f"Column {name!r} of X")
        is_bad = ~np.isfinite(numbers) | (dimension.is_logarithmic & (numbers <= 0))
        wanted = "a positive number" if dimension.is_logarithmic else "a finite number"
    if is_bad.any():
        row = int(np.argmax(is_bad))
        raise ValueError(
            f"X has {column.tolist()[row]!r} in column {name!r}, row {row}, which must be {wanted}."
        )
    return numbers


def _normal_scores(unit: Floats) -> Floats:
    edge = ndtr(-_REACH / _WIDENING)
    return _WIDENING * ndtri(edge + (1 - 2 * edge) * np.clip(unit, 0, 1))


def _names_and_entries(bounds: Any) -> tuple[list[str] | None, list[Any]]:
    """The inputs' names, or None, and each input's entry of `bounds`.

    A data frame's entries are None here, and left to `read_bounds`. Its names are its index, its
    first column, or else its header.
    """
    labels = labels_of(bounds)
    if is_frame(bounds):
        first = columns_of(bounds)[0][1].tolist()
        index = list(getattr(bounds, "index", []))
        labels = next((one for one in (index, first) if _are_names(one, bounds)), labels)
        if is_unlabelled(labels or []):
            labels = list(range(bounds.shape[0]))
        entries = [None] * len(labels or [])
    elif isinstance(bounds, Mapping):
        entries = list(bounds.values())
    else:
        entries = list(bounds) if np.iterable(bounds) and not isinstance(bounds, str) else []
    if not entries:
        raise ValueError(
            "bounds must have an entry for each input, in a dict or a list, such as "
            f"{{'width': (0, 1)}}; got {bounds!r}."
        )
    is_named = labels is not None and not is_unlabelled(labels)
    return [str(one) for one in labels or []] if is_named else None, entries


def _are_names(values: list[Any], table: Any) -> bool:
    """Whether a table's index or first column names the inputs, and not the two ends of a range."""
    is_text = bool(values) and all(isinstance(one, str) for one in values)
    ends = {"low", "lower", "min", "lo", "from"}
    is_header = not ends.isdisjoint(str(one).lower() for one in column_names(table) or [])
    return is_text and (is_header or len(values) != 2)


def _choices(entry: Any) -> Floats | None:
    """The numbers of a set, of a range with steps, or of a list that is longer than a pair."""
    is_list = isinstance(entry, list | np.ndarray) and np.ndim(entry) == 1 and len(entry) > 2
    if not (is_list or isinstance(entry, Set) or (isinstance(entry, range) and entry.step != 1)):
        return None
    if _is_labels(entry) or not (len(entry) and all(isinstance(one, Real) for one in entry)):
        return None
    return np.unique(np.array(list(entry), float))


def _is_labels(entry: Any) -> bool:
    """Whether the entry lists booleans or text. Text stays a label even if it reads as a number."""
    is_list = isinstance(entry, list | tuple | Set) and len(entry)
    return bool(is_list) and all(isinstance(one, bool | np.bool_ | str) for one in entry)


def _as_distribution(entry: Any) -> Any:
    """Put a range or a set in a form that `read_bounds` takes."""
    if isinstance(entry, range) and len(entry):
        return randint(entry.start, entry.stop)
    return sorted(entry, key=str) if isinstance(entry, Set) else entry
