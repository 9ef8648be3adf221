"""Choose where to run the simulator next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ._data.arguments import check_choice, check_integer, check_number
from ._data.frames import is_frame, take_rows
from ._data.names import Names
from ._data.validation import check_fidelity
from ._design.acquisition import Acquisition
from ._design.aim import Aim
from ._design.batch import Integrated, pick_batch
from ._design.belief import Belief
from ._design.criteria import Variance
from ._design.levels import joint_over_levels
from ._design.past_runs import feasible_values, likely_to_finish, would_repeat
from ._design.shortlist import draw_up
from ._design.study import Study
from ._inspection.input_table import InputTable
from ._inspection.pipelines import final_step
from ._runtime.memory import FLOAT_BYTES, require_memory
from ._runtime.remarks import remarking
from ._typing import Floats, Ints

__all__ = ["Study", "select_next_fidelities", "select_next_runs"]

_CRITERIA = ("auto", "variance", "integrated_variance", "expected_improvement")
_MOST_COVARIANCES = 2**27  # for the shortlist and all outputs: 1 GB
_WORK_MATRICES = 4  # beside the covariance of each output


@remarking
def select_next_runs(
    estimator: Any,
    candidates: ArrayLike,
    n_runs: int,
    *,
    criterion: str = "auto",
    output: int | str | None = None,
    minimize: Any = None,
    maximize: Any = None,
    constraints: Mapping[Any, Any] | None = None,
    contour: tuple[int | str, float] | None = None,
    shortlist: int = 2000,
) -> Ints:
    """Pick a batch of candidates at which to run the simulator.

    After each pick the covariance is updated as if that run had been observed, so the
    batch spreads out. Add the results with :meth:`~sklearn_csgp.CompactGPRegressor.update`.
    A :class:`Study` does all of that for you, and needs no candidates.
    Candidates that have been run are passed over while there are enough others, unless replicates
    or ``noise_variance`` show that a repeat would differ. If some runs failed, so are those that
    are less than 85% as likely to finish as the safest.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    candidates : array-like of shape (n_candidates, n_features)
    n_runs : int
        The size of the batch.
    criterion : {"auto", "variance", "integrated_variance", "expected_improvement"}, default="auto"
        "auto" follows the aim below, and is "variance" without one.
        "variance" goes where the function is least certain, often at the edges.
        "integrated_variance" cuts the mean variance over all the candidates the most.
        "expected_improvement" looks for the **minimum**, unless an aim says otherwise.
    output : int or str, optional
        The position or the name of the one output to consider.
        By default all count equally, whatever their units, which
        "expected_improvement" does not allow.
    minimize, maximize, constraints, contour
        The aim, as in :class:`Study`.
    shortlist : int, default=2000
        Only this many candidates (or ``n_runs``, if more) compete: half are the best at the
        start, and half the best in each part of the candidates' box. Memory grows with its
        square, so with over 33 outputs it is cut to what takes 1 GB.

    Returns
    -------
    ndarray of shape (n_runs,)
        Positions in ``candidates``, in the order picked.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.design import select_next_runs
    >>> X = np.r_[0:0.3:8j, 0.7:1:8j][:, None]
    >>> model = CompactGPRegressor(random_state=0).fit(X, np.sin(9 * X[:, 0]))
    >>> select_next_runs(model, [[0.1], [0.5], [0.9]], n_runs=1)
    array([1])
    """
    n_runs = check_integer("n_runs", n_runs, least=1)
    shortlist = check_integer("shortlist", shortlist, least=1)
    check_choice("criterion", criterion, _CRITERIA)
    model, points, inputs = _read_candidates(estimator, candidates, n_runs)
    aim = _aim_of(criterion, output, Aim.of(minimize, maximize, constraints, contour), model)
    is_open = ~would_repeat(model, inputs)
    open_ = np.flatnonzero(is_open | (is_open.sum() < n_runs))
    open_ = open_[likely_to_finish(1 - model.predict_failure(take_rows(points, open_)), n_runs)]
    points, inputs = take_rows(points, open_), inputs[open_]

    def belief_in(one: int | None) -> Belief:
        return Belief(
            model, _chosen_outputs(output if one is None else one, model), one is not None
        )

    acquisition = Acquisition(aim, belief_in, feasible_values(model, aim), points)
    size = _shortlist_size(min(shortlist, len(inputs)), n_runs, len(model.output_groups_), 1)
    scores, reference = acquisition.scores(points), None
    if criterion == "integrated_variance":
        sample = _stand_ins(len(inputs), size)
        rows = np.union1d(sample, draw_up(inputs, scores, max(n_runs, size // 2), n_runs))
        reference = np.searchsorted(rows, sample)
    elif n_runs == 1:  # no covariance can change the first pick
        return open_[[np.argmax(scores)]]
    else:
        rows = draw_up(inputs, scores, size, n_runs)
    picks = acquisition.pick(take_rows(points, rows), n_runs, np.zeros(len(rows)), reference)
    return open_[rows[picks]]


@remarking
def select_next_fidelities(
    estimator: Any,
    candidates: ArrayLike,
    n_runs: int,
    costs: Mapping[float, float],
    *,
    output: int | str | None = None,
    shortlist: int = 1000,
) -> Bunch:
    """Pick a batch of candidates, and the level of the simulator to run at each.

    Each pick cuts the mean variance of the highest level, over the candidates, the most for its
    cost. A candidate may be picked at several levels.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted with ``fidelity``.
    candidates, n_runs, output, shortlist
        As in :func:`select_next_runs`. Memory grows with the square of the number of levels too.
    costs : dict
        The cost of one run, in any unit, for each level that may be run.

    Returns
    -------
    Bunch
        ``rows`` holds positions in ``candidates``, in the order picked, and ``fidelity`` their
        levels.
    """
    n_runs = check_integer("n_runs", n_runs, least=1)
    shortlist = check_integer("shortlist", shortlist, least=1)
    model, points, inputs = _read_candidates(estimator, candidates, n_runs)
    safe = likely_to_finish(1 - model.predict_failure(points), n_runs)
    points, inputs = take_rows(points, safe), inputs[safe]
    levels, n_outputs = model.fidelities_.levels, len(model.output_groups_)
    prices, outputs = _read_costs(costs, model), _chosen_outputs(output, model)
    size = _shortlist_size(min(shortlist, len(inputs)), n_runs, n_outputs, len(levels))

    sample, variance = (
        _stand_ins(len(inputs), size),
        Belief(model, outputs, False).moments(points)[1],
    )
    rows = np.union1d(sample, draw_up(inputs, variance, max(n_runs, size // 2), n_runs))
    covariance, noise = joint_over_levels(model, take_rows(points, rows), outputs)
    reference = len(rows) * (len(levels) - 1) + np.searchsorted(rows, sample)
    left, weights = Integrated(covariance, noise, reference), -np.log(prices).repeat(len(rows))
    picks = pick_batch(
        Variance(np.empty((0, 2))), np.zeros((1, len(noise))), [left], n_runs, weights
    )
    places, picks = np.divmod(picks, len(rows))
    return Bunch(rows=safe[rows[picks]], fidelity=levels[places])


def _shortlist_size(wanted: int, n_runs: int, n_outputs: int, n_levels: int) -> int:
    size = max(n_runs, min(wanted, int(np.sqrt(_MOST_COVARIANCES / n_outputs) / n_levels)))
    require_memory(
        FLOAT_BYTES * (n_outputs + _WORK_MATRICES) * (size * n_levels) ** 2,
        f"Choosing among {size:,} candidates",
        "Lower shortlist, or lower n_runs and choose the rest after an update.",
    )
    return size


def _read_costs(costs: Any, model: Any) -> Floats:
    """For each level; infinite for one that may not be run."""
    if not (isinstance(costs, Mapping) and costs):
        raise ValueError(f"costs must map levels of fidelity to the cost of a run; got {costs!r}.")
    for level, cost in costs.items():
        check_number(f"costs[{level!r}]", cost)
    if model.training_.fidelity is None:
        raise ValueError("The emulator was fitted without fidelity. Use select_next_runs.")
    levels, given = model.fidelities_.levels, check_fidelity(list(costs), len(costs))
    if len(unknown := np.setdiff1d(given, levels)):
        raise ValueError(
            f"costs names {unknown[0]:g}, which is none of the levels that were fitted: "
            f"{levels.tolist()}."
        )
    prices = np.full(len(levels), np.inf)
    prices[np.searchsorted(levels, given)] = list(costs.values())
    return prices


def _read_candidates(estimator: Any, candidates: Any, n_runs: int) -> tuple[Any, Any, Floats]:
    """The regressor, the candidates as it takes them, and the same as numbers."""
    model, points = final_step(estimator, candidates)
    table = InputTable.of(model, points)
    if n_runs > len(numbers := table.numbers(points)):
        raise ValueError(f"n_runs={n_runs} is more than the {len(numbers)} candidates. Give more.")
    is_table = is_frame(points) or table.labels
    return model, take_rows(points, np.arange(len(numbers))) if is_table else numbers, numbers


def _aim_of(criterion: str, output: int | str | None, aim: Aim, model: Any) -> Aim:
    names, seeks_optimum = model.output_names_, criterion == "expected_improvement"
    if seeks_optimum and not aim.targets:
        one = 0 if output is None and len(names) == 1 else output
        return replace(aim, objectives=((Names.of_outputs(names).place(one, "output"), 1),)).among(
            names
        )
    if aim.targets and not (criterion == "auto" or (seeks_optimum and aim.objectives)):
        raise ValueError(f"criterion={criterion!r} does not serve this aim. Leave it out.")
    if aim.targets and output is not None:
        raise ValueError("The aim already says which outputs count. Leave output out.")
    return aim.among(names)


def _chosen_outputs(output: int | str | None, model: Any) -> Ints:
    names = model.output_names_
    if output is None:
        return np.arange(len(names))
    return np.array([Names.of_outputs(names).place(output, "output")])


def _stand_ins(n_candidates: int, size: int) -> Ints:
    """All the candidates if the shortlist holds them, or else a fixed sample for half of it."""
    if n_candidates <= size:
        return np.arange(n_candidates)
    return np.random.default_rng(0).choice(n_candidates, -(-size // 2), replace=False)
