"""Read a table from a text file, a Parquet file or a pipe, a batch of rows at a time."""

import codecs
import csv
import io
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .layout import Layout, find_layout, is_comment, split_rows
from .messages import UsageError, quoted, say
from .numbers import is_missing, looks_numeric

_LINES_SEEN = 1000  # the layout is found from this many first lines
_LONGEST_CELL = 2**20  # characters
COMPRESSIONS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are taken for Western Windows, wherever in the file they come."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("windows", _as_windows)


def _encoding_of(start: bytes) -> str:
    """Guess from a file's first four bytes: by a byte-order mark, or by UTF-16's zero bytes."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if start[1::2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if start[::2] == b"\0\0" else "utf-8-sig"


@dataclass(frozen=True)
class Batch:
    """Some rows of a table, as Arrow arrays.

    `rows` has their numbers for messages: a line of a text file, or a position from 1 in Parquet.
    """

    columns: list[Any]
    rows: np.ndarray


@contextmanager
def open_table(options: Namespace, wanted: Sequence[str]) -> Iterator["Source"]:
    """Open the file `options.table`, or standard input for "-", and decompress it if need be."""
    path = options.table
    with ExitStack() as stack:
        stream: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if kind := COMPRESSIONS.get(path.rpartition(".")[2].lower()):
            stream = stack.enter_context(io.BufferedReader(pa.CompressedInputStream(stream, kind)))
        yield Source(stream, "standard input" if path == "-" else path, wanted, options)


class Source:
    """An open table, with `width` columns. Their `names` are None if it has no header.

    `wanted` are names that the header should have, by which it is found in a text file.
    """

    def __init__(self, stream: Any, name: str, wanted: Sequence[str], options: Namespace) -> None:
        self.name, self._options = name, options
        self._stream, start = stream, stream.peek(4)[:4]
        self._parquet, self.delimiter, self._has_skipped_a_row = None, ",", False
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise UsageError(f"{self.name} is a workbook or an archive. Save the table as CSV.")
        if start == b"PAR1" and options.columns:
            raise UsageError(f"{self.name} is Parquet, which has names. Leave out --columns.")
        if start == b"PAR1":
            seekable = stream if stream.seekable() else io.BytesIO(stream.read())
            self._parquet = pq.ParquetFile(seekable)
            self.names: list[str] | None = list(self._parquet.schema_arrow.names)
            self.width = len(self.names)
        else:
            self._open_text(start, wanted)

    def batches(self, size: int) -> Iterator[Batch]:
        if self._parquet is None:
            yield from self._of_text(size)
            return
        start = 1
        for batch in self._parquet.iter_batches(size):
            yield Batch(batch.columns, np.arange(start, start := start + len(batch)))

    def _open_text(self, start: bytes, wanted: Sequence[str]) -> None:
        encoding = self._options.encoding or _encoding_of(start)
        errors = "windows" if encoding == "utf-8-sig" else "replace"
        self._text = io.TextIOWrapper(self._stream, encoding, errors)
        self._head = list(islice(self._text, _LINES_SEEN))
        if any("\0" in line for line in self._head):
            raise UsageError(f"{self.name} is neither text nor Parquet. Save the table as CSV.")
        given = self._options.columns
        self._layout: Layout = find_layout(self._head, wanted, not given, self.name)
        self.names, self.width = self._layout.names, self._layout.width
        self.delimiter = self._layout.delimiter
        if given and len(given) != self.width:
            raise UsageError(
                f"{self.name} has {self.width} columns, but --columns names {len(given)}."
            )
        self.names = given or self.names

    def _of_text(self, size: int) -> Iterator[Batch]:
        rows = self._rows()
        while some := list(islice(rows, size)):
            numbers, cells = zip(*some, strict=True)
            columns = [pa.array(one, pa.string()) for one in zip(*cells, strict=True)]
            yield Batch(columns, np.array(numbers))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and cells.

        Empty rows, comments, repeats of the header, and a first row of units are skipped.
        """
        layout, width, is_first = self._layout, self.width, True
        csv.field_size_limit(_LONGEST_CELL)
        reader = split_rows(chain(self._head[layout.n_above :], self._text), layout.delimiter)
        header, line = layout.names or [""], layout.n_above
        try:
            for row in reader:
                start, line = line + 1, layout.n_above + reader.line_num
                first = row[0] if row else ""
                if len(row) == width and first[:1].isdigit() and first != header[0]:
                    is_first = False
                    yield start, row
                elif any(cells := [one.strip(" \t\x1a\ufeff\u00a0") for one in row]):
                    if cells == header or self._is_comment(row, start):
                        continue
                    if is_first and layout.names and self._are_units(cells):
                        text = "it holds no numbers, so it was taken for units."
                        say(f"{self.name}, row {start}: {text}", "note")
                    else:
                        yield start, self._to_width(cells, start)
                    is_first = False
        except csv.Error as error:
            raise UsageError(
                f"{self.name}, row {line + 1}: {error}. Is a quote left open?"
            ) from None

    def _is_comment(self, row: list[str], line: int) -> bool:
        """Whether the row is a comment, or a row of numbers that was commented out.

        The user is told of the first such row that could have been data.
        """
        if len(row) != self.width or not re.match(r"\s*[#%!]", row[0]):
            return is_comment(row, self.width)
        is_disabled = self._starts_with_numbers and looks_numeric(row[0].lstrip("#%! "))
        found = is_disabled or is_comment(row, self.width)
        if found and any(map(looks_numeric, row[1:])) and not self._has_skipped_a_row:
            self._has_skipped_a_row = True
            say(f"{self.name}, row {line}: it was taken for a comment, as are its like.", "note")
        return found

    @cached_property
    def _starts_with_numbers(self) -> bool:
        """Whether the first column holds numbers in most of the first rows."""
        rows = filter(None, split_rows(self._head[self._layout.n_above :], self.delimiter))
        found = [looks_numeric(row[0]) for row in rows]
        return 2 * sum(found) > len(found)

    def _are_units(self, cells: list[str]) -> bool:
        """Whether the row has text, and no number, over at least two columns of numbers.

        A dash counts as text, since it marks a column that has no unit.
        """
        below = list(islice(split_rows(self._head[self._layout.n_above :], self.delimiter), 1, 10))
        own = [
            cell
            for k, cell in enumerate(cells)
            if any(looks_numeric(row[k]) for row in below if len(row) > k)
        ]
        units = [one for one in own if one == "-" or not is_missing(one)]
        return len(units) > 1 and not any(map(looks_numeric, own))

    def _to_width(self, cells: list[str], row: int) -> list[str]:
        """Pad or cut a row to the table's width, if it loses only empty cells or a comment."""
        names = self.names or [str(k + 1) for k in range(self.width)]
        if len(cells) < self.width and any(names[len(cells) :]):
            raise UsageError(
                f"{self.name}, row {row}, column {quoted(names[len(cells)])}: the row ends after "
                f"{len(cells)} of {self.width} cells. Complete it, or delete it if it is no point."
            )
        if any(beyond := cells[self.width :]) and not beyond[0].startswith(("#", "!")):
            raise UsageError(
                f"{self.name}, row {row}, column {self.width + 1}: the row has {len(cells)} "
                f"cells, and the table {self.width}. If a cell holds the delimiter or a decimal "
                "comma, put it in quotes."
            )
        return [*cells, *[""] * self.width][: self.width]
