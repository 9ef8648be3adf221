"""The moves of model selection. `MOVES` has their order.

A move takes the selector, builds on the best candidates so far, and proposes others. The "leader"
is the best candidate so far, and a "plain" candidate is one with a constant mean.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from sklearn.base import clone

from ..._covariance import Anisotropy, AnovaWeights, Covariance, Part, Warp
from ..._inference.guesses import LENGTHS_IN_A_SUPPORT
from ..._linalg.vecchia.counts import doubled, usual_counts
from ...features import InducingFeatures, KernelFeatures
from ...kernels import Anova, Kernel, Matern, TruncatedPower, TwoScaleMatern, Wendland
from .active_subspace import metric_of_gradients
from .candidate import Candidate
from .mean import Mean, wants_kernel_features
from .score import RESOLUTION
from .selector import Selector
from .trials import WholeData

Move = Callable[[Selector], None]

# From rough to smooth. A search starts in the middle.
RADIAL_KERNELS = [Matern(nu) for nu in (0.5, 1.5, 2.5, 4.5, np.inf)]
ANOVA_KERNELS = [Anova(kernel) for kernel in RADIAL_KERNELS]
PRODUCT_KERNELS = [TruncatedPower(1.0), TruncatedPower(1.5), *map(Wendland, (1, 2, 3))]
_MOST_WARPED = 20  # inputs; weaker ones could not show a warp, and would each add its parameters
_FLOPS_FOR_A_METRIC = 2e10  # the budget is charged this for fitting the metric of `KernelFeatures`
_MOST_ROWS_FOR_BASES = 500_000  # beyond, an affordable basis is too small to help
_RUNS_IN_A_PILOT = 400  # this is also the first number of inducing features
# Gains dwindle and costs quadruple, so a basis doubles only if it has cut the CRPS to this ratio.
_GO_ON = 0.75
_STILL_GAINING = 0.99  # the same ratio for neighbours; a smaller gain could not repay their price


def smoothness(selector: Selector) -> None:
    """Try other kernels of the leader's family, unless it has maps that will be sampled.

    Such maps must be refitted with each kernel, which `smoothness_in_the_maps` does.
    """
    best = selector.best()
    if not (selector.inputs.samples_maps and best.covariance.maps):
        _walk(selector, best)


def roughest(selector: Selector) -> None:
    """Try the roughest kernel. It can suit the runs in another way, which `_walk` may miss."""
    best = selector.best()
    if selector.settings.kernel is None and best.covariance.base_kernel in RADIAL_KERNELS:
        rival = selector.consider(best.with_covariance(base_kernel=RADIAL_KERNELS[0]))
        if rival is not None and rival.beats(best):
            _walk(selector, rival)


def smoothness_in_the_maps(selector: Selector) -> None:
    """Try other kernels after the maps, where a function can look smoother, and refit the maps."""
    if (base := _plainest(selector)).covariance.maps:
        best = _walk(selector, base)
        selector.consider(best, refit=best.covariance.names)


def warp(selector: Selector, base: Candidate | None = None) -> None:
    """Try a warp of the numeric inputs with the shortest ranges. If asked for, it is required."""
    settings, base = selector.settings, base or _plainest(selector)
    if settings.warp or (settings.warp is None and _may_map(selector)):
        numeric = settings.embedding.numeric
        strongest = np.argsort(base.covariance.spans_in_ranges[numeric])[-_MOST_WARPED:]
        part = Warp.identity(selector.trials.runs.X, numeric[np.sort(strongest)])
        add_part(selector, part, base, is_required=bool(settings.warp))


def anova(selector: Selector) -> None:
    """Try `Anova`, a product that may turn into a sum, for inputs that act alone or in small sets.

    A sum ties distant runs together, so this move needs the exact model of all the seen runs.
    """
    if not (selector.is_exact and isinstance(selector.trials, WholeData)):
        return
    base = _plainest(selector)
    kernel, d = base.covariance.kernel, len(base.covariance.ranges)
    if selector.settings.kernel is None and kernel in RADIAL_KERNELS and d > 1:
        rival = base.with_covariance(base_kernel=ANOVA_KERNELS[RADIAL_KERNELS.index(kernel)])
        if scored := add_part(selector, AnovaWeights.halfway(d), rival):
            _walk(selector, scored)


def anova_on_many_runs(selector: Selector) -> None:
    """Try `Anova` in an exact pilot on a few of many runs, since neighbours cannot judge it.

    If it wins there and the final fit is exact, the search starts again with the exact model. If
    the final fit is not exact, it joins the mean as `InducingFeatures`, with the parameters and the
    warp of a pilot twice as large.
    """
    inputs, settings, base = selector.inputs, selector.settings, _plainest(selector)
    if isinstance(selector.trials, WholeData) or inputs.n_rows != inputs.n_values:
        return
    is_open = settings.basis is None and settings.coef_prior != "flat"
    may_join = is_open and inputs.n_rows <= _MOST_ROWS_FOR_BASES and not base.covariance.parts
    if settings.kernel is not None or not (selector.is_exact or may_join):
        return
    anova(pilot := selector.pilot(base, _RUNS_IN_A_PILOT))
    radial, found = pilot.best(lambda one: not one.covariance.shape), pilot.best()
    if found is not radial and _may_map(selector):  # `Anova` may only be making up for a warp
        warp(pilot, found)
        warp(pilot, radial)
        _walk(pilot, pilot.best(lambda one: not one.covariance.shape))
    if not pilot.best().covariance.shape:
        return
    rival = replace(base, parameters=found.parameters)
    if selector.is_exact:
        selector.start_exactly(rival)
        selector.consider(replace(base, merit=selector.best().merit))
        return
    pilot = selector.pilot(rival, 2 * _RUNS_IN_A_PILOT)
    smoothness(pilot)
    if _may_map(selector):
        warp(pilot)
        smoothness_in_the_maps(pilot)
    _induce(selector, base, pilot.best().covariance)


def _induce(selector: Selector, base: Candidate, found: Covariance) -> None:
    """Add inducing features of the `found` covariance to the base's mean, in doubling numbers.

    The first doubling needs only a lower CRPS than the winner's. Later ones need `_GO_ON`.
    """
    inputs, settings = selector.inputs, selector.settings
    best = base.with_covariance(parts=found.maps)
    X, legendre = inputs.for_mean(best.covariance).X, inputs.studied_mean(base.covariance)
    if not settings.fixes_mean:
        legendre = inputs.low_mean(best.covariance, int(base.is_provisional))
    size, needed = _RUNS_IN_A_PILOT, selector.winner.merit.crps
    while selector.can_afford(best, size):
        features = InducingFeatures(clone(found.kernel), found.ranges, size).fit(X)
        rival = _with_mean(selector, best, inputs.with_basis(best.covariance, legendre, features))
        if rival is None or rival.merit.crps > needed or len(features.centres_) < size:
            return
        best, size, needed = rival, 2 * size, _GO_ON * rival.merit.crps


def anisotropy(selector: Selector) -> None:
    """Try an oblique metric, but not on a chosen `Anova`, which is simple only on its own axes."""
    is_given = selector.settings.kernel is not None
    base = selector.best(lambda one: _is_plain(one) and (is_given or not one.covariance.shape))
    ranges = base.covariance.ranges
    part = Anisotropy.identity(ranges, selector.settings.embedding.numeric)
    if not len(part.values) or selector.settings.whiten is False or not _may_map(selector):
        return
    with suppress(np.linalg.LinAlgError):  # the search then starts from the inputs' own axes
        selector.n_evaluations += 1
        part, ranges = part.matching(metric_of_gradients(base, selector.trials.runs))
    add_part(selector, part, base.with_covariance(ranges=ranges))


def add_part(
    selector: Selector, part: Part, base: Candidate | None = None, is_required: bool = False
) -> Candidate | None:
    """Add a part to `base`, or else to the best plain candidate, and fit all its parts together.

    Return the scored candidate, or None if it was not fitted.
    """
    base = base or _plainest(selector)
    rival = base.with_covariance(parts=base.covariance.with_part(part).parts)
    is_futile = selector.best().merit.rmse < RESOLUTION and not is_required
    if is_futile or not len(part.values) or rival.description in selector.candidates:
        return None
    return selector.consider(rival, refit=rival.covariance.names, is_required=is_required)


def two_scales(selector: Selector) -> None:
    """Try a sum of two kernels, for fine detail on a broad shape. It keeps the best smoothness."""
    base = _plainest(selector)
    if selector.settings.kernel is None and isinstance(kernel := base.covariance.kernel, Matern):
        selector.consider(base.with_covariance(base_kernel=TwoScaleMatern(max(kernel.nu, 1.5))))


def polynomial(selector: Selector) -> None:
    """Try the Legendre terms that least squares prefers, and a plane if the runs have a trend.

    A kernel can mimic a trend within the data but not carry it on, so the plane is not optional.
    """
    base, inputs = _plainest(selector), selector.inputs
    studied = inputs.studied_mean(base.covariance)
    if selector.settings.fixes_mean:
        _with_mean(selector, base, studied, base.is_provisional)
        return
    if base.is_provisional:
        _with_mean(selector, base, inputs.low_mean(base.covariance, 1), is_required=True)
    if studied.basis.legendre.degree:
        _with_mean(selector, base, studied)


def plane(selector: Selector) -> None:
    """Try a plane, which least squares may miss where the runs differ greatly in their noise."""
    if not selector.settings.fixes_mean:
        base = _plainest(selector)
        _with_mean(selector, base, selector.inputs.low_mean(base.covariance, 1))


def compact_kernel(selector: Selector) -> None:
    """Try the paper's kernels, which return to the mean between site groups where others swing."""
    if selector.settings.kernel is not None or not (selector.is_exact and selector.trials.n_groups):
        return
    rising = sorted(selector.candidates.values(), key=lambda one: one.score)
    without_parts = (one for one in rising if not (one.covariance.parts or one.is_provisional))
    best_of_each_degree = {one.mean.basis.legendre.degree: one for one in without_parts}
    for base in best_of_each_degree.values():
        ranges = base.covariance.ranges * LENGTHS_IN_A_SUPPORT
        rival = base.with_covariance(base_kernel=PRODUCT_KERNELS[2], ranges=ranges)
        if scored := selector.consider(rival):
            _walk(selector, scored)


