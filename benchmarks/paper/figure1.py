"""Figure 1: four fits to one draw of a process with covariance exp(-5 |x - x'|^1.5)."""

from argparse import Namespace

import numpy as np

from sklearn_csgp.kernels import Bohman, PowerExponential

from ..harness import panels, paper_model

TRUE_RANGE = 5 ** (-1 / 1.5)


def run(options: Namespace) -> None:
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, 401)
    covariance = PowerExponential(1.5)((grid[:, None] - grid) / TRUE_RANGE)
    truth = np.linalg.cholesky(covariance) @ rng.normal(size=len(grid))
    rows = np.r_[0, np.arange(12, 372, 30) + rng.integers(0, 20, 12), 400]
    models = {
        "(a) the true covariance": {"kernel": PowerExponential(1.5), "ranges": TRUE_RANGE},
        # No two points are in range, so the errors are white noise: least squares.
        "(b) least squares, degree 6": {"degree": 6, "ranges": 1e-9, "nugget": 1e6},
        "(c) Bohman, range 0.1": {"kernel": Bohman(), "ranges": 0.1},
        "(d) Bohman, range 0.1, degree 2": {"kernel": Bohman(), "ranges": 0.1, "degree": 2},
    }
    figure, axes = panels(2, 2, size=(4, 2.6), sharex=True, sharey=True)
    for ax, (title, settings) in zip(axes.flat, models.items(), strict=True):
        model = paper_model(**{"inference": "fixed", "degree": 0} | settings)
        model.fit(grid[rows, None], truth[rows])
        ax.fill_between(grid, *model.predict_interval(grid[:, None]).T, color="0.85")
        ax.plot(grid, truth, ":", color="tab:red", linewidth=1, label="truth")
        ax.plot(grid, model.predict(grid[:, None]), color="black", linewidth=1, label="prediction")
        ax.plot(grid[rows], truth[rows], "ko", markersize=4)
        ax.set_title(title, fontsize=10)
    axes[0, 0].legend()
    figure.savefig(options.output / "figure1.png")
