"""The data on which candidates are fitted and cross-validated.

Few runs get the exact model, `WholeData`, and many get a sample of Vecchia's likelihood,
`SampledTerms`. A "term" here is one site's term in the likelihood, not a term of the mean.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._covariance import Covariance
from ..._data.observations import Observations
from ..._linalg.functionals.blocks import BlockSolver
from ..._linalg.functionals.matrix import Functionals, flops_of_matrix
from ..._linalg.interface import FLOPS_PER_DISTANCE, Neighbourhood
from ..._linalg.registry import solver_for
from ..._linalg.vecchia.counts import usual_counts
from ..._linalg.vecchia.sample import SampledSolver, evenly_spaced
from ..._linalg.vecchia.solver import flops_per_site
from ..._model.likelihood import Conditional, Fit, Model, Parameters
from ..._model.validation import Residuals, Validator
from ..._typing import Floats, Ints
from .candidate import Candidate
from .site_groups import group_folds

_VALIDATION_SHARE, _MOST_VALIDATED = 6, 1200  # one site in so many is held out, up to so many
_FEWEST_TERMS, _TERMS_PER_PARAMETER = 2000, 10  # in a sample of Vecchia's likelihood
_STALE = 0.1  # the sd of the log ratios of distances at which neighbours are found anew
_PAIRS = 200  # the number of sites, paired in turn, on which that sd is measured


class Trials(ABC):
    """The likelihood and the cross-validation by which a selector judges its candidates.

    The `runs` are at scaled inputs, in random order. Candidates are fitted to the first
    `n_training` of them.
    """

    def __init__(self, runs: Observations) -> None:
        self.runs, self.n_training = runs, len(runs)
        self.n_groups = None if runs.site_groups is None else len(np.unique(runs.site_groups))

    @abstractmethod
    def model(self, candidate: Candidate, parameters: Parameters, n_parameters: int = 0) -> Model:
        """The candidate's model near these parameters, with enough data to fit `n_parameters`."""

    def n_terms(self, n_parameters: int) -> int:
        """The number of sites in the likelihood of a `model` for so many parameters."""
        return self.n_training

    def on_all_runs(self, parameters: Parameters) -> Parameters:
        """The parameters at which the final fit starts, if the winner has these."""
        return parameters

    def is_stale(self, fit: Fit) -> bool:
        """Whether the parameters have moved so far that the model needs new neighbours."""
        return False

    def residuals(self, fit: Fit) -> tuple[Floats, Floats]:
        """Some inputs and the fit's residuals there, in which a restart looks for short waves."""
        return self.runs.X, fit.weights

    def flops(self, covariance: Covariance, n_terms: int) -> float:
        """The flops in one likelihood with a constant mean, on `n_terms` sites."""
        if self.runs.steps is not None:
            return flops_of_matrix(n_terms)
        return dense_flops(n_terms, len(covariance.ranges))

    def cross_validate(self, candidate: Candidate, fit: Fit) -> list[Residuals]:
        """The residuals at single held-out sites, and then those at any whole site groups."""
        sites = np.arange(len(self.runs.values))
        training, later = np.split(sites, [np.searchsorted(self.runs.values, self.n_training)])
        singles = later if len(later) else sites
        tables = [self._validator(candidate, fit, training).residuals(singles)]
        if folds := self._folds:
            each = [self._validator(candidate, fit, rest).residuals(held) for held, rest in folds]
            tables.append(Residuals.joined(each))
        return tables

    @cached_property
    def _folds(self) -> list[tuple[Ints, Ints]]:
        groups = self.runs.without_slopes.site_groups
        return [] if groups is None else group_folds(groups)

    def _validator(self, candidate: Candidate, fit: Fit, among: Ints) -> Validator:
        is_same = len(among) == len(fit.model.runs.values)
        return Validator(fit.model, fit.parameters, fit.scale, among, fit if is_same else None)


