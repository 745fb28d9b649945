"""Sums of fixed sparse matrices, whose blocks of rows and columns are scaled anew each time."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._typing import Array, Sparse
from .backends import TABLE, analyze_sparse
from .memory import check_factor
from .patterns import lower_triangle, major_indices, permute_lower, with_values
from .selected_inversion import inverse_diagonal, quadratic_forms


class BlockSum:
    """Factorises the sum of ``fixed`` and multiples of the symmetric ``parts``, on one pattern.

    ``blocks`` has the block of each row.
    """

    def __init__(
        self,
        fixed: Sparse,
        parts: Sequence[Sparse],
        blocks: Array,
        backend: str,
    ) -> None:
        identity = sparse.eye_array(blocks.size, format="csc")
        lowers = [lower_triangle(part.tocsr()) for part in (fixed, *parts)]
        pattern = sum((with_values(lower, np.ones(lower.nnz)) for lower in lowers), identity)
        pattern.sort_indices()
        self._fixed, *self._parts = (_on(pattern, lower) for lower in lowers)
        self._pairs = blocks[pattern.indices] * (blocks.max() + 1) + blocks[major_indices(pattern)]
        self._cholesky = analyze_sparse(pattern, backend)
        check_factor(permute_lower(pattern, self._cholesky.order), TABLE[backend].bytes_per_entry)

    def factorize(self, multiples: Sequence[Array]) -> float:
        """For each part, one multiple or a matrix of them by pair of blocks. Gives the log det."""
        values = self._fixed.copy()
        for part, by_pair in zip(self._parts, multiples, strict=True):
            values += part * (by_pair.take(self._pairs) if by_pair.ndim else by_pair)
        return self._cholesky.factorize(values)

    def solve(self, b: Array) -> Array:
        return self._cholesky.solve(b)

    def inverse_forms(self, rows: Sparse) -> Array:
        """a' inv(M) a for each row a, whose pairs of entries must all be on the pattern."""
        L, order = self._cholesky.lower()
        inverse_diagonal(L)
        return quadratic_forms(L, np.argsort(order), rows, unknown=0.0)


def _on(pattern: Sparse, lower: Sparse) -> Array:
    """The entries of ``lower``, laid out as those of the pattern that contains it."""
    whole, own = (
        major_indices(matrix).astype(np.int64) * pattern.shape[0] + matrix.indices
        for matrix in (pattern, lower)
    )
    return np.bincount(np.searchsorted(whole, own), lower.data, whole.size).astype(float)
