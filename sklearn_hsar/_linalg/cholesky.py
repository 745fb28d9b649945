"""The interface that every factorisation back end implements."""

from typing import Protocol

from .._typing import Array, Sparse


class Cholesky(Protocol):
    """Factorises any number of positive definite matrices that share one pattern."""

    @property
    def order(self) -> Array:
        """The fill-reducing order of rows and columns."""

    def factorize(self, values: Array) -> float:
        """Factorise the matrix with these entries and return its log-determinant.

        Raises ``LinAlgError`` unless it is positive definite.
        """

    def solve(self, b: Array) -> Array:
        """Solve with the last matrix factorised, for a vector or for columns."""

    def lower(self) -> tuple[Sparse, Array]:
        """Return a copy of L, with its full symbolic pattern, and p: ``M[p][:, p] = L @ L.T``."""
