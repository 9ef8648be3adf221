"""Read `controls`: the inputs that the experimenter set."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._data.frames import column_names, columns_of, is_frame
from .._data.labels import is_text
from .._data.names import Names
from .._data.validation import as_floats, is_missing
from .._inspection.input_table import InputTable
from .._typing import Floats, Ints

_FORMS = (
    "a dict or a data frame that names the inputs that were set, or an array with a column for "
    "every input and NaN in those that were not"
)


@dataclass(frozen=True)
class Controls:
    """The inputs at these `places` were set to the numbers in `rows` (experiment, control)."""

    places: Ints
    rows: Floats
    is_category: np.ndarray

    @classmethod
    def of(cls, given: Any, inputs: InputTable) -> Self:
        if given is None:
            return cls(np.empty(0, int), np.empty((1, 0)), np.empty(0, bool))
        names = Names.of_inputs(inputs.names)
        columns = dict(sorted(_columns(given, names).items()))
        if not columns or len(columns) == len(names.all):
            raise ValueError(
                f"controls must be {_FORMS}. It sets {len(columns)} of the inputs {names.all}; "
                "give some, but leave at least one to calibrate."
            )
        return cls._of_columns(columns, inputs)

    def like(self, given: Any, inputs: InputTable) -> Self:
        """Read new settings of the same inputs. A plain array may have just their columns."""
        names = Names.of_inputs(inputs.names)
        wanted = [names.all[k] for k in self.places]
        if given is None and not wanted:
            return self
        if not (given is None or isinstance(given, Mapping) or is_frame(given)):
            table = np.asarray(given, dtype=object)
            table = table[:, None] if table.ndim < 2 and len(wanted) == 1 else np.atleast_2d(table)
            given = (
                dict(zip(wanted, table.T, strict=True)) if len(table.T) == len(wanted) else table
            )
        columns = {} if given is None else _columns(given, names)
        if sorted(columns) != self.places.tolist():
            raise ValueError(
                f"controls must set the same inputs as in the calibration, which are {wanted}; got "
                f"{[names.all[k] for k in columns]}."
            )
        return self._of_columns(dict(sorted(columns.items())), inputs)

    @classmethod
    def _of_columns(cls, columns: dict[int, Any], inputs: InputTable) -> Self:
        names, numbers = inputs.names, []
        each = [np.atleast_1d(np.asarray(own, dtype=object)) for own in columns.values()]
        lengths = {len(own) for own in each}
        if any(own.ndim > 1 for own in each) or len(lengths - {1}) > 1 or 0 in lengths:
            raise ValueError(
                "controls needs one value of each control for each experiment, or one for all; got "
                f"the shapes {[own.shape for own in each]}."
            )
        for k, own in zip(columns, each, strict=True):
            is_label = k in inputs.labels or is_text(own)
            numbers.append(
                inputs.codes(k, own.tolist()) if is_label else as_floats(own, "controls")
            )
            if len(bad := np.flatnonzero(~np.isfinite(numbers[-1]))):
                raise ValueError(
                    f"controls has no value of {names[k]!r} in row {bad[0]}. Fill it in, or drop "
                    "that row."
                )
        places = np.array(list(columns))
        rows = np.column_stack(np.broadcast_arrays(*numbers))
        return cls(places, rows, np.isin(places, list(inputs.labels)))

    @cached_property
    def settings(self) -> tuple[Floats, Ints]:
        """The distinct rows, and which of them each experiment has."""
        distinct, of_rows = np.unique(self.rows, axis=0, return_inverse=True)
        return distinct, of_rows.ravel()

    def at(self, settings: Floats, others: Floats) -> Floats:
        """Put each setting into each row of `others`, giving an array (other, setting, input)."""
        out = others[:, None].repeat(len(settings), axis=1)
        out[..., self.places] = settings
        return out

    def gaps(self, left: Floats, right: Floats) -> Floats:
        """Distances (control, left, right), in the experiments' spans. Two labels are 1 apart."""
        spans, gaps = np.ptp(self.rows, axis=0), np.abs(left[:, None] - right)
        spans = np.where(spans > 0, spans, np.where(self.rows[0], np.abs(self.rows[0]), 1))
        return np.moveaxis(np.where(self.is_category, gaps > 0, gaps / spans), -1, 0)


def _columns(given: Any, names: Names) -> dict[int, Any]:
    """The values of each control that `given` sets, by the position of its input."""
    if isinstance(given, Mapping):
        return {names.place(name, "controls"): own for name, own in given.items()}
    if is_frame(given):
        places = [names.place(label, "controls") for label in column_names(given) or []]
        return dict(zip(places, (values for _, values in columns_of(given)), strict=True))
    if getattr(given, "name", None) in names.all:  # a Series
        return {names.place(given.name, "controls"): given}
    table = np.atleast_2d(np.asarray(given, dtype=object))
    if table.ndim != 2 or table.shape[1] != len(names.all):
        raise ValueError(f"controls must be {_FORMS}; got shape {np.shape(given)}.")
    is_unset = np.vectorize(is_missing)(table) | np.not_equal(table, table)
    return {int(k): table[:, k] for k in np.flatnonzero(~is_unset.all(axis=0))}
