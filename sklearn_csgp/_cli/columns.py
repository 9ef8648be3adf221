"""Turn a batch's columns into numbers or labels. An error names its file, row and column."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._data.frames import evenly_thinned
from .._data.replicates import FEWEST_ROWS
from .messages import UsageError, quoted, say
from .names import folded
from .numbers import is_missing, looks_numeric, marks_shown, one_by_one, plain_number
from .reading import Batch, Source

_CELLS_SEEN = 2000  # a column's kind and its decimal mark are judged from this many cells
_TRUTHS = {"true": True, "false": False}
_GUARDED = re.compile(r"^'(?=[-=+@\t\r])")  # as `writing` leaves text that looks like a formula


class Columns:
    """The reader of a table's columns. Its methods take a batch, and a column's position k.

    Unless `decimal` is given, a column's decimal mark is the one that it shows in the `first`
    batch, or else the one that the other columns agree on.
    """

    def __init__(self, source: Source, names: list[str], first: Batch, decimal: str | None) -> None:
        self._file, self.names, self._noted = source.name, names, set[tuple[int, str]]()
        samples: list[list[str | None]] = [
            one[:_CELLS_SEEN].to_pylist() if _is_text(one) else [] for one in first.columns
        ]
        shown = [marks_shown(cell for cell in own if cell) for own in samples]
        every = set().union(*shown)
        usual = every.pop() if len(every) == 1 else None
        self._marks = [decimal or (min(own, key=".,".index) if own else usual) for own in shown]
        self._comma_is_likely = source.delimiter == ";"

    def fault(self, batch: Batch, row: int, k: int, text: str) -> UsageError:
        return UsageError(
            f"{self._file}, row {batch.rows[row]}, column {quoted(self.names[k])}: {text}"
        )

    def note_once(self, batch: Batch, row: int, k: int, text: str) -> None:
        """Warn, unless the same has been said of this column."""
        if (k, text) not in self._noted:
            self._noted.add((k, text))
            say(self.fault(batch, row, k, text), "warning")

    def holds_numbers(self, batch: Batch, k: int) -> bool:
        """Whether at least half of the filled cells are numbers. Any others are then mistakes."""
        if not _is_text(column := batch.columns[k]):
            return _is_number_or_null(column.type)
        sample = evenly_thinned(column, _CELLS_SEEN).to_pylist()
        cells = [one for one in sample if one and not is_missing(one)]
        return 2 * sum(map(looks_numeric, cells)) >= len(cells)

    def numbers(self, batch: Batch, k: int) -> np.ndarray:
        """The column as floats, with NaN for a missing cell."""
        column = batch.columns[k]
        if _is_text(column):
            out = self._parsed(batch, k)
        elif _is_number_or_null(column.type) or pa.types.is_boolean(column.type):
            out = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            raise self.fault(batch, 0, k, f"it holds {column.type}, not numbers. Convert it.")
        if np.isinf(out).any():
            text = "the value is infinite. Leave it empty if it is not known."
            raise self.fault(batch, int(np.isinf(out).argmax()), k, text)
        return out

    def _parsed(self, batch: Batch, k: int) -> np.ndarray:
        column = batch.columns[k].cast(pa.string())
        if self._marks[k] is None and pc.any(pc.match_substring_regex(column, "[.,]")).as_py():
            self._settle_mark(batch, k, column.to_pylist())
        if (mark := self._marks[k]) != ",":
            with suppress(pa.ArrowInvalid):  # the quick way, which nearly always serves
                return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        cells = column.to_pylist()
        out, bad = one_by_one(cells, mark or ".")
        if bad is None:
            return out
        remedy = "Correct it, or leave it empty if it is not known."
        if looks_numeric(cells[bad]):
            remedy = (
                f"The decimal mark is {mark or '.'!r} here. Use one mark throughout, or give "
                "--decimal."
            )
        raise self.fault(batch, bad, k, f"{quoted(cells[bad])} is not a number. {remedy}")

    def _settle_mark(self, batch: Batch, k: int, cells: list[Any]) -> None:
        """Fix the decimal mark of every column that has shown none, so that no later row differs.

        A cell such as 1.500 or 1,500 gets the mark that is usual with the file's delimiter. If it
        has the other one, that may well mark thousands, and the user must say.
        """
        usual, other = ",." if self._comma_is_likely else ".,"
        shown = marks_shown(filter(None, cells))
        rows = [j for j, one in enumerate(cells) if one and other in one and looks_numeric(one)]
        if rows and not shown:
            text = f"in {quoted(cells[rows[0]])}, the {other!r} may mark decimals or thousands. "
            raise self.fault(batch, rows[0], k, f"{text}Give the decimal mark by --decimal.")
        mark = shown.pop() if len(shown) == 1 else usual
        self._marks = [own or mark for own in self._marks]

    def labels(self, batch: Batch, k: int) -> Any:
        """The column as labels for a fit. A rare spelling joins a common one, with a warning.

        Two common spellings stay apart, since Co and CO may be two things.
        """
        if not _is_text(column := batch.columns[k]) or pa.types.is_dictionary(column.type):
            return column.to_pandas()
        cells = pd.Series([_label(one) for one in column.to_pylist()], dtype=object)
        if not cells.isna().any() and set(map(folded, cells.unique())) <= _TRUTHS.keys():
            return cells.map(lambda one: _TRUTHS[folded(one)]).astype(bool)
        counts = cells.value_counts().sort_index().sort_values(kind="stable")
        common = {folded(one).rstrip("."): one for one in counts.index[counts >= FEWEST_ROWS]}
        for rare in counts.index[counts < FEWEST_ROWS]:
            if (meant := common.get(folded(rare).rstrip("."))) is not None:
                row = int((cells == rare).argmax())
                self.note_once(batch, row, k, f"{quoted(rare)} was taken for {quoted(meant)}.")
                cells = cells.mask(cells == rare, meant)
        return cells

    def among(self, batch: Batch, k: int, known: Sequence[Any]) -> np.ndarray:
        """The column as labels for a prediction: the `known` one that each cell means, if any.

        Another spelling serves if it can mean only one of them. Other cells stay as they are.
        """
        codes, cells = pd.factorize(np.array(batch.columns[k].to_pylist(), object))
        mark, keys = self._marks[k] or ".", Counter(_key(one, ".") for one in known)
        meant = {_key(one, "."): one for one in known if keys[_key(one, ".")] == 1}
        meant |= {one: one for one in known}
        texts = [_label(one) if isinstance(one, str) else one for one in cells]
        labels = [meant.get(one, meant.get(_key(one, mark), one)) for one in texts]
        for code, (text, label) in enumerate(zip(texts, labels, strict=True)):
            if isinstance(label, str) and str(text).lower() == label.lower() and text != label:
                row = int(np.argmax(codes == code))
                self.note_once(batch, row, k, f"{quoted(text)} was taken for {quoted(label)}.")
        return np.fromiter([*labels, None], object)[codes]

    def truths(self, batch: Batch, k: int) -> np.ndarray:
        """A column of true and false as 1 and 0, with NaN for an empty cell."""
        found = self.among(batch, k, [False, True, 0, 1])
        for row, one in enumerate(found):
            if not (one is None or one in (0, 1)):
                raise self.fault(batch, row, k, f"{quoted(one)} is neither true nor false.")
        return found.astype(float)

    def as_given(self, batch: Batch, k: int) -> Any:
        """A column that is only copied to the output. Its decimal commas become points."""
        column = batch.columns[k]
        if not pa.types.is_string(column.type):
            return column
        column = pc.utf8_trim_whitespace(column)
        if self._marks[k] != ",":
            return column
        cells = [one and (plain_number(one, ",") or one) for one in column.to_pylist()]
        return pa.array(cells, pa.string())


def _is_text(column: Any) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _is_number_or_null(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null
    return any(test(kind) for test in tests)


def _label(cell: str | None) -> str | None:
    return (cell and _GUARDED.sub("", cell.strip())) or None


def _key(label: Any, mark: str) -> Any:
    """The key by which labels are compared: the same for 2, "2" and "2.0", and for any case."""
    text = None if isinstance(label, bool) else plain_number(str(label), mark)
    return (float(text),) if text else (folded(label),)
