"""The pilot: whitening, the kernel's order, warps and a shear, each kept if it earns its place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._model.likelihood import Parameters
from .._model.noise import Noise
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..features import InputScaler, InputWarp, ObliqueMetric
from ..kernels import Kernel, Matern, TwoScaleMatern
from .geometry import KNOTS, Geometry, Sample, Survey
from .request import Request
from .scales import GUESSED_NUGGETS, NUGGETS_UNDER_WAVES, ladders, short_waves
from .smoothness import walk_smoothness
from .unseen import MOST_SITES, n_seen
from .whitening import CLEARLY_BETTER, may_whiten

_ORDERS = (0.5, 1.5, 2.5, 4.5)
_FIRST_ORDER = 1.5
# Terms of the likelihood in a fit: of the ranges alone, of a map on trial, and of the maps kept.
_FEW_TERMS, _TRIAL_TERMS, _MANY_TERMS = 1500, 3750, 5000
_FEW_STEPS, _MANY_STEPS = 20, 45
_SITES_PER_INPUT_FOR_MAPS, _FEWEST_SITES_FOR_MAPS = 20, 100
# A map must gain this on the checked sites: in standard errors, and in log density each.
_SURE, _WORTHWHILE = 1.5, 0.01
_MOST_AT_A_SITE = 2.5  # gain or loss; a few wild errors should not decide
_MOST_REFRESHES = 4
_WORTH_REFRESHING = 0.02  # log density for each term, gained since the neighbours were found


@dataclass(frozen=True)
class Frame:
    """Fitted maps by name, the inputs after them, and a kernel that suits those inputs.

    `freedom` is about how much log likelihood the maps could gain by fitting noise.
    """

    maps: dict[str, Any]
    X: Floats
    geometry: Geometry
    freedom: float = 0.0

    @property
    def description(self) -> str:
        return describe_maps(self.maps)

    def start(self, request: Request) -> Parameters:
        """The pilot's estimates, with any ranges that were given."""
        ranges = self.geometry.ranges if request.ranges is None else request.ranges
        return Parameters(ranges, self.geometry.nugget, variance=self.geometry.variance)


class Pilot:
    """For rows in random order, with standardised outputs. `plain` only scales or whitens.

    `whitening` and `orders` hold the log density of each option. `gains` holds each map's,
    for a site that it was not fitted to.
    """

    def __init__(
        self, inputs: Floats, y: Floats, noise: Noise, request: Request, whiten: bool | None
    ) -> None:
        self._request, kernel = request, request.kernel or Matern(_FIRST_ORDER)
        is_open = whiten is None and may_whiten(inputs, request)
        tried = []
        for option in (False, True) if is_open else (bool(whiten),):
            scaler = InputScaler(option)
            X = as_matrix(scaler.fit_transform(inputs))
            survey = Survey(X[:MOST_SITES], y[:MOST_SITES], noise[:MOST_SITES], request.nugget)
            geometry, score = fit_ranges(survey, kernel)
            tried.append((score, survey, Frame({"scale": scaler}, X, geometry)))
        raw, white = tried[0], tried[-1]
        _, self._survey, self.plain = white if white[0] > raw[0] + CLEARLY_BETTER else raw
        self.whitening = {"raw": raw[0], "whitened": white[0]} if is_open else {}
        self.orders: dict[str, float] = {}
        self.gains: dict[str, float] = {}
        if request.kernel is None:
            geometry, self.orders = _choose_order(self._survey, self.plain.geometry)
            self.plain = replace(self.plain, geometry=geometry)

    def learn_maps(self) -> Frame:
        """Try warps, then a shear. If neither helps, return `plain` itself."""
        survey, geometry = self._survey, self.plain.geometry
        # A term involves only earlier sites, so the maps see nothing of the last ones.
        seen, checked = np.split(np.arange(len(survey.X)), [n_seen(len(survey.X))])
        sites, for_trial = (_evenly_among(len(seen), n) for n in (_MANY_TERMS, _TRIAL_TERMS))
        for name, addition in self._additions().items():
            richer = _settle(survey, for_trial, replace(geometry, **addition), 1)
            is_demanded = name == "warp" and self._request.warp
            if is_demanded or self._helps(name, checked, geometry, richer):
                geometry = richer
        if geometry is self.plain.geometry:
            return self.plain
        if self._request.kernel is None:  # a function can look smoother in better coordinates
            geometry = _choose_order(survey, geometry)[0]
        return _apply_maps(self.plain, survey, _settle(survey, sites, geometry, _MOST_REFRESHES))

    def _additions(self) -> dict[str, dict[str, Any]]:
        """The maps to try, each as the field of a `Geometry` that changes nothing yet."""
        request, (n, d) = self._request, self._survey.X.shape
        is_open = may_learn_maps(n, d) and self._survey.y.any() and not request.names_released_model
        out: dict[str, dict[str, Any]] = {}
        if is_open if request.warp is None else request.warp:
            out["warp"] = {"bends": np.zeros((d, KNOTS))}
        if is_open and d > 1 and request.whiten is not False:
            out["metric"] = {"shear": np.zeros((d, d))}
        return out

    def _helps(self, name: str, checked: Ints, before: Geometry, after: Geometry) -> bool:
        old, new = (Sample(self._survey, checked, g).scores(g) for g in (before, after))
        gain = np.clip((new - old) / self._survey.y.shape[1], -_MOST_AT_A_SITE, _MOST_AT_A_SITE)
        self.gains[name] = float(gain.mean())
        return bool(gain.mean() > max(_WORTHWHILE, _SURE * gain.std() / np.sqrt(len(gain))))


