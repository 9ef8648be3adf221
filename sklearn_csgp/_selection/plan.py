"""Selection: the maps of the inputs, then the mean, the kernel and the solver.

Where the exact model is asked for, or is cheap, trial fits of that model make the choices.
Elsewhere they are made beside the neighbours, on held-out sites.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from .._linalg.registry import make_solver
from .._linalg.sites import Sites
from .._model.likelihood import Model, Parameters
from .._model.noise import Noise
from .._model.split import can_split
from .._model.terms import Terms, build_pipeline, held_or_streamed
from .._utils.progress import Progress, progress_bar
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputScaler
from ..kernels import Wendland
from .budget import Budget, require_room
from .contest import Contest, Entry
from .growth import Growth
from .holdout import Candidate, Holdout
from .levels import Levels, degree_limit
from .mean import Mean, build_mean, choose_mean, lowered, wants_kernel_features
from .neighbours import ALL_UP_TO, first_neighbourhood
from .pilot import Pilot, may_learn_maps
from .request import Request
from .trials import WHOLE_BELOW, Trial, choose_kernel
from .unseen import MOST_SITES
from .whitening import choose_whitening

_STAGES = 3
_ASKED_FOR_NEIGHBOURS = "the arguments ask for neighbours"
_NEARLY_ALL = 0.99  # of the variance; the pilot, which has no mean, says little of what is left
# For each entry of the matrix. On hundreds of rows the posterior is narrow, and the time is
# better spent on the contest among kernels than on more draws.
_CONTEST_TOLL = 3e4
_BASIS_TOLL = 12.0  # likewise for the race among bases, as a multiple of the mean's own flops
_MOST_DENSE_ROWS = 2000  # here a dense likelihood costs some ten of Vecchia's


@dataclass(frozen=True)
class Plan:
    """A model without any "auto" left, where to start fitting it, and why it was chosen.

    `n_factorizations` counts those of the whole model that selection made. `toll` is
    charged, in flops, for each likelihood of a chain, to pay for a costly selection.
    """

    maps: dict[str, Any]
    mean: Mean
    model: Model
    start: Parameters
    budget: Budget
    evidence: dict[str, Any]
    n_factorizations: int = 0
    toll: float = 0.0

    def having_spent(self, n_factorizations: int) -> "Plan":
        return replace(self, n_factorizations=self.n_factorizations + n_factorizations)

    @property
    def pipeline(self) -> Pipeline:
        return build_pipeline(self.maps, self.mean.legendre, self.mean.extra)

    @property
    def is_fitted_to_y(self) -> bool:
        """Whether maps or a basis learned from y what the posterior does not count."""
        return len(self.maps) > 1 or self.mean.extra is not None

    @property
    def report(self) -> Bunch:
        absent: dict[str, Any] = {
            "maps": {},
            "contest": {},
            "held_out": {},
            "heteroscedastic": None,
        }
        return Bunch(**absent | {"degree_study": self.mean.study} | self.evidence)


def select(
    inputs: Floats,
    y: Floats,
    noise: Noise,
    levels: dict[int, Levels],
    request: Request,
    rng: np.random.Generator,
) -> Plan:
    """Resolve the request on rows in random order, with standardised outputs y (n, t)."""
    with progress_bar(request.verbose, "selection", total=_STAGES) as progress:
        selection = _Selection(inputs, y, noise, levels, request, rng, progress)
        if request.demands_neighbours:
            is_tiny = len(y) <= ALL_UP_TO and not request.names_released_model
            return selection.small_with_neighbours() if is_tiny else selection.beside_neighbours()
        if request.names_released_model:
            return selection.as_requested()
        return selection.small() if len(y) <= WHOLE_BELOW else selection.beside_neighbours()


@dataclass(frozen=True)
class _Selection:
    inputs: Floats
    y: Floats
    noise: Noise
    levels: dict[int, Levels]
    request: Request
    rng: np.random.Generator
    progress: Progress

    def as_requested(self) -> Plan:
        """The exact model, with no map that was not asked for."""
        maps, X, whitening = self._scale()
        if self.request.warp:
            frame = self._pilot(maps["scale"].whiten).learn_maps()
            maps, X = frame.maps, frame.X
        plan = self._by_trials(maps, X)[0]
        reason = "the arguments ask for the exact model"
        return _with_evidence(plan, whitening=whitening, solver=reason)

    def small(self) -> Plan:
        """The exact model, with the kernel, the mean and the maps that win a contest."""
        request, (maps, X, whitening) = self.request, self._scale()
        gains: dict[str, float] = {}
        if request.warp:
            frame = self._pilot(maps["scale"].whiten).learn_maps()
            maps, X = frame.maps, frame.X
        first, trial = self._by_trials(maps, X)
        contest = Contest(Entry(maps, X, first.mean, trial), self.y, self.noise, request)
        is_ours = request.degree is None and first.mean.extra is None
        plain = self._plainest(X, first.mean) if is_ours else first.mean
        contest.try_radial_kernels(plain, has_levels=bool(self.levels))
        if not request.warp and may_learn_maps(*X.shape) and first.mean.explained <= _NEARLY_ALL:
            gains = self._try_maps(contest)

        best, entries = contest.best, contest.entries
        evidence = first.evidence | {
            "whitening": whitening,
            "contest": {entry.description: entry.score for entry in entries},
            "maps": gains,
            "solver": f"the exact model is cheap on {len(X):,} rows",
        }
        model, start = contest.model(best, best.trial.kernel), best.trial.parameters
        spent = sum(entry.trial.n_evaluations for entry in entries)
        budget, toll = contest.budget(best), _CONTEST_TOLL * len(X) ** 2
        return Plan(best.maps, best.mean, model, start, budget, evidence, spent, toll=toll)

    def small_with_neighbours(self) -> Plan:
        """Too few rows for the pilot, so the exact model makes the choices for the neighbours."""
        plan = replace(self, request=replace(self.request, solver=None, n_neighbors=None)).small()
        kernel, X = plan.model.solver.kernel, plan.model.solver.X
        near = first_neighbourhood(plan.start.ranges, len(Sites(X)), self.request.n_neighbors)
        model = replace(plan.model, solver=make_solver("vecchia", kernel, X, neighbourhood=near))
        return _with_evidence(replace(plan, model=model), solver=_ASKED_FOR_NEIGHBOURS)

    def _try_maps(self, contest: Contest) -> dict[str, float]:
        """Enter the pilot's maps, if it finds any, with the kind of mean that leads so far."""
        first = contest.entries[0]
        pilot = self._pilot(first.maps["scale"].whiten)
        if (frame := pilot.learn_maps()) is not pilot.plain:
            mean = self._mean(frame.maps, frame.X)
            if contest.best.mean is not first.mean:
                mean = self._plainest(frame.X, mean)
            mapped = Entry(frame.maps, frame.X, mean, first.trial, frame.freedom)
            contest.enter(mapped, frame.geometry.kernel, frame.start(self.request))
        return pilot.gains

    def beside_neighbours(self) -> Plan:
        """Vecchia's approximation, unless the exact model is affordable and better."""
        request, pilot = self.request, self._pilot(self.request.whiten)
        self.progress(1)
        holdout = Holdout(pilot.plain, self.y, self.noise, request, self.rng)
        growth = Growth(holdout, request, self.levels, self.rng)
        may_be_exact = len(self.y) <= _MOST_DENSE_ROWS and not request.demands_neighbours
        needs_no_maps = (
            holdout.can_judge and not request.warp and growth.mean_does_the_work(pilot.plain)
        )
        if needs_no_maps and may_be_exact and request.kernel is None:
            plan = self._by_trials(pilot.plain.maps, pilot.plain.X)[0]
            reason = "the mean does most of the work, which suits the exact model"
            return _with_evidence(plan, whitening=pilot.whitening, solver=reason)

        frame = pilot.plain if needs_no_maps else pilot.learn_maps()
        self.progress(1)
        if holdout.can_judge:
            frames = [frame] if frame is pilot.plain or request.warp else [frame, pilot.plain]
            best = growth.choose_solver(growth.choose_mean(frames), may_be_exact)
        else:
            best = holdout.start(frame, self._mean(frame.maps, frame.X))
        plan = self._on_all_rows(best)
        self.progress(1)
        evidence = {"whitening": pilot.whitening, "kernels": pilot.orders, "maps": pilot.gains}
        return _with_evidence(
            plan, **evidence, held_out=growth.losses, solver=self._reason(best, holdout)
        )

    def _on_all_rows(self, best: Candidate) -> Plan:
        X, kept, request = best.frame.X, best.mean, self.request
        solver = make_solver(best.solver, best.kernel, X, neighbourhood=best.neighbourhood)
        terms: Terms
        if can_split(solver) and len(X) > MOST_SITES:  # the kept rows have settled the mean's form
            mean, terms = (
                kept,
                held_or_streamed(kept.features, kept.projection, X, len(kept.groups)),
            )
        else:
            mean = build_mean(X, self.noise, kept.legendre, kept.extra, kept.study, request)
            terms = mean.terms
        model = Model(solver, self.y, terms, mean.groups, self.noise)
        budget = Budget(X, request, n_terms=0, is_sparse=False)
        return Plan(best.frame.maps, mean, model, best.parameters, budget, {})

    def _reason(self, best: Candidate, holdout: Holdout) -> str:
        if self.request.demands_neighbours:
            return _ASKED_FOR_NEIGHBOURS
        if len(self.y) > _MOST_DENSE_ROWS:
            return f"the exact model is slow on {len(self.y):,} rows"
        if not holdout.can_judge:
            return f"the runs lie at only {holdout.n_sites} sites, which it pools"
        if best.solver == "dense":
            return "the exact model predicted held-out rows better"
        return "the exact model is slower, and predicted held-out rows no better"

    def _scale(self) -> tuple[dict[str, Any], Floats, dict[str, float]]:
        whiten, scores = choose_whitening(self.inputs, self.y, self.noise, self.request)
        scaler = InputScaler(whiten)
        X = as_matrix(scaler.fit_transform(self.inputs))
        require_room(X, self.request)
        self.progress(1)
        return {"scale": scaler}, X, scores

    def _pilot(self, whiten: bool | None) -> Pilot:
        return Pilot(self.inputs, self.y, self.noise, self.request, whiten)

    def _mean(self, maps: dict[str, Any], X: Floats, with_features: bool = False) -> Mean:
        limit = degree_limit(self.levels, maps)
        return choose_mean(X, self.y, self.noise, self.request, limit, self.rng, with_features)

    def _plainest(self, X: Floats, studied: Mean) -> Mean:
        """A kernel can mimic a trend within the data, but not carry it on."""
        return lowered(X, self.noise, studied, int(studied.has_trend), self.request)

    def _by_trials(self, maps: dict[str, Any], X: Floats) -> tuple[Plan, Trial]:
        request = self.request
        is_compact = request.kernel is None or request.kernel.compact
        mean = self._mean(maps, X, is_compact and wants_kernel_features(len(X), request))
        self.progress(1)
        budget = Budget(X, request, mean.terms.shape[1])
        limits_density = request.C is None and request.inference != "fixed"
        name = request.solver or ("dense" if budget.is_dense and limits_density else "builtin")
        first = make_solver(name, request.kernel or Wendland(), X)
        model = Model(first, self.y, mean.terms, mean.groups, self.noise)
        trial, scores = choose_kernel(model, request)
        self.progress(1)
        max_density = (limits_density and request.density) or 1.0
        model = replace(model, solver=make_solver(name, trial.kernel, X, max_density))
        evidence = {"kernels": scores}
        is_ours = mean.extra is not None and request.basis is None
        toll = _BASIS_TOLL * len(X) * len(mean.groups) ** 2 * is_ours
        plan = Plan(
            maps, mean, model, trial.parameters, budget, evidence, trial.n_evaluations, toll
        )
        return plan, trial


def _with_evidence(plan: Plan, **more: Any) -> Plan:
    return replace(plan, evidence=plan.evidence | more)
