"""A study's arguments, once they are checked."""

from dataclasses import dataclass
from typing import Any, Self

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._data.arguments import check_choice, check_integer, generator, is_auto
from .._data.replicates import FEWEST_ROWS
from ..regressor import CompactGPRegressor
from .aim import Aim
from .space import Space

_BEYOND_THE_INPUTS = 10  # the most runs that a first design has, beyond one for each input


@dataclass(frozen=True)
class Setup:
    """What is fixed in a study. `noisy` is None for "auto", and `estimator` for the default."""

    space: Space
    aim: Aim
    estimator: Any
    noisy: bool | None
    n_initial: int
    seed: int

    @classmethod
    def of(
        cls, bounds: Any, aim: Aim, estimator: Any, noisy: Any, n_initial: Any, random_state: Any
    ) -> Self:
        space = Space.of(bounds, for_contour=aim.contour is not None)
        last = CompactGPRegressor() if estimator is None else estimator
        while isinstance(last, Pipeline):
            last = last[-1]
        if not isinstance(last, CompactGPRegressor):
            raise TypeError(
                "estimator must be a CompactGPRegressor, or a pipeline that ends in one; got "
                f"{type(last).__name__}."
            )
        check_choice("noisy", noisy, (True, False, "auto"))
        if is_auto(n_initial := check_integer("n_initial", n_initial, FEWEST_ROWS, auto=True)):
            d, labels = int(space.is_free.sum()), (one.labels or [] for one in space.dimensions)
            n_initial = max(d + min(d + 2, _BEYOND_THE_INPUTS), 2 * max(map(len, labels)))
        seed = int(generator(random_state).integers(2**31))
        own = None if estimator is None else clone(estimator)
        return cls(space, aim, own, None if is_auto(noisy) else bool(noisy), n_initial, seed)

    def template(self, for_lone_objective: bool = False) -> Any:
        """The estimator to clone: the user's, or else the default.

        The default may take a logarithm only of a lone objective. That leaves its optimum in place,
        but would distort a hypervolume, and could never reach a limit of 0. It is not robust, since
        a lone far value may be the very thing that is sought.
        """
        if self.estimator is not None:
            return self.estimator
        return CompactGPRegressor(
            robust=False, target_transform="auto" if for_lone_objective else None
        )
