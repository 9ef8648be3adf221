"""The display of a fit's additive effects, oblique directions and warps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inspection.pipelines import final_step
from .._inspection.structure import NO_EFFECT, axis_names, directions, effects, warp_curves
from .._typing import Floats
from ._base import Display

_MOST_WARPS = 8


@dataclass(eq=False)
class StructureDisplay(Display):
    """Which inputs act alone and which interact, the directions found, and the warps.

    Parameters
    ----------
    names : list of str
        The inputs, or their principal components.
    shares : ndarray of shape (2, n_features) or None
        The shares of the predictive mean's variance from each input alone, and together with
        others. None leaves their panel out.
    directions : ndarray of shape (n_directions, n_features)
        Unit rows in the scaled and warped inputs. The output changes fastest along the first.
    ranges : ndarray of shape (n_directions,)
        The range along each.
    warps : ndarray of shape (n_features or 0, 2, n_points)
        Each scaled input, and its warp.
    """

    names: list[str]
    shares: Floats | None
    directions: Floats
    ranges: Floats
    warps: Floats

    @classmethod
    def from_estimator(cls, estimator: Any, *, axes: Any = None) -> Self:
        """Draw what a fitted model has learned. Of several output groups, it draws the first."""
        model = final_step(estimator)[0]
        check_is_fitted(model)
        found = effects(model)
        shares = np.array([found.alone, found.with_others])
        return cls(axis_names(model), shares, *directions(model), warp_curves(model)).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on one axes for each of shares, directions and warps that the fit has."""
        wanted = {
            self._draw_shares: self.shares is not None,
            self._draw_directions: len(self.directions) > 0,
            self._draw_warps: len(self.warps) > 0,
        }
        panels = [draw for draw, is_there in wanted.items() if is_there]
        size = (4.0, max(3.2, 0.22 * len(self.names)))
        for draw, ax in zip(panels, self._panels(len(panels), axes, size), strict=True):
            draw(ax)
        return self

    def _draw_shares(self, ax: Any) -> None:
        assert self.shares is not None
        ax.barh(self.names, self.shares[0], label="alone")
        ax.barh(self.names, self.shares[1], left=self.shares[0], label="with others")
        ax.set(xlabel="share of the variance", title="Effects")
        ax.invert_yaxis()
        ax.legend()

    def _draw_directions(self, ax: Any) -> None:
        image = ax.imshow(self.directions.T, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
        ax.set_xticks(range(len(self.ranges)), [f"{one:.2g}" for one in self.ranges])
        ax.set_yticks(range(len(self.names)), self.names)
        ax.set(xlabel="range along the direction", title="Directions")
        ax.figure.colorbar(image, ax=ax, label="weight of the input")

    def _draw_warps(self, ax: Any) -> None:
        bends = np.abs(self.warps[:, 1] - self.warps[:, 0]).max(axis=1)
        if self.shares is not None:
            bends *= self.shares.sum(axis=0) > NO_EFFECT
        ax.plot([0, 1], [0, 1], "k--", linewidth=0.8, label="no warp")
        for k in np.sort(np.argsort(-bends)[: min(_MOST_WARPS, np.count_nonzero(bends))]):
            ax.plot(*self.warps[k], label=self.names[k])
        ax.set(xlabel="scaled input", ylabel="warped", title="Warps")
        ax.legend(fontsize="small")
