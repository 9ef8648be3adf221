"""The selector: it fits and scores whatever the moves propose, while its budget lasts."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..._inference.optimiser import MOST_STEPS, TOLERANCE, TOLERANCE_PER_VALUE, Optimum
from ..._inference.range_bound import RangeBound
from ..._linalg.vecchia.counts import usual_counts
from ..._linalg.vecchia.solver import flops_per_site
from ..._model.likelihood import Conditional, Fit, Model, Parameters
from ..settings import Settings
from .candidate import Candidate
from .inputs import TransformedInputs
from .score import ROUNDING, Complexity, Merit, cross_validated, trust_in_likelihood
from .split import Split
from .trials import Trials, WholeData, dense_flops

# In flops, of which a core does some 3e10 a second. The budget grows as the root of the rows.
_BUDGET_AT_2000_ROWS, _LEAST_BUDGET = 2e11, 1e11
_LARGEST_SHARE = 0.15  # of the budget, for one candidate
_FEWEST_STEPS = 3  # with fewer, a candidate could not show its worth
# A fit is abandoned if its evidence will fall short of that of the candidate it came from, by so
# much, and so much more for each site.
_HOPELESS, _HOPELESS_PER_SITE = 10.0, 0.1
_OVERHEAD = 6e7  # the time that one step spends in Python, as flops
_GRADIENT = 3.0  # a likelihood with its gradient costs as much as so many without
_PER_PARAMETER = 0.02  # and each parameter of a part adds this share of one
_LIKELIHOODS_PER_PREDICTION = 100  # in a typical use, if as many points are predicted as fitted


class Selector:
    """Fits and scores candidates, and keeps them in `candidates` by their descriptions.

    `is_exact` says whether the winner will be fitted by an exact solver.
    """

    _tolerance_per_value = TOLERANCE_PER_VALUE

    def __init__(
        self,
        trials: Trials,
        inputs: TransformedInputs,
        bound: RangeBound,
        settings: Settings,
        is_exact: bool,
    ) -> None:
        self.trials, self.inputs, self.settings, self.is_exact = trials, inputs, settings, is_exact
        self.candidates: dict[str, Candidate] = {}
        self.n_evaluations, self._bound = 0, bound
        self._budget = max(_LEAST_BUDGET, _BUDGET_AT_2000_ROWS * np.sqrt(len(trials.runs) / 2000))
        self._budget *= np.sqrt(
            len(trials.runs) / len(trials.runs.values)
        )  # slopes get a larger one
        self._left, self._offsets = self._budget, dict[int, float]()

    def best(self, where: Callable[[Candidate], bool] = lambda _: True) -> Candidate:
        """The best candidate that satisfies `where`. If a warp was asked for, warped ones lead."""
        found = [one for one in self.candidates.values() if where(one)]
        warped = [one for one in found if self.settings.warp and "warp" in one.covariance.names]
        return max(warped or found, key=lambda one: one.score)

    @property
    def winner(self) -> Candidate:
        return self.best(lambda one: not one.is_provisional)

    @property
    def is_finished(self) -> bool:
        """Whether nothing is left to gain but rounding, and the arguments demand nothing more."""
        best = self.best()
        return best.merit.crps < 10 * ROUNDING and not (best.is_provisional or self.settings.warp)

    def pay(self, flops: float) -> bool:
        """Take these flops from the budget if it has them, and say whether it had."""
        if flops > self._left:
            return False
        self._left -= flops
        return True

    def can_afford(self, candidate: Candidate, n_terms_of_mean: int) -> bool:
        """Whether the budget allows the candidate to be fitted with a mean of this size."""
        return self._steps(self._price(candidate, (), n_terms_of_mean)) >= _FEWEST_STEPS

    def consider(
        self,
        candidate: Candidate,
        refit: Collection[str] = (),
        explore: bool = False,
        is_required: bool = False,
    ) -> Candidate | None:
        """Fit and score a candidate; None if the budget does not allow it, or its matrix fails.

        Maps that will be held fixed move only if they are named in `refit`. To `explore` is to try
        other starts too. A structure that was scored before is not fitted again, but for `refit`.
        """
        if (known := self.candidates.get(candidate.description)) and not refit:
            return known
        covariance = candidate.covariance
        if self.inputs.samples_maps and candidate.mean.terms.shape[1] == 1:
            refit = covariance.names  # maps that will be sampled are scored at their own mode
        held = {one.name for one in covariance.maps} - set(refit)
        parts = [part.name for part in covariance.parts if part.name not in held]
        price = self._price(candidate, parts, candidate.mean.terms.shape[1])
        if (steps := self._steps(price)) < _FEWEST_STEPS and not is_required:
            return None
        try:
            optimum = self._fit(
                candidate, parts, max(steps, _FEWEST_STEPS), explore, is_required or bool(known)
            )
            scored = self._score(candidate, optimum)
        except np.linalg.LinAlgError:
            if is_required:
                raise
            return None
        self.n_evaluations += optimum.n_evaluations
        self._left -= price * (optimum.n_evaluations + 1)
        if not known or scored.beats(known) or self.inputs.samples_maps:
            self.candidates[scored.description] = scored
        return scored

    def start_from(self, first: Candidate, explore: bool) -> None:
        self.consider(first, explore=explore, is_required=True)

    def start_exactly(self, first: Candidate) -> None:
        """Begin anew, with a whole budget and the exact model of all the runs that are seen."""
        self.trials, self.candidates = WholeData(self.trials.runs, "dense"), {}
        self._left, self._offsets = self._budget, {}
        self.start_from(replace(first, merit=Merit()), explore=False)

    def pilot(self, base: Candidate, size: int) -> "Selector":
        """A new selector, exact on the first `size` runs, that has fitted `base` to them.

        `base` must have a constant mean.
        """
        runs = replace(self.trials.runs[: min(size, self.trials.n_training)], site_groups=None)
        split = Split(runs, runs, runs, samples_maps=True)
        plain = replace(self.inputs.plain, X=runs.X)
        inputs = TransformedInputs(plain, split, len(runs), {}, self.settings, self.inputs.rng)
        out = Selector(
            WholeData(runs, "dense", split.power), inputs, self._bound, self.settings, True
        )
        mean = replace(base.mean, terms=base.mean.terms[: len(runs)])
        out.start_from(Candidate(base.parameters, mean), explore=False)
        return out

    def report(self) -> dict[str, Any]:
        """The entries of `selection_` that the candidates' scores give."""
        found, kernels, maps = list(self.candidates.values()), dict[str, float](), {}
        for one in found if self.settings.kernel is None else []:
            name = repr(one.covariance.base_kernel)
            kernels[name] = max(one.score, kernels.get(name, -np.inf))
        for name in dict.fromkeys(part.name for one in found for part in one.covariance.parts):
            having = [one.score for one in found if name in one.covariance.names]
            if lacking := [one.score for one in found if name not in one.covariance.names]:
                maps[name] = (max(having) - max(lacking)) / self.trials.n_terms(0)
        validated = [one for one in found if one.merit.trust is not None]
        return {
            "kernels": kernels,
            "maps": maps,
            "contest": {one.description: one.score for one in validated},
            "held_out": {one.description: one.merit.crps for one in validated},
        }

    def rescore(self, variant: Candidate) -> Candidate:
        """Score a variant of a fitted candidate that has the same likelihood."""
        model = self.trials.model(variant, variant.parameters, variant.mean.terms.shape[1])
        fit = Conditional(model, variant.parameters)
        self.candidates[variant.description] = self._validate(variant, fit, variant.merit)
        return self.candidates[variant.description]

    def _fit(
        self, candidate: Candidate, parts: list[str], steps: int, explore: bool, is_required: bool
    ) -> Optimum:
        """Find the candidate's mode, and choose the neighbours anew whenever they grow stale."""
        trials, start, spent = self.trials, candidate.parameters, 0
        n_parameters = _n_parameters(candidate, parts) + candidate.mean.terms.shape[1]

        def model_at(parameters: Parameters) -> Model:
            return trials.model(candidate, parameters, n_parameters)

        model = model_at(start)
        tolerance = max(TOLERANCE, self._tolerance_per_value * model.dof * model.n_outputs)
        needed = -np.inf if is_required else self._needed(candidate, model)
        optimiser = self.settings.optimiser(
            self._bound, parts=parts, tolerance=tolerance, most_steps=steps, needed=needed
        )
        if len(start.scales) != model.scale_index.max() + 1:
            start, spent = optimiser.start_for_new_mean(model, start)
        optimum = optimiser.optimise(model, start).with_fit()
        if explore:
            optimum = optimiser.restart(
                model_at, optimum, trials.runs.X, trials.residuals(optimum.fit)
            )
        spent += optimum.n_evaluations
        while trials.is_stale(optimum.fit):
            optimiser = replace(optimiser, most_steps=max(0, steps - spent))
            optimum = optimiser.optimise(model_at(optimum.parameters), optimum.parameters)
            spent += optimum.n_evaluations
        return replace(optimum, n_evaluations=spent)

    def _needed(self, candidate: Candidate, model: Model) -> float:
        """The log likelihood below which a candidate has no hope against the one it came from."""
        merit, n_terms = candidate.merit, len(model.y[model.solver.counted])
        if n_terms not in self._offsets or not merit.n_sites:
            return -np.inf
        evidence = merit.evidence(candidate.parameters)
        least = evidence - _HOPELESS - _HOPELESS_PER_SITE * merit.n_sites
        return (least - self._offsets[n_terms]) * n_terms * model.n_outputs / merit.n_sites

    def _score(self, candidate: Candidate, optimum: Optimum) -> Candidate:
        fitted, fit = replace(candidate, parameters=optimum.parameters), optimum.fit
        n_sites, n_terms = self.trials.n_terms(0), len(fit.model.y[fit.model.solver.counted])
        n_values = n_terms * fit.model.n_outputs
        free = fitted.covariance.free_values(optimum.information)
        complexities = candidate.merit.complexities | {
            part.name: Complexity.of(
                part.at(free[part.name]), optimum.information[part.name], n_values
            )
            for part in fitted.covariance.named(optimum.information)
        }
        weight = n_sites / n_terms / fit.model.n_outputs
        log_posterior = weight * optimum.log_posterior + self._offset(fit.model, n_terms, weight)
        apart = self.trials.n_training < len(self.trials.runs)
        merit = Merit(log_posterior, complexities, n_sites, self.trials.n_groups, apart)
        return self._validate(fitted, fit, merit)

    def _validate(self, candidate: Candidate, fit: Fit, merit: Merit) -> Candidate:
        """The candidate with its merit completed by cross-validation, and with its score."""
        tables, trust = self.trials.cross_validate(candidate, fit), candidate.merit.trust
        trust = trust_in_likelihood(tables[0]) if trust is None else trust
        crps, rmse = cross_validated(tables, fit.scale)
        merit = replace(merit, crps=crps, rmse=rmse, trust=trust)
        score = merit.score(candidate.parameters, self._cost(candidate))
        return replace(candidate, merit=merit, score=score)

    def _offset(self, model: Model, n_terms: int, weight: float) -> float:
        """The constant that is added to the log likelihood of a sample of `n_terms` sites.

        For the first sample, it puts the likelihood on the scale of -N log(sd of the errors). For a
        larger one, it is such that the leader scores the same on both.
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
                self._offsets[n_terms] = leader.merit.log_posterior - weight * value
        return self._offsets[n_terms]

    def _steps(self, price: float) -> int:
        return int(min(MOST_STEPS, min(self._left, _LARGEST_SHARE * self._budget) / price))

    def _price(self, candidate: Candidate, parts: Collection[str], q: int) -> float:
        """The flops in one step of a candidate's fit, with q terms in its mean."""
        p = _n_parameters(candidate, parts)
        n = self.trials.n_terms(p + q)
        plain = self.trials.flops(candidate.covariance, n)
        algebra = 2 * n * (p * p + q * q) + p**3
        return _OVERHEAD + plain * (_GRADIENT + _PER_PARAMETER * p) + algebra

    def _cost(self, candidate: Candidate) -> float:
        """The flops for each row, in a likelihood of the final fit and its share of prediction."""
        n, q, covariance = self.inputs.n_rows, candidate.mean.terms.shape[1], candidate.covariance
        if self.is_exact:
            return dense_flops(n, len(covariance.ranges)) / n + q * q + _OVERHEAD / n
        in_fit, usual = usual_counts(n, self.settings.n_neighbors)
        in_prediction = flops_per_site(covariance, candidate.n_prediction_neighbours or usual)
        return (
            flops_per_site(covariance, in_fit) + q * q + in_prediction / _LIKELIHOODS_PER_PREDICTION
        )


def _n_parameters(candidate: Candidate, parts: Collection[str]) -> int:
    return sum(len(part.values) for part in candidate.covariance.named(parts))
