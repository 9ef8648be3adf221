"""Correlation functions of one distance.

The correlation of two points is the product over inputs of
``kernel.correlation(abs(x[k] - z[k]) / ranges[k])``. For a :class:`RadialKernel` it is
``kernel.correlation(norm((x - z) / ranges))``. :class:`Anova` turns a product towards a sum.
"""

from abc import ABC, abstractmethod
from functools import cache
from itertools import count
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct
from sklearn.base import BaseEstimator

from ._data.arguments import check_number
from ._numerics.damped_cubic import LARGEST_EXPONENT, coefficients, damped_cubic
from ._numerics.matern import matern, matern_series
from ._numerics.statistics import TINY
from ._typing import Floats

__all__ = [
    "Anova",
    "Bohman",
    "Kernel",
    "Matern",
    "PowerExponential",
    "RadialKernel",
    "TruncatedPower",
    "TwoScaleMatern",
    "Wendland",
]

_STEP = 1e-6  # of the central difference for a kernel that gives no derivative, in ranges
_LARGEST_DECAY = 80  # a cap on -log(correlation) keeps products clear of slow subnormal numbers


class Kernel(BaseEstimator, ABC):
    """Base class of the correlation functions.

    Subclass it and write :meth:`correlation`. Store each constructor argument under its
    own name, as for any scikit-learn estimator, and it can be searched as
    ``kernel__<name>``.

    Attributes
    ----------
    compact : bool
        Whether the correlation is zero from one range onwards. A subclass that sets it
        to False gets a dense matrix.

    Examples
    --------
    >>> from sklearn_csgp.kernels import Kernel
    >>> class Spherical(Kernel):
    ...     def correlation(self, t):
    ...         return 1 - 1.5 * t + 0.5 * t**3
    >>> Spherical()([0.0, 0.5, 2.0])
    array([1.    , 0.3125, 0.    ])
    """

    compact: ClassVar[bool] = True
    _is_radial: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that overrides `correlation` must not inherit its parent's other forms of it."""
        super().__init_subclass__(**options)
        for name in ("_slope", "_series", "_cubic"):
            owner = next(c for c in cls.__mro__ if {"correlation", name} & set(vars(c)))
            if name not in vars(owner):
                setattr(cls, name, getattr(Kernel, name))

    @abstractmethod
    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at distances measured in ranges.

        Parameters
        ----------
        t : ndarray of shape (n_distances,)
            Non-negative, and at most 1 for a compact kernel.

        Returns
        -------
        ndarray of shape (n_distances,)
            A positive definite function of ``t`` that is 1 at 0.
        """

    def __call__(self, t: ArrayLike) -> Floats:
        """Evaluate at distances of any shape, sign and size, measured in ranges."""
        self._check()
        distance = np.abs(np.asarray(t, dtype=float))
        inside = distance < (1 if self.compact else np.inf)
        values = np.zeros(distance.shape)
        values[inside] = self.correlation(distance[inside])
        return values

    def _check(self) -> None:
        """Raise ValueError if the kernel is not a correlation function."""
        values = np.asarray(self.correlation(np.array([0.0, 0.5])))
        if values.shape != (2,) or not np.isclose(values[0], 1):
            raise ValueError(
                f"{type(self).__name__}.correlation must return one value for each "
                f"distance, and 1 at distance 0; at [0, 0.5] it gave {values}."
            )

    def _slope(self, t: Floats) -> Floats:
        """The derivative of `correlation`."""
        low = np.maximum(t - _STEP, 0)
        high = np.minimum(t + _STEP, 1 if self.compact else np.inf)
        return (self.correlation(high) - self.correlation(low)) / (high - low)

    def _series(self) -> Floats | None:
        """The coefficients from which the compiled `sum_series` evaluates the kernel, if it can."""
        return None

    def _cubic(self) -> Floats | None:
        """The coefficients from which `damped_cubic` evaluates the kernel, if it can."""
        return None

    def _factors(self, t: Floats) -> Floats:
        """Each input's factor of the correlation, for distances `t` with a row for each input."""
        return np.asarray(self.correlation(t.ravel()), dtype=float).reshape(t.shape)

    def _factor_slopes(self, t: Floats) -> Floats:
        """The derivatives of `_factors`."""
        slopes = np.asarray(self._slope(t.ravel()), dtype=float).reshape(t.shape)
        return slopes * (t < 1) if self.compact else slopes


