"""The display of a calibrated simulator beside the experiments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._data.frames import evenly_thinned
from .._data.names import Names
from .._runtime.remarks import held_back
from .._typing import Floats
from ..calibration import calibrate
from ._base import Display

_MOST_SERIES = 8  # settings that get a colour of their own
_GRID = 25  # points on a line along a control
_PARTS = ("reality", "simulator", "discrepancy")


@dataclass(frozen=True)
class _Series:
    """What is drawn in one colour: the data at `x`, and their residuals from the simulator.

    `parts` has the mean and the std of each of `_PARTS` on the `grid`.
    """

    label: str
    x: np.ndarray
    observed: Floats
    residuals: Floats
    grid: np.ndarray
    parts: Floats
    is_line: bool


@dataclass(eq=False)
class DiscrepancyDisplay(Display):
    """The data, the calibrated simulator and reality; and beside them, the discrepancy.

    Bands are two stds either side. A curve is drawn along its positions, for up to eight settings.
    Any other output is drawn along one control, with a line for each setting of the others if those
    are few.

    Parameters
    ----------
    result : Bunch
        From :func:`~sklearn_csgp.calibration.calibrate`.
    output : int or str, default=0
        Which of the observed outputs to draw, by position or by name.
    control : str, optional
        The control to draw along, even if the output is on a curve. By default, the one with the
        most values.
    """

    result: Bunch
    output: int | str = 0
    control: str | None = None

    @classmethod
    def from_estimator(
        cls, *arguments: Any, output: int | str = 0, axes: Any = None, **options: Any
    ) -> Self:
        """Call :func:`~sklearn_csgp.calibration.calibrate` with these arguments, and draw that."""
        return cls(calibrate(*arguments, **options), output).plot(axes)

    @classmethod
    def from_result(
        cls, result: Bunch, *, output: int | str = 0, control: str | None = None, axes: Any = None
    ) -> Self:
        """Draw a result that is at hand.

        Parameters
        ----------
        control : str, optional
            As for the class.
        """
        return cls(result, output, control).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        result, controls = self.result, self.result.controls
        output = Names.of_outputs(result.output_names).index(self.output)
        if self.control is not None and self.control not in controls:
            raise ValueError(f"control must be one of {list(controls)}; got {self.control!r}.")
        is_curve = not np.isnan(result.positions[output]) and self.control is None
        with held_back():  # the calibration has already given its warnings
            if is_curve or not controls:
                name, series = "position" if is_curve else "output", list(self._curves(output))
            else:
                name = self.control or max(controls, key=lambda one: len(set(controls[one])))
                series = list(self._along(name, output))

        left, right = self._panels(2, axes, (4.4, 3.3))
        for k, one in enumerate(series):
            (reality, simulator, discrepancy), colour = one.parts, f"C{k}"
            left.plot(one.x, one.observed, ".", color=colour, markersize=4, label=one.label or None)
            right.plot(one.x, one.residuals, ".", color=colour, markersize=4)
            left.plot(one.grid, simulator[0], "--" if one.is_line else "x", color=colour)
            for ax, (mean, std) in ((left, reality), (right, discrepancy)):
                if one.is_line:
                    ends = mean - 2 * std, mean + 2 * std
                    ax.fill_between(one.grid, *ends, color=colour, alpha=0.2, linewidth=0)
                    ax.plot(one.grid, mean, color=colour)
                else:
                    ax.errorbar(one.grid, mean, 2 * std, fmt="_", color=colour, alpha=0.6)
        left.plot([], [], "--" if series[0].is_line else "x", color="grey", label="simulator")
        left.plot([], [], color="grey", label="reality")
        left.legend(fontsize="x-small")
        left.set(xlabel=name, ylabel="output" if is_curve else result.output_names[output])
        right.axhline(0, color="black", linewidth=1)
        right.set(xlabel=name, ylabel="discrepancy")
        return self

    def _curves(self, output: int) -> Iterator[_Series]:
        """A series for each setting, along the output's curve, or else across all the outputs."""
        result, settings = (
            self.result,
            _rows_by_setting(self.result.controls, len(self.result.observed)),
        )
        own = np.flatnonzero(result.quantities == result.quantities[output])
        is_curve = not np.isnan(result.positions[output])
        own = (
            own[np.argsort(result.positions[own])] if is_curve else np.arange(len(result.positions))
        )
        grid = result.positions[own] if is_curve else result.output_names[own]
        for label, rows in evenly_thinned(list(settings.items()), _MOST_SERIES):
            at = {name: values[rows[:1]] for name, values in result.controls.items()}
            parts, y = self._parts(at or None)[:, :, 0, own], result.observed[rows][:, own]
            data = np.tile(grid, len(rows)), y.ravel(), (y - parts[1, 0]).ravel()
            yield _Series(label, *data, grid, parts, is_curve)

    def _along(self, name: str, output: int) -> Iterator[_Series]:
        """Series along the control of this name: one for each setting of the others, if few."""
        controls, y = self.result.controls, self.result.observed[:, output]
        x, at_data = controls[name], self._parts(controls)[..., output]
        others = {other: values for other, values in controls.items() if other != name}
        settings, residuals = _rows_by_setting(others, len(x)), y - at_data[1, 0]
        if len(settings) > _MOST_SERIES or x.dtype == object:
            x = x.astype(str) if x.dtype == object else x
            yield _Series("", x, y, residuals, x, at_data, is_line=False)
            return
        for label, rows in settings.items():
            own = x[rows] if np.ptp(x[rows]) else x
            grid = np.linspace(own.min(), own.max(), _GRID)
            at = {other: values[rows[:1]] for other, values in others.items()} | {name: grid}
            parts = self._parts(at)[..., output]
            yield _Series(label, x[rows], y[rows], residuals[rows], grid, parts, is_line=True)

    def _parts(self, controls: Any) -> Floats:
        """The predictions at these controls, as an array (part, mean or std, point, output)."""
        found = np.array([self.result.predict(controls, True, part) for part in _PARTS])
        return found.reshape(*found.shape[:3], -1)


def _rows_by_setting(columns: dict[str, np.ndarray], n_rows: int) -> dict[str, list[int]]:
    """The rows of each distinct setting of these controls, under a label for the legend."""
    found: dict[tuple[Any, ...], list[int]] = {}
    for row in range(n_rows):
        found.setdefault(tuple(values[row] for values in columns.values()), []).append(row)

    def label(values: tuple[Any, ...]) -> str:
        texts = (f"{one:g}" if isinstance(one, float) else str(one) for one in values)
        return ", ".join(f"{name} {text}" for name, text in zip(columns, texts, strict=True))

    return {label(values): rows for values, rows in found.items()}
