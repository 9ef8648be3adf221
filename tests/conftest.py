import os
from importlib.util import find_spec

import matplotlib as mpl
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the pools are listed)
from hypothesis import settings
from threadpoolctl import ThreadpoolController

mpl.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

POOLS = ThreadpoolController()
THREADED = {"linalg", "model", "runtime"}  # the folders that test work which is split among threads


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Parallel workers already fill the cores, so there most tests get one thread each."""
    is_alone = not hasattr(item.config, "workerinput")
    with POOLS.limit(limits=None if is_alone or item.path.parent.name in THREADED else 1):
        return (yield)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    np.random.seed(0)  # noqa: NPY002  (a fit without a random_state draws from this)
    can_skip = not (find_spec("sksparse") or os.environ.get("REQUIRE_CHOLMOD"))
    if item.get_closest_marker("cholmod") and can_skip:
        pytest.skip("needs the cholmod extra")
