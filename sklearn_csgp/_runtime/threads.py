"""Split work among threads, in place of the threads of BLAS.

The package runs BLAS on one thread and splits the work itself. That keeps every core
busy on the many small blocks of a sparse factor, and stops the separate thread pools of
NumPy and SciPy from spinning against each other. It takes as many threads as BLAS was
allowed on entry, so joblib's and threadpoolctl's limits apply to it too.

OpenBLAS on pthreads has one limit for the process. MKL, and OpenBLAS on OpenMP, have one
for each thread. Accelerate has none that threadpoolctl can see.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the pools are listed)
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from .memory import reuse_freed_memory

T = TypeVar("T")
R = TypeVar("R")


class _Usage:
    """How many threads are inside `own_threads`, and which holds the process-wide BLAS limit.

    threadpoolctl lets only the thread that set a limit lift it. So the holder lifts it on leaving,
    and any who remain leave the threading to BLAS until another takes it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers = 0
        self.threads = 1
        self.holder: int | None = None
        self.limits = ExitStack()

    def take(self) -> None:
        allowed, self.holder = _allowed(), threading.get_ident()
        self.limits.enter_context(_limited(_blas(), 1))
        # While a thread of the user's holds a limit, ours is ignored, and BLAS keeps its threads.
        self.threads = allowed if all(pool.num_threads == 1 for pool in _blas()) else 1

    def release(self) -> None:
        self.threads, self.holder = 1, None
        self.limits.close()


_usage = _Usage()
_local = threading.local()


def _forget_other_threads() -> None:
    """Reset the shared state after a fork, which only the calling thread survives."""
    _usage.lock = threading.Lock()
    _usage.callers = int(getattr(_local, "inside", False))
    if _usage.holder != threading.get_ident():
        _usage.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@cache
def _pools() -> Any:
    return ThreadpoolController()


def _blas() -> list[Any]:
    return [pool for pool in _pools().lib_controllers if pool.user_api == "blas"]


def _is_per_thread(pool: Any) -> bool:
    return pool.internal_api == "mkl" or getattr(pool, "threading_layer", None) == "openmp"


def _limited(pools: list[Any], size: int) -> Any:
    """A context in which these pools have `size` threads, if this thread may set them."""
    return _pools().select(filepath=[pool.filepath for pool in pools]).limit(limits=size)


def _allowed() -> int:
    """The threads that the user lets BLAS have, as seen from this thread."""
    limits = [pool.num_threads for pool in _blas()]
    if not limits:
        # threadpoolctl's limits still show on OpenMP, and joblib's in the environment.
        limits = [pool.num_threads for pool in _pools().lib_controllers]
        given = (os.environ.get(name, "") for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"))
        limits += [int(value) for value in given if value.isdigit() and int(value) > 0]
    return min([*limits, _cores()])


@cache
def _cores() -> int:
    return int(cpu_count())


@contextmanager
def own_threads() -> Iterator[None]:
    """Hand BLAS's threads to `spread` for the duration. Re-entrant and thread-safe."""
    if getattr(_local, "inside", False):
        yield
        return
    reuse_freed_memory()
    with ExitStack() as stack:
        own = [pool for pool in _blas() if _is_per_thread(pool)]
        _local.most = min([*(pool.num_threads for pool in own), _cores()])
        with _usage.lock:
            if _usage.holder is None:
                _usage.take()
            elif busy := [pool for pool in own if pool.num_threads > 1]:
                stack.enter_context(_limited(busy, 1))
            _usage.callers += 1
        _local.inside = True
        try:
            yield
        finally:
            _local.inside = False
            with _usage.lock:
                _usage.callers -= 1
                if _usage.holder == threading.get_ident():
                    _usage.release()


@contextmanager
def blas_threads() -> Iterator[None]:
    """Lend the threads back to BLAS, for a library that cannot be split from outside."""
    with own_threads(), ExitStack() as stack:
        if _usage.holder == threading.get_ident():
            stack.enter_context(_limited(_blas(), n_threads()))
        yield


def n_threads() -> int:
    """The number of threads that `spread` would use here."""
    if getattr(_local, "worker", False) or not getattr(_local, "inside", False):
        return 1
    return max(1, min(_local.most, _usage.threads // max(1, _usage.callers)))


def _become_worker() -> None:
    _local.worker = _local.inside = True
    for pool in _blas():
        if _is_per_thread(pool):
            pool.set_num_threads(1)  # the limit ends with the thread


@contextmanager
def _as_worker() -> Iterator[None]:
    _local.worker = True
    try:
        yield
    finally:
        _local.worker = False


def spread(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map over threads. Nested calls run in the calling thread."""
    tasks = list(items)
    if len(tasks) <= 1 or (workers := min(n_threads(), len(tasks))) == 1:
        return [function(task) for task in tasks]
    waiting = deque(enumerate(tasks))
    results: dict[int, R] = {}

    def work() -> None:
        try:
            while True:
                try:
                    place, task = waiting.popleft()
                except IndexError:
                    return
                results[place] = function(task)
        finally:
            waiting.clear()  # after a failure or an interrupt, the others stop too

    # A pool per call leaves no thread behind for a fork to lose. The caller takes a share:
    # new threads start on the cores that it leaves free, and are slow to move to its own.
    with ThreadPoolExecutor(workers - 1, initializer=_become_worker) as pool, _as_worker():
        helpers = [pool.submit(work) for _ in range(workers - 1)]
        work()
    for helper in helpers:
        helper.result()
    return [results[place] for place in range(len(tasks))]


def split(length: int, parts: int) -> list[slice]:
    """Cut `range(length)` into at most `parts` slices of nearly equal size."""
    if (parts := min(parts, length)) <= 1:
        return [slice(0, length)]
    return [slice(*ends) for ends in pairwise(length * k // parts for k in range(parts + 1))]


def chunks(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into nearly equal slices of at most `size`."""
    return split(length, -(-length // max(1, size)))
