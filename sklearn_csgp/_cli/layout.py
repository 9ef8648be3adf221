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

_WHITESPACE, _NOTHING = " ", "\x1f"  # the second splits no line, as a single column needs
_DELIMITERS = (",", ";", "\t", "|", _WHITESPACE, _NOTHING)
_ROWS_SEEN, _MOST_ABOVE = 150, 100
_COMMENT = re.compile(r"\s*[#%!]+\s*")


@dataclass(frozen=True)
class Layout:
    """The rows follow the first `n_above` lines. `names` is None if there is no header."""

    delimiter: str
    names: list[str] | None
    n_above: int
    width: int


def split_rows(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`."""
    if delimiter == _WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)


def is_comment(row: Sequence[str], width: int) -> bool:
    """A label may begin with such a mark too, but not with a space after it."""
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
    """With each line as the header, or as the first row of numbers.

    They are ranked by the names found, and then by how well the rows below fit.
    """
    reader, rows = split_rows(lines, delimiter), []
    with suppress(csv.Error):  # under the wrong delimiter, a quote may never end
        for row in islice(reader, _ROWS_SEEN):
            rows += [(reader.line_num, row)] * any(map(str.strip, row))
    yield (-1,), Layout(delimiter, None, 0, 0)
    shares = [_numeric_share(row) for _, row in rows]
    for k, (end, row) in enumerate(rows[:_MOST_ABOVE]):
        names = _as_names(row, delimiter)
        below = [j for j in range(k + 1, min(k + 20, len(rows))) if not is_comment(rows[j][1], 0)]
        fits = [
            shares[j] + 1
            for j in below
            if _used(rows[j][1]) <= len(names) <= len(rows[j][1]) + (not names[-1])
        ]
        fit = sum(fits) / max(len(below), 1)
        count = sum(bool(matches(one, names) or by_pattern(one, names)) for one in wanted or [])
        if count or (wanted is not None and not shares[k]):
            is_full = sum(map(bool, names)) >= len(names) / 2
            yield (
                (count, round(fit * is_full, 1), len(names), -shares[k]),
                Layout(delimiter, names, end, len(names)),
            )
        elif shares[k] and not is_comment(row, 0):
            yield (
                (0, round(fit, 1) - 0.01, len(row), -1),
                Layout(delimiter, None, end - 1, len(row)),
            )
            return


def _as_names(row: list[str], delimiter: str) -> list[str]:
    """A header may be written as a comment. Except between spaces, a lone # is a name."""
    first, *others = [" ".join(one.split()) for one in row]
    bare = _COMMENT.sub("", first, 1) if _COMMENT.match(first) else first
    return others if others and not bare and delimiter == _WHITESPACE else [bare or first, *others]


def _used(row: list[str]) -> int:
    """The row's length, without the empty cells or a comment at its end."""
    row = row[: next((k for k, cell in enumerate(row) if k and cell in ("#", "!")), None)]
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def _numeric_share(row: list[str]) -> float:
    cells = [cell for cell in row[:_ROWS_SEEN] if not is_missing(cell)]
    return sum(map(looks_numeric, cells)) / max(len(cells), 1)
