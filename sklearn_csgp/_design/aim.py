"""What runs are chosen for: an optimum, a contour or the whole function, within any constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from .._data.names import Names
from .._typing import Floats


@dataclass(frozen=True)
class Aim:
    """The objectives, the constraints and the contour. An output is a name or a position.

    An objective is (output, sign), with the sign 1 to minimise and -1 to maximise. A constraint is
    (output, low, high), and the contour is (output, threshold).
    """

    objectives: tuple[tuple[Any, int], ...] = ()
    constraints: tuple[tuple[Any, float, float], ...] = ()
    contour: tuple[Any, float] | None = None

    def __post_init__(self) -> None:
        if twice := [one for one in self.targets if self.targets.count(one) > 1]:
            raise ValueError(f"minimize and maximize name the output {twice[0]!r} more than once.")

    @classmethod
    def of(cls, minimize: Any, maximize: Any, constraints: Any, contour: Any) -> Self:
        objectives = (
            *((one, 1) for one in _outputs(minimize, "minimize")),
            *((one, -1) for one in _outputs(maximize, "maximize")),
        )
        if objectives and contour is not None:
            raise ValueError(
                "Give a contour, or outputs to minimize or maximize, but not both. To keep an "
                "output on one side of a threshold, use constraints."
            )
        return cls(objectives, _constraints(constraints), _contour(contour))

    @property
    def targets(self) -> list[Any]:
        """The outputs of the objectives or of the contour; none if the aim is the function."""
        return [self.contour[0]] if self.contour else [one for one, _ in self.objectives]

    @property
    def outputs(self) -> list[Any]:
        """Every output that the aim mentions: the `targets`, and then the constrained ones."""
        return list(dict.fromkeys([*self.targets, *(one for one, *_ in self.constraints)]))

    @property
    def signs(self) -> Floats:
        return np.array([sign for _, sign in self.objectives], float)

    def among(self, names: Any) -> Self:
        """A copy in which each output is its position among these names, or a ValueError."""
        place = Names.of_outputs(names).place
        side = {1: "minimize", -1: "maximize"}
        return type(self)(
            tuple((place(one, side[sign]), sign) for one, sign in self.objectives),
            tuple((place(one, "constraints"), low, high) for one, low, high in self.constraints),
            (place(self.contour[0], "contour"), self.contour[1]) if self.contour else None,
        )

    def is_met(self, y: Floats) -> np.ndarray:
        """A mask of the rows of `y` that have a value of each target and keep every constraint."""
        out = np.asarray(~np.isnan(y[:, self.targets]).any(axis=1))
        for output, low, high in self.constraints:
            out &= (low <= y[:, output]) & (y[:, output] <= high)
        return out


def _outputs(given: Any, argument: str) -> list[Any]:
    """Read `minimize` or `maximize` as a list. True stands for the first output."""
    if given is None or isinstance(given, bool | np.bool_):
        return [0] * bool(given)
    is_list = np.iterable(given) and not isinstance(given, str | Mapping)
    return [_output(one, argument) for one in (given if is_list else [given])]


def _output(given: Any, argument: str) -> str | int:
    if isinstance(given, str):
        return str(given)
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 0:
        return int(given)
    raise ValueError(f"{argument} must give an output by its name or position; got {given!r}.")


def _constraints(given: Any) -> tuple[tuple[Any, float, float], ...]:
    if not (given is None or isinstance(given, Mapping)):
        raise ValueError(f"constraints must be a dict of output: (low, high); got {given!r}.")
    out = []
    for output, pair in (given or {}).items():
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        low, high = pair if is_pair else (np.nan, np.nan)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if not (isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high)):
            raise ValueError(
                f"constraints[{output!r}] must be (low, high), with low below high, and None for "
                f"no limit; got {pair!r}. For an equality, allow a narrow band."
            )
        out.append((_output(output, "constraints"), float(low), float(high)))
    return tuple(out)


def _contour(given: Any) -> tuple[Any, float] | None:
    if given is None:
        return None
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if not (is_pair and isinstance(given[1], Real) and np.isfinite(float(given[1]))):
        raise ValueError(f"contour must be (output, threshold), such as (0, 1.5); got {given!r}.")
    return _output(given[0], "contour"), float(given[1])