class WholeData(Trials):
    """The exact model on all the runs. Cross-validation leaves out each in turn."""

    def __init__(self, runs: Observations, solver: str, power: float = 1.0) -> None:
        super().__init__(runs)
        self._solver, self._power = solver_for(solver, runs), power

    def model(self, candidate: Candidate, parameters: Parameters, n_parameters: int = 0) -> Model:
        mean = candidate.mean
        return Model(self._solver, self.runs, mean.terms, mean.scale_index, power=self._power)


class SampledTerms(Trials):
    """A sample of the terms of Vecchia's likelihood, which grows with the parameters to be fitted.

    The last sites are in no term, and serve cross-validation. Each site must have one run. With
    `is_whole` nothing is sampled or held out, and every site has a term.
    """

    def __init__(
        self, runs: Observations, n_neighbours: int | None, is_whole: bool = False
    ) -> None:
        super().__init__(runs)
        self._fewest = len(runs) if is_whole else _FEWEST_TERMS
        n_validated = min(len(runs.values) // _VALIDATION_SHARE, _MOST_VALIDATED)
        if n_validated and not is_whole:
            self.n_training = int(runs.values[-n_validated])
        self._counts = usual_counts(self.n_training, n_neighbours)
        self._solvers: list[SampledSolver | BlockSolver] = []

    def n_terms(self, n_parameters: int) -> int:
        doublings = np.log2(max(1, _TERMS_PER_PARAMETER * n_parameters / self._fewest))
        return min(self.n_training, self._fewest * 2 ** int(np.ceil(doublings)))

    def model(self, candidate: Candidate, parameters: Parameters, n_parameters: int = 0) -> Model:
        solver = self._solver(parameters.covariance, self.n_terms(n_parameters))
        mean, rows = candidate.mean, solver.rows
        return Model(solver, self.runs[rows], mean.terms[rows], mean.scale_index)

    def is_stale(self, fit: Fit) -> bool:
        assert fit.model.solver.neighbourhood is not None
        return self._differ(fit.model.solver.neighbourhood.metric, fit.parameters.covariance)

    def residuals(self, fit: Fit) -> tuple[Floats, Floats]:
        assert isinstance(fit, Conditional)
        return fit.model.runs.X[fit.model.solver.counted], fit.residuals.white

    def flops(self, covariance: Covariance, n_terms: int) -> float:
        if self.runs.steps is not None:
            return self._solver(covariance, n_terms).cost(covariance, 0).flops
        return n_terms * flops_per_site(covariance, self._counts[0])

    def _solver(self, covariance: Covariance, n_terms: int) -> SampledSolver | BlockSolver:
        """A solver for so many terms. An earlier one is reused while its neighbours still suit."""
        for old in reversed(self._solvers):
            if len(old.rows[old.counted]) == n_terms and not self._differ(
                old.neighbourhood.metric, covariance
            ):
                return old
        runs, near = self.runs[: self.n_training], Neighbourhood(covariance, *self._counts)
        self._solvers.append(
            SampledSolver(runs.X, near, evenly_spaced(len(runs), n_terms))
            if runs.steps is None
            else BlockSolver(Functionals.of(runs), near, n_terms)
        )
        return self._solvers[-1]

    def _differ(self, one: Covariance, other: Covariance) -> bool:
        """Whether the two covariances measure distances so differently as to change neighbours."""
        X = self.runs.X[self.runs.values[:_PAIRS]]
        steps = [np.diff(each.coordinates(X), axis=0) for each in (one, other)]
        return bool(np.std(np.log(np.divide(*np.linalg.norm(steps, axis=2)))) > _STALE)

    def _validator(self, candidate: Candidate, fit: Fit, among: Ints) -> Validator:
        in_fit, usual = self._counts  # candidates are compared with fewer neighbours, to save time
        count = candidate.n_prediction_neighbours or min(2 * in_fit, usual)
        model = Model(fit.model.solver, self.runs, candidate.mean.terms, candidate.mean.scale_index)
        return Validator(model, fit.parameters, fit.scale, among, fit, count)


def dense_flops(n: int, n_inputs: int) -> float:
    """The flops in one exact likelihood of n runs, with a constant mean."""
    return n**3 / 3 + FLOPS_PER_DISTANCE * n_inputs * n * n / 8
