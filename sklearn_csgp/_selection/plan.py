"""The selection step: whitening, then the mean, then the kernel."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from .._linalg.registry import make_solver
from .._model.likelihood import Model, Parameters
from .._model.terms import build_pipeline
from .._utils.progress import progress_bar
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputScaler
from ..kernels import Wendland
from .budget import Budget, require_room
from .mean import Mean, choose_mean
from .pilot import choose_kernel, choose_whitening
from .request import Request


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


def select(
    inputs: Floats, y: Floats, noise: Floats | None, request: Request, rng: np.random.Generator
) -> Plan:
    """Resolve the request on rows in random order, with standardised outputs y (n, t)."""
    with progress_bar(request.verbose, "selection", total=3) as progress:
        whiten, whitening_scores = choose_whitening(inputs, y, noise, request)
        scaler = InputScaler(whiten)
        X = as_matrix(scaler.fit_transform(inputs))
        require_room(X, request)
        progress(1)

        mean = choose_mean(X, y, request, rng)
        progress(1)

        budget = Budget(X, request, mean.terms.shape[1])
        limits_density = request.C is None and request.inference != "fixed"
        is_full = budget.is_dense and limits_density
        solver = request.solver or ("dense" if is_full else "builtin")
        first = make_solver(solver, request.kernel or Wendland(), X)
        model = Model(first, y, mean.terms, mean.groups, noise)
        trial, kernel_scores = choose_kernel(model, request)
        progress(1)

    max_density = (limits_density and request.density) or 1.0
    return Plan(
        build_pipeline({"scale": scaler}, mean.legendre, mean.extra),
        mean,
        replace(model, solver=make_solver(solver, trial.kernel, X, max_density)),
        trial.parameters,
        budget,
        Bunch(whitening=whitening_scores, degree_study=mean.study, kernels=kernel_scores),
        trial.n_evaluations,
    )
