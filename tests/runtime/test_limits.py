"""Requests that are too large, tried under a cap on memory."""

import sys
import tracemalloc

import numpy as np
import pytest

from sklearn_csgp._fit.selection import density_bound
from sklearn_csgp._linalg.dissection import Structure
from sklearn_csgp._runtime.memory import TooLargeError

from ..oracle import paper_model, problem, run_python

# Each request, and the words of its refusal; None if it must simply work.
SIZES = {
    "small.predict(X[:30_000], return_cov=True)": "return_std",
    "small.sample_y(X[:30_000])": "fewer rows",
    "small.sample_y(X[:100], 10**8)": "n_samples",
    "small.sample_y(X[:100], np.int32(2**30))": "n_samples",
    "fit(100_000, C=6, basis='auto')": "Lower C or density",
    "fit(100_000, density=0.05)": "Lower C or density",
    "fit(100_000, inference='fixed', ranges=0.12)": "Lower C or density",
    "fit(30_000, inference='fixed', ranges=0.01, solver='dense')": "solver",
    "fit(100_000, kernel=PowerExponential())": "compact kernel",
    "fit(1000, degree=40, max_interaction=6)": "degree",
    "fit(50, degree=np.int32(10**9), max_interaction=10**9)": "degree",
    "fit(100_000, basis=KernelFeatures(20_000))": "n_components",
    "fit(100_000, n_neighbors=10**9)": "n_neighbors",
    "fit(1000, inference='mcmc', n_draws=10**7)": "n_draws",
    "fit(50, inference='mcmc', n_draws=np.int32(2**16), n_chains=np.int32(2**16))": "n_draws",
    "fit(50, inference='mcmc', n_chains=10**6)": "n_chains",
    "fit(50, inference='mcmc', n_warmup=10**9)": "n_warmup",
    "fit(50, inference='adaptive_metropolis', n_chains=10**4)": "n_chains",
    "CompactGPRegressor().fit(X[:60], np.tile(y[:60, None], 500_000))": "fewer outputs",
    "CompactGPRegressor().fit(X.reshape(-1, 5000), y[:240])": "5,000 inputs",
    "wide.predict(X)": "fewer rows",
    "sobol_indices(wide, X[:50], n_samples=1024)": None,
    "sobol_indices(small, X[:50], n_samples=10**10)": "n_samples",
    "main_effects(small, X[:50], n_samples=10**10)": "n_samples",
    "main_effects(small, X[:50], grid_resolution=np.int32(2**30))": "grid_resolution",
    "SliceDisplay.from_estimator(small, X[:50], grid_resolution=10**9)": "grid_resolution",
    "calibrate(small, 3, 0.1, [(0, 1)] * 6, n_draws=10**10)": "n_draws",
    "calibrate(small, 3, 0.1, [(0, 1)] + [0.5] * 5, max_steps=10**12)": None,
    "select_next_runs(small, X, 100_000)": "n_runs",
    "select_next_runs(small, X[:20_000], 2, shortlist=10**9)": "shortlist",
}
CAPPED = """
import resource, sys, warnings
import numpy as np, psutil
from sklearn_csgp import CompactGPRegressor, KernelFeatures
from sklearn_csgp.calibration import calibrate
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.kernels import PowerExponential, Wendland
from sklearn_csgp.plots import SliceDisplay
from sklearn_csgp.sensitivity import main_effects, sobol_indices

X = np.random.default_rng(0).random((200_000, 6))
y = X.sum(axis=1)
plain = dict(kernel=Wendland(), degree=1, inference="map", basis="legendre")

def fit(n, **settings):
    return CompactGPRegressor(**plain | settings).fit(X[:n], y[:n])

warnings.simplefilter("ignore")
small = fit(50)
wide = CompactGPRegressor(**plain, nugget=0).fit(X[:20], np.sin(y[:20, None] + np.arange(1000)))
cap = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for request in sys.argv[1:]:
    try:
        eval(request)
        print("worked")
    except MemoryError as error:
        print(type(error).__name__, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_every_size_works_or_is_refused_by_name():
    lines = run_python(CAPPED, *SIZES).splitlines()
    wrong = {
        request: line
        for (request, words), line in zip(SIZES.items(), lines, strict=True)
        if not (line.startswith("TooLargeError") and words in line if words else line == "worked")
    }
    assert not wrong
    refusals = [line for line in lines if line != "worked"]
    assert all(" GB of memory" in line or "1,000 at most" in line for line in refusals)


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
    monkeypatch.setattr(density_bound, "_LEAST_FLOPS", 0)  # or they would all fit in the budget
    X, y = problem(1600, noise=0.1)

    def density(free):
        monkeypatch.setattr(density_bound, "available_bytes", lambda: free)
        return paper_model(nugget=1e3, inference="map").fit(X, y).density_

    usual = density(1e12)
    assert density(1.5e9) == usual
    with pytest.warns(UserWarning, match="density was cut"):
        cut = density(5e6)
    assert cut < usual / 2


def test_a_shortage_while_sampling_raises(monkeypatch):
    model, calls = paper_model(C=50, n_draws=200, solver="builtin"), []

    def run_short_later(structure, besides):
        calls.append(besides)
        if len(calls) > 200:
            raise TooLargeError("short")

    monkeypatch.setattr(Structure, "require_memory", run_short_later)
    with pytest.raises(MemoryError, match="short"):
        model.fit(*problem(40))
