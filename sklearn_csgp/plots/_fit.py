"""Displays of what a fit chose and found."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._inspection.coordinates import embedding_of, is_discrete, unscaled
from .._inspection.pipelines import final_step
from .._inspection.structure import axis_names
from .._typing import Floats
from ..inspection import range_names
from ._base import Display


@dataclass(eq=False)
class TraceDisplay(Display):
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
        traces |= {k: v for k, v in model.posterior_.items() if v.ndim == 2 and np.ptp(v)}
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
class DegreeStudyDisplay(Display):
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
class WarpDisplay(Display):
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
        check_is_fitted(model)
        if not model.warp_:
            raise ValueError("This fit warped no input. Fit with warp=True to force a warp.")
        warp = model.pipeline_["warp"]
        places = np.linspace(0, warp.knots_.shape[1] - 1, 161)
        grid = np.transpose([np.interp(places, np.arange(len(own)), own) for own in warp.knots_])
        values = grid if model.whiten_ else unscaled(model, grid)
        curves = np.stack([values.T, np.asarray(warp.transform(grid)).T], axis=1)
        found = zip(
            axis_names(model), curves[embedding_of(model).first], is_discrete(model), strict=True
        )
        return cls({name: curve for name, curve, is_hidden in found if not is_hidden}).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes for each input, or on a new figure. The dashed line is no warp."""
        panels = self._panels(len(self.curves), axes)
        for ax, (name, (values, warped)) in zip(panels, self.curves.items(), strict=True):
            ax.plot(values, warped)
            ax.plot(values[[0, -1]], warped[[0, -1]], "k--", linewidth=0.8)
            ax.set(xlabel=name, ylabel="warped")
        return self
