"""Keep pieces of data on the workers of a Dask cluster, and run functions where they lie."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

from joblib.parallel import get_active_backend

from .threads import split

# Few bundles keep the scheduler's overhead small, and several can be shared out if a worker dies.
_BUNDLES_PER_THREAD = 4
_ATTEMPTS, _PAUSE, _WAIT_FOR_WORKER = 8, 0.25, 120  # the last two in seconds

_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def using_cluster(n_jobs: int | None) -> Iterator[None]:
    """Make the client of joblib's Dask backend active, if `n_jobs` asks for workers.

    A fit that already runs on a worker, as in a search, stays there.
    """
    client = None if n_jobs in (None, 1) else getattr(get_active_backend()[0], "client", None)
    if (client := None if client is None or _is_on_worker() else client) is not None:
        _require_our_version(client, client.nthreads())
    token = _client.set(client)
    try:
        yield
    finally:
        _client.reset(token)


def active_client() -> Any:
    return _client.get()


def _is_on_worker() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _require_our_version(client: Any, workers: Collection[str]) -> None:
    """Raise unless these workers have the same source code as this process.

    The sources are compared, since an editable install keeps the version number that it was built
    at. A worker that does not answer is leaving, which `Placement` deals with.
    """

    def version() -> tuple[str, str]:
        """It is nested so that it is pickled by value, for workers that may lack this module."""
        import hashlib
        from importlib import import_module
        from importlib.resources import files

        try:
            package = import_module("sklearn_csgp")
        except ImportError:
            return "none", "none"
        digest, paths = hashlib.sha256(), [files(package)]
        for path in paths:
            if path.is_dir():
                paths += sorted(path.iterdir(), key=lambda one: one.name)
            elif path.name.endswith(".py") and path.name != "_version.py":
                digest.update(path.read_text(encoding="utf-8").encode())
        return package.__version__, digest.hexdigest()[:8]

    ours = version()
    found = client.run(version, workers=list(workers), on_error="ignore") if workers else {}
    if others := {worker: own for worker, own in found.items() if own[1] != ours[1]}:
        worker, theirs = next(iter(others.items()))
        raise RuntimeError(
            f"{len(others)} worker(s) have another version of sklearn-csgp: {worker} has "
            f"{theirs[0]} (sources {theirs[1]}), and this process {ours[0]} (sources {ours[1]}). "
            "Install the same version everywhere, and restart them."
        )


@dataclass(frozen=True)
class _Bundle:
    """The pieces of one task. They are wrapped because Dask would look inside a plain list."""

    pieces: list[Any]


def _apply(function: Callable[[list[Any]], Any], bundle: _Bundle) -> Any:
    """Return any OSError of the function's own, since a raised one means a broken connection."""
    try:
        return function(bundle.pieces)
    except OSError as error:
        return error


class Placement:
    """Keeps numbered pieces of data on the workers, for as long as this object lives.

    Each piece is sent once, and again only if the workers change.
    """

    def __init__(self, client: Any, n_pieces: int) -> None:
        self.client, self._threads = client, _workers(client)
        self._bundles = split(n_pieces, _BUNDLES_PER_THREAD * sum(self._threads.values()))
        self._placed: dict[int, tuple[str, Any]] = {}  # each bundle's worker and future

    def map(self, function: Callable[[list[Any]], Any], piece: Callable[[int], Any]) -> list[Any]:
        """Apply the function to each bundle's pieces, in order. `piece(k)` makes the k-th piece."""
        results = self._gather(partial(_apply, function), piece)
        if errors := [result for result in results if isinstance(result, OSError)]:
            raise errors[0]
        return results

    def _gather(self, call: Callable[[_Bundle], Any], piece: Callable[[int], Any]) -> list[Any]:
        from distributed import KilledWorker

        for attempt in range(_ATTEMPTS):
            try:
                if attempt or self.client.nthreads() != self._threads:
                    self._follow_workers()
                self._place_missing(piece)
                # A worker that retires hands its data to others, and its tasks must follow.
                futures = [
                    self.client.submit(
                        call, bundle, workers=[worker], allow_other_workers=True, key=_key()
                    )
                    for _, (worker, bundle) in sorted(self._placed.items())
                ]
                return list(self.client.gather(futures))
            except (CancelledError, asyncio.CancelledError, KilledWorker, OSError) as error:
                cause = error
                time.sleep(_PAUSE)
        raise RuntimeError(
            f"The cluster lost a worker {_ATTEMPTS} times in one likelihood. Its workers may be "
            "running out of memory: give them more, or add workers."
        ) from cause

    def _follow_workers(self) -> None:
        """Find where each bundle is. Forget any that is lost, or beyond its worker's share."""
        threads = _workers(self.client)
        _require_our_version(self.client, threads.keys() - self._threads.keys())
        held, loads, kept = self.client.has_what(), Counter[str](), {}
        for k, (home, future) in self._placed.items():
            holders = [
                w for w in (home, *threads) if w in threads and future.key in held.get(w, ())
            ]
            for worker in holders[:1]:
                if loads[worker] < len(self._bundles) * threads[worker] / sum(threads.values()):
                    kept[k], loads[worker] = (worker, future), loads[worker] + 1
        self._threads, self._placed = threads, kept

    def _place_missing(self, piece: Callable[[int], Any]) -> None:
        for k, numbers in enumerate(self._bundles):
            if k not in self._placed:
                homes = [worker for worker, _ in self._placed.values()]
                worker = min(self._threads, key=lambda w: (homes.count(w) + 1) / self._threads[w])
                bundle = _Bundle([piece(i) for i in range(numbers.start, numbers.stop)])
                self._placed[k] = worker, self.client.scatter(bundle, [worker], hash=False)


def _key() -> str:
    return f"likelihood-{uuid4().hex}"


def _workers(client: Any) -> dict[str, int]:
    """The number of threads of each worker, by its address. It waits if there is no worker."""
    while not (threads := dict(client.nthreads())):
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER)
    return threads
