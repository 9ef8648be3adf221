"""How well an emulator predicts runs that it has not seen."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.stats import binom
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

from .._data.frames import take_rows
from .._data.sites import first_alike
from .._design.past_runs import top_fidelity
from .._runtime.remarks import held_back
from ..metrics import interval_coverage
from .runs import is_classifier, training_table

_FOLDS = 5
# The folds are refitted from `_FEWEST` sites to `_MOST` rows. There a fit is quick, and leaving one
# run out without refitting is optimistic.
_FEWEST, _MOST = 15, 300
_MOST_OUTPUTS = 20  # with more, the folds are not refitted
_COVERAGE = 0.95
_BY_CHANCE = 0.01  # a low coverage gets a warning only if its binomial p-value is below this
_POOR = 0.5  # a lower R^2 gets a warning


@dataclass(frozen=True)
class Validation:
    """Held-out predictions of the runs, with a column for each of the outputs in `names`.

    For a classifier, `names` are the classes, `y` holds labels, `mean` holds probabilities, and
    `std` is None.
    """

    method: str
    names: list[str]
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray | None = None

    @classmethod
    def of(cls, model: Any) -> Self:
        rows, method = model.training_, "leaving out each run, without refitting, which can flatter"
        if is_classifier(model):
            return cls(method, model.classes_.tolist(), rows.y, model.loo_predict_proba())
        y = rows.y.reshape(len(rows.y), -1).copy()
        y[rows.failed] = np.nan
        if (found := _by_refitting(model)) is not None:
            kept = f"{1 - 1 / _FOLDS:.0%} of the runs"
            method = f"{_FOLDS}-fold cross-validation, with a new fit to each {kept}"
        else:
            found = model.loo_predict(return_std=True, leave_out="site")
        if count := len(model.outliers_):
            y[model.outliers_] = np.nan
            method += f", and without scoring the {count:,} run(s) with wild values"
        mean, std = (np.reshape(one, y.shape) for one in found)
        y[~np.isfinite(mean + std)] = np.nan
        is_top = top_fidelity(rows)
        return cls(method, model.output_names_.tolist(), y[is_top], mean[is_top], std[is_top])

    def table(self, most: int) -> list[list[str]]:
        """The cells of a table of scores: a header, and the first `most` outputs or classes."""
        if self.std is None:
            is_right = np.array(self.names, object)[self.mean.argmax(axis=1)] == self.y
            each = ((name, is_right[self.y == name]) for name in self.names[:most])
            return [
                ["class", "runs", "recognised"],
                *([str(n), f"{len(own):,}", f"{own.mean():.0%}"] for n, own in each),
            ]
        lines = [["output", "runs", "RMSE", "R\u00b2", "in 95% intervals"]]
        for k, name in enumerate(self.names[:most]):
            count, error, explained, covered = self._scores(k)
            lines.append([name, f"{count:,}", f"{error:.3g}", f"{explained:.4f}", f"{covered:.0%}"])
        return lines

    def concerns(self, most: int) -> list[str]:
        """Warnings of poor accuracy or narrow intervals, among the first `most` outputs."""
        out = []
        for k, name in enumerate(self.names[:most] if self.std is not None else []):
            count, _, explained, covered = self._scores(k)
            if explained < _POOR:
                out.append(
                    f"The emulator explains little of {name!r} (R\u00b2 {explained:.2f}). Unless "
                    "that is mostly noise, add runs, or look for an input that is missing."
                )
            p_value = binom.cdf(round(count * covered), count, _COVERAGE)
            if p_value < _BY_CHANCE and covered < 2 * _COVERAGE - 1:
                out.append(
                    f"The 95% intervals of {name!r} held only {covered:.0%} of the runs that were "
                    "left out, so its error bars are too narrow. Add runs, or try a transform of "
                    "it."
                )
        return out

    def _scores(self, k: int) -> tuple[int, float, float, float]:
        """Output k's number of runs, RMSE, R^2 and coverage."""
        assert self.std is not None
        y, mean, std = (one[~np.isnan(self.y[:, k]), k] for one in (self.y, self.mean, self.std))
        error = float(np.sqrt(np.mean((y - mean) ** 2)))
        explained = 1 - (error / y.std()) ** 2 if np.ptp(y) else np.nan
        return len(y), error, explained, interval_coverage(y, mean, std, _COVERAGE)


def _by_refitting(model: Any) -> np.ndarray | None:
    """The means and the stds from refitted folds, each of which keeps replicates together.

    It is None if the table is too small or too large, has fidelities or slopes, or a fold fails.
    """
    rows, table = model.training_, training_table(model)
    sites = first_alike(np.nan_to_num(rows.X))
    is_plain = rows.fidelity is None and not rows.n_slopes and rows.y[0].size <= _MOST_OUTPUTS
    if not (is_plain and len(set(sites)) >= _FEWEST and len(sites) <= _MOST):
        return None
    out, fresh = np.empty((2, *rows.y.shape)), clone(model).set_params(verbose=0, random_state=0)
    folds = GroupKFold(_FOLDS, shuffle=True, random_state=0)
    try:
        with held_back():
            for kept, held in folds.split(sites, groups=sites):
                noise = None if rows.noise_variance is None else rows.noise_variance[kept]
                fresh.fit(take_rows(table, kept), rows.y[kept], noise)
                mean, std = fresh.predict(take_rows(table, held), return_std=True)
                known = 0 if rows.noise_variance is None else rows.noise_variance[held]
                out[:, held] = mean, np.sqrt(std**2 + known)
    except ValueError:  # a fold has too few runs of some output
        return None
    return out
