"""One block's share of Vecchia's likelihood, which is a sum over sites.

`split` cuts the sites into blocks, and adds up what `BlockData` computes for each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.observations import Observations
from .._linalg import dense
from .._linalg.vecchia.root import InverseRoot
from .._linalg.vecchia.solver import Block
from .._typing import Floats, Ints
from .likelihood import Model, Parameters, off_the_diagonal
from .terms import StreamedTerms, Terms

Addends = tuple[Any, ...]  # numbers and small arrays, to be summed over the blocks
Task = Callable[["BlockData"], Addends]


@dataclass(frozen=True)
class BlockData:
    """A block's own runs and their neighbours. `sets` has the conditioning sets of the former."""

    runs: Observations
    terms: Terms
    sets: Ints

    @classmethod
    def of(cls, model: Model, block: Block) -> "BlockData":
        runs, terms = block.sites, model.terms
        own = terms.of_rows(runs) if isinstance(terms, StreamedTerms) else terms[runs]
        return cls(model.runs[runs], own, block.sets)

    def moments(self, parameters: Parameters, jitter: float, coef: Floats) -> Addends:
        """log|G|, F' G^-1 F, F' G^-1 r and the diagonal of r' G^-1 r, for r = y - F coef."""
        root, terms = self._root(parameters, jitter), self.terms[:]
        white_terms, white = root.multiply(terms), root.multiply(self.runs.y - terms @ coef)
        products = dense.gram(white_terms), white_terms.T @ white, dense.squared_norms(white, 0)
        return np.log(root.variances).sum(), *products

    def derivatives(
        self,
        parameters: Parameters,
        jitter: float,
        coef: Floats,
        sd: Floats,
        mixing: Floats,
        names: tuple[str, ...],
        shown: Ints,
    ) -> Addends:
        """The block's share of the sums from which `SplitConditional.sums` builds the `Sums`.

        Return the traces and the quadratic forms. Then, with v = D w for each output in `shown`,
        return v' G^-1 v, v' G^-1 r and F' G^-1 v, where r holds the standardised residuals.
        """
        root, terms = self._root(parameters, jitter), self.terms[:]
        residuals, probes = (self.runs.y - terms @ coef) / sd, terms @ mixing
        slopes = np.reshape(parameters.noise_slopes(self.runs, names), (-1, len(self.runs)))
        diagonals = np.ascontiguousarray((slopes / self.runs.counts).T)
        names = off_the_diagonal(names)
        traces, forms, images = root.derivatives(names, diagonals, probes, residuals, shown)
        images = np.ascontiguousarray(images.transpose(2, 0, 1))
        with_y = np.einsum("sip,is->sp", images, root.multiply(residuals)[:, shown])
        on_terms = np.array([terms.T @ root.multiply_transposed(own) for own in images])
        return traces, forms, images.swapaxes(1, 2) @ images, with_y, on_terms

    def _root(self, parameters: Parameters, jitter: float) -> InverseRoot:
        noise = parameters.diagonal(self.runs) + jitter
        return InverseRoot(parameters.covariance, self.runs.X, noise, self.sets)


def add_up(addends: list[Addends]) -> Addends:
    return tuple(sum(same) for same in zip(*addends, strict=True))