def radial_basis(selector: Selector) -> None:
    """Try Gaussian `KernelFeatures` in doubling numbers. The neighbours serve for rough detail."""
    inputs, best = selector.inputs, selector.winner
    if not wants_kernel_features(inputs.n_values, selector.settings):
        return
    if inputs.n_rows > _MOST_ROWS_FOR_BASES or best.mean.basis.extra is not None:
        return
    if not selector.pay(_FLOPS_FOR_A_METRIC):
        return
    runs, legendre = inputs.training(best.covariance), best.mean
    template = KernelFeatures(smoothness=np.inf, random_state=int(inputs.rng.integers(2**31)))
    for features in template._doubling(runs.X, runs.y, inputs.n_rows):
        rival = _with_mean(selector, best, inputs.with_basis(best.covariance, legendre, features))
        if rival is None or rival.merit.crps > _GO_ON * best.merit.crps:
            return
        best = rival
        if not selector.can_afford(best, 2 * best.mean.terms.shape[1]):
            return


def more_neighbours(selector: Selector) -> None:
    """Score the winner with the usual neighbours in prediction, and if they help, twice as many.

    The candidates were compared with fewer.
    """
    n_sites, winner = selector.trials.n_training, selector.winner
    usual = usual_counts(n_sites, selector.settings.n_neighbors)[1]
    has_slopes = selector.trials.runs.steps is not None  # their neighbourhoods are large already
    if selector.is_exact or has_slopes or (more := doubled(usual, n_sites)) == usual:
        return
    with_usual = selector.rescore(replace(winner, n_prediction_neighbours=usual))
    if with_usual.merit.crps < _STILL_GAINING * winner.merit.crps:
        selector.rescore(replace(winner, n_prediction_neighbours=more))


