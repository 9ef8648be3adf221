"""Alternate between a latent process's pseudo-observations, its dispersion and its parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._covariance import Covariance
from ..._covariance.maps import unit_scaled
from ..._data.embedding import Embedding
from ..._data.observations import Observations
from ..._emulator.discrete import Counts, Discrete
from ..._emulator.latent import SiteSums
from ..._inference.guesses import range_guesses
from ..._inference.optimiser import Optimiser
from ..._inference.propagation import MOST_SWEEPS, LatentModel, first_pseudo, with_pseudo
from ..._inference.quick import MOST_FOR_WHOLE, with_a_constant
from ..._inference.range_bound import RangeBound
from ..._linalg.interface import Neighbourhood
from ..._linalg.registry import make_solver
from ..._linalg.vecchia.counts import usual_counts
from ..._model.likelihood import Model, Parameters
from ..._model.tallies import Tallies
from ..._model.tilted import Tilted
from ..._typing import Floats
from ...kernels import Matern
from .dispersion import learn_dispersion

ROUGH, FINE = 0.03, 0.002  # tolerances of `LatentModel.propagated`, in posterior sds
_SWEEPS_IN_A_ROUND, _STEPS_IN_A_ROUND = 4, 6  # of propagation, and of the optimiser
_FIRST_ROUNDS = 5  # in the quick fit before selection
_SETTLED = 0.1  # a smaller mean change in the log dispersion counts as none


@dataclass(frozen=True)
class Latent:
    """The state of one output's fit: its rows, its link, and its model with the latest cavities.

    `varies` is the argument `heteroscedastic`.
    """

    sums: SiteSums
    link: Discrete
    varies: bool | None
    state: LatentModel
    cavities: Tilted

    @classmethod
    def first(cls, sums: SiteSums, link: Discrete, embedding: Embedding) -> Self:
        """A quick, stationary fit. It starts with Laplace's sweeps, which are Newton's steps.

        Its dispersion is constant, so that a region of zeros is first put down to a low mean.
        """
        X = unit_scaled(sums.inputs)
        covariance = Covariance(
            Matern(2.5), range_guesses(X, compact=False)[0][0], embedding=embedding
        )
        near = Neighbourhood(covariance, *usual_counts(len(X), None))
        solver = make_solver("dense" if len(X) <= MOST_FOR_WHOLE else "vecchia", X, 1.0, near)
        tallies, runs = first_runs(sums, link, X)
        state = LatentModel(with_a_constant(solver, runs), Parameters(covariance), tallies)
        out = cls(sums, link, False, *state.propagated(ROUGH, _SWEEPS_IN_A_ROUND, False))
        optimiser = Optimiser(RangeBound(len(X), embedding), learns_nugget=False)
        return out.settled(optimiser, _FIRST_ROUNDS)

    def under(self, model: Model, parameters: Parameters) -> Self:
        """Switch to another model of the same sites, and renew the pseudo-observations under it."""
        state = LatentModel(model, parameters, self.state.tallies)
        return self._propagated(state)

    def settled(self, optimiser: Optimiser, most_rounds: int) -> Self:
        """Update the parameters, the dispersion and the pseudo-observations in turn.

        Stop once the optimiser takes no step and the dispersion stays, or after `most_rounds`.
        """
        out, optimiser = self, replace(optimiser, most_steps=_STEPS_IN_A_ROUND)
        for _ in range(most_rounds):
            found = optimiser.optimise(out.state.model, out.state.parameters)
            before, has_moved = out.state.tallies.offset, found.n_evaluations > 1
            state = replace(out.state, parameters=found.parameters)
            del found  # its factor may be large
            out = out._with_dispersion()
            has_moved |= np.abs(out.state.tallies.offset - before).mean() > _SETTLED
            if not has_moved:
                break
            state = replace(state, tallies=out.state.tallies)
            out = out._propagated(state)
        return out

    def converged(self) -> Self:
        """Propagate to the fine tolerance, with the parameters held."""
        return self._propagated(self.state, FINE, MOST_SWEEPS)

    def _propagated(
        self, state: LatentModel, tolerance: float = ROUGH, most_sweeps: int = _SWEEPS_IN_A_ROUND
    ) -> Self:
        state, cavities = state.propagated(tolerance, most_sweeps)
        return replace(self, state=state, cavities=cavities)

    def _with_dispersion(self) -> Self:
        if not isinstance(self.link, Counts) or (old := self.link.dispersions[0]) is None:
            return self
        link = Counts([learn_dispersion(old, self.sums, self.cavities, self.varies)])
        tallies = self.sums.tallies(link, 0, self.cavities.mean)
        return replace(self, link=link, state=replace(self.state, tallies=tallies))


def first_runs(sums: SiteSums, link: Discrete, X: Floats) -> tuple[Tallies, Observations]:
    """The tallies, and pseudo-observations at these inputs that know only the overall mean."""
    total, count = sums.total.sum(), sums.count.sum()
    overall = np.log(total / (count if isinstance(link, Counts) else max(count - total, 1 / 2)))
    tallies = sums.tallies(link, 0, np.full(len(X), overall))
    runs = Observations.of_single_rows(X, np.zeros((len(X), 1)))
    return tallies, with_pseudo(runs, first_pseudo(tallies, overall))
