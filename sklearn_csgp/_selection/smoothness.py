"""The search along a row of kernels that are ordered from rough to smooth."""

from collections.abc import Callable, Sequence
from typing import TypeVar

Step = TypeVar("Step")
Fit = TypeVar("Fit")


def walk_smoothness(
    steps: Sequence[Step],
    at: int,
    first: Fit,
    refit: Callable[[Step, Fit], Fit],
    score: Callable[[Fit], float],
) -> dict[int, Fit]:
    """Go smoother while the score rises; if it never does, rougher. Return each fit by its place.

    `first` is the fit at `steps[at]`. `refit` starts from the best fit so far.
    """
    fits, best = {at: first}, at
    for places in (range(at + 1, len(steps)), range(at - 1, -1, -1)):
        for place in places:
            fits[place] = refit(steps[place], fits[best])
            if score(fits[place]) <= score(fits[best]):
                break
            best = place
        if best != at:
            break
    return fits
