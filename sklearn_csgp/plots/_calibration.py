"""Displays of the inputs that agree with an observation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from scipy.stats import binned_statistic_2d
from sklearn.utils import Bunch

from .._data.names import Names
from .._typing import Floats
from ..calibration import calibrate, history_match
from ._base import Display

_BINS = 36  # along each input, in a corner plot
_SMOOTHING = 1.0  # the sd of the filter that smooths a pair's histogram, in bins
_MASSES = (0.95, 0.68)  # of the highest-density regions
# History matching aims at so many candidates in a cell, with the cells along a side in this range.
_CANDIDATES_IN_A_CELL, _CELLS = 40, (4, 40)
_HIGHEST_SHOWN = 3.0  # the colours of implausibility end at this multiple of the threshold


@dataclass(eq=False)
class _ResultDisplay(Display, ABC):
    result: Bunch
    truth: ArrayLike | None = None

    @classmethod
    def from_result(
        cls, result: Bunch, *, truth: ArrayLike | None = None, axes: Any = None
    ) -> Self:
        """Draw a result that is at hand."""
        return cls(result, truth).plot(axes)

    @abstractmethod
    def plot(self, axes: Any = None) -> Self: ...


class CalibrationDisplay(_ResultDisplay):
    """A corner plot: each free input's posterior, and the regions with 68% and 95% of each pair's.

    Parameters
    ----------
    result : Bunch
        From :func:`~sklearn_csgp.calibration.calibrate`.
    truth : array-like of shape (n_features,), optional
        A point to mark. The inputs that are not drawn may be left out.
    """

    @classmethod
    def from_estimator(
        cls, *arguments: Any, truth: ArrayLike | None = None, axes: Any = None, **options: Any
    ) -> Self:
        """Call :func:`~sklearn_csgp.calibration.calibrate` with these arguments, and draw that."""
        return cls(calibrate(*arguments, **options), truth).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on a square of axes with a row for each free input, or on a new figure."""
        free = self.result.free
        names, truth = self.result.feature_names[free], _truth_shown(self.truth, self.result, free)
        draws = self.result.chains.reshape(-1, len(free))[:, free].T
        edges = [
            np.histogram_bin_edges(x, _BINS, tuple(np.quantile(x, [5e-4, 1 - 5e-4]))) for x in draws
        ]
        grid = self._square(len(names), axes)
        for (row, column), ax in np.ndenumerate(grid):
            if column > row:
                ax.set_visible(False)
                continue
            if column == row:
                ax.hist(draws[row], edges[row], histtype="stepfilled", density=True, alpha=0.7)
                ax.set_title(_estimate(draws[row]), fontsize="medium")
            else:
                _regions(ax, draws[[column, row]], [edges[column], edges[row]])
            _finish_panel(grid, row, column, names, truth, edges)
        return self


def _estimate(draws: Floats) -> str:
    """The mean and the sd as text, rounded to two digits of the sd."""
    digits = 1 - int(np.floor(np.log10(draws.std() or 1)))
    if abs(digits) > 6:
        return f"{draws.mean():.4g} ± {draws.std():.2g}"
    return f"{draws.mean():.{max(digits, 0)}f} ± {draws.std():.{max(digits, 0)}f}"


def _regions(ax: Any, draws: Floats, edges: list[Floats]) -> None:
    """Shade the highest-density regions of a pair of inputs."""
    density = gaussian_filter(np.histogram2d(draws[0], draws[1], edges)[0], _SMOOTHING)
    falling = np.sort(density, axis=None)[::-1]
    heights = falling[np.searchsorted(np.cumsum(falling) / falling.sum(), _MASSES)]
    # The outer cells are repeated at the edges, so that a region reaches a bound that cuts it.
    x, y = (np.concatenate([own[:1], (own[1:] + own[:-1]) / 2, own[-1:]]) for own in edges)
    for height in heights:
        padded = np.pad(density.T, 1, mode="edge")
        ax.contourf(x, y, padded, [height, 2 * falling[0]], colors="C0", alpha=0.4)