MOVES: list[Move] = [
    smoothness,
    polynomial,
    roughest,
    radial_basis,
    anova,
    anova_on_many_runs,
    warp,
    anisotropy,
    warp,
    smoothness_in_the_maps,
    two_scales,
    polynomial,
    smoothness,
    compact_kernel,
    more_neighbours,
]


def _walk(selector: Selector, first: Candidate) -> Candidate:
    """Try ever smoother kernels while they win, or failing that rougher ones. Return the best."""
    kernel, best = first.covariance.base_kernel, first
    ladders: list[Sequence[Kernel]] = [RADIAL_KERNELS, ANOVA_KERNELS, PRODUCT_KERNELS]
    ladder = next((one for one in ladders if kernel in one), None)
    if selector.settings.kernel is not None or ladder is None:
        return best
    place = ladder.index(kernel)
    for steps in (ladder[place + 1 :], ladder[:place][::-1]):
        for step in steps:
            rival = selector.consider(best.with_covariance(base_kernel=step))
            if rival is None or not rival.beats(best):
                break
            best = rival
        if best is not first:
            break
    return best


def _with_mean(
    selector: Selector, base: Candidate, mean: Mean, is_required: bool = False
) -> Candidate | None:
    parameters = replace(base.parameters, scales=np.empty(0))
    rival = replace(base, parameters=parameters, mean=mean, is_provisional=False)
    return selector.consider(rival, is_required=is_required)


def _plainest(selector: Selector) -> Candidate:
    """The best candidate with a constant mean. New maps leave such a mean as it is."""
    return selector.best(_is_plain)


def _is_plain(candidate: Candidate) -> bool:
    return bool(candidate.mean.terms.shape[1] == 1)


def _may_map(selector: Selector) -> bool:
    """Whether maps may be tried: `TransformedInputs.allows_maps`, and the outputs vary."""
    return selector.inputs.allows_maps and bool(selector.trials.runs.y.any())
