"""Write a table as CSV or Parquet, a batch at a time. A file appears only once it is whole."""

import bz2
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .._runtime.files import replacing
from .messages import UsageError
from .reading import COMPRESSIONS

_FORMULA = r"^[-=+@\t\r]"  # a spreadsheet would run such text, unless it is a number or a dash
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$|^-$"


def require_apart(outputs: list[Any], inputs: list[Any]) -> None:
    """Refuse, before any work, an output that is an input or a folder, or has no folder."""
    for output in (one for one in outputs if one != "-"):
        for path in inputs:
            if _is_same(output, path):
                raise UsageError(
                    f"{output} is also an input, and would be overwritten. Choose another name."
                )
        if os.path.isdir(output) or not os.path.isdir(os.path.dirname(os.path.abspath(output))):
            raise UsageError(f"{output} must name a file in a folder that exists.")


def _is_same(output: Any, path: Any) -> bool:
    """Whether both are one file. The path "-" is whatever the shell gave as standard input."""
    try:
        found = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(path)
        return os.path.isfile(output) and os.path.samestat(os.stat(output), found)
    except (OSError, ValueError):
        return False


@contextmanager
def opened(path: str) -> Iterator[BinaryIO]:
    """Open an output: standard output for "-", a device or a pipe as it is, a file atomically."""
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        is_special = os.path.exists(path) and not os.path.isfile(path)
        with open(path, "wb") if is_special else replacing(path) as file:
            yield file


@contextmanager
def table_writer(path: str) -> Iterator[Callable[[list[str], list[Any]], None]]:
    """Yield a function that takes the names and the columns of each batch.

    The path's suffixes choose Parquet, tabs, or a compression.
    """
    suffixes = os.path.basename(path).lower().split(".")[1:] or [""]
    if suffixes[-1] in ("xls", "xlsx", "ods"):
        raise UsageError(f"{path} would be a workbook. Write CSV, which spreadsheets open.")
    delimiter, codec = "\t" if "tsv" in suffixes else ",", COMPRESSIONS.get(suffixes[-1])
    with opened(path) as file, ExitStack() as stack:
        parquet, is_first = None, True

        def write_parquet(names: list[str], columns: list[Any]) -> None:
            nonlocal parquet
            table = pa.table([pa.array(one, from_pandas=True) for one in columns], names)
            parquet = parquet or stack.enter_context(pq.ParquetWriter(file, table.schema))
            parquet.write_table(table)

        def write_text(names: list[str], columns: list[Any]) -> None:
            nonlocal is_first
            cells = (_cells(pa.array(one, from_pandas=True)) for one in columns)
            lines = [delimiter.join(_cells(pa.array(names)).to_pylist())] if is_first else []
            lines += pc.binary_join_element_wise(*cells, delimiter).to_pylist()
            data, is_first = "".join(f"{line}\n" for line in lines).encode(), False
            # Each of these formats reads one compressed piece after another as a single file.
            if codec == "bz2":
                data = bz2.compress(data)
            elif codec:
                data = pa.compress(data, codec, asbytes=True)
            file.write(data)

        yield write_parquet if suffixes[-1] in ("parquet", "pq") else write_text


def _cells(column: Any) -> Any:
    """The column as CSV cells. Text that a spreadsheet would run gets an apostrophe before it."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.cast(pa.string()).fill_null("")
    try:
        text = column.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # such as lists, in Parquet
        cells = ["" if one is None else str(one) for one in column.to_pylist()]
        text = pa.array(cells, pa.string())
    is_number = pc.match_substring_regex(text, _NUMBER)
    is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), is_number)
    text = pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)
    in_quotes = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), in_quotes, text)
