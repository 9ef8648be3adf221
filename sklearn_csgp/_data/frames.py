"""Read the columns and rows of an array, or of a data frame of any library that narwhals knows.

A pandas frame is read directly, since its columns may have any labels, and the same one twice.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_pandas_like_dataframe


def column_names(data: Any) -> list[Any] | None:
    """The labels of a data frame's columns, or None for anything else."""
    if is_pandas_like_dataframe(data):
        return list(data.columns)
    return list(_frame(data).columns) if is_frame(data) else None


def is_frame(data: Any) -> bool:
    return not isinstance(data, np.ndarray) and is_into_dataframe(_whole(data))


def columns_of(data: Any, least_ndim: int = 1) -> list[tuple[Any, np.ndarray]]:
    """Each column's name or position, with its values. The list is empty if `data` is no table."""
    if is_pandas_like_dataframe(data):
        return [(label, np.asarray(data.iloc[:, k])) for k, label in enumerate(data.columns)]
    if is_frame(data):
        return [(column.name, column.to_numpy()) for column in _frame(data).iter_columns()]
    array = _array(data)
    return list(enumerate(np.atleast_2d(array.T))) if least_ndim <= array.ndim <= 2 else []


def has_only_numbers(data: Any) -> bool:
    """Whether the dtypes of an array or a pandas frame show that it holds only numbers."""
    types = set(data.dtypes) if is_pandas_like_dataframe(data) else {getattr(data, "dtype", None)}
    return all(isinstance(one, np.dtype) and one.kind in "biuf" for one in types)


def declared_categories(data: Any) -> list[int]:
    """The positions of the columns whose type is a category, an enum or a dictionary."""
    if not is_frame(data):
        return []
    types = data.dtypes if is_pandas_like_dataframe(data) else _frame(data).schema.dtypes()
    kinds = ("categor", "enum", "dictionary")
    return [k for k, one in enumerate(types) if str(one).lower().startswith(kinds)]


def ordered_levels(data: Any) -> dict[int, list[Any]]:
    """The levels of each ordered category, from the lowest, by the position of its column.

    A polars enum does not count: it always has an order, whether or not that means anything.
    """
    if is_pandas_like_dataframe(data):
        found = {k: _in_order(data.iloc[:, k]) for k in declared_categories(data)}
    elif is_frame(data) and _frame(data).implementation.is_pyarrow():
        found = {k: _in_order(data.column(k)) for k in declared_categories(data)}
    else:
        return {}
    return {k: levels for k, levels in found.items() if levels}


def _in_order(column: Any) -> list[Any]:
    """The levels of a pandas or Arrow category in their order, or none if it is unordered."""
    if getattr(getattr(column, "dtype", None), "ordered", False):
        return list(column.cat.categories.tolist())
    if hasattr(column, "array"):  # a pandas Series, which may hold an Arrow array
        if not hasattr(column.dtype, "pyarrow_dtype"):
            return []
        column = import_module("pyarrow").chunked_array(column.array.__arrow_array__())
    return list(column.combine_chunks().dictionary.to_pylist()) if column.type.ordered else []


def take_rows(table: Any, rows: np.ndarray) -> Any:
    """Rows of an array or a data frame, keeping any column names."""
    if is_pandas_like_dataframe(table):
        return table.iloc[rows]
    return _frame(table)[rows].to_native() if is_frame(table) else _array(table)[rows]


def evenly_thinned(rows: Any, most: int) -> Any:
    """Every k-th row, for the least k that leaves at most `most` of them."""
    return rows[:: -(-len(rows) // most)]


def frame_like(other: Any, columns: dict[str, Any]) -> Any:
    """A data frame from the library that made `other`, or from an installed one if none did."""
    if is_frame(other):
        library = import_module(type(other).__module__.partition(".")[0])
    else:
        library = import_module(next(filter(find_spec, ("pandas", "polars")), "pyarrow"))
    make = library.table if library.__name__ == "pyarrow" else library.DataFrame
    return (type(other) if is_pandas_like_dataframe(other) else make)(columns)


def _frame(data: Any) -> Any:
    return nw.from_native(_whole(data), eager_only=True)


def _whole(data: Any) -> Any:
    """Turn an Arrow record batch into a table, and leave anything else as it is."""
    is_batch = type(data).__name__ == "RecordBatch" and type(data).__module__.startswith("pyarrow")
    return import_module("pyarrow").table(data) if is_batch else data


def _array(data: Any) -> np.ndarray:
    """Convert to an array, without turning the numbers beside any text into text."""
    array = np.asarray(data)
    is_mixed = array.dtype.kind in "SU" and not isinstance(data, np.ndarray)
    return np.asarray(data, dtype=object) if is_mixed else array
