"""The whole C file: the evaluator, the tables of one emulator, and its public function."""

from importlib.resources import files
from typing import Any, BinaryIO

import numpy as np

from .._emulator.discrete import Classes, Counts, Dispersion
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator
from .._emulator.link import LevelScales, Log1p, Logarithm, Logit
from .._emulator.unknown import filling_runs
from .._typing import Floats
from .chains import chained_processes, chains_of
from .draws import DrawTables
from .geometry import legendre_of, maps_of
from .processes import process_of
from .tables import LANES, Tables, struct

# The files of `c` that follow the kernels. Each may call only those before it.
_PARTS = (
    *("correlations", "maps", "nearest", "kriging", "variances", "mixture", "cokriging"),
    *("links", "predict"),
)
# With MAX_ before them, these are the macros that size the arrays in `c/work.c`.
_SIZES = (
    *("DIMENSION", "TABLE", "TERMS", "ADDITIVE", "POINTS", "DRAWS", "COLUMNS", "NEAREST"),
    *("NEIGHBOURS", "NEAR_TERMS", "PROCESSES", "CHAINED", "CHAIN"),
)
_VECTORS = {4: "avx2,fma", 8: "avx512f"}  # the instruction sets, by the doubles in a vector
_HEADERS = ("float", "math", "stddef", "stdint", "stdlib", "string")
_LINKS: dict[Any, str] = {
    Logarithm: "LOGARITHM",
    Log1p: "LOG1P",
    Logit: "LOGIT",
    LevelScales: "LEVEL_SCALES",
    Classes: "CLASSES",
    Counts: "COUNTS",
}


def write_source(
    file: BinaryIO, evaluator: Evaluator, name: str, header: str, scaling: Floats, noisy: bool
) -> None:
    """Write the C file. Each input's row of `scaling` is its origin, scale and shift."""

    def write(text: str) -> None:
        file.write(text.encode())

    emulator, tables = evaluator.emulator, Tables(write)
    write(f'/* Written by sklearn-csgp. The header explains its use. */\n\n#include "{header}"\n\n')
    write("".join(f"#include <{one}.h>\n" for one in _HEADERS) + "\n" + _part("types"))
    whole = _emulator(tables, evaluator, scaling, noisy and not isinstance(emulator.link, Classes))
    write(f"static const Emulator fitted = {whole};\n\n")
    tables.need(MAX_DIMENSION=(n_coordinates := len(emulator.schema.embedding.inputs)))
    link, outputs = emulator.link, emulator.schema.outputs
    sizes = {
        "LANES": LANES,
        "N_INPUTS": len(emulator.schema.inputs),
        "N_COORDINATES": n_coordinates,
        "N_OUTPUTS": len(outputs),
        "N_RESULTS": len(link.labels if isinstance(link, Classes) else outputs),
        **{f"MAX_{one}": tables.sizes.get(f"MAX_{one}", 1) for one in _SIZES},
    }
    write("".join(f"#define {key} {value}\n" for key, value in sizes.items()))
    vectors = [
        _part("vectors").replace("@WIDTH@", str(width)).replace("@TARGET@", target)
        for width, target in _VECTORS.items()
    ]
    write("\n" + "\n".join([_part("work"), _part("kernels"), *vectors, *map(_part, _PARTS)]))
    write(
        f"\nint {name}_predict(const double *x, double *mean, double *std)\n"
        "{\n    return predict(&fitted, x, mean, std);\n}\n"
    )


def _part(name: str) -> str:
    return (files(__package__) / "c" / f"{name}.c").read_text(encoding="utf-8")


def _emulator(tables: Tables, evaluator: Evaluator, scaling: Floats, noisy: bool) -> str:
    emulator, chained = evaluator.emulator, chained_processes(evaluator)
    draws, processes = [], []
    for number, term in enumerate(evaluator.terms[emulator.top]):
        own, adds_variance = noisy and term.is_own, term.is_own or evaluator.cokriging is None
        draws.append(DrawTables(tables, term.predictor, own, number in chained))
        processes.append(
            process_of(tables, term.predictor, draws[-1], term.weights, own, adds_variance)
        )
    chains, completions = chains_of(tables, evaluator, draws), filling_runs(emulator)
    one_hot = [
        struct(
            count=len(columns),
            columns=tables.ints(columns),
            off=tables.wide_doubles(off),
            on=tables.wide_doubles(on),
        )
        for columns, off, on in emulator.schema.one_hot * emulator.schema.joins_one_hot
    ]
    return struct(
        inputs=tables.structs("Input", [_input(emulator, k, own) for k, own in enumerate(scaling)]),
        n_one_hot=len(one_hot),
        one_hot=tables.structs("OneHot", one_hot),
        n_completions=len(completions),
        completions=tables.wide_doubles(completions),
        n_processes=len(processes),
        processes=tables.structs("Process", processes),
        n_chains=len(chains),
        chains=tables.structs("Chain", chains),
        is_noisy=noisy,
        link=_link(tables, emulator.link),
    )


def _input(emulator: Emulator, k: int, scaling: Floats) -> str:
    column, embedding = emulator.schema.inputs[k], emulator.schema.embedding
    has_indicator = not np.isnan(embedding.fills[k])
    kind_of_category = "ORDERED" if column.is_ordered else "UNORDERED"
    return struct(
        kind=kind_of_category if column.kind == "category" else "NUMBER",
        first=embedding.first[k],
        n_levels=len(column.levels),
        missing_code=[*column.levels, None].index(None),
        has_indicator=has_indicator,
        is_averaged=not has_indicator or k in emulator.seldom_missing,
        fill=embedding.fills[k] if has_indicator else None,
        **dict(zip(("origin", "scale", "shift"), scaling, strict=True)),
    )


def _link(tables: Tables, link: Any) -> str:
    fields: dict[str, Any] = {}
    if isinstance(link, Logit):
        fields = {"margins": tables.doubles(link.margins)}
    elif isinstance(link, Counts):
        each = [_dispersion(tables, one) for one in link.dispersions]
        fields = {"dispersions": tables.structs("Dispersion", each)}
    elif isinstance(link, LevelScales):
        fields = {name: tables.wide_doubles(getattr(link, name)) for name in ("means", "scales")}
        fields |= {"n_coordinates": len(link.coordinates), "n_levels": len(link.means) - 1}
        fields["coordinates"] = tables.ints(link.coordinates)
    return struct(kind=_LINKS.get(type(link), "IDENTITY"), **fields)


def _dispersion(tables: Tables, own: Dispersion | None) -> str:
    if own is None:
        return struct(coef="NULL")
    tables.need(MAX_ADDITIVE=len(own.coef))
    return struct(
        scaling=maps_of(tables, [own.scaling]),
        legendre=legendre_of(tables, own.legendre),
        span=tables.doubles(own.span_of_f),
        coef=tables.doubles(own.coef),
        limits=tables.doubles(own.limits),
    )
