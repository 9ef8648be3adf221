"""Keep pieces of data on the workers of a Dask cluster, and run functions where they lie."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

from joblib.parallel import get_active_backend

from .threads import split

_BUNDLES_PER_THREAD = 4  # few enough to hide the scheduler, and enough to share out after a loss
_ATTEMPTS, _PAUSE, _WAIT_FOR_WORKER = 8, 0.25, 120  # the last two in seconds

_client: ContextVar[Any] = ContextVar("client", default=None)


@contextmanager
def using_cluster(n_jobs: int | None) -> Iterator[None]:
    """Make the client of joblib's Dask backend active, if `n_jobs` asks for workers.

    A fit that already runs on a worker, as in a search, stays there.
    """
    client = None if n_jobs in (None, 1) else getattr(get_active_backend()[0], "client", None)
    token = _client.set(None if client is None or _is_on_worker() else client)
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


@dataclass(frozen=True)
class _Bundle:
    """Dask would look inside a plain list."""

    pieces: list[Any]


def _apply(function: Callable[[list[Any]], Any], bundle: _Bundle) -> Any:
    return function(bundle.pieces)


class Placement:
    """Each piece is sent once, and again only if its worker is lost. Dropping this frees them."""

    def __init__(self, client: Any, n_pieces: int) -> None:
        self.client, threads = client, sum(_workers(client).values())
        self._bundles = split(n_pieces, _BUNDLES_PER_THREAD * threads)
        self._placed: dict[int, tuple[str, Any]] = {}  # each bundle's worker and future

    def map(self, function: Callable[[list[Any]], Any], piece: Callable[[int], Any]) -> list[Any]:
        """Apply the function to lists of pieces, in order. `piece` makes the one of that number."""
        from distributed import KilledWorker

        call = partial(_apply, function)
        for _ in range(_ATTEMPTS):
            try:
                self._place_missing(piece)
                futures = [
                    self.client.submit(call, bundle, workers=[worker], key=_key())
                    for _, (worker, bundle) in sorted(self._placed.items())
                ]
                return list(self.client.gather(futures))
            except (CancelledError, asyncio.CancelledError, KilledWorker, OSError) as error:
                cause = error
                time.sleep(_PAUSE)
                self._forget_lost()
        raise RuntimeError(
            f"The cluster lost a worker {_ATTEMPTS} times in one likelihood. Its workers may be "
            "running out of memory: give them more, or add workers."
        ) from cause

    def _place_missing(self, piece: Callable[[int], Any]) -> None:
        if len(self._placed) == len(self._bundles):
            return
        threads = _workers(self.client)
        for k, numbers in enumerate(self._bundles):
            if k not in self._placed:
                homes = [worker for worker, _ in self._placed.values()]
                worker = min(threads, key=lambda w: (homes.count(w) + 1) / threads[w])
                bundle = _Bundle([piece(i) for i in range(numbers.start, numbers.stop)])
                self._placed[k] = worker, self.client.scatter(bundle, [worker], hash=False)

    def _forget_lost(self) -> None:
        held = self.client.has_what([worker for worker, _ in self._placed.values()])
        self._placed = {
            k: (worker, future)
            for k, (worker, future) in self._placed.items()
            if future.key in held.get(worker, ())
        }


def _key() -> str:
    return f"likelihood-{uuid4().hex}"


def _workers(client: Any) -> dict[str, int]:
    """The threads of each."""
    client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER)
    return dict(client.nthreads())
