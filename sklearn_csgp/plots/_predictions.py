"""Displays of predictions: against held-out values, and along one input."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_consistent_length

from .._data.arguments import check_integer
from .._data.frames import column_names
from .._data.names import Names
from .._data.validation import as_floats
from .._inspection.input_table import InputTable
from .._inspection.pipelines import final_step
from .._numerics.statistics import robust_spread
from .._runtime.memory import require_memory
from .._runtime.remarks import remarking
from .._typing import Floats
from ..metrics import interval_coverage
from ._base import Display, label_levels

_PARTS, _ROWS_IN_A_PART = 5, 20  # the most parts by width of interval, and the fewest rows in each
_FAINTEST = 0.04  # the opacity of the rows furthest from a slice
_BYTES_PER_POINT = 100  # of a slice, for each input and output


@dataclass(eq=False)
class PredictionDisplay(Display):
    """Predicted against true values, and the coverage of the intervals.

    Coverage is drawn for all rows, and for each fifth of them from the narrowest intervals to
    the widest. Error bars that are right only on average make those curves fan out.

    Parameters
    ----------
    y_true, mean, std : ndarray of shape (n_samples,)

    Attributes
    ----------
    coverage_by_width_ : ndarray of shape (5,)
        The coverage of the 95% intervals in each fifth of the rows, narrowest first. Under 100 rows
        make fewer parts.
    """

    y_true: Floats
    mean: Floats
    std: Floats

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, y: ArrayLike, *, output: int | str = 0, axes: Any = None
    ) -> Self:
        """Predict held-out rows ``X`` and compare with column ``output`` of ``y``."""
        model, points = final_step(estimator, X)
        mean, std = model.predict(points, return_std=True)
        if hasattr(model, "output_names_"):
            names = Names.of_outputs(model.output_names_)
            y, output = names.columns(y, "y"), names.index(output)
        return cls.from_predictions(y, mean, std, output=output, axes=axes)

    @classmethod
    def from_predictions(
        cls,
        y: ArrayLike,
        mean: ArrayLike,
        std: ArrayLike,
        *,
        output: int | str = 0,
        axes: Any = None,
    ) -> Self:
        """Draw predictions already made, such as those of ``loo_predict``."""
        arrays = [as_floats(y, "y"), as_floats(mean, "mean"), as_floats(std, "std")]
        labels = column_names(y) or [getattr(y, "name", None) or "y0"]
        output = Names.of_outputs([str(label) for label in labels]).index(output)
        columns = [a.reshape(len(a), -1)[:, output] for a in arrays]
        is_there = ~np.isnan(columns[0])
        return cls(*(column[is_there] for column in columns)).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on two axes, or on a new figure."""
        covered = interval_coverage(self.y_true, self.mean, self.std)
        scatter, calibration = self._panels(2, axes, size=(4.4, 4.0))
        n = len(self.mean)
        style = {"s": np.clip(3000 / n, 1, 14), "alpha": np.clip(20 / n**0.5, 0.05, 0.8)}
        scatter.scatter(self.y_true, self.mean, linewidths=0, rasterized=True, **style)
        scatter.axline((self.y_true.mean(),) * 2, slope=1, color="black", linewidth=0.8)
        efficiency = r2_score(self.y_true, self.mean)
        scatter.set(xlabel="true", ylabel="predicted", title=f"NSE {efficiency:.3f}")

        nominal = np.linspace(0.01, 0.99, 50)
        actual = [interval_coverage(self.y_true, self.mean, self.std, share) for share in nominal]
        calibration.plot([0, 1], [0, 1], color="black", linewidth=0.8)
        calibration.plot(nominal, actual, color="C3", linewidth=2.2, zorder=3, label="all rows")
        self._plot_by_width(calibration, nominal)
        calibration.set(
            xlabel="nominal coverage",
            ylabel="actual coverage",
            title=f"95% intervals cover {covered:.1%}",
        )
        return self

    def _plot_by_width(self, ax: Any, nominal: Floats) -> None:
        from matplotlib import colormaps

        count = int(np.clip(len(self.std) // _ROWS_IN_A_PART, 1, _PARTS))
        parts = np.array_split(np.argsort(self.std, kind="stable"), count)
        subsets = [(self.y_true[rows], self.mean[rows], self.std[rows]) for rows in parts]
        self.coverage_by_width_ = np.array([interval_coverage(*subset) for subset in subsets])
        if count == 1:
            return
        colours = colormaps["viridis"](np.linspace(0, 0.9, count))
        for subset, covered, colour in zip(subsets, self.coverage_by_width_, colours, strict=True):
            actual = [interval_coverage(*subset, share) for share in nominal]
            label = f"{np.median(subset[2]):.2g}: {covered:.0%}"
            ax.plot(nominal, actual, color=colour, linewidth=1, label=label)
        ax.legend(title="by std: 95% cover", fontsize="small", title_fontsize="small")


@dataclass(eq=False)
class SliceDisplay(Display):
    """The mean and its bands along one input, with the others held fixed, and the data.

    With several inputs, the data lie off the slice, and fade with their distance from it.

    Parameters
    ----------
    name : str
        The name of the input that varies.
    grid, mean : ndarray of shape (n_points,)
    function_band, observation_band : ndarray of shape (n_points, 2)
        The intervals without the noise, and with it.
    coverage : float
    data : ndarray of shape (n_rows, 3)
        Each row's input, its output, and its nearness to the slice, from 0 to 1.
    labels : list or None, default=None
        The input's labels, if it is a category. ``grid`` and ``data`` then hold positions in them.
    """

    name: str
    grid: Floats
    mean: Floats
    function_band: Floats
    observation_band: Floats
    coverage: float
    data: Floats
    labels: list[Any] | None = None

    @classmethod
    @remarking
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        feature: int | str = 0,
        at: ArrayLike | None = None,
        limits: tuple[float, float] | None = None,
        coverage: float = 0.95,
        grid_resolution: int = 200,
        output: int | str = 0,
        axes: Any = None,
    ) -> Self:
        """Predict along one input.

        Parameters
        ----------
        estimator : CompactGPRegressor, or a pipeline or search that ends in one
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,) or (n_rows, n_outputs), optional
            Without it, no data are drawn.
        feature : int or str, default=0
            The input to vary, by position or by name.
        at : dict or array-like of shape (n_features,), optional
            Where the other inputs are held. By default, at their middle values in ``X``.
        limits : (float, float), optional
            The ends of the slice. By default, those of the input in ``X``.
        coverage : float, default=0.95
        grid_resolution : int, default=200
        output : int or str, default=0
            Which of several outputs to draw, by position or by name.
        axes : matplotlib Axes, optional
        """
        grid_resolution = check_integer("grid_resolution", grid_resolution, least=2)
        inputs = InputTable.of(estimator, X)
        names, rows = inputs.names.tolist(), inputs.numbers(X)
        outputs = Names.of_outputs(inputs.model.output_names_)
        output, at = outputs.index(output), Names.of_inputs(names).entries(at, "at")
        require_memory(
            _BYTES_PER_POINT * grid_resolution * (len(names) + len(outputs.all)),
            f"A slice of {grid_resolution:,} points",
            "Lower grid_resolution.",
        )
        if feature not in (*names, *range(len(names))):
            raise ValueError(f"feature must be a position or one of {names}; got {feature!r}.")
        k = names.index(feature) if isinstance(feature, str) else feature
        # NaN sorts last, so an input that most rows lack is held as missing.
        anchor = np.sort(rows, axis=0)[round((len(rows) - 1) / 2)]
        if at is not None:
            if (given := np.asarray(at, dtype=object).reshape(1, -1)).size != len(names):
                raise ValueError(f"at must hold {len(names)} values, one for each input: {at!r}.")
            anchor = inputs.numbers(given)[0]

        low, high = (np.nanmin(rows[:, k]), np.nanmax(rows[:, k])) if limits is None else limits
        labels = inputs.labels.get(k)
        grid = np.linspace(low, high, grid_resolution) if labels is None else np.unique(rows[:, k])
        line = np.where(np.arange(len(names)) == k, grid[:, None], anchor)
        model, points = inputs.final_step(line)
        mean = model.predict(points).reshape(len(grid), -1)[:, output]
        function, observation = (
            np.atleast_3d(model.predict_interval(points, coverage, noisy))[..., output]
            for noisy in (False, True)
        )
        data = np.empty((0, 3))
        if y is not None:
            check_consistent_length(rows, y)
            values = as_floats(outputs.columns(y, "y"), "y").reshape(len(rows), -1)[:, output]
            spreads = [
                robust_spread(x[~np.isnan(x), None])[0] if np.isfinite(x).any() else 1
                for x in rows.T
            ]
            offsets, categories = np.nan_to_num((rows - anchor) / spreads), list(inputs.labels)
            offsets[:, categories] = 2 * (offsets[:, categories] != 0)
            offsets[np.isnan(rows) != np.isnan(anchor)] = 2
            offsets = np.delete(offsets, k, axis=1)
            data = np.column_stack([rows[:, k], values, _nearness(np.sum(offsets**2, axis=1))])
        return cls(names[k], grid, mean, function, observation, coverage, data, labels).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes, or on a new figure."""
        (ax,) = self._panels(1, axes, size=(6.4, 4.2))
        bands = {"a new observation": self.observation_band, "the function": self.function_band}
        for (label, band), alpha in zip(bands.items(), (0.18, 0.45), strict=True):
            label = f"{self.coverage:.0%} for {label}"
            style = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": label}
            if self.labels is None:
                ax.fill_between(self.grid, *band.T, **style)
            else:
                ax.bar(self.grid, np.ptp(band, axis=1), 0.5, band[:, 0], **style)
        ax.plot(self.grid, self.mean, "-" if self.labels is None else "D", color="C0", label="mean")
        if self.labels is not None:
            ax.use_sticky_edges = False
            label_levels(ax, self.labels)
        if len(self.data):
            x, y, nearness = self.data.T
            size = np.clip(2000 / nearness.sum(), 2, 16)
            alpha = _FAINTEST + (0.8 - _FAINTEST) * nearness
            ax.scatter(x, y, size, "black", alpha=alpha, linewidths=0, rasterized=True)
        ax.set(xlabel=self.name, ylabel="output")
        ax.legend()
        return self


def _nearness(squares: Floats) -> Floats:
    """Weights from squared distances: 1 for the nearest row, and fading past the nearest tenth."""
    excess = squares - squares.min()
    return np.exp(-excess / (np.quantile(excess, 0.1) + 1e-12))