class HistoryMatchDisplay(_ResultDisplay):
    """What remains of the candidates, for each input and each pair of them.

    The diagonal has the share that remains along each input, and the panels above it the same for
    each pair. Those below have the least implausibility over all the other inputs.

    Parameters
    ----------
    result : Bunch
        From :func:`~sklearn_csgp.calibration.history_match`.
    truth : array-like of shape (n_features,), optional
        A point to mark. The inputs that are not drawn may be left out.
    """

    @classmethod
    def from_estimator(
        cls, *arguments: Any, truth: ArrayLike | None = None, axes: Any = None, **options: Any
    ) -> Self:
        """Call :func:`~sklearn_csgp.calibration.history_match` with these, and draw that."""
        return cls(history_match(*arguments, **options), truth).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on a square of axes with a row for each input that varies, or on a new figure."""
        result, varies = self.result, np.ptp(self.result.candidates, axis=0) > 0
        if not varies.any():
            raise ValueError("The candidates are all the same, so there is nothing to draw.")
        names, truth = result.feature_names[varies], _truth_shown(self.truth, result, varies)
        inputs, grid = result.candidates.T[varies], self._square(int(varies.sum()), axes)
        count = int(np.clip(np.sqrt(len(result.plausible) / _CANDIDATES_IN_A_CELL), *_CELLS))
        edges, shares, least = [np.histogram_bin_edges(x, count) for x in inputs], [], []
        for row, column in product(range(len(names)), repeat=2):
            ax, pair = grid[row, column], (inputs[column], inputs[row], edges[column], edges[row])
            if column == row:
                kept, total = (
                    np.histogram(x, edges[row])[0] for x in (pair[0][result.plausible], pair[0])
                )
                ax.stairs(along := kept / np.maximum(total, 1), edges[row], fill=True, alpha=0.7)
                ax.set_title(f"up to {100 * along.max():.3g}%", fontsize="medium")
            elif column > row:
                shares.append(_cells(ax, result.plausible, "mean", *pair))
            else:
                least.append(_cells(ax, result.implausibility, "min", *pair))
            _finish_panel(grid, row, column, names, truth, edges)
        for ax, name in zip(grid[:-1, -1], names, strict=False):
            ax.yaxis.set(label_position="right", ticks_position="right", label_text=name)
            ax.tick_params(labelright=True)
        self.figure_.suptitle(
            "Remaining: " + ", then ".join(f"{100 * s:.3g}%" for s in result.shares)
        )
        if shares:
            self._colour(shares, least)
        return self

    def _colour(self, shares: list[Any], least: list[Any]) -> None:
        from matplotlib.colors import Normalize, TwoSlopeNorm

        threshold, most = self.result.threshold, max(mesh.get_array().max() for mesh in shares)
        scales = [
            (shares, "Blues", Normalize(0, most or 1), "right", "neither", "share that remains"),
            (
                least,
                "RdYlBu_r",
                TwoSlopeNorm(threshold, 0, _HIGHEST_SHOWN * threshold),
                "bottom",
                "max",
                "least implausibility",
            ),
        ]
        for meshes, colours, norm, location, extend, label in scales:
            for mesh in meshes:
                mesh.set(cmap=colours, norm=norm)
            self.figure_.colorbar(
                mesh, ax=self.axes_, location=location, extend=extend, label=label, shrink=0.6
            )


def _cells(ax: Any, values: Floats, statistic: str, x: Floats, y: Floats, *edges: Floats) -> Any:
    table = binned_statistic_2d(x, y, values.astype(float), statistic, list(edges)).statistic
    return ax.pcolormesh(*edges, table.T, rasterized=True)


def _truth_shown(truth: Any, result: Bunch, is_shown: np.ndarray) -> Floats | None:
    if truth is None:
        return None
    names = result.feature_names
    truth = Names("input", list(names), list(names[is_shown])).entries(truth, "truth")
    if (values := np.asarray(truth, dtype=float).ravel()).size == is_shown.sum():
        return values
    if values.shape != is_shown.shape:
        raise ValueError(f"truth must hold {len(is_shown)} numbers, one for each input: {truth!r}.")
    return values[is_shown]


def _finish_panel(
    grid: np.ndarray,
    row: int,
    column: int,
    names: np.ndarray,
    truth: Floats | None,
    edges: list[Floats],
) -> None:
    """Mark the truth, widen the limits to hold it, and label the panel if it is an outer one."""
    ax, is_last, is_pair = grid[row, column], row == len(grid) - 1, row != column

    def limits(k: int) -> tuple[float, float]:
        low, high = edges[k][[0, -1]]
        if truth is None or low <= truth[k] <= high:
            return low, high
        margin = (high - low) / 20
        return min(low, truth[k] - margin), max(high, truth[k] + margin)

    ax.set(xlim=limits(column), xlabel=names[column] if is_last else "")
    ax.locator_params(nbins=3)
    ax.tick_params(axis="x", labelrotation=45)  # the panels are too narrow for long numbers
    ax.tick_params(labelbottom=is_last, labelleft=is_pair and column == 0, left=is_pair)
    if is_pair:
        ax.set(ylim=limits(row), ylabel=names[row] if column == 0 else "")
    if truth is not None and is_pair:
        ax.plot(truth[column], truth[row], "o", color="black", markeredgecolor="white")
    elif truth is not None:
        ax.axvline(truth[column], color="black", linewidth=1)
