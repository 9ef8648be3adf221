"""Progress bars, for `verbose`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event
from tqdm import tqdm

Progress = Callable[[int], object]


def silent(steps: int) -> None:
    """The `Progress` that shows nothing."""


@contextmanager
def progress_bar(verbose: int, stage: str, total: int) -> Iterator[Progress]:
    """Yield a function that advances the bar. A stage may end before its `total`."""
    if not verbose:
        yield silent
        return
    with tqdm(desc=f"{stage:<10}", total=total) as bar:
        yield lambda steps: bar.update(min(steps, total - bar.n))
        bar.total = bar.n


class _Compiling(event.Listener):
    """Counts the functions that numba compiles. Loading one from its cache shows nothing."""

    def __init__(self) -> None:
        self.bar: Any = None

    def on_start(self, started: Any) -> None:
        if self.bar is None:
            self.bar = tqdm(desc=f"{'compiling':<10}", unit=" functions")

    def on_end(self, ended: Any) -> None:
        if self.bar is not None:
            self.bar.update()


@contextmanager
def compilation_bar(verbose: int) -> Iterator[None]:
    """Show any compilation that happens meanwhile, as on the first use after installing."""
    if not verbose:
        yield
        return
    listener = _Compiling()
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        if listener.bar is not None:
            listener.bar.close()
