"""A kernel's spectral distribution, as a map from standard normal numbers to frequencies.

By Bochner's theorem, the correlation at a step t is the mean of cos(frequency @ t). Written as such
a map, the distribution can be followed far into its tails.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.fft import dct
from scipy.optimize import nnls
from scipy.special import gammaincinv, ndtr, ndtri

from .._typing import Floats, Ints
from ..kernels import Anova, Kernel, Matern, RadialKernel, TwoScaleMatern

_DEVIATES = np.linspace(-9, 9, 721)  # the normal numbers at which a Matérn scale is tabulated
# The normal numbers that a radial kernel's scale takes, and each factor of a product kernel.
_FOR_A_SCALE, _FOR_A_FACTOR = 2, 4
_GRID, _REACH = 2**18, 32  # the points of a cosine transform, and its length in ranges
# Any other radial kernel is fitted, at these distances, by Gaussian kernels of these scales.
_SCALES, _DISTANCES = np.geomspace(1e-2, 1e4, 121), np.geomspace(1e-4, 1e2, 300)

Sampler = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Spectrum:
    """A radial kernel's frequency is a normal vector times a random scale.

    A product kernel has one frequency for each input, which is 0 with the chance 1 - `weights`.
    """

    n_inputs: int
    sampler: Sampler
    weights: Floats | None

    @classmethod
    def of(cls, kernel: Kernel, n_inputs: int) -> Self:
        if isinstance(kernel, RadialKernel):
            return cls(n_inputs, _scales(kernel), None)
        weights = np.ones(n_inputs)
        if isinstance(kernel, Anova):
            kernel, weights = kernel._inner, kernel._weights(n_inputs)
        if not isinstance(kernel, RadialKernel) or kernel.compact:
            return cls(n_inputs, _by_cosine_transform(kernel), weights)
        scales = _scales(kernel)
        return cls(n_inputs, lambda normals: normals[..., 2] * scales(normals), weights)

    @property
    def n_normals(self) -> int:
        is_radial = self.weights is None
        return self.n_inputs + _FOR_A_SCALE if is_radial else self.n_inputs * _FOR_A_FACTOR

    def __call__(self, normals: Floats) -> tuple[Floats, Floats]:
        """A frequency for each row of normal numbers, and its importance weight.

        The importance weights differ from 1 because an input with a small entry in `weights` gets a
        nonzero frequency more often than that entry says.
        """
        if (weights := self.weights) is None:
            return normals[:, _FOR_A_SCALE:] * self.sampler(normals)[:, None], np.ones(len(normals))
        normals = normals.reshape(len(normals), self.n_inputs, -1)
        chances = np.maximum(weights, 1 / (self.n_inputs + 1))
        is_on = normals[..., -1] > -ndtri(chances)
        ratios = np.where(is_on, weights, 1 - weights) / np.where(is_on, chances, 1 - chances)
        return is_on * self.sampler(normals), ratios.prod(axis=1)


def _scales(kernel: RadialKernel) -> Sampler:
    """The sampler of a radial kernel's scale, which reads the first normals on the last axis."""
    if type(kernel) is Matern:
        return _matern_scales(kernel.nu)
    if type(kernel) is TwoScaleMatern:
        short, long, edge = _matern_scales(kernel.nu), _matern_scales(0.5), ndtri(kernel.share)
        return lambda u: np.where(u[..., 1] > edge, short(u), long(u) / kernel.stretch)
    gaussians = np.exp(-(np.outer(_DISTANCES, _SCALES) ** 2) / 2)
    masses = nnls(gaussians, kernel(_DISTANCES), maxiter=100 * len(_SCALES))[0]
    index = _index_sampler(masses)
    return lambda normals: _SCALES[index(normals)]


def _matern_scales(nu: float) -> Sampler:
    """A Matérn kernel's frequencies have a Student t distribution with 2 nu degrees of freedom."""
    if nu == np.inf:
        return lambda normals: np.ones(normals.shape[:-1])
    squares = gammaincinv(nu, np.minimum(ndtr(-_DEVIATES), 1 - 1e-15)) / nu
    logs = -np.log(np.maximum(squares, 1e-40)) / 2
    return lambda normals: np.exp(np.interp(normals[..., 0], _DEVIATES, logs))


def _by_cosine_transform(kernel: Kernel) -> Sampler:
    """The sampler of a one-input kernel's frequencies, from its discrete cosine transform.

    Each frequency is spread over its cell of the grid, so that no sampled function is periodic.
    """
    masses = np.maximum(dct(kernel(np.linspace(0, _REACH, _GRID + 1)), type=1), 0)
    masses[0] /= 2
    index = _index_sampler(masses)

    def frequencies(normals: Floats) -> Floats:
        cells = index(normals)
        return np.copysign(cells + ndtr(normals[..., 1]) - 1 / 2, normals[..., 2]) * np.pi / _REACH

    return frequencies


def _index_sampler(masses: Floats) -> Callable[[Floats], Ints]:
    """Sample positions in proportion to `masses`, summed from the far tail to keep its digits."""
    tails = np.cumsum(masses[::-1]) / masses.sum()
    return lambda normals: len(tails) - 1 - np.searchsorted(tails[:-1], ndtr(-normals[..., 0]))
