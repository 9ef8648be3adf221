"""Requests that are too large, tried under a cap on memory."""

import sys
import tracemalloc

import numpy as np
import pytest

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
        + ["solver", "compact kernel", "degree", "n_components"]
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
