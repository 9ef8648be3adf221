"""Find the delimiter and the header in the first lines of a text file.

The names that the command is looking for decide: the header is the line that has most of them.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

from .messages import UsageError
from .names import by_pattern, matches
from .numbers import is_missing, looks_numeric

_WHITESPACE = " "  # stands for any run of spaces and tabs
_NO_DELIMITER = "\x1f"  # splits no line, as a table of one column needs
_DELIMITERS = (",", ";", "\t", "|", _WHITESPACE, _NO_DELIMITER)
_ROWS_SEEN, _CELLS_SEEN = 150, 150  # only the first rows are judged, each by its first cells
_MOST_ABOVE = 100  # the header must be among this many first rows
_ROWS_TO_FIT = 20  # a header is judged on this many rows, counting itself
_COMMENT = re.compile(r"\s*[#%!]+\s*")


@dataclass(frozen=True)
class Layout:
    """The rows follow the first `n_above` lines. `names` is None if there is no header."""

    delimiter: str
    names: list[str] | None
    n_above: int
    width: int


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader` of the lines."""
    if delimiter == _WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)


def is_comment(row: Sequence[str], width: int) -> bool:
    """Whether the row begins with #, % or !.

    A label may begin so too. So in a row of the table's full `width`, the mark must stand alone or
    have a space after it.
    """
    return bool(re.match(r"\s*[#%!]+(\s|$)" if len(row) == width else r"\s*[#%!]", row[0]))


def find_layout(lines: list[str], wanted: Sequence[str], has_header: bool, name: str) -> Layout:
    if not any(line.strip() for line in lines):
        raise UsageError(
            f"{name} is empty. It needs a header of names, and then a row for each point."
        )
    found = (
        candidate
        for delimiter in _DELIMITERS
        for candidate in _candidates(lines, delimiter, wanted if has_header else None)
    )
    return max(found, key=lambda one: one[0])[1]


def _candidates(
    lines: list[str], delimiter: str, wanted: Sequence[str] | None
) -> Iterator[tuple[tuple[float, ...], Layout]]:
    """Yield (rank, layout) with each line as the header, down to the first row of numbers.

    That row gives a layout without a header. The rank is by the number of `wanted` names found, and
    then by how well the rows below fit. `wanted` is None if the file is known to have no header.
    """
    reader, rows = split_rows(lines, delimiter), []
    with suppress(csv.Error):  # under the wrong delimiter, a quote may never end
        for row in islice(reader, _ROWS_SEEN):
            rows += [(reader.line_num, row)] * any(map(str.strip, row))
    yield (-1,), Layout(delimiter, None, 0, 0)
    shares = [_numeric_share(row) for _, row in rows]
    for k, (end, row) in enumerate(rows[:_MOST_ABOVE]):
        names = _as_names(row, delimiter)
        stop = min(k + _ROWS_TO_FIT, len(rows))
        below = [j for j in range(k + 1, stop) if not is_comment(rows[j][1], 0)]
        fits = [
            shares[j] + 1
            for j in below
            if _used(rows[j][1]) <= len(names) <= len(rows[j][1]) + (not names[-1])
        ]
        fit = sum(fits) / max(len(below), 1)
        count = sum(bool(matches(one, names) or by_pattern(one, names)) for one in wanted or [])
        if count or (wanted is not None and not shares[k]):
            is_full = sum(map(bool, names)) >= len(names) / 2
            rank = count, round(fit * is_full, 1), len(names), -shares[k]
            yield rank, Layout(delimiter, names, end, len(names))
        elif shares[k] and not is_comment(row, 0):
            layout = Layout(delimiter, None, end - 1, len(row))
            yield (0, round(fit, 1) - 0.01, len(row), -1), layout
            return


def _as_names(row: list[str], delimiter: str) -> list[str]:
    """The row as column names, without the mark of a header that is written as a comment.

    A lone # is itself a name, unless spaces are the delimiter.
    """
    first, *others = [" ".join(one.split()) for one in row]
    bare = _COMMENT.sub("", first, 1) if _COMMENT.match(first) else first
    return others if others and not bare and delimiter == _WHITESPACE else [bare or first, *others]


def _used(row: list[str]) -> int:
    """The row's length, without the empty cells or a comment at its end."""
    row = row[: next((k for k, cell in enumerate(row) if k and cell in ("#", "!")), None)]
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def _numeric_share(row: list[str]) -> float:
    cells = [cell for cell in row[:_CELLS_SEEN] if not is_missing(cell)]
    return sum(map(looks_numeric, cells)) / max(len(cells), 1)
