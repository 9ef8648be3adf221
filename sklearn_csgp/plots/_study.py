"""Displays of a `Study`: its progress, and its Pareto front."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._typing import Floats
from ._base import Display


@dataclass(eq=False)
class ProgressDisplay(Display):
    """Each run's result in the order told, and the best so far: a value, or a hypervolume.

    Failed runs are marked along the foot. If the best has long been flat, more runs may gain
    little.

    Parameters
    ----------
    progress : Bunch
        A study's ``progress_``.
    failed : ndarray of bool, of shape (n_runs,)
    """

    progress: Bunch
    failed: np.ndarray

    @classmethod
    def from_study(cls, study: Any, *, axes: Any = None) -> Self:
        """Draw the runs so far.

        Parameters
        ----------
        study : Study
        """
        if study.failed_.all():
            raise ValueError("The study has no finished run to draw. Tell it some, or run it.")
        return cls(study.progress_, study.failed_).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes, or on a new figure."""
        (ax,), found = self._panels(1, axes, size=(5.6, 3.8)), self.progress
        runs, is_single = np.arange(1, len(self.failed) + 1), len(found.names) == 1
        if is_single:
            _scatter(ax, np.column_stack([runs, found.targets]), found.feasible, self.failed)
        if np.isfinite(found.best).any():
            ax.step(runs, found.best, "C3", where="post", label="best so far")
        if self.failed.any():
            foot = {"transform": ax.get_xaxis_transform(), "label": "failed"}
            ax.plot(runs[self.failed], np.full(self.failed.sum(), 0.02), "kx", **foot)
        ax.set(xlabel="run", ylabel=found.names[0] if is_single else "hypervolume")
        ax.locator_params(axis="x", integer=True)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return self


@dataclass(eq=False)
class ParetoDisplay(Display):
    """The runs in each pair of objectives, with those of the Pareto front marked.

    Under noise the front is the emulator's, with two standard deviations either side.

    Parameters
    ----------
    front, progress : Bunch
        A study's ``pareto_`` and ``progress_``.
    failed : ndarray of bool, of shape (n_runs,)
    """

    front: Bunch
    progress: Bunch
    failed: np.ndarray

    @classmethod
    def from_study(cls, study: Any, *, axes: Any = None) -> Self:
        """Draw the runs so far.

        Parameters
        ----------
        study : Study
            With two objectives or more.
        """
        if len(study.progress_.names) < 2:
            raise ValueError(
                "A front needs finished runs, and several objectives. Use ProgressDisplay."
            )
        return cls(study.pareto_, study.progress_, study.failed_).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes for each pair of objectives, or on a new figure."""
        front, names = self.front, self.front.objectives
        pairs = [list(pair) for pair in combinations(range(len(names)), 2)]
        for ax, pair in zip(self._panels(len(pairs), axes, size=(4.6, 3.8)), pairs, strict=True):
            _scatter(ax, self.progress.targets[:, pair], self.progress.feasible, self.failed)
            across, up = 2 * front.stds[:, pair].T
            ax.errorbar(*front.estimates[:, pair].T, up, across, "C3o", label="Pareto front")
            ax.set(xlabel=names[pair[0]], ylabel=names[pair[1]])
        self.axes_[0].legend()
        return self


def _scatter(ax: Any, points: Floats, feasible: np.ndarray, failed: np.ndarray) -> None:
    if feasible.any():
        ax.plot(*points[feasible].T, "C0.", label="runs")
    if (is_out := ~(feasible | failed)).any():
        hollow = {"color": "grey", "fillstyle": "none", "markersize": 4}
        ax.plot(*points[is_out].T, "o", **hollow, label="infeasible")
