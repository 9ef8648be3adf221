"""The selection step: whitening, then the mean, then the kernel."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from .._fit.runs import Runs
from .._fit.settings import Settings
from .._model.likelihood import Model, Parameters
from .._utils.progress import progress_bar
from .._utils.validation import as_matrix
from ..features import InputScaler
from ..kernels import Wendland
from .budget import Budget, require_room
from .mean import Mean, choose_mean
from .pilot import choose_kernel, choose_whitening


@dataclass(frozen=True)
class Plan:
    """A model without any "auto" left, where to start fitting it, and why it was chosen."""

    pipeline: Pipeline
    mean: Mean
    model: Model
    start: Parameters
    budget: Budget
    report: Bunch
    n_factorizations: int


def select(runs: Runs, settings: Settings, rng: np.random.Generator) -> Plan:
    """Resolve the settings on these runs."""
    with progress_bar(settings.verbose, "selection", total=3) as progress:
        whiten, whitening_scores = choose_whitening(runs.X, runs.y, runs.noise, settings)
        scaler = InputScaler(whiten)
        X = as_matrix(scaler.fit_transform(runs.X))
        require_room(X, settings)
        progress(1)

        mean = choose_mean(X, runs.y, settings, rng)
        progress(1)

        budget = Budget(X, settings, mean.terms.shape[1])
        limits_density = settings.C is None and settings.inference != "fixed"
        is_full = budget.is_dense and limits_density
        model = Model(
            settings.kernel or Wendland(),
            X,
            runs.y,
            mean.terms,
            mean.groups,
            runs.noise,
            solver=settings.solver or ("dense" if is_full else "builtin"),
        )
        trial, kernel_scores = choose_kernel(model, settings)
        progress(1)

    max_density = (limits_density and settings.density) or 1.0
    return Plan(
        Pipeline([("scale", scaler), ("features", mean.features)]),
        mean,
        replace(model, kernel=trial.kernel, max_density=max_density),
        trial.parameters,
        budget,
        Bunch(whitening=whitening_scores, degree_study=mean.study, kernels=kernel_scores),
        trial.n_evaluations,
    )
