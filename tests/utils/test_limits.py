"""Requests that are too large, tried under a cap on memory."""

import sys
import tracemalloc

import numpy as np
import pytest

from sklearn_csgp._linalg.dissection import Structure
from sklearn_csgp._selection import range_bound
from sklearn_csgp._utils.memory import TooLargeError

from ..oracle import paper_model, problem, run_python

CAPPED = """
import resource
import numpy as np, psutil
from sklearn_csgp import CompactGPRegressor, KernelFeatures
from sklearn_csgp.kernels import PowerExponential, Wendland

X = np.random.default_rng(0).random((200_000, 6))
y = X.sum(axis=1)
plain = dict(kernel=Wendland(), degree=1, inference="map", basis="legendre")
small = CompactGPRegressor(**plain).fit(X[:50], y[:50])
cap = psutil.Process().memory_info().vms + 2 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

def fit(n, **settings):
    return lambda: CompactGPRegressor(**plain | settings).fit(X[:n], y[:n])

for request in (
    lambda: small.predict(X[:30_000], return_cov=True),
    lambda: small.sample_y(X[:30_000]),
    lambda: small.sample_y(X[:100], 10**8),
    fit(200_000, C=6, basis="auto"),
    fit(200_000, density=0.05),
    fit(200_000, inference="fixed", ranges=0.12),
    fit(30_000, inference="fixed", ranges=0.01, solver="dense"),
    fit(200_000, kernel=PowerExponential()),
    fit(1000, degree=40, max_interaction=6),
    fit(200_000, basis=KernelFeatures(20_000)),
    fit(1000, inference="mcmc", n_draws=10**7),
):
    try:
        request()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_refusals_give_the_size_and_the_parameter():
    lines = run_python(CAPPED).splitlines()
    remedies = (
        ["return_std"] * 3
        + ["Lower C or density"] * 3
        + ["solver", "compact kernel", "degree", "n_components", "n_draws"]
    )
    for line, remedy in zip(lines, remedies, strict=True):
        assert " GB of memory" in line
        assert remedy in line


def test_a_million_stds_take_the_memory_of_a_chunk():
    model = paper_model(inference="fixed", ranges=0.1).fit(*problem(300))
    T = np.random.default_rng(0).random((1_000_000, 2))
    tracemalloc.start()
    std = model.predict(T, return_std=True)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(std[-5:], model.predict(T[-5:], return_std=True)[1])
    assert peak < 200e6  # all the correlations at once would take 2.4 GB


def test_the_automatic_budget_ignores_free_memory_unless_it_must_warn(monkeypatch):
    X, y = problem(3300, noise=0.1)

    def density(free):
        monkeypatch.setattr(range_bound, "available_bytes", lambda: free)
        return paper_model(nugget=1e3, inference="map").fit(X, y).density_

    usual = density(1e12)
    assert density(1.5e9) == usual
    with pytest.warns(UserWarning, match="density was cut"):
        cut = density(2e7)
    assert cut < usual / 2


def test_a_shortage_while_sampling_raises(monkeypatch):
    model, calls = paper_model(C=50, n_draws=200), []

    def run_short_later(structure, besides):
        calls.append(besides)
        if len(calls) > 200:
            raise TooLargeError("short")

    monkeypatch.setattr(Structure, "require_memory", run_short_later)
    with pytest.raises(MemoryError, match="short"):
        model.fit(*problem(40))
