"""LAPACK's band Cholesky, which beats a sparse one while the band is narrow."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._typing import Array, Sparse
from .cholesky import Cholesky
from .patterns import invert_order, major_indices, permute_lower, with_values
from .symbolic import envelope

# Below so many rows, a factorisation is a small part of a fit's time.
_LEAST_ROWS, _MOST_ENTRIES = 1000, 3_000_000
# A graph of strands and pieces leaves most of its band empty, and has a very small sparse factor.
_LEAST_FILLED = 0.55
# LAPACK works in blocks only on bands wider than 64, so nearly such a band is widened.
_NEARLY_BLOCKED, _BLOCKED = 48, 65


def narrow_order(pattern: Sparse, ordered: bool, widest: int, emptiest: float) -> Array | None:
    """An order that gives a band of at most that width, and that many times the pattern's size."""
    n = pattern.shape[0]
    limit = min(widest, emptiest * pattern.nnz / n, _MOST_ENTRIES / n)
    # A planar graph's band is about the root of n wide, so larger ones are not worth ordering.
    if n < _LEAST_ROWS or n > limit**2:
        return None
    order = np.arange(n)
    if not ordered:
        links = with_values(pattern, np.ones(pattern.nnz, dtype=bool))
        order = reverse_cuthill_mckee(sparse.csr_matrix(links + links.T), symmetric_mode=True)
        pattern = permute_lower(pattern, order)
    widths = envelope(pattern)
    return order if widths.max() <= min(limit, widths.mean() / _LEAST_FILLED) else None


class Band:
    """A band is mostly fill, so ``lower`` comes from the sparse factor that ``other`` makes."""

    def __init__(self, pattern: Sparse, order: Array, other: Callable[[], Cholesky]) -> None:
        self.order, self._position, self._new_other = order, invert_order(order), other
        self._is_ordered = np.array_equal(order, np.arange(order.size))
        i, j = self._position[pattern.indices], self._position[major_indices(pattern)]
        below = np.abs(i - j).astype(np.intp)
        width = int(below.max())
        self._height = 1 + (max(width, _BLOCKED) if width >= _NEARLY_BLOCKED else width)
        self._entries = np.minimum(i, j) * self._height + below

    @cached_property
    def _band(self) -> Array:
        return np.empty((self._height, self.order.size), order="F")

    @cached_property
    def _other(self) -> Cholesky:
        return self._new_other()

    def factorize(self, values: Array) -> float:
        self._values, flat = values, self._band.T.reshape(-1)
        flat.fill(0.0)
        flat[self._entries] = values
        failed = dpbtrf(self._band, lower=1, overwrite_ab=1)[1]
        if failed or not (pivots := self._band[0].copy()).min() > 0:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return 2 * float(np.log(pivots).sum())

    def solve(self, b: Array) -> Array:
        if not b.size:
            return b.copy()
        if self._is_ordered:
            return dpbtrs(self._band, b, lower=1)[0]
        return dpbtrs(self._band, b[self.order], lower=1, overwrite_b=1)[0][self._position]

    def lower(self) -> tuple[Sparse, Array]:
        self._other.factorize(self._values)
        return self._other.lower()
