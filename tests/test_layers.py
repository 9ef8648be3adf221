"""Each layer of the package imports only those below it, and the tools use the public API alone."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_csgp

ROOT = Path(sklearn_csgp.__file__).parent
# These know nothing of the model, and so serve the tools too.
GENERAL = ["_version", "_typing", "_runtime", "_numerics", "_data"]
CORE = [
    *("kernels", "_covariance", "_linalg", "_model", "_inference", "_radial_basis", "features"),
    *("_emulator", "_fit", "_estimator", "regressor", "classifier"),
]
TOOLS = [
    *(
        "_inspection",
        "_calibration",
        "_design",
        "_uncertainty",
        "calibration",
        "datasets",
        "design",
    ),
    *("_export", "export", "inspection", "metrics", "sensitivity", "uncertainty", "plots"),
]
LAYERS = [*GENERAL, *CORE, *TOOLS, "_loading", "__init__", "_cli", "__main__"]
# The C export reads the frozen emulator, and a study is saved in the same kind of file as one.
READERS_OF_THE_SAVED_FORM = ("export", "_export.", "_design.storage")
FILES = {file.relative_to(ROOT).with_suffix("").parts: file for file in ROOT.rglob("*.py")}


def nodes_of(parts):
    return ast.walk(ast.parse(FILES[parts].read_text(encoding="utf-8")))


def imports(nodes, parts):
    """The full name of whatever a module takes from the package, without the package's own."""
    package = ".".join(["sklearn_csgp", *parts[:-1]])
    for node in nodes:
        names = [one.name for one in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{one.name}" for one in node.names]
        yield from (name.split(".")[1:] for name in names if name.startswith("sklearn_csgp."))


def private_uses(nodes, parts):
    """What a tool's code takes from the core's private modules, or reads off another object."""
    nodes = list(nodes)
    found = [
        ".".join(name)
        for name in imports(nodes, parts)
        if name[0] in CORE and any(part.startswith("_") for part in name)
    ]
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in (
            "self",
            "cls",
            "super()",
        ):
            found += [node.attr] * (node.attr.startswith("_") and not node.attr.endswith("__"))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            found += [ast.unparse(node)] * bool(
                re.fullmatch(r"'_\w*[^_]'", ast.unparse(node.args[1]))
            )
    return found


def test_imports_go_downwards():
    upwards = [
        f"{'.'.join(parts)} imports {'.'.join(name)}"
        for parts in FILES
        for name in imports(nodes_of(parts), parts)
        if LAYERS.index(name[0]) > LAYERS.index(parts[0])
    ]
    assert not upwards


def test_the_tools_use_the_public_api_alone():
    tools = [
        one
        for one in FILES
        if one[0] in TOOLS and not ".".join(one).startswith(READERS_OF_THE_SAVED_FORM)
    ]
    found = {parts: private_uses(nodes_of(parts), parts) for parts in tools}
    assert {parts: uses for parts, uses in found.items() if uses} == {}


@pytest.mark.parametrize(
    "code",
    [
        "from ._emulator.frozen import Process",
        "from .kernels import _power",
        "import sklearn_csgp._fit.table",
        "model._evaluator",
        "self._model._fitted",
        "getattr(model, '_fitted')",
    ],
)
def test_that_check_sees_each_way_in(code):
    assert private_uses(ast.walk(ast.parse(code)), ("design",))
