import os
from importlib.util import find_spec

import matplotlib as mpl
import pytest
from hypothesis import settings

mpl.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    can_skip = not (find_spec("sksparse") or os.environ.get("REQUIRE_CHOLMOD"))
    if item.get_closest_marker("cholmod") and can_skip:
        pytest.skip("needs the cholmod extra")
