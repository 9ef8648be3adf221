"""Checks of arguments, with errors that name the cause and the remedy."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from .._typing import Floats


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not (np.isscalar(value) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_integer(name: str, value: object, least: int, auto: bool = False) -> Any:
    """Return the value as a Python int, since products of NumPy's integers can overflow."""
    if auto and is_auto(value):
        return value
    if not (isinstance(value, Integral) and int(value) >= least):
        wanted = f"an integer of at least {least}" + (' or "auto"' if auto else "")
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
    return int(value)


def check_number(
    name: str, value: object, most: float = np.inf, zero: bool = False, auto: bool = False
) -> None:
    """Require a finite positive number, or with `zero` a non-negative one."""
    if auto and is_auto(value):
        return
    number = float(value) if isinstance(value, Real) else np.nan
    if not (np.isfinite(number) and (number > 0 or (zero and number == 0)) and number <= most):
        wanted = "a non-negative number" if zero else "a positive number"
        wanted += (f" of at most {most}" if most < np.inf else "") + (' or "auto"' if auto else "")
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_coverage(coverage: object) -> None:
    if not (isinstance(coverage, Real) and 0 < float(coverage) < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.95; got {coverage!r}.")


def check_ranges(ranges: ArrayLike, n_inputs: int) -> Floats:
    """One positive range for each input; a single number serves them all."""
    values = np.array(ranges, dtype=float)
    if values.shape not in ((), (n_inputs,)) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f"ranges must be {n_inputs} positive numbers, one for each input; got {ranges!r}."
        )
    return np.full(n_inputs, values)


def generator(random_state: Any) -> np.random.Generator:
    """A generator that can spawn others, from a generator or any seed that scikit-learn takes."""
    if isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state.integers(2**31, size=4))
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))
