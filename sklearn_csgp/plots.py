"""Displays in scikit-learn's style. They need matplotlib, from the ``plot`` extra.

Build one with ``from_estimator``, which takes a fitted ``CompactGPRegressor`` or a
pipeline or search that ends in one. Each keeps its ``figure_`` and ``axes_``, and ``plot``
draws it again.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import r2_score
from sklearn.utils import Bunch
from sklearn.utils.validation import check_consistent_length, check_is_fitted

from ._utils.pipelines import final_step, named_like, read_inputs
from ._utils.remarks import each_once
from ._utils.statistics import robust_spread
from ._utils.typing import Floats
from ._utils.validation import check_integer, input_names, reject_masked
from .inspection import range_names
from .metrics import interval_coverage
from .sensitivity import main_effects, sobol_indices

__all__ = [
    "DegreeStudyDisplay",
    "PredictionDisplay",
    "SensitivityDisplay",
    "SliceDisplay",
    "TraceDisplay",
    "WarpDisplay",
]

_PARTS, _ROWS_IN_A_PART = 5, 20
_FAINTEST = 0.04


class _Display:
    figure_: Any
    axes_: np.ndarray

    def _panels(self, count: int, axes: Any, size: tuple[float, float] = (3.6, 2.7)) -> np.ndarray:
        """The given axes, or a new grid of them."""
        if axes is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    "Displays need matplotlib: install sklearn-csgp[plot]."
                ) from error
            rows = -(-count // 3) if count != 4 else 2
            columns = -(-count // rows)
            figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
            axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
        self.axes_ = np.ravel(axes)
        if len(self.axes_) != count:
            raise ValueError(f"This display needs {count} axes; got {len(self.axes_)}.")
        self.figure_ = self.axes_[0].figure
        return self.axes_


@dataclass(eq=False)
class TraceDisplay(_Display):
    """The chains of each parameter, and what the ranges use of the bound ``C``.

    Parameters
    ----------
    traces : dict
        A label and an array (chain, draw) for each panel. The last is compared with ``C``.
    C : float
    """

    traces: dict[str, Floats]
    C: float

    @classmethod
    def from_estimator(cls, estimator: Any, *, axes: Any = None) -> Self:
        """Draw the traces of a model fitted by a sampler."""
        model, names = final_step(estimator)[0], range_names(estimator)
        if model.n_draws_ < 2:
            raise ValueError('A point estimate has no chain to draw. Fit with inference="mcmc".')
        ranges = model.posterior_["ranges"]
        traces = {f"range of {name}": ranges[..., k] for k, name in enumerate(names)}
        traces |= {k: v for k, v in model.posterior_.items() if k != "ranges" and np.ptp(v)}
        if model.range_prior == "cube":
            traces["longest range"] = ranges.max(axis=-1)
        else:
            label = "sum" if np.all(model.range_weights_ == 1) else "weighted sum"
            traces[f"{label} of ranges"] = ranges @ model.range_weights_
        return cls(traces, model.C_).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes for each trace, or on a new figure."""
        panels = self._panels(len(self.traces), axes)
        for ax, (label, chains) in zip(panels, self.traces.items(), strict=True):
            ax.plot(chains.T, linewidth=0.7)
            ax.set(xlabel="draw", ylabel=label)
        panels[-1].axhline(self.C, color="black", linestyle="--", label=f"C = {self.C:.3g}")
        if 10 * chains.max() < self.C:
            panels[-1].set_yscale("log")
        panels[-1].legend()
        return self


@dataclass(eq=False)
class PredictionDisplay(_Display):
    """Predicted against true values, and the coverage of the intervals.

    Coverage is drawn for all rows, and for each fifth of them from the narrowest intervals to
    the widest. Error bars that are right only on average make those curves fan out.

    Parameters
    ----------
    y_true, mean, std : ndarray of shape (n_samples,)

    Attributes
    ----------
    coverage_by_width_ : ndarray of shape (5,)
        That of the 95% intervals in each fifth, narrowest first. Under 100 rows make fewer parts.
    """

    y_true: Floats
    mean: Floats
    std: Floats

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, y: ArrayLike, *, output: int = 0, axes: Any = None
    ) -> Self:
        """Predict held-out rows ``X`` and compare with column ``output`` of ``y``."""
        model, points = final_step(estimator, X)
        mean, std = model.predict(points, return_std=True)
        return cls.from_predictions(y, mean, std, output=output, axes=axes)

    @classmethod
    def from_predictions(
        cls, y: ArrayLike, mean: ArrayLike, std: ArrayLike, *, output: int = 0, axes: Any = None
    ) -> Self:
        """Draw predictions already made, such as those of ``loo_predict``."""
        reject_masked(y, "y")
        arrays = [np.asarray(values, dtype=float) for values in (y, mean, std)]
        return cls(*(a.reshape(len(a), -1)[:, output] for a in arrays)).plot(axes)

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
        actual = [interval_coverage(self.y_true, self.mean, self.std, level) for level in nominal]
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
            actual = [interval_coverage(*subset, level) for level in nominal]
            label = f"{np.median(subset[2]):.2g}: {covered:.0%}"
            ax.plot(nominal, actual, color=colour, linewidth=1, label=label)
        ax.legend(title="by std: 95% cover", fontsize="small", title_fontsize="small")