class Bohman(Kernel):
    """The Bohman function ``(1 - t) cos(pi t) + sin(pi t) / pi``.

    Its sample paths are differentiable once.
    """

    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at distances ``t`` between 0 and 1."""
        return (1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi

    def _slope(self, t: Floats) -> Floats:
        return np.pi * (t - 1) * np.sin(np.pi * t)


class TruncatedPower(Kernel):
    """The truncated power function ``(1 - t**power)**nu``.

    Parameters
    ----------
    power : float, default=1.5
        Between 0 and 2, both excluded. Higher is smoother; no value gives
        differentiable sample paths.
    nu : float or None, default=None
        Must be large enough for the function to be positive definite, which is checked
        numerically from its Fourier transform. None takes the smallest valid integer:
        1, 2 and 3 for powers 1, 3/2 and 5/3.
    """

    def __init__(self, power: float = 1.5, nu: float | None = None) -> None:
        self.power = power
        self.nu = nu

    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at distances ``t`` between 0 and 1."""
        return _power(1 - _power(t, self.power), self._nu())

    def _cubic(self) -> Floats | None:
        if self.power not in (1, 1.5) or self._nu() not in range(1, LARGEST_EXPONENT + 1):
            return None
        return coefficients(int(self._nu()), (1, 0, 0, 0), self.power == 1.5)

    def _nu(self) -> float:
        return _smallest_nu(self.power) if self.nu is None else self.nu

    def _check(self) -> None:
        if not (isinstance(self.power, Real) and 0 < float(self.power) < 2):
            raise ValueError(f"power must lie strictly between 0 and 2; got {self.power!r}.")
        if not _is_positive_definite(self.power, self._nu()):
            raise ValueError(
                f"nu={self.nu!r} is not a valid correlation function with "
                f"power={self.power}. Use nu={_smallest_nu(self.power)} or more, or nu=None."
            )

    def _slope(self, t: Floats) -> Floats:
        nu = self._nu()
        outer = _power(np.maximum(1 - _power(t, self.power), 1e-16), nu - 1)
        return -nu * self.power * outer * _power(np.maximum(t, TINY), self.power - 1)


class Wendland(Kernel):
    """Wendland's piecewise polynomials of least degree in one dimension.

    Parameters
    ----------
    smoothness : {0, 1, 2, 3}, default=1
        How many times the sample paths are differentiable. The first three resemble
        the Matérn 1/2, 3/2 and 5/2 functions.
    """

    # Smoothness k is (1 - t)**(2k + 1) times the cubic with these coefficients, lowest power first.
    _FACTORS = ((1, 0, 0, 0), (1, 3, 0, 0), (1, 5, 8, 0), (1, 7, 19, 21))

    def __init__(self, smoothness: int = 1) -> None:
        self.smoothness = smoothness

    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at distances ``t`` between 0 and 1."""
        return damped_cubic(t, self._own_cubic())

    def _check(self) -> None:
        if self.smoothness not in range(len(self._FACTORS)):
            raise ValueError(f"smoothness must be 0, 1, 2 or 3; got {self.smoothness!r}.")

    def _slope(self, t: Floats) -> Floats:
        return damped_cubic(t, self._own_cubic(), derivative=True)

    def _cubic(self) -> Floats | None:
        return self._own_cubic()

    def _own_cubic(self) -> Floats:
        """As `_cubic`, which a subclass that overrides `correlation` loses. It keeps this one."""
        k = int(self.smoothness)
        return coefficients(2 * k + 1, self._FACTORS[k])


class PowerExponential(Kernel):
    """The dense function ``exp(-t**power)``.

    With ``degree=0`` it gives the "standard model" of Kaufman et al. (2011), whose
    ``phi`` is ``range**-power``.

    Parameters
    ----------
    power : float, default=1.5
        Above 0 and at most 2. At 2 the sample paths are infinitely smooth.
    """

    compact = False

    def __init__(self, power: float = 1.5) -> None:
        self.power = power

    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at non-negative distances ``t``."""
        return np.exp(-np.minimum(_power(t, self.power), _LARGEST_DECAY))

    def _check(self) -> None:
        if not (isinstance(self.power, Real) and 0 < float(self.power) <= 2):
            raise ValueError(f"power must be above 0 and at most 2; got {self.power!r}.")

    def _slope(self, t: Floats) -> Floats:
        return -self.power * _power(np.maximum(t, TINY), self.power - 1) * self.correlation(t)


