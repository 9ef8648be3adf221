"""The display of Sobol indices and main effects."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._data.names import Names
from .._runtime.remarks import remarking
from ..sensitivity import main_effects, sobol_indices
from ._base import Display, label_levels


@dataclass(eq=False)
class SensitivityDisplay(Display):
    """Sobol indices and main effects, each with two standard deviations either side.

    Parameters
    ----------
    indices, effects : Bunch
        From :func:`~sklearn_csgp.sensitivity.sobol_indices` and
        :func:`~sklearn_csgp.sensitivity.main_effects`.
    output : int or str, default=0
        Which of several outputs to draw, by position or by name.
    """

    indices: Bunch
    effects: Bunch
    output: int | str = 0

    @classmethod
    @remarking
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike | None = None,
        *,
        bounds: Any = None,
        output: int | str = 0,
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
        output = Names.of_outputs(self.indices.get("output_names", [])).index(self.output)
        bars, *curves = self._panels(1 + len(names), axes)
        positions = np.arange(len(names))
        for shift, kind in ((-0.2, "first_order"), (0.2, "total_order")):
            value, std = (
                self.indices[key].reshape(len(names), -1)[:, output]
                for key in (kind, f"{kind}_std")
            )
            bars.barh(positions + shift, value, 0.4, xerr=2 * std, label=kind.replace("_", " "))
        bars.set(yticks=positions, yticklabels=names, xlabel="Sobol index")
        bars.invert_yaxis()
        bars.legend()

        means, stds = (np.atleast_3d(self.effects[key])[..., output] for key in ("mean", "std"))
        for ax, name, grid, mean, std in zip(
            curves, names, self.effects.grid, means, stds, strict=True
        ):
            if labels := self.effects.get("levels", {}).get(name):
                first = np.unique(grid, return_index=True)[1]
                ax.errorbar(grid[first], mean[first], 2 * std[first], fmt="o")
                label_levels(ax, labels)
            else:
                ax.fill_between(grid, mean - 2 * std, mean + 2 * std, alpha=0.3, linewidth=0)
                ax.plot(grid, mean)
                ax.locator_params(axis="x", nbins=4)
            ax.set(xlabel=name, ylabel="main effect")
            if ax is not curves[0]:
                ax.sharey(curves[0])
        curves[0].autoscale(axis="y")
        return self
