"""The acquisition function: an aim's `Criterion`, applied to the emulators' predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Floats, Ints
from .aim import Aim
from .batch import Integrated, Remaining, pick_batch
from .belief import Belief
from .criteria import Criterion, ExpectedFeasibility, ExpectedImprovement, Variance


class Acquisition:
    """Score points for an aim, and pick batches of them.

    `belief_in` gives the `Belief` about an output by its position, or about all outputs for None.
    `feasible` holds the outputs of the runs that met the aim. Under noise an observed optimum is
    partly luck, so they should be fitted values. The predictions at the `sample` of points show how
    far a Pareto front reaches. If the best `runs` are given, the noise there discounts
    improvements.
    """

    def __init__(
        self,
        aim: Aim,
        belief_in: Callable[[int | None], Belief],
        feasible: Floats,
        sample: Any,
        runs: Any = None,
    ) -> None:
        self._outputs = [*(aim.targets or [None]), *(one for one, *_ in aim.constraints)]
        self._beliefs = {one: belief_in(one) for one in self._outputs}
        self.criterion = self._criterion(aim, feasible, sample, runs)

    def moments(self, points: Any) -> Floats:
        """The means and variances as (2, output, point), in the criterion's order of outputs."""
        found = {one: belief.moments(points) for one, belief in self._beliefs.items()}
        return np.stack([found[one] for one in self._outputs], axis=1)

    def scores(self, points: Any) -> Floats:
        return self.criterion.scores(*self.moments(points))

    def pick(
        self,
        points: Any,
        count: int,
        log_weights: Floats,
        reference: Ints | None = None,
        n_pending: int = 0,
        n_failed: int = 0,
    ) -> Ints:
        """The positions of a batch among the first points, which are those with `log_weights`.

        The last points are `n_pending` pending runs and then `n_failed` failed ones, and all count
        as observed. With `reference` points, the variance is integrated over those.
        """
        means, n_open = self.moments(points)[0], len(log_weights)
        joints = {one: belief.joint(points) for one, belief in self._beliefs.items()}
        outputs = [Remaining(*joints[one]) for one in self._outputs]
        if reference is not None:
            outputs[0] = Integrated(*joints[None], reference)
        for point in range(n_open, n_open + n_pending + n_failed):
            if point < n_open + n_pending:
                self.criterion.believe(means[:, point])
            for one in outputs:
                one.observe(point)
        return pick_batch(self.criterion, means, outputs, count, log_weights)

    def _criterion(self, aim: Aim, feasible: Floats, sample: Any, runs: Any) -> Criterion:
        scale = {one: belief.on_its_scale for one, belief in self._beliefs.items()}
        ends = {one: scale[one](pair) for one, *pair in aim.constraints}
        limits = np.reshape([scale[one](pair) for one, *pair in aim.constraints], (-1, 2))
        if aim.contour:
            return ExpectedFeasibility(limits, float(scale[aim.contour[0]](aim.contour[1])))
        if not aim.objectives:
            return Variance(limits)
        values = np.column_stack([scale[one](feasible[:, one]) for one in aim.targets])
        caps = [ends[one][int(sign > 0)] if one in ends else np.inf for one, sign in aim.objectives]
        predicted = self.moments(sample)[0] if len(caps) > 1 else np.empty((len(self._outputs), 0))
        noises = [0.0 if runs is None else self._beliefs[one].noise(runs) for one in aim.targets]
        return ExpectedImprovement(
            limits, aim.signs, values, np.array(caps), predicted, np.array(noises)
        )
