"""The pictures of a report, each as the text of an SVG file. Draw them under `STYLE`."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._data.frames import evenly_thinned
from .._data.validation import input_names
from .._design.past_runs import top_fidelity
from ..plots import PredictionDisplay, ReliabilityDisplay, SliceDisplay
from .runs import as_taken, with_labels
from .validation import Validation

# Names are never parsed as mathematics. They stay text, so the browser can draw any alphabet.
STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "csgp",
    "axes.formatter.use_mathtext": False,
}
_MOST_BARS = 15  # inputs in a bar chart
_MOST_POINTS = 2000  # runs in a slice
_GRID = 100  # points along a slice
_LONGEST_NAME = 32  # characters


def validation_figure(found: Validation, output: int) -> str:
    figure, axes = _grid(1 if found.std is None else 2, (4.6, 4.0))
    if found.std is None:
        classes = np.array(found.names)
        ReliabilityDisplay.from_predictions(found.y, found.mean, classes=classes, axes=axes)
    else:
        PredictionDisplay.from_predictions(found.y, found.mean, found.std, output=output, axes=axes)
        axes[0].set_title(axes[0].get_title().replace("NSE", "R\u00b2"))
    return _svg(figure)


def shares_figure(names: np.ndarray, bars: dict[str, tuple[np.ndarray, Any]], label: str) -> str:
    """A bar chart of the inputs, ordered by the last of the `bars`: {name: (values, stds)}."""
    order = np.argsort(-[*bars.values()][-1][0], kind="stable")[:_MOST_BARS]
    figure, (ax,) = _grid(1, (7.5, 1.1 + 0.4 * len(order)))
    height = 0.8 / len(bars)
    for k, (kind, (values, stds)) in enumerate(bars.items()):
        places = np.arange(len(order)) + (k + 0.5) * height - 0.4
        errors = None if stds is None else 2 * stds[order]
        ax.barh(places, values[order], height, xerr=errors, label=kind)
    ax.set(yticks=range(len(order)), yticklabels=[*map(_short, names[order])], xlabel=label)
    ax.set_xlim(left=0)
    ax.invert_yaxis()
    if len(bars) > 1:
        ax.legend(loc="lower right")
    return _svg(figure)


def slices_figure(model: Any, inputs: np.ndarray, output: int) -> str:
    rows, (figure, axes) = model.training_, _grid(len(inputs), (3.1, 2.6))
    top = np.arange(len(rows.X))[top_fidelity(rows)]
    some = evenly_thinned(top[~rows.failed[top]], _MOST_POINTS)
    X = as_taken(model, with_labels(model, rows.X[some]))
    for ax, k in zip(axes, inputs.tolist(), strict=True):
        SliceDisplay.from_estimator(
            model, X, rows.y[some], feature=k, output=output, grid_resolution=_GRID, axes=ax
        )
        ax.get_legend().remove()
        ylabel = _short(model.output_names_[output]) if ax.get_subplotspec().is_first_col() else ""
        ax.set(xlabel=_short(ax.get_xlabel()), ylabel=ylabel)
    return _svg(figure)


def class_slices_figure(model: Any, inputs: np.ndarray) -> str:
    runs, (figure, axes) = model.training_.X, _grid(len(inputs), (3.1, 2.6))
    middle = np.sort(runs, axis=0)[(len(runs) - 1) // 2]
    for ax, k in zip(axes, inputs.tolist(), strict=True):
        own, labels = runs[~np.isnan(runs[:, k]), k], model.categories_[k]
        is_category = model.is_categorical_[k]
        grid = np.unique(own) if is_category else np.linspace(own.min(), own.max(), _GRID)
        line = np.where(np.arange(len(middle)) == k, grid[:, None], middle)
        chances = model.predict_proba(as_taken(model, with_labels(model, line)))
        lines = ax.plot(grid, chances, "o" if is_category else "-")
        if labels:
            ax.set_xticks(grid, [_short(labels[int(code)]) for code in grid], rotation=30)
        ax.set(xlabel=_short(input_names(model)[k]), ylabel="probability", ylim=(-0.03, 1.03))
    figure.legend(lines, [*map(_short, model.classes_)], loc="outside upper center", ncols=5)
    return _svg(figure)


def _grid(count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    columns = min(count, 3) if count != 4 else 2
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _short(name: Any) -> str:
    text = "".join(one if one.isprintable() else " " for one in str(name))
    return text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}..."


def _svg(figure: Figure) -> str:
    figure.savefig(text := io.StringIO(), format="svg", dpi=150, metadata={"Date": None})
    return text.getvalue()