@dataclass(eq=False)
class SliceDisplay(_Display):
    """The mean and its bands along one input, with the others held fixed, and the data.

    With several inputs, the data lie off the slice, and fade with their distance from it.

    Parameters
    ----------
    name : str
        The input's.
    grid, mean : ndarray of shape (n_points,)
    function_band, observation_band : ndarray of shape (n_points, 2)
        The intervals without the noise, and with it.
    coverage : float
    data : ndarray of shape (n_rows, 3)
        Each row's input, its output, and its nearness to the slice, from 0 to 1.
    """

    name: str
    grid: Floats
    mean: Floats
    function_band: Floats
    observation_band: Floats
    coverage: float
    data: Floats

    @classmethod
    @each_once()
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
        output: int = 0,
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
        at : array-like of shape (n_features,), optional
            Where the other inputs are held. By default, at their middle values in ``X``.
        limits : (float, float), optional
            The ends of the slice. By default, those of the input in ``X``.
        coverage : float, default=0.95
        grid_resolution : int, default=200
        output : int, default=0
            Which of several outputs to draw.
        axes : matplotlib Axes, optional
        """
        check_integer("grid_resolution", grid_resolution, least=2)
        names, rows = input_names(estimator).tolist(), read_inputs(estimator, X)
        if feature not in (*names, *range(len(names))):
            raise ValueError(f"feature must be a position or one of {names}; got {feature!r}.")
        k = names.index(feature) if isinstance(feature, str) else feature
        anchor = np.quantile(rows, 0.5, axis=0, method="nearest") if at is None else np.ravel(at)
        if anchor.shape != (len(names),):
            raise ValueError(f"at must hold {len(names)} numbers, one for each input; got {at!r}.")

        low, high = (rows[:, k].min(), rows[:, k].max()) if limits is None else limits
        grid = np.linspace(low, high, grid_resolution)
        line = np.where(np.arange(len(names)) == k, grid[:, None], anchor)
        model, points = final_step(estimator, named_like(estimator, line, X))
        mean = model.predict(points).reshape(len(grid), -1)[:, output]
        function, observation = (
            np.atleast_3d(model.predict_interval(points, coverage, noisy))[..., output]
            for noisy in (False, True)
        )
        data = np.empty((0, 3))
        if y is not None:
            reject_masked(y, "y")
            check_consistent_length(rows, y)
            values = np.asarray(y, dtype=float).reshape(len(rows), -1)[:, output]
            offsets = np.delete((rows - anchor) / robust_spread(rows), k, axis=1)
            data = np.column_stack([rows[:, k], values, _nearness(np.sum(offsets**2, axis=1))])
        return cls(names[k], grid, mean, function, observation, coverage, data).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes, or on a new figure."""
        (ax,) = self._panels(1, axes, size=(6.4, 4.2))
        bands = {"a new observation": self.observation_band, "the function": self.function_band}
        for (label, band), alpha in zip(bands.items(), (0.18, 0.45), strict=True):
            label = f"{self.coverage:.0%} for {label}"
            ax.fill_between(self.grid, *band.T, color="C0", alpha=alpha, linewidth=0, label=label)
        ax.plot(self.grid, self.mean, color="C0", label="mean")
        if len(self.data):
            x, y, nearness = self.data.T
            size = np.clip(2000 / nearness.sum(), 2, 16)
            alpha = _FAINTEST + (0.8 - _FAINTEST) * nearness
            ax.scatter(x, y, size, "black", alpha=alpha, linewidths=0, rasterized=True)
        ax.set(xlabel=self.name, ylabel="output")
        ax.legend()
        return self


def _nearness(squares: Floats) -> Floats:
    """From squared distances: 1 for the nearest row, and fading beyond the nearest tenth."""
    excess = squares - squares.min()
    return np.exp(-excess / (np.quantile(excess, 0.1) + 1e-12))


