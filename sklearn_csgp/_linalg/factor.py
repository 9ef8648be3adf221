"""The interface that the likelihood asks of a solver."""

from abc import ABC, abstractmethod

from .._utils.typing import Floats


class Factor(ABC):
    """A square root of a positive definite matrix: G = U' U.

    Constructors raise `numpy.linalg.LinAlgError` if G is not positive definite. Rows of
    G are in the order of the data; whitened rows are in an order of the solver's own.
    """

    @property
    @abstractmethod
    def pivots(self) -> Floats:
        """The squared diagonal of the triangular factor, whose product is |G|."""

    @abstractmethod
    def whiten(self, b: Floats) -> Floats:
        """Return U^-T b for a matrix b."""

    @abstractmethod
    def unwhiten(self, b: Floats) -> Floats:
        """Return U^-1 b, so that `unwhiten(whiten(b))` is G^-1 b."""
