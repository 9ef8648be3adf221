"""Threads, processes and interruptions."""

import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import get_ident

import numpy as np
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_csgp
from sklearn_csgp._fit import schedule
from sklearn_csgp._inference.target import Target
from sklearn_csgp._runtime.threads import n_threads, own_threads
from sklearn_csgp.kernels import Matern, Wendland

from ..oracle import any_length, default_fit, paper_model, problem, run_python

X, Y = problem(60, noise=0.1)


def pool_sizes():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def threads_taken():
    with own_threads():
        return n_threads()


def large_fit(_):
    A, y = problem(2000, noise=0.1)
    return paper_model(inference="fixed", ranges=0.3).fit(A, y).predict(X, return_std=True)


def test_fits_in_threads_agree_and_restore_the_limits():
    expected, before = large_fit(0), pool_sizes()
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(large_fit, range(3))), [expected] * 3, atol=1e-8)
    assert pool_sizes() == before


@any_length
def test_likelihoods_side_by_side_give_the_same_chain(monkeypatch):
    settings = {"n_neighbors": 10, "nugget": "auto", "warp": False, "n_draws": 31, "n_warmup": 15}
    model, seen, evaluate = paper_model(Matern(), **settings), set(), Target.evaluate
    expected = model.fit(X, Y).posterior_["ranges"]
    monkeypatch.setattr(schedule, "_MOSTLY_ARITHMETIC", 0)
    monkeypatch.setattr(
        Target, "evaluate", lambda *a, **k: seen.add(get_ident()) or evaluate(*a, **k)
    )
    assert_allclose(model.fit(X, Y).posterior_["ranges"], expected, rtol=1e-9)
    assert (len(seen) > 1) == (threads_taken() > 1)


def test_outer_limits_are_respected():
    with threadpool_limits(1):
        assert threads_taken() == 1
    assert Parallel(-1)(delayed(threads_taken)() for _ in range(2)) == [1, 1]


def test_prediction_from_several_threads():
    expected, model = default_fit(X, Y).predict(X, return_std=True), default_fit(X, Y)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: model.predict(X, return_std=True), range(8)))
    assert_allclose(found, [expected] * 8)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fit_after_a_fork():
    code = """
import multiprocessing, warnings, numpy as np
from tests.runtime.test_concurrency import large_fit
warnings.simplefilter("ignore", DeprecationWarning)  # Python's own, on forking with threads
before = large_fit(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(np.allclose(pool.apply(large_fit, [0]), before))
"""
    assert run_python(code, cwd=Path(__file__).parents[2]) == "True\n"


@any_length
@pytest.mark.parametrize("inference", ["mcmc", "adaptive_metropolis"])
def test_workers_give_the_same_chains(inference):
    settings = {"inference": inference, "n_chains": 2, "n_draws": 60, "n_warmup": 25}
    serial, parallel = (default_fit(X, Y, n_jobs=jobs, **settings).posterior_ for jobs in (1, 2))
    assert_allclose(parallel["ranges"], serial["ranges"], rtol=1e-6)
    assert not np.allclose(*serial["ranges"])


class Interrupting(Wendland):
    calls_left = np.inf

    def correlation(self, t):
        Interrupting.calls_left -= 1
        if Interrupting.calls_left < 0:
            raise KeyboardInterrupt
        return super().correlation(t)


def test_an_interrupt_stops_at_once_and_changes_nothing(monkeypatch):
    fitted, fresh = (paper_model(Interrupting(), nugget="auto") for _ in range(2))
    before, limits = fitted.fit(X, Y).predict(X), pool_sizes()
    for model in (fitted, fresh):
        monkeypatch.setattr(Interrupting, "calls_left", 60)
        with pytest.raises(KeyboardInterrupt):
            model.fit(*problem(60, 3))
        assert Interrupting.calls_left == -1
    monkeypatch.undo()
    assert_allclose(fitted.predict(X), before)
    assert pool_sizes() == limits
    with pytest.raises(NotFittedError):
        fresh.predict(X)


@pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's cache folders")
def test_an_install_with_nowhere_to_write(tmp_path):
    # Files where the cache folders should be stop even root, which permissions do not.
    package = Path(sklearn_csgp.__file__).parent
    copy = shutil.copytree(
        package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__")
    )
    for init in copy.rglob("__init__.py"):
        (init.parent / "__pycache__").touch()
    home = str(copy / "__pycache__")
    code = "import sklearn_csgp as s; print(s.__file__, s.kernels.Wendland(0)(0.25))"
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    assert run_python(code, cwd=tmp_path, env=environment) == f"{copy / '__init__.py'} 0.75\n"
