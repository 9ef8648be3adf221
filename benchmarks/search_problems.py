"""Problems for optimisers, on the unit cube. This module needs only NumPy and SciPy.

Most are in Surjanovic and Bingham's Virtual Library of Simulation Experiments. The boxes are
lopsided where the usual ones have the minimum at their centre.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_WELLS = np.array([1.0, 1.2, 3.0, 3.2])
_STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
BRANIN_MINIMUM, HARTMANN_MINIMUM = 5 / (4 * np.pi), -3.32236801141551
LEAST_REGRET = 1e-4  # is added to each, so that digits which nobody needs decide no ratio


def branin(u: np.ndarray) -> np.ndarray:
    a, b = 15 * u[:, 0] - 5, 15 * u[:, 1]
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(u: np.ndarray) -> np.ndarray:
    """Of the first six inputs."""
    return -np.exp(-np.sum(_STEEPNESS * (u[:, None, :6] - _CENTRES) ** 2, axis=2)) @ _WELLS


def camel(u: np.ndarray) -> np.ndarray:
    a, b = 6 * u[:, 0] - 3, 4 * u[:, 1] - 2
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def rosenbrock(u: np.ndarray) -> np.ndarray:
    x = 4 * u - 2
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def ackley(u: np.ndarray) -> np.ndarray:
    x = 15 * u - 5
    funnel = 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2, axis=1)))
    return 20 + np.e - funnel - np.exp(np.mean(np.cos(2 * np.pi * x), axis=1))


def levy(u: np.ndarray) -> np.ndarray:
    w = 1 + (15 * u - 11) / 4
    inner = (w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2)
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    return np.sin(np.pi * w[:, 0]) ** 2 + inner.sum(axis=1) + last


def gramacy(u: np.ndarray) -> np.ndarray:
    """Gramacy et al. (2016): a plane, within a wavy constraint and a circle."""
    a, b = u.T
    wave = 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b))
    return np.column_stack([a + b, wave, a**2 + b**2 - 1.5])


def hartmann_in_a_ball(u: np.ndarray) -> np.ndarray:
    return np.column_stack([hartmann(u), np.linalg.norm(u, axis=1) - 1])


def branin_currin(u: np.ndarray) -> np.ndarray:
    a, b = u.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return np.column_stack([branin(u), -np.expm1(-0.5 / np.maximum(b, 1e-9)) * ratio])


def dtlz2(u: np.ndarray) -> np.ndarray:
    radius, angle = 1 + np.sum((u[:, 1:] - 0.5) ** 2, axis=1), np.pi / 2 * u[:, 0]
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


@dataclass(frozen=True)
class Problem:
    """The first outputs are minimised: two if there is a `reference`. Others must be at most 0.

    `best` is the least value, or the greatest hypervolume.
    """

    function: Callable[[np.ndarray], np.ndarray]
    n_inputs: int
    n_runs: int
    best: float
    noise: float = 0.0
    reference: tuple[float, float] | None = None

    @property
    def n_objectives(self) -> int:
        return 2 if self.reference else 1

    def observe(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.function(u).reshape(len(u), -1), self.noise)

    def regret(self, chosen: np.ndarray) -> float:
        """That of the runs which a method recommends, judged without noise."""
        y = self.function(chosen).reshape(len(chosen), -1)
        y = y[(y[:, self.n_objectives :] <= 0).all(axis=1)]
        if not self.reference:
            return float(y[:, 0].min(initial=np.inf) - self.best)
        first, second = np.minimum(y[np.argsort(y[:, 0]), :2], self.reference).T
        heights = self.reference[1] - np.minimum.accumulate(second)
        return float(self.best - np.diff(first, append=self.reference[0]) @ heights)


PROBLEMS = {
    "Branin": Problem(branin, 2, 30, BRANIN_MINIMUM),
    "six-hump camel": Problem(camel, 2, 35, -1.0316284534898774),
    "noisy Branin": Problem(branin, 2, 35, BRANIN_MINIMUM, noise=1.0),
    "Rosenbrock": Problem(rosenbrock, 4, 45, 0.0),
    "Ackley": Problem(ackley, 5, 50, 0.0),
    "Hartmann": Problem(hartmann, 6, 50, HARTMANN_MINIMUM),
    "noisy Hartmann": Problem(hartmann, 6, 50, HARTMANN_MINIMUM, noise=0.1),
    "Levy": Problem(levy, 10, 55, 0.0),
    "Hartmann among 20": Problem(hartmann, 20, 65, HARTMANN_MINIMUM),
    "Gramacy, constrained": Problem(gramacy, 2, 30, 0.5997880520),
    "Hartmann, constrained": Problem(hartmann_in_a_ball, 6, 45, HARTMANN_MINIMUM),
    "Branin and Currin": Problem(branin_currin, 2, 30, 59.36011874867746, reference=(18, 6)),
    "DTLZ2": Problem(dtlz2, 4, 35, 1.1**2 - np.pi / 4, reference=(1.1, 1.1)),
}