@dataclass(eq=False)
class DegreeStudyDisplay(_Display):
    """The held-out efficiency of least squares for each Legendre basis that was tried.

    Parameters
    ----------
    study : Bunch
        An estimator's ``selection_.degree_study``.
    chosen : tuple of int
        The degree and the interaction that were chosen.
    """

    study: Bunch
    chosen: tuple[int, int]

    @classmethod
    def from_estimator(cls, estimator: Any, *, axes: Any = None) -> Self:
        """Draw the study of a model fitted with an automatic degree or interaction."""
        model = final_step(estimator)[0]
        check_is_fitted(model)
        if model.selection_.degree_study is None:
            raise ValueError('No study was run. Fit with degree="auto" and a Legendre mean.')
        chosen = (model.degree_, model.max_interaction_)
        return cls(model.selection_.degree_study, chosen).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes, or on a new figure."""
        (ax,), study = self._panels(1, axes, size=(5.2, 3.8)), self.study
        for m in np.unique(study.max_interaction):
            own = study.max_interaction == m
            ax.plot(study.degree[own], study.nse[own], "o-", label=f"up to {m} input(s) a term")
        own = (study.degree == self.chosen[0]) & (study.max_interaction == self.chosen[1])
        ax.plot(study.degree[own], study.nse[own], "ko", mfc="none", markersize=14, label="chosen")
        if study.nse.min() < -0.1:  # an exploding polynomial would flatten the rest
            ax.set_ylim(-0.1, 1.05)
        ax.set(xlabel="degree", ylabel="held-out NSE", xticks=np.unique(study.degree))
        ax.legend()
        return self


@dataclass(eq=False)
class SensitivityDisplay(_Display):
    """Sobol indices and main effects, each with two standard deviations either side.

    Parameters
    ----------
    indices, effects : Bunch
        From :func:`~sklearn_csgp.sensitivity.sobol_indices` and
        :func:`~sklearn_csgp.sensitivity.main_effects`.
    output : int, default=0
        Which of several outputs to draw.
    """

    indices: Bunch
    effects: Bunch
    output: int = 0

    @classmethod
    @each_once()
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
        output: int = 0,
        random_state: Any = None,
        axes: Any = None,
    ) -> Self:
        """Compute both, for independent inputs that follow ``X`` or fill ``bounds``."""
        indices = sobol_indices(estimator, X, bounds=bounds, random_state=random_state)
        effects = main_effects(estimator, X, bounds=bounds, random_state=random_state)
        return cls(indices, effects, output).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes and one more for each input, or on a new figure."""
        names = self.indices.feature_names
        bars, *curves = self._panels(1 + len(names), axes)
        positions = np.arange(len(names))
        for shift, kind in ((-0.2, "first_order"), (0.2, "total_order")):
            value, std = (
                self.indices[key].reshape(len(names), -1)[:, self.output]
                for key in (kind, f"{kind}_std")
            )
            bars.barh(positions + shift, value, 0.4, xerr=2 * std, label=kind.replace("_", " "))
        bars.set(yticks=positions, yticklabels=names, xlabel="Sobol index")
        bars.invert_yaxis()
        bars.legend()

        means, stds = (
            np.atleast_3d(self.effects[key])[..., self.output] for key in ("mean", "std")
        )
        for ax, name, grid, mean, std in zip(
            curves, names, self.effects.grid, means, stds, strict=True
        ):
            ax.fill_between(grid, mean - 2 * std, mean + 2 * std, alpha=0.3, linewidth=0)
            ax.plot(grid, mean)
            ax.set(xlabel=name, ylabel="main effect")
            ax.locator_params(axis="x", nbins=4)
            if ax is not curves[0]:
                ax.sharey(curves[0])
        curves[0].autoscale(axis="y")
        return self


@dataclass(eq=False)
class WarpDisplay(_Display):
    """The learned warp of each input. It is steep where the output changes quickly.

    Parameters
    ----------
    curves : dict
        For each input's name, its values and their warped values, as an array (2, n_points).
    """

    curves: dict[str, Floats]

    @classmethod
    def from_estimator(cls, estimator: Any, *, axes: Any = None) -> Self:
        """Draw the warps in the inputs' own units, or on [0, 1] for principal components."""
        model = final_step(estimator)[0]
        names = input_names(model)
        if not model.warp_:
            raise ValueError("This fit warped no input. Fit with warp=True to force a warp.")
        scaler, warp = model.pipeline_["scale"], model.pipeline_["warp"]
        places = np.linspace(0, warp.knots_.shape[1] - 1, 161)
        grid = np.transpose([np.interp(places, np.arange(len(own)), own) for own in warp.knots_])
        values, scales = grid, np.diagonal(scaler.matrix_)
        if not model.whiten_:
            values = scaler.origin_ + grid / np.where(scales > 0, scales, np.inf)
        curves = np.stack([values.T, np.asarray(warp.transform(grid)).T], axis=1)
        return cls(dict(zip(scaler.get_feature_names_out(names), curves, strict=True))).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes for each input, or on a new figure. The dashed line is no warp."""
        panels = self._panels(len(self.curves), axes)
        for ax, (name, (values, warped)) in zip(panels, self.curves.items(), strict=True):
            ax.plot(values, warped)
            ax.plot(values[[0, -1]], warped[[0, -1]], "k--", linewidth=0.8)
            ax.set(xlabel=name, ylabel="warped")
        return self
