"""The model at one parameter value, as sums over blocks, on this machine or on a cluster.

No array has a row for every run and a column for every neighbour or term.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._linalg import dense
from .._linalg.interface import KrigingWeights, Predictive, with_least_jitter
from .._linalg.regression import NormalEquations
from .._linalg.vecchia.solver import Block, VecchiaSolver, trace_mixing
from .._linalg.vecchia.weights import VecchiaWeights
from .._numerics.statistics import TINY
from .._runtime.cluster import Placement, active_client
from .._runtime.threads import chunks, own_threads, spread
from .._typing import Floats, Ints
from .blocks import Addends, BlockData, Task, add_up
from .likelihood import Conditional, Fit, Model, Parameters, Sums
from .terms import StreamedTerms, Terms, combine

_MOST_SITES_AT_ONCE = 2**16  # beyond this, blocks are also faster: their rows stay in cache
_BLOCKS_AT_ONCE = 64  # their sums are added before the next are computed, which bounds the memory
_FEWEST_IN_A_SAMPLE = 16  # blocks, in the sample of a `coarse` likelihood
_SHORTEST_STRIDE, _LONGEST_STRIDE = 3, 16  # of that sample; a shorter stride would save nothing
_HARMLESS_ROUNDING = 1e-5  # in log density; a larger rounding error calls for a second pass

_placements: WeakKeyDictionary[Model, Placement] = WeakKeyDictionary()


def condition(model: Model, parameters: Parameters) -> Fit:
    """Condition the model on its runs, in blocks if it `is_split`."""
    return (SplitConditional if is_split(model) else Conditional)(model, parameters)


def can_split(solver: Any) -> bool:
    """Whether the solver's likelihood is a sum over blocks.

    Runs that share a site but not their known noise would tie the blocks together.
    """
    return type(solver) is VecchiaSolver and not len(solver.sites.replicated)


def is_split(model: Model) -> bool:
    """Whether to work in blocks, as on many sites, with streamed terms, or on a cluster."""
    is_large = len(model.y) > _MOST_SITES_AT_ONCE or isinstance(model.terms, StreamedTerms)
    return can_split(model.solver) and (is_large or active_client() is not None)


def coarse(model: Model) -> Model | None:
    """A model whose likelihood is estimated from a sample of the blocks; None if they are few."""
    if not is_split(model):
        return None
    assert isinstance(model.solver, VecchiaSolver)
    stride = min(len(model.solver.blocks) // _FEWEST_IN_A_SAMPLE, _LONGEST_STRIDE)
    return replace(model, stride=stride) if stride >= _SHORTEST_STRIDE else None


class SplitConditional(Fit):
    """A `Fit` from sums over blocks, for a model whose solver `can_split`."""

    def __init__(self, model: Model, parameters: Parameters) -> None:
        super().__init__(model, parameters)
        assert isinstance(model.solver, VecchiaSolver)
        self._solver, self.density = model.solver, model.solver.density
        self.coef = np.zeros((len(model.scale_index), model.y.shape[1]))
        rounding, self.jitter = with_least_jitter(self._refine, parameters.covariance.kernel)
        if rounding > _HARMLESS_ROUNDING:
            self._refine(self.jitter)

    @cached_property
    def weights(self) -> Floats:
        return self.model.y - self.model.terms @ self.coef

    def for_prediction(self) -> tuple[Predictive[Any], Terms]:
        noise = self.diagonal + self.jitter
        return self._solver.kriging(self.parameters.covariance, noise), self.model.terms

    def krige(self, at_points: KrigingWeights) -> tuple[Floats, Floats, Floats]:
        assert isinstance(at_points, VecchiaWeights)
        terms = combine(at_points.matrix, self.model.terms)
        return at_points.matrix @ self.model.y - terms @ self.coef, terms, at_points.variance

    def sums(self, names: tuple[str, ...], shown: Ints) -> Sums:
        task = partial(
            BlockData.derivatives,
            parameters=self.parameters,
            jitter=self.jitter,
            coef=self.coef,
            sd=np.sqrt(self.scale),
            mixing=trace_mixing(self.regression, len(self.model.y)),
            names=names,
            shown=shown,
        )
        traces, forms, products, with_y, on_terms = self._over_blocks(task)
        if not len(shown):
            return Sums(traces, forms, self.regression.determined, *np.empty((3, 0)))
        fitted = np.array([dense.cho_solve(self.regression.root, own) for own in on_terms])
        products -= on_terms.swapaxes(1, 2) @ fitted
        return Sums(traces, forms, self.regression.determined, products, with_y, fitted)

    def _misfit(self) -> Floats:
        return self._squares_left

    def _refine(self, jitter: float) -> float:
        """Solve the normal equations for a step in `coef`, and take it, in one pass over the runs.

        The new residuals' squares are found as a difference. Return the rounding error that this
        may cause in the log density. A second call makes it negligible.
        """
        task = partial(BlockData.moments, parameters=self.parameters, jitter=jitter, coef=self.coef)
        self.log_determinant, gram, moments, squares = self._over_blocks(task)
        sizes, self.regression = np.diagonal(gram).copy(), NormalEquations(gram, self._precision)
        precision = self.regression.precision[:, None]
        step = dense.cho_solve(self.regression.root, moments - precision * self.coef)
        self.coef = self.coef + step
        explained = np.sum(step * (moments + precision * self.coef), axis=0)
        self._squares_left = np.maximum(squares - explained, 0)
        cancelled = (squares + sizes @ step**2) / (self._squares_left + TINY)
        return float(np.finfo(float).eps * self.model.dof * cancelled.max())

    def _over_blocks(self, task: Task) -> Addends:
        """The task's sums over every `stride`-th block, scaled up to stand for all the sites."""
        blocks = self._solver.blocks[:: self.model.stride]
        share = sum(len(block.sets) for block in blocks) / len(self.model.y)
        return tuple(total / share for total in self._over(blocks, task))

    def _over(self, blocks: list[Block], task: Task) -> Addends:
        model = self.model
        if (client := active_client()) is not None:
            if model not in _placements or _placements[model].client is not client:
                _placements[model] = Placement(client, len(blocks))
            place = _placements[model]
            return add_up(
                place.map(partial(_on_worker, task), lambda k: BlockData.of(model, blocks[k]))
            )
        return add_up(
            [
                add_up(spread(lambda block: task(BlockData.of(model, block)), blocks[some]))
                for some in chunks(len(blocks), _BLOCKS_AT_ONCE)
            ]
        )


def _on_worker(task: Task, blocks: list[BlockData]) -> Addends:
    with own_threads():
        return add_up([task(block) for block in blocks])
