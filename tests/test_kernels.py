import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as reference

from sklearn_csgp._numerics.matern import sum_series
from sklearn_csgp.kernels import (
    Bohman,
    Kernel,
    Matern,
    PowerExponential,
    TruncatedPower,
    TwoScaleMatern,
    Wendland,
)

from .oracle import COMPACT_KERNELS, KERNELS, paper_model, problem

T = np.linspace(0.01, 0.99, 50)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (Bohman(), (1 - T) * np.cos(np.pi * T) + np.sin(np.pi * T) / np.pi),
        (TruncatedPower(1), 1 - T),
        (TruncatedPower(1.5), (1 - T**1.5) ** 2),
        (TruncatedPower(5 / 3), (1 - T ** (5 / 3)) ** 3),
        (TruncatedPower(1.5, nu=2.5), (1 - T**1.5) ** 2.5),
        (Wendland(0), 1 - T),
        (Wendland(1), (1 - T) ** 3 * (3 * T + 1)),
        (Wendland(2), (1 - T) ** 5 * (8 * T**2 + 5 * T + 1)),
        (Wendland(3), (1 - T) ** 7 * (21 * T**3 + 19 * T**2 + 7 * T + 1)),
        (PowerExponential(1.9), np.exp(-(T**1.9))),
    ],
)
def test_formulas(kernel, expected):
    assert_allclose(kernel(-T), expected, atol=1e-15)


@pytest.mark.parametrize("nu", [0.5, 1, 1.5, 2.5, 3.5, 4.5, 7.2, np.inf])
def test_matern_is_scikit_learns(nu):
    t = np.append(0, np.geomspace(1e-4, 12, 300))
    assert_allclose(Matern(nu)(t), reference.Matern(nu=nu)(t[:, None], [[0]])[:, 0], rtol=1e-12)
    assert_allclose(Matern(nu)._slope(T), Kernel._slope(Matern(nu), T), atol=1e-7)
    assert 0 <= Matern(nu)(1e200) < 1e-25


@pytest.mark.parametrize("kernel", COMPACT_KERNELS, ids=repr)
def test_support(kernel):
    assert kernel([0, 1, 7]).tolist() == [1, 0, 0]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_slope_matches_differences(kernel):
    assert_allclose(kernel._slope(T), Kernel._slope(kernel, T), atol=1e-7)


@pytest.mark.parametrize(("power", "least"), [(1.6, 2.14), (1.75, 2.88), (1.9, 4.65), (1.95, 6.21)])
def test_nu_is_refused_where_the_matrix_is_indefinite(power, least):
    gaps = np.abs(np.subtract.outer(*[np.linspace(0, 40, 600)] * 2))
    assert np.linalg.eigvalsh(TruncatedPower(power, least + 0.01)(gaps))[0] > 0
    assert np.linalg.eigvalsh(np.maximum(1 - gaps**power, 0) ** (least - 0.3))[0] < 0
    with pytest.raises(ValueError, match=f"Use nu={int(least) + 1} or more"):
        paper_model(TruncatedPower(power, least - 0.02)).fit(*problem())


class Unnormalised(Kernel):
    def correlation(self, t):
        return 2 - t


class Box(Kernel):
    def correlation(self, t):
        return np.ones_like(t)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (TruncatedPower(2), "between 0 and 2"),
        (TruncatedPower(1, nu=0.5), "not a valid"),
        (Wendland(4), "0, 1, 2 or 3"),
        (PowerExponential(2.1), "at most 2"),
        (Matern(0), "nu must be above 0"),
        (Unnormalised(), "1 at distance 0"),
        (Box(), "valid correlation function"),
    ],
)
def test_invalid_kernels_are_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        paper_model(kernel, inference="fixed", ranges=0.3).fit(*problem())


class Squared:
    def correlation(self, t):
        return Wendland(1).correlation(t) ** 2


class Overriding(Wendland):
    correlation = Squared.correlation


class Mixed(Squared, Wendland):
    pass


@pytest.mark.parametrize("kernel", [Overriding(), Mixed()], ids=["overriding", "mixin"])
def test_a_subclass_gets_the_slope_of_its_own_correlation(kernel):
    expected = 2 * Wendland(1)(T) * -12 * T * (1 - T) ** 2
    assert_allclose(kernel._slope(T), expected, atol=1e-7)


def test_two_scales_are_a_sum_of_materns_also_in_the_compiled_loops():
    kernel, t = TwoScaleMatern(2.5, stretch=7, share=0.3), np.geomspace(1e-3, 40, 64)
    assert_allclose(kernel(t), 0.7 * Matern(2.5)(t) + 0.3 * np.exp(-t / 7))
    values, rates = t.copy(), np.empty(64)
    sum_series(kernel._series(), values, rates, False)
    assert_allclose([values, rates * t], [kernel(t), Kernel._slope(kernel, t)], atol=1e-8)
    with pytest.raises(ValueError, match="share must be"):
        TwoScaleMatern(share=1.5)(t)


def test_a_subclass_of_matern_is_not_evaluated_as_one_in_the_compiled_loops():
    class Narrow(Matern):
        def correlation(self, t):
            return super().correlation(2 * t)

    assert Narrow()._series() is None
    assert Matern()._series() is not None
