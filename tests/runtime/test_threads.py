"""Thread limits under each kind of BLAS, on stand-ins for a machine with 8 cores."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from sklearn_csgp._runtime import threads
from sklearn_csgp._runtime.threads import n_threads, own_threads, spread


class Pool:
    """`limits` holds its size: a thread-local for a limit that is per thread."""

    def __init__(self, api, limits, layer=None, size=8, obeys=True):
        self.user_api = "openmp" if api == "openmp" else "blas"
        self.internal_api = self.filepath = api
        self.threading_layer, self._limits, self._size, self._obeys = layer, limits, size, obeys

    @property
    def num_threads(self):
        return getattr(self._limits, "size", self._size)

    def set_num_threads(self, size):
        if self._obeys:
            self._limits.size = size


class Controller:
    def __init__(self, *pools):
        self.lib_controllers = pools

    def select(self, filepath):
        return Controller(*(pool for pool in self.lib_controllers if pool.filepath in filepath))

    @contextmanager
    def limit(self, limits):
        before = {pool: pool.num_threads for pool in self.lib_controllers}
        for pool in before:
            pool.set_num_threads(limits)
        yield
        for pool, size in before.items():
            pool.set_num_threads(size)


@pytest.fixture
def install(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 8)
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    return lambda *pools: monkeypatch.setattr(threads, "_pools", lambda: Controller(*pools))


def taken():
    with own_threads():
        return n_threads()


def test_accelerate_follows_the_limits_that_can_be_seen(install, monkeypatch):
    install()
    assert taken() == 8
    install(Pool("openmp", threading.local(), size=3))
    assert taken() == 3
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "2")
    assert taken() == 2


@pytest.mark.parametrize(("api", "layer"), [("mkl", "intel"), ("openblas", "openmp")])
def test_limits_that_are_per_thread_are_set_in_every_thread(install, api, layer):
    install(pool := Pool(api, threading.local(), layer))

    def another_caller(limit):
        pool.set_num_threads(limit)
        with own_threads():
            inside = pool.num_threads, n_threads()
        return *inside, pool.num_threads

    with own_threads(), ThreadPoolExecutor(1) as other:
        assert n_threads() == 8
        assert spread(lambda _: pool.num_threads, range(16)) == [1] * 16
        assert list(other.map(another_caller, [8, 2])) == [(1, 4, 8), (1, 2, 2)]
    assert pool.num_threads == 8


@pytest.mark.parametrize(("obeys", "expected"), [(True, 4), (False, 1)])
def test_blas_keeps_its_threads_while_another_thread_holds_the_limit(install, obeys, expected):
    install(Pool("openblas", SimpleNamespace(), "pthreads", size=4, obeys=obeys))
    assert taken() == expected


def test_the_caller_shares_the_work_and_results_keep_their_order(install):
    install()
    everyone = threading.Barrier(8, timeout=30)

    def task(number):
        everyone.wait()
        return number, threading.get_ident(), n_threads()

    with own_threads():
        numbers, takers, nested = zip(*spread(task, range(16)), strict=True)
        assert n_threads() == 8
    assert numbers == tuple(range(16))
    assert threading.get_ident() in takers
    assert set(nested) == {1}


@pytest.mark.parametrize("in_caller", [True, False])
def test_a_failure_in_any_thread_is_raised(install, in_caller):
    install()
    everyone, caller = threading.Barrier(8, timeout=30), threading.get_ident()

    def task(_):
        everyone.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise IndexError("from the task")

    with own_threads():
        with pytest.raises(IndexError, match="from the task"):
            spread(task, range(8))
        assert n_threads() == 8