def describe_maps(maps: dict[str, Any]) -> str:
    """The names of those after the scaler."""
    return " and ".join(list(maps)[1:]) or "no maps"


def may_learn_maps(n_sites: int, n_inputs: int) -> bool:
    return n_sites >= max(_FEWEST_SITES_FOR_MAPS, _SITES_PER_INPUT_FOR_MAPS * n_inputs)


def fit_kernel(X: Floats, y: Floats, noise: Noise, request: Request) -> Geometry:
    """The order, ranges and nugget for inputs that are already mapped."""
    survey = Survey(X, y, noise, request.nugget)
    geometry = fit_ranges(survey, request.kernel or Matern(_FIRST_ORDER))[0]
    return geometry if request.kernel else _choose_order(survey, geometry)[0]


def rougher(kernel: Kernel) -> list[Kernel]:
    """The orders below that of a kernel that the pilot chose, nearest first."""
    return [Matern(nu) for nu in reversed(_ORDERS) if nu < kernel.get_params()["nu"]]


def with_long_part(kernel: Kernel) -> Kernel:
    """A two-scale kernel that is as smooth as the pilot's between close neighbours."""
    return TwoScaleMatern(max(_FIRST_ORDER, kernel.get_params()["nu"]))


def fit_ranges(survey: Survey, kernel: Kernel, n_terms: int = _FEW_TERMS) -> tuple[Geometry, float]:
    """From the best guess at the scale, and again wherever that fit leaves short waves."""
    sites = evenly(survey, n_terms)
    rungs = ladders(survey.X, kernel.compact)
    families = [survey.guesses(kernel, ladder, GUESSED_NUGGETS) for ladder in rungs]
    geometry, score, sample = _climb(survey, sites, families)
    if waves := short_waves(
        survey.X[sites], sample.surprises(geometry), geometry.ranges, kernel.compact
    ):
        families = [survey.guesses(kernel, [ranges], NUGGETS_UNDER_WAVES) for ranges in waves]
        rival, its_score, _ = _climb(survey, sites, families)
        if its_score > score + CLEARLY_BETTER:
            return rival, its_score
    return geometry, score


def _climb(
    survey: Survey, sites: Ints, families: list[list[Geometry]]
) -> tuple[Geometry, float, Sample]:
    """Fit from the best guess, and again with the neighbours that the ranges so found give.

    The guesses of a family differ in scale only, so they share their neighbours.
    """
    samples = [Sample(survey, sites, family[0]) for family in families]
    starts = [
        (one, guess) for one, family in zip(samples, families, strict=True) for guess in family
    ]
    sample, guess = max(starts, key=lambda start: start[0].scores(start[1]).sum())
    geometry = sample.fit(guess, _FEW_STEPS // 2)[0]
    sample = Sample(survey, sites, geometry)
    return *sample.fit(geometry, _FEW_STEPS), sample


def _choose_order(survey: Survey, start: Geometry) -> tuple[Geometry, dict[str, float]]:
    """Walk up or down the Matérn orders while the fit improves. Any maps stay as they are."""
    sample = Sample(survey, evenly(survey, _FEW_TERMS), start)
    at = _ORDERS.index(start.kernel.get_params()["nu"])
    fits = walk_smoothness(
        _ORDERS,
        at,
        sample.fit(start, _FEW_STEPS),
        refit=lambda order, fit: sample.fit(replace(fit[0], kernel=Matern(order)), _FEW_STEPS),
        score=lambda fit: fit[1],
    )
    best = max(fits.values(), key=lambda fit: fit[1])[0]
    return best, {f"Matern(nu={_ORDERS[k]})": float(fits[k][1]) for k in sorted(fits)}


def _settle(survey: Survey, sites: Ints, geometry: Geometry, most_rounds: int) -> Geometry:
    """Fit the maps, finding the neighbours anew while that gains much."""
    before = -np.inf
    for _ in range(most_rounds):
        geometry, score = Sample(survey, sites, geometry).fit(geometry, _MANY_STEPS, maps=True)
        if score - before < _WORTH_REFRESHING * len(sites) * survey.y.shape[1]:
            break
        before = score
    return geometry


def _apply_maps(plain: Frame, survey: Survey, geometry: Geometry) -> Frame:
    """Express the bends and the shear as transformers onto the unit cube."""
    maps, X, ranges = dict(plain.maps), plain.X, geometry.ranges
    d, freedom = len(ranges), 0.0
    if geometry.bends is not None:
        slopes = np.exp(geometry.bends)
        rises = np.trapezoid(slopes, survey.knots)
        maps["warp"] = InputWarp(survey.knots, slopes / rises[:, None])
        X, ranges = as_matrix(maps["warp"].fit_transform(X)), ranges / rises
        freedom += d * (KNOTS - 1) / 2  # the penalty takes about half
    if geometry.shear is not None:
        # Of all matrices that give these distances, the symmetric one mixes the inputs least.
        axes, lengths, _ = np.linalg.svd(np.eye(d) + geometry.shear)
        maps["metric"] = ObliqueMetric((axes * lengths) @ axes.T / ranges[:, None])
        X = as_matrix(maps["metric"].fit_transform(X))
        ranges = 1 / maps["metric"].spans_
        freedom += d * (d - 1) / 2
    return Frame(maps, X, replace(geometry, ranges=ranges, bends=None, shear=None), freedom)


def evenly(survey: Survey, count: int) -> Ints:
    """Early sites have far neighbours and late ones near, so a sample needs both."""
    return _evenly_among(len(survey.X), count)


def _evenly_among(n: int, count: int) -> Ints:
    return np.linspace(0, n - 1, min(n, count)).astype(int)
