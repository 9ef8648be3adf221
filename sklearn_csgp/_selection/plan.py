"""Selection from start to finish: reserve some sites, scale the inputs, make the moves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from .._linalg.interface import Neighbourhood
from .._linalg.registry import make_solver
from .._linalg.sites import Sites
from .._model.likelihood import Model, Parameters
from .._model.observations import Observations
from .._model.split import can_split
from .._model.terms import Terms, build_pipeline, held_or_streamed, split_pipeline
from .._predict.points import Points
from .._utils.progress import progress_bar
from .._utils.typing import Ints
from . import moves
from .levels import Levels
from .mean import Mean, build_mean
from .neighbours import usual_counts
from .opening import Opening
from .range_bound import RangeBound
from .request import Request
from .reserve import MOST_SEEN, Division, divide
from .selector import Selector
from .solvers import choose_solver
from .trials import WholeData, Windows


@dataclass(frozen=True)
class Plan:
    """A model without any "auto" left, where to start fitting it, and why it was chosen.

    `fixed_maps` are the pipeline's that give the model's inputs, and `score` is the winner's for
    each site. No choice has seen the last `n_reserved` sites. `n_factorizations` counts those of
    the whole model so far.
    """

    pipeline: Pipeline
    fixed_maps: list[Any]
    mean: Mean
    model: Model
    start: Parameters
    bound: RangeBound
    evidence: dict[str, Any]
    score: float
    n_reserved: int
    site_groups: Ints | None
    n_factorizations: int

    def having_spent(self, n_factorizations: int) -> "Plan":
        return replace(self, n_factorizations=self.n_factorizations + n_factorizations)

    @property
    def report(self) -> Bunch:
        return Bunch(**{"degree_study": self.mean.study, "heteroscedastic": None} | self.evidence)


def select(
    runs: Observations, levels: dict[int, Levels], request: Request, rng: np.random.Generator
) -> Plan:
    """Resolve the request on runs in random order, with standardised outputs."""
    steps = moves.PAPERS_MOVES if request.preset.is_sparse else moves.MOVES
    with progress_bar(request.verbose, "selection", total=1 + len(steps)) as progress:
        opening = Opening(divide(runs, request), levels, request, rng)
        scaler, whitening = opening.choose_scaler()
        maps = {"scale": scaler}
        if request.warp and request.preset.is_sparse:
            maps = opening.with_a_warp(maps)
        selector = opening.selector(maps)
        progress(1)
        for move in steps:
            if not selector.is_finished:
                move(selector)
            progress(1)
        return _on_all_runs(selector, opening.division, {"whitening": whitening})


def _on_all_runs(selector: Selector, division: Division, evidence: dict[str, Any]) -> Plan:
    """The winner, with its maps as steps of the pipeline. On few runs the covariance keeps them."""
    request, best, trials = selector.request, selector.winner, selector.trials
    frame = selector.frames.frame(best.covariance)
    covariance = (frame.rescaled if division.samples_maps else frame.remainder)(best.covariance)
    covariance = replace(covariance, base_kernel=clone(covariance.base_kernel))
    if request.ranges is not None:
        covariance = replace(covariance, ranges=request.ranges)
    start = replace(best.parameters, covariance=covariance)
    if isinstance(trials, Windows):
        start = replace(start, scales=trials.scales * (1 + start.nugget))

    mean, of_mean = best.mean, selector.frames.frame_of_mean(best.covariance).maps
    skipped = [one for name, one in frame.maps.items() if name not in of_mean]
    pipeline = build_pipeline(frame.maps, mean.legendre._undoing(skipped), mean.extra)
    fixed_maps, features = split_pipeline(pipeline, covariance.names)
    runs = division.runs.at(Points.through(fixed_maps, division.runs.X).X)
    bound = RangeBound(runs.X, request, len(mean.scale_index))
    choice = choose_solver(len(runs), bound, request)
    in_fit, usual = usual_counts(len(Sites(runs.X[:MOST_SEEN])), request.n_neighbors)
    near = Neighbourhood(covariance, in_fit, best.n_prediction_neighbours or usual)
    solver = make_solver(choice.name, runs.X, choice.max_density, near, request.preset.is_sparse)
    terms: Terms
    if can_split(solver) and len(runs) > MOST_SEEN:
        terms = held_or_streamed(features, mean.projection, runs.X, len(mean.scale_index))
    else:
        if len(mean.terms) != len(runs):
            mapped = runs.at(Points.through(list(of_mean.values()), division.runs.X).X)
            mean = build_mean(mapped, mean.legendre, mean.extra, mean.study, request)
        terms = mean.terms
    is_whole = isinstance(trials, WholeData) and len(trials.runs) == len(runs)
    return Plan(
        pipeline=pipeline,
        fixed_maps=fixed_maps,
        mean=replace(mean, features=features),
        model=Model(solver, runs, terms, mean.scale_index, power=division.power),
        start=start,
        bound=bound,
        evidence=evidence | _evidence(selector) | {"solver": choice.reason},
        score=best.score / trials.n_terms(0),
        n_reserved=division.n_reserved,
        site_groups=division.shown.without_slopes.site_groups,
        n_factorizations=selector.n_evaluations * is_whole,
    )


def _evidence(selector: Selector) -> dict[str, Any]:
    """The entries of `selection_` that the candidates' scores give."""
    request, found = selector.request, list(selector.candidates.values())
    kernels, maps = dict[str, float](), {}
    for one in found if request.kernel is None else []:
        name = repr(one.covariance.base_kernel)
        kernels[name] = max(one.score, kernels.get(name, -np.inf))
    for name in dict.fromkeys(part.name for one in found for part in one.covariance.parts):
        scores = [
            [one.score for one in found if (name in one.covariance.names) == has]
            for has in (True, False)
        ]
        if all(scores):
            maps[name] = (max(scores[0]) - max(scores[1])) / selector.trials.n_terms(0)
    validated = [] if request.preset.is_sparse else found
    return {
        "kernels": kernels,
        "maps": maps,
        "contest": {one.description: one.score for one in validated},
        "held_out": {one.description: one.evidence.crps for one in validated},
    }
