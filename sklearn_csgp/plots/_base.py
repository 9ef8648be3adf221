"""The base class of the displays, which lays out their axes, and a helper for labels."""

from typing import Any

import numpy as np

_LONGEST_LABEL = 14  # characters


def label_levels(ax: Any, labels: list[Any]) -> None:
    """Name a category's levels along the x axis."""
    texts = [str(label) for label in labels]
    texts = [one if len(one) <= _LONGEST_LABEL else f"{one[:_LONGEST_LABEL]}..." for one in texts]
    ax.set_xticks(range(len(texts)), texts, rotation=30, ha="right")
    ax.set_xlim(-0.5, len(texts) - 0.5)


class Display:
    figure_: Any
    axes_: np.ndarray

    def _panels(
        self,
        count: int,
        axes: Any,
        size: tuple[float, float] = (3.6, 2.7),
        rows: int | None = None,
    ) -> np.ndarray:
        """The given axes, or a new grid of them."""
        if axes is None:
            import matplotlib.pyplot as plt

            rows = rows or (-(-count // 3) if count != 4 else 2)
            columns = -(-count // rows)
            figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
            axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
        self.axes_ = np.ravel(axes)
        if len(self.axes_) != count:
            raise ValueError(f"This display needs {count} axes; got {len(self.axes_)}.")
        self.figure_ = self.axes_[0].figure
        return self.axes_

    def _square(self, count: int, axes: Any) -> np.ndarray:
        """A square grid of axes, with one for each pair of `count` inputs."""
        side = max(1.7, 4.2 / count)
        self.axes_ = self._panels(count**2, axes, (1.1 * side, side), count).reshape(count, count)
        return self.axes_
