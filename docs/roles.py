"""Two roles that keep the pages true. Each fails the build if what it names is gone.

:result:`table; row; column; format` is a figure from results/table.csv. A row is named by its first
cells, joined by slashes, and a table's only row by nothing. Without a format the cell is quoted.

:source:`_model/likelihood` is a module of the package.
"""

import csv
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
PACKAGE = Path(__file__).parents[1] / "sklearn_csgp"


def figure(address: str) -> str:
    """For an address as in :result:. The README's test uses this too."""
    table, row, column, *style = (" ".join(part.split()) for part in address.split(";"))
    keys = row.split("/") if row else []
    with (RESULTS / f"{table}.csv").open(newline="") as stream:
        found = [one for one in csv.DictReader(stream) if [*one.values()][: len(keys)] == keys]
    if len(found) != 1 or column not in found[0]:
        raise LookupError(f"{table}.csv has no single cell in row {row!r} and column {column!r}.")
    cell = found[0][column]
    return format(float(cell.replace(",", "")), *style) if style else cell


def setup(app: Any) -> dict[str, bool]:
    from docutils import nodes  # the README's test runs without Sphinx
    from sphinx.util.docutils import SphinxRole

    class Result(SphinxRole):
        def run(self) -> tuple[list[Any], list[Any]]:
            self.env.note_dependency(RESULTS / f"{self.text.split(';')[0]}.csv")
            return [nodes.Text(figure(self.text))], []

    class Source(SphinxRole):
        def run(self) -> tuple[list[Any], list[Any]]:
            if not (PACKAGE / f"{self.text}.py").exists():
                raise LookupError(f"The package has no module {self.text}.")
            return [nodes.literal(text=f"{self.text}.py")], []

    app.add_role("result", Result())
    app.add_role("source", Source())
    return {"parallel_read_safe": True}