class RadialKernel(Kernel):
    """Base class of the functions of the Euclidean distance, with each input in its range.

    Subclass it and write :meth:`correlation`, which must be positive definite in as many
    dimensions as there are inputs. Set ``compact = True`` if it is zero from 1 onwards.

    Examples
    --------
    >>> from sklearn_csgp.kernels import RadialKernel
    >>> class Cauchy(RadialKernel):
    ...     def correlation(self, t):
    ...         return 1 / (1 + t**2)
    >>> Cauchy()([0.0, 1.0, 2.0])
    array([1. , 0.5, 0.2])
    """

    compact = False
    _is_radial = True


class Matern(RadialKernel):
    """The Matérn function, scaled as in scikit-learn, so that a range is a length scale.

    Parameters
    ----------
    nu : float, default=2.5
        The order: sample paths have fewer than ``nu`` derivatives. 0.5, 1.5, 2.5, 3.5, 4.5
        and ``numpy.inf`` (the Gaussian) are fast. Other orders up to 20 need Bessel
        functions, which are far slower.
    """

    def __init__(self, nu: float = 2.5) -> None:
        self.nu = nu

    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at non-negative distances ``t``."""
        return matern(t, self.nu)

    def _check(self) -> None:
        if not (isinstance(self.nu, Real) and (0 < float(self.nu) <= 20 or self.nu == np.inf)):
            raise ValueError(f"nu must be above 0 and at most 20, or numpy.inf; got {self.nu!r}.")

    def _slope(self, t: Floats) -> Floats:
        return matern(t, self.nu, derivative=True)

    def _series(self) -> Floats | None:
        return matern_series(self.nu)


class TwoScaleMatern(RadialKernel):
    """A Matérn function, plus an exponential that reaches much further.

    It suits maps and series with fine texture on a broad landscape, where one Matérn function
    would be right either between close neighbours or across gaps, but not both.

    Parameters
    ----------
    nu : float, default=1.5
        The order of the short part, whose length scale is one range.
    stretch : float, default=20
        The length scale of the long part, in ranges.
    share : float, default=0.5
        The long part's share of the variance, from 0 to 1.
    """

    def __init__(self, nu: float = 1.5, stretch: float = 20.0, share: float = 0.5) -> None:
        self.nu = nu
        self.stretch = stretch
        self.share = share

    def correlation(self, t: Floats) -> Floats:
        """Return the correlation at non-negative distances ``t``."""
        return (1 - self.share) * matern(t, self.nu) + self.share * matern(t / self.stretch, 0.5)

    def _check(self) -> None:
        Matern(self.nu)._check()
        check_number("stretch", self.stretch)
        check_number("share", self.share, most=1, zero=True)

    def _slope(self, t: Floats) -> Floats:
        long = matern(t / self.stretch, 0.5, derivative=True) / self.stretch
        return (1 - self.share) * matern(t, self.nu, derivative=True) + self.share * long

    def _series(self) -> Floats | None:
        short = matern_series(self.nu, 1 - self.share)
        long = matern_series(0.5, self.share, self.stretch)
        return None if short is None or long is None else np.vstack([short, long])


class Anova(Kernel):
    """The product over the inputs of ``1 - a[k] + a[k] * kernel(t[k])``.

    Multiplied out, it is a sum with a term for each set of inputs, weighted by the product of
    their odds ``a / (1 - a)``. Small weights leave each input acting alone, and weights of 1 leave
    the plain product. Points that are far apart in one input stay correlated, so the matrix is
    dense even around a compact kernel.

    Parameters
    ----------
    kernel : Kernel or None, default=None
        The function of each input's distance. None takes ``Matern(2.5)``.
    weights : array-like of shape (n_features,), float or None, default=None
        Above 0 and at most 1. With None they are inferred together with the ranges, and
        ``posterior_["anova"]`` holds their logits.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.kernels import Anova, Matern
    >>> X = np.random.default_rng(0).random((60, 3))
    >>> y = np.sin(9 * X).sum(axis=1)
    >>> model = CompactGPRegressor(Anova(Matern(4.5)), random_state=0).fit(X, y)
    >>> bool(model.posterior_["anova"].mean() < -3)
    True
    """

    compact = False

    def __init__(self, kernel: Kernel | None = None, weights: ArrayLike | None = None) -> None:
        self.kernel = kernel
        self.weights = weights

    def correlation(self, t: Floats) -> Floats:
        """Return the inner kernel at distances ``t``: the factor of an input with weight 1."""
        inner = self._inner
        return inner.correlation(np.minimum(t, 1) if inner.compact else t)

    @property
    def _inner(self) -> Kernel:
        return Matern() if self.kernel is None else self.kernel

    def _weights(self, n_inputs: int) -> Floats:
        weights = np.asarray(1.0 if self.weights is None else self.weights, dtype=float)
        if weights.shape not in ((), (n_inputs,)):
            raise ValueError(
                f"Anova has weights of shape {weights.shape}, but there are {n_inputs} inputs. "
                "Give one weight for each, or leave them out to have them inferred."
            )
        return np.full(n_inputs, weights)

    def _check(self) -> None:
        if not isinstance(self._inner, Kernel) or isinstance(self._inner, Anova):
            raise ValueError(
                f"Anova needs a kernel of one distance, such as Matern(); got {self.kernel!r}."
            )
        self._inner._check()
        weights = self._weights(np.asarray(self.weights).size)
        if not np.all((weights > 0) & (weights <= 1)):
            raise ValueError(f"weights must be above 0 and at most 1; got {self.weights!r}.")

    def _factors(self, t: Floats) -> Floats:
        weights = self._weights(len(t))
        return (1 - weights + weights * super()._factors(t).T).T

    def _factor_slopes(self, t: Floats) -> Floats:
        inner = self._inner
        slopes = inner._factor_slopes(np.minimum(t, 1) if inner.compact else t)
        return np.ascontiguousarray((self._weights(len(t)) * slopes.T).T)


def _power(base: Floats, exponent: float) -> Floats:
    """`base**exponent`, avoiding the general power routine for the usual exponents."""
    if exponent == 1.5:
        return base * np.sqrt(base)
    return base * base * base if exponent == 3 else base**exponent


@cache
def _is_positive_definite(power: float, nu: float) -> bool:
    """Whether the truncated power's Fourier transform is nowhere negative (Bochner's theorem)."""
    if not (isinstance(nu, Real) and 0 < float(nu) < np.inf):
        return False
    t = np.minimum(np.arange(2**16 + 1) / 2**11, 1)
    spectrum = dct((1 - t**power) ** nu, type=1)
    return bool(spectrum.min() >= -1e-13 * spectrum[0])


@cache
def _smallest_nu(power: float) -> int:
    return next(nu for nu in count(1) if _is_positive_definite(power, nu))
