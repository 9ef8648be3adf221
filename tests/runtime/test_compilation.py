"""The cache of machine code, in a copy of the modules that it needs."""

import ast
import os
import shutil
import sys
from importlib import import_module
from importlib.util import resolve_name

import pytest

from sklearn_csgp._runtime import compilation

from ..oracle import run_python

INNER = """
from ._runtime.compilation import compiled

@compiled
def inner(x):
    return x + {}
"""
OUTER = """
from ._runtime.compilation import compiled
from .inner import inner

@compiled
def outer(x):
    return 2 * inner(x)
"""
CALL = "from package.outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))  # an index fits, and the code does not
"""
READ_ONLY = """
import builtins, os, tempfile
def refuse(*arguments, **options):
    raise PermissionError
os.mkdir = os.makedirs = os.replace = tempfile.TemporaryFile = refuse
"""
SMALL_FIT = """
import gc
import numpy as np
from numba.core.dispatcher import Dispatcher
from sklearn_csgp import CompactGPRegressor
X = np.random.default_rng(0).random((100, 3))
y = np.sin(6 * X[:, 0]) + np.random.default_rng(1).normal(0, 0.1, 100)
CompactGPRegressor(random_state=0).fit(X, y).predict(X, return_std=True)
loops = (one for one in gc.get_objects() if issubclass(type(one), Dispatcher))
print(*{one.py_func.__module__ for one in loops if one.signatures})
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's limits")


def install(folder, increment):
    """As pip does: the sources are replaced, and the cache is left."""
    (folder / "package/_runtime").mkdir(parents=True, exist_ok=True)
    for name in ("package", "package/_runtime"):
        (folder / name / "__init__.py").touch()
    shutil.copy(compilation.__file__, folder / "package/_runtime")
    (folder / "package/outer.py").write_text(OUTER)
    (folder / "package/inner.py").write_text(INNER.format(increment))


def call(folder, before=""):
    """The answer, and whether it came from the cache."""
    settings = {"XDG_CACHE_HOME": str(folder), "NUMBA_CACHE_DIR": ""}
    settings["PYTHONDONTWRITEBYTECODE"] = "1"
    return run_python(before + CALL, cwd=folder, env=os.environ | settings).split()


@pytest.fixture(scope="module")
def first_version(tmp_path_factory):
    install(folder := tmp_path_factory.mktemp("first"), 1)
    assert call(folder) == ["4", "0"]
    return folder


@pytest.fixture
def warm(first_version, tmp_path):
    return shutil.copytree(first_version, tmp_path / "copy")


def test_an_upgrade_of_an_inlined_function_alone_is_noticed(warm):
    install(warm, 5)
    assert call(warm) == ["12", "0"]


@on_linux
def test_an_upgrade_on_a_full_disk_leaves_no_way_to_the_old_code(warm):
    install(warm, 5)
    assert call(warm, FULL_DISK) == call(warm) == ["12", "0"]


def test_files_that_a_killed_process_left_empty_are_replaced(warm):
    indexes = list(warm.rglob("*.nbi"))
    assert indexes
    for index in indexes:
        index.write_bytes(b"")
    assert [call(warm), call(warm)] == [["4", "0"], ["4", "1"]]


def test_an_upgrade_inside_a_zip_archive_is_noticed(tmp_path):
    found = []
    for increment in (1, 1, 5):
        install(tmp_path / "sources", increment)
        archive = shutil.make_archive(tmp_path / "archive", "zip", tmp_path / "sources")
        found.append(call(tmp_path, f"import sys; sys.path.insert(0, {archive!r}); "))
    assert found == [["4", "0"], ["4", "1"], ["12", "0"]]


def test_a_warm_cache_serves_where_nothing_can_be_written(warm):
    assert call(warm, "import numba" + READ_ONLY) == ["4", "1"]


def test_compiled_functions_use_only_the_modules_that_the_cache_follows():
    sources, outside = compilation.compiled_sources(), set()
    for path, text in sources.items():
        tree = ast.parse(text)
        package = ".".join(path.relative_to(compilation.PACKAGE.parent).parts[:-1])
        used = {
            node.id
            for function in ast.walk(tree)
            if any("compiled" in ast.unparse(d) for d in getattr(function, "decorator_list", []))
            for statement in function.body
            for node in ast.walk(statement)
            if isinstance(node, ast.Name)
        }
        for node in tree.body:
            if (
                isinstance(node, ast.ImportFrom)
                and node.level
                and used & {a.name for a in node.names}
            ):
                name = resolve_name("." * node.level + (node.module or ""), package)
                outside |= {import_module(name).__file__} - set(map(str, sources))
    assert len(sources) > 10
    assert not outside


def test_a_small_fit_needs_none_of_the_loops_that_are_slow_to_compile():
    used = run_python(SMALL_FIT).split()
    assert "sklearn_csgp._linalg.matrix_loops" in used
    assert not [name for name in used if "vecchia" in name or name.endswith("pairs")]
