import pickle

import numpy as np
import pytest

from ..oracle import default_fit, problem

X, Y = problem(60, noise=0.1)


@pytest.fixture(scope="module")
def warped():
    return default_fit(X, Y, warp=True, inference="map")


def test_ranges_that_refer_to_another_fits_maps_draw_a_warning(warped):
    for source in (warped, pickle.loads(pickle.dumps(warped))):
        assert type(source.ranges_) is np.ndarray
        with pytest.warns(UserWarning, match="ranges_ of a fit that .* update"):
            default_fit(X, Y, ranges=source.ranges_, inference="fixed")


def test_equal_numbers_and_ranges_of_plain_inputs_draw_none(warped):
    plain = default_fit(X, Y, warp=False, inference="map")
    for ranges in (warped.ranges_.tolist(), plain.ranges_):
        assert np.array_equal(default_fit(X, Y, ranges=ranges, inference="fixed").ranges_, ranges)
