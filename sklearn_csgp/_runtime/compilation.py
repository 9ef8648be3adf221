"""Compile with numba, and keep the machine code on disk for the next process.

numba's own cache checks only the file of a function, and not those of the functions that it
inlines. It also raises on a full disk or a broken file, and ignores a folder that it cannot write
to. This one reads and writes the same files without those faults.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.extending import register_jitable
from numba.misc.appdirs import AppDirs

R = TypeVar("R")
PACKAGE = files(__name__.partition(".")[0])  # it may be in a zip archive
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# A module that contains any of these texts, even in a comment, may end up in machine code.
_SIGNS = (b"@compiled", b"numba", b"tracing import")


def compiled_sources(folder: Traversable = PACKAGE) -> dict[Any, bytes]:
    """The text of each module that may end up in machine code, by its path.

    A test checks that compiled functions take nothing from any other module of ours.
    """
    out: dict[Any, bytes] = {}
    for path in sorted(folder.iterdir(), key=lambda one: one.name):
        if path.is_dir() and path.name != "__pycache__":
            out |= compiled_sources(path)
        elif path.name.endswith(".py") and any(map((text := path.read_bytes()).count, _SIGNS)):
            out[path] = text
    return out


# The cache's version. It is taken on import, since an upgrade may replace the files at any time.
_STAMP = hashlib.sha256(b"".join(compiled_sources().values())).hexdigest()


def compiled(function: Callable[..., R], allocates: bool = True) -> Callable[..., R]:
    """Compile on first use, to run without the GIL."""
    options: dict[str, Any] = _OPTIONS | {"_nrt": allocates}
    dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "_cache"):  # not if NUMBA_DISABLE_JIT is set
        dispatcher._cache = _Cache(function)
    return dispatcher


def compiled_in_place(function: Callable[..., R]) -> Callable[..., R]:
    """As `compiled`, for a function that makes no array and returns none.

    It counts no references to array views, so it compiles sooner and its short loops are quicker.
    """
    return compiled(function, allocates=False)


def compiled_part(function: Callable[..., R]) -> Callable[..., R]:
    """As `compiled`, for a function that only compiled ones call.

    It compiles sooner without an entry for Python. This returns the plain function, which numba
    knows to replace.
    """
    return cast("Callable[..., R]", register_jitable(**_OPTIONS, forceinline=True)(function))


class _Cache(NullCache):
    """A cache that reads from any of its folders, writes to the first it can, and never raises."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(inspect.getfile(function))
        self._name = f"{source.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        own = hashlib.sha256(bytes(source.parent)).hexdigest()[:16]
        users = Path(AppDirs("numba", appauthor=False).user_cache_dir)
        self._folders = [source.parent / "__pycache__", users / own]
        if chosen := getattr(numba.config, "CACHE_DIR", ""):
            self._folders = [Path(chosen) / own]

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        key = (signature, context.codegen().magic_tuple())
        for folder in self._folders:
            with suppress(Exception):
                # The index is written before the code, so it may point to an older version's.
                stamp, saved_key, code = self._file(folder).load(key)
                if (stamp, saved_key) == (_STAMP, key):
                    return CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        key = (signature, result.codegen.magic_tuple())
        for folder in self._folders:
            for is_broken in (False, True):
                with suppress(Exception):
                    folder.mkdir(parents=True, exist_ok=True)
                    if is_broken:
                        self._file(folder).flush()
                    self._file(folder).save(key, (_STAMP, key, result._reduce()))
                    return

    def _file(self, folder: Path) -> IndexDataCacheFile:
        return IndexDataCacheFile(str(folder), self._name, _STAMP)
