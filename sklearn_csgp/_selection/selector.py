"""The selector: it fits and scores whatever the moves propose, while its budget lasts."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from .._linalg.vecchia.solver import flops_per_site
from .._model.likelihood import Conditional, Fit, Model, Parameters
from .candidate import Candidate
from .climbing import MOST_STEPS, TOLERANCE, TOLERANCE_PER_VALUE, Climber, Peak
from .frames import Frames, frozen_maps
from .neighbours import usual_counts
from .range_bound import RangeBound
from .request import Request
from .score import ROUNDING, Complexity, Evidence, cross_validated, trust_in_likelihood
from .trials import Trials, dense_flops

# In flops, of which a core does some 3e10 a second. The budget grows as the root of the rows.
_BUDGET_AT_2000_ROWS, _LEAST_BUDGET = 2e11, 1e11
_LARGEST_SHARE = 0.15  # of the budget, for one candidate
_FEWEST_STEPS = 3  # with fewer, a candidate could not show its worth
_OVERHEAD = 6e7  # of one step, in Python
_GRADIENT = 3.0  # a likelihood with its gradient costs as much as so many without
_PER_PARAMETER = 0.02  # and each parameter of a part adds this share of one
_LIKELIHOODS_PER_PREDICTION = 100  # in a typical use, if as many points are predicted as fitted


class Selector:
    """`candidates` holds all that were scored, by their descriptions.

    `is_exact` says whether the winner will be fitted by an exact solver.
    """

    def __init__(
        self, trials: Trials, frames: Frames, bound: RangeBound, request: Request, is_exact: bool
    ) -> None:
        self.trials, self.frames, self.request, self.is_exact = trials, frames, request, is_exact
        self.candidates: dict[str, Candidate] = {}
        self.n_evaluations, self._bound = 0, bound
        self._budget = max(_LEAST_BUDGET, _BUDGET_AT_2000_ROWS * np.sqrt(len(trials.runs) / 2000))
        self._budget *= np.sqrt(len(trials.runs) / len(trials.runs.values))  # slopes are dear runs
        self._left, self._offsets = self._budget, dict[int, float]()

    def best(self, where: Callable[[Candidate], bool] = lambda _: True) -> Candidate:
        """Among those that have what the user's arguments demand of the covariance, if any has."""
        found = [one for one in self.candidates.values() if where(one)]
        warped = [one for one in found if self.request.warp and "warp" in one.covariance.names]
        best, *others = warped or found
        for rival in others:
            best = rival if rival.beats(best) else best
        return best

    @property
    def winner(self) -> Candidate:
        return self.best(lambda one: not one.is_provisional)

    @property
    def is_finished(self) -> bool:
        """Whether nothing is left to gain but rounding, and the arguments demand nothing more."""
        best = self.best()
        return best.evidence.crps < 10 * ROUNDING and not (best.is_provisional or self.request.warp)

    def pay(self, flops: float) -> bool:
        """Take these from the budget, if it has them."""
        if flops > self._left:
            return False
        self._left -= flops
        return True

    def can_afford(self, candidate: Candidate, n_terms_of_mean: int) -> bool:
        """Whether it could be considered with a mean of this size."""
        return self._steps(self._price(candidate, (), n_terms_of_mean)) >= _FEWEST_STEPS

    def consider(
        self,
        candidate: Candidate,
        refit: Collection[str] = (),
        explore: bool = False,
        is_required: bool = False,
    ) -> Candidate | None:
        """Fit and score a candidate; None if the budget does not allow it, or its matrix fails.

        Maps that will be frozen move only if they are named in `refit`. To `explore` is to try
        other starts too. A structure that was scored before is not fitted again, but for `refit`.
        """
        if (known := self.candidates.get(candidate.description)) and not refit:
            return known
        covariance = candidate.covariance
        if self.frames.samples_maps and candidate.mean.terms.shape[1] == 1:
            refit = covariance.names  # it must be scored where its chain will go
        held = {one.name for one in frozen_maps(covariance)} - set(refit)
        parts = [part.name for part in covariance.parts if part.name not in held]
        price = self._price(candidate, parts, candidate.mean.terms.shape[1])
        if (steps := self._steps(price)) < _FEWEST_STEPS and not is_required:
            return None
        try:
            peak = self._fit(candidate, parts, max(steps, _FEWEST_STEPS), explore)
            scored = self._score(candidate, peak)
        except np.linalg.LinAlgError:
            if is_required:
                raise
            return None
        self.n_evaluations += peak.n_evaluations
        self._left -= price * (peak.n_evaluations + 1)
        if not known or scored.beats(known) or self.frames.samples_maps:
            self.candidates[scored.description] = scored
        return scored

    def rescore(self, variant: Candidate) -> Candidate:
        """Score a variant of a fitted candidate that has the same likelihood."""
        model = self.trials.model(variant, variant.parameters, variant.mean.terms.shape[1])
        fit = Conditional(model, variant.parameters)
        self.candidates[variant.description] = self._validate(variant, fit, variant.evidence)
        return self.candidates[variant.description]

    def _fit(self, candidate: Candidate, parts: list[str], steps: int, explore: bool) -> Peak:
        trials, start, spent = self.trials, candidate.parameters, 0
        n_parameters = _count(candidate, parts) + candidate.mean.terms.shape[1]

        def model_at(parameters: Parameters) -> Model:
            return trials.model(candidate, parameters, n_parameters)

        model, tolerance = model_at(start), TOLERANCE
        if not self.request.preset.is_sparse:
            tolerance = max(tolerance, TOLERANCE_PER_VALUE * model.dof * model.n_outputs)
        climber = Climber(self._bound, self.request, parts, tolerance, steps)
        if len(start.scales) != model.scale_index.max() + 1:
            start, spent = climber.start_for_new_mean(model, start)
        peak = climber.climb(model, start)
        if explore:
            peak = climber.restart(model_at, peak, trials.runs.X, trials.residuals(peak.fit))
        spent += peak.n_evaluations
        while trials.is_stale(peak.fit):
            climber = replace(climber, most_steps=max(0, steps - spent))
            peak = climber.climb(model_at(peak.parameters), peak.parameters)
            spent += peak.n_evaluations
        return replace(peak, n_evaluations=spent)

    def _score(self, candidate: Candidate, peak: Peak) -> Candidate:
        fitted, fit = replace(candidate, parameters=peak.parameters), peak.fit
        if self.request.preset.is_sparse:
            return replace(fitted, score=peak.log_posterior)
        n_sites, n_terms = self.trials.n_terms(0), len(fit.model.y[fit.model.solver.counted])
        n_values = n_terms * fit.model.n_outputs
        free = fitted.covariance.free_values(peak.information)
        complexities = candidate.evidence.complexities | {
            part.name: Complexity.of(
                part.at(free[part.name]), peak.information[part.name], n_values
            )
            for part in fitted.covariance.named(peak.information)
        }
        weight = n_sites / n_terms / fit.model.n_outputs
        log_posterior = weight * peak.log_posterior + self._offset(fit.model, n_terms, weight)
        apart = self.trials.n_training < len(self.trials.runs)
        evidence = Evidence(log_posterior, complexities, n_sites, self.trials.n_groups, apart)
        return self._validate(fitted, fit, evidence)

    def _validate(self, candidate: Candidate, fit: Fit, evidence: Evidence) -> Candidate:
        """With the evidence completed by cross-validation, and the score that it gives."""
        tables, trust = self.trials.cross_validate(candidate, fit), candidate.evidence.trust
        trust = trust_in_likelihood(tables[0]) if trust is None else trust
        crps, rmse = cross_validated(tables, fit.scale)
        evidence = replace(evidence, crps=crps, rmse=rmse, trust=trust)
        score = evidence.score(candidate.parameters, self._cost(candidate))
        return replace(candidate, evidence=evidence, score=score)

    def _offset(self, model: Model, n_terms: int, weight: float) -> float:
        """What puts the first sample's likelihood on the scale of minus the log of the errors' sd.

        On a larger sample, the leader must score the same.
        """
        if n_terms not in self._offsets:
            each = np.log(model.dof) if model.runs.known_noise is None else 1
            self._offsets[n_terms] = weight * model.n_outputs * model.dof * each / 2
            if self.candidates:
                leader, size = self.best(), 1
                while self.trials.n_terms(size) < n_terms:
                    size *= 2
                model = self.trials.model(leader, leader.parameters, size)
                value = Conditional(model, leader.parameters).log_likelihood
                self._offsets[n_terms] = leader.evidence.log_posterior - weight * value
        return self._offsets[n_terms]

    def _steps(self, price: float) -> int:
        if self.request.preset.is_sparse:  # its few trials are on at most 2,400 rows
            return MOST_STEPS
        return int(min(MOST_STEPS, min(self._left, _LARGEST_SHARE * self._budget) / price))

    def _price(self, candidate: Candidate, parts: Collection[str], q: int) -> float:
        """The flops in one step of a candidate's fit, with q terms in its mean."""
        p = _count(candidate, parts)
        n = self.trials.n_terms(p + q)
        plain = self.trials.flops(candidate.covariance, n, p)
        algebra = 2 * n * (p * p + q * q) + p**3
        return _OVERHEAD + plain * (_GRADIENT + _PER_PARAMETER * p) + algebra

    def _cost(self, candidate: Candidate) -> float:
        """The flops for each row, in a likelihood of the final fit and its share of prediction."""
        n, q, covariance = self.frames.n_rows, candidate.mean.terms.shape[1], candidate.covariance
        if self.is_exact:
            return dense_flops(n, len(covariance.ranges)) / n + q * q + _OVERHEAD / n
        in_fit, usual = usual_counts(n, self.request.n_neighbors)
        in_prediction = flops_per_site(covariance, candidate.n_prediction_neighbours or usual)
        return (
            flops_per_site(covariance, in_fit) + q * q + in_prediction / _LIKELIHOODS_PER_PREDICTION
        )


def _count(candidate: Candidate, parts: Collection[str]) -> int:
    return sum(len(part.values) for part in candidate.covariance.named(parts))
